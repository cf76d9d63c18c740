"""`complete`: any array with its missing cells filled in, by a model that the data choose."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from fastarray.api import checked_options
from fastarray.arguments import upper_probability
from fastarray.compute import threads as threading
from fastarray.data.array import ArrayData
from fastarray.data.grid import by_level
from fastarray.data.labels import Form, read_data
from fastarray.data.records import Records
from fastarray.errors import InputError, require_observed, warn
from fastarray.estimation.optimisers.progress import progress_bar
from fastarray.recipes.any_array import LONGEST_LEARNED, predictions
from fastarray.recipes.intervals import Intervals
from fastarray.recipes.selection import Choice, choose_model
from fastarray.recipes.transforms import read_transforms
from fastarray.results import Fit


class Completion:
    """An array with its missing cells filled in. It comes from `fastarray.complete`.

    The constructor is private.

    Attributes
    ----------
    values : (m_0, …, m_d) ndarray, DataFrame or DataArray
        Of the same kind as the data and on their scale, with observed cells unchanged. After a
        transform, the missing ones are conditional medians.
    transform : {None, "sqrt", "log"}
        Where the data have zeros, "log" first adds their least positive value.
    fit : Fit or None
        The model of the transformed data; None if all the observed cells are equal.
    """

    def __init__(self, data: ArrayData, form: Form, choice: Choice, fit: Fit | None) -> None:
        self._data, self._form, self._choice, self.fit = data, form, choice, fit
        self.transform = choice.model.transform.name
        if fit is None:
            self._centres = choice.model.transform.forward(data.values[data.observed][0])
        else:
            self._centres = predictions(fit._estimate)[0]
        self.values = self._like_data(self._centres)

    def _like_data(self, transformed: np.ndarray) -> Any:
        values, data = self._choice.model.transform.inverse(transformed), self._data
        return self._form.like_data(np.where(data.observed, data.values, values), data.grid)

    @cached_property
    def _intervals(self) -> Intervals:
        assert self.fit is not None
        return Intervals(self._choice, self.fit._estimate)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Limits for each cell, on the scale of the data.

        The model's standard deviations are scaled so that the intervals have this coverage on the
        held-out cells. So they allow for a wrong model, and for the error of its estimates. The
        first call can take as long as `complete` did.

        Parameters
        ----------
        level : float
            The share of the missing cells that the intervals should cover.

        Returns
        -------
        lower, upper
            Like `values`. In an observed cell, both are its value.

        Warns
        -----
        DataWarning
            If there are too few values to check the coverage on.
        """
        level = 2 * upper_probability(level) - 1
        if self._data.observed.all():
            return self._like_data(self._centres), self._like_data(self._centres)
        if self.fit is None:
            raise InputError("All the observed cells are equal, so they say nothing of an error.")
        with threading.limit(self.fit._estimate.options.threads):
            widths = self._intervals.half_widths(level)
        return self._like_data(self._centres - widths), self._like_data(self._centres + widths)

    def __repr__(self) -> str:
        data = self._data
        model = self._choice.model.describe(data.grid) if self.fit else "a constant"
        return f"<fastarray.Completion: {data.values.size - data.n_obs:,} cells filled by {model}>"


@contextmanager
def _counter(show: bool | None) -> Iterator[Callable[[], object]]:
    """A function that counts the models tried, on standard error if that is wanted."""
    if (bar := progress_bar(show, "models")) is None:
        yield lambda: None
        return
    with bar:
        yield bar.update


def _warn_of_empty_levels(data: ArrayData, choice: Choice) -> None:
    """An ordered level has neighbours to go by, and an empty replicate is routine."""
    model = choice.model
    for axis in (k for k in range(model.replicates, data.grid.ndim) if k not in model.ordered):
        if (empty := np.flatnonzero(~by_level(data.observed, (axis,)))).size:
            warn(
                f"On {data.grid.describe((axis,))}, level "
                f"{data.grid.describe_levels((axis,), empty)} has no observation, so it is filled "
                "in as an average level. If the axis has an order, name it in ordered=."
            )


def _warn_of_axes(data: ArrayData, choice: Choice) -> None:
    grid, model = data.grid, choice.model
    for axis in model.ordered if not model.plain else ():
        if len(set(np.sign(np.diff(grid.ranks((axis,)))))) > 1:
            warn(
                f"The labels of {grid.describe((axis,))} are not sorted, and its levels are taken "
                "to follow each other as they are stored. If that is wrong, sort them first."
            )
    related = {*model.learned_axes(grid.shape), *model.ordered}
    apart = tuple(k for k, size in enumerate(grid.shape) if size > LONGEST_LEARNED)
    if len(apart) > 1 and related.isdisjoint(apart):
        warn(
            f"The {grid.describe(apart)} are too long for a covariance matrix and show no order, "
            "so cells are filled in without either. Complete the array in parts."
        )


def complete(
    y: Any,
    *,
    ordered: Any = None,
    transform: str | None = "auto",
    seed: int | None = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Completion:
    """Fill in the missing cells of any array, by a model that predicts held-out cells best.

    Cells are held out in the shapes that the missing ones have. They decide whether axis 0 holds
    replicates, how much to shrink, and whether to transform.

    Parameters
    ----------
    y : (m_0, …, m_d) array_like, masked array, wide DataFrame or DataArray
        NaN is missing. It is never modified. Labelled input gives labelled results.
    ordered : axis or list of axes, optional
        Those whose levels are equal steps, in their given order, such as days or wavelengths;
        ``[]`` for none. By default, those on which near levels are more alike than far ones.
    transform : {"auto", None, "sqrt", "log"}
        The scale to fit on. "auto" considers the last two where no value is negative.
    seed : int
        For the held-out cells, and for the iterative solver's probes.
    threads : int, optional
        By default, every core that the process may use.
    progress : bool, optional
        Whether to count the models on standard error. By default, only on a terminal.

    Returns
    -------
    Completion
        With `values`, `interval(level)`, `transform` and `fit`. The values have no NaN.

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the data or an argument.

    Warns
    -----
    DataWarning
        If a level has no observation, on an axis that is neither ordered nor of replicates.

    Examples
    --------
    >>> import numpy as np
    >>> y = np.add.outer(np.arange(6.0), np.arange(5.0) ** 2)
    >>> y[2, 3] = np.nan
    >>> round(float(complete(y).values[2, 3]))
    11
    """
    options = checked_options(seed=seed, threads=threads, progress=False)
    if isinstance(y, Records):
        raise InputError("complete takes an array. For Records, use fit(records).impute().")
    with threading.limit(options.threads), _counter(progress) as tick:
        whole, form = read_data(y)
        data = whole.in_memory
        require_observed(data.n_obs)
        axes = None if ordered is None else data.grid.axes(ordered)
        transforms = read_transforms(transform, data)
        choice = choose_model(data, transforms, axes, options, tick=tick)
        fit = choice.fit(data, form, options)
        if fit is not None:
            _warn_of_empty_levels(data, choice)
            _warn_of_axes(data, choice)
        return Completion(data, form, choice, fit)
