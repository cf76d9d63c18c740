"""Columns of variance about 1, which single precision can hold whatever the data's units."""

from typing import Any

import numpy as np

from fastarray.solvers.blocks.form import ColumnGradient, Columns
from fastarray.solvers.blocks.plots import Plots


class Standard:
    """The units and signs for some `residuals` on plots, under G and R near `origin`.

    Columns and factors take their signs from the data, so that not even the error of a simulation
    depends on the sign of a trait.

    Attributes
    ----------
    units : (environments, t)
    weights : (plots · t,)
        What standardises a vector.
    """

    def __init__(self, plots: Plots, residuals: np.ndarray, origin: Columns) -> None:
        (lines, columns), variances = plots.cells(), origin.variances().sum(axis=0)
        signs = np.sign(np.bincount(columns, residuals * np.cos(lines), variances.size))
        self.units = np.sqrt(np.where(variances > 0, variances, 1.0))
        # A column without data follows the other traits of its environment.
        signs = signs.reshape(variances.shape)
        implied = np.einsum("seab,eb->ea", origin.blocks, signs / self.units)
        self.units *= np.where(signs, signs, np.where(implied < 0, -1.0, 1.0))
        self.weights = plots.seen.ravel() / self.units.ravel()[columns]
        self._pairs = self.units[:, :, None] * self.units[:, None]
        self._signs = self._orientation(origin)

    def _orientation(self, columns: Columns) -> np.ndarray:
        skews = np.sum((columns.loadings / self.units[:, :, None]) ** 3, axis=(0, 1))
        return np.where(skews < 0, -1.0, 1.0)

    def columns(self, columns: Columns, like_origin: bool = True) -> Columns:
        """G and R in these units. Factors that are `like_origin` keep the signs of its own."""
        signs = self._signs if like_origin else self._orientation(columns)
        loadings = columns.loadings / self.units[:, :, None] * signs
        return Columns(loadings, columns.weights, columns.blocks / self._pairs)

    def design(self, design: Any) -> Any:
        """A sparse design in these units."""
        return design.multiply(self.weights[:, None]).tocsr()

    def gradient(self, twice: ColumnGradient) -> ColumnGradient:
        """A gradient in the data's units, from twice that in these."""
        loadings = twice.loadings / (2 * self.units[:, :, None]) * self._signs
        return ColumnGradient(loadings, (twice.blocks + twice.blocks.mT) / (4 * self._pairs))
