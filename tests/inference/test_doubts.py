"""Notes and warnings on tests of the mean that do not have their stated level."""

import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from scipy import stats

import fastarray as fa
from fastarray import cov, mean
from fastarray.inference import standard_errors
from fastarray.inference.replication import Replication
from fastarray.inference.sandwich import Sandwich

CONTRADICTED = "residuals contradict the covariance"
NOISE, SUBJECT = {"record": cov.Identity()}, {"subject": cov.Identity()}


def two_groups(n):
    return mean.Growth({0: np.c_[np.ones(n), np.arange(n) % 2]})


def split_plot(n, shape, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, *[1] * len(shape))) + rng.normal(size=(n, *shape))
    return simulate.hide(y, missing, rng)


def visits(y, n_arms=2, axes=("subject", "visit")):
    subject, visit = np.indices(y.shape).reshape(2, -1)
    columns = {"subject": subject, "visit": visit.astype(str), "y": y.ravel()}
    frame = pd.DataFrame(columns | {"arm": (subject % n_arms).astype(str)})
    return fa.Records(frame.sample(frac=1, random_state=0), list(axes), "y")


def is_warned(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return bool(said)


@pytest.mark.parametrize("as_records", [False, True])
def test_the_ratio_is_that_of_the_dense_sandwich(as_records):
    y, x = split_plot(30, (4,), 0.2), np.c_[np.ones(30), np.arange(30) % 2]
    structure = cov.Term({1: cov.Diagonal()}, times=np.ones(y.shape) if as_records else None)
    fit = fa.fit(y, structure, two_groups(30), method="reml")
    seen, design = ~np.isnan(y.ravel()), np.kron(x, np.eye(4))
    beta, spread = oracle.gls(y, design, fit.covariance.dense())
    v, design, contrast = (
        fit.covariance.dense()[np.ix_(seen, seen)],
        design[seen],
        np.repeat([0, 1], 4),
    )
    weights = np.linalg.solve(v, design @ spread @ contrast)
    sums = np.repeat(np.eye(30), 4, axis=1)[:, seen] * weights
    expected = np.trace(sums @ (v - design @ spread @ design.T) @ sums.T)
    squares = np.sum((sums @ (y.ravel()[seen] - design @ beta)) ** 2)

    uncertainty = standard_errors.uncertainty_of(fit._estimate)
    root = uncertainty.coefficient_root(0).reshape(8, 8) @ contrast[:, None]
    sandwich = Sandwich(uncertainty, Replication(fit._estimate))
    found = sandwich.check(root / np.linalg.norm(root), np.inf)
    assert_allclose(found.ratio, squares / expected, rtol=1e-6)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_a_split_plot_contradicts_a_separable_covariance(missing):
    for seed in range(5):
        fit = fa.fit(split_plot(30, (3, 5), missing, seed), mean=two_groups(30))
        with pytest.warns(fa.DataWarning, match=CONTRADICTED) as said:
            fit.test([0, 1], M=np.ones(15))
    assert "{0: cov.Identity(), 1: cov.Shared(), 2: cov.Shared()}" in str(said[0].message)
    assert "(1, 2): cov.Unstructured()" in str(said[0].message)


def test_the_remedies_silence_the_warning():
    y, shared = split_plot(30, (3, 5)), {1: cov.Shared(), 2: cov.Shared()}
    for remedy in [shared, {}], {(1, 2): cov.Unstructured()}:
        table = fa.fit(y, remedy, two_groups(30), method="reml").test([0, 1], M=np.ones(15))
        exact = stats.ttest_ind(*(y[g::2].mean(axis=(1, 2)) for g in (0, 1))).pvalue
        assert_allclose(table["p_value"], exact, rtol=0.05)


@pytest.mark.parametrize("axes", [("subject", "visit"), ("visit", "subject"), ("subject",)])
def test_records_that_lack_an_effect_of_the_subject(axes):
    records = visits(split_plot(40, (4,), 0.1), axes=axes)
    fit = fa.fit(records, NOISE, "arm + visit")
    with pytest.warns(fa.DataWarning, match=r"for 'arm'\. Over the levels of axis 'subject'.*add"):
        notes = fit.anova()["note"]
    assert "more variance" in notes["arm"] and "less variance" in notes["visit"]
    with pytest.warns(fa.DataWarning, match=CONTRADICTED):
        assert "more variance" in fit.means("arm", against="0")["note"].item()
    with pytest.warns(fa.DataWarning, match=CONTRADICTED):
        assert "more variance" in fit.summary()
    assert not fa.fit(records, [SUBJECT, NOISE], "arm + visit").anova()["note"].any()


def test_one_direction_of_a_joint_test_is_enough():
    fit = fa.fit(split_plot(40, (8,)), {1: cov.Identity()}, two_groups(40))
    with pytest.warns(fa.DataWarning, match=CONTRADICTED):
        fit.test([0, 1])


def test_a_small_group_with_a_large_variance():
    is_small = np.arange(80) % 4 == 0
    y = simulate.replicates((80, 3)) * (1 + is_small[:, None])
    fit = fa.fit(y, mean=mean.Growth({0: np.c_[np.ones(80), is_small]}))
    with pytest.warns(fa.DataWarning, match=r"In cov, let terms vary by group with .*by="):
        fit.test([0, 1])


def test_right_models_raise_no_alarm():
    alarms = 0
    for seed in range(40):
        fit = fa.fit(
            simulate.replicates((24, 3, 2), 0.15, seed), mean=two_groups(24), method="reml"
        )
        alarms += is_warned(fit.coef_table) + is_warned(fit.test, [0, 1], M=np.ones(6))
    assert alarms <= 1


def test_after_ml_the_tables_are_those_of_reml():
    records = visits(split_plot(12, (3,)))
    ml, reml = (
        fa.fit(records, [SUBJECT, NOISE], "arm * visit", method=m, tol=1e-10)
        for m in ("ml", "reml")
    )
    for table in fa.Fit.coef_table, fa.Fit.coef_covariance, fa.Fit.anova, lambda f: f.means("arm"):
        pd.testing.assert_frame_equal(table(ml), table(reml), rtol=1e-4)
    # The covariance's own table stays ML's.
    assert f"{ml.covariance_table()['std_error'].iloc[0]:.4g}" in ml.summary()
    assert f"{reml.coef_table()['std_error'].iloc[0]:.4g}" in ml.summary()


def test_ml_is_fitted_again_only_where_that_matters_and_is_quick(monkeypatch):
    y = simulate.replicates((200, 3))
    assert_allclose(fa.fit(y).coef_table()["std_error"], y.std(axis=0) / np.sqrt(200), rtol=1e-5)
    monkeypatch.setattr(standard_errors, "QUICK", 0)
    assert not fa.fit(y).coef_table()["note"].any()
    assert fa.fit(y[:12]).coef_table()["note"].str.contains("method='reml'").all()


def test_satterthwaite_has_a_note_where_it_is_liberal():
    # With complete data the exact test is Hotelling's, whose critical value is far higher.
    term = {"subject": cov.Identity(), "visit": cov.Unstructured()}
    few, many = (
        fa.fit(visits(split_plot(n, (4,))), term, "arm * visit", method="reml") for n in (12, 100)
    )
    assert list(few.anova()["note"].str.contains("kenward-roger")) == [False, True, True]
    assert not few.anova(df="kenward-roger")["note"].any()
    assert not many.anova()["note"].any()


def test_much_missing_among_few_replicates():
    y = split_plot(24, (4,))
    y[12:, 3] = np.nan
    fit = fa.fit(y, mean=two_groups(24), method="reml")
    assert list(fit.coef_table()["note"] != "") == [False, False, False, True] * 2
    y = split_plot(12, (5,))
    y[0, 0] = y[1, 1] = np.nan
    with pytest.warns(fa.DataWarning, match="p-values are rough"):
        fa.fit(y, mean=two_groups(12)).test([0, 1])


def test_the_remedy_is_no_effect_that_the_mean_has():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 4)) + 3 * rng.normal(size=(60, 1)) * np.arange(4)
    fit = fa.fit(visits(y, axes=["subject"]), [NOISE], "C(subject) + visit", method="reml")
    with pytest.warns(fa.DataWarning, match="In cov, add a term that correlates the records"):
        fit.anova()
