"""The one reader of delimited text: finds the separator and the header, then reads columns."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from fastarray.errors import InputError
from fastarray.io.cells import NumberParser, clean_label
from fastarray.io.decoding import FilePath, read_lines

# Commas and spaces come last because they also occur within numbers and labels.
_SEPARATORS = "\t;,| "
_SAMPLE_ROWS = 100
# Text takes about ten times the memory of numbers, so little of it is held at once.
_BLOCK_CELLS = 250_000

Rows = list[list[str]]
# Takes the first rows of a file; gives the header's position and how well it fits (0 to 1).
HeaderFinder = Callable[[Rows], tuple[int, float]]


class Columns(NamedTuple):
    """Chosen columns of a table, and the line of the file on which each row starts."""

    line_numbers: np.ndarray
    labels: np.ndarray
    numbers: np.ndarray


@dataclass(frozen=True)
class Table:
    """A delimited file whose layout is known. `sample` holds its first rows of data."""

    path: FilePath
    lines: list[str]
    separator: str
    header_position: int
    header: list[str]
    sample: Rows
    header_was_short: bool

    def read(self, label_columns: Sequence[int], number_columns: Sequence[int]) -> Columns:
        """Read some columns as labels, none of which may be empty, and others as numbers."""
        parser = NumberParser(expect_decimal_comma=self.separator == ";")
        rows = self._data_rows(needed=max([*label_columns, *number_columns]) + 1)
        blocks = []
        while block := list(islice(rows, _BLOCK_CELLS // len(self.header) + 1)):
            blocks.append(self._read_block(block, label_columns, number_columns, parser))
        if not blocks:
            raise InputError(f"{self.path} has a header but no rows of data.")
        parser.finish()
        return Columns(*map(np.concatenate, zip(*blocks, strict=True)))

    def _read_block(
        self,
        block: list[tuple[int, list[str]]],
        label_columns: Sequence[int],
        number_columns: Sequence[int],
        parser: NumberParser,
    ) -> Columns:
        import pandas as pd

        line_numbers = np.array([number for number, _ in block])
        cells = np.array([row for _, row in block], dtype=object)

        def locate(row: int, column: int) -> str:
            name = repr(self.header[column]) if self.header[column] else column + 1
            return f"{self.path}, line {line_numbers[row]}, column {name}"

        codes, distinct = pd.factorize(cells[:, label_columns].ravel())
        labels = np.array([clean_label(text) for text in distinct], dtype=object)[codes]
        labels = labels.reshape(len(block), -1)
        if (empty := labels == "").any():
            row, column = np.argwhere(empty)[0]
            raise InputError(
                f"{locate(row, label_columns[column])}: the label is missing. "
                "Fill it in, or remove the row."
            )
        numbers = parser.parse(
            cells[:, number_columns], lambda row, column: locate(row, number_columns[column])
        )
        return Columns(line_numbers, labels, numbers)

    def _data_rows(self, needed: int) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows below the header, each as wide as the header."""
        width = len(self.header)
        needed = min(needed, filled_width(self.header))
        if self.separator == " ":
            # Spaces cannot show which cell a short row lacks.
            needed = width
        rows = _split(self.path, self.lines, self.separator)
        for number, row in islice(rows, self.header_position + 1, None):
            if len(row) != width:
                if len(row) < needed or filled_width(row) > width:
                    raise InputError(
                        f"{self.path}, line {number}: the header has {width:,} columns but this "
                        f"row has {len(row):,}: {self.lines[number - 1].strip()[:60]!r}. Write NA "
                        "for missing values, put quotes around cells that hold the separator "
                        f"{self.separator!r}, and remove notes below the table."
                    )
                row = (row + [""] * width)[:width]
            yield number, row


def open_table(path: FilePath, find_header: HeaderFinder) -> Table:
    """Open a file with the separator under which `find_header` finds the best header."""
    lines = read_lines(path)
    best: tuple[float, str, int, Rows] | None = None
    for separator in _SEPARATORS:
        rows: Rows = []
        # Quotes look broken under a wrong separator; a real fault is met again when reading.
        with suppress(InputError):
            for _, row in islice(_split(path, lines, separator), _SAMPLE_ROWS):
                rows.append(row)
        if not rows:
            continue
        position, score = find_header(rows)
        if best is None or score > best[0]:
            best = score, separator, position, rows
        if score == 1:
            break
    if best is None:
        # Broken quotes in the first row are reported as such.
        next(_split(path, lines, ","), None)
        raise InputError(f"{path} is empty.")
    _, separator, position, rows = best
    header, sample = [clean_label(name) for name in rows[position]], rows[position + 1 :]
    if header_was_short := _has_row_names(header, sample):
        header.insert(0, "")
    return Table(path, lines, separator, position, header, sample, header_was_short)


def filled_width(row: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def _has_row_names(header: list[str], sample: Rows) -> bool:
    """Whether rows start with a name that has no cell in the header, as R writes them."""
    return (
        all(len(row) > len(header) for row in sample)
        and any(filled_width(row) > len(header) for row in sample)
        and len({row[0] for row in sample}) == len(sample)
    )


def _split(path: FilePath, lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that has content, with the number of the line on which it starts."""
    source = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    try:
        for row in reader:
            is_comment = len(row) == 1 and row[0].startswith(("#", "```"))
            if any(map(str.strip, row)) and not is_comment:
                yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {number}: cannot split the row into cells ({error}). "
            "Look for a stray or unclosed quotation mark."
        ) from None
