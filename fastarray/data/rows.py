"""The way back from the observations of records to the rows of the user's frame."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np


class Rows(NamedTuple):
    """A frame's `index` and value `columns`; each observation's place in them, and its `cell`."""

    index: Any
    columns: list[Hashable]
    row: np.ndarray
    column: np.ndarray
    cell: np.ndarray  # (axes, n)

    def table(self, values: np.ndarray, fill: float = np.nan) -> Any:
        """A value for each observation as a Series, or with a column for each trait."""
        import pandas as pd

        table = np.full((len(self.index), len(self.columns)), fill, values.dtype)
        table[self.row, self.column] = values
        return pd.DataFrame(table, self.index, self.columns).squeeze(axis=1)

    def of_fitted(self, cell: np.ndarray) -> "Rows":
        """For a fit's observations. It may drop whole cells and sort them, but not within one."""
        both = np.hstack([self.cell, cell])
        keys = np.ravel_multi_index(tuple(both), both.max(axis=1) + 1)
        given, fitted = np.split(keys, [len(self.row)])
        kept, place = np.flatnonzero(np.isin(given, fitted)), np.empty(len(fitted), dtype=int)
        place[np.argsort(fitted, kind="stable")] = kept[np.argsort(given[kept], kind="stable")]
        return Rows(self.index, self.columns, self.row[place], self.column[place], cell)
