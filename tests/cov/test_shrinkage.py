"""A structure with `shrinkage` maximises the penalised likelihood that its docstring states."""

from functools import partial

import numpy as np
import oracle
import pytest
import simulate
from checks import (
    assert_agrees_with_oracle,
    assert_close,
    default_design,
    fit_to_any_boundary,
    numeric_derivatives,
    oracle_parameters,
)

import fastarray as fa
from fastarray import cov
from fastarray.cov.base import Levels
from fastarray.data.grid import Grid

FAMILIES = {"unstructured": cov.Unstructured, "factor": partial(cov.FactorAnalytic, 1)}
every_family = pytest.mark.parametrize("family", FAMILIES)
every_target = pytest.mark.parametrize("target", ["independent", "equal"])


def divergence(sigma, variances, target):
    """KL(N(0, T) ‖ N(0, Σ)) for standardised levels, T having their mean variance."""
    standard = sigma / np.sqrt(np.outer(variances, variances))
    own = np.eye(len(sigma), dtype=bool)
    common = 0.98 * standard[~own].mean() if target == "equal" else 0.0
    ratio = np.linalg.solve(standard, np.where(own, standard[own].mean(), common))
    return (ratio.trace() - len(ratio) - np.linalg.slogdet(ratio)[1]) / 2


@every_family
@every_target
def test_penalty_and_its_gradient(family, target):
    rng, levels = np.random.default_rng(0), Levels(Grid.plain((5,)), (0,), np.arange(5))
    structure = FAMILIES[family](3, target).bind(levels)
    structure.units, theta = rng.uniform(0.5, 3, 5), structure.start(lambda: np.eye(5) + 0.2)
    theta = theta + 0.1 * rng.normal(size=len(theta))
    value, gradient = structure.penalty(theta)
    assert_close(value, 3 * divergence(structure.factor(theta).dense(), structure.units**2, target))
    assert_close(gradient, numeric_derivatives(lambda p: structure.penalty(p)[0], theta), 1e-7)


@every_family
@every_target
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("n", "weight"), [(15, 0.5), (15, 20), (4, 2)])
def test_fit_maximises_the_stated_objective(n, weight, method, family, target):
    y = simulate.replicates((n, 5), 0.1 * (n > 4)) * [1, 10, 0.1, 1, 3]
    fit = fit_to_any_boundary(y, {1: FAMILIES[family](weight, target)}, method=method)
    assert_agrees_with_oracle(fit, y)
    loadings = fit.covariance.parameters(1).get("loadings")
    families = {} if loadings is None else {1: oracle.factor_analytic(loadings)}
    start, build = oracle_parameters(fit, y.shape, families)

    def objective(p):
        v = build(p)
        penalty = weight * divergence(v[:5, :5], np.nanvar(y, axis=0), target)
        return oracle.profile_loglik(y, default_design(y.shape), v, method) - penalty

    assert fit.history[-1] == pytest.approx(objective(start), abs=1e-5)
    assert (np.diff(fit.history) >= 0).all()
    assert oracle.gain(objective, start) < 1e-3


@every_target
@pytest.mark.parametrize("n_terms", [1, 2])
def test_penalty_does_not_depend_on_units(n_terms, target):
    y, kinship = simulate.trial((25, 4, 2), 0.2)
    units = np.outer([1e-3, 1, 1e3, 7], [1, 1e4])
    shrunk = {axis: cov.Unstructured(3, target) for axis in (1, 2)}
    model = [{0: cov.Fixed(kinship), **shrunk}, shrunk][-n_terms:]
    assert_close(fa.fit(y * units, model).impute() / units, fa.fit(y, model).impute(), 1e-6)


def test_weight_leads_from_the_free_fit_to_the_diagonal_one():
    y = simulate.replicates((20, 4), 0.1)
    logliks = [fa.fit(y, {1: cov.Unstructured(w)}).loglik for w in (1e-6, 1, 10, 100, 1e8)]
    assert (np.diff(logliks) < 0).all()
    assert logliks[0] == pytest.approx(fa.fit(y).loglik, abs=1e-4)
    assert logliks[-1] == pytest.approx(fa.fit(y, {1: cov.Diagonal()}).loglik, abs=1e-4)


@every_family
def test_a_heavy_pull_toward_equal_correlations_evens_them_out(family):
    rng, loadings = np.random.default_rng(0), np.array([2.0, 1.5, 1.0, 0.5])
    y = simulate.draw([300, np.outer(loadings, loadings) + np.eye(4)], rng)

    def correlations(weight):
        matrix = fa.fit(y, {1: FAMILIES[family](weight, "equal")}).covariance.factor(1)
        deviations = np.sqrt(matrix.diagonal())
        return (matrix / np.outer(deviations, deviations))[np.triu_indices(4, 1)]

    free, pulled = correlations(0), correlations(3000)
    assert np.ptp(pulled) < np.ptp(free) / 5
    assert pulled.mean() > 0.9 * free.mean()


@every_family
@pytest.mark.parametrize(
    ("options", "named"), [({"shrinkage": -1}, "shrinkage"), ({"target": "zero"}, "'equal'")]
)
def test_bad_options_are_named(family, options, named):
    with pytest.raises(fa.InputError, match=named):
        FAMILIES[family](**options)
