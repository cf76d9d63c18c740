"""`compare`: its tests, and its refusals."""

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose
from scipy import stats

import fastarray as fa
from fastarray import cov, mean

JOINED = {(1, 2): cov.Unstructured()}


@pytest.fixture(scope="module")
def y():
    return simulate.replicates((40, 3, 2), 0.2)


def test_separable_against_unstructured():
    y = simulate.replicates((40, 3, 2))
    separable = fa.fit(y)
    table = fa.compare(separable=separable, joined=fa.fit(y, JOINED))
    rows = y.reshape(40, 6)
    logliks = np.array([
        stats.multivariate_normal(rows.mean(axis=0), v).logpdf(rows).sum()
        for v in (separable.covariance.dense()[:6, :6], np.cov(rows.T, bias=True))
    ])  # fmt: skip
    counts, statistic = np.array([6 + 8, 6 + 21]), 2 * (logliks[1] - logliks[0])
    assert list(table.index) == ["separable", "joined"]
    assert_allclose(table["aic"], 2 * counts - 2 * logliks)
    assert_allclose(table["bic"], np.log(240) * counts - 2 * logliks)
    found = table.loc["joined", ["statistic", "df", "p_value"]].astype(float)
    assert_allclose(found, [statistic, 13, stats.chi2.sf(statistic, 13)], rtol=1e-6)
    assert np.isnan(table.loc["separable", "p_value"])


def test_any_order_and_any_container(y):
    small, large = fa.fit(y, mean=mean.Additive([1, 2])), fa.fit(y)
    expected = stats.chi2.sf(2 * (large.loglik - small.loglik), 2)
    for arguments in (small, large), (large, small), ([small, large],), ({0: small, 1: large},):
        assert_allclose(fa.compare(*arguments).loc[1, "p_value"], expected)


def test_reml_fits_with_one_mean_written_in_two_ways(y):
    first = fa.fit(y, {1: cov.Diagonal()}, method="reml")
    second = fa.fit(y, mean=mean.Growth({}), method="reml")
    assert fa.compare(first, second).loc[1, "df"] == 3


def test_different_data_are_refused(y):
    changed, fewer = y.copy(), y.copy()
    changed[np.isfinite(y)] *= 1 + 1e-9
    fewer[0] = np.nan
    for other in changed, fewer, y[1:], y.reshape(40, 6):
        with pytest.raises(fa.InputError, match="'a' and 'b' are of different data"):
            fa.compare(a=fa.fit(y), b=fa.fit(other))


def test_incomparable_likelihoods_are_refused(y):
    x = np.random.default_rng(0).normal(size=(40, 2))
    with pytest.raises(fa.InputError, match="mix ML and REML"):
        fa.compare(fa.fit(y), fa.fit(y, method="reml"))
    first = fa.fit(y, mean=mean.Regression(x[:, 0], [1]), method="reml")
    for other in None, mean.Regression(x[:, 1], [1]), mean.Regression(2 * x[:, 0], [1]):
        with pytest.raises(fa.InputError, match="different means"):
            fa.compare(first, fa.fit(y, mean=other, method="reml"))


def test_only_fits_are_compared(y):
    fit = fa.fit(y)
    for arguments in (), (fit,), (fit, y), ([fit],):
        with pytest.raises(fa.InputError, match="two or more"):
            fa.compare(*arguments)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"cov": {1: cov.CompoundSymmetry()}}, "not nested"),
        ({"cov": {1: cov.Diagonal()}, "mean": mean.Zero()}, ""),
        ({"cov": {1: cov.Unstructured(shrinkage=1)}}, "penalised"),
        ({"method": "flipflop"}, "not at a maximum"),
    ],
)
def test_no_test_where_none_is_valid(y, options, note):
    row = fa.compare(fa.fit(y, {1: cov.AR1()}), fa.fit(y, **options)).loc[1]
    assert note in row["note"] and np.isnan(row["p_value"]) == bool(note)
    assert np.isfinite(row["aic"])


def test_a_variance_tested_at_zero_is_flagged():
    y, kinship = simulate.trial((50, 2), rank=10)
    assert "boundary" in fa.compare(fa.fit(y), fa.fit(y, {0: cov.Kernel(kinship)})).loc[1, "note"]
