"""Dask arrays on the local schedulers. Clusters are in test_dask_cluster.py."""

import models
import numpy as np
import pytest
import simulate
import xarray as xr
from checks import assert_agrees_with_oracle, assert_close, fit_to_any_boundary

import fastarray as fa
from fastarray import cov, mean
from fastarray.compute import machine
from fastarray.data.chunks import ChunkedData

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

SHAPE = (300, 4, 3)


@pytest.fixture(autouse=True)
def serial_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def never_loaded(monkeypatch):
    monkeypatch.setattr(ChunkedData, "in_memory", property(lambda _: pytest.fail("loaded")))


@pytest.fixture
def y():
    return simulate.replicates(SHAPE, 0.3)


def chunked(y, rows=160):
    return da.from_array(y, (rows, *y.shape[1:]))


def assert_same_fit(ours, theirs):
    assert ours.converged and theirs.converged
    assert (ours.n_obs, ours.n_params) == (theirs.n_obs, theirs.n_params)
    assert ours.warnings == theirs.warnings
    assert abs(ours.loglik - theirs.loglik) < 1e-8
    assert_close(ours.mean, theirs.mean)
    assert_close(ours.covariance.scales, theirs.covariance.scales)
    for axis in range(1, np.ndim(theirs.mean)):
        assert_close(ours.covariance.factor(axis), theirs.covariance.factor(axis))
    for pair in zip(ours.impute(return_std=True), theirs.impute(return_std=True), strict=True):
        assert_close(*pair)


