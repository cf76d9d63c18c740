"""Size and power of the multivariate tests, and coverage of intervals, by simulation.

Arrays are 5 × 3 with 30% of their cells missing, and each run has its own covariances and means.
The tests compare three groups of N = 50 arrays in all; the intervals use N = 200.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from simulation import draw, hide, parser, quiet_fit, random_covariance, save

from fastarray import mean

SHAPE, MISSING, ALPHA = (5, 3), 0.3, 0.05
STATISTICS = ["wilks", "pillai", "hotelling_lawley", "roy"]


def sample(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Complete arrays, their mean, and their two covariances."""
    factors, centre = [random_covariance(m, rng) for m in SHAPE], rng.normal(size=SHAPE)
    return centre + draw([np.eye(n), *factors], rng), centre, factors


def group_tests(responses: int, shift: float, runs: int, seed: int) -> Iterator[dict[str, Any]]:
    """P-values for equal groups, when one group has its first row raised by `shift`."""
    groups = np.eye(3)[np.arange(50) % 3]
    if responses == 5:
        model = mean.Regression(groups[:, 1:], [1]) + mean.Cells([1, 2])
        contrasts = np.eye(2)
    else:
        model = mean.Growth({0: groups})
        contrasts = np.array([[-1, 1, 0], [-1, 0, 1]])
    for run in range(runs):
        rng = np.random.default_rng([seed, responses, run])
        y = sample(50, rng)[0]
        y[groups[:, 2] == 1, 0] += shift
        fit = quiet_fit(hide(y, MISSING, rng), None, model, method="reml")
        yield {"responses": responses, "shift": shift, **fit.test(contrasts)["p_value"]}


def coverages(runs: int, seed: int) -> Iterator[dict[str, float]]:
    """The share of each kind of 95% interval that holds the truth."""

    def share(table: pd.DataFrame, truth: np.ndarray) -> float:
        return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())

    for run in range(runs):
        rng = np.random.default_rng([seed, 0, run])
        truth, centre, (rows, _) = sample(200, rng)
        y = hide(truth, MISSING, rng)
        fit = quiet_fit(y)
        filled, std = fit.impute(return_std=True)
        correlations = rows / np.sqrt(np.outer(rows.diagonal(), rows.diagonal()))
        yield {
            "hidden cells": np.mean((np.abs(filled - truth) <= 1.959964 * std)[np.isnan(y)]),
            "cell means": share(fit.coef_table(), centre.ravel()),
            "correlations": share(fit.correlations(1), correlations[np.triu_indices(5, 1)]),
        }


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__).parse_args(argv)
    null_runs, power_runs, interval_runs = (3, 2, 2) if arguments.quick else (2000, 200, 200)
    tests = pd.DataFrame(
        row
        for responses in (5, 15)
        for shift, runs in ((0.0, null_runs), (0.4, power_runs), (0.8, power_runs))
        for row in group_tests(responses, shift, runs, arguments.seed)
    )
    save(tests, arguments.out, "calibration_tests")
    rejected = (tests[STATISTICS] < ALPHA).groupby([tests["responses"], tests["shift"]])
    print(f"Share of runs that reject at {ALPHA:.0%}")
    print(rejected.mean().assign(runs=rejected.size()).round(4).to_string())
    intervals = pd.DataFrame(coverages(interval_runs, arguments.seed))
    save(intervals, arguments.out, "calibration_intervals")
    print(f"\nCoverage of 95% intervals in {interval_runs} runs")
    print(intervals.agg(["mean", "sem"]).round(4).to_string())


if __name__ == "__main__":
    main()
