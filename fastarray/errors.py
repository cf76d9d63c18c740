"""The package's errors and warnings, and the wording they share."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


class InputError(ValueError):
    """Data, a model or a file that cannot be used. The message says why and what to do."""


class RepeatedCells(InputError):
    """A table has several records for a cell, so it is no array."""


class NotPositiveDefinite(InputError):
    """A covariance is singular to working precision. The optimisers catch this and step back."""

    def __init__(self, *details: object) -> None:
        super().__init__(
            *details
            or [
                "The covariance of the observed cells is singular to working precision. "
                "Use a model with a noise term, shrinkage or fewer parameters."
            ]
        )


class DataWarning(UserWarning):
    """The data limit what the fit can say, or were adjusted before use."""


class ConvergenceWarning(UserWarning):
    """The fit did not reach a maximum of the likelihood."""


Notice = tuple[str, type[Warning]]
_collected: ContextVar[list[Notice] | None] = ContextVar("fastarray_warnings", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Hold back this thread's warnings, which `warnings.catch_warnings` cannot do safely."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


def caller() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and its depth, where this function's is 1."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Give a warning that points at the caller's line, outside this package."""
    if (notices := _collected.get()) is not None:
        if (message, category) not in notices:
            notices.append((message, category))
        return
    warnings.warn(message, category, stacklevel=caller()[1] - 1)


def require_observed(n_obs: int) -> None:
    """Refuse data in which every value is missing."""
    if not n_obs:
        raise InputError("y has no observed cell: every value is missing.")


def list_some(items: Iterable[object], total: int | None = None, most: int = 10) -> str:
    """Join items for a message, counting those past the first `most` of `total`."""
    listed = list(items)
    hidden = (len(listed) if total is None else total) - min(most, len(listed))
    text = ", ".join(str(item) for item in listed[:most])
    return f"{text} and {hidden:,} more" if hidden > 0 else text
