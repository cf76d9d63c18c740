"""The subcommand cv, and a breeder's three questions."""

from argparse import Namespace
from typing import Any

import numpy as np

from fastarray.cli import output, pictures
from fastarray.cli.arguments import DEFAULT_FOLDS, names_in
from fastarray.cli.inputs import axes_of, columns_of
from fastarray.cli.model import Job, read_job
from fastarray.cli.targets import check_targets
from fastarray.cli.words import find_axis, matching
from fastarray.cov.recipe import Trial
from fastarray.data.labels import read_data
from fastarray.data.observations import Observations
from fastarray.data.records import TRAIT, Records
from fastarray.errors import InputError, collect_warnings, warn
from fastarray.io.phenotypes.covariates import read_covariates
from fastarray.io.text.writing import write_long
from fastarray.validation import CrossValidation, validate

NEW_LINES, UNSOWN_PLOTS, NEW_ENVIRONMENTS = "new lines", "unsown plots", "new environments"
CELLS = "single cells"
_NEEDS_KERNEL = "needs --markers, --kinship or --pedigree"
_COLUMNS = ("value", "predicted", "std", "fold", "design_effect")


def _questions(job: Job) -> dict[str, list[str]]:
    """The axes whose combinations each question hides whole."""
    axes = axes_of(job.y)
    places = [axis for axis in axes[1:] if axis != TRAIT]
    # Beside other axes, one with a kernel is a hybrid's second parent.
    sites = [axis for axis in places if axis not in job.kernels] or places
    of_series = {UNSOWN_PLOTS: [axes[0], *places], NEW_ENVIRONMENTS: sites} if places else {}
    return {NEW_LINES: axes[:1], **of_series, CELLS: axes}


def _name_of(hidden: list[str], job: Job) -> str:
    alike = (name for name, own in _questions(job).items() if set(own) == set(hidden))
    return next(alike, f"whole levels of {', '.join(hidden)}")


def _hidden_axes(text: str, job: Job) -> list[str]:
    """Those that --hide names, by themselves or by a question."""
    y, axes, words = job.y, axes_of(job.y), text.replace("-", " ")
    if column := matching(text, columns_of(y)):
        return [column] if isinstance(y, Records) else [find_axis(column, axes, "--hide")]
    if question := matching(words, [NEW_LINES, UNSOWN_PLOTS, NEW_ENVIRONMENTS, CELLS, "cells"]):
        if (question := CELLS if question == "cells" else question) not in _questions(job):
            raise InputError(f"--hide {text} needs an axis of environments, and --axes has none.")
        return _questions(job)[question]
    return list(dict.fromkeys(find_axis(name, axes, "--hide") for name in names_in(text)))


def _listed(y: Any, columns: list[str]) -> Observations:
    """The observed cells or the records, with these columns."""
    if isinstance(y, Records):
        return y._table.observations(columns)
    return Observations.of_array(read_data(y)[0].in_memory)


def _at_most(count: int, y: Any, hidden: list[str]) -> int:
    """No more folds than there are things to hide."""
    data = _listed(y, hidden)
    return max(min(count, len(data.seen_levels(data.grid.axes(hidden)))), 2)


def _folds(arguments: Namespace, y: Any, hidden: list[str]) -> Any:
    if arguments.folds == DEFAULT_FOLDS:
        return _at_most(int(DEFAULT_FOLDS), y, hidden)
    if arguments.folds.removeprefix("-").isdecimal():
        return int(arguments.folds)
    table = read_covariates(arguments.folds, hidden[0], encoding=arguments.encoding)
    named = [name for name in table if name.strip().casefold() == "fold"]
    if table.shape[1] > 1 and not named:
        raise InputError(f"{arguments.folds} needs a column 'fold' beside {hidden[0]!r}.")
    return table[named[0]] if named else table.iloc[:, 0]


def _validate(job: Job, hidden: list[str], folds: Any) -> CrossValidation:
    options = dict(job.options)
    seed = options.pop("seed", 0)
    result = validate(job.y, job.cov, job.mean, folds, hidden, options, seed=seed, plug_in=False)
    if result.scores.empty:
        raise InputError(
            "No hidden cell could be predicted. Hiding whole levels needs an axis that is "
            "independent or has a kernel, and a mean without that axis."
        )
    return result


def _as_given(fold: np.ndarray, folds: Any) -> np.ndarray:
    """Each cell's fold by its name in the file, where `cross_validate` numbers them from 0."""
    if isinstance(folds, int):
        return fold
    names = folds.dropna().drop_duplicates().sort_values().convert_dtypes()
    return np.array([name for name in names if isinstance(name, str) or name >= 0])[fold]


