"""What the command writes: long tables and reports."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

import fastarray
from fastarray.cli.messages import in_flags
from fastarray.errors import InputError
from fastarray.io.text.decoding import FilePath, as_path
from fastarray.io.text.writing import STANDARD_OUTPUT, open_output, write_long
from fastarray.results import Fit

MOST_LEVELS = 300  # larger factors are left out of reports and plots
_FACTS = (
    *("method", "solver", "converged", "n_iter", "loglik", "loglik_se"),
    *("aic", "bic", "n_obs", "n_params", "boundary"),
)


def check_columns(axes: Iterable[Any], columns: Iterable[str]) -> None:
    """Refuse an axis that has the name of a column of the output."""
    if clash := set(axes) & set(columns):
        raise InputError(
            f"The output has its own column {min(clash)!r}. Rename the axis of that name."
        )


def write_cells(name: str, like: Any, columns: dict[str, Any], rows: Any = None) -> None:
    """One row for each cell of a labelled array, or for those that `rows` marks."""
    import pandas as pd

    check_columns(like.dims, columns)
    cells = np.arange(like.size) if rows is None else np.flatnonzero(rows)
    frame = {
        dim: like.get_index(dim).to_flat_index().take(levels)
        for dim, levels in zip(like.dims, np.unravel_index(cells, like.shape), strict=True)
    }
    frame |= {column: np.ravel(values)[cells] for column, values in columns.items()}
    write_long(pd.DataFrame(frame), name)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _coefficients(own: Any) -> Any:
    if isinstance(own, list):
        return [_coefficients(part) for part in own]
    dims = getattr(own, "dims", ())
    levels = [own.get_index(dim).tolist() for dim in dims]
    return {"axes": dims, "levels": levels, "values": np.asarray(own)}


def describe(fit: Fit) -> dict[str, Any]:
    """A fit as plain data."""
    estimate, grid = fit._estimate, fit._estimate.data.grid
    terms = []
    for term, scale in enumerate(fit.covariance.scales):
        factors = []
        for c in estimate.cov.of_term(term):
            own: dict[str, Any] = {"axes": [grid.key(k) for k in c.axes]}
            own["structure"] = type(c.structure).__name__
            own["options"] = {k: v for k, v in c.structure.options().items() if np.isscalar(v)}
            own["parameters"] = fit.covariance.parameters(c.axes, term)
            estimated = c.structure.n_theta and not c.structure.has_kernel
            if estimated and grid.size(c.axes) <= MOST_LEVELS:
                own["levels"] = grid.level_labels(c.axes)
                own["matrix"] = np.asarray(fit.covariance.factor(c.axes, term))
            factors.append(own)
        terms.append({"name": estimate.cov.spec[term].name, "scale": scale, "factors": factors})
    return {
        "axes": [grid.key(k) for k in range(grid.ndim)],
        "shape": grid.shape,
        **{name: getattr(fit, name) for name in _FACTS},
        "mean": repr(estimate.mean.spec),
        "coef": _coefficients(fit.coef),
        "covariance": terms,
    }


@contextmanager
def writing(name: FilePath) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all."""
    try:
        with open_output(as_path(name)) as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror or error}.") from None


def report(
    arguments: Namespace, text: Callable[[], str], facts: Callable[[], dict[str, Any]]
) -> None:
    """The report: as JSON where asked for, and as text on standard error."""
    if arguments.json is not None:
        contents = {"version": fastarray.__version__, **facts(), "warnings": arguments.warnings}
        document = json.dumps(_plain(contents), indent=1, default=str) + "\n"
        if arguments.json in STANDARD_OUTPUT:
            print(document, end="", flush=True)
        else:
            with writing(arguments.json) as file:
                file.write(document.encode())
    if arguments.json not in STANDARD_OUTPUT and not arguments.quiet:
        print(in_flags(text()), file=sys.stderr)
