"""How one model lies within another: not at all, regularly, or where χ² does not hold."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from fastarray.cov import AR1, Basis, FactorAnalytic, Identity
from fastarray.cov.base import Structure
from fastarray.cov.model import Component
from fastarray.data.observations import distinct
from fastarray.errors import InputError
from fastarray.estimation.degeneracy import boundaries
from fastarray.estimation.records.means import LeastSquares, bind_mean
from fastarray.estimation.warm_start import warm_theta
from fastarray.inference.contrasts import is_linear
from fastarray.inference.replication import Replication, Sample, count_distinct
from fastarray.solvers.records.terms import TermRows

_MOST_LEVELS = 50  # of a matrix that the larger model is asked to imitate
_UNLIKE = 0.02  # a gap between standardised matrices, ten times what a warm start leaves
_OUTSIDE = 1e-6  # of a mean's length: more than rounding leaves of one that a design spans
_CLEAR = 3.0  # times the eigenvalue that noise alone would give a factor


class _Part(NamedTuple):
    """A structure, in words that mean the same in any fit of the data."""

    columns: tuple[Any, ...]
    text: str


def _part(model: Replication, c: Component) -> _Part:
    return _Part(tuple(map(model.estimate.cov.grid.key, c.axes)), repr(c.structure))


def _signature(model: Replication, term: TermRows) -> tuple[int, frozenset[_Part]]:
    """A term as its number of effects, and its structures other than `Identity`."""
    slots = (slot for slot in term.slots if not isinstance(slot.structure, Identity))
    return model.n_effects(term.index), frozenset(_part(model, s.components[0]) for s in slots)


def _terms(model: Replication) -> Counter[tuple[int, frozenset[_Part]]]:
    return Counter(_signature(model, term) for term in model.terms)


def _only_in(model: Replication, other: Replication) -> list[Component]:
    """The components that have no counterpart in the other model."""
    theirs = {(_part(other, c), c.group) for c in other.estimate.cov.components}
    own = (c for term in model.terms for slot in term.slots for c in slot.components)
    return [
        c
        for c in own
        if (_part(model, c), c.group) not in theirs and not isinstance(c.structure, Identity)
    ]


def match_observations(small: Replication, large: Replication) -> np.ndarray | None:
    """(n,): the smaller fit's observation that each of the larger's is; None if ties hide it."""
    pair, n = (small.data, large.data), small.data.n_obs
    values = np.unique_inverse(np.concatenate([data.values for data in pair]))[1]
    if np.array_equal(values[:n], values[n:]):
        return np.arange(n)
    columns = [{data.grid.key(k): k for k in range(data.grid.ndim)} for data in pair]
    keys = values
    for name in (name for name in columns[0] if name in columns[1]):
        labels = [
            np.array([str(x) for x in data.grid.level_labels((own[name],))])[data.codes[own[name]]]
            for data, own in zip(pair, columns, strict=True)
        ]
        finer = distinct([keys, np.unique_inverse(np.concatenate(labels))[1]], 2 * n)
        # The rows of a table may have been numbered afresh.
        if np.array_equal(np.sort(finer[:n]), np.sort(finer[n:])):
            keys = finer

    def are_ties_alike(model: Replication, own: np.ndarray) -> bool:
        data = model.data
        codes = [data.codes[k] for k in range(data.grid.ndim) if k != data.record]
        return count_distinct([own, *codes], n) == count_distinct([own], n)

    if not (are_ties_alike(small, keys[:n]) or are_ties_alike(large, keys[n:])):
        return None
    order = np.empty(n, dtype=np.int64)
    order[np.argsort(keys[n:], kind="stable")] = np.argsort(keys[:n], kind="stable")
    return order


def _spans_mean(small: Replication, large: Replication, order: np.ndarray) -> bool:
    if not (is_linear(small.estimate) and is_linear(large.estimate)):
        return True
    inner, outer = (bind_mean(own.estimate.mean.spec, own.data).basis for own in (small, large))
    probe = (inner @ np.random.default_rng(0).normal(size=inner.shape[1]))[order]
    left = LeastSquares(outer).residuals(probe)
    return bool(np.linalg.norm(left) <= _OUTSIDE * np.linalg.norm(probe))


def _imitates_matrices(small: Replication, large: Replication) -> bool:
    """Whether each of the smaller model's matrices is one that the larger allows on its axes."""
    inner, outer = small.estimate.cov, large.estimate.cov
    before = {_part(small, c).columns: c for c in inner.components}
    if (
        max(inner.n_terms, outer.n_terms) > 1
        or any(cov.spec[0].by is not None for cov in (inner, outer))
        or (inner.cells.shape, inner.cells.names) != (outer.cells.shape, outer.cells.names)
        or any(len(c.structure.levels.seen) > _MOST_LEVELS for c in outer.varying())
    ):
        return True
    old, theta = small.estimate.point.theta, large.estimate.point.theta
    try:
        with np.errstate(all="ignore"):
            theta = warm_theta(outer, theta, inner, old)
    except InputError:
        return True
    for c in outer.components:
        own = before.get(_part(large, c).columns)
        # A search among factor models may miss the best.
        is_plain = not isinstance(c.structure, FactorAnalytic | Basis)
        if own and is_plain and len(c.structure.levels.seen) <= _MOST_LEVELS:
            labels = [m.grid.level_labels(x.axes) for m, x in ((inner, own), (outer, c))]
            if labels[0] != labels[1]:
                continue
            wanted = own.structure.factor(old[own.part]).dense()
            units = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
            found = c.structure.factor(theta[c.part]).dense() / units
            if np.abs(found / found.diagonal().mean() - wanted / units).max() > _UNLIKE:
                return False
    return True


