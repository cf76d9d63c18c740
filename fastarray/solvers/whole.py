"""A covariance applied to the caller's whole array, missing cells and all."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from fastarray.compute import elementwise
from fastarray.data.grid import spread_levels
from fastarray.factors import Kronecker, Term
from fastarray.solvers.layout import Layout, Slot


def _apply(
    term: Term, operation: Callable[[Kronecker, np.ndarray], np.ndarray], stack: np.ndarray
) -> np.ndarray:
    levels = {axes: np.arange(factor.size) for axes, factor in term.factors.items()}
    layout = Layout(stack.shape[1:], [Slot(*item) for item in levels.items()], levels)
    return layout.unpack(operation(layout.assemble(term), elementwise.copy(layout.pack(stack))))


def multiply(terms: list[Term], stack: np.ndarray) -> np.ndarray:
    """V x for each array in a (k, …) stack."""
    return reduce(np.add, (_apply(term, lambda v, x: v.multiply(x, x), stack) for term in terms))


def sample(terms: list[Term], shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draws from N(0, V), where `shape` is (draws, …)."""
    draws = (_apply(term, Kronecker.colour, rng.standard_normal(shape)) for term in terms)
    return reduce(np.add, draws)


def variances(terms: list[Term], shape: tuple[int, ...]) -> np.ndarray:
    """The diagonal of V, shaped like the array."""
    total = np.zeros(shape)
    for term in terms:
        own = [spread_levels(f.diagonal(), axes, shape) for axes, f in term.factors.items()]
        total += term.scale * reduce(np.multiply, own)
    return total


def dense(terms: list[Term], shape: tuple[int, ...]) -> np.ndarray:
    """V as a matrix, for the cells in C order."""
    cells = np.indices(shape).reshape(len(shape), -1)
    total = np.zeros((cells.shape[1],) * 2)
    for term in terms:
        product = np.full(total.shape, term.scale)
        for axes, factor in term.factors.items():
            levels = np.ravel_multi_index(tuple(cells[list(axes)]), [shape[k] for k in axes])
            product *= factor.block(levels, levels)
        total += product
    return total
