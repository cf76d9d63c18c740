"""Print the accuracy of the command on real trials, and of ArrayImputer on Landsat.

Usage: python -m asv_benchmarks.accuracy [TRIAL ... | landsat]. Each trial is scored on its
hidden.csv, and on three random splits that hide as many cells.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastarray as fa
from asv_benchmarks.benchmarks import cases

SPLIT_SEEDS = (11, 12, 13)


def run_command(name, truth, hidden):
    """The score, the coverage of the 95% intervals and the time of `fastarray impute`."""
    folder, axes = cases.DATA / name, cases.TRIAL_AXES[name]
    markers = folder / "markers.csv.gz"
    kernel = (
        ["--markers", f"line={markers}"]
        if markers.exists()
        else ["--kinship", f"line={folder}/kinship.csv.gz"]
    )
    with tempfile.TemporaryDirectory() as scratch:
        data, output = Path(scratch, "pheno.csv"), Path(scratch, "completed.csv")
        truth.where(~hidden).to_series().dropna().rename("value").to_csv(data)
        command = [sys.executable, "-m", "fastarray", "impute", data, "--axes", ",".join(axes)]
        start = time.perf_counter()
        subprocess.run([*command, *kernel, "-o", output], check=True, capture_output=True)
        duration = time.perf_counter() - start
        values, std = (
            fa.read_table(output, axes, own).reindex_like(truth) for own in ("value", "std")
        )
    covered = (abs(values - truth) <= 1.96 * std).to_numpy()[hidden]
    return cases.column_score(values, truth, hidden), covered.mean(), duration


def trial(name):
    truth, _, hidden = cases.read_trial(name)
    score, coverage, duration = run_command(name, truth, hidden)
    others = []
    for seed in SPLIT_SEEDS:
        mask, present = np.zeros(truth.shape, bool), np.flatnonzero(truth.notnull())
        mask.flat[np.random.default_rng(seed).choice(present, hidden.sum(), replace=False)] = True
        others.append(run_command(name, truth, mask))
    scores, coverages = (", ".join(f"{own[k]:.3f}" for own in others) for k in (0, 1))
    print(
        f"| {name} | {score:.4f} | {coverage:.3f} | {duration:.1f} s | {scores} | {coverages} |",
        flush=True,
    )


def landsat():
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    from asv_benchmarks.table import peer_seconds, seconds
    from fastarray.sklearn import ArrayImputer

    table = fa.read_table(cases.DATA / "landsat/pheno.csv.gz", ["sample", "row", "col", "band"])
    truth = table.to_numpy().reshape(len(table), -1)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.3
    rows = np.where(hidden, np.nan, truth)
    for imputer, timer in (
        (ArrayImputer(table.shape[1:]), seconds),
        (IterativeImputer(), peer_seconds),
    ):
        error = np.sqrt(np.mean((imputer.fit_transform(rows) - truth)[hidden] ** 2))
        duration = timer(lambda imputer=imputer: imputer.fit_transform(rows))
        print(f"Landsat, {type(imputer).__name__}: RMSE {error:.2f} in {duration:.2f} s")


if __name__ == "__main__":
    print(f"| Trial | Score | Coverage | Time | Other splits: scores | Coverage |\n{'|---' * 6}|")
    for argument in sys.argv[1:] or [*cases.TRIAL_AXES, "landsat"]:
        landsat() if argument == "landsat" else trial(argument)
