"""Random covariances, kernels and arrays for the tests. Nothing here uses fastarray."""

import numpy as np


def covariance(size, rng):
    """A well-conditioned matrix with unequal variances and sizeable correlations."""
    root = rng.normal(size=(size, size + 2))
    deviations = rng.uniform(0.7, 1.5, size)
    return (root @ root.T / (size + 2) + 0.3 * np.eye(size)) * np.outer(deviations, deviations)


def kernel(size, rng, rank=None):
    """A kernel with mean diagonal 1, singular if `rank` is below `size`."""
    features = rng.normal(size=(size, rank or size + 1))
    matrix = features @ features.T
    return matrix / matrix.diagonal().mean()


def draw(factors, rng):
    """One array with a covariance for each axis; a number stands for so many replicates."""
    y = rng.normal(size=[f if np.isscalar(f) else len(f) for f in factors])
    for axis, factor in enumerate(factors):
        if not np.isscalar(factor):
            values, vectors = np.linalg.eigh(factor)
            root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
            y = np.moveaxis(np.tensordot(root, y, (1, axis)), 0, axis)
    return np.ascontiguousarray(y)


def hide(y, share, rng):
    """A copy with each cell missing at this rate."""
    return np.where(rng.random(y.shape) < share, np.nan, y)


def replicates(shape, missing=0.0, seed=0):
    """Data from the default model: independent along axis 0, with a mean for each other cell."""
    rng = np.random.default_rng(seed)
    y = draw([shape[0], *(covariance(size, rng) for size in shape[1:])], rng)
    return hide(y + rng.normal(size=shape[1:]), missing, rng)


def trial(shape, missing=0.0, seed=0, rank=None):
    """Data from K ⊗ G + I ⊗ R with lines on axis 0, and K."""
    rng = np.random.default_rng(seed)
    kinship = kernel(shape[0], rng, rank)
    genetic, noise = (
        draw([lines, *(covariance(size, rng) for size in shape[1:])], rng)
        for lines in (kinship, shape[0])
    )
    return hide(genetic + noise + rng.normal(size=shape[1:]), missing, rng), kinship


def _strided(x):
    view = np.zeros([2 * size for size in x.shape])[(slice(None, None, 2),) * x.ndim]
    view[...] = x
    return view


def _rolled_axes(x):
    return np.moveaxis(np.moveaxis(x, 0, -1).copy(), -1, 0)


def _read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def _unaligned(x):
    view = np.zeros(8 * x.size + 1, dtype=np.uint8)[1:].view(float).reshape(x.shape)
    view[...] = x
    return view


# Each gives a copy with the same values, laid out another way in memory.
LAYOUTS = {
    "c": np.array,
    "fortran": lambda x: np.array(x, order="F"),
    "rolled_axes": _rolled_axes,
    "strided": _strided,
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "read_only": _read_only,
    "unaligned": _unaligned,
    "big_endian": lambda x: x.astype(">f8"),
}


def breeding_trial(n_lines, n_environments, missing, interaction, unmarked, seed, heritability=0.4):
    """Yields of inbred families, their markers, and each line's true value over the environments.

    The effects are not normal. `interaction` is a multiple of the genetic variance, and `unmarked`
    the share of it that the markers miss.
    """
    rng, n_markers = np.random.default_rng([seed, n_lines, n_environments]), 300
    founders = rng.random((12, n_markers)) < rng.uniform(0.1, 0.9, n_markers)
    parents = rng.integers(12, size=(n_lines // 15 + 1, 2))[np.arange(n_lines) // 15]
    crossovers = np.cumsum(rng.random((n_lines, n_markers)) < 20 / n_markers, axis=1)
    first = crossovers % 2 == rng.integers(2, size=(n_lines, 1))
    markers = 2.0 * np.where(first, founders[parents[:, 0]], founders[parents[:, 1]])
    centred = markers - markers.mean(axis=0)
    centred /= np.sqrt(np.square(centred).sum() / n_lines)

    def effects(*shape):
        return rng.laplace(scale=np.sqrt(0.5), size=shape)

    genetic = np.sqrt(1 - unmarked) * centred @ effects(n_markers, 1)
    genetic = genetic + np.sqrt(unmarked) * effects(n_lines, 1)
    genetic = genetic + np.sqrt(interaction) * centred @ effects(n_markers, n_environments)
    genetic *= np.sqrt(heritability)
    noise = rng.normal(size=genetic.shape) * rng.uniform(0.8, 1.2, n_environments)
    y = genetic + np.sqrt(1 - heritability) * noise + rng.normal(10, 2, n_environments)
    return hide(y, missing, rng), markers, genetic.mean(axis=1)
