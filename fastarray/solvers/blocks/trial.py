"""The likelihood of one table at any G and R: exact, or with sampled traces."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.factors import KnownKernel
from fastarray.solvers.blocks.draws import Draws
from fastarray.solvers.blocks.form import ColumnGradient, Columns
from fastarray.solvers.blocks.kinship import Related, Unrelated
from fastarray.solvers.blocks.plots import Plots
from fastarray.solvers.blocks.preconditioner import Families, Preconditioner
from fastarray.solvers.blocks.projection import Projection, batches, mean_information, solve
from fastarray.solvers.blocks.standard import Standard
from fastarray.solvers.blocks.system import LineBlocks, System
from fastarray.solvers.iterative.krylov import Run, Tolerance

_EXACT = 1e-18  # the squared error that an exact solve may leave, for each observation
_ROUGH = 4e-3  # the share of its squared error that a solve may leave, far from the maximum
_FINEST = 1e-9  # and the least that single precision can reach, for each observation
_QUADRATURE = 0.04  # × √n_obs: the same for the log-determinant, whose probes err far more


class Result(NamedTuple):
    """At one G and R: the gradient of ℓ, and the best coefficients for the residuals."""

    gradient: ColumnGradient
    coefficients: np.ndarray
    # log|V| + r'Wr, and for REML log|X'WX|; NaN where it is not known.
    deviance: float


class Trial(ABC):
    """The `residuals` of some plots from a first mean, and that mean's sparse `design`.

    Attributes
    ----------
    spectrum : (2, any)
        Eigenvalues of K, and how many there are of each.
    """

    spectrum: np.ndarray

    def __init__(
        self, plots: Plots, residuals: np.ndarray, design: Any, origin: Columns, reml: bool
    ) -> None:
        self.plots, self.reml, self._standard = plots, reml, Standard(plots, residuals, origin)
        self._y, self._rank = (residuals * self._standard.weights)[None], origin.weights.shape[1]
        self._projection = Projection(self._standard.design(design))

    def _result(self, twice: ColumnGradient, fitted: np.ndarray, deviance: float) -> Result:
        """From twice the gradient, and V α for the data."""
        coefficients = self._projection.coefficients(self._y[0] - fitted) / self._projection.lengths
        return Result(self._standard.gradient(twice), coefficients, deviance)

    def _log_units(self, counts: np.ndarray | float = 1.0) -> float:
        """What standardising takes from the deviance, if each plot stands for `counts`."""
        logs = (np.log(self._standard.units**2)[self.plots.environment] * self.plots.seen).sum(
            axis=1
        )
        return float(np.sum(logs * counts) + self.reml * np.log(self._projection.lengths**2).sum())

    @abstractmethod
    def at(self, columns: Columns) -> Result:
        """Raises `NotPositiveDefinite` where there is no value."""


class ExactTrial(Trial):
    """For a diagonal K. Line i has `kinship[i]`, and in the determinant stands for `counts[i]`."""

    def __init__(self, *arguments: Any, kinship: np.ndarray, counts: np.ndarray) -> None:
        super().__init__(*arguments)
        self._kinship, self._counts = Unrelated(self.plots, kinship), counts
        self.spectrum, self._alpha = np.array([kinship, counts]), np.zeros(self._y.shape)

    def at(self, columns: Columns) -> Result:
        columns, y, alpha = self._standard.columns(columns), self._y, self._alpha.copy()
        lines = LineBlocks(self.plots, self._kinship, columns, float, self._counts)
        tolerance = Tolerance(_EXACT * y.size, _EXACT)
        solve(lines, lines.solve, alpha, y - lines.multiply(alpha), tolerance, self._projection)
        self._alpha, products = alpha, lines.products(alpha)
        fitted = lines.multiply(alpha, products)
        twice = lines.squares(alpha, np.ones(1), products).plus(lines.traces, -1.0)
        deviance = lines.logdet + compute.row_dots(alpha, 2 * y - fitted)[0]
        deviance += self._log_units(self._counts[self.plots.line])
        if self.reml and self._projection.size:
            logdet, squares = self._restriction(columns)
            deviance, twice = deviance + logdet, twice.plus(squares)
        return self._result(twice, fitted[0], deviance)

    def _restriction(self, columns: Columns) -> tuple[float, ColumnGradient]:
        """log|X'WX| and its negative gradient. After a rotation, few lines have a part in X."""
        plots, design = self.plots, self._projection.design
        touched = np.zeros(plots.shape[0], dtype=bool)
        touched[plots.cells()[0][design.nonzero()[0]]] = True
        own = Plots(plots.observed[touched])
        lines = LineBlocks(own, Unrelated(own, self._kinship.diagonal[touched]), columns, float)
        design = design[touched[plots.line].repeat(plots.t)]
        root = mean_information(design, lines.solve, float)
        whiten = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        total = ColumnGradient(0 * lines.traces.loadings, 0 * lines.traces.blocks)
        for rows in (whiten[which] for which in batches(len(root), own.size)):
            solved = lines.solve(np.ascontiguousarray(rows @ design.T))
            total = total.plus(lines.squares(solved, np.ones(len(rows))))
        return 2 * float(np.log(root.diagonal()).sum()), total


