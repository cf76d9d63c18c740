"""Rows of delimited text."""

import csv
from collections.abc import Iterator

from fastarray.errors import InputError
from fastarray.io.text.decoding import Source

# Commas and spaces come last because they also occur within numbers and labels.
SEPARATORS = "\t;,| "

NumberedRows = Iterator[tuple[int, list[str]]]


def split_rows(source: Source, separator: str) -> NumberedRows:
    """Yield each row that has content, with the number of the line on which it starts."""
    lines = source.lines()
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    try:
        for row in reader:
            is_comment = len(row) == 1 and row[0].startswith(("#", "```"))
            if any(map(str.strip, row)) and not is_comment:
                yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise SplitError(
            f"{source}, line {number}: cannot split the row into cells ({error}). "
            "Look for a stray or unclosed quotation mark."
        ) from None


class SplitError(InputError):
    """The text does not split at this separator, though it may at another."""
