"""Making a user's designs orthonormal, and taking large offsets out of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastarray.data.covariates import Covariates
from fastarray.errors import InputError, list_some, warn
from fastarray.mean.base import LinearTerm, MeanTerm
from fastarray.mean.rounding import column_noise, combine, noise_of, orthonormal_mixes

_FAR_FROM_ZERO = 10.0  # standard deviations; a nearer covariate costs at most two digits as it is
_PARTNER = 1e-6  # the least share of a spanned column for which another is named with it


@dataclass(frozen=True)
class Offset:
    """What centring took out of a term, and a term of free values, the `host`, holds instead.

    `source` and `host` are the terms' positions, and `removed` takes the source's coefficients.
    """

    source: int
    host: int
    removed: LinearTerm


def _flat(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A design as a matrix, and the noise of its columns."""
    flat = values.reshape(-1, values.shape[-1])
    return flat, column_noise(
        flat.ravel(), np.tile(np.arange(flat.shape[1]), len(flat)), flat.shape[1]
    )


def _with_basis(
    term: LinearTerm, position: int, flat: np.ndarray, mixes: np.ndarray, noise: np.ndarray
) -> LinearTerm:
    """The term with ``flat @ mixes`` in place of one design."""
    values, labels = term.designs[position]
    # Entries of order one keep the coefficients on the scale of the data.
    size, label, designs = np.sqrt(len(flat)), labels[-1], list(term.designs)
    designs[position] = size * combine(flat, mixes).reshape(*values.shape[:-1], -1), labels
    covariates = term.covariates | {label: replace(term.covariates[label], to_basis=size * mixes)}
    noises = term.noise | {label: noise_of(mixes, noise)}
    return LinearTerm(term.name, term.grid, term.labels, designs, covariates, noises)


def _warn_of_collinear(flat: np.ndarray, mixes: np.ndarray, given: Covariates) -> None:
    spanned, lengths = np.flatnonzero(~mixes.any(axis=1)), np.linalg.norm(flat, axis=0)
    shares = np.abs(mixes @ (combine(flat, mixes).T @ flat[:, spanned])) * lengths[:, None]
    partners = np.flatnonzero((shares > _PARTNER * lengths[spanned]).any(axis=1))
    names = [list_some(repr(given.columns[j]) for j in own) for own in (spanned, partners)]
    warn(
        f"{given.what} is collinear: column {names[0]} is "
        + (f"spanned by {names[1]}" if partners.size else "zero")
        + ", so its coefficients are set to zero. Leave it out."
    )


def orthonormal(term: LinearTerm) -> LinearTerm:
    """The same term with orthonormal designs, so that years or powers cost no precision."""
    for position, (values, labels) in enumerate(term.designs):
        (flat, noise), given = _flat(values), term.covariates[labels[-1]]
        mixes = orthonormal_mixes(flat, noise)
        if mixes.size == 0:
            raise InputError(f"{given.what} is zero throughout. Leave it out of the mean.")
        if mixes.shape[1] < len(mixes):
            _warn_of_collinear(flat, mixes, given)
        term = _with_basis(term, position, flat, mixes, noise)
    return term


def _centred(
    given: LinearTerm, term: LinearTerm, hosts: dict[int, set[int]]
) -> tuple[LinearTerm, int, LinearTerm] | None:
    """An `orthonormal` term less the offsets of one design, their host, and what they were."""
    for position, (values, labels) in enumerate(given.designs):
        used = term.covariates[labels[-1]].to_basis.any(axis=1)
        flat = values.reshape(-1, values.shape[-1])
        centre = flat.mean(axis=0)
        centre *= (np.abs(centre) > _FAR_FROM_ZERO * flat.std(axis=0)) & (flat != flat[0]).any(0)
        others = [x for k, (_, own) in enumerate(given.designs) if k != position for x in own]
        axes = {x for x in (*given.labels, *others) if isinstance(x, int)}
        host = next((index for index, own in hosts.items() if axes <= own), None)
        if host is None or not centre[used].any():
            continue
        noise, flat = _flat(values)[1], (flat - centre) * used
        mixes = orthonormal_mixes(flat, noise)
        # Columns that differ by a constant would no longer be told apart.
        if mixes.shape[1] == used.sum():
            term = _with_basis(term, position, flat, mixes, noise)
            designs = list(term.designs)
            designs[position] = centre @ term.covariates[labels[-1]].to_basis, labels[-1:]
            return term, host, LinearTerm(term.name, term.grid, term.labels, designs)
    return None


def well_conditioned(given: Sequence[MeanTerm]) -> tuple[list[MeanTerm], list[Offset]]:
    """Terms with the same span, whose covariates are orthonormal and, if they can be, near zero."""
    linear = {index: term for index, term in enumerate(given) if isinstance(term, LinearTerm)}
    hosts = {index: set(term.axes) for index, term in linear.items() if not term.designs}
    terms, offsets = list(given), []
    for index, term in linear.items():
        terms[index] = own = orthonormal(term)
        if hosts and (found := _centred(term, own, hosts)):
            terms[index] = found[0]
            offsets.append(Offset(index, *found[1:]))
    return terms, offsets
