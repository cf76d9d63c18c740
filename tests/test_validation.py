"""`cross_validate` against fits made by hand."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import oracle
import pandas as pd
import pytest
import simulate
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastarray as fa
from fastarray import cov, mean

Y, KINSHIP = simulate.trial((40, 3, 2), 0.15, rank=10)
KERNEL = {0: cov.Kernel(KINSHIP)}
LABELLED = xr.DataArray(
    Y, {"line": [f"L{i}" for i in range(40)], "env": list("abc"), "trait": ["h", "w"]}
)
SEEN = np.isfinite(Y)
MASK = np.random.default_rng(1).random(Y.shape) < 0.2


@pytest.mark.parametrize("axis", [None, 0])
def test_each_fold_is_the_dense_conditional_of_its_own_fit(axis):
    result = fa.cross_validate(Y, KERNEL, folds=3, axis=axis, method="reml")
    assert_array_equal(result.fold >= 0, SEEN)
    assert_array_equal(result.observed, Y)
    assert result.converged.tolist() == [True] * 3
    for index in range(3):
        hidden = result.fold == index
        rest = np.where(hidden, np.nan, Y)
        fit = fa.fit(rest, KERNEL, method="reml")
        values, std = oracle.conditional(rest, fit.mean, fit.covariance.dense())
        assert_allclose(result.predicted[hidden], values[hidden], atol=1e-8)
        assert_allclose(result.std[hidden], std[hidden], atol=1e-8)
    units = result.fold[SEEN] if axis is None else result.fold.max(axis=(1, 2))
    assert np.ptp(np.bincount(units)) <= 1
    if axis == 0:
        assert_array_equal(result.fold, np.where(SEEN, units[:, None, None], -1))


@pytest.mark.parametrize("by", [None, [2], [2, 1], []], ids=str)
def test_scores(by):
    # With one fold, nothing is pooled, and the correlation is the plain one.
    hidden = SEEN & (np.random.default_rng(2).random(Y.shape) < 0.3)
    result = fa.cross_validate(Y, folds=hidden, by=by, level=0.8)
    axes = [1, 2] if by is None else by
    assert len(result.scores) == np.prod([Y.shape[k] for k in axes])
    for row, levels in zip(
        result.scores.to_numpy(), np.ndindex(*np.take(Y.shape, axes)), strict=True
    ):
        own = hidden & (levels == np.indices(Y.shape)[axes].T).all(axis=-1).T
        errors = (Y - result.predicted)[own]
        covered = np.abs(errors) < stats.norm.ppf(0.9) * result.std[own]
        r = stats.pearsonr(Y[own], result.predicted[own]).statistic
        assert_allclose(row, [own.sum(), r, np.sqrt(np.mean(errors**2)), covered.mean()])
    assert list(result.scores.columns) == ["n", "correlation", "rmse", "coverage"]


def test_constant_predictions_have_no_correlation():
    scores = fa.cross_validate(Y, folds=np.arange(40) < 13).scores
    assert scores["correlation"].isna().all() and (scores["rmse"] > 0).all()


@pytest.mark.filterwarnings("ignore:.*converged on the boundary")
@pytest.mark.filterwarnings("ignore:.*flip-flop algorithm degenerated")
@pytest.mark.parametrize("hidden", [MASK, np.arange(40) < 8], ids=["cells", "levels"])
@pytest.mark.parametrize(
    "model",
    [
        {"cov": {1: cov.Unstructured(shrinkage=3)}, "mean": mean.Parafac(1)},
        {"cov": KERNEL, "method": "flipflop", "tol": 1e-2},
        {"cov": [{0: cov.Fixed(KINSHIP)}, {}], "method": "reml"},
    ],
    ids=["shrinkage", "flipflop", "sum"],
)
def test_hidden_values_change_no_prediction(model, hidden):
    changed = Y.copy()
    changed[hidden] = 1e6 - 50 * Y[hidden]
    first, second = (fa.cross_validate(y, folds=hidden, **model) for y in (Y, changed))
    assert np.isfinite(first.predicted).sum() == SEEN[hidden].sum()
    assert_array_equal(first.predicted, second.predicted)
    assert_array_equal(first.std, second.std)


def test_given_folds_of_levels():
    codes = np.arange(40) % 3
    codes[:2] = -1
    expected = np.where(SEEN, codes[:, None, None], -1)
    series = pd.Series(codes + 5.0, LABELLED["line"].values)[:1:-1]
    names = np.array(["x", "y", "z", None])[codes].tolist()
    for folds in codes, names, series, series.to_frame(), np.ma.masked_equal(codes + 1, 0):
        assert_array_equal(fa.cross_validate(LABELLED, folds=folds).fold, expected)


def test_folds_that_name_their_axis():
    model = {"env": cov.CompoundSymmetry()}, mean.Cells(["trait"])
    series = pd.Series([True, False], pd.Index(["c", "a"], name="env"))
    expected = np.where(SEEN & (np.arange(3) == 2)[:, None], 0, -1)
    for folds in series, series.to_xarray(), series.astype("boolean").reindex(list("abc")):
        assert_array_equal(fa.cross_validate(LABELLED, *model, folds=folds).fold, expected)


def test_masks_are_aligned_by_label():
    expected = fa.cross_validate(Y, folds=MASK)
    mask = LABELLED.copy(data=MASK)[::-1].transpose("trait", "line", "env")
    result = fa.cross_validate(LABELLED, folds=mask)
    xr.testing.assert_allclose(result.predicted, LABELLED.copy(data=expected.predicted))
    assert result.scores.index[1] == ("a", "w")
    frame, cells = (LABELLED.copy(data=a)[:, :, 0].to_pandas() for a in (Y, MASK))
    result = fa.cross_validate(frame, folds=cells.iloc[::-1, ::-1])
    assert_array_equal(result.fold, expected.fold[:, :, 0])


def test_one_trait_with_folds_by_label():
    y = LABELLED[:, 0, 0].to_pandas()
    folds = pd.Series(np.arange(40) % 2, y.index)
    result = fa.cross_validate(y, folds=folds[::-1])
    assert_array_equal(result.fold, folds.where(y.notna(), -1))
    assert_allclose(result.predicted[result.fold == 0], y[folds == 1].mean())


def test_results_depend_on_the_seed_alone():
    expected = fa.cross_validate(Y, KERNEL, folds=3, seed=5, threads=1)
    assert_allclose(
        fa.cross_validate(Y, KERNEL, folds=3, seed=5, threads=2).predicted, expected.predicted
    )
    for executor in (
        ThreadPoolExecutor(2),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ):
        with executor:
            result = fa.cross_validate(Y, KERNEL, folds=3, seed=5, executor=executor)
        pd.testing.assert_frame_equal(result.scores, expected.scores)
    assert (fa.cross_validate(Y, folds=3, seed=6).fold != expected.fold).any()


def test_doubts_of_the_folds_are_reported():
    with pytest.warns(fa.ConvergenceWarning, match="In 2 of 2 folds"):
        assert not fa.cross_validate(Y, folds=2, max_iter=1).converged.any()
    with pytest.warns(fa.DataWarning) as caught:
        result = fa.cross_validate(Y, folds=[True, False, False], axis=1)
    assert "could not be predicted" in str(caught[-1].message)
    assert result.scores.empty


def test_levels_that_only_the_kernel_has_are_not_reported():
    lines = LABELLED.indexes["line"]
    kernel = pd.DataFrame(KINSHIP, lines, lines).iloc[1:, 1:]
    with pytest.warns(fa.DataWarning) as caught:
        fa.cross_validate(LABELLED[:-3], {"line": cov.Kernel(kernel)}, folds=2)
    (message,) = (str(warning.message) for warning in caught)
    assert "kept as unrelated to all others: L0" in message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 0.2}, "whole number"),
        ({"folds": 4, "axis": "env"}, "only 3"),
        ({"folds": [0, 1]}, "2 entries, but axis 'line' has 40"),
        ({"folds": np.zeros((40, 3))}, "does not match y"),
        ({"folds": MASK, "axis": 0}, "Leave axis out"),
        ({"folds": np.zeros(40)}, "hides every observed cell"),
        ({"folds": pd.Series([0, 1], ["x", "y"])}, "hides no observed cell"),
        ({"folds": pd.Series([0, 1], ["L1", "L1"])}, "repeats levels"),
        ({"axis": "year"}, "Unknown axis"),
        ({"by": ["year"]}, "Unknown axis"),
        ({"level": 95}, "between 0 and 1"),
        ({"method": "em"}, "method must be"),
        ({"init": None}, "no option init"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(fa.InputError, match=message):
        fa.cross_validate(LABELLED, **arguments)
