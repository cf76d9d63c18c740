"""A covariance applied to the caller's whole array, missing cells and all."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.data.grid import spread_levels
from fastarray.factors import IdentityFactor, Kronecker, RidgeFactor, Term
from fastarray.solvers.averages import Average
from fastarray.solvers.layout import Layout, Slot


def _apply(
    term: Term, operation: Callable[[Kronecker, np.ndarray], np.ndarray], stack: np.ndarray
) -> np.ndarray:
    levels = {axes: np.arange(factor.size) for axes, factor in term.factors.items()}
    layout = Layout(stack.shape[1:], [Slot(*item) for item in levels.items()], levels)
    return layout.unpack(operation(layout.assemble(term), elementwise.copy(layout.pack(stack))))


def multiply(terms: list[Term], stack: np.ndarray) -> np.ndarray:
    """V x for each array in a (k, …) stack."""
    return reduce(
        np.add, (_apply(term, lambda v, x: v.multiply(x, x), stack) for term in terms if term.scale)
    )


def _colour(product: Kronecker, noise: np.ndarray) -> np.ndarray:
    """By each kernel's symmetric root, since its eigenvectors change with the number of threads."""
    for axis, factor in enumerate(product.factors, 1):
        if isinstance(factor, RidgeFactor):
            compute.mode_product(noise, factor.kernel.transposed_basis, axis, noise)
    return product.colour(noise)


def _draw(term: Term, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """One factor may make its own draws, which the others then colour."""
    for (axis, *joined), factor in term.factors.items():
        others = shape[: axis + 1] + shape[axis + 2 :]
        if not joined and (own := factor.draw(math.prod(others), rng)) is not None:
            rest = Term(term.scale, {**term.factors, (axis,): IdentityFactor(factor.size)})
            stack = np.moveaxis(own.reshape(factor.size, *others), 0, axis + 1)
            return _apply(rest, _colour, np.ascontiguousarray(stack))
    return _apply(term, _colour, rng.standard_normal(shape))


def sample(terms: list[Term], shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draws from N(0, V), where `shape` is (draws, …)."""
    return reduce(np.add, (_draw(term, shape, rng) for term in terms if term.scale))


def _moments(term: Term, shape: tuple[int, ...], left: Average, right: Average) -> np.ndarray:
    """A term's covariances between two averages, of which `right` is over at least as much."""
    varying = [{axis, *np.flatnonzero(np.array(w.shape) > 1)} for axis, w in right.weights.items()]
    # Factors that one set of weights ties together are multiplied together.
    groups = [set(axes) for axes in term.factors]
    for own in varying:
        groups = [g for g in groups if not g & own] + [set().union(*(g for g in groups if g & own))]
    parts = []
    for group in groups:
        factors = {axes: f for axes, f in term.factors.items() if axes[0] in group}
        if not right.within(group).weights:
            parts += [spread_levels(f.diagonal(), axes, shape) for axes, f in factors.items()]
            continue
        factors |= {(k,): IdentityFactor(1) for k in range(len(shape)) if k not in group}
        kept = right.shape(tuple(m if k in group else 1 for k, m in enumerate(shape)))
        units = np.eye(math.prod(kept)).reshape(-1, *kept)
        product = multiply([Term(1.0, factors)], right.within(group).spread(units))
        parts.append(np.sum(left.within(group).of(product) * units, axis=0))
    return term.scale * reduce(np.multiply, parts)


def variances(
    terms: list[Term],
    shape: tuple[int, ...],
    average: Average | None = None,
    centre: Average | None = None,
) -> np.ndarray:
    """The variances of the cells or of their `average`; or of its difference from its `centre`."""
    average = average or Average()

    def covariances(left: Average, right: Average) -> np.ndarray:
        own = (_moments(term, shape, left, right) for term in terms if term.scale)
        return reduce(np.add, own, np.zeros(left.shape(shape)))

    if centre is None or not centre.weights:
        return covariances(average, average)
    both = average | centre
    return covariances(average, average) - 2 * covariances(average, both) + covariances(both, both)


def noise_terms(terms: list[Term], signal: list[Term]) -> list[Term]:
    """V less its signal, whose terms are V's in turn: of scale 0, or with some ridges taken off."""
    noise = []
    for term, kept in zip(terms, signal, strict=True):
        factors = dict(term.factors)
        for axes, clean in kept.factors.items() if kept.scale else ():
            if (ridge := float(np.mean(factors[axes].diagonal() - clean.diagonal()))) > 0:
                noise.append(
                    Term(term.scale * ridge, {**factors, axes: IdentityFactor(clean.size)})
                )
                factors[axes] = clean
        noise += [] if kept.scale else [term]
    return noise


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
