"""Tables of numbers with a row for each line: markers and kinship."""

from __future__ import annotations

from itertools import zip_longest
from statistics import median_low
from typing import TYPE_CHECKING

import numpy as np

from fastarray.errors import InputError, list_some, warn
from fastarray.io.cells import fold_name, is_missing, is_value
from fastarray.io.decoding import FilePath
from fastarray.io.delimited import Rows, Table, filled_width, open_table

if TYPE_CHECKING:
    import pandas as pd

_ID_HEADERS = frozenset(["id", "gid", "line", "taxa", "name", "genotype", "accession", "sample"])
_LAYOUT = "The table needs a header that names its columns, and a first column of line names."


def read_markers(path: FilePath) -> pd.DataFrame:
    """Read numeric marker calls from delimited text.

    Parameters
    ----------
    path : str or path-like
        A text file, perhaps gzipped, with a header of marker names and a row for each line that
        starts with its name. The separator, encoding and decimal mark are detected.

    Returns
    -------
    DataFrame of shape (n_lines, n_markers)
        Floats, NaN for a missing call, indexed by the names of the lines as text.

    Raises
    ------
    InputError
        For a file that cannot be read, naming the line and column.
    """
    return _read_matrix(path)[0]


def read_kinship(path: FilePath) -> pd.DataFrame:
    """Read a labelled square matrix from delimited text.

    Parameters
    ----------
    path : str or path-like
        A text file, perhaps gzipped, with the names of the lines in its header and, in any order,
        in its first column. The separator, encoding and decimal mark are detected.

    Returns
    -------
    DataFrame of shape (n_lines, n_lines)
        Floats, labelled with text, the columns in the order of the rows.

    Raises
    ------
    InputError
        For a file that cannot be read, a missing value, or rows and columns that do not match.
    """
    kinship, line_numbers = _read_matrix(path)
    order = _match_columns(path, kinship.index, kinship.columns)
    if (missing := kinship.isna().to_numpy()).any():
        row, column = np.argwhere(missing)[0]
        raise InputError(
            f"{path}, line {line_numbers[row]}, column {kinship.columns[column]!r}: the value is "
            "missing. A kinship matrix must be complete, in both triangles."
        )
    return kinship.iloc[:, order].set_axis(kinship.index, axis="columns")


def _read_matrix(path: FilePath) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the table, and the line of the file for each of its rows."""
    import pandas as pd

    table = open_table(path, _find_header)
    id_column = _find_id_column(table)
    # An unnamed first column that is not the ids holds row numbers.
    others = [i for i, name in enumerate(table.header) if i != id_column and (name or i)]
    if not others:
        raise InputError(f"{path} has only one column. {_LAYOUT}")
    others = _without_notes(table, others)
    if _looks_like_data([table.header[i] for i in [id_column, *others]]):
        raise InputError(
            f"{path} seems to have no header: it starts with {list_some(table.header)}. {_LAYOUT}"
        )
    line_numbers, labels, numbers = table.read([id_column], others)

    lines = pd.Index(labels[:, 0])
    if not lines.is_unique:
        repeated = lines[lines.duplicated()].unique()
        raise InputError(
            f"{path} has several rows for {list_some(map(repr, repeated))} (the first on lines "
            f"{list_some(line_numbers[lines == repeated[0]])}). Keep one row for each. {_LAYOUT}"
        )
    names = pd.Index([table.header[i] for i in others])
    keep = (names != "") | ~np.isnan(numbers).all(axis=0)
    if not keep.all():
        numbers, names = numbers[:, keep], names[keep]
    return pd.DataFrame(numbers, index=lines, columns=names, copy=False), line_numbers


def _find_header(rows: Rows) -> tuple[int, float]:
    """The header is the first full row above a row of numbers."""
    width = median_low(map(filled_width, rows[len(rows) // 2 :]))
    if width < 2:
        return 0, 0.0
    full = [i for i, row in enumerate(rows) if sum(map(bool, row)) >= width - 1]
    for position in full:
        for below in rows[position + 1 : position + 2]:
            if len(below) >= min(width, 3) and _mostly_values(below[1:50]):
                return position, 1.0
    return min(full, default=0), 0.5


def _mostly_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_value, filled)) >= len(filled)


def _looks_like_data(header: list[str]) -> bool:
    """Numbers can name columns, but only if they differ and stand beside a corner cell."""
    corner, names = header[0], [name for name in header[1:] if name]
    if not corner or not names or not all(map(is_value, names)):
        return False
    if fold_name(corner) in _ID_HEADERS:
        return False
    return is_value(corner) or len(set(names)) < len(names) or not all(map(str.isdigit, names))


def _find_id_column(table: Table) -> int:
    """The first column, unless it holds numbers and another is plainly the ids."""

    def holds_text(column: int) -> bool:
        return not _mostly_values([row[column] for row in table.sample if column < len(row)])

    if holds_text(0):
        return 0
    for column, name in enumerate(table.header):
        if fold_name(name) in _ID_HEADERS:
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
    warn(f"{table.path}: ignored the columns that hold text, not numbers: {list_some(names)}.")
    return [column for column in columns if column not in notes]


def _match_columns(path: FilePath, rows: pd.Index, columns: pd.Index) -> np.ndarray:
    """For each row, the position of the column of the same line."""
    for spell in (str, fold_name, _as_r_name):
        row_names, column_names = rows.map(spell), columns.map(spell)
        if column_names.is_unique and sorted(row_names) == sorted(column_names):
            return column_names.get_indexer(row_names)
    faults = {
        "rows without a column": rows.difference(columns, sort=False),
        "columns without a row": columns.difference(rows, sort=False),
        "repeated columns": columns[columns.duplicated()],
    }
    found = [f"{k}: {list_some(map(repr, v), most=5)}" for k, v in faults.items() if len(v)]
    raise InputError(
        f"{path} must name the same lines in its header and its first column, but has "
        f"{len(rows):,} rows and {len(columns):,} columns; {'; '.join(found)}."
    )


def _as_r_name(name: str) -> str:
    """The name as R changes it in the header of a data frame: 33-16 becomes X33.16."""
    name = "".join(letter if letter.isalnum() or letter == "_" else "." for letter in name)
    return name if name[:1].isalpha() else f"X{name}"
