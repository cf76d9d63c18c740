"""The kernels on arrays of float32, against NumPy in double precision."""

from functools import reduce

import numpy as np
import pytest
import simulate
from checks import assert_close
from numpy.testing import assert_array_equal

from fastarray import compute
from fastarray.compute import threads
from fastarray.errors import NotPositiveDefinite

# Around one and two vectors, and on both sides of each switch between loops.
LENGTHS = [1, 3, 8, 15, 16, 17, 31, 33, 49, 130, 257, 1025]
FOLDS = [(1, 1), (70, 1), (300, 2), (5, 7), (3, 15), (2, 16), (3, 18), (2, 33), (2, 70), (1, 300)]


@pytest.mark.parametrize("length", LENGTHS)
def test_products_and_scatters(length):
    rng = np.random.default_rng(length)
    a = rng.normal(size=(length + 2, length))
    for before, after in FOLDS:
        x, y = rng.standard_normal((2, before, length, after), np.float32)
        expected = np.moveaxis(np.tensordot(a, x.astype(float), (1, 1)), 0, 1)
        product, scatter = compute.mode_product(x, a, 1), compute.cross_scatter(x, y, 1)
        assert (product.dtype, scatter.dtype) == (np.float32, np.float64)
        assert_close(product, expected, 3e-6)
        assert_close(scatter, np.tensordot(x.astype(float), y, ([0, 2], [0, 2])), 3e-6)
        assert_close(compute.mode_product(x, a[:length], 1, x), expected[:, :length], 3e-6)


def test_the_target_decides_the_precision():
    rng = np.random.default_rng(0)
    x, a = rng.standard_normal((4, 20, 30), np.float32), rng.normal(size=(20, 20))
    assert_close(compute.mode_product(x, a, 1, np.empty(x.shape)), a @ x.astype(float), 1e-14)


def test_a_long_sum_keeps_its_digits():
    x = np.random.default_rng(0).random((2_000_000, 4), np.float32)
    assert_close(compute.cross_scatter(x, x, 1), x.T.astype(float) @ x, 1e-7)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_threads_do_not_change_the_single_roundings(axis):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((70, 77, 90), np.float32)
    a, results = rng.normal(size=(x.shape[axis],) * 2), []
    for count in (1, 3):
        with threads.limit(count):
            results.append((compute.mode_product(x, a, axis), compute.cross_scatter(x, x, axis)))
    assert_array_equal(results[0][0], results[1][0])
    assert_close(results[0][1], results[1][1], 1e-14)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
@pytest.mark.parametrize("shape", [(5,), (7, 3), (15, 10)])
def test_stored_inverses(shape, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_TASK", 1e3)
    rng = np.random.default_rng(0)
    factors = [[simulate.covariance(m, rng) for m in shape] for _ in range(2)]
    # From an empty block to a full one.
    selected = rng.random((12, np.prod(shape))) < np.linspace(0, 1, 12)[:, None]
    weights, starts = rng.uniform(0.5, 2, (12, 2)), np.append(0, np.cumsum(selected.sum(axis=1)))
    terms = [
        np.kron(np.diag(w), reduce(np.kron, f)) for w, f in zip(weights.T, factors, strict=True)
    ]
    cells = np.flatnonzero(selected)
    matrix, x = sum(terms)[np.ix_(cells, cells)], rng.normal(size=(3, len(cells))).astype(dtype)
    with threads.limit(3):
        inverses = compute.StoredInverses(cells, starts, factors, weights, dtype)
        inverses.multiply(x, out := np.empty_like(x))
    assert_close(out, np.linalg.solve(matrix, x.T).T, tolerance)
    assert_close(inverses.logdet, np.linalg.slogdet(matrix)[1], 1e-12)
    with pytest.raises(NotPositiveDefinite):
        compute.StoredInverses(cells, starts, factors, -weights, dtype)
