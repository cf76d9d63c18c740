"""Simulated and real data for the benchmarks and the profiles."""

import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

import fastarray as fa
from fastarray import cov, mean

TINY = os.environ.get("FASTARRAY_BENCH_TINY") == "1"
DATA = Path(os.environ.get("FASTARRAY_DATA", Path(__file__).resolve().parents[3] / "shared/data"))
TRIAL_AXES = {
    "wheat599": ["line", "env"],
    "barley_steptoe_morex": ["line", "env", "trait"],
    "maize_g2f": ["line", "env"],
    "soynam": ["line", "env", "trait"],
}


@dataclass
class Case:
    """Complete values, the cells to hide, and the arguments of `fit`."""

    truth: np.ndarray
    hidden: np.ndarray
    arguments: dict = field(default_factory=dict)

    @cached_property
    def y(self):
        return np.where(self.hidden, np.nan, self.truth) if self.hidden.any() else self.truth

    def fit(self, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fa.DataWarning)
            return fa.fit(self.y, **self.arguments, **options)

    def relative_error(self, fit):
        """The RMSE of the hidden cells, over that of the fitted mean."""
        scored = self.hidden & ~np.isnan(self.truth)
        errors = [(guess - self.truth)[scored] for guess in (fit.impute(), fit.mean)]
        return float(np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]))


def covariance(size, rng):
    """Random eigenvectors, and eigenvalues that span a factor of ten."""
    vectors = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return vectors * np.geomspace(0.3, 3, size) @ vectors.T


def kinship(n_lines, rng):
    """A genomic kernel of lines in 20 families."""
    n_markers = max(100, n_lines // 2)
    markers = rng.normal(size=(n_lines, n_markers))
    markers += 0.7 * rng.normal(size=(20, n_markers))[np.arange(n_lines) % 20]
    kernel = markers @ markers.T
    return kernel / kernel.diagonal().mean()


def _draw(shape, factors, missing, rng, arguments):
    values = rng.normal(size=shape)
    for axis, factor in factors.items():
        fa.mode_product(values, np.linalg.cholesky(factor), axis, out=values)
    return Case(values, rng.random(shape, dtype=np.float32) < missing, arguments)


def replicates(shape, missing, seed=0, **arguments):
    """The default model."""
    rng = np.random.default_rng(seed)
    shape = (40, *(min(m, 3) for m in shape[1:])) if TINY else shape
    factors = {k: covariance(m, rng) for k, m in enumerate(shape) if k}
    case = _draw(shape, factors, min(missing, 0.3) if TINY else missing, rng, arguments)
    case.truth += rng.normal(size=shape[1:])
    return case


def single_array(shape, missing):
    """One array with every factor unstructured and no mean."""
    rng = np.random.default_rng(0)
    shape = (6, 6, 6) if TINY else shape
    model = {"cov": {0: cov.Unstructured()}, "mean": mean.Zero()}
    factors = {k: covariance(m, rng) for k, m in enumerate(shape)}
    return _draw(shape, factors, min(missing, 0.3) if TINY else missing, rng, model)


def with_kernel(shape, missing, **arguments):
    """The paper's model: lines with a kernel."""
    rng = np.random.default_rng(0)
    shape = (40, *(min(m, 2) for m in shape[1:])) if TINY else shape
    kernel = kinship(shape[0], rng)
    factors = {k: covariance(m, rng) if k else kernel + np.eye(m) for k, m in enumerate(shape)}
    return _draw(shape, factors, missing, rng, {"cov": {0: cov.Kernel(kernel)}, **arguments})


def paper_barley():
    """524 × 2 × 2 × 5 with one treatment unreported and 40% of the rest hidden."""
    case = with_kernel((524, 2, 2, 5), 0.4, solver="direct")
    case.truth[:, 0, 1] = np.nan
    return case


def long_series(length, missing):
    """AR1 along a long axis."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(20, 30 if TINY else length, 3))
    for step in range(1, values.shape[1]):
        values[:, step] = 0.8 * values[:, step - 1] + 0.6 * values[:, step]
    model = {"cov": {1: cov.AR1()}, "mean": mean.Cells([2])}
    return Case(values, rng.random(values.shape) < missing, model)


def small_fits(count=20):
    """For a caller who makes thousands. The seeds differ, because the number of steps does."""
    return [replicates((50, 4, 3), 0.2, seed) for seed in range(2 if TINY else count)]


SIMULATED = {
    "small blocks": lambda: replicates((2000, 10, 4, 2), 0.3),
    "large blocks": lambda: replicates((100, 12, 10, 8), 0.2),
    "complete": lambda: replicates((2000, 20, 20, 20), 0.0),
    "paper barley": paper_barley,
    "cube, 30% missing": lambda: single_array((100, 100, 100), 0.3),
    "cube, 70% missing": lambda: single_array((100, 100, 100), 0.7),
    "long series": lambda: long_series(10_000, 0.3),
}
LARGE = {
    "5,000 lines": lambda: with_kernel((5000, 40, 5), 0.5),
    "1e8 cells": lambda: single_array((500, 500, 400), 0.3),
    "1e6 replicates": lambda: replicates((1_000_000, 4, 3), 0.7),
}


def read_values(name):
    """A real trial's labelled values, and the mask of its hidden.csv."""
    import pandas as pd

    folder, axes = DATA / name, TRIAL_AXES[name.removesuffix("_full")]
    if not folder.is_dir():
        raise NotImplementedError(f"{folder} is absent")  # asv skips on this error
    truth = fa.read_table(next(folder.glob("pheno.csv*")), axes)
    listed = pd.read_csv(next(folder.glob("hidden.csv*")), dtype=str)
    hidden = np.zeros(truth.shape, bool)
    hidden[tuple(truth.indexes[axis].get_indexer(listed[axis]) for axis in axes)] = True
    return truth, hidden


def read_trial(name):
    """A real trial's labelled values, its kernel, and the mask of its hidden.csv."""
    (truth, hidden), markers = read_values(name), DATA / name / "markers.csv.gz"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fa.DataWarning)
        kernel = (
            fa.read_genomic_kernel(markers)
            if markers.exists()
            else fa.read_kinship(DATA / name / "kinship.csv.gz")
        )
    return truth, kernel, hidden


def wheat(hide):
    """wheat599 under K ⊗ G + I ⊗ R, with K scaled to a mean diagonal of 1."""
    truth, kernel, hidden = read_trial("wheat599")
    lines = truth.indexes["line"]
    kernel = kernel.loc[lines, lines].to_numpy()
    model = [{0: cov.Fixed(kernel / kernel.diagonal().mean())}, {0: cov.Identity()}]
    return Case(truth.to_numpy(), hidden & hide, {"cov": model})


def column_score(predicted, truth, hidden):
    """The mean correlation within columns that have more than 5 hidden cells, not all equal."""
    columns = (np.reshape(np.asarray(a), (len(a), -1)).T for a in (predicted, truth, hidden))
    return float(
        np.mean(
            [
                np.corrcoef(guess[mask], true[mask])[0, 1]
                for guess, true, mask in zip(*columns, strict=True)
                if mask.sum() > 5 and np.ptp(true[mask]) > 0
            ]
        )
    )
