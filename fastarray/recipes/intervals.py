"""The multiple of a model's standard deviations that covers a given share of held-out cells."""

import math
from typing import Any

import numpy as np

from fastarray.estimation.estimate import Estimate
from fastarray.recipes.any_array import predictions
from fastarray.recipes.holdout import gap_kinds
from fastarray.recipes.selection import Choice

_FEWEST_BEYOND = 5  # held-out errors beyond a quantile, for it to be read from them
_ROUNDING = 1e-6  # a deviation below this share of its error is none
_FEWEST_OF_A_KIND = 60  # held-out cells, for a kind of gap to have its own multiple


def _student(df: float, probabilities: Any) -> Any:
    from scipy import special

    return special.stdtrit(df, probabilities)


def _quantile(ratios: np.ndarray, level: float) -> float:
    """As in conformal prediction; further out than the `ratios` reach, Student's t extends it."""
    count = len(ratios)
    rank = min(math.ceil(level * (count + 1)), count + 1 - _FEWEST_BEYOND)
    wanted, reached = _student(count, (1 + np.array([level, rank / (count + 1)])) / 2)
    return float(np.sort(ratios)[rank - 1] * max(wanted / reached, 1.0))


class Calibration:
    """From the errors of a `choice` on its folds, or else from the size of the `final` fit."""

    def __init__(self, choice: Choice, final: Estimate) -> None:
        ratios, kinds = [np.zeros(0)], [np.zeros(0, np.int8)]
        for fold, fit in zip(choice.folds, choice.fits, strict=False):
            centres, deviations = predictions(fit.estimate, return_std=True, among=fold.cells)
            errors = choice.model.transform.forward(fold.truth) - centres[fold.cells]
            # No multiple of nothing covers an error.
            is_unsure = (deviations := deviations[fold.cells]) > _ROUNDING * np.abs(errors)
            ratios.append(np.abs(errors[is_unsure]) / deviations[is_unsure])
            kinds.append(fold.kinds[is_unsure])
        self._ratios, self._kinds = np.concatenate(ratios), np.concatenate(kinds)
        self._missing_kinds = gap_kinds(final.data.in_memory.observed)
        self._n_obs, self._n_params = final.outcome.n_obs, final.outcome.n_params

    def multiples(self, level: float) -> np.ndarray | float:
        """For each cell. A model can be too sure of one kind of gap, and too unsure of another."""
        if len(self._ratios) < 2 * _FEWEST_BEYOND:
            # The fit has used up some of its own errors, though shrinkage spares most.
            spare = max(self._n_obs - self._n_params, self._n_obs / 4, 1.0)
            return float(_student(spare, (1 + level) / 2)) * math.sqrt(self._n_obs / spare)
        known = np.flatnonzero(np.bincount(self._kinds) >= _FEWEST_OF_A_KIND)
        if not known.size:
            return _quantile(self._ratios, level)
        each = np.array([_quantile(self._ratios[self._kinds == kind], level) for kind in known])
        nearest = np.abs(np.arange(self._missing_kinds.max() + 1)[:, None] - known).argmin(axis=1)
        return each[nearest][self._missing_kinds]
