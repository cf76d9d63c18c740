"""The table of heritabilities."""

from typing import Any

import numpy as np

from fastarray.data.labels import level_index
from fastarray.errors import InputError, warn
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.inference.uncertainty import ThetaUncertainty
from fastarray.results.tables.delta import SHARE, bare_table, delta_table
from fastarray.results.tables.variances import TermVariances


def heritability_table(
    estimate: Estimate, uncertainty: ThetaUncertainty | None, axis: Any, level: float
) -> Any:
    """The signal's share of each cell's variance among the levels of one axis."""
    import pandas as pd

    cov, grid = estimate.cov, estimate.data.grid
    with_kernel = [c.axes for c in cov.components if c.structure.has_kernel]
    axes = min(with_kernel, default=(0,)) if axis is None else grid.axes(axis)
    signal = {
        c.term: bool(cov.spec[c.term].signal)
        for c in cov.components
        if c.axes == axes
        and cov.is_signal(c.term)
        and (c.structure.has_kernel or cov.spec[c.term].signal)
    }
    if not signal:
        where = "the model" if axis is None else grid.describe(axes)
        raise InputError(
            "Heritability needs a kernel, such as cov.Kernel(K), or a cov.Term with signal=True, "
            f"and {where} has none."
        )
    others = tuple(k for k in range(grid.ndim) if k not in axes)
    shape = tuple(1 if k in axes else m for k, m in enumerate(grid.shape))
    variances = TermVariances(cov, axes)

    def shares(theta: np.ndarray) -> np.ndarray:
        genetic = sum(variances.of(term, theta, ridge) for term, ridge in signal.items())
        total = sum(variances.of(term, theta) for term in range(cov.n_terms))
        return np.broadcast_to(genetic / total, shape).flatten()

    unknown = np.broadcast_to(unknown_cells(cov)[1].all(axis=axes, keepdims=True), shape).ravel()
    index = level_index(grid, others) if others else pd.Index(["all"])
    if uncertainty is None:
        table = bare_table(shares(estimate.point.theta), index, level)
    else:
        notes = np.where(unknown, "no observation", "")
        table = delta_table(uncertainty, shares, [slice(None)], SHARE, level, index, notes)
    table.loc[unknown, "estimate"] = np.nan
    if any(getattr(c.structure, "decay", 0) for c in cov.components if c.axes == axes):
        warn(
            "A kernel with a decay also explains variance that is not additive, so these shares "
            "exceed the additive heritability. For that, fit cov=[{0: cov.Fixed(K)}, {}] with "
            "method='reml'."
        )
    return table
