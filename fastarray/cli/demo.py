"""A simulated trial, to show the whole path in a few seconds."""

import shlex
import sys
import tempfile
from argparse import Namespace
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

import fastarray as fa
from fastarray.api import checked_options
from fastarray.cli.arguments import build_parser
from fastarray.cli.ranking import rank
from fastarray.errors import InputError, collect_warnings
from fastarray.io.text.decoding import as_path

_N_LINES, _N_MARKERS, _N_FAMILIES, _HIDDEN_SHARE = 100, 300, 10, 0.3
_ENVIRONMENTS = ["north", "east", "south", "west"]
_TRAITS = {"yield": (6.0, 0.8), "height": (90.0, 7.0), "protein": (12.0, 1.0)}  # mean, deviation
_TRAIT_CORRELATIONS = [[1.0, 0.4, -0.5], [0.4, 1.0, -0.1], [-0.5, -0.1, 1.0]]
_ROWS, _COLUMNS = 20, 10  # of a field, which holds two replicates; each row is a block
_FILES = ("plots.csv", "markers.csv", "ranks.csv", "trial.html")
_RANK = (
    "rank {} --axes line,env,trait --markers {} --design rep,block --field row,col "
    "--index yield=1,height=-0.05 -o {} --report {}"
)


def _markers(rng: np.random.Generator) -> Any:
    """Those of inbred families."""
    import pandas as pd

    parents = 2 * rng.integers(2, size=(_N_FAMILIES, 2, _N_MARKERS))
    crossovers = np.cumsum(rng.random((_N_LINES, _N_MARKERS)) < 0.05, axis=1)
    origin = (crossovers + rng.integers(2, size=(_N_LINES, 1))) % 2
    family = np.arange(_N_LINES)[:, None] % _N_FAMILIES
    lines = pd.Index([f"L{number:03}" for number in range(1, _N_LINES + 1)], name="line")
    return pd.DataFrame(parents[family, origin, np.arange(_N_MARKERS)], lines).add_prefix("m")


