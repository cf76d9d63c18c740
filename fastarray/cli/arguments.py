"""The command's flags and help."""

import argparse
import csv
from collections.abc import Callable
from typing import Any

import fastarray

STRUCTURES = (
    "identity, diagonal, unstructured[:SHRINKAGE], fa:RANK[:SHRINKAGE], kernel, fixed, "
    "ar1[:heterogeneous][:positions], cs[:heterogeneous], toeplitz[:heterogeneous], ante or "
    "basis:FORMULA"
)
DEFAULT_FOLDS = "5"
MEANS = "cells[:AXES], additive[:AXES], constant, zero or parafac:RANK"

_TRIAL = "pheno.csv --axes line,env,trait --markers line=markers.csv"
_EXAMPLES = {
    "rank": [
        "fastarray rank plots.csv --axes gen,site --design block --field row,col -o ranks.csv "
        "--report trial.html",
        f"fastarray rank {_TRIAL} --index yield=1,height=-0.05 -o ranks.csv",
        "fastarray rank plots.csv --axes gen,site --value yield --std-error se --target S1 "
        "--pedigree parents.csv",
    ],
    "impute": [
        f"fastarray impute {_TRIAL} -o completed.csv",
        "fastarray impute yield.csv --axes line,env --kinship line=kinship.csv -o completed.csv",
        f"fastarray impute {_TRIAL} --model separable -o completed.csv",
        "fastarray impute visits.csv --axes subject,age --cov age=ar1 -o -",
        "fastarray impute counts.npy --model auto -o completed.npy",
        "fastarray impute rain.nc --model auto --ordered time --transform sqrt -o completed.nc",
    ],
    "fit": [
        f"fastarray fit {_TRIAL} -o trial.fit --plots plots",
        "fastarray fit visits.csv --axes subject,age --cov age=ar1:heterogeneous "
        "--covariates subject=sex.csv --method reml",
        "fastarray fit clinic.csv --axes subject,week --mean 'arm * C(week)' --method reml",
        "fastarray fit plots.csv --axes gen,site --value yield --term gen,name=genetic "
        "--term site,block --term row=ar1,col=ar1,by=site --method reml",
    ],
    "predict": [
        f"fastarray predict {_TRIAL} -o new_lines.csv",
        "fastarray predict --fit trial.fit --levels all --blup -o breeding_values.csv",
    ],
    "cv": [
        f"fastarray cv {_TRIAL}",
        f"fastarray cv {_TRIAL} --hide new-lines --folds 10 -o predictions.csv",
    ],
    "demo": ["fastarray demo", "fastarray demo -o demo"],
}
_USAGES = {
    "rank": "DATA --axes LINE,ENV,... [options]",
    "impute": "(DATA --axes A,B,... | [DATA] --fit FILE) [options]",
    "fit": "DATA --axes A,B,... [options]",
    "predict": "(DATA --axes A,B,... | --fit FILE) [options]",
    "cv": "DATA --axes A,B,... [options]",
    "demo": "[-o FOLDER] [--seed N] [--threads N]",
}
_ARRAY_OUTPUTS = {"impute": ", or an array as .npy or .nc", "predict": ", or an array as .nc"}
_SUMMARIES = {
    "rank": "rank the lines of a trial, with reliabilities and heritabilities",
    "impute": "fill in every missing cell, with its standard deviation or limits",
    "fit": "fit a model, report it, and save it",
    "predict": "predict levels that the markers or the kinship know and the data lack",
    "cv": "measure accuracy for new lines, unsown plots and new environments",
    "demo": "simulate a trial, rank its lines and fill in its gaps, and check both",
}


def names_in(text: str) -> list[str]:
    """Names between commas; one that has a comma itself goes in double quotes."""
    cells = next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True))
    names = [name.strip() for name in cells]
    if not (names and all(names)):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name")
    return names


