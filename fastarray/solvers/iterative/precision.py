"""Where single precision will do. It halves the time and the memory of a product."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastarray.factors import Kronecker
from fastarray.solvers.base import LARGEST_INFLATION

_EPSILON = float(np.finfo(np.float32).eps)
# Powers of ten that variances may lie from 1. Singles reach 38; small residuals need the rest.
_WIDEST_RANGE = 20.0
_LEAST_LOSS = 1e-2  # of log-likelihood: far below what the probes' error costs


def _range(term: Kronecker) -> float:
    """A bound for the powers of ten by which a product, or a part of it, changes a cell."""
    with np.errstate(divide="ignore"):
        each = [np.abs(np.log10(factor.diagonal())).max() for factor in term.factors]
        return float(abs(np.log10(term.scale)) + sum(each))


@dataclass(frozen=True)
class Precision:
    """The types of float that a covariance allows.

    Attributes
    ----------
    steps : dtype
        For the steps of conjugate gradients.
    search : dtype
        For the whole arrays that a sampled gradient is made from.
    rounding : float
        About the share of its squared error that a solve in single precision cannot remove.
    """

    steps: Any
    search: Any
    rounding: float

    @classmethod
    def of(cls, terms: list[Kronecker], inflation: float, n_cells: int) -> "Precision":
        """For a sum of terms with this `Kronecker.inflation`, which magnifies rounding."""
        if not (inflation <= LARGEST_INFLATION and all(_range(t) <= _WIDEST_RANGE for t in terms)):
            return cls(np.float64, np.float64, 0.0)
        rounding = (_EPSILON * inflation) ** 2
        search = np.float32 if n_cells * rounding < _LEAST_LOSS else np.float64
        return cls(np.float32, search, rounding)
