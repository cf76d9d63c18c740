"""Accuracy for wheat lines that have markers and no phenotypes, in the ten published folds.

The data are CIMMYT's 599 lines in 4 environments (Crossa et al. 2010), as in the R package BGLR.
The folder holds pheno.csv (line, env, value), markers.csv and folds.csv (line, fold).
"""

import argparse
from pathlib import Path

import pandas as pd
from trial_folder import read_trial

import fastarray as fa
from fastarray import cov

# Their marker BLUP, for each environment.
CROSSA_2010 = {"1": 0.480, "2": 0.488, "4": 0.355, "5": 0.464}


def main(argv: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("--quick", action="store_true", help="the first 100 lines only")
    arguments = options.parse_args(argv)
    y, kinship = read_trial(arguments.folder)
    folds = pd.read_csv(arguments.folder / "folds.csv", index_col="line")["fold"]
    if arguments.quick:
        y, kinship = y[:100], kinship.iloc[:100, :100]
    models = {
        "each environment alone": [
            {"line": cov.Fixed(kinship), "env": cov.Diagonal()},
            {"env": cov.Diagonal()},
        ],
        "(K + λI) ⊗ Σ": {"line": cov.Kernel(kinship)},
        "K ⊗ G + I ⊗ R": [{"line": cov.Fixed(kinship)}, {}],
    }
    scores = {
        name: fa.cross_validate(y, model, folds=folds, axis="line").scores
        for name, model in models.items()
    }
    accuracy = pd.DataFrame({name: own["correlation"] for name, own in scores.items()})
    if not arguments.quick:
        accuracy.insert(0, "Crossa et al. 2010", pd.Series(CROSSA_2010))
    print("Correlation of prediction and phenotype", accuracy.T.round(3).to_string(), sep="\n")
    coverage = pd.DataFrame({name: own["coverage"] for name, own in scores.items()})
    print("\nCoverage of 95% intervals", coverage.T.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