def _add_data(parser: argparse.ArgumentParser, command: str) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs="?" if command in ("impute", "predict") else None,
        help="the phenotypes: a table, long or with a column for each trait, or an array",
    )
    add = parser.add_argument_group("data").add_argument
    add(
        "--axes",
        type=names_in,
        metavar="A,B,...",
        help="the columns that label a cell, lines or subjects first",
    )
    add("--value", default="value", metavar="NAME", help="the value column (default: value)")
    add(
        "--traits",
        type=names_in,
        metavar="A,B,...",
        help="the trait columns of a wide table (default: all)",
    )
    if command != "rank":
        add("--aggregate", choices=["mean"], help="average several records of one cell")
    add(
        "--sheet",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="a workbook's sheet, by name or from 1",
    )
    add("--encoding", help="the encoding of text that is not Unicode or Windows-1252")
    files: dict[str, Any] = {"action": "append", "default": [], "metavar": "AXIS=FILE"}
    add("--markers", **files, help="markers of an axis's levels, for a genomic kernel")
    add("--kinship", **files, help="a kinship or other kernel of an axis's levels")
    add("--pedigree", **files, help="a table of individuals and their two parents")
    add(
        "--ploidy",
        type=int,
        metavar="N",
        help="of the dosages in --markers (default: as they show)",
    )
    if command != "rank":
        add("--covariates", **files, help="covariates of an axis's levels; text columns are coded")
    add = parser.add_argument_group("plots of a trial").add_argument
    add(
        "--design",
        type=names_in,
        metavar="A,B,...",
        help="columns that group the plots of an environment, the outermost first: rep,block",
    )
    add(
        "--field",
        type=names_in,
        metavar="ROW,COL",
        help="the columns with each plot's place, for a spatial model",
    )
    add("--std-error", metavar="COLUMN", help="the standard errors of a first stage's means")


def _given_model(text: str) -> str:
    if text == "auto":
        raise argparse.ArgumentTypeError(
            "auto chooses a model to fill in cells with, so only impute takes it"
        )
    return text


def _add_covariance(add: Callable[..., Any], command: str) -> None:
    can_choose = command == "impute"
    add(
        "--model",
        type=str if can_choose else _given_model,
        choices=["trial", "separable", *["auto"] * can_choose],
        help="trial: the recommended sum of genetic and noise terms, the default for predict and "
        "cv, and when the first axis has a kernel. separable: the paper's one Kronecker term, the "
        "default otherwise or with --cov"
        + ". auto: for any array, the model that best predicts held-out cells"
        * can_choose,
    )
    if can_choose:
        add(
            "--ordered",
            type=names_in,
            metavar="A,B,...",
            help="for --model auto: the axes whose levels are equal steps, by name or from 0; or "
            "none (default: as the data show)",
        )
        add(
            "--transform",
            choices=["auto", "none", "sqrt", "log"],
            help="for --model auto: the scale to fit on (default: auto)",
        )
    add(
        "--cov",
        action="append",
        default=[],
        metavar="AXIS=NAME[:OPTION]",
        help=f"an axis's covariance in the separable model: {STRUCTURES}. Join axes with commas",
    )


