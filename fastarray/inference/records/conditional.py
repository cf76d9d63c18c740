"""Predictions for further observations, the *targets*, and the variances of their errors."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fastarray.cov import Basis
from fastarray.cov.model import Component
from fastarray.data.observations import Observations
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.factors import Factor
from fastarray.inference.allowance import Allowance
from fastarray.inference.prediction import Extension, factor_on
from fastarray.solvers.records.plan import joined
from fastarray.solvers.records.terms import TermMatrix, TermRows

_SLOWEST_EXACT = 1e12  # flops; variances that would take longer are simulated
_DRAWS = 400  # which leave an error of 3.5% in a standard deviation
_BATCH_ENTRIES = 2**22  # of the vectors that are multiplied together


class Summary(NamedTuple):
    """`size` linear functions of the targets, for (targets, k) columns, and their adjoint."""

    size: int
    of: Callable[[np.ndarray], np.ndarray]
    spread: Callable[[np.ndarray], np.ndarray]
    # The target that each function is, if it is just one.
    picked: np.ndarray | None = None

    @classmethod
    def picking(cls, picked: np.ndarray, total: int) -> "Summary":
        """Some of the targets as they are."""

        def spread(x: np.ndarray) -> np.ndarray:
            out = np.zeros((total, x.shape[1]))
            np.add.at(out, picked, x)
            return out

        return cls(len(picked), lambda x: x[picked], spread, picked)


class RecordConditional:
    """The sum of some `terms` at the targets, given the fitted observations.

    Without `noise`, kernels lose their λI as they do in the signal. `grown` has any new levels.

    Attributes
    ----------
    system : System
        V of the observations, factorised.
    no_mean, no_variance : (targets,) bool
        Where the fit knows too little for these.
    """

    def __init__(
        self, estimate: RecordEstimate, targets: Observations, terms: list[int], noise: bool,
        grown: dict[int, Extension] | None = None,
    ) -> None:  # fmt: skip
        self._estimate, self._likelihood = estimate, estimate.record_likelihood()
        cov, theta, data = estimate.cov, estimate.point.theta, self._likelihood.plan.data
        self.system, self._n = self._likelihood.system_at(theta), data.n_obs
        both = replace(
            targets,
            codes=np.hstack([data.codes, targets.codes]),
            values=np.zeros(self._n + targets.n_obs),
        )
        self.no_mean, self.no_variance = np.zeros((2, targets.n_obs), dtype=bool)

        def factor_of(noisy: bool, c: Component) -> Factor:
            return factor_on(
                c,
                theta[c.part],
                targets.grid,
                grown or {},
                noisy or cov.spec[c.term].signal is True,
            )

        self._whole: dict[int, TermMatrix] = {}
        self._signal: dict[int, TermMatrix] = {}
        for term in terms:
            for c in cov.of_term(term):
                if isinstance(c.structure, Basis):
                    factor_of(True, c)  # It refuses new levels.
            rows = TermRows(cov, term, both, every=True)
            self._mark_unknown(rows)
            self._whole[term] = TermMatrix(rows, theta, partial(factor_of, True))
            self._signal[term] = (
                self._whole[term] if noise else TermMatrix(rows, theta, partial(factor_of, False))
            )
        sizes = [s.size for own in self._whole.values() for s in own.rows.sections]
        self._step = max(1, _BATCH_ENTRIES // max([both.n_obs, *sizes]))

    def _mark_unknown(self, term: TermRows) -> None:
        unknown = ~np.isfinite(term.times)
        term.times = np.where(unknown, 0.0, term.times)
        self.no_variance |= unknown[self._n :]
        self.no_mean |= (unknown & np.isin(term.unit, term.unit[: self._n]))[self._n :]
        for slot in (slot for slot in term.slots if slot.structure.has_level_variances):
            unseen = ~np.isin(slot.place[self._n :], slot.place[: self._n])
            self.no_variance |= unseen
            self.no_mean |= unseen & (not slot.structure.is_diagonal)

    def _multiply(
        self, observed: np.ndarray | None, targets: np.ndarray | None
    ) -> list[np.ndarray]:
        """The covariance times columns on the observations or on the targets; at each of those."""
        given: Any = targets if observed is None else observed
        x = np.zeros((self._n + len(self.no_mean), given.shape[1]))
        x[slice(self._n, None) if observed is None else slice(self._n)] = given
        return np.split(sum((own.multiply(x) for own in self._signal.values()), 0 * x), [self._n])

    def _predicted(self, alpha: np.ndarray) -> np.ndarray:
        return self._multiply(alpha, None)[1]

    def mean(self) -> np.ndarray:
        """(targets,): the conditional means."""
        return self._predicted(self.system.solve(self._likelihood.residuals, refine=True).alpha)[
            :, 0
        ]

    @cached_property
    def _families(self) -> np.ndarray:
        """A number for each target. Those with different ones are independent given the data."""
        count = len(self.no_mean)
        units = [own.rows.unit for own in self._whole.values()] + [
            np.append(own.rows.unit, own.rows.unit.max() + 1 + np.arange(count))
            for own in self.system.terms
        ]
        return joined(units, self._n + count)[self._n :]

    def _rounds(self, summary: Summary) -> np.ndarray:
        """Which solve serves each function: independent targets can share one."""
        if summary.picked is None:
            return np.arange(summary.size)
        order = np.argsort(families := self._families[summary.picked], kind="stable")
        places = np.arange(len(order)) - np.searchsorted(families[order], families[order])
        return places[np.argsort(order)]

    def _batches(self, count: int) -> Iterator[np.ndarray]:
        return iter(
            np.split(np.arange(count), range(self._step, count, self._step)) if count else []
        )

    def variances(self, summary: Summary, mean_rows: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Those of the functions' errors, and what they would be without data.

        Given the sparse rows of the targets' mean, the first include the error of that.
        """
        rounds, plan = self._rounds(summary), self._likelihood.plan
        count, rank = (
            int(rounds.max(initial=-1)) + 1,
            plan.design.shape[1] * (mean_rows is not None),
        )
        each = plan.solve_flops + 2 * sum(own.rows.product_flops for own in self._signal.values())
        rows = None if mean_rows is None else mean_rows @ self._likelihood.to_beta
        if count + rank > _DRAWS and (count + rank) * each > _SLOWEST_EXACT:
            return self._simulated(summary, rows)
        errors, prior = np.zeros((2, summary.size))
        for batch in self._batches(count):
            units = np.equal.outer(rounds, batch) * 1.0
            with_data, own = self._multiply(None, summary.spread(units))
            explained = self._predicted(self.system.solve(with_data, restricted=False).alpha)
            prior += np.sum(summary.of(own) * units, axis=1)
            errors += np.sum(summary.of(own - explained) * units, axis=1)
        if mean_rows is not None:
            errors += self.mean_errors(summary, mean_rows)
        return np.maximum(errors, 0.0), prior

    def mean_errors(self, summary: Summary, mean_rows: Any) -> np.ndarray:
        """What the error of the mean adds to those variances."""
        rows, rank = mean_rows @ self._likelihood.to_beta, self._likelihood.plan.design.shape[1]
        errors = np.zeros(summary.size)
        for batch in self._batches(rank):
            weights, changes = self.system.mean_weights(
                np.equal.outer(np.arange(rank), batch) * 1.0
            )
            errors += np.sum(summary.of(rows @ changes - self._predicted(weights)) ** 2, axis=1)
        return errors

    def _draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Columns of simulated observations, and of the targets that go with them."""
        n = self._n
        drawn = np.zeros((n + len(self.no_mean), count))
        for index, term in enumerate(self.system.terms):
            if index not in self._signal:
                drawn[:n] += term.draw(count, rng)
                continue
            drawn += self._signal[index].draw(count, rng)
            if self._signal[index] is not self._whole[index]:
                drawn[:n] += self._whole[index].draw(count, rng, self._signal[index])[:n]
        return np.split(drawn, [n])

    def draw_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, targets) draws of the targets less their conditional means."""
        errors = np.empty((count, len(self.no_mean)))
        for batch in self._batches(count):
            observed, targets = self._draw(len(batch), rng)
            alpha = self.system.solve(observed, restricted=False, refine=True).alpha
            errors[batch] = (targets - self._predicted(alpha)).T
        return errors

    def _simulated(self, summary: Summary, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self._estimate.options.seed, 5])
        errors, prior = np.zeros((2, summary.size))
        for count in map(len, self._batches(_DRAWS)):
            observed, targets = self._draw(count, rng)
            solved = self.system.solve(observed, restricted=rows is not None)
            missed = targets - self._predicted(solved.alpha)
            if rows is not None:
                missed -= rows @ solved.effects[self._likelihood.plan.n_effects :]
            errors += np.sum(summary.of(missed) ** 2, axis=1) / _DRAWS
            prior += np.sum(summary.of(targets) ** 2, axis=1) / _DRAWS
        return errors, prior


def predict_rows(
    estimate: RecordEstimate, rows: Observations, allowance: Allowance | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations of other observations, with all their effects."""
    design, unknown = estimate.mean.rows(dict(enumerate(rows.codes)), rows.n_obs)
    conditional = RecordConditional(estimate, rows, list(range(estimate.cov.n_terms)), noise=True)
    unknown |= conditional.no_mean | ~estimate.mean.null.estimable(design)
    values = np.where(unknown, np.nan, design @ estimate.point.beta + conditional.mean())
    wanted, std = np.flatnonzero(~(unknown | conditional.no_variance)), np.full(rows.n_obs, np.nan)
    is_solved = bool(allowance and allowance.solves_for_mean(rows.n_obs))
    summary = Summary.picking(wanted, rows.n_obs)
    std[wanted] = np.sqrt(conditional.variances(summary, design if is_solved else None)[0])
    if allowance is not None:
        std *= allowance.factors(rows.cells, std > 0, is_solved)
    return values, std
