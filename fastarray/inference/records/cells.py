"""The array over the axes, from a fit to a list of observations.

A cell has the effects of its axes, and of the columns that describe their levels, such as a
subject's arm. Other random effects are left out, and other fixed ones are averaged over. The noise
of ``"record"`` is the cell's own where no cell is repeated, and otherwise that of a new record.
"""

import math

import numpy as np

from fastarray.compute import machine
from fastarray.cov import Identity
from fastarray.data.grid import Grid
from fastarray.data.observations import Observations, distinct
from fastarray.errors import InputError
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.prediction import Extension
from fastarray.inference.records.conditional import RecordConditional, Summary
from fastarray.solvers.averages import Average


class Cells:
    """Every cell of a grid as a target, in C order. The grid may have `grown` by new levels.

    Attributes
    ----------
    mean : (cells,)
        NaN where the data do not determine it.
    mean_rows : sparse (cells, β)
    """

    def __init__(
        self, estimate: RecordEstimate, grid: Grid, grown: dict[int, Extension] | None = None
    ) -> None:
        self._estimate, self.shape, self._grown, data = (
            estimate,
            grid.shape,
            grown or {},
            estimate.data,
        )
        self.size = math.prod(grid.shape)
        machine.require_memory(
            (400.0 + 16 * data.grid.ndim) * self.size,
            f"An array of {self.size:,} cells",
            "Name fewer columns as axes.",
        )
        self._codes = dict(enumerate(np.indices(grid.shape).reshape(grid.ndim, -1)))
        self._lacking: dict[int, np.ndarray] = {}
        for column, (axis, table) in data.attributes.items():
            if column != data.record:
                own = np.pad(table, (0, grid.shape[axis] - len(table)), constant_values=-1)[
                    self._codes[axis]
                ]
                self._codes[column], self._lacking[column] = np.maximum(own, 0), own < 0
        is_new = {k: self._codes[k] >= m for k, m in enumerate(estimate.cells.shape)}
        known = {k: own * ~is_new[k] if k in is_new else own for k, own in self._codes.items()}
        self.mean_rows, unknown = estimate.mean.rows(known, self.size)
        for column in estimate.mean.columns:
            unknown |= is_new.get(column, self._lacking.get(column, False))
        unknown |= ~estimate.mean.null.estimable(self.mean_rows)
        self.mean = np.where(unknown, np.nan, self.mean_rows @ estimate.point.beta)

    def _columns(self, term: int) -> set[int]:
        """Those that a term depends on, but for a plain ``"record"``."""
        cov, record = self._estimate.cov, self._estimate.data.record
        named = {
            k
            for c in cov.of_term(term)
            for k in c.axes
            if k != record or not isinstance(c.structure, Identity)
        }
        return named | {k for k, m in enumerate(np.shape(cov.spec[term].times)) if m > 1}

    def terms(self, noise: bool) -> list[int]:
        """Those that cells have; without `noise`, those of the signal."""
        cov = self._estimate.cov
        own = [
            t
            for t in range(cov.n_terms)
            if self._columns(t) <= set(self._codes) and (noise or cov.is_signal(t))
        ]
        if not (own or noise):
            raise InputError(
                "Noise-free values need a kernel in the model, or a cov.Term with signal=True, in "
                "a term that depends on the axes alone; this model has none. For fixed effects, "
                "use means()."
            )
        return own

    def _records(self, codes: np.ndarray, column: int) -> np.ndarray:
        data, count = self._estimate.data, self._estimate.data.grid.shape[column]
        axes = [
            k
            for k in range(len(self.shape))
            if distinct([data.codes[column], data.codes[k]], data.n_obs).max() < count
        ]
        rows = distinct([np.append(data.codes[k], codes[k]) for k in axes], data.n_obs + self.size)
        records = count + np.arange(rows.max() + 1)
        if not data.repeats_cells and len(np.unique(rows[: data.n_obs])) == len(
            data.seen_levels((column,))
        ):
            records[rows[: data.n_obs]] = data.codes[column]
        return records[rows[data.n_obs :]]

    def conditional(self, noise: bool) -> RecordConditional:
        """Their distribution given the data."""
        data, terms = self._estimate.data, self.terms(noise)
        grid, nowhere = data.grid, np.zeros(self.size, dtype=np.int64)
        codes = np.array([self._codes.get(k, nowhere) for k in range(grid.ndim)])
        for axis, extension in self._grown.items():
            grid = grid.with_levels(axis, None, extension.size)
        if data.record is not None:
            codes[data.record] = self._records(codes, data.record)
            grid = grid.with_levels(
                data.record, None, grid.shape[data.record] + data.n_obs + self.size
            )
        targets = Observations(grid, codes, np.zeros(self.size))
        conditional = RecordConditional(self._estimate, targets, terms, noise, self._grown)
        for column in set(self._lacking).intersection(
            k for term in terms for k in self._columns(term)
        ):
            conditional.no_mean |= self._lacking[column]
        return conditional

    def observed(self) -> np.ndarray:
        """(cells,): the values of those that are exactly what was observed, and NaN elsewhere."""
        estimate, data, values = self._estimate, self._estimate.data, np.full(self.size, np.nan)
        is_whole = len(self.terms(True)) == estimate.cov.n_terms and estimate.mean.columns <= set(
            self._codes
        )
        if is_whole and not data.repeats_cells:
            values[np.ravel_multi_index(tuple(data.codes[: len(self.shape)]), self.shape)] = (
                data.values
            )
        return values

    def summary(self, average: Average, centre: Average, picked: np.ndarray) -> Summary:
        """Some of the averages of the cells, less their `centre`."""
        shape, compared = average.shape(self.shape), tuple(k + 1 for k in centre.weights)
        chosen = Summary.picking(picked, math.prod(shape))
        if not (average.weights or compared):
            return chosen

        def of(x: np.ndarray) -> np.ndarray:
            stack = average.of(x.T.reshape(-1, *self.shape))
            return chosen.of(
                (stack - centre.of(stack) if compared else stack).reshape(len(stack), -1).T
            )

        def spread(x: np.ndarray) -> np.ndarray:
            stack = chosen.spread(x).T.reshape(-1, *shape)
            stack = (
                stack - centre.spread(stack.sum(axis=compared, keepdims=True))
                if compared
                else stack
            )
            return (
                np.broadcast_to(average.spread(stack), (len(stack), *self.shape))
                .reshape(len(stack), -1)
                .T
            )

        return Summary(len(picked), of, spread)
