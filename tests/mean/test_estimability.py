"""What empty cells leave of a mean: the same under any coding, and as dense algebra has it."""

import itertools
import warnings
from contextlib import contextmanager

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from checks import assert_close, cells_design
from scipy import linalg, stats

import fastarray as fa
from fastarray import cov, mean

SUBJECTS, GROUPS, VISITS = 24, 3, 3
GROUP = np.arange(SUBJECTS) % GROUPS
ALIKE = {1: cov.CompoundSymmetry()}


@contextmanager
def with_empty_cells():
    with warnings.catch_warnings():
        for start in ("No observation", "In the mean", "Only the estimable part"):
            warnings.filterwarnings("ignore", start, fa.DataWarning)
        yield


def fit_with_gaps(y, structure, model, as_records=False):
    """A REML fit. Known weights of 1 send the same model to the solver for records."""
    if as_records:
        structure = cov.Term(structure, times=np.ones(y.shape))
    with with_empty_cells():
        return fa.fit(y, structure, model, method="reml", tol=1e-12, threads=1)


def is_estimable(contrasts, design, y):
    return np.abs(contrasts @ linalg.null_space(design[~np.isnan(y).ravel()])).sum(axis=1) < 1e-8


def dense_estimates(contrasts, design, y, v):
    """Their values and covariance, with NaN for those that are not estimable."""
    basis = linalg.orth(design[~np.isnan(y).ravel()].T)
    beta, spread = oracle.gls(y, design @ basis, v)
    own = np.where(is_estimable(contrasts, design, y)[:, None], contrasts @ basis, np.nan)
    return own @ beta, own @ spread @ own.T


def assert_table(table, values, spread):
    errors = np.sqrt(spread.diagonal())
    assert_close(table["estimate"], values, 1e-6)
    assert_close(table["std_error"], np.where(errors < 1e-9, np.nan, errors), 1e-6)
    assert (table["p_value"].isna() == table["std_error"].isna()).all()
    assert table["note"].str.match("not estimable|no obs|aliased")[np.isnan(values)].all()


def study(seed):
    """Groups by visits with one to three empty cells, a day for each subject, and its design."""
    rng = np.random.default_rng(seed)
    day = rng.integers(1, 29, SUBJECTS) * 1.0
    y = 50 + rng.normal(size=(SUBJECTS, VISITS)) + rng.normal(size=(SUBJECTS, 1)) + day[:, None] / 9
    groups = rng.permutation([0, 0, 1, 1, 2, 2])[: 1 + seed % 3]
    for group, visit in zip(groups, rng.permutation(VISITS), strict=False):
        y[group == GROUP, visit] = np.nan
    y[(rng.random(SUBJECTS) < 0.3) & np.isfinite(y[:, :-1]).any(axis=1), -1] = np.nan
    return y, day, np.c_[np.kron(np.eye(GROUPS)[GROUP], np.eye(VISITS)), day.repeat(VISITS)]


def codings(rng):
    """Invertible matrices with a row for each group."""
    return [
        np.eye(GROUPS),
        np.c_[np.ones(GROUPS), np.eye(GROUPS)[:, 1:]],
        np.c_[np.ones(GROUPS), np.r_[np.eye(GROUPS - 1), -np.ones((1, GROUPS - 1))]],
        np.eye(GROUPS)[rng.permutation(GROUPS)],
        rng.normal(size=(GROUPS, GROUPS)) * [1e-9, 1, 1e9],
    ]


@pytest.mark.parametrize("seed", range(6))
def test_what_is_estimable_is_the_same_under_any_coding(seed):
    (y, day, design), rng, tests = study(seed), np.random.default_rng(seed), []
    differences = np.diff(np.eye(GROUPS), axis=0)
    for k, coding in enumerate(codings(rng)):
        shift, as_records = [0, 20240500, 0, 1.7e9, -300][k], (k + seed) % 2
        model = mean.Growth({0: coding[GROUP]}) + mean.Regression(day + shift, [])
        fit = fit_with_gaps(y, ALIKE, model, as_records)
        v = fit.covariance.dense()
        # The cells' means are those at day −shift.
        cells = np.c_[np.eye(GROUPS * VISITS), np.full(GROUPS * VISITS, -shift)]
        units = np.abs(coding).max(axis=0).repeat(VISITS)
        recoded = np.kron(np.linalg.inv(coding / np.abs(coding).max(axis=0)), np.eye(VISITS))
        own = linalg.block_diag(recoded, 1) @ np.r_[cells, np.eye(len(design.T))[-1:]]
        known = is_estimable(linalg.block_diag(recoded, 1), design, y)
        basis = linalg.orth(design[~np.isnan(y).ravel()].T)
        beta, spread = oracle.gls(y, design @ basis, v)
        own = np.where(known[:, None], own @ basis, np.nan) / np.append(units, 1)[:, None]
        table, errors = fit.coef_table(), np.sqrt(np.diag(own @ spread @ own.T))
        assert_close(table["estimate"] / errors, own @ beta / errors, 1e-5)
        assert_close(table["std_error"] / errors, errors / errors, 1e-5)
        assert np.array_equal(table["note"] == "", known)
        assert np.array_equal(np.isnan(fit.coef_covariance()), ~np.outer(known, known))
        assert_close(np.ravel(fit.mean), dense_estimates(design, design, y, v)[0], 1e-6)
        with pytest.warns(fa.DataWarning, match="Only the estimable part"):
            tests.append(fit.test(differences @ coding))
    for own in tests[1:]:
        assert_close(own / tests[0], np.ones(own.shape), 1e-4)
    assert tests[0].loc["wilks", "df1"] == (GROUPS - 1) * VISITS - (1 + seed % 3)


