"""What the command writes: long tables, reports and plots."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastarray import plot
from fastarray.cli.model import file_of
from fastarray.errors import InputError
from fastarray.io.writing import open_output, write_long
from fastarray.results import Fit

_MOST_LEVELS = 300  # larger factors are left out of reports and plots
# Files that belong to a PLINK or GCTA set, which any member or its prefix names.
_SET_ENDINGS = (
    ".bed",
    ".bim",
    ".fam",
    ".grm.bin",
    ".grm.N.bin",
    ".grm.gz",
    ".grm.id",
    ".rel",
    ".rel.id",
)


def _inputs(arguments: Namespace) -> Iterator[Path]:
    named = [
        file_of(text) for text in (*arguments.markers, *arguments.kinship, *arguments.covariates)
    ]
    others = (arguments.data, getattr(arguments, "fit", None), getattr(arguments, "folds", None))
    for name in (*named, *filter(None, others)):
        yield Path(name).expanduser()
        prefix = next((name.removesuffix(end) for end in _SET_ENDINGS if name.endswith(end)), name)
        yield from (Path(prefix + end).expanduser() for end in _SET_ENDINGS)


def _check_target(arguments: Namespace, name: str | Path) -> None:
    path = Path(name).expanduser()
    if path.is_file() and any(own.is_file() and own.samefile(path) for own in _inputs(arguments)):
        raise InputError(f"{name} is one of the input files. Write the output to another.")
    if path.is_dir():
        raise InputError(f"Cannot write {name}: it is a folder. Name a file.")
    if not (path.exists() or os.access(path.absolute().parent, os.W_OK)):
        raise InputError(f"Cannot write {name}: its folder does not exist or is not writable.")


def check_outputs(arguments: Namespace) -> None:
    """Refuse, before a long fit, what could not be written after it."""
    targets = [name for name in (arguments.output, arguments.json) if name is not None]
    if len({os.path.realpath(name) for name in targets}) < len(targets):
        raise InputError(
            "The output and the JSON report cannot share a place. "
            "Give -o or --json a file of its own."
        )
    if arguments.command == "fit" and arguments.output == "-":
        raise InputError("A saved fit is not text. Give -o a file.")
    for name in targets:
        if name != "-":
            _check_target(arguments, name)
    if arguments.plots is not None:
        _figure()
        try:
            Path(arguments.plots).expanduser().mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {arguments.plots}: {error.strerror}."
            ) from None


def write_cells(arguments: Namespace, like: Any, columns: dict[str, Any], rows: Any = None) -> None:
    """One row for each cell of a labelled array, or for those that `rows` marks."""
    import pandas as pd

    if clash := set(like.dims) & set(columns):
        raise InputError(
            f"The output has its own column {clash.pop()!r}. Rename the axis of that name."
        )
    labels = [
        like.indexes[dim] if dim in like.indexes else range(like.sizes[dim]) for dim in like.dims
    ]
    frame = pd.MultiIndex.from_product(labels, names=like.dims).to_frame(index=False)
    for name, values in columns.items():
        frame[name] = np.asarray(values).ravel()
    write_long(frame if rows is None else frame[np.asarray(rows).ravel()], arguments.output)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def describe(fit: Fit) -> dict[str, Any]:
    """A fit as plain data."""
    estimate, grid = fit._estimate, fit._estimate.data.grid
    names = (
        "method",
        "solver",
        "converged",
        "n_iter",
        "loglik",
        "loglik_se",
        "aic",
        "bic",
        "n_obs",
        "n_params",
        "boundary",
        "warnings",
    )
    terms = []
    for term, scale in enumerate(fit.covariance.scales):
        factors = []
        for c in estimate.cov.of_term(term):
            own = {"axes": [grid.key(k) for k in c.axes], "structure": repr(c.structure)}
            factors.append({**own, **fit.covariance.parameters(c.axes, term)})
            if (
                c.structure.n_theta
                and not c.structure.has_kernel
                and grid.size(c.axes) <= _MOST_LEVELS
            ):
                factors[-1]["levels"] = grid.level_labels(c.axes)
                factors[-1]["matrix"] = np.asarray(fit.covariance.factor(c.axes, term))
        terms.append({"scale": scale, "factors": factors})
    return {
        "axes": {str(grid.key(k)): size for k, size in enumerate(grid.shape)},
        **{name: getattr(fit, name) for name in names},
        "mean": repr(estimate.mean.spec),
        "coef": [
            list(map(np.asarray, own)) if isinstance(own, list) else np.asarray(own)
            for own in fit.coef
        ],
        "covariance": terms,
    }


def _write(name: str | Path, write: Callable[[Any], object]) -> None:
    try:
        with open_output(Path(name).expanduser()) as file:
            write(file)
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror or error}.") from None


def report(
    arguments: Namespace, text: Callable[[], str], facts: Callable[[], dict[str, Any]]
) -> None:
    """The report: as JSON where asked for, and otherwise as text on standard error."""
    if arguments.json is not None:
        document = json.dumps(_plain(facts()), indent=1, default=str) + "\n"
        if arguments.json == "-":
            sys.stdout.write(document)
            sys.stdout.flush()
        else:
            _write(arguments.json, lambda file: file.write(document.encode()))
    if arguments.json != "-" and not arguments.quiet:
        print(text(), file=sys.stderr)


def _figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            '--plots needs the extra "plot". In a clone, run: pip install ".[plot]"'
        ) from None
    return Figure(figsize=(7, 5.5), layout="constrained")


def save_plot(arguments: Namespace, name: str, draw: Callable[..., Any], *subjects: Any) -> None:
    """Draw one plot into the folder of --plots, if that was given."""
    if arguments.plots is not None:
        path, figure = Path(arguments.plots).expanduser() / f"{name}.png", _figure()
        _check_target(arguments, path)
        draw(*subjects, ax=figure.subplots())
        _write(path, lambda file: figure.savefig(file, format="png", dpi=120))


def plot_fit(arguments: Namespace, fit: Fit) -> None:
    """The missing cells, the course of the fit, and each estimated factor."""
    save_plot(arguments, "missing", plot.missing, fit)
    save_plot(arguments, "convergence", plot.convergence, fit)
    for c in fit._estimate.cov.varying():
        if not c.structure.has_kernel and c.structure.levels.size <= _MOST_LEVELS:
            name = f"term{c.term}_axis{'_'.join(map(str, c.axes))}"
            save_plot(arguments, name, plot.factor, fit, c.axes, c.term)