class SampledTrial(Trial):
    """For any K, by conjugate gradients. Each solve starts from the last.

    ``tr(W dV)`` is the mean of ``α*' dV α*`` for simulated tables ``y* = V α*``. The same is done
    as if the lines were unrelated, where the trace is known, and the error there is taken off.
    """

    def __init__(self, *arguments: Any, kernel: KnownKernel, n_probes: int, seed: int) -> None:
        super().__init__(*arguments)
        plots, rank, self._seed = self.plots, self._rank, seed
        self._kinship = Related(plots, kernel)
        self._alone = Unrelated(plots, self._kinship.diagonal)
        self._families = Families(plots, self._kinship, rank, 1 + n_probes)
        draws = Draws(self._kinship.kernel, math.prod(plots.shape[1:]), n_probes, [seed, 3])
        self._noise = draws.noise(plots, n_probes, rank)
        self._alpha, self._related = np.zeros((2, 1 + n_probes, plots.size), np.float32)
        self._n_closing = (n_probes + 3) // 2
        # The squared error that a solve may leave.
        self.error = math.inf
        # Beyond the leading eigenvalues only their mean is known, and usual kernels are skewed.
        leading, rest = self._families.eigenvalues, self._families.rest.diagonal
        others = [rest.mean() * np.array([0.3, 3.1]), len(rest) * np.array([0.75, 0.25])]
        self.spectrum = np.hstack([[leading, np.ones(len(leading))], others])

    def _system(self, columns: Columns) -> tuple[System, Preconditioner]:
        system = System(self.plots, self._kinship, columns, np.float32)
        return system, Preconditioner(self.plots, self._families, columns)

    def at(self, columns: Columns) -> Result:
        columns, alpha = self._standard.columns(columns), self._alpha.copy()
        system, preconditioner = self._system(columns)
        probes, products = system.colour(self._noise), system.products(alpha, self._related.copy())
        residual = np.vstack([self._y, probes], dtype=np.float32) - system.multiply(alpha, products)
        error = max(self.error, _FINEST * self.plots.n_obs)
        tolerance = Tolerance(error, 0.0) if math.isfinite(error) else Tolerance(0.0, _ROUGH)
        restricted = slice(None if self.reml else 1)
        solve(
            system,
            preconditioner.solve,
            alpha,
            residual,
            tolerance,
            self._projection,
            restricted,
            products,
        )
        self._alpha, self._related = alpha, products.related
        shares = np.full(len(probes), 1 / len(probes))
        alone = LineBlocks(self.plots, self._alone, columns, np.float32)
        twice = system.squares(alpha, np.append(1.0, -shares), products)
        twice = twice.plus(alone.squares(alone.solve(probes), shares)).plus(alone.traces, -1.0)
        return self._result(twice, system.multiply(alpha, products)[0], math.nan)

    def deviance(self, columns: Columns) -> tuple[float, float]:
        """The deviance and its standard error: ``log|V| = log|M| + tr log(M⁻¹V)``, by Lanczos."""
        (system, preconditioner), n_obs = (
            self._system(self._standard.columns(columns)),
            self.plots.n_obs,
        )
        count, rng = self._n_closing, np.random.default_rng([self._seed, 4])
        # The data go along in the first row.
        alpha, tolerance = (
            np.zeros_like(self._alpha[: 1 + count]),
            Tolerance(_QUADRATURE * math.sqrt(n_obs), 0.0),
        )
        alpha[0] = self._alpha[0]
        left = self._y - system.multiply(alpha[:1])
        residual = np.vstack([left, preconditioner.draw(count, rng)], dtype=np.float32)
        run = solve(
            system, preconditioner.solve, alpha, residual, tolerance, self._projection, slice(1)
        )
        nodes, weights = Run(run.lengths[:, 1:], run.sizes[:, 1:]).quadrature()
        # Those weights are for draws from N(0, V). Their sum is known, which removes much error.
        logs, weights = np.log(nodes), weights * nodes / (weights @ nodes)
        deviance = preconditioner.logdet + n_obs * weights @ logs + self._log_units()
        deviance += alpha[0] @ (2 * self._y[0] - system.multiply(alpha[:1])[0])

        def solved(x: np.ndarray) -> np.ndarray:
            solve(
                system,
                preconditioner.solve,
                own := np.zeros_like(x),
                x,
                Tolerance(0.0, _ROUGH / 10),
            )
            return own

        if self.reml and self._projection.size:
            root = mean_information(self._projection.design, solved, np.float32)
            deviance += 2 * np.log(root.diagonal()).sum()
        spread = weights @ (logs - weights @ logs) ** 2
        return float(deviance), math.sqrt(2 * n_obs * spread / count)
