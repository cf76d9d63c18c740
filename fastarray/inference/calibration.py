"""The correction of an `Allowance` by the errors of refits on values that they have not seen.

Counting parameters is exact for few models, and knows nothing of a penalty's bias or of a wrong
model. That matters where the allowance is large, which is where the data are few and refits cheap.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastarray.cov.pooled import PooledFactors
from fastarray.cov.term import with_structures
from fastarray.data.constants import WithoutConstants
from fastarray.data.grid import Axes
from fastarray.data.observations import Observations, distinct
from fastarray.errors import InputError, collect_warnings, warn
from fastarray.estimation.estimate import Estimate, Options
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.allowance import LEVEL, Allowance
from fastarray.inference.coefficients import fitted_mean
from fastarray.inference.held_out import without
from fastarray.inference.imputation import impute
from fastarray.inference.records.conditional import predict_rows
from fastarray.inference.residuals import observations_of

_FOLDS = 10  # a refit has nearly all the data, and the counts make up for the rest
AMPLE_ERRORS = 300  # give the multiple to about 5%, and the coverage to about 1%
# Counts are trusted up to a typical factor of the first; where refits are slow, of the second.
_NEGLIGIBLE, _MODEST = 1.05, 1.25
_FEW_VALUES = 2000  # up to which refits are quick
_FEWEST_ERRORS = 19  # the largest of which a further one exceeds once in twenty
_FEWEST_BEYOND = 5  # held-out errors beyond a quantile, for it to be read from them
FEWEST_FOR_QUANTILE = 2 * _FEWEST_BEYOND
_LEAST_STABLE = 0.5  # of the refits; with fewer, widening did not restore the coverage
_ROUGH_TOL, _MOST_STEPS = 0.01, 50  # of a refit: a gain of 0.01 is a move by 0.14 standard errors
_ROUNDING = 1e-6  # a deviation below this share of its error is none
_STREAM = 11  # so that the folds follow neither simulated data nor those of a cross-validation


class HeldOut(NamedTuple):
    """The sizes of errors in standard deviations, and about the share of refits that gave any."""

    ratios: np.ndarray
    stable: float


def _student(df: float, probabilities: Any) -> Any:
    from scipy import special

    return special.stdtrit(df, probabilities)


def normal_multiple(level: float) -> float:
    """Of a standard deviation, for a normal interval of this coverage."""
    return float(_student(math.inf, (1 + level) / 2))


def ratios_of(errors: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of some errors in standard deviations, and which. No multiple of 0 covers one."""
    is_unsure = deviations > _ROUNDING * np.abs(errors)
    return np.abs(errors[is_unsure]) / deviations[is_unsure], is_unsure


def quantile(ratios: np.ndarray, level: float) -> float:
    """As in conformal prediction; further out than the `ratios` reach, Student's t extends it."""
    count = len(ratios)
    rank = min(math.ceil(level * (count + 1)), count + 1 - _FEWEST_BEYOND)
    wanted, reached = _student(count, (1 + np.array([level, rank / (count + 1)])) / 2)
    return float(np.sort(ratios)[rank - 1] * max(wanted / reached, 1.0))


def predict_hidden(
    fitted: Estimate, rest: Any, hidden: Observations, allowance: Allowance | None
) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations of observations that the `rest` of the data lack."""
    if isinstance(fitted, RecordEstimate):
        return predict_rows(fitted, hidden, allowance)
    wanted = np.zeros(fitted.cells.shape, dtype=bool)
    wanted[hidden.cells] = True
    values, std = impute(fitted, rest.in_memory, fitted_mean(fitted), True, wanted, allowance)
    return values[hidden.cells], std[hidden.cells]


def _as_saved(estimate: Estimate) -> Estimate:
    """Without the start values that came from all the data, which a loaded fit lacks too."""

    def bare(structure: Any) -> Any:
        is_started = isinstance(structure, PooledFactors)
        return PooledFactors(**structure.options()) if is_started else structure

    cov = copy.copy(estimate.cov)
    cov.spec = [with_structures(t, {axes: bare(s) for axes, s in t.items()}) for t in cov.spec]
    return replace(estimate, cov=cov)


def _missing_together(data: Observations) -> Axes:
    """The axes that name what goes missing: a cell, or mostly a whole fibre, as a plot's traits."""
    axes, shape = tuple(range(data.grid.n_axes)), data.grid.cells.shape

    def n_missing(named: Axes) -> int:
        """The empty cells in those levels of the `named` axes that have data."""
        size = math.prod(m for k, m in enumerate(shape) if k not in named)
        return len(data.seen_levels(named)) * size - len(data.seen_levels(axes))

    fibres = [axes[:k] + axes[k + 1 :] for k in axes[1:] if 1 < shape[k] < math.prod(shape[1:])]
    best = min(fibres, key=n_missing, default=axes)
    return best if n_missing(best) < n_missing((0,)) / 2 else axes


