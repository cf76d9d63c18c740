"""Reading ``M' B L' = 0``, and reducing it to the contrasts that the data can estimate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastarray.arguments import as_floats
from fastarray.errors import InputError, list_some, warn
from fastarray.estimation.estimate import Estimate
from fastarray.inference.contrasts import formula_of
from fastarray.inference.uncertainty import linear_term
from fastarray.mean.formula import Formula
from fastarray.mean.rounding import ROUNDING, combine, noise_of, orthonormal_mixes

_NEGLIGIBLE = 1e-8  # of a contrast of length 1; a constraint that fixes it leaves far less
_OUTSIDE = 1e-6  # of an orthonormal basis; a row or column with less has no part in it


@dataclass(frozen=True)
class Hypothesis:
    """That (s, r, β) independent and estimable `contrasts` of the fitted coefficients are zero.

    They are s responses by r contrasts of covariates. Where the estimable ones form no such
    table, `is_table` is False and s is 1.
    """

    contrasts: np.ndarray
    is_table: bool = True

    @property
    def count(self) -> int:
        """The number of contrasts."""
        return math.prod(self.contrasts.shape[:2])


def _slices(contrasts: np.ndarray, axis: int) -> np.ndarray:
    """A column for each slice along one axis."""
    rows = np.moveaxis(contrasts, axis, 0)
    return rows.reshape(len(rows), math.prod(rows.shape[1:])).T


def _without_repeats(contrasts: np.ndarray, axis: int) -> np.ndarray:
    columns = _slices(contrasts, axis)
    noise = _NEGLIGIBLE + ROUNDING * np.linalg.norm(columns, axis=0)
    return contrasts.compress(orthonormal_mixes(columns, noise).any(axis=1), axis)


def _independent(contrasts: np.ndarray) -> Hypothesis:
    """(s, r, p) contrasts, less what the constraints on terms that overlap make zero."""
    contrasts = _without_repeats(_without_repeats(contrasts, 0), 1)
    flat = _without_repeats(contrasts.reshape(1, -1, contrasts.shape[-1]), 1)
    is_table = flat.size == contrasts.size
    contrasts = contrasts if is_table else flat
    # Orthonormal rows and columns test the same, and have a well-conditioned covariance.
    for axis in (0, 1, 0) if contrasts.size else ():
        mixes = orthonormal_mixes(_slices(contrasts, axis), np.zeros(contrasts.shape[axis]))
        contrasts = np.moveaxis(np.tensordot(mixes, contrasts, (0, axis)), 0, axis)
    return Hypothesis(contrasts, is_table)


def _side(mixes: np.ndarray, axis: int) -> np.ndarray:
    """A basis of what (k, s, r) orthonormal matrices involve along one of their sides."""
    vectors, strengths, _ = np.linalg.svd(_slices(mixes, axis).T, full_matrices=False)
    return vectors[:, strengths > _OUTSIDE]


def _estimable_part(contrasts: np.ndarray, mixes: np.ndarray) -> Hypothesis:
    """The (k, s·r) `mixes` of (s, r, p) contrasts, as a table if they form one."""
    mixes = np.linalg.qr(mixes.T)[0].T
    if len(mixes):
        rows, columns = (_side(mixes.reshape(-1, *contrasts.shape[:2]), axis) for axis in (1, 2))
        if rows.shape[1] * columns.shape[1] == len(mixes):
            return _independent(
                np.einsum("si,rj,srp->ijp", rows, columns, contrasts, optimize=True)
            )
    flat = mixes @ contrasts.reshape(-1, contrasts.shape[-1])
    return Hypothesis(_independent(flat[None]).contrasts, False)


def _checked(hypothesis: Hypothesis, asked: int, name: str, unknown: np.ndarray) -> Hypothesis:
    """Say so if only some of the `asked` contrasts are left, for want of `unknown` coefficients."""
    count = hypothesis.count
    cause = f"no observation determines coefficient {list_some(map(repr, unknown))} of {name}"
    if not asked:
        raise InputError(
            f"The hypothesis cannot be tested: the coefficients of {name} that it involves are "
            "confounded with other terms or covariates. Remove those, or test other contrasts."
        )
    if not count:
        raise InputError(
            f"The hypothesis cannot be tested, since no part of it is estimable: {cause}. Test "
            "other contrasts."
        )
    if count < asked:
        warn(
            f"Only the estimable part of the hypothesis is tested, {count} of its {asked} "
            f"contrasts: {cause}. To choose the part yourself, change L or M."
        )
    return hypothesis


def _of_formula(estimate: Estimate, L: Any, index: int, M: Any) -> Hypothesis:
    from scipy import sparse

    (model, from_fitted), left = formula_of(estimate), np.atleast_2d(as_floats(L, "L"))
    if index not in (0, -1) or M is not None or left.shape[1:] != (model.size,):
        raise InputError(
            f"A formula is one term, with {model.size} coefficients as the columns of L. Leave out "
            f"term and M; L has shape {left.shape}."
        )
    if not (np.isfinite(left).all() and left.any()):
        raise InputError("L must be finite and not zero.")
    to_errors = model.null.to_errors
    noise = ROUNDING * np.linalg.norm(np.abs(left) @ abs(to_errors), axis=1)
    rows = left[orthonormal_mixes((left @ to_errors).T, noise).any(axis=1)]
    found = model.null.estimable_mixes(rows) @ rows
    found = orthonormal_mixes((found @ to_errors).T, np.zeros(len(found))).T @ found
    unknown = left.any(axis=0) & ~model.null.estimable(sparse.eye_array(model.size))
    names = np.array(model.spec.names, dtype=object)[unknown]
    return _checked(Hypothesis((found @ from_fitted)[None]), len(rows), "the formula", names)


def _in_basis(rows: np.ndarray, bases: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Orthonormal contrasts of our coefficients, for `rows` of the user's; and their noise.

    The user's can be all but parallel, as the coefficients of the powers of a year are.
    """
    if rows.shape[0] >= rows.shape[1] == np.linalg.matrix_rank(rows):
        return np.eye(math.prod(basis.shape[1] for basis in bases)), 0.0
    own = bound = rows.reshape(len(rows), *map(len, bases))
    for basis in bases:
        own, bound = np.tensordot(own, basis, (1, 0)), np.tensordot(abs(bound), abs(basis), (1, 0))
    own, noise = (
        own.reshape(len(rows), -1).T,
        ROUNDING * np.linalg.norm(bound.reshape(len(rows), -1), axis=1),
    )
    mixes = orthonormal_mixes(own, noise)
    return combine(own, mixes).T, noise_of(mixes, noise).max(initial=0.0)


