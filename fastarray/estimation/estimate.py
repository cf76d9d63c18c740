"""A whole fit, from arrays and a model to estimates."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fastarray.arguments import whole_number
from fastarray.compute import threads
from fastarray.cov.base import Description, Structure
from fastarray.cov.model import CovarianceModel
from fastarray.cov.shared import Shared
from fastarray.cov.term import barrier_of
from fastarray.data.array import ArrayData
from fastarray.data.constants import WithoutConstants, without_constants
from fastarray.data.contract import Data
from fastarray.data.grid import Axes, Grid
from fastarray.data.strays import has_strays
from fastarray.errors import (
    ConvergenceWarning,
    InputError,
    NotPositiveDefinite,
    require_observed,
    warn,
)
from fastarray.estimation import diagnostics
from fastarray.estimation.blocks import NearlySingular, SampledBlocks, block_objective
from fastarray.estimation.chunked import ChunkedObjective, is_sum_over_chunks
from fastarray.estimation.closing import Closing, Values
from fastarray.estimation.confirmation import confirm
from fastarray.estimation.confounding.directions import Confounding, find_confounding, is_routine
from fastarray.estimation.confounding.wording import count_unidentified
from fastarray.estimation.degeneracy import why_stalled
from fastarray.estimation.exact import ExactObjective
from fastarray.estimation.flipflop import run_flipflop
from fastarray.estimation.floors import climb_past_floors
from fastarray.estimation.likelihood import Likelihood
from fastarray.estimation.objective import Objective, Point
from fastarray.estimation.optimisers.choice import maximise
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.restarts import best_of_starts
from fastarray.estimation.sampled import SampledObjective, Stalled
from fastarray.estimation.start import other_mean, start
from fastarray.estimation.warm_start import warm_start
from fastarray.mean.identification import Identification
from fastarray.mean.model import MeanModel
from fastarray.solvers import whole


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
    starts: int | None = None


@dataclass(frozen=True)
class Outcome:
    """How a fit went. Its `loglik`, `loglik_se` and `history` may take long at their first use."""

    closing: Closing
    converged: bool
    n_iter: int
    solver: str
    n_evaluations: int
    n_obs: int
    n_mean_params: int
    n_cov_params: int
    # Whether a cheap look suggests an outlier. It serves only the fit's warnings.
    has_stray_residuals: bool = False

    @classmethod
    def of(cls, loglik: float, loglik_se: float, history: list[float], **others: Any) -> "Outcome":
        """From plain numbers."""
        return cls(Closing(Values(loglik, loglik_se, history)), n_iter=len(history), **others)

    @property
    def loglik(self) -> float:
        """ℓ at the estimate, without the penalties."""
        return self.closing.values.loglik

    @property
    def loglik_se(self) -> float:
        """Its Monte Carlo error."""
        return self.closing.values.loglik_se

    @property
    def history(self) -> list[float]:
        """The objective after each step."""
        return self.closing.values.history

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return self.n_mean_params + self.n_cov_params


class Parameters(NamedTuple):
    """Estimates in terms that do not depend on the optimisers, from the models' `describe`."""

    cov: list[Description]
    mean: list[Any]


@dataclass(frozen=True)
class Estimate:
    """Data, a model bound to them, and its estimated parameters."""

    data: Data
    cov: CovarianceModel
    mean: MeanModel
    parameters: Parameters
    options: Options
    outcome: Outcome

    @cached_property
    def point(self) -> Point:
        """The parameters as θ and β. A loaded fit finds them the same way, and so to the bit."""
        return Point(self.cov.restore(self.parameters.cov), self.mean.restore(self.parameters.mean))

    @property
    def cells(self) -> Grid:
        """The axes of the data."""
        return self.cov.cells

    @property
    def constants(self) -> np.ndarray:
        """(1, …): the values of the constant columns that were set aside, and NaN elsewhere."""
        return _constants(self.data)

    @property
    def given(self) -> Data:
        """The data with those columns."""
        return self.data.whole if isinstance(self.data, WithoutConstants) else self.data

    @cached_property
    def identification(self) -> Identification:
        """The rank of the mean at the estimate."""
        return self.mean.identify(self.point.beta)

    @cached_property
    def confounding(self) -> Confounding | None:
        """What the design cannot separate in the covariance, if anything."""
        if is_routine(self.cov, self.mean, self.data):
            return None
        is_likely = self.outcome.n_cov_params < self.cov.n_free
        return find_confounding(self.cov, self.mean, self.data, self.point.theta, is_likely)

    def likelihood(self) -> Likelihood:
        """The likelihood that was maximised."""
        return _likelihood(self.data, self.cov, self.mean, self.point, self.options)

    def with_threads(self, count: int | None) -> "Estimate":
        """The same, for work on another number of threads."""
        checked = None if count is None else whole_number(count, "threads", 1)
        return replace(self, options=replace(self.options, threads=checked))

    def simulate(self, beta: np.ndarray, rng: np.random.Generator) -> Data:
        """Data from the fitted covariance about any mean, with the same cells missing."""
        data, terms = self.data.in_memory, self.cov.terms(self.point.theta, whole=True)
        drawn = self.mean.value(beta) + whole.sample(terms, (1, *data.grid.shape), rng)[0]
        return ArrayData(drawn * data.observed, data.observed, data.grid)

    def refit(self, data: Data, **options: Any) -> "Estimate":
        """Fit the same model, from this estimate, to other values on the same grid."""
        changed = replace(self.options, progress=False, **options)
        return estimate(data, self.cov.spec, self.mean.spec, changed, self, self.cov.kernels)


