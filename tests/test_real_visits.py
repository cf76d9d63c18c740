"""Public repeated measures, against SAS's PROC MIXED, lmerTest and pbkrtest."""

from functools import cache, partial

import pandas as pd
import pytest

import fastarray as fa
from fastarray import cov

STRUCTURES = {
    "us": cov.Unstructured,
    "ar1": cov.AR1,
    "ar1h": partial(cov.AR1, heterogeneous=True),
    "cs": cov.CompoundSymmetry,
    "csh": partial(cov.CompoundSymmetry, heterogeneous=True),
    "toep": cov.Toeplitz,
    "toeph": partial(cov.Toeplitz, heterogeneous=True),
    "adh": cov.Antedependence,
    "sp_exp": partial(cov.AR1, positions=[1, 2, 3, 4]),
}
BY_ARM = [f"group_{name}" for name in ("ar1", "ar1h", "cs", "csh", "toeph", "adh")]
FULL_MEAN = "RACE + SEX + ARMCD * AVISIT"
# SAS stops short of the full model's maximum, by 6e-6 in -2 log L. That moves its figures by up
# to this much beyond their rounding: estimates, errors and p-values absolutely, and F relatively.
SHORT = 2.5e-4


def reference(shared_data, name, **options):
    return pd.read_csv(shared_data / "clinical" / f"{name}.csv", **options)


@pytest.fixture(scope="module")
def fit_fev(shared_data):
    frame = reference(shared_data, "fev")
    frame["SEX"] = pd.Categorical(frame["SEX"], ["Male", "Female"])
    visits = fa.Records(frame, ["USUBJID", "AVISIT"], value="FEV1")

    @cache
    def fit(covariance, mean, method="reml"):
        structure = STRUCTURES[covariance.removeprefix("group_")]()
        by = "ARMCD" if covariance in BY_ARM else None
        term = cov.Term({"USUBJID": cov.Identity(), "AVISIT": structure}, by=by)
        return fa.fit(visits, term, mean, method=method)

    return fit


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("covariance", [*STRUCTURES, *BY_ARM])
def test_fev_with_a_constant_mean_is_that_of_sas(shared_data, fit_fev, covariance, method):
    sas = reference(shared_data, "fev_sas_intercept_only", index_col=[0, 1]).loc[covariance, method]
    fit = fit_fev(covariance, "1", method)
    assert -2 * fit.loglik == pytest.approx(sas["minus2loglik"], abs=0.002)
    ours = fit.coef_table().iloc[0]
    assert ours["estimate"] == pytest.approx(sas["intercept"], abs=1e-3)
    assert ours["std_error"] == pytest.approx(sas["std_error"], abs=2e-4)
    assert ours["df"] == pytest.approx(sas["df"], abs=1)


@pytest.mark.parametrize("covariance", ["us", "ar1", "arh1", "cs", "csh", "toep", "toeph", "adh"])
def test_fev_has_the_linear_kenward_roger_correction_of_sas(shared_data, fit_fev, covariance):
    sas = reference(shared_data, "fev_sas_kenward_roger", index_col=0).loc[covariance]
    fit = fit_fev(covariance.replace("arh1", "ar1h"), "ARMCD")
    ours = fit.means("ARMCD", against="PBO", df="kenward-roger").loc["TRT"]
    assert ours["estimate"] == pytest.approx(sas["estimate"], abs=2e-4)
    assert ours["std_error"] == pytest.approx(sas["se_kr_linear"], abs=2e-4)
    assert ours["df"] == pytest.approx(sas["df"], abs=0.2)
    assert ours["p_value"] == pytest.approx(sas["p_kr_linear"], rel=0.005)


@pytest.fixture(scope="module")
def printed(shared_data):
    """SAS's tables for the full model, as text."""
    table = reference(shared_data, "fev_sas_full_model", dtype=str, index_col="name")
    return dict(list(table.groupby("kind")))


def assert_as_printed(value, text, slack=SHORT):
    if text.startswith("<"):
        assert value < float(text[1:])
    else:
        rounding = 0.5 * 10.0 ** -len(text.partition(".")[2])
        assert value == pytest.approx(float(text), abs=rounding + slack)


def assert_row_as_printed(ours, sas):
    assert_as_printed(ours["estimate"], sas["estimate"])
    assert_as_printed(ours["std_error"], sas["std_error"])
    assert_as_printed(ours["p_value"], sas["p"])
    assert ours["df"] == pytest.approx(float(sas["df"]), abs=1)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_full_model_has_the_likelihood_of_sas(fit_fev, printed, method):
    sas = float(printed[f"minus2_{method}_loglik"]["estimate"].item())
    assert -0.002 < -2 * fit_fev("us", FULL_MEAN, method).loglik - sas < 1e-6


