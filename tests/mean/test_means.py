"""The battery that every mean in `models` passes, and what is particular to some."""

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
    oracle_parameters,
    relative_error,
)
from models import COVARIANCES, MEANS, covariances, means

import fastarray as fa
from fastarray import cov, mean

every_mean = pytest.mark.parametrize("name", MEANS)


def simulated(case, factors, missing=0.15):
    """Data with this mean, and the mean."""
    rng = np.random.default_rng(0)
    noise = simulate.draw(factors, rng)
    truth = (case.design @ rng.normal(size=case.design.shape[1])).reshape(noise.shape)
    return simulate.hide(truth + noise, missing, rng), truth


def default_factors(shape):
    rng = np.random.default_rng(1)
    return [shape[0], *(simulate.covariance(size, rng) for size in shape[1:])]


def flat_coefficients(fit):
    return np.concatenate([np.zeros(0), *map(np.ravel, fit.coef)])


def test_every_public_mean_is_listed():
    listed = {type(case.model).__name__ for case in means((4, 3, 2)).values()}
    assert listed - {"Sum"} | {"Parafac"} == set(mean.__all__)


@every_mean
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_optimum_coefficients_and_parameter_count(name, method):
    case = means((16, 3, 3))[name]
    y, _ = simulated(case, default_factors((16, 3, 3)))
    fit = fa.fit(y, mean=case.model, method=method)
    design = oracle.independent_columns(case.design)
    assert_agrees_with_oracle(fit, y, design)
    assert_is_maximum(fit, y, {}, design)
    fitted = np.broadcast_to(fit.mean, y.shape).ravel()
    assert_close(case.design @ flat_coefficients(fit), fitted)
    assert_close(design @ oracle.gls(y, design, fit.covariance.dense())[0], fitted, 1e-3)
    assert (design.shape[1], fit.n_params) == (case.rank, case.rank + 11)


@every_mean
def test_recovery_from_simulation(name):
    shape = (300, 4, 3)
    case = means(shape)[name]
    y, truth = simulated(case, default_factors(shape))
    fit = fa.fit(y, mean=case.model)
    # Each coefficient costs about one noise variance of squared error.
    assert np.sum((fit.mean - truth) ** 2) <= 6 * case.rank * np.nanvar(y - truth)


@pytest.mark.parametrize("structure", COVARIANCES)
@pytest.mark.parametrize("name", [*MEANS, "parafac"])
def test_every_mean_with_every_covariance(name, structure):
    # The pairs take turns at each axis and method, so that every mean and structure meets all.
    turn = [*MEANS, "parafac"].index(name) + COVARIANCES.index(structure)
    axis, method = turn % 3, "reml" if turn % 2 and name != "parafac" else "ml"
    shape = [(4, 9, 5), (12, 4, 3), (12, 3, 4)][axis]
    own, case = covariances(4)[structure], means(shape)[name if name in MEANS else "cells"]
    factors = list(shape)
    factors[axis] = own.truth
    y, _ = simulated(case, factors, missing=0.05)
    model = dict.fromkeys(range(3), cov.Identity()) | {axis: own.structure}
    if axis == 0 and name in ("cells", "parafac"):
        # A mean that fits one level of axis 0 exactly leaves that level's variance unbounded.
        shape = (4, 15, 3)
        case = means(shape)["cells_of_one_axis"]
        y, _ = simulated(case, [own.truth, *shape[1:]], missing=0.05)
    fit = fit_to_any_boundary(
        y, model, case.model if name in MEANS else mean.Parafac(1), method=method
    )
    assert fit.converged
    design = oracle.independent_columns(case.design)
    assert_agrees_with_oracle(fit, y, design)


def low_rank_data(shape, rank, missing=0.15):
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=(size, rank)) for size in shape[1:]]
    truth = 3 * outer_products(matrices)
    return simulate.hide(truth + simulate.draw(default_factors(shape), rng), missing, rng), truth


def outer_products(matrices):
    operands = [item for k, matrix in enumerate(matrices, 1) for item in (matrix, [k, 0])]
    return np.einsum(*operands, range(1, len(matrices) + 1))


