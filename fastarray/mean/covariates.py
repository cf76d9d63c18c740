"""Checking a user's design, aligning it by label, and making it orthonormal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from fastarray.arguments import as_floats, axis_labels
from fastarray.data.grid import Axes, Grid, match_labels
from fastarray.errors import InputError, list_some, warn
from fastarray.mean.base import Covariates, LinearTerm

_COLLINEAR = 1e-10  # a column this near the span of the others differs from it only by rounding


@dataclass(frozen=True)
class GivenDesign:
    """Covariates as the user gave them, with any labels of each dimension."""

    values: np.ndarray
    labels: list[list[Any] | None]

    @classmethod
    def read(cls, design: Any, what: str) -> "GivenDesign":
        """Copy an array, a Series, a DataFrame or a DataArray."""
        if isinstance(design, GivenDesign):
            return design
        if hasattr(design, "to_frame") and hasattr(design, "iloc"):
            design = design.to_frame()
        if hasattr(design, "select_dtypes"):
            text = design.columns.difference(design.select_dtypes(["number", "bool"]).columns)
            if len(text):
                raise InputError(
                    f"{what} has columns that are not numbers: {list_some(text)}. "
                    "Code them first, for instance with pandas.get_dummies."
                )
        values = np.array(as_floats(design, what))
        return cls(values, [axis_labels(design, axis) for axis in range(values.ndim)])

    def aligned(self, grid: Grid, axes: Axes, what: str) -> tuple[np.ndarray, Covariates]:
        """The design as (levels of each of `axes`, …, columns), and its columns."""
        values, labels = self.values, self.labels
        if values.ndim == len(axes):
            values, labels = values[..., None], [*labels, None]
        expected = ", ".join(str(grid.shape[axis]) for axis in axes)
        wrong_shape = InputError(
            f"{what} has shape {self.values.shape}, but needs ({expected}, q): a row for each "
            f"level of {grid.describe(axes)} and at least one column."
        )
        if values.ndim != len(axes) + 1 or values.shape[-1] == 0:
            raise wrong_shape
        for position, axis in enumerate(axes):
            own, wanted = labels[position], grid.labels[axis]
            if own is not None and wanted is not None:
                values = values.take(_rows(own, grid, axis, what), position)
            elif values.shape[position] != grid.shape[axis]:
                raise wrong_shape
        columns = labels[-1] or list(range(values.shape[-1]))
        broken = ~np.isfinite(values.reshape(-1, len(columns)))
        if broken.any():
            names = [repr(columns[j]) for j in np.flatnonzero(broken.any(axis=0))]
            levels = grid.describe_levels(axes, np.flatnonzero(broken.any(axis=1)))
            raise InputError(
                f"{what} is missing or infinite in column {list_some(names)}, at {levels} of "
                f"{grid.describe(axes)}. Fill these in, or leave those levels out."
            )
        labelled = tuple(
            axis
            for axis, own in zip(axes, labels, strict=False)
            if own is not None and grid.labels[axis] is not None and own != list(range(len(own)))
        )
        return values, Covariates(what, columns, np.eye(len(columns)), labelled)


def _rows(labels: list[Any], grid: Grid, axis: int, what: str) -> np.ndarray:
    found = match_labels(grid.level_labels((axis,)), labels)
    # pandas numbers rows that were given no labels; such rows go by position.
    if (found < 0).any() and labels == list(range(grid.shape[axis])):
        return np.arange(len(labels))
    if (found < 0).any():
        lacking = grid.describe_levels((axis,), np.flatnonzero(found < 0))
        raise InputError(f"{what} has no row for {lacking} of {grid.describe((axis,))}. Add them.")
    if len(set(labels)) < len(labels):
        raise InputError(f"{what} repeats labels of {grid.describe((axis,))}. Keep one row each.")
    return found


def well_conditioned(term: LinearTerm) -> LinearTerm:
    """The same term with orthonormal designs, so that years or powers cost no precision."""
    designs, covariates = [], {}
    for values, labels in term.designs:
        basis, covariates[labels[-1]] = _orthonormal(values, term.covariates[labels[-1]])
        designs.append((basis, labels))
    return LinearTerm(term.name, term.grid, term.labels, designs, covariates)


def _orthonormal(values: np.ndarray, given: Covariates) -> tuple[np.ndarray, Covariates]:
    """A basis for the columns of a design, found in order so that each keeps its meaning."""
    what, columns = given.what, given.columns
    flat = values.reshape(-1, len(columns))
    lengths = np.linalg.norm(flat, axis=0)
    kept = np.flatnonzero(lengths > 0)
    while kept.size:
        basis, triangle = np.linalg.qr(flat[:, kept] / lengths[kept])
        fresh = np.abs(triangle.diagonal()) > _COLLINEAR
        if fresh.all() and len(fresh) == len(kept):
            break
        kept = np.delete(kept, np.argmin(np.append(fresh, False)))
    if kept.size == 0:
        raise InputError(f"{what} is zero throughout. Leave it out of the mean.")
    if len(kept) < len(columns):
        spanned = np.setdiff1d(np.arange(len(columns)), kept)
        weights = basis.T @ flat[:, spanned] / np.maximum(lengths[spanned], np.finfo(float).tiny)
        partners = kept[np.abs(linalg.solve_triangular(triangle, weights)).max(axis=1) > 1e-6]
        warn(
            f"{what} is collinear: column {list_some(repr(columns[j]) for j in spanned)} is "
            + (
                f"spanned by {list_some(repr(columns[j]) for j in partners)}"
                if partners.size
                else "zero"
            )
            + ", so its coefficients are set to zero. Leave it out."
        )
    # A positive diagonal makes the basis unique, whichever LAPACK found it.
    signs = np.sign(triangle.diagonal())
    basis, triangle = basis * signs, triangle * signs[:, None]
    # Entries of order one keep the coefficients on the scale of the data.
    size = np.sqrt(len(flat))
    to_basis = np.zeros((len(columns), len(kept)))
    to_basis[kept] = (
        size * linalg.solve_triangular(triangle, np.eye(len(kept))) / lengths[kept, None]
    )
    return (size * basis).reshape(*values.shape[:-1], -1), replace(given, to_basis=to_basis)
