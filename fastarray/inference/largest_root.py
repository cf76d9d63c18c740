"""The exact distribution of Roy's largest root, by Chiani's Pfaffian.

Under the hypothesis, the s roots t of ``H (H + E)⁻¹`` have a density proportional to
``Π w(t_i) Π |t_i − t_j|``, for a beta weight w. By de Bruijn's identity, the chance that all lie
in a set is the Pfaffian of ``∫∫ sign(v − u) f_i(u) f_j(v)`` over it, where the f are w times any
basis of the polynomials below degree s. An orthonormal basis keeps that well conditioned.
"""

import numpy as np

_REACH = 9.0  # standard deviations past the edge of the roots, where only rounding is left
_POINTS = 1501  # on each side of the statistic: Simpson's rule then gives about six digits


def _orthonormal(t: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """(count, points): the `weight` times polynomials in `t`, by Arnoldi's process."""
    rows = np.empty((count, len(t)))
    for k in range(count):
        row = t * rows[k - 1] if k else weight
        for _ in range(2):
            row = row - (rows[:k] @ row) @ rows[:k]
        rows[k] = row / np.linalg.norm(row)
    return rows


def _within(rows: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The (s,) integrals of functions on an even grid, and the (s, s) signed double integrals."""
    from scipy.integrate import cumulative_simpson

    below = cumulative_simpson(rows, dx=step, initial=0.0)
    simpson = np.where(np.arange(rows.shape[1]) % 2, 4.0, 2.0)
    simpson[[0, -1]] = 1.0
    pairs = below * (simpson * step / 3) @ rows.T
    return below[:, -1], pairs - pairs.T


def largest_root_p_value(root: float, p: int, q: float, error_df: float) -> float:
    """The chance of a larger first eigenvalue of ``H E⁻¹``, for (p, p) Wishart matrices.

    H has `q` degrees of freedom, which must be whole if they are fewer than p, and E `error_df`.
    """
    s, spare = int(min(p, q)), error_df - p + 1
    # On this scale the density is smooth at 0, and has a normal tail, whatever the sizes.
    observed, edge = np.sqrt(spare * np.log1p(root)), np.sqrt(p) + np.sqrt(q)
    split = min(observed, edge + _REACH)
    grids = np.linspace([0.0, observed], [split, max(observed, edge) + _REACH], _POINTS, axis=1)
    z = np.maximum(grids.ravel(), 1e-100)
    t = -np.expm1(-(z**2) / spare)
    log_weight = (abs(p - q) - 1) / 2 * np.log(t) - z**2 / 2 + np.log(z)
    rows = _orthonormal(t / t.max(), np.exp(log_weight - log_weight.max()), s)
    (low, inner), (high, outer) = (
        _within(own, grid[1] - grid[0]) for own, grid in zip(np.hsplit(rows, 2), grids, strict=True)
    )
    tail = outer + np.outer(low, high) - np.outer(high, low)
    if s % 2:
        inner, tail = (
            np.block([[matrix, border[:, None]], [-border, 0.0]])
            for matrix, border in ((inner, low), (tail, high))
        )
    # The squared Pfaffians have the ratio Π(1 − share). This form keeps the digits of a small p.
    shares = np.linalg.eigvals(np.linalg.solve(inner + tail, tail))
    with np.errstate(divide="ignore"):
        logs = np.log1p(np.maximum(np.abs(shares) ** 2 - 2 * shares.real, -1.0))
    return float(min(abs(np.expm1(logs.sum() / 4)), 1.0))
