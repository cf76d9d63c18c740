"""Best linear prediction from some plots, of any signal that has the form of blocks and factors."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.factors import KnownKernel
from fastarray.solvers.blocks.draws import Draws
from fastarray.solvers.blocks.form import Columns
from fastarray.solvers.blocks.kinship import Related, Unrelated
from fastarray.solvers.blocks.own_plots import explained_in_columns, explained_in_sums
from fastarray.solvers.blocks.plots import Plots
from fastarray.solvers.blocks.preconditioner import Families, Preconditioner
from fastarray.solvers.blocks.projection import Projection, batches, mean_information, solve
from fastarray.solvers.blocks.system import LineBlocks, Noise, System
from fastarray.solvers.iterative.krylov import Tolerance

# The share of its squared error that an iterative solve may leave: for values, and for variances.
TIGHT, ROUGH = 1e-7, 1e-3
# The error of a mean with more coefficients is simulated, with so many draws. It is a small part.
_MOST_COEFFICIENTS, _MEAN_DRAWS = 48, 8


class Targets:
    """A signal's G and R, and h weighted sums of its columns: (h, p) `weights`, or each column."""

    def __init__(self, signal: Columns, weights: np.ndarray | None) -> None:
        self.signal, self.weights = signal, weights
        self.width = math.prod(signal.loadings.shape[:2])
        self.count = self.width if weights is None else len(weights)

    def of(self, tables: np.ndarray) -> np.ndarray:
        """(…, h), from (…, p) values."""
        return tables if self.weights is None else tables @ self.weights.T.astype(tables.dtype)

    @property
    def tables(self) -> np.ndarray:
        """The weights as (h, environments, t)."""
        assert self.weights is not None
        return self.weights.reshape(self.count, *self.signal.loadings.shape[:2])

    def variances(self) -> np.ndarray:
        """(2, h): what G and R give each target."""
        if self.weights is None:
            return self.signal.variances().reshape(2, -1)
        rows = self.tables
        common = self.signal.weights @ np.tensordot(rows, self.signal.loadings).T ** 2
        return common + np.einsum("hea,seab,heb->sh", rows, self.signal.blocks, rows)


class Predictor:
    """For lines that are unrelated, with `kinship` on the diagonal of K. It is exact."""

    dtype: Any = float

    def __init__(self, plots: Plots, kinship: np.ndarray, columns: Columns) -> None:
        self.plots, self.diagonal, self._columns = plots, kinship, columns
        self.alone = LineBlocks(plots, Unrelated(plots, kinship), columns, self.dtype)
        self.system: System = self.alone
        self._precondition: Callable[[np.ndarray], np.ndarray] = self.alone.solve
        self.kernel: Any = None

    def solve(self, x: np.ndarray, accuracy: float) -> np.ndarray:
        """W x."""
        return self.alone.solve(x)

    def project(self, x: np.ndarray, projection: Projection | None, accuracy: float) -> np.ndarray:
        """P x for a mean with this design, or without one W x, by conjugate gradients."""
        alpha, tolerance = np.zeros(x.shape, self.dtype), Tolerance(0.0, accuracy)
        solve(self.system, self._precondition, alpha, x.astype(self.dtype), tolerance, projection)
        return alpha

    def relate(self, values: np.ndarray) -> np.ndarray:
        """K times (lines, any) values."""
        return values * self.diagonal[:, None].astype(values.dtype)

    def parts(self, targets: Targets, alpha: np.ndarray) -> list[np.ndarray]:
        """Two (lines, k, h) arrays: α G and α R for the targets."""
        plots, (loadings, weights, blocks) = (
            self.plots,
            (np.ascontiguousarray(x, alpha.dtype) for x in targets.signal),
        )
        scores, parts = plots.collect(loadings, alpha), []
        common = targets.of(loadings.reshape(targets.width, -1).T)
        for own_weights, own_blocks in zip(weights, blocks, strict=True):
            own = plots.add_blocks(own_blocks, plots.environment, alpha, np.zeros_like(alpha))
            part = compute.matmul(scores.reshape(-1, len(common)), own_weights[:, None] * common)
            part = part.reshape(*scores.shape[:2], -1)
            part += targets.of(plots.tables(own))
            parts.append(part)
        return parts

    def predict(self, targets: Targets, alpha: np.ndarray, alone: bool = False) -> np.ndarray:
        """(lines, k, h): the covariance of the targets with the data, times α."""
        related, own = self.parts(targets, alpha)
        flat = related.reshape(len(own), -1)
        own += (Predictor.relate(self, flat) if alone else self.relate(flat)).reshape(own.shape)
        return own

    def explained_alone(self, targets: Targets) -> np.ndarray:
        """(lines, h): the variance of each target that the line's own plots explain."""
        if targets.weights is not None:
            return explained_in_sums(self.alone, targets.signal, targets.tables)
        lines = self.alone
        if self.dtype is not float:
            lines = LineBlocks(
                self.plots, Unrelated(self.plots, self.diagonal), self._columns, float
            )
        return explained_in_columns(lines, targets.signal)

    def mean_errors(self, design: Any, seed: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of coefficients b whose squares add up to ``(X'WX)⁻¹``, and their W X b.

        With a `seed`, many coefficients make do with a few random b.
        """
        projection, size = Projection(design), design.shape[1]
        if size <= _MOST_COEFFICIENTS or seed is None:
            root = mean_information(
                projection.design, lambda x: self.solve(x, ROUGH**2), self.dtype
            )
            errors = linalg.solve_triangular(root, np.eye(size), lower=True, check_finite=False)
        else:
            draws = Draws(self.kernel, math.prod(self.plots.shape[1:]), _MEAN_DRAWS, [seed, 5])
            noise = draws.noise(self.plots, _MEAN_DRAWS, self.system.columns.loadings.shape[2])
            y = self.system.colour(Noise(*(own.astype(self.dtype) for own in noise)))
            alpha = self.project(y, projection, ROUGH)
            left = (y - self.system.multiply(alpha)) / math.sqrt(_MEAN_DRAWS)
            errors = np.array([projection.coefficients(own) for own in left])
        for which in batches(len(errors), max(self.plots.size, math.prod(self.plots.shape) / 4)):
            x = np.ascontiguousarray(errors[which] @ projection.design.T, self.dtype)
            yield errors[which] / projection.lengths, self.solve(x, ROUGH)


class RelatedPredictor(Predictor):
    """For any K, by conjugate gradients."""

    dtype = np.float32

    def __init__(self, plots: Plots, kinship: Related, columns: Columns) -> None:
        super().__init__(plots, kinship.diagonal, columns)
        families = Families(plots, kinship, columns.loadings.shape[2], _MEAN_DRAWS)
        self.system, self.kernel = System(plots, kinship, columns, self.dtype), kinship.kernel
        self._precondition = Preconditioner(plots, families, columns).solve

    def solve(self, x: np.ndarray, accuracy: float) -> np.ndarray:
        return self.project(x, None, accuracy)

    def relate(self, values: np.ndarray) -> np.ndarray:
        return self.kernel.multiply(values)


def make_predictor(plots: Plots, kernel: KnownKernel | None, columns: Columns) -> Predictor:
    """The predictor for lines with this kernel, or with none."""
    if kernel is None:
        return Predictor(plots, np.zeros(plots.shape[0]), columns)
    return RelatedPredictor(plots, Related(plots, kernel), columns)
