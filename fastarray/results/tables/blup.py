"""The table of BLUPs."""

from typing import Any

import numpy as np

from fastarray.data.grid import by_level
from fastarray.data.labels import level_index
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.blup import blup
from fastarray.inference.records import predictions
from fastarray.results.signal import identified_errors, warn_if_all_signal


def blup_table(estimate: Estimate, keys: Any, weights: Any) -> Any:
    """A row for each combination of the levels of some axes."""
    import pandas as pd

    grid = estimate.cells
    if not (axes := grid.axes(keys)):
        raise InputError("blup needs at least one axis, such as the lines'.")
    of_levels: Any = predictions.blup if isinstance(estimate, RecordEstimate) else blup
    found = of_levels(estimate, axes, weights)
    warn_if_all_signal(estimate.cov)
    variance: Any = identified_errors(
        estimate, found.variance, lambda own: of_levels(own, axes, weights)[:3]
    )
    groups = np.zeros(found.value.shape, dtype=int)
    for axis in set(axes) - set(found.compared):
        groups = groups * grid.shape[axis] + np.indices(groups.shape, sparse=True)[axis]
    columns = {
        "value": found.value,
        "std": np.sqrt(variance),
        "reliability": np.clip(1 - variance / found.prior, 0.0, 1.0),
    }
    table = pd.DataFrame(
        {name: by_level(own, axes) for name, own in columns.items()}, level_index(grid, axes)
    )
    ranks = table["value"].groupby(by_level(groups, axes)).rank(method="min", ascending=False)
    table["rank"] = ranks.astype("Int64" if ranks.isna().any() else int)
    table["n_obs"] = by_level(found.n_obs, axes).astype(int)
    return table
