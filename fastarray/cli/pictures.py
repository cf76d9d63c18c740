"""The files of --plots."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fastarray import plot
from fastarray.cli.output import MOST_LEVELS
from fastarray.errors import InputError
from fastarray.io.text.decoding import as_path
from fastarray.io.text.writing import writing
from fastarray.results import Fit
from fastarray.validation import CrossValidation


def figure_class() -> Any:
    """Matplotlib's figure, which needs no display."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            '--plots needs the extra "plot". In a clone, run: pip install ".[plot]"'
        ) from None
    return Figure


def require_plots(arguments: Namespace) -> None:
    """Find out before a long fit whether --plots can be drawn."""
    if arguments.plots is not None:
        figure_class()


@contextmanager
def _picture(folder: str, name: str) -> Iterator[Any]:
    figure = figure_class()(figsize=(7, 5.5), layout="constrained")
    yield figure.subplots()
    with writing(as_path(folder) / f"{name}.png") as file:
        figure.savefig(file, format="png", dpi=120)


def plot_fit(folder: str, fit: Fit) -> None:
    """The missing cells, the fit's course and residuals, and each factor but a group's own."""
    with _picture(folder, "missing") as ax:
        plot.missing(fit, ax=ax)
    with _picture(folder, "convergence") as ax:
        plot.convergence(fit, ax=ax)
    with _picture(folder, "residuals") as ax:
        plot.residuals(fit, ax=ax)
    for c in fit._estimate.cov.varying():
        if (
            c.group is None
            and not c.structure.has_kernel
            and 1 < c.structure.levels.size <= MOST_LEVELS
        ):
            with _picture(folder, f"term{c.term}_axis{'_'.join(map(str, c.axes))}") as ax:
                # Traits differ in units, so one of them would take a covariance's colour scale.
                plot.factor(fit, c.axes, c.term, correlation=not c.structure.is_diagonal, ax=ax)


def plot_validation(folder: str, result: CrossValidation, rows: Any, axes: list[str]) -> None:
    """Observed against predicted, without the differences between columns that flatter it."""
    effects = rows.get("design_effect", 0.0)
    rows = rows.assign(value=rows["value"] - effects, predicted=rows["predicted"] - effects)
    columns = rows["value"].groupby([rows[axis] for axis in axes[1:]] or np.zeros(len(rows)))
    centre, spread = columns.transform("mean"), columns.transform("std", ddof=0)
    observed, predicted = [
        ((rows[key] - centre) / spread.where(spread > 0, 1.0)).to_numpy()
        for key in ("value", "predicted")
    ]
    with _picture(folder, "observed_predicted") as ax:
        plot.observed_predicted(replace(result, observed=observed, predicted=predicted), ax=ax)
        ax.set(xlabel="predicted, on the same scale", ylabel="observed, standardised by column")
