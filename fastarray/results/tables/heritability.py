"""The table of heritabilities."""

from typing import Any

import numpy as np

from fastarray.cov.kernel import KernelStructure
from fastarray.data.grid import Axes
from fastarray.data.labels import level_index
from fastarray.data.observations import at_rows
from fastarray.errors import InputError, warn
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.doubts import with_notes
from fastarray.inference.uncertainty import ThetaUncertainty
from fastarray.results.signal import SIGNAL_REMEDY
from fastarray.results.tables.caveats import centring_note
from fastarray.results.tables.delta import SHARE, bare_table, delta_table
from fastarray.results.tables.variances import TermVariances, is_among_plots, known_spreads

_SLIGHT = 0.01  # of a kernel's variance: a smaller λ hardly changes a share


def _term_weights(estimate: Estimate, axes: Axes) -> dict[int, float]:
    """The terms that make levels of `axes` differ, and the mean square of any `times` of theirs."""
    cov, alike = estimate.cov, set(range(estimate.cells.ndim)) - set(axes)
    if not isinstance(estimate, RecordEstimate):
        return dict.fromkeys(range(cov.n_terms), 1.0)
    alike |= {k for k, (axis, _) in estimate.data.attributes.items() if axis in alike}
    return {
        term: 1.0
        if spec.times is None
        else float(
            np.mean(at_rows(spec.times / known_spreads(cov, term), estimate.data.codes) ** 2)
        )
        for term, spec in enumerate(cov.spec)
        if not alike >= {k for c in cov.of_term(term) for k in c.axes}
        and not (cov.is_trial and axes == (0,) and not is_among_plots(cov, term))
    }


def _other_ridges(estimate: Estimate, axes: Axes, signal: dict[int, bool]) -> str:
    """Name the other axes whose λI belongs to these shares, though not to BLUPs."""
    cov, theta = estimate.cov, estimate.point.theta
    found = (
        cov.grid.describe(c.axes)
        for c in cov.components
        if c.axes != axes
        and signal.get(c.term) is False
        and isinstance(c.structure, KernelStructure)
        and c.structure.noise(theta[c.part]) > _SLIGHT * c.structure.spread(theta[c.part])
    )
    return " and ".join(dict.fromkeys(found))


def heritability_table(
    estimate: Estimate, uncertainty: ThetaUncertainty | None, axis: Any, level: float
) -> Any:
    """The signal's share of each cell's variance among the levels of one axis."""
    import pandas as pd

    cov, grid = estimate.cov, estimate.data.grid
    with_kernel = [c.axes for c in cov.components if c.structure.has_kernel and not cov.is_trial]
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
    variances, weights = TermVariances(cov, axes), _term_weights(estimate, axes)
    varying = np.broadcast_shapes(*(variances.of(t, estimate.point.theta).shape for t in weights))
    others = tuple(
        k for k, m in enumerate(varying) if k not in axes and (k < cov.cells.ndim or m > 1)
    )
    shape = tuple(m if k in others else 1 for k, m in enumerate(grid.shape))

    def shares(theta: np.ndarray) -> np.ndarray:
        genetic = sum(
            weights[term] * variances.of(term, theta, ridge) for term, ridge in signal.items()
        )
        total = sum(weight * variances.of(term, theta) for term, weight in weights.items())
        return np.broadcast_to(genetic / total, shape).flatten()

    hidden = tuple(k for k in range(grid.ndim) if k not in others)
    unknown = np.broadcast_to(unknown_cells(cov)[1].all(axis=hidden, keepdims=True), shape).ravel()
    index = level_index(grid, others) if others else pd.Index(["all"])
    if uncertainty is None:
        table = bare_table(estimate, shares, index, level)
    else:
        notes = np.where(unknown, "no observation", "")
        table = delta_table(
            uncertainty,
            shares,
            signal,
            [slice(None)],
            SHARE,
            level,
            index,
            notes,
            centring_note(estimate),
        )
    table.loc[unknown, "estimate"] = np.nan
    if ridges := _other_ridges(estimate, axes, signal):
        note = f"it includes the λI of the kernel on {ridges}, which BLUPs leave out"
        table["note"] = with_notes(table["note"], np.where(unknown, "", note).tolist())
    has_ridge = any(
        c.axes == axes and c.structure.has_kernel and c.structure.n_theta and not signal[c.term]
        for c in cov.components
        if c.term in signal
    )
    if not has_ridge and all(t in signal or variances.is_shared(t) for t in weights):
        but = f" BLUPs differ, since they leave out the λI of the kernel on {ridges}."
        warn(
            f"All of the variance among the levels of {grid.describe(axes)} counts as signal "
            f"here, so the heritability is 1 whatever the data are.{but * bool(ridges)} "
            f"{SIGNAL_REMEDY}"
        )
    if any(getattr(c.structure, "decay", 0) for c in cov.components if c.axes == axes):
        warn(
            "A kernel with a decay also explains variance that is not additive, so these shares "
            "exceed the additive heritability. For that, fit cov=[{0: cov.Fixed(K)}, {}] with "
            "method='reml'."
        )
    return table
