"""What each subcommand computes and writes, against the library."""

import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cli_trial import (
    AXES,
    DATA,
    ENVS,
    LINES,
    NO_DATA,
    NO_MARKERS,
    TRAITS,
    TRIAL,
    VISITS,
    read_csv,
    run,
    write_files,
)
from numpy.testing import assert_allclose, assert_array_equal

import fastarray as fa
from fastarray import cov, mean

pytestmark = pytest.mark.filterwarnings("ignore::fastarray.DataWarning")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)


def trial_fit(model=cov.trial):
    return fa.fit(
        fa.read_table("pheno.csv", AXES), model(fa.read_genomic_kernel("markers.csv")), threads=1
    )


def test_impute_writes_every_cell_and_reports_on_standard_error():
    result = run(f"impute {TRIAL} -o completed.csv")
    assert result.out == ""
    assert "Log-likelihood" in result.err
    assert f"which are predicted: {', '.join(NO_DATA)}." in result.err
    assert f"unrelated to all others: {NO_MARKERS}." in result.err
    table, y = read_csv("completed.csv"), fa.read_table("pheno.csv", AXES)
    assert list(table) == [*AXES, "value", "std", "observed"]
    assert_array_equal(table["observed"][: y.size], y.notnull().values.ravel())
    assert_array_equal(table["value"][table["observed"]], y.values[y.notnull()])
    assert_array_equal(table["std"] == 0, table["observed"])
    fit = trial_fit()
    (values, std), new = fit.impute(return_std=True, plug_in=False), fit.predict(plug_in=False)
    assert_allclose(table["value"], np.concatenate([values, new.mean]).ravel(), rtol=1e-8)
    assert_allclose(table["std"], np.concatenate([std, new.std]).ravel(), rtol=1e-8)
    assert run(f"impute {TRIAL} -o -").out == Path("completed.csv").read_text("utf-8")


def test_labels_are_as_typed_and_formulas_are_escaped():
    run(f"impute {TRIAL} -o completed.csv.gz")
    table = read_csv("completed.csv.gz")
    assert list(table["line"].unique()[:6]) == ["007", "1e5", "NA", "'=1+1", "$x^{$", "'-a"]
    assert list(table["env"].unique()) == ["$a_{$", "'@home"]
    back = fa.read_table("completed.csv.gz", AXES)
    assert [back.indexes[axis].tolist() for axis in AXES] == [LINES + NO_DATA, ENVS, TRAITS]


def test_standard_output_in_several_pieces(monkeypatch):
    whole = run(f"impute {VISITS}").out
    monkeypatch.setattr("fastarray.io.text.writing._ROWS_AT_ONCE", 10)
    assert run(f"impute {VISITS}").out == whole


def test_quiet_keeps_only_the_warnings():
    lines = run(f"impute {TRIAL} -q").err.splitlines()
    assert len(lines) == 2
    assert all(line.startswith("fastarray: warning: ") for line in lines)


def test_the_default_is_the_trial_model_and_the_separable_one_is_a_flag_away():
    default, separable = (
        run(f"fit {TRIAL} {flag} --json").json for flag in ("", "--model separable")
    )
    assert default["loglik"] == pytest.approx(trial_fit().loglik, abs=1e-8)
    paper = trial_fit(lambda kernel: {0: cov.Kernel(kernel)})
    assert separable["loglik"] == pytest.approx(paper.loglik, abs=1e-8)
    assert abs(default["loglik"] - separable["loglik"]) > 0.01
    y, kinship = fa.read_table("pheno.csv", AXES), fa.read_kinship("kinship.csv")
    report = run(f"fit {DATA} --kinship kinship.csv --json").json
    assert report["loglik"] == pytest.approx(fa.fit(y, cov.trial(kinship)).loglik, abs=1e-6)


