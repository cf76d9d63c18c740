"""Intervals for covariance parameters cover in small samples, or say why they may not."""

import numpy as np
import pandas as pd
import pytest
import simulate
from checks import fit_to_any_boundary
from numpy.testing import assert_allclose
from scipy import stats

import fastarray as fa
from fastarray import cov, mean

Y, K = simulate.trial((60, 2), 0.1, rank=15)


def test_twelve_replicates_with_missing_cells():
    covered = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        # Not quite the fitted model: the visits' correlation decays a little.
        sigma = 0.3 * np.eye(4) + 0.7 * 0.98 ** np.abs(np.subtract.outer(range(4), range(4)))
        y = simulate.hide(simulate.draw([12, sigma], rng), 0.15, rng)
        table = fit_to_any_boundary(y, {1: cov.CompoundSymmetry(heterogeneous=True)}).components()
        truth = [1, 1, 1, 1, sigma[np.triu_indices(4, 1)].mean()]
        covered += list((table["lower"] < truth) & (truth < table["upper"]))
    assert 0.92 < np.mean(covered) < 0.97


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_one_variance_has_the_classical_degrees_of_freedom(method):
    y = Y[:12, :1][np.isfinite(Y[:12, 0])]
    row, df = fa.fit(y, method=method).components().iloc[0], len(y) - 1
    half = stats.t.ppf(0.975, df) * np.sqrt(2 / df)
    expected = y.var(ddof=1) * np.exp([-half, half])
    assert_allclose([row["lower"], row["upper"]], expected, rtol=1e-3)


def test_a_variance_between_few_groups_is_approximate():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"block": np.arange(80) % 4, "plot": np.arange(80) // 4})
    frame["y"] = rng.normal(size=80) + 2.0 * frame["block"]
    terms = [{"block": cov.Identity()}, {"record": cov.Identity()}]
    fit = fa.fit(fa.Records(frame, ["plot", "block"], "y"), terms, "1", method="reml")
    assert list(fit.components()["note"]) == ["approximate: the data say little about it", ""]


@pytest.mark.parametrize(
    ("arguments", "note"),
    [
        ({"method": "ml"}, "centred, under ML"),
        ({"method": "reml", "mean": mean.Cells([])}, "centred, since the mean does not"),
        ({"method": "reml"}, "^$"),
    ],
)
def test_a_heritability_that_depends_on_centring_says_so(arguments, note):
    table = fa.fit(Y, {0: cov.Kernel(K + 1)}, **arguments).heritability()
    assert table["note"].str.contains(note).all() and table["std_error"].notna().all()


def test_a_heritability_from_few_lines_is_approximate():
    table = fa.fit(Y[:24], {0: cov.Kernel(K[:24, :24])}, method="reml").heritability()
    assert table["note"].str.startswith("approximate").all()
