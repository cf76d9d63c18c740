"""The designs of Akdemir's Examples 2 and 3, on SIMULATED trials or on a trial of your own.

The paper's barley and wheat data are not available, so these are not its results.

  2   524 lines × 2 × 2 × 5 traits, one treatment unreported; 60%, 40% or 10% of cells deleted
  3   50, 100 or 200 of 365 lines × 2 × 2 × 3 traits; 40%, 20% or 10% of cells deleted

The model is the paper's: K + λI for the lines, unstructured elsewhere, a mean for each trait.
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
from trial_folder import read_trial

from fastarray import cov, mean

SHAPES = {2: (524, 2, 2, 5), 3: (365, 2, 2, 3)}
SHARES = {2: [0.6, 0.4, 0.1], 3: [0.4, 0.2, 0.1]}


def simulated_trial(example: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Data from K ⊗ G + I ⊗ R, which the paper's model only approximates, and K."""
    n_lines, *_, n_traits = SHAPES[example]
    kinship = random_kinship(n_lines, rng)

    def part(lines: np.ndarray, alike: float) -> np.ndarray:
        treatments = np.array([[1, alike], [alike, 1]])
        return draw([lines, treatments, treatments, random_covariance(n_traits, rng)], rng)

    # Centred markers make the kinship singular, and a draw needs a Cholesky factor.
    genetic = part(kinship + 1e-8 * np.eye(n_lines), 0.8)
    y = rng.normal(size=n_traits) + genetic + part(np.eye(n_lines), 0.3)
    if example == 2:
        y[:, 0, 1] = np.nan
    return y, kinship


def study(
    trial: np.ndarray,
    kinship: np.ndarray,
    traits: list[str],
    settings: list[tuple[int, float, int]],
    model: mean.Cells,
    rng: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    """A record for each trait and each setting: lines, share deleted and replication."""
    for p, share, replication in settings:
        lines = np.sort(rng.choice(len(trial), p, replace=False))
        y = hide(trial[lines], share, rng)
        fit = quiet_fit(y, {0: cov.Kernel(kinship[np.ix_(lines, lines)])}, model)
        imputed, hidden = fit.impute(), np.where(np.isnan(y), trial[lines], np.nan)
        # Differences between the fitted means of environments would flatter the correlation.
        imputed, hidden = imputed - fit.mean, hidden - fit.mean
        for k, trait in enumerate(traits):
            yield {
                "lines": p,
                "missing": share,
                "replication": replication,
                "trait": trait,
                "correlation": correlation(imputed[..., k], hidden[..., k]),
                "converged": fit.converged,
            }


def report(runs: pd.DataFrame, title: str, path: Path) -> None:
    """Print the medians and draw the box plots."""
    medians = runs.pivot_table("correlation", ["lines", "missing"], "trait", "median", sort=False)
    converged = runs.groupby(["lines", "missing"])["converged"].mean()
    print(title, medians.assign(converged=converged).round(3).to_string(), sep="\n")
    box_plots(runs, "lines", ["correlation"], "trait", title, path)


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("example", type=int, choices=[2, 3])
    options.add_argument("--replications", type=int, default=30)
    options.add_argument(
        "--trial",
        type=Path,
        help="a folder with pheno.csv (lines first, traits last, then value) and markers.csv or "
        "kinship.csv; each combination of the axes after the first then has its own mean",
    )
    arguments = options.parse_args(argv)
    example, rng = arguments.example, np.random.default_rng(arguments.seed)
    if arguments.trial:
        labelled, related = read_trial(arguments.trial)
        trial, kinship, source = labelled.to_numpy(), related.to_numpy(), arguments.trial.name
        traits, model = list(labelled.indexes[labelled.dims[-1]]), mean.Cells(range(1, trial.ndim))
    else:
        (trial, kinship), source = simulated_trial(example, rng), "simulated data"
        traits, model = [f"trait {k + 1}" for k in range(trial.shape[-1])], mean.Cells([-1])
    sizes = [len(trial)] if example == 2 else sorted({min(p, len(trial)) for p in (50, 100, 200)})
    settings = list(product(sizes, SHARES[example], range(arguments.replications)))
    if arguments.quick:
        settings = list(product([min(50, len(trial))], [0.1], range(2)))
    runs = pd.DataFrame(study(trial, kinship, traits, settings, model, rng))
    save(runs, arguments.out, f"example{example}")
    title = f"The design of Example {example}, on {source}"
    report(runs, title, arguments.out / f"example{example}.png")


if __name__ == "__main__":
    main()
