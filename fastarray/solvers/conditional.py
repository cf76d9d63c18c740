"""The distribution of every cell of an array given its observed ones, at fixed parameters."""

import math

import numpy as np

from fastarray.compute import elementwise
from fastarray.data.grid import seen_levels, spread_levels
from fastarray.factors import Term
from fastarray.solvers.base import Inverse
from fastarray.solvers.iterative.inverse import IterativeInverse
from fastarray.solvers.iterative.sampling import simulate_variances
from fastarray.solvers.layout import Layout, Slot
from fastarray.solvers.plan import choose_plan
from fastarray.solvers.whole import multiply, variances

_BATCH_CELLS = 2**23  # of covariances solved with at a time: more are faster, but need memory


class Conditional:
    """Condition ``N(0, Σ terms)`` on the `observed` cells of `residual`.

    The terms cover every level. `mean` and `variance` also take a `signal`: terms that give
    both the covariance of some other array and its covariance with this one.
    """

    def __init__(
        self,
        terms: list[Term],
        residual: np.ndarray,
        observed: np.ndarray,
        solver: str = "auto",
        seed: int = 0,
    ) -> None:
        self._terms, self._observed = terms, observed
        self._nothing_observed = not observed.any()
        if self._nothing_observed:
            return
        groups = dict.fromkeys(axes for term in terms for axes in term.factors)
        seen = {axes: seen_levels(observed, axes) for axes in groups}
        own = [term.take(seen) for term in terms]
        self._plan = plan = choose_plan(own, observed, seen, solver, seed)
        self._seed = seed
        self._layout = layout = plan.layout
        self._inverse = plan.invert([layout.assemble(term) for term in own])
        self._x = elementwise.copy(layout.pack(np.where(observed, residual, 0.0)[None]))
        self._alpha = self._inverse.solve(self._x)

    def block_logliks(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat levels of the independent axes that have data, and the log-density of each."""
        if self._nothing_observed:
            return np.zeros(0, dtype=int), np.zeros(0)
        counts = self._plan.observed.reshape(self._layout.shape[0], -1).sum(axis=1)
        quadratic = elementwise.sum_along(1, self._x, self._alpha)
        deviance = counts * math.log(2 * math.pi) + self._inverse.logdets() + quadratic
        return self._layout.slots[0].kept, -deviance / 2

    def mean(self, signal: list[Term] | None = None) -> np.ndarray:
        """The conditional means."""
        if self._nothing_observed:
            return np.zeros(self._observed.shape)
        alpha = self._layout.unpack(self._alpha * self._plan.observed)
        return multiply(self._terms if signal is None else signal, alpha)[0]

    def variance(self, wanted: np.ndarray, signal: list[Term] | None = None) -> np.ndarray:
        """The conditional variances; only those of the `wanted` cells are valid."""
        terms, shape = self._terms if signal is None else signal, self._observed.shape
        if self._nothing_observed:
            return variances(terms, shape)
        layout = self._layout
        if isinstance(self._inverse, IterativeInverse):
            return simulate_variances(
                self._terms, signal, layout, self._plan.observed, self._inverse, wanted, self._seed
            )
        # Rows are the blocks, columns all other cells, whether the solver kept them or not.
        inner = tuple(axis for slot in layout.slots[1:] for axis in slot.axes)
        slots = [layout.slots[0].axes, inner]
        table = Layout(
            shape, [Slot(s, np.arange(math.prod(shape[k] for k in s))) for s in slots], {}
        )
        result = table.pack(variances(terms, shape)[None])[0].copy()
        pending = table.pack(wanted[None])[0].copy()
        kept_columns = layout.pack(spread_levels(table.slots[1].kept, inner, shape)[None]).ravel()
        for blocks, inverse in self._inverse.parts():
            rows = layout.slots[0].kept[blocks]
            known = inverse.missing_variances() if signal is None else None
            if known is not None:
                result[np.ix_(rows, kept_columns)] = known.reshape(len(rows), -1)
                pending[np.ix_(rows, kept_columns)] = False
            targets = np.flatnonzero(pending[rows].any(axis=0))
            step = max(1, _BATCH_CELLS // (len(rows) * len(kept_columns)))
            for start in range(0, len(targets), step):
                batch = targets[start : start + step]
                result[np.ix_(rows, batch)] -= self._explained(terms, inverse, rows, table, batch)
        return np.maximum(table.unpack(result[None])[0], 0.0)

    def _explained(
        self,
        terms: list[Term],
        inverse: Inverse,
        rows: np.ndarray,
        table: Layout,
        targets: np.ndarray,
    ) -> np.ndarray:
        """(blocks, targets): k'Wk, for the covariances k of each target with the packed cells."""
        layout = self._layout
        cross = np.zeros((len(targets), len(rows), *layout.shape[1:]))
        for term in terms:
            product = np.full((1,) * cross.ndim, term.scale)
            for axes, factor in term.factors.items():
                index = layout.slot_of(axes)
                if index == 0:
                    part = factor.diagonal()[None, layout.flat_levels(0, axes, rows)]
                else:
                    own = table.flat_levels(1, axes, targets)
                    part = factor.block(own, layout.flat_levels(index, axes))
                others = tuple(k for k in range(1, cross.ndim) if k != index + 1)
                product = product * np.expand_dims(part, others)
            cross += product
        solved = inverse.solve(cross)
        summed = elementwise.sum_to((*cross.shape[:2], *(1,) * (cross.ndim - 2)), cross, solved)
        return summed.reshape(cross.shape[:2]).T