def usable(data: Data, cov_terms: list[dict[Axes, Structure]]) -> Data:
    """The data that a model is fitted to: `cov.trial` sets constant columns aside."""
    is_trial = any(map(barrier_of, cov_terms)) and not isinstance(data, WithoutConstants)
    return without_constants(data.in_memory) if is_trial else data


def _constants(data: Data) -> np.ndarray:
    if isinstance(data, WithoutConstants):
        return data.constants
    return np.full((1,) * data.grid.ndim, np.nan)


def _require_method(options: Options, cov: CovarianceModel, mean: MeanModel) -> None:
    method, n_obs = options.method, int(mean.counts.sum())
    shared = [
        {
            k
            for axes, s in term.items()
            if isinstance(s, Shared) and len(cov.seen[axes]) > 1
            for k in axes
        }
        for term in cov.spec
    ]
    if method == "flipflop" and options.solver == "iterative":
        raise InputError("The flip-flop algorithm needs the direct solver. Use method='ml'.")
    if method == "flipflop" and (options.starts or 1) > 1:
        raise InputError("The flip-flop algorithm has one start. For several, use method='ml'.")
    if method == "reml" and not mean.is_linear.all():
        raise InputError("REML needs a linear mean, and Parafac is not one. Use method='ml'.")
    if method == "flipflop" and cov.n_terms > 1:
        raise InputError("The flip-flop algorithm fits one Kronecker term. Use method='ml'.")
    if set.intersection(*shared):
        raise InputError(
            "Every term of cov is Shared() along one axis, so cells cannot differ there. Add a "
            "term of noise, such as one with Identity() on that axis."
        )
    if mean.identification.rank >= n_obs:
        raise InputError(
            f"The mean has as many parameters as there are observed cells ({n_obs}), so nothing "
            "is left to estimate a covariance from. Axis 0 holds the replicates: add some, or use "
            "a smaller mean, such as mean.Additive or mean.Zero."
        )


def _likelihood(
    data: Data, cov: CovarianceModel, mean: MeanModel, point: Point, options: Options
) -> Likelihood:
    solver = "direct" if options.method == "flipflop" else options.solver
    reml = options.method == "reml"
    return Likelihood(data.in_memory, cov, mean, point, reml, solver, options.seed)


def general_objective(
    data: Data, cov: CovarianceModel, mean: MeanModel, point: Point, options: Options
) -> ExactObjective:
    """The objective of the general solvers for data in memory."""
    likelihood = _likelihood(data, cov, mean, point, options)
    is_exact = likelihood.plan.solver.name == "direct"
    return (ExactObjective if is_exact else SampledObjective)(likelihood)


def _optimise(objective: Objective, point: Point, options: Options) -> Progress:
    progress = Progress(objective, point, options.tol, options.max_iter, options.progress)
    try:
        (run_flipflop if options.method == "flipflop" else maximise)(objective, progress)
        # Only solves that have converged can show that a fit has, or that it cannot.
        while isinstance(objective, SampledObjective) and objective.tighten(progress.converged):
            progress.converged = False
            if not progress.may_continue:
                break
            maximise(objective, progress)
    except Stalled:
        progress.converged = False
        progress.trouble = progress.trouble or why_stalled(objective.cov, progress.point.theta)
    except NotPositiveDefinite:
        if not math.isfinite(progress.value):
            raise
        # The last accepted point stands.
        progress.converged = False
    finally:
        progress.close()
    return progress


def _climb(
    data: Data,
    cov: CovarianceModel,
    mean: MeanModel,
    options: Options,
    point: Point,
    **changes: Any,
) -> Progress:
    """By blocks and factors, where and as long as that solver is the best."""
    options = replace(options, **changes)
    if not (data.in_chunks or options.method == "flipflop"):
        arguments = options.method == "reml", options.solver, options.seed
        try:
            if blocks := block_objective(data.in_memory, cov, mean, point, *arguments):
                return _optimise(blocks, point, options)
        except NearlySingular as handover:
            point = handover.point
    objective = (
        ChunkedObjective(data, cov, mean)
        if data.in_chunks
        else general_objective(data, cov, mean, point, options)
    )
    return _optimise(objective, point, options)


