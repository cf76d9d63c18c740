"""Telling what a column adds to others from what rounding leaves of it.

A fixed angle cannot: a date such as 20240517 lies within 1e-6 of a constant, and the cube of a year
within 1e-10 of its lower powers. So each column has a *noise*, the length by which it may be off,
and a combination of columns is zero if it is no longer than their noise would make it.
"""

import numpy as np
from scipy import linalg

ROUNDING = 1e-14  # of a value: what some arithmetic, or a file with 15 digits, may change
_WRITTEN = 1e-11  # of the spread of fractions, which files often hold with 12 digits
# A Gram matrix cannot be trusted with a column whose squared sine to the others is below this.
NEARLY_SPANNED = 1e-4
_CANCELLING = 100.0  # a sum this much smaller than its terms is formed in extended precision
# The share of a column's noise that `combine` itself may add: all, where there is no such type.
COMBINING = float(np.finfo(np.longdouble).eps / np.finfo(float).eps)
# A null direction's noise is so many times its residual, as a basis may be NEARLY_SPANNED.
MARGIN = 100.0


def column_noise(values: np.ndarray, column: np.ndarray, width: int) -> np.ndarray:
    """(width,): the noise of a design, from its entries and the `column` of each."""
    counts = np.maximum(np.bincount(column, minlength=width), 1)
    deviations = values - (np.bincount(column, values, width) / counts)[column]
    has_fractions = np.bincount(column, values != np.rint(values), width) > 0
    lengths, spreads = (np.sqrt(np.bincount(column, x * x, width)) for x in (values, deviations))
    return ROUNDING * lengths + _WRITTEN * spreads * has_fractions


def noise_of(mixes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(k,): that of the (p, k) combinations of columns with (p,) `noise`."""
    return np.linalg.norm(mixes * noise[:, None], axis=0)


def _cancels(columns: np.ndarray, mixes: np.ndarray) -> np.ndarray:
    return noise_of(mixes, np.linalg.norm(columns, axis=0)) > _CANCELLING


def combine(columns: np.ndarray, mixes: np.ndarray) -> np.ndarray:
    """``columns @ mixes``, where the results have about unit length."""
    product = columns @ mixes
    if (hard := _cancels(columns, mixes)).any():
        product[:, hard] = columns.astype(np.longdouble) @ mixes[:, hard]
    return product


def _inverse_triangle(columns: np.ndarray) -> np.ndarray:
    """R⁻¹ of their QR factorisation, with a positive diagonal so that it is unique."""
    width = columns.shape[1]
    triangle = np.zeros((width, width))
    triangle[: len(columns)] = np.linalg.qr(columns, mode="r")
    triangle[triangle.diagonal() < 0] *= -1
    np.fill_diagonal(triangle, np.maximum(triangle.diagonal(), np.finfo(float).tiny))
    return linalg.lapack.dtrtri(triangle)[0]


def orthonormal_mixes(columns: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(p, rank): what makes (n, p) columns orthonormal, in order, so that each keeps its meaning.

    A column that the earlier ones span, to within their `noise`, has a row of zeros.
    """
    kept, own = np.flatnonzero(np.linalg.norm(columns, axis=0) > noise), np.zeros((0, 0))
    # Whatever follows a spanned column may overflow, and is found again without it.
    with np.errstate(all="ignore"):
        while kept.size:
            chosen = columns[:, kept]
            own = _inverse_triangle(chosen)
            if (noise_of(own, noise[kept]) < 1).all() and _cancels(chosen, own).any():
                own = own @ _inverse_triangle(combine(chosen, own))
            if (is_fresh := noise_of(np.triu(own), noise[kept]) < 1).all():
                break
            kept = np.delete(kept, is_fresh.argmin())
    mixes = np.zeros((columns.shape[1], len(kept)))
    mixes[kept] = own[: len(kept), : len(kept)]
    return mixes