@pytest.mark.parametrize("seed", range(3))
def test_formulas_agree_under_any_coding(seed):
    (y, day, design), tests = study(seed), []
    order = np.random.default_rng(seed).permutation(GROUPS).tolist()
    cells = np.c_[np.eye(GROUPS * VISITS), np.zeros(GROUPS * VISITS)].reshape(GROUPS, VISITS, -1)
    for formula, shift in [
        ("C(group) * C(visit) + day", 0),
        ("C(group, contr.sum) * C(visit, contr.helmert) + day", 20240500),
        (f"day + C(group, levels={order}) * C(visit)", 1.7e9),
    ]:
        coords = {"visit": range(VISITS), "group": ("id", GROUP), "day": ("id", day + shift)}
        fit = fit_with_gaps(xr.DataArray(y, coords, ["id", "visit"]), ALIKE, formula)
        v, at_mean = fit.covariance.dense(), cells.copy()
        at_mean[..., -1] = np.average(day, weights=np.isfinite(y).sum(axis=1))
        for table, contrasts in [
            (fit.means("visit", by="group"), np.vstack(at_mean)),
            (fit.means("group"), at_mean.mean(axis=1)),
            (fit.means("visit", by="group", against=0), np.vstack(cells[:, 1:] - cells[:, :1])),
        ]:
            assert_table(table.sort_index(), *dense_estimates(contrasts, design, y, v))
        if not shift:
            corner = cells - cells[:1] - cells[:, :1] + cells[0, 0]
            own = [cells[0, :1], cells[1:, 0] - cells[0, 0], cells[0, 1:] - cells[0, 0]]
            own += [np.eye(len(design.T))[-1:], *corner[1:, 1:].swapaxes(0, 1)]
            assert_table(fit.coef_table(), *dense_estimates(np.vstack(own), design, y, v))
        found = fit.anova(df="kenward-roger").rename(lambda x: ("group" in x) + 2 * ("visit" in x))
        assert found.loc[3, "note"] == "only its estimable part is tested"
        tests.append(found.sort_index()[["F", "df1", "df2"]])
    for own in tests[1:]:
        assert_close(own, tests[0], 1e-4)


def constrained(parts):
    """The coefficients that are smallest in later terms, as functions of any others."""
    design, ends = np.hstack(parts), np.cumsum([part.shape[1] for part in parts])
    null, functions = linalg.null_space(design), np.eye(ends[-1])
    for rows in reversed(np.split(np.arange(ends[-1]), ends[:-1])):
        left, strengths, right = np.linalg.svd(null[rows])
        count = np.count_nonzero(strengths > 1e-8)
        inverse = right[:count].T / strengths[:count] @ left[:, :count].T
        functions, null = functions - null @ inverse @ functions[rows], null @ right[count:].T
    return functions


def overlapping(shape, x):
    """Means whose terms overlap, with each term's design."""

    def cells(*axes):
        return cells_design(shape, axes)

    def slopes(covariates, *axes):
        rows = covariates.repeat(np.prod(shape[1:]), axis=0)
        return (cells(*axes)[:, :, None] * rows[:, None]).reshape(len(rows), -1)

    groups = np.c_[x[:, 0], 1 - x[:, 0]]
    return [
        (mean.Additive([1, 2, 3]), [cells(1), cells(2), cells(3)]),
        (mean.Cells([]) + mean.Additive([1, 2]), [cells(), cells(1), cells(2)]),
        (mean.Cells([1, 2]) + mean.Cells([2, 3]), [cells(1, 2), cells(2, 3)]),
        (mean.Cells([1]) + mean.Regression(groups, [2]), [cells(1), slopes(groups, 2)]),
        (
            mean.Regression(x, [1, 2]) + mean.Additive([1, 2]),
            [slopes(x, 1), slopes(x, 2), cells(1), cells(2)],
        ),
        (mean.Regression(x, []) + mean.Additive([0, 1]), [slopes(x), cells(0), cells(1)]),
    ]


