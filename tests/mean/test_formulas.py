"""Formulas, least-squares means and type III tests."""

import tracemalloc

import numpy as np
import oracle
import pandas as pd
import plots
import pytest
from checks import assert_close, fit_to_any_boundary, numeric_derivatives
from plots import MODELS
from scipy import stats

import fastarray as fa
from fastarray import cov

NOISE = {"record": cov.Identity()}

# Least squares is the reference here, though the plots of a line are correlated.
pytestmark = pytest.mark.filterwarnings("ignore:The residuals contradict")


def least_squares(formula, frame=None, **options):
    frame = plots.plots() if frame is None else frame
    return fa.fit(fa.Records(frame, ["line"], "y"), NOISE, formula, method="reml", **options)


def residual_squares(x, y):
    return np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "0 + env",
        "env * x",
        "env / C(block)",
        "poly(x, 2) + np.log(se)",
        "C(env, contr.sum) * C(block, contr.treatment(2))",
        "x:se + I(row > 2)",
    ],
)
def test_with_plain_noise_it_is_least_squares(formula):
    rows = plots.plots().dropna(subset="y")
    x, y = plots.design(formula, rows), rows["y"].to_numpy()
    table, df = least_squares(f"y ~ {formula}", tol=1e-12).coef_table(), len(y) - x.shape[1]
    spread = np.linalg.inv(x.T @ x) * residual_squares(x, y) / df
    assert_close(table["estimate"], np.linalg.lstsq(x, y)[0])
    assert_close(table["std_error"], np.sqrt(spread.diagonal()), 1e-6)
    assert_close(table["df"], np.full(len(table), df), 1e-6)


DAYS = pd.date_range("2024-05-01", periods=3)


@pytest.mark.parametrize(
    "labels", [DAYS, DAYS - DAYS[0], DAYS.to_period("D"), pd.array(list("abc"), "string")]
)
def test_whatever_is_no_number_is_a_factor(labels):
    codes, y = np.arange(30)[::-1] % 3, np.random.default_rng(0).normal(size=30)
    fit = least_squares("0 + day", pd.DataFrame({"line": range(30), "day": labels[codes], "y": y}))
    assert_close(fit.coef[0].to_numpy(), np.bincount(codes, y) / 10, 1e-10)


@pytest.mark.parametrize("kind", [bool, "boolean", object])
def test_a_boolean_is_a_factor(kind):
    frame = plots.plots().assign(tall=lambda own: own["x"] > 1)
    found, expected = (
        least_squares("env * tall", frame.assign(tall=tall))
        for tall in (frame["tall"].astype(kind), frame["tall"].astype(str))
    )
    assert_close(found.means("env")["estimate"], expected.means("env")["estimate"])
    assert_close(found.anova()["F"], expected.anova()["F"])


@pytest.mark.parametrize(
    "curve",
    [
        "poly({0}, 2)",
        "bs({0}, degree=2, df=2)",
        "center({0}) + scale({0}**2)",
        "I(({0} - 1).abs().pow(2)) + Q('the row')",
    ],
)
def test_a_transformed_column_still_tells_its_levels_apart(curve):
    frame = plots.plots().rename(columns={"row": "the row"})
    records = fa.Records(frame, ["env", "the row"], "y")
    found, expected = (
        fa.fit(records, NOISE, f"env + {own.format('`the row`')}")
        for own in (curve, "{0} + I({0}**2)")
    )
    assert_close(found.mean, expected.mean)
    assert_close(found.means("the row")["estimate"], expected.means("the row")["estimate"])


def test_the_callers_names_do_not_hide_the_formulas_notation():
    I = cov.Identity  # noqa: E741
    fit = fa.fit(fa.Records(plots.plots(), ["line"], "y"), {"record": I()}, "I(2 * x)")
    assert_close(2 * fit.coef[0].iloc[1], least_squares("x").coef[0].iloc[1])


def test_a_formula_sees_the_callers_functions():
    def doubled(x):
        return 2 * x

    records = fa.Records(plots.plots(), ["line"], "y")
    slopes = [fa.fit(records, NOISE, own).coef[0].iloc[1] for own in ("x", "doubled(x)")]
    assert_close(slopes[0], 2 * slopes[1])
    assert doubled(1) == 2


