"""Where the command may write: never over an input, and found out before a long fit."""

import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from fastarray.cli.inputs import axis_and_file
from fastarray.errors import InputError
from fastarray.io.text.decoding import as_path
from fastarray.io.text.writing import STANDARD_OUTPUT

# Files that belong to a PLINK or GCTA set, which any member or its prefix names.
_SET_ENDINGS = (
    *(".bed", ".bim", ".fam"),
    *(kind + end for kind in (".grm", ".rel") for end in (".N.bin", ".bin", ".gz", ".id", "")),
)
_ARRAYS = (".nc", ".npy")
# Endings that would promise another format than CSV.
_NOT_CSV = (
    *(array + end for array in _ARRAYS for end in ("", ".gz")),
    *(".bz2", ".nc4", ".npz", ".ods", ".parquet", ".tsv", ".xls", ".xlsx", ".xz", ".zip"),
)
_WRITTEN = {"impute": _ARRAYS, "predict": (".nc",)}  # new levels would be lost without labels
_PLOT_NAMES = ("missing.png", "convergence.png", "observed_predicted.png", "term*_axis*.png")


def _inputs(arguments: Namespace) -> Iterator[Path]:
    for text in (*arguments.markers, *arguments.kinship, *arguments.pedigree):
        name = axis_and_file(text)[1]
        prefix = next((name.removesuffix(end) for end in _SET_ENDINGS if name.endswith(end)), name)
        yield from map(as_path, [name, *(prefix + end for end in _SET_ENDINGS)])
    yield from (as_path(axis_and_file(text)[1]) for text in arguments.covariates)
    others = (getattr(arguments, flag, None) for flag in ("data", "fit", "folds"))
    yield from map(as_path, filter(None, others))


def _check_file(arguments: Namespace, name: str) -> None:
    path = Path(os.path.realpath(as_path(name)))
    if path.is_file() and any(
        os.path.isfile(own) and own.samefile(path) for own in _inputs(arguments)
    ):
        raise InputError(f"{name} is one of the input files. Write the output to another.")
    if path.is_dir() or name.endswith(("/", os.sep)):
        raise InputError(f"Cannot write {name!r}: it is a folder. Name a file.")
    if as_path(name).exists():
        if not os.access(as_path(name), os.W_OK):
            raise InputError(f"Cannot write {name}: it is read-only.")
    elif not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"Cannot write {name}: its folder does not exist or is not writable.")


def _check_kinds(arguments: Namespace) -> None:
    output, report = arguments.output or "", arguments.json or ""
    arrays = _WRITTEN.get(arguments.command, ())
    if arguments.command == "fit":
        if output == "-" or output.lower().endswith((".csv", ".csv.gz")):
            raise InputError(
                "The output of fit is a saved fit, which is not text. Give -o a file such as "
                "trial.fit, or use impute for a table."
            )
        if output.lower().endswith(_ARRAYS):
            raise InputError(
                f"The output of fit is a saved fit, so {output} would mislead. End it in .fit, or "
                "use impute for an array."
            )
    elif output.lower().endswith(_NOT_CSV) and not output.lower().endswith(arrays):
        others = f", or in {' or '.join(arrays)} for an array" * bool(arrays)
        raise InputError(
            f"The output is CSV, so {output} would mislead. End it in .csv or .gz{others}."
        )
    if arguments.report is not None and not arguments.report.lower().endswith((".html", ".htm")):
        raise InputError(f"The report is a web page, so end its name in .html: {arguments.report}.")
    # In `--json pheno.csv` the flag takes the data as its file, and would overwrite them.
    if arguments.data is None and as_path(report).is_file() and not report.endswith(".json"):
        raise InputError(
            f"--json would write over {report}. Name the data before --json, or end the "
            "report's name in .json."
        )


def check_targets(arguments: Namespace) -> None:
    """Refuse what could not be written, and make the folder for plots."""
    _check_kinds(arguments)
    names = [
        name for name in (arguments.output, arguments.json, arguments.report) if name is not None
    ]
    places = {"-" if name in STANDARD_OUTPUT else os.path.realpath(as_path(name)) for name in names}
    if len(places) < len(names):
        raise InputError(
            "The output and the JSON report cannot share a place. "
            "Give -o or --json a file of its own."
        )
    if arguments.plots is not None:
        folder = as_path(arguments.plots)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
        names += [str(path) for pattern in _PLOT_NAMES for path in folder.glob(pattern)]
    for name in names:
        if name != "-":
            _check_file(arguments, name)
