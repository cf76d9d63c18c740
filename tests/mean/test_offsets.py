"""Offsets, units and strong correlation among covariates change nothing but the coefficients."""

import numpy as np
import oracle
import pandas as pd
import pytest
import simulate
from checks import assert_close, fit_to_any_boundary

import fastarray as fa
from fastarray import cov, mean
from fastarray.storage.contents import contents_of, rebuild

N = 40
RNG = np.random.default_rng(0)
T, Z = RNG.integers(-4, 5, N) * 1.0, RNG.normal(size=N)
Y = simulate.hide(RNG.normal(size=(N, 3)) + RNG.normal(size=(N, 1)) + T[:, None] ** 2 / 4, 0.1, RNG)


def powers(x, degree):
    return x[:, None] ** np.arange(1, degree + 1)


# Raw covariates; tame ones with the same span beside a constant; the units of each raw column.
COVARIATES = {
    "date": (20240517 + T[:, None], T[:, None], [1]),
    "seconds": (1.7e9 + 60 * T[:, None], T[:, None], [60]),
    "nanoseconds": (1.7e18 + 2.0**30 * T[:, None], T[:, None], [2.0**30]),
    "cubic": (powers(2019 + T, 3), powers(T, 3), [1, 1, 1]),
    "squared seconds": (powers(1.7e9 + 86400 * T, 2), powers(T, 2), [86400, 86400**2]),
    "units": (np.c_[1e9 * Z, 1e-9 * (T + 1e4)], np.c_[Z, T], [1e9, 1e-9]),
    "correlated": (np.c_[Z, Z + 1e-7 * T], np.c_[Z, T], [1, 1e-7]),
}
# Each has a mean and a slope for every response; with the term that has the last slopes.
FORMS = {
    "before cells": (lambda x: mean.Regression(x, [1]) + mean.Cells([1]), 0),
    "after cells": (lambda x: mean.Additive([1]) + mean.Regression(x, [1]), 1),
    "own constant": (lambda x: mean.Regression(np.c_[np.ones(N), x], [1]), 0),
    "other constant": (lambda x: mean.Regression(x, [1]) + mean.Growth({0: np.ones(N)}), 0),
    "a term each": (
        lambda x: sum((mean.Regression(own, [1]) for own in x.T), mean.Cells([1])),
        -1,
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", COVARIATES)
def test_raw_covariates_give_the_fit_of_tame_ones(name, form):
    (raw, tame, units), (model, term) = COVARIATES[name], FORMS[form]
    turn = list(COVARIATES).index(name) + list(FORMS).index(form)
    method = "ml" if turn % 3 == 2 else "reml"
    structure = cov.Term({}, times=np.ones(Y.shape)) if turn % 2 else None
    fit = fa.fit(Y, structure, model(raw), method=method, tol=1e-10, threads=1)
    design, v = np.kron(np.c_[np.ones(N), tame], np.eye(3)), fit.covariance.dense()
    constant = 3 * np.log(units).sum() * (method == "reml")
    assert fit.converged
    assert fit.n_params == design.shape[1] + 6
    assert fit.loglik + constant == pytest.approx(
        oracle.profile_loglik(Y, design, v, method), abs=1e-4
    )
    beta, spread = oracle.gls(Y, design, v)
    assert_close(np.ravel(fit.mean), design @ beta, 1e-4)
    if method == "ml":
        reml = fa.fit(Y, structure, model(tame), method="reml", tol=1e-10, threads=1)
        spread = oracle.gls(Y, design, reml.covariance.dense())[1]
    table = fit.coef_table(term)
    last = table.iloc[len(table) // 3 - 1 :: len(table) // 3]
    assert_close(last["estimate"] * units[-1], beta[-3:], 1e-4)
    assert_close(last["std_error"] * units[-1], np.sqrt(spread.diagonal()[-3:]), 1e-5)
    if form != "a term each":
        slopes = np.eye(len(table) // 3)[-len(units) :]
        expected = fa.fit(Y, structure, model(tame), method=method, tol=1e-10).test(slopes, term)
        assert_close(fit.test(slopes, term) / expected, np.ones((4, 5)), 1e-3)


@pytest.mark.parametrize("name", COVARIATES)
def test_raw_covariates_in_a_formula(name):
    raw, tame, units = COVARIATES[name]
    group = np.arange(N) % 3

    def fitted(x, extra=""):
        frame = pd.DataFrame(x).add_prefix("x").assign(id=range(N), g=group, y=Z + T**2 + group)
        frame["y"] += np.random.default_rng(1).normal(size=N)
        formula = " + ".join(["0", *frame.columns[: len(units)], "C(g)"]) + extra
        return fa.fit(
            fa.Records(frame, ["id"], "y"), {"record": cov.Identity()}, formula, method="reml"
        )

    expected, fit = fitted(tame), fitted(raw)
    with pytest.warns(
        fa.DataWarning, match=r"1 column\(s\) are aliased .*: I\(0.3 \* x0 \+ 7\)\.$"
    ):
        repeated = fitted(raw, " + I(0.3 * x0 + 7)")
    for own in (fit, repeated):
        assert own.loglik + np.log(units).sum() == pytest.approx(expected.loglik, abs=1e-3)
        last = len(units) - 1
        assert_close(own.coef_table()["t"].iloc[last], expected.coef_table()["t"].iloc[last], 1e-4)
        for column in ("estimate", "std_error"):
            assert_close(*(x.means("g", against=0)[column] for x in (own, expected)), 1e-4)
    slopes = np.eye(len(units) + 3)[: len(units)]
    assert_close(fit.test(slopes)["F"], expected.test(slopes)["F"], 1e-4)


def test_a_date_that_is_one_for_each_group_has_no_slope():
    frame = pd.DataFrame({"id": range(N), "g": np.arange(N) % 4, "y": Z}).eval("day = 20240517 + g")
    with pytest.warns(fa.DataWarning, match="aliased"):
        fit = fa.fit(fa.Records(frame, ["id"], "y"), {"record": cov.Identity()}, "day + C(g)")
    assert fit.coef[0].isna().all()
    assert fit.means("g")["estimate"].isna().all()
    assert fit.anova()["df1"].tolist() == [0, 2]  # the groups' departures from a line


@pytest.mark.parametrize("method", ["ml", "reml", "flipflop"])
def test_a_raw_polynomial_on_a_within_axis(method):
    y, years = simulate.replicates((30, 6, 2), 0.0 if method == "flipflop" else 0.1), np.arange(6.0)
    raw, tame = (
        fa.fit(y, None, mean.Growth({1: powers(x, 3)}) + mean.Cells([2]), method=method, tol=1e-10)
        for x in (years + 2015, years - 2)
    )
    assert (raw.n_params, raw.loglik) == (tame.n_params, pytest.approx(tame.loglik, abs=1e-4))
    assert_close(raw.coef[0][0, -1], tame.coef[0][0, -1], 1e-4)
    if method != "flipflop":
        assert_close(raw.test([1]), tame.test([1]), 1e-4)


def test_slopes_that_overlap_add_up_to_zero_in_any_units():
    y = simulate.replicates((N, 3, 2), 0.1)
    x = np.c_[1e-9 * Z, powers(2019 + T, 2), 1e9 * Z**2]
    raw, tame = (
        fa.fit(y, None, mean.Regression(own, [1, 2]) + mean.Additive([1, 2]), method="reml")
        for own in (x, np.c_[Z, powers(T, 2), Z**2])
    )
    assert raw.loglik == pytest.approx(tame.loglik, abs=1e-5)
    for term in (0, 1):
        assert_close(
            raw.coef[term][:, [0, 2, 3]] * [1e-9, 1, 1e9], tame.coef[term][:, [0, 2, 3]], 1e-5
        )
    assert_close(raw.coef[3][0] / raw.coef[3][1], -1.0, 1e-6)


def test_columns_that_are_aliased_are_still_found():
    year = 2019 + T / 7
    x = np.c_[year, year**2, (year - 2019) ** 2, np.ones(N)]
    with pytest.warns(fa.DataWarning, match="collinear: column 3 is spanned"):
        within = fa.fit(Y, mean=mean.Regression(x, [1]))
    across = fa.fit(Y, mean=mean.Regression(x[:, :3], [1]) + mean.Cells([1]))
    shares = np.round(np.random.default_rng(0).dirichlet(np.ones(3), N), 12)
    written = fa.fit(Y, mean=mean.Regression(shares, [1]) + mean.Cells([1]))
    assert within.n_params == across.n_params == written.n_params == 9 + 6
    assert within.loglik == pytest.approx(across.loglik, abs=1e-4)


@pytest.mark.parametrize("form", ["before cells", "other constant"])
def test_dates_in_a_trial_and_in_a_saved_fit(form, tmp_path):
    (y, kinship), model = simulate.trial((N, 4), 0.3), FORMS[form][0]
    raw, tame = (
        fit_to_any_boundary(y, cov.trial(kinship), model(x), method="reml", threads=1)
        for x in COVARIATES["date"][:2]
    )
    raw.save(tmp_path / "a.fit")
    assert raw.loglik == pytest.approx(tame.loglik, abs=1e-3)
    assert_close(raw.coef[0], tame.coef[0], 1e-3)
    assert_close(fa.load(tmp_path / "a.fit").blup(0), tame.blup(0), 1e-3)


def test_a_saved_fit_that_lost_a_date_to_the_constant_says_so():
    saved = contents_of(fa.fit(Y, mean=FORMS["before cells"][0](COVARIATES["date"][0])))
    with pytest.warns(fa.DataWarning, match="Fit it again"):
        fit = rebuild(saved | {"n_mean_params": 3}, 2)
    assert "Fit it again" in fit.summary(standard_errors=False).replace("\n ", "")
