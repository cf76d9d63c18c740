"""Solves that estimate the mean as they go.

Among the vectors that are orthogonal to the mean's columns X, the solution of ``V α = y`` is
``α = P y``, with REML's ``P = W − WX(X'WX)⁻¹X'W``. What it leaves of y is X times the generalised
least-squares estimate. So the mean costs no solves of its own, however many coefficients it has.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg

from fastarray.errors import NotPositiveDefinite
from fastarray.solvers.blocks.system import Products, System
from fastarray.solvers.iterative.krylov import Run, Tolerance, conjugate_gradients

_MOST_VECTORS = 16  # a product with K is as fast for each of them as for more
_BATCH_CELLS = (
    2**22
)  # in the vectors that are solved with together: more are faster, but need memory


def batches(count: int, size: float) -> Iterator[slice]:
    """Runs of `count` vectors, each of some `size`, that are few enough to hold together."""
    step = int(np.clip(_BATCH_CELLS // size, 1, _MOST_VECTORS))
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def mean_information(
    design: Any, solved: Callable[[np.ndarray], np.ndarray], dtype: Any
) -> np.ndarray:
    """The Cholesky factor of X'WX, where `solved` multiplies by W."""
    columns = design.T.tocsr()
    rows = [
        solved(columns[own].toarray().astype(dtype)) @ design for own in batches(*columns.shape)
    ]
    try:
        return linalg.cholesky(np.vstack(rows), lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise NotPositiveDefinite from None


class Projection:
    """Least squares on the independent columns of a sparse (cells, coefficients) design."""

    def __init__(self, design: Any) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.size = design.shape[1]
        # The columns are kept at unit length, so that single precision holds them.
        self.lengths = np.sqrt(design.multiply(design).sum(axis=0))
        self.design = sparse.csr_array(design @ sparse.diags_array(1 / self.lengths))
        self._transposed = self.design.T
        self._solve = (
            splu(sparse.csc_array(self._transposed @ self.design)).solve if self.size else None
        )

    def coefficients(self, vector: np.ndarray) -> np.ndarray:
        """Those of `design` that best fit a vector."""
        return self._solve(self._transposed @ vector) if self._solve else np.zeros(0)

    def remove(self, x: np.ndarray) -> None:
        """Leave only the residuals of each of some vectors."""
        for vector in x if self.size else ():
            vector -= self.design @ self.coefficients(vector)


def solve(
    system: System,
    precondition: Callable[[np.ndarray], np.ndarray],
    alpha: np.ndarray,
    residual: np.ndarray,
    tolerance: Tolerance,
    projection: Projection | None = None,
    restricted: slice = slice(None),
    products: Products | None = None,
) -> Run:
    """Improve `alpha`, given its `residual`: to P y in the `restricted` rows, and W y elsewhere.

    Any `products` of `alpha` are kept up to date.
    """
    last: list[Products] = []

    def multiply(x: np.ndarray, out: np.ndarray) -> None:
        last[:] = [system.products(x)]
        np.copyto(out, projected(system.multiply(x, last[0])))

    def projected(x: np.ndarray) -> np.ndarray:
        if projection is not None:
            projection.remove(x[restricted])
        return x

    return conjugate_gradients(
        multiply,
        lambda x, out: np.copyto(out, projected(precondition(x))),
        alpha,
        projected(residual),
        tolerance,
        1.0,
        None if products is None else lambda lengths: products.add(last[0], lengths),
    )
