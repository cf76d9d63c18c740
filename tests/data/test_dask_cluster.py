"""Two worker processes on loopback. asv_benchmarks/cluster.py does the same beyond their memory."""

import os

import numpy as np
import pandas as pd
import pytest
import simulate
from checks import assert_close

import fastarray as fa
from fastarray import mean

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
pytest.importorskip("zarr")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves its health pages even without a dashboard.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("workers"),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A Dask array that reads from Zarr, and the fit of its values in memory."""
    y, path = simulate.replicates((2000, 4, 3), 0.2), tmp_path_factory.mktemp("data") / "y.zarr"
    da.from_array(y, (500, 4, 3)).to_zarr(path, compute=False).compute(scheduler="synchronous")
    return da.from_zarr(path), fa.fit(y)


def workers(client):
    return set(client.nthreads())


def assert_same_fit(ours, theirs):
    assert ours.converged
    assert abs(ours.loglik - theirs.loglik) < 1e-8
    assert_close(ours.mean, theirs.mean)
    assert_close(ours.covariance.scales, theirs.covariance.scales)
    for axis in (1, 2):
        assert_close(ours.covariance.factor(axis), theirs.covariance.factor(axis))
    for lazy, eager in zip(
        ours.impute(return_std=True), theirs.impute(return_std=True), strict=True
    ):
        assert_close(lazy.compute(), eager)


def test_both_workers_share_the_fit(client, stored):
    source, expected = stored
    with distributed.get_task_stream(client) as stream:
        fit = fa.fit(source)
    assert {task["worker"] for task in stream.data} == workers(client)
    assert_same_fit(fit, expected)


def test_a_client_runs_cross_validation(client):
    y = simulate.replicates((80, 3, 2), 0.2)
    with distributed.get_task_stream(client) as stream:
        ours = fa.cross_validate(y, folds=3, executor=client)
    assert len(stream.data) == 3
    theirs = fa.cross_validate(y, folds=3)
    assert_close(ours.predicted, theirs.predicted)
    assert_close(ours.std, theirs.std)


def test_a_client_runs_the_bootstrap(client):
    y, x = simulate.replicates((40, 2, 2), 0.1), np.random.default_rng(1).normal(size=(40, 1))
    fit = fa.fit(y, mean=mean.Cells([1, 2]) + mean.Regression(x, [1]))
    with distributed.get_task_stream(client) as stream:
        ours = fit.test([[1]], term=1, bootstrap=12, executor=client)
    assert stream.data
    pd.testing.assert_frame_equal(ours, fit.test([[1]], term=1, bootstrap=12))


def test_a_worker_is_lost_during_the_fit(client, stored, tmp_path):
    source, expected = stored
    tally, before = tmp_path / "reads", workers(client)
    fatal_read = 7  # The first four passes find the start.

    def read(block, block_id=None):
        if block_id[0] == 3:
            with tally.open("ab") as file:
                file.write(b".")
            if tally.stat().st_size == fatal_read:
                os._exit(1)
        return block

    fit = fa.fit(source.map_blocks(read, meta=np.empty((0, 0, 0))))
    assert len(before - workers(client)) == 1
    assert_same_fit(fit, expected)
