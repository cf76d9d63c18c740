"""What a fit may ask of its data, however they are held."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fastarray.data.array import ArrayData, Moments
from fastarray.data.grid import Axes, Grid


class Data(Protocol):
    """Observations on a grid. Binding a model, start values and diagnostics need only these sums.

    A table of some `shape` has the grid's length on some axes, and 1 on those that are summed over.
    """

    grid: Grid
    # Whether the observations are read piece by piece, so that `in_memory` is costly.
    in_chunks: bool

    @property
    def n_obs(self) -> int:
        """The number of observations."""

    @property
    def in_memory(self) -> ArrayData:
        """All the observations at once, or an error if they do not fit."""

    def seen_levels(self, axes: Axes) -> np.ndarray:
        """The flat levels of `axes` that have an observation."""

    def counts(self, shape: tuple[int, ...]) -> np.ndarray:
        """The number of observations in each entry of a table."""

    def moments(self, shape: tuple[int, ...]) -> Moments:
        """Their count, mean and sum of squares in each entry of a table."""

    def scatters(self, mean: np.ndarray, deviations: np.ndarray) -> Callable[[Axes], np.ndarray]:
        """Gives the scatter of the standardised residuals along any axes; missing ones are zero."""

    def observed_together(self, blocks: Axes, axes: Axes, seen: np.ndarray) -> np.ndarray:
        """Which pairs of the `seen` levels of `axes` share some level of the axes `blocks`."""

    def total(self, task: Callable[[ArrayData], Any], add: Callable[[Any, Any], Any]) -> Any:
        """The sum of a task's results over runs of replicates that together cover the data."""

    def map_replicates(
        self, task: Callable[[ArrayData], list[np.ndarray]], count: int
    ) -> list[Any]:
        """The `count` arrays that a task makes of each such run, joined along axis 0."""