def read_hypothesis(estimate: Estimate, L: Any, index: int, M: Any) -> Hypothesis:
    """Check the user's matrices against a term, and warn if only a part can be tested."""
    if isinstance(estimate.mean.spec, Formula):
        return _of_formula(estimate, L, index, M)
    mean, term = estimate.mean, linear_term(estimate, index)
    on_replicates = [own[-1] for _, own in term.designs if own[0] == 0 or len(own) == 1]
    side = term.labels.index(on_replicates[0]) if on_replicates else None

    def as_matrices(stack: np.ndarray) -> np.ndarray:
        """(k, m, q), from (k, …) coefficients."""
        moved = stack[..., None] if side is None else np.moveaxis(stack, side + 1, -1)
        return moved.reshape(len(stack), -1, moved.shape[-1])

    unknown = mean.unknown(index)
    numbers = as_matrices(np.arange(unknown.size).reshape(1, *unknown.shape))[0]
    m, q = numbers.shape
    left = np.atleast_2d(as_floats(L, "L"))
    right = np.eye(m) if M is None else np.atleast_1d(as_floats(M, "M"))
    right = right[:, None] if right.ndim == 1 else right
    if (left.ndim, right.ndim) != (2, 2) or (left.shape[1], len(right)) != (q, m):
        raise InputError(
            f"The coefficients of {term.name} form a {m} × {q} matrix B, so M' B L' needs L with "
            f"{q} column(s) and M with {m} row(s); they have shapes {left.shape} and {right.shape}."
        )
    if not (np.isfinite(left).all() and np.isfinite(right).all() and left.any() and right.any()):
        raise InputError("L and M must be finite and not zero.")
    involved = np.sort(numbers[np.ix_(right.any(axis=1), left.any(axis=0))], axis=None)
    names = term.coefficient_names()[involved[unknown.ravel()[involved]]]

    bases = [
        term.covariates[label].to_basis if label in term.covariates else np.eye(size)
        for label, size in zip(term.labels, term.shape, strict=True)
    ]
    left, left_noise = _in_basis(left, [] if side is None else [bases.pop(side)])
    right, right_noise = _in_basis(right.T, bases)
    each = np.eye(mean.size)[mean.is_linear]
    own = mean.reported(each, index)
    contrasts = np.moveaxis(right @ as_matrices(own.reshape(-1, *term.shape)) @ left.T, 0, -1)
    found = whole = _independent(contrasts)
    if len(names):
        rounding = (ROUNDING + left_noise + right_noise) * np.linalg.norm(
            mean.null.directions.T @ own, axis=1
        )
        mixes = mean.null.estimable_mixes(contrasts.reshape(-1, len(each)), rounding)
        found = _estimable_part(contrasts, mixes.toarray())
    found = Hypothesis(found.contrasts @ each, found.is_table)
    return _checked(found, whole.count, term.name, names)
