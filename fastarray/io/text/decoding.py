"""From a path to bytes or lines of text, whatever the compression and the encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from fastarray.errors import InputError, warn

FilePath = str | os.PathLike[str]

_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
WORKBOOK = "an Excel workbook"
PARQUET = "a Parquet file"
NPY = "a NumPy array"
NETCDF = "a NetCDF file"
BED = "a PLINK .bed file of markers"
VCF = "a VCF file of markers"
TEXT = "text"
_SIGNATURES = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): WORKBOOK,
    (b"PAR1\x15",): PARQUET,
    (b"\x93NUMPY",): NPY,
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): NETCDF,
    (b"\x6c\x1b\x01", b"\x6c\x1b\x00"): BED,
    (b"\x6c\x1b",): "a PLINK 2 .pgen file (plink2 --make-bed converts it)",
    (b"BCF\x02",): "a BCF file (bcftools view converts it to VCF)",
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0"): "an R data file (write.csv saves a table)",
}
# For bytes that are not UTF-8. Latin-1 fills the five gaps, so different labels stay different.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_VCF_START = re.compile(r'[\s"]*(##fileformat=VCF|#CHROM\s+POS\s+ID\s+REF)', re.IGNORECASE)
_ENCODING_ADVICE = 'name its encoding, as in encoding="cp1250" (--encoding cp1250)'


class Source:
    """A file that can be read from its start any number of times. `kind` says what it holds."""

    def __init__(self, path: FilePath, encoding: str | None = None) -> None:
        self.path = path
        self.file = as_path(path)
        self._piped: bytes | None = None
        self._has_warned = False
        with self.open() as stream:
            start = stream.read(1000)
        self._encoding = _choose_encoding(start, encoding)
        self.kind = _recognise(start, self._encoding or "utf-8")

    def __str__(self) -> str:
        return str(self.path)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The bytes, decompressed."""
        try:
            # A pipe can be read only once.
            if self._piped is None and not self.file.is_file():
                self._piped = self.file.read_bytes()
            raw = self.file.open("rb") if self._piped is None else io.BytesIO(self._piped)
        except OSError as error:
            raise InputError(f"Cannot read {self}: {error.strerror}.") from None
        with raw:
            start = raw.read(8)
            raw.seek(0)
            for mark, (name, decompress) in _COMPRESSIONS.items():
                if start.startswith(mark):
                    try:
                        with decompress(raw) as stream:
                            yield stream
                    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                        raise InputError(
                            f"{self} is a damaged or incomplete {name} file: {error}."
                        ) from None
                    return
            yield raw

    def lines(self) -> Iterator[str]:
        """The lines of text with their ends, one at a time."""
        with (
            self.open() as stream,
            io.TextIOWrapper(stream, self._encoding or "utf-8", "surrogateescape", "") as text,
        ):
            try:
                for number, line in enumerate(text, start=1):
                    if not line.isascii():
                        line = self._decode_rest(line.replace("\ufeff", ""), number)
                    # NUL pads fixed-width exports, and Ctrl-Z ends DOS files.
                    yield line.replace("\0", "").rstrip("\x1a")
            except UnicodeError:
                raise InputError(
                    f"{self} is not valid {str(self._encoding).upper()}. Save it as UTF-8."
                ) from None

    def _decode_rest(self, line: str, number: int) -> str:
        if not (undecoded := _UNDECODED.search(line)):
            return line
        if self._encoding:
            raise InputError(
                f"{self}, line {number}: the text is not in the encoding {self._encoding}. "
                f"Save the file as UTF-8, or {_ENCODING_ADVICE}."
            )
        line = line.translate(_WINDOWS_1252)
        if not self._has_warned:
            self._has_warned = True
            excerpt = line[max(undecoded.start() - 20, 0) : undecoded.start() + 20].strip()
            warn(
                f"{self} is not in the UTF-8 encoding and was read as Windows-1252, which gives "
                f"{excerpt!r} on line {number}. If that is wrong, {_ENCODING_ADVICE}."
            )
        return line


def as_path(path: FilePath) -> Path:
    """Check that an argument is a path, and expand its `~`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def _choose_encoding(start: bytes, asked: str | None) -> str | None:
    """What the file marks, else what was asked for. None is UTF-8, with a fallback."""
    if asked is not None:
        try:
            "".encode(asked)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"There is no encoding {asked!r}. Examples are utf-8, cp1250, gbk and shift_jis."
            ) from None
    if start.startswith(codecs.BOM_UTF8):
        return None
    for marks, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return name
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[:200:2], start[1:200:2]
    if (mostly_even := even.count(0) > len(even) / 2) != (odd.count(0) > len(odd) / 2):
        return "utf-16-be" if mostly_even else "utf-16-le"
    return asked


def _recognise(start: bytes, encoding: str) -> str:
    for marks, kind in _SIGNATURES.items():
        if start.startswith(marks):
            return kind
    text = start.decode(encoding, "replace").lstrip("\ufeff")
    if len(_CONTROL.findall(text)) > 0.02 * len(text):
        return "a binary file"
    return VCF if _VCF_START.match(text) else TEXT