def _has_probes(objective: Objective) -> bool:
    if isinstance(objective, SampledObjective):
        return objective.has_probes
    return isinstance(objective, SampledBlocks)


def _maximise(
    data: Data, cov: CovarianceModel, mean: MeanModel, options: Options, init: Estimate | None
) -> Progress:
    cold, warm = start(data, cov, mean, np.random.default_rng(options.seed)), None
    if init is not None:
        warm = warm_start(cov, mean, cold, init.cov, init.mean, init.point)
    climb = partial(_climb, data, cov, mean, options)
    if options.method == "flipflop":
        return climb(warm or cold)
    draw_mean = None if mean.is_linear.all() else partial(other_mean, data, cov, mean)
    climb = partial(climb_past_floors, cov, climb)
    progress = best_of_starts(climb, cold, warm, options.starts, options.seed, draw_mean)
    if _has_probes(progress.objective):
        direct = replace(options, solver="direct")
        exact = partial(general_objective, data, cov, mean, progress.point, direct)
        # Left to choose, the plan takes the exact solver wherever that is quick.
        confirm(progress, exact if options.solver == "iterative" else None)
    return progress


def _closing_values(objective: Objective, progress: Progress, n_threads: int | None) -> Values:
    with threads.limit(n_threads), np.errstate(all="ignore"):
        value, error = objective.conclude(progress.point, progress.value)
    if progress.converged and not math.isfinite(value):
        warn(
            "The log-likelihood is NaN: the fitted covariance is too close to singular for the "
            "iterative solver to give it. Use shrinkage or a noise term, or solver='direct'.",
            ConvergenceWarning,
        )
    shift = value - progress.value
    return Values(value + progress.penalty, error, [own + shift for own in progress.history])


def estimate(
    data: Data,
    cov_terms: list[dict[Axes, Structure]],
    mean_spec: Any,
    options: Options,
    init: Estimate | None = None,
    kernels: dict[Axes, Any] | None = None,
) -> Estimate:
    """Bind a model to the data, start, build the objective, optimise, and warn of any doubt."""
    is_plain = data.in_chunks and options.method == "ml" and options.solver != "iterative"
    if not (is_plain and is_sum_over_chunks(cov_terms, mean_spec, data.grid)):
        data = data.in_memory
    # The optimisers try points where the arithmetic overflows, and step back from them.
    with threads.limit(options.threads), np.errstate(all="ignore"):
        require_observed(data.n_obs)
        data = usable(data, cov_terms)
        cov, mean = CovarianceModel(cov_terms, data, kernels), MeanModel(mean_spec, data)
        _require_method(options, cov, mean)
        diagnostics.require_enough_fibres(cov, mean.identification.rank)
        progress = _maximise(data, cov, mean, options, init)
        objective, has_probes = progress.objective, _has_probes(progress.objective)
        has_stray_residuals = has_strays(objective.weighted_residuals(progress.point))
        if isinstance(objective, SampledObjective):
            objective.end_search()
        # With probes, the log-likelihood can cost more than the whole search.
        close = partial(_closing_values, objective, progress, options.threads)
        closing = Closing(close if has_probes else close())
        theta, beta = cov.normalise(progress.point.theta), progress.point.beta
        identification = mean.identify(beta)
        pairs = partial(diagnostics.warn_of_uninformed, cov, theta, data)
        n_uninformed = count_unidentified(cov, mean, data, theta, pairs)
        diagnostics.warn_of_unknown(cov, identification.undetermined(), ~np.isnan(_constants(data)))
        mean.warn_of_aliased()
        if has_probes:
            diagnostics.warn_of_probe_error(cov, data.n_obs)
        diagnostics.warn_of_doubts(cov, theta, progress)
        parameters = Parameters(cov.describe(theta), mean.describe(beta))
        outcome = Outcome(
            closing=closing,
            converged=bool(progress.converged and not progress.trouble),
            n_iter=len(progress.history),
            solver="iterative"
            if isinstance(objective, SampledObjective | SampledBlocks)
            else "direct",
            n_evaluations=objective.n_evaluations,
            n_obs=data.n_obs,
            n_mean_params=identification.rank,
            has_stray_residuals=has_stray_residuals,
            n_cov_params=cov.n_free - n_uninformed,
        )
        result = Estimate(data, cov, mean, parameters, options, outcome)
        # Found here, since outside BLAS would wake threads of its own for small matrices.
        _ = result.point
    return result
