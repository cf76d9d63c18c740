"""Least-squares means, their differences, and type III tests."""

from typing import Any

import numpy as np

from fastarray.data.grid import Axes, Grid, match_labels
from fastarray.data.labels import level_index
from fastarray.errors import InputError, list_some
from fastarray.estimation.estimate import Estimate
from fastarray.inference.confounded import UNKNOWN_VARIANCE, has_unknown_variance
from fastarray.inference.contrasts import Contrasts, is_corrected, is_linear
from fastarray.inference.doubts import Claim, review, with_notes
from fastarray.inference.uncertainty import Uncertainty
from fastarray.mean.formula import Formula
from fastarray.results.tables.coefficients import Estimates, t_table

_COLUMNS = ["estimate", "std_error", "df", "lower", "upper", "p_value", "note"]


def read_factors(estimate: Estimate, factors: Any, by: Any) -> tuple[Axes, Axes]:
    """The columns that `Fit.means` was asked about, which the mean must depend on."""
    if not is_linear(estimate):
        raise InputError("means() needs a linear mean, and Parafac is not one.")
    grid, spec = estimate.cov.grid, estimate.mean.spec
    used = {grid.key(k): k for k in sorted(estimate.mean.columns)}

    def positions(keys: Any) -> Axes:
        listed = [keys] if isinstance(keys, str) or not np.iterable(keys) else list(keys)
        names = [key if isinstance(key, str) else grid.key(grid.axis(key)) for key in listed]
        if absent := [repr(name) for name in names if name not in used]:
            raise InputError(
                f"The mean, {spec!r}, does not depend on {list_some(absent)}. Its columns are "
                f"{list_some(map(repr, used)) or 'none'}. For random effects, use blup()."
            )
        return tuple(used[name] for name in names)

    own, groups = positions(factors), () if by is None else positions(by)
    if not own:
        raise InputError("means() takes at least one factor.")
    if twice := [grid.key(k) for k in own + groups if (own + groups).count(k) > 1]:
        raise InputError(f"means() was given {twice[0]!r} twice.")
    for p in spec.predictors if isinstance(spec, Formula) else ():
        if 0 < len({*own, *groups} & set(p.columns)) < len(p.columns):
            raise InputError(
                f"The formula has {p.name}, so means() needs all of its columns or none."
            )
    return own, groups


def _reference(grid: Grid, axes: Axes, against: Any) -> int:
    labels = grid.level_labels(axes)
    found = int(match_labels([tuple(against) if isinstance(against, list) else against], labels)[0])
    if found < 0:
        raise InputError(
            f"against={against!r} is no level of {grid.describe(axes)}. The levels are "
            f"{list_some(map(repr, labels))}."
        )
    return found


def means_table(
    uncertainty: Uncertainty, axes: Axes, groups: Axes, against: Any, level: float, df: str
) -> Any:
    """A row for each level of `axes` within each of `groups`."""
    contrasts, grid, every = (
        Contrasts(uncertainty, df=df),
        uncertainty.estimate.cov.grid,
        (*groups, *axes),
    )
    levels, index = np.arange(grid.size(every)), level_index(grid, every)
    codes = dict(zip(every, np.unravel_index(levels, [grid.shape[k] for k in every]), strict=True))
    rows, unknown = contrasts.model.rows(codes, len(levels))
    if against is not None:
        others = levels - levels % grid.size(axes) + _reference(grid, axes, against)
        kept = np.flatnonzero(others != levels)
        rows, unknown, index = (
            rows[kept] - rows[others[kept]],
            unknown[kept] | unknown[others[kept]],
            index[kept],
        )
    sound = np.flatnonzero(contrasts.model.null.estimable(rows) & ~unknown)
    values, root = np.full(len(index), np.nan), np.zeros((uncertainty.rank, len(index)))
    values[sound], root[:, sound] = rows[sound] @ contrasts.beta, contrasts.root(rows[sound])
    note = np.where(root.any(axis=0), "", "fixed by the model")
    note = np.where(
        np.isnan(values),
        "not estimable: it needs a combination of levels that has no observation",
        note,
    )
    return t_table(uncertainty, Estimates(index, values, root, note), level, df)[_COLUMNS]


def anova_table(uncertainty: Uncertainty, df: str) -> Any:
    """A row for each term of the formula but the intercept."""
    import pandas as pd
    from scipy import special

    contrasts, rows, claims = Contrasts(uncertainty, df=df), {}, []
    for effect in (
        effect for effect in contrasts.model.spec.effects if contrasts.model.spec.members(effect)
    ):
        F, df1, df2, is_whole, basis = contrasts.test(contrasts.model.hypothesis(effect))
        p_value = special.chdtrc(df1, df1 * F) if np.isinf(df2) else special.fdtrc(df1, df2, F)
        is_whole &= not contrasts.model.has_empty_cells(effect)
        note = "" if is_whole else "only its estimable part is tested" if df1 else "not estimable"
        if has_unknown_variance(uncertainty, basis).any():
            F, df2, p_value, note = np.nan, np.nan, np.nan, UNKNOWN_VARIANCE
        rows[effect] = F, df1, df2, p_value, note
        claims.append(Claim(repr(effect), basis, F, df1, df2))
    columns = ["F", "df1", "df2", "p_value", "note"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)
    doubts = review(uncertainty, claims, is_corrected(uncertainty.estimate, df))
    return table.assign(note=with_notes(table["note"], doubts))
