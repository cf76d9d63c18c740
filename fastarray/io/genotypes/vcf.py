"""Dosages from VCF files."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from fastarray.errors import InputError
from fastarray.io.genotypes.chunks import MarkerStream, gather
from fastarray.io.text.cells import clean_label
from fastarray.io.text.decoding import Source
from fastarray.io.text.delimited import NumberedRows
from fastarray.io.text.matrices import unique_index

_FIXED_COLUMNS = 9
_GENOTYPE = re.compile(r"[/|]?(\d+|\.)([/|](\d+|\.))*")


def open_vcf(source: Source) -> MarkerStream:
    """Count the alleles that are not the reference, on a scale of 0 to 2 whatever the ploidy."""
    rows = _rows(source)
    _, header = next(rows, (0, [""]))
    if header[0].upper() != "#CHROM":
        raise InputError(f"{source} lacks the #CHROM line that names the samples of a VCF file.")
    if len(header) <= _FIXED_COLUMNS:
        raise InputError(f"{source} lists variants but has no samples, so no genotypes.")
    samples = [clean_label(name) for name in header[_FIXED_COLUMNS:]]
    lines = unique_index(source, samples, range(_FIXED_COLUMNS + 1, len(header) + 1), "columns")
    return gather(lines, _markers(source, rows, samples))


def _rows(source: Source) -> NumberedRows:
    for number, line in enumerate(source.lines(), start=1):
        line = line.strip()
        # A spreadsheet puts quotes around lines that hold commas.
        if line and not line.lstrip('"').startswith("##"):
            yield number, line.replace('"', "").split("\t" if "\t" in line else None)


def _markers(
    source: Source, rows: NumberedRows, samples: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    for number, row in rows:
        if row[0].startswith("#"):
            continue
        if len(row) != _FIXED_COLUMNS + len(samples):
            raise InputError(
                f"{source}, line {number}: the header has {_FIXED_COLUMNS + len(samples):,} "
                f"columns but this row has {len(row):,}. The file may be incomplete."
            )
        chromosome, position, name = row[:3]
        keys, cells = row[_FIXED_COLUMNS - 1].split(":"), row[_FIXED_COLUMNS:]
        if keys[0] != "GT" and "DS" not in keys:
            raise InputError(f"{source}, line {number}: FORMAT has neither GT first nor DS.")
        dosages = {}
        for cell in dict.fromkeys(cells):
            try:
                dosages[cell] = _dosage(cell, keys)
            except ValueError:
                raise InputError(
                    f"{source}, line {number}, column {samples[cells.index(cell)]!r}: "
                    f"{cell[:40]!r} is not a genotype such as 0/1, or a dosage. Correct it, or "
                    "write ./. for missing."
                ) from None
        calls = np.fromiter(map(dosages.__getitem__, cells), float, len(cells))
        yield (f"{chromosome}:{position}" if name == "." else name), calls


def _dosage(cell: str, keys: list[str]) -> float:
    dosage, ploidy = _genotype(cell.partition(":")[0] if keys[0] == "GT" else ".")
    if not math.isnan(dosage) or "DS" not in keys:
        return dosage
    # Trailing fields may be left off, and DS has a value for each alternative allele.
    parts = dict(zip(keys, cell.split(":"), strict=False)).get("DS", ".").split(",")
    dosage = math.nan if "." in parts else 2 * sum(map(float, parts)) / max(ploidy, 2)
    if math.isinf(dosage):
        raise ValueError(cell)
    return dosage


@lru_cache(maxsize=1024)
def _genotype(text: str) -> tuple[float, int]:
    """The dosage, NaN unless every allele is called, and the ploidy."""
    text = text.strip() or "."
    if not _GENOTYPE.fullmatch(text):
        raise ValueError(text)
    alleles = re.findall(r"[^/|]+", text)
    if "." in alleles:
        return math.nan, len(alleles)
    return 2 * sum(int(allele) > 0 for allele in alleles) / len(alleles), len(alleles)