def _hidden_rows(y: Any, result: CrossValidation, folds: Any) -> Any:
    """A row for each cell or record that was hidden."""
    import pandas as pd

    data = _listed(y, [])
    found = result.observed, result.predicted, result.std, result.fold, result._layout_effects
    labels = {
        axis: pd.Index(data.grid.level_labels((k,))).take(data.codes[k])
        for k, axis in enumerate(axes_of(y))
    }
    numbers = [
        own.to_numpy()[data.cells] if hasattr(own, "dims") else y._table.by_observation(own)
        for own in found
    ]
    rows = pd.DataFrame(labels | dict(zip(_COLUMNS, numbers, strict=True))).query("fold >= 0")
    rows = rows if rows["design_effect"].any() else rows.drop(columns="design_effect")
    return rows.assign(fold=_as_given(rows["fold"].to_numpy(), folds))


def _answer(name: str, hidden: list[str], result: CrossValidation) -> dict[str, Any]:
    means = result.scores[["correlation", "coverage"]].mean().to_dict()
    return {"question": name, "hidden": hidden, **means, "converged": bool(result.converged.all())}


def _further_answer(arguments: Namespace, job: Job, name: str, hidden: list[str]) -> dict[str, Any]:
    """A question that was not asked for by name says why it has no answer, and stops nothing."""
    unanswered = {"question": name, "hidden": hidden, "correlation": np.nan, "coverage": np.nan}
    if name == NEW_LINES and job.cov.K is None:
        return unanswered | {"note": _NEEDS_KERNEL}
    folds = _at_most(int(arguments.folds), job.y, hidden)
    try:
        with collect_warnings() as notices:
            answer = _answer(name, hidden, _validate(job, hidden, folds))
    except InputError as error:
        return unanswered | {"note": str(error)}
    for message, category in notices:
        if message.partition(": ")[2] not in (own.partition(": ")[2] for own in arguments.warnings):
            warn(f"For {name}, {message[0].lower()}{message[1:]}", category)
    return answer


def _text(result: CrossValidation, asked: dict[str, Any], answers: list[dict[str, Any]]) -> str:
    def sentence(answer: dict[str, Any]) -> str:
        if np.isnan(answer["correlation"]) and "note" in answer:
            return f"no answer: {answer['note']}"
        covered = f"; 95% intervals cover {answer['coverage']:.1%}" * (answer["coverage"] >= 0)
        return f"correlation {answer['correlation']:.3f}{covered}"

    table = result.scores.dropna(axis=1, how="all").to_string(float_format=lambda x: f"{x:.3f}")
    lines = [f"Hidden: {asked['question']}", table, f"Mean {sentence(asked)}."]
    if len(answers) > 1:
        lines += ["", "How well can it predict…"]
        lines += [f"  {own['question'] + ':':<18}{sentence(own)}" for own in answers]
    return "\n".join(lines)


def cv(arguments: Namespace) -> bool:
    """Cross-validate."""
    pictures.require_plots(arguments)
    check_targets(arguments)
    job = read_job(arguments)
    axes = axes_of(job.y)
    output.check_columns(axes, ["n", "correlation", "rmse", "coverage"])
    output.check_columns(axes, _COLUMNS[:-1] if arguments.output is not None else ())
    has_file = not arguments.folds.removeprefix("-").isdecimal()
    hidden = axes[: 1 if has_file else None]
    hidden = hidden if arguments.hide is None else _hidden_axes(arguments.hide, job)
    if has_file and len(hidden) > 1:
        raise InputError("A file of --folds is for the levels of one axis. Give --hide just one.")
    folds = _folds(arguments, job.y, hidden)
    result = _validate(job, hidden, folds)
    if arguments.output is not None:
        write_long(_hidden_rows(job.y, result, folds), arguments.output)
    asked = _answer(_name_of(hidden, job), hidden, result)
    answers = [asked]
    if asked["question"] == NEW_LINES and isinstance(job.cov, Trial) and job.cov.K is None:
        warn(f"These scores say nothing, since predicting new lines {_NEEDS_KERNEL}.")
    if isinstance(job.cov, Trial) and arguments.hide is None and not has_file:
        answers = [
            asked if name == asked["question"] else _further_answer(arguments, job, name, own)
            for name, own in _questions(job).items()
            if name == _name_of(own, job)
        ]
    converged = all(own.get("converged", True) for own in answers)
    output.report(
        arguments,
        lambda: _text(result, asked, answers),
        lambda: {
            **{key: asked[key] for key in ("correlation", "coverage")},
            "converged": converged,
            "scores": result.scores.reset_index(drop=len(axes) == 1).to_dict("records"),
            "questions": answers,
        },
    )
    if arguments.plots is not None:
        pictures.plot_validation(arguments.plots, result, _hidden_rows(job.y, result, folds), axes)
    return converged