@pytest.mark.parametrize("gaps", ["none", "one cell", "disconnected", "no controls"])
@pytest.mark.parametrize("case", range(6))
def test_a_constraint_defines_a_coefficient_and_empty_cells_do_not(case, gaps):
    shape, rng = (6, 4, 3, 2), np.random.default_rng(case)
    y, x = 50 + rng.normal(size=shape), np.c_[np.arange(6) % 2, 100 + rng.normal(size=6)]
    if gaps == "one cell":
        y[:, 1, 1] = np.nan
    elif gaps == "disconnected":
        y[:, :2, 1:] = y[:, 2:, :1] = np.nan
    elif gaps == "no controls":
        y[::2, :, 2] = np.nan
    model, parts = overlapping(shape, x)[case]
    fit = fit_with_gaps(
        y, dict.fromkeys(range(4), cov.Identity()), model, case % 2 != len(gaps) % 2
    )
    contrasts, design = constrained(parts), np.hstack(parts)
    values, spread = dense_estimates(contrasts, design, y, fit.covariance.dense())
    assert_table(fit.coef_table(), values, spread)
    assert_close(np.concatenate([own.ravel() for own in fit.coef]), values, 1e-6)
    assert_close(fit.coef_covariance(), spread, 1e-6)


def test_a_slope_beside_free_values_for_its_levels_is_warned_of():
    rng, noise = np.random.default_rng(0), {1: cov.Identity()}
    x, y = rng.normal(size=20), rng.normal(size=(20, 5)) + rng.normal(size=(20, 1))
    with pytest.warns(fa.DataWarning, match="can tell the covariates of Regression"):
        fa.fit(y, noise, mean.Regression(x, []) + mean.Additive([0, 1]))
    for model in (
        mean.Regression(np.ones(20), []),
        mean.Regression(rng.normal(size=(20, 5, 1)), [], along=1),
    ):
        assert not fa.fit(y, noise, model + mean.Additive([0, 1])).warnings


def test_offsets_and_units_leave_the_same_coefficients_estimable():
    shape, rng, n_open = (8, 4, 3, 2), np.random.default_rng(1), 0
    for shift, unit in itertools.product([2019, 20240517, 1.7e9], [1e-9, 1, 1e9]):
        y, x = rng.normal(size=shape), np.c_[np.arange(8) % 2, rng.permutation(8)]
        y[:, rng.random((4, 3)) < 0.4] = y[::2, :, rng.integers(3)] = np.nan
        y[1, range(4), [0, 1, 2, 2]] = 0.5  # so that every level is seen
        y[::2, 0, 0, 0] = np.where(np.isnan(y[::2]).all(axis=(1, 2, 3)), 1.0, y[::2, 0, 0, 0])
        raw = overlapping(shape, np.c_[x[:, 0], (x[:, 1] + shift) * unit])
        tame = overlapping(shape, np.c_[x[:, 0], x[:, 1] + 99])
        for (model, _), (_, parts) in zip(raw[4:], tame[4:], strict=True):
            fit = fit_with_gaps(y, dict.fromkeys(range(4), cov.Identity()), model)
            known = is_estimable(constrained(parts), np.hstack(parts), y)
            assert np.array_equal(np.isfinite(np.concatenate(fit.coef, axis=None)), known)
            n_open += not known.all()
    assert 0 < n_open < 18


def no_control_at_the_last_visit():
    rng, treated = np.random.default_rng(0), np.arange(30) % 2 * 1.0
    y = 50 + rng.normal(size=(30, 4)) + rng.normal(size=(30, 1))
    y[treated == 0, 3] = np.nan
    return y, treated


def test_a_test_of_the_estimable_visits_is_hotellings(tmp_path):
    y, treated = no_control_at_the_last_visit()
    fit = fit_with_gaps(y, None, mean.Regression(treated, [1]) + mean.Cells([1]))
    fit.save(tmp_path / "a.fit")
    gap = y[1::2, :3].mean(axis=0) - y[::2, :3].mean(axis=0)
    squared = 7.5 * gap @ np.linalg.solve((np.cov(y[1::2, :3].T) + np.cov(y[::2, :3].T)) / 2, gap)
    for own in (fit, fa.load(tmp_path / "a.fit")):
        with pytest.warns(fa.DataWarning, match="3 of its 4 contrasts.*'3, 0' of Regression"):
            table = own.test([1], bootstrap=9)
        assert_close(table["p_value"], np.full(4, stats.f.sf(squared * 26 / 84, 3, 26)), 1e-4)
        assert (table["p_bootstrap"] > 0.1).all()
        assert "No standard error for 2 row(s): not estimable" in own.summary()
    with pytest.raises(fa.InputError, match="no part of it is estimable"):
        fit.test([1], M=[0, 0, 0, 1])