SEXES = pd.DataFrame({"male": [1.0, 0.0] * 7})
AGES = np.array([8.0, 10, 12, 18])
FLAGS = {
    "": {},
    "--cov age=identity": {"cov": {1: cov.Identity()}},
    "--cov AGE=Diagonal": {"cov": {1: cov.Diagonal()}},
    "--cov age=unstructured:2.5": {"cov": {1: cov.Unstructured(2.5)}},
    "--cov age=fa:1:2": {"cov": {1: cov.FactorAnalytic(1, 2)}},
    "--cov age=ar1": {"cov": {1: cov.AR1()}},
    "--cov age=ar1:positions:heterogeneous": {"cov": {1: cov.AR1(True, AGES)}},
    "--cov age=cs:heterogeneous": {"cov": {1: cov.CompoundSymmetry(True)}},
    "--cov age=toeplitz": {"cov": {1: cov.Toeplitz()}},
    "--method reml": {"method": "reml"},
    "--method flipflop": {"method": "flipflop"},
    "--solver iterative --seed 3 --tol 0.01": {"solver": "iterative", "seed": 3, "tol": 0.01},
    "--mean zero": {"mean": mean.Zero()},
    "--mean constant": {"mean": mean.Cells([])},
    "--mean parafac:1": {"mean": mean.Parafac(1)},
    "--mean additive:subject,age --cov age=identity": {
        "mean": mean.Additive([0, 1]),
        "cov": {1: cov.Identity()},
    },
    "--mean cells:subject --mean cells --cov age=identity": {
        "mean": mean.Cells([0]) + mean.Cells([1]),
        "cov": {1: cov.Identity()},
    },
    "--covariates sex.csv": {"mean": mean.Growth({0: SEXES.assign(one=1.0)})},
    "--covariates subject=sex.csv --covariates age=ages.csv": {
        "mean": mean.Growth({0: SEXES.assign(one=1.0), 1: np.vander(AGES, 2)})
    },
    "--mean constant --covariates sex.csv": {"mean": mean.Cells([]) + mean.Regression(SEXES, [1])},
}


@pytest.mark.parametrize("flags", FLAGS)
def test_flags_give_the_model_of_the_library(flags):
    expected = fa.fit(fa.read_table("visits.csv", ["subject", "age"]), **FLAGS[flags], threads=1)
    report = run(f"fit {VISITS} {flags} --json").json
    assert report["loglik"] == pytest.approx(expected.loglik, abs=1e-6)
    for name in ("n_params", "method", "solver"):
        assert report[name] == getattr(expected, name)


@pytest.mark.parametrize(
    ("flags", "structures"),
    [
        ("--cov env,trait=fa:1", ["Kernel", "FactorAnalytic"]),
        ("--cov line=fixed --cov env=cs", ["Fixed", "CompoundSymmetry", "Unstructured"]),
        ("--kinship line=kinship.csv", ["KernelMix", "Unstructured", "Unstructured"]),
        ("--method flipflop", ["Kernel", "Unstructured", "Unstructured"]),
    ],
)
def test_kernels_in_the_separable_model(flags, structures):
    (term,) = run(f"fit {TRIAL} {flags} --max-iter 1 --json", 3).json["covariance"]
    assert [factor["structure"] for factor in term["factors"]] == structures


def test_the_json_report():
    result = run(f"fit {TRIAL} --model separable --json report.json -o trial.fit")
    assert result.out == ""
    assert "Covariance parameters, with 95% intervals" in result.err
    report, fit = json.loads(Path("report.json").read_text()), fa.load("trial.fit")
    assert (report["axes"], report["shape"]) == (AXES, [30, 2, 2])
    assert (report["converged"], report["aic"], report["n_obs"]) == (True, fit.aic, fit.n_obs)
    assert report["coef"] == [
        {"axes": AXES[1:], "levels": [ENVS, TRAITS], "values": fit.coef[0].values.tolist()}
    ]
    line, _, trait = report["covariance"][0]["factors"]
    assert line["parameters"] == fit.covariance.parameters("line")
    assert_array_equal(trait["matrix"], fit.covariance.factor("trait"))
    assert all(f"warning: {message}" in result.err for message in report["warnings"])
    assert len(report["warnings"]) == result.err.count("warning:") > 0


