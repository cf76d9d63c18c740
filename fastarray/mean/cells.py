"""Means made of free values."""

from typing import Any

from fastarray.data.grid import Grid
from fastarray.mean.base import LinearTerm, Mean, MeanTerm


class Zero(Mean):
    """No mean: the data are already centred."""

    def terms(self, grid: Grid) -> list[MeanTerm]:
        return []


class Cells(Mean):
    """A free value for each combination of levels of some axes.

    Parameters
    ----------
    axes : list of int or str
        ``Cells([])`` is a constant. The coefficients have these axes, in this order.

    Examples
    --------
    >>> Cells([1]) + Cells([2, 3])
    Cells(axes=[1]) + Cells(axes=[2, 3])
    """

    def __init__(self, axes: Any) -> None:
        self.axes = axes

    def terms(self, grid: Grid) -> list[MeanTerm]:
        axes = grid.axes(self.axes)
        return [LinearTerm(f"Cells({[grid.key(axis) for axis in axes]})", grid, axes)]


class Additive(Mean):
    """A sum of main effects, ``β1[i] + β2[j] + …``: one term for each axis.

    The first term carries the constant, and each later one adds up to zero.

    Parameters
    ----------
    axes : list of int or str
    """

    def __init__(self, axes: Any) -> None:
        self.axes = axes

    def terms(self, grid: Grid) -> list[MeanTerm]:
        each = [[axis] for axis in grid.axes(self.axes)] or [[]]
        return [term for axes in each for term in Cells(axes).terms(grid)]
