"""The compiled inverse and masked solve, against NumPy."""

import math
from functools import reduce

import numpy as np
import pytest
import simulate
from checks import assert_close
from numpy.testing import assert_array_equal

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.compute.inverse import LARGEST_SERIAL
from fastarray.compute.patterns import Patterns
from fastarray.errors import NotPositiveDefinite


def inverted(matrix):
    size = len(matrix)
    work = compute.padded_square(size)
    work[:size, :size] = np.tril(matrix)
    with threads.limit(3):
        return compute.invert(work, size), -np.tril(work[:size, :size])


@pytest.mark.parametrize(
    "size",
    [
        *range(1, 19),
        63,
        128,
        129,
        144,
        145,
        *range(LARGEST_SERIAL - 1, LARGEST_SERIAL + 2),
        576,
        577,
        803,
    ],
)
def test_invert_on_both_sides_of_its_switch(size):
    matrix = simulate.covariance(size, np.random.default_rng(size))
    logdet, lower = inverted(matrix)
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    assert_close(lower, np.tril(np.linalg.inv(matrix)), 1e-12)


@pytest.mark.parametrize("size", [7, LARGEST_SERIAL + 1])
@pytest.mark.parametrize("typical", [1e-100, 1.0, 1e100])
def test_invert_does_not_depend_on_units(size, typical):
    rng = np.random.default_rng(0)
    matrix, units = simulate.covariance(size, rng), typical * 10 ** rng.uniform(-8, 8, size)
    logdet, lower = inverted(matrix * np.outer(units, units))
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1] + 2 * np.log(units).sum())
    assert_close(lower * np.outer(units, units), np.tril(np.linalg.inv(matrix)), 1e-12)


@pytest.mark.parametrize("size", [6, LARGEST_SERIAL + 1])
@pytest.mark.parametrize("place", [0, 3, -1])
@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan])
def test_invert_reports_a_matrix_that_is_not_definite(size, place, pivot):
    matrix = np.eye(size)
    matrix[place, place] = pivot
    assert math.isnan(inverted(matrix)[0])


def test_independent_columns_prefer_the_earlier_ones():
    a, b, c = np.random.default_rng(0).normal(size=(3, 10))
    x = np.column_stack([a, -a, b, a + b, c, c - a])
    x = np.insert(x / np.linalg.norm(x, axis=0), 2, 0.0, axis=1)
    assert_array_equal(np.flatnonzero(compute.independent_columns(x.T @ x, 1e-11)), [0, 3, 5])


# The shape of a block, each pattern's (cells, blocks), and the patterns whose inverse is kept.
BLOCKS = {
    "every_small_size": ((5, 4), [(size, 1) for size in range(21)], []),
    "five_axes": ((2, 3, 1, 2, 2), [(7, 2), (24, 1), (1, 3)], []),
    "around_a_strip": ((20, 14), [(127, 1), (128, 1), (129, 2), (260, 1)], []),
    "around_a_batch": ((4, 3), [(5, 2), (9, 3), (3, 64), (10, 65), (8, 300)], []),
    "large_and_small": ((40, 15), [(30, 2), (LARGEST_SERIAL + 21, 2), (9, 1)], [1]),
    "shared_by_many": ((10, 8), [(61, 1100), (7, 2)], [0]),
}


@pytest.mark.parametrize("n_terms", [1, 2])
@pytest.mark.parametrize(("shape", "sizes", "kept"), BLOCKS.values(), ids=BLOCKS)
def test_masked_solve_and_its_scatter(shape, sizes, kept, n_terms):
    rng, n_cells = np.random.default_rng(0), math.prod(shape)
    masks = np.array([rng.permutation(n_cells) < size for size, _ in sizes])
    kinds = rng.permutation(np.repeat(np.arange(len(sizes)), [count for _, count in sizes]))
    patterns = Patterns.group(masks[kinds].reshape(-1, *shape), kinds)
    factors = [[simulate.covariance(m, rng) for m in shape] for _ in range(n_terms)]
    used = [
        [f[np.ix_(levels, levels)] for f, levels in zip(term, patterns.used_levels, strict=True)]
        for term in factors
    ]
    weights = rng.uniform(0.5, 2, (len(patterns.sizes), n_terms))
    source = rng.normal(size=(2, len(kinds), n_cells))
    target = np.ones(source.shape)
    with threads.limit(3):
        inverses = compute.BlockInverses(patterns, used, weights)
        # The first solve also gathers the summaries, and the second must leave them alone.
        inverses.add_solution(source, target, 2.0)
        inverses.add_solution(source, target, -1.0)
    assert list(inverses._kept) == kept

    terms = np.array([reduce(np.kron, term) for term in factors])
    expected, by_entry = np.ones(source.shape), np.zeros(terms.shape)
    for p, kind in enumerate(np.flatnonzero(masks.any(axis=1))):
        cells, blocks = np.flatnonzero(masks[kind]), np.flatnonzero(kinds == kind)
        own = terms[:, cells[:, None], cells]
        inverse = np.linalg.inv(np.tensordot(weights[p], own, 1))
        expected[:, blocks[:, None], cells] += source[:, blocks[:, None], cells] @ inverse
        by_entry[:, cells[:, None], cells] += len(blocks) * np.multiply.outer(weights[p], inverse)
        assert_close(inverses.logdets[p], -np.linalg.slogdet(inverse)[1])
        assert_close(inverses.diagonals[patterns.cell_range(p)], inverse.diagonal())
        assert_close(inverses.traces[p], np.tensordot(own, inverse))
    assert_close(target, expected)
    for t, k in np.ndindex(n_terms, len(shape)):
        others = reduce(np.kron, [f * 0 + 1 if j == k else f for j, f in enumerate(factors[t])])
        levels = np.indices(shape)[k].reshape(-1, 1) == patterns.used_levels[k]
        assert_close(inverses.scatters[t][k], levels.T @ (by_entry[t] * others) @ levels)


