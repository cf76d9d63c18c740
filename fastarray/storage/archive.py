"""The file of a saved fit: one zip archive of NumPy arrays and a JSON header, with no pickle."""

import json
import zipfile
import zlib
from functools import cache

import numpy as np

from fastarray.errors import InputError
from fastarray.io.text.decoding import FilePath, as_path
from fastarray.io.text.writing import open_output
from fastarray.results import Fit
from fastarray.storage.contents import FORMAT, contents_of, rebuild
from fastarray.storage.values import Decoder, Encoder, UnknownName
from fastarray.version import __version__

_KIND, _HEADER = "fastarray fit", "header.json"
# What zipfile, json, NumPy and the model raise for contents that make no sense.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
)


def save(fit: Fit, path: FilePath) -> None:
    """Write a fit. The file appears whole or not at all."""
    encoder = Encoder()
    header = {"kind": _KIND, "format": FORMAT, "version": __version__}
    contents = {name: encoder.encode(value) for name, value in contents_of(fit).items()}
    text = json.dumps({**header, "fit": contents}, allow_nan=False)
    try:
        with open_output(as_path(path)) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), text, zipfile.ZIP_DEFLATED)
            for index, array in enumerate(encoder.arrays):
                with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _read(archive: zipfile.ZipFile, path: FilePath) -> Fit:
    header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise InputError(f"{path} is not a fit saved by fastarray.")
    origin = f"{path} was saved by fastarray {header.get('version')}"
    if header["format"] > FORMAT:
        raise InputError(
            f"{origin} in format {header['format']}, which is newer than this release reads "
            f"({FORMAT}). Upgrade fastarray."
        )
    # Checksums come first, so that a damaged shape is never allocated.
    if (member := archive.testzip()) is not None:
        raise zipfile.BadZipFile(f"{member} fails its checksum")

    @cache
    def read_array(index: int) -> np.ndarray:
        with archive.open(f"{index}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    decoder = Decoder(read_array)
    try:
        saved = {name: decoder.decode(value) for name, value in header["fit"].items()}
        return rebuild(saved, header["format"])
    except UnknownName as error:
        raise InputError(
            f"{origin} and uses {error}, which this release does not know. Upgrade fastarray."
        ) from None
    except InputError as error:
        raise ValueError(error) from None  # A fit that was saved had passed these checks.


def load(path: FilePath) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is truncated, damaged, of another kind, or from a newer release.
    """
    try:
        with open(as_path(path), "rb") as file:
            if file.read(2) != b"PK":
                raise InputError(f"{path} is empty, or is not a fit saved by fastarray.")
            try:
                with zipfile.ZipFile(file) as archive:
                    return _read(archive, path)
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(
                    f"{path} is truncated or damaged ({error}). "
                    "Copy it again, or fit and save again."
                ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