class Calibration(Allowance):
    """It refits when a multiple is first needed.

    If the data chose the model, a rule to `choose` and fit it again counts that error too.
    What the refits of a like fit have `found` for a kind of target spares this one its own.
    """

    def __init__(
        self,
        estimate: Estimate,
        choose: Callable[[Any, Options], Estimate] | None = None,
        found: dict[Axes, HeldOut] | None = None,
    ) -> None:
        super().__init__(estimate)
        self._estimate, self._choose, self._level = estimate, choose, LEVEL
        self.found = dict(found or {})

    @cached_property
    def needs_refits(self) -> bool:
        """Whether counts alone are not to be trusted."""
        are_quick = self._n_obs <= _FEW_VALUES and not self._in_chunks
        return self.typical > (_NEGLIGIBLE if are_quick else _MODEST)

    def _errors(self, data: Observations, is_hidden: np.ndarray) -> np.ndarray | None:
        """Those of one refit, in its own standard deviations; None if it fails."""
        estimate, hidden = _as_saved(self._estimate), data.take(is_hidden)
        rest: Any
        if isinstance(estimate, RecordEstimate):
            rest = data.take(~is_hidden)
        else:
            rest = without(estimate.data.in_memory, hidden)
            if estimate.cov.is_trial:
                rest = WithoutConstants(rest, estimate.constants)
        rough: dict[str, Any] = {
            "tol": max(estimate.options.tol, _ROUGH_TOL),
            "max_iter": _MOST_STEPS,
        }
        with collect_warnings(), np.errstate(all="ignore"), suppress(InputError):
            if self._choose is None:
                fitted = estimate.refit(rest, **rough)
            else:
                fitted = self._choose(rest, replace(estimate.options, **rough))
            if fitted.outcome.converged or not estimate.outcome.converged:
                values, std = predict_hidden(fitted, rest, hidden, Allowance(fitted))
                return ratios_of(hidden.values - values, std)[0]
        return None

    def _held_out(self, new: Axes) -> HeldOut:
        """With whole levels of the `new` axes hidden, if there are any."""
        data, ratios, succeeded = observations_of(self._estimate), np.zeros(0), []
        units = distinct(list(data.codes[list(new or _missing_together(data))]), data.n_obs)
        rng = np.random.default_rng([self._estimate.options.seed, _STREAM])
        fold = (rng.permutation(units.max() + 1) % _FOLDS)[units]
        for index in range(fold.max() + 1):
            if len(ratios) < AMPLE_ERRORS:
                found = self._errors(data, fold == index)
                ratios = ratios if found is None else np.append(ratios, found)
                succeeded.append(found is not None)
        # One failure says little: a fold may just hide what a parameter rests on.
        return HeldOut(ratios, min((sum(succeeded) + 1) / len(succeeded), 1.0))

    def for_chunks(self) -> Allowance:
        # Only a pass over the chunks could tell whether any replicate is empty and needs this one.
        with collect_warnings():
            of_empty = self.multiple((0,))
        return Allowance(self._estimate, {(): self.multiple(()), (0,): of_empty})

    def at_level(self, level: float) -> "Calibration":
        """The same for intervals of another coverage. They share their refits."""
        other = copy.copy(self)
        other._level = level
        return other

    def multiple(self, new: Axes) -> float:
        if not self.needs_refits:
            return 1.0
        if self._in_chunks:
            warn(
                "The intervals may be far from their coverage: the values are few for the model, "
                "and a fit in chunks cannot check them by refits. Fit y.compute() instead."
            )
            return 1.0
        if new not in self.found:
            self.found[new] = self._held_out(new)
        ratios, stable = self.found[new]
        outcome, grid = self._estimate.outcome, self._estimate.cells
        if not outcome.converged:
            warn("The fit did not converge, so its intervals may be far from their coverage.")
        elif len(ratios) < _FEWEST_ERRORS or stable < _LEAST_STABLE:
            warn(
                f"The intervals{f' of new levels of {grid.describe(new)}' if new else ''} may be "
                f"far from their coverage: {outcome.n_obs:,} values are too few to check them for "
                f"a model of {outcome.n_params:,} parameters. Use a simpler model, or shrinkage."
            )
        # A likelihood that loses its maximum with a few values has a nearly singular one, whose
        # errors those of the other refits understate. In simulations this about makes up for it.
        multiple = 1 / max(stable, _LEAST_STABLE)
        if len(ratios) < FEWEST_FOR_QUANTILE:
            return multiple
        return multiple * quantile(ratios, self._level) / normal_multiple(self._level)
