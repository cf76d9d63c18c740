"""The battery that every covariance structure in `models` passes."""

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
    numeric_derivatives,
    relative_error,
)
from models import COVARIANCES, covariances, gaussian_of
from scipy.signal import lfilter

import fastarray as fa
from fastarray import cov, mean
from fastarray.cov.base import Levels
from fastarray.data.grid import Grid

every_structure = pytest.mark.parametrize("name", COVARIANCES)


@pytest.fixture(params=[[0, 1, 2, 3, 4, 5], [0, 2, 3, 5]], ids=["all_seen", "some_seen"])
def bound(request, name):
    """The structure on six levels with unequal units, and a random θ."""
    rng, seen = np.random.default_rng(0), np.array(request.param)
    structure = covariances(6)[name].structure.bind(Levels(Grid.plain((6,)), (0,), seen))
    structure.units = rng.uniform(0.5, 3, len(structure.units))
    return structure, rng.normal(size=structure.n_theta)


def test_every_public_structure_is_listed():
    listed = {type(case.structure).__name__ for case in covariances(4).values()}
    # Term is no structure, and Shared is singular. test_terms.py has both.
    assert listed == {name for name in cov.__all__ if name[0].isupper()} - {"Term", "Shared"}


@every_structure
def test_any_parameters_give_a_positive_definite_matrix(bound):
    structure, theta = bound
    corners = [np.full(len(theta), np.pi / 2), np.full(len(theta), -np.pi / 2), *np.eye(len(theta))]
    for point in [theta, 3 * theta, 1e-3 * theta, *corners]:
        for factor in (structure.factor(point), structure.whole_factor(point)):
            matrix = factor.dense()
            assert_close(matrix, matrix.T, 1e-14)
            deviations = np.sqrt(matrix.diagonal())
            assert np.linalg.eigvalsh(matrix / np.outer(deviations, deviations))[0] > 1e-12


@every_structure
def test_tangents_and_gradient_are_the_numeric_ones(bound):
    structure, theta = bound
    factor = structure.factor(theta)
    numeric = numeric_derivatives(lambda point: structure.factor(point).dense(), theta)
    gamma = simulate.covariance(factor.size, np.random.default_rng(1))
    gradient = structure.gradient(theta, factor.project(gamma, np.arange(factor.size)))
    assert_close(gradient, np.tensordot(numeric, gamma), 1e-7)
    tangents = structure.derivatives(theta)
    assert tangents.count == len(theta)
    if len(theta):
        assert_close(factor.tangent_matrices(tangents.take(slice(len(theta)))), numeric, 1e-7)


@every_structure
@pytest.mark.parametrize("batch", [1, 2**17])
def test_tangents_multiply_and_contract_in_batches_of_any_size(bound, batch, monkeypatch):
    monkeypatch.setattr("fastarray.factors.tangents._BATCH_ENTRIES", batch)
    (structure, theta), rng = bound, np.random.default_rng(1)
    factor, tangents = structure.factor(theta), structure.derivatives(theta)
    numeric = numeric_derivatives(lambda point: structure.factor(point).dense(), theta)
    x = rng.normal(size=(1, 2, factor.size, 3))
    products = np.full((len(theta), *x.shape[1:]), np.nan)
    tangents.multiply(x, 2, products)
    assert_close(products, np.einsum("qij,ajb->qaib", numeric, x[0]), 1e-7)
    gammas = np.array([simulate.covariance(factor.size, rng) for _ in range(2)])
    own = np.array([factor.project(gamma, np.arange(factor.size)) for gamma in gammas])
    assert_close(tangents.contract(own), np.einsum("kij,qij->kq", gammas, numeric), 1e-7)


