"""The warning about gross outliers.

A wild value inflates the fitted variances, and so hides itself and others like it. Values are
therefore judged by a robust spread: first as they stand, and then given the other values.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastarray.data.array import ArrayData
from fastarray.data.observations import Observations
from fastarray.data.strays import (
    GROSS,
    absurd_cells,
    find_strays,
    gross_strays,
    stand_out,
    suspects,
)
from fastarray.errors import NotPositiveDefinite, list_some, warn
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.imputation import with_replicates
from fastarray.inference.residuals import leave_one_out
from fastarray.solvers import whole

# A value far out in its column is excused if it is this near the mean, or this likely to be so far.
_EXCUSED, _EXCUSED_CHANCE = 3.5, 1e-3
_EFFORT = 1 / 16  # of that for `Fit.residuals`: to confirm an outlier, a fifth is error enough
_LEAST_RESIDUAL = 3.0  # a smaller one is wild only beside others that are fitted too well
_MOST_NAMED = 5


class _Run(NamedTuple):
    """Some replicates: their number of cells, and the suspects among those, with their values."""

    size: int
    places: np.ndarray
    distances: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, data: ArrayData | Observations, moments: Any = None) -> "_Run":
        """The values are judged as they are, or standardised by their `moments`."""
        judged = data if moments is None else _standardised(data.in_memory, *moments)
        places, distances = suspects(judged)
        return cls(data.values.size, places, distances, data.values.ravel()[places])

    def followed_by(self, other: "_Run") -> "_Run":
        shifted = other._replace(places=other.places + self.size)
        return _Run(self.size + other.size, *map(np.append, self[1:], shifted[1:]))


def _standardised(data: ArrayData, mean: np.ndarray, variances: np.ndarray) -> ArrayData:
    left = np.where(data.observed, (data.values - mean) / np.sqrt(variances), 0.0)
    return ArrayData(left, data.observed, data.grid)


def _moments(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each cell; for chunks, of one replicate."""
    terms, shape = estimate.cov.terms(estimate.point.theta, whole=True), estimate.cells.shape
    if estimate.data.in_chunks:
        terms, shape = with_replicates(terms, 1), (1, *shape[1:])
    return estimate.mean.value(estimate.point.beta), whole.variances(terms, shape)


def _deviations(estimate: Estimate) -> ArrayData | Observations:
    if not isinstance(estimate, RecordEstimate):
        return _standardised(estimate.data.in_memory, *_moments(estimate))
    left = estimate.data.values - estimate.fitted(estimate.point.beta)
    return estimate.data.with_values(left / np.sqrt(estimate.variances()))


def _far_in_columns(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Places and values. A covariate, or a level with a large variance, may account for some."""
    data: Any = estimate.data
    if data.in_chunks:
        # Replicates in chunks share their mean and their variances, so nothing can.
        run = data.total(partial(_Run.of, moments=_moments(estimate)), _Run.followed_by)
        kept = stand_out(run.distances)
    elif (kept := stand_out((run := _Run.of(data)).distances)).size:
        unexcused = find_strays(
            _deviations(estimate), _EXCUSED, _EXCUSED_CHANCE / kept.size, "alike"
        )
        kept = kept[np.isin(run.places[kept], unexcused.places)]
    return run.places[kept], run.values[kept]


def _far_from_predictions(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The same, for values that only the others of their line or subject show up."""
    data, _, standardised = leave_one_out(estimate, _EFFORT)
    known = np.flatnonzero(np.isfinite(standardised))
    found = gross_strays(data.take(known).with_values(standardised[known]))
    # One outlier takes most of its column's sum of squares. The rare steps of a score do not.
    n_columns = len(data.seen_levels(tuple(range(1, data.grid.n_axes))))
    least = np.clip(math.sqrt(data.n_obs / n_columns) / 2, _LEAST_RESIDUAL, GROSS)
    places = known[found.places]
    places = places[np.abs(standardised[places]) > least]
    if isinstance(estimate, RecordEstimate):
        return places, data.values[places]
    return data.flat_levels(tuple(range(data.grid.n_axes)))[places], data.values[places]


def _where(estimate: Estimate, place: int) -> str:
    cells, data = estimate.cells, estimate.data
    axes = tuple(range(cells.ndim))
    if not isinstance(data, Observations):
        return cells.describe_levels(axes, np.array([place]))
    cell = cells.describe_levels(axes, data.flat_levels(axes)[[place]])
    return cell if data.record is None else f"{cell} in {data.describe_rows(np.array([place]))}"


def warn_of_outliers(estimate: Estimate) -> None:
    """Name the values that lie far beyond what the model allows, the furthest first."""
    outcome = estimate.outcome
    with np.errstate(all="ignore"):
        places, values = _far_in_columns(estimate)
        _warn(estimate, places, values)
        if outcome.converged and outcome.has_stray_residuals and not places.size:
            # A fit that ended at a singularity has said so.
            with suppress(NotPositiveDefinite):
                _warn(estimate, *_far_from_predictions(estimate), ", given the others")


def warn_of_absurd_values(
    estimate: Estimate, untransformed: Callable[[np.ndarray], np.ndarray]
) -> None:
    """The same for a model that the data chose, which may have been chosen to suit an outlier.

    Counts and readings of sensors have spikes as a matter of course, so the bar is higher.
    """
    data = estimate.data.in_memory
    places = absurd_cells(data)
    _warn(estimate, places, untransformed(data.values.ravel()[places]))


def _warn(estimate: Estimate, places: np.ndarray, values: np.ndarray, given: str = "") -> None:
    if places.size:
        named = [
            f"{value:.6g} at {_where(estimate, place)}"
            for place, value in zip(places[:_MOST_NAMED], values, strict=False)
        ]
        count = "A value lies" if len(places) == 1 else f"{len(places):,} values lie"
        warn(
            f"{count} far beyond what the model allows{given}: {list_some(named, len(places))}. "
            "Such outliers distort the estimates and the predictions. Correct any slips, and make "
            "any code for a missing value missing; if the values are true, try a transform."
        )
