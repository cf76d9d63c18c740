"""The leading eigenvectors of the covariance of one replicate."""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fastarray.data.grid import Axes, seen_levels, spread_levels
from fastarray.factors import Term
from fastarray.factors.spectral import decompose
from fastarray.solvers import whole

_LARGEST_DENSE = 1500  # cells; up to here a whole decomposition is quick, and surer than Lanczos


def leading_products(spectra: Sequence[np.ndarray], count: int) -> list[tuple[int, ...]]:
    """Which entries of some descending spectra give the `count` largest products, in order."""

    def entry(index: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        return -math.prod(spectrum[i] for spectrum, i in zip(spectra, index, strict=True)), index

    first = (0,) * len(spectra)
    frontier, met = [entry(first)], {first}
    found: list[tuple[int, ...]] = []
    while len(found) < count:
        found.append(index := heapq.heappop(frontier)[1])
        for k, spectrum in enumerate(spectra):
            following = (*index[:k], index[k] + 1, *index[k + 1 :])
            if following[k] < len(spectrum) and following not in met:
                met.add(following)
                heapq.heappush(frontier, entry(following))
    return found


def _signed(vectors: np.ndarray) -> np.ndarray:
    """Columns with their largest entry positive."""
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])


@dataclass(frozen=True)
class Components:
    """Component i is the outer product of column i of each group's (levels, n) loadings."""

    variances: np.ndarray
    total: float
    loadings: dict[Axes, np.ndarray]
    shape: tuple[int, ...]  # of the data, with one replicate

    def component(self, index: int) -> np.ndarray:
        """One component, shaped like a replicate."""
        own = [spread_levels(m[:, index], axes, self.shape) for axes, m in self.loadings.items()]
        return reduce(np.multiply, own)[0].copy()

    def scores(self, centred: np.ndarray) -> np.ndarray:
        """(replicates, n): the inner products with each component."""
        rows = centred.reshape(len(centred), -1)
        return np.column_stack(
            [rows @ self.component(i).ravel() for i in range(len(self.variances))]
        )


def principal_components(
    terms: list[Term], unknown: np.ndarray, shape: tuple[int, ...], count: int
) -> Components:
    """For terms with one level on axis 0. Cells that are `unknown` get no loading."""
    known = np.broadcast_to(~unknown, shape)
    total = float(whole.variances(terms, shape)[known].sum())
    if len(terms) > 1:
        variances, vectors = _of_sum(terms, known, count)
        return Components(variances, total, {tuple(range(1, len(shape))): _signed(vectors)}, shape)
    spectra, bases = [], {}
    for axes, factor in terms[0].factors.items():
        if axes != (0,):
            seen = seen_levels(known, axes)
            values, vectors = decompose(factor.block(seen, seen))
            spectra.append(np.maximum(values[::-1], 0.0))
            bases[axes] = np.zeros((factor.size, len(seen)))
            bases[axes][seen] = _signed(vectors[:, ::-1])
    picks = np.array(leading_products(spectra, count)).T
    variances = terms[0].scale * np.prod(
        [s[pick] for s, pick in zip(spectra, picks, strict=True)], axis=0
    )
    loadings = {
        axes: basis[:, pick] for (axes, basis), pick in zip(bases.items(), picks, strict=True)
    }
    return Components(variances, total, loadings, shape)


def _lanczos(
    multiply: Callable[[np.ndarray], np.ndarray], size: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs that include the `count` leading ones, from products with (k, size) rows."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    rng, values, vectors = np.random.default_rng(0), np.zeros(0), np.zeros((size, 0))

    def deflated(x: np.ndarray) -> np.ndarray:
        return multiply(x.reshape(1, -1))[0] - vectors @ (values * (x.ravel() @ vectors))

    operator = LinearOperator((size, size), deflated, dtype=float)
    # One run can miss copies of a repeated eigenvalue, so search again in what is left.
    while True:
        wanted = 1 if len(values) else count
        more, directions = eigsh(operator, wanted, which="LA", v0=rng.standard_normal(size))
        if len(values) and more[0] <= np.sort(values)[-count] + 1e-12 * values.max():
            return values, vectors
        values, vectors = np.append(values, more), np.hstack([vectors, directions])


def _of_sum(terms: list[Term], known: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A sum has no separable eigenvectors, so they are found from products with it."""
    cells = np.flatnonzero(known)

    def multiply(rows: np.ndarray) -> np.ndarray:
        stack = np.zeros((len(rows), known.size))
        stack[:, cells] = rows
        return whole.multiply(terms, stack.reshape(-1, *known.shape)).reshape(stack.shape)[:, cells]

    if len(cells) <= max(_LARGEST_DENSE, 2 * count):
        values, vectors = decompose(multiply(np.eye(len(cells))))
    else:
        values, vectors = _lanczos(multiply, len(cells), count)
    leading, embedded = np.argsort(values)[::-1][:count], np.zeros((known.size, count))
    embedded[cells] = vectors[:, leading]
    return values[leading], embedded
