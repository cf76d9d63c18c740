"""Helper threads that share a list of tasks with the thread that calls them.

A thread that sleeps is often woken on the core of the one that woke it, above all in a virtual
machine, and waits there for milliseconds. So both sides spin for a while before they sleep,
unless there are more threads than cores: one that spins would then keep another from working.
"""

import atexit
import itertools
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
        # Compiled now, by the thread that can be interrupted.
        self._spin(self._given, 0, 0, self._finished)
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
                unheard = np.zeros(1, np.int64)
                self._spin(self._finished, int(self._given[0]) - 1, self._turns, unheard)
            if not self._ticket.acquire(timeout=timeout):
                return
            self._ticket = None
            _idle.append(self)

    def rest(self) -> None:
        """Stop spinning, for good."""
        self._spin = lambda *_: None
        self._given[0] = -1

    def run(self) -> None:
        for n_finished in itertools.count():
            self._spin(self._given, n_finished, self._turns, self._finished)
            work, ticket = self._jobs.get()
            if ticket.acquire(blocking=False):
                work()
                ticket.release()
            del work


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


def _take(numbers: list[int]) -> int | None:
    try:
        return numbers.pop()
    except IndexError:
        return None


class _Crew:
    """The threads that work through one list of tasks.

    Each hires more once it runs itself, so that they do not all queue for the GIL at the start.
    """

    def __init__(
        self, task: Callable[[int], Any], n_tasks: int, size: int, halt: Callable[[], None] | None
    ) -> None:
        self._task, self._halt, self._has_cores = task, halt, size <= machine_cores()
        self._waiting, self._vacancies = list(reversed(range(n_tasks))), list(range(size - 1))
        self.results: list[Any] = [None] * n_tasks
        self.failures: list[BaseException] = []
        # Each is listed after the one that hired it, and before that one ends.
        self.helpers: list[_Helper] = []

    def fail(self, error: BaseException) -> None:
        self.failures.append(error)
        self._waiting.clear()
        if self._halt is not None:
            self._halt()

    def work(self) -> None:
        try:
            for _ in range(2 if self._has_cores else 1):
                if self._waiting and _take(self._vacancies) is not None:
                    self.helpers.append(helper := _free_helper())
                    helper.hire(self.work, _TURNS if self._has_cores else 0)
            while (index := _take(self._waiting)) is not None:
                self.results[index] = self._task(index)
        except BaseException as error:
            self.fail(error)


def run_tasks(
    task: Callable[[int], T], n_tasks: int, n_threads: int, halt: Callable[[], None] | None = None
) -> list[T]:
    """Return ``[task(0), task(1), …]``. After a failure, `halt` tells running tasks to end."""
    if min(n_threads, n_tasks) <= 1:
        return [task(index) for index in range(n_tasks)]
    crew = _Crew(task, n_tasks, min(n_threads, n_tasks), halt)
    try:
        crew.work()
        for helper in crew.helpers:
            helper.dismiss()
    except BaseException as error:
        crew.fail(error)
        # The helpers write into the caller's arrays, so they should end first.
        for helper in crew.helpers:
            helper.dismiss(timeout=5.0)
    if crew.failures:
        raise crew.failures[0]
    return crew.results
