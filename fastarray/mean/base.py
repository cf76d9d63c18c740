"""The contract of a mean: what users write, and the terms that it becomes on a grid."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any, cast

import numpy as np

from fastarray.data.covariates import Covariates
from fastarray.data.grid import Grid
from fastarray.data.labels import label_text
from fastarray.mean.rounding import ROUNDING

# A tensor with a label for each dimension. Integer labels are the axes of the data.
Operand = tuple[np.ndarray, tuple[Hashable, ...]]


def contract(operands: Sequence[Operand], output: Sequence[Hashable]) -> np.ndarray:
    """`np.einsum` with any labels."""
    number: dict[Hashable, int] = {}
    arguments: list[Any] = []
    for array, labels in operands:
        arguments += [array, [number.setdefault(label, len(number)) for label in labels]]
    optimize = ("greedy", 2**40) if len(operands) > 1 else False
    return np.einsum(*arguments, [number[label] for label in output], optimize=optimize)


class Mean(ABC):
    """A model for the mean, before it meets the data."""

    @abstractmethod
    def terms(self, grid: Grid) -> list["MeanTerm"]:
        """The terms on this grid, one for each entry of the result's ``coef``."""

    def summands(self) -> list["Mean"]:
        """The parts of a sum."""
        return [self]

    def options(self) -> dict[str, Any]:
        """The arguments that create this mean."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def __add__(self, other: "Mean") -> "Mean":
        if not isinstance(other, Mean):
            return NotImplemented
        return Sum(self.summands() + other.summands())

    def __repr__(self) -> str:
        shown = [
            f"{name}={value!r}" if name in ("axes", "along", "rank") else name
            for name, value in self.options().items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class Sum(Mean):
    """Means added with ``+``."""

    def __init__(self, parts: list[Mean]) -> None:
        self.parts = parts

    def summands(self) -> list[Mean]:
        return self.parts

    def terms(self, grid: Grid) -> list["MeanTerm"]:
        return [term for part in self.parts for term in part.terms(grid)]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class MeanTerm(ABC):
    """One term with its own coefficients, which are stored flat."""

    name: str
    grid: Grid
    size: int
    # The axes along which the term changes.
    axes: tuple[int, ...]

    @abstractmethod
    def value(self, coefficients: np.ndarray) -> np.ndarray:
        """The term, with length 1 on the other axes."""

    @abstractmethod
    def linearise(self, coefficients: np.ndarray) -> list["LinearTerm"]:
        """Linear terms whose columns, in order, are the derivatives by the coefficients."""

    @abstractmethod
    def describe(self, coefficients: np.ndarray) -> Any:
        """The coefficients in the user's terms. Saved fits hold these."""

    @abstractmethod
    def restore(self, description: Any) -> np.ndarray:
        """The inverse of `describe`, up to rounding."""


