"""Cross-validated correlations by simulation: about 0 on noise, and true with a signal."""

import numpy as np
import pandas as pd
import pytest
import simulate

import fastarray as fa
from fastarray import cov, mean

pytestmark = pytest.mark.filterwarnings("ignore:.*converged on the boundary")


def new_lines(rng):
    K = fa.kernels.genomic(rng.binomial(2, 0.4, (30, 60)))
    return fa.cross_validate(rng.standard_t(8, (30, 4)), cov.trial(K), axis=0, folds=3)


def one_line_at_a_time(rng):
    groups = mean.Cells([1]) + mean.Regression(np.arange(12)[:, None] % 2, [1])
    y = rng.standard_t(8, (12, 40))
    return fa.cross_validate(y, {1: cov.Identity()}, groups, axis=0, folds=12)


def single_cells(rng):
    return fa.cross_validate(rng.standard_t(8, (12, 40)), {1: cov.CompoundSymmetry()}, folds=6)


def records(rng):
    line, site = np.indices((2, 8, 30)).reshape(3, -1)[1:]
    frame = pd.DataFrame({"line": line, "site": site.astype(str), "y": rng.standard_t(8, 480)})
    terms = [{"line": cov.Identity()}, {"record": cov.Identity()}]
    return fa.cross_validate(fa.Records(frame, ["line", "site"], "y"), terms, "site", folds=4)


@pytest.mark.parametrize(
    ("validate", "runs"),
    [(new_lines, 12), (one_line_at_a_time, 5), (single_cells, 5), (records, 5)],
)
def test_noise_scores_about_zero(validate, runs):
    results = [validate(np.random.default_rng(seed)) for seed in range(runs)]
    scores = np.concatenate([own.scores["correlation"] for own in results])
    assert abs(scores.mean()) < 3 * scores.std() / np.sqrt(len(scores)) < 0.11


def test_the_mean_alone_scores_zero():
    y = 1e6 + np.random.default_rng(0).normal(size=(15, 2))
    assert (fa.cross_validate(y, axis=0, folds=15).scores["correlation"] == 0).all()


@pytest.mark.parametrize("folds", [5, 40])
def test_a_signal_scores_as_it_does_on_fresh_lines(folds):
    rng = np.random.default_rng(0)
    markers = rng.binomial(2, 0.3, (540, 12))
    y = markers @ rng.laplace(size=(12, 40)) + 3 * rng.normal(size=(540, 40))
    K = fa.kernels.linear(markers)
    model = {0: cov.Kernel(K[:40, :40]), 1: cov.Identity()}
    found = fa.cross_validate(y[:40], model, axis=0, folds=folds, method="reml")
    kept = found.fold[:, :1] != 0
    fit = fa.fit(np.where(kept, y[:40], np.nan), model, method="reml")
    fresh = fit.predict(kernels={0: K}, variance=False).mean
    truth = np.mean([np.corrcoef(a, b)[0, 1] for a, b in zip(fresh.T, y[40:].T, strict=True)])
    assert truth > 0.4
    assert found.scores["correlation"].mean() == pytest.approx(truth, abs=0.06)


def test_differences_between_folds_that_the_model_predicts_still_count():
    rng = np.random.default_rng(0)
    dose = np.arange(60.0)[:, None]
    y = 0.1 * dose + simulate.draw([60, 2], rng)
    model = mean.Cells([1]) + mean.Regression(dose, [1])
    found = fa.cross_validate(y, None, model, folds=np.arange(60) // 6)
    truth = np.sqrt(np.var(0.1 * dose) / (np.var(0.1 * dose) + 1))
    assert found.scores["correlation"].mean() == pytest.approx(truth, abs=0.06)