@pytest.mark.usefixtures("never_loaded")
class TestInChunks:
    @pytest.mark.parametrize("chunks", [(160, 3, 2), ((1, 0, 297, 2), -1, -1)], ids=str)
    def test_any_chunks_give_the_fit_in_memory(self, y, chunks):
        assert_same_fit(fa.fit(da.from_array(y, chunks)), fa.fit(y))

    def test_many_chunks_and_any_scheduler_give_the_same_bits(self, y):
        serial = fa.fit(chunked(y[:170], 10), tol=30)
        with dask.config.set(scheduler="threads", num_workers=2):
            threaded = fa.fit(chunked(y[:170], 10), tol=30)
        assert np.array_equal(serial.history, threaded.history)
        assert_close(serial.history, fa.fit(y[:170], tol=30).history, 1e-13)

    def test_agrees_with_the_oracle(self, y):
        assert_agrees_with_oracle(fa.fit(chunked(y[:30], 16)), y[:30])

    @pytest.mark.parametrize(
        "name",
        [
            "diagonal",
            "singular_kernel",
            "kernel_mix",
            "ar1_heterogeneous",
            "toeplitz",
            "two_factors",
        ],
    )
    def test_structures_reach_the_maximum(self, name):
        entry, rng = models.covariances(5)[name], np.random.default_rng(0)
        y = simulate.hide(simulate.draw([300, entry.truth, np.eye(2)], rng), 0.3, rng)
        ours, theirs = (fit_to_any_boundary(x, {1: entry.structure}) for x in (chunked(y), y))
        assert ours.converged
        assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6)

    @pytest.mark.parametrize(
        "model",
        [
            {"mean": mean.Zero()},
            {"mean": mean.Additive([1, 2])},
            {"mean": mean.Growth({1: np.vander(np.arange(4.0), 2)})},
            {"cov": {(1, 2): cov.Unstructured()}},
            {"cov": {1: cov.Unstructured(shrinkage=5), 2: cov.Diagonal()}},
        ],
        ids=["zero", "additive", "growth", "joined", "shrunk"],
    )
    def test_other_models(self, y, model):
        ours, theirs = fa.fit(chunked(y), **model), fa.fit(y, **model)
        assert abs(ours.loglik - theirs.loglik) < 1e-8
        assert_close(ours.impute(), theirs.impute())

    def test_chunks_without_a_level_or_without_any_cell(self, y):
        y[:100], y[100:200, 1], y[250] = np.nan, np.nan, np.nan
        assert_same_fit(fa.fit(chunked(y, 100)), fa.fit(y))

    def test_warns_as_in_memory(self, y):
        y[:160, 0], y[160:, 1], y[:, 2, 2] = np.nan, np.nan, np.nan
        with pytest.warns(fa.DataWarning):
            ours, theirs = fa.fit(chunked(y)), fa.fit(y)
        assert "never observed together" in ours.warnings[0]
        assert (ours.warnings, ours.n_params) == (theirs.warnings, theirs.n_params)
        assert np.isnan(ours.impute()[:, 2, 2].compute()).all()

    def test_a_collapse_is_reported(self, y):
        y[:, 1] = y[:, 0]
        with pytest.warns(fa.ConvergenceWarning):
            assert not fa.fit(chunked(y)).converged

    def test_masked_integers(self, y):
        counts = np.ma.masked_array(np.nan_to_num(10 * y, nan=999).astype(int), np.isnan(y))
        assert_same_fit(fa.fit(da.from_array(counts, (160, 4, 3), asarray=False)), fa.fit(counts))

    def test_zarr(self, y, tmp_path):
        pytest.importorskip("zarr")
        chunked(y).to_zarr(tmp_path / "y.zarr")
        fit = fa.fit(da.from_zarr(tmp_path / "y.zarr"))
        assert_same_fit(fit, fa.fit(y))
        fit.impute().to_zarr(tmp_path / "filled.zarr")
        assert_close(da.from_zarr(tmp_path / "filled.zarr"), fit.impute(y))

    def test_impute_reads_only_the_chunks_asked_for(self, y):
        reads = []

        def read(block, block_id=None):
            reads.append(block_id[0])
            return block

        fit = fa.fit(y)
        source = chunked(y, 100).map_blocks(read, meta=np.empty((0, 0, 0)))
        values, std = fit.impute(source, return_std=True)
        assert values.chunks == std.chunks == source.chunks
        assert reads == []
        assert_close(std[100:120].compute(), fit.impute(return_std=True)[1][100:120])
        assert reads == [1]

    def test_impute_warns_of_cells_that_it_cannot_use(self, y):
        lacking = y.copy()
        lacking[:, 2, 2] = np.nan
        with pytest.warns(fa.DataWarning, match="No observation determines"):
            fit = fa.fit(lacking)
        with pytest.warns(fa.DataWarning, match="kept but not used"):
            fit.impute(chunked(y)).compute()

    def test_xarray_keeps_labels_and_chunks(self, y):
        coords = {"plant": np.arange(300) + 7, "site": list("wxyz"), "trait": list("abc")}
        labelled = xr.DataArray(y, coords, name="yield")
        ours, theirs = fa.fit(labelled.chunk(plant=160)), fa.fit(labelled)
        assert_same_fit(ours, theirs)
        filled = ours.impute()
        assert (filled.name, filled.chunks[0]) == ("yield", (160, 140))
        xr.testing.assert_allclose(filled, theirs.impute(), atol=1e-8)
        other = labelled.sel(site=["y", "w"]).transpose("trait", "plant", "site")
        lazy = ours.impute(other.chunk(plant=160))
        assert dask.is_dask_collection(lazy)
        xr.testing.assert_allclose(lazy, theirs.impute(other), atol=1e-8)

    def test_results_that_need_no_data(self, y, tmp_path):
        ours, theirs = fa.fit(chunked(y)), fa.fit(y)
        assert ours.summary() == theirs.summary(standard_errors=False)
        assert_close(ours.pca(2).variances, theirs.pca(2).variances)
        assert fa.fit(chunked(y), init=ours).n_iter < ours.n_iter
        ours.save(tmp_path / "fit")
        loaded = fa.load(tmp_path / "fit")
        assert_close(loaded.impute(chunked(y)), theirs.impute())
        with pytest.raises(ValueError, match=r"not saved with it.*impute\(y\)"):
            loaded.impute()

    def test_bad_input(self, y):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            fa.fit(chunked(y)[chunked(y)[:, 0, 0] > 0])
        with pytest.raises(ValueError, match="empty"):
            fa.fit(chunked(y)[:0])
        with pytest.raises(ValueError, match="real numbers"):
            fa.fit(chunked(y) * 1j)
        with pytest.raises(ValueError, match="no observed cell"):
            fa.fit(chunked(y * np.nan))
        y[200, 1, 2] = np.inf
        with pytest.raises(ValueError, match=r"infinite at \(200, 1, 2\)"):
            fa.fit(chunked(y))


NOT_IN_CHUNKS = {
    "reml": {"method": "reml"},
    "iterative": {"solver": "iterative"},
    "dependent_replicates": {"cov": {0: cov.AR1()}},
    "covariates": {"mean": mean.Regression(np.linspace(1, 2, SHAPE[0])[:, None], [1])},
    "sum": {"cov": [{}, {1: cov.Identity(), 2: cov.Identity()}]},
}


@pytest.mark.parametrize("model", NOT_IN_CHUNKS.values(), ids=NOT_IN_CHUNKS)
def test_other_models_are_loaded_or_refused(y, model, monkeypatch):
    ours, theirs = (fit_to_any_boundary(x, **model) for x in (chunked(y), y))
    assert np.array_equal(ours.history, theirs.history)
    monkeypatch.setattr(machine, "available_memory", lambda: 1e9)
    with pytest.raises(ValueError, match=r"Dask array into memory needs about 510\.0 GB.*ML"):
        fa.fit(da.zeros((SHAPE[0], 10**4, 10**4), chunks=(1, -1, -1)), **model)


def test_standard_errors_and_cross_validation_load_the_array(y):
    ours, theirs = fa.fit(chunked(y)), fa.fit(y)
    assert "Log-likelihood" in ours.summary()
    assert ours.summary(standard_errors=True) == theirs.summary(standard_errors=True)
    assert_close(*(fa.cross_validate(x, folds=2).predicted for x in (chunked(y), y)))
