"""The oracle itself, on cases with known answers."""

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close, default_design


def test_joined_axes_follow_the_order_of_their_key():
    rng = np.random.default_rng(0)
    a, b, c = (simulate.covariance(size, rng) for size in (2, 3, 4))
    joined = oracle.kron((2, 3, 4), {(2, 0): np.kron(c, a), 1: b})
    assert_close(joined, np.kron(a, np.kron(b, c)))


def test_restricted_likelihood_of_one_sample_has_its_closed_form():
    y = np.array([1.0, 2.0, np.nan, 6.0])
    expected = -(2 * np.log(2 * np.pi * 7) + np.log(3) + 2) / 2
    assert oracle.profile_loglik(y, np.ones((4, 1)), 7 * np.eye(4), "reml") == pytest.approx(
        expected
    )


def test_optimiser_finds_what_a_slightly_wrong_covariance_loses():
    y = simulate.replicates((30, 3))
    best, design = np.cov(y.T, bias=True), default_design(y.shape)
    wrong = best + 0.02 * np.eye(3)
    start, build = oracle.parameterise(y.shape, [(1.0, {1: (oracle.unstructured, wrong)})])

    def objective(p):
        return oracle.profile_loglik(y, design, build(p))

    lost = oracle.profile_loglik(y, design, oracle.kron(y.shape, {1: best})) - objective(start)
    assert lost > 2e-3
    assert oracle.gain(objective, start) == pytest.approx(lost, abs=1e-5)


def test_optimiser_leaves_a_saddle():
    assert oracle.gain(lambda p: p[0] ** 2 - p[0] ** 4, np.zeros(1)) == pytest.approx(0.25)
