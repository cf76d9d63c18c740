"""Products and solves with a bidiagonal matrix along one axis."""

import math

import numpy as np

from fastarray.compute import threads
from fastarray.compute.jit import kernel
from fastarray.compute.simd import at

_RUN = 256  # fibres advanced together: enough to fill vectors, few enough to stay in the cache


@kernel
def _recur(
    x: np.ndarray, own: np.ndarray, link: np.ndarray, step: int, feedback: bool,
    after: int, start: int, stop: int,
) -> None:  # fmt: skip
    length = len(own)
    # Visiting the neighbour first feeds its new value back; visiting it last uses its old one.
    ascending = (step > 0) == feedback
    first = start
    while first < stop:
        slab, offset = divmod(first, after)
        run = min(_RUN, after - offset, stop - first)
        for visit in range(length):
            level = visit if ascending else length - 1 - visit
            row = at(x, (slab * length + level) * after + offset)
            weight = own[level]
            if 0 <= level - step < length:
                neighbour, pull = at(row, -step * after), link[min(level, level - step)]
                for j in range(run):
                    row[j] = weight * row[j] + pull * neighbour[j]
            else:
                for j in range(run):
                    row[j] *= weight
        first += run


def recur(
    x: np.ndarray, axis: int, own: np.ndarray, link: np.ndarray, step: int, feedback: bool
) -> None:
    """In place along `axis`, ``x[i] = own[i] x[i] + link x[i − step]``, with `step` 1 or −1.

    ``link[i]`` joins levels i and i + 1. With `feedback` the neighbour has its new value, which
    solves a bidiagonal system; without, it has its old one, which multiplies.
    """
    after, flat = math.prod(x.shape[axis + 1 :]), x.reshape(-1)
    own, link = np.array(own, x.dtype), np.array(link, x.dtype)
    threads.run_ranges(
        lambda start, stop: _recur(flat, own, link, step, feedback, after, start, stop),
        x.size // len(own),
        2 * x.size * threads.STREAM_FLOPS,
    )
