"""What a breeder reads from a fit: variances, heritabilities and genetic correlations."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.cov import Shared
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component
from fastarray.cov.term import with_structures
from fastarray.data.grid import Axes, by_level, spread_levels
from fastarray.data.observations import Observations, at_rows, distinct
from fastarray.estimation.estimate import Estimate
from fastarray.factors import Features, IdentityFactor, Term
from fastarray.inference.prediction import factor_on
from fastarray.inference.residuals import observations_of
from fastarray.inference.uncertainty import ThetaUncertainty
from fastarray.results.tables.blup import blup_table
from fastarray.results.tables.delta import SHARE, delta_table, identified
from fastarray.results.tables.variances import TermVariances, is_among_plots, known_spreads
from fastarray.solvers import whole

_MOST_ENVIRONMENTS = 300  # of a matrix of correlations
_REPEATABLE = ("genetic", "factors")
_ALIKE = 0.9999  # a model whose correlations are all beyond this cannot tell the levels apart


def _repeatable(estimate: Estimate) -> Estimate:
    """The fit, with no interaction in the signal of `cov.trial` but that of its factors."""
    if not estimate.cov.is_trial:
        return estimate
    cov = copy.copy(estimate.cov)
    cov.spec = [
        term if term.name in _REPEATABLE else with_structures(term, term, signal=False)
        for term in cov.spec
    ]
    return replace(estimate, cov=cov) if cov.has_signal else estimate


class Genetics:
    """For lines on axis 0, with `traits` on one axis or none, and environments on the others.

    A kernel counts with its variance among the observed lines; or for a pedigree, whose founders
    are a natural reference, `from_base`.
    """

    def __init__(self, estimate: Estimate, traits: Axes, from_base: bool = False) -> None:
        self._estimate, self._cov, self._from_base = estimate, estimate.cov, from_base
        self.traits, grid = traits, estimate.cells
        self.places = tuple(k for k in range(1, grid.ndim) if k not in traits)
        self._of_lines, self._of_others = TermVariances(self._cov, (0,)), TermVariances(self._cov)
        self._lines = {
            c.term: c
            for c in self._cov.components
            if c.axes == (0,) and not isinstance(c.structure, Shared)
        }
        self.genetic_terms = list(filter(self._cov.is_signal, self._lines))

    @cached_property
    def data(self) -> Observations:
        """Listed only on demand, since an array may be large."""
        return observations_of(self._estimate)

    def _line_variances(self, c: Component, theta: np.ndarray) -> tuple[float, float, float]:
        """Of a structure on lines: as `TermVariances` counts it, as here, and its genetic part."""
        structure, own = c.structure, theta[c.part]
        if not isinstance(structure, KernelStructure):
            return (float(structure.factor(own).diagonal().mean()),) * 3
        explained, ridge, gain = structure.spread(own), structure.noise(own), 1.0
        if self._from_base:
            kernel = structure.aligned[0].given.take(structure.levels.seen)
            gain = kernel.mean_variance / (kernel.mean_variance - kernel.mean_covariance)
        is_whole = self._cov.spec[c.term].signal is True
        return explained + ridge, gain * explained + ridge, gain * explained + ridge * is_whole

    def _by_observation(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each term's (terms, n) variances; the (n,) genetic one, and the whole one among plots."""
        cov, codes = self._cov, self.data.codes
        each, genetic = np.empty((cov.n_terms, self.data.n_obs)), np.zeros(self.data.n_obs)
        for term, spec in enumerate(cov.spec):
            variances = self._of_lines if term in self._lines else self._of_others
            each[term] = at_rows(variances.of(term, theta), codes)
            if spec.times is not None:
                each[term] *= at_rows(spec.times / known_spreads(cov, term), codes) ** 2
            if term in self.genetic_terms:
                counted, total, part = self._line_variances(self._lines[term], theta)
                genetic += each[term] * part / counted
                each[term] *= total / counted
        return (
            each,
            genetic,
            each[[is_among_plots(cov, t) for t in range(cov.n_terms)]].sum(axis=0),
        )

    def _means(self, axes: Axes, values: np.ndarray) -> np.ndarray:
        """For each seen level of some axes."""
        level = distinct([self.data.flat_levels(axes)], self.data.n_obs)
        return np.bincount(level, values) / np.bincount(level)

    def _counts(self, axes: Axes, of: Axes | None = None) -> np.ndarray:
        """For each seen level: the observations, or the distinct levels `of` other axes."""
        level = distinct([self.data.flat_levels(axes)], self.data.n_obs)
        if of is not None:
            pairs = distinct([level, self.data.flat_levels(of)], len(level))
            level = level[np.unique(pairs, return_index=True)[1]]
        return np.bincount(level)

    def names(self, axes: Axes, levels: np.ndarray) -> list[str]:
        """Traits or environments as text; without such an axis, nothing."""
        labels = self.data.grid.level_labels(axes, levels) if axes else [""] * len(levels)
        return [" ".join(map(str, own)) if len(axes) > 1 else str(own) for own in labels]

    def _trait_names(self) -> list[str]:
        return self.names(self.traits, self.data.seen_levels(self.traits))

    def by_term(self) -> Any:
        """Each trait's variances, averaged over its plots, and their shares."""
        import pandas as pd

        def both(theta: np.ndarray) -> np.ndarray:
            each = self._by_observation(theta)[0]
            means = np.array([self._means(self.traits, own) for own in each]).T
            return np.array([means, means / means.sum(axis=1, keepdims=True)])

        keys = [self._trait_names(), list(map(str, self._cov.term_keys))]
        columns = dict(zip(("variance", "share"), identified(self._estimate, both), strict=True))
        index = pd.MultiIndex.from_product(keys, names=["trait", "term"])
        return pd.DataFrame({k: own.ravel() for k, own in columns.items()}, index).reset_index()

    def by_environment(self) -> Any:
        """The heritability of one plot, for each trait in each environment."""
        import pandas as pd

        axes = (*self.traits, *self.places)
        traits, places = np.divmod(self.data.seen_levels(axes), self.data.grid.size(self.places))

        def split(theta: np.ndarray) -> np.ndarray:
            genetic, total = (self._means(axes, own) for own in self._by_observation(theta)[1:])
            return np.array([genetic, total - genetic, genetic / total])

        genetic, other, shares = identified(self._estimate, split)
        return pd.DataFrame(
            {
                "trait": self.names(self.traits, traits),
                "environment": self.names(self.places, places),
                "n_lines": self._counts(axes, (0,)),
                "n_obs": self._counts(axes),
                "mean": self._means(axes, self.data.values),
                "genetic_variance": genetic,
                "other_variance": other,
                "heritability": shares,
            }
        )

    def _line_mean_heritabilities(self) -> np.ndarray:
        """Cullis's: one less the mean error variance of a difference, over that without data."""
        grid = self._estimate.cells
        table = blup_table(_repeatable(self._estimate), (0, *self.traits), None)
        errors, reliability, counts = (
            table[key].to_numpy().reshape(grid.shape[0], -1)
            for key in ("std", "reliability", "n_obs")
        )
        errors = np.where((counts > 0) & (reliability < 1), errors**2, np.nan)
        with np.errstate(invalid="ignore"):
            shares = 1 - np.nansum(errors, axis=0) / np.nansum(errors / (1 - reliability), axis=0)
        return shares[self.data.seen_levels(self.traits)]

    def by_trait(self, uncertainty: ThetaUncertainty | None) -> Any:
        """The heritability of one plot, averaged over a trait's plots, and of a line's mean."""
        import pandas as pd

        def shares(theta: np.ndarray) -> np.ndarray:
            _, genetic, total = self._by_observation(theta)
            return self._means(self.traits, genetic / total)

        table = pd.DataFrame(
            {
                "trait": self._trait_names(),
                "n_lines": self._counts(self.traits, (0,)),
                "n_environments": self._counts(self.traits, self.places),
                "n_obs": self._counts(self.traits),
                "heritability": identified(self._estimate, shares),
                "std_error": np.nan,
                "line_mean_heritability": self._line_mean_heritabilities(),
            }
        )
        if uncertainty is not None:
            errors = delta_table(
                uncertainty, shares, self.genetic_terms, [slice(None)], SHARE, 0.95, table.index
            )
            table["std_error"] = errors["std_error"]
        return table

    def _covariances(self, weights: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(k, k): those of a line's genetic values, for (k, 1, …) weights on the other axes."""
        cov, cells = self._cov, self._cov.cells
        total = np.zeros((len(weights),) * 2)
        for term in self.genetic_terms:
            factors: dict[Axes, Any] = {
                c.axes: factor_on(c, theta[c.part], cov.grid, {}, True)
                for c in cov.of_term(term)
                if c.axes != (0,)
            }
            for k in set(range(1, cells.ndim)).difference(*factors):
                factors[k,] = Features.ones(cells.shape[k]).plus_ridge(1.0, 0.0)
            scale = cov.scales(theta)[term] * self._line_variances(self._lines[term], theta)[2]
            spreads = known_spreads(cov, term)
            own = weights * spreads.reshape(spreads.shape[: cells.ndim])
            product = whole.multiply([Term(scale, {(0,): IdentityFactor(1), **factors})], own)
            total += own.reshape(len(own), -1) @ product.reshape(len(own), -1).T
        return total

    def _correlations(self, axes: Axes, columns: np.ndarray) -> Any:
        """Between the levels of `axes`, each averaged over those of the `columns` that it has."""
        import pandas as pd

        levels, grid = np.flatnonzero(by_level(columns, axes)), self._cov.cells
        if not 1 < len(levels) <= _MOST_ENVIRONMENTS:
            return None
        each = np.equal.outer(levels, np.arange(grid.size(axes)))
        weights = np.array([spread_levels(own, axes, grid.shape) * columns for own in each]) * 1.0

        def correlations(theta: np.ndarray) -> np.ndarray:
            matrix = self._covariances(weights, theta)
            return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))

        matrix, names = identified(self._estimate, correlations), self.names(axes, levels)
        return pd.DataFrame(np.clip(matrix, -1.0, 1.0), names, names)

    def correlations(self) -> tuple[Any, dict[str, Any]]:
        """Those between traits, or None; and for each trait, those between its environments."""
        cov, shape = self._cov, self._cov.cells.shape
        # The effects of a term that involves further columns are no property of the line.
        if not all(
            cov.is_of_axes(t)
            and cov.spec[t].by is None
            and (cov.is_trial or (cov.spec[t].times is None and cov.spec[t].scale is None))
            for t in self.genetic_terms
        ):
            return None, {}
        seen = self.data.counts((1, *shape[1:])) > 0
        within, count = {}, self.data.grid.size(self.traits)
        for level, name in zip(
            self.data.seen_levels(self.traits), self._trait_names(), strict=True
        ):
            own = seen & spread_levels(np.arange(count) == level, self.traits, shape)
            found = self._correlations(self.places, own) if self.places else None
            if found is not None and (found.to_numpy() < _ALIKE).any():
                within[name] = found
        return self._correlations(self.traits, seen) if self.traits else None, within
