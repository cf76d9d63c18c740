"""The choice of a solver, memory, long axes, progress and Ctrl-C."""

import signal
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close
from scipy import signal as filters

import fastarray as fa
from fastarray import cov, mean
from fastarray.compute import machine
from fastarray.estimation.objective import Objective
from fastarray.estimation.optimisers import progress
from fastarray.solvers.iterative import probes

GIB = 2**30
THREE_FACTORS = {0: cov.Unstructured()}, mean.Zero()


@pytest.fixture(autouse=True)
def probes_of_a_large_array(monkeypatch):
    monkeypatch.setattr(probes, "_SPARE_FLOPS", 0)


def cube(size, missing):
    rng = np.random.default_rng(0)
    return simulate.hide(rng.normal(size=(size,) * 3), missing, rng)


def with_peak(function):
    """A function's result, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def system(monkeypatch, tmp_path):
    """Stands in for the kernel's files: 16 GiB free, and whatever control group is described."""
    (tmp_path / "meminfo").write_text(f"MemTotal: {2**25} kB\nMemAvailable: {2**24} kB\n")
    (tmp_path / "memory").mkdir()
    monkeypatch.setattr(machine, "_MEMINFO", tmp_path / "meminfo")
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)

    def describe(files):
        for name, text in files.items():
            (tmp_path / name).write_text(f"{text}\n")

    return describe


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 16),
        ({"memory.max": "max", "memory.current": GIB}, 16),
        ({"memory.max": 64 * GIB, "memory.current": GIB}, 16),
        ({"memory.max": 4 * GIB, "memory.current": GIB}, 3),
        ({"memory.max": 4 * GIB, "memory.current": 5 * GIB}, 0),
        (
            {
                "memory.max": 4 * GIB,
                "memory.current": 3 * GIB,
                "memory.stat": f"inactive_file {GIB}",
            },
            2,
        ),
        ({"memory/memory.limit_in_bytes": 2 * GIB, "memory/memory.usage_in_bytes": GIB}, 1),
    ],
)
def test_available_memory_obeys_a_container(system, files, expected):
    system(files)
    assert machine.available_memory() == expected * GIB


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 3),
    ],
)
def test_cores_obey_a_container(system, monkeypatch, files, expected):
    system(files)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert machine.machine_cores.__wrapped__() == expected


def test_auto_is_exact_where_that_is_quick():
    for fit in (
        fa.fit(simulate.replicates((2000, 6, 4), 0.5)),
        fa.fit(cube(30, 0.01), *THREE_FACTORS),
    ):
        assert (fit.solver, fit.loglik_se) == ("direct", 0)


def test_auto_is_iterative_for_one_large_block():
    fit = fa.fit(cube(36, 0.3), *THREE_FACTORS, threads=1)
    assert (fit.solver, fit.converged) == ("iterative", True)
    assert f"± {fit.loglik_se:.2f}" in fit.summary(standard_errors=False)
    assert np.abs(fit.covariance.factor(0) - np.eye(36)).max() < 0.3


def test_auto_is_iterative_where_the_direct_solver_lacks_memory(system):
    y = cube(25, 0.2)

    def solver():
        with pytest.warns(fa.ConvergenceWarning):
            return fa.fit(y, {k: cov.AR1() for k in range(3)}, mean.Zero(), max_iter=0).solver

    assert solver() == "direct"
    system({"memory.max": 70_000_000, "memory.current": 0})
    assert solver() == "iterative"


