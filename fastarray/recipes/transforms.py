"""Scales on which counts and skewed values are nearer to normal."""

from dataclasses import dataclass

import numpy as np

from fastarray.data.array import ArrayData
from fastarray.errors import InputError

# In the order of their strength.
NAMES = (None, "sqrt", "log")
_LEAST_RANGE = 3.0  # the ratio of high to low values, within which every scale is nearly linear
_MILD_SKEWNESS = 0.5
_TELLING = 60  # values of which none is negative, for the missing ones to be taken as such too
_SAMPLE = 20_000  # values, which show the shape of their distribution well enough


@dataclass(frozen=True)
class Transform:
    """None, the square root, or the logarithm after adding an `offset`."""

    name: str | None
    offset: float = 0.0
    # Later data may lie where there is no transform, and then count as this.
    least: float = 0.0
    may_be_negative: bool = False

    @classmethod
    def of(cls, name: str | None, seen: np.ndarray) -> "Transform":
        """For these observed values, none of which is negative unless `name` is None."""
        if name != "log":
            return cls(name, may_be_negative=bool(seen.size < _TELLING or seen.min() < 0))
        smallest = float(np.min(seen, where=seen > 0, initial=np.inf if seen.any() else 1.0))
        # For counts this gives log(y + 1).
        return cls(name, 0.0, smallest / 2) if seen.all() else cls(name, smallest)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """To the scale of the fit."""
        if self.name is None:
            return values
        values = np.maximum(values, self.least)
        return np.sqrt(values) if self.name == "sqrt" else np.log(values + self.offset)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Back to the scale of the data. It keeps the order, and so quantiles."""
        if self.name is None:
            return values if self.may_be_negative else np.maximum(values, 0.0)
        if self.name == "sqrt":
            return np.square(np.maximum(values, 0.0))
        with np.errstate(over="ignore"):
            return np.maximum(np.exp(values) - self.offset, 0.0)


def _plausible(seen: np.ndarray) -> list[Transform]:
    """The transforms worth trying on these observed values, in the order of their strength."""
    low, high = np.quantile(seen[:: seen.size // _SAMPLE + 1], [0.01, 0.99])
    is_wide = seen.min() >= 0 and high > _LEAST_RANGE * low
    # Of two values, any transform is a linear one.
    has_shape = np.any((seen > seen.min()) & (seen < seen.max()))
    return [Transform.of(name, seen) for name in NAMES[: None if is_wide and has_shape else 1]]


def read_transforms(given: object, data: ArrayData) -> list[Transform]:
    """Those that the argument `transform` leaves to choose from."""
    name, seen = None if given == "none" else given, data.values[data.observed]
    if name == "auto":
        return _plausible(seen)
    if name not in NAMES:
        raise InputError(f"transform must be 'auto', None, 'sqrt' or 'log', not {given!r}.")
    if name is not None and seen.min() < 0:
        cells = np.flatnonzero(data.values < 0)
        raise InputError(
            f"transform={name!r} needs values that are not negative, and y is negative at "
            f"{data.grid.describe_levels(tuple(range(data.grid.ndim)), cells)}. Use transform=None."
        )
    return [Transform.of(NAMES[NAMES.index(name)], seen)]


def likeliest(transforms: list[Transform], seen: np.ndarray) -> Transform:
    """A first guess among them: for skewed values the middle one, which lies beside both others."""
    own = seen[:: seen.size // _SAMPLE + 1]
    own = own - own.mean()
    own /= np.abs(own).max() or 1.0
    is_skewed = np.mean(own**3) > _MILD_SKEWNESS * np.mean(own**2) ** 1.5
    return transforms[len(transforms) // 2 if is_skewed else 0]
