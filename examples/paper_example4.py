"""Akdemir's Example 4: one p × 6 × 2 array with a known kernel on its first axis.

The truth is (K + I) / 2 ⊗ Σ1 ⊗ Σ2 with an additive mean over the last two axes. The paper does
not give its true parameters, so they are drawn once from the seed; K is the kinship of p lines
drawn anew in each replication.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from boxes import box_plots
from simulation import (
    correlation,
    draw,
    hide,
    parser,
    quiet_fit,
    random_covariance,
    random_kinship,
    save,
)

import fastarray as fa
from fastarray import cov, mean

METHODS: dict[str, dict[str, Any]] = {
    "exact EM": {},
    # With many cells missing it never settles, so it needs a cap.
    "as printed": {"method": "flipflop", "max_iter": 100},
}


def covariance_mse(fit: fa.Fit, factors: list[np.ndarray]) -> float:
    """The mean squared error over the whole covariance, without forming it."""
    fitted = [fit.covariance.factor(axis) for axis in range(len(factors))]
    fitted[0] = fitted[0] * fit.covariance.scales[0]

    def mean_product(first: list[np.ndarray], second: list[np.ndarray]) -> float:
        return float(np.prod([np.mean(a * b) for a, b in zip(first, second, strict=True)]))

    squares = mean_product(fitted, fitted) + mean_product(factors, factors)
    return squares - 2 * mean_product(fitted, factors)


def study(sizes: list[int], shares: list[float], count: int, seed: int) -> Iterator[dict[str, Any]]:
    """A record for each setting, replication and method."""
    rng = np.random.default_rng(seed)
    small = [random_covariance(m, rng) for m in (6, 2)]
    centre, population = rng.normal(size=(6, 1)) + rng.normal(size=2), random_kinship(500, rng)
    for p, share, replication in product(sizes, shares, range(count)):
        lines = rng.choice(len(population), p, replace=False)
        kinship = population[np.ix_(lines, lines)]
        factors = [(kinship + np.eye(p)) / 2, *small]
        truth = centre + draw(factors, rng)
        y = hide(truth, share, rng)
        for method, options in METHODS.items():
            fit = quiet_fit(y, {0: cov.Kernel(kinship)}, mean.Additive([1, 2]), **options)
            imputed, hidden = fit.impute()[np.isnan(y)], truth[np.isnan(y)]
            yield {
                "p": p,
                "missing": share,
                "replication": replication,
                "method": method,
                "covariance MSE": covariance_mse(fit, factors),
                "correlation": correlation(imputed, hidden),
                "imputation MSE": np.mean((imputed - hidden) ** 2),
                "converged": fit.converged,
            }


def report(runs: pd.DataFrame, folder: Path) -> None:
    """Print the medians and draw the box plots."""
    measures = ["covariance MSE", "correlation", "imputation MSE"]
    summary = {**dict.fromkeys(measures, "median"), "converged": "sum"}
    print(runs.groupby(["p", "missing", "method"], sort=False).agg(summary).to_string())
    title = "Example 4: one p × 6 × 2 array with a kernel"
    box_plots(runs, "p", measures, "method", title, folder / "example4.png")


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__).parse_args(argv)
    design = ([50], [0.1], 2) if arguments.quick else ([50, 100, 200], [0.4, 0.2, 0.1], 30)
    runs = pd.DataFrame(study(*design, arguments.seed))
    save(runs, arguments.out, "example4")
    report(runs, arguments.out)


if __name__ == "__main__":
    main()
