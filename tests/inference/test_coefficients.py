"""Standard errors and intervals of the mean, against dense generalised least squares."""

import numpy as np
import oracle
import pandas as pd
import pytest
import simulate
from checks import default_design
from numpy.testing import assert_allclose
from scipy import stats

import fastarray as fa
from fastarray import cov, mean


# The data are from a sum of terms, which two of the models are not.
@pytest.mark.filterwarnings("ignore:The residuals contradict")
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("model", ["replicates", "kernel", "sum"])
def test_coefficients_are_dense_gls(method, model):
    y, kinship = simulate.trial((70, 2, 2), 0.25, rank=15)
    x = np.random.default_rng(1).normal(size=(70, 2)) * [1, 100] + [0, 2000]
    structure = {
        "replicates": None,
        "kernel": {0: cov.Kernel(kinship)},
        "sum": [{0: cov.Fixed(kinship), 1: cov.Identity(), 2: cov.Identity()}, {}],
    }[model]
    model = mean.Cells([1, 2]) + mean.Regression(x, [2])
    fit = fa.fit(y, structure, model, method=method, tol=1e-11)
    reml = (
        fit if method == "reml" else fa.fit(y, structure, model, method="reml", tol=1e-11, init=fit)
    )
    slopes = np.einsum("nq,i,jk->nijkq", x, np.ones(2), np.eye(2)).reshape(y.size, 4)
    design = np.hstack([default_design(y.shape), slopes])
    beta = oracle.gls(y, design, fit.covariance.dense())[0]
    spread = oracle.gls(y, design, reml.covariance.dense())[1]
    table = fit.coef_table()
    assert_allclose(table["std_error"], np.sqrt(spread.diagonal()), rtol=1e-7)
    assert_allclose(table["estimate"] / table["std_error"], beta / table["std_error"], atol=1e-5)
    part, whole = (own.drop(columns="note") for own in (fit.coef_table(1), table.loc[[1]]))
    pd.testing.assert_frame_equal(part, whole, check_index_type=False)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_complete_data_give_the_t_interval(method):
    y = simulate.replicates((12, 3))
    table, expected = (
        fa.fit(y, method=method, tol=1e-12).coef_table(level=0.9),
        stats.ttest_1samp(y, 0),
    )
    assert_allclose(table["df"], 11, rtol=1e-5)
    assert_allclose(table["p_value"], expected.pvalue, rtol=1e-4)
    assert_allclose(table[["lower", "upper"]].T, expected.confidence_interval(0.9), rtol=1e-5)


def test_additive_effects_have_the_errors_of_their_constraint():
    y = simulate.replicates((30, 3, 2), 0.2)
    fit = fa.fit(y, mean=mean.Additive([1, 2]), method="reml")
    design = np.hstack([np.repeat(np.eye(3), 2, axis=0), np.tile([[1], [-1]], (3, 1))])
    spread = oracle.gls(y, np.tile(design, (30, 1)), fit.covariance.dense())[1]
    assert_allclose(
        fit.coef_table()["std_error"], np.sqrt(spread.diagonal())[[0, 1, 2, 3, 3]], 1e-8
    )


def test_coefficients_without_errors_say_why():
    y = simulate.replicates((30, 2, 2))
    y[:, 0, 1] = np.nan
    with pytest.warns(fa.DataWarning, match="No observation"):
        table = fa.fit(y, mean=mean.Cells([1, 2]) + mean.Cells([])).coef_table()
    assert list(table["note"]) == ["", "no observation", "", "", "fixed by a constraint"]
    assert list(table["std_error"].isna()) == [False, True, False, False, True]