class LinearTerm(MeanTerm):
    """The contraction of a tensor of coefficients with some designs.

    Each of `labels` names a dimension of the coefficients: an axis of the data, where they are
    free, or the last dimension of one of the `designs`, which `covariates` may describe.
    `noise` says, for the columns of such designs, what share of them may be rounding.
    """

    def __init__(
        self,
        name: str,
        grid: Grid,
        labels: Sequence[Hashable],
        designs: Sequence[Operand] = (),
        covariates: dict[Hashable, Covariates] | None = None,
        noise: dict[Hashable, np.ndarray] | None = None,
    ) -> None:
        self.name, self.grid, self.labels, self.designs = name, grid, tuple(labels), list(designs)
        self.covariates, self.noise = covariates or {}, noise or {}
        sizes: dict[Hashable, int] = dict(enumerate(grid.shape))
        for design, own in designs:
            sizes.update(zip(own, design.shape, strict=True))
        self.shape = tuple(sizes[label] for label in labels)
        self.size = math.prod(self.shape)
        used = {*labels, *(label for _, own in designs for label in own)}
        self.axes = tuple(axis for axis in range(grid.ndim) if axis in used)
        self._spread = [m if axis in used else 1 for axis, m in enumerate(grid.shape)]
        # Whether the coefficients are the term's values, in the order of the cells.
        self._is_plain = not designs and self.labels == self.axes

    def values(self, stack: np.ndarray) -> np.ndarray:
        """The term for each row of (k, size) coefficients."""
        if not self._is_plain:
            coefficients = stack.reshape(len(stack), *self.shape), ("stack", *self.labels)
            stack = contract([coefficients, *self.designs], ("stack", *self.axes))
        return stack.reshape(len(stack), *self._spread)

    def value(self, coefficients: np.ndarray) -> np.ndarray:
        return self.values(coefficients[None])[0]

    def linearise(self, coefficients: np.ndarray) -> list["LinearTerm"]:
        return [self]

    def adjoint(self, stack: np.ndarray) -> np.ndarray:
        """(k, size): the inner products of each array in `stack` with the term's columns."""
        if self._is_plain and list(stack.shape[1:]) == self._spread:
            return stack.reshape(len(stack), self.size)
        arrays = stack, ("stack", *range(self.grid.ndim))
        return contract([arrays, *self.designs], ("stack", *self.labels)).reshape(len(stack), -1)

    def rows(self, cells: Sequence[np.ndarray]) -> Any:
        """The term's columns at cells with these levels on each axis, as a sparse matrix."""
        from scipy import sparse

        count, operands = len(cells[0]), []
        for design, labels in self.designs:
            on_axes = [k for k, label in enumerate(labels) if isinstance(label, int)]
            moved = np.moveaxis(design, on_axes, range(len(on_axes)))
            picked = moved[tuple(cells[cast(int, labels[k])] for k in on_axes)]
            own = [label for label in labels if not isinstance(label, int)]
            operands.append((picked, ("cell", *own) if on_axes else tuple(own)))
        covariates = [label for label in self.labels if not isinstance(label, int)]
        values = contract([(np.ones(count), ("cell",)), *operands], ("cell", *covariates))
        free = [k for k, label in enumerate(self.labels) if isinstance(label, int)]
        numbers = np.moveaxis(np.arange(self.size).reshape(self.shape), free, range(len(free)))
        columns = numbers[tuple(cells[cast(int, self.labels[k])] for k in free)]
        width = values.size // max(count, 1)
        indices = np.broadcast_to(columns, values.shape).ravel()
        return sparse.csr_array(
            (values.ravel(), indices, width * np.arange(count + 1)), (count, self.size)
        )

    def dimensions(self) -> tuple[list[Hashable], list[Any]]:
        """The name and the labels of each dimension of the user's coefficients."""
        grid = self.grid
        names = [grid.names[x] if isinstance(x, int) else x for x in self.labels]
        labels = [
            grid.labels[x] if isinstance(x, int) else self.covariates[x].columns
            for x in self.labels
        ]
        return names, labels

    def coefficient_names(self) -> np.ndarray:
        """Those of the user's coefficients, flat."""
        each = [own or range(m) for own, m in zip(self.dimensions()[1], self.shape, strict=True)]
        names = [", ".join(map(label_text, labels)) or "constant" for labels in product(*each)]
        return np.array(names, dtype=object)

    def along_covariates(
        self, stack: np.ndarray, matrices: dict[Hashable, np.ndarray]
    ) -> np.ndarray:
        """(k, …): flat coefficients, with some of their dimensions multiplied by matrices."""
        pairs = zip(self.labels, self.shape, strict=True)
        tensor = stack.reshape(
            len(stack), *(matrices[x].shape[1] if x in matrices else m for x, m in pairs)
        )
        for position, label in enumerate(self.labels, 1):
            if label in matrices:
                moved = np.tensordot(matrices[label], tensor, (1, position))
                tensor = np.moveaxis(moved, 0, position)
        return tensor

    def in_user_units(self, stack: np.ndarray) -> np.ndarray:
        """(k, …): coefficients of the columns that the user gave, from (k, size) of ours."""
        return self.along_covariates(stack, {x: own.to_basis for x, own in self.covariates.items()})

    def in_own_basis(self, contrasts: np.ndarray) -> np.ndarray:
        """(k, size): functions of our coefficients, from the same functions of the user's."""
        matrices = {label: own.to_basis.T for label, own in self.covariates.items()}
        return self.along_covariates(contrasts, matrices).reshape(len(contrasts), self.size)

    def column_noise(self, counts: np.ndarray) -> np.ndarray:
        """(size,): the length of each column's rounding, on cells with these counts."""
        free = [label for label in self.labels if isinstance(label, int)]
        reach = np.sqrt(LinearTerm(self.name, self.grid, free).adjoint(counts[None]))
        pairs = zip(self.labels, self.shape, strict=True)
        shares = np.full(self.shape, ROUNDING)
        for position, label in enumerate(self.labels):
            if label in self.noise:
                shares += self.noise[label].reshape(-1, *(1,) * (len(self.shape) - position - 1))
        return (shares * reach.reshape([m if x in free else 1 for x, m in pairs])).ravel()

    def describe(self, coefficients: np.ndarray) -> np.ndarray:
        return self.in_user_units(coefficients[None])[0, ...]

    def restore(self, description: np.ndarray) -> np.ndarray:
        tensor = description
        for position, label in enumerate(self.labels):
            if (own := self.covariates.get(label)) is not None:
                moved = np.moveaxis(tensor, position, 0)[own.independent]
                flat = np.linalg.solve(own.to_basis[own.independent], moved.reshape(len(moved), -1))
                tensor = np.moveaxis(flat.reshape(moved.shape), 0, position)
        return tensor.reshape(self.size)

    def log_column_scales(self) -> np.ndarray:
        """(size,): the log length of what each user's column adds to the earlier ones."""
        total = np.zeros(self.shape)
        for position, label in enumerate(self.labels):
            if (own := self.covariates.get(label)) is not None:
                logs = -np.log(np.abs(own.to_basis[own.independent].diagonal()))
                total += logs.reshape(-1, *(1,) * (len(self.shape) - position - 1))
        return total.ravel()
