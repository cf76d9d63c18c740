"""The log-likelihood that a fit reports. Where that takes solves, it waits to be asked for."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple


class Values(NamedTuple):
    """ℓ at the estimate, its standard error, and the objective after each step."""

    loglik: float
    loglik_se: float
    history: list[float]


class Closing:
    """`Values`, or the work that will give them, which is done once and then let go."""

    def __init__(self, source: Values | Callable[[], Values]) -> None:
        self._source, self._lock = source, threading.Lock()

    @property
    def is_known(self) -> bool:
        """Whether `values` costs nothing."""
        return isinstance(self._source, Values)

    @property
    def values(self) -> Values:
        """The values, computed now if they have not been."""
        with self._lock:
            if not isinstance(self._source, Values):
                self._source = self._source()
            return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return Closing, (self.values,)
