"""Cross-validation: hide cells or whole levels, fit again, and score the predictions."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastarray.api import checked_options
from fastarray.arguments import upper_probability, whole_number
from fastarray.compute import threads
from fastarray.cov.recipe import Trial
from fastarray.data.folds import given_folds, random_folds
from fastarray.data.grid import Axes
from fastarray.data.labels import level_index
from fastarray.data.observations import Observations, Table, at_rows, distinct
from fastarray.errors import (
    ConvergenceWarning,
    InputError,
    Notice,
    collect_warnings,
    list_some,
    require_observed,
    warn,
)
from fastarray.estimation.estimate import Estimate, Options
from fastarray.estimation.problem import Problem, read_problem
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference import held_out
from fastarray.inference.calibration import Calibration, HeldOut, predict_hidden
from fastarray.inference.outliers import warn_of_outliers
from fastarray.inference.prediction import predict
from fastarray.inference.records import predictions
from fastarray.inference.records.conditional import RecordConditional

_MOST_WARNINGS = 3  # distinct ones that are passed on; folds can each word theirs differently
_OPTIONS = ("method", "solver", "tol", "max_iter", "starts", "threads", "progress")
# How the warnings start that a kernel has levels to predict, and that some cells have no data.
SPARE_LEVELS, UNDETERMINED = "The data lack ", "No observation "


@dataclass(frozen=True)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes
    ----------
    scores : DataFrame
        For each level of `by`, over all folds: ``n``, ``correlation``, ``rmse`` and ``coverage``.
        For the correlation, each fold's predictions are standardised by the mean and the spread
        that its model gives to unseen data; pooled as they are, they would score below 0 on noise.
        For `cov.trial`, the predicted effects of blocks and fields are taken from both sides of
        the correlation, which is then about the lines and not about their soil.
    observed, predicted, std
        Shaped and labelled like the data. The last two are NaN where a cell was never hidden.
        For records that form no array, they have the rows of the data frame.
    fold
        Likewise: the fold that hid each cell, or −1. Given folds are numbered from 0, in sorted
        order.
    converged : (folds,) bool ndarray
    """

    scores: Any
    observed: Any = field(repr=False)
    predicted: Any = field(repr=False)
    std: Any = field(repr=False)
    fold: Any = field(repr=False)
    converged: np.ndarray
    # Shaped likewise: what the correlations leave out of both sides.
    _layout_effects: Any = field(default=None, repr=False)


class _Fold(NamedTuple):
    """For the observations that a fold hides."""

    values: np.ndarray
    std: np.ndarray
    layout_effects: np.ndarray
    standardised: np.ndarray  # the values less those effects, comparable with other folds'
    converged: bool
    notices: list[Notice]
    calibrated: dict[Axes, HeldOut] | None


class _Split(NamedTuple):
    """For each observation: its fold, the group that it is scored in, and one of two halves."""

    fold: np.ndarray
    group: np.ndarray
    half: np.ndarray


def _layout_terms(fitted: Estimate) -> list[int]:
    """Those of a trial's design and field."""
    cov = fitted.cov
    return [
        t
        for t, term in enumerate(cov.spec)
        if cov.is_trial and not cov.is_of_axes(t) and term.name not in ("noise", "error")
    ]