@every_structure
def test_the_hessian_is_the_numeric_one(bound):
    structure, theta = bound
    factor = structure.factor(theta)
    matrix = simulate.covariance(factor.size, np.random.default_rng(1))
    gamma = factor.project(matrix, np.arange(factor.size))

    def value(point):
        return np.vdot(gamma, structure.factor(point).coordinates())

    hessian = structure.hessian(theta, gamma)
    # Richardson's extrapolation, since a root near zero bends sharply.
    fine, coarse = (
        numeric_derivatives(lambda p, step=step: numeric_derivatives(value, p, step), theta, step)
        for step in (1e-4, 2e-4)
    )
    expected = (4 * fine - coarse) / 3
    assert_close(np.reshape(hessian, expected.shape), expected, 1e-5)


@every_structure
def test_a_description_restores_the_matrix_in_any_units(bound):
    structure, theta = bound
    description, matrix = structure.describe(theta), structure.factor(theta).dense()
    assert "coordinates" not in description
    structure.units = 2 * structure.units[::-1]
    restored, scale = structure.restore(description)
    assert_close(scale * structure.factor(restored).dense(), matrix, 1e-7)


@every_structure
def test_normalising_and_adding_unseen_levels_keep_the_matrix(bound):
    structure, theta = bound
    matrix, (standard, scale) = structure.factor(theta).dense(), structure.normalise(theta)
    assert_close(scale * structure.factor(standard).dense(), matrix)
    assert_close(structure.whole_factor(theta).take(structure.levels.seen).dense(), matrix)


@every_structure
def test_parameter_count_is_the_dimension_of_the_family(bound):
    structure, theta = bound
    slopes = numeric_derivatives(lambda point: structure.factor(point).dense(), theta)
    directions = np.concatenate([slopes, structure.factor(theta).dense()[None]])
    rank = np.linalg.matrix_rank(directions.reshape(len(directions), -1), tol=1e-6)
    assert structure.n_free == rank - 1


@every_structure
def test_recovery_from_simulation(name):
    case, rng = covariances(6)[name], np.random.default_rng(0)
    y = simulate.hide(simulate.draw([4000, 2.5 * case.truth], rng), 0.2, rng)
    fit = fit_to_any_boundary(y, {1: case.structure})
    assert fit.converged
    assert fit.n_params == 6 + 1 + case.n_params
    estimate = fit.covariance.scales[0] * fit.covariance.factor(1)
    assert relative_error(estimate, 2.5 * case.truth) < 0.08


@every_structure
@pytest.mark.parametrize(("axis", "method"), [(0, "ml"), (1, "reml"), (2, "ml")])
def test_optimum_on_any_axis(name, axis, method):
    case, rng = covariances(4)[name], np.random.default_rng(axis)
    factors = [12, simulate.covariance(2, rng)]
    factors.insert(axis, case.truth)
    y = simulate.hide(1 + simulate.draw(factors, rng), 0.15, rng)
    replicates, paired = (k for k in range(3) if k != axis)
    model = {axis: case.structure, replicates: cov.Identity()}
    fit = fit_to_any_boundary(y, model, mean.Cells([paired]), method=method)
    design = cells_design(y.shape, [paired])
    assert_agrees_with_oracle(fit, y, design)
    families = {axis: case.family_of(fit, axis), replicates: oracle.identity}
    assert_is_maximum(fit, y, families, design)


@every_structure
def test_optimum_on_joined_axes(name):
    case, rng = covariances(6)[name], np.random.default_rng(0)
    y = simulate.draw([20, case.truth], rng).reshape(20, 3, 2).transpose(0, 2, 1)
    y = simulate.hide(y, 0.1, rng)
    fit = fit_to_any_boundary(y, {(2, 1): case.structure})
    assert_agrees_with_oracle(fit, y)
    assert_is_maximum(fit, y, {(2, 1): case.family_of(fit, (2, 1))})


