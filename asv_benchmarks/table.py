"""Print the table of docs/performance.md: ratios of warm times from one run, at equal answers.

Usage: python -m asv_benchmarks.table [SECTION ...]. Run it on an idle machine.
"""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import linalg
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import fastarray as fa
from asv_benchmarks import peers
from asv_benchmarks.benchmarks import cases, optimisers
from asv_benchmarks.benchmarks.kernels import product_shape
from asv_benchmarks.benchmarks.startup import SMALL_FIT
from fastarray.compute.machine import usable_cores

CORES = usable_cores()
EQUAL = 1e-3  # in log-likelihood
PATIENCE = 30  # seconds for a peer that may not end


def seconds(work, budget=2.0):
    """The best of as many runs as fit in the budget, and of two unless they are very long."""
    time.sleep(0.3)  # Idle BLAS threads spin for a while, and would slow what follows.
    times = []
    while (len(times) < 2 and sum(times) < 8) or (sum(times) < budget and len(times) < 30):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peer_seconds(work, budget=1.0):
    """A peer's time at its better thread count."""
    times = []
    for count in {1, CORES}:
        with threadpool_limits(count):
            times.append(seconds(work, budget))
    return min(times)


def row(*cells):
    """The work, what it stands beside, our figure, theirs, and the ratio."""
    print(f"| {' | '.join(cells)} |", flush=True)


def shown(duration):
    return f"{duration:.2f} s" if duration >= 1 else f"{1e3 * duration:.0f} ms"


def dgemm_rate():
    a = np.random.default_rng(0).random((2000, 2000))
    return 2 * len(a) ** 3 / peer_seconds(lambda: a @ a)


def machine():
    """What more threads can give here: virtual cores may share a physical one."""
    a, rates = np.random.default_rng(0).random((2000, 2000)), []
    for count in (1, CORES):
        with threadpool_limits(count):
            rates.append(2e-9 * len(a) ** 3 / seconds(lambda: a @ a))
    one, many = (f"{rate:.0f} GFLOP/s" for rate in rates)
    row("NumPy's `dgemm`", "one thread", many, one, f"{rates[1] / rates[0]:.2f}× faster")


def products():
    from tensorly.tenalg import mode_dot

    rng, rate = np.random.default_rng(0), dgemm_rate()
    flat, spare = rng.random(2**24), rng.random(2**24)
    copy, over, faster, times = seconds(lambda: np.copyto(spare, flat)), [], [], []
    for m, axis in ((m, axis) for m in (4, 8, 32, 256) for axis in range(3)):
        x, a = flat.reshape(product_shape(m, axis)), np.linalg.qr(rng.normal(size=(m, m)))[0]
        expected = mode_dot(x, a, axis)
        np.testing.assert_allclose(fa.mode_product(x, a, axis, out=x), expected, atol=1e-10)
        times.append(seconds(lambda x=x, a=a, axis=axis: fa.mode_product(x, a, axis, out=x), 0.5))
        over.append(times[-1] / max(copy, 2 * m * x.size / rate))
        faster.append(
            peer_seconds(lambda x=x, a=a, axis=axis: mode_dot(x, a, axis), 0.3) / times[-1]
        )
    work, span = "In-place mode product, 16M cells", f"{shown(min(times))} to {shown(max(times))}"
    limit = f"copy {shown(copy)}, {rate / 1e9:.0f} GFLOP/s"
    row(work, "the limit", span, limit, f"{gmean(over):.2f}×, worst {max(over):.2f}×")
    ratio = f"{gmean(faster):.1f}× faster, least {min(faster):.1f}×"
    row(work, "TensorLy `mode_dot`", span, "", ratio)


def timed_fit(case):
    """The fit, its time, and the speed-up from one thread to all."""
    fit = case.fit()
    assert fit.converged
    many, one = seconds(case.fit), seconds(lambda: case.fit(threads=1))
    return fit, many, f"{shown(many)} ({one / many:.2f}× one thread)"


def replicates():
    em, flipflop = "textbook EM", "`tensordot` flip-flop"
    for name, work, beside in (
        ("small blocks", "N = 2,000 of 10 × 4 × 2, 30% missing", em),
        ("large blocks", "N = 100 of 12 × 10 × 8, 20% missing", em),
        ("complete", "N = 2,000 of 20 × 20 × 20, complete", flipflop),
    ):
        case = cases.SIMULATED[name]()
        fit, ours, text = timed_fit(case)
        peer = peers.textbook_em if beside == em else peers.tensordot_flipflop
        theirs = peer_seconds(partial(peer, case.y, fit.loglik - EQUAL))
        row(work, beside, text, shown(theirs), f"{theirs / ours:.1f}× faster")


def barley():
    _, ours, text = timed_fit(cases.paper_barley())
    matrix = np.asfortranarray(cases.covariance(3144, np.random.default_rng(0)))
    one = peer_seconds(
        lambda: linalg.lapack.dpotri(linalg.lapack.dpotrf(matrix)[0], overwrite_c=True)
    )
    work, beside = "524 × 2 × 2 × 5 with a kernel", "`dpotrf` + `dpotri`, order 3,144"
    row(work, beside, text, shown(one), f"{ours / one:.1f}×")


def timed_glimix(y, kernel):
    with threadpool_limits(1):
        start = time.perf_counter()
        return peers.glimix(y, kernel), time.perf_counter() - start


