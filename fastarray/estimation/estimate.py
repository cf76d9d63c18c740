"""A whole fit, from arrays and a model to estimates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.compute import threads
from fastarray.cov.base import Structure
from fastarray.cov.model import CovarianceModel
from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation import diagnostics
from fastarray.estimation.flipflop import run_flipflop
from fastarray.estimation.likelihood import Likelihood, Point
from fastarray.estimation.optimise import maximise
from fastarray.estimation.progress import Record
from fastarray.estimation.start import start
from fastarray.estimation.warm_start import warm_start
from fastarray.grid import Axes, Grid
from fastarray.mean.identification import Identification
from fastarray.mean.model import MeanModel


@dataclass(frozen=True)
class Data:
    """An array with zeros in its missing cells, and which cells are observed."""

    values: np.ndarray
    observed: np.ndarray
    grid: Grid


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
            data.values, data.observed, self.cov, self.mean, self.point, reml, self.options.solver
        )

    def refit(self, data: Data, **options: Any) -> "Estimate":
        """Fit the same model, from this estimate, to other values on the same grid."""
        changed = replace(self.options, progress=False, **options)
        return estimate(data, self.cov.spec, self.mean.spec, changed, self, self.cov.kernels)


def _require_method(method: str, cov: CovarianceModel, mean: MeanModel, n_obs: int) -> None:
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


def estimate(
    data: Data,
    cov_terms: list[dict[Axes, Structure]],
    mean_spec: Any,
    options: Options,
    init: Estimate | None = None,
    kernels: dict[Axes, Any] | None = None,
) -> Estimate:
    """Fit a model, and warn of anything doubtful."""
    values, observed = data.values, data.observed
    with threads.limit(options.threads):
        cov = CovarianceModel(cov_terms, data.grid, observed, kernels)
        mean = MeanModel(mean_spec, data.grid, observed)
        _require_method(options.method, cov, mean, int(mean.counts.sum()))
        diagnostics.require_enough_fibres(cov, mean.identification.rank)
        point = start(values, observed, cov, mean, np.random.default_rng(options.seed))
        if init is not None:
            point = warm_start(cov, mean, point, init.cov, init.mean, init.point)
        reml = options.method == "reml"
        likelihood = Likelihood(values, observed, cov, mean, point, reml, options.solver)
        record = Record(point, options.tol, options.max_iter, options.progress)
        try:
            (run_flipflop if options.method == "flipflop" else maximise)(likelihood, record)
        except NotPositiveDefinite:
            if not np.isfinite(record.loglik):
                raise
        finally:
            record.close()

        record.point = point = Point(
            cov.normalise(record.point.theta), mean.constrained(record.point.beta)
        )
        identification = mean.identify(point.beta)
        n_uninformed = diagnostics.warn_of_uninformed(cov, point.theta, observed)
        diagnostics.warn_of_unknown(cov, identification.undetermined())
        diagnostics.warn_of_doubts(cov, record)
    outcome = Outcome(
        record.loglik,
        record.loglik_se,
        bool(record.converged and not record.collapsed),
        record.history,
        likelihood.plan.solver.name,
        likelihood.n_evaluations,
        likelihood.n_obs,
        identification.rank,
        cov.n_free - n_uninformed,
    )
    return Estimate(data, cov, mean, point, options, outcome)
