"""A fit as a page of text."""

import math
import textwrap
from functools import partial
from typing import Any

import numpy as np

from fastarray.cov.model import Component, CovarianceModel
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.block_uncertainty import BlockUncertainty
from fastarray.inference.criteria import information_criteria
from fastarray.inference.standard_errors import QUICK, StandardErrors, is_affordable
from fastarray.mean.base import LinearTerm
from fastarray.mean.formula import Formula
from fastarray.results import tables
from fastarray.results.covariance import reported_scales
from fastarray.results.tables.delta import identified

_WIDTH = 92  # characters: a table with its intervals, within a terminal
_MOST_ROWS = 30  # of a table, so that the page stays a page
_SHOWN = ["estimate", "std_error", "lower", "upper"]


class Summary(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def _facts(estimate: Estimate) -> list[str]:
    grid, outcome, method = estimate.cells, estimate.outcome, estimate.options.method
    aic, bic = information_criteria(estimate)
    sizes = (
        f"{m:,}" if name is None else f"{m:,} {name}"
        for m, name in zip(grid.shape, grid.names, strict=True)
    )
    missing = 1 - outcome.n_obs / math.prod(grid.shape)
    count = {"Observed cells": f"{outcome.n_obs:,} ({missing:.1%} missing)"}
    if isinstance(estimate, RecordEstimate) and estimate.data.record is not None:
        count = {"Observations": f"{outcome.n_obs:,}"}
    error = f" ± {outcome.loglik_se:.2f}" if outcome.loglik_se else ""
    left = {
        "Method": method.upper() if method != "flipflop" else "flip-flop",
        "Solver": outcome.solver,
        "Converged": f"{'yes' if outcome.converged else 'NO'}, after {outcome.n_iter} steps",
        **count,
    }
    right = {
        "Log-likelihood": f"{outcome.loglik:.3f}{error}",
        "AIC": f"{aic:.3f}",
        "BIC": f"{bic:.3f}",
        "Parameters": f"{outcome.n_params:,}",
    }
    pairs = zip(left.items(), right.items(), strict=True)
    return [f"{'Data:':<16}{' × '.join(sizes)}"] + [
        f"{a + ':':<16}{b:<36}{c + ':':<16}{d:>24}" for (a, b), (c, d) in pairs
    ]


def _multipliers(cov: CovarianceModel, term: int, scale: float) -> str:
    spec, grid = cov.spec[term], cov.grid
    text = f"{scale:.4g}{' (held)' * (spec.scale is not None)} · "
    if spec.by is not None:
        text = f"by {grid.key(spec.by)!r}: {text * (spec.scale is not None)}"
    if spec.times is not None:
        columns = [grid.key(k) for k, m in enumerate(spec.times.shape) if m > 1]
        text += f"{columns[0] if len(columns) == 1 and columns != ['record'] else 'times'}² · "
    return text


def model_lines(estimate: Estimate) -> list[str]:
    """The mean and each covariance term, as a user would write them."""
    cov, grid = estimate.cov, estimate.data.grid
    lines = [f"{'Mean:':<16}{estimate.mean.spec!r}"]
    for term, scale in enumerate(reported_scales(cov, estimate.point.theta)):
        entries = []
        for axes, structure in cov.spec[term].items():
            key = tuple(map(grid.key, axes))
            entries.append(f"{key if len(key) > 1 else key[0]!r}: {structure!r}")
        lead = f"{'+ ':>16}" if term else f"{'Covariance:':<16}"
        name = cov.spec[term].name
        lead += f"{name + ': ' if name else ''}{_multipliers(cov, term, scale)}{{"
        fits = len(lead) + len(", ".join(entries)) < _WIDTH
        lines += (
            lead + (", " if fits else ",\n" + " " * len(lead)).join(entries) + "}"
        ).splitlines()
    return lines


def _table(title: str, frame: Any, method: str) -> list[str]:
    shown = frame.head(_MOST_ROWS)
    columns = [name for name in [*_SHOWN, "p_value"] if name in shown]
    text = shown[columns].to_string(float_format=lambda x: f"{x:.4g}", na_rep="")
    lines = ["-" * _WIDTH, title, *text.splitlines()]
    if len(frame) > len(shown):
        lines.append(f"… and {len(frame) - len(shown):,} more rows in {method}()")
    bare = shown.loc[shown["std_error"].isna(), "note"].value_counts(sort=False)
    lines += [f"No standard error for {count} row(s): {why}." for why, count in bare.items()]
    caveats = shown.loc[shown["std_error"].notna() & shown["note"].ne(""), "note"]
    for caveat, count in caveats.value_counts(sort=False).items():
        lead = "The standard errors are" if caveat.startswith("with") else f"For {count} row(s),"
        lines += textwrap.wrap(f"{lead} {caveat}.", _WIDTH, subsequent_indent="  ")
    return lines


def can_afford_errors(estimate: Estimate) -> bool:
    """Whether the fit has standard errors, and they are quick to find."""
    at_maximum = estimate.outcome.converged and estimate.options.method != "flipflop"
    if not at_maximum or estimate.data.in_chunks:
        return False
    # Those of the mean need a general solver, which is slow wherever blocks and factors are not.
    return BlockUncertainty.of(estimate) is None and is_affordable(estimate, QUICK)


def _parameter(c: Component, name: str, theta: np.ndarray) -> np.ndarray:
    return np.asarray(c.structure.parameters(theta[c.part])[name])


def summarise(estimate: Estimate, errors: StandardErrors | None, warnings: list[str]) -> Summary:
    """The text of `Fit.summary`, with tables of standard errors if it is given `errors`."""
    lines = ["Array normal model".center(_WIDTH).rstrip(), "=" * _WIDTH, *_facts(estimate)]
    lines += ["-" * _WIDTH, *model_lines(estimate)]
    if errors is not None:
        is_formula = isinstance(estimate.mean.spec, Formula)
        if estimate.mean.size and (
            is_formula or any(isinstance(t, LinearTerm) for t in estimate.mean.terms)
        ):
            table = tables.coefficient_table(errors.of_mean(), None, 0.95)
            lines += _table("Mean coefficients, with 95% intervals", table, "coef_table")
        table = tables.covariance_table(errors.of_everything(), 0.95)
        lines += _table("Covariance parameters, with 95% intervals", table, "covariance_table")
    else:
        for c in (c for c in estimate.cov.varying() if c.group is None):
            named = [
                (name, identified(estimate, partial(_parameter, c, name)))
                for name in c.structure.parameters(estimate.point.theta[c.part])
            ]
            if own := [f"{k} = {np.round(v, 4).tolist()}" for k, v in named if np.size(v) <= 6]:
                where = f"term {estimate.cov.term_keys[c.term]}, {c.structure.levels.name}"
                lines.append(f"{'':<16}{where}: {', '.join(own)}")
    lines.append("=" * _WIDTH)
    for message in warnings:
        lines += textwrap.wrap(f"Note: {message}", _WIDTH, subsequent_indent="  ")
    return Summary("\n".join(lines))
