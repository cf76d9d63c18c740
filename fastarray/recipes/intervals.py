"""The intervals of `complete`: a model's standard deviations, scaled to cover held-out cells."""

import numpy as np

from fastarray.estimation.estimate import Estimate
from fastarray.inference.calibration import (
    AMPLE_ERRORS,
    FEWEST_FOR_QUANTILE,
    Calibration,
    normal_multiple,
    quantile,
    ratios_of,
)
from fastarray.recipes.any_array import predictions
from fastarray.recipes.holdout import gap_kinds
from fastarray.recipes.replicates import best_fit
from fastarray.recipes.selection import Choice

_FEWEST_OF_A_KIND = 60  # held-out cells, for a kind of gap to have its own multiple


class Intervals:
    """From the errors of a `choice` on its folds; or, for few cells, as ``plug_in=False`` does.

    Where the folds' cells are few, the model has been tuned to them. Yet only they have the shapes
    of long gaps.
    """

    def __init__(self, choice: Choice, final: Estimate) -> None:
        self._final = final
        self._calibration = Calibration(final, best_fit if choice.model.plain else None)
        self._missing_kinds = gap_kinds(final.data.in_memory.observed)
        is_small = final.data.n_obs < AMPLE_ERRORS and self._calibration.needs_refits
        ratios, kinds = [np.zeros(0)], [np.zeros(0, np.int8)]
        folds = [] if is_small and self._missing_kinds.max() == 1 else choice.folds
        for fold, fit in zip(folds, choice.fits, strict=False):
            centres, deviations = predictions(fit.estimate, return_std=True, among=fold.cells)
            errors = choice.model.transform.forward(fold.truth) - centres[fold.cells]
            own, is_unsure = ratios_of(errors, deviations[fold.cells])
            ratios.append(own)
            kinds.append(fold.kinds[is_unsure])
        self._ratios, self._kinds = np.concatenate(ratios), np.concatenate(kinds)
        self._has_errors = len(self._ratios) >= FEWEST_FOR_QUANTILE
        if self._has_errors:
            self._deviations = predictions(final, return_std=True)[1]

    def half_widths(self, level: float) -> np.ndarray:
        """For each cell. A model can be too sure of one kind of gap, and too unsure of another."""
        if not self._has_errors:
            allowance = self._calibration.at_level(level)
            return normal_multiple(level) * predictions(self._final, True, allowance=allowance)[1]
        known = np.flatnonzero(np.bincount(self._kinds) >= _FEWEST_OF_A_KIND)
        if not known.size:
            return quantile(self._ratios, level) * self._deviations
        each = np.array([quantile(self._ratios[self._kinds == kind], level) for kind in known])
        nearest = np.abs(np.arange(self._missing_kinds.max() + 1)[:, None] - known).argmin(axis=1)
        return each[nearest][self._missing_kinds] * self._deviations
