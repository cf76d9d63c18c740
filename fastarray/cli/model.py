"""From flags and files to the arguments of `fit`."""

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

from fastarray import cov, io, mean
from fastarray.api import checked_options
from fastarray.cli.arguments import MEANS, STRUCTURES
from fastarray.compute import threads
from fastarray.errors import InputError, list_some, warn
from fastarray.io.phenotypes.covariates import read_covariates
from fastarray.mean.base import Mean

_CORRELATIONS = {"ar1": cov.AR1, "cs": cov.CompoundSymmetry, "toeplitz": cov.Toeplitz}
FIT_OPTIONS = ("method", "solver", "tol", "max_iter", "seed")


@dataclass(frozen=True)
class Job:
    """Labelled data, and a model for them."""

    y: Any
    cov: Any
    mean: Mean
    kernels: dict[str, list[Any]]
    options: dict[str, Any]


def find_axis(name: str, axes: list[str], flag: str) -> str:
    """An axis that a flag names, whatever its case."""
    found = [axis for axis in axes if axis.casefold() == name.strip().casefold()]
    if not found:
        raise InputError(f"{flag} names the axis {name!r}, but the axes are {', '.join(axes)}.")
    return name if name in found else found[0]


def axis_and_file(text: str) -> tuple[str | None, str]:
    """The parts of ``AXIS=FILE``, or None and a bare file."""
    axis, _, file = text.partition("=")
    return (axis, file) if file and not os.path.isfile(text) else (None, text)


def _files(texts: list[str], axes: list[str], flag: str) -> list[tuple[str, str]]:
    """A file without an axis is for the first."""
    return [
        (axes[0] if axis is None else find_axis(axis, axes, flag), file)
        for axis, file in map(axis_and_file, texts)
    ]


def read_data(arguments: Namespace) -> Any:
    """The phenotypes."""
    return io.read_table(
        arguments.data,
        arguments.axes,
        arguments.value,
        aggregate=arguments.aggregate,
        traits=arguments.traits,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
    )


def _read_kernels(arguments: Namespace, y: Any) -> dict[str, list[Any]]:
    kernels: dict[str, list[Any]] = {}
    for axis, path in _files(arguments.markers, list(y.dims), "--markers"):
        kernels.setdefault(axis, []).append(
            io.read_genomic_kernel(path, encoding=arguments.encoding, dense=None)
        )
    for axis, path in _files(arguments.kinship, list(y.dims), "--kinship"):
        kernel = io.read_kinship(path, labels=y.indexes[axis], encoding=arguments.encoding)
        kernels.setdefault(axis, []).append(kernel)
    return kernels


def _with_unphenotyped(y: Any, kernels: dict[str, list[Any]], designs: dict[str, Any]) -> Any:
    """Add the levels that only a kernel has, so that they are predicted with the rest."""
    for axis, own in kernels.items():
        known = y.indexes[axis]
        if not all(known.isin(kernel.index).any() for kernel in own):
            continue  # The fit refuses this kernel.
        extra = list(
            dict.fromkeys(label for kernel in own for label in kernel.index if label not in known)
        )
        if axis in designs:
            described = designs[axis].dropna().index
            if lacking := [label for label in extra if label not in described]:
                warn(
                    f"{len(lacking)} level(s) of axis {axis!r} without data also lack usable "
                    f"covariates, and are left out: {list_some(lacking)}."
                )
            extra = [label for label in extra if label in described]
        if extra:
            warn(
                f"The kernel for axis {axis!r} has {len(extra)} level(s) without data, "
                f"which are predicted: {list_some(extra)}."
            )
            y = y.reindex({axis: [*known, *extra]})
    return y


def _number(text: str, kind: Callable[[str], Any], flag: str) -> Any:
    try:
        return kind(text)
    except ValueError:
        raise InputError(f"{flag} has {text!r} where a number is needed.") from None


def _positions(y: Any, key: tuple[str, ...], flag: str) -> list[float]:
    if len(key) > 1:
        raise InputError(f"{flag} needs a single axis, whose labels are the positions.")
    source = f"{flag} takes the labels as positions, but axis {key[0]!r}"
    return [_number(label, float, source) for label in y.indexes[key[0]]]


def _structure(text: str, y: Any, key: tuple[str, ...], kernels: list[Any]) -> Any:
    flag = f"--cov {text}"
    name, *options = (part.strip() for part in text.partition("=")[2].lower().split(":"))
    if name in ("kernel", "fixed") and not options:
        if not kernels or (name == "fixed" and len(kernels) > 1):
            raise InputError(f"{flag} needs one --markers or --kinship for that axis.")
        return cov.Fixed(kernels[0]) if name == "fixed" else _kernel(kernels)
    if kernels:
        raise InputError(
            f"{flag} would ignore the kernel given for that axis. Leave one of them out."
        )
    if name in ("identity", "diagonal") and not options:
        return cov.Identity() if name == "identity" else cov.Diagonal()
    heterogeneous = "heterogeneous" in options
    others = [option for option in options if option != "heterogeneous"]
    if name in _CORRELATIONS and not others:
        return _CORRELATIONS[name](heterogeneous)
    if name == "ar1" and others == ["positions"]:
        return cov.AR1(heterogeneous, _positions(y, key, flag))
    if name == "unstructured" and len(options) <= 1:
        return cov.Unstructured(*(_number(own, float, flag) for own in options))
    if name == "fa" and 1 <= len(options) <= 2:
        return cov.FactorAnalytic(
            _number(options[0], int, flag), *(_number(own, float, flag) for own in options[1:])
        )
    raise InputError(f"Cannot read {flag}. Write AXIS=NAME with {STRUCTURES}.")


