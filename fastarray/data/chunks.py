"""Replicates that outgrow memory: a Dask array, known through sums over its chunks.

Every sum is one pass on whichever scheduler is active. Chunks are read again in each pass and
their results added in a fixed tree, so nothing is held, the scheduler does not affect rounding,
and a lost worker costs only time.
"""

import operator
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from fastarray.arguments import as_floats
from fastarray.compute import elementwise, machine, threads
from fastarray.data.array import ArrayData, Moments
from fastarray.data.grid import Axes, Grid, seen_levels
from fastarray.errors import InputError

_FAN_IN = 16  # results added in one task: more make fewer tasks, but wait in memory together


def is_dask(values: Any) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    return hasattr(values, "dask") and hasattr(values, "to_delayed")


def add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Add two tuples entry by entry. An empty one stands for zeros."""
    return tuple(map(operator.add, first, second)) if first and second else first or second


def _on_chunk(task: Callable[[ArrayData], Any], grid: Grid, first_row: int, block: Any) -> Any:
    # The scheduler supplies the parallelism.
    with threads.limit(1), np.errstate(all="ignore"):
        return task(ArrayData.copy_of(as_floats(block, "y"), grid, first_row))


def _added(add: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(add, parts)


def _stacked(task: Callable[[ArrayData], list[np.ndarray]], data: ArrayData) -> np.ndarray:
    return np.stack(task(data))


def _tally(data: ArrayData) -> tuple[np.ndarray, int]:
    return data.counts((1, *data.grid.shape[1:])), len(data.seen_levels((0,)))


def _scatter(mean: np.ndarray, deviations: np.ndarray, axes: Axes, data: ArrayData) -> np.ndarray:
    return data.scatters(mean, deviations)(axes)


class ChunkedData:
    """A `Data` that stays in a Dask array, or, in a loaded fit, is known only by its `tally`.

    Its replicates are exchangeable: tables do not extend along axis 0, and the replicates that
    have an observation are numbered from 0.
    """

    in_chunks = True

    def __init__(self, array: Any, grid: Grid, tally: tuple[np.ndarray, int] | None = None) -> None:
        if array is not None:
            if np.isnan(array.shape).any():
                raise InputError(
                    "The sizes of y's chunks are unknown. Call y.compute_chunk_sizes() first."
                )
            if array.ndim == 0 or array.size == 0:
                raise InputError(f"y is empty: its shape is {array.shape}.")
            as_floats(np.zeros(0, array.dtype), "y")
            array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        self._array, self.grid, self._saved_tally = array, grid, tally

    def _require_array(self) -> Any:
        if self._array is None:
            raise InputError(
                "This fit was made from a Dask array, which is not saved with it. "
                "Pass the data, as in fit.impute(y), or fit them again with init=fit."
            )
        return self._array

    def _each_chunk(self, task: Callable[[ArrayData], Any]) -> list[tuple[Any, int]]:
        """The delayed result of a task on each chunk, with the chunk's length."""
        array = self._require_array()
        import dask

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

    def total(self, task: Callable[[ArrayData], Any], add: Callable[[Any, Any], Any]) -> Any:
        parts = [result for result, _ in self._each_chunk(task)]
        import dask

        added = dask.delayed(_added)
        while len(parts) > 1:
            parts = [added(add, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return parts[0].compute()

    def map_replicates(
        self, task: Callable[[ArrayData], list[np.ndarray]], count: int
    ) -> list[Any]:
        parts, cells = self._each_chunk(partial(_stacked, task)), self.grid.shape[1:]
        import dask.array as da

        lazy = [da.from_delayed(part, (count, length, *cells), float) for part, length in parts]
        return list(da.concatenate(lazy, axis=1))

    @cached_property
    def tally(self) -> tuple[np.ndarray, int]:
        """The (1, …) count of each cell's observations, and the number of replicates with any."""
        return self._saved_tally or self.total(_tally, add_each)

    @property
    def n_obs(self) -> int:
        return int(self.tally[0].sum())

    @cached_property
    def in_memory(self) -> ArrayData:
        machine.require_memory(
            17.0 * self._require_array().size,
            "Bringing this Dask array into memory",
            "It stays in chunks only to impute, and to fit one Kronecker term by ML with the "
            "direct solver, where the replicates are independent and share their mean. For "
            "anything else, standard errors included, take a sample of the replicates.",
        )
        return ArrayData.copy_of(as_floats(self._array.compute(), "y"), self.grid)

    def seen_levels(self, axes: Axes) -> np.ndarray:
        counts, n_replicates = self.tally
        return np.arange(n_replicates) if axes == (0,) else seen_levels(counts > 0, axes)

    def counts(self, shape: tuple[int, ...]) -> np.ndarray:
        return elementwise.sum_to(shape, self.tally[0])

    def moments(self, shape: tuple[int, ...]) -> Moments:
        return self.total(partial(ArrayData.moments, shape=shape), operator.add)

    def scatters(self, mean: np.ndarray, deviations: np.ndarray) -> Callable[[Axes], np.ndarray]:
        return lambda axes: self.total(partial(_scatter, mean, deviations, axes), operator.add)

    def observed_together(self, blocks: Axes, axes: Axes, seen: np.ndarray) -> np.ndarray:
        task = partial(ArrayData.observed_together, blocks=blocks, axes=axes, seen=seen)
        return self.total(task, operator.or_)
