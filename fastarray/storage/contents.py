"""What a saved fit holds, and the fit that it gives again.

The file holds the data, the model as the user wrote it, and what the estimates mean. Loading binds
the model to the data again; it does not refit. Every name in the file is spelled out here, in
`values` or in a structure's `describe`, or is public, so that renaming something inside the package
cannot change it.
"""

from typing import Any

import numpy as np

from fastarray.compute import threads
from fastarray.cov.model import CovarianceModel
from fastarray.data.array import ArrayData
from fastarray.data.chunks import ChunkedData
from fastarray.data.grid import Grid
from fastarray.data.labels import Form
from fastarray.data.observations import ColumnGrid, Observations
from fastarray.data.rows import Rows
from fastarray.errors import collect_warnings, warn
from fastarray.estimation.estimate import Estimate, Options, Outcome, Parameters, usable
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.means import bind_mean
from fastarray.mean.model import MeanModel
from fastarray.results import Fit, as_fit
from fastarray.storage import format1

FORMAT = 2
_LOST_COLUMNS = (
    "The release that saved this fit took a covariate far from zero, such as a date, for a "
    "constant, so its estimates are wrong. Fit it again."
)
# The names in the file, and those of the fields that they fill.
_GRID = {"shape": "shape", "names": "names", "labels": "labels", "places": "places"}
_FORM = {"container": "kind", "columns": "columns", "name": "name", "coords": "coords"}
_OPTIONS = {"solver_option": "solver"} | {
    name: name for name in ("method", "tol", "max_iter", "seed", "threads", "starts")
}
_OUTCOME = {
    name: name
    for name in (
        *("loglik", "loglik_se", "converged", "history", "solver", "n_evaluations"),
        *("n_obs", "n_mean_params", "n_cov_params"),
    )
}


def contents_of(fit: Fit) -> dict[str, Any]:
    """Everything that `rebuild` needs."""
    estimate, data, cov = fit._estimate, fit._estimate.given, fit._estimate.cov
    parts = (
        (data.grid, _GRID),
        (fit._form, _FORM),
        (estimate.options, _OPTIONS),
        (estimate.outcome, _OUTCOME),
    )
    contents = {key: getattr(own, field) for own, names in parts for key, field in names.items()}
    if isinstance(estimate, RecordEstimate):
        rows = estimate.data
        contents |= {"values": rows.values, "codes": rows.codes, "n_axes": rows.grid.n_axes}
    elif isinstance(data, ChunkedData):
        contents |= {"values": None, "counts": data.tally}
    else:
        array = data.in_memory
        contents |= {"values": np.where(array.observed, array.values, np.nan), "counts": None}
    return contents | {
        "cov": cov.spec,
        "mean": estimate.mean.spec,
        "terms": estimate.parameters.cov,
        "coefficients": estimate.parameters.mean,
        "floor": cov.floor,
        "scale_units": cov.scale_units,
        "level_units": [c.structure.units for c in cov.components],
        "warnings": fit.warnings,
        "rows": fit._form.rows and _contents_of_rows(fit._form.rows),
    }


def _contents_of_rows(rows: Rows) -> list[Any]:
    index = rows.index
    labels = index.to_numpy() if index.dtype.kind in "iuf" else index.tolist()
    return [labels, list(index.names), rows.columns, rows.row, rows.column, rows.cell]


def _rows(labels: Any, names: list[Any], *others: Any) -> Rows:
    import pandas as pd

    return Rows(pd.Index(labels, tupleize_cols=len(names) > 1).set_names(names), *others)


def _data(saved: dict[str, Any], grid: Grid) -> Any:
    if "codes" in saved:
        codes = saved["codes"].reshape(grid.ndim, len(saved["values"]))
        # Compiled loops trust these.
        if codes.dtype != np.int64 or codes.min() < 0 or (codes.max(axis=1) >= grid.shape).any():
            raise ValueError("an observation has a level that does not exist")
        return Observations(
            ColumnGrid(**vars(grid), n_axes=saved["n_axes"]), codes, saved["values"]
        )
    if saved["values"] is None:
        return usable(ChunkedData(None, grid, saved["counts"]), saved["cov"])
    return usable(ArrayData.copy_of(saved["values"].reshape(grid.shape), grid), saved["cov"])


def rebuild(saved: dict[str, Any], number: int) -> Fit:
    """The fit in the contents of a file of some format."""

    def fields(names: dict[str, str]) -> dict[str, Any]:
        return {field: saved[key] for key, field in names.items()}

    saved = {"places": (), "starts": None} | saved
    grid, options = Grid(**fields(_GRID)), Options(**fields(_OPTIONS))
    # The warnings of binding were given by the fit, and are among those saved.
    with threads.limit(options.threads), collect_warnings():
        data, is_records = _data(saved, grid), "codes" in saved
        cov = CovarianceModel(saved["cov"], data)
        mean: Any = (bind_mean if is_records else MeanModel)(saved["mean"], data)
        cov.set_floor(saved.get("floor", cov.floor))
        cov.scale_units = saved["scale_units"].reshape(cov.n_terms).copy()
        for c, units in zip(cov.components, saved["level_units"], strict=True):
            c.structure.units = units.reshape(c.structure.units.shape).copy()
        if number == 1:
            saved = saved | format1.meaning(saved, cov, mean)
        parameters = Parameters(saved["terms"], saved["coefficients"])
        kind = RecordEstimate if is_records else Estimate
        estimate = kind(data, cov, mean, parameters, options, Outcome.of(**fields(_OUTCOME)))
        form = Form(**fields(_FORM), rows=_rows(*saved["rows"]) if saved.get("rows") else None)
        fit = as_fit(estimate, form, saved["warnings"])
    if isinstance(mean, MeanModel) and saved["n_mean_params"] < mean.identification.rank:
        if _LOST_COLUMNS not in fit.warnings:
            fit.warnings.append(_LOST_COLUMNS)
        warn(_LOST_COLUMNS)
    return fit
