"""A whole fit, from arrays and a model to estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.arrays import whole_number
from fastarray.compute import threads
from fastarray.cov.base import Structure
from fastarray.cov.model import CovarianceModel
from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation import diagnostics
from fastarray.estimation.chunked import ChunkedData, ChunkedLikelihood, stays_in_chunks
from fastarray.estimation.data import Data
from fastarray.estimation.em import run_em
from fastarray.estimation.flipflop import run_flipflop
from fastarray.estimation.likelihood import Likelihood, Point
from fastarray.estimation.optimise import maximise
from fastarray.estimation.progress import Record
from fastarray.estimation.start import start
from fastarray.estimation.warm_start import warm_start
from fastarray.grid import Axes
from fastarray.mean.identification import Identification
from fastarray.mean.model import MeanModel


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` that say how to fit."""

    method: str = "ml"
    solver: str = "auto"
    tol: float = 1e-6
    max_iter: int = 500
    seed: int = 0
    threads: int | None = None
    progress: bool | None = False


@dataclass(frozen=True)
class Outcome:
    """How a fit went, in plain numbers."""

    loglik: float
    loglik_se: float
    converged: bool
    history: list[float]
    solver: str
    n_evaluations: int
    n_obs: int
    n_mean_params: int
    n_cov_params: int


@dataclass(frozen=True)
class Estimate:
    """Data, a model bound to them, and its estimated parameters."""

    data: Data
    cov: CovarianceModel
    mean: MeanModel
    point: Point
    options: Options
    outcome: Outcome

    @cached_property
    def identification(self) -> Identification:
        """The rank of the mean at the estimate."""
        return self.mean.identify(self.point.beta)

    def likelihood(self) -> Likelihood:
        """The objective that was maximised."""
        data, reml = self.data, self.options.method == "reml"
        return Likelihood(
            data.values,
            data.observed,
            self.cov,
            self.mean,
            self.point,
            reml,
            self.options.solver,
            self.options.seed,
        )

    def with_threads(self, count: int | None) -> "Estimate":
        """The same, for work on another number of threads."""
        checked = None if count is None else whole_number(count, "threads", 1)
        return replace(self, options=replace(self.options, threads=checked))

    def refit(self, data: Data, **options: Any) -> "Estimate":
        """Fit the same model, from this estimate, to other values on the same grid."""
        changed = replace(self.options, progress=False, **options)
        return estimate(data, self.cov.spec, self.mean.spec, changed, self, self.cov.kernels)


def _require_method(options: Options, cov: CovarianceModel, mean: MeanModel) -> None:
    method, n_obs = options.method, int(mean.counts.sum())
    if method == "flipflop" and options.solver == "iterative":
        raise InputError("The flip-flop algorithm needs the direct solver. Use method='ml'.")
    if method == "reml" and not mean.is_linear.all():
        raise InputError("REML needs a linear mean, and Parafac is not one. Use method='ml'.")
    if method == "flipflop" and cov.n_terms > 1:
        raise InputError("The flip-flop algorithm fits one Kronecker term. Use method='ml'.")
    if mean.identification.rank >= n_obs:
        raise InputError(
            f"The mean has as many parameters as there are observed cells ({n_obs}), so nothing "
            "is left to estimate a covariance from. Axis 0 holds the replicates: add some, or use "
            "a smaller mean, such as mean.Additive or mean.Zero."
        )


def bind(
    data: Data,
    cov_terms: list[dict[Axes, Structure]],
    mean_spec: Any,
    kernels: dict[Axes, Any] | None = None,
) -> tuple[CovarianceModel, MeanModel]:
    """The model on the levels of the data."""
    if not isinstance(data, ChunkedData):
        cov = CovarianceModel(cov_terms, data.grid, data.observed, kernels)
        return cov, MeanModel(mean_spec, data.grid, data.observed)
    counts, n_replicates = data.census
    cov = CovarianceModel(cov_terms, data.grid, counts > 0, kernels)
    return cov.on_replicates(data.grid, np.arange(n_replicates)), MeanModel(
        mean_spec, data.grid, counts
    )


def _optimise(
    data: Data, cov: CovarianceModel, mean: MeanModel, point: Point, options: Options
) -> tuple[Record, str, int]:
    """Run a fit; returns its record, its solver and its number of evaluations."""
    run: Callable[[Likelihood, Record], None] = maximise
    if isinstance(data, ChunkedData):
        likelihood: Likelihood = ChunkedLikelihood(data, cov, mean)
        run, solver = run_em, "direct"
    else:
        flipflop, reml = options.method == "flipflop", options.method == "reml"
        asked = "direct" if flipflop else options.solver
        likelihood = Likelihood(
            data.values, data.observed, cov, mean, point, reml, asked, options.seed
        )
        run, solver = run_flipflop if flipflop else maximise, likelihood.plan.solver.name
    record = Record(point, options.tol, options.max_iter, options.progress)
    try:
        run(likelihood, record)
    except NotPositiveDefinite:
        # The last accepted point stands, and is reported as not converged.
        if likelihood.path is not None or not np.isfinite(record.loglik):
            raise
        record.converged = False
    finally:
        record.close()
    return record, solver, likelihood.n_evaluations


def estimate(
    data: Data,
    cov_terms: list[dict[Axes, Structure]],
    mean_spec: Any,
    options: Options,
    init: Estimate | None = None,
    kernels: dict[Axes, Any] | None = None,
) -> Estimate:
    """Fit a model, and warn of anything doubtful."""
    if isinstance(data, ChunkedData) and not stays_in_chunks(
        cov_terms, mean_spec, data.grid, options.method, options.solver
    ):
        data = data.in_memory
    # The optimisers try points where the arithmetic overflows, and step back from them.
    with threads.limit(options.threads), np.errstate(all="ignore"):
        if not (data.census[0] if isinstance(data, ChunkedData) else data.observed).any():
            raise InputError("y has no observed cell: every value is missing.")
        cov, mean = bind(data, cov_terms, mean_spec, kernels)
        _require_method(options, cov, mean)
        diagnostics.require_enough_fibres(cov, mean.identification.rank)
        point = start(data, cov, mean, np.random.default_rng(options.seed))
        if init is not None:
            point = warm_start(cov, mean, point, init.cov, init.mean, init.point)
        record, solver, n_evaluations = _optimise(data, cov, mean, point, options)
        record.point = point = Point(
            cov.normalise(record.point.theta), mean.constrained(record.point.beta)
        )
        identification = mean.identify(point.beta)
        n_uninformed = diagnostics.warn_of_uninformed(cov, point.theta, data)
        diagnostics.warn_of_unknown(cov, identification.undetermined())
        if solver == "iterative" and not data.observed.all():
            diagnostics.warn_of_probe_error(cov, int(mean.counts.sum()))
        diagnostics.warn_of_doubts(cov, record)
    outcome = Outcome(
        loglik=record.loglik,
        loglik_se=record.loglik_se,
        converged=bool(record.converged and not (record.collapsed or record.spiking)),
        history=record.history,
        solver=solver,
        n_evaluations=n_evaluations,
        n_obs=int(mean.counts.sum()),
        n_mean_params=identification.rank,
        n_cov_params=cov.n_free - n_uninformed,
    )
    return Estimate(data, cov, mean, point, options, outcome)
