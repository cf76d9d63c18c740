"""The models that `complete` chooses among, and what they predict."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastarray import cov, mean
from fastarray.cov.common_scale import CommonScale
from fastarray.cov.resolve import resolve
from fastarray.data.array import ArrayData
from fastarray.data.grid import Axes, Grid
from fastarray.estimation.draft import Draft, draft
from fastarray.estimation.estimate import Estimate, Options, estimate
from fastarray.inference import imputation
from fastarray.inference.allowance import Allowance
from fastarray.inference.coefficients import fitted_mean
from fastarray.recipes.replicates import best_fit
from fastarray.recipes.transforms import Transform
from fastarray.solvers.plan import ROUGH

# An axis has a full matrix up to the first length, and up to the second if it has enough fibres.
# Beyond that, its eigenproblems would take minutes.
_ALWAYS_LEARNED, LONGEST_LEARNED = 128, 512
_LONGEST_OF_TWO = 1536  # the same for the shorter of two axes that are both longer than that
_LONGEST_SMOOTHED = 1024  # up to this length, an AR1 in the signal can stand beside noise
_FEWEST_REPLICATES = 20  # observed values of a typical cell, from which its own mean is estimated
# Imputed values settle long before the likelihood does: these are gains for each observed cell.
_TOL, PLAIN_TOL = 4e-3, 1e-6
_COLD_STEPS, _WARM_STEPS = 12, 4  # of a draft: held-out errors change little after so many
_OF_UNITS = 0.3  # the most shrinkage of unlike variables, whose shares of noise differ widely
_SWEEPS = 3  # over the axes, for the additive guess


def is_learned(shape: tuple[int, ...], axis: int) -> bool:
    """Whether an axis can have a full matrix."""
    size, n_fibres = shape[axis], math.prod(shape) // shape[axis]
    long = [k for k, own in enumerate(shape) if own > LONGEST_LEARNED]
    if len(long) > 1 and axis == min(reversed(long), key=shape.__getitem__):
        # With a matrix on neither, nothing could be learned of how the two interact.
        return size <= _LONGEST_OF_TWO
    return n_fibres > 1 and 1 < size <= min(max(_ALWAYS_LEARNED, 2 * n_fibres), LONGEST_LEARNED)


@dataclass(frozen=True)
class Model:
    """Signal plus noise, each with a shrunken matrix on every axis; or a `plain` model.

    Attributes
    ----------
    replicates : bool
        Whether the levels of axis 0 are independent.
    plain : bool
        Whether the model of those replicates is the one that `replicates.best_fit` chooses.
    units : int or None
        An axis whose levels each have their own mean and unit.
    signal, noise : float
        The shrinkage of each term's matrices, in fibres for each level.
    """

    transform: Transform
    ordered: Axes = ()
    replicates: bool = False
    plain: bool = False
    units: int | None = None
    signal: float = 0.3
    noise: float = 10.0

    def learned_axes(self, shape: tuple[int, ...]) -> list[int]:
        """Those with a full matrix."""
        return [k for k in range(self.replicates, len(shape)) if is_learned(shape, k)]

    def _structure(self, axis: int, shape: tuple[int, ...], is_signal: bool) -> Any:
        if axis in self.learned_axes(shape):
            weight = float(f"{(self.signal if is_signal else self.noise) * shape[axis]:.3g}")
            if axis == self.units:
                return cov.Unstructured(min(weight, _OF_UNITS * shape[axis]))
            return CommonScale(weight, "lag" if axis in self.ordered else "equal")
        if axis == self.units:
            return cov.Diagonal()
        return cov.AR1() if is_signal and axis in self._chains(shape) else cov.Identity()

    def _chains(self, shape: tuple[int, ...]) -> list[int]:
        """The ordered axes that have no full matrix."""
        own = (k for k in self.ordered if shape[k] > 1 and (k or not self.replicates))
        return [axis for axis in own if axis not in self.learned_axes(shape)]

    def n_terms(self, shape: tuple[int, ...]) -> int:
        """With a single short dependent axis, its matrix holds the noise too."""
        chains, learned = self._chains(shape), self.learned_axes(shape)
        if self.plain or any(shape[axis] > _LONGEST_SMOOTHED for axis in chains):
            return 1
        is_long = any(shape[axis] > _ALWAYS_LEARNED for axis in learned)
        return 2 if chains or len(learned) > 1 or is_long else 1

    def _mean(self, data: ArrayData) -> Any:
        shape = data.grid.shape
        others = self.learned_axes(shape)
        has_axes_apart = len(others) < len(shape)
        # Without a matrix across the long axes, only a mean can hold what their levels share.
        if has_axes_apart and data.n_obs >= _FEWEST_REPLICATES * data.grid.size(tuple(others)):
            return mean.Cells(others if self.units in (None, *others) else [*others, self.units])
        return mean.Cells([] if self.units is None else [self.units])

    def _problem(self, data: ArrayData) -> tuple[ArrayData, list[Any], Any]:
        """The transformed data, the terms and the mean."""
        own, shape, centre = self.transformed(data), data.grid.shape, self._mean(data)
        terms = [
            {axis: self._structure(axis, shape, not term) for axis in range(len(shape))}
            for term in range(self.n_terms(shape))
        ]
        return own, resolve(terms, own, centre), centre

    def _options(self, data: ArrayData, options: Options) -> Options:
        if self.plain:
            return replace(options, tol=PLAIN_TOL * data.n_obs)
        return replace(options, tol=_TOL * data.n_obs, solver=ROUGH)

    def fit(self, data: ArrayData, options: Options, init: Estimate | None = None) -> Estimate:
        """The fit to the transformed data."""
        if self.plain:
            return best_fit(self.transformed(data), self._options(data, options))
        return estimate(*self._problem(data), self._options(data, options), init)

    def draft(self, data: ArrayData, options: Options, earlier: Draft | None = None) -> Draft:
        """A quicker one, perhaps from that of a model with other weights or another transform.

        Its predictions are on the scale of the data.
        """
        if self.plain:
            fitted = self.fit(data, options)
            return Draft(fitted, self.transform.inverse(predictions(fitted)[0]), fitted.point)
        steps = _COLD_STEPS if earlier is None else _WARM_STEPS
        options = replace(self._options(data, options), max_iter=steps)
        guess = None if earlier is None else self.transform.forward(earlier.predicted)
        own, terms, centre = self._problem(data)
        found = draft(own, terms, centre, options, earlier, guess)
        values = np.where(data.observed, own.values, found.predicted)
        if np.isnan(values).any():
            values = np.where(np.isnan(values), additive_guess(values)[0], values)
        return replace(found, predicted=self.transform.inverse(values))

    def describe(self, grid: Grid) -> str:
        """The choices, in words."""
        kind = "signal plus noise" if self.n_terms(grid.shape) > 1 else "one covariance term"
        parts = [f"{kind} on the {self.transform.name or 'given'} scale"]
        if self.replicates:
            parts.append(f"replicates on {grid.describe((0,))}")
        if self.ordered and not self.plain:
            parts.append(f"order on {', '.join(grid.describe((k,)) for k in self.ordered)}")
        if self.units is not None and not self.plain:
            parts.append(f"a unit for each level of {grid.describe((self.units,))}")
        return "; ".join(parts)

    def transformed(self, data: ArrayData) -> ArrayData:
        """The data on the scale of the fit."""
        if self.transform.name is None:
            return data
        values = self.transform.forward(data.values) * data.observed
        return ArrayData(values, data.observed, data.grid)


def additive_guess(values: np.ndarray) -> tuple[np.ndarray, float]:
    """A sum of main effects that fits the cells that are not NaN, and those cells' deviation."""
    known = ~np.isnan(values)
    guess = np.full(values.shape, values[known].mean())
    for axis in list(range(values.ndim)) * _SWEEPS:
        others = tuple(k for k in range(values.ndim) if k != axis)
        counts = known.sum(axis=others, keepdims=True)
        # One more value at the average keeps a thin level from being fitted exactly.
        guess += np.nansum(values - guess, axis=others, keepdims=True) / (counts + 1)
    return guess, float(values[known].std())


def predictions(
    fitted: Estimate,
    return_std: bool = False,
    among: np.ndarray | bool = True,
    allowance: Allowance | None = None,
) -> list[np.ndarray]:
    """Every cell on the scale of the fit, and on request the deviations of those `among`.

    Where the fit has no value or no variance, the other axes give a guess with a wide error.
    """
    results = imputation.impute(
        fitted, fitted.data, fitted_mean(fitted), return_std, among, allowance
    )
    if any(np.isnan(own).any() for own in results):
        guesses: tuple[Any, ...] = additive_guess(results[0])
        unknown = np.isnan(results[0])
        results = [
            np.where(unknown | np.isnan(own), guess, own)
            for own, guess in zip(results, guesses, strict=False)
        ]
    return results
