"""The table of heritabilities."""

from functools import reduce
from typing import Any

import numpy as np

from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component
from fastarray.data.grid import spread_levels
from fastarray.data.labels import level_index
from fastarray.errors import InputError, warn
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.inference.uncertainty import Uncertainty
from fastarray.results.tables.delta import (
    SHARE,
    delta_table,
)


def heritability_table(uncertainty: Uncertainty, axis: Any, level: float) -> Any:
    """The share of each cell's variance that the kernels on one axis explain."""
    import pandas as pd

    cov, grid = uncertainty.estimate.cov, uncertainty.estimate.data.grid
    with_kernel = [c.axes for c in cov.components if c.structure.has_kernel]
    axes = min(with_kernel, default=()) if axis is None else grid.axes(axis)
    if axes not in with_kernel:
        where = "the model" if axis is None else grid.describe(axes)
        raise InputError(
            f"Heritability needs a kernel, such as cov.Kernel(K), and {where} has none."
        )
    others = tuple(k for k in range(grid.ndim) if k not in axes)
    shape = tuple(1 if k in axes else m for k, m in enumerate(grid.shape))
    memory: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}

    def total_and_signal(c: Component, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        structure = c.structure
        if c.axes == axes:
            signal = np.zeros(1)
            if isinstance(structure, KernelStructure):
                signal = structure.combine(
                    theta, structure.kernels_of(structure.levels.seen), False
                ).diagonal()
            return structure.factor(theta).diagonal().mean(), signal.mean()
        total = spread_levels(structure.whole_factor(theta).diagonal(), c.axes, grid.shape)
        return total.mean(axis=axes, keepdims=True), total.mean(axis=axes, keepdims=True)

    def shares(point: np.ndarray) -> np.ndarray:
        sums = np.zeros((2, *shape))
        for term, scale in enumerate(cov.scales(point)):
            own = []
            for c in cov.of_term(term):
                if (key := (id(c), point[c.part].tobytes())) not in memory:
                    memory[key] = total_and_signal(c, point[c.part])
                own.append(memory[key])
            sums[0] += scale * reduce(np.multiply, [total for total, _ in own])
            if any(c.axes == axes for c in cov.of_term(term)):
                sums[1] += scale * reduce(np.multiply, [signal for _, signal in own])
        return (sums[1] / sums[0]).ravel()

    unknown = np.broadcast_to(unknown_cells(cov)[1].all(axis=axes, keepdims=True), shape).ravel()
    index = level_index(grid, others) if others else pd.Index(["all"])
    table = delta_table(
        uncertainty,
        shares,
        [slice(None)],
        SHARE,
        level,
        index,
        np.where(unknown, "no observation", ""),
    )
    table.loc[unknown, "estimate"] = np.nan
    if any(getattr(c.structure, "decay", 0) for c in cov.components if c.axes == axes):
        warn(
            "A kernel with a decay, as in cov.trial, also explains variance that is not additive, "
            "so these shares exceed the usual heritability. For that, fit "
            "cov=[{0: cov.Fixed(K)}, {}] with method='reml'."
        )
    return table
