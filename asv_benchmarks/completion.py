"""Print the tables of `complete` in docs/accuracy.md.

Usage: python -m asv_benchmarks.completion [published | tensorly]. Run it on an idle machine.
"""

import sys
import time
import warnings

import numpy as np

import fastarray as fa
from asv_benchmarks.benchmarks import completion
from asv_benchmarks.table import dgemm_rate, row


def published():
    """Warm times are scaled to 100 GFLOP/s, and the last is that of the intervals."""
    completion.completed(*completion.read_masked("birmingham", "rm40")).interval()
    scale = dgemm_rate() / 1e11
    print(f"dgemm: {100 * scale:.0f} GFLOP/s", file=sys.stderr)
    for (name, mask), theirs in completion.PUBLISHED.items():
        truth, hidden = completion.read_masked(name, mask)
        start = time.perf_counter()
        result = completion.completed(truth, hidden)
        middle = time.perf_counter()
        scores = completion.scores(result, truth, hidden)
        times = (f"{scale * own:.1f} s" for own in (middle - start, time.perf_counter() - middle))
        ours = f"{scores['mape']:.1f}, {scores['rmse']:.2f}"
        row(name, mask, ours, theirs, f"{scores['coverage']:.3f}", *times)


def tensorly():
    """The mean RMSE over three random masks, beside that of `fit` with no options."""
    from tensorly import datasets

    for name, load in ("COVID", datasets.load_covid19_serology), ("IL-2", datasets.load_IL2data):
        truth = np.asarray(load().tensor)
        for share in (0.1, 0.3, 0.6):
            found = []
            for seed in range(3):
                hidden = np.random.default_rng(seed).random(truth.shape) < share
                ours = completion.scores(completion.completed(truth, hidden), truth, hidden)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    usual = fa.fit(np.where(hidden, np.nan, truth)).impute()
                theirs = np.sqrt(np.nanmean(np.square(usual - truth)[hidden]))
                found.append([ours["rmse"], theirs, ours["coverage"]])
            row(name, f"{share:.0%}", *(f"{own:.3g}" for own in np.mean(found, axis=0)))


if __name__ == "__main__":
    for section in sys.argv[1:] or ["published", "tensorly"]:
        {"published": published, "tensorly": tensorly}[section]()
