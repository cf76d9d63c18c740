"""From flags and files to the arguments of `fit`."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from fastarray import cov, io, mean
from fastarray.errors import InputError, list_some, warn
from fastarray.mean.base import Mean

_CORRELATIONS = {"ar1": cov.AR1, "cs": cov.CompoundSymmetry, "toeplitz": cov.Toeplitz}
_ALIASES = {"compoundsymmetry": "cs", "factoranalytic": "fa"}


@dataclass(frozen=True)
class Job:
    """Labelled data, and a model for them."""

    y: Any
    cov: Any
    mean: Mean
    options: dict[str, Any]


def find_axis(name: str, axes: list[str], flag: str) -> str:
    """An axis that a flag names, whatever its case."""
    found = [axis for axis in axes if axis.casefold() == name.strip().casefold()]
    if not found:
        raise InputError(f"{flag} names the axis {name!r}, but the axes are {', '.join(axes)}.")
    return name if name in found else found[0]


def file_of(text: str) -> str:
    """The file of ``AXIS=FILE``, or of a bare file."""
    return text.partition("=")[2] or text


def _files(texts: list[str], axes: list[str], flag: str) -> list[tuple[str, str]]:
    """A file without an axis is for the first."""
    return [
        (find_axis(t.partition("=")[0], axes, flag) if "=" in t else axes[0], file_of(t))
        for t in texts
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
        kernels.setdefault(axis, []).append(io.genomic_kernel(path, encoding=arguments.encoding))
    for axis, path in _files(arguments.kinship, list(y.dims), "--kinship"):
        kernel = io.read_kinship(path, labels=y.indexes[axis], encoding=arguments.encoding)
        kernels.setdefault(axis, []).append(kernel)
    return kernels


def _with_unphenotyped(y: Any, kernels: dict[str, list[Any]]) -> Any:
    """Add the levels that only a kernel has, so that they are predicted with the rest."""
    for axis, own in kernels.items():
        known = y.indexes[axis]
        extra = list(
            dict.fromkeys(label for kernel in own for label in kernel.index if label not in known)
        )
        if extra and any(known.isin(kernel.index).any() for kernel in own):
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


def _structure(text: str, kernels: list[Any]) -> Any:
    flag = f"--cov {text}"
    name, *options = text.partition("=")[2].lower().replace("-", "").replace("_", "").split(":")
    name = _ALIASES.get(name, name)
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
    if name in _CORRELATIONS and options in ([], ["h"], ["heterogeneous"]):
        return _CORRELATIONS[name](heterogeneous=bool(options))
    numbers = text.split(":")[-len(options) :] if options else []
    if name == "unstructured" and len(numbers) <= 1:
        return cov.Unstructured(*(_number(own, float, flag) for own in numbers))
    if name == "fa" and 1 <= len(numbers) <= 2:
        return cov.FactorAnalytic(
            _number(numbers[0], int, flag), *(_number(own, float, flag) for own in numbers[1:])
        )
    raise InputError(
        f"Cannot read {flag}. Write AXIS=NAME with identity, diagonal, unstructured[:SHRINKAGE], "
        "fa:RANK[:SHRINKAGE], kernel, fixed, or ar1, cs or toeplitz[:heterogeneous]."
    )


def _kernel(kernels: list[Any]) -> Any:
    return cov.Kernel(kernels[0]) if len(kernels) == 1 else cov.KernelMix(kernels)


def _covariance(arguments: Namespace, axes: list[str], kernels: dict[str, list[Any]]) -> Any:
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
        term[key] = _structure(text, [kernel for axis in key for kernel in kernels.get(axis, [])])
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
    raise InputError(
        f"Cannot read --mean {text}. Use cells[:AXES], additive[:AXES], constant, zero "
        "or parafac:RANK."
    )


def _read_design(path: str, axis: str, y: Any, encoding: str | None) -> Any:
    """Numbers as they are, and for text an indicator of each value but the first."""
    import pandas as pd

    table = io.read_covariates(path, axis, encoding=encoding)
    table = table[table.index.isin(y.indexes[axis])]
    columns = []
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            columns.append(column)
        else:
            coded = pd.get_dummies(
                column, prefix=name, prefix_sep="=", drop_first=True, dtype=float
            )
            columns.append(coded.where(column.notna(), np.nan, axis=0))
    return pd.concat(columns, axis=1)


def _mean(arguments: Namespace, y: Any) -> Mean:
    axes = list(y.dims)
    designs = {
        axis: _read_design(path, axis, y, arguments.encoding)
        for axis, path in _files(arguments.covariates, axes, "--covariates")
    }
    if len(designs) < len(arguments.covariates):
        raise InputError("--covariates names an axis twice. Put its covariates in one file.")
    terms = [_mean_term(text, axes) for text in arguments.mean]
    if terms and list(designs) in ([], axes[:1]):
        return reduce(add, [*terms, *(mean.Regression(x, axes[1:]) for x in designs.values())])
    if terms:
        raise InputError(f"With --mean, only the first axis ({axes[0]}) can have --covariates.")
    for design in designs.values():
        design.insert(0, "(intercept)", 1.0)
    return mean.Growth(designs) if designs else mean.Cells(axes[1:])


def read_job(arguments: Namespace, add_unphenotyped: bool) -> Job:
    """Read every file that the flags name."""
    y = read_data(arguments)
    kernels = _read_kernels(arguments, y)
    if add_unphenotyped:
        y = _with_unphenotyped(y, kernels)
    known = (
        y.reindex({axis: y.indexes[axis].union(own[0].index) for axis, own in kernels.items()})
        if arguments.covariates
        else y
    )
    names = ("method", "solver", "tol", "max_iter", "seed", "threads")
    options = {name: getattr(arguments, name) for name in names}
    return Job(y, _covariance(arguments, list(y.dims), kernels), _mean(arguments, known), options)