def test_text_in_the_data_is_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    frame = plots.plots().replace({"env": {"E1": code}}).assign(**{code: lambda own: own["se"]})
    fit = least_squares("env", frame)
    fit.save(tmp_path / "a.fit")
    assert code in fa.load(tmp_path / "a.fit").means("env").index
    assert len(least_squares(".", frame[["line", "y", code]]).coef[0]) == 17
    assert not (tmp_path / "ran").exists()


def test_aliased_columns_are_named_and_change_nothing():
    frame = plots.plots().eval("twice = 2 * x + 1")
    with pytest.warns(fa.DataWarning, match="aliased with earlier ones.*: twice"):
        fit = least_squares("x + env + twice", frame)
    expected = least_squares("x + env")
    assert np.isnan(fit.coef[0]["twice"])
    assert_close(fit.coef[0].dropna(), expected.coef[0])
    assert (fit.n_params, fit.loglik) == (expected.n_params, pytest.approx(expected.loglik))
    assert_close(fit.means("env")["estimate"], expected.means("env")["estimate"])


def test_an_empty_cell_leaves_a_mean_unknown_and_a_test_partial():
    frame = plots.plots().query("not (env == 'E1' and block == 2)")
    with pytest.warns(fa.DataWarning, match=r"have no observation.*env\[T.E1\]:C\(block\)\[T.2\]"):
        fit = least_squares("env * C(block)", frame)
    means, tests = fit.means("env"), fit.anova()
    assert means["estimate"].isna().to_dict() == {"E0": False, "E1": True, "E2": False}
    assert means.loc["E1", "note"]
    assert tests.loc["env:C(block)", "df1"] == 5


def test_powers_of_a_date_cost_no_precision():
    frame = plots.plots().eval("year = 2000 + col")
    raw, centred = (least_squares(f"{k} + I({k}**2) + I({k}**3)", frame) for k in ("year", "col"))
    assert_close(raw.loglik, centred.loglik, 1e-7)
    assert_close(raw.coef[0].iloc[-1], centred.coef[0].iloc[-1], 1e-6)