@pytest.mark.parametrize(
    ("shape", "rank", "n_coefficients"),
    [((20, 4), 1, 4), ((10, 4, 3), 1, 6), ((10, 4, 3), 2, 10), ((6, 3, 3, 3), 2, 14)],
)
def test_parafac_optimum_and_parameter_count(shape, rank, n_coefficients):
    y, _ = low_rank_data(shape, rank)
    fit = fa.fit(y, mean=mean.Parafac(rank))
    assert_agrees_with_oracle(fit, y)
    assert fit.n_params == n_coefficients + 1 + sum(m * (m + 1) // 2 - 1 for m in shape[1:])
    assert_close(outer_products(fit.coef[0])[None], fit.mean)
    start, build = oracle_parameters(fit, shape, {})

    def objective(p):
        matrices = np.split(p[len(start) :].reshape(-1, rank), np.cumsum(shape[1:-1]))
        return oracle.loglik(y, outer_products(matrices), build(p[: len(start)]))

    assert oracle.gain(objective, np.append(start, np.concatenate(fit.coef[0]))) < 1e-3


def test_parafac_recovery_and_reported_form():
    y, truth = low_rank_data((300, 5, 4, 3), 2)
    fit = fa.fit(y, mean=mean.Parafac(2))
    assert relative_error(fit.mean[0], truth) < 0.05
    weights, *others = (np.linalg.norm(matrix, axis=0) for matrix in fit.coef[0])
    assert weights[0] > weights[1]
    assert_close(others, np.ones((2, 2)))
    assert fa.fit(y, mean=mean.Parafac(2), seed=1).loglik == pytest.approx(fit.loglik, abs=1e-3)


def test_parafac_of_full_rank_is_the_cell_means():
    y = simulate.replicates((30, 4, 2), 0.2)
    full, cells = fa.fit(y, mean=mean.Parafac(2)), fa.fit(y)
    assert (full.loglik, full.n_params) == (pytest.approx(cells.loglik, abs=1e-4), cells.n_params)


def test_parafac_adds_to_a_linear_mean_under_a_sum_of_terms():
    noise, kinship = simulate.trial((20, 3, 3), 0.1)
    x = np.random.default_rng(0).normal(size=(20, 1))
    y = noise + 4 * np.outer([1, 2, -1], [1, -1, 3]) + 2 * x[:, :, None]
    model = [{0: cov.Fixed(kinship), (1, 2): cov.Identity()}, {}]
    fit = fit_to_any_boundary(y, model, mean.Parafac(1) + mean.Regression(x, []))
    assert fit.converged
    assert_agrees_with_oracle(fit, y)
    assert fit.coef[1] == pytest.approx([2], abs=0.5)


def test_later_confounded_terms_add_up_to_zero():
    y, x = simulate.replicates((30, 4, 3), 0.2), np.random.default_rng(0).normal(size=(30, 2))
    coef = fa.fit(y, mean=mean.Additive([1, 2]) + mean.Regression(x, [1, 2])).coef
    assert [own.shape for own in coef] == [(4,), (3,), (4, 2), (3, 2)]
    assert_close(coef[1].sum(), 0.0)
    assert_close(coef[3].sum(axis=0), np.zeros(2))


def test_coefficients_of_cells_follow_the_order_given():
    y = simulate.replicates((30, 4, 3))
    assert_close(fa.fit(y, mean=mean.Cells([2, 1])).coef[0], y.mean(axis=0).T)


def test_powers_of_years_cost_no_precision():
    y, years = simulate.replicates((20, 6), 0.1), np.arange(2015.0, 2021.0)
    raw, centred = (
        fa.fit(y, mean=mean.Growth({1: np.vander(x, 3)})) for x in (years, years - years.mean())
    )
    assert raw.n_params == centred.n_params
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-6)


def test_collinear_covariates_are_named_and_change_nothing():
    y, x = simulate.replicates((30, 3), 0.1), np.random.default_rng(0).normal(size=(30, 3))
    wide = np.column_stack([x[:, :2], x[:, 0] - x[:, 1], x[:, 2]])
    with pytest.warns(fa.DataWarning, match="collinear: column 2 is spanned by 0, 1"):
        fit = fa.fit(y, mean=mean.Regression(wide, [1]), method="reml")
    plain = fa.fit(y, mean=mean.Regression(x, [1]), method="reml")
    assert (fit.loglik, fit.n_params) == (pytest.approx(plain.loglik), plain.n_params)
    assert_close(fit.coef[0], np.insert(plain.coef[0], 2, 0.0, axis=1), 1e-6)


def test_missing_covariate_is_refused_by_name():
    x = np.ones((10, 2))
    x[7, 1] = np.nan
    with pytest.raises(fa.InputError, match="missing or infinite in column 1, at 7 of axis 0"):
        fa.fit(simulate.replicates((10, 3)), mean=mean.Regression(x, [1]))


def test_covariates_that_are_confounded_only_in_the_observed_cells():
    y, x = simulate.replicates((30, 3)), np.column_stack([np.ones(30), np.arange(30) % 2])
    y[1::2, 2] = np.nan
    with pytest.warns(fa.DataWarning, match="No observation determines"):
        fit = fa.fit(y, mean=mean.Regression(x, [1]), method="reml")
    assert fit.n_params == 5 + 6
    assert np.array_equal(np.isnan(fit.impute()), np.isnan(y))
    design = np.kron(x, np.eye(3))[:, :5]
    expected = oracle.profile_loglik(y, design, fit.covariance.dense(), "reml")
    assert fit.loglik == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_mean_along_axis_0_with_a_kernel_there(missing):
    y, kinship = simulate.trial((8, 6, 3), missing)
    model = {0: cov.Kernel(kinship), 1: cov.Identity()}
    fit = fit_to_any_boundary(y, model, mean.Cells([0, 2]))
    families = {0: oracle.weighted_sum([kinship, np.eye(8)]), 1: oracle.identity}
    assert_is_maximum(fit, y, families, cells_design(y.shape, [0, 2]))


def test_a_covariate_that_repeats_another_terms_is_named():
    y, arm = np.random.default_rng(0).normal(size=(30, 3)), np.arange(30) % 2 * 1.0
    first, cells = mean.Regression(arm, []), mean.Cells([1])
    with pytest.warns(fa.DataWarning, match="covariate 1 of the mean's term 1.*of term 0"):
        fa.fit(y, mean=first + mean.Regression(np.c_[np.arange(30), 10 * arm], []) + cells)
    with_constant = mean.Regression(np.c_[np.ones(30), arm], [])
    for routine in (
        first + mean.Regression(1 - arm, []) + cells,
        with_constant + mean.Regression(np.c_[np.ones(30), np.arange(30)], []) + cells,
        first + mean.Regression(arm, [1]) + cells,
    ):
        assert not fa.fit(y, mean=routine).warnings
