"""Estimates of the mean whose variance needs parameters that the design cannot separate."""

from functools import partial

import numpy as np

from fastarray.inference.replication import Replication
from fastarray.inference.uncertainty import Uncertainty
from fastarray.solvers.records.terms import TermMatrix

UNKNOWN_VARIANCE = "its variance depends on covariance parameters that the design cannot separate"
_BATCH_ENTRIES = 2**22  # of the weights that are multiplied at one time


def has_unknown_variance(uncertainty: Uncertainty, root: np.ndarray) -> np.ndarray:
    """Mark the columns of a (rank, k) root. An estimate ``a'y`` has the variance ``a'Va``."""
    marked, found = np.zeros(root.shape[1], dtype=bool), uncertainty.estimate.confounding
    if found is None:
        return marked
    listed = Replication(uncertainty.estimate)

    def multiply(columns: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.sum([TermMatrix(own, theta).multiply(columns) for own in listed.terms], axis=0)

    def variances(weights: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.sum(weights * multiply(weights, theta), axis=0)

    # Mostly V itself is known, and only its split is not.
    probe = np.random.default_rng(0).standard_normal((listed.data.n_obs, 1))
    if found.moves(partial(multiply, probe)).any():
        free, step = np.flatnonzero(root.any(axis=0)), max(1, _BATCH_ENTRIES // len(probe))
        for some in (free[start : start + step] for start in range(0, len(free), step)):
            weights = np.ascontiguousarray(uncertainty.on_observations(root[:, some])[0].T)
            marked[some] = found.moves(partial(variances, weights))
    return marked
