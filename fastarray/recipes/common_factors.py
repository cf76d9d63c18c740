"""A first look at a trial: the factors that its environments share beyond a main effect."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from fastarray import compute

_MOST_FACTORS = 40
_FEWEST_CELLS = 10  # in a column, for each factor
# Factors may be too weak for pairs of columns to show, and yet be found through related lines.
# So there is one to spare, and at least so many plus one for each trait. The fit prunes idle ones.
_SPARE, _FEWEST_FACTORS = 1, 7
_CELLS_PER_FACTOR = 16  # that a column needs for each of those; with fewer, intervals grow narrow
_UNMARKED = 0.1  # of the resemblance between relatives that the most heritable factor shows
# In standard errors. For unrelated lines it would be 2, the edge of Wigner's semicircle.
_NOISE_EDGE = 2.6
_SWEEPS = 25
_HALF_TRUSTED = 30.0  # lines in common, at which the first guess halves a correlation
_SURVIVES = 0.1  # of the penalty's threshold: a weaker factor is on its way to zero
_FAINT = 0.003  # of a column's variance: the start of a spare factor, since zero is a saddle point


def _correlations(
    residuals: np.ndarray, observed: np.ndarray, has_main_effect: bool
) -> tuple[np.ndarray, ...]:
    """(p, p): the correlations of columns, and the counts of the lines that they share.

    A main effect takes the mean for each pair of traits.
    Columns of one environment share their noise too, so they count for nothing.
    """
    (n_lines, _, t), used = observed.shape, np.flatnonzero(observed.any(axis=0))
    sums, counts = (
        compute.gram(np.ascontiguousarray(x.reshape(n_lines, -1)[:, used].T, np.float32)).astype(
            float
        )
        for x in (residuals, observed)
    )
    counts[np.equal.outer(used // t, used // t)] = 0.0
    traits = np.equal.outer(used % t, np.arange(t)) * 1.0
    main = traits.T @ (sums * (counts > 0)) @ traits / np.maximum(traits.T @ counts @ traits, 1.0)
    return (sums / np.maximum(counts, 1.0) - has_main_effect * traits @ main @ traits.T) * (
        counts > 0
    ), counts


def common_factors(
    residuals: np.ndarray, observed: np.ndarray, has_main_effect: bool
) -> tuple[np.ndarray, int]:
    """(observed columns, rank) loadings, and how many of them stand out of the noise.

    They fit the correlations of the standardised (lines, environments, t) `residuals` by weighted
    least squares. A ridge at the size of the sampling noise removes the factors that it explains.
    """
    correlations, counts = _correlations(residuals, observed, has_main_effect)
    size, t = len(counts), observed.shape[2]
    most = min(_MOST_FACTORS, max(size // 3, 1))
    # The columns of a few lines span few dimensions, which as many factors would fit exactly.
    if not (most := min(most, int(observed.sum()) // (size * _FEWEST_CELLS))):
        return np.zeros((size, 0)), 0
    guess = correlations * counts / (counts + _HALF_TRUSTED)
    values, axes = linalg.eigh(guess, subset_by_index=(size - most, size - 1))
    loadings = axes * np.sqrt(np.maximum(values, _FAINT * size))
    # The largest eigenvalue of a matrix of noise, for each row's counts.
    ridge, weighted = _NOISE_EDGE * np.sqrt(counts.sum(axis=1) + 1), counts * correlations
    for _ in range(_SWEEPS):
        pairs = (loadings[:, :, None] * loadings[:, None]).reshape(size, -1)
        grams = compute.matmul(counts, pairs).reshape(size, most, most)
        grams += ridge[:, None, None] * np.eye(most)
        # Half a step, since each row moves as if the others stayed.
        loadings += (
            np.linalg.solve(grams, (weighted @ loadings)[..., None])[..., 0] - loadings
        ) / 2
    axes, roots, _ = np.linalg.svd(loadings, full_matrices=False)
    threshold = ridge.mean() / max(counts.mean(), 1e-9)
    n_found = int(np.sum(roots**2 > _SURVIVES * threshold))
    fewest = min(_FEWEST_FACTORS + t, int(observed.sum()) // (size * _CELLS_PER_FACTOR))
    rank = min(max(n_found + _SPARE, fewest), most)
    return (axes * np.sqrt(np.maximum(roots**2, _FAINT * size)))[:, :rank], n_found


def split_by_heritability(
    loadings: np.ndarray, residuals: np.ndarray, relate: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Rotate loadings into the factors that a kernel explains, and those that it hardly does.

    `residuals` are (lines, observed columns), and `relate` multiplies by the kernel at variance 1.
    """
    scores = residuals @ loadings
    left, _, right = np.linalg.svd(scores / np.linalg.norm(scores, axis=0), full_matrices=False)
    scores = left @ right
    # This is about 1 for scores that are independent from line to line.
    resemblance, rotation = np.linalg.eigh(scores.T @ relate(scores))
    is_unmarked = resemblance - 1 < _UNMARKED * (resemblance[-1] - 1)
    return loadings @ rotation[:, ~is_unmarked], loadings @ rotation[:, is_unmarked]
