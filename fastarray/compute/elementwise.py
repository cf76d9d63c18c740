"""NumPy's elementwise operations and sums, spread over our threads."""

import math

import numpy as np

from fastarray.compute import threads

_SERIAL_CELLS = 2**18  # a smaller array is done before another thread could wake
_UNSHARED_CELLS = 2**11  # below this, the plainest call is the fastest


def _split_axis(shape: tuple[int, ...]) -> int:
    """The outermost axis that can be shared out evenly, or else the longest."""
    enough = 8 * threads.count()
    return next((k for k, size in enumerate(shape) if size >= enough), int(np.argmax(shape)))


def _part(array: np.ndarray, axis: int, start: int, stop: int) -> np.ndarray:
    return array[(slice(None),) * axis + (slice(start, stop),)]


def apply(
    function: np.ufunc, *operands: np.ndarray | float, out: np.ndarray | None = None
) -> np.ndarray:
    """``function(*operands, out=out)``; a new result is float64 in C order."""
    if out is None:
        out = np.empty(np.broadcast(*operands).shape)
    if out.size < _SERIAL_CELLS:
        return function(*operands, out=out)
    target, axis = out, _split_axis(out.shape)
    # NumPy would not recognise a broadcast view of `out`, and so would copy it.
    whole = [out if own is out else np.broadcast_to(own, out.shape) for own in operands]

    def work(start: int, stop: int) -> None:
        parts = (_part(operand, axis, start, stop) for operand in whole)
        function(*parts, out=_part(target, axis, start, stop))

    threads.run_ranges(work, out.shape[axis], out.size * threads.STREAM_FLOPS)
    return out


def copy(array: np.ndarray) -> np.ndarray:
    """A float64 copy in C order."""
    return apply(np.multiply, array, 1.0)


def sum_to(shape: tuple[int, ...], *operands: np.ndarray) -> np.ndarray:
    """Sum one array, or the product of two, over the axes where `shape` has length 1."""
    full = operands[0].shape
    if full == shape:
        return copy(operands[0]) if len(operands) == 1 else apply(np.multiply, *operands)
    axes = list(range(len(full)))
    kept = [k for k in axes if shape[k] > 1]
    if math.prod(full) < _UNSHARED_CELLS:
        others = tuple([k for k in axes if shape[k] == 1])
        whole = operands[0] if len(operands) == 1 else np.multiply(*operands, dtype=np.float64)
        return np.add.reduce(whole, others, np.float64).reshape(shape)
    axis = _split_axis(full)

    def work(start: int, stop: int) -> np.ndarray:
        parts = [item for x in operands for item in (_part(x, axis, start, stop), axes)]
        return np.einsum(*parts, kept, dtype=np.float64)  # type: ignore[call-overload]

    parts = threads.run_ranges(work, full[axis], math.prod(full) * threads.STREAM_FLOPS)
    if axis in kept:
        return np.concatenate(parts, axis=kept.index(axis)).reshape(shape)
    return np.reshape(sum(parts[1:], parts[0]), shape)


def count_to(shape: tuple[int, ...], mask: np.ndarray) -> np.ndarray:
    """`sum_to` for a mask, or for counts."""
    if mask.dtype == bool and mask.all():
        return np.full(shape, mask.size / math.prod(shape))
    return sum_to(shape, mask)


def sum_along(axis: int, *operands: np.ndarray) -> np.ndarray:
    """Sum one array, or the product of two, over every axis but one."""
    shape = operands[0].shape
    return sum_to(tuple(m if k == axis else 1 for k, m in enumerate(shape)), *operands).ravel()


def inner_products(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The (j, k) inner products of the arrays stacked in `x` (j, …) and `y` (k, …)."""
    size = math.prod(x.shape[1:])
    left, right = x.reshape(len(x), size), y.reshape(len(y), size)
    flops = size * (2.0 * len(x) * len(y) + threads.STREAM_FLOPS)
    first, *others = threads.run_ranges(lambda i, j: left[:, i:j] @ right[:, i:j].T, size, flops)
    return sum(others, first)


def dot(x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of two like-shaped arrays, summed in double precision."""
    if x.dtype == y.dtype == np.float32:
        return float(sum_to((1,), x.ravel(), y.ravel())[0])
    if x.size < _SERIAL_CELLS:
        return float(np.vdot(x, y))
    return float(inner_products(x[None], y[None])[0, 0])
