"""The subcommands. Each returns whether its fits converged."""

import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

import fastarray as fa
from fastarray.cli import automatic, cells, output, pictures
from fastarray.cli.demo import demo as demo
from fastarray.cli.findings import Findings, has_genetics
from fastarray.cli.inputs import KERNEL_FLAGS, axes_of, labels_of, read_data
from fastarray.cli.model import MODEL_FLAGS, Job, read_job
from fastarray.cli.questions import cv as cv
from fastarray.cli.ranking import rank as rank
from fastarray.cli.targets import check_targets
from fastarray.cli.trial import flag
from fastarray.cov.recipe import Trial
from fastarray.data.labels import Form
from fastarray.data.records import Records
from fastarray.errors import InputError, collect_warnings, warn
from fastarray.results import as_fit
from fastarray.results.record_fit import RecordFit
from fastarray.validation import SPARE_LEVELS

_DATA_FLAGS = ("axes", "traits", "aggregate", "sheet")
_COLUMNS = ("value", "std", "observed")
_NO_KERNEL = (
    "To predict new lines, predict needs --markers or --kinship, or --pedigree. For those of the "
    "data, use --levels all with --model trial, or rank; to fill in missing cells, use impute."
)
_TURNED_TO_TRIAL = (
    "The separable model did not converge on these data, so the model of a trial was fitted in its "
    "place. --model trial goes straight to that, and --model separable keeps the other."
)
_NONE_NEW = "Every level of the kernel has data, so none is new. Use --levels all."


def _prepare(arguments: Namespace) -> None:
    pictures.require_plots(arguments)
    check_targets(arguments)
    if arguments.data is None and arguments.fit is None:
        raise InputError("Name a data file, or a saved fit with --fit.")


def _load(arguments: Namespace) -> fa.Fit:
    """The saved fit, giving labelled results whatever it was fitted to."""
    for name in MODEL_FLAGS + _DATA_FLAGS * (arguments.data is None):
        if getattr(arguments, name) not in (None, []):
            raise InputError(
                f"--fit holds its own data, model and options, so leave out {flag(name)}."
            )
    saved = fa.load(arguments.fit)
    for message in saved.warnings:
        warn(message)
    return as_fit(saved._estimate.with_threads(arguments.threads), Form("xarray"), saved.warnings)


def _report(arguments: Namespace, fitted: fa.Fit, findings: Findings | None = None) -> bool:
    # The warnings have been shown already.
    bare = as_fit(fitted._estimate, fitted._form, [])
    output.report_fit(arguments, bare, None if arguments.command == "fit" else False, findings)
    if arguments.plots is not None:
        pictures.plot_fit(arguments.plots, fitted)
    return fitted.converged


def fit(arguments: Namespace) -> bool:
    """Fit, report and save."""
    _prepare(arguments)
    fitted = read_job(arguments).fit(arguments)
    if arguments.output is not None:
        fitted.save(arguments.output)
    return _report(
        arguments,
        fitted,
        Findings(arguments, [fitted]) if has_genetics(arguments, fitted) else None,
    )


def _fit_for_imputation(arguments: Namespace, job: Job) -> fa.Fit:
    """A default model without a kernel gives way to that of a trial if it does not converge."""
    is_chosen = arguments.model or arguments.cov or arguments.method == "flipflop"
    if is_chosen or job.kernels or isinstance(job.cov, Trial) or len(axes_of(job.y)) < 2:
        return job.fit(arguments)
    with collect_warnings() as notices:
        fitted = job.fit(arguments)
    if not fitted.converged:
        with collect_warnings() as others, suppress(InputError):
            trial = replace(job, cov=fa.cov.trial()).fit(arguments)
            if trial.converged:
                fitted, notices = trial, [(_TURNED_TO_TRIAL, fa.DataWarning), *others]
    for notice in notices:
        warn(*notice)
    return fitted


