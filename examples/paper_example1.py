"""Akdemir's Example 1: N independent 10 × 4 × 2 arrays, with cells deleted at random.

The printed algorithm, exact EM and exact EM with shrinkage see the same data. The paper does not
give its true parameters, so they are drawn once from the seed.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from boxes import box_plots
from simulation import correlation, draw, hide, parser, quiet_fit, random_covariance, save

from fastarray import cov

SHAPE = (10, 4, 2)
METHODS: dict[str, dict[str, Any]] = {
    "exact EM": {},
    # With many cells missing it never settles, so it needs a cap.
    "as printed": {"method": "flipflop", "max_iter": 100},
    "exact EM, shrinkage=5": {"cov": {k: cov.Unstructured(shrinkage=5) for k in (1, 2, 3)}},
}


def study(sizes: list[int], shares: list[float], count: int, seed: int) -> Iterator[dict[str, Any]]:
    """A record for each setting, replication and method."""
    rng = np.random.default_rng(seed)
    factors, centre = [random_covariance(m, rng) for m in SHAPE], rng.normal(size=SHAPE)
    covariance = reduce(np.kron, factors)
    for n, share, replication in product(sizes, shares, range(count)):
        truth = centre + draw([np.eye(n), *factors], rng)
        y = hide(truth, share, rng)
        for method, options in METHODS.items():
            fit = quiet_fit(y, **options)
            fitted = reduce(np.kron, map(fit.covariance.factor, (1, 2, 3)), fit.covariance.scales)
            yield {
                "N": n,
                "missing": share,
                "replication": replication,
                "method": method,
                "correlation": correlation(fit.impute()[np.isnan(y)], truth[np.isnan(y)]),
                "covariance MSE": np.mean((fitted - covariance) ** 2),
                "converged": fit.converged,
            }


def report(runs: pd.DataFrame, folder: Path) -> None:
    """Print the medians and draw the box plots."""
    measures = ["correlation", "covariance MSE"]
    summary = {**dict.fromkeys(measures, "median"), "converged": "sum"}
    print(runs.groupby(["N", "missing", "method"], sort=False).agg(summary).to_string())
    title = "Example 1: N arrays of 10 × 4 × 2"
    box_plots(runs, "N", measures, "method", title, folder / "example1.png")


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__).parse_args(argv)
    design = ([50], [0.1], 2) if arguments.quick else ([20, 50, 100], [0.4, 0.3, 0.2, 0.1], 30)
    runs = pd.DataFrame(study(*design, arguments.seed))
    save(runs, arguments.out, "example1")
    report(runs, arguments.out)


if __name__ == "__main__":
    main()
