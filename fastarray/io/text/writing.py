"""Long tables written as CSV, and files that appear whole or not at all."""

from __future__ import annotations

import gzip
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from fastarray.errors import InputError
from fastarray.io.text.cells import escape_formula
from fastarray.io.text.decoding import FilePath, as_path

if TYPE_CHECKING:
    import pandas as pd

STANDARD_OUTPUT = ("-", "/dev/stdout")
_ROWS_AT_ONCE = 50_000  # more would spare pandas little, and hold more text in memory
_CSV_OPTIONS: dict[str, Any] = {"index": False, "na_rep": "NA", "lineterminator": "\n"}


def write_long(frame: pd.DataFrame, path: FilePath) -> None:
    """Write the columns of a frame as UTF-8 CSV that `read_table` reads back exactly.

    NaN is written as ``NA`` and booleans as ``true`` and ``false``. A file appears whole or not
    at all, gzipped if its name ends in ``.gz``; ``-`` is standard output. A reader that closes
    a pipe early gives BrokenPipeError, and any other failure an InputError.
    """
    table = frame.apply(_as_written).rename(columns=_escape) if len(frame) else frame
    name = os.fspath(path)
    try:
        if name in STANDARD_OUTPUT:
            _print(table)
            return
        with (
            open_output(as_path(name)) as file,
            gzip.GzipFile("", "wb", 6, file, mtime=0)
            if name.lower().endswith(".gz")
            else nullcontext(file) as stream,
        ):
            table.to_csv(stream, mode="wb", **_CSV_OPTIONS)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror or error}.") from None


def _print(table: pd.DataFrame) -> None:
    """Given the stream itself, pandas would close it when a write fails."""
    if sys.stdout is None:
        raise OSError("standard output is closed")
    sys.stdout.flush()
    for start in range(0, len(table) or 1, _ROWS_AT_ONCE):
        text = table.iloc[start : start + _ROWS_AT_ONCE].to_csv(header=not start, **_CSV_OPTIONS)
        # The bytes are UTF-8 whatever the locale, unless the stream takes only text.
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.buffer.write(text.encode())
        else:
            sys.stdout.write(text)
    sys.stdout.flush()


def _escape(label: object) -> object:
    return escape_formula(label) if isinstance(label, str) else label


def _as_written(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "b":
        return column.map({True: "true", False: "false"})
    if column.dtype.kind in "iufmM":
        return column
    return column.astype("category").map(_escape, na_action="ignore")


@contextmanager
def open_output(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` on success; a stream is opened as it is."""
    # /dev/stderr leads to a regular file when the shell redirects it, and must not replace that.
    is_descriptor = path.parent in (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))
    if path.exists() and (is_descriptor or not path.is_file()):
        with open(path, "ab") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".fastarray-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def writing(name: FilePath) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all. A failure is an InputError."""
    try:
        with open_output(as_path(name)) as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror or error}.") from None
