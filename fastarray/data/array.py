"""Data in memory, with one value in each cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.data.grid import FIRST_BLOCKS, Axes, Grid, by_level, seen_levels
from fastarray.errors import InputError

_LARGEST = 1e120  # beyond this size, or its inverse, sums of squares leave the range of a float


@dataclass(frozen=True)
class Moments:
    """Counts, means and centred squares of groups of cells."""

    counts: np.ndarray
    means: np.ndarray
    within: np.ndarray

    def squares(self, mean: np.ndarray) -> np.ndarray:
        """The sums of squares about another mean."""
        # In place, since these tables can be as large as the data.
        squares = elementwise.apply(np.subtract, self.means, mean)
        elementwise.apply(np.square, squares, out=squares)
        elementwise.apply(np.multiply, squares, self.counts, out=squares)
        return elementwise.apply(np.add, squares, self.within, out=squares)

    def __add__(self, other: "Moments") -> "Moments":
        counts = np.add(self.counts, other.counts, dtype=float)
        means = self.means + (other.means - self.means) * other.counts / np.maximum(counts, 1)
        return Moments(counts, means, self.squares(means) + other.squares(means))


class ArrayData:
    """An array with zeros in its missing cells, and which cells are observed. It is a `Data`."""

    in_chunks = False

    def __init__(self, values: np.ndarray, observed: np.ndarray, grid: Grid) -> None:
        self.values, self.observed, self.grid = values, observed, grid

    @classmethod
    def copy_of(cls, values: np.ndarray, grid: Grid, first_row: int = 0) -> "ArrayData":
        """Check an array and copy it, so that later changes by the caller do not reach the fit.

        It may be a run of replicates that starts at `first_row` of `grid`.
        """
        if values.ndim == 0 or values.size == 0:
            raise InputError(
                f"y is empty: its shape is {values.shape}. It needs at least one axis, and at "
                "least one level on each."
            )
        own, observed, largest = compute.split_missing(values)
        if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
            extreme = (
                np.flatnonzero(np.abs(own) >= min(largest, _LARGEST)) + first_row * own[0].size
            )
            cells = grid.describe_levels(tuple(range(grid.ndim)), extreme)
            if np.isinf(largest):
                raise InputError(f"y is infinite at {cells}. Use NaN for a missing cell.")
            raise InputError(
                f"The largest value of y is {largest:.3g} in size, at {cells}, and its square is "
                "out of range. Use NaN for a missing cell, or change the units."
            )
        return cls(
            own, observed, grid if own.shape == grid.shape else grid.with_levels(0, None, len(own))
        )

    @cached_property
    def n_obs(self) -> int:
        return int(np.count_nonzero(self.observed))

    @property
    def in_memory(self) -> "ArrayData":
        return self

    def seen_levels(self, axes: Axes) -> np.ndarray:
        return seen_levels(self.observed, axes)

    def counts(self, shape: tuple[int, ...]) -> np.ndarray:
        return elementwise.count_to(shape, self.observed)

    def _residuals(self, mean: np.ndarray) -> np.ndarray:
        residuals = elementwise.apply(np.subtract, self.values, mean)
        if not self.observed.all():
            elementwise.apply(np.multiply, residuals, self.observed, out=residuals)
        return residuals

    def moments(self, shape: tuple[int, ...]) -> Moments:
        if shape == self.values.shape:
            # Each cell is its own group, which needs no new array.
            return Moments(self.observed.view(np.uint8), self.values, np.zeros(()))
        counts = self.counts(shape)
        means = elementwise.sum_to(shape, self.values) / np.maximum(counts, 1)
        residuals = self._residuals(means)
        return Moments(counts, means, elementwise.sum_to(shape, residuals, residuals))

    def scatters(self, mean: np.ndarray, deviations: np.ndarray) -> Callable[[Axes], np.ndarray]:
        residuals = self._residuals(mean)
        elementwise.apply(np.divide, residuals, deviations, out=residuals)

        def scatter(axes: Axes) -> np.ndarray:
            if len(axes) == 1:
                return compute.cross_scatter(residuals, residuals, axes[0])
            joined = np.moveaxis(residuals, axes, range(-len(axes), 0)).reshape(
                -1, self.grid.size(axes)
            )
            return compute.cross_scatter(joined, joined, 1)

        return scatter

    def observed_together(self, blocks: Axes, axes: Axes, seen: np.ndarray) -> np.ndarray:
        # One block that has every level settles it, and is usually among the first.
        head = [self.observed[:FIRST_BLOCKS]] if 0 in blocks else []
        for observed in [*head, self.observed]:
            flat = by_level(observed, (*blocks, *axes))
            present = flat.reshape(-1, self.grid.size(axes))[:, seen]
            if present.all(axis=1).any():
                return np.ones((1, 1), dtype=bool)
        counts = present.astype(np.float32)
        return counts.T @ counts > 0

    def total(self, task: Callable[["ArrayData"], Any], add: Callable[[Any, Any], Any]) -> Any:
        return task(self)

    def map_replicates(
        self, task: Callable[["ArrayData"], list[np.ndarray]], count: int
    ) -> list[Any]:
        return task(self)
