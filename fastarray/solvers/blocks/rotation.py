"""Complete tables in the eigenbasis of K, where the lines are unrelated."""

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import threads
from fastarray.factors import KnownKernel

_ROUNDING = 1e-10  # of the constant's length


def rotate(kernel: KnownKernel, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of a (lines, any) table in that basis, their eigenvalues, and their counts.

    The directions that K does not span share the eigenvalue 0, so only their sums of products
    matter. A triangle of few rows holds those, and each of its rows counts for several.
    """
    basis, (n_lines, width) = kernel.basis, table.shape
    rows, n_spanned = compute.matmul(basis.T, table), basis.shape[1]
    values = kernel.eigenvalues[:n_spanned] / (kernel.mean_variance or 1.0)
    if n_spanned == n_lines:
        return rows, values, np.ones(n_lines)
    rest = table - compute.matmul(basis, rows)
    with threads.lend_to_lapack(2.0 * rest.size * width):
        rest = linalg.qr(rest, overwrite_a=True, mode="raw", check_finite=False)[1]
    counts = np.append(np.ones(n_spanned), np.full(len(rest), (n_lines - n_spanned) / len(rest)))
    return np.vstack([rows, rest]), np.append(values, np.zeros(len(rest))), counts


def without_rounding(constant: np.ndarray) -> np.ndarray:
    """The rotated vector of ones, which for a centred kernel has just one true entry."""
    return constant * (np.abs(constant) > _ROUNDING * np.linalg.norm(constant))


def rotated_constant(kernel: KnownKernel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvectors that make up the vector of ones, their eigenvalues, and its coordinates."""
    basis, spanned = kernel.basis, kernel.basis.sum(axis=0)
    rest = 1 - basis @ spanned
    constant = without_rounding(np.append(spanned, np.linalg.norm(rest)))
    used = np.flatnonzero(constant[:-1])
    vectors, values = basis[:, used], kernel.eigenvalues[used] / (kernel.mean_variance or 1.0)
    if constant[-1]:
        vectors, values = np.column_stack([vectors, rest / constant[-1]]), np.append(values, 0.0)
    return vectors, values, constant[constant != 0]
