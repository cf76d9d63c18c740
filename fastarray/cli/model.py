"""From flags and files to the arguments of `fit`."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from fastarray.api import checked_options, fit
from fastarray.cli import cells, covariances, inputs, means, trial
from fastarray.cli.screening import without_fillers
from fastarray.cli.words import formula_columns, matching
from fastarray.compute import threads
from fastarray.data.records import Records
from fastarray.errors import InputError, RepeatedCells
from fastarray.io.text.decoding import as_path
from fastarray.mean.base import Mean
from fastarray.results import Fit

FIT_OPTIONS = ("method", "solver", "tol", "max_iter", "starts", "seed")
MODEL_FLAGS = (
    *inputs.KERNEL_FLAGS,
    *trial.PLOT_FLAGS,
    *FIT_OPTIONS,
    *("ploidy", "covariates", "cov", "mean", "model"),
)


@dataclass(frozen=True)
class Job:
    """A labelled array or records, and a model for them."""

    y: Any
    cov: Any
    mean: Mean | str
    kernels: dict[str, list[Any]]
    options: dict[str, Any]

    def fit(self, arguments: Namespace) -> Fit:
        """The fit, with progress unless that is unwanted."""
        options = {"progress": False if arguments.quiet else None, **self.options}
        return fit(self.y, self.cov, self.mean, **options)


def _needs_records(arguments: Namespace, formula: str | None) -> bool:
    """Whether the model uses more than the axes. Flags that exclude that are refused."""
    if arguments.term:
        for name in ("cov", "model", "aggregate"):
            if getattr(arguments, name):
                raise InputError(
                    f"--term gives the whole covariance, of every record, so leave out --{name}."
                )
        return True
    if named := [trial.flag(name) for name in trial.PLOT_FLAGS if getattr(arguments, name)]:
        if arguments.aggregate:
            raise InputError(f"{named[0]} is about single plots, so leave out --aggregate.")
        return True
    # An array that names its own axes has no other columns.
    words = formula_columns(formula) if formula and arguments.axes else []
    further = [word for word in words if matching(word, arguments.axes) is None]
    takes_records = arguments.command == "fit" or (
        further and trial.is_trial(arguments, arguments.axes)
    )
    if further and (arguments.aggregate or not takes_records):
        remedy = (
            "So leave out --aggregate."
            if takes_records
            else "Only the fit command and --model trial do; impute and predict take a --fit too."
        )
        raise InputError(
            f"Cannot read --mean {formula}: {further[0]!r} is no axis.{means.ADVICE} A formula in "
            f"other columns reads every row as a record. {remedy}"
        )
    return bool(further)


def _axes_in_formulas(arguments: Namespace, axes: list[str], formula: str | None) -> list[str]:
    bases = [text.partition("=")[2] for text in arguments.cov]
    texts = [
        text.partition(":")[2] for text in bases if covariances.structure_name(text) == "basis"
    ]
    words = [word for text in (formula or "", *texts) for word in formula_columns(text)]
    return [axis for axis in axes if "." in words or matching(axis, words)]


def _read_data(arguments: Namespace, formula: str | None) -> Any:
    """An array; or records, if the model needs them or a trial has several plots in a cell."""
    further = trial.plot_columns(arguments)
    if _needs_records(arguments, formula):
        return inputs.read_data(arguments, True, further)
    is_of_plots = (arguments.command == "rank" or arguments.pedigree) and not arguments.aggregate
    is_table = is_of_plots and arguments.axes and not inputs.is_array_file(arguments.data)
    if is_table and trial.is_trial(arguments, arguments.axes):
        return inputs.read_data(arguments, True)
    try:
        return inputs.read_data(arguments)
    except RepeatedCells:
        # A table that is to be completed should say what becomes of its repeated cells.
        is_meant = arguments.command != "impute" or arguments.model == "trial"
        is_meant &= as_path(arguments.data).is_file()
        if not (is_meant and trial.is_trial(arguments, arguments.axes)):
            raise
    return inputs.read_data(arguments, True)


def _adds_unphenotyped(arguments: Namespace) -> bool:
    """A pedigree's other individuals are ancestors, where those of markers are candidates."""
    if arguments.command == "rank" and arguments.levels:
        return arguments.levels == "all"
    if arguments.command == "impute" and cells.is_npy(arguments):
        return False  # Without labels, nothing could tell the added levels from the others.
    return arguments.command in ("impute", "rank") and not arguments.pedigree


def read_job(arguments: Namespace) -> Job:
    """Read every file that the flags name."""
    given = {name: getattr(arguments, name) for name in (*FIT_OPTIONS, "threads")}
    options = {name: value for name, value in given.items() if value is not None}
    # Markers can take minutes, so whatever can be refused without them comes first.
    checked_options(**options)
    if arguments.ploidy is not None and not arguments.markers:
        raise InputError("--ploidy is that of the dosages in --markers, and there are none.")
    formula = means.given_formula(arguments)
    y = _read_data(arguments, formula)
    axes, designs = inputs.axes_of(y), inputs.read_designs(arguments, y)
    is_trial, as_records = trial.is_trial(arguments, axes), isinstance(y, Records)
    if is_trial and as_records:
        y = without_fillers(y)
    if arguments.command == "rank" or (is_trial and as_records):
        options.setdefault("method", "reml")
    random = trial.related_axes(arguments, axes) if is_trial else []
    mean: Mean | str = (
        means.keyword_mean(arguments, axes, designs, random)
        if formula is None
        else means.in_columns(formula, inputs.columns_of(y))
    )
    terms = covariances.written_terms(arguments, y) if arguments.term else []
    with threads.limit(arguments.threads):
        kernels = inputs.read_kernels(arguments, y)
    if _adds_unphenotyped(arguments):
        growing = axes[: 1 if arguments.command == "rank" else None]
        y = inputs.with_unphenotyped(y, {k: v for k, v in kernels.items() if k in growing}, designs)
    if not as_records:
        y = inputs.with_numbers(y, _axes_in_formulas(arguments, axes, formula))
    if is_trial:
        return Job(y, trial.trial_model(arguments, y, kernels), mean, kernels, options)
    built = [covariances.built_term(term, y, kernels) for term in terms]
    return Job(y, built or covariances.separable(arguments, y, kernels), mean, kernels, options)
