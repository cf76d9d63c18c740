"""The table of the mean's coefficients."""

from itertools import product
from typing import Any

import numpy as np

from fastarray.arguments import upper_probability
from fastarray.data.labels import label_text
from fastarray.errors import InputError
from fastarray.inference.coefficients import coefficients, dimensions
from fastarray.inference.uncertainty import Uncertainty, linear_term
from fastarray.mean.base import LinearTerm


def coefficient_table(uncertainty: Uncertainty, only: int | None, level: float) -> Any:
    """The coefficients of every linear term, or of `only` one."""
    import pandas as pd
    from scipy import special

    estimate, tail, frames = uncertainty.estimate, upper_probability(level), {}
    linear = [i for i, term in enumerate(estimate.mean.terms) if isinstance(term, LinearTerm)]
    for index in linear if only is None else [only]:
        term, values = linear_term(estimate, index), np.asarray(coefficients(estimate, index))
        each = [own or range(m) for own, m in zip(dimensions(term)[1], values.shape, strict=True)]
        names = [", ".join(map(label_text, labels)) or "constant" for labels in product(*each)]
        values = values.ravel()
        root = uncertainty.coefficient_root(index).reshape(-1, len(values))
        errors = np.linalg.norm(root, axis=0)
        free = np.isfinite(values) & (errors > 0)
        df = np.where(free, np.inf, np.nan)
        if uncertainty.has_room_for_theta and free.any():
            df[free] = uncertainty.satterthwaite(root[:, free])
        errors = np.where(free, errors, np.nan)
        half, ratio = special.stdtrit(df, tail) * errors, values / errors
        note = np.where(np.isnan(values), "no observation", "fixed by a constraint")
        columns = {
            "estimate": values, "std_error": errors, "lower": values - half, "upper": values + half,
            "df": df, "t": ratio, "p_value": 2 * special.stdtr(df, -np.abs(ratio)),
            "note": np.where(free, "", note),
        }  # fmt: skip
        frames[index % len(estimate.mean.terms)] = pd.DataFrame(columns, names)
    if not frames:
        raise InputError("The mean has no linear term, so there are no coefficients to tabulate.")
    return pd.concat(frames, names=["term", "coefficient"])
