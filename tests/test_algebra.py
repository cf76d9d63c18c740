"""Mode products, and the ways to flatten an array."""

import math
import tracemalloc
from functools import reduce

import numpy as np
import pytest
import simulate
from checks import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from strategies import generators, layouts, shapes

import fastarray as fa
from fastarray import compute
from fastarray.compute import threads

any_shape = shapes(range(1, 6), most_cells=2000, longest=7)

# (before, length, after), on both sides of each switch between kinds of tile.
TILINGS = {
    "last_axis": (50, 30, 1),
    "last_axis_ragged_tiles": (1001, 30, 1),
    "long_last_axis": (200, 300, 1),
    "wide_slabs": (3, 9, 1003),
    "slabs_of_one_vector": (40, 9, 8),
    "slabs_of_a_vector_and_a_part": (40, 9, 13),
    "slabs_scattered_where_they_lie": (40, 9, 16),
    "slabs_just_too_narrow_for_blas": (5, 11, 63),
    "slabs_that_end_in_a_short_run": (4, 50, 101),
    "too_few_fibres_to_transpose_the_matrix": (47, 30, 1),
    "narrow_slabs_of_a_long_axis": (9, 130, 3),
    "blas_on_the_last_axis": (1030, 1025, 1),
    "blas_on_wide_slabs": (2, 1025, 515),
    "blas_on_narrow_slabs": (115, 1025, 9),
    "threads_split_the_matrix": (3, 1025, 9),
    "narrow_slabs_across_tiles": (333, 13, 7),
    "folded_trailing_axis": (192, 4, 6),
    "too_few_slabs_to_fold": (191, 4, 6),
    "too_wide_to_fold": (200, 5, 5),
    "folded_slabs": (400, 2, 1),
    "folded_slabs_and_trailing_axis": (402, 2, 3),
    "odd_number_of_slabs": (401, 3, 1),
    "one_level": (400, 1, 2),
    "one_fibre": (1, 70, 1),
    "threads_split_a_slab": (3, 40, 2501),
    "threads_split_narrow_slabs": (2503, 40, 3),
    "threads_split_the_last_axis": (7507, 40, 1),
}
every_tiling = pytest.mark.parametrize("shape", TILINGS.values(), ids=TILINGS)


def plain_product(x, a, axis):
    return np.moveaxis(np.tensordot(a, x, (1, axis)), 0, axis)


@settings(max_examples=150)
@given(any_shape, st.integers(0, 9), st.integers(1, 9), layouts, layouts, generators)
def test_mode_product_of_any_order_and_layout(shape, axis, rows, x_layout, a_layout, rng):
    axis = axis % (2 * len(shape)) - len(shape)
    values, matrix = rng.normal(size=shape), rng.normal(size=(rows, shape[axis]))
    x, a = x_layout(values), a_layout(matrix)
    assert_close(fa.mode_product(x, a, axis), plain_product(values, matrix, axis), 1e-13)
    assert_array_equal(x, values)
    assert_array_equal(a, matrix)


@pytest.mark.parametrize(
    "layout", ["c", "fortran", "rolled_axes", "strided", "reversed", "unaligned"]
)
@settings(max_examples=25)
@given(any_shape, st.integers(0, 4), layouts, generators)
def test_out_of_any_layout_is_filled_and_may_be_x(layout, shape, axis, x_layout, rng):
    axis %= len(shape)
    x, a = rng.normal(size=shape), rng.normal(size=(shape[axis],) * 2)
    out = simulate.LAYOUTS[layout](np.full(shape, np.nan))
    assert fa.mode_product(x_layout(x), a, axis, out=out) is out
    assert_close(out, plain_product(x, a, axis), 1e-13)
    assert fa.mode_product(out, a, axis, out=out) is out
    assert_close(out, plain_product(x, a @ a, axis), 1e-13)


@every_tiling
def test_every_tiling_multiplies(shape):
    rng, length = np.random.default_rng(0), shape[1]
    x = rng.normal(size=shape)
    with threads.limit(3):
        for rows in (1, 8, length + 1, length):
            a = rng.normal(size=(rows, length))
            expected = plain_product(x, a, 1)
            assert_close(fa.mode_product(x, a, 1), expected, 1e-13)
        assert_close(fa.mode_product(x, a, 1, out=x), expected, 1e-13)


@every_tiling
def test_every_tiling_scatters(shape):
    x, y = np.random.default_rng(0).normal(size=(2, *shape))
    with threads.limit(3):
        assert_close(compute.cross_scatter(x, y, 1), np.tensordot(x, y, ([0, 2], [0, 2])), 1e-12)


@every_tiling
@pytest.mark.parametrize("special", [np.nan, np.inf])
def test_a_value_that_is_not_finite_stays_in_its_fibre(shape, special):
    x, expected = np.ones(shape), np.ones(shape, dtype=bool)
    x[0, 0, 0], expected[0, :, 0] = special, False
    assert_array_equal(np.isfinite(fa.mode_product(x, np.ones((shape[1],) * 2), 1)), expected)


