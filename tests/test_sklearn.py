"""`ArrayImputer`, as a scikit-learn transformer and as a default that is safe."""

import warnings

import numpy as np
import pandas as pd
import pytest
import simulate
from checks import assert_close
from numpy.testing import assert_array_equal
from scipy.linalg import toeplitz

import fastarray as fa
from fastarray import cov, mean

pytest.importorskip("sklearn")

from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from fastarray.sklearn import ArrayImputer


def flat_rows(n, shape, missing=0.25, seed=0):
    """Complete rows from a separable model, and a copy with cells hidden."""
    truth = simulate.replicates((n, *shape), seed=seed).reshape(n, -1)
    return truth, simulate.hide(truth, missing, np.random.default_rng(seed))


def rmse(filled, truth, rows):
    return np.sqrt(np.mean((filled - truth)[np.isnan(rows)] ** 2))


def impute_with_any_empty_column(rows, shape):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Feature .* has no observed value", fa.DataWarning)
        return ArrayImputer(shape, threads=1).fit_transform(rows)


def is_joined(imputer):
    return "(1, 2): Unstructured" in imputer.fit_.summary(standard_errors=False)


@parametrize_with_checks([ArrayImputer(threads=1)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_flat_rows_are_arrays_in_c_order():
    _, rows = flat_rows(60, (4, 3))
    before, model = rows.copy(), {"cov": {1: cov.AR1()}, "mean": mean.Additive([1, 2])}
    imputer = ArrayImputer((4, 3), **model).fit(rows[:50])
    expected = fa.fit(rows[:50].reshape(50, 4, 3), **model, tol=1e-10)
    assert repr(imputer.fit_.covariance) == repr(expected.covariance)
    assert imputer.fit_.loglik == pytest.approx(expected.loglik, abs=1e-2)
    filled = imputer.transform(rows[50:])
    assert_close(filled, imputer.fit_.impute(rows[50:].reshape(10, 4, 3)).reshape(10, 12))
    assert_array_equal(np.where(np.isnan(rows[50:]), np.nan, filled), rows[50:])
    assert_array_equal(rows, before)


@pytest.mark.parametrize("shape", [(5, 2), (-4, -3), (4.0, 3.0), ()])
def test_a_wrong_shape_is_named(shape):
    with pytest.raises(fa.InputError, match="does not describe rows of 12 features"):
        ArrayImputer(shape).fit(flat_rows(10, (4, 3))[1])


def test_in_a_pipeline_it_beats_column_means():
    truth, rows = flat_rows(200, (4, 3))
    by_means = np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows)
    pipeline = make_pipeline(ArrayImputer((4, 3), threads=1), LinearRegression())
    ours = cross_val_score(pipeline, rows, truth.sum(axis=1), cv=3)
    assert ours.mean() > cross_val_score(pipeline[-1], by_means, truth.sum(axis=1), cv=3).mean()


def test_frames_keep_their_labels():
    frame = pd.DataFrame(flat_rows(30, (2, 2))[1], range(100, 130), list("abcd"))
    filled = ArrayImputer((2, 2)).set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    assert filled.notna().all(axis=None)


@pytest.mark.parametrize(("n", "joined"), [(25, False), (1500, True)])
def test_the_joined_matrix_is_chosen_once_replicates_can_pay_for_it(n, joined):
    rng = np.random.default_rng(0)
    separable = np.kron(simulate.covariance(4, rng), simulate.covariance(3, rng))
    truth = simulate.draw([n, separable + 0.5 * simulate.covariance(12, rng)], rng)
    imputer = ArrayImputer((4, 3), threads=1).fit(simulate.hide(truth, 0.2, rng))
    assert is_joined(imputer) == joined
    assert imputer.fit_.n_params > 12 * 13 / 2 if joined else imputer.fit_.n_params < 50


def test_separable_data_stay_separable_with_many_replicates():
    assert not is_joined(ArrayImputer((4, 3), threads=1).fit(flat_rows(1500, (4, 3))[1]))


def test_with_few_replicates_the_shape_is_what_helps():
    rng, neighbours = np.random.default_rng(0), [toeplitz(0.7 ** np.arange(m)) for m in (6, 5)]
    truth = simulate.draw([15, *neighbours], rng).reshape(15, 30) + rng.normal(size=30)
    rows = simulate.hide(truth, 0.25, rng)
    shaped, flat = (ArrayImputer(s, threads=1).fit_transform(rows) for s in [(6, 5), None])
    assert rmse(shaped, truth, rows) < 0.9 * rmse(flat, truth, rows)


@pytest.mark.parametrize("shape", [(12,), (4, 3), (3, 2, 2)])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_too_few_replicates_give_tame_values(n, shape):
    rows = 100 + flat_rows(n, shape, seed=n)[1]
    filled = impute_with_any_empty_column(rows, shape)
    assert np.nanmin(rows) <= filled.min() and filled.max() <= np.nanmax(rows)
    assert_array_equal(np.where(np.isnan(rows), np.nan, filled), rows)


@pytest.mark.parametrize("shape", [None, (4, 3)])
@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("units", [[1, 1, 1], [1, 1e3, 1e-3]], ids=["like", "unlike"])
def test_few_replicates_keep_each_column_near_its_own_level(units, n, shape):
    truth, rows = flat_rows(n, (4, 3))
    levels, scales = 100.0 * np.random.default_rng(0).permutation(12), np.tile(units, 4)
    filled = impute_with_any_empty_column((rows + levels) * scales, shape) / scales - levels
    assert rmse(filled, truth, rows) < 1.5 * rmse(np.nanmean(rows, axis=0), truth, rows)


@pytest.mark.parametrize("level", [0, 10])
@pytest.mark.parametrize("units", [[1, 1e3, 1e-3], [1, 1, 1e6], [1, 1, 1e-6]], ids=str)
def test_two_rows_do_not_share_a_mean_across_units(units, level):
    scales = np.tile(units, 4)
    for seed in range(8):
        rows = level + flat_rows(2, (4, 3), seed=seed)[1]
        filled = impute_with_any_empty_column(rows * scales, None) / scales
        seen = np.isfinite(rows).any(axis=0)
        assert_close(filled[:, seen].mean(axis=0), np.nanmean(rows[:, seen], axis=0))


@pytest.mark.parametrize("shape", [None, (4, 3)])
def test_an_empty_column_is_named_and_filled(shape):
    truth, rows = flat_rows(60, (4, 3))
    rows[:, 5] = np.nan
    with pytest.warns(fa.DataWarning, match="Feature 5 has no observed value"):
        imputer = ArrayImputer(shape, threads=1).fit(rows)
    filled = imputer.transform(rows)
    assert np.nanmin(rows) < filled[:, 5].min() and filled[:, 5].max() < np.nanmax(rows)
    rows[:, 5] = truth[:, 5]
    with pytest.warns(fa.DataWarning, match="kept but not used"):
        later = imputer.transform(rows)
    assert_array_equal(later[:, 5], truth[:, 5])
    by_means = np.nanmean(rows, axis=0)
    assert rmse(later, truth, rows) < rmse(by_means, truth, rows)


@pytest.mark.parametrize("shape", [None, (3, 2)])
def test_constant_and_duplicated_columns_are_imputed_as_such(shape):
    truth = flat_rows(200, (3, 2))[0]
    truth[:, 0], truth[:, 1] = 4.0, truth[:, 2]
    rows = truth.copy()
    rows[:20, 0] = rows[20:40, 1] = np.nan
    filled = ArrayImputer(shape, threads=1).fit_transform(rows)
    assert rmse(filled, truth, rows) < 0.1 * truth[:, 2].std()


@pytest.mark.parametrize(("value", "expected"), [(7.0, 7.0), (np.nan, 0.0)])
def test_data_without_variation_are_filled(value, expected):
    rows = np.full((5, 4), value)
    rows[0, 0] = np.nan
    assert_close(impute_with_any_empty_column(rows, (2, 2)), np.full((5, 4), expected))


def test_landsat_is_5_percent_better_than_by_iterative_imputer(shared_data):
    table = fa.read_table(shared_data / "landsat/pheno.csv.gz", ["sample", "row", "col", "band"])
    truth = table.to_numpy().reshape(len(table), -1)
    rows = simulate.hide(truth, 0.3, np.random.default_rng(0))
    filled = ArrayImputer(table.shape[1:], threads=1).fit_transform(rows)
    iterative_imputer = 3.95  # `python -m asv_benchmarks.accuracy landsat` measures it
    assert rmse(filled, truth, rows) < 0.95 * iterative_imputer