def test_a_large_factor_needs_no_dense_design():
    rng, lines, n = np.random.default_rng(0), 600, 30_000
    frame = pd.DataFrame({"line": np.arange(n) % lines, "y": rng.normal(size=n)})
    least_squares("C(line)", frame[:1500])  # compiles
    tracemalloc.start()
    fit = least_squares("0 + C(line)", frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * lines / 3
    assert_close(fit.coef[0], frame.groupby("line")["y"].mean())


@pytest.mark.parametrize(
    "coded", ["env * C(block) + x", "0 + C(env, contr.helmert) * C(block) + x"]
)
@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_type_three_tests_drop_a_term_from_the_design_that_sums_to_zero(coded, df):
    rows = plots.plots().dropna(subset="y")
    x, y = plots.design("C(env, contr.sum) * C(block, contr.sum) + x", rows), rows["y"].to_numpy()
    table, error = least_squares(coded, tol=1e-12).anova(df=df).iloc[-3:], residual_squares(x, y)
    for (_, row), part in zip(table.iterrows(), [(3, 6), (6, 7), (7, 13)], strict=True):
        count, left = part[1] - part[0], len(y) - 13
        gain = residual_squares(np.delete(x, slice(*part), axis=1), y) - error
        F = gain / count / (error / left)
        expected = [F, count, left, stats.f.sf(F, count, left)]
        assert_close(row[["F", "df1", "df2", "p_value"]].astype(float), expected, 1e-6)


def test_means_average_the_other_factors_at_the_mean_covariate():
    rows, formula = plots.observations("components"), "env * C(block) + x"
    terms = [{"line": cov.Identity()}, NOISE]
    fit = fa.fit(plots.records("components"), terms, formula, method="reml")
    x = plots.design(formula, rows)
    beta, spread = oracle.gls(rows["value"].to_numpy(), x, fit.covariance.dense())
    grid = pd.MultiIndex.from_product([["E0", "E1", "E2"], range(4)], names=["env", "block"])
    cells = plots.design(formula, grid.to_frame().assign(x=rows["x"].mean()), rows).reshape(
        3, 4, -1
    )
    for table, contrasts in [
        (fit.means("env"), cells.mean(axis=1)),
        (fit.means("env", against="E0"), (cells[1:] - cells[0]).mean(axis=1)),
        (fit.means("block", by="env", against=0), np.vstack(cells[:, 1:] - cells[:, :1])),
    ]:
        table = table.sort_index()
        assert_close(table["estimate"], contrasts @ beta)
        assert_close(table["std_error"], np.sqrt(np.diag(contrasts @ spread @ contrasts.T)))
        reach = stats.t.ppf(0.975, table["df"]) * table["std_error"]
        assert_close(table["upper"], table["estimate"] + reach)


def test_degrees_of_freedom_and_the_correction_use_the_observed_information():
    terms, rows = MODELS["known_errors"].terms, plots.observations("known_errors")
    fit = fa.fit(plots.records("known_errors"), terms, "env + x", method="reml", tol=1e-12)
    y, x = rows["value"].to_numpy(), plots.design("env + x", rows)
    *parts, known = plots.term_matrices(fit, terms, rows)

    def v_at(p):
        return np.tensordot(p, parts, 1) + known

    def slopes(p):
        return numeric_derivatives(lambda q: oracle.profile_loglik(y, x, v_at(q), "reml"), p, 1e-3)

    of_theta = np.linalg.inv(-numeric_derivatives(slopes, np.ones(2), 1e-3))
    spread, inverse = oracle.gls(y, x, v_at([1, 1]))[1], np.linalg.inv(v_at([1, 1]))
    rates = numeric_derivatives(lambda p: oracle.gls(y, x, v_at(p))[1].diagonal(), np.ones(2))
    df = 2 * spread.diagonal() ** 2 / np.einsum("ik,ij,jk->k", rates, of_theta, rates)
    assert_close(fit.coef_table()["df"] / df, np.ones(4), 1e-4)
    weights = inverse @ x @ spread
    changes, projection = [own @ weights for own in parts], inverse - weights @ x.T @ inverse
    excess = np.einsum("ij,iak,ab,jbk->k", of_theta, changes, projection, changes, optimize=True)
    corrected = fit.coef_table(df="kenward-roger")["std_error"]
    assert_close((corrected**2 - spread.diagonal()) / excess, np.full(4, 2.0), 1e-4)


def test_a_hypothesis_on_a_formulas_coefficients_is_its_type_three_test():
    fit = plots.fitted("components")
    table = fit.test(np.eye(4)[[3]], bootstrap=19)
    expected = fit.anova(df="kenward-roger").loc["x"]
    assert_close(table.loc["wilks", "p_value"], expected["p_value"], 0.01)
    assert 0.05 <= table.loc["wilks", "p_bootstrap"] <= 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.means("block"), "'block'"),
        (lambda fit: fit.means("env", against="E7"), "E7"),
        (lambda fit: fit.means("env", by="env"), "env"),
        (lambda fit: fit.anova(df="residual"), "df must be"),
        (lambda fit: plots.fitted("components", "ml").anova(df="kenward-roger"), "reml"),
        (lambda fit: fa.fit(np.eye(9)[:, :2]).anova(), "formula"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(fa.InputError, match=message):
        call(plots.fitted("components"))


def test_sizes_and_coverage_hold_with_skewed_subjects_and_dropout():
    """Random slopes with skewed intercepts, fitted as unstructured; low values drop out."""
    rng, (subject, visit), found = np.random.default_rng(0), np.indices((24, 3)), []
    term = {"subject": cov.Identity(), "visit": cov.Unstructured()}
    for _ in range(200):
        y = rng.gamma(4, 0.5, (24, 1)) + rng.normal(size=(24, 1)) * visit / 2
        y = y + rng.uniform(-1, 1, y.shape)
        y[(y[:, 1] < 1.5) & (rng.random(24) < 0.5), 2] = np.nan
        columns = {"subject": subject, "visit": visit, "arm": subject % 2, "value": y}
        frame = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
        records = fa.Records(frame, ["subject", "visit"])
        fit = fit_to_any_boundary(records, term, "C(arm) * C(visit)", method="reml")
        last = fit.means("arm", by="visit", against=0, level=0.9).iloc[-1]
        tests = fit.anova(df="kenward-roger")["p_value"].iloc[-3:]
        found.append([last["lower"] * last["upper"] > 0, *(tests < 0.1)])
    # Three standard errors of a share of 0.1.
    assert (np.abs(np.mean(found, axis=0) - 0.1) < 0.064).all()
