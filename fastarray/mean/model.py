"""A whole mean model, with one vector β of coefficients."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from fastarray.compute import elementwise
from fastarray.data.contract import Data
from fastarray.data.grid import seen_levels
from fastarray.errors import InputError, list_some, warn
from fastarray.mean.base import LinearTerm, Mean, MeanTerm, Operand
from fastarray.mean.cells import Cells
from fastarray.mean.covariates import well_conditioned
from fastarray.mean.design import Design, parts_of, varying_shape
from fastarray.mean.estimability import NullSpace
from fastarray.mean.identification import Identification
from fastarray.mean.reporting import Reporting

_CONSTANT = 1e-10  # the range of a constant column that was rebuilt from a basis, for its size


class MeanModel:
    """A mean bound to data.

    Attributes
    ----------
    terms : list of MeanTerm
        The user's, with well-conditioned covariates. Their coefficients are the `parts` of β.
    linear : Design
        The linear terms, and any that the `identification` adds, whose coefficients end β. They
        are ``β[is_linear]``.
    identification : Identification
        Of the linear terms.
    reporting : Reporting
        What their coefficients mean to the user.
    active : (size,) bool
        The coefficients that the optimisers move.
    """

    def __init__(self, mean: Any, data: Data) -> None:
        grid = data.grid
        if mean is None:
            mean = Cells([grid.key(axis) for axis in range(1, grid.ndim)])
        if not isinstance(mean, Mean):
            raise InputError(
                "mean must be a term such as mean.Cells([1]) or mean.Zero(), or a sum of terms, "
                f"not {type(mean).__name__}."
            )
        self.spec, self.grid = mean, grid
        self.terms, offsets = well_conditioned(mean.terms(grid))
        self.shape, self.parts = varying_shape(self.terms, grid), parts_of(self.terms)
        self.counts = data.counts(self.shape)
        given = Design([t for t in self.terms if isinstance(t, LinearTerm)], grid)
        own_counts = elementwise.sum_to(given.shape, self.counts)
        self.identification = Identification(given, own_counts)
        self.linear = self.identification.design
        offsets = [
            replace(own, source=self.among_linear(own.source), host=self.among_linear(own.host))
            for own in offsets
        ]
        self.reporting = Reporting(given, own_counts, self.identification, offsets)
        self._given = given
        every: list[MeanTerm] = [*self.terms, *self.linear.terms[len(given.terms) :]]
        self._fitted = list(zip(every, parts_of(every), strict=True))
        self.is_linear = np.repeat(
            np.array([isinstance(term, LinearTerm) for term in every], dtype=bool),
            [term.size for term in every],
        )
        self.size = len(self.is_linear)
        self.active = ~self.is_linear
        self.active[self.is_linear] = self.identification.active

    def among_linear(self, index: int) -> int:
        """A linear term's position among those that are linear."""
        return sum(isinstance(term, LinearTerm) for term in self.terms[:index])

    def value(self, beta: np.ndarray) -> np.ndarray:
        """The mean, of `shape`."""
        total = np.zeros(self.shape)
        for term, part in self._fitted:
            total += term.value(beta[part])
        return total

    def by_term(self, reported: np.ndarray, index: int) -> np.ndarray:
        """One linear term's part of (k, any) coefficients that come from `reporting`."""
        return reported[:, self._given.parts[self.among_linear(index)]]

    def reported(self, stack: np.ndarray, index: int) -> np.ndarray:
        """One linear term's constrained coefficients, in its own basis, for (k, size) rows β."""
        return self.by_term(self.reporting.reported(stack[:, self.is_linear]), index)

    def unknown(self, index: int) -> np.ndarray:
        """Mark the user's coefficients of a linear term that are not estimable."""
        return self.reporting.unknown(self.among_linear(index))

    def confounded(self, index: int) -> np.ndarray:
        """Mark those among them whose columns do touch an observed cell."""
        if not (unknown := self.unknown(index)).any():
            return unknown
        given = Design(self.spec.terms(self.grid)[index].linearise(np.zeros(0)), self.grid)
        lengths = given.squared_lengths(elementwise.sum_to(given.shape, self.counts))
        return unknown & (lengths.reshape(unknown.shape) > 0)

    def _warn_of_free_levels(self) -> None:
        """A slope beside free values for its own levels looks estimated, but is a convention."""
        linear = [term for term in self.terms if isinstance(term, LinearTerm)]
        for first, later in combinations(linear, 2):
            for design, (*axes, _) in first.designs:
                varies = np.ptp(design.reshape(-1, design.shape[-1]), axis=0).any()
                if varies and not later.designs and set(axes) <= set(later.labels):
                    warn(
                        f"No observation can tell the covariates of {first.name} from "
                        f"{later.name}, which has a free value for each level that they describe. "
                        "Their coefficients only summarise those values, so their tests say "
                        "nothing of other levels. Make the levels' effects a term of cov instead."
                    )

    def _zeroed_covariates(self, index: int, term: LinearTerm, design: Operand) -> list[str]:
        """The columns of a term's design, but for constants, that a constraint holds at zero."""
        values, (*_, label) = design
        own, fixed = term.covariates[label], self.reporting.fixed(self.among_linear(index))
        kept = np.arange(len(own.columns))[own.independent]
        columns = values.reshape(-1, len(kept)) @ np.linalg.inv(own.to_basis[kept])
        varies = np.ptp(columns, axis=0) > _CONSTANT * np.abs(columns).max(axis=0)
        is_zero = np.moveaxis(fixed, term.labels.index(label), 0)
        return [repr(own.columns[j]) for j in kept[varies] if is_zero[j].all()]

    def _warn_of_repeated_covariates(self) -> None:
        """If a later term repeats a covariate, the earlier one gets the effects of both."""
        if sum(isinstance(t, LinearTerm) and bool(t.designs) for t in self.terms) < 2:
            return
        given = [(s, t) for s, own in enumerate(self.spec.summands()) for t in own.terms(self.grid)]
        linear = [(i, s, t) for i, (s, t) in enumerate(given) if isinstance(t, LinearTerm)]
        for index, summand, term in linear:
            earlier = [(i, t) for i, s, t in linear if s < summand]
            for design in term.designs:
                axes = set(design[1][:-1])
                sources = [
                    f"term {i}, {t.name}"
                    for i, t in earlier
                    if any(axes & set(labels) for _, labels in t.designs)
                ]
                if not sources or any(axes <= set(t.labels) for _, t in earlier):
                    continue
                if names := self._zeroed_covariates(index, term, design):
                    warn(
                        f"No observation can tell covariate {list_some(names)} of the mean's term "
                        f"{index}, {term.name}, from the covariates of {' and '.join(sources)}. "
                        "Its coefficients are held at 0, so theirs include its effect. Leave it "
                        "out, or leave out what it repeats."
                    )

    def warn_of_aliased(self) -> None:
        """Name the `confounded` coefficients, and those that only a constraint gives a value."""
        if not self.identification.directions.size:
            return
        self._warn_of_free_levels()
        self._warn_of_repeated_covariates()
        found = [
            f"{list_some(map(repr, term.coefficient_names()[which.ravel()]))} of {term.name}"
            for index, term in enumerate(self.terms)
            if isinstance(term, LinearTerm) and (which := self.confounded(index)).any()
        ]
        if found:
            warn(
                f"No observation determines coefficient {'; '.join(found)}: in the observed cells "
                "they are confounded with others, as when groups share no level. They are NaN; "
                "means() and test() give the contrasts that can be estimated."
            )

    def describe(self, beta: np.ndarray) -> list[Any]:
        """Each term's coefficients, in the user's terms."""
        linear = self.reporting.reported(beta[None, self.is_linear])
        return [
            term.describe(
                self.by_term(linear, i)[0] if isinstance(term, LinearTerm) else beta[part]
            )
            for i, (term, part) in enumerate(zip(self.terms, self.parts, strict=True))
        ]

    def restore(self, descriptions: list[Any]) -> np.ndarray:
        """A β with the mean that was described, up to rounding."""
        pairs = zip(self.terms, descriptions, strict=True)
        own = np.concatenate([np.zeros(0), *(term.restore(own) for term, own in pairs)])
        beta = np.append(own, np.zeros(self.size - len(own)))
        beta[self.is_linear] = self.reporting.fitted(own[self.is_linear[: len(own)]])
        return beta

    def jacobian(self, beta: np.ndarray) -> Design:
        """The derivatives of the mean by β."""
        if len(self.linear.terms) == len(self._fitted):
            return self.linear
        return Design(
            [own for term, part in self._fitted for own in term.linearise(beta[part])], self.grid
        )

    @property
    def free_axes(self) -> set[int]:
        """The axes whose levels have coefficients of their own."""
        own = (t.labels if isinstance(t, LinearTerm) else t.axes for t in self.terms)
        return {label for labels in own for label in labels if isinstance(label, int)}

    @property
    def columns(self) -> set[int]:
        """The axes that the mean depends on."""
        return {axis for term in self.terms for axis in term.axes}

    @property
    def null(self) -> NullSpace:
        """That of the `identification`."""
        return self.identification.null

    def rows(self, codes: dict[int, np.ndarray], count: int) -> tuple[Any, np.ndarray]:
        """A linear mean's sparse design at some levels of some axes, averaged over the others.

        It is known in every row, which the second result says as that of a formula does.
        """
        from scipy import sparse

        parts = [sparse.csr_array((count, 0))]
        for term in self.linear.terms:
            shape = [
                m if k in term.axes and k not in codes else 1 for k, m in enumerate(self.shape)
            ]
            size, others = math.prod(shape), np.indices(shape).reshape(len(shape), -1)
            cells = [
                codes[k].repeat(size) if k in codes else np.tile(own, count)
                for k, own in enumerate(others)
            ]
            means = sparse.kron(sparse.eye_array(count), np.full((1, size), 1 / size), format="csr")
            parts.append(means @ term.rows(cells))
        return sparse.hstack(parts, format="csr"), np.zeros(count, dtype=bool)

    @cached_property
    def n_seen(self) -> int:
        """The number of cells of the mean's own shape whose levels all have an observation."""
        return math.prod(len(seen_levels(self.counts, (k,))) for k in range(len(self.shape)))

    def term_jacobians(self, beta: np.ndarray) -> Iterator[tuple[slice, Design]]:
        """Each term's part of β in turn, and the derivatives by it at β as it is by then."""
        for term, part in self._fitted:
            yield part, Design(term.linearise(beta[part]), self.grid)

    def identify(self, beta: np.ndarray) -> Identification:
        """The rank of the whole mean at β."""
        if self.is_linear.all():
            return self.identification
        among = np.ones(self.size, dtype=bool)
        among[np.flatnonzero(self.is_linear)[self.identification.replaced]] = False
        return Identification(self.jacobian(beta), self.counts, among)

    def reml_offset(self) -> float:
        """What log|X'WX| gains when X is the user's columns and not our basis."""
        found = self.identification
        logs = np.concatenate([np.zeros(0), *(t.log_column_scales() for t in self._given.terms)])
        further = logs[found.replaced] - np.log(found.pure_mixes[:, found.replaced].diagonal())
        return 2.0 * float(np.append(logs, further)[found.active].sum())

    def same_contrasts(self, other: "MeanModel", observed: np.ndarray) -> bool:
        """Whether two linear means define the same restricted likelihood.

        They must span the same space and, since its constant holds log|X'X|, at the same scale.
        """
        if self.identification.rank != other.identification.rank:
            return False
        probe = other.value(np.random.default_rng(0).standard_normal(other.size)) * observed
        sums = elementwise.sum_to(self.shape, probe)
        fitted = self.value(self.linear.least_squares(self.counts, sums, self.active))
        if np.abs(probe - fitted * observed).max() > 1e-7 * np.abs(probe).max():
            return False
        return bool(np.isclose(self._log_gram(), other._log_gram(), rtol=0, atol=1e-6))

    def _log_gram(self) -> float:
        if self.linear.is_cell_means:
            return float(np.log(self.linear.squared_lengths(self.counts)[self.active]).sum())
        gram = self.linear.gram(self.counts)[np.ix_(self.active, self.active)]
        return self.reml_offset() + np.linalg.slogdet(gram)[1]
