"""Under REML, nothing that is reported for lines depends on how their markers are coded."""

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray import cov, mean

N, NEW = 40, 5
RNG = np.random.default_rng(3)
MARKERS = RNG.binomial(2, RNG.uniform(0.2, 0.8, 24), (N + NEW, 24)) * 1.0
Y = MARKERS[:N] @ RNG.normal(size=(24, 3)) / 3 + RNG.normal(size=(N, 3)) + [5, 0, -3]
Y[:, 1:][RNG.random((N, 2)) < 0.2] = np.nan
SITES = simulate.kernel(3, RNG)
PLOTS = pd.DataFrame({"line": np.arange(3 * N) // 3, "site": np.arange(3 * N) % 3, "y": Y.ravel()})
PLOTS = pd.concat([PLOTS, PLOTS.assign(y=PLOTS["y"] + RNG.normal(size=3 * N))], ignore_index=True)
RECORDS = fa.Records(PLOTS, ["line", "site"], "y")

# Each takes a function that gives the kernel of some of the markers.
MODELS = {
    "kernel": lambda K: (Y, {0: cov.Kernel(K())}),
    "one trait": lambda K: (Y[:, :1], {0: cov.Kernel(K())}),
    "features": lambda K: (Y, {0: cov.Kernel(K(dense=False))}),
    "sum": lambda K: (Y, [{0: cov.Fixed(K())}, {}]),
    "decay": lambda K: (Y, {0: cov.Kernel(K(), decay=0.5)}),
    "mix": lambda K: (Y, {0: cov.KernelMix([K(slice(12)), K(slice(12, 24))], products=False)}),
    "two axes": lambda K: (Y, [{0: cov.Fixed(K()), 1: cov.Fixed(SITES)}, {1: cov.Identity()}]),
    "additive mean": lambda K: (Y, {0: cov.Kernel(K())}, mean.Additive([1])),
    "trial": lambda K: (Y, cov.trial(K())),
    "trial of features": lambda K: (Y, cov.trial(K(dense=False))),
    "records": lambda K: (RECORDS, [{"line": cov.Kernel(K())}, {"record": cov.Identity()}]),
    "trial of plots": lambda K: (RECORDS, cov.trial(K())),
}


def reported(model, markers):
    every = []

    def kernel(columns=slice(None), dense=True):
        every.append(fa.kernels.linear(markers[:, columns], dense=dense))
        return fa.kernels.linear(markers[:N, columns], dense=dense)

    fit = fa.fit(*model(kernel), method="reml", tol=1e-10)
    numbers = ["estimate", "std_error"]
    found = [fit.heritability()[numbers], fit.components()[numbers]]
    found.append(fit.blup(0)[["value", "std", "reliability"]])
    for noise in (True, False):
        own = fit.predict({0: range(N + NEW)}, kernels={0: every}, noise=noise)
        found += [own.mean, own.std, own.reliability]
    return [np.asarray(own, dtype=float) for own in found]


@pytest.mark.filterwarnings("ignore:A kernel with a decay also explains")
@pytest.mark.parametrize("name", MODELS)
def test_any_shift_sign_and_scale_of_the_markers_gives_the_same_results(name):
    rng = np.random.default_rng(list(MODELS).index(name))
    recoded = rng.uniform(0.1, 10) * (MARKERS * rng.choice([-1, 1], 24) + rng.integers(-2, 3, 24))
    expected = reported(MODELS[name], MARKERS - MARKERS.mean(axis=0))
    for ours, theirs in zip(reported(MODELS[name], recoded), expected, strict=True):
        assert_allclose(ours, theirs, rtol=2e-3, atol=2e-4)


def test_the_error_of_a_new_observation_is_that_of_universal_kriging():
    K = fa.kernels.linear(MARKERS)
    y = Y[:, :1]
    fit = fa.fit(y, {0: cov.Kernel(K[:N, :N])}, method="reml")
    ridge = fit.covariance.parameters(0)["lambda"] * np.eye(N + NEW)
    v = fit.covariance.scales[0] * (K + ridge)
    bordered = np.block([[v[:N, :N], np.ones((N, 1))], [np.ones(N), 0]])
    right = np.vstack([v[:N, N:], np.ones(NEW)])
    expected = v.diagonal()[N:] - np.sum(right * np.linalg.solve(bordered, right), axis=0)
    assert_allclose(fit.predict(kernels={0: K}).variance[:, 0], expected, rtol=1e-7)


K = fa.kernels.linear(MARKERS[:N]) + np.eye(N)


@pytest.mark.parametrize(
    "model",
    [
        {0: cov.Fixed(K)},
        cov.Term({0: cov.Kernel(K)}, signal=True),
        [{0: cov.Fixed(K), 1: cov.Identity()}, cov.Term({1: cov.Identity()}, signal=True)],
    ],
)
def test_a_model_without_noise_says_so(model):
    fit = fa.fit(Y, model, method="reml")
    with pytest.warns(fa.DataWarning, match="heritability is 1 whatever.*signal=False"):
        assert_allclose(fit.heritability()["estimate"], 1)
    for ask in (lambda: fit.blup(0), lambda: fit.predict(noise=False)):
        with pytest.warns(fa.DataWarning, match="reliability of 1.*signal=False"):
            ask()


def test_noise_with_a_kernel_on_another_axis_can_be_marked():
    genetic, noise = {0: cov.Fixed(K), 1: cov.Identity()}, {1: cov.Fixed(SITES + np.eye(3))}
    with pytest.warns(fa.DataWarning, match=r"counts as signal \(term 0, 1\)"):
        fa.fit(Y, [genetic, noise], method="reml").blup(0)
    marked = fa.fit(Y, [genetic, cov.Term(noise, signal=False)], method="reml")
    assert marked.blup(0)["reliability"].max() < 0.95


def test_heritability_says_that_it_counts_the_ridge_of_another_axis():
    rng = np.random.default_rng(0)
    markers, sites = rng.normal(size=(60, 100)) / 10, 0.6 ** np.abs(np.arange(4) - np.c_[:4])
    y, kinship = markers @ rng.normal(size=(100, 4)), markers @ markers.T
    y += 0.5 * rng.normal(size=y.shape)
    fit = fa.fit(y, {0: cov.Kernel(kinship), 1: cov.Kernel(sites)}, method="reml")
    assert fit.heritability()["note"].str.contains("λI of the kernel on axis 1").all()
    fit = fa.fit(y, {0: cov.Fixed(kinship), 1: cov.Kernel(sites)}, method="reml")
    with pytest.warns(fa.DataWarning, match="heritability is 1.*BLUPs differ"):
        assert_allclose(fit.heritability()["estimate"], 1)
    assert fit.blup(0)["reliability"].max() < 0.9
