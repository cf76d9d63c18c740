"""Models that the design of the observations cannot support."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import linalg

from fastarray.cov import Basis, Diagonal, Unstructured
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.observations import Observations, distinct
from fastarray.errors import InputError, list_some, warn
from fastarray.estimation.confounding.wording import describe_term
from fastarray.estimation.diagnostics import warn_of_pairs
from fastarray.estimation.records.means import LeastSquares
from fastarray.solvers.records.changes import Changes
from fastarray.solvers.records.terms import TermMatrix, TermRows

_PROBES = 3  # vectors on which the terms are compared; one might miss what few levels can show
_SPANNED = 1e-8  # the squared sine of a term's angle to the others, if it is no more than rounding
_MOST_ENTRIES, _MOST_PARAMETERS = 3e7, 600  # beyond these, a term is compared by its scale alone


def require_times(data: Observations, terms: list[TermRows]) -> None:
    """Refuse multipliers that are not numbers, and standard errors that are not positive."""
    noise = [
        term for term in terms if term.unit.max() + 1 == data.n_obs or _names_record(term, data)
    ]
    for term in terms:
        spec, times = term.cov.spec[term.index], term.times
        faults = {"missing or infinite": ~np.isfinite(times)}
        if term in noise:
            is_error = spec.scale is not None or len(noise) == 1
            faults |= {"negative": times < 0, "zero": (times == 0) & is_error}
        for fault, which in faults.items():
            if which.any():
                axes = tuple(k for k, m in enumerate(spec.times.shape) if m > 1)
                named = (
                    f", {data.grid.describe(axes)},"
                    if len(axes) == 1 and axes[0] != data.record
                    else ""
                )
                raise InputError(
                    f"The times{named} of term {term.cov.term_keys[term.index]!r} are {fault} in "
                    f"{data.describe_rows(which)}. Correct them, or leave those values out."
                    + " A standard error must be positive."
                    * (term in noise)
                )


def _names_record(term: TermRows, data: Observations) -> bool:
    return any(data.record in slot.components[0].axes for slot in term.independent)


def require_told_apart(data: Observations, terms: list[TermRows]) -> None:
    """Refuse observations that are the same to every term, which would make V singular."""
    codes = [slot.place for term in terms for slot in term.slots]
    codes += [np.unique(term.times, return_inverse=True)[1] for term in terms if np.ptp(term.times)]
    kinds = distinct(codes, data.n_obs)
    if (counts := np.bincount(kinds)).max() > 1:
        pair = np.flatnonzero(kinds == kinds[np.argmax(counts[kinds] > 1)])[:2]
        differing = [k for k, own in enumerate(data.codes[:, pair]) if own[0] != own[1]]
        remedy = "Add a term of noise with Identity() on every axis"
        if data.record is not None:
            traits = ", 'trait': cov.Unstructured()" * (data.record not in differing)
            names = list_some(repr(data.grid.key(k)) for k in differing if k != data.record)
            remedy = (
                f"Let a term name a column in which they differ{f' ({names})' * bool(names)}, or "
                f"add a term of noise, {{'record': cov.Identity(){traits}}}"
            )
        what = (
            data.describe_rows(pair)
            if data.record in (*differing, None)
            else f"the traits of {data.describe_rows(pair)}"
        )
        raise InputError(
            f"No term of cov tells {what} apart, so the model holds that they have the same "
            f"effects ({int(counts[counts > 1].sum()):,} observations are like that). {remedy}."
        )


def _spanning(gram: np.ndarray, own: int, others: np.ndarray) -> np.ndarray:
    """Those of the `others` that span column `own`, given a Gram matrix; none if they do not."""
    others = others[gram.diagonal()[others] > 0]
    if not (others.size and gram[own, own] > 0):
        return others[:0]
    lengths = np.sqrt(gram.diagonal()[others])
    cross = gram[others, own] / lengths / np.sqrt(gram[own, own])
    square = gram[np.ix_(others, others)] / np.outer(lengths, lengths) + 1e-12 * np.eye(len(others))
    weights = linalg.lu_solve(linalg.lu_factor(square), cross)
    return others[np.abs(weights) > 1e-3] if abs(1 - weights @ cross) < _SPANNED else others[:0]


def _directions(term: TermMatrix, probe: np.ndarray) -> Any:
    """The term times a vector; then the same for each parameter, if the term is linear in them."""
    from scipy import sparse

    learned = [c.structure for c in term.rows.cov.of_term(term.rows.index) if c.structure.n_theta]
    kinds = [own.inner if isinstance(own, Basis) else own for own in learned]
    count = sum(own.n_theta for own in kinds)
    is_linear = all(type(own) in (Diagonal, Unstructured) and not own.is_penalised for own in kinds)
    is_small = (
        count < _MOST_PARAMETERS and count * max(s.size for s in term.rows.sections) < _MOST_ENTRIES
    )
    if not (count and is_linear and is_small):
        return sparse.csr_array(term.multiply(probe[:, None]))
    changes = Changes([term], probe)
    return sparse.hstack([sparse.csr_array(changes.dense), changes.sparse], format="csr")


def require_separable(terms: list[TermMatrix], mean: LeastSquares) -> None:
    """Refuse a term that the mean takes up, or that does nothing which others could not do."""
    from scipy import sparse

    cov, n = terms[0].rows.cov, mean.design.shape[0]
    free = [term for term in terms if cov.spec[term.rows.index].scale is None]
    probes = mean.residuals(np.random.default_rng(0).standard_normal((n, _PROBES)))
    for term in free:
        if np.vdot(probes, term.multiply(probes)) < 1e-13 * np.sum(term.variances() @ probes**2):
            raise InputError(
                f"The design cannot separate {describe_term(cov, term.rows.index)} from the mean, "
                "which has an effect for each of its levels. Leave it out of one of them."
            )
    if len(free) < 2:
        return
    # Units differ, and the smallest should count too.
    probes = mean.residuals(probes / np.sqrt(sum(term.variances() for term in terms))[:, None])
    gram: Any = 0.0
    for probe in probes.T:
        each = [_directions(term, probe) for term in free]
        columns = sparse.hstack(each, format="csr")
        columns = columns.toarray() if columns.nnz > 0.2 * n * columns.shape[1] else columns
        products, fitted = (
            sparse.csr_array(x.T @ columns).toarray() for x in (columns, mean.design)
        )
        gram = gram + products - fitted.T @ mean.solve(fitted)
    owners = np.repeat([term.rows.index for term in free], [own.shape[1] for own in each])
    for index in dict.fromkeys(owners.tolist()):
        found = _spanning(gram, int(np.argmax(owners == index)), np.flatnonzero(owners != index))
        if found.size:
            others = list_some(describe_term(cov, t) for t in dict.fromkeys(owners[found].tolist()))
            raise InputError(
                f"The design cannot separate {describe_term(cov, index)} from {others}: the data "
                "can tell only their sum. Leave one of them out."
            )


def warn_of_ridges(cov: CovarianceModel, ends: Iterable[Component]) -> None:
    """Name the fields whose variance has no finite estimate."""
    if places := list_some(map(cov.locate, ends)):
        warn(
            "The fit converged on the boundary of the parameter space: the correlations of "
            f"{places} tend to 1 as the term's variance grows, so that variance is arbitrary. "
            "Differences and their errors are sound; the errors of means are not. Terms for the "
            "trend, such as rows and columns, usually cure this."
        )


def warn_of_unpaired(terms: list[TermRows]) -> int:
    """Name the free covariances of levels that never share a unit, and count them."""
    from scipy import sparse

    total = 0
    for term in terms:
        for slot in term.correlated:
            if isinstance(slot.structure, Unstructured) and not slot.structure.is_penalised:
                present = sparse.csc_array((np.ones(len(term.unit)), (term.unit, slot.place)))
                for c, first, size in zip(slot.components, slot.firsts, slot.sizes, strict=True):
                    own = present[:, first : first + size]
                    pairs = np.argwhere(np.triu((own.T @ own).toarray() == 0))
                    total += warn_of_pairs(term.cov, c, pairs)
    return total