@every_structure
def test_optimum_in_a_sum(name):
    case, rng = covariances(4)[name], np.random.default_rng(0)
    kinship = simulate.kernel(25, rng, rank=10)
    y = simulate.draw([kinship, case.truth], rng) + rng.normal(size=(25, 4))
    y = simulate.hide(y, 0.15, rng)
    model = [{0: cov.Fixed(kinship), 1: case.structure}, {1: cov.Identity()}]
    fit = fit_to_any_boundary(y, model, method="reml")
    assert_agrees_with_oracle(fit, y)
    assert_is_maximum(fit, y, [{0: oracle.fixed, 1: case.family_of(fit, 1)}, {1: oracle.identity}])


@every_structure
def test_one_structure_serves_many_fits_and_is_reported_as_documented(name):
    case, rng = covariances(4)[name], np.random.default_rng(0)
    y = simulate.draw([200, case.truth], rng)
    first = fit_to_any_boundary(y, {1: case.structure})
    before = first.covariance.factor(1)
    fit_to_any_boundary(y[:100] * [1, 2, 3, 4], {1: case.structure})
    assert_close(first.covariance.factor(1), before, 0)
    assert case.structure.has_kernel or before[0, 0] == pytest.approx(1)


def test_named_parameters_rebuild_their_matrices():
    rng, eye = np.random.default_rng(0), np.eye(5)
    k1, k2 = 3 * simulate.kernel(5, rng), simulate.kernel(5, rng, rank=2)
    y = simulate.draw([2000, k1 + k2 + k1 * k2 + 2 * eye + 3], rng)
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    days = np.array([0, 28, 14, 70, 49])
    distances = np.abs(np.subtract.outer(days, days))
    for structure, rebuild in [
        (cov.Fixed(k1), lambda p: k1),
        (cov.Kernel(k1), lambda p: k1 + p["lambda"] * eye),
        (cov.Fixed(k1, decay=0.5), lambda p: gaussian_of(k1, 0.5)),
        (cov.Kernel(k1, decay=2), lambda p: gaussian_of(k1, 2) + p["lambda"] * eye),
        (
            cov.KernelMix([k1, k2]),
            lambda p: (
                np.tensordot(p["weights"] / p["weights"].sum(), [k1, k2, k1 * k2], 1)
                + p["lambda"] * eye
            ),
        ),
        (cov.AR1(), lambda p: p["rho"] ** lags),
        (cov.AR1(positions=days), lambda p: p["rho"] ** (distances / p["step"])),
        (cov.CompoundSymmetry(), lambda p: p["rho"] ** (1 - eye)),
        (cov.Toeplitz(), lambda p: np.append(1, p["rho"])[lags]),
        (cov.FactorAnalytic(2), lambda p: p["loadings"] @ p["loadings"].T + np.diag(p["specific"])),
    ]:
        fitted = fit_to_any_boundary(y, {1: structure}).covariance
        assert_close(fitted.factor(1), rebuild(fitted.parameters(1)))


def test_decay_is_standardised_on_the_observed_levels_alone():
    y, kinship = simulate.trial((30, 2), 0.0)
    y[20:] = np.nan
    padded = fit_to_any_boundary(y, {0: cov.Kernel(kinship, decay=1)})
    alone = fit_to_any_boundary(y[:20], {0: cov.Kernel(kinship[:20, :20], decay=1)})
    assert padded.loglik == pytest.approx(alone.loglik, abs=1e-8)
    assert_close(padded.covariance.factor(0)[:20, :20], alone.covariance.factor(0), 1e-6)
    assert_agrees_with_oracle(padded, y)


def test_ar1_on_a_long_axis_needs_no_matrix():
    rng = np.random.default_rng(0)
    y = simulate.hide(lfilter([1], [1, 0.8], rng.normal(size=100_000)), 0.001, rng)
    fit = fa.fit(y, {0: cov.AR1()})
    assert fit.covariance.parameters(0)["rho"] == pytest.approx(-0.8, abs=0.01)
    assert np.isfinite(fit.impute(return_std=True)).all()