@pytest.mark.parametrize("shift", [-7, -1, 1, 30])
def test_out_may_overlap_x(shift):
    rng = np.random.default_rng(0)
    memory, a = rng.normal(size=30_060), rng.normal(size=(30, 30))
    x, out = (memory[start : start + 30_000].reshape(-1, 30) for start in (30, 30 + shift))
    expected = x @ a.T
    assert_close(fa.mode_product(x, a, 1, out=out), expected, 1e-13)


@pytest.mark.parametrize("axis", [0, 1])
def test_out_may_be_the_matrix_or_the_transpose_of_x(axis):
    x, a = np.random.default_rng(0).normal(size=(2, 250, 250))
    expected = plain_product(x, a, axis)
    matrix = a.copy()
    assert_close(fa.mode_product(x, matrix, axis, out=matrix), expected, 1e-13)
    assert_close(fa.mode_product(x, a, axis, out=x.T), expected, 1e-13)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("order", ["C", "F"])
def test_in_place_product_needs_only_a_small_scratch_space(axis, order):
    x, a = np.ones((100, 100, 100), order=order), np.eye(100)
    with threads.limit(2):
        fa.mode_product(x, a, axis, out=x)
        tracemalloc.start()
        fa.mode_product(x, a, axis, out=x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < x.nbytes / 5


def test_integers_broadcast_views_and_empty_axes():
    assert_array_equal(fa.mode_product([[1, 2], [3, 4]], np.ones((1, 2), bool), 1), [[3], [7]])
    repeated = np.broadcast_to(np.arange(3.0), (4, 3))
    assert_array_equal(fa.mode_product(repeated, np.ones((1, 4)), 0), [[0, 4, 8]])
    assert_array_equal(fa.mode_product(np.ones((2, 0)), np.ones((3, 0)), 1), np.zeros((2, 3)))
    assert fa.mode_product(np.ones((0, 2)), np.ones((3, 2)), 1).shape == (0, 3)


@given(shapes(range(1, 6), most_cells=60), layouts, generators)
def test_tucker_product_is_the_kronecker_product(shape, layout, rng):
    values = rng.normal(size=shape)
    matrices = [rng.normal(size=(rng.choice([m, m, 2]), m)) for m in shape]
    matrices = [None if rng.random() < 0.3 else a for a in matrices]
    dense = [np.eye(m) if a is None else a for m, a in zip(shape, matrices, strict=True)]
    x = layout(values)
    product = fa.tucker_product(x, matrices)
    assert_close(product.ravel(), reduce(np.kron, dense) @ values.ravel(), 1e-13)
    assert_close(fa.rvec(product), reduce(np.kron, dense[::-1]) @ fa.rvec(x), 1e-13)
    assert_array_equal(x, values)
    assert not np.shares_memory(product, x)


@given(any_shape, st.integers(0, 4), layouts)
def test_unfold_lists_fibres_with_the_earliest_axis_fastest(shape, axis, layout):
    axis %= len(shape)
    x = layout(np.arange(float(math.prod(shape))).reshape(shape, order="F"))
    unfolded = fa.unfold(x, axis)
    assert_array_equal(fa.rvec(x), np.arange(x.size))
    assert_array_equal(unfolded[0], np.sort(np.take(x, 0, axis), axis=None))
    assert_array_equal(fa.fold(unfolded, axis, shape), x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fa.mode_product(x, np.eye(2), 1), "axis 1 .* needs 3 columns"),
        (lambda x: fa.mode_product(x, np.ones(3), 1), "axis 1 .* needs 3 columns"),
        (lambda x: fa.mode_product(x, np.eye(2), 2), "Unknown axis 2"),
        (lambda x: fa.mode_product(x, np.ones((1, 3)), 1, out=x), r"shape \(2, 1\)"),
        (lambda x: fa.mode_product(x, np.eye(3), 1, out=x.astype(int)), "float64"),
        (lambda x: fa.mode_product(x, np.eye(3), 1, simulate.LAYOUTS["read_only"](x)), "writable"),
        (lambda x: fa.mode_product(x * 1j, np.eye(3), 1), "real numbers"),
        (lambda x: fa.tucker_product(x, [np.eye(2)]), "2 axes, but there are 1"),
        (lambda x: fa.unfold(x, -3), "Unknown axis -3"),
        (lambda x: fa.fold(x, 0, (3, 2)), r"unfolds along axis 0 to \(3, 2\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(fa.InputError, match=message):
        call(np.ones((2, 3)))


def test_arguments_that_are_no_lists():
    with pytest.raises(fa.InputError, match="matrices must be a list"):
        fa.tucker_product(np.eye(2), None)
    with pytest.raises(fa.InputError, match="a length for each axis"):
        fa.fold(np.eye(2), 0, 4)
