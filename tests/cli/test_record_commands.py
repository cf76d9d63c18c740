"""Formulas and --term, against the library on what pandas reads."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_trial import CLINIC, PLOTS, TRIAL, VISITS, run, write_files
from numpy.testing import assert_allclose, assert_array_equal

import fastarray as fa
from fastarray import cov, mean
from fastarray.cli.words import formula_columns, respelt

pytestmark = pytest.mark.filterwarnings("ignore::fastarray.DataWarning")

ONE = cov.Identity()
NOISE = {"record": ONE}
VISIT = {"subject": ONE, "week": cov.Unstructured()}
FIELD = "--term gen,name=genetic --term row=ar1,col=ar1,by=site"
FIELD_TERMS = [
    cov.Term({"gen": ONE}, name="genetic"),
    cov.Term({"row": cov.AR1(), "col": cov.AR1()}, by="site"),
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)


def fit_of(data, terms, formula=None):
    name, _, axes, *value = data.split()
    records = fa.Records(pd.read_csv(name), axes.split(","), *value[1:])
    return fa.fit(records, terms, formula, threads=1)


MODELS = {
    (CLINIC, "--mean week"): (VISIT, "week"),
    (CLINIC, "--mean 'VALUE ~ C(Week)'"): (VISIT, "C(week)"),
    (CLINIC, "--mean '~ 1' --cov week=ante"): (VISIT | {"week": cov.Antedependence()}, "1"),
    (CLINIC, "--mean 'ARM * week + np.exp(base_line)'"): (VISIT, "arm*week + np.exp(`Base Line`)"),
    (CLINIC, "--mean arm --cov week=ar1:positions"): (
        VISIT | {"week": cov.AR1(positions=[0, 2, 4, 10])},
        "arm",
    ),
    (CLINIC, "--mean week --term Subject,Week=basis:1+WEEK --term record"): (
        [VISIT | {"week": cov.Basis("1 + week")}, NOISE],
        "week",
    ),
    (CLINIC, "--term 'subject, week=basis:1 + np.power(week, 2)' --term record,by=arm"): (
        [VISIT | {"week": cov.Basis("1 + np.power(week, 2)")}, cov.Term(NOISE, by="arm")],
        None,
    ),
    (PLOTS, FIELD): (FIELD_TERMS, None),
    (PLOTS, "--term site,block --term record --mean additive:gen,site"): (
        [{"site": ONE, "block": ONE}, NOISE],
        mean.Additive(["gen", "site"]),
    ),
    (PLOTS, "--term gen --term site,row=ar1:positions --term record,times=SE,scale=1"): (
        [{"gen": ONE}, {"site": ONE, "row": cov.AR1()}, cov.Term(NOISE, times="se", scale=1)],
        None,
    ),
}


@pytest.mark.parametrize(("data", "flags"), MODELS)
def test_flags_give_the_model_of_the_library(data, flags):
    expected, report = fit_of(data, *MODELS[data, flags]), run(f"fit {data} {flags} --json").json
    assert report["loglik"] == pytest.approx(expected.loglik, abs=1e-5)
    assert (report["n_params"], report["n_obs"]) == (expected.n_params, expected.n_obs)


def test_a_formula_is_reported_with_its_tests():
    expected = fit_of(CLINIC, VISIT, "arm * week")
    result = run(f"fit {CLINIC} --mean arm*week --json report.json")
    report, tests = pd.read_json("report.json", typ="series"), expected.anova()
    ((coef,), (wanted,)) = report["coef"], expected.coef
    assert coef["levels"] == [wanted.index.tolist()]
    assert_allclose(coef["values"], wanted, rtol=1e-6)
    assert_allclose(pd.DataFrame(report["anova"]).set_index("term")["F"], tests["F"], rtol=1e-6)
    assert f"{tests.loc['arm:week', 'F']:.4g}" in result.err.partition("Type III tests")[2]


def test_groups_in_the_report_and_the_plots():
    pytest.importorskip("matplotlib")
    expected = fit_of(PLOTS, FIELD_TERMS).covariance
    report = run(f"fit {PLOTS} {FIELD} --json --plots plots").json
    genetic, field = report["covariance"]
    assert (report["axes"], report["shape"]) == (["gen", "site"], [10, 2])
    assert (genetic["name"], field["by"], field["groups"]) == ("genetic", "site", ["S1", "S2"])
    assert_allclose(field["scales"], expected.scales[1] * np.diag(expected.factor("site", 1)))
    row, col = field["factors"]
    assert (row["axes"], row["levels"]) == (["row"], [1, 2, 3, 4])
    assert_allclose(row["parameters"]["rho"], expected.parameters("row", 1)["rho"])
    assert_allclose(col["matrix"][1], expected.factor("col", 1).loc["S2"])
    names = {path.stem for path in Path("plots").iterdir()}
    assert names == {"missing", "convergence", "residuals", "term1_axis1"}


def test_a_saved_fit_to_records_imputes_and_predicts():
    kernel = cov.Fixed(pd.read_csv("related.csv", index_col=0))
    expected = fit_of(PLOTS, [{"gen": kernel}, cov.Term({"gen": ONE}, signal=True), NOISE], "site")
    terms = "--term gen=fixed --term gen,signal=yes --term record"
    run(f"fit {PLOTS} --kinship related.csv --mean site {terms} -o plots.fit")
    table, (values, std) = (
        run("impute --fit plots.fit").table,
        expected.impute(return_std=True, plug_in=False),
    )
    assert_allclose(table[["value", "std"]].T, [np.ravel(values), np.ravel(std)], rtol=1e-6)
    assert table["observed"].all()
    table = run("predict --fit plots.fit --blup").table
    assert_array_equal(table["gen"], ["G10", "G10", "G11", "G11"])
    assert_allclose(table["value"], np.ravel(expected.predict(noise=False).mean), rtol=1e-6)
    assert "cannot fill in other data" in run("impute plots.csv --fit plots.fit", 2).err


def test_a_signal_without_a_kernel_is_predicted():
    expected = fit_of(PLOTS, [cov.Term({"gen": ONE}, signal=True), NOISE], "site")
    run(f"fit {PLOTS} --mean site --term gen,signal=yes --term record -o plots.fit")
    table = run("predict --fit plots.fit --levels all --blup").table
    assert_allclose(table["value"], np.ravel(expected.predict({}, noise=False).mean), rtol=1e-6)


@pytest.mark.parametrize("command", ["impute", "predict", "cv --folds 2"])
def test_a_formula_in_the_axes_serves_every_command(command):
    flags = f"{command} {TRIAL} --model separable -o - --mean"
    found, expected = (run(f"{flags} {own}").table for own in ("env*trait", "cells"))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_impute_takes_numbered_labels_as_numbers_and_writes_them_as_typed():
    table = run(f"impute {VISITS} --mean age").table
    expected = fit_of(VISITS, None, "age").impute()
    assert table["age"][:4].tolist() == ["8", "10", "12", "18"]
    assert_allclose(table["value"], np.ravel(expected), rtol=1e-6)


def test_columns_that_are_named_as_options_or_keywords():
    expected = fit_of(PLOTS, [{"block": ONE}, NOISE], "se").loglik
    renamed = pd.read_csv("plots.csv").rename(columns={"block": "name", "se": "constant"})
    renamed.to_csv("plots.csv", index=False)
    flags = "--mean ~constant --term name=identity,name=blocks --term record"
    report = run(f"fit {PLOTS} {flags} --json").json
    assert report["loglik"] == pytest.approx(expected)
    assert report["covariance"][0]["name"] == "blocks"


def test_errors_name_the_lines_of_the_file():
    plots = pd.read_csv("plots.csv")
    plots.loc[10, "se"] = 0
    plots.to_csv("plots.csv", index=False)
    assert "zero in row 12." in run(f"fit {PLOTS} --term gen --term record,times=se,scale=1", 2).err


def test_the_text_of_a_file_is_not_evaluated():
    code = "open('ran', 'w')"
    clinic = pd.read_csv("clinic.csv").replace("drug", code).rename(columns={"Base Line": code})
    clinic.to_csv("clinic.csv", index=False)
    report = run(f"fit {CLINIC} --mean '. - subject' --json").json
    assert {code, "arm[T.placebo]"} <= set(report["coef"][0]["levels"][0])
    assert not Path("ran").exists()


def test_only_the_columns_of_a_formula_are_respelt():
    formula = "Y ~ C(arm, contr.treatment('arm')) + poly(a.b, 2, raw=True) + Q('x y') + np.log(`n`)"
    assert formula_columns(formula) == ["arm", "a.b", "x y", "n"]
    assert respelt(formula, ["y", "ARM", "A.B", "XY", "N", "c", "Raw", "true"]) == (
        "y ~ C(ARM, contr.treatment('arm')) + poly(`A.B`, 2, raw=True) + XY + np.log(N)"
    )


def test_random_slopes_for_the_sleep_study_agree_with_lmer(shared_data):
    report = run(
        f"fit '{shared_data}/clinical/sleepstudy.csv' --axes subject,days --value reaction --json "
        "--mean days --term subject,days=basis:1+days --term record --method reml"
    ).json
    assert -2 * report["loglik"] == pytest.approx(1743.628, abs=1e-3)
    assert_allclose(report["coef"][0]["values"], [251.405, 10.467], atol=1e-3)