def _kernel(kernels: list[Any]) -> Any:
    return cov.Kernel(kernels[0]) if len(kernels) == 1 else cov.KernelMix(kernels)


def _covariance(arguments: Namespace, y: Any, kernels: dict[str, list[Any]]) -> Any:
    axes = list(y.dims)
    suits_trial = list(kernels) == axes[:1] and len(kernels[axes[0]]) == 1 and not arguments.cov
    suits_trial = suits_trial and arguments.method != "flipflop"
    if arguments.model == "trial" and not suits_trial:
        raise InputError(
            f"--model trial needs one --markers or --kinship, for the first axis ({axes[0]}), "
            "and neither --cov nor --method flipflop. Otherwise use --model separable."
        )
    if suits_trial and arguments.model != "separable":
        return cov.trial(kernels[axes[0]][0])
    term: dict[Any, Any] = {}
    for text in arguments.cov:
        if "=" not in text:
            raise InputError(
                f"--cov {text} does not name an axis. Write it as in --cov {axes[-1]}=ar1."
            )
        key = tuple(find_axis(name, axes, "--cov") for name in text.partition("=")[0].split(","))
        if key in term:
            raise InputError(f"--cov gives {','.join(key)} two covariances. Keep one.")
        if len(key) > 1 and (related := [axis for axis in key if axis in kernels]):
            raise InputError(f"--cov {text} joins {related[0]}, which has a kernel of its own.")
        term[key] = _structure(text, y, key, kernels.get(key[0], []))
    for axis, own in kernels.items():
        term.setdefault((axis,), _kernel(own))
    return term


def _mean_term(text: str, axes: list[str]) -> Mean:
    name, _, option = text.partition(":")
    name = name.lower()
    if name in ("cells", "additive"):
        own = (
            [find_axis(axis, axes, "--mean") for axis in option.split(",")] if option else axes[1:]
        )
        return mean.Cells(own) if name == "cells" else mean.Additive(own)
    if name == "parafac":
        return mean.Parafac(_number(option, int, f"--mean {text}"))
    if name in ("zero", "constant") and not option:
        return mean.Zero() if name == "zero" else mean.Cells([])
    raise InputError(f"Cannot read --mean {text}. Use {MEANS}.")


def _read_design(path: str, axis: str, y: Any, encoding: str | None) -> Any:
    """Numbers as they are, and for text an indicator of each value but the first."""
    import pandas as pd

    table, levels = read_covariates(path, axis, encoding=encoding), y.indexes[axis]
    if lacking := [label for label in levels if label not in table.index]:
        raise InputError(f"{path} has no row for {list_some(lacking)} of axis {axis!r}. Add them.")
    columns = {}
    for name, column in table.items():
        if (absent := column[levels].isna()).any():
            raise InputError(
                f"{path} has no {name!r} for {list_some(levels[absent])}. Fill these in, or leave "
                "the column out."
            )
        if pd.api.types.is_numeric_dtype(column):
            columns[name] = column
            continue
        # A value that no level of the data has gets no coefficient, so its rows are unusable.
        values = sorted(set(column[levels]))
        if len(values) == len(levels) > 2 and axis == y.dims[0]:
            raise InputError(
                f"Column {name!r} of {path} has different text for every {axis}, so it is no "
                "covariate. Leave it out."
            )
        for value in values[1:]:
            columns[f"{name}={value}"] = (column == value).astype(float).where(column.isin(values))
    if not columns:
        raise InputError(f"The covariates in {path} are the same for every {axis}. Leave them out.")
    return pd.DataFrame(columns)


def _read_designs(arguments: Namespace, y: Any) -> dict[str, Any]:
    files = dict(_files(arguments.covariates, list(y.dims), "--covariates"))
    if len(files) < len(arguments.covariates):
        raise InputError("--covariates names an axis twice. Put its covariates in one file.")
    return {axis: _read_design(path, axis, y, arguments.encoding) for axis, path in files.items()}


def _mean(arguments: Namespace, axes: list[str], designs: dict[str, Any]) -> Mean:
    terms = [_mean_term(text, axes) for text in arguments.mean]
    if terms and list(designs) in ([], axes[:1]):
        return reduce(add, [*terms, *(mean.Regression(x, axes[1:]) for x in designs.values())])
    if terms:
        raise InputError(f"With --mean, only the first axis ({axes[0]}) can have --covariates.")
    for design in designs.values():
        design.insert(0, "(intercept)", 1.0, allow_duplicates=True)
    return mean.Growth(designs) if designs else mean.Cells(axes[1:])


def read_job(arguments: Namespace, add_unphenotyped: bool = False) -> Job:
    """Read every file that the flags name."""
    given = {name: getattr(arguments, name) for name in (*FIT_OPTIONS, "threads")}
    options = {name: value for name, value in given.items() if value is not None}
    # Markers can take minutes, so whatever can be refused without them comes first.
    checked_options(**options)
    y = read_data(arguments)
    designs = _read_designs(arguments, y)
    mean_model = _mean(arguments, list(y.dims), designs)
    with threads.limit(arguments.threads):
        kernels = _read_kernels(arguments, y)
    if add_unphenotyped:
        y = _with_unphenotyped(y, kernels, designs)
    return Job(y, _covariance(arguments, y, kernels), mean_model, kernels, options)
