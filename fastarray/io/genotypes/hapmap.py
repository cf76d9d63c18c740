"""Dosages from HapMap tables of letters."""

import math
import re
from collections.abc import Iterator

import numpy as np

from fastarray.errors import InputError
from fastarray.io.genotypes.chunks import MarkerStream, gather
from fastarray.io.text.cells import clean_label, fold_name, is_missing
from fastarray.io.text.matrices import unique_index
from fastarray.io.text.table import Table, filled_width

FIXED_COLUMNS = 11
_ALLELES = "ACGT+-"
# The IUPAC codes of heterozygotes, and TASSEL's for an insertion beside a deletion.
_ONE_LETTER = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}


def is_hapmap(header: list[str]) -> bool:
    """Whether a row is the header of a HapMap table."""
    names = [fold_name(name) for name in header[:5]]
    return len(header) > FIXED_COLUMNS and names[1] == "alleles" and names[4] == "strand"


def open_hapmap(table: Table) -> MarkerStream:
    """Count the alleles other than the first of the column ``alleles``."""
    end = filled_width(table.header)
    places = range(FIXED_COLUMNS + 1, end + 1)
    lines = unique_index(table, table.header[FIXED_COLUMNS:end], places, "columns")
    return gather(lines, _markers(table, end))


def _markers(table: Table, end: int) -> Iterator[tuple[str, np.ndarray]]:
    for number, row in table.rows(needed=end):
        listed, cells = row[1].strip().upper().split("/"), row[FIXED_COLUMNS:end]
        pairs = {}
        for cell in dict.fromkeys(cells):
            if (pair := _pair(cell, has_deletion="-" in listed)) is None:
                raise InputError(
                    f"{table.locate(number, FIXED_COLUMNS + cells.index(cell))}: {cell[:40]!r} is "
                    "not a call such as AG or R. Correct it, or write NN for missing."
                )
            pairs[cell] = pair
        seen = set("".join(pairs.values()))
        # The column may be blank, or give the other strand.
        is_usable = listed[0] in seen or seen.issubset(listed)
        reference = listed[0] if is_usable else min(seen)
        dosages = {
            cell: 2 - pair.count(reference) if pair else math.nan for cell, pair in pairs.items()
        }
        yield clean_label(row[0]), np.fromiter(map(dosages.__getitem__, cells), float, len(cells))


def _pair(cell: str, has_deletion: bool) -> str | None:
    """The two alleles of a call, "" if it is missing, or None if it is no call."""
    letters = re.sub(r"[\s/|:]", "", cell.upper())
    if len(letters) == 1:
        letters = _ONE_LETTER.get(letters, letters * 2)
    if len(letters) == 2 and all(letter in _ALLELES + "N" for letter in letters):
        return "" if "N" in letters or ("-" in letters and not has_deletion) else letters
    return "" if is_missing(cell) or letters in ("..", "??", "00") else None
