"""Multiple imputation with Rubin's rules, and the coverage of its intervals by simulation.

Each of 100 subjects has 2 measures at 3 visits. About half of them drop out after the first visit,
mostly those who began low, and a tenth of the other later values are lost. The data are not quite
what is fitted: their tails are heavier than normal, and their covariance is no Kronecker product.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from simulation import hide, parser, quiet_fit, save

import fastarray as fa

N_SUBJECTS, N_DRAWS, TAIL_DF = 100, 10, 10
MEAN = np.array([[0.0, 1.0], [0.5, 1.2], [1.0, 1.4]])
_LAGS = np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
COVARIANCE = np.kron(0.6**_LAGS, [[0.8, 0.5], [0.5, 0.8]]) + np.diag([0.3, 0.1] * 3)
# The first measure's mean at the last visit, and the second's slope on it there.
TRUTH = pd.Series({"mean": MEAN[2, 0], "slope": COVARIANCE[4, 5] / COVARIANCE[4, 4]})


def study(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """(subjects, 3, 2) complete data, and what is left of them. Values are missing at random."""
    shocks = rng.standard_t(TAIL_DF, (N_SUBJECTS, 6)) * np.sqrt(1 - 2 / TAIL_DF)
    complete = MEAN + (shocks @ np.linalg.cholesky(COVARIANCE).T).reshape(-1, 3, 2)
    y = np.concatenate([complete[:, :1], hide(complete[:, 1:], 0.1, rng)], axis=1)
    y[rng.random(N_SUBJECTS) < special.expit(-y[:, 0, 0]), 1:] = np.nan
    return complete, y


def analyse(arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For m complete arrays: (m, 2) estimates of `TRUTH`, their variances, and the (2,) df."""
    first, second, n = arrays[:, :, 2, 0], arrays[:, :, 2, 1], arrays.shape[1]
    slope = np.mean((first - first.mean(1, keepdims=True)) * second, axis=1) / first.var(1)
    variances = first.var(1) / (n - 1), (second.var(1) / first.var(1) - slope**2) / (n - 2)
    return np.column_stack([first.mean(1), slope]), np.column_stack(variances), n - np.array([1, 2])


def pool(estimates: np.ndarray, variances: np.ndarray, complete_df: Any) -> pd.DataFrame:
    """Rubin's rules for (m, k) results, with Barnard and Rubin's degrees of freedom."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    missing_share = between / total
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    df = 1 / (missing_share**2 / (m - 1) + 1 / observed_df)
    return intervals(estimates.mean(axis=0), total, df)


def intervals(estimate: np.ndarray, variance: np.ndarray, df: np.ndarray) -> pd.DataFrame:
    """95% t intervals."""
    half = stats.t.ppf(0.975, df) * np.sqrt(variance)
    table = pd.DataFrame({"estimate": estimate, "std_error": np.sqrt(variance), "df": df})
    return table.assign(lower=estimate - half, upper=estimate + half)


def proper_draws(y: np.ndarray, fit: fa.Fit, m: int, rng: np.random.Generator) -> np.ndarray:
    """Each has the conditional means of a fit to resampled replicates, plus a draw's noise."""
    seed = int(rng.integers(2**32))
    refits = (quiet_fit(y[rng.integers(len(y), size=len(y))], init=fit) for _ in range(m))
    return np.array([refit.impute(y) for refit in refits]) + (fit.sample(m, seed) - fit.impute())


def methods(rng: np.random.Generator, m: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each way's intervals for one simulated study."""
    complete, y = study(rng)
    fit = quiet_fit(y)
    for name, array in (("nothing missing", complete), ("conditional means", fit.impute())):
        (estimate,), (variance,), df = analyse(array[None])
        yield name, intervals(estimate, variance, df)
    yield "draws", pool(*analyse(fit.sample(m, int(rng.integers(2**32)))))
    yield "proper draws", pool(*analyse(proper_draws(y, fit, m, rng)))


def simulate(n_runs: int, m: int, seed: int) -> pd.DataFrame:
    """A row for each run, method and quantity."""
    runs = pd.concat(
        table.assign(run=run, method=name, quantity=TRUTH.index, truth=TRUTH.to_numpy())
        for run in range(n_runs)
        for name, table in methods(np.random.default_rng([seed, run]), m)
    )
    return runs.assign(covers=runs["truth"].between(runs["lower"], runs["upper"]))


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__).parse_args(argv)
    n_runs, m = (2, 3) if arguments.quick else (1000, N_DRAWS)
    runs = simulate(n_runs, m, arguments.seed)
    save(runs, arguments.out, "multiple_imputation")
    print(f"95% intervals in {n_runs:,} runs, with {m} draws in each")
    groups = runs.assign(error=runs["estimate"] - runs["truth"]).groupby(
        ["quantity", "method"], sort=False
    )
    table = groups.agg(
        bias=("error", "mean"),
        spread=("error", "std"),
        std_error=("std_error", "mean"),
        coverage=("covers", "mean"),
    )
    print(table.loc[TRUTH.index].round(3).to_string())


if __name__ == "__main__":
    main()