def test_predict_gives_the_lines_without_data():
    fit, table = trial_fit(), run(f"predict {TRIAL}").table
    assert list(table["line"].unique()) == NO_DATA
    assert not table["observed"].any()
    assert_allclose(table["value"], fit.predict().mean.values.ravel(), rtol=1e-8)
    table = run(f"predict {TRIAL} --levels all --blup").table
    expected = fit.predict({"line": LINES + NO_DATA}, noise=False)
    assert table["observed"].sum() == fit.n_obs
    for column, name in (("value", "mean"), ("std", "std"), ("reliability", "reliability")):
        assert_allclose(table[column], getattr(expected, name).values.ravel(), rtol=1e-8)


def test_only_fit_points_to_the_predict_command():
    assert "which the predict command gives: N1" in run(f"fit {TRIAL} -o trial.fit").err
    for command in f"predict {TRIAL}", "predict --fit trial.fit", f"cv {TRIAL} --folds 2":
        warned = run(command).err
        assert "predict command" not in warned and f"all others: {NO_MARKERS}" in warned


def test_predict_counts_a_line_with_only_missing_values_as_new():
    with open("pheno.csv", "a") as file:
        file.write("N2,@home,yield,NA\n")
    assert list(run(f"predict {TRIAL}").table["line"].unique()) == ["N2", "N1", "N3"]


def test_predict_on_two_axes_agrees_with_impute():
    names = [*ENVS, "far"]
    pd.DataFrame(0.5 + 0.5 * np.eye(3), names, names).to_csv("sites.csv")
    model = f"{TRIAL} --kinship env=sites.csv --mean cells:trait"
    whole, new = run(f"impute {model}").table, run(f"predict {model}").table
    expected = whole[whole["line"].isin(NO_DATA) | (whole["env"] == "far")]
    pd.testing.assert_frame_equal(new, expected.reset_index(drop=True), rtol=1e-6)


def test_lines_without_data_need_usable_covariates():
    groups = [*["b", "c"] * 15, "c", "a"]
    pd.DataFrame({"line": LINES + NO_DATA[:2], "group": groups}).to_csv("groups.csv", index=False)
    result = run(f"impute {TRIAL} --covariates groups.csv")
    assert "are left out: N2, N3." in result.err
    assert list(result.table["line"].unique()[30:]) == ["N1"]
    assert result.table["value"].notna().all()


def test_a_saved_fit_imputes_and_predicts_as_a_fresh_one():
    run(f"fit {TRIAL} -o trial.fit -q")
    assert run("predict --fit trial.fit").out == run(f"predict {TRIAL}").out
    own = run("impute --fit trial.fit")
    assert_array_equal(own.table["value"], trial_fit().impute().values.ravel())
    assert run("impute pheno.csv --fit trial.fit").out == own.out
    assert own.err.count(f"unrelated to all others: {NO_MARKERS}") == 1


def test_a_saved_fit_imputes_new_subjects():
    run(f"fit {VISITS} --cov age=ar1 -o visits.fit -q")
    Path("new.csv").write_text("age,subject,value\n12,T1,11.5\n8,T1,NA\n8,T2,9\n")
    table = run("impute new.csv --fit visits.fit").table
    rows = np.array([[np.nan, np.nan, 11.5, np.nan], [9, np.nan, np.nan, np.nan]])
    assert_allclose(table["value"], fa.load("visits.fit").impute(rows)[:, [2, 0]].ravel())
    assert list(table["observed"]) == [True, False, False, True]


