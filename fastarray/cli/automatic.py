"""impute --model auto: any array, completed by `fastarray.complete`."""

from argparse import Namespace
from typing import Any

import numpy as np

import fastarray as fa
from fastarray.api import checked_options
from fastarray.cli import cells, output
from fastarray.cli.inputs import is_array_file, read_data
from fastarray.cli.model import MODEL_FLAGS
from fastarray.cli.trial import flag
from fastarray.cli.words import find_axis, matching
from fastarray.data.labels import read_data as as_array
from fastarray.data.order import places_of
from fastarray.errors import InputError, warn
from fastarray.recipes.completion import Completion

_OWN_FLAGS = ("ordered", "transform")
_COLUMNS = ("value", "lower", "upper", "observed")


def is_automatic(arguments: Namespace) -> bool:
    """Whether the model is to be chosen. Flags that belong to the other way are refused."""
    given = {name for name, value in vars(arguments).items() if value not in (None, [])}
    if arguments.model != "auto":
        if own := given.intersection(_OWN_FLAGS):
            raise InputError(f"{flag(min(own))} belongs to --model auto. Add that, or drop it.")
        return False
    for name in ("fit", *MODEL_FLAGS):
        if name in given - {"model", "seed"}:
            raise InputError(
                f"--model auto chooses and fits its own model, so leave out {flag(name)}."
            )
    if "plots" in given:
        raise InputError(
            "--model auto may fit on another scale than that of the data, where plots of the fit "
            "would mislead. Leave out --plots."
        )
    if arguments.data is None:
        raise InputError("Name a data file.")
    return True


def _ordered_axes(names: list[str] | None, axes: list[str]) -> list[str] | None:
    """Those that --ordered gives, by name or else by position."""
    if names is None:
        return None
    if names == ["none"] and matching("none", axes) is None:
        return []
    by_position = {str(k): axis for k, axis in enumerate(axes) if str(k) not in axes}
    found = (by_position.get(name) or find_axis(name, axes, "--ordered") for name in names)
    return list(dict.fromkeys(found))


def _places(y: Any) -> dict[str, np.ndarray]:
    """Where each level of a table lies on a line. A day that the first rows lack is listed last."""
    grid = as_array(y)[0].grid
    counted = {axis: places_of(own, own.tolist(), False) for axis, own in y.indexes.items()}
    return {axis: np.array(counted[axis] or grid.ranks((k,))) for k, axis in enumerate(y.dims)}


def _limits(completion: Completion, y: Any) -> tuple[Any, Any]:
    if completion.fit is not None or y.notnull().all():
        return completion.interval()
    warn("All the observed cells are equal, so the missing ones have no lower or upper limit.")
    return y, y


def _facts(completion: Completion, y: Any) -> dict[str, Any]:
    """What was chosen. The log-likelihood is left out, since it can cost more than the fit."""
    model, fitted = completion._choice.model, completion.fit
    has_terms = fitted is not None and not model.plain
    return {
        "axes": y.dims,
        "shape": y.shape,
        "n_obs": int(y.count()),
        "converged": fitted is None or fitted.converged,
        "model": "a constant" if fitted is None else model.describe(completion._data.grid),
        "transform": completion.transform,
        "replicates": bool(fitted is not None and model.replicates),
        "ordered": [y.dims[k] for k in model.ordered if has_terms],
        "units": y.dims[model.units] if has_terms and model.units is not None else None,
    }


def _text(facts: dict[str, Any], size: int) -> str:
    lines = [f"Filled {size - facts['n_obs']:,} of {size:,} cells.", f"Model: {facts['model']}."]
    if facts["transform"]:
        lines.append("The filled values are medians, so totals of skewed data fall short.")
    return "\n".join(lines)


def impute(arguments: Namespace) -> bool:
    """Write every cell, with 95% limits if the output can hold them."""
    checked_options(seed=arguments.seed, threads=arguments.threads)
    y = read_data(arguments)
    cells.check_axes(arguments, y.dims, _COLUMNS, y.shape)
    places = {} if is_array_file(arguments.data) else _places(y)
    y = y.isel({axis: np.argsort(own) for axis, own in places.items()})
    completion = fa.complete(
        y,
        ordered=_ordered_axes(arguments.ordered, list(y.dims)),
        transform=arguments.transform or "auto",
        seed=arguments.seed or 0,
        threads=arguments.threads,
        progress=False if arguments.quiet else None,
    )
    found = [completion.values]
    if not cells.is_npy(arguments):
        found += [*_limits(completion, y), y.notnull()]
    columns = {name: own.isel(places) for name, own in zip(_COLUMNS, found, strict=False)}
    cells.write_cells(arguments, columns)
    facts = _facts(completion, y)
    output.report(arguments, lambda: _text(facts, y.size), lambda: facts)
    return facts["converged"]
