"""Helper threads that share a list of tasks with the thread that calls them.

A thread that sleeps is often woken on the core of the one that woke it, above all in a virtual
machine, and waits there for milliseconds. So both sides spin for a while before they sleep,
unless there are more threads than cores: one that spins would then keep another from working.
"""

import atexit
import os
import threading
import time
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from fastarray.compute.machine import machine_cores

T = TypeVar("T")

_TURNS = 30_000  # some ten milliseconds
_idle: list["_Helper"] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class _Helper(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="fastarray", daemon=True)
        self._jobs: SimpleQueue[tuple[Callable[[], None], Any]] = SimpleQueue()
        self._given, self._finished = np.zeros(1, np.int64), np.zeros(1, np.int64)
        # Whoever takes it first decides: the helper runs the job, or the caller cancels it.
        self._ticket: Any = None
        self._turns = 0
        from fastarray.compute.spin import spin_while  # Numba is slow to import.

        self._spin = spin_while
        self._spin(self._given, 1, 0)  # Compiled now, by the thread that can be interrupted.
        self.start()

    def hire(self, work: Callable[[], None], turns: int) -> None:
        """Start `work`, which must not raise. Either side will spin for so many `turns`."""
        self._ticket, self._turns = threading.Lock(), turns
        self._jobs.put((partial(copy_context().run, work), self._ticket))
        self._given[0] += 1

    def dismiss(self, timeout: float = -1) -> None:
        """Cancel the work if it has not begun, or else wait for its end."""
        if self._ticket is not None:
            if self._ticket.locked():
                self._spin(self._finished, int(self._given[0]) - 1, self._turns)
            if not self._ticket.acquire(timeout=timeout):
                return
            self._ticket = None
            _idle.append(self)

    def rest(self) -> None:
        """Stop spinning, for good."""
        self._spin = lambda *_: None
        self._given[0] = -1

    def run(self) -> None:
        while True:
            self._spin(self._given, int(self._finished[0]), self._turns)
            work, ticket = self._jobs.get()
            if ticket.acquire(blocking=False):
                work()
                ticket.release()
            del work
            self._finished[0] += 1


@atexit.register
def _rest() -> None:
    # Compiled code must not be running while the interpreter is taken down.
    for helper in _idle:
        helper.rest()
    time.sleep(0.002 * bool(_idle))


def _free_helper() -> _Helper:
    try:
        return _idle.pop()
    except IndexError:
        return _Helper()


def run_tasks(
    task: Callable[[int], T], n_tasks: int, n_threads: int, halt: Callable[[], None] | None = None
) -> list[T]:
    """Return ``[task(0), task(1), …]``. After a failure, `halt` tells running tasks to end."""
    if min(n_threads, n_tasks) <= 1:
        return [task(index) for index in range(n_tasks)]
    results: list[Any] = [None] * n_tasks
    waiting, failures = list(reversed(range(n_tasks))), []

    def fail(error: BaseException) -> None:
        failures.append(error)
        waiting.clear()
        if halt is not None:
            halt()

    def work() -> None:
        while True:
            try:
                index = waiting.pop()
            except IndexError:
                return
            try:
                results[index] = task(index)
            except BaseException as error:
                fail(error)

    helpers = [_free_helper() for _ in range(min(n_threads, n_tasks) - 1)]
    try:
        for helper in helpers:
            helper.hire(work, _TURNS if len(helpers) < machine_cores() else 0)
        work()
        for helper in helpers:
            helper.dismiss()
    except BaseException as error:
        fail(error)
        # The helpers write into the caller's arrays, so they should end first.
        for helper in helpers:
            helper.dismiss(timeout=5.0)
    if failures:
        raise failures[0]
    return results