def is_plainly_not_nested(small: Replication, large: Replication) -> bool:
    """Whether the smaller model has a mean, a correlation or a matrix that the larger cannot."""
    order, n = match_observations(small, large), small.data.n_obs
    if order is not None:
        if count_distinct([small.blocks[order], large.blocks], n) > small.blocks.max() + 1:
            return True
        if large.estimate.options.method != "reml" and not _spans_mean(small, large, order):
            return True
    return not _imitates_matrices(small, large)


def _width(structure: Structure) -> int:
    return structure.design.shape[1] if isinstance(structure, Basis) else 1


def tests_a_variance(small: Replication, large: Replication) -> bool:
    """Whether the smaller model is the larger with a random effect, or a kernel, taken out."""
    inner, outer = _terms(small), _terms(large)
    if inner < outer:
        return True
    if inner.total() != outer.total() or (outer - inner).total() != 1:
        return False
    lost, gained = (
        [c.structure for c in _only_in(*own)] for own in ((small, large), (large, small))
    )
    if len(gained) != 1 or len(lost) > 1:
        return False
    if isinstance(gained[0], Basis):
        return all(isinstance(s, Basis) for s in lost) and _width(gained[0]) > max(
            map(_width, lost), default=1
        )
    return gained[0].has_kernel and all(s.has_kernel for s in lost)


def _has_clear_factors(model: Replication, sample: Sample) -> bool:
    """Whether every factor stands out from noise without the two levels that show it most."""
    c = sample.component
    factor: Any = c.structure.factor(model.estimate.point.theta[c.part])
    loadings = factor.loadings / np.sqrt(factor.specific)[:, None]
    weakest = loadings @ np.linalg.svd(loadings, full_matrices=False)[2][-1]
    ratio = sample.size / (sample.fibres[0] * sample.filled**2)
    return bool(np.sort(weakest**2)[:-2].sum() > _CLEAR * np.sqrt(ratio))


def irregularity(small: Replication, large: Replication) -> str | None:
    """Why the statistic is no χ² even in large samples, if there is a reason."""
    lost, gained = _only_in(small, large), _only_in(large, small)
    inner, outer = small.estimate, large.estimate
    factors = [
        own
        for own in small.samples
        if isinstance(own.component.structure, FactorAnalytic)
        and any(own.component is c for c in lost)
    ]
    is_same_mean = inner.outcome.n_mean_params == outer.outcome.n_mean_params
    if any(isinstance(c.structure, FactorAnalytic) for c in gained) or not (
        is_linear(outer) or is_same_mean
    ):
        return "factors that the smaller model lacks are not identified under it"
    if not all(_has_clear_factors(small, own) for own in factors):
        return "a factor of the smaller model is weak"
    is_one_sided = any(isinstance(c.structure, AR1) and not c.structure.signed for c in gained)
    if (
        any(boundaries(own.cov, own.point.theta) for own in (inner, outer))
        or outer.cov.n_terms > inner.cov.n_terms
        or any(c.structure.has_kernel for c in gained)
        or (is_one_sided and not any(isinstance(c.structure, AR1) for c in lost))
    ):
        return "a boundary is involved"
    changed = (term for term in large.terms if _signature(large, term) not in _terms(small))
    if outer.cov.n_terms > 1 and any(s.structure.has_kernel for t in changed for s in t.slots):
        return "related levels say less about their term than their number suggests"
    return None
