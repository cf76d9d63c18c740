"""The choice of a `Model` for any array, by its error on held-out cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from fastarray.data.array import ArrayData
from fastarray.data.grid import Axes, Grid, spread_levels
from fastarray.data.labels import Form
from fastarray.errors import ConvergenceWarning, InputError, collect_warnings, warn
from fastarray.estimation.draft import Draft
from fastarray.estimation.estimate import Options
from fastarray.inference.outliers import warn_of_absurd_values
from fastarray.recipes import axes
from fastarray.recipes.any_array import LONGEST_LEARNED, Model, is_learned
from fastarray.recipes.holdout import GAP_SIZES, gap_kinds, hold_out
from fastarray.recipes.replicates import relations_of
from fastarray.recipes.transforms import Transform, likeliest
from fastarray.results import Fit, as_fit

_FEWEST_CELLS = 60  # observed, below which a held-out score would be mostly chance
_WIDEST_TABLE = 2  # columns for each row; in a wider one, the rows are more likely the variables
_FEW_CELLS = 3000  # observed, below which the test of an order, or a window, is not to be trusted
_AMPLE_HELD_OUT, _MOST_FOLDS = 400, 4  # a smaller sample is repeated, with other cells
_LARGEST_WINDOW = 2**20  # cells that the choice is made on
_LARGEST_REPLICATE = 512  # cells, beyond which a plain model of replicates is slow, and poor
_AMPLE_REPLICATES = 20  # observations for each covariance of a replicate: no simpler model can win
_STRIDE = 5.0  # the factor between two shrinkages that are tried; the error changes slowly
_MOST_STRIDES = 3
_CHANCE = 0.4  # the standard error of the difference of two scores, for one held-out cell
_LEAST_NOISE = 0.05  # of the variance that the first term leaves a cell, given all the others
_LEAST_GAIN = 0.005  # of the error, for a change to count as better


@dataclass(frozen=True)
class Fold:
    """Data with some cells held out, the `kinds` of gap that those lie in, and their `truth`."""

    data: ArrayData
    cells: np.ndarray
    kinds: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(cls, data: ArrayData, rng: np.random.Generator) -> "Fold":
        """Hold out cells of `data`."""
        cells = hold_out(data.observed, rng)
        kept = data.observed & ~cells
        own = ArrayData(data.values * kept, kept, data.grid)
        return cls(own, cells, gap_kinds(kept)[cells], data.values[cells])


@dataclass(frozen=True)
class Choice:
    """A model, its fit to each of the `folds`, and the logarithm of its error on them."""

    model: Model
    folds: list[Fold]
    fits: list[Draft]
    score: float = math.inf

    def has_noise(self) -> bool:
        """Whether there is a second term that matters. The first can hold the noise itself."""
        left = np.zeros(2)
        for own in self.fits:
            terms = own.estimate.cov.terms(own.point.theta)
            if len(terms) < 2:
                return False
            left += [
                term.scale
                * math.prod(1 / f.inverse_diagonal().mean() for f in term.factors.values())
                for term in terms
            ]
        return bool(left[1] > _LEAST_NOISE * left[0])

    def fit(self, data: ArrayData, form: Form, options: Options) -> Fit | None:
        """The fit to all the `data`, unless they are constant. It warns of failure and outliers."""
        if np.ptp(data.values[data.observed]) == 0:
            return None
        is_alike = self.fits and self.fits[0].estimate.data.grid.shape[1:] == data.grid.shape[1:]
        with collect_warnings() as notices:
            estimate = self.model.fit(data, options, self.fits[0].estimate if is_alike else None)
        with collect_warnings() as outliers:
            warn_of_absurd_values(estimate, self.model.transform.inverse)
        for notice in [*(own for own in notices if own[1] is ConvergenceWarning), *outliers]:
            warn(*notice)
        return as_fit(estimate, form, [message for message, _ in notices + outliers])


def _window(data: ArrayData) -> ArrayData:
    """The middle of a large array. An axis that is too long for a matrix stays so."""
    whole, shape = data.grid.shape, list(data.grid.shape)
    least = [LONGEST_LEARNED + 1 if size > LONGEST_LEARNED else 1 for size in whole]
    while math.prod(shape) > _LARGEST_WINDOW:
        cut = [
            size * 4 // 5 if size * 4 // 5 >= own else 0
            for size, own in zip(shape, least, strict=True)
        ]
        if not any(cut):
            break
        shape[int(np.argmax(cut))] = max(cut)
    if tuple(shape) == whole:
        return data
    part = tuple(slice((m - n) // 2, (m + n) // 2) for m, n in zip(whole, shape, strict=True))
    window = ArrayData(
        data.values[part].copy(), data.observed[part].copy(), Grid.plain(tuple(shape))
    )
    return window if window.n_obs >= _FEW_CELLS else data


class _Search:
    """Keeps the `best` of the models that it is shown. Errors are divided by `units`."""

    def __init__(
        self,
        folds: list[Fold],
        units: np.ndarray,
        options: Options,
        first: Model,
        tick: Callable[[], object],
    ) -> None:
        self._folds, self._options, self._tick = folds, options, tick
        self._units = np.concatenate(
            [np.broadcast_to(units, f.cells.shape)[f.cells] for f in folds]
        )
        self.best = Choice(first, folds, [])

    def _score(self, fits: list[Draft]) -> float:
        """The mean log of the absolute error and of the RMSE, within each kind of gap.

        So a few hard gaps cannot decide. Their cells err together, and count for less.
        """
        errors = np.concatenate(
            [
                fit.predicted[fold.cells] - fold.truth
                for fit, fold in zip(fits, self._folds, strict=True)
            ]
        )
        kinds = np.concatenate([fold.kinds for fold in self._folds])
        counts = np.bincount(kinds)
        sums = [np.bincount(kinds, np.abs(errors / self._units) ** power) for power in (1, 2)]
        absolute, squared = np.log(sums / np.maximum(counts, 1) + np.finfo(float).tiny)
        weights = counts / np.sqrt(GAP_SIZES) ** np.arange(len(counts))
        return float(np.average(absolute + squared / 2, weights=weights)) / 2

    def attempt(self, model: Model, is_near: bool = True, margin: float = _LEAST_GAIN) -> bool:
        """Whether a model beats the best by a `margin`. If it `is_near`, it starts from that."""
        starts: Sequence[Draft | None] = self.best.fits if is_near else []
        try:
            with collect_warnings():
                fits = [
                    model.draft(fold.data, self._options, start)
                    for fold, start in zip_longest(self._folds, starts)
                ]
                score = self._score(fits)
        except InputError:
            return False
        finally:
            self._tick()
        if is_better := score < self.best.score - margin:
            self.best = Choice(model, self._folds, fits, score)
        return is_better

    def climb(self, *ways: Callable[[Model], Model | None]) -> None:
        """Go the first of some ways that helps, for as long as it does."""
        for way in ways:
            strides = 0
            while (
                strides < _MOST_STRIDES and (model := way(self.best.model)) and self.attempt(model)
            ):
                strides += 1
            if strides:
                return


def _weight(name: str, factor: float) -> Callable[[Model], Model]:
    return lambda model: replace(model, **{name: getattr(model, name) * factor})


def _next_transform(transforms: list[Transform], step: int) -> Callable[[Model], Model | None]:
    def way(model: Model) -> Model | None:
        index = transforms.index(model.transform) + step
        return replace(model, transform=transforms[index]) if 0 <= index < len(transforms) else None

    return way


def _with_order(ordered: Axes) -> Callable[[Model], Model | None]:
    return lambda model: None if model.ordered == ordered else replace(model, ordered=ordered)


def _rivals(first: Model, values: np.ndarray, units: int | None) -> list[Model]:
    """Models of signal and noise that are too unlike for one to start from another."""
    shape, rivals = values.shape, [first]
    cells, n_obs = math.prod(shape[1:]), np.count_nonzero(~np.isnan(values))
    is_dependent = 0 in first.learned_axes(shape) or 0 in first.ordered
    if cells <= _LARGEST_REPLICATE:
        if n_obs > _AMPLE_REPLICATES * cells**2 and not is_dependent:
            return []
    elif is_dependent and (not is_learned(shape, 0) or axes.may_be_replicates(values)):
        rivals.append(replace(first, replicates=True))
    return rivals + ([] if units is None else [replace(first, units=units)])


def _first_guess(
    values: np.ndarray, transforms: list[Transform], ordered: Axes | None, replicates: bool
) -> tuple[Model, int | None]:
    """The model to start from, and any axis whose levels may have different units."""
    shape, free = values.shape, range(replicates, values.ndim)
    if ordered is None:
        ordered = tuple(k for k in free if axes.is_ordered(values, k, not is_learned(shape, k)))
    # Neighbours that are much alike measure one thing, however their spread changes along the axis.
    unlike = [k for k in free if is_learned(shape, k) and not axes.is_ordered(values, k, True)]
    units = axes.axis_of_units(values, unlike)
    transform = likeliest(transforms, values[~np.isnan(values)]) if units is None else transforms[0]
    replicates |= not (is_learned(shape, 0) or 0 in ordered)
    return Model(transform, tuple(sorted(ordered)), replicates), units


def _is_small_table(data: ArrayData, first: Model, ordered: Axes | None) -> bool:
    """Whether cells that are too few to hold any out are best taken as rows of variables."""
    shape = data.grid.shape
    if len(shape) != 2 or not 1 < shape[1] <= _WIDEST_TABLE * shape[0] or ordered:
        return False
    # Only its neighbours can fill in an empty row.
    has_empty_row = not data.observed.any(axis=1).all()
    return 0 not in first.ordered or not (has_empty_row or relations_of(data) is None)


def choose_model(
    data: ArrayData,
    transforms: list[Transform],
    ordered: Axes | None,
    options: Options,
    replicates: bool = False,
    tick: Callable[[], object] = lambda: None,
) -> Choice:
    """The best model that a greedy search finds, with one of the `transforms`.

    The `ordered` axes are found if they are not given. With `replicates`, axis 0 must hold them.
    `tick` is called after each model.
    """
    part, rng = _window(data), np.random.default_rng([options.seed, 3])
    values, shape = np.where(part.observed, part.values, np.nan), part.grid.shape
    first, units = _first_guess(values, transforms, ordered, replicates)
    may_be_plain = math.prod(data.grid.shape[1:]) <= _LARGEST_REPLICATE
    if part.n_obs < _FEWEST_CELLS:
        if _is_small_table(part, first, ordered):
            first = replace(first, replicates=True)
        is_plain = may_be_plain and first.replicates
        return Choice(replace(first, transform=transforms[0], plain=is_plain, units=units), [], [])
    folds = [Fold.of(part, rng)]
    while len(folds) < _MOST_FOLDS and sum(len(own.truth) for own in folds) < _AMPLE_HELD_OUT:
        folds.append(Fold.of(part, rng))
    scales = np.ones(())
    if units is not None:
        scales = spread_levels(axes.level_moments(values, units)[1], (units,), shape)
    search = _Search(folds, scales, options, first, tick)
    other_transforms = _next_transform(transforms, -1), _next_transform(transforms, 1)
    for model in _rivals(first, values, units):
        search.attempt(model, is_near=False)
    if search.best.fits:
        search.climb(*other_transforms)
        if learned := search.best.model.learned_axes(shape):
            search.climb(_weight("signal", _STRIDE), _weight("signal", 1 / _STRIDE))
        if learned and search.best.has_noise():
            search.climb(_weight("noise", _STRIDE), _weight("noise", 1 / _STRIDE))
        if ordered is None and part.n_obs < _FEW_CELLS:
            # So few cells leave the test of an order in doubt, and make it matter.
            search.climb(_with_order(tuple(k for k in first.ordered if k not in learned)))
    plain = replace(search.best.model, replicates=True, plain=True)
    # The others have been tuned to these very cells, so within chance the simpler model wins.
    chance = _CHANCE / math.sqrt(sum(len(own.truth) for own in folds))
    if may_be_plain and search.attempt(plain, is_near=False, margin=-chance):
        search.climb(*other_transforms)
    return search.best
