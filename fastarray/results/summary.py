"""A fit as a page of text."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from fastarray.compute import machine
from fastarray.estimation.chunked import ChunkedData
from fastarray.estimation.information import information_cost
from fastarray.mean.base import LinearTerm

if TYPE_CHECKING:
    from fastarray.results.fit import Fit

_WIDTH = 92
_MOST_ROWS = 30
_QUICK_FLOPS = 3e11  # a few seconds
_SHOWN = ["estimate", "std_error", "lower", "upper"]


class Summary(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def _facts(fit: "Fit") -> list[str]:
    grid = fit._estimate.data.grid
    sizes = (
        f"{m:,}" if name is None else f"{m:,} {name}"
        for m, name in zip(grid.shape, grid.names, strict=True)
    )
    missing = 1 - fit.n_obs / np.prod(grid.shape)
    error = f" ± {fit.loglik_se:.2f}" if fit.loglik_se else ""
    left = {
        "Method": fit.method.upper() if fit.method != "flipflop" else "flip-flop",
        "Solver": fit.solver,
        "Converged": f"{'yes' if fit.converged else 'NO'}, after {fit.n_iter} steps",
        "Observed cells": f"{fit.n_obs:,} ({missing:.1%} missing)",
    }
    right = {
        "Log-likelihood": f"{fit.loglik:.3f}{error}",
        "AIC": f"{fit.aic:.3f}",
        "BIC": f"{fit.bic:.3f}",
        "Parameters": f"{fit.n_params:,}",
    }
    pairs = zip(left.items(), right.items(), strict=True)
    return [f"{'Data:':<16}{' × '.join(sizes)}"] + [
        f"{a + ':':<16}{b:<36}{c + ':':<16}{d:>24}" for (a, b), (c, d) in pairs
    ]


def model_lines(fit: "Fit") -> list[str]:
    """The mean and each covariance term, as a user would write them."""
    cov, grid = fit._estimate.cov, fit._estimate.data.grid
    lines = [f"{'Mean:':<16}{fit._estimate.mean.spec!r}"]
    for term, scale in enumerate(fit.covariance.scales):
        entries = []
        for c in cov.of_term(term):
            key = tuple(map(grid.key, c.axes))
            entries.append(f"{key if len(key) > 1 else key[0]!r}: {c.structure!r}")
        lead = f"{'+ ':>16}" if term else f"{'Covariance:':<16}"
        lead += f"{scale:.4g} · {{"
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
    caveats = shown.loc[shown["std_error"].notna(), "note"].unique()
    return lines + [f"The standard errors are {caveat}." for caveat in caveats if caveat]


def _can_afford_errors(fit: "Fit") -> bool:
    in_chunks = isinstance(fit._estimate.data, ChunkedData)
    if fit.method == "flipflop" or not fit.converged or in_chunks:
        return False
    cost = information_cost(fit._estimate.likelihood())
    return cost.flops < _QUICK_FLOPS and machine.fits_in_memory(cost.n_bytes)


def summarise(fit: "Fit", standard_errors: bool | None) -> Summary:
    """The text of `Fit.summary`."""
    lines = ["Array normal model".center(_WIDTH).rstrip(), "=" * _WIDTH, *_facts(fit), "-" * _WIDTH]
    lines += model_lines(fit)
    if _can_afford_errors(fit) if standard_errors is None else standard_errors:
        if any(isinstance(term, LinearTerm) for term in fit._estimate.mean.terms):
            lines += _table("Mean coefficients, with 95% intervals", fit.coef_table(), "coef_table")
        lines += _table(
            "Covariance parameters, with 95% intervals", fit.covariance_table(), "covariance_table"
        )
    else:
        for c in fit._estimate.cov.varying():
            named = c.structure.parameters(fit._estimate.point.theta[c.part]).items()
            if own := [f"{k} = {np.round(v, 4).tolist()}" for k, v in named if np.size(v) <= 6]:
                lines.append(f"{'':<16}term {c.term}, {c.structure.levels.name}: {', '.join(own)}")
    lines.append("=" * _WIDTH)
    for message in fit.warnings:
        lines += textwrap.wrap(f"Note: {message}", _WIDTH, subsequent_indent="  ")
    return Summary("\n".join(lines))