def _plots(rng: np.random.Generator, lines: Any, genetic: np.ndarray) -> Any:
    """A row for each plot, from (lines, environments, traits) genetic values."""
    import pandas as pd

    size = len(_ENVIRONMENTS)
    env, row, col = np.indices((size, _ROWS, _COLUMNS)).reshape(3, -1)
    line = np.concatenate([rng.permutation(_N_LINES) for _ in range(len(env) // _N_LINES)])
    near = [0.7 ** np.abs(np.subtract.outer(range(m), range(m))) for m in (_ROWS, _COLUMNS)]
    soil = fa.ArrayNormal(0.0, [np.eye(size), *near, _TRAIT_CORRELATIONS]).rvs(random_state=rng)
    noise = rng.multivariate_normal(np.zeros(len(_TRAITS)), _TRAIT_CORRELATIONS, len(env))
    sites, blocks = (
        rng.standard_normal((*shape, len(_TRAITS))) for shape in [(size,), (size, _ROWS)]
    )
    values = genetic[line, env] + sites[env] + 0.5 * blocks[env, row] + soil[env, row, col] + noise
    means, deviations = np.transpose(list(_TRAITS.values()))
    rep, block = np.divmod(row, _ROWS // 2)
    places = {"rep": rep + 1, "block": block + 1, "row": row + 1, "col": col + 1}
    table = pd.DataFrame({"line": lines[line], "env": np.array(_ENVIRONMENTS)[env], **places})
    return table.join(pd.DataFrame(means + deviations * values, columns=list(_TRAITS)).round(2))


def _say(text: str) -> None:
    # Redirected output may have an encoding without our symbols.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _show(title: str, rows: dict[str, dict[str, float]]) -> None:
    import pandas as pd

    _say(f"\n{title}\n{pd.DataFrame(rows).T.to_string(float_format=lambda x: f'{x:.2f}')}")


def _rank(arguments: Namespace, folder: Path, plots: Any, markers: Any, truth: np.ndarray) -> bool:
    """Run the command on files, and hold its ranks against the (lines, traits) truth."""
    import pandas as pd

    paths = [folder / name for name in _FILES]
    plots.to_csv(paths[0], index=False)
    markers.to_csv(paths[1])
    command = _RANK.format(*(shlex.quote(str(path)) for path in paths))
    _say(f"$ fastarray {command if arguments.output else _RANK.format(*_FILES)}\n")
    own = build_parser().parse_args(shlex.split(command))
    own.threads, own.warnings = arguments.threads, arguments.warnings
    with redirect_stderr(StringIO()) as report, collect_warnings():
        converged = rank(own)
    _say(report.getvalue().rstrip())
    ranks, means = pd.read_csv(paths[2]).set_index(["trait", "line"]), plots.groupby("line")
    rows = {
        f"of {trait}": {
            "reliability claimed": ranks.loc[trait, "reliability"].mean(),
            "r² of the ranking": ranks.loc[trait, "value"].corr(pd.Series(true, markers.index))
            ** 2,
            "r² of plain means": means[trait].mean().corr(pd.Series(true, markers.index)) ** 2,
        }
        for trait, true in zip(_TRAITS, truth.T, strict=True)
    }
    _show("Against the true genetic values:", rows)
    return converged


def _complete(rng: np.random.Generator, truth: Any, kernel: Any, arguments: Namespace) -> bool:
    """Hide cells of a table of means, and print how well they came back."""
    hidden = rng.random(truth.shape) < _HIDDEN_SHARE
    y = truth.where(~hidden)
    with collect_warnings():
        fitted = fa.fit(y, fa.cov.trial(kernel), seed=arguments.seed, threads=arguments.threads)
    values, std = fitted.impute(return_std=True, plug_in=False)
    centre, rows = y.mean("line"), {}
    for index, trait in enumerate(_TRAITS):
        true, guess, error = (
            a.to_numpy()[..., index][hidden[..., index]]
            for a in (truth - centre, values - centre, std)
        )
        rows[f"hidden {trait}"] = {
            "correlation": np.corrcoef(true, guess)[0, 1],
            "RMSE": np.sqrt(np.mean((true - guess) ** 2)),
            "RMSE of env means": np.sqrt(np.mean(true**2)),
            "95% coverage": np.mean(np.abs(true - guess) < 1.96 * error),
        }
    _show(f"Filling in {hidden.sum()} of the {hidden.size} means, as fastarray impute does:", rows)
    return fitted.converged


def _folder(name: str) -> Path:
    folder = as_path(name)
    if taken := [own for own in _FILES if (folder / own).exists()]:
        raise InputError(f"{folder / taken[0]} exists already. Give -o another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def demo(arguments: Namespace) -> bool:
    """Rank the lines of a simulated trial, then hide some of its means and fill them in."""
    options = checked_options(seed=arguments.seed, threads=arguments.threads)
    folder, rng = (
        arguments.output and _folder(arguments.output),
        np.random.default_rng(options.seed),
    )
    markers, size = _markers(rng), len(_ENVIRONMENTS)
    with collect_warnings():
        kernel = fa.kernels.genomic(markers)
    related = kernel.to_numpy() / np.diag(kernel).mean() + 1e-6 * np.eye(_N_LINES)
    factors = [related, 0.8 + 0.2 * np.eye(size), _TRAIT_CORRELATIONS]
    genetic = fa.ArrayNormal(0.0, factors).rvs(random_state=rng)
    plots = _plots(rng, markers.index, genetic)
    _say(f"A simulated trial of {_N_LINES} lines, in {size} environments and {len(plots)} plots.\n")
    with tempfile.TemporaryDirectory() as scratch:
        converged = _rank(arguments, folder or Path(scratch), plots, markers, genetic.mean(axis=1))
    means = plots.melt(["line", "env"], list(_TRAITS), "trait")
    table = fa.from_long(means, ["line", "env", "trait"], aggregate="mean")
    converged &= _complete(rng, table, kernel, arguments)
    if folder:
        _say(f"\nOpen {folder / _FILES[-1]} for the report.")
    return converged
