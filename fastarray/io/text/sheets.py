"""Rows of workbooks and Parquet files, as text, so that one set of rules reads every table."""

import datetime
import io
from typing import Any

import numpy as np

from fastarray.errors import InputError, list_some
from fastarray.io.extras import import_extra
from fastarray.io.text.cells import fold_name
from fastarray.io.text.decoding import Source
from fastarray.io.text.delimited import NumberedRows


def open_sheets(source: Source, sheet: str | int | None) -> dict[str, Any]:
    """The sheet with this name or number (from 1), or else all that are visible."""
    calamine = import_extra("python_calamine", "excel", source)
    with source.open() as stream:
        content = io.BytesIO(stream.read())
    try:
        book = calamine.CalamineWorkbook.from_filelike(content)
        if sheet is None:
            visible = calamine.SheetVisibleEnum.Visible
            names = [found.name for found in book.sheets_metadata if found.visible == visible]
        else:
            names = [_find_sheet(source, book.sheet_names, str(sheet))]
        return {name: book.get_sheet_by_name(name) for name in names}
    except calamine.CalamineError as error:
        raise InputError(
            f"Cannot open {source} as an Excel workbook: {error}. If it is a zip archive, unpack "
            "it; if it has a password, save a copy without."
        ) from None


def sheet_rows(sheet: Any) -> NumberedRows:
    """Yield each row that has content, with the number that the spreadsheet shows."""
    rows = sheet.to_python(skip_empty_area=False)
    # A label merged over several rows belongs to each of them.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    margin = sheet.start[1] if sheet.start else 0
    for number, row in enumerate(rows, start=1):
        cells = [as_text(cell) for cell in row[margin:]]
        if any(map(str.strip, cells)):
            yield number, cells


def open_parquet(source: Source) -> Any:
    """The file as a DataFrame whose index, if it says anything, has become the first columns."""
    import pandas as pd

    arrow = import_extra("pyarrow", "parquet", source)
    with source.open() as stream:
        content = arrow.BufferReader(stream.read())
    try:
        frame = pd.read_parquet(content, dtype_backend="pyarrow")
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} is a damaged or incomplete Parquet file: {error}") from None
    if frame.index.names == [None] and frame.index.dtype.kind in "iu" and _counts_rows(frame.index):
        return frame
    names = [name or "" for name in frame.index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def _counts_rows(index: Any) -> bool:
    return bool(np.array_equal(index, np.arange(len(index))))


def frame_rows(frame: Any) -> NumberedRows:
    """Yield the names of the columns as row 0, then the rows."""
    yield 0, [as_text(name) for name in frame.columns]
    step = 1_000_000 // max(frame.shape[1], 1) + 1
    for start in range(0, len(frame), step):
        block = frame.iloc[start : start + step].astype(object)
        for number, row in enumerate(block.to_numpy(na_value=None).tolist(), start=start + 1):
            if any(cells := [as_text(cell) for cell in row]):
                yield number, cells


def as_text(cell: object) -> str:
    """A typed cell as a person would write it, with every digit of a number."""
    if isinstance(cell, float | np.floating):
        return str(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return "" if cell is None else str(cell)


def _find_sheet(source: Source, names: list[str], wanted: str) -> str:
    if wanted in names:
        return wanted
    numbered = {str(number): name for number, name in enumerate(names, start=1)}
    known = numbered | {fold_name(name): name for name in names}
    if fold_name(wanted) not in known:
        raise InputError(
            f"{source} has no sheet {wanted!r}. Its sheets are {list_some(map(repr, names))}."
        )
    return known[fold_name(wanted)]
