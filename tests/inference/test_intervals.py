"""Standard deviations that allow for the error of the estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastarray as fa
from fastarray import cov, mean
from fastarray.inference.allowance import Allowance
from fastarray.inference.calibration import Calibration
from fastarray.inference.imputation import impute
from fastarray.validation import validate


def _heavy(rng, n_rows, shape):
    """Rows with heavy tails, whose covariance is no Kronecker product."""
    size = int(np.prod(shape))
    rows = rng.standard_t(6, (n_rows, size + 3)) @ rng.normal(size=(size + 3, size))
    return (rows + 2 * rng.normal(size=(n_rows, 1))).reshape(n_rows, *shape)


def _trial(rng, n_lines):
    markers = rng.normal(size=(n_lines, 15))
    genetic = markers @ (rng.normal(size=(15, 1)) + 0.6 * rng.normal(size=(15, 5))) / 4
    y = genetic + 0.5 * rng.normal(size=(n_lines, 1)) + 0.7 * rng.standard_t(6, genetic.shape)
    return y * rng.uniform(0.5, 2, 5), markers @ markers.T / 15


def _holes(rng, y, share=0.2):
    return np.where(rng.random(y.shape) < share, np.nan, y)


def _covered(truth, values, std):
    return (np.abs(truth - values) < 1.96 * std)[std > 0]


@pytest.mark.parametrize(
    ("shape", "model", "method"),
    [((3, 3), None, "ml"), ((7,), {1: cov.Unstructured(4)}, "reml")],
    ids=["separable", "shrunken"],
)
def test_intervals_of_15_rows_cover_under_a_wrong_model(shape, model, method):
    plain, widened = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = _heavy(rng, 115, shape)
        y = _holes(rng, truth)
        fit = fa.fit(y[:15], model, method=method, threads=1)
        plain += [*_covered(truth[15:], *fit.impute(y[15:], True))]
        widened += [*_covered(truth[15:], *fit.impute(y[15:], True, plug_in=False))]
    assert np.mean(plain) < 0.89
    assert 0.92 < np.mean(widened) < 0.97


def test_a_small_trial_covers_its_gaps_and_new_lines():
    gaps, lines = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        truth, K = _trial(rng, 55)
        fit = fa.fit(_holes(rng, truth[:15], 0.25), cov.trial(K[:15, :15]), threads=1)
        gaps += [*_covered(truth[:15], *fit.impute(return_std=True, plug_in=False))]
        new = fit.predict(kernels={0: K}, plug_in=False)
        lines += [*_covered(truth[15:], new.mean, new.std)]
    assert 0.92 < np.mean(gaps) < 0.97
    assert 0.92 < np.mean(lines) < 0.97


def test_complete_covers_in_tables_of_12_rows():
    covered = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        truth = _heavy(rng, 12, (5,))
        y = _holes(rng, truth, 0.25)
        lower, upper = fa.complete(y, threads=1).interval()
        covered += [*((lower < truth) & (truth < upper))[np.isnan(y)]]
    assert 0.92 < np.mean(covered) < 0.97


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("as_records", [False, True])
def test_a_regression_has_the_classical_interval(method, as_records):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=120), 9.0)
    design, y = np.column_stack([np.ones(121), x]), x + rng.normal(size=121)
    y[-1] = np.nan
    model = [cov.Term({0: cov.Identity(), 1: cov.Identity()}, times=np.ones((121, 1)))]
    fit = fa.fit(y[:, None], model if as_records else {1: cov.Identity()},
                 mean.Regression(design, [1]), method=method)  # fmt: skip
    variance = np.linalg.lstsq(design[:-1], y[:-1])[1][0] / 118
    leverage = design[-1] @ np.linalg.solve(design[:-1].T @ design[:-1], design[-1])
    expected = stats.t.ppf(0.975, 118) * np.sqrt(variance * (1 + leverage))
    std = fit.impute(return_std=True, plug_in=False)[1][-1, 0]
    assert stats.norm.ppf(0.975) * std == pytest.approx(expected, rel=1e-3)


def test_new_rows_get_the_error_of_the_fitted_mean():
    rng = np.random.default_rng(1)
    y = _holes(rng, _heavy(rng, 20, (3,)))
    fit = fa.fit(y, {1: cov.Unstructured(1)})
    estimate, sigma = fit._estimate, fit.covariance.dense()[:3, :3]
    information = np.zeros((3, 3))
    for seen in ~np.isnan(y):
        information[np.ix_(seen, seen)] += np.linalg.inv(sigma[np.ix_(seen, seen)])
    gain = np.array([1.0, *-np.linalg.solve(sigma[1:, 1:], sigma[1:, 0])])
    expected = gain @ (sigma + np.linalg.inv(information)) @ gain
    new = type(estimate.data).copy_of(
        np.array([[np.nan, 1.0, 2.0]]), estimate.cells.with_levels(0, None, 1)
    )
    allowance = Allowance(estimate)
    std = impute(estimate, new, fit.mean, True, allowance=allowance)[1][0, 0]
    factor = allowance.counted([-1, 0], np.array(2.0), has_mean=True)
    assert std / factor == pytest.approx(np.sqrt(expected))


def test_large_data_are_not_refitted_but_a_thin_column_is_widened(monkeypatch):
    y = _holes(rng := np.random.default_rng(2), rng.normal(size=(1500, 3)), 0.1)
    y[:8, 2], y[8:, 2] = rng.normal(size=8), np.nan
    fit = fa.fit(y, {1: cov.Diagonal()})
    monkeypatch.delattr(Calibration, "_held_out")
    plain, widened = (fit.impute(return_std=True, plug_in=own)[1] for own in (True, False))
    ratios = [
        np.unique((widened / np.where(plain > 0, plain, np.nan))[:, k].round(6))[0] for k in (0, 2)
    ]
    assert 1 < ratios[0] < 1.003
    assert ratios[1] == pytest.approx(stats.t.ppf(0.975, 7) / 1.96 * np.sqrt(9 / 7), rel=1e-3)


def test_only_the_deviations_change_and_a_loaded_fit_agrees(tmp_path):
    rng = np.random.default_rng(3)
    truth, K = _trial(rng, 34)
    fit = fa.fit(_holes(rng, truth[:30]), cov.trial(K[:30, :30]), threads=1)
    plain, widened = (fit.predict(kernels={0: K}, plug_in=own) for own in (True, False))
    np.testing.assert_array_equal(widened.mean, plain.mean)
    np.testing.assert_allclose(widened.reliability, plain.reliability)
    assert (widened.std > plain.std).all()
    std = fit.impute(return_std=True, plug_in=False)[1]
    np.testing.assert_allclose(fit.predict({0: range(30)}, plug_in=False).std, std, rtol=1e-6)
    fit.save(tmp_path / "trial.fit")
    for other in (fa.load(tmp_path / "trial.fit"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(other.impute(return_std=True, plug_in=False)[1], std)


def test_records_cover_a_further_plot():
    covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        cells = rng.normal(size=(12, 1)) + rng.normal(0, 0.5, (12, 3)) + rng.normal(size=3)
        lines, places = np.indices((12, 3, 2))[:2].reshape(2, -1)
        frame = pd.DataFrame({"line": lines, "env": places.astype(str)})
        frame["y"] = cells[lines, places] + rng.standard_t(6, 72)
        plots = fa.Records(
            frame[(rng.random(72) < 0.7) | (lines == places)], ["line", "env"], value="y"
        )
        terms = [{"line": cov.Identity()}, {"record": cov.Identity()}]
        values, std = fa.fit(plots, terms, "env", threads=1).impute(return_std=True, plug_in=False)
        truth = cells[np.ix_(values.line, values.env.astype(int))] + rng.standard_t(
            6, (30, *std.shape)
        )
        covered.append(np.mean(np.abs(truth - values.values) < 1.96 * std.values))
    assert 0.92 < np.mean(covered) < 0.97


def test_chunks_are_widened_as_arrays_are():
    da = pytest.importorskip("dask.array")
    y = _holes(rng := np.random.default_rng(4), _heavy(rng, 200, (3,)))
    y[7] = np.nan
    chunks, whole = da.from_array(y, (99, 3)), fa.fit(y)
    expected = whole.impute(return_std=True, plug_in=False)[1]
    for fit, data in [(whole, chunks), (fa.fit(chunks), None)]:
        std = fit.impute(data, True, plug_in=False)[1].compute()
        np.testing.assert_allclose(std, expected, rtol=3e-3)
    assert (expected > 1.005 * whole.impute(return_std=True)[1])[np.isnan(y)].all()


def test_a_small_fit_in_chunks_goes_by_counts_and_warns_only_if_they_are_large():
    da = pytest.importorskip("dask.array")
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(2000, 4)) + rng.normal(size=(2000, 1))
    y = _holes(rng, truth)
    fit = fa.fit(da.from_array(y[:100], (50, 4)))
    assert Allowance(fit._estimate).typical > 1.05
    assert np.isfinite(fit.impute(return_std=True, plug_in=False)[1].compute()).all()
    assert 0.93 < np.mean(_covered(truth[100:], *fit.impute(y[100:], True, plug_in=False))) < 0.97
    with pytest.warns(fa.DataWarning, match="a fit in chunks cannot check") as caught:
        fa.fit(da.from_array(y[:20], (10, 4))).impute(return_std=True, plug_in=False)
    assert len(caught) == 1


def test_the_folds_of_a_validation_share_one_calibration(monkeypatch):
    y, calls, held_out = _heavy(np.random.default_rng(0), 30, (4,)), [], Calibration._held_out
    monkeypatch.setattr(Calibration, "_held_out", lambda *own: calls.append(1) or held_out(*own))
    plain, widened = (validate(y, None, None, 5, None, {}, plug_in=own) for own in (True, False))
    assert len(calls) == 1
    assert all((widened.std / plain.std)[plain.fold == k].mean() > 1.1 for k in range(5))
    assert 0.92 < widened.scores["coverage"].mean() < 0.98


def test_too_few_values_are_warned_of():
    y = np.random.default_rng(5).normal(size=(6, 2))
    y[0, 0] = np.nan
    fit = fa.fit(y, {1: cov.Diagonal()})
    with pytest.warns(fa.DataWarning, match="11 values are too few"):
        fit.impute(return_std=True, plug_in=False)
    with pytest.warns(fa.DataWarning, match="11 values are too few"):
        fa.complete(y).interval()


def test_what_cannot_be_checked_is_refused():
    fit = fa.fit(np.random.default_rng(6).normal(size=(20, 2)))
    with pytest.raises(ValueError, match="never observed"):
        fit.predict(noise=False, plug_in=False)
    with pytest.raises(ValueError, match="True or False"):
        fit.impute(return_std=True, plug_in="no")