@pytest.mark.parametrize("container", ["array", "frame"])
def test_a_fit_saved_from_python(container):
    y = fa.read_table("visits.csv", ["subject", "age"]).values
    rows = pd.MultiIndex.from_product([["a", "=b"], range(7)], names=["family", "plant"])
    fit = fa.fit(y if container == "array" else pd.DataFrame(y, rows), threads=1)
    fit.save("own.fit")
    table = run("impute --fit own.fit --json report.json").table
    assert_array_equal(table["value"], np.ravel(fit.impute()))
    assert json.loads(Path("report.json").read_text())["shape"] == [14, 4]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--folds 2 --seed 4", {"folds": 2, "seed": 4}),
        ("--folds 2 --hide line", {"folds": 2, "axis": "line"}),
        ("--folds folds.csv", {"folds": np.arange(30) % 2}),
    ],
)
def test_cv(flags, options):
    y, kernel = fa.read_table("pheno.csv", AXES), fa.read_genomic_kernel("markers.csv")
    expected = fa.cross_validate(y, cov.trial(kernel), threads=1, **options)
    report, seen = run(f"cv {TRIAL} {flags} -o cv.csv --json").json, y.notnull().values
    assert report["correlation"] == pytest.approx(expected.scores["correlation"].mean())
    assert [(row["env"], row["trait"]) for row in report["scores"]] == list(expected.scores.index)
    table = read_csv("cv.csv")
    assert list(table) == [*AXES, "value", "predicted", "std", "fold"]
    assert_allclose(table["predicted"], expected.predicted.values[seen], rtol=1e-8)
    assert_array_equal(table["fold"], expected.fold.values[seen])
    first = expected.fold == 0
    with warnings.catch_warnings(action="ignore"):
        fit = fa.fit(y.where(~first), cov.trial(kernel), seed=options.get("seed", 0), threads=1)
    std = fit.impute(return_std=True, plug_in=False)[1].values[first.values]
    assert_allclose(table["std"][table["fold"] == 0], std, rtol=1e-6)


@pytest.mark.parametrize("names", [["10", "3"], ["late", "early"]])
def test_cv_writes_the_folds_of_a_file_by_their_names(names):
    folds = pd.Series(names * 15, pd.Index(LINES, name="line"), name="fold")
    folds.mask(folds.index == "L9", "-1" if names[0].isdigit() else "NA").to_csv("named.csv")
    table = run(f"cv {DATA} --folds named.csv -o -").table
    assert set(table["line"]) & {"L9", "L10"} == {"L10"}
    plain = table[table["line"].isin(LINES)]
    assert list(plain["fold"].astype(str)) == list(folds[plain["line"]])


def test_aggregate_value_and_traits():
    table = read_csv("pheno.csv").rename(columns={"value": "score"})
    plots = [table.assign(score=table["score"] + shift) for shift in (-1, 1)]
    pd.concat(plots).to_csv("plots.csv", index=False)
    command = "impute plots.csv --axes line,env,trait --value score"
    assert "with --aggregate mean" in run(command, 2).err
    averaged = run(f"{command} --aggregate mean").table
    pd.testing.assert_frame_equal(averaged, run(f"impute {DATA}").table, rtol=1e-8)
    wide = table.pivot(index=AXES[:2], columns="trait", values="score")
    wide.rename(columns={"yield": "yield, t/ha"}).to_csv("wide.csv")
    chosen = run("""impute wide.csv --axes line,env,trait --traits '"yield, t/ha"'""").table
    assert set(chosen["trait"]) == {"yield, t/ha"}


@pytest.mark.parametrize("axes", ["line", "line,env", "line,env,trait"])
def test_one_trait_in_one_environment(axes):
    table = read_csv("pheno.csv").query("env == '@home' and trait == 'yield'")
    table.to_csv("one.csv", index=False)
    model = f"one.csv --axes {axes} --kinship kinship.csv"
    fit = fa.fit(fa.read_table("one.csv", ["line"]), cov.trial(fa.read_kinship("kinship.csv")))
    whole, new = run(f"impute {model}").table, run(f"predict {model}").table
    assert_allclose(whole["value"][len(table) :], fit.predict().mean, rtol=1e-6)
    assert_allclose(new["value"], fit.predict().mean, rtol=1e-6)
    assert run(f"cv {model} --folds 2 --json").json["scores"][0]["n"] == len(table)


def test_starts_reach_the_fit_and_its_file():
    run(f"fit {TRIAL} --starts 2 -o out")
    assert fa.load("out")._estimate.options.starts == 2
    assert "--starts must be" in run(f"fit {TRIAL} --starts 0", 2).err


