"""Structures built on one known kernel."""

from abc import abstractmethod
from typing import Any

import numpy as np

from fastarray.arguments import non_negative
from fastarray.cov.base import (
    Description,
    Gamma,
    Pilot,
    Structure,
    floored_roots,
    floored_squares,
    floored_squares_jacobian,
    unit_roots,
)
from fastarray.cov.known import AlignedKernel, GivenKernel, align
from fastarray.factors import Factor, KnownKernel, RidgeGradient


class KernelStructure(Structure):
    """A structure whose kernels also relate the levels of the data to new ones."""

    has_kernel = is_quadratic = True
    aligned: list[AlignedKernel]

    @abstractmethod
    def combine(self, theta: np.ndarray, kernels: list[KnownKernel], noise: bool = True) -> Factor:
        """The matrix that θ gives to any levels with these kernels, with or without λI."""

    def noise(self, theta: np.ndarray) -> float:
        """The multiple of I in the matrix; it is the last of the weights, where there are any."""
        return float(floored_squares(theta, self.noise_floor)[-1]) if len(theta) else 0.0

    def spread(self, theta: np.ndarray) -> float:
        """The variance among the seen levels that the kernels explain."""
        matrix = self.combine(theta, self.kernels_of(self.levels.seen), noise=False).dense()
        return float(matrix.diagonal().mean() - matrix.mean())

    def kernels_of(self, levels: np.ndarray) -> list[KnownKernel]:
        """Each kernel on some levels of the data."""
        return [kernel.everything.take(levels) for kernel in self.aligned]

    def factor(self, theta: np.ndarray) -> Factor:
        return self.combine(theta, self.kernels_of(self.levels.seen))

    def whole_factor(self, theta: np.ndarray) -> Factor:
        return self.combine(theta, self.kernels_of(np.arange(self.levels.size)))


class _SingleKernel(KernelStructure):
    is_thin = True
    # Whether K is centred and scaled even without a decay.
    _is_standardised = False

    def __init__(self, K: Any, decay: float = 0) -> None:
        self.K, self.decay = GivenKernel.read(K), non_negative(decay, "decay")

    def prepare(self) -> None:
        self.aligned = [align(self.K, self.levels, self.decay, self._is_standardised)]
        self._seen = self.kernels_of(self.levels.seen)[0]
        # The mean variance, which makes θ free of the kernel's scale.
        self.unit = self._seen.mean_variance or 1.0

    def spread(self, theta: np.ndarray) -> float:
        among = self._seen.mean_variance - self._seen.mean_covariance
        return float(self.describe(theta)["weight"] * among)


class Fixed(_SingleKernel):
    """The kernel K as given, with no noise of its own: one term of a sum such as K ⊗ G + I ⊗ R.

    Parameters
    ----------
    K : (m, m) array_like or DataFrame
        Positive semidefinite. A DataFrame is aligned with labelled data by its labels.
    decay : float, default 0
        As for `Kernel`.
    """

    n_theta = 0

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.zeros(0)

    def combine(self, theta: np.ndarray, kernels: list[KnownKernel], noise: bool = True) -> Factor:
        return kernels[0].plus_ridge(1 / self.unit, 0.0)

    def describe(self, theta: np.ndarray) -> Description:
        return {"weight": 1 / self.unit}

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        return np.zeros(0), description["weight"] * self.unit

    def reference(self, theta: np.ndarray) -> float:
        return 1 / self.unit


