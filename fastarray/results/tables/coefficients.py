"""The mean's coefficients: their table, and their covariance."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastarray.arguments import upper_probability
from fastarray.compute import machine
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.inference.coefficients import coefficients
from fastarray.inference.confounded import UNKNOWN_VARIANCE, has_unknown_variance
from fastarray.inference.contrasts import Contrasts, errors_and_df, formula_of, is_corrected
from fastarray.inference.doubts import Claim, review, with_notes
from fastarray.inference.uncertainty import Uncertainty, linear_term
from fastarray.mean.base import LinearTerm
from fastarray.mean.formula import Formula

_NOT_ESTIMABLE = "not estimable: the observed cells do not separate it from other coefficients"


class Estimates(NamedTuple):
    """Some rows of a table. Those that have no standard error are zero in the (rank, k) root."""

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


def _terms(uncertainty: Uncertainty, only: int | None) -> Iterator[Estimates]:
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
        yield Estimates(index(0, values.index), values.to_numpy(), root, notes)
        return
    linear = [i for i, term in enumerate(estimate.mean.terms) if isinstance(term, LinearTerm)]
    if not linear and only is None:
        raise InputError("The mean has no linear term, so there are no coefficients to tabulate.")
    for number in linear if only is None else [only]:
        names = linear_term(estimate, number).coefficient_names().tolist()
        own = np.ravel(coefficients(estimate, number))
        root, unknown = uncertainty.coefficient_root(number).reshape(-1, own.size), np.isnan(own)
        notes = np.select(
            [estimate.mean.confounded(number).ravel(), unknown, ~root.any(axis=0)],
            [_NOT_ESTIMABLE, "no observation", "fixed by a constraint"],
            "",
        )
        yield Estimates(
            index(number % len(estimate.mean.terms), names), own, root * ~unknown, notes
        )


def t_table(uncertainty: Uncertainty, estimates: Estimates, level: float, df: str) -> Any:
    """Intervals and tests by Student's t, with a note on any that is doubtful."""
    import pandas as pd
    from scipy import special

    (index, values, root, notes), tail = estimates, upper_probability(level)
    corrected = is_corrected(uncertainty.estimate, df)
    unknown = has_unknown_variance(uncertainty, root)
    root = root * ~unknown
    notes = np.array(with_notes(notes.tolist(), np.where(unknown, UNKNOWN_VARIANCE, "").tolist()))
    errors, dfs = errors_and_df(uncertainty, root, corrected)
    half, ratio = special.stdtrit(dfs, tail) * errors, values / errors
    labels = index.get_level_values(-1) if index.names[-1] == "coefficient" else index
    claims = [
        Claim(repr(label), root[:, k : k + 1], ratio[k] ** 2, 1, dfs[k])
        for k, label in enumerate(labels.tolist())
    ]
    columns = {
        "estimate": values, "std_error": errors, "lower": values - half, "upper": values + half,
        "df": dfs, "t": ratio, "p_value": 2 * special.stdtr(dfs, -np.abs(ratio)),
        "note": with_notes(notes.tolist(), review(uncertainty, claims, corrected)),
    }  # fmt: skip
    return pd.DataFrame(columns, index)


def _coefficients(uncertainty: Uncertainty, only: int | None) -> Estimates:
    indexes, values, roots, notes = zip(*_terms(uncertainty, only), strict=True)
    index = indexes[0].append(list(indexes[1:]))
    return Estimates(index, np.concatenate(values), np.hstack(roots), np.concatenate(notes))


def coefficient_table(
    uncertainty: Uncertainty, only: int | None, level: float, df: str = "satterthwaite"
) -> Any:
    """The coefficients of every linear term, or of `only` one."""
    return t_table(uncertainty, _coefficients(uncertainty, only), level, df)


def coefficient_covariance(uncertainty: Uncertainty) -> Any:
    """With the rows of `coefficient_table` on both sides."""
    import pandas as pd

    index, values, root, _ = _coefficients(uncertainty, None)
    machine.require_memory(
        16.0 * len(index) ** 2,
        f"The covariance of {len(index):,} coefficients",
        "Use coef_table().",
    )
    root = np.where(np.isnan(values) | has_unknown_variance(uncertainty, root), np.nan, root)
    return pd.DataFrame(root.T @ root, index, index)
