"""Leave-one-out residuals, against a dense prediction of each value from the others."""

import numpy as np
import pandas as pd
import plots
import pytest
import simulate
import xarray as xr
from checks import assert_close, cells_design, default_design, fit_to_any_boundary, use_blocks
from numpy.testing import assert_array_equal

import fastarray as fa
from fastarray import cov, mean

SHAPE = (24, 3, 2)
FEATURES = np.random.default_rng(0).normal(size=(24, 9))
K = FEATURES @ FEATURES.T / 9


def left_out(values, x, v):
    """By universal kriging, once for each value."""
    residuals = np.empty(len(values))
    for i, rest in enumerate(~np.eye(len(values), dtype=bool)):
        gram = np.block([[v[rest][:, rest], x[rest]], [x[rest].T, np.zeros((x.shape[1],) * 2)]])
        weights = np.linalg.solve(gram, cross := np.append(v[rest, i], x[i]))
        error = values[i] - weights[: rest.sum()] @ values[rest]
        residuals[i] = error / np.sqrt(v[i, i] - weights @ cross)
    return residuals


def expected(fit, y, x=None):
    seen, x = ~np.isnan(y.ravel()), default_design(y.shape) if x is None else x
    array, v = np.full(y.size, np.nan), np.asarray(fit.covariance.dense())
    array[seen] = left_out(y.ravel()[seen], x[seen], v[np.ix_(seen, seen)])
    return array.reshape(y.shape)


def data(missing=0.25):
    rng = np.random.default_rng(1)
    others = [simulate.covariance(m, rng) for m in SHAPE[1:]]
    y = simulate.draw([K, *others], rng) + simulate.draw([SHAPE[0], *others], rng)
    return simulate.hide((y + 3) * [0.1, 20], missing, rng)


def assert_same(actual, wanted, tolerance=1e-6):
    assert_array_equal(np.isnan(actual), np.isnan(wanted))
    assert_close(np.nan_to_num(actual), np.nan_to_num(wanted), tolerance)


MODELS = {
    "replicates": None,
    "joined": {(2, 1): cov.Unstructured(shrinkage=1)},
    "sum": [{1: cov.Shared()}, {1: cov.AR1()}],
    "kernel": {0: cov.Kernel(K)},
    "trial": cov.trial(K),
}


@pytest.mark.parametrize("name", MODELS)
def test_residuals_of_an_array(name):
    fit = fit_to_any_boundary(y := data(), MODELS[name])
    assert_same(fit.residuals(), expected(fit, y))


def test_residuals_allow_for_covariates():
    y, slope = data(), FEATURES[:, 0]
    fit = fa.fit(y, mean=mean.Cells([1, 2]) + mean.Regression(slope, [2]), method="reml")
    slopes = cells_design(SHAPE, [2]) * slope.repeat(6)[:, None]
    assert_same(fit.residuals(), expected(fit, y, np.hstack([default_design(SHAPE), slopes])))


@pytest.mark.parametrize("name", plots.MODELS)
def test_residuals_of_records_come_by_row(name):
    fit, model, rows = plots.fitted(name), plots.MODELS[name], plots.observations(name)
    v = sum(plots.term_matrices(fit, model.terms, rows))
    rows["residual"] = left_out(rows["value"].to_numpy(), plots.design(model.mean, rows), v)
    wanted = rows.pivot_table("residual", "record", "trait").reindex(plots.plots().index)
    residuals = fit.residuals()
    assert isinstance(residuals, pd.Series if len(model.value) == 1 else pd.DataFrame)
    assert residuals.index.equals(plots.plots().index)
    assert_same(pd.DataFrame(residuals).to_numpy(), wanted[list(model.value)].to_numpy())


@pytest.mark.parametrize("index", ["numbers", "text", "two levels"])
def test_records_that_form_an_array_come_by_row_too(index, tmp_path):
    y = data()
    long = xr.DataArray(y, dims=["line", "env", "trait"]).to_series().rename("value").reset_index()
    frame = long.sample(frac=1, random_state=0).astype({"line": "category"})
    frame.index = {
        "numbers": frame.index,
        "text": pd.Index([f"p{k}" for k in frame.index], name="plot"),
        "two levels": pd.MultiIndex.from_arrays(divmod(frame.index, 7), names=["book", "page"]),
    }[index]
    fit = fa.fit(fa.Records(frame, ["line", "env", "trait"]), method="reml")
    wanted = fa.fit(y, method="reml").residuals()[frame["line"], frame["env"], frame["trait"]]
    assert_same(fit.residuals().to_numpy(), wanted, 1e-3)
    fit.save(tmp_path / "fit.zip")
    pd.testing.assert_series_equal(fa.load(tmp_path / "fit.zip").residuals(), fit.residuals())


