"""The command's reports, as text and as JSON."""

import json
import math
import sys
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np

import fastarray
from fastarray.cli.messages import in_flags
from fastarray.cov import Basis
from fastarray.cov.model import Component
from fastarray.errors import InputError
from fastarray.io.text.writing import STANDARD_OUTPUT, writing
from fastarray.mean.formula import Formula
from fastarray.results import Fit
from fastarray.results.covariance import group_scales
from fastarray.results.summary import can_afford_errors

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


def as_text(table: Any) -> str:
    """A table without its index, to four digits."""
    return table.to_string(index=False, float_format=lambda x: f"{x:.4g}", na_rep="")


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
    if hasattr(own, "iloc"):
        return {"axes": [own.index.name], "levels": [own.index.tolist()], "values": own.to_numpy()}
    dims = getattr(own, "dims", ())
    levels = [own.get_index(dim).tolist() for dim in dims]
    return {"axes": dims, "levels": levels, "values": np.asarray(own)}


def _factor(fit: Fit, components: list[Component]) -> dict[str, Any]:
    """One structure of a term. Where groups have their own, each value is a list by group."""
    c, grid = components[0], fit._estimate.cov.grid
    own: dict[str, Any] = {"axes": [grid.key(k) for k in c.axes]}
    own["structure"] = type(c.structure).__name__
    own["options"] = {k: v for k, v in c.structure.options().items() if np.isscalar(v)}
    named = fit.covariance.parameters(c.axes, c.term)
    own["parameters"] = named if c.group is None else {k: list(v) for k, v in named.items()}
    if isinstance(c.structure, Basis):
        own["columns"] = c.structure.columns
    estimated, size = c.structure.n_theta and not c.structure.has_kernel, grid.size(c.axes)
    if estimated and len(components) * size**2 <= MOST_LEVELS**2:
        own["levels"] = grid.level_labels(c.axes)
        matrix = np.asarray(fit.covariance.factor(c.axes, c.term))
        own["matrix"] = matrix if c.group is None else matrix.reshape(-1, size, size)
    return own


def _term(fit: Fit, term: int) -> dict[str, Any]:
    cov = fit._estimate.cov
    spec, grid, by_axes = cov.spec[term], cov.grid, defaultdict(list)
    own = {"name": spec.name, "scale": fit.covariance.scales[term]}
    if spec.by is not None:
        own["by"] = grid.key(spec.by)
        own["groups"] = grid.level_labels((spec.by,), cov.seen[spec.by,])
        own["scales"] = group_scales(cov, term, fit._estimate.point.theta)
    if spec.times is not None:
        own["times"] = [grid.key(k) for k, m in enumerate(spec.times.shape) if m > 1]
    for c in cov.of_term(term):
        if c.axes != (spec.by,):
            by_axes[c.axes].append(c)
    return own | {"factors": [_factor(fit, components) for components in by_axes.values()]}


def facts_of(fit: Fit) -> dict[str, Any]:
    """What was fitted, and how it went."""
    grid = fit._estimate.cells
    sizes = {"axes": [grid.key(k) for k in range(grid.ndim)], "shape": grid.shape}
    return sizes | {name: getattr(fit, name) for name in _FACTS}


def describe(fit: Fit) -> dict[str, Any]:
    """A fit as plain data."""
    estimate = fit._estimate
    return {
        **facts_of(fit),
        "mean": repr(estimate.mean.spec),
        "coef": _coefficients(fit.coef),
        "covariance": [_term(fit, term) for term in range(estimate.cov.n_terms)],
    }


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


def report_fit(arguments: Namespace, fit: Fit, standard_errors: bool | None, findings: Any) -> None:
    """The report of a fit, with any `findings`, and a formula's tests if it has standard errors."""

    @cache
    def tests() -> Any:
        is_wanted = standard_errors is None and isinstance(fit._estimate.mean.spec, Formula)
        return fit.anova() if is_wanted and can_afford_errors(fit._estimate) else ()

    def text() -> str:
        page = fit.summary(standard_errors) + (f"\n{findings.text()}\n" if findings else "")
        if not len(tests()):
            return page
        shown = tests() if tests()["note"].any() else tests().drop(columns="note")
        table = shown.rename_axis(None).to_string(float_format=lambda x: f"{x:.4g}", na_rep="")
        return f"{page}\nType III tests\n{table}"

    def facts() -> dict[str, Any]:
        rows = {"anova": tests().reset_index().to_dict("records")} if len(tests()) else {}
        return describe(fit) | rows | (findings.facts() if findings else {})

    report(arguments, text, facts)
