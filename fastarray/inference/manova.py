"""The four multivariate statistics and their F approximations."""

import numpy as np

from fastarray.inference.largest_root import largest_root_p_value

STATISTICS = ("wilks", "pillai", "hotelling_lawley", "roy")
_ROUNDING = 1e-6  # in the degrees of freedom, which are estimated


def whiten_matrix(estimates: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Give an (m, r) matrix of estimates independent unit errors, keeping rows and columns apart.

    The nearest Kronecker product is taken out side by side, and what is left by a symmetric
    root. So the singular values do not depend on how the hypothesis was written.
    """
    n_rows, n_columns = estimates.shape
    blocks, rows = covariance.reshape(n_rows, n_columns, n_rows, n_columns), np.eye(n_rows)
    for _ in range(50):
        columns = np.einsum("ij,iajb->ab", np.linalg.inv(rows), blocks) / n_rows
        rows = np.einsum("ab,iajb->ij", np.linalg.inv(columns), blocks) / n_columns
    separable = np.kron(*(np.linalg.inv(np.linalg.cholesky(side)) for side in (rows, columns)))
    values, vectors = np.linalg.eigh(separable @ covariance @ separable.T)
    whitened = (vectors / np.sqrt(values)) @ vectors.T @ separable @ estimates.ravel()
    return whitened.reshape(estimates.shape)


def f_approximations(whitened: np.ndarray, error_df: float) -> np.ndarray:
    """(4, 4): each statistic, its F, and both degrees of freedom.

    The approximations are Rao's, Pillai's, McKeon's, and for Roy an upper bound on F. One that
    has no degrees of freedom left is NaN.
    """
    p, q = whitened.shape
    roots = np.linalg.svd(whitened, compute_uv=False) ** 2 / error_df
    s, most, n = min(p, q), max(p, q), (error_df - p - 1) / 2

    t = np.sqrt((p**2 * q**2 - 4) / (p**2 + q**2 - 5)) if p**2 + q**2 > 5 else 1.0
    log_wilks = -np.log1p(roots).sum()
    wilks_df = (error_df - (p - q + 1) / 2) * t - (p * q - 2) / 2
    pillai, trace = np.sum(roots / (1 + roots)), roots.sum()
    if n > _ROUNDING:
        # McKeon's 1 / b, which unlike b is finite at n = 1.
        ratio = 2 * (2 * n + 1) * (n - 1) / ((p + 2 * n) * (q + 2 * n))
        trace_df = 4 + (p * q + 2) * ratio / (1 - ratio)
        trace_odds = trace * 2 * n / (trace_df - 2)
    else:
        trace_df, trace_odds = 2 * (s * n + 1), trace / s

    statistic, odds, df1, df2 = np.transpose([
        (np.exp(log_wilks), np.expm1(-log_wilks / t), p * q, wilks_df),
        (pillai, pillai / np.sum(1 / (1 + roots)), p * q, s * (2 * n + s + 1)),
        (trace, trace_odds, p * q, trace_df),
        (roots[0], roots[0], most, error_df - most + q),
    ])  # fmt: skip
    df2 = np.where(df2 > _ROUNDING, df2, np.nan)
    return np.column_stack([statistic, odds * df2 / df1, df1, df2])


def manova_table(whitened: np.ndarray, error_df: float) -> np.ndarray:
    """(4, 5): the `f_approximations` and their p-values, of which Roy's is exact and no bound."""
    from scipy.special import fdtrc

    table, (p, q) = f_approximations(whitened, error_df), whitened.shape
    p_values = fdtrc(table[:, 2], table[:, 3], table[:, 1])
    if min(p, q) > 1:
        p_values[3] = largest_root_p_value(table[3, 0], p, q, error_df)
    return np.column_stack([table, p_values])
