"""Relationship matrices as GCTA and PLINK write them, with the ids in a second file."""

import math
import re
from pathlib import Path

import numpy as np

from fastarray.errors import InputError
from fastarray.io.text.cells import NumberParser
from fastarray.io.text.decoding import Source

_MEMBER = re.compile(r"(?P<stem>.*\.(grm|rel))(?P<ending>\.bin|\.gz|\.id|\.N\.bin|)")
_MATRIX_ENDINGS = (".bin", ".gz", "")


def find_set(file: Path) -> tuple[Path, Path] | None:
    """The matrix and the file of ids, given any member of the set or its prefix."""
    if member := _MEMBER.fullmatch(str(file)):
        if file.exists() and member["ending"] in _MATRIX_ENDINGS:
            return file, Path(f"{member['stem']}.id")
        stems = [member["stem"]] if member["ending"] not in (".bin", ".gz") else []
    else:
        stems = [] if file.exists() else [f"{file}.grm", f"{file}.rel"]
    for stem in stems:
        for ending in _MATRIX_ENDINGS:
            if Path(stem + ending).exists():
                return Path(stem + ending), Path(f"{stem}.id")
    return None


def read_binary(file: Path, size: int | None) -> np.ndarray:
    """Read floats whose precision and shape, triangle or square, follow from their count."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    is_gcta = file.name.endswith(".grm.bin")
    if size is None and is_gcta:
        size = _triangle_side(len(content) // 4)
    if not size:
        raise InputError(f"{file} is empty, or lacks the .id file that gives its size.")
    for n_bytes in [4] if is_gcta else [8, 4]:
        if len(content) == n_bytes * size * (size + 1) // 2:
            return _from_triangle(np.frombuffer(content, f"<f{n_bytes}"), size)
        if len(content) == n_bytes * size**2 and not is_gcta:
            square = np.frombuffer(content, f"<f{n_bytes}").reshape(size, size)
            return _from_triangle(square[np.tri(size, dtype=bool)], size)
    raise InputError(
        f"{file} has {len(content):,} bytes, which is no matrix of {size:,} lines. It is "
        "incomplete, or does not belong with its .id file."
    )


def read_text(source: Source, has_pairs: bool) -> np.ndarray:
    """Read a lower triangle: by rows (PLINK), or as lines of row, column, count, value (GCTA)."""
    parser = NumberParser("\t")
    parts: list[np.ndarray] = []
    rows: list[list[str]] = []
    places: list[int] = []

    def parse_rows() -> None:
        texts = np.array(rows, dtype=object)
        parts.append(
            parser.parse(texts, lambda i, j: f"{source}, line {places[i]}, column {j + 1}")
        )
        rows.clear()
        places.clear()

    row = column = 1
    for number, line in enumerate(source.lines(), start=1):
        if not (cells := line.split()):
            continue
        if has_pairs and (len(cells) != 4 or cells[:2] != [str(row), str(column)]):
            raise InputError(
                f"{source}, line {number}: expected {row}, {column}, a count of markers and a "
                f"value, as GCTA writes them, but found {line.strip()[:60]!r}."
            )
        if not has_pairs and len(cells) < row:
            raise InputError(
                f"{source}, line {number}: row {row:,} has only {len(cells):,} values."
            )
        rows.append(cells if has_pairs else cells[:row])
        places.append(number)
        if has_pairs and column < row:
            column += 1
        else:
            parse_rows()
            row, column = row + 1, 1
    parser.finish()
    if rows or not parts:
        raise InputError(f"{source} is incomplete: it ends within row {row:,} of the matrix.")
    values = np.concatenate([part[:, -1] if has_pairs else part[0] for part in parts])
    return _from_triangle(values, len(parts))


def _triangle_side(count: int) -> int:
    return (math.isqrt(8 * count + 1) - 1) // 2


def _from_triangle(values: np.ndarray, size: int) -> np.ndarray:
    matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = values
    return matrix
