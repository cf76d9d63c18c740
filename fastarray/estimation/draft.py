"""Quick fits of many models to the same cells, each going on from another."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastarray.cov.base import Structure
from fastarray.cov.model import CovarianceModel
from fastarray.data.array import ArrayData
from fastarray.data.grid import Axes
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.estimation.estimate import Estimate, Options, Outcome, Parameters, general_objective
from fastarray.estimation.likelihood import Solution
from fastarray.estimation.objective import Point
from fastarray.estimation.optimisers.choice import maximise
from fastarray.estimation.optimisers.progress import Progress
from fastarray.estimation.sampled import Stalled
from fastarray.estimation.start import start
from fastarray.mean.model import MeanModel
from fastarray.solvers import whole
from fastarray.solvers.base import Solver

_PREDICTION_ERROR = 1e-4  # squared, for each observed cell, in conditional standard deviations


@dataclass(frozen=True)
class Draft:
    """An `estimate` with no log-likelihood or diagnostics, and its `predicted` missing cells."""

    estimate: Estimate
    predicted: np.ndarray
    point: Point
    solver: Solver | None = None


def draft(
    data: ArrayData,
    cov_terms: list[dict[Axes, Structure]],
    mean_spec: Any,
    options: Options,
    earlier: Draft | None = None,
    guess: np.ndarray | None = None,
) -> Draft:
    """An `earlier` draft has the same cells and parameters; its values or penalties may differ.

    With it goes a `guess` at the missing cells.
    """
    cov, mean = CovarianceModel(cov_terms, data), MeanModel(mean_spec, data)
    with np.errstate(all="ignore"):
        point = start(data, cov, mean, np.random.default_rng(options.seed))
        if earlier is not None:
            # θ is free of units, so it suits a transform of the values too.
            point = Point(earlier.point.theta, point.beta)
        objective = general_objective(data, cov, mean, point, options)
        likelihood = objective.likelihood
        solver = likelihood.plan.solver
        if earlier is not None and earlier.solver is not None and guess is not None:
            scale = math.sqrt(cov.scale_units[0] / earlier.estimate.cov.scale_units[0])
            residual = likelihood.layout.pack((guess - mean.value(point.beta))[None])
            solver.go_on_from(earlier.solver, scale, residual)
        progress = Progress(objective, point, options.tol, options.max_iter, show=False)
        with suppress(Stalled):
            maximise(objective, progress)
        point = progress.point
        solver.settle(_PREDICTION_ERROR * data.n_obs)
        alpha = Solution(likelihood, point, profile=False).alpha
    terms = cov.terms(point.theta, whole=True)
    predicted = whole.multiply(terms, likelihood.layout.unpack(alpha))[0]
    is_unknown = unknown_cells(cov)[0] | mean.identification.undetermined()
    predicted += np.where(is_unknown, np.nan, mean.value(point.beta))
    outcome = Outcome.of(
        math.nan, math.nan, progress.history, converged=progress.converged, solver=solver.name,
        n_evaluations=objective.n_evaluations, n_obs=data.n_obs,
        n_mean_params=mean.identification.rank, n_cov_params=cov.n_free,
    )  # fmt: skip
    parameters = Parameters(cov.describe(point.theta), mean.describe(point.beta))
    return Draft(Estimate(data, cov, mean, parameters, options, outcome), predicted, point, solver)
