"""How often the data repeat each part of the covariance, which says whether a sample is small."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastarray.cov import Basis
from fastarray.cov.model import Component
from fastarray.data.observations import distinct
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.residuals import observations_of
from fastarray.mean.base import LinearTerm
from fastarray.solvers.records.plan import joined
from fastarray.solvers.records.terms import Slot, TermRows


class Sample(NamedTuple):
    """What one estimated matrix is learned from.

    Attributes
    ----------
    size : int
        Its rows.
    fibres : (size,) for a diagonal matrix, or else (1,)
        The vectors of observations that have this matrix, or this entry of it.
    filled : float
        The share of those vectors' entries that are observed.
    """

    component: Component
    size: int
    fibres: np.ndarray
    filled: float


def count_distinct(codes: list[np.ndarray], size: int) -> int:
    """The number of combinations that occur in some (size,) columns of codes."""
    return int(distinct(codes, size).max()) + 1


class Replication:
    """A fit's observations as a list, with each term of the covariance laid out on them."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate, self.data = estimate, observations_of(estimate)
        self.terms = [TermRows(estimate.cov, t, self.data) for t in range(estimate.cov.n_terms)]

    @cached_property
    def blocks(self) -> np.ndarray:
        """(n,): the smallest sets of observations that the model holds independent."""
        units = [term.unit for term in self.terms]
        return units[0] if len(units) == 1 else joined(units, self.data.n_obs)

    def _of_slot(self, term: TermRows, slot: Slot) -> list[Sample]:
        others = [s.place for s in term.slots if s is not slot and not s.is_basis]
        fibre = distinct(others, self.data.n_obs)
        cell = distinct([fibre, slot.place], self.data.n_obs)
        example = np.empty(cell.max() + 1, dtype=np.int64)
        example[cell] = np.arange(len(cell))
        found = []
        for group, c in enumerate(slot.components):
            own, size = example[slot.group[example] == group], int(slot.sizes[group])
            count = count_distinct([fibre[own]], len(own))
            if c.structure.is_diagonal:
                found.append(Sample(c, size, np.bincount(slot.level[own]).astype(float), 1.0))
            elif isinstance(c.structure, Basis):
                found.append(Sample(c, c.structure.design.shape[1], np.array([count]), 1.0))
            else:
                found.append(Sample(c, size, np.array([count]), len(own) / (count * size)))
        return found

    @cached_property
    def samples(self) -> list[Sample]:
        """One for each component that has parameters."""
        slots = [(t, s) for t in self.terms for s in t.slots if s.structure.n_theta]
        return [own for term, slot in slots for own in self._of_slot(term, slot)]

    def n_effects(self, term: int) -> int:
        """The number of distinct random values that a term has."""
        slots = self.terms[term].slots
        return count_distinct([s.place for s in slots if not s.is_basis], self.data.n_obs)

    def n_units(self, term: int) -> int:
        """The number of a term's independent units, with the levels of a kernel counted as such."""
        own = self.terms[term]
        related = [s.place for s in own.correlated if s.structure.has_kernel]
        return count_distinct([own.unit, *related], self.data.n_obs)

    @cached_property
    def crowding(self) -> float:
        """Roughly the most parameters that any level or scale has for each of its replicates."""
        of_matrices = (
            min(s.size, s.component.structure.n_free + 1) / (s.fibres[0] * s.filled**2)
            if len(s.fibres) == 1
            else 1 / s.fibres.min()
            for s in self.samples
        )
        return max([*of_matrices, *(1 / self.n_effects(term.index) for term in self.terms)])

    @cached_property
    def absorbed(self) -> float:
        """At most about the share of any variance's degrees of freedom that the mean takes."""
        estimate, n = self.estimate, self.data.n_obs
        rank, shares = estimate.outcome.n_mean_params, []
        covariates = min(rank, _covariates_of_replicates(estimate))
        for term in self.terms:
            replicates = [s for s in term.slots if s.components[0].axes == (0,)]
            share = rank / self.n_units(term.index)
            if any(s.structure.is_diagonal or s.structure.has_kernel for s in replicates):
                share = min(share, covariates / count_distinct([self.data.codes[0]], n))
            shares.append(share)
        own_variances = (s for s in self.samples if s.component.structure.has_level_variances)
        return max(shares + [covariates / s.fibres.min() for s in own_variances])


def _covariates_of_replicates(estimate: Estimate) -> float:
    """The degrees of freedom that a mean takes from the levels of axis 0, where that is plain."""
    if isinstance(estimate, RecordEstimate):
        return np.inf
    varying = [term for term in estimate.mean.terms if 0 in term.axes]
    if not all(isinstance(term, LinearTerm) and 0 not in term.labels for term in varying):
        return np.inf
    designs = (own for term in varying for own in term.designs)  # type: ignore[attr-defined]
    return 1 + sum(design.shape[-1] for design, labels in designs if 0 in labels)