def test_contrasts_that_form_no_matrix_get_the_exact_f_where_there_is_one():
    y, _, design = study(0)
    model = mean.Growth({0: np.eye(GROUPS)[GROUP]})
    fit, seen = fit_with_gaps(y, {1: cov.Identity()}, model), ~np.isnan(y).ravel()
    with pytest.warns(fa.DataWarning, match="5 of its 6 contrasts"):
        table = fit.test(np.diff(np.eye(GROUPS), axis=0))
    small, full = (
        np.sum((y.ravel() - x @ np.linalg.lstsq(x[seen], y.ravel()[seen])[0])[seen] ** 2)
        for x in (cells_design(y.shape, [1]), design[:, :-1])
    )
    df = seen.sum() - 8
    expected = [(small - full) / 5 / (full / df), 5, df]
    assert_close(table[["F", "df1", "df2"]], np.tile(expected, (4, 1)), 1e-5)


def test_new_replicates_get_the_means_that_are_estimable():
    y, treated = no_control_at_the_last_visit()
    year = 2015.0 + np.arange(30) % 7

    def model(rows):
        return mean.Regression(np.c_[treated, year, year**2][rows], [1]) + mean.Cells([1])

    fit = fit_with_gaps(y, None, model(slice(None)))
    found = fit.impute(np.full((3, 4), np.nan), mean=model([5, 2, 1]))
    assert_close(found, fit.mean[[5, 2, 1]])
    assert np.argwhere(np.isnan(found)).tolist() == [[1, 3]]


def test_a_dose_that_is_the_same_for_all_has_no_slope_at_that_visit():
    rng = np.random.default_rng(0)
    x = np.stack([np.ones((20, 3)), rng.normal(size=(20, 3))], axis=-1)
    x[:, 0, 1] = 5
    with pytest.warns(fa.DataWarning, match="coefficient '0, 0', '0, 1' of Regression"):
        fit = fa.fit(50 + rng.normal(size=(20, 3)), mean=mean.Regression(x, [1], along=1))
    assert np.isnan(fit.coef[0]).tolist() == [[True, True], [False, False], [False, False]]
    assert np.isfinite(fit.mean).all()
    with pytest.warns(fa.DataWarning, match="2 of its 3 contrasts"):
        fit.test([0, 1])


def test_a_level_without_data_is_left_out_of_the_sum_to_zero():
    y = np.random.default_rng(0).normal(size=(8, 3, 4))
    y[:, :, 1] = np.nan
    plain = {1: cov.Identity(), 2: cov.Identity()}
    found = fit_with_gaps(y, plain, mean.Additive([1, 2])).coef
    expected = fa.fit(y[:, :, [0, 2, 3]], plain, mean.Additive([1, 2])).coef
    assert_close(found[0], expected[0])
    assert_close(found[1], np.insert(expected[1], 1, np.nan))


def test_lines_in_disjoint_environments_are_compared_only_within_them():
    line, env = np.indices((6, 4)).reshape(2, -1)[
        :, np.kron(np.eye(2), np.ones((3, 2))).ravel() > 0
    ]
    frame = pd.DataFrame({"line": line, "env": env, "y": np.random.default_rng(0).normal(size=12)})
    records, noise = fa.Records(frame, ["line", "env"], "y"), {"record": cov.Identity()}
    with pytest.warns(fa.DataWarning, match=r"cannot determine C\(line\)\[T.3\]"):
        formula = fa.fit(records, noise, "C(line) + C(env)", method="reml")
    with pytest.warns(fa.DataWarning, match="No observation determines") as notes:
        additive = fa.fit(records, noise, mean.Additive(["line", "env"]), method="reml")
    assert list(formula.coef[0].dropna().index) == [
        "Intercept", "C(line)[T.1]", "C(line)[T.2]", "C(env)[T.1]"
    ]  # fmt: skip
    assert any("'5' of Cells(['line'])" in str(note.message) for note in notes)
    assert additive.coef_table()["estimate"].isna().all()
    for fit in (formula, additive):
        assert fit.means("line")["estimate"].isna().all()
        assert fit.means("line", against=0)["estimate"].isna().tolist() == [0, 0, 1, 1, 1]
    with pytest.warns(fa.DataWarning, match="4 of its 5 contrasts"):
        table = additive.test([1], M=np.diff(np.eye(6)))
    assert formula.anova().loc["C(line)", "df1"] == table.loc["wilks", "df1"] == 4
