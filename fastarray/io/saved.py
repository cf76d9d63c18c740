"""Saved fits: one zip archive of NumPy arrays and a JSON header, with no pickle.

The file holds the data, the model as the user wrote it, and the estimates. Loading binds the
model to the data again; it does not refit.
"""

import json
import zipfile
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from fastarray.compute import threads
from fastarray.errors import InputError, collect_warnings
from fastarray.estimation.chunked import ChunkedData
from fastarray.estimation.data import Data
from fastarray.estimation.estimate import Estimate, Options, Outcome, bind
from fastarray.estimation.likelihood import Point
from fastarray.grid import Grid
from fastarray.io.decoding import FilePath, as_path
from fastarray.io.saved_values import Decoder, Encoder
from fastarray.io.writing import open_output
from fastarray.labels import Form
from fastarray.results import Fit

FORMAT = 1
_KIND, _HEADER = "fastarray fit", "header.json"


def _contents(fit: Fit) -> dict[str, Any]:
    estimate = fit._estimate
    data, cov = estimate.data, estimate.cov
    chunked = isinstance(data, ChunkedData)
    return {
        "grid": vars(data.grid),
        "form": vars(fit._form),
        "census": data.census if isinstance(data, ChunkedData) else None,
        "values": None if chunked else np.where(data.observed, data.values, np.nan),
        "cov": cov.spec,
        "mean": estimate.mean.spec,
        "theta": estimate.point.theta,
        "beta": estimate.point.beta,
        "scale_units": cov.scale_units,
        "units": [c.structure.units for c in cov.components],
        "options": asdict(estimate.options),
        "outcome": asdict(estimate.outcome),
        "warnings": fit.warnings,
    }


def save(fit: Fit, path: FilePath) -> None:
    """Write a fit. The file appears whole or not at all."""
    from fastarray import __version__

    encoder = Encoder()
    header = {"kind": _KIND, "format": FORMAT, "version": __version__}
    text = json.dumps({**header, "fit": encoder.encode(_contents(fit))})
    try:
        with open_output(as_path(path)) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), text, zipfile.ZIP_DEFLATED)
            for index, array in enumerate(encoder.arrays):
                with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _rebuild(saved: dict[str, Any]) -> Fit:
    grid = Grid(**saved["grid"])
    if saved["values"] is None:
        data: Data = ChunkedData(None, grid, saved["census"])
    else:
        data = Data.copy_of(saved["values"], grid)
    with threads.limit(), collect_warnings():
        cov, mean = bind(data, saved["cov"], saved["mean"])
    cov.scale_units = saved["scale_units"].reshape(cov.n_terms)
    for c, units in zip(cov.components, saved["units"], strict=True):
        c.structure.units = units.reshape(c.structure.units.shape)
    point = Point(saved["theta"].reshape(cov.n_theta), saved["beta"].reshape(mean.size))
    options, outcome = Options(**saved["options"]), Outcome(**saved["outcome"])
    return Fit(Estimate(data, cov, mean, point, options, outcome), Form(**saved["form"]), saved["warnings"])


def _read(archive: zipfile.ZipFile, path: FilePath) -> Fit:
    header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise InputError(f"{path} is not a fit saved by fastarray.")
    if header["format"] > FORMAT:
        raise InputError(
            f"{path} was saved by fastarray {header.get('version')} in format {header['format']}, "
            f"which is newer than this release reads ({FORMAT}). Upgrade fastarray."
        )

    def read_array(index: int) -> np.ndarray:
        with archive.open(f"{index}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is tested at the end of a member.
            return array

    return _rebuild(Decoder(read_array).decode(header["fit"]))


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
                    f"{path} is truncated or damaged ({error}). Copy it again, or fit and save again."
                ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


_DAMAGE = (
    zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, ValueError, TypeError,
    AttributeError, RuntimeError, SyntaxError,
)
