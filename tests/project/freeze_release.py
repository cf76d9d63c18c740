"""Record a release's public interface and its manual's code, which later ones must keep working.

Usage: python tests/project/freeze_release.py CHECKOUT NAME, with that checkout's package installed.
"""

import argparse
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import numpy as np

import fastarray as fa
from fastarray.cli.arguments import build_parser
from fastarray.sklearn import ArrayImputer

RELEASES = Path(__file__).parent / "released"
PUBLIC_MODULES = ["", ".cov", ".mean", ".kernels", ".io", ".plot", ".sklearn"]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def arguments_of(function):
    """[name, kind, default or None] for each argument; None if there is nothing to call."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def _results():
    """One object of each kind that the package returns."""
    rng = np.random.default_rng(0)
    y, features = rng.normal(size=(30, 2)), rng.normal(size=(31, 40))
    y += features[:30, :10] @ rng.normal(size=(10, 2))
    padded = np.vstack([y, [np.nan, np.nan]])
    fit = fa.fit(padded, {0: fa.cov.Fixed(features @ features.T)})
    return {
        "Fit": fit,
        "Fit.covariance": fit.covariance,
        "Fit.pca()": fit.pca(1),
        "Fit.predict()": fit.predict(),
        "cross_validate()": fa.cross_validate(y, folds=2),
        "ArrayNormal": fa.ArrayNormal(0.0, [np.eye(2)]),
        "ArrayImputer": ArrayImputer().fit(y),
    }


def names():
    """The arguments of every public name, and of every public member of a result."""
    found = {}
    for module in (importlib.import_module(f"fastarray{suffix}") for suffix in PUBLIC_MODULES):
        found |= {
            f"{module.__name__}.{n}": arguments_of(getattr(module, n)) for n in module.__all__
        }
    for owner, result in _results().items():
        # What scikit-learn's base classes bring is theirs to change.
        own = [base for base in type(result).__mro__ if base.__module__.startswith("fastarray")]
        members = {name for holder in (result, *own) for name in getattr(holder, "__dict__", ())}
        for name in sorted(name for name in members if name[0] != "_"):
            is_method = inspect.isfunction(getattr(type(result), name, None))
            found[f"{owner}.{name}"] = arguments_of(getattr(result, name)) if is_method else None
    return found


def flags():
    """How each flag and positional argument of each subcommand is given."""
    top = build_parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}".strip(): {
            "values": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": action.choices and sorted(action.choices),
        }
        for command, parser in {"": top, **commands.choices}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _line_by_line(entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    checkout, folder = Path(sys.argv[1]), RELEASES / sys.argv[2]
    assert Path(fa.__file__).is_relative_to(checkout.resolve())
    folder.mkdir(parents=True)
    (folder / "names.json").write_text(_line_by_line(names()))
    (folder / "flags.json").write_text(_line_by_line(flags()))
    for page in [checkout / "README.md", *checkout.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        if blocks := [code for language, code in FENCE.findall(text) if language == "python"]:
            (folder / f"{page.stem}.txt").write_text("\n".join(blocks), encoding="utf-8")
