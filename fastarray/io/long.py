"""Long tables, with one record for each cell, turned into labelled arrays."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fastarray.errors import InputError, list_some, warn
from fastarray.io.cells import fold_name
from fastarray.io.decoding import FilePath
from fastarray.io.delimited import Rows, Table, open_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MAX_CELLS = 500_000_000
_MAX_CELLS_PER_RECORD = 1_000
_ALWAYS_ALLOWED_CELLS = 1_000_000


def from_long(
    frame: pd.DataFrame,
    axes: Sequence[str],
    value: str = "value",
    *,
    aggregate: str | None = None,
) -> xr.DataArray:
    """Turn a long data frame into a labelled array.

    Parameters
    ----------
    frame : DataFrame of shape (n_records, n_columns)
        A column (or index level) for each axis, and a column of values. It is not modified.
    axes : sequence of str
        The columns that become the axes, in this order.
    value : str, default "value"
        The column of values.
    aggregate : {None, "mean"}
        Several records for one cell are an error, unless "mean" asks for the average of those
        that are not missing.

    Returns
    -------
    DataArray of shape (n_levels_0, n_levels_1, ...)
        Levels are in order of first appearance, and cells without a record are NaN.

    Raises
    ------
    InputError
        For a missing label, a value that is no finite number, or an array of more than 500
        million cells, or of more than a million with over 1,000 cells for each record.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"line": ["b", "b", "a"], "env": [1, 2, 1], "value": [4, 5, 6]})
    >>> from_long(frame, ["line", "env"]).values
    array([[ 4.,  5.],
           [ 6., nan]])
    """
    import pandas as pd

    axes = _check_arguments(axes, value, aggregate)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"from_long takes a pandas DataFrame, not a {type(frame).__name__}. "
            "For a file, use read_table."
        )
    labels = {axis: _frame_column(frame, axis) for axis in axes}
    values = _frame_numbers(_frame_column(frame, value))
    if not len(frame):
        raise InputError("The data frame has no rows.")
    for axis, column in labels.items():
        if (missing := (column.isna() | column.isin([""])).to_numpy()).any():
            raise InputError(
                f"The label of axis {axis!r} is missing in rows {list_some(frame.index[missing])}. "
                "Fill it in, or remove those rows."
            )
    return _to_array(labels, values, value, aggregate, "rows", frame.index)


def read_table(
    path: FilePath,
    axes: Sequence[str],
    value: str = "value",
    *,
    aggregate: str | None = None,
) -> xr.DataArray:
    """Read a long table of delimited text as a labelled array.

    Parameters
    ----------
    path : str or path-like
        A text file, perhaps gzipped, with a header and a row for each record. The separator,
        encoding and decimal mark are detected.
    axes : sequence of str
        The columns that become the axes, in this order. Letter case and spacing need not match.
    value : str, default "value"
        The column of values.
    aggregate : {None, "mean"}
        Several records for one cell are an error, unless "mean" asks for the average of those
        that are not missing.

    Returns
    -------
    DataArray of shape (n_levels_0, n_levels_1, ...)
        Labels are text, in order of first appearance. Cells without a value are NaN.

    Raises
    ------
    InputError
        For a file that cannot be read, naming the line and column; and as `from_long` does.
    """
    axes = _check_arguments(axes, value, aggregate)
    table = open_table(path, partial(_find_header, {fold_name(str(n)) for n in [*axes, value]}))
    _refuse_split_decimals(table)
    columns = table.read(
        [_file_column(table, str(axis)) for axis in axes], [_file_column(table, str(value))]
    )
    labels = dict(zip(axes, columns.labels.T, strict=True))
    array = _to_array(
        labels, columns.numbers[:, 0], value, aggregate, "lines", columns.line_numbers
    )
    for axis in axes:
        _warn_of_similar_labels(path, axis, array[axis].values)
    return array


def _check_arguments(axes: Sequence[str], value: str, aggregate: str | None) -> list[str]:
    axes = [axes] if isinstance(axes, str) else list(axes)
    if not axes:
        raise InputError("Name at least one column as an axis.")
    if len({*axes, value}) <= len(axes):
        raise InputError(
            f"The axes ({list_some(axes)}) and the value ({value}) must all be different columns."
        )
    if aggregate not in (None, "mean"):
        raise InputError(f'aggregate must be "mean" or None, not {aggregate!r}.')
    return axes


def _no_such_column(source: object, name: str, present: Sequence[Hashable]) -> InputError:
    return InputError(
        f"{source} has no column {name!r}. Its columns are {list_some(map(repr, present), most=40)}"
        ". A long table has a header, a column for each axis and one column of values."
    )


def _frame_column(frame: pd.DataFrame, name: str) -> pd.Series:
    import pandas as pd

    if name in frame.columns:
        if frame[name].ndim > 1:
            raise InputError(f"The data frame has several columns {name!r}. Rename all but one.")
        return frame[name]
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    raise _no_such_column("The data frame", name, list(frame.columns))


def _frame_numbers(column: pd.Series) -> np.ndarray:
    import pandas as pd

    if column.dtype.kind in "cmM":
        raise InputError(f"Column {column.name!r} must hold real numbers, not {column.dtype}.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (unusable := ~np.isfinite(values) & column.notna().to_numpy()).any():
        first = unusable.argmax()
        raise InputError(
            f"Row {column.index[first]}, column {column.name!r}: {str(column.iloc[first])!r} is "
            "not a finite number. Correct it, or use NaN if it is missing."
        )
    return values


def _find_header(wanted: set[str], rows: Rows) -> tuple[int, float]:
    """The header is the row with most of the wanted names, or else the first of the widest."""
    found = [len(wanted.intersection(map(fold_name, row))) for row in rows]
    if max(found):
        return found.index(max(found)), max(found) / len(wanted)
    filled = [sum(map(bool, row)) for row in rows]
    # Any separator that splits the rows is a better guess than one that does not.
    return filled.index(max(filled)), 0.0 if max(filled) > 1 else -1.0


def _refuse_split_decimals(table: Table) -> None:
    """Unquoted decimal commas lengthen every row, just as R's row names do."""
    if not (table.header_was_short and table.separator == ","):
        return
    if all(row[-2].lstrip("-").isdigit() and row[-1].isdigit() for row in table.sample):
        raise InputError(
            f"{table.path}: rows such as {','.join(table.sample[0])!r} have one cell more than the "
            "header. If the last comma is a decimal mark, use points; if the first cell is a row "
            "name, give its column a header."
        )


