"""A formula bound to observations: its design, its marginal means and its type III hypotheses."""

import itertools
import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import linalg

from fastarray.data.observations import Observations, distinct
from fastarray.errors import list_some, warn
from fastarray.formula import Product
from fastarray.mean.aliasing import Aliasing
from fastarray.mean.formula import Formula, Settings


class FormulaModel:
    """β holds the formula's own coefficients, with zeros for the aliased ones.

    Attributes
    ----------
    basis, to_beta, null
        As in `Aliasing`.
    """

    def __init__(self, formula: Formula, data: Observations) -> None:
        self.spec, self.grid, self.size = formula, data.grid, len(formula.names)
        self._observed, self._n_obs = formula.settings(data), data.n_obs
        self.aliasing = self._aliasing(formula.design(self._observed, data.n_obs))
        self.basis, self.to_beta = self.aliasing.basis, self.aliasing.to_beta
        self.null = self.aliasing.null

    def _aliasing(self, design: Any) -> Aliasing:
        ends = np.cumsum([0, *self.spec.widths()]).tolist()
        return Aliasing(design, [slice(*pair) for pair in itertools.pairwise(ends)])

    @cached_property
    def unknown(self) -> np.ndarray:
        """Mark the coefficients that have no value: the aliased ones, and those not estimable.

        A covariate that only repeats earlier ones and a constant is left out, as in `Regression`.
        """
        from scipy import sparse

        spec, aliasing = self.spec, self.aliasing
        if np.array_equal(aliasing.aliased, aliasing.empty):
            return aliasing.aliased
        is_covariate = [
            len(product.parts) == 1 and product.parts[0][2] is None
            for products in spec.effects.values()
            for product in products
        ]
        covariates = np.flatnonzero(np.repeat(is_covariate, spec.widths()))
        if aliasing.aliased[covariates].any():
            design, kept = spec.design(self._observed, self._n_obs), np.ones(self.size)
            alone = sparse.hstack(
                [sparse.csr_array(np.ones((self._n_obs, 1))), design[:, covariates]]
            )
            kept[covariates] = ~(Aliasing(alone, []).aliased[1:] & aliasing.aliased[covariates])
            aliasing = self._aliasing(design @ sparse.diags_array(kept))
        return self.aliasing.aliased | ~aliasing.null.estimable(sparse.eye_array(self.size))

    def warn_of_aliased(self) -> None:
        """Name the columns that have no coefficient."""
        empty, aliased = self.aliasing.empty, self.aliasing.aliased
        names = np.array(self.spec.names, dtype=object)

        def sentence(reason: str, which: np.ndarray) -> str:
            return (
                f"In the mean, {which.sum():,} column(s) {reason}, and get no coefficient: "
                f"{list_some(names[which])}."
            )

        if empty.any():
            warn(sentence("have no observation", empty))
        if (aliased & ~empty).any():
            message = sentence("are aliased with earlier ones", aliased & ~empty)
            if (others := names[self.unknown & ~aliased]).size:
                message += (
                    f" So the data cannot determine {list_some(others)} either; means() and "
                    "anova() give what they can."
                )
            warn(message)

    def reml_offset(self) -> float:
        """What log|X'WX| gains when X is the user's columns and not our basis."""
        return self.aliasing.log_scale()

    def describe(self, beta: np.ndarray) -> list[Any]:
        """What a saved fit holds."""
        return [beta]

    def restore(self, descriptions: list[Any]) -> np.ndarray:
        """The inverse of `describe`."""
        return descriptions[0].reshape(self.size)

    @property
    def free_axes(self) -> set[int]:
        """The columns whose levels have coefficients of their own."""
        return {k for p in self.spec.predictors if p.levels is not None for k in p.columns}

    @property
    def columns(self) -> set[int]:
        """The columns that the mean depends on."""
        return {k for predictor in self.spec.predictors for k in predictor.columns}

    @cached_property
    def _implied(self) -> dict[tuple[int, int], np.ndarray]:
        """For factors i and j, j's level for each of i's if it has one: an environment's site."""
        factors = {i: p.levels for i, p in enumerate(self.spec.predictors) if p.levels is not None}
        found = {}
        for i, j in itertools.permutations(factors, 2):
            table = np.zeros(len(factors[i]), dtype=int)
            table[self._observed[i][0]] = self._observed[j][0]
            is_finer = (len(factors[i]), i) > (len(factors[j]), j)
            if is_finer and np.array_equal(table[self._observed[i][0]], self._observed[j][0]):
                found[i, j] = table
        return found

    @cached_property
    def _nesting(self) -> dict[int, list[int]]:
        """For each factor, those that it lies within: in every term, or in the data."""
        factors = {i for i, p in enumerate(self.spec.predictors) if p.levels is not None}
        sets = [factors.intersection(self.spec.members(effect)) for effect in self.spec.effects]
        around = {i: factors.intersection(*(own for own in sets if i in own)) for i in factors}
        for i, j in self._implied:
            around[i].add(j)
        for j, i in itertools.product(factors, repeat=2):
            around[i] |= around[j] if j in around[i] else set()
        return {i: sorted(j for j in own if i not in around[j]) for i, own in around.items()}

    def _averaged(self, effect: str, settings: Settings, count: int) -> Any:
        """One term's columns, averaged over the factors that have no setting."""
        import pandas as pd
        from scipy import sparse

        members = self.spec.members(effect)
        members = sorted(
            {*members, *(j for i in members if i not in settings for j in self._nesting[i])}
        )
        fixed = [i for i in members if i in settings]
        same = distinct([settings[i][0] for i in fixed], count)
        first = np.unique(same, return_index=True)[1]
        table = pd.DataFrame(
            {"row": same[first], "weight": 1.0} | {i: settings[i][0][first] for i in fixed}
        )
        for i in sorted(set(members) - set(fixed), key=lambda i: len(self._nesting[i])):
            outer = self._nesting[i]
            levels = pd.DataFrame({j: self._observed[j][0] for j in [*outer, i]}).drop_duplicates()
            levels["share"] = 1 / (
                levels.groupby(outer)[i].transform("size") if outer else len(levels)
            )
            table = table.merge(levels, on=outer) if outer else table.merge(levels, how="cross")
            table["weight"] *= table.pop("share")
        each = {i: (table[i].to_numpy(), settings[i][1] if i in fixed else None) for i in members}
        parts = [self.spec.columns(p, each, len(table)) for p in self.spec.effects[effect]]
        sums = sparse.csr_array(
            (table["weight"], (table["row"], np.arange(len(table)))), (len(first), len(table))
        )
        return (sums @ sparse.hstack([sparse.csr_array((len(table), 0)), *parts], format="csr"))[
            same
        ]

    def _design(self, settings: Settings, count: int) -> Any:
        from scipy import sparse

        parts = [self._averaged(effect, settings, count) for effect in self.spec.effects]
        return sparse.hstack([sparse.csr_array((count, 0)), *parts], format="csr")

    def rows(self, codes: dict[int, np.ndarray], count: int) -> tuple[Any, np.ndarray]:
        """The sparse rows of the design for some levels of some columns, and where it is unknown.

        Other factors are averaged over with equal weights, and other covariates take their mean.
        """
        settings: Settings = {}
        unknown = np.zeros(count, dtype=bool)
        for index, predictor in enumerate(self.spec.predictors):
            if all(k in codes for k in predictor.columns):
                settings[index], lacking = predictor.setting(codes)
                unknown |= lacking
            elif predictor.levels is None:
                mean = predictor.values[self._observed[index][0]].mean(axis=0, keepdims=True)
                settings[index] = np.zeros(count, dtype=int), mean
        for (i, j), table in self._implied.items():
            if i in settings and j not in settings:
                settings[j] = table[settings[i][0]], None
        return self._design(settings, count), unknown

    def _contrasts(self, product: Product) -> tuple[np.ndarray, Any]:
        """The observed combinations of a product's factors, and the contrasts among them."""
        from scipy import sparse

        parts = [(i, reduced) for i, reduced, coding in product.parts if coding is not None]
        if not parts:
            return np.zeros((0, 1), dtype=int), sparse.eye_array(1)
        cells = np.unique([self._observed[i][0] for i, _ in parts], axis=1)
        sizes = [len(np.unique(own)) for own in cells]
        if cells.shape[1] == np.prod(sizes):
            each = [
                sparse.eye_array(m - 1, m, k=1)
                - sparse.csr_array(np.eye(1, m))[np.zeros(m - 1, int)]
                if reduced
                else sparse.eye_array(m)
                for m, (_, reduced) in zip(sizes, parts, strict=True)
            ]
            return cells, reduce(sparse.kron, each)
        margins = [
            np.equal.outer(np.unique(own), own)
            for k, (_, reduced) in enumerate(parts)
            if reduced
            for own in [distinct(list(np.delete(cells, k, axis=0)), cells.shape[1])]
        ]
        return cells, sparse.csr_array(linalg.null_space(np.vstack([0 * cells[:1], *margins])).T)

    def has_empty_cells(self, effect: str) -> bool:
        """Whether a term's factors are crossed, but not all their combinations are observed."""
        predictors = self.spec.predictors
        factors = [i for i in self.spec.members(effect) if predictors[i].levels is not None]
        if len(factors) < 2 or any(p in self._implied for p in itertools.permutations(factors, 2)):
            return False
        levels = [self._observed[i][0] for i in factors]
        count = distinct(levels, self._n_obs).max() + 1
        return bool(count < math.prod(len(np.unique(own)) for own in levels))

    def hypothesis(self, effect: str) -> Any:
        """The sparse L of a term's type III test: contrasts of marginal means, or of slopes.

        As in SAS, covariates that the term does not have are at zero.
        """
        from scipy import sparse

        predictors, found = self.spec.predictors, []
        covariates = [i for i, predictor in enumerate(predictors) if predictor.levels is None]
        own = [i for i in covariates if i in self.spec.members(effect)]
        widths = iter(self.spec.widths())
        alike = sparse.diags_array([
            float([i for i in covariates if i in self.spec.members(other)] == own)
            for other, products in self.spec.effects.items()
            for _ in products
            for _ in range(next(widths))
        ])  # fmt: skip
        for product in self.spec.effects[effect]:
            cells, contrasts = self._contrasts(product)
            factors = [i for i, _, coding in product.parts if coding is not None]
            for slopes in itertools.product(*(range(predictors[i].values.shape[1]) for i in own)):
                settings: Settings = {i: (row, None) for i, row in zip(factors, cells, strict=True)}
                for i in covariates:
                    column = slopes[own.index(i)] if i in own else 0
                    settings[i] = (
                        np.full(cells.shape[1], column),
                        np.eye(predictors[i].values.shape[1]),
                    )
                found.append(contrasts @ self._design(settings, cells.shape[1]) @ alike)
        return sparse.vstack([sparse.csr_array((0, self.size)), *found], format="csr")
