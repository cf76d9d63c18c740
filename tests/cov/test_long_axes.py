"""Structures whose factors change their form once an axis is long, against the dense oracle."""

import numpy as np
import pytest
import simulate
from checks import assert_agrees_with_oracle, assert_close, fit_to_any_boundary

from fastarray import cov, mean
from fastarray.factors import FeatureFactor, LowRankFactor

SIZE = 130


def common_factor(rng):
    loadings = rng.uniform(0.5, 1.5, (SIZE, 1))
    return loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, SIZE))


CASES = {
    "factors": (cov.FactorAnalytic(1), common_factor, LowRankFactor),
    "compound": (cov.CompoundSymmetry(), lambda rng: 0.4 + 0.6 * np.eye(SIZE), FeatureFactor),
}


@pytest.mark.parametrize("in_a_sum", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_thin_form_gives_the_fit_of_the_matrix(name, in_a_sum, monkeypatch):
    (structure, truth, form), rng = CASES[name], np.random.default_rng(0)
    kinship = simulate.kernel(10, rng) if in_a_sum else np.eye(10)
    y = simulate.draw([kinship, truth(rng)], rng) + in_a_sum * rng.normal(size=(10, SIZE))
    y = simulate.hide(y, 0.05, rng)
    model = [{0: cov.Fixed(kinship), 1: structure}, {1: cov.Identity()}]
    model = model if in_a_sum else {1: structure}

    def fitted():
        fit = fit_to_any_boundary(y, model, mean.Zero(), solver="direct")
        estimate = fit._estimate
        return fit, estimate.cov.terms(estimate.point.theta)[0].factors[1,]

    thin, factor = fitted()
    assert isinstance(factor, form)
    assert factor.product_flops < 2 * SIZE
    assert_agrees_with_oracle(thin, y)
    monkeypatch.setattr("fastarray.factors.low_rank._PASSES", 10**6)
    dense, factor = fitted()
    assert factor.product_flops == 2 * SIZE
    assert (thin.converged, dense.converged) == (True, True)
    assert thin.loglik == pytest.approx(dense.loglik, abs=1e-3)
    assert_close(thin.impute(), dense.impute(), 1e-3)
