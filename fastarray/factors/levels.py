"""Roughly what the data say about each level of a factor ``ΛΛ' + Ψ``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class LevelInformation:
    """Fisher's information, for more parameters than a matrix of it could hold.

    That about Λ is the Kronecker product of ``(diag(residual) + common common')⁻¹`` on the levels
    and `scores` on the factors. It is exact for complete, independent replicates.

    Attributes
    ----------
    specific : (m,)
        The information about each entry of Ψ.
    residual : (m,)
    common : (m, any)
    scores : (r, r)
    """

    specific: np.ndarray
    residual: np.ndarray
    common: np.ndarray
    scores: np.ndarray

    def loading_step(
        self, units: np.ndarray, curvature: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The scoring step of ``Λ / units`` for an (m, r) gradient.

        `curvature` (r, r) is added to the information of every row, and is positive definite.
        """
        strengths, rotation = linalg.eigh(self.scores, curvature)
        strengths = np.maximum(strengths, 0.0)
        # For each rotated factor, (s C⁻¹ + I)⁻¹ = C (C + sI)⁻¹, by Woodbury's identity.
        residual, common = self.residual / units**2, self.common / units[:, None]
        precisions = 1 / (residual + strengths[:, None])
        scaled = precisions[:, :, None] * common
        inner = np.linalg.inv(np.eye(common.shape[1]) + common.T @ scaled)

        def step(gradient: np.ndarray) -> np.ndarray:
            rotated = (gradient @ rotation).T
            shared = (scaled @ (inner @ (rotated[:, None] @ scaled).mT))[:, :, 0]
            return (rotated * residual * precisions + strengths[:, None] * shared).T @ rotation.T

        return step
