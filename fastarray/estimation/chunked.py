"""Replicates that outgrow memory: a Dask array, fitted by summing each chunk's statistics.

Every sum is one pass on whichever scheduler is active. Chunks are read again in each pass and
their results added in order, so nothing is held, and a lost worker costs only time.
"""

import operator
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from fastarray.arrays import as_floats
from fastarray.compute import elementwise, machine, threads
from fastarray.cov import Identity
from fastarray.cov.base import Structure
from fastarray.cov.model import CovarianceModel, TermGradient
from fastarray.errors import InputError
from fastarray.estimation.data import Data, Moments
from fastarray.estimation.likelihood import Likelihood, Point, State
from fastarray.grid import Axes, Grid, seen_levels
from fastarray.mean.model import MeanModel


def is_dask(values: Any) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    return hasattr(values, "dask") and hasattr(values, "to_delayed")


def _on_chunk(task: Callable[[Data], Any], grid: Grid, first_row: int, block: Any) -> Any:
    # The scheduler supplies the parallelism.
    with threads.limit(1), np.errstate(all="ignore"):
        return task(Data.copy_of(as_floats(block, "y"), grid, first_row))


def _census(data: Data) -> tuple[np.ndarray, int]:
    counts = elementwise.count_to((1, *data.grid.shape[1:]), data.observed)
    return counts, len(seen_levels(data.observed, (0,)))


def _scatter(mean: np.ndarray, deviations: np.ndarray, axes: Axes, data: Data) -> np.ndarray:
    return data.scatters(mean, deviations)(axes)


class ChunkedData(Data):
    """Data that stay in a Dask array, or, in a loaded fit, that are known only by their census.

    Using `values` or `observed` brings the whole array into memory.
    """

    def __init__(
        self, array: Any, grid: Grid, census: tuple[np.ndarray, int] | None = None
    ) -> None:
        if array is not None:
            if np.isnan(array.shape).any() or array.ndim == 0 or array.size == 0:
                raise InputError(
                    f"y is empty, or its chunks' sizes are unknown: its shape is {array.shape}."
                )
            array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        vars(self).update(array=array, grid=grid, _known_census=census)

    array: Any
    _known_census: tuple[np.ndarray, int] | None

    def require_array(self) -> Any:
        """The Dask array."""
        if self.array is None:
            raise InputError(
                "This fit was made from a Dask array, which is not saved with it. "
                "Pass the data, as in fit.impute(y)."
            )
        return self.array

    def each_chunk(self, task: Callable[[Data], Any]) -> list[Any]:
        """The delayed result of a task on each chunk, with the chunk's length."""
        import dask

        array = self.require_array()
        lengths, blocks = array.chunks[0], array.to_delayed().ravel()
        # Labels of axis 0 would travel with every task.
        shared = partial(_on_chunk, task, self.grid.with_levels(0, None, self.grid.shape[0]))
        call, starts = dask.delayed(shared, traverse=False), np.cumsum([0, *lengths]).tolist()
        return [
            (call(start, block), n)
            for start, block, n in zip(starts, blocks, lengths, strict=False)
            if n
        ]

    def gather(self, task: Callable[[Data], Any]) -> tuple[Any, ...]:
        """The result of a task on each chunk."""
        import dask

        return dask.compute(*(result for result, _ in self.each_chunk(task)))

    @cached_property
    def census(self) -> tuple[np.ndarray, int]:
        """The (1, …) count of each cell's observations, and the number of replicates with any."""
        if self._known_census is not None:
            return self._known_census
        counts, rows = zip(*self.gather(_census), strict=True)
        return np.sum(counts, axis=0), sum(rows)

    @cached_property
    def in_memory(self) -> Data:
        """The whole array."""
        machine.require_memory(
            17.0 * self.require_array().size,
            "Bringing this Dask array into memory",
            "It stays in chunks only to fit one Kronecker term by ML, with independent replicates "
            "that share their mean, and to impute.",
        )
        return Data.copy_of(as_floats(self.array.compute(), "y"), self.grid)

    values = property(lambda self: self.in_memory.values)  # type: ignore[assignment]
    observed = property(lambda self: self.in_memory.observed)  # type: ignore[assignment]

    def moments(self, shape: tuple[int, ...]) -> Moments:
        return reduce(operator.add, self.gather(partial(Data.moments, shape=shape)))

    def scatters(self, mean: np.ndarray, deviations: np.ndarray) -> Callable[[Axes], np.ndarray]:
        return lambda axes: np.sum(self.gather(partial(_scatter, mean, deviations, axes)), axis=0)

    def observed_together(self, blocks: Axes, axes: Axes, seen: np.ndarray) -> np.ndarray:
        task = partial(Data.observed_together, blocks=blocks, axes=axes, seen=seen)
        return reduce(np.logical_or, self.gather(task))


def stays_in_chunks(
    terms: list[dict[Axes, Structure]], mean_spec: Any, grid: Grid, method: str, solver: str
) -> bool:
    """Whether a model's likelihood is a sum over chunks that EM can maximise."""
    independent = len(terms) == 1 and isinstance(terms[0].get((0,)), Identity)
    mean_terms = mean_spec.terms(grid) if hasattr(mean_spec, "terms") else []
    shared_mean = not any(0 in term.axes for term in mean_terms)
    return independent and shared_mean and method == "ml" and solver != "iterative"


def _chunk_statistics(
    cov: CovarianceModel, mean: MeanModel, point: Point, data: Data
) -> tuple[float, TermGradient, np.ndarray] | None:
    rows = seen_levels(data.observed, (0,))
    if rows.size == 0:
        return None
    own = cov.on_replicates(data.grid, rows)
    state = Likelihood(data.values, data.observed, own, mean, point, False, "direct").at(point)
    return state.loglik, state.gammas[0], state.slope[cov.n_theta :]


class ChunkedLikelihood(Likelihood):
    """The plain likelihood of one term, for EM."""

    def __init__(self, data: ChunkedData, cov: CovarianceModel, mean: MeanModel) -> None:
        self._data, self.cov, self.mean, self.reml, self.path = data, cov, mean, False, None
        self.n_obs, self.n_evaluations = int(data.census[0].sum()), 0
        self._precision = cov.typical_precision(mean.shape)
        self._light_cov = cov.on_replicates(
            data.grid.with_levels(0, None, 1), np.zeros(1, dtype=int)
        )

    def workspace(self) -> np.ndarray:
        return np.empty(0)

    def at(self, point: Point, workspace: np.ndarray | None = None) -> State:
        self.n_evaluations += 1
        found = self._data.gather(partial(_chunk_statistics, self._light_cov, self.mean, point))
        return _SummedState(self, point, [own for own in found if own is not None])


class _SummedState(State):
    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        parts: list[tuple[float, TermGradient, np.ndarray]],
    ) -> None:
        self.likelihood, self.point, self.whiten, self.mean_gain = likelihood, point, None, 0.0
        self.terms = likelihood.cov.terms(point.theta)
        self.penalty, self._penalty_gradient = likelihood.cov.penalty(point.theta)
        logliks, gammas, scores = zip(*parts, strict=True)
        factors = {
            axes: np.sum([g.factors[axes] for g in gammas], axis=0) for axes in gammas[0].factors
        }
        self.loglik = float(np.sum(logliks))
        self.gammas = [TermGradient(sum(gamma.log_scale for gamma in gammas), factors)]
        self.slope = np.append(self.gradient, np.sum(scores, axis=0))
