"""`ArrayNormal` against the dense oracle."""

from functools import reduce

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from strategies import generators, layouts, masks, shapes

import fastarray as fa


def normal(shape, rng):
    """A distribution whose mean is broadcast along some axes, and its dense covariance."""
    covariances = [simulate.covariance(size, rng) for size in shape]
    mean = rng.normal(size=[rng.choice([size, 1]) for size in shape])
    return fa.ArrayNormal(mean, covariances), reduce(np.kron, covariances)


def assert_matches_oracle(distribution, v, x, tolerance=1e-8):
    batch = x.shape[: x.ndim - len(distribution.shape)]
    logpdf, cells = distribution.logpdf(x), distribution.conditional(x)
    assert np.shape(logpdf) == batch
    for index in np.ndindex(batch):
        mean, std = oracle.conditional(x[index], distribution.mean, v)
        expected = oracle.loglik(x[index], distribution.mean, v)
        assert logpdf[index] == pytest.approx(expected, abs=tolerance, rel=0)
        assert_allclose(cells.mean[index], mean, rtol=0, atol=tolerance)
        assert_allclose(cells.std[index], std, rtol=0, atol=tolerance)


@settings(max_examples=150)
@given(
    shapes(range(1, 6), most_cells=72, longest=5),
    st.sampled_from([(6,), (), (1,), (2, 3)]),
    layouts,
    generators,
    st.data(),
)
def test_any_order_layout_and_missing_pattern(shape, batch, layout, rng, data):
    distribution, v = normal(shape, rng)
    missing = data.draw(masks((*batch, *shape)))
    values = np.where(missing, np.nan, rng.normal(size=missing.shape))
    x = layout(values)
    assert_matches_oracle(distribution, v, x)
    assert_array_equal(x, values)
    assert_array_equal(distribution.conditional(x).mean[~missing], values[~missing])


def test_every_number_of_missing_cells_in_one_batch():
    rng = np.random.default_rng(0)
    distribution, v = normal((4, 3, 2), rng)
    missing = np.array([rng.permutation(24) < count for count in range(25)]).reshape(-1, 4, 3, 2)
    assert_matches_oracle(distribution, v, np.where(missing, np.nan, distribution.rvs(25, rng)))


@pytest.mark.parametrize("share", [0.46, 0.54])
def test_blocks_too_large_for_the_cache(share):
    rng = np.random.default_rng(0)
    distribution, v = normal((20, 12, 5), rng)
    assert_matches_oracle(distribution, v, simulate.hide(distribution.rvs(None, rng), share, rng))


def test_nearly_singular_covariance_whose_observed_part_is_not():
    rng = np.random.default_rng(0)
    twins = np.array([[1, 1 - 1e-10, 0.5], [1 - 1e-10, 1, 0.5], [0.5, 0.5, 1]])
    other = simulate.covariance(3, rng)
    distribution = fa.ArrayNormal(0.0, [twins, other])
    x = distribution.rvs(4, rng)
    x[:2, 0] = x[2:, 1] = np.nan
    assert_matches_oracle(distribution, np.kron(twins, other), x)


def test_complete_matrices_follow_scipy():
    rng = np.random.default_rng(0)
    distribution, _ = normal((3, 4), rng)
    x = rng.normal(size=(5, 3, 4))
    expected = stats.matrix_normal(distribution.mean, *distribution.covariances).logpdf(x)
    assert_close(distribution.logpdf(x), expected)
    assert isinstance(distribution.logpdf(x[0]), float)


def test_masked_cells_are_marginalised():
    distribution, _ = normal((2, 2), np.random.default_rng(0))
    masked = np.ma.array([[1.0, np.inf], [0.5, 2.0]], mask=[[0, 1], [0, 0]])
    assert distribution.logpdf(masked) == distribution.logpdf(masked.filled(np.nan))


@settings(max_examples=25)
@given(shapes(range(1, 6), most_cells=16), generators)
def test_draws_have_the_mean_and_covariance(shape, rng):
    distribution, v = normal(shape, rng)
    residuals = (distribution.rvs(20_000, rng) - distribution.mean).reshape(20_000, -1)
    assert np.abs(residuals.mean(axis=0) / np.sqrt(v.diagonal() / 20_000)).max() < 5
    assert relative_error(residuals.T @ residuals / 20_000, v) < 0.05


@pytest.mark.parametrize(
    ("size", "batch"), [(None, ()), ((), ()), (1, (1,)), (0, (0,)), ((2, 4), (2, 4))]
)
def test_draws_have_the_batch_shape(size, batch):
    distribution, _ = normal((3, 1), np.random.default_rng(0))
    assert distribution.rvs(size, 0).shape == (*batch, 3, 1)


@pytest.mark.parametrize("source", [int, np.random.default_rng, np.random.RandomState])
def test_draws_follow_their_seed(source):
    distribution, _ = normal((3, 2), np.random.default_rng(0))
    assert_array_equal(distribution.rvs(2, source(1)), distribution.rvs(2, source(1)))
    assert (distribution.rvs(2, source(1)) != distribution.rvs(2, source(2))).all()


def test_later_changes_to_the_arguments_do_not_reach_the_distribution():
    mean, covariance = np.zeros(2), np.eye(2)
    distribution = fa.ArrayNormal(mean, [covariance])
    mean += 1
    covariance *= 3
    assert distribution.logpdf([0.0, 0.0]) == pytest.approx(-np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("mean", "covariances", "message"),
    [
        (0, [np.eye(2), np.ones((2, 3))], "axis 1 must be a square"),
        (0, [np.ones((2, 2))], "axis 0 is not positive definite"),
        (0, [[[1, 0.5], [0.1, 1]]], "not symmetric.* 0.4"),
        (0, [[[1, np.nan], [np.nan, 1]]], "finite"),
        (0, [], "one covariance for each axis"),
        (np.zeros(3), [np.eye(2)], r"shape \(3,\)"),
        ([0, np.inf], [np.eye(2)], "mean must be finite"),
    ],
)
def test_bad_parameters_are_named(mean, covariances, message):
    with pytest.raises(fa.InputError, match=message):
        fa.ArrayNormal(mean, covariances)


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("logpdf", np.zeros(3), r"must end in \(2,\)"),
        ("conditional", [np.inf, 0], "infinite"),
        ("rvs", -1, "size"),
        ("rvs", 1.5, "size"),
    ],
)
def test_bad_arguments_are_named(method, argument, message):
    with pytest.raises(fa.InputError, match=message):
        getattr(fa.ArrayNormal(0, [np.eye(2)]), method)(argument)


@pytest.mark.parametrize("covariances", [1.0, np.eye(2)], ids=["number", "matrix"])
def test_covariances_come_in_a_list(covariances):
    with pytest.raises(fa.InputError, match="must be a list"):
        fa.ArrayNormal(0.0, covariances)


@pytest.mark.parametrize("seed", ["a", -1, 0.5])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(fa.InputError, match="random_state must be"):
        fa.ArrayNormal(0.0, [np.eye(2)]).rvs(random_state=seed)