def _file_column(table: Table, name: str) -> int:
    alike = [i for i, found in enumerate(table.header) if fold_name(found) == fold_name(name)]
    matches = [i for i in alike if table.header[i] == name] or alike
    if not matches:
        raise _no_such_column(table.path, name, [found for found in table.header if found])
    if len(matches) > 1:
        raise InputError(
            f"{table.path}: columns {list_some(i + 1 for i in matches)} are all called {name!r}. "
            "Rename all but one."
        )
    return matches[0]


def _warn_of_similar_labels(path: FilePath, axis: str, levels: np.ndarray) -> None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[fold_name(level)].append(repr(level))
    if similar := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"{path}: labels of axis {axis!r} that differ only in letter case, spacing or the "
            f"like were kept apart: {list_some(similar)}. If they are one level, spell them alike."
        )


def _to_array(
    labels: dict[str, Any],
    values: np.ndarray,
    name: str,
    aggregate: str | None,
    unit: str,
    places: Any,
) -> xr.DataArray:
    """Scatter records to cells. `places` gives each record's row or line, as `unit` says."""
    import pandas as pd
    import xarray as xr

    codes, levels = {}, {}
    for axis, column in labels.items():
        codes[axis], distinct = pd.factorize(column)
        levels[axis] = np.asarray(distinct)
    sizes = {axis: len(distinct) for axis, distinct in levels.items()}
    _check_size(sizes, len(values))
    shape = tuple(sizes.values())
    cells = np.ravel_multi_index(tuple(codes.values()), shape)

    repeats = pd.Index(cells).duplicated()
    if repeats.any() and aggregate is None:
        repeated = pd.unique(cells[repeats])
        examples = []
        for cell in repeated[:5]:
            records = np.flatnonzero(cells == cell)
            where = ", ".join(f"{a}={levels[a][codes[a][records[0]]]}" for a in labels)
            examples.append(f"{where} ({unit} {list_some(places[records], most=4)})")
        raise InputError(
            f"There are several records for {len(repeated):,} of the cells: "
            f"{'; '.join(examples)}{'; ...' if len(repeated) > 5 else ''}. Add the axis that "
            'tells them apart, or average them with aggregate="mean" (--aggregate mean).'
        )
    if repeats.any():
        means = pd.Series(values).groupby(cells).mean()
        cells, values = means.index.to_numpy(), means.to_numpy()
    array = np.full(shape, np.nan)
    array.flat[cells] = values
    return xr.DataArray(array, coords=levels, dims=list(levels), name=name)


def _check_size(sizes: dict[str, int], n_records: int) -> None:
    n_cells = math.prod(sizes.values())
    limit = min(_MAX_CELLS, max(_ALWAYS_ALLOWED_CELLS, _MAX_CELLS_PER_RECORD * n_records))
    if n_cells > limit:
        longest = max(sizes, key=sizes.__getitem__)
        shape = " × ".join(f"{size:,} {axis}" for axis, size in sizes.items())
        raise InputError(
            f"The axes span {shape} = {n_cells:,} cells; the limit for {n_records:,} records is "
            f"{limit:,}. Axis {longest!r} has the most levels: if it identifies plots or "
            "records, leave it out of the axes."
        )
