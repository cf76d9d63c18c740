"""What the simulation scripts share: arguments, random models, and fits that keep their doubts."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fastarray as fa


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments of every simulation."""
    arguments = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    arguments.add_argument("--quick", action="store_true", help="a few runs, to check the script")
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--out", type=Path, default=Path("."), help="the folder to write to")
    return arguments


def random_covariance(size: int, rng: np.random.Generator) -> np.ndarray:
    """A Wishart draw plus a ridge, with mean variance 1."""
    root = rng.normal(size=(size, size))
    matrix = root @ root.T / size + 0.25 * np.eye(size)
    return matrix / matrix.diagonal().mean()


def random_kinship(n_lines: int, rng: np.random.Generator, n_markers: int = 2000) -> np.ndarray:
    """The kinship, with mean diagonal 1, of inbred lines from 10 crosses among 8 parents."""
    parents = rng.random((8, n_markers)) < rng.uniform(0.1, 0.9, n_markers)
    crosses = np.array([rng.choice(8, 2, replace=False) for _ in range(10)])
    first, second = parents[crosses[rng.integers(10, size=n_lines)].T]
    from_first = np.cumsum(rng.random((n_lines, n_markers)) < 0.02, axis=1) % 2 == 0
    from_first ^= rng.random((n_lines, 1)) < 0.5
    markers = np.where(from_first, first, second)
    kinship = fa.kernels.linear(markers - markers.mean(axis=0))
    return kinship / kinship.diagonal().mean()


def draw(factors: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """One array with mean zero and a covariance for each axis."""
    y = rng.normal(size=[len(factor) for factor in factors])
    for axis, factor in enumerate(factors):
        y = fa.mode_product(y, np.linalg.cholesky(factor), axis)
    return y


def hide(y: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """A copy in which each cell is missing with this probability."""
    return np.where(rng.random(y.shape) < share, np.nan, y)


def quiet_fit(y: Any, *model: Any, **options: Any) -> fa.Fit:
    """A fit on one thread, without warnings: the studies count `converged` instead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fa.ConvergenceWarning)
        warnings.simplefilter("ignore", fa.DataWarning)
        return fa.fit(y, *model, threads=1, progress=False, **options)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's, over the pairs that have both values; NaN for fewer than three."""
    both = np.isfinite(first + second)
    return float(np.corrcoef(first[both], second[both])[0, 1]) if both.sum() > 2 else np.nan


def save(runs: pd.DataFrame, folder: Path, name: str) -> None:
    """Keep every run, so that a table or a figure can be redone without the fits."""
    folder.mkdir(parents=True, exist_ok=True)
    runs.to_csv(folder / f"{name}.csv", index=False)
