"""The masked solve for many small blocks, several at a time in the lanes of a vector.

A block is so small that its whole Kronecker product can be written out as a table, from which
each block's matrix is picked.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastarray.compute import threads
from fastarray.compute.lane_loops import scatter_groups, solve_groups, solving_room
from fastarray.compute.simd import LANES
from fastarray.errors import NotPositiveDefinite

_NO_CELLS = np.zeros((0, 0))


def _tables(factors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The Kronecker product of the factors from each one on."""
    tables = [factors[-1]]
    for factor in factors[-2::-1]:
        product = factor[:, None, :, None] * tables[0][:, None]
        tables.insert(0, product.reshape(len(factor) * len(tables[0]), -1))
    return tables


def _by_factor(
    weights: np.ndarray, factors: Sequence[np.ndarray], tables: list[np.ndarray]
) -> list[np.ndarray]:
    """The derivatives of the inner product of `weights` and the whole table, by each factor."""
    derivatives = []
    for factor, rest in zip(factors, tables[1:], strict=False):
        m, n = len(factor), len(rest)
        pairs = weights.reshape(m, n, m, n).swapaxes(1, 2).reshape(m * m, n * n)
        derivatives.append(pairs.dot(rest.ravel()).reshape(m, m))
        weights = factor.ravel().dot(pairs).reshape(n, n)
    return [*derivatives, weights]


class LaneGroups:
    """The blocks of a mask (blocks, m1, …), in groups that select about as many cells.

    They select their missing cells if `by_missing`, and else the observed ones; `sizes` says how
    many. `flops` is the cost of a block of each size.
    """

    def __init__(
        self, observed: np.ndarray, by_missing: bool, sizes: np.ndarray, flops: np.ndarray
    ) -> None:
        # A read-only array would make Numba compile the kernel a second time.
        rows = observed.reshape(len(observed), -1)
        self.mask = (rows if rows.flags.carray else rows.copy()).view(np.uint8)
        self.by_missing, self.sizes, self.largest = by_missing, sizes, int(sizes.max())
        self.orders = np.array(observed.shape[1:])
        # Short integers are sorted in linear time.
        order = sizes.astype(np.uint16).argsort(kind="stable")
        self.order = np.concatenate([order, order[-1:].repeat(-len(order) % LANES)])
        self.flops = LANES * flops[sizes[self.order[LANES - 1 :: LANES]]]


class LaneSolver:
    """The inverse of ``A_b = Σ_t weights[b, t] ⊗_k factors[t][k]`` on the cells of each block b.

    A single term has no weights. The inverses are rebuilt for each solve.

    Attributes
    ----------
    logdets : (blocks,)
    scatters : list of lists of matrices
        The derivative of the sum of the log-determinants by each factor.
    traces : (blocks, terms)
        The derivative of each log-determinant by the logarithms of its weights, for a sum.

    The first solve fills these in.
    """

    def __init__(
        self,
        groups: LaneGroups,
        factors: Sequence[Sequence[np.ndarray]],
        scales: np.ndarray,
        weights: np.ndarray = _NO_CELLS,
    ) -> None:
        self._groups, self._factors, self._scales, self._weights = groups, factors, scales, weights
        self._partial_tables = [_tables(term) for term in factors]
        self._tables = np.array([tables[0] for tables in self._partial_tables])
        self._first_term = np.concatenate(factors[0], axis=None)
        self.logdets, self.traces = np.empty(len(scales)), np.empty(weights.shape)
        self.scatters: list[list[np.ndarray]] = []

    def _run(self, x: np.ndarray, out: np.ndarray, diagonals: np.ndarray) -> None:
        groups, tables, summarise = self._groups, self._tables, not self.scatters
        n_terms, n_cells = tables.shape[:2]
        n_scratch, n_places = solving_room(n_cells, groups.largest, n_terms)

        def solve(start: int, stop: int) -> np.ndarray:
            sums = np.zeros(tables.shape if summarise else (0, 0, 0))
            solve_groups(
                groups.order, start, stop, groups.mask, groups.by_missing, tables, self._weights,
                self._scales, self._first_term, groups.orders, x, out, summarise, self.logdets,
                sums, self.traces, diagonals, groups.largest,
                np.empty(n_scratch), np.zeros(n_places, np.intp),
            )  # fmt: skip
            return sums

        flops = groups.flops if len(x) == 1 else groups.flops * (1 + len(x) / 4)
        sums, *others = threads.run_ranges(solve, len(flops), flops)
        if not summarise:
            return
        if not math.isfinite(self.logdets.sum()):
            raise NotPositiveDefinite
        for other in others:
            sums += other
        # The loops walk the lower triangle of minus the inverse.
        for term, factors in enumerate(self._factors):
            sums[term].ravel()[:: n_cells + 1] *= 0.5
            halves = _by_factor(-sums[term], factors, self._partial_tables[term])
            self.scatters.append([half + half.T for half in halves])

    def solve(self, x: np.ndarray, out: np.ndarray) -> None:
        """Solve for (right-hand sides, blocks, …) arrays in C order.

        On the observed side, `out` is the inverse times `x`, and zero in other cells. On the
        missing side, the selected cells of `x` become those that make ``A x`` zero there, and
        `out` is ``A x``. Either way, each block of `out` is divided by its scale.
        """
        if not (x.flags.carray and out.flags.carray):
            raise ValueError("Both arrays must be writable and in C order.")
        shape = len(x), *self._groups.mask.shape
        self._run(x.reshape(shape), out.reshape(shape), _NO_CELLS)

    def diagonals(self) -> np.ndarray:
        """(blocks, cells): the diagonal of each inverse, and zeros in the other cells."""
        diagonals = np.zeros(self._groups.mask.shape)
        nothing = np.zeros((0, *diagonals.shape))
        self._run(nothing, nothing, diagonals)
        return diagonals


def cross_scatters(x: np.ndarray, y: np.ndarray, orders: np.ndarray) -> list[np.ndarray]:
    """`cross_scatter` along each of the last axes, whose lengths are `orders`, in one pass."""
    lengths = orders.tolist()
    n_cells, n_entries = math.prod(lengths), sum([m * m for m in lengths])
    x, y, room = x.reshape(-1, n_cells), y.reshape(-1, n_cells), (n_cells + LANES) * LANES

    def scatter(start: int, stop: int) -> np.ndarray:
        sums, scratch = np.empty(n_entries), np.zeros(2 * room + (n_entries + 1) * LANES)
        scatter_groups(x, y, start, stop, orders, sums, scratch, np.empty(LANES, np.intp))
        return sums

    flops = x.size * (2.0 * sum(lengths) + threads.STREAM_FLOPS)
    first, *others = threads.run_ranges(scatter, -(-len(x) // LANES), flops)
    entries, scatters = sum(others, first), []
    for m in lengths:
        scatters.append(entries[: m * m].reshape(m, m))
        entries = entries[m * m :]
    return scatters
