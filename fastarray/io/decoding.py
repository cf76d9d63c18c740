"""From a path to lines of text, whatever the compression and the encoding."""

import codecs
import gzip
import os
import zlib

from fastarray.errors import InputError, warn

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x6c\x1b\x01": "a PLINK .bed file",
    b"##fileformat=VCF": "a VCF file",
    b"FID IID PAT MAT SEX PHENOTYPE ": "a PLINK .raw file",
    b"FID\tIID\tPAT\tMAT\tSEX\tPHENOTYPE\t": "a PLINK .raw file",
}
# For bytes that are not UTF-8. Latin-1 fills the five gaps, so different labels stay different.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CONTROL_BYTES = bytes([*range(1, 9), *range(14, 26)])


def read_lines(path: FilePath) -> list[str]:
    """Return the lines of a text file, with their line ends."""
    content = _without_wide_encoding(_read_bytes(path), path)
    _refuse_other_formats(content, path)
    # NUL pads fixed-width exports, and Ctrl-Z ends DOS files.
    content = content.replace(codecs.BOM_UTF8, b"").replace(b"\0", b"").rstrip(b"\x1a")
    lines, guessed = [], []
    for number, line in enumerate(content.splitlines(keepends=True), start=1):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError as error:
            lines.append(line.decode(errors="surrogateescape").translate(_WINDOWS_1252))
            guessed.append((number, len(line[: error.start].decode())))
    if guessed:
        number, start = guessed[0]
        excerpt = lines[number - 1][max(start - 20, 0) : start + 20].strip()
        warn(
            f"{path} is not in the UTF-8 encoding and was read as Windows-1252, which gives "
            f"{excerpt!r} on line {number}. If that is wrong, save the file as UTF-8."
        )
    return lines


def _read_bytes(path: FilePath) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            content = file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or incomplete gzip file: {error}.") from None


def _without_wide_encoding(content: bytes, path: FilePath) -> bytes:
    """Turn UTF-16 and UTF-32 into UTF-8, and leave anything else."""
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    if encoding is None:
        # Without a mark, UTF-16 shows as a zero in every other byte.
        even, odd = content[:200:2], content[1:200:2]
        if (mostly_even := even.count(0) > len(even) / 2) == (odd.count(0) > len(odd) / 2):
            return content
        encoding = "utf-16-be" if mostly_even else "utf-16-le"
    try:
        return content.decode(encoding).encode()
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding.upper()}. Save it as UTF-8.") from None


def _refuse_other_formats(content: bytes, path: FilePath) -> None:
    start = content[:1000]
    kind = next((name for mark, name in _OTHER_FORMATS.items() if start.startswith(mark)), None)
    if kind is None and len(start.translate(None, _CONTROL_BYTES)) < 0.98 * len(start):
        kind = "a binary file"
    if kind:
        raise InputError(f"{path} looks like {kind}, not a plain table. Convert it to CSV.")
