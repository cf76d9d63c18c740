"""Weighted averages over some axes of an array."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Average:
    """Weights for each axis that is averaged over, which is kept with length 1.

    They broadcast against the array, and may differ along other axes too: the environments that
    make up a mean can depend on the trait. Those of axis 0 and of the other axes are kept apart.
    """

    weights: dict[int, np.ndarray] = field(default_factory=dict)

    def shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """That of the averages of an array."""
        return tuple(1 if axis in self.weights else m for axis, m in enumerate(shape))

    def of(self, stack: np.ndarray) -> np.ndarray:
        """For each array of a (k, …) stack."""
        return (
            self.spread(stack).sum(tuple(k + 1 for k in self.weights), keepdims=True)
            if self.weights
            else stack
        )

    def spread(self, stack: np.ndarray) -> np.ndarray:
        """The adjoint of `of`."""
        for weights in self.weights.values():
            stack = stack * weights
        return stack

    def within(self, axes: set[int]) -> "Average":
        """The average over those of its axes that are among some."""
        return Average({axis: own for axis, own in self.weights.items() if axis in axes})

    def apart(self) -> tuple["Average", "Average"]:
        """The average over the other axes, and that over axis 0."""
        return self.within(set(self.weights) - {0}), self.within({0})

    def __or__(self, other: "Average") -> "Average":
        return Average(self.weights | other.weights)
