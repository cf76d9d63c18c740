"""Tables of numbers with a row for each line: what markers and kinship share."""

from __future__ import annotations

from itertools import zip_longest
from statistics import median_low
from typing import TYPE_CHECKING, Any

import numpy as np

from fastarray.errors import InputError, list_some, warn
from fastarray.io.text.cells import fold_name, is_missing, is_value
from fastarray.io.text.table import Rows, Table, filled_width

if TYPE_CHECKING:
    import pandas as pd

ID_HEADERS = frozenset(
    ["id", "gid", "line", "taxa", "name", "genotype", "accession", "sample", "iid", "<marker>"]
)
_LAYOUT = "The table needs a header that names its columns, and a first column of line names."


def matrix_columns(table: Table) -> tuple[int, list[int]]:
    """The column of line names, and the columns of numbers."""
    id_column = _find_id_column(table)
    # An unnamed first column that is not the ids holds row numbers.
    others = [
        i
        for i, name in enumerate(table.header)
        if i != id_column and (name or (i and any(row[i : i + 1] > [""] for row in table.sample)))
    ]
    if not others:
        raise InputError(f"{table} has only one column. {_LAYOUT}")
    others = _without_notes(table, others)
    if _looks_like_data([table.header[i] for i in [id_column, *others]]):
        raise InputError(
            f"{table} seems to have no header: it starts with {list_some(table.header)}. {_LAYOUT}"
        )
    return id_column, others


def unique_index(source: object, labels: Any, places: Any, unit: str) -> pd.Index:
    """Index the labels, refusing repeats. `places` gives the line or column of each."""
    import pandas as pd

    index = pd.Index(labels)
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()
        kind = "columns" if unit == "columns" else "rows"
        raise InputError(
            f"{source} has several {kind} for {list_some(map(repr, repeated))} (the first in "
            f"{unit} {list_some(np.asarray(places)[index == repeated[0]])}). Keep one for each, "
            "or give them different names."
        )
    return index


def find_header(rows: Rows) -> tuple[int, float]:
    """The header is the first full row above a row of numbers."""
    width = median_low(map(filled_width, rows[len(rows) // 2 :]))
    if width < 2:
        return 0, 0.0
    full = [i for i, row in enumerate(rows) if sum(map(bool, row)) >= width - 1]
    for position in full:
        for below in rows[position + 1 : position + 2]:
            if len(below) >= min(width, 3) and mostly_values(below[1:50]):
                return position, 1.0
    return min(full, default=0), 0.5


def mostly_values(cells: list[str]) -> bool:
    """Whether at least half of the filled cells are numbers or spellings of missing."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_value, filled)) >= len(filled)


def _looks_like_data(header: list[str]) -> bool:
    """Numbers can name columns, but only if they differ and stand beside a corner cell."""
    corner, names = header[0], [name for name in header[1:] if name]
    if not corner or not names or not all(map(is_value, names)):
        return False
    if fold_name(corner) in ID_HEADERS:
        return False
    return is_value(corner) or len(set(names)) < len(names) or not all(map(str.isdigit, names))


def _find_id_column(table: Table) -> int:
    """The first column, unless it holds numbers and another is plainly the ids."""

    def holds_text(column: int) -> bool:
        return not mostly_values([row[column] for row in table.sample if column < len(row)])

    if holds_text(0):
        return 0
    for column, name in enumerate(table.header):
        if fold_name(name) in ID_HEADERS:
            return column
    return 1 if not table.header[0] and holds_text(1) else 0


def _without_notes(table: Table, columns: list[int]) -> list[int]:
    """Leave out columns of text, unless there are so many that they must be the data."""
    notes = set()
    for column, cells in enumerate(zip_longest(*table.sample, fillvalue="")):
        first = next((cell for cell in cells if not is_missing(cell)), "")
        if not is_value(first) and all(is_missing(cell) or not is_value(cell) for cell in cells):
            notes.add(column)
    notes.intersection_update(columns)
    if not notes or 2 * len(notes) >= len(columns):
        return columns
    names = (repr(table.header[column]) for column in sorted(notes))
    warn(f"{table}: ignored the columns that hold text, not numbers: {list_some(names)}.")
    return [column for column in columns if column not in notes]
