"""Kronecker products of factors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastarray.factors.base import Factor, empty_like, scaled
from fastarray.factors.spectral import IdentityFactor


@dataclass(frozen=True)
class Term:
    """``scale · ⊗ factors`` on the caller's array; each factor is keyed by the axes it joins."""

    scale: float
    factors: dict[tuple[int, ...], Factor]

    def take(self, levels: dict[tuple[int, ...], np.ndarray]) -> "Term":
        """The term on some levels of each factor."""
        return Term(self.scale, {axes: f.take(levels[axes]) for axes, f in self.factors.items()})


@dataclass
class TermGradient:
    """Derivatives by a term's log scale, and by some of its factors, under their keys."""

    log_scale: float
    factors: dict[Any, Any]

    def plus(self, other: "TermGradient", weight: float = 1.0) -> "TermGradient":
        """The sum with a multiple of another."""
        factors = {key: own + weight * other.factors[key] for key, own in self.factors.items()}
        return TermGradient(self.log_scale + weight * other.log_scale, factors)

    __add__ = plus


@dataclass(frozen=True)
class Kronecker:
    """``scale · ⊗ factors`` on stacks of arrays (k, m0, m1, …): factor j acts on axis j + 1."""

    scale: float
    factors: list[Factor]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one array."""
        return tuple(factor.size for factor in self.factors)

    def logdet(self) -> float:
        """The log-determinant."""
        cells = math.prod(self.shape)
        own = sum(cells // factor.size * factor.logdet() for factor in self.factors)
        return cells * math.log(self.scale) + own

    def inflation(self) -> float:
        """The typical ratio of a cell's variance to its variance given all the others."""
        return math.prod(factor.inflation() for factor in self.factors)

    def _chain(
        self, method: str, scale: float, x: np.ndarray, out: np.ndarray | None
    ) -> np.ndarray:
        out = empty_like(x) if out is None else out
        active = [
            (k, f) for k, f in enumerate(self.factors, 1) if not isinstance(f, IdentityFactor)
        ]
        if not active:
            return scaled(x, scale, out)
        for axis, factor in active:
            getattr(factor, method)(x, axis, out, scale)
            x, scale = out, 1.0
        return out

    def multiply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """V x; `out` may be `x`."""
        return self._chain("multiply", self.scale, x, out)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """V⁻¹ x; `out` may be `x`."""
        return self._chain("solve", 1 / self.scale, x, out)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn white noise, in place, into draws from N(0, V)."""
        for axis, factor in enumerate(self.factors, 1):
            if not isinstance(factor, IdentityFactor):
                factor.colour(noise, axis)
        return scaled(noise, math.sqrt(self.scale), noise)

    def without(self, index: int) -> "Kronecker":
        """The product with one factor replaced by the identity."""
        factors = list(self.factors)
        factors[index] = IdentityFactor(factors[index].size)
        return Kronecker(self.scale, factors)

    def on_blocks(self, blocks: np.ndarray) -> "Kronecker":
        """The product on some levels of its first factor."""
        return Kronecker(self.scale, [self.factors[0].take(blocks), *self.factors[1:]])