def impute(arguments: Namespace) -> bool:
    """Write every cell."""
    if automatic.is_automatic(arguments):
        check_targets(arguments)
        return automatic.impute(arguments)
    _prepare(arguments)
    if arguments.fit is None:
        job = read_job(arguments)
        cells.check_axes(arguments, axes_of(job.y), _COLUMNS)
        fitted = _fit_for_imputation(arguments, job)
    else:
        fitted = _load(arguments)
    if arguments.fit is not None and arguments.data is not None:
        if isinstance(fitted, RecordFit):
            raise InputError(
                f"{arguments.fit} is a fit to records, or with a formula that no array has, and "
                f"cannot fill in other data. Leave out {arguments.data} to complete its own."
            )
        names = fitted._estimate.cells.names
        if arguments.axes is None and all(isinstance(name, str) for name in names):
            arguments.axes = list(names)
        y = read_data(arguments)
        observed = y.notnull()
    else:
        y, observed = None, fitted._estimate.given.in_memory.observed
    if cells.is_npy(arguments):
        columns = {"value": fitted.impute(y)}
    else:
        values, std = fitted.impute(y, return_std=True, plug_in=False)
        columns = {"value": values, "std": std, "observed": observed}
    cells.write_cells(arguments, columns)
    return _report(arguments, fitted)


def _fit_for_prediction(arguments: Namespace) -> fa.Fit:
    if arguments.fit is not None:
        if arguments.data is not None:
            raise InputError("predict takes a data file or --fit, not both.")
        return _load(arguments)
    has_kernel = any(getattr(arguments, name) for name in KERNEL_FLAGS)
    if not has_kernel and (
        arguments.levels == "new" or arguments.cov or arguments.model == "separable"
    ):
        raise InputError(_NO_KERNEL)
    job = read_job(arguments)
    cells.check_axes(arguments, axes_of(job.y), _COLUMNS)
    if arguments.levels == "new" and all(
        kernel.index.isin(labels_of(job.y, axis)).all()
        and (
            isinstance(job.y, Records)
            or len(job.y.dropna(axis, how="all")[axis]) == job.y.sizes[axis]
        )
        for axis, own in job.kernels.items()
        for kernel in own
    ):
        raise InputError(_NONE_NEW)
    return job.fit(arguments)


def _known_levels(fitted: fa.Fit) -> dict[int, list[Any]]:
    """For each axis with kernels, the levels of the data and then those that all kernels add."""
    grid, levels = fitted._estimate.cells, {}
    for (axis, *joined), kernels in fitted._estimate.cov.kernels.items():
        if not joined and axis < grid.ndim:
            shared = set.intersection(*(set(kernel.extra) for _, kernel in kernels))
            extra = [label for label in kernels[0][1].extra if label in shared]
            levels[axis] = [*grid.level_labels((axis,)), *extra]
    if not levels and not fitted._estimate.cov.has_signal:
        raise InputError(_NO_KERNEL)
    return levels


def predict(arguments: Namespace) -> bool:
    """Write the levels without data, or all."""
    _prepare(arguments)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", SPARE_LEVELS, fa.DataWarning)
        fitted = _fit_for_prediction(arguments)
    levels, observed = _known_levels(fitted), fitted._estimate.given.in_memory.observed
    widths = [(0, len(levels.get(k, range(m))) - m) for k, m in enumerate(observed.shape)]
    observed = np.pad(observed, widths)
    rows = np.full(observed.shape, arguments.levels == "all")
    for axis in levels:
        rows |= ~observed.any(axis=_others(observed, axis), keepdims=True)
    if not rows.any():
        raise InputError(_NONE_NEW)
    for axis, labels in levels.items():
        # Variances are costly, so levels without a row are not asked for.
        wanted = np.flatnonzero(rows.any(axis=_others(rows, axis)))
        levels[axis] = [labels[i] for i in wanted]
        observed, rows = observed.take(wanted, axis), rows.take(wanted, axis)
    found = fitted.predict(levels, noise=not arguments.blup, plug_in=arguments.blup)
    columns = {"value": found.mean, "std": found.std, "observed": observed}
    if arguments.blup:
        columns["reliability"] = found.reliability
    cells.write_cells(arguments, columns, rows)
    return _report(arguments, fitted)


def _others(array: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(k for k in range(array.ndim) if k != axis)
