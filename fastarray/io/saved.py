"""Saved fits: one zip archive of NumPy arrays and a JSON header, with no pickle.

The file holds the data, the model as the user wrote it, and the estimates. Loading binds the
model to the data again; it does not refit. Every name in the file is spelled out here or in
`saved_values`, or is public, so that renaming something inside the package cannot change it.
"""

import json
import zipfile
import zlib
from functools import cache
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
from fastarray.io.saved_values import Decoder, Encoder, UnknownName
from fastarray.io.writing import open_output
from fastarray.labels import Form
from fastarray.results import Fit

FORMAT = 1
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


def _contents(fit: Fit) -> dict[str, Any]:
    estimate, form = fit._estimate, fit._form
    data, cov, options, outcome = estimate.data, estimate.cov, estimate.options, estimate.outcome
    census = data.census if isinstance(data, ChunkedData) else None
    return {
        "shape": data.grid.shape,
        "names": data.grid.names,
        "labels": data.grid.labels,
        "values": None if census else np.where(data.observed, data.values, np.nan),
        "counts": census,
        "container": form.kind,
        "columns": form.columns,
        "name": form.name,
        "coords": form.coords,
        "cov": cov.spec,
        "mean": estimate.mean.spec,
        "theta": estimate.point.theta,
        "beta": estimate.point.beta,
        "scale_units": cov.scale_units,
        "level_units": [c.structure.units for c in cov.components],
        "method": options.method,
        "solver_option": options.solver,
        "tol": options.tol,
        "max_iter": options.max_iter,
        "seed": options.seed,
        "threads": options.threads,
        "loglik": outcome.loglik,
        "loglik_se": outcome.loglik_se,
        "converged": outcome.converged,
        "history": outcome.history,
        "solver": outcome.solver,
        "n_evaluations": outcome.n_evaluations,
        "n_obs": outcome.n_obs,
        "n_mean_params": outcome.n_mean_params,
        "n_cov_params": outcome.n_cov_params,
        "warnings": fit.warnings,
    }


def save(fit: Fit, path: FilePath) -> None:
    """Write a fit. The file appears whole or not at all."""
    from fastarray import __version__

    encoder = Encoder()
    header = {"kind": _KIND, "format": FORMAT, "version": __version__}
    contents = {name: encoder.encode(value) for name, value in _contents(fit).items()}
    text = json.dumps({**header, "fit": contents}, allow_nan=False)
    try:
        with open_output(as_path(path)) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), text, zipfile.ZIP_DEFLATED)
            for index, array in enumerate(encoder.arrays):
                with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _rebuild(saved: dict[str, Any]) -> Fit:
    grid = Grid(shape=saved["shape"], names=saved["names"], labels=saved["labels"])
    options = Options(
        method=saved["method"],
        solver=saved["solver_option"],
        tol=saved["tol"],
        max_iter=saved["max_iter"],
        seed=saved["seed"],
        threads=saved["threads"],
    )
    outcome = Outcome(
        loglik=saved["loglik"],
        loglik_se=saved["loglik_se"],
        converged=saved["converged"],
        history=saved["history"],
        solver=saved["solver"],
        n_evaluations=saved["n_evaluations"],
        n_obs=saved["n_obs"],
        n_mean_params=saved["n_mean_params"],
        n_cov_params=saved["n_cov_params"],
    )
    form = Form(
        kind=saved["container"],
        columns=saved["columns"],
        name=saved["name"],
        coords=saved["coords"],
    )
    # The warnings of binding were given by the fit, and are among those saved.
    with threads.limit(options.threads), collect_warnings():
        if saved["values"] is None:
            data: Data = ChunkedData(None, grid, saved["counts"])
        else:
            data = Data.copy_of(saved["values"].reshape(grid.shape), grid)
        cov, mean = bind(data, saved["cov"], saved["mean"])
    cov.scale_units = saved["scale_units"].reshape(cov.n_terms).copy()
    for c, units in zip(cov.components, saved["level_units"], strict=True):
        c.structure.units = units.reshape(c.structure.units.shape).copy()
    point = Point(
        saved["theta"].reshape(cov.n_theta).copy(), saved["beta"].reshape(mean.size).copy()
    )
    return Fit(Estimate(data, cov, mean, point, options, outcome), form, saved["warnings"])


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
        return _rebuild({name: decoder.decode(value) for name, value in header["fit"].items()})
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
