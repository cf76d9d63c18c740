"""Small blocks in the lanes of vectors, against NumPy on each block alone."""

import math
from functools import reduce

import numpy as np
import pytest
import simulate
from checks import assert_close
from numpy.testing import assert_array_equal

from fastarray import compute
from fastarray.compute import threads
from fastarray.errors import NotPositiveDefinite

# The shape of a block, and the cells that each block selects.
BLOCKS = {
    "every_size": ((5, 4), range(21)),
    "one_size_in_each_group": ((13,), np.repeat(range(14), 8)),
    "one_block": ((3, 3), [5]),
    "one_cell": ((1,), [1, 0, 1]),
    "one_over_a_group": ((7, 1), [3] * 9),
    "one_short_of_two_groups": ((2, 3, 1, 2, 2), [7, 24, 1] * 5),
    "far_apart_in_one_group": ((5, 7, 3), [0, 96, 1, 95, 50]),
}


def groups_of(selected, shape, by_missing):
    observed = (selected != by_missing).reshape(-1, *shape)
    # At this cost, every thread gets a share.
    flops = np.full(selected.shape[1] + 1, 1e7)
    return compute.LaneGroups(observed, by_missing, selected.sum(axis=1), flops)


@pytest.mark.parametrize(("by_missing", "n_terms"), [(True, 1), (False, 1), (False, 3)])
@pytest.mark.parametrize(("shape", "sizes"), BLOCKS.values(), ids=BLOCKS)
def test_solve_and_its_summaries(shape, sizes, by_missing, n_terms):
    rng, n_cells = np.random.default_rng(0), math.prod(shape)
    selected = np.array([rng.permutation(n_cells) < size for size in rng.permutation(sizes)])
    factors = [[simulate.covariance(m, rng) for m in shape] for _ in range(n_terms)]
    scales = rng.uniform(0.5, 2, len(sizes))
    weights = rng.uniform(0.5, 2, (len(sizes), n_terms)) ** (n_terms > 1)
    given = rng.normal(size=(2, len(sizes), n_cells))
    x, out = given.copy(), np.full(given.shape, np.nan)
    with threads.limit(3):
        solver = compute.LaneSolver(
            groups_of(selected, shape, by_missing), factors, scales, weights
        )
        # The first solve also gathers the summaries, and the others must leave them alone.
        solver.solve(x[:1], out[:1])
        solver.solve(x[1:], out[1:])
        diagonals = solver.diagonals()

    terms = np.array([reduce(np.kron, term) for term in factors])
    by_entry = np.zeros(terms.shape)
    for b, cells in enumerate(selected):
        whole, inverse = np.tensordot(weights[b], terms, 1), np.zeros((n_cells, n_cells))
        own = np.ix_(cells, cells)
        inverse[own] = np.linalg.inv(whole[own])
        by_entry += np.multiply.outer(weights[b], inverse)
        filled = given[:, b] - by_missing * given[:, b] @ whole @ inverse
        expected = filled @ (whole if by_missing else inverse) / scales[b]
        np.testing.assert_allclose([x[:, b], out[:, b]], [filled, expected], atol=1e-10)
        assert solver.logdets[b] == pytest.approx(np.linalg.slogdet(whole[own])[1], abs=1e-10)
        assert_close(diagonals[b], inverse.diagonal())
        if n_terms > 1:
            assert_close(solver.traces[b], weights[b] * np.tensordot(terms, inverse))
    for t, k in np.ndindex(n_terms, len(shape)):
        others = reduce(np.kron, [f * 0 + 1 if j == k else f for j, f in enumerate(factors[t])])
        levels = np.indices(shape)[k].reshape(-1, 1) == np.arange(shape[k])
        assert_close(solver.scatters[t][k], levels.T @ (by_entry[t] * others) @ levels)


def solved(selected, matrix, x):
    solver = compute.LaneSolver(
        groups_of(selected, (len(matrix),), False), [[matrix]], np.ones(len(selected))
    )
    solver.solve(x, out := np.empty(x.shape))
    return solver, out


@pytest.mark.parametrize("typical", [1e-100, 1.0, 1e100])
def test_determinants_do_not_leave_the_range_of_a_float(typical):
    rng = np.random.default_rng(0)
    matrix, units = simulate.covariance(30, rng), typical * 10 ** rng.uniform(-8, 8, 30)
    x = rng.normal(size=(1, 1, 30))
    solver, out = solved(np.ones((1, 30), dtype=bool), matrix * np.outer(units, units), x * units)
    assert_close(solver.logdets[0], np.linalg.slogdet(matrix)[1] + 2 * np.log(units).sum())
    assert_close(out * units, x @ np.linalg.inv(matrix), 1e-11)


@pytest.mark.parametrize("block", [0, 5, 10])
@pytest.mark.parametrize("cells", [[0], [3], [6], [1, 2]])
@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan, np.inf])
def test_one_block_that_is_not_definite_is_refused(block, cells, pivot):
    matrix, selected, x = np.eye(7), np.ones((11, 7), dtype=bool), np.ones((1, 11, 7))
    matrix[cells, cells], selected[:, cells] = pivot, False
    assert_array_equal(solved(selected, matrix, x)[1][0], selected)
    selected[block] = True
    with pytest.raises(NotPositiveDefinite):
        solved(selected, matrix, x)


def test_the_observed_side_ignores_the_other_cells():
    selected = np.random.default_rng(0).random((11, 7)) < 0.5
    assert_array_equal(
        solved(selected, np.eye(7), np.where(selected, 1, np.nan)[None])[1][0], selected
    )


@pytest.mark.parametrize("shape", [(1, 1), (7, 3, 5), (9, 2, 1, 7), (3001, 10, 4, 2)])
def test_scatters_along_every_axis(shape):
    x, y = np.random.default_rng(0).normal(size=(2, 2, *shape))
    with threads.limit(3):
        scatters = compute.cross_scatters(x, y, np.array(shape[1:]))
    for axis, scatter in zip(range(2, x.ndim), scatters, strict=True):
        others = [k for k in range(x.ndim) if k != axis]
        assert_close(scatter, np.tensordot(x, y, (others, others)), 1e-11)
