"""A factor whose inverse is tridiagonal, so that no step needs its matrix."""

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.factors.base import Factor, along_axis, empty_like, scaled


class MarkovFactor(Factor):
    """Levels in a chain, each independent of the earlier ones given its predecessor.

    The coordinates are (2, m) bands in chain order: a diagonal, then the entries between each
    level and the next, ending in a zero. A gradient keeps the band of ΣΓΣ and a scatter its own
    band, with off-diagonal entries doubled because each stands twice; a tangent is −dP.

    Parameters
    ----------
    deviations : (m,)
        Standard deviations, in chain order.
    links : (m − 1,)
        Correlations of neighbours.
    order : (m,)
        The level at each place in the chain.
    """

    product_flops = 200.0  # two recurrences, each of whose steps waits for the one before

    def __init__(self, deviations: np.ndarray, links: np.ndarray, order: np.ndarray) -> None:
        self.deviations, self.links, self.order = deviations, links, order
        self.size = len(order)
        self._place = np.argsort(order)
        self._sorted = bool((self._place == np.arange(self.size)).all())
        # P = L'L for the bidiagonal L with this diagonal and subdiagonal.
        self._own = 1 / (deviations * np.sqrt(np.append(1.0, (1 - links) * (1 + links))))
        self._previous = -links * deviations[1:] / deviations[:-1] * self._own[1:]

    def _in_chain_order(self, x: np.ndarray, axis: int) -> np.ndarray:
        return x if self._sorted else np.take(x, self.order, axis)

    def _two_passes(
        self, x: np.ndarray, axis: int, out: np.ndarray, scale: float, inverse: bool
    ) -> None:
        own, previous = self._own, self._previous
        scaled(self._in_chain_order(x, axis), scale, out)
        if inverse:
            compute.recur(out, axis, own, previous, 1, False)
            compute.recur(out, axis, own, previous, -1, False)
        else:
            compute.recur(out, axis, 1 / own, -previous / own[:-1], -1, True)
            compute.recur(out, axis, 1 / own, -previous / own[1:], 1, True)
        if not self._sorted:
            out[...] = np.take(out, self._place, axis)

    def _times(self, x: np.ndarray, axis: int) -> np.ndarray:
        out = empty_like(x)
        self.multiply(x, axis, out)
        return out

    def _band(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        a, b = self._in_chain_order(a, axis), self._in_chain_order(b, axis)
        early, late = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        band = np.zeros((2, self.size))
        band[0] = elementwise.sum_along(axis, a, b)
        if self.size > 1:
            band[1, :-1] = elementwise.sum_along(axis, a[early], b[late])
            band[1, :-1] += elementwise.sum_along(axis, a[late], b[early])
        return band

    def precision_band(self) -> np.ndarray:
        """The band of P, as a tangent."""
        band = np.zeros((2, self.size))
        band[0] = self._own**2 + np.append(self._previous**2, 0.0)
        band[1, :-1] = self._previous * self._own[1:]
        return band

    def _correlations(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Products of the links between places that broadcast against each other."""
        # Zero links and signs are counted apart, since logarithms cannot carry them.
        broken = self.links == 0
        steps = np.log(np.abs(np.where(broken, 1.0, self.links))), broken, self.links < 0
        decay, breaks, flips = (np.append(0, np.cumsum(step)) for step in steps)
        sign = 1 - 2 * (flips % 2)
        size = np.exp(-np.abs(decay[rows] - decay[columns])) * (breaks[rows] == breaks[columns])
        return sign[rows] * sign[columns] * size

    def logdet(self) -> float:
        return -2.0 * float(np.log(self._own).sum())

    def diagonal(self) -> np.ndarray:
        return self.deviations[self._place] ** 2

    def inverse_diagonal(self) -> np.ndarray:
        return self.precision_band()[0, self._place]

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        left, right = self._place[rows][:, None], self._place[columns]
        return self._correlations(left, right) * self.deviations[left] * self.deviations[right]

    def inverse_block(self, levels: np.ndarray) -> np.ndarray:
        band, places = self.precision_band(), self._place[levels]
        block = (places[:, None] + 1 == places) * band[1, places][:, None]
        return block + block.T + np.diag(band[0, places])

    def take(self, levels: np.ndarray) -> Factor:
        order = np.argsort(self._place[levels])
        places = self._place[levels][order]
        links = self._correlations(places[:-1], places[1:])
        return MarkovFactor(self.deviations[places], links, order)

    def coordinates(self) -> np.ndarray:
        return -self.precision_band()

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        self._two_passes(x, axis, out, scale, inverse=False)

    def solve(self, x: np.ndarray, axis: int, out: np.ndarray, scale: float = 1.0) -> None:
        self._two_passes(x, axis, out, scale, inverse=True)

    def colour(self, x: np.ndarray, axis: int) -> None:
        compute.recur(x, axis, 1 / self._own, -self._previous / self._own[1:], 1, True)
        if not self._sorted:
            x[...] = np.take(x, self._place, axis)

    def outer(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        return self._band(self._times(a, axis), self._times(b, axis), axis)

    def outer_solved(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        return self._band(a, self._times(b, axis), axis)

    def project(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        columns = self.block(np.arange(self.size), levels)
        return self._band(compute.matmul(columns, matrix), columns, 0)

    def project_scatter(self, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
        band, places = np.zeros((2, self.size)), self._place[levels]
        band[0, places] = matrix.diagonal()
        early, late = np.nonzero(places[:, None] + 1 == places)
        band[1, places[early]] = 2 * matrix[early, late]
        return band

    def sandwich(self, scatter: np.ndarray) -> np.ndarray:
        return scatter

    def expected_scatter(self, gradient: np.ndarray) -> np.ndarray:
        return self.logdet_gradient() + gradient

    def logdet_gradient(self) -> np.ndarray:
        neighbours = self.links * self.deviations[1:] * self.deviations[:-1]
        return np.array([self.deviations**2, np.append(2 * neighbours, 0.0)])

    def trace(self, gradient: np.ndarray) -> float:
        return float(np.vdot(gradient, self.precision_band()))

    def multiply_tangents(self, tangents: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
        chain = self._in_chain_order(self._times(x, axis), axis)
        own, link = (along_axis(tangents[:, row], axis, x.ndim) for row in range(2))
        # The zero that ends the band stops the rolls from wrapping around.
        stacked = own * chain + link * np.roll(chain, -1, axis) + np.roll(link * chain, 1, axis)
        return self._times(np.take(stacked, self._place, axis), axis)
