"""Print the table of docs/accuracy.md that compares what BLUPs claim with what they deliver.

Usage: python -m asv_benchmarks.calibration. It takes a few minutes.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import fastarray as fa
from fastarray import cov
from tests.support.simulate import breeding_trial

# Lines, environments, the share missing, interaction, and the unmarked share; then the runs.
SETTINGS = {
    (60, 1, 0.0, 0.0, 0.0): 100,
    (400, 1, 0.0, 0.0, 0.0): 30,
    (150, 1, 0.0, 0.0, 0.4): 60,
    (60, 2, 0.3, 0.5, 0.4): 60,
    (60, 4, 0.75, 0.5, 0.0): 60,
    (60, 20, 0.75, 0.5, 0.4): 30,
    (100, 12, 0.0, 0.0, 0.4): 20,
    (200, 8, 0.75, 1.0, 0.0): 20,
    (400, 6, 0.5, 0.0, 0.0): 12,
    (400, 20, 0.75, 0.5, 0.4): 12,
}


def true_model(kinship, n_environments, interaction, unmarked):
    lines = cov.Kernel(kinship) if unmarked and n_environments > 1 else cov.Fixed(kinship)
    terms = [cov.Term({0: lines, 1: cov.Shared()}, signal=True), {1: cov.Diagonal()}]
    return [*terms, {0: cov.Fixed(kinship), 1: cov.Identity()}] if interaction else terms


def run(setting, seed):
    warnings.simplefilter("ignore", UserWarning)
    y, markers, truth = breeding_trial(*setting, seed)
    kinship = fa.kernels.genomic(markers)
    table = fa.fit(y, cov.trial(kinship), threads=1).blup(0)
    best = fa.fit(y, true_model(kinship, setting[1], *setting[3:]), method="reml", threads=1)
    best = best.predict(noise=False, variance=False).mean.mean(axis=1)
    ours, truth = (x - x.mean() for x in (table["value"].to_numpy(), truth))
    accuracies = np.corrcoef([truth, ours, best])[0, 1:] ** 2
    covered = np.mean(abs(ours - truth) < 1.96 * table["std"])
    return ours @ truth, ours @ ours, table["reliability"].mean(), *accuracies, covered


if __name__ == "__main__":
    print(
        "| Lines × environments | Missing | Interaction | Unmarked | Slope | Reliability | r² ",
        end="",
    )
    print(f"| True model's r² | Coverage |\n{'|---' * 9}|")
    with ProcessPoolExecutor() as pool:
        for own, runs in SETTINGS.items():
            products, squares, *rest = np.mean(
                list(pool.map(partial(run, own), range(runs))), axis=0
            )
            figures = " | ".join(f"{x:.2f}".lstrip("0") for x in (products / squares, *rest))
            print(
                f"| {own[0]} × {own[1]} | {own[2]:.0%} | {own[3]:g} | {own[4]:.0%} | {figures} |",
                flush=True,
            )