def _add_model(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("model").add_argument
    if command != "rank":
        _add_covariance(add, command)
    if command in ("fit", "rank"):
        add(
            "--term",
            action="append",
            metavar="COLUMN[=NAME],...",
            help="a term of the covariance of records, in place of --model and --cov; repeat it "
            "for a sum. NAME is as for --cov, identity by default, and the column record is the "
            "row itself. It may end in by=COLUMN, times=COLUMN, scale=X, name=TEXT, signal=yes|no",
        )
    parser.set_defaults(term=[], cov=[], covariates=[], model=None, aggregate=None)
    add(
        "--mean",
        action="append",
        default=[],
        metavar="NAME[:OPTION]|FORMULA",
        help=f"a term of the mean: {MEANS}. Repeat it to add terms (default: cells, over all "
        "axes but the first). Any other text is a formula for the whole mean, such as 'sex * age'",
    )
    # The defaults are those of `fit`; None tells that a flag was not given.
    add(
        "--method",
        choices=["ml", "reml", "flipflop"],
        help="(default: reml for rank and for the plots of a trial, and otherwise ml)",
    )
    add("--solver", choices=["auto", "direct", "iterative"], help="(default: auto)")
    add("--max-iter", type=int, metavar="N", help="the most steps (default: 500)")
    add("--tol", type=float, help="the gain in log-likelihood at which to stop (default: 1e-6)")
    add(
        "--starts",
        type=int,
        metavar="N",
        help="the starts to try (default: several for a small factor model, and otherwise 1)",
    )


def build_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    status = "exit status: 0; 2 for bad input; 3 if a fit did not converge (its output is written)"
    parser = argparse.ArgumentParser(
        prog="fastarray",
        description="Rank the lines of a trial, and fit array normal models to incomplete data.",
        epilog=f"example:\n  {_EXAMPLES['rank'][0]}\n\n{status}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"fastarray {fastarray.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _SUMMARIES.items():
        examples = "\n  ".join(_EXAMPLES[name])
        command = commands.add_parser(
            name,
            help=summary,
            description=summary.capitalize() + ".",
            epilog=f"examples:\n  {examples}\n\n{status}",
            usage=f"fastarray {name} {_USAGES[name]}",
            prog=f"fastarray {name}",
            **style,
        )
        if name != "demo":
            _add_data(command, name)
            _add_model(command, name)
        _add_own(command, name)
        command.add_argument(
            "--seed", type=int, metavar="N", help="for everything random (default: 0)"
        )
        command.add_argument("--threads", type=int, metavar="N", help="(default: all cores)")
    return parser


def _add_own(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    if name in ("impute", "predict"):
        add("--fit", metavar="FILE", help="use a saved fit, and do not fit again")
    if name == "predict":
        add(
            "--levels",
            choices=["new", "all"],
            default="new",
            help="only the new levels (the default), or those of the data too",
        )
        add("--blup", action="store_true", help="predict noise-free values, with their reliability")
    if name == "cv":
        add(
            "--folds",
            default=DEFAULT_FOLDS,
            metavar="N|FILE",
            help="a number (default: 5), or a table of each level's fold",
        )
        add(
            "--hide",
            metavar="WHAT",
            help="just one question: new-lines, unsown-plots, new-environments or cells; "
            "or the axes whose levels are hidden whole",
        )
    if name == "rank":
        add(
            "--index",
            type=names_in,
            metavar="TRAIT=WEIGHT,...",
            help="add a selection index, with weights in the traits' own units",
        )
        add(
            "--target",
            action="append",
            default=[],
            metavar="[AXIS:]ENV[=WEIGHT],...",
            help="average over these environments only",
        )
        add(
            "--levels",
            choices=["tested", "all"],
            help="only lines with plots, or all that the kernel has "
            "(default: all, but tested with --pedigree)",
        )
    if name == "demo":
        add(
            "-o",
            "--output",
            metavar="FOLDER",
            help="keep its files there: the plots, the markers, the ranks and the report",
        )
        return
    add = command.add_argument_group("output").add_argument
    if name == "fit":
        add("-o", "--output", metavar="FILE", help="save the fit")
    else:
        default = None if name == "cv" else "-"
        add(
            "-o",
            "--output",
            metavar="FILE",
            default=default,
            help=f"a long CSV{_ARRAY_OUTPUTS.get(name, '')}; - is standard output"
            + " (the default)" * bool(default),
        )
    add(
        "--json",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write the report as JSON, by default to standard output",
    )
    if name == "rank":
        add("--report", metavar="FILE.html", help="write a report, as one page that can be mailed")
    else:
        add("--plots", metavar="FOLDER", help="write plots there, as PNG files")
    command.set_defaults(plots=None, report=None)
    add("-q", "--quiet", action="store_true", help="show only warnings and errors")
