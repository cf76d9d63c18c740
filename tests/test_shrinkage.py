"""`Unstructured(shrinkage=…)` maximises the penalised likelihood that its docstring states."""

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_agrees_with_oracle, assert_close, default_design, oracle_parameters

import fastarray as fa
from fastarray import cov


def divergence(sigma, variances):
    """KL(N(0, cD) ‖ N(0, Σ)) with c = tr(D⁻¹Σ) / m."""
    target = np.diag(variances) * np.mean(sigma.diagonal() / variances)
    ratio = np.linalg.solve(sigma, target)
    return (ratio.trace() - len(ratio) - np.linalg.slogdet(ratio)[1]) / 2


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("n", "weight"), [(15, 0.5), (15, 20), (4, 2)])
def test_fit_maximises_the_stated_objective(n, weight, method):
    y = simulate.replicates((n, 5), 0.1 * (n > 4)) * [1, 10, 0.1, 1, 3]
    fit = fa.fit(y, {1: cov.Unstructured(shrinkage=weight)}, method=method)
    assert_agrees_with_oracle(fit, y)
    start, build = oracle_parameters(fit, y.shape, {})

    def objective(p):
        v = build(p)
        penalty = weight * divergence(v[:5, :5], np.nanvar(y, axis=0))
        return oracle.profile_loglik(y, default_design(y.shape), v, method) - penalty

    assert fit.history[-1] == pytest.approx(objective(start), abs=1e-5)
    assert (np.diff(fit.history) >= 0).all()
    assert oracle.gain(objective, start) < 1e-3


@pytest.mark.parametrize("n_terms", [1, 2])
def test_penalty_does_not_depend_on_units(n_terms):
    y, kinship = simulate.trial((25, 4, 2), 0.2)
    units = np.outer([1e-3, 1, 1e3, 7], [1, 1e4])
    shrunk = {axis: cov.Unstructured(shrinkage=3) for axis in (1, 2)}
    model = [{0: cov.Fixed(kinship), **shrunk}, shrunk][-n_terms:]
    assert_close(fa.fit(y * units, model).impute() / units, fa.fit(y, model).impute(), 1e-6)


def test_weight_leads_from_the_free_fit_to_the_diagonal_one():
    y = simulate.replicates((20, 4), 0.1)
    logliks = [fa.fit(y, {1: cov.Unstructured(w)}).loglik for w in (1e-6, 1, 10, 100, 1e8)]
    assert (np.diff(logliks) < 0).all()
    assert logliks[0] == pytest.approx(fa.fit(y).loglik, abs=1e-4)
    assert logliks[-1] == pytest.approx(fa.fit(y, {1: cov.Diagonal()}).loglik, abs=1e-4)
