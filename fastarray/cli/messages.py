"""Errors and warnings, one line each on standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The library's advice names its arguments, and a user of the command needs the flags.
_IN_FLAGS = {
    r"which predict\(\) can give": "which the predict command gives",
    r"use predict\(\)": "use the predict command",
    r", or pass the values as mean=": "",
    r" Pass the values of their mean as mean=\.": "",
    r"with Records or read_records": "with rank, --model trial or fit --term",
    r"\{'record': cov\.Identity\(\)\}": "--term record",
    r"\{'record': cov\.Identity\(\), 'trait': [\w.()]+\}": "--term record,trait=unstructured",
    r"In cov, (?=add an effect|join the|free it|let terms)": "In the model, ",
    r"(?<=level, )the term \{'([^']+)': cov\.Identity\(\)[^}]*\}": r"--term \1 beside the others",
    r"(?<=free it with )'([^']+)': cov\.Unstructured\(\)": r"--cov \1=unstructured",
    r"(?<=join the axes with )\(.*?\): cov\.Unstructured\(\)": "--cov AXIS,AXIS=unstructured",
    r"cov\.Term\(…, by=\)": "--term …,by=COLUMN",
    r"df='kenward-roger'|test\(\)(?=\s+with\s+bootstrap=)": r"Python's \g<0>",
    r"Random effects are terms of cov": "Random effects go in --term",
    r"\b([Tt]erms?) of cov\b": r"\1",
    r"a cov\.Term with signal=True": "a --term with signal=yes",
    r" For fixed effects, use means\(\)\.": "",
    r"use cov\.Basis": "use basis:FORMULA",
    r"\b([Tt]he) data frame": r"\1 file",
    r"cov\.Unstructured\(shrinkage=(\d+)\)": r"--cov AXIS=unstructured:\1",
    r"cov\.FactorAnalytic\((\d+)\)": r"--cov AXIS=fa:\1",
    r"^y has no observed cell": "The data have no observed cell",
    r"name it in ordered=": "name it in --ordered",
    r"^transform='(\w+)'(.*), and y is": r"--transform \1\2, and the data are",
    r"Use transform=None": "Use --transform none",
    r"\bmax_iter\b(?=[, ])": "--max-iter",
    r"\b(method|solver)=['\"](\w+)['\"]": r"--\1 \2",
    r"\b\w+=(?:\"\w+\")? \((--[a-z ]+)\)": r"\1",
    r"mean\.Additive or mean\.Zero": "--mean additive or --mean zero",
    r"mean\.Additive and cov\.Kernel": "--mean additive and --kinship AXIS=FILE",
    r"^(tol|starts|seed|threads|folds)(?= must| hides| has| repeats)": r"--\1",
    r"^Glyph \d+ .* missing from .*": "The plots' font lacks some characters of the labels.",
}


def in_flags(message: object) -> str:
    """A message of the library, in the command's terms."""
    text = str(message)
    for pattern, replacement in _IN_FLAGS.items():
        text = re.sub(pattern, replacement, text)
    return text


def show_error(error: Exception) -> None:
    """Say why the command stops."""
    text = in_flags(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"Cannot use {error.filename or 'a file or stream'}: {error.strerror}."
    print(f"fastarray: error: {text or 'Out of memory.'}", file=sys.stderr)


@contextmanager
def showing_warnings() -> Iterator[list[str]]:
    """Show each distinct warning once, as it comes, and list them for the report."""
    shown: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := in_flags(message)) not in shown:
            shown.append(text)
            print(f"fastarray: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield shown
