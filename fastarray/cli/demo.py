"""A simulated trial, to show the whole path in a few seconds."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

import fastarray as fa
from fastarray.api import checked_options
from fastarray.errors import collect_warnings

_N_LINES, _N_MARKERS, _N_FAMILIES, _HIDDEN_SHARE = 150, 300, 10, 0.3
_ENVIRONMENTS = ["north", "east", "south", "west"]
_TRAITS = {"yield": (6.0, 0.8), "height": (90.0, 7.0), "protein": (12.0, 1.0)}  # mean, deviation
_TRAIT_CORRELATIONS = [[1.0, 0.4, -0.5], [0.4, 1.0, -0.1], [-0.5, -0.1, 1.0]]


def simulate(rng: np.random.Generator) -> tuple[Any, Any]:
    """A complete line × env × trait trial of inbred families, and its genomic kernel."""
    import pandas as pd
    import xarray as xr

    parents = 2 * rng.integers(2, size=(_N_FAMILIES, 2, _N_MARKERS))
    crossovers = np.cumsum(rng.random((_N_LINES, _N_MARKERS)) < 0.05, axis=1)
    origin = (crossovers + rng.integers(2, size=(_N_LINES, 1))) % 2
    family = np.arange(_N_LINES)[:, None] % _N_FAMILIES
    lines = [f"L{number:03}" for number in range(1, _N_LINES + 1)]
    with collect_warnings():
        kernel = fa.kernels.genomic(
            pd.DataFrame(parents[family, origin, np.arange(_N_MARKERS)], lines)
        )
    identity, size = np.eye(_N_LINES), len(_ENVIRONMENTS)
    related = kernel.to_numpy() / np.diag(kernel).mean() + 1e-6 * identity
    genetic = fa.ArrayNormal(0.0, [0.6 * related, 0.7 + 0.3 * np.eye(size), _TRAIT_CORRELATIONS])
    residual = fa.ArrayNormal(0.0, [0.4 * identity, 0.2 + 0.8 * np.eye(size), _TRAIT_CORRELATIONS])
    means, deviations = np.transpose(list(_TRAITS.values()))
    sites = rng.standard_normal((size, len(_TRAITS)))
    values = means + deviations * (
        sites + genetic.rvs(random_state=rng) + residual.rvs(random_state=rng)
    )
    coords = {"line": lines, "env": _ENVIRONMENTS, "trait": list(_TRAITS)}
    return xr.DataArray(values, coords, list(coords)), kernel


def demo(arguments: Namespace) -> bool:
    """Hide cells of a simulated trial, fit it, and print how well they came back."""
    import pandas as pd

    options = checked_options(seed=arguments.seed, threads=arguments.threads)
    rng = np.random.default_rng(options.seed)
    truth, kernel = simulate(rng)
    hidden = rng.random(truth.shape) < _HIDDEN_SHARE
    y = truth.where(~hidden)
    print(f"A simulated trial, with {hidden.sum()} of its {hidden.size} cells hidden.\n")
    with collect_warnings():  # The summary has them as notes.
        fitted = fa.fit(y, fa.cov.trial(kernel), seed=arguments.seed, threads=arguments.threads)
    # Redirected output may have an encoding without the summary's symbols.
    encoding = sys.stdout.encoding or "utf-8"
    print(fitted.summary(standard_errors=False).encode(encoding, "replace").decode(encoding))
    values, std = fitted.impute(return_std=True)
    centre, rows = y.mean("line"), {}
    for index, trait in enumerate(_TRAITS):
        true, guess, error = (
            a.to_numpy()[..., index][hidden[..., index]]
            for a in (truth - centre, values - centre, std)
        )
        rows[trait] = {
            "correlation": np.corrcoef(true, guess)[0, 1],
            "RMSE": np.sqrt(np.mean((true - guess) ** 2)),
            "RMSE of env means": np.sqrt(np.mean(true**2)),
            "95% coverage": np.mean(np.abs(true - guess) < 1.96 * error),
        }
    print("\nThe hidden cells against their imputed values, within environments:")
    print(pd.DataFrame(rows).T.to_string(float_format=lambda x: f"{x:.2f}"))
    return fitted.converged
