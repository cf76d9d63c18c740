"""Replicates that outgrow memory: a Dask array, fitted by summing each chunk's statistics.

Every sum is one pass on whichever scheduler is active. Chunks are read again in each pass and
their results added in a fixed tree, so nothing is held, the scheduler does not affect rounding,
and a lost worker costs only time.
"""

import math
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
from fastarray.errors import InputError, NotPositiveDefinite
from fastarray.estimation.data import Data, Moments
from fastarray.estimation.likelihood import Likelihood, Point, State
from fastarray.grid import Axes, Grid, seen_levels
from fastarray.mean.model import MeanModel

_FAN_IN = 16


def is_dask(values: Any) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    return hasattr(values, "dask") and hasattr(values, "to_delayed")


def _on_chunk(task: Callable[[Data], Any], grid: Grid, first_row: int, block: Any) -> Any:
    # The scheduler supplies the parallelism.
    with threads.limit(1), np.errstate(all="ignore"):
        return task(Data.copy_of(as_floats(block, "y"), grid, first_row))


def _added(add: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(add, parts)


def _add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Add two tuples entry by entry. An empty one stands for zeros."""
    return tuple(map(operator.add, first, second)) if first and second else first or second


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
            if np.isnan(array.shape).any():
                raise InputError(
                    "The sizes of y's chunks are unknown. Call y.compute_chunk_sizes() first."
                )
            if array.ndim == 0 or array.size == 0:
                raise InputError(f"y is empty: its shape is {array.shape}.")
            as_floats(np.zeros(0, array.dtype), "y")
            array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        vars(self).update(array=array, grid=grid, _known_census=census)

    array: Any
    _known_census: tuple[np.ndarray, int] | None

    # Those of `Data` would load the array.
    __repr__, __eq__, __hash__ = object.__repr__, object.__eq__, object.__hash__

    def require_array(self) -> Any:
        """The Dask array."""
        if self.array is None:
            raise InputError(
                "This fit was made from a Dask array, which is not saved with it. "
                "Pass the data, as in fit.impute(y), or fit them again with init=fit."
            )
        return self.array

    def each_chunk(self, task: Callable[[Data], Any]) -> list[Any]:
        """The delayed result of a task on each chunk, with the chunk's length."""
        import dask

        array = self.require_array()
        lengths, blocks = array.chunks[0], array.to_delayed().ravel()
        # Labels of axis 0 would travel with every task.
        shared = partial(_on_chunk, task, self.grid.with_levels(0, None, self.grid.shape[0]))
        # As an argument, the model is sent to each worker once, and not with every task.
        call, model = dask.delayed(operator.call), dask.delayed(shared, traverse=False)
        starts = np.cumsum([0, *lengths]).tolist()
        return [
            (call(model, start, block), n)
            for start, block, n in zip(starts, blocks, lengths, strict=False)
            if n
        ]

    def total(
        self, task: Callable[[Data], Any], add: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        """The sum over the chunks of a task's results."""
        import dask

        parts, added = [result for result, _ in self.each_chunk(task)], dask.delayed(_added)
        while len(parts) > 1:
            parts = [added(add, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return parts[0].compute()

    @cached_property
    def census(self) -> tuple[np.ndarray, int]:
        """The (1, …) count of each cell's observations, and the number of replicates with any."""
        return self._known_census or self.total(_census, _add_each)

    @cached_property
    def in_memory(self) -> Data:
        """The whole array."""
        machine.require_memory(
            17.0 * self.require_array().size,
            "Bringing this Dask array into memory",
            "It stays in chunks only to impute, and to fit one Kronecker term by ML with the "
            "direct solver, where the replicates are independent and share their mean. For "
            "anything else, standard errors included, take a sample of the replicates.",
        )
        return Data.copy_of(as_floats(self.array.compute(), "y"), self.grid)

    values = property(lambda self: self.in_memory.values)  # type: ignore[assignment]
    observed = property(lambda self: self.in_memory.observed)  # type: ignore[assignment]

    def moments(self, shape: tuple[int, ...]) -> Moments:
        return self.total(partial(Data.moments, shape=shape))

    def scatters(self, mean: np.ndarray, deviations: np.ndarray) -> Callable[[Axes], np.ndarray]:
        return lambda axes: self.total(partial(_scatter, mean, deviations, axes))

    def observed_together(self, blocks: Axes, axes: Axes, seen: np.ndarray) -> np.ndarray:
        task = partial(Data.observed_together, blocks=blocks, axes=axes, seen=seen)
        return self.total(task, operator.or_)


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
) -> tuple[Any, ...]:
    """The log-likelihood, and its derivatives by β, the log scale and each varying factor."""
    rows = seen_levels(data.observed, (0,))
    if rows.size == 0:
        return ()
    own = cov.on_replicates(data.grid, rows)
    try:
        state = Likelihood(data.values, data.observed, own, mean, point, False, "direct").at(point)
        gamma = state.gammas[0]
        factors = (gamma.factors[c.axes] for c in cov.varying())
        return state.loglik, state.slope[cov.n_theta :], gamma.log_scale, *factors
    except NotPositiveDefinite:
        # The optimiser will step back; a cluster would log an exception as a failure.
        return (math.nan,)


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
        task = partial(_chunk_statistics, self._light_cov, self.mean, point)
        sums = self._data.total(task, _add_each)
        if math.isnan(sums[0]):
            raise NotPositiveDefinite
        return _SummedState(self, point, sums)


class _SummedState(State):
    def __init__(self, likelihood: Likelihood, point: Point, sums: tuple[Any, ...]) -> None:
        self.likelihood, self.point, self.whiten, self.mean_gain = likelihood, point, None, 0.0
        self.terms = likelihood.cov.terms(point.theta)
        self.penalty, self._penalty_gradient = likelihood.cov.penalty(point.theta)
        self.loglik, score, log_scale, *factors = sums
        varying = (c.axes for c in likelihood.cov.varying())
        self.gammas = [TermGradient(log_scale, dict(zip(varying, factors, strict=True)))]
        self.slope = np.append(self.gradient, score)
