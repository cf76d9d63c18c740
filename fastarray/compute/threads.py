"""The only place that decides how many threads work, ours or those of BLAS.

Numba's own layers are not used: OpenMP breaks after a fork, and the work queue breaks when
two threads enter it. While fastarray works, BLAS is held to one thread and our pool calls it
on tiles, so that NumPy's pool, SciPy's pool and ours never compete for the cores.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from fastarray.compute import pool
from fastarray.compute.machine import usable_cores
from fastarray.errors import InputError

T = TypeVar("T")

# Work is counted in flops at the speed of `dgemm`, about 50 per nanosecond and core.
STREAM_FLOPS = 40.0  # to read and write one cell in memory
_SMALLEST_TASK = 3e6  # below this, waking a thread costs more than it saves
_DECOMPOSITION_FLOPS = 20.0  # times the order cubed: the part of LAPACK's time that frees the GIL
_LARGEST_TASK = 2e10  # above this, Ctrl-C would wait too long
# Cores differ in speed, so each gets a few tasks, and the faster take more. A task must then cost
# this much for each thread, so that they seldom wait for the GIL together.
_ROUND, _MOST_ROUNDS = 1e7, 4

_requested: ContextVar[int | None] = ContextVar("fastarray_threads", default=None)
# Set when another job has failed or was interrupted, so that this one should end too.
_stop: ContextVar[threading.Event | None] = ContextVar("fastarray_stop", default=None)


class _Abandoned(BaseException):
    pass


class _Shared:
    """State that all concurrent calls share."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        # The thread of each call that is under way. Calls may be nested.
        self.users: list[int] = []
        self.callers_limits: Any = None


_shared = _Shared()


def _reset_after_fork() -> None:
    global _shared
    _shared = _Shared()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before we look)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def count() -> int:
    """The number of threads that the current call may use."""
    return _requested.get() or usable_cores()


@contextmanager
def limit(threads: int | None = None) -> Iterator[None]:
    """Work on `threads` threads, and put the caller's BLAS settings back afterwards."""
    shared, user = _shared, threading.get_ident()
    with shared.lock:
        if not shared.users:
            shared.callers_limits = _blas().limit(limits=1)
        shared.users.append(user)
    token = _requested.set(threads or count())
    try:
        yield
    finally:
        _requested.reset(token)
        with shared.lock:
            shared.users.remove(user)
            if not shared.users:
                shared.callers_limits.restore_original_limits()


@contextmanager
def lend_to_lapack(flops: float) -> Iterator[None]:
    """Give our cores to one LAPACK call that is too large to run serially."""
    shared = _shared
    with shared.lock:
        lent = flops > _LARGEST_TASK / 4 and len(set(shared.users)) == 1
        if lent:
            ours = _blas().limit(limits=count())
    try:
        yield
    finally:
        if lent:
            with shared.lock:
                ours.restore_original_limits()


def run_ranges(task: Callable[[int, int], T], n_items: int, flops: float | np.ndarray) -> list[T]:
    """Call ``task(start, stop)`` on ranges of equal cost that cover `n_items` items.

    `flops` is the cost of all the items together, or an array with the cost of each.
    """
    if (stop := _stop.get()) is not None and stop.is_set():
        raise _Abandoned
    total = float(flops.sum()) if isinstance(flops, np.ndarray) else flops
    if total < _SMALLEST_TASK or n_items <= 1:
        return [task(0, n_items)]
    # Under the GIL, n tasks take n handovers one after another, and then an nth of the total.
    n_tasks = min(count(), int(math.sqrt(2 * total / _SMALLEST_TASK)))
    rounds = min(_MOST_ROUNDS, int(total / (n_tasks**2 * _ROUND))) if n_tasks > 1 else 1
    n_tasks = min(n_items, n_tasks * max(rounds, math.ceil(total / (n_tasks * _LARGEST_TASK))))
    if isinstance(flops, np.ndarray):
        shares = total * np.arange(1, n_tasks) / n_tasks
        edges = [0, *np.searchsorted(np.cumsum(flops) - flops / 2, shares).tolist(), n_items]
    else:
        edges = [n_items * index // n_tasks for index in range(n_tasks + 1)]
    return pool.run_tasks(lambda index: task(edges[index], edges[index + 1]), n_tasks, count())


def run_each(job: Callable[[Any], T], items: Sequence[Any], orders: Sequence[int]) -> list[T]:
    """Call `job` on items that each decompose a matrix of some order, side by side if that pays."""
    flops = [_DECOMPOSITION_FLOPS * order**3 for order in orders]
    # Very large matrices are better given all the threads in turn.
    if not _SMALLEST_TASK < sum(flops) - max(flops, default=0.0) < _LARGEST_TASK or count() == 1:
        return [job(item) for item in items]
    order = np.argsort(flops)[::-1]
    results = run_jobs(job, [items[index] for index in order])
    return [results[place] for place in np.argsort(order)]


def run_jobs(job: Callable[[Any], T], items: Sequence[Any], executor: Any = None) -> list[T]:
    """Call `job` on each item: through `executor.submit`, or with our threads shared out."""
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures.Executor or a Dask client, not "
                f"{executor!r}. For a number of threads, use threads=."
            )
        futures = [executor.submit(job, item) for item in items]
        try:
            return [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    each, stop = max(1, count() // max(len(items), 1)), threading.Event()

    def run(index: int) -> T:
        token = _stop.set(stop)
        try:
            with limit(each):
                return job(items[index])
        except _Abandoned:
            return cast(T, None)
        except BaseException:
            stop.set()
            raise
        finally:
            _stop.reset(token)

    return pool.run_tasks(run, len(items), count(), stop.set)
