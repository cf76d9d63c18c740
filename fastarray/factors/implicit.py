"""Known kernels that can be multiplied without their matrix, which is formed only on demand."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from fastarray.factors.known import KnownKernel
from fastarray.factors.spectral import KnownMatrix

_SMALL = 1000  # levels, whose matrix is not worth avoiding


class Implicit(KnownMatrix):
    """Its matrix is formed for eigenvectors, and where products with that are the cheaper.

    Parts are implicit too, so only the levels that a solver needs whole are ever formed.
    """

    is_compact = True

    def __init__(self, size: int) -> None:
        KnownKernel.__init__(self, size)
        self._spectrum = None

    @abstractmethod
    def implicit_product(self, x: np.ndarray) -> np.ndarray:
        """K x for (m, k) columns, in double precision."""

    @abstractmethod
    def implicit_block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """K[rows, columns]."""

    @abstractmethod
    def implicit_draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(m, count) draws from N(0, K), in single precision."""

    @property
    @abstractmethod
    def implicit_flops(self) -> float:
        """What `implicit_product` costs for one column."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """A multiple of the kernel."""

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        """The (m, m) entries."""
        self._require_room_for_matrix()
        return self.implicit_block(np.arange(self.size), np.arange(self.size))

    @property
    def uses_matrix(self) -> bool:  # type: ignore[override]
        """Whether products, blocks and draws come from `matrix`."""
        return self.size <= _SMALL or 2.0 * self.size**2 <= self.implicit_flops

    @property
    def product_flops(self) -> float:
        return super().product_flops if self.uses_matrix else self.implicit_flops

    def multiply(self, x: np.ndarray) -> np.ndarray:
        product = super().multiply if self.uses_matrix else self.implicit_product
        return product(x.astype(float, copy=False)).astype(x.dtype, copy=False)

    def multiply_along(self, x: np.ndarray, axis: int, out: np.ndarray) -> None:
        if self.uses_matrix:
            return super().multiply_along(x, axis, out)
        first = np.moveaxis(x, axis, 0)
        product = self.implicit_product(first.reshape(self.size, -1).astype(float, copy=False))
        np.moveaxis(out, axis, 0)[:] = product.reshape(first.shape)
        return None

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        # A solver that asks for this much of it asks again at every step.
        is_most = 4 * len(rows) * len(columns) >= self.size**2
        if self.uses_matrix or is_most or "matrix" in vars(self):
            return super().block(rows, columns)
        return self.implicit_block(rows, columns)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return super().draw(count, rng) if self.uses_matrix else self.implicit_draw(count, rng)

    def single(self) -> KnownKernel:
        return super().single() if self.uses_matrix else self.scaled(1 / (self.mean_variance or 1))

    def standardised(self, seen: np.ndarray) -> KnownKernel:
        shares = np.bincount(seen, minlength=self.size) / len(seen)
        means = self.implicit_product(shares[:, None])[:, 0]
        offsets = means - means @ shares / 2
        unit = float((self.diagonal() - 2 * offsets) @ shares) or 1.0
        return Centred(self, seen, offsets, 1 / unit, 1 / len(seen), np.arange(self.size))


class Centred(Implicit):
    """``weight · (K[i, j] − offsets[i] − offsets[j]) + constant``, on some `levels` of K.

    The offsets are those that take the mean of the `seen` levels off each effect.
    """

    def __init__(
        self, whole: Implicit, seen: np.ndarray, offsets: np.ndarray, weight: float,
        constant: float, levels: np.ndarray,
    ) -> None:  # fmt: skip
        super().__init__(len(levels))
        self._centring = whole, seen, offsets
        self._weight, self._constant, self._levels = weight, constant, levels
        self._raw, self._offsets = whole.part(levels), weight * offsets[levels] - constant / 2

    @property
    def arguments(self) -> tuple[Any, ...]:
        return *self._centring, self._weight, self._constant, self._levels

    def part(self, levels: np.ndarray) -> Self:
        return type(self)(*self._centring, self._weight, self._constant, self._levels[levels])

    def scaled(self, factor: float) -> Self:
        weight, constant = factor * self._weight, factor * self._constant
        return type(self)(*self._centring, weight, constant, self._levels)

    def diagonal(self) -> np.ndarray:
        return self._weight * self._raw.diagonal() - 2 * self._offsets

    @property
    def implicit_flops(self) -> float:
        return self._raw.implicit_flops

    def implicit_product(self, x: np.ndarray) -> np.ndarray:
        product = self._raw.implicit_product(x)
        product *= self._weight
        product -= self._offsets @ x
        product -= self._offsets[:, None] * x.sum(axis=0)
        return product

    def implicit_block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = self._raw.implicit_block(rows, columns)
        block *= self._weight
        block -= self._offsets[rows, None]
        block -= self._offsets[columns]
        return block

    @cached_property
    def _with_seen(self) -> Implicit:
        whole, seen, _ = self._centring
        return whole.part(np.append(self._levels, seen))

    def implicit_draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        own, seen = np.split(self._with_seen.implicit_draw(count, rng), [self.size])
        common = self._constant**0.5 * rng.standard_normal(count, np.float32)
        return self._weight**0.5 * (own - seen.mean(axis=0)) + common
