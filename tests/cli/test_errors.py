"""Bad input stops the command with one line and status 2, and no file is harmed."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_trial import CLINIC, DATA, PLOTS, TRIAL, VISITS, read_csv, run, write_files

import fastarray as fa


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refusal(command):
    """The error of a command that must leave everything as it was."""
    before, result = contents(), run(command, 2)
    assert (result.out, contents()) == ("", before)
    last = result.err.splitlines()[-1]
    assert last.startswith("fastarray") and ": error: " in last
    return last


BAD_COMMANDS = {
    "": "required: COMMAND",
    "complete": "invalid choice",
    "demo --seed -1": "--seed must be a whole number",
    "impute": "Name a data file",
    "fit --axes line": "required: DATA",
    "impute absent.csv --axes line": "Cannot read absent.csv",
    "impute . --axes line": "Cannot read .",
    "impute pheno.csv": "with --axes. Its columns are 'line'",
    "impute pheno.csv --axes line,,env": "an empty name",
    "impute pheno.csv --axes line,envs,trait": "no column 'envs'",
    f"impute {DATA} --value yield": "no column 'yield'",
    f"impute {DATA} --marker markers.csv": "unrecognized arguments",
    f"impute {DATA} --markers plant=markers.csv": "names the axis 'plant'",
    f"impute {DATA} --markers env=markers.csv": "share no label",
    f"impute {DATA} --kinship markers.csv": "same lines in its header",
    f"impute {DATA} --encoding klingon": "no encoding 'klingon'",
    f"impute {DATA} --sheet 2": "not a workbook",
    f"impute {DATA} --threads 0": "--threads must be",
    f"impute {DATA} --max-iter -1": "--max-iter must be",
    f"impute {DATA} --tol nan": "--tol must be",
    f"impute {TRIAL} --model trial --kinship kinship.csv": "cannot have two kernels for line",
    f"impute {TRIAL} --model trial --cov env=cs": "cannot have --cov",
    f"impute {DATA} --cov ar1": "does not name an axis",
    f"impute {DATA} --cov env=ar2": "Cannot read --cov env=ar2",
    f"impute {DATA} --cov env=cs:positions": "Cannot read --cov",
    f"impute {DATA} --cov env=fa:two": "'two' where a number",
    f"impute {DATA} --cov env=fa:9": "more factors than",
    f"impute {DATA} --cov env=ar1:positions": "takes the labels as positions",
    f"impute {DATA} --cov env,trait=ar1:positions": "needs a single axis",
    f"impute {DATA} --cov env=cs --cov env=ar1": "two covariances",
    f"impute {DATA} --cov line=kernel": "needs one --markers",
    f"impute {DATA} --cov line=unstructured": "--cov AXIS=unstructured:1",
    f"impute {TRIAL} --cov line=identity": "would ignore the kernel",
    f"impute {TRIAL} --cov line,env=kernel": "a kernel of its own",
    f"impute {DATA} --mean linear": "Cannot read --mean linear",
    f"impute {DATA} --mean cells:site": "names the axis 'site'",
    f"impute {DATA} --mean parafac:1 --method reml": "Use --method ml",
    f"impute {DATA} --mean cells:line,env,trait": "--mean additive or --mean zero",
    f"fit {DATA} --mean addtive:env": "Use cells[:AXES], additive[:AXES]",
    f"fit {DATA} --mean ''": "--mean is empty",
    f"fit {CLINIC} --mean arm*sex": "no column 'sex'. The columns are 'subject', 'week', 'arm'",
    f"fit {CLINIC} --mean 'arm + log(dose)'": "Cannot evaluate the formula",
    f"fit {CLINIC} --mean 'week + (1 | subject)'": "Random effects go in --term",
    f"fit {CLINIC} --mean arm --mean cells": "a formula is the whole mean",
    f"fit {VISITS} --mean age --covariates sex.csv": "a formula is the whole mean",
    f"fit {CLINIC} --mean arm --aggregate mean": "leave out --aggregate",
    f"impute {CLINIC} --mean arm": "Only the fit command",
    f"fit {PLOTS}": "--aggregate mean, or keep them all as records, with rank",
    f"fit {PLOTS} --mean block": "add a term of noise, --term record",
    f"impute {PLOTS} --term record": "unrecognized arguments",
    "fit plots.csv --term record": "with --axes. Its columns are 'site'",
    f"fit {PLOTS} --term record --cov site=cs": "leave out --cov",
    f"fit {PLOTS} --term record --model separable": "leave out --model",
    f"fit {PLOTS} --term record --aggregate mean": "leave out --aggregate",
    f"fit {PLOTS} --term gen": "add a term of noise, --term record",
    f"fit {PLOTS} --term ''": "no column ''",
    f"fit {PLOTS} --term rep": "no column 'rep'",
    f"fit {PLOTS} --term yield": "holds the values",
    f"fit {PLOTS} --term record,weights=se": "The options are by=, times=",
    f"fit {PLOTS} --term record,by=county": "no column 'county'",
    f"fit {PLOTS} --term record,times=block": "a column of numbers",
    f"fit {PLOTS} --term record,scale=big": "'big' where a number",
    f"fit {PLOTS} --term record,signal=maybe": "yes or no",
    f"fit {PLOTS} --term row=ar1,ROW=cs": "gives row twice",
    f"fit {PLOTS} --term by=site": "names no column",
    f"fit {PLOTS} --term row=ar2": "'ar2' is none of identity",
    f"fit {PLOTS} --term row=basis": "basis:FORMULA",
    f"fit {PLOTS} --term gen=kernel": "needs one --markers",
    f"fit {PLOTS} --term record --kinship absent.csv": "No --term uses --kinship absent.csv",
    f"impute {DATA} --covariates sex.csv": "no column 'line'",
    f"impute {VISITS} --covariates sex.csv --covariates sex.csv": "names an axis twice",
    f"impute {VISITS} --covariates age=ages.csv --mean zero": "only the first axis",
    f"impute {DATA} -o absent/out.csv": "folder does not exist",
    f"impute {DATA} -o .": "it is a folder",
    f"impute {DATA} -o results/": "it is a folder",
    f"impute {DATA} -o {'a' * 300}": "a" * 300,
    f"impute {DATA} -o out.xlsx": "The output is CSV",
    f"impute {DATA} -o out.npy.gz": "or in .nc or .npy for an array",
    f"predict {TRIAL} -o out.npy": "or in .nc for an array",
    f"cv {DATA} -o out.nc": "The output is CSV",
    f"rank {DATA} -o out.NPY": "The output is CSV",
    f"fit {DATA} -o out.nc": "use impute for an array",
    "impute --model auto": "Name a data file",
    "impute --model auto --fit trial.fit": "leave out --fit",
    f"impute {TRIAL} --model auto": "leave out --markers",
    **{
        f"impute {DATA} --model auto {flag} {value}": f"eave out {flag}"
        for flag, value in [
            *[("--cov", "env=cs"), ("--mean", "zero"), ("--method", "ml"), ("--tol", "0")],
            *[("--design", "rep"), ("--max-iter", "0"), ("--plots", "plots")],
        ]
    },
    f"impute {DATA} --model auto --ordered day": "--ordered names the axis 'day'",
    f"impute {DATA} --model auto --ordered 3": "--ordered names the axis '3'",
    f"impute {DATA} --model auto --seed -1": "--seed must be",
    f"impute {DATA} --model auto -o pheno.csv": "one of the input files",
    f"impute {DATA} --ordered env": "--ordered belongs to --model auto",
    f"impute {DATA} --model trial --transform none": "--transform belongs to --model auto",
    **{f"{name} {DATA} --model auto": "only impute takes it" for name in ("fit", "predict", "cv")},
    f"rank {DATA} --model auto": "unrecognized arguments: --model auto",
    f"impute {DATA} --json": "cannot share a place",
    f"impute {DATA} -o out --json ./out": "cannot share a place",
    f"impute {DATA} --plots sex.csv": "Cannot make the folder",
    f"fit {DATA} -o -": "not text",
    f"fit {DATA} -o completed.csv": "use impute for a table",
    "impute --fit pheno.csv": "not a fit saved by fastarray",
    "impute --fit trial.fit --method reml": "leave out --method",
    "impute --fit trial.fit --markers markers.csv": "leave out --markers",
    "impute --fit trial.fit --traits yield": "leave out --traits",
    "predict pheno.csv --fit trial.fit": "not both",
    f"predict {DATA}": "needs --markers or --kinship",
    f"cv {DATA} --folds 1": "--folds must be",
    f"cv {DATA} --folds 999": "Use fewer",
    f"cv {DATA} --folds markers.csv": "needs a column 'fold'",
    f"cv {DATA} --hide site": "names the axis 'site'",
    f"cv {VISITS} --model separable --hide age --folds 2 -o out.csv": "No hidden cell could be",
}


@pytest.mark.parametrize("command", BAD_COMMANDS, ids=lambda command: command[:90])
def test_bad_flags(command):
    assert BAD_COMMANDS[command] in refusal(command)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (bytes(range(256)), "binary file"),
        (b"\x1f\x8b\x08\x00", "bad.csv"),
        (b"line,value\n", "no rows of data"),
        (b"line,value\na,1\nb,tall\n", "line 3, column 'value'"),
        (b"line,value\na,1\nb,inf\n", "not a finite number"),
        (b"line,value\na,NA\nb,NA\n", "The data have no observed cell"),
        (b"line,value\na,1\n", "nothing is left"),
        (b"line,value\na,1\nb,1\nc,1\n", "nothing is left"),
    ],
)
def test_bad_data(content, message):
    Path("bad.csv").write_bytes(content)
    assert message in refusal("impute bad.csv --axes line -o out.csv")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["a", "b"] * 6, "no row for S12, S13"),
        (["1", "2"] * 6 + ["NA", "1"], "no 'x' for S12"),
        (["a"] * 14, "the same for every subject"),
        (list("abcdefghijklmn"), "different text for every subject"),
    ],
)
def test_bad_covariates(values, message):
    Path("x.csv").write_text("subject,x\n" + "".join(f"S{i},{v}\n" for i, v in enumerate(values)))
    assert message in refusal(f"fit {VISITS} --covariates x.csv")


@pytest.mark.parametrize(("command", "name"), [("impute", "std"), ("cv", "coverage")])
def test_an_axis_named_as_a_column_of_the_output(command, name):
    read_csv("visits.csv").rename(columns={"age": name}).to_csv("visits.csv", index=False)
    assert f"own column {name!r}" in refusal(f"{command} visits.csv --axes subject,{name}")


def test_nothing_to_predict():
    np.savetxt("bare.txt", 0.5 + np.eye(14))
    assert "none is new" in refusal(f"predict {VISITS} --kinship bare.txt")
    run(f"fit {VISITS} --kinship bare.txt -o related.fit -q")
    assert "none is new" in refusal("predict --fit related.fit")
    run(f"fit {VISITS} -o plain.fit -q")
    assert "needs --markers" in refusal("predict --fit plain.fit")


INPUTS = {
    "pheno.csv": f"impute {DATA}",
    "markers.csv": f"predict {TRIAL}",
    "kinship.csv": f"impute {DATA} --kinship kinship.csv",
    "sex.csv": f"impute {VISITS} --covariates subject=sex.csv",
    "folds.csv": f"cv {DATA} --folds folds.csv",
    "trial.fit": "impute pheno.csv --fit trial.fit",
    "set.fam": f"fit {DATA} --markers line=set.bed",
    "set.bim": f"fit {DATA} --markers set",
    "set.grm.id": f"fit {DATA} --kinship set.grm.bin",
    "set.rel.bin": f"fit {DATA} --kinship set",
    "a=b.csv": f"impute {DATA} --markers a=b.csv",
}


@pytest.mark.skipif(os.name != "posix", reason="needs links")
@pytest.mark.parametrize("name", INPUTS)
def test_no_output_goes_over_an_input(name):
    pytest.importorskip("matplotlib")
    Path(name).touch()
    os.symlink(name, "soft")
    os.link(name, "hard")
    os.mkdir("plots")
    os.symlink(f"../{name}", "plots/missing.png")
    for target in (name, f"plots/../{name}", "soft", "hard"):
        for flags in (f"-o {target}", f"-o out --json {target}"):
            assert "one of the input files" in refusal(f"{INPUTS[name]} {flags}")
    assert "one of the input files" in refusal(f"{INPUTS[name]} -o out --plots plots")


def test_json_does_not_take_the_data_for_its_file():
    run(f"fit {VISITS} -o visits.fit -q")
    assert "would write over" in refusal("impute --fit visits.fit -o out.csv --json visits.csv")


@pytest.mark.parametrize("flags", ["impute -o old", "fit -o old", "fit --json old"])
def test_a_failed_write_leaves_the_old_file(monkeypatch, flags):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    Path("old").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    assert "Cannot write old: No space" in refusal(f"{flags} {VISITS}")


def test_plots_without_matplotlib_name_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert '".[plot]"' in refusal(f"fit {VISITS} --plots plots")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 2, "error: Out of memory.")],
)
def test_a_fit_that_is_cut_short(monkeypatch, error, status, message):
    def stop(*_, **__):
        raise error

    monkeypatch.setattr("fastarray.cli.model.fit", stop)
    assert run(f"fit {VISITS}", status).err == f"fastarray: {message}\n"


def test_version():
    assert run("--version").out == f"fastarray {fa.__version__}\n"