@pytest.mark.parametrize("command", ["impute", "predict", "cv", "fit"])
def test_output_is_written_when_a_fit_does_not_converge(command):
    result = run(f"{command} {TRIAL} --max-iter 1 -o out --json", 3)
    assert result.json["converged"] is False
    assert "Raise --max-iter" in result.err
    if command == "fit":
        assert "did not converge" in run("impute --fit out -q", 3).err
    else:
        assert read_csv("out")["value"].notna().sum() >= 12


def test_plots_take_labels_as_plain_text():
    pytest.importorskip("matplotlib")
    # As mathematics, `$a_{$` and `$x^{$` would stop the drawing.
    run(f"fit {TRIAL} --model separable --cov trait=identity --plots a/b -o a/b/trial.fit -q")
    assert "Mean correlation" in run(f"cv {TRIAL} --folds 2 --plots a/b").err
    pictures = sorted(Path("a/b").glob("*.png"))
    names = ["convergence", "missing", "observed_predicted", "residuals", "term0_axis1"]
    assert [path.stem for path in pictures] == names
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)


def test_the_demo_ranks_its_lines_and_recovers_hidden_cells():
    text = run("demo --seed 0 -o shown").out

    def numbers(lead):
        rows = re.findall(rf"^{lead} (?:yield|height|protein) +(.*)$", text, re.MULTILINE)
        assert len(rows) == 3
        return np.array([row.split() for row in rows], float).T

    claimed, realised, plain = numbers("of")
    assert (realised > plain).all() and abs(claimed.mean() - realised.mean()) < 0.1
    correlation, error, baseline, coverage = numbers("hidden")
    assert (correlation > 0.5).all() and (error < baseline).all() and (coverage > 0.85).all()
    assert len(pd.read_csv("shown/ranks.csv")) == 400 and Path("shown/trial.html").exists()
    assert "exists already" in run("demo -o shown", 2).err


def examples(text):
    return re.findall(r"^ *fastarray ((?:rank|fit|impute|predict|cv) [^#\n]*)", text, re.MULTILINE)


def test_the_examples_of_the_help_and_of_the_manual_run():
    counts = np.random.default_rng(0).poisson(9, (8, 5)) + np.where(np.eye(8, 5), np.nan, 0)
    np.save("counts.npy", counts)
    xr.DataArray(counts, dims=["site", "time"]).to_netcdf("rain.nc", engine="scipy")
    pytest.importorskip("matplotlib")
    docs, found = Path(__file__).parents[2] / "docs", []
    for command in ("rank", "fit", "impute", "predict", "cv"):
        found += (own := examples(run(f"{command} --help").out))
        assert len(own) > 1
    for page in ("command.md", "saved-fits.md"):
        found += (own := examples((docs / page).read_text("utf-8")))
        assert own
    for example in dict.fromkeys(text.strip() for text in found):
        run(example)


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text("utf-8")
    helps = "".join(
        run(f"{name} --help").out for name in ("rank", "fit", "impute", "predict", "cv")
    )
    assert helps.isascii()
    pattern = r"--[a-z]+(?:-[a-z]+)?"
    assert set(re.findall(pattern, helps)) | {"--version"} == set(re.findall(pattern, manual))


def test_as_a_process_whose_reader_has_gone():
    command = [sys.executable, "-m", "fastarray", "impute", *VISITS.split(), "--threads", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_straight_lines_for_the_dental_data_agree_with_nlme(shared_data):
    folder = shared_data / "dental"
    Path("ages.csv").write_text("age,years\n8,8\n10,10\n12,12\n14,14\n")
    report = run(
        f"fit '{folder}/pheno.csv' --axes subject,age --covariates 'subject={folder}/subjects.csv' "
        "--covariates age=ages.csv --json"
    ).json
    nlme = pd.read_csv(folder / "nlme_fits.csv").iloc[0]
    assert -2 * report["loglik"] == pytest.approx(nlme["minus2loglik"], abs=1e-3)
    girls = nlme[["girls_intercept", "girls_slope"]].tolist()
    assert_allclose(report["coef"][0]["values"][0], girls, atol=1e-3)
