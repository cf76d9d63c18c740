"""The objective: the likelihood of the observed cells, or its restricted form, less penalties."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise, machine
from fastarray.cov.model import CovarianceModel, TermGradient
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.path import Path
from fastarray.factors import Kronecker, Term
from fastarray.mean.design import Design, solve_normal
from fastarray.mean.model import MeanModel
from fastarray.solvers.base import Inverse, PackedGradient
from fastarray.solvers.iterative import IterativeInverse
from fastarray.solvers.plan import choose_plan

_FAR_FROM_ZERO = 100.0  # standard deviations
_MEAN_STEPS = 50
_MEAN_GAIN = 1e-10


@dataclass(frozen=True)
class Point:
    """Covariance parameters θ and mean coefficients β."""

    theta: np.ndarray
    beta: np.ndarray

    @property
    def vector(self) -> np.ndarray:
        """θ, then β."""
        return np.append(self.theta, self.beta)


class Likelihood:
    """Data and a model, packed for a solver. `origin` is a point near the fit."""

    def __init__(
        self,
        values: np.ndarray,
        observed: np.ndarray,
        cov: CovarianceModel,
        mean: MeanModel,
        origin: Point,
        reml: bool,
        solver: str,
        seed: int = 0,
    ) -> None:
        self.cov, self.mean, self.reml = cov, mean, reml
        # A sum takes more steps, and with many parameters each costs more than its factorisation.
        evaluations = 12 if cov.n_terms == 1 else 20 + cov.n_theta / 10
        self.plan = choose_plan(
            cov.terms(origin.theta), observed, cov.seen, solver, seed, evaluations
        )
        # While set, an iterative solver starts warm and the objective is only followed.
        self.path: Path | None = None
        self.layout = self.plan.layout
        self.n_obs = int(np.count_nonzero(self.plan.observed))
        self.n_evaluations = 0
        # Taking out a first mean once keeps values near 10⁹ from costing precision in each step.
        self._offset = np.where(mean.is_linear, origin.beta, 0.0)
        self._precision = cov.typical_precision(mean.shape)
        if np.max(mean.value(self._offset) ** 2 * self._precision) < _FAR_FROM_ZERO**2:
            self._offset[:] = 0.0
        self.replace_data(values)
        self.wanted: list[set[int]] = [set() for _ in range(cov.n_terms)]
        for component in cov.varying():
            self.wanted[component.term].add(self.layout.slot_of(component.axes))

    def replace_data(self, values: np.ndarray) -> None:
        """Use other values in the same cells."""
        self._centred = self.layout.pack(values[None])
        if self._offset.any():
            first = self.layout.pack(self.mean.value(self._offset)[None])
            self._centred = elementwise.apply(np.subtract, self._centred, first)
            elementwise.apply(np.multiply, self._centred, self.plan.observed, out=self._centred)

    def residual(self, beta: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The packed (1, …) data less their mean."""
        rest = self.layout.pack(self.mean.value(beta - self._offset)[None])
        return elementwise.apply(np.subtract, self._centred, rest, out=out)

    def resolution(self, tol: float) -> float:
        """The smallest gain worth seeking: `tol`, unless rounding or the probes hide that much."""
        return max(tol, 2e-14 * self.n_obs) if self.path is None else max(tol, self.path.resolution)

    def column_lengths(self, design: Design) -> np.ndarray:
        """The size of each column of a design, in standard deviations per observed cell."""
        return np.sqrt(
            design.squared_lengths(self.mean.counts * self._precision) / self.mean.counts.sum()
        )

    def unpack(self, terms: list[Term], packed: list[PackedGradient]) -> list[TermGradient]:
        """Derivatives by the factors of `terms`, from those by their packed form."""
        gammas = [TermGradient(own.log_scale, {}) for own in packed]
        for c in self.cov.varying():
            by_slot = packed[c.term].factors[self.layout.slot_of(c.axes)]
            gammas[c.term].factors[c.axes] = self.layout.pull_back(terms[c.term], c.axes, by_slot)
        return gammas

    def workspace(self) -> np.ndarray:
        """Room for a residual and its solution, for `at` to use again and again."""
        return np.empty((2, *self._centred.shape))

    def _invert(self, theta: np.ndarray) -> tuple[list[Term], list[Kronecker], Inverse]:
        if not np.isfinite(theta).all():
            raise NotPositiveDefinite
        self.n_evaluations += 1
        terms = self.cov.terms(theta)
        packed = [self.layout.assemble(term) for term in terms]
        inverse = self.plan.invert(packed)
        if self.path is not None and isinstance(inverse, IterativeInverse):
            inverse.trail = self.path.trail
        return terms, packed, inverse

    def at(self, point: Point, workspace: np.ndarray | None = None) -> "State":
        """The plain likelihood at a point. The state lives in `workspace` until its next use."""
        terms, packed, inverse = self._invert(point.theta)
        x, alpha = self.workspace() if workspace is None else workspace
        inverse.solve(self.residual(point.beta, x), alpha)
        return State(self, point, terms, packed, inverse, x, alpha)

    def profile_bytes(self) -> float:
        """The memory that `profiled` needs beyond the solver's."""
        return 8.0 * 5 * self._centred.size * int(self.mean.active.sum())

    def require_profile_memory(self) -> None:
        """Refuse a model whose mean is too large for `profiled`."""
        machine.require_memory(
            self.plan.n_bytes + self.profile_bytes(),
            f"Generalised least squares for {int(self.mean.active.sum()):,} mean coefficients",
            "Use a smaller mean, or method='ml' with a single covariance term.",
        )

    def _with_columns(self, beta: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual and the `active` derivatives of the mean at its size, with their scales."""
        design = self.mean.jacobian(beta)
        lengths = self.column_lengths(design)[active]
        picked = np.zeros((len(lengths), design.size))
        picked[np.arange(len(lengths)), np.flatnonzero(active)] = scales = 1 / np.where(
            lengths > 0, lengths, 1.0
        )
        stack = np.empty((1 + len(picked), *self.layout.shape))
        self.residual(beta, stack[:1])
        elementwise.apply(np.positive, self.layout.pack(design.values(picked)), out=stack[1:])
        return stack, scales

    def profiled(self, point: Point) -> "State":
        """The objective at θ with the best mean, which is sought from β."""
        terms, packed, inverse = self._invert(point.theta)
        beta, active, left = point.beta.copy(), self.mean.active, 0.0
        if not self.mean.is_linear.all():
            beta, left = self._descend(inverse, beta)
            active = self.mean.identify(beta).active
        x, scales = self._with_columns(beta, active)
        alpha = inverse.solve(x)
        products = elementwise.inner_products(x, alpha)
        try:
            root = linalg.cholesky(products[1:, 1:], lower=True, check_finite=False)
        except linalg.LinAlgError:
            raise NotPositiveDefinite from None
        # Row 0 becomes the GLS residual, and the others a basis of X that is orthonormal under W.
        whiten = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        mix = linalg.block_diag(1.0, whiten) if len(root) else np.ones((1, 1))
        if self.mean.is_linear.all():
            step = whiten.T @ (whiten @ products[1:, 0])
            beta[active] += scales * step
            mix[0, 1:] = -step
        for stack in (x, alpha):
            compute.mode_product(stack, mix, 0, stack)
        return State(
            self, Point(point.theta, beta), terms, packed, inverse, x, alpha, whiten * scales, left
        )

    def _descend(self, inverse: Inverse, beta: np.ndarray) -> tuple[np.ndarray, float]:
        """Levenberg-Marquardt on a non-linear mean; also returns the gain still expected."""

        def deviance(candidate: np.ndarray) -> float:
            x = self.residual(candidate)
            return elementwise.dot(inverse.solve(x), x)

        active, damping, expected = self.mean.active, 1e-9, 0.0
        for _ in range(_MEAN_STEPS):
            x, scales = self._with_columns(beta, active)
            products = elementwise.inner_products(inverse.solve(x), x)
            gram, score = products[1:, 1:], products[1:, 0]
            expected = score @ solve_normal(gram, score, 1e-9) / 2
            while expected > _MEAN_GAIN and damping < 1e6:
                candidate = beta.copy()
                candidate[active] += scales * solve_normal(gram, score, damping)
                if deviance(candidate) < products[0, 0]:
                    beta, damping = candidate, max(damping / 10, 1e-9)
                    break
                damping = max(10 * damping, 1e-5)
            else:
                break
        return beta, expected


class State:
    """The objective at one point, with its derivatives on request.

    ``x[0]`` is the residual and ``alpha[0]`` is W times it. After profiling, the further rows are
    the same for ``X whiten'``, so that ``(X'WX)⁻¹ = whiten' whiten``.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        terms: list[Term],
        packed: list[Kronecker],
        inverse: Inverse,
        x: np.ndarray,
        alpha: np.ndarray,
        whiten: np.ndarray | None = None,
        mean_gain: float = 0.0,
    ) -> None:
        self.likelihood, self.point, self.terms, self.packed = likelihood, point, terms, packed
        self.inverse, self.x, self.alpha, self.whiten = inverse, x, alpha, whiten
        self.mean_gain = mean_gain
        self.penalty, self._penalty_gradient = likelihood.cov.penalty(point.theta)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, restricted if the state was profiled for REML."""
        n_cells = self.likelihood.n_obs
        deviance = float(self.inverse.logdets().sum()) + elementwise.dot(self.x[0], self.alpha[0])
        if self.likelihood.reml and self.whiten is not None:
            n_cells -= len(self.whiten)
            deviance += (
                self.likelihood.mean.reml_offset() - 2 * np.log(self.whiten.diagonal()).sum()
            )
        if not math.isfinite(deviance):
            raise NotPositiveDefinite
        return float(-(n_cells * math.log(2 * math.pi) + deviance) / 2)

    @cached_property
    def objective(self) -> float:
        """The log-likelihood less the penalties; along a path, up to a constant."""
        path = self.likelihood.path
        return self.loglik - self.penalty if path is None else path.objective(self)

    def _differentiate(self, wanted: list[set[int]]) -> list[PackedGradient]:
        # REML adds the columns of X to the residual, as further squares.
        rows = slice(None if self.likelihood.reml and self.whiten is not None else 1)
        return self.inverse.gradient(self.x[rows], self.alpha[rows], wanted)

    @cached_property
    def pair_gammas(self) -> np.ndarray:
        """(2, p, p): the derivatives by G and R, for a plan with a shared kernel."""
        assert self.likelihood.plan.shared is not None
        slot = self.likelihood.plan.shared.column_slot
        return np.array([own.factors[slot] for own in self._differentiate([{slot}, {slot}])])

    @cached_property
    def gammas(self) -> list[TermGradient]:
        """The derivatives of the log-likelihood by each term's scale and factors."""
        shared, wanted = self.likelihood.plan.shared, self.likelihood.wanted
        if shared is None:
            return self.unpack(self._differentiate(wanted))
        return self.unpack(shared.split(self.packed, self.pair_gammas, wanted))

    def unpack(self, packed: list[PackedGradient]) -> list[TermGradient]:
        """Derivatives by the model's factors, from those by the solver's."""
        return self.likelihood.unpack(self.terms, packed)

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivatives of the objective by θ."""
        return self.likelihood.cov.gradient(self.point.theta, self.gammas) - self._penalty_gradient

    @cached_property
    def slope(self) -> np.ndarray:
        """The derivatives of the objective by θ, then by β."""
        mean, beta = self.likelihood.mean, self.point.beta
        moving = self.whiten is None and mean.size
        return np.append(
            self.gradient, self.mean_score(mean.jacobian(beta)) if moving else 0 * beta
        )

    @property
    def loglik_slope(self) -> np.ndarray:
        """`slope` without the penalties."""
        return self.slope + np.append(self._penalty_gradient, 0 * self.point.beta)

    def mean_score(self, design: Design) -> np.ndarray:
        """X'α, the derivatives by the coefficients of a design."""
        return design.adjoint(self.likelihood.layout.unpack(self.alpha[:1], design.shape))[0]