@pytest.mark.parametrize(
    ("size", "solver", "message"),
    [
        (
            60,
            "direct",
            r"direct solver needs about 3\d\.\d GB.* 50 MB is avail.*solver='iterative'",
        ),
        (120, "auto", r"This model needs about 0\.\d GB of memory, and 50 MB is available"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_step(system, monkeypatch, size, solver, message):
    system({"memory.max": 50_000_000, "memory.current": 0})
    monkeypatch.setattr(Objective, "at", lambda *_: pytest.fail("the fit began"))
    with pytest.raises(ValueError, match=message):
        fa.fit(cube(size, 0.3), *THREE_FACTORS, solver=solver)


def test_a_million_independent_levels_get_no_matrix():
    y = simulate.replicates((10**6, 2), 0.2)

    def run():
        fit = fa.fit(y, threads=1)
        return fit, fit.impute(return_std=True)

    (fit, (values, std)), peak = with_peak(run)
    assert fit.converged
    assert peak < 20 * y.nbytes
    v = fit.covariance.scales[0] * np.kron(np.eye(20), fit.covariance.factor(1))
    assert_close([values[-20:], std[-20:]], oracle.conditional(y[-20:], fit.mean, v))


@pytest.mark.parametrize(
    ("missing", "solver"), [(0.0, "auto"), (0.02, "auto"), (0.3, "iterative"), (0.7, "iterative")]
)
def test_a_long_ar1_axis_gets_no_matrix(missing, solver):
    rng, length = np.random.default_rng(0), 10**4
    y = filters.lfilter([0.6], [1, -0.8], rng.normal(size=(2, length)))
    y = simulate.hide(y, missing, rng)

    def run():
        fit = fa.fit(y, {1: cov.AR1()}, mean.Cells([]), solver=solver, threads=1)
        return fit, fit.impute(return_std=True)

    (fit, (values, std)), peak = with_peak(run)
    assert fit.converged
    assert peak < 8 * length**2 / 4
    assert fit.covariance.parameters(1)["rho"] == pytest.approx(0.8, abs=0.03)
    # The process forgets, so a short stretch gives the same conditional distribution.
    rho, lags = (
        fit.covariance.parameters(1)["rho"],
        np.abs(np.subtract.outer(*[np.arange(400)] * 2)),
    )
    near = oracle.conditional(y[:1, :400], fit.mean, fit.covariance.scales[0] * rho**lags)
    assert_close(values[0, :300], near[0][0, :300], 1e-4)
    assert np.linalg.norm(std[0, :300] - near[1][0, :300]) <= 0.1 * np.linalg.norm(near[1][0, :300])


def test_a_mostly_empty_array_is_exact():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(25)] * 2))
    y = simulate.hide(simulate.draw([0.9**lags] * 3, rng), 0.985, rng)
    model = {axis: cov.AR1() for axis in range(3)}
    fit, peak = with_peak(lambda: fa.fit(y, model, mean.Zero(), threads=1))
    assert (fit.solver, fit.converged) == ("direct", True)
    assert peak < 40 * y.nbytes
    cells = np.nonzero(~np.isnan(y))
    v = np.prod([fit.covariance.factor(k)[np.ix_(at, at)] for k, at in enumerate(cells)], axis=0)
    assert fit.loglik == pytest.approx(
        oracle.loglik(y[cells], 0, fit.covariance.scales[0] * v), abs=1e-8
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_progress_goes_to_standard_error_on_request(solver, capsys):
    y = simulate.replicates((50, 3, 2), 0.2)
    fa.fit(y, solver=solver)
    assert capsys.readouterr() == ("", "")
    fa.fit(y, solver=solver, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "fastarray" in err and "steps" in err


def test_a_terminal_shows_the_progress_of_a_long_fit(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    y = simulate.replicates((50, 3, 2), 0.2)
    fa.fit(y, progress=False)
    assert capsys.readouterr().err == ""
    fa.fit(y)
    assert "steps" in capsys.readouterr().err


ENDLESS_FITS = """
import signal, sys
import numpy as np
import fastarray as fa
from fastarray.estimation.optimisers.progress import Progress

signal.signal(signal.SIGINT, signal.default_int_handler)
accept = Progress.accept
Progress.accept = lambda *args: (accept(*args), print("running", flush=True))
rng = np.random.default_rng(0)
y = np.where(rng.random((60, 60, 60)) < float(sys.argv[2]), np.nan, rng.normal(size=(60, 60, 60)))
try:
    while True:
        fa.fit(y, {0: fa.cov.Unstructured()}, fa.mean.Zero(), solver=sys.argv[1], threads=2)
except KeyboardInterrupt:
    print("stopped, and then converged:", fa.fit(y[:, :3, :2], threads=2).converged)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("solver", "missing"), [("iterative", "0.3"), ("direct", "0.005")])
def test_ctrl_c_stops_a_fit_and_leaves_the_library_usable(solver, missing):
    command = [sys.executable, "-c", ENDLESS_FITS, solver, missing]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        watchdog = threading.Timer(600, child.kill)
        watchdog.start()
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            output = child.stdout.read()
            assert child.wait() == 0
        finally:
            watchdog.cancel()
            child.kill()
    assert output.endswith("stopped, and then converged: True\n")
