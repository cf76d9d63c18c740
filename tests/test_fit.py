"""`fit` as a whole: against the oracle, and under changes that must not matter."""

from itertools import permutations

import numpy as np
import oracle
import pytest
import simulate
from checks import (
    assert_agrees_with_oracle,
    assert_close,
    assert_is_maximum,
    cells_design,
    fit_to_any_boundary,
    relative_error,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from strategies import generators, layouts, masks, shapes

import fastarray as fa
from fastarray import cov, mean


@settings(max_examples=40)
@given(
    shapes(range(5), 12, longest=3), st.sampled_from(["ml", "reml"]), layouts, generators, st.data()
)
def test_any_order_layout_and_missing_pattern(shape, method, layout, rng, data):
    values = simulate.replicates((12, *shape), seed=rng)
    missing = data.draw(masks(values.shape))
    # Some complete replicates make sure that a maximum exists.
    missing[rng.permutation(12)[:7]] = False
    values[missing] = np.nan
    y = layout(values)
    fit = fa.fit(y, method=method)
    assert_agrees_with_oracle(fit, values)
    assert_is_maximum(fit, values, {})
    assert_array_equal(y, values)
    assert fit.n_obs == np.count_nonzero(~missing)


@pytest.mark.filterwarnings("ignore:The design cannot separate")  # as on an axis of one level
@settings(max_examples=40)
@given(shapes(range(1, 6), 72, longest=6), layouts, generators, st.data())
def test_kernels_on_any_axes_with_any_missing_pattern(shape, layout, rng, data):
    kernels = [simulate.kernel(size, rng) + 0.1 * np.eye(size) for size in shape]
    values = np.where(data.draw(masks(shape, (0.3, 0, 0.7))), np.nan, simulate.draw(kernels, rng))
    values.flat[rng.integers(values.size)] = 1.0
    model, families = {}, {}
    for axis, kernel in enumerate(kernels):
        eye = np.eye(len(kernel))
        structure, parts = data.draw(
            st.sampled_from(
                [
                    (cov.Kernel(kernel), [kernel, eye]),
                    (cov.Fixed(kernel), [kernel]),
                    (cov.Identity(), [eye]),
                ]
            )
        )
        model[axis], families[axis] = structure, oracle.weighted_sum(parts)
    fit = fit_to_any_boundary(layout(values), model, mean.Zero())
    assert_agrees_with_oracle(fit, values)
    assert_is_maximum(fit, values, families, np.zeros((values.size, 0)))


def test_forty_percent_missing_converges_on_every_seed_near_the_truth():
    errors = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        factors = [simulate.covariance(size, rng) for size in (10, 4, 2)]
        y = simulate.hide(
            simulate.draw([100, *factors], rng) + rng.normal(size=(10, 4, 2)), 0.4, rng
        )
        fit = fa.fit(y)
        assert fit.converged
        assert (np.diff(fit.history) >= 0).all()
        fitted, truth = (
            oracle.kron((10, 4, 2), dict(enumerate(own)))
            for own in ([fit.covariance.factor(axis) for axis in (1, 2, 3)], factors)
        )
        errors.append(relative_error(fit.covariance.scales[0] * fitted, truth))
    assert np.mean(errors) < 0.2


@pytest.mark.parametrize(("method", "lost"), [("ml", 0), ("reml", 1)])
def test_complete_vectors_give_the_sample_moments(method, lost):
    y = simulate.replicates((25, 4))
    fit = fa.fit(y, method=method, tol=1e-12)
    assert_close(fit.mean, y.mean(axis=0, keepdims=True))
    assert_close(fit.covariance.scales[0] * fit.covariance.factor(1), np.cov(y.T, ddof=lost), 1e-6)
    assert (fit.n_obs, fit.n_params, fit.loglik_se, fit.solver) == (100, 14, 0, "direct")
    assert fit.aic == pytest.approx(28 - 2 * fit.loglik)
    assert fit.bic == pytest.approx(14 * np.log(100 - 4 * lost) - 2 * fit.loglik)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("n_terms", [1, 2])
def test_order_of_the_later_axes_does_not_matter(method, n_terms):
    y, kinship = simulate.trial((40, 4, 3, 2), 0.2)
    model = [{0: cov.Fixed(kinship)}, {}][-n_terms:]
    first = fit_to_any_boundary(y, model, method=method)
    for order in list(permutations((1, 2, 3)))[1:]:
        fit = fit_to_any_boundary(y.transpose(0, *order), model, method=method)
        assert_close(fit.loglik, first.loglik, 1e-12)
        assert_close(fit.impute(), first.impute().transpose(0, *order))
        assert_close(fit.covariance.factor(1), first.covariance.factor(order[0]))


def test_later_changes_to_the_inputs_do_not_reach_the_fit():
    y, kinship = simulate.trial((20, 3), 0.2)
    x = np.random.default_rng(0).normal(size=(20, 2))
    inputs, copies = (y, kinship, x), (y.copy(), kinship.copy(), x.copy())
    fit = fit_to_any_boundary(
        y, {0: cov.Kernel(kinship)}, mean.Cells([1]) + mean.Regression(x, [1])
    )
    filled = fit.impute()
    expected = filled.copy()
    for given_array, copy in zip(inputs, copies, strict=True):
        assert_array_equal(given_array, copy)
    for array in (*inputs, filled, fit.mean, *fit.coef, fit.covariance.factor(1)):
        array[...] = 0.0
    assert_array_equal(fit.impute(), expected)


@pytest.mark.parametrize("kind", [np.int16, np.uint8, np.float32, bool, object])
def test_any_real_type_gives_the_fit_of_its_values(kind):
    y = np.random.default_rng(0).integers(0, 3, (30, 3)).astype(kind)
    assert fa.fit(y).loglik == fa.fit(y.tolist()).loglik == fa.fit(y.astype(float)).loglik


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_genetic_and_residual_terms(method):
    y, kinship = simulate.trial((25, 3, 2), 0.2, rank=12)
    fit = fit_to_any_boundary(y, [{0: cov.Fixed(kinship)}, {0: cov.Identity()}], method=method)
    assert fit.n_params == 6 + 2 * 8
    assert_agrees_with_oracle(fit, y)
    assert_is_maximum(fit, y, [{0: oracle.fixed}, {}])


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_four_term_model_has_a_free_weight_for_each_term(method):
    rng = np.random.default_rng(0)
    rows, columns = simulate.kernel(14, rng, rank=5), simulate.kernel(9, rng, rank=3)
    pairs = [(a, b) for a in (rows, 14) for b in (columns, 9)]
    y = simulate.hide(sum(simulate.draw(pair, rng) for pair in pairs), 0.15, rng)
    model = [
        {k: cov.Identity() if np.isscalar(f) else cov.Fixed(f) for k, f in enumerate(pair)}
        for pair in pairs
    ]
    fit, design = fa.fit(y, model, mean.Cells([]), method=method), cells_design(y.shape, [])
    assert fit.n_params == 5
    assert_agrees_with_oracle(fit, y, design)
    assert_is_maximum(fit, y, [{0: oracle.fixed, 1: oracle.fixed}] * 4, design)


def test_sum_with_two_kernels_on_one_axis():
    (first, k1), (second, k2) = (simulate.trial((40, 2), 0.1, seed, rank=10) for seed in (0, 1))
    y = first + second
    fit = fit_to_any_boundary(y, [{0: cov.Fixed(k1)}, {0: cov.Fixed(k2)}, {}])
    assert_agrees_with_oracle(fit, y)
    assert_is_maximum(fit, y, [{0: oracle.fixed}, {0: oracle.fixed}, {}])


def test_joined_axes_are_the_reshaped_array():
    y = simulate.replicates((40, 3, 2), 0.2)
    joined, flat = fa.fit(y, {(1, 2): cov.Unstructured()}), fa.fit(y.reshape(40, 6))
    assert (joined.loglik, joined.n_params) == (pytest.approx(flat.loglik), flat.n_params)
    assert_close(joined.covariance.factor((1, 2)), flat.covariance.factor(1), 1e-6)


def test_kernel_is_the_sum_of_a_fixed_term_and_noise():
    y, kinship = simulate.trial((60, 3), 0.1)
    spherical = {1: cov.Identity()}
    product = fa.fit(y, {0: cov.Kernel(kinship), **spherical})
    as_sum = fa.fit(y, [{0: cov.Fixed(kinship), **spherical}, spherical])
    assert as_sum.loglik == pytest.approx(product.loglik, abs=1e-5)
    assert as_sum.n_params == product.n_params


@pytest.mark.parametrize("count", [1, 7])
def test_new_replicates_are_imputed_from_the_fit(count):
    y = simulate.replicates((37, 3, 2), 0.3)
    fit, new = fa.fit(y[:30]), y[30 : 30 + count].copy()
    new[1:2] = np.nan
    factors = {axis: fit.covariance.factor(axis) for axis in (1, 2)}
    v = fit.covariance.scales[0] * oracle.kron(new.shape, factors)
    assert_close(fit.impute(new, return_std=True), oracle.conditional(new, fit.mean, v))
    assert_close(fit.impute(np.full((1, 3, 2), np.nan)), fit.mean)
    with pytest.raises(fa.InputError, match=r"needs \(n, 3, 2\)"):
        fit.impute(new[0])


def test_new_replicates_take_their_own_covariates():
    y, x = simulate.replicates((35, 3), 0.3), np.random.default_rng(0).normal(size=(35, 2))
    fit = fa.fit(y[:30], mean=mean.Cells([1]) + mean.Regression(x[:30], [1]))
    own = fit.coef[0] + x[30:] @ fit.coef[1].T
    v = fit.covariance.scales[0] * oracle.kron((5, 3), {1: fit.covariance.factor(1)})
    for given_mean in (own, mean.Cells([1]) + mean.Regression(x[30:], [1])):
        assert_close(fit.impute(y[30:], mean=given_mean), oracle.conditional(y[30:], own, v)[0])
    with pytest.raises(fa.InputError, match="needs covariates for the new levels"):
        fit.impute(y[30:])


def test_other_values_of_related_lines_are_imputed_from_the_fit():
    (y, kinship), (other, _) = (simulate.trial((20, 3), 0.3, seed) for seed in (0, 1))
    fit = fit_to_any_boundary(y, {0: cov.Kernel(kinship)})
    expected = oracle.conditional(other, fit.mean, fit.covariance.dense())
    assert_close(fit.impute(other, return_std=True), expected)
    with pytest.raises(fa.InputError, match=r"needs \(20, 3\)"):
        fit.impute(other[:5])
