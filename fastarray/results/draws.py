"""A stack of completed arrays, in the kind of object that the data came in."""

from typing import Any

import numpy as np

from fastarray.data.grid import Grid
from fastarray.data.labels import Form


def label_draws(draws: np.ndarray, form: Form, grid: Grid) -> Any:
    """(n, …) `draws` along a first dimension ``draw``, or for pandas an outer index level."""
    if form.kind == "array":
        return draws
    one, name = form.like_data(draws[0], grid), "draw"
    taken = {*one.dims, *one.coords} if form.kind == "xarray" else set(one.index.names)
    while name in taken:
        name += "_"
    if form.kind == "xarray":
        return one.expand_dims({name: np.arange(len(draws))}).copy(deep=False, data=draws)
    import pandas as pd

    rows = np.tile(np.arange(len(one)), len(draws))
    index = pd.MultiIndex.from_arrays(
        [
            np.repeat(np.arange(len(draws)), len(one)),
            *(one.index.get_level_values(k)[rows] for k in range(one.index.nlevels)),
        ],
        names=[name, *one.index.names],
    )
    if one.ndim == 1:
        return pd.Series(draws.ravel(), index, name=one.name)
    columns = slice(None) if form.columns is None else form.columns
    return pd.DataFrame(draws.reshape(len(index), -1)[:, columns], index, one.columns)