def coefficient_called(name):
    """Our name for SAS's ``AVISIT*ARMCD VIS2 TRT``, which has the factors the other way round."""
    if name == "Intercept":
        return name
    term, levels = name.split(" ", 1)
    pairs = zip(term.split("*"), levels.split(" ", term.count("*")), strict=True)
    return ":".join(f"{factor}[T.{level}]" for factor, level in sorted(pairs))


def test_the_full_model_has_the_coefficients_of_sas(fit_fev, printed):
    ours = fit_fev("us", FULL_MEAN).coef_table().droplevel("term")
    assert len(ours) == len(printed["coefficient"])
    for name, sas in printed["coefficient"].iterrows():
        assert_row_as_printed(ours.loc[coefficient_called(name)], sas)


def test_the_full_model_has_the_means_of_sas(fit_fev, printed):
    ours = fit_fev("us", FULL_MEAN).means("ARMCD", by="AVISIT")
    assert len(ours) == len(printed["lsmean"])
    for name, sas in printed["lsmean"].iterrows():
        _, visit, arm = name.split()
        assert_row_as_printed(ours.loc[visit, arm], sas)


def test_the_full_model_has_the_differences_of_sas(fit_fev, printed):
    fit = fit_fev("us", FULL_MEAN)
    against = cache(lambda *cell: fit.means(["AVISIT", "ARMCD"], against=cell))
    for name, sas in printed["lsmean_difference"].iterrows():
        _, visit, arm, *other = name.split()
        assert_row_as_printed(against(*other).loc[visit, arm], sas)


def test_the_full_model_has_the_type_three_tests_of_sas(fit_fev, printed):
    table = fit_fev("us", FULL_MEAN).anova()
    assert len(table) == len(printed["type3_F"])
    for name, sas in printed["type3_F"].iterrows():
        term, df1 = name.split()
        ours = table.loc[":".join(sorted(term.split("*")))]
        assert df1 == f"(df1={ours['df1']})"
        assert_as_printed(ours["F"], sas["estimate"], SHORT * ours["F"])
        assert_as_printed(ours["p_value"], sas["p"])
        assert ours["df2"] == pytest.approx(float(sas["df"]), abs=1)


SLOPES = {
    "(1|Subject)": cov.Shared(),
    "(Days||Subject)": cov.Basis("1 + Days", cov.Diagonal()),
    "(Days|Subject)": cov.Basis("1 + Days"),
}


# The subjects' slopes differ, which an intercept alone does not allow.
@pytest.mark.filterwarnings("ignore:The residuals contradict")
@pytest.mark.parametrize("effects", SLOPES)
@pytest.mark.parametrize("rows", ["all", "keep"])
def test_sleepstudy_is_that_of_lmer(shared_data, rows, effects):
    frame = reference(shared_data, "sleepstudy")
    lmer = reference(shared_data, "sleepstudy_lmer", index_col=[0, 1])
    lmer = lmer.loc[rows, f"Reaction~Days+{effects}"]
    kept = frame if rows == "all" else frame[frame["keep"]]
    model = [{"Subject": cov.Identity(), "Days": SLOPES[effects]}, {"record": cov.Identity()}]
    fit = fa.fit(fa.Records(kept, ["Subject", "Days"], "Reaction"), model, "Days", method="reml")
    assert fit.loglik == pytest.approx(lmer["reml_loglik"], abs=0.001)
    assert fit.covariance.scales[1] == pytest.approx(lmer["sigma2"], rel=1e-3)

    plain, corrected = (
        fit.coef_table(df=df).loc[0, "Days"] for df in ("satterthwaite", "kenward-roger")
    )
    assert plain["estimate"] == pytest.approx(lmer["slope"], abs=1e-4)
    assert plain["std_error"] == pytest.approx(lmer["se"], rel=1e-3)
    assert plain["df"] == pytest.approx(lmer["df"], abs=0.01)
    # pbkrtest uses the expected information, where we, like SAS, use the observed. So for one
    # contrast our degrees of freedom stay Satterthwaite's, and are up to 2.4 fewer than its.
    assert corrected["std_error"] == pytest.approx(lmer["se_kr"], rel=1e-3)
    assert corrected["df"] == pytest.approx(lmer["df"], abs=0.01)
