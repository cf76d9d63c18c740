"""Where a covariance parameter has no standard error, its table says why."""

import numpy as np
import pytest
import simulate
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray import cov

NUMBERS = ["std_error", "lower", "upper"]


def without_signal(size, columns, seed=0):
    """A kernel, and noise that has no part in its range."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(size, 5))
    features -= features.mean(axis=0)
    noise = rng.normal(size=(size, columns))
    return features, noise - features @ np.linalg.lstsq(features, noise)[0]


def assert_on_boundary(rows, reason="boundary"):
    assert len(rows) and rows[NUMBERS].isna().all(axis=None)
    assert rows["note"].str.contains(reason).all()


@pytest.mark.parametrize("as_sum", [False, True])
def test_zero_heritability_has_no_error(as_sum):
    features, y = without_signal(60, 2)
    kinship = features @ features.T
    with pytest.warns(fa.DataWarning, match="boundary"):
        fit = fa.fit(y, [{0: cov.Fixed(kinship)}, {}] if as_sum else {0: cov.Kernel(kinship)})
    assert (fit.heritability()["estimate"] < 1e-5).all()
    assert_on_boundary(fit.heritability())
    assert_on_boundary(fit.covariance_table().iloc[: 1 if as_sum else 2])
    if as_sum:
        assert_on_boundary(fit.correlations(1), "variance of its term is zero")
    residual = fit.correlations(1, -1).iloc[0]
    assert "held on their boundary" in residual["note"]
    assert_allclose(residual["std_error"], fa.fit(y).correlations(1)["std_error"], rtol=1e-3)


def test_a_genetic_correlation_of_one_has_no_error():
    features, noise = without_signal(60, 2)
    with pytest.warns(fa.DataWarning, match="perfectly correlated"):
        fit = fa.fit(noise + features[:, :1] * [1, 2], [{0: cov.Fixed(features @ features.T)}, {}])
    assert_allclose(fit.correlations(1)["estimate"], 1, atol=1e-5)
    assert_on_boundary(fit.correlations(1))
    assert (fit.heritability()["std_error"] > 0).all()
    assert "held on their boundary" in fit.summary()


@pytest.mark.parametrize("empty", [0, 1])
def test_a_trait_without_genetic_variance(empty):
    features, y = without_signal(60, 2)
    y[:, 1 - empty] += features[:, 0]
    model = [{0: cov.Fixed(features @ features.T), 1: cov.Diagonal()}, {1: cov.Diagonal()}]
    with pytest.warns(fa.DataWarning, match="boundary"):
        fit = fa.fit(y, model)
    assert_on_boundary(fit.heritability().loc[[empty]])
    assert_on_boundary(fit.covariance_table().iloc[[2]])
    alone = fa.fit(y[:, 1 - empty], {0: cov.Kernel(features @ features.T)}).heritability()
    assert_allclose(fit.heritability().loc[[1 - empty], NUMBERS], alone[NUMBERS], rtol=1e-2)


def test_ratios_to_a_variance_at_zero_have_no_error():
    features, y = without_signal(60, 3)
    y[:, 1:] += features[:, :2]
    with pytest.warns(fa.DataWarning, match="boundary"):
        fit = fa.fit(y, [{0: cov.Fixed(features @ features.T)}, {1: cov.Diagonal()}])
    assert_on_boundary(fit.covariance_table().query("note != 'fixed by the model'").loc[0])
    assert list(fit.correlations(1)["std_error"].isna()) == [True, True, False]


def test_levels_never_observed_together_have_no_error():
    y = simulate.replicates((60, 3))
    y[:30, 0] = y[30:, 1] = np.nan
    with pytest.warns(fa.DataWarning, match="never observed together"):
        table = fa.fit(y).correlations(1)
    assert list(table["note"]) == ["the data do not inform it", "", ""]
    assert list(table["std_error"].isna()) == [True, False, False]
