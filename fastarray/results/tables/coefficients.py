"""The mean's coefficients: their table, and their covariance."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastarray.arguments import upper_probability
from fastarray.compute import machine
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.inference.coefficients import coefficient_names, coefficients, untouched_coefficients
from fastarray.inference.contrasts import Contrasts, errors_and_df, formula_of, is_corrected
from fastarray.inference.uncertainty import Uncertainty, linear_term
from fastarray.mean.base import LinearTerm
from fastarray.mean.formula import Formula

_NOT_ESTIMABLE = "not estimable: the observed cells do not separate it from other coefficients"


class _Term(NamedTuple):
    index: Any
    values: np.ndarray
    root: np.ndarray
    notes: np.ndarray


def formula_coefficients(estimate: Estimate) -> Any:
    """A Series by name, with NaN for those that are aliased or not estimable."""
    import pandas as pd

    model, from_fitted = formula_of(estimate)
    values = np.where(model.unknown, np.nan, from_fitted @ estimate.point.beta)
    return pd.Series(values, pd.Index(model.spec.names, name="coefficient"))


def _terms(uncertainty: Uncertainty, only: int | None) -> Iterator[_Term]:
    import pandas as pd
    from scipy import sparse

    def index(term: int, names: Any) -> Any:
        return pd.MultiIndex.from_product([[term], names], names=["term", "coefficient"])

    estimate = uncertainty.estimate
    if isinstance(estimate.mean.spec, Formula):
        if only not in (None, 0, -1):
            raise InputError(f"A formula is one term of the mean, so there is no term {only!r}.")
        contrasts, values = Contrasts(uncertainty), formula_coefficients(estimate)
        aliasing, each = contrasts.model.aliasing, sparse.eye_array(len(values), format="csr")
        is_known = values.notna().to_numpy()
        notes = np.select(
            [aliasing.empty, aliasing.aliased, ~is_known, ~aliasing.null.estimable(each)],
            [
                "no observation",
                "aliased",
                _NOT_ESTIMABLE,
                "it also holds the effects of aliased columns",
            ],
            "",
        )
        root = contrasts.root(each) * is_known
        yield _Term(index(0, values.index), values.to_numpy(), root, notes)
        return
    linear = [i for i, term in enumerate(estimate.mean.terms) if isinstance(term, LinearTerm)]
    if not linear and only is None:
        raise InputError("The mean has no linear term, so there are no coefficients to tabulate.")
    for number in linear if only is None else [only]:
        names = coefficient_names(linear_term(estimate, number))
        own = np.ravel(coefficients(estimate, number))
        root, unknown = uncertainty.coefficient_root(number).reshape(-1, own.size), np.isnan(own)
        untouched = unknown & (unknown.any() and untouched_coefficients(estimate, number).ravel())
        notes = np.select(
            [untouched, unknown, ~root.any(axis=0)],
            ["no observation", _NOT_ESTIMABLE, "fixed by a constraint"],
            "",
        )
        yield _Term(index(number % len(estimate.mean.terms), names), own, root * ~unknown, notes)


def t_columns(
    values: np.ndarray, errors: np.ndarray, df: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """Intervals and tests by Student's t."""
    from scipy import special

    half, ratio = special.stdtrit(df, upper_probability(level)) * errors, values / errors
    return {
        "estimate": values, "std_error": errors, "lower": values - half, "upper": values + half,
        "df": df, "t": ratio, "p_value": 2 * special.stdtr(df, -np.abs(ratio)),
    }  # fmt: skip


def coefficient_table(
    uncertainty: Uncertainty, only: int | None, level: float, df: str = "satterthwaite"
) -> Any:
    """The coefficients of every linear term, or of `only` one."""
    import pandas as pd

    corrected, frames = is_corrected(uncertainty.estimate, df), []
    upper_probability(level)
    for index, values, root, notes in _terms(uncertainty, only):
        columns = t_columns(values, *errors_and_df(uncertainty, root, corrected), level)
        frames.append(pd.DataFrame(columns | {"note": notes}, index))
    return pd.concat(frames)


def coefficient_covariance(uncertainty: Uncertainty) -> Any:
    """With the rows of `coefficient_table` on both sides."""
    import pandas as pd

    indexes, values, roots, _ = zip(*_terms(uncertainty, None), strict=True)
    root, index = np.hstack(roots), indexes[0].append(list(indexes[1:]))
    machine.require_memory(
        16.0 * len(index) ** 2,
        f"The covariance of {len(index):,} coefficients",
        "Use coef_table().",
    )
    root = np.where(np.isnan(np.concatenate(values)), np.nan, root)
    return pd.DataFrame(root.T @ root, index, index)
