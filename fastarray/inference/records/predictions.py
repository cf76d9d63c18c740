"""Predictions, draws and BLUPs from a fit to a list of observations."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastarray.compute import elementwise
from fastarray.data.grid import Axes, Grid
from fastarray.errors import InputError
from fastarray.estimation.estimate import Parameters
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.means import CellMean
from fastarray.inference.allowance import Allowance
from fastarray.inference.blup import Averaging, Blup
from fastarray.inference.coefficients import mean_elsewhere
from fastarray.inference.draws import draws_around, require_room
from fastarray.inference.prediction import common_levels, extensions
from fastarray.inference.records.cells import Cells
from fastarray.inference.records.conditional import RecordConditional
from fastarray.inference.records.lines import are_lines_apart, line_variances
from fastarray.solvers.averages import Average

_NO_VARIANCE = 1e-12  # of the largest


def _given_mean(
    estimate: RecordEstimate, cells: Cells, picked: np.ndarray, arguments: tuple[Any, ...]
) -> None:
    """Give the `picked` cells the mean of `mean_elsewhere`, which may have new covariates."""
    from scipy import sparse

    def at(beta: np.ndarray) -> np.ndarray:
        other = replace(
            estimate, parameters=Parameters(estimate.parameters.cov, estimate.mean.describe(beta))
        )
        return np.broadcast_to(mean_elsewhere(other, *arguments), arguments[0].shape).ravel()

    beta = estimate.point.beta
    cells.mean[picked] = here = at(beta)
    changes = np.nan_to_num([at(beta + step) - here for step in np.eye(len(beta))]).reshape(
        len(beta), len(picked)
    )
    placed = sparse.eye_array(cells.size, format="csc")[:, picked]
    cells.mean_rows = placed @ sparse.csr_array(changes.T)


def predict(
    estimate: RecordEstimate,
    levels: Any,
    kernels: Any,
    mean: Any,
    noise: bool,
    with_variance: bool,
    allowance: Allowance | None = None,
    is_mean_known: bool = False,
) -> tuple[Grid, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """As for an array: the reported levels' grid, means, variances and prior variances."""
    grown, grid, target = extensions(estimate.cov, levels, kernels)
    cells, old = Cells(estimate, grid, grown), estimate.cells.shape
    reported = np.ix_(
        *(grown[k].reported if k in grown else range(m) for k, m in enumerate(grid.shape))
    )
    picked = np.ravel_multi_index(reported, grid.shape).ravel()
    sources = {k: np.where(e.reported < old[k], e.reported, -1) for k, e in grown.items()}
    new = {k for k, own in sources.items() if (own < 0).any()}
    needed = estimate.mean.columns & (
        new | {k for k, (axis, _) in estimate.data.attributes.items() if axis in new}
    )
    if mean is not None or needed:
        if not isinstance(estimate.mean, CellMean) and not isinstance(
            mean, np.ndarray | float | int
        ):
            raise InputError(
                f"The formula {estimate.mean.spec!r} cannot give the mean of new levels, or take "
                "other covariates. Pass the values of their mean as mean=."
            )
        _given_mean(estimate, cells, picked, (target, sources, mean))
    conditional = cells.conditional(noise)
    values = np.where(conditional.no_mean, np.nan, cells.mean + conditional.mean())[picked]
    exact = cells.observed()[picked] if noise else np.full(len(picked), np.nan)
    values = np.where(np.isnan(exact), values, exact)
    if not with_variance:
        return target, values.reshape(target.shape), None, None
    wanted = np.flatnonzero(
        np.isfinite(values) & ~conditional.no_variance[picked] & np.isnan(exact)
    )
    errors, prior = np.where(np.isnan(exact), np.nan, 0.0), np.where(np.isnan(exact), np.nan, 1.0)
    summary = cells.summary(Average(), Average(), picked[wanted])
    common = Average() if is_mean_known else common_levels(estimate, grid, noise)
    errors[wanted], prior[wanted] = conditional.variances(
        summary, cells.mean_rows if common.weights or not noise else None
    )
    if common.weights:
        prior[wanted] = conditional.variances(cells.summary(Average(), common, picked[wanted]))[1]
    if allowance is not None:
        plug_in, is_solved = errors[wanted], bool(common.weights)
        if not is_solved and (is_solved := allowance.solves_for_mean(cells.size)):
            errors[wanted] += conditional.mean_errors(summary, cells.mean_rows)
        is_random = errors.reshape(target.shape) > 0
        errors *= allowance.factors(allowance.levels_of(sources), is_random, is_solved).ravel() ** 2
        prior[wanted] *= np.divide(errors[wanted], plug_in, out=1 + 0 * plug_in, where=plug_in > 0)
    return target, *(own.reshape(target.shape) for own in (values, errors, prior))  # type: ignore[return-value]


def sample(estimate: RecordEstimate, n: int, seed: int) -> np.ndarray:
    """(n, …): draws of the array over the axes, given the observations."""
    require_room(n, estimate.cells.shape)
    cells = Cells(estimate, estimate.cells)
    conditional, exact = cells.conditional(noise=True), cells.observed()
    unknown = conditional.no_mean | conditional.no_variance | np.isnan(cells.mean)
    is_random = np.isnan(exact) & ~unknown
    values = np.where(is_random, cells.mean + conditional.mean(), exact)
    draws = draws_around(values, is_random, conditional.draw_errors, n, seed)
    return draws.reshape(n, *cells.shape)


def _variances(
    estimate: RecordEstimate, cells: Cells, conditional: RecordConditional, rows: Averaging
) -> np.ndarray:
    """(2, …): those of the rows' errors, and those without data."""
    terms, both = cells.terms(noise=False), None
    if are_lines_apart(estimate, terms, rows):
        both = line_variances(estimate, conditional.system, terms, rows)
    if both is not None:
        return np.where(rows.lacking, np.nan, both)
    summary = cells.summary(rows.average, rows.centre, np.flatnonzero(~rows.lacking))
    variances = np.full((2, *rows.lacking.shape), np.nan)
    variances[:, ~rows.lacking] = conditional.variances(summary, cells.mean_rows)
    return variances


def blup(estimate: RecordEstimate, axes: Axes, weights: Any) -> Blup:
    """The mean plus the signal, for each combination of levels of `axes`."""
    cells, shape = Cells(estimate, estimate.cells), estimate.cells.shape
    conditional = cells.conditional(noise=False)
    unknown = np.isnan(cells.mean) | conditional.no_mean | conditional.no_variance
    rows = Averaging(estimate, axes, weights, unknown.reshape(shape))
    values = np.where(unknown, 0.0, cells.mean + conditional.mean()).reshape(1, *shape)
    variance, prior = _variances(estimate, cells, conditional, rows)
    is_random = prior > _NO_VARIANCE * np.nan_to_num(prior).max()
    is_random &= estimate.mean.free_axes.isdisjoint(rows.compared)
    counts = estimate.data.counts(shape) * (rows.given.spread(np.ones(())) != 0)
    return Blup(
        np.where(rows.lacking, np.nan, rows.average.of(values)[0]),
        variance,
        np.where(is_random, prior, np.nan),
        elementwise.sum_to(rows.average.shape(shape), counts),
        rows.compared,
    )
