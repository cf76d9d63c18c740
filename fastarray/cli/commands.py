"""The subcommands. Each returns whether its fits converged."""

from argparse import Namespace
from typing import Any

import numpy as np

import fastarray as fa
from fastarray.cli import output
from fastarray.cli.demo import demo as demo
from fastarray.cli.model import find_axis, read_data, read_job
from fastarray.errors import InputError
from fastarray.io import read_covariates
from fastarray.labels import Form

_MODEL_FLAGS = ("markers", "kinship", "covariates", "cov", "mean", "model")


def _fitted(arguments: Namespace, add_unphenotyped: bool = False) -> fa.Fit:
    """Fit the model that the flags describe, or load the saved one."""
    output.check_outputs(arguments)
    if getattr(arguments, "fit", None) is not None:
        if given := [name for name in _MODEL_FLAGS if getattr(arguments, name)]:
            raise InputError(f"--fit holds its own model and kernels, so leave out --{given[0]}.")
        saved = fa.load(arguments.fit)
        estimate = saved._estimate.with_threads(arguments.threads)
        return fa.Fit(estimate, Form("xarray"), saved.warnings)
    if arguments.data is None:
        raise InputError("Name a data file, or a saved fit with --fit.")
    job = read_job(arguments, add_unphenotyped)
    return fa.fit(
        job.y, job.cov, job.mean, progress=False if arguments.quiet else None, **job.options
    )


def _report(arguments: Namespace, fitted: fa.Fit, standard_errors: bool | None = False) -> bool:
    def text() -> str:
        # The warnings have been shown already, unless the fit was loaded.
        loaded = getattr(arguments, "fit", None) is not None
        shown = fa.Fit(fitted._estimate, fitted._form, fitted.warnings if loaded else [])
        return shown.summary(standard_errors)

    output.report(arguments, text, lambda: output.describe(fitted))
    output.plot_fit(arguments, fitted)
    return fitted.converged


def fit(arguments: Namespace) -> bool:
    """Fit, report and save."""
    fitted = _fitted(arguments)
    if arguments.output is not None:
        fitted.save(arguments.output)
    return _report(arguments, fitted, None)


def impute(arguments: Namespace) -> bool:
    """Write every cell."""
    fitted = _fitted(arguments, add_unphenotyped=True)
    if arguments.fit is not None and arguments.data is not None:
        grid = fitted._estimate.data.grid
        arguments.axes = arguments.axes or (None if None in grid.names else list(grid.names))
        y = read_data(arguments)
        observed = y.notnull()
    else:
        y, observed = None, fitted._estimate.data.observed
    values, std = fitted.impute(y, return_std=True)
    output.write_cells(arguments, values, {"value": values, "std": std, "observed": observed})
    return _report(arguments, fitted)


def predict(arguments: Namespace) -> bool:
    """Write the new levels, or all."""
    if arguments.fit is not None and arguments.data is not None:
        raise InputError("predict takes a data file or --fit, not both.")
    fitted = _fitted(arguments)
    estimate, grid = fitted._estimate, fitted._estimate.data.grid
    levels, new = {}, np.zeros((), dtype=bool)
    for (axis, *joined), kernels in estimate.cov.kernels.items():
        if not joined:
            extra = [
                label for label in kernels[0][1].extra if all(label in k.extra for _, k in kernels)
            ]
            levels[axis] = [*grid.level_labels((axis,)), *extra]
    if not levels:
        raise InputError(
            "predict needs --markers or --kinship. To fill in missing cells, use impute."
        )
    observed = np.pad(
        estimate.data.observed,
        [(0, len(levels.get(k, range(m))) - m) for k, m in enumerate(grid.shape)],
    )
    for axis in levels:
        new = new | ~observed.any(
            axis=tuple(k for k in range(grid.ndim) if k != axis), keepdims=True
        )
    if arguments.levels == "new" and not new.any():
        raise InputError("Every level of the kernel has data, so none is new. Use --levels all.")
    if arguments.levels == "new" and len(levels) == 1:
        ((axis, labels),) = levels.items()
        levels, observed = (
            {axis: [labels[i] for i in np.flatnonzero(new)]},
            observed.compress(new.ravel(), axis),
        )
        new = np.ones((), dtype=bool)
    found = fitted.predict(levels, noise=not arguments.blup)
    columns = {"value": found.mean, "std": found.std, "observed": observed}
    if arguments.blup:
        columns["reliability"] = found.reliability
    rows = np.broadcast_to(new | (arguments.levels == "all"), observed.shape)
    output.write_cells(arguments, found.mean, columns, rows)
    return _report(arguments, fitted)


def _folds(arguments: Namespace, axis: str) -> Any:
    if arguments.folds.lstrip("-").isdigit():
        return int(arguments.folds)
    table = read_covariates(arguments.folds, axis, encoding=arguments.encoding)
    named = [name for name in table if name.strip().casefold() == "fold"]
    if table.shape[1] > 1 and not named:
        raise InputError(f"{arguments.folds} needs a column 'fold' beside {axis!r}.")
    return table[named[0]] if named else table.iloc[:, 0]


def cv(arguments: Namespace) -> bool:
    """Cross-validate."""
    output.check_outputs(arguments)
    job = read_job(arguments, add_unphenotyped=False)
    axes = list(job.y.dims)
    axis = None if arguments.hide is None else find_axis(arguments.hide, axes, "--hide")
    folds = _folds(arguments, axis or axes[0])
    result = fa.cross_validate(job.y, job.cov, job.mean, folds=folds, axis=axis, **job.options)
    if arguments.output is not None:
        columns = {
            "value": result.observed,
            "predicted": result.predicted,
            "std": result.std,
            "fold": result.fold,
        }
        output.write_cells(arguments, job.y, columns, result.fold >= 0)
    scores, converged = result.scores, bool(result.converged.all())
    means = scores[["correlation", "coverage"]].mean().to_dict()
    table = scores.to_string(float_format=lambda x: f"{x:.3f}")
    output.report(
        arguments,
        lambda: (
            f"{table}\nMean correlation {means['correlation']:.3f}; "
            f"95% intervals cover {means['coverage']:.1%}."
        ),
        lambda: {
            "converged": converged,
            **means,
            "scores": scores.reset_index().to_dict("records"),
        },
    )
    output.save_plot(arguments, "observed_predicted", fa.plot.observed_predicted, result)
    return converged