def test_labelled_arrays_give_labelled_residuals():
    frame = pd.DataFrame(data()[:, :, 0], [f"L{i}" for i in range(24)], list("abc"))
    residuals = fa.fit(frame).residuals()
    assert residuals.index.equals(frame.index) and residuals.columns.equals(frame.columns)
    assert_same(residuals.to_numpy(), fa.fit(frame.to_numpy()).residuals())


@pytest.mark.parametrize("is_large", [False, True])
def test_a_value_that_the_mean_fits_exactly_has_no_residual(is_large, monkeypatch):
    monkeypatch.setattr("fastarray.inference.residuals._SLOWEST", -1 if is_large else np.inf)
    y, alone = data(0)[:, 0, :1], np.arange(24) == 3
    fit = fa.fit(y, mean=mean.Regression(np.c_[np.ones(24), alone], [1]), method="reml")
    assert_array_equal(np.isnan(fit.residuals()[:, 0]), alone)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("fastarray.inference.residuals._SLOWEST", -1)


def assert_near(fit, y, error):
    """The RMS of the relative error. With 24 lines, leverages alone are out by about 2%."""
    ratios = (fit.residuals() / expected(fit, y))[np.abs(expected(fit, y)) > 0.1]
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < error


@pytest.mark.usefixtures("as_if_large")
def test_a_large_complete_array_is_exact():
    fit = fa.fit(y := data(0))
    assert_same(fit.residuals(), expected(fit, y))


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("name", MODELS)
def test_a_large_array_takes_a_solve_for_each_cell_of_a_block(name):
    fit = fit_to_any_boundary(y := data(), MODELS[name], mean.Zero())
    assert_same(fit.residuals(), expected(fit, y, np.zeros((y.size, 0))))


@pytest.mark.usefixtures("as_if_large")
def test_a_larger_one_is_simulated(monkeypatch):
    monkeypatch.setattr("fastarray.solvers.conditional._QUICK_FLOPS", 0)
    y = simulate.replicates((20, 6, 3), 0.2)
    assert_near(fa.fit(y, {0: cov.AR1()}, method="reml"), y, 0.07)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(
    ("kernel", "missing", "solver"),
    [(None, 0.25, "direct"), (K, 0, "direct"), (K, 0.25, "iterative")],
)
def test_a_large_trial_goes_by_blocks_and_factors(kernel, missing, solver, monkeypatch):
    use_blocks(monkeypatch)
    fit = fit_to_any_boundary(y := data(missing), cov.trial(kernel), method="reml", solver=solver)
    assert_near(fit, y, 0.05)


def test_residuals_of_a_mean_that_is_not_linear():
    rng = np.random.default_rng(0)
    y = np.outer([1, 2, 3, 4], [2, 5, 3]) + simulate.hide(rng.normal(size=(60, 4, 3)), 0.2, rng)
    residuals = fa.fit(y, mean=mean.Parafac(1)).residuals()
    assert_array_equal(np.isnan(residuals), np.isnan(y))
    assert np.nanstd(residuals) == pytest.approx(1, abs=0.05)


def test_residuals_are_near_standard_under_another_model():
    """Subject effects and noise, which are no Kronecker product."""
    rng = np.random.default_rng(0)
    y = simulate.hide(rng.normal(size=(400, 1, 1)) + rng.normal(size=(400, 3, 4)), 0.3, rng)
    residuals = fa.fit(y, method="reml").residuals()[~np.isnan(y)]
    assert np.mean(np.abs(residuals) < 1.96) == pytest.approx(0.95, abs=0.015)


def test_a_growth_curve_without_groups():
    y, line = data()[:, :, 0], np.vander(np.arange(3.0), 2)
    fit = fa.fit(y, mean=mean.Growth({1: line}), method="reml")
    assert_same(fit.residuals(), expected(fit, y, np.tile(line, (24, 1))))