def wheat():
    case = cases.wheat(hide=False)
    kernel, work = case.arguments["cov"][0][0].K.matrix, "wheat599, complete"
    fit, ours, text = timed_fit(case)
    if shutil.which("gemma"):
        with tempfile.TemporaryDirectory() as name:
            peers.write_gemma_files(case.y, kernel, folder := Path(name))
            runs = [{**os.environ, "OPENBLAS_NUM_THREADS": str(count)} for count in {1, CORES}]
            assert fit.loglik > peers.gemma(folder, 4, runs[0]) - EQUAL
            theirs = min(seconds(lambda env=env: peers.gemma(folder, 4, env)) for env in runs)
        row(work, "GEMMA", text, shown(theirs), f"{theirs / ours:.1f}× faster")
    if find_spec("glimix_core"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                reached, theirs = pool.apply_async(timed_glimix, (case.y, kernel)).get(PATIENCE)
                assert fit.loglik > reached - EQUAL
                outcome = shown(theirs), f"{theirs / ours:.1f}× faster"
            except multiprocessing.TimeoutError:
                outcome = f"stopped after {PATIENCE} s", ""
        row(work, "glimix-core `Kron2Sum`, one thread", text, *outcome)
    _, ours, text = timed_fit(cases.wheat(hide=True))
    one = peer_seconds(lambda: np.linalg.eigh(kernel))
    row("wheat599, cells hidden", "one `eigh` of K", text, shown(one), f"{ours / one:.1f}×")


def cubes():
    ideal = 6e8 / dgemm_rate()
    for name in ("cube, 30% missing", "cube, 70% missing"):
        _, ours, text = timed_fit(cases.SIMULATED[name]())
        work, beside = name.replace("cube", "100 × 100 × 100"), "one ideal Kronecker product"
        row(work, beside, text, f"{1e3 * ideal:.1f} ms", f"{ours / ideal:,.0f}×")


def rival_optimisers():
    for name, *order in optimisers.RACES:
        times = []
        for optimiser in order:
            (race := optimisers.Optimisers()).setup(name, optimiser)
            times.append(seconds(race.fit))
        ours, theirs = (optimisers.NAMES[optimiser] for optimiser in order)
        row(f"{name}, by {ours}", theirs, *map(shown, times), f"{times[1] / times[0]:.1f}× faster")


def scaling():
    times, peaks = [], []
    for count in (20_000, 200_000):
        case = cases.replicates((count, 10, 4, 2), 0.3)
        times.append(seconds(case.fit))
        tracemalloc.start()
        case.fit()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    work = "N = 200,000 of 10 × 4 × 2, 30% missing"
    row(work, "N = 20,000", *map(shown, times[::-1]), f"{times[1] / times[0]:.1f}×")
    sizes = (f"{peak / 1e6:.0f} MB" for peak in peaks[::-1])
    row("The same, peak memory", "N = 20,000", *sizes, f"{peaks[1] / peaks[0]:.1f}×")


def small_fit():
    arrays, rate = [case.y for case in cases.small_fits()], dgemm_rate()
    times = [seconds(lambda y=y: fa.fit(y).impute(), 0.2) for y in arrays]
    typical, slowest = (1e3 * average(times) for average in (np.median, np.max))
    work = f"N = 50 of 4 × 3, 20% missing, fit and impute, median of {len(arrays)} seeds"
    scaled = f"{typical * rate / 1e11:.1f} ms at 100 GFLOP/s, worst {slowest * rate / 1e11:.1f} ms"
    row(work, "`dgemm`", f"{typical:.1f} ms", f"{rate / 1e9:.0f} GFLOP/s", scaled)


def many_threads():
    case = cases.replicates((200_000, 10, 4, 2), 0.3)
    many, usual, one = (seconds(partial(case.fit, threads=n), 5.0) for n in (64, CORES, 1))
    work = "N = 200,000 of 10 × 4 × 2, 30% missing, `threads=64`"
    theirs = f"{shown(usual)} ({one / usual:.2f}× one thread)"
    row(work, f"{CORES} threads", shown(many), theirs, f"{many / usual:.2f}×")


def startup():
    def run(code, **variables):
        # An installed package has its bytecode cached.
        variables = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **variables}
        subprocess.run([sys.executable, "-c", code], env=variables, check=True)

    def cold():
        with tempfile.TemporaryDirectory() as cache:
            run(SMALL_FIT, NUMBA_CACHE_DIR=cache)

    base, ours = (
        seconds(lambda c=c: run(c)) for c in ("import numpy, scipy.linalg", "import fastarray")
    )
    added = f"adds {shown(ours - base)}"
    row("`import fastarray`", "NumPy and `scipy.linalg`", shown(ours), shown(base), added)
    for cache, work in (("warm", lambda: run(SMALL_FIT)), ("cold", cold)):
        row(f"A small fit in a new process, {cache} cache", "", shown(seconds(work)), "", "")


SECTIONS = {
    section.__name__: section
    for section in (
        *(machine, products, replicates, barley, wheat, cubes),
        *(rival_optimisers, scaling, small_fit, many_threads, startup),
    )
}

if __name__ == "__main__":
    print(f"| Work | Beside | Ours, on {CORES} threads | Theirs | Ratio |\n{'|---' * 5}|")
    for section in sys.argv[1:] or SECTIONS:
        try:
            SECTIONS[section]()
        except NotImplementedError as absent:
            print(f"{section} is skipped: {absent}", file=sys.stderr)
