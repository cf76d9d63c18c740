"""Linear functions of the mean's coefficients: their errors, degrees of freedom and F tests."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fastarray.arguments import one_of
from fastarray.data.observations import ColumnGrid, Observations
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.means import LeastSquares
from fastarray.inference.uncertainty import Correction, Uncertainty
from fastarray.mean.formula import Formula
from fastarray.mean.formula_model import FormulaModel
from fastarray.mean.rounding import ROUNDING

_MOST_CONTRASTS = 200  # whose degrees of freedom are pooled; of more, so many are drawn at random
_DEPENDENT = 1e-9  # the squared sine of a contrast that many others span
_SPANNED = 1e-12  # its sine among few, where powers of years come within 1e-10 of each other


def is_linear(estimate: Estimate) -> bool:
    """Whether the mean is linear in its coefficients."""
    return isinstance(estimate.mean.spec, Formula) or bool(estimate.mean.is_linear.all())


def formula_of(estimate: Estimate) -> tuple[FormulaModel, Any]:
    """A fit's formula, and the sparse matrix that gives its coefficients from the fitted ones.

    The array's solvers fit the same mean as free values of cells.
    """
    from scipy import sparse

    mean: Any = estimate.mean
    if isinstance(mean, FormulaModel):
        return mean, sparse.eye_array(mean.size, format="csr")
    cells = np.array(np.nonzero(mean.counts))
    grid = ColumnGrid(**vars(mean.grid), n_axes=mean.grid.ndim)
    model = FormulaModel(mean.spec, Observations(grid, cells, np.zeros(cells.shape[1])))
    fitted = LeastSquares(model.basis).coefficients(mean.linear.rows(list(cells)).toarray())
    return model, sparse.csr_array(model.to_beta @ fitted)


class FTest(NamedTuple):
    """A Wald test, with the share of its contrasts that could be estimated.

    The columns of `basis` are roots of those contrasts, or of random mixtures of many.
    """

    F: float
    df1: int
    df2: float
    is_whole: bool
    basis: np.ndarray


class Contrasts:
    """Of a formula's own coefficients, or of those of a linear mean of `fastarray.mean`.

    Attributes
    ----------
    model : FormulaModel or MeanModel
    beta : (p,)
    """

    def __init__(
        self, uncertainty: Uncertainty, beta: np.ndarray | None = None, df: str = "satterthwaite"
    ) -> None:
        from scipy import sparse

        estimate, self._uncertainty = uncertainty.estimate, uncertainty
        self._is_corrected = is_corrected(estimate, df)
        self.model: Any = estimate.mean
        self._from_fitted = sparse.eye_array(estimate.mean.size, format="csr")
        if isinstance(estimate.mean.spec, Formula):
            self.model, self._from_fitted = formula_of(estimate)
        self.beta = self._from_fitted @ (estimate.point.beta if beta is None else beta)

    def root(self, contrasts: Any) -> np.ndarray:
        """(rank, k) for (k, p) contrasts."""
        return self._uncertainty.root_of(contrasts @ self._from_fitted)

    def test(self, contrasts: Any) -> FTest:
        """That the estimable part of some sparse contrasts is zero."""
        mixes = self.model.null.estimable_mixes(contrasts)
        testable, is_whole = mixes @ contrasts, mixes.shape[0] == contrasts.shape[0]
        # A combination of rows that repeat each other leaves only rounding.
        testable = testable.multiply(abs(testable) > ROUNDING * (abs(mixes) @ abs(contrasts)))
        root, values = self.root(testable), testable @ self.beta
        lengths = np.linalg.norm(root, axis=0)
        kept = np.flatnonzero(lengths > 0)
        if not kept.size:
            return FTest(np.nan, 0, np.nan, False, root[:, :0])
        root, values = root[:, kept] / lengths[kept], values[kept] / lengths[kept]
        if len(kept) > _MOST_CONTRASTS:
            triangle, order, rank, _ = linalg.lapack.dpstrf(root.T @ root, tol=_DEPENDENT)
            triangle, order = triangle[:rank, :rank], order[:rank] - 1
            scores = linalg.solve_triangular(triangle, values[order], "T")
            count = rank if self._is_corrected else min(rank, _MOST_CONTRASTS)
            mixes = (
                np.eye(rank)
                if self._is_corrected
                else np.random.default_rng(0).standard_normal((rank, count))
            )
            basis = root[:, order] @ linalg.solve_triangular(triangle, mixes)
        else:
            basis, sizes, axes = np.linalg.svd(root, full_matrices=False)
            rank = np.count_nonzero(sizes > _SPANNED * sizes[0])
            basis, scores = basis[:, :rank], axes[:rank] @ values / sizes[:rank]
            # Fai and Cornelius take the principal axes of the contrasts as they were written.
            turn = np.linalg.svd(basis.T @ root * lengths[kept], full_matrices=False)[0]
            basis, scores = basis @ turn, scores @ turn
        if self._is_corrected:
            return FTest(
                *kenward_roger_f(self._uncertainty.kenward_roger(basis), scores), is_whole, basis
            )
        each = self._uncertainty.satterthwaite(basis)
        # The F whose mean is that of the squared t statistics, where those have one.
        excess = np.mean(2 / (each - 2)) if each.min() > 2 else np.inf
        df = each.min() if rank == 1 or np.isinf(excess) else 2 + 2 / excess if excess else np.inf
        return FTest(scores @ scores / rank, int(rank), df, is_whole, basis)


def is_corrected(estimate: Estimate, df: str) -> bool:
    """Whether ``df=`` asks for Kenward and Roger's correction."""
    wanted = one_of(df, "df", ("satterthwaite", "kenward-roger")) == "kenward-roger"
    if wanted and estimate.options.method != "reml":
        raise InputError("Kenward and Roger's correction needs a fit with method='reml'.")
    return wanted


def errors_and_df(
    uncertainty: Uncertainty, root: np.ndarray, corrected: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of a root; NaN for one that is zero."""
    errors = np.linalg.norm(root, axis=0)
    free, df = np.flatnonzero(errors > 0), np.full(len(errors), np.nan)
    if not corrected and free.size:
        df[free] = uncertainty.satterthwaite(root[:, free])
    for k in free if corrected else ():
        found = uncertainty.kenward_roger(root[:, [k]] / errors[k])
        errors[k] *= np.sqrt(found.covariance[0, 0])
        df[k] = 2 / found.of_entries if found.of_entries else np.inf
    return np.where(errors > 0, errors, np.nan), df


def kenward_roger_f(correction: Correction, scores: np.ndarray) -> tuple[float, int, float]:
    """Their scaled F, with the mean and the variance of an F distribution; in their letters."""
    (covariance, a1, a2), r = correction, len(scores)
    wald = scores @ np.linalg.solve(covariance, scores) / r
    if r == 1 or not a2:
        return wald, r, 2 / a2 if a2 else np.inf
    b, g = (a1 + 6 * a2) / (2 * r), ((r + 1) * a1 - (r + 4) * a2) / ((r + 2) * a2)
    c1, c2, c3 = np.array([g, r - g, r + 2 - g]) / (3 * r + 2 * (1 - g))
    mean = 1 / (1 - a2 / r)
    variance = 2 / r * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (r + 2) / (r * variance / (2 * mean**2) - 1)
    scale = df / (mean * (df - 2))
    return (wald * scale, r, df) if min(df, scale) > 0 else (np.nan, r, np.nan)
