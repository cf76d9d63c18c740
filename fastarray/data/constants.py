"""Columns whose values are all the same, which say nothing about a covariance."""

import numpy as np

from fastarray.data.array import ArrayData

_FEWEST = 3  # values that must agree; two often do by chance


class WithoutConstants(ArrayData):
    """Data with their constant columns made missing. A column is all of axis 0.

    Attributes
    ----------
    whole : ArrayData
        The data as they were.
    constants : (1, …)
        The value of each constant column, and NaN for the others.
    """

    def __init__(self, whole: ArrayData, constants: np.ndarray) -> None:
        kept = np.isnan(constants)
        super().__init__(whole.values * kept, whole.observed & kept, whole.grid)
        self.whole, self.constants = whole, constants


def without_constants(data: ArrayData) -> ArrayData:
    """The data less their constant columns, if they have some and others too."""
    first = np.take_along_axis(data.values, data.observed.argmax(axis=0, keepdims=True), 0)
    varies = ((data.values != first) & data.observed).any(axis=0, keepdims=True)
    constant = ~varies & (data.counts(first.shape) >= _FEWEST)
    if not (constant.any() and varies.any()):
        return data
    return WithoutConstants(data, np.where(constant, first, np.nan))
