"""Thread counts, callers' pools, and what importing and fitting leave behind."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import simulate
from checks import assert_close, fit_to_any_boundary
from threadpoolctl import threadpool_info, threadpool_limits

import fastarray as fa
from fastarray import cov
from fastarray.compute import threads


def many_patterns():
    return simulate.replicates((1500, 6, 4, 2), 0.3), None


def one_shared_pattern():
    y = simulate.replicates((6000, 8, 6))
    y[100:, np.arange(48).reshape(8, 6) % 5 < 2] = np.nan
    return y, None


def long_chain():
    return simulate.replicates((700, 200, 3), 0.002), {1: cov.AR1()}


def one_large_block():
    y, kinship = simulate.trial((150, 6, 2), 0.35)
    return y, {0: cov.Kernel(kinship)}


def eigenbasis():
    y, kinship = simulate.trial((300, 4), 0.2)
    return y, [{0: cov.Fixed(kinship)}, {}]


@pytest.fixture
def thread_counts(monkeypatch):
    """How many threads each piece of work was given; a thread may take several tasks."""
    counts, run_tasks = [], threads.pool.run_tasks

    def spy(task, n_tasks, n_threads, *rest):
        counts.append(min(n_tasks, n_threads))
        return run_tasks(task, n_tasks, n_threads, *rest)

    monkeypatch.setattr(threads.pool, "run_tasks", spy)
    return counts


@pytest.mark.parametrize(
    "problem", [many_patterns, one_shared_pattern, long_chain, one_large_block, eigenbasis]
)
def test_thread_count_changes_only_rounding(problem, thread_counts):
    y, model = problem()
    serial = fit_to_any_boundary(y, model, threads=1)
    expected = serial.impute(return_std=True)
    assert max(thread_counts) == 1
    for count in (2, 5):
        thread_counts.clear()
        fit = fit_to_any_boundary(y, model, threads=count)
        assert 1 < max(thread_counts) <= count
        assert_close(fit.loglik, serial.loglik, 1e-12)
        assert_close(fit.impute(return_std=True), expected)


def imputed(seed):
    return fa.fit(simulate.replicates((800, 6, 4, 2), 0.3, seed), threads=2).impute()


def test_fits_in_a_thread_pool(thread_counts):
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(imputed, range(6)))
    assert max(thread_counts) == 2
    assert_close(together, [imputed(seed) for seed in range(6)], 1e-12)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_fits_in_a_process_pool_after_our_threads_have_run(start):
    expected = [imputed(seed) for seed in range(2)]
    with ProcessPoolExecutor(2, multiprocessing.get_context(start)) as pool:
        assert_close(list(pool.map(imputed, range(2), timeout=300)), expected, 1e-12)


def test_models_and_fits_can_be_sent_between_processes():
    y, kinship = simulate.trial((30, 3), 0.2)
    model = {0: cov.Kernel(kinship), 1: cov.AR1()}
    fit = pickle.loads(pickle.dumps(fit_to_any_boundary(y, pickle.loads(pickle.dumps(model)))))
    assert_close(fit.impute(), fit_to_any_boundary(y, model).impute(), 1e-12)


def test_each_thread_gets_only_its_own_warnings():
    def warnings_of(level):
        y = simulate.replicates((40, 4), 0.1)
        y[:, level] = np.nan
        return fa.fit(y).warnings

    with pytest.warns(fa.DataWarning), ThreadPoolExecutor(4) as pool:
        given = list(pool.map(warnings_of, range(4)))
    for level, (message,) in enumerate(given):
        assert f"level {level} of axis 1" in message


def refused_fit():
    with pytest.raises(fa.InputError):
        fa.fit(np.ones((5, 2)))


def large_lapack_call():
    with threads.limit(2), threads.lend_to_lapack(1e12):
        assert max(blas_threads()) <= 2


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(
    "work",
    [
        lambda: imputed(0),
        lambda: list(ThreadPoolExecutor(3).map(imputed, range(3))),
        refused_fit,
        lambda: fa.mode_product(np.ones((3, 3)), np.eye(3), 0),
        lambda: fa.ArrayNormal(0, [np.eye(2)]).logpdf([0, np.nan]),
        large_lapack_call,
    ],
    ids=["fit", "concurrent_fits", "refused_fit", "mode_product", "logpdf", "large_lapack_call"],
)
def test_blas_settings_are_restored(work):
    with threadpool_limits(3, "blas"):
        before = blas_threads()
        work()
        assert blas_threads() == before


@pytest.mark.parametrize("count", [2, 64])
def test_every_item_is_done_once_however_many_threads_share_the_cores(count):
    with threads.limit(count):
        for n_items in (2, 63, 1000) * 5:
            ranges = threads.run_ranges(range, n_items, 1e11)
            assert len(ranges) >= min(count, n_items)
            assert [item for own in ranges for item in own] == list(range(n_items))


@pytest.mark.parametrize("count", [2, 7])
def test_all_threads_asked_for_do_run_together(count):
    barrier = threading.Barrier(count, timeout=60)
    with threads.limit(count):
        arrivals = threads.run_jobs(lambda _: barrier.wait(), range(count))
    assert sorted(arrivals) == list(range(count))


def test_an_error_in_a_task_reaches_the_caller():
    with threads.limit(3), pytest.raises(ZeroDivisionError):
        threads.run_ranges(lambda start, stop: 1 / (stop - 9), 9, 1e9)


PLAIN_FIT = "fa.fit([[1, 2], [2, 5], [4, 3], [0, 1], [3, float('nan')]]).impute()"


@pytest.mark.parametrize(("code", "expected"), [("", "[]"), (PLAIN_FIT, "['numba']")])
def test_heavy_packages_are_imported_only_when_used(code, expected):
    report = "print([name for name in ('numba', 'pandas', 'xarray') if name in sys.modules])"
    script = f"import sys, fastarray as fa\n{code}\n{report}"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == expected
