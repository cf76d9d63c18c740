"""The derivatives of a factor by its parameters, which are never held all at once."""

from collections.abc import Callable, Iterator

import numpy as np

from fastarray.factors.base import Factor

_BATCH_ENTRIES = 2**17  # made at a time: more spare the interpreter, fewer stay in the cache


class Tangents:
    """The tangents ``dΣ_j = ∂Σ/∂θ_j`` of a factor, for j = 1 … `count`.

    Parameters
    ----------
    factor : Factor
    count : int
    take : callable
        Makes the (k, …) tangents for a slice of the parameters, in the factor's coordinates.
    contract : callable, optional
        A cheaper form of the method of that name.
    """

    def __init__(
        self,
        factor: Factor,
        count: int,
        take: Callable[[slice], np.ndarray],
        contract: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.factor, self.count, self.take, self._contract = factor, count, take, contract

    @classmethod
    def listed(cls, factor: Factor, tangents: np.ndarray) -> "Tangents":
        """From (count, …) tangents that are few or small enough to hold."""
        return cls(factor, len(tangents), tangents.__getitem__)

    def batches(self, entries: int | None = None) -> Iterator[slice]:
        """Runs of parameters that are few enough to make together, at `entries` numbers each."""
        step = max(1, _BATCH_ENTRIES // (entries or self.factor.coordinates().size))
        return (slice(first, min(first + step, self.count)) for first in range(0, self.count, step))

    def multiply(self, x: np.ndarray, axis: int, out: np.ndarray) -> None:
        """``out[j] = dΣ_j x`` along `axis`, where `x` is (1, …) and `out` is (count, …)."""
        for which in self.batches():
            out[which] = self.factor.multiply_tangents(self.take(which), x, axis)

    def contract(self, gradients: np.ndarray) -> np.ndarray:
        """(k, count): ``tr(Γ dΣ_j)`` for each of (k, …) gradients Γ."""
        if self._contract is not None:
            return self._contract(gradients)
        flat, out = gradients.reshape(len(gradients), -1), np.empty((len(gradients), self.count))
        for which in self.batches():
            out[:, which] = flat @ self.take(which).reshape(-1, flat.shape[1]).T
        return out