@pytest.mark.parametrize("size", [3, LARGEST_SERIAL + 1])
def test_masked_solve_refuses_a_singular_block(size):
    patterns = Patterns.group(np.ones((1, size), dtype=bool), np.zeros(1, dtype=int))
    x = np.ones((1, 1, size))
    with pytest.raises(NotPositiveDefinite):
        inverses = compute.BlockInverses(patterns, [[np.ones((size, size))]], np.ones((1, 1)))
        inverses.add_solution(x, x.copy(), 1.0)


@pytest.mark.parametrize("shape", [(3, 4, 5), (601, 30, 40), (2, 3, 120_001)])
def test_elementwise_work_is_the_same_when_threads_share_it(shape):
    x, y = np.random.default_rng(0).normal(size=(2, *shape))
    with threads.limit(3):
        assert_array_equal(elementwise.apply(np.subtract, x, y[:1]), x - y[:1])
        assert_close(elementwise.dot(x, y), np.vdot(x, y), 1e-11)
        for axes in [(), (0,), (1,), (2,), (0, 2), (0, 1, 2)]:
            expected = (x * y).sum(axis=axes, keepdims=True)
            assert_close(elementwise.sum_to(expected.shape, x, y), expected, 1e-11)
            counts = (x > 0).sum(axis=axes, keepdims=True)
            assert_array_equal(elementwise.sum_to(counts.shape, x > 0), counts)


@pytest.mark.parametrize(("rows", "columns"), [(501, 200), (200, 501)])
def test_matmul_is_the_same_when_threads_share_it(rows, columns):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(150, rows)).T, rng.normal(size=(150, columns))
    with threads.limit(3):
        assert_close(compute.matmul(a, b), a @ b, 1e-13)


@pytest.mark.parametrize(
    ("counts", "depth"), [([1], 1), ([3, 0, 8, 9], 5), ([48, 49, 1, 100], 70), ([200, 150], 300)]
)
def test_spectral_block_and_its_derivatives(counts, depth):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(len(counts)), counts)
    rows, size = rng.normal(size=(len(groups), depth)), len(groups)
    block, matrix = compute.SpectralBlock(groups, rows), compute.padded_square(size)
    weights = rng.normal(size=(len(counts), len(counts), block.depth))
    derivatives = np.zeros(weights.shape)
    with threads.limit(3):
        block.build(weights, matrix)
        block.contract(matrix, 2.0, derivatives)
    members = [rows[groups == group] for group in range(len(counts))]
    expected = np.block(
        [
            [a * weights[i, j, :depth] @ b.T for j, b in enumerate(members)]
            for i, a in enumerate(members)
        ]
    )
    assert_close(np.tril(matrix[:size, :size]), np.tril(expected), 1e-12)
    lower = 2 * np.tril(expected, -1) + np.diag(expected.diagonal())
    for i, j in np.ndindex(weights.shape[:2]):
        own = members[i] * (lower[groups == i][:, groups == j] @ members[j])
        assert_close(derivatives[i, j, :depth], own.sum(axis=0), 1e-12)


@pytest.mark.parametrize("size", [1, 2, 32, 33, 70])
def test_whole_inverse_on_both_sides_of_its_switch(size):
    matrix = simulate.covariance(size, np.random.default_rng(size))
    inverse, logdet = compute.inverse_of(matrix)
    assert_close(inverse, np.linalg.inv(matrix), 1e-12)
    assert_array_equal(inverse, inverse.T)
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
    for pivot in (0.0, -1.0, np.nan):
        matrix[-1, -1] = pivot
        assert math.isnan(compute.inverse_of(matrix)[1])
