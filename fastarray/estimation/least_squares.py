"""Residuals about the mean, and generalised least squares: ``β = (X'WX)⁻¹ X'W y``."""

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise, machine
from fastarray.errors import NotPositiveDefinite
from fastarray.mean.design import solve_normal
from fastarray.mean.model import MeanModel
from fastarray.solvers.base import Inverse
from fastarray.solvers.plan import Plan

_FAR_FROM_ZERO = 100.0  # standard deviations; a nearer mean costs too few digits to pay for a copy
# A mean that is not linear is improved for so many steps, or until it can gain only this much.
_MOST_STEPS, _LEAST_GAIN = 50, 1e-10
_LEAST_DAMPING = 1e-9  # just enough for coefficients that trade a scale between them


class Residuals:
    """The packed data less their mean, for coefficients near `beta`.

    `precision` is a rough inverse variance of the cells, on the mean's own shape.
    """

    def __init__(
        self,
        values: np.ndarray,
        plan: Plan,
        mean: MeanModel,
        beta: np.ndarray,
        precision: np.ndarray,
    ) -> None:
        self._plan, self._mean, self._weights = plan, mean, mean.counts * precision
        # Taking out a first mean once keeps values near 10⁹ from costing precision in each step.
        self._offset = np.where(mean.is_linear, beta, 0.0)
        if np.max(mean.value(self._offset) ** 2 * precision) < _FAR_FROM_ZERO**2:
            self._offset[:] = 0.0
        self.replace_data(values)
        # The memory of the solver and of `least_squares`.
        self.n_bytes = plan.n_bytes + 8.0 * 5 * plan.observed.size * int(mean.active.sum())

    def replace_data(self, values: np.ndarray) -> None:
        """Use other values in the same cells."""
        self._centred = self._plan.layout.pack(values[None])
        if self._offset.any():
            first = self._plan.layout.pack(self._mean.value(self._offset)[None])
            self._centred = elementwise.apply(np.subtract, self._centred, first)
            elementwise.apply(np.multiply, self._centred, self._plan.observed, out=self._centred)

    def at(self, beta: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The (1, …) residuals."""
        rest = self._plan.layout.pack(self._mean.value(beta - self._offset)[None])
        return elementwise.apply(np.subtract, self._centred, rest, out=out)

    def require_memory(self) -> None:
        """Refuse a mean that is too large for `least_squares`."""
        machine.require_memory(
            self.n_bytes,
            f"Generalised least squares for {int(self._mean.active.sum()):,} mean coefficients",
            "Use a smaller mean, or method='ml' with a single covariance term.",
        )

    def _with_columns(self, beta: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual, then the `active` derivatives of the mean at its size; their scales."""
        design, layout = self._mean.jacobian(beta), self._plan.layout
        lengths = np.sqrt(design.squared_lengths(self._weights)[active] / self._mean.counts.sum())
        scales, picked = (
            1 / np.where(lengths > 0, lengths, 1),
            np.zeros((len(lengths), design.size)),
        )
        picked[np.arange(len(lengths)), np.flatnonzero(active)] = scales
        stack = np.empty((1 + len(picked), *layout.shape))
        self.at(beta, stack[:1])
        elementwise.apply(np.positive, layout.pack(design.values(picked)), out=stack[1:])
        return stack, scales

    def least_squares(
        self, inverse: Inverse, beta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        """The best β from `beta` on, and a `Solution`'s `x`, `alpha`, `whiten` and `mean_gain`."""
        is_linear = self._mean.is_linear.all()
        beta, gain = (beta.copy(), 0.0) if is_linear else self._levenberg_marquardt(inverse, beta)
        active = self._mean.identify(beta).active
        x, scales = self._with_columns(beta, active)
        alpha = inverse.solve(x)
        products = elementwise.inner_products(x, alpha)
        try:
            root = linalg.cholesky(products[1:, 1:], lower=True, check_finite=False)
        except linalg.LinAlgError:
            raise NotPositiveDefinite from None
        # Row 0 becomes the GLS residual, and the others a basis of X that is orthonormal under W.
        whiten = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        mix = np.eye(len(x))
        mix[1:, 1:] = whiten
        if is_linear:
            step = whiten.T @ (whiten @ products[1:, 0])
            beta[active] += scales * step
            mix[0, 1:] = -step
        for stack in (x, alpha):
            compute.mode_product(stack, mix, 0, stack)
        return beta, x, alpha, whiten * scales, gain

    def _levenberg_marquardt(self, inverse: Inverse, beta: np.ndarray) -> tuple[np.ndarray, float]:
        """Steps of ``(J'WJ + damping)⁻¹ J'W r``; also returns the gain still expected."""
        active, damping, expected = self._mean.active, _LEAST_DAMPING, 0.0
        for _ in range(_MOST_STEPS):
            x, scales = self._with_columns(beta, active)
            products = elementwise.inner_products(inverse.solve(x), x)
            gram, score = products[1:, 1:], products[1:, 0]
            expected = score @ solve_normal(gram, score, _LEAST_DAMPING) / 2
            while expected > _LEAST_GAIN and damping < 1e6:
                candidate = beta.copy()
                candidate[active] += scales * solve_normal(gram, score, damping)
                residual = self.at(candidate)
                if elementwise.dot(inverse.solve(residual), residual) < products[0, 0]:
                    beta, damping = candidate, max(damping / 10, _LEAST_DAMPING)
                    break
                damping = max(10 * damping, 1e-5)
            else:
                break
        return beta, expected
