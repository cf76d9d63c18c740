"""Completed arrays for multiple imputation: conditional means plus draws of their errors."""

import math
from collections.abc import Callable

import numpy as np

from fastarray.compute import machine

# Drawn together. A solve holds several arrays of this size, and fewer would not keep it busy.
_BATCH_CELLS = 2**21
_STREAM = 7  # so that draws share no random numbers with data simulated from the same seed


def require_room(n: int, shape: tuple[int, ...]) -> None:
    """Refuse more draws than memory can hold, before any work is done."""
    machine.require_memory(
        8.0 * n * math.prod(shape),
        f"Holding {n:,} draws of {math.prod(shape):,} cells",
        "Take fewer at a time, each time with another seed.",
    )


def draws_around(
    values: np.ndarray,
    is_random: np.ndarray,
    draw_errors: Callable[[int, np.random.Generator], np.ndarray],
    n: int,
    seed: int,
) -> np.ndarray:
    """(n, …) copies of `values`, with errors added to the cells that are random."""
    draws, rng = np.repeat(values[None], n, axis=0), np.random.default_rng([seed, _STREAM])
    step = max(1, _BATCH_CELLS // values.size)
    for batch in np.split(draws, range(step, n, step)) if is_random.any() else ():
        np.add(batch, draw_errors(len(batch), rng), out=batch, where=is_random)
    return draws
