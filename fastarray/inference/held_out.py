"""Predictions from the folds of a cross-validation, put on one scale so that they can be pooled.

A fold's training mean is low where its hidden values are high, so pooled predictions are
negatively correlated with pure noise. So is their spread: a signal looks strongest without the
values that contradict it. Each fold's predictions are therefore standardised by the mean and the
spread that its model gives to unseen units. Both come from its training data alone, which keeps a
standardised prediction independent of the noise in its own value, even in a fold of one.
"""

from dataclasses import replace

import numpy as np

from fastarray.data.array import ArrayData
from fastarray.data.observations import Observations
from fastarray.estimation.estimate import Estimate, Parameters
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.means import bind_mean
from fastarray.inference.coefficients import fitted_mean
from fastarray.inference.imputation import impute
from fastarray.inference.records.conditional import RecordConditional
from fastarray.mean import Zero

_ROUNDING = 1e-13  # of the predictions' size: a spread below this is none


def without(data: ArrayData, hidden: Observations) -> ArrayData:
    """An array with some more cells missing."""
    observed = data.observed.copy()
    observed[hidden.cells] = False
    return ArrayData(np.where(observed, data.values, 0.0), observed, data.grid)


def _from_others(
    fitted: Estimate, rows: Observations, wanted: np.ndarray, terms: list[int]
) -> np.ndarray:
    """The `wanted` ones of a fit's own `rows`, predicted from the others at its estimates."""
    if not isinstance(fitted, RecordEstimate):
        targets = rows.take(wanted)
        others = without(fitted.data.in_memory, targets)
        return impute(fitted, others, fitted_mean(fitted), False)[0][targets.cells]
    design, unknown = fitted.mean.rows(dict(enumerate(rows.codes)), rows.n_obs)
    mean = np.where(unknown, np.nan, design @ fitted.point.beta)
    # Constant columns that the fit set aside are not among its observations.
    columns = tuple(range(1, fitted.cells.ndim))
    given = ~wanted & np.isin(rows.flat_levels(columns), fitted.data.seen_levels(columns))
    if not given.any():
        return mean[wanted]
    residuals = rows.with_values(rows.values - mean).take(given)
    centred = replace(
        fitted,
        data=residuals,
        mean=bind_mean(Zero(), residuals),
        parameters=Parameters(fitted.parameters.cov, []),
    )
    return mean[wanted] + RecordConditional(centred, rows.take(wanted), terms, noise=True).mean()


def crossed_predictions(
    fitted: Estimate, rows: Observations, half: np.ndarray, terms: list[int]
) -> np.ndarray:
    """(n,): each `half` of a fit's `rows` from the other; for records, by some of its `terms`."""
    values = np.full(rows.n_obs, np.nan)
    for wanted in (half, ~half):
        if wanted.any():
            values[wanted] = _from_others(fitted, rows, wanted, terms)
    return values


def group_means(values: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """(size,): NaN for an empty group."""
    with np.errstate(invalid="ignore"):
        return np.bincount(group, values, size) / np.bincount(group, minlength=size)


def centred(values: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """Less their group's mean. Taking out one of its values first makes a constant group zero."""
    sample = np.zeros(size)
    sample[group] = values
    shifted = values - sample[group]
    return shifted - group_means(shifted, group, size)[group]


def standardised(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """With mean 0 and variance 1 in each group, or all 0 where they do not vary. NaN stays."""
    known, out = np.isfinite(values), np.full(len(values), np.nan)
    values, group, size = values[known], group[known], int(group.max()) + 1
    deviations = centred(values, group, size)
    spread, length = (np.sqrt(group_means(x**2, group, size)) for x in (deviations, values))
    out[known] = deviations / np.where(spread > _ROUNDING * length, spread, np.inf)[group]
    return out
