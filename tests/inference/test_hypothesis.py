"""`Fit.test` against statsmodels, dense generalised least squares and simulation."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import oracle
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from scipy import stats

import fastarray as fa
from fastarray import cov, mean
from fastarray.inference.largest_root import largest_root_p_value

COLUMNS = ["statistic", "F", "df1", "df2", "p_value"]


def regression(n, shape, q=3, missing=0.0, seed=0):
    """Data that do not depend on their covariates, and those with an intercept."""
    x = np.random.default_rng([seed, 1]).normal(size=(n, q))
    x[:, 0] = 1
    return simulate.replicates((n, *shape), missing, seed), x


def classical(y, x, L, M=None):
    manova = pytest.importorskip("statsmodels.multivariate.manova")
    table = manova.MANOVA(y, x).mv_test([("h", np.atleast_2d(L), M)]).results["h"]["stat"]
    table = table[["Value", "F Value", "Num DF", "Den DF", "Pr > F"]].to_numpy(float, copy=True)
    # Its p-value for Roy's root is a bound. The exact one has tests of its own.
    p, q = y.shape[1] if M is None else M.shape[1], len(np.atleast_2d(L))
    table[3, 4] = (
        largest_root_p_value(table[3, 0], p, q, len(y) - x.shape[1])
        if min(p, q) > 1
        else table[3, 4]
    )
    return table


@pytest.mark.parametrize("method", ["ml", "reml", "flipflop"])
@pytest.mark.parametrize(
    "L", [[0, 1, 0, 0], np.eye(4)[1:3], np.eye(4), [[0, 1, -1, 0], [0, 1, 1, 2]]]
)
@pytest.mark.parametrize("M", [None, np.diff(np.eye(4)), np.eye(4)[:, :2]])
def test_complete_two_way_data_give_the_classical_manova(method, L, M):
    y, x = regression(30, (4,), q=4)
    table = fa.fit(y, mean=mean.Regression(x, [1]), method=method).test(L, M=M)
    assert list(table.index) == ["wilks", "pillai", "hotelling_lawley", "roy"]
    assert list(table.columns) == COLUMNS
    assert_allclose(table, classical(y, x, L, M), rtol=1e-8)


@pytest.mark.parametrize("n", [8, 9, 11, 12])
def test_few_error_degrees_of_freedom(n):
    y, x = regression(n, (4,))
    table = fa.fit(y, mean=mean.Regression(x, [1])).test(np.eye(3)[1:])
    assert_allclose(table, classical(y, x, np.eye(3)[1:]), rtol=1e-8)


def test_an_approximation_without_degrees_of_freedom_is_nan():
    y, x = regression(8, (4,), q=4)
    table = fa.fit(y, mean=mean.Regression(x, [1])).test(np.eye(4)[1:])
    assert table.loc["hotelling_lawley", ["F", "df2", "p_value"]].isna().all()
    assert_allclose(table.loc["wilks"], classical(y, x, np.eye(4)[1:])[0], rtol=1e-8)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("saturated", [False, True])
def test_growth_with_a_free_or_saturated_axis_is_manova(method, saturated):
    y, x = regression(25, (3,))
    times = np.vander([8.0, 10.0, 14.0], increasing=True)
    designs, to_coefficients = (
        ({1: times}, np.linalg.inv(times).T) if saturated else ({}, np.eye(3))
    )
    fit = fa.fit(y, mean=mean.Growth({0: x, **designs}), method=method)
    L, M = np.eye(3)[1:], np.eye(3)[:, 1:]
    assert_allclose(fit.test(L, M=M), classical(y, x, L, to_coefficients @ M), rtol=1e-8)


def test_joined_axes_and_extreme_units_are_manova():
    y, x = regression(40, (3, 2))
    fit = fa.fit(y * [1e-3, 1e3], {(1, 2): cov.Unstructured()}, mean.Growth({0: x * [1, 1e4, 1]}))
    assert_allclose(fit.test(np.eye(3)[1:]), classical(y.reshape(40, 6), x, np.eye(3)[1:]), 1e-8)


def test_cell_means_give_the_paired_t_test():
    y = simulate.replicates((15, 2))
    expected = stats.ttest_rel(y[:, 0], y[:, 1])
    table = fa.fit(y).test([1], M=[1, -1])
    assert_allclose(table["F"], expected.statistic**2, rtol=1e-8)
    assert_allclose(table["p_value"], expected.pvalue, rtol=1e-8)


def test_incomplete_data_use_the_joint_information_of_the_observed_cells():
    y, x = regression(150, (3, 2), q=2, missing=0.4)
    fit = fa.fit(y, mean=mean.Regression(x[:, 1], [1]) + mean.Cells([1, 2]), method="reml")
    slopes = np.kron(x[:, 1:], np.kron(np.eye(3), np.ones((2, 1))))
    design = np.hstack([slopes, np.kron(x[:, :1], np.eye(6))])
    beta, spread = oracle.gls(y, design, fit.covariance.dense())
    wald = beta[:3] @ np.linalg.solve(spread[:3, :3], beta[:3])
    # The small-sample correction is of the order of 1/N, and only ever lowers the statistic.
    assert 0.95 * wald < 3 * fit.test([1]).loc["wilks", "F"] < wald


def test_the_way_a_hypothesis_is_written_does_not_matter():
    y, x = regression(40, (3, 2), missing=0.3)
    fit = fa.fit(y, mean=mean.Regression(x, [1]), method="reml")
    L, M = np.array([[0, 1, 1], [0, 5, -2], [0, 6, -1]]), [[1, 2, 0], [0, 1, 3], [1, 0, 1]]
    assert_allclose(fit.test(L, M=M), fit.test(np.eye(3)[1:]), rtol=1e-8)


def test_a_constrained_term_loses_a_degree_of_freedom():
    y = simulate.replicates((30, 3, 4), 0.2)
    fit = fa.fit(y, mean=mean.Additive([1, 2]), method="reml")
    table = fit.test([1], term=1)
    assert (table["df1"] == 3).all()
    assert_allclose(table, fit.test([1], term=1, M=np.diff(np.eye(4))), rtol=1e-8)


def test_size_and_power_with_missing_cells():
    p_values = []
    for seed in range(125):
        y, x = regression(50, (5, 3), missing=0.3, seed=seed)
        y[:, 0] += x[:, 1:2] * (seed >= 120)
        fit = fa.fit(y, mean=mean.Regression(x[:, 1:], [1]) + mean.Cells([1, 2]), method="reml")
        p_values.append(fit.test(np.eye(2))["p_value"])
    null, shifted = np.split(np.array(p_values), [120])
    for own in null.T:
        assert stats.binomtest(int((own < 0.05).sum()), len(own), 0.05).pvalue > 0.01
        assert stats.kstest(own, "uniform").pvalue > 0.01
    assert (shifted < 0.05).all()


def test_intervals_for_hidden_cells_cover():
    covered = []
    for seed in range(10):
        truth = simulate.replicates((200, 5, 3), seed=seed)
        y = simulate.hide(truth, 0.3, np.random.default_rng([seed, 1]))
        filled, std = fa.fit(y).impute(return_std=True)
        covered.extend((np.abs(filled - truth) < 1.96 * std)[np.isnan(y)])
    assert 0.93 < np.mean(covered) < 0.97


def test_the_bootstrap_agrees_with_an_exact_test():
    y, x = regression(12, (2,), q=2)
    y += 0.4 * x[:, 1:]
    table = fa.fit(y, mean=mean.Regression(x, [1])).test([0, 1], bootstrap=199)
    exact = table.loc["wilks", "p_value"]
    assert 0.02 < exact < 0.7
    assert_allclose(table["p_bootstrap"], exact, atol=3 * np.sqrt(exact * (1 - exact) / 200))


def test_the_bootstrap_draws_under_the_null():
    y, x = regression(30, (3,), q=2, missing=0.2)
    fit = fa.fit(y + 3 * x[:, 1:], mean=mean.Regression(x, [1]))
    assert (fit.test([0, 1], bootstrap=19)["p_bootstrap"] == 1 / 20).all()


def test_the_bootstrap_depends_on_its_seed_alone():
    y, x = regression(30, (3, 2), missing=0.2)
    fit = fa.fit(y, mean=mean.Regression(x[:, 1:], [1]) + mean.Cells([1, 2]))
    table = fit.test(np.eye(2), bootstrap=25, seed=3)
    pd.testing.assert_frame_equal(table[COLUMNS], fit.test(np.eye(2)))
    for executor in (
        ThreadPoolExecutor(2),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ):
        with executor:
            again = fit.test(np.eye(2), bootstrap=25, seed=3, executor=executor)
        pd.testing.assert_frame_equal(again, table)
    assert not table.equals(fit.test(np.eye(2), bootstrap=25, seed=4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"L": [1, 0]}, r"3 column\(s\)"),
        ({"L": [0, 1, 0], "M": np.eye(3)}, r"4 row\(s\)"),
        ({"L": [0, 0, 0]}, "not zero"),
        ({"L": [0, np.nan, 0]}, "finite"),
        ({"L": "x1"}, "real numbers"),
        ({"L": [0, 1, 0], "term": 2}, "no term 2"),
        ({"L": [0, 1, 0], "bootstrap": -1}, "bootstrap"),
        ({"L": [0, 1, 0], "bootstrap": 5, "seed": 0.5}, "seed"),
    ],
)
def test_bad_arguments(arguments, message):
    y, x = regression(20, (4,))
    with pytest.raises(fa.InputError, match=message):
        fa.fit(y, mean=mean.Regression(x, [1])).test(**arguments)


def test_hypotheses_that_the_data_cannot_address():
    y, x = regression(20, (3, 2))
    with pytest.raises(fa.InputError, match="not linear"):
        fa.fit(y, mean=mean.Parafac(1)).test([1])
    with pytest.warns(fa.DataWarning, match="collinear"):
        collinear = fa.fit(y, mean=mean.Regression(x[:, [0, 1, 1]], [1]))
    with pytest.raises(fa.InputError, match="confounded"):
        collinear.test([0, 0, 1])
    y[:, 0, 0] = np.nan
    with pytest.warns(fa.DataWarning, match="No observation"):
        fit = fa.fit(y)
    with pytest.raises(fa.InputError, match="no observation"):
        fit.test([1], M=np.eye(6)[0])
    with pytest.warns(fa.DataWarning, match="5 of its 6 contrasts.*coefficient '0, 0' of Cells"):
        part = fit.test([1])
    assert part.loc["wilks", "df1"] == 5
    assert_allclose(part, fit.test([1], M=np.eye(6)[:, 1:]), rtol=1e-8)


def test_a_doubtful_fit_gives_a_warning():
    y = simulate.replicates((30, 3, 2), 0.3)
    with pytest.warns(fa.ConvergenceWarning):
        fit = fa.fit(y, method="reml", max_iter=1)
    with pytest.warns(fa.ConvergenceWarning, match="behind this test"):
        fit.test([1])
