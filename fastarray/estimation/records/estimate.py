"""A whole fit to a list of observations."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastarray.compute import machine, threads
from fastarray.cov.model import CovarianceModel
from fastarray.data.grid import Axes
from fastarray.data.observations import Observations
from fastarray.data.strays import has_strays
from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation import diagnostics
from fastarray.estimation.confirmation import confirm
from fastarray.estimation.confounding.wording import count_unidentified
from fastarray.estimation.estimate import Estimate, Options, Outcome, Parameters
from fastarray.estimation.floors import climb_past_floors
from fastarray.estimation.objective import Point
from fastarray.estimation.optimisers.newton import run_newton
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.records import checks
from fastarray.estimation.records.means import LeastSquares, RecordMean, bind_mean
from fastarray.estimation.records.objective import RecordLikelihood, RecordObjective
from fastarray.estimation.records.start import free_residuals, start
from fastarray.estimation.restarts import best_of_starts
from fastarray.estimation.warm_start import warm_theta
from fastarray.solvers.records.terms import TermMatrix, TermRows


@dataclass(frozen=True)
class RecordEstimate(Estimate):
    """An `Estimate` whose covariance is on the further columns of its data too."""

    data: Observations  # type: ignore[assignment]
    mean: RecordMean  # type: ignore[assignment]

    @property
    def constants(self) -> np.ndarray:
        return np.full((1,) * self.cells.ndim, np.nan)

    def record_likelihood(self, seed: int | None = None) -> RecordLikelihood:
        """The likelihood that was maximised, factorised at the estimate."""
        reml, solver = self.options.method == "reml", self.options.solver
        return RecordLikelihood(
            self.data, self.cov, self.mean, self.point.theta, reml, solver, seed
        )

    @cached_property
    def _terms(self) -> list[TermMatrix]:
        rows = (TermRows(self.cov, term, self.data) for term in range(self.cov.n_terms))
        return [TermMatrix(own, self.point.theta) for own in rows]

    def fitted(self, beta: np.ndarray) -> np.ndarray:
        """(n,): the mean of each observation."""
        return self.mean.rows(dict(enumerate(self.data.codes)), self.data.n_obs)[0] @ beta

    def variances(self) -> np.ndarray:
        """(n,): the variance of each."""
        return np.sum([term.variances() for term in self._terms], axis=0)

    def dense_covariance(self) -> np.ndarray:
        """V for the observations of records, or for all the cells of an array."""
        cov, data = self.cov, self.data
        further = [data.attributes.get(k) for k in range(data.grid.n_axes, data.grid.ndim)]
        if data.record is None and all(own and own[1].min() >= 0 for own in further):
            codes = np.indices(cov.cells.shape).reshape(cov.cells.ndim, -1)
            codes = np.array([*codes, *(own[1][codes[own[0]]] for own in further if own)])
            data = Observations(data.grid, codes, np.zeros(codes.shape[1]))
        machine.require_memory(
            80.0 * data.n_obs**2,
            f"The covariance of {data.n_obs:,} observations",
            "Use factor() and scales instead.",
        )
        theta, units, total = self.point.theta, np.eye(data.n_obs), np.zeros((data.n_obs,) * 2)
        for term in range(cov.n_terms):
            rows = TermRows(cov, term, data, every=True)
            matrix = TermMatrix(rows, theta, lambda c: c.structure.whole_factor(theta[c.part]))
            total += matrix.multiply(units)
        return total

    def simulate(self, beta: np.ndarray, rng: np.random.Generator) -> Observations:  # type: ignore[override]
        drawn = sum(term.draw(1, rng)[:, 0] for term in self._terms)
        return self.data.with_values(self.fitted(beta) + drawn)

    def refit(self, data: Observations, **options: Any) -> "RecordEstimate":  # type: ignore[override]
        changed = replace(self.options, progress=False, **options)
        return estimate_records(
            data, self.cov.spec, self.mean.spec, changed, self, self.cov.kernels
        )


def checked_start(data: Observations, cov: CovarianceModel, mean: RecordMean) -> np.ndarray:
    """A first θ, or an error that says what the design cannot support."""
    if mean.basis.shape[1] >= data.n_obs:
        raise InputError(
            f"The mean has as many parameters as there are observations ({data.n_obs}), so nothing "
            "is left to estimate a covariance from. Use a smaller mean."
        )
    terms, ordinary = (
        [TermRows(cov, term, data) for term in range(cov.n_terms)],
        LeastSquares(mean.basis),
    )
    checks.require_times(data, terms)
    checks.require_told_apart(data, terms)
    theta = start(cov, data, terms, free_residuals(data, terms, ordinary))
    checks.require_separable([TermMatrix(term, theta) for term in terms], ordinary)
    return theta


def _climb(objective: RecordObjective, options: Options, point: Point, **changes: Any) -> Progress:
    options = replace(options, **changes)
    progress = Progress(objective, point, options.tol, options.max_iter, options.progress)
    try:
        if objective.cov.n_free:
            run_newton(objective, progress)
        else:
            progress.begin(point)
            progress.converged = True
    except NotPositiveDefinite:
        if not math.isfinite(progress.value):
            raise
    finally:
        progress.close()
    return progress


def estimate_records(
    data: Observations,
    cov_terms: list[Any],
    mean_spec: Any,
    options: Options,
    init: Estimate | None = None,
    kernels: dict[Axes, Any] | None = None,
) -> RecordEstimate:
    """As `estimate` does for an array."""
    if options.method == "flipflop":
        raise InputError(
            "The flip-flop algorithm fits one plain term to an array. Use method='ml'."
        )
    with threads.limit(options.threads), np.errstate(all="ignore"):
        cov, mean = CovarianceModel(cov_terms, data, kernels), bind_mean(mean_spec, data)
        mean.warn_of_aliased()
        cold, warm = Point(checked_start(data, cov, mean), np.zeros(mean.size)), None
        if init is not None:
            warm = Point(warm_theta(cov, cold.theta, init.cov, init.point.theta), cold.beta)
        arguments = options.method == "reml", options.solver, options.seed
        likelihood = RecordLikelihood(data, cov, mean, (warm or cold).theta, *arguments)
        objective = RecordObjective(likelihood)
        climb = partial(climb_past_floors, cov, partial(_climb, objective, options))
        progress = best_of_starts(climb, cold, warm, options.starts, options.seed)
        if objective.is_rough:
            direct = data, cov, mean, progress.point.theta, likelihood.reml, "direct", options.seed

            def exact() -> RecordObjective:
                return RecordObjective(RecordLikelihood(*direct))

            confirm(progress, exact if options.solver == "iterative" else None)
        theta, beta = cov.normalise(progress.point.theta), progress.point.beta
        pairs = partial(checks.warn_of_unpaired, likelihood.plan.terms)
        n_uninformed = count_unidentified(cov, mean, data, theta, pairs)
        checks.warn_of_ridges(cov, objective.ridges.ends(theta, slack=10).values())
        diagnostics.warn_of_doubts(cov, theta, progress)
        parameters = Parameters(cov.describe(theta), mean.describe(beta))
    outcome = Outcome.of(
        loglik=progress.value + progress.penalty,
        loglik_se=0.0,
        converged=bool(progress.converged and not progress.trouble),
        history=progress.history,
        solver="iterative" if likelihood.plan.n_probes else "direct",
        n_evaluations=objective.n_evaluations,
        n_obs=data.n_obs,
        n_mean_params=mean.basis.shape[1],
        has_stray_residuals=has_strays(objective.weighted_residuals(progress.point)),
        n_cov_params=cov.n_free - n_uninformed,
    )
    return RecordEstimate(data, cov, mean, parameters, options, outcome)
