"""The rank of a sparse design, the columns that are aliased, and a basis that is safe to use."""

from typing import Any

import numpy as np

from fastarray import compute
from fastarray.compute import machine
from fastarray.mean.estimability import NullSpace
from fastarray.mean.rounding import MARGIN, NEARLY_SPANNED, ROUNDING, column_noise

_BATCH_ENTRIES = 2**22  # of the residuals that are dense at one time


def _lengths(matrix: Any) -> np.ndarray:
    return np.sqrt(matrix.multiply(matrix).sum(axis=0))


def _sparse(dense: np.ndarray, least: np.ndarray | float) -> Any:
    from scipy import sparse

    return sparse.csc_array(np.where(np.abs(dense) > least, dense, 0.0))


def _well_spread(columns: Any, first: np.ndarray) -> np.ndarray:
    """Mark a set of unit columns that are far from dependent. The `first` are orthogonal."""
    rest = columns[:, np.flatnonzero(~first)]
    machine.require_memory(
        40.0 * rest.shape[1] ** 2, f"A mean with {len(first):,} coefficients", "Use fewer."
    )
    cross = columns[:, np.flatnonzero(first)].T @ rest
    good = first.copy()
    good[~first] = compute.independent_columns(
        (rest.T @ rest - cross.T @ cross).toarray(), NEARLY_SPANNED
    )
    return good


def _residuals(columns: Any, others: Any) -> tuple[Any, Any, np.ndarray]:
    """Those of some columns from their least-squares fit on `others`; the fit; their lengths."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    solve, residuals, fits, sizes = splu(sparse.csc_array(others.T @ others)).solve, [], [], []
    step = max(1, _BATCH_ENTRIES // columns.shape[0])
    for start in range(0, columns.shape[1], step):
        given = columns[:, start : start + step].toarray()
        fitted = solve(others.T @ given)
        fitted += solve(others.T @ (given - others @ fitted))
        sizes.append(np.linalg.norm(given - others @ fitted, axis=0))
        fits.append(_sparse(fitted, ROUNDING))
        left = given - (others @ fits[-1]).toarray()
        residuals.append(_sparse(left, ROUNDING * np.abs(given).max(axis=0)))
    return sparse.hstack(residuals, "csc"), sparse.hstack(fits, "csc"), np.concatenate(sizes)


def _by_last_column(null: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Null directions that each end in a 1, on a column where the others have 0; those columns.

    An entry below the floor of its row may be rounding.
    """
    last = np.full(null.shape[1], -1)
    for _ in last:
        open_ = np.flatnonzero(last < 0)
        clarity = np.abs(null[:, open_]).max(axis=1) / floors
        row = np.flatnonzero(clarity >= min(1.0, clarity.max()))[-1]
        column = open_[np.abs(null[row, open_]).argmax()]
        pivot, others = null[:, column] / null[row, column], np.flatnonzero(null[row])
        null[:, others] -= np.outer(pivot, null[row, others])
        null[:, column], last[column] = pivot, row
    return null, last


class Aliasing:
    """What the rows of an (n, p) design can say, without ever forming it densely.

    `parts` are runs of columns that may be orthogonal, as those of one factor are.

    Attributes
    ----------
    empty, aliased : (p,) bool
        The columns of zeros; and those too that the earlier ones span, as R drops them.
    basis : sparse (n, rank)
        Well-conditioned columns with the same span, so that dates and powers cost no precision.
    to_beta : sparse (p, rank)
        ``basis = design @ to_beta``, with zeros in the aliased rows.
    null : NullSpace
    """

    def __init__(self, design: Any, parts: list[slice]) -> None:
        from scipy import sparse

        design, lengths = sparse.csc_array(design), _lengths(design)
        self.empty = lengths == 0
        units, kept = np.where(self.empty, 1.0, lengths), np.flatnonzero(~self.empty)
        columns = sparse.csc_array(design @ sparse.diags_array(1 / units))[:, kept]
        first = np.zeros(len(lengths), dtype=bool)
        for part in sorted(parts, key=lambda own: own.start - own.stop):
            if np.bincount(design[:, part].nonzero()[0]).max(initial=0) <= 1:
                first[part] = True
                break
        first, mix = first[kept], sparse.eye_array(len(lengths), format="csc")[:, kept]
        entries = design.tocoo()
        noise = sparse.diags_array(column_noise(entries.data, entries.col, len(units)) / units)
        found, bounds = [mix[:, :0]], [np.zeros(0)]
        while not (good := _well_spread(columns, first)).all():
            sound, poor = np.flatnonzero(good), np.flatnonzero(~good)
            residuals, fitted, sizes = _residuals(columns[:, poor], columns[:, sound])
            changed = mix[:, poor] - mix[:, sound] @ fitted
            fresh = sizes > _lengths(noise @ changed)
            found.append(changed[:, np.flatnonzero(~fresh)])
            bounds.append(MARGIN * (sizes[~fresh] + ROUNDING * _lengths(found[-1])))
            scales = sparse.diags_array(1 / np.where(fresh, sizes, 1.0), format="csc")[:, fresh]
            columns = sparse.hstack([columns[:, sound], residuals @ scales], format="csc")
            mix = sparse.hstack([mix[:, sound], changed @ scales], format="csc")
            first = np.append(first[sound], np.zeros(fresh.sum(), dtype=bool))
        null, bound = sparse.hstack(found, format="csc"), np.concatenate(bounds)
        each = sparse.eye_array(len(units), format="csc")
        to_errors = sparse.hstack([mix, each], format="csr")
        directions, spanned = _by_last_column(null.toarray() / bound, _lengths(to_errors.T))
        directions = _sparse(directions, ROUNDING)
        self.aliased = self.empty | np.isin(np.arange(len(lengths)), spanned)
        self.basis = sparse.csr_array(columns)
        self.to_beta = sparse.csr_array(
            sparse.diags_array(~self.aliased / units) @ (mix - directions @ mix.tocsr()[spanned])
        )
        to_user, empty = sparse.diags_array(1 / units), each[:, np.flatnonzero(self.empty)]
        self.null = NullSpace(
            sparse.hstack([to_user @ null, empty], format="csc"),
            np.append(bound, np.full(empty.shape[1], ROUNDING)),
            to_user @ to_errors,
        )

    def log_scale(self) -> float:
        """What log|X'WX| gains when X is the columns that are not aliased, and not the `basis`."""
        from scipy.sparse.linalg import splu

        square = self.to_beta[np.flatnonzero(~self.aliased)].tocsc()
        return -2 * float(np.log(np.abs(splu(square).U.diagonal())).sum()) if square.size else 0.0
