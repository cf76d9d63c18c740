"""A true maximum with a tiny variance is reached, and a likelihood without one is named."""

import numpy as np
import pandas as pd
import pytest
import simulate
from checks import assert_close

import fastarray as fa
from fastarray import cov

DAYS = np.array([0, 2, 6, 12, 24, 36, 52, 70.0])
LINES = np.c_[np.ones(len(DAYS)), DAYS]
SLOPES = [{1: cov.Basis(LINES)}, {1: cov.Identity()}]


def with_dropout(y, rng):
    last = rng.integers(4, y.shape[1] + 4, (len(y), 1))
    return np.where(np.arange(y.shape[1]) < last, y, np.nan)


def lines(noise, days=DAYS, n=80):
    """The largest eigenvalue is about 2 × 10⁷."""
    rng = np.random.default_rng(0)
    y = 1500 * rng.normal(size=(n, 1)) + 30 * rng.normal(size=(n, 1)) * days
    return y + noise * rng.normal(size=y.shape), rng


def records(y):
    """With a covariate, which keeps them from the solvers for arrays."""
    rows, visits = np.nonzero(~np.isnan(y))
    x = np.random.default_rng(1).normal(size=len(rows))
    frame = pd.DataFrame({"id": rows, "day": DAYS[visits], "x": x, "y": y[rows, visits]})
    return fa.Records(frame, ["id", "day"], value="y")


def monotone_maximum(y, memory=None):
    """With dropout, the likelihood is that of each visit's regression on the earlier ones."""
    total, y = 0.0, y - np.nanmean(y, axis=0)
    for j in range(y.shape[1]):
        own = y[~np.isnan(y[:, j])]
        design = np.c_[np.ones(len(own)), own[:, max(j - (memory or j), 0) : j]]
        residuals = own[:, j] - design @ np.linalg.lstsq(design, own[:, j])[0]
        total -= len(own) / 2 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1)
    return total


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("noise", [3, 0.04])
@pytest.mark.parametrize("dropout", [False, True])
def test_unstructured_reaches_the_closed_form(dropout, noise, offset):
    y, rng = lines(noise)
    y = (with_dropout(y, rng) if dropout else y) + offset
    fit = fa.fit(y)
    assert fit.converged and not fit.boundary
    assert fit.loglik == pytest.approx(monotone_maximum(y), abs=0.01)


def test_a_slow_descent_to_a_true_maximum_is_not_cut_short():
    y = with_dropout(*lines(20, 6.0 * np.arange(16), 200))
    fit = fa.fit(y)
    assert fit.converged and fit.loglik == pytest.approx(monotone_maximum(y), abs=0.01)


def test_antedependence_reaches_the_closed_form():
    rng = np.random.default_rng(0)
    y = with_dropout(rng.normal(size=(60, 1)) + 5e-5 * rng.normal(size=(60, 6)).cumsum(1), rng)
    fit = fa.fit(y, {1: cov.Antedependence()})
    assert fit.converged and fit.loglik == pytest.approx(monotone_maximum(y, 1), abs=0.01)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("structure", [cov.AR1(), cov.CompoundSymmetry()], ids=repr)
def test_a_correlation_near_one_is_estimated(structure, method):
    rng = np.random.default_rng(0)
    noise = 3e-5 * rng.normal(size=(200, 6))
    is_chain = isinstance(structure, cov.AR1)
    y = rng.normal(size=(200, 1)) + (np.sqrt(2) * noise.cumsum(1) if is_chain else noise)
    fit = fa.fit(with_dropout(y, rng), {1: structure}, method=method)
    assert fit.converged
    assert 1 - fit.covariance.parameters(1)["rho"] == pytest.approx(9e-10, rel=0.3)


@pytest.mark.parametrize("as_records", [False, True])
def test_tiny_noise_under_random_slopes_is_that_of_each_subjects_own_line(as_records):
    y = lines(0.05)[0]
    squares = np.linalg.lstsq(LINES, y.T)[1].sum()
    if as_records:
        terms = [{"id": cov.Identity(), "day": cov.Basis("1 + day")}, {"record": cov.Identity()}]
        fit = fa.fit(records(y), terms, "day + x", method="reml")
    else:
        fit = fa.fit(y, SLOPES, method="reml")
    assert fit.converged
    assert fit.covariance.scales[1] == pytest.approx(squares / (y.size - 2 * len(y)), rel=0.02)


def test_a_factor_model_finds_tiny_specific_variances():
    fit = fa.fit(with_dropout(*lines(0.1)), {1: cov.FactorAnalytic(2)}, starts=1)
    specific = fit.covariance.parameters(1)["specific"] * fit.covariance.scales[0]
    assert fit.converged and np.median(specific) == pytest.approx(0.01, rel=0.3)


def test_a_loaded_fit_keeps_its_tiny_variances(tmp_path):
    fit = fa.fit(with_dropout(*lines(0.1)))
    fit.save(tmp_path / "fit")
    loaded = fa.load(tmp_path / "fit")
    assert not loaded.boundary
    for ours, theirs in zip(*(own.impute(return_std=True) for own in (fit, loaded)), strict=True):
        assert_close(ours, theirs, 1e-12)


def restated():
    y = np.random.default_rng(0).normal(size=(60, 5))
    y[:, 4] = y[:, 0] + y[:, 1]
    return y


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((restated(),), "levels 0, 1, 4 are linearly dependent"),
        ((lines(0)[0], SLOPES), "the variance of term 1 is zero"),
        ((restated()[:, [0, 0, 0]], {1: cov.AR1()}), "a correlation is at its limit"),
        (
            (records(restated()), {"id": cov.Identity(), "day": cov.Unstructured()}, "C(day) + x"),
            "linearly dependent",
        ),
    ],
    ids=["sum", "no_noise", "copies", "records"],
)
def test_a_variance_that_truly_vanishes_is_named_in_few_steps(arguments, cause):
    with pytest.warns(fa.ConvergenceWarning, match=f"grows without bound.*{cause}"):
        fit = fa.fit(*arguments)
    assert not fit.converged and fit.n_iter < 40


def test_the_floor_leaves_the_options_of_every_structure_as_they_were():
    y, kinship = simulate.trial((40, 4), 0.2)
    model = fa.fit(y, cov.trial(kinship))._estimate.cov
    assert all(repr(c.structure) == repr(model.spec[c.term][c.axes]) for c in model.components)