class Kernel(_SingleKernel):
    """``K + λI``, with the ratio λ of noise to signal estimated.

    Parameters
    ----------
    K : (m, m) array_like or DataFrame
        Positive semidefinite. A DataFrame is aligned with labelled data by its labels.
    decay : float, default 0
        If positive, K is replaced by the Gaussian kernel ``exp(−decay · d² / median d²)`` of its
        distances ``d²[i, j] = K[i, i] + K[j, j] − 2 K[i, j]``, centred on the observed levels and
        scaled to variance 1, plus 1/n in every entry for n observed levels. A larger decay gives
        close relatives more of the weight.
    """

    n_theta = 2  # the roots of the weights of K and of I

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.full(2, np.sqrt(0.5))

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        """The multiples of K, at a mean variance of 1, and of I."""
        return floored_squares(theta, self.noise_floor)

    def _jacobian(self, theta: np.ndarray) -> np.ndarray:
        return floored_squares_jacobian(theta, self.noise_floor)

    def noise(self, theta: np.ndarray) -> float:
        return float(self._weights(theta)[1])

    def combine(self, theta: np.ndarray, kernels: list[KnownKernel], noise: bool = True) -> Factor:
        weight, ridge = self._weights(theta)
        return kernels[0].plus_ridge(weight / self.unit, ridge * noise)

    def tangents(self, theta: np.ndarray) -> np.ndarray:
        values = self._seen.eigenvalues / self.unit
        return self._jacobian(theta) @ np.array([values, np.ones(len(values))])

    def gradient(self, theta: np.ndarray, gamma: Gamma) -> np.ndarray:
        if isinstance(gamma, RidgeGradient):
            return self._jacobian(theta) @ [gamma.weight / self.unit, gamma.ridge]
        return super().gradient(theta, gamma)

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        return unit_roots(np.abs(theta), 1.0)

    def maximise(self, theta: np.ndarray, scatter: np.ndarray, n_fibres: float) -> np.ndarray:
        """The paper's spectral update: σ² has a closed form, and λ is found on a line."""
        from scipy.optimize import brentq

        values = self._seen.eigenvalues / self.unit

        def slope(log_ratio: float) -> float:
            weights = 1 / (values + np.exp(log_ratio))
            return (scatter @ weights**2) / (scatter @ weights) - weights.mean()

        # Climb to the nearest maximum. With a singular K the likelihood can rise again without
        # bound at λ = 0, which a global search would find.
        limit = -np.log(self.noise_floor / 2)
        weight, ridge = floored_squares(theta, self.noise_floor)
        near = np.log(ridge / weight)
        step = 0.25 if slope(near) > 0 else -0.25
        while (far := np.clip(near + step, -limit, limit)) != near:
            if slope(far) * step <= 0:
                near = brentq(slope, near, far, xtol=1e-14) if slope(near) * step > 0 else near
                break
            near = far
        return floored_roots(np.array([1.0, np.exp(near)]) / (1 + np.exp(near)), self.noise_floor)

    def describe(self, theta: np.ndarray) -> Description:
        weight, noise = self._weights(theta)
        return {"weight": weight / self.unit, "noise": noise}

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        weights = np.array([description["weight"] * self.unit, description["noise"]])
        return floored_roots(weights, self.noise_floor), 1.0

    def reference(self, theta: np.ndarray) -> float:
        return self._weights(theta)[0] / self.unit

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        return {"lambda": self._weights(theta)[1] / self.reference(theta)}

    def boundary(self, theta: np.ndarray) -> str | None:
        signal, noise = theta**2 / (theta @ theta)
        if signal < self.negligible:
            return "the kernel explains no variance (λ is infinite)"
        return "the noise variance is zero (λ = 0)" if noise < self.negligible else None


class CentredKernel(Fixed):
    """`Fixed` for `cov.trial`: K is centred and scaled, so the coding of markers is immaterial."""

    _is_standardised = True


class PooledKernel(Kernel):
    """``hK + (1 − h) I`` for `cov.trial`, with K as in `CentredKernel`, and θ the logit of h.

    The share h that the kernel explains has a weak prior, which keeps it from 0 and from 1.
    """

    _is_standardised = is_pooled = is_penalised = True
    is_quadratic, n_theta, n_free = False, 1, 1
    # The exponents of h and of 1 − h in that prior: markers usually explain most.
    _PRIOR = np.array([2.0, 0.5])

    def start(self, pilot: Pilot) -> np.ndarray:
        return np.log([self._PRIOR[0] / self._PRIOR[1]])

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(theta[0] * np.array([-1.0, 1.0])))

    def _jacobian(self, theta: np.ndarray) -> np.ndarray:
        return self._weights(theta).prod() * np.array([[1.0, -1.0]])

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        weights = self._weights(theta)
        return float(-self._PRIOR @ np.log(weights)), -self._jacobian(theta) @ (
            self._PRIOR / weights
        )

    def normalise(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        return theta, 1.0

    def restore(self, description: Description) -> tuple[np.ndarray, float]:
        weight, noise = description["weight"] * self.unit, description["noise"]
        return np.log([weight / noise]), 1.0

    def boundary(self, theta: np.ndarray) -> str | None:
        return None
