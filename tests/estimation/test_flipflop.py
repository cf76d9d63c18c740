"""``method="flipflop"`` against a dense transcription of the paper's Algorithms 1 and 2."""

from functools import reduce

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_agrees_with_oracle, assert_close
from scipy.optimize import minimize_scalar

import fastarray as fa
from fastarray import cov, mean


def spectral_update(z, kernel):
    """σ²(K + λI) for the whitened fibres z."""
    values, vectors = np.linalg.eigh(kernel)
    squares = np.mean((vectors.T @ z) ** 2, axis=1)

    def deviance(log_ratio):
        shifted = values + np.exp(log_ratio)
        return np.log(np.mean(squares / shifted)) + np.log(shifted).mean()

    ratio = np.exp(minimize_scalar(deviance, (-1, 1), tol=1e-12).x)
    return np.mean(squares / (values + ratio)) * (kernel + ratio * np.eye(len(kernel)))


def printed_round(y, centre, sigmas, kernels, x):
    """Impute, update the mean, then update each axis with the newest values of the others."""
    v, sigmas = reduce(np.kron, sigmas), list(sigmas)
    filled = np.array([oracle.conditional(one, c, v)[0] for one, c in zip(y, centre, strict=True)])
    centre = np.tensordot(x @ np.linalg.pinv(x), filled, 1)
    for k in range(len(sigmas)):
        z = filled - centre
        for j in set(range(len(sigmas))) - {k}:
            whiten = np.linalg.inv(np.linalg.cholesky(sigmas[j]))
            z = np.moveaxis(np.tensordot(whiten, z, (1, j + 1)), 0, j + 1)
        z = np.moveaxis(z, k + 1, 0).reshape(len(sigmas[k]), -1)
        sigmas[k] = spectral_update(z, kernels[k]) if k in kernels else z @ z.T / z.shape[1]
    return centre, sigmas


def estimates(fit, shape):
    first, *others = (fit.covariance.factor(axis) for axis in range(1, len(shape)))
    return np.broadcast_to(fit.mean, shape), [fit.covariance.scales[0] * first, *others]


@pytest.fixture(params=["algorithm_1", "algorithm_2"])
def problem(request):
    """Data, the arguments of `fit`, and those of `printed_round`."""
    rng = np.random.default_rng(0)
    kernel, x = simulate.kernel(5, rng, rank=3), np.ones((40, 1))
    factors = [kernel + 0.5 * np.eye(5), simulate.covariance(3, rng), simulate.covariance(2, rng)]
    y = simulate.hide(2 + simulate.draw([40, *factors], rng), 0.1, rng)
    if request.param == "algorithm_1":
        return y, {}, ({}, x)
    x = np.column_stack([x, rng.normal(size=40)])
    return y, {"cov": {1: cov.Kernel(kernel)}, "mean": mean.Growth({0: x})}, ({0: kernel}, x)


def test_each_round_is_the_printed_one(problem):
    y, model, printed = problem
    with pytest.warns(fa.ConvergenceWarning, match="Raise max_iter"):
        fits = [fa.fit(y, **model, method="flipflop", max_iter=rounds) for rounds in range(4)]
    centre, sigmas = estimates(fits[0], y.shape)
    for fit in fits[1:]:
        centre, sigmas = printed_round(y, centre, sigmas, *printed)
        fitted_centre, fitted_sigmas = estimates(fit, y.shape)
        assert_close(fitted_centre, centre, 1e-6)
        assert_close(reduce(np.kron, fitted_sigmas), reduce(np.kron, sigmas), 1e-6)


def test_limit_is_a_fixed_point_below_the_maximum(problem):
    y, model, printed = problem
    fit = fa.fit(y, **model, method="flipflop")
    centre, sigmas = estimates(fit, y.shape)
    after = printed_round(y, centre, sigmas, *printed)[1]
    assert fit.converged
    assert_close(reduce(np.kron, after), reduce(np.kron, sigmas), 1e-5)
    assert fit.loglik < fa.fit(y, **model).loglik - 1


def test_loglik_and_imputations_are_exact_for_the_estimates():
    y = simulate.replicates((25, 3, 2), 0.1)
    y[3] = np.nan
    assert_agrees_with_oracle(fa.fit(y, method="flipflop"), y)


def test_complete_data_give_the_maximum():
    y = simulate.replicates((20, 4, 3))
    assert fa.fit(y, method="flipflop").loglik == pytest.approx(fa.fit(y).loglik, abs=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_degeneration_gives_a_warning(seed):
    y = simulate.replicates((20, 10, 4, 2), 0.4, seed)
    with pytest.warns(fa.ConvergenceWarning, match="degenerated.*method='ml'"):
        fit = fa.fit(y, method="flipflop", max_iter=100)
    assert not fit.converged
    assert np.isfinite(fit.impute()).all()
