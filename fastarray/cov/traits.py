"""The matrix of traits in each term of `cov.trial`."""

import numpy as np

from fastarray.cov.base import Structure
from fastarray.cov.unstructured import Unstructured
from fastarray.factors import DenseFactor

_MOST_FOR_VARIANCES = 2.0  # of the shrinkage, which can be large for the sake of the correlations


class TraitMatrix(Unstructured):
    """Its penalty is ``shrinkage · KL(N(0, I) ‖ N(0, R))`` for the correlations R.

    Traits differ widely in how much of them a term holds: heading dates have next to no noise. So
    a variance is only kept from zero, by its logarithm, and not pulled toward the others.
    """

    maximise = Structure.maximise

    def __init__(self, shrinkage: float) -> None:
        super().__init__(shrinkage)

    def matrix_penalty(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        factor = DenseFactor(matrix)
        inverse, variances = factor.logdet_gradient(), matrix.diagonal()
        divergence = factor.logdet() - np.log(variances).sum() + variances @ inverse.diagonal()
        gamma = (
            inverse - inverse * variances @ inverse + np.diag(inverse.diagonal() - 1 / variances)
        )
        weight, mean = min(self.shrinkage, _MOST_FOR_VARIANCES) / 2, variances.mean()
        value = (
            self.shrinkage * (divergence - len(matrix)) - weight * np.log(variances / mean).sum()
        )
        gamma = self.shrinkage * gamma - weight * np.diag(1 / variances - 1 / mean)
        return float(value) / 2, gamma / 2
