"""The contract of a solver.

Solvers work on packed arrays (k, blocks, m1, …): k right-hand sides, each holding independent
blocks. W is the inverse covariance of the observed cells, padded with zeros.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastarray.factors import Kronecker, TermGradient

# Beyond this ratio of variance to conditional variance, working through V⁻¹ loses digits.
LARGEST_INFLATION = 1e4


@dataclass(frozen=True)
class Cost:
    """Estimates that decide between solvers and between optimisers."""

    flops: float  # for one likelihood and gradient
    solve_flops: float  # for each further right-hand side
    n_bytes: float


class Inverse(ABC):
    """W at one value of the parameters. Raises `NotPositiveDefinite` where there is none."""

    # The joint eigenbasis of two terms, if the inverse has found it.
    basis: Any = None

    @abstractmethod
    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """α = W x. Missing cells of `x` are ignored and may be overwritten; x·α is x'Wx."""

    @abstractmethod
    def logdets(self) -> np.ndarray:
        """log|V_OO| of each block, or if not exact their sum alone. Call it after a solve."""

    def logdet_error(self) -> float:
        """The standard error of the sum of `logdets`."""
        return 0.0

    @abstractmethod
    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        """The derivatives of ``−(log|V_OO| + Σ_k x_k'W x_k) / 2``, term by term.

        `x` and `alpha` are as `solve` left them, or the same linear combinations of such pairs.
        `wanted` names the factors of each term to differentiate by.
        """

    def missing_variances(self) -> np.ndarray | None:
        """The conditional variances, zero where observed, if they came as a by-product."""
        return None

    def parts(self) -> list[tuple[np.ndarray | slice, "Inverse"]]:
        """Sets of blocks that can be solved apart, each with its own inverse."""
        return [(slice(None), self)]


class Solver(ABC):
    """What depends only on which cells are observed. Creating one only estimates its cost."""

    name = "direct"
    cost: Cost

    @abstractmethod
    def invert(self, terms: list[Kronecker]) -> Inverse:
        """W for the sum of `terms`."""

    def allow_error(self, error: float) -> None:  # noqa: B027  (optional)
        """Let solves be wrong by this much in x'Wx, and start from the last ones, unless it is 0.

        An infinite error asks only for a rough solution.
        """

    def settle(self, error: float) -> None:  # noqa: B027  (optional)
        """`allow_error`, with as many steps as that takes."""

    def go_on_from(self, other: "Solver", scale: float, guess: np.ndarray) -> None:  # noqa: B027
        """Start where a solver for the same cells ended, whose covariance was `scale`² less.

        The missing cells of `guess`, which is packed, are near the residual's conditional means.
        """
