"""Fit a Zarr array that outgrows two Dask workers, with and without the loss of one of them.

Usage: python -m asv_benchmarks.cluster [steady] [lost]. It writes 1 GB to a temporary folder,
and the fit in memory that it is compared with takes several times that.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster

import fastarray as fa

REPLICATES = 1_000_000
CELLS = (16, 8)
CHUNK = 8_000
MISSING = 0.05
WORKER_BYTES = 500e6
TOLERANCE = 1e-8
# The first four passes find the start, so this one belongs to a step.
FATAL_READ = 7


def write(path: Path, n_replicates: int) -> None:
    rng = np.random.default_rng(0)
    lags = [np.abs(np.subtract.outer(np.arange(m), np.arange(m))) for m in CELLS]
    root = np.linalg.cholesky(np.kron(0.6 ** lags[0], 0.4 ** lags[1]))
    array = zarr.create_array(
        path, shape=(n_replicates, *CELLS), chunks=(CHUNK, *CELLS), dtype=float, compressors=None
    )
    for start in range(0, n_replicates, CHUNK):
        rows = rng.normal(size=(min(CHUNK, n_replicates - start), len(root))) @ root.T + 1
        rows[rng.random(rows.shape) < MISSING] = np.nan
        array[start : start + CHUNK] = rows.reshape(-1, *CELLS)


def end_worker_once(block: np.ndarray, tally: Path, block_id: tuple[int, ...] = ()) -> np.ndarray:
    if block_id[0] == 1:
        with tally.open("ab") as file:
            file.write(b".")
        if tally.stat().st_size == FATAL_READ:
            os._exit(1)
    return block


def peak_bytes() -> int:
    """The peak resident memory of this process, on Linux."""
    words = Path("/proc/self/status").read_text().split()
    return 1024 * int(words[words.index("VmHWM:") + 1])


def estimates(fit: fa.Fit) -> np.ndarray:
    factors = [fit.covariance.factor(axis) for axis in (1, 2)]
    return np.concatenate([np.ravel(x) for x in (fit.mean, fit.covariance.scales, *factors)])


def timed_fit(name: str, y: np.ndarray | da.Array) -> fa.Fit:
    start = time.perf_counter()
    fit = fa.fit(y)
    print(f"{name}: {time.perf_counter() - start:.1f} s, {fit.n_iter} steps", flush=True)
    return fit


def agrees(fit: fa.Fit, expected: fa.Fit, sample: np.ndarray) -> bool:
    """Print and judge the differences. `sample` holds the first replicates."""
    pairs = zip(fit.impute(return_std=True), expected.impute(sample, True), strict=True)
    gaps = {
        "estimates": np.abs(estimates(fit) - estimates(expected)).max(),
        "imputations": max(np.abs(a[: len(b)].compute() - b).max() for a, b in pairs),
        "log-likelihood (relative)": abs(fit.loglik / expected.loglik - 1),
    }
    print("  differences:", ", ".join(f"{name} {gap:.1e}" for name, gap in gaps.items()))
    return fit.converged and all(gap < TOLERANCE for gap in gaps.values())


def main(cases: list[str]) -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder / "y.zarr", REPLICATES)
        stored, source = zarr.open_array(folder / "y.zarr"), da.from_zarr(folder / "y.zarr")
        print(f"{source.nbytes / 1e6:,.0f} MB of data, {WORKER_BYTES / 1e6:.0f} MB for each worker")
        expected, sample = timed_fit("in memory", stored[:]), stored[: 2 * CHUNK]
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=int(WORKER_BYTES),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
        )
        with cluster, Client(cluster) as client:
            fragile = source.map_blocks(end_worker_once, folder / "reads", meta=np.empty((0, 0, 0)))
            passed = True
            for title in cases:
                y, n_lost = {"steady": (source, 0), "lost": (fragile, 1)}[title]
                before = set(client.nthreads())
                passed &= agrees(timed_fit(title, y), expected, sample)
                lost, peak = before - set(client.nthreads()), max(client.run(peak_bytes).values())
                print(f"  workers lost: {len(lost)}; a worker's peak: {peak / 1e6:.0f} MB")
                passed &= len(lost) == n_lost
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["steady", "lost"]))
