"""Draws of the missing cells, against the dense conditional distribution."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pedigrees
import plots
import pytest
import simulate
import xarray as xr
from checks import assert_close, fit_to_any_boundary, use_blocks
from numpy.testing import assert_array_equal
from scipy import linalg, stats
from test_record_predictions import with_cells

import fastarray as fa
from fastarray import cov, mean
from fastarray.inference import imputation
from fastarray.results.record_fit import RecordFit
from fastarray.solvers.blocks.conditional import BlockConditional, RotatedConditional

N_DRAWS = 4000
LEVEL = 1e-5  # of each statistical check, so that all of them together seldom fail by chance
SHAPE = (24, 3, 2)
FEATURES = np.random.default_rng(0).normal(size=(24, 9))
K, THIN = FEATURES @ FEATURES.T, fa.kernels.linear(FEATURES, dense=False)
PEDIGREE = pedigrees.simulate([6, 8, 10])


def assert_standard_normal(z):
    """The rows of z have mean 0 and covariance I: as a whole, in scale, and in every entry."""
    (n, p), rows = z.shape, np.triu_indices(z.shape[1])
    means = z.mean(axis=0) * np.sqrt(n)
    moments = ((z.T @ z - n * np.eye(p)) / np.sqrt(n * (1 + np.eye(p))))[rows]
    for scores in (means, moments):
        assert stats.chi2.sf(scores @ scores, len(scores)) > LEVEL
        assert np.abs(scores).max() < stats.norm.isf(LEVEL / len(scores) / 2)
    assert abs(np.mean(z**2) - 1) < stats.norm.isf(LEVEL) * np.sqrt(2 / z.size)
    assert stats.kstest(z.ravel(), "norm").pvalue > LEVEL


def assert_conditional(draws, y, centre, v, cells):
    """(n, cells) draws of some flat cells follow their distribution given the observed ones."""
    seen = np.flatnonzero(~np.isnan(y))
    cross = v[np.ix_(seen, cells)]
    spread = v[np.ix_(cells, cells)] - cross.T @ np.linalg.solve(v[np.ix_(seen, seen)], cross)
    errors = draws - oracle.conditional(y, centre, v)[0].ravel()[cells]
    root = np.linalg.cholesky(spread)
    assert_standard_normal(linalg.solve_triangular(root, errors.T, lower=True).T)


def assert_draws_are_right(fit, y):
    y, draws = np.asarray(y), np.asarray(fit.sample(N_DRAWS))
    assert draws.shape == (N_DRAWS, *y.shape)
    missing, v = np.isnan(y), np.asarray(fit.covariance.dense())
    assert (draws[:, ~missing] == y[~missing]).all()
    assert_conditional(draws[:, missing], y, np.asarray(fit.mean), v, np.flatnonzero(missing))


def data(missing=0.25, shape=SHAPE):
    """Related lines, of which one has no observation, and columns in different units."""
    rng = np.random.default_rng(1)
    others = [simulate.covariance(m, rng) for m in shape[1:]]
    y = simulate.draw([K / 9, *others], rng) + simulate.draw([shape[0], *others], rng)
    y = simulate.hide((y + 3) * np.geomspace(0.1, 20, shape[-1]), missing, rng)
    y[5] = np.nan
    return y


@pytest.fixture
def conditioned(monkeypatch):
    """The list of the conditional distributions that imputation has made."""
    made, make = [], imputation.conditioned
    monkeypatch.setattr(imputation, "conditioned", lambda *x: made.append(make(*x)) or made[-1])
    return made


MODELS = {
    "replicates": None,
    "joined_backwards": {(2, 1): cov.Unstructured(shrinkage=1)},
    "patterns": {0: cov.AR1(), 1: cov.FactorAnalytic(1), 2: cov.Diagonal()},
    "sum": [{1: cov.Shared()}, {1: cov.AR1()}],
    "kernel": {0: cov.Kernel(K)},
    "features": {0: cov.Kernel(THIN)},
    "two_kernels": {0: cov.Kernel(K), 1: cov.Fixed(K[:3, :3])},
    "singular_kernel_in_a_sum": [{0: cov.Fixed(K)}, {}],
    "trial": cov.trial(K),
}


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_conditional_distribution(name, solver):
    y = data()
    fit = fit_to_any_boundary(y, MODELS[name], solver=solver)
    assert fit.solver == solver
    assert_draws_are_right(fit, y)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_most_cells_may_be_missing(solver):
    y = data(0.6)
    assert_draws_are_right(fit_to_any_boundary(y, {1: cov.AR1()}, solver=solver), y)


def test_draws_follow_a_mean_with_covariates():
    y, model = data(), mean.Cells([1, 2]) + mean.Regression(FEATURES[:, :2], [2])
    assert_draws_are_right(fa.fit(y, mean=model, method="reml"), y)


@pytest.mark.parametrize(
    ("kernel", "solver"), [(None, "direct"), (K, "iterative"), (THIN, "iterative")]
)
def test_draws_by_blocks_and_factors(kernel, solver, monkeypatch, conditioned):
    use_blocks(monkeypatch)
    y = data()
    assert_draws_are_right(fit_to_any_boundary(y, cov.trial(kernel), solver=solver), y)
    assert isinstance(conditioned[-1], BlockConditional)


def test_draws_of_a_whole_column_by_rotation(monkeypatch, conditioned):
    use_blocks(monkeypatch)
    y = simulate.trial(SHAPE)[0]
    y[:, 1] = np.nan
    sites = {1: cov.Fixed(K[:3, :3])}
    model = [{0: cov.Fixed(K), **sites}, {1: cov.Identity()}]
    assert_draws_are_right(fit_to_any_boundary(y, model, mean.Cells([2]), solver="direct"), y)
    assert isinstance(conditioned[-1], RotatedConditional)


@pytest.mark.parametrize("model", [lambda k: {0: cov.Kernel(k)}, cov.trial], ids=["one", "trial"])
def test_draws_through_a_pedigree(model, monkeypatch):
    monkeypatch.setattr("fastarray.factors.implicit.Implicit.uses_matrix", False)
    values = pedigrees.breeding_values(PEDIGREE, 6, np.random.default_rng(2))
    y = data() / [0.1, 20] + 2 * values.to_numpy().reshape(SHAPE)
    y = xr.DataArray(y, {"line": values.index.tolist()}, ["line", "env", "trait"])
    fit = fit_to_any_boundary(y, model(fa.kernels.pedigree(PEDIGREE, dense=False)))
    assert_draws_are_right(fit, y)


def test_batches_are_independent(monkeypatch):
    monkeypatch.setattr("fastarray.inference.draws._BATCH_CELLS", 300 * np.prod(SHAPE))
    y = data()
    assert_draws_are_right(fa.fit(y), y)


def test_an_array_whose_terms_need_the_solver_for_records():
    y, times = data(), np.random.default_rng(3).uniform(0.5, 2, SHAPE)
    fit = fit_to_any_boundary(y, [cov.Term({1: cov.AR1(), 2: cov.Diagonal()}, times=times)])
    assert isinstance(fit, RecordFit)
    draws, missing = fit.sample(N_DRAWS), np.isnan(y)
    assert (draws[:, ~missing] == y[~missing]).all()
    v = oracle.kron(SHAPE, {axis: fit.covariance.factor(axis) for axis in (1, 2)})
    v *= fit.covariance.scales[0] * np.outer(times, times)
    assert_conditional(draws[:, missing], y, fit.mean, v, np.flatnonzero(missing))


@pytest.mark.parametrize(
    ("name", "own"), [("components", [0, 1, 3]), ("factors", [0, 1]), ("traits", [0, 1])]
)
def test_records_give_the_array_over_their_axes(name, own, monkeypatch):
    monkeypatch.setattr("fastarray.inference.records.conditional._BATCH_ENTRIES", 2**17)
    fit = plots.fitted(name)
    like, draws = fit.impute(), fit.sample(N_DRAWS)
    assert draws.dims == ("draw", *like.dims)
    y, x, matrices, n = with_cells(name, fit, like)
    v, kept = sum(matrices), sum(matrices[term] for term in own)
    v[n:], v[:, n:] = kept[n:], kept[:, n:]
    flat = draws.values.reshape(N_DRAWS, -1)
    assert_conditional(flat, y, x @ oracle.gls(y, x, v)[0], v, np.arange(n, len(y)))


@pytest.mark.parametrize("name", plots.MODELS)
def test_draws_of_records_have_the_moments_that_impute_gives(name):
    fit = plots.fitted(name)
    (values, std), draws = fit.impute(return_std=True), fit.sample(N_DRAWS)
    is_random, limit = (std > 0).values, stats.norm.isf(LEVEL / values.size)
    assert_array_equal(draws.isnull().any("draw"), std.isnull())
    assert abs(draws - values).where(std == 0, 0).max() == 0
    z = ((draws - values) / std.where(std > 0)).values[:, is_random]
    assert np.abs(z.mean(axis=0)).max(initial=0) < limit / np.sqrt(N_DRAWS)
    assert np.abs(z.std(axis=0) - 1).max(initial=0) < limit / np.sqrt(2 * N_DRAWS)


def test_a_constant_column_stays_constant():
    y = data()
    y[:, 2, 0] = 0 * y[:, 2, 0] + 5
    with pytest.warns(fa.DataWarning, match="is constant"):
        fit = fit_to_any_boundary(y, cov.trial(K))
    draws = fit.sample(N_DRAWS)
    assert (draws[:, :, 2, 0] == 5).all()
    missing = np.isnan(y)
    missing[:, 2, 0], y[:, 2, 0] = False, np.nan
    centre = np.nan_to_num(fit.mean)
    assert_conditional(
        draws[:, missing], y, centre, fit.covariance.dense(), np.flatnonzero(missing)
    )


@pytest.mark.parametrize("structure", [cov.Unstructured(), cov.Diagonal()])
@pytest.mark.parametrize("centre", [None, mean.Cells([2])])
def test_a_cell_without_a_mean_or_a_variance_is_not_drawn(structure, centre):
    y = data()
    y[:, 1] = np.nan
    with pytest.warns(fa.DataWarning):
        fit = fa.fit(y, {1: structure}, centre)
    draws = fit.sample(3)
    assert np.isnan(fit.impute(return_std=True)[1][:, 1]).all()
    assert np.isnan(draws[:, :, 1]).all() and np.isfinite(draws[:, :, [0, 2]]).all()


def test_complete_data_are_copied():
    y = simulate.replicates(SHAPE)
    fit = fa.fit(y)
    fit.sample(2)[:] = 0
    assert_array_equal(fit.sample(2), [y, y])


def test_the_seed_decides_the_draws():
    y = data()
    fit, missing = fa.fit(y), np.isnan(y)
    assert_array_equal(fit.sample(3), fit.sample(np.int64(3), seed=0))
    assert (fit.sample(3) != fit.sample(3, seed=1))[:, missing].all()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_threads_do_not_change_the_draws(solver):
    y = simulate.replicates((600, 5, 4), 0.2)
    one, two = (fa.fit(y, solver=solver, threads=count).sample(40) for count in (1, 2))
    assert_close(one, two)


def test_a_kernels_eigenvectors_do_not_change_the_draws(monkeypatch):
    """LAPACK picks their signs, and a basis of the null space, differently on more threads."""
    y, model = data(), [{0: cov.Fixed(K)}, {}]
    expected, eigh = fit_to_any_boundary(y, model).sample(3), linalg.eigh

    def reversed_eigh(matrix, **options):
        values, vectors = eigh(matrix[::-1, ::-1], **options)
        return values, -vectors[::-1]

    monkeypatch.setattr(linalg, "eigh", reversed_eigh)
    assert_close(fit_to_any_boundary(y, [{0: cov.Fixed(K)}, {}]).sample(3), expected, 1e-6)


@pytest.mark.parametrize("kind", ["trial", "records"])
def test_a_saved_fit_gives_the_same_draws(kind, tmp_path):
    fit = plots.fitted("kernel") if kind == "records" else fit_to_any_boundary(data(), cov.trial(K))
    fit.save(tmp_path / "own.fit")
    for own in (fa.load(tmp_path / "own.fit"), pickle.loads(pickle.dumps(fit))):
        assert_close(own.sample(3), fit.sample(3), 1e-6)


def test_data_in_chunks_are_loaded_if_the_fit_has_them(tmp_path):
    y = data()
    fit = fa.fit(pytest.importorskip("dask.array").from_array(y, (7, 3, 2)))
    assert_close(fit.sample(3), fa.fit(y).sample(3), 1e-4)
    fit.save(tmp_path / "own.fit")
    with pytest.raises(fa.InputError, match="Dask array, which is not saved"):
        fa.load(tmp_path / "own.fit").sample(3)


def test_a_data_array_keeps_its_labels():
    coords = {"env": list("abc"), "rain": ("env", [3, 1, 2])}
    y = xr.DataArray(data(), coords, ["line", "env", "trait"], name="height")
    fit = fa.fit(y)
    draws = fit.sample(3)
    assert draws.dims == ("draw", *y.dims) and list(draws["draw"]) == [0, 1, 2]
    assert_close(draws, fa.fit(y.values).sample(3))
    xr.testing.assert_identical(draws.sel(draw=1, drop=True).where(y.notnull()), y)
    assert fa.fit(y.rename(env="draw")).sample(1).dims == ("draw_", "line", "draw", "trait")


@pytest.mark.parametrize("nested", [False, True])
def test_frames_are_stacked(nested):
    columns = pd.MultiIndex.from_product([list("abc"), list("xy")], names=["env", "trait"])
    rows = pd.MultiIndex.from_product([list("pq"), range(12)], names=["family", "line"])
    rows = rows if nested else pd.Index(np.arange(24)[::-1], name="line")
    frame = pd.DataFrame(data().reshape(24, 6), rows, columns).iloc[:, [3, 0, 5, 1, 2, 4]]
    draws = fa.fit(frame).sample(3)
    assert draws.index.names == ["draw", *rows.names] and draws.notna().all(axis=None)
    for number in range(3):
        pd.testing.assert_frame_equal(draws.loc[number].where(frame.notna()), frame)
    assert draws.groupby("draw").sum().nunique().eq(3).all()


def test_series_are_stacked():
    series = pd.Series(data()[:, 0, 0], name="height")
    draws = fa.fit(series).sample(2)
    assert draws.notna().all()
    pd.testing.assert_series_equal(draws.loc[1].where(series.notna()), series)


@pytest.mark.parametrize("bad", [0, -1, 2.0, True, None, "3", [2]])
def test_a_bad_number_of_draws_is_refused(bad):
    with pytest.raises(fa.InputError, match="n must be a whole number of at least 1"):
        fa.fit(data()).sample(bad)


@pytest.mark.parametrize("bad", [-1, 0.5, None, np.random.default_rng(0)])
def test_a_bad_seed_is_refused(bad):
    with pytest.raises(fa.InputError, match="seed must be a whole number of at least 0"):
        fa.fit(data()).sample(2, seed=bad)


def test_more_draws_than_memory_holds_are_refused(monkeypatch):
    fits = fa.fit(data()), plots.fitted("kernel")
    monkeypatch.setattr("fastarray.compute.machine.available_memory", lambda: 1e8)
    for fit in fits:
        with pytest.raises(fa.InputError, match=r"1,000,000 draws .* fewer at a time"):
            fit.sample(10**6)