def _layout_effects(
    fitted: Estimate, listed: Observations, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Their predicted effects on each plot, less their average on the `kept` ones; and that."""
    if not ((own := _layout_terms(fitted)) and isinstance(fitted, RecordEstimate)):
        return np.zeros(listed.n_obs), np.zeros(listed.n_obs)
    effects = RecordConditional(fitted, listed, own, noise=True).mean()
    # How a field's average is split between these and the mean differs from fold to fold.
    column = listed.flat_levels(tuple(range(1, fitted.cells.ndim)))
    averages = np.bincount(column, effects * kept) / np.maximum(np.bincount(column, kept), 1)
    return effects - averages[column], averages[column]


def _line_values(fitted: Estimate, places: Axes, hidden: Observations) -> np.ndarray:
    """Each hidden observation's BLUP, averaged over the environments that the fit knows."""
    of_cells: Any = predictions.predict if isinstance(fitted, RecordEstimate) else predict
    values = of_cells(fitted, {}, None, None, False, False)[1]
    means = np.ma.masked_invalid(values).mean(axis=places, keepdims=True)
    return at_rows(means.filled(np.nan), hidden.codes)


def _run_fold(
    problem: Problem,
    listed: Observations,
    options: Options,
    split: _Split,
    calibrated: dict[Axes, HeldOut] | None,
    index: int,
) -> _Fold:
    """Its intervals reuse what is `calibrated` already. With None, they are plug-in intervals."""
    kept = split.fold != index
    hidden, data = listed.take(~kept), problem.data
    rest = (
        data.take(kept)
        if isinstance(data, Observations)
        else held_out.without(data.in_memory, hidden)
    )
    with threads.limit(), collect_warnings() as notices:
        try:
            if not kept.any():
                raise InputError("it hides every observed cell.")
            fitted = problem._replace(data=rest).fit(options)
        except InputError as error:
            raise InputError(f"In fold {index}: {error}") from None
        warn_of_outliers(fitted)
        calibration = None if calibrated is None else Calibration(fitted, found=calibrated)
        values, std = predict_hidden(fitted, rest, hidden, calibration)
        effects, averages = _layout_effects(fitted, listed, kept)
        # A fold leaves no fit to predict from.
        routine = [SPARE_LEVELS]
        if isinstance(problem.cov, Trial) and fitted.cov.has_signal:
            places = problem.cov.environment_axes(fitted.cells)
            is_new = ~np.isin(hidden.flat_levels(places), listed.flat_levels(places)[kept])
            if (is_new := is_new & np.isnan(values)).any():
                values[is_new] = _line_values(fitted, places, hidden.take(is_new))
                routine.append(UNDETERMINED)
    notices = [notice for notice in notices if not notice[0].startswith(tuple(routine))]
    unseen = np.full(listed.n_obs, np.nan)
    unseen[~kept] = values - effects[~kept]
    # A group that one fold hides whole is pooled with nothing.
    if np.isin(split.group[kept & (split.fold >= 0)], split.group[~kept]).any():
        terms = sorted(set(range(fitted.cov.n_terms)) - set(_layout_terms(fitted)))
        with threads.limit(), collect_warnings():
            crossed = held_out.crossed_predictions(
                fitted, listed.take(kept), split.half[kept], terms
            )
        unseen[kept] = crossed + averages[kept]
    standardised = held_out.standardised(unseen, split.group)[~kept]
    found = None if calibration is None else calibration.found
    numbers = values, std, effects[~kept], standardised
    return _Fold(*numbers, fitted.outcome.converged, notices, found)


def _correlations(
    truth: np.ndarray, standardised: np.ndarray, split: _Split, size: int
) -> np.ndarray:
    """For each group. Predictions that differ only from fold to fold score 0."""
    x, y = (held_out.centred(own, split.group, size) for own in (truth, standardised))
    cross, of_truth, of_predicted = (
        held_out.group_means(own, split.group, size) for own in (x * y, x * x, y * y)
    )
    is_pooled = np.bincount(split.group, held_out.centred(split.fold, split.group, size) ** 2, size)
    of_predicted[(of_predicted == 0) & (is_pooled > 0)] = 1.0
    return cross / np.sqrt(of_truth * of_predicted)


def _scores(data: Observations, numbers: np.ndarray, split: _Split, by: Axes, tail: float) -> Any:
    """From the arrays of a `_Fold`, for all observations."""
    import pandas as pd
    from scipy.special import ndtri

    grid, scored = data.grid, np.isfinite(numbers[0])
    split, size = _Split(*(own[scored] for own in split)), grid.size(by)
    truth, (predicted, std, effects, standardised) = data.values[scored], numbers[:, scored]
    counts = np.bincount(split.group, minlength=size)
    average = partial(held_out.group_means, group=split.group, size=size)
    with np.errstate(invalid="ignore", divide="ignore"):
        covered = np.abs(truth - predicted) <= ndtri(tail) * std
        columns = {
            "n": counts,
            "correlation": _correlations(truth - effects, standardised, split, size),
            "rmse": np.sqrt(average((truth - predicted) ** 2)),
            "coverage": average(covered) / average(np.isfinite(std)),
        }
    return pd.DataFrame(columns, level_index(grid, by) if by else ["all"])[counts > 0]


def _halves(data: Observations, fold: np.ndarray, whole: Axes | None, seed: int) -> np.ndarray:
    """A random half of the things that are hidden: lines, if no fold splits one, or else cells."""
    if whole is None:
        is_of_lines = distinct([data.codes[0], fold], data.n_obs).max() < len(
            data.seen_levels((0,))
        )
        whole = (0,) if is_of_lines else tuple(range(data.grid.n_axes))
    units = distinct(list(data.codes[list(whole)]), data.n_obs)
    # The folds have the stream of the seed itself, and the halves should not follow them.
    return np.random.default_rng([seed, 1]).permutation(units.max() + 1)[units] % 2 == 0


def _read(y: Any, cov: Any, mean: Any) -> tuple[Problem, Table]:
    # The folds give their own warnings, and align their own kernels.
    with collect_warnings():
        problem = read_problem(y, cov, mean)
    data = problem.data if isinstance(problem.data, Observations) else problem.data.in_memory
    require_observed(data.n_obs)
    table = problem.table or Table.of_array(data.in_memory, None, problem.form.coords or {})
    return problem._replace(data=data, table=None, kernels=None), table


def _like_data(
    problem: Problem, table: Table, data: Observations, values: np.ndarray, fill: float = np.nan
) -> Any:
    if isinstance(problem.data, Observations) and table.origin and not data.forms_array:
        return table.rows.table(values, fill)
    array = np.full(table.grid.shape, fill, values.dtype)
    array[data.cells] = values
    return problem.form.like_data(array, table.grid)


def cross_validate(
    y: Any,
    cov: Any = None,
    mean: Any = None,
    *,
    folds: Any = 5,
    axis: Any = None,
    by: Any = None,
    level: float = 0.95,
    seed: int = 0,
    executor: Any = None,
    **options: Any,
) -> CrossValidation:
    """Measure how well a model predicts cells that it has not seen.

    Each fold is a fit from scratch, so nothing hidden reaches a start value, a scaling or the
    choices of `cov.trial`.

    Parameters
    ----------
    y, cov, mean
        As in `fit`.
    folds : int or array_like
        A number of random folds; or the fold of each cell, shaped like `y`; or the fold of each
        level of `axis`, which a Series gives by label (the axis is by default the one that its
        index names, or else 0). Negative, missing and False entries are never hidden, so a
        boolean mask is a single split. For records, also a column's name or each row's fold.
    axis : int, str, or a list of them, optional
        Hide whole levels of this axis, or whole combinations of these, and not single cells:
        ``"line"`` for new lines, ``["line", "env"]`` for unsown plots with all their traits, and
        ``"env"`` for new environments. In those, `cov.trial` without a kernel for them predicts
        each line's average BLUP, with no ``std``. The records of a cell are hidden together.
        For records, these may be further columns.
    by : list of axes, optional
        Score each combination of these, or of further columns, apart. By default,
        all axes after the first.
    level : float
        The coverage that the intervals aim at. They take each fold's estimates as known.
    seed : int
        For the random folds and for the fits.
    executor : optional
        Runs the folds: a `concurrent.futures.Executor` or a Dask client. By default they share
        this process's threads.
    **options
        `method`, `solver`, `tol`, `max_iter`, `starts` and `threads`, as in `fit`.

    Returns
    -------
    CrossValidation
    """
    return validate(y, cov, mean, folds, axis, options, by, level, seed, executor, plug_in=True)


def validate(
    y: Any, cov: Any, mean: Any, folds: Any, axis: Any, options: dict[str, Any],
    by: Any = None, level: float = 0.95, seed: int = 0, executor: Any = None, *, plug_in: bool,
) -> CrossValidation:  # fmt: skip
    """`cross_validate`, with either kind of standard deviation of `Fit.impute`."""
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise InputError(
            f"cross_validate has no option {list_some(unknown)}. Of those of fit, it takes "
            f"{list_some(_OPTIONS)}."
        )
    settings = replace(checked_options(seed=seed, **options), progress=False)
    tail = upper_probability(level)
    with threads.limit(settings.threads):
        problem, table = _read(y, cov, mean)
        named = [k for own in (axis, by) for k in (own if isinstance(own, list | tuple) else [own])]
        data = table.observations(k for k in named if isinstance(k, str) and k in table.frame)
        whole = None if axis is None else data.grid.axes(axis)
        if whole == ():
            raise InputError("axis is empty. Name the axes to hide, or leave it out.")
        groups = tuple(range(1, table.grid.ndim)) if by is None else data.grid.axes(by)
        if np.ndim(folds) == 0 and not (isinstance(folds, str) and table.origin):
            fold = random_folds(data, whole_number(folds, "folds", 2), whole, settings.seed)
        elif whole and len(whole) > 1:
            raise InputError(
                "With several axes in axis=, folds must be a number. Leave axis out to give a "
                "fold for each cell or row."
            )
        else:
            fold = given_folds(folds, data, table, whole[0] if whole else None)
        indices = np.unique(fold[fold >= 0]).tolist()
        if not indices:
            raise InputError("folds hides no observed cell. Check its labels against those of y.")
        listed = problem.data if isinstance(problem.data, Observations) else data
        split = _Split(fold, data.flat_levels(groups), _halves(data, fold, whole, settings.seed))
        job = partial(_run_fold, problem, listed, replace(settings, threads=None), split)
        if plug_in:
            results = threads.run_jobs(partial(job, None), indices, executor)
        else:
            # The refits that calibrate intervals cost several fits, so the first fold's serve all.
            results = threads.run_jobs(partial(job, {}), indices[:1], executor)
            results += threads.run_jobs(partial(job, results[0].calibrated), indices[1:], executor)

    predicted, std, effects, _ = numbers = np.full((4, data.n_obs), np.nan)
    for index, result in zip(indices, results, strict=True):
        numbers[:, fold == index] = result[:4]
    converged = np.array([result.converged for result in results])
    notices = list(dict.fromkeys(notice for result in results for notice in result.notices))
    notices.sort(key=lambda notice: notice[1] is not ConvergenceWarning)
    for message, category in notices[:_MOST_WARNINGS]:
        count = sum((message, category) in result.notices for result in results)
        warn(f"In {count} of {len(results)} folds: {message}", category)
    if lost := np.count_nonzero((fold >= 0) & np.isnan(predicted)):
        warn(f"{lost:,} hidden cells could not be predicted, and are left out of the scores.")
    shaped = partial(_like_data, problem, table, data)
    return CrossValidation(
        _scores(data, numbers, split, groups, tail),
        *(shaped(data.values), shaped(predicted), shaped(std), shaped(fold, -1)),
        converged,
        shaped(effects),
    )
