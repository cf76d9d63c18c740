"""Which linear functions of a mean's coefficients the observations determine.

A function c is estimable if ``c = a'X`` for some weights a on the observations. For a direction n
with ``X n = 0`` up to some noise, ``|c n|`` is then at most ``‖a‖`` times that noise. ``‖a‖`` is
the function's standard error with independent errors of 1, so no coding of X changes the test.
"""

from typing import Any, NamedTuple

import numpy as np

_RESOLVED = 1e-9  # of the most that a direction moves some contrasts; less may be their rounding


class NullSpace(NamedTuple):
    """The changes of p coefficients that no observation would notice.

    Attributes
    ----------
    directions : sparse (p, k)
    noise : (k,)
        A bound on the length of ``X n`` for each.
    to_errors : sparse (p, any)
        The length of ``c @ to_errors`` is of the order of ``‖a‖``.
    """

    directions: Any
    noise: np.ndarray
    to_errors: Any

    def _leaks(self, contrasts: Any) -> tuple[Any, np.ndarray]:
        """How far each direction moves each row, as a multiple of what it may; the rows' sizes."""
        from scipy import sparse

        rows = sparse.csr_array(contrasts)
        errors = rows @ self.to_errors
        sizes = np.sqrt(errors.multiply(errors).sum(axis=1))
        sizes[sizes == 0] = 1.0
        moves = sparse.diags_array(1 / sizes) @ rows @ self.directions
        return moves @ sparse.diags_array(1 / self.noise), sizes

    def estimable(self, contrasts: Any) -> np.ndarray:
        """Mark the rows of a (k, p) matrix, which may be sparse, that no direction changes."""
        if not self.noise.size:
            return np.ones(contrasts.shape[0], dtype=bool)
        return (abs(self._leaks(contrasts)[0]) > 1).sum(axis=1) == 0

    def estimable_mixes(self, contrasts: Any, rounding: np.ndarray | None = None) -> Any:
        """Sparse (any, k): a basis of the combinations of those rows that are estimable.

        `rounding` is how far each direction may move a row because the row itself is inexact.
        """
        from scipy import sparse

        each = sparse.eye_array(contrasts.shape[0], format="csr")
        if not self.noise.size:
            return each
        leaks, sizes = self._leaks(contrasts)
        leaks = leaks.tocoo()
        floors = (
            1.0 if rounding is None else 1 + (rounding / self.noise)[leaks.col] / sizes[leaks.row]
        )
        is_real = np.abs(leaks.data) > floors
        rest, moving = np.unique(leaks.row[is_real]), np.unique(leaks.col[is_real])
        if not rest.size:
            return each
        leaks, sizes = leaks.tocsr()[rest][:, moving].toarray(), sizes[rest]
        floors = 1.0 if rounding is None else 1 + (rounding / self.noise)[moving] / sizes.min()
        leaks /= np.maximum(_RESOLVED * np.abs(leaks).max(axis=0), floors)
        mixes, strengths, _ = np.linalg.svd(leaks, full_matrices=len(rest) > leaks.shape[1])
        mixes = mixes[:, np.count_nonzero(strengths > 1) :].T / sizes
        mixes /= np.linalg.norm(mixes, axis=1, keepdims=True)
        found = sparse.csr_array(mixes) @ each[rest]
        return sparse.vstack(
            [each[np.setdiff1d(np.arange(each.shape[0]), rest)], found], format="csr"
        )
