"""Labelled input gives the plain fit, with labels."""

import numpy as np
import pandas as pd
import pytest
import simulate
import xarray as xr
from checks import assert_close

import fastarray as fa
from fastarray import cov, mean

LINES = pd.Index([f"L{i}" for i in range(40)], name="line")
ENVS, TRAITS = (
    pd.Index(["wet", "dry", "cold"], name="env"),
    pd.Index(["yield", "height"], name="trait"),
)
Y, K = simulate.trial((40, 3, 2), 0.2, rank=15)
KINSHIP = pd.DataFrame(K, LINES, LINES)
SHUFFLE = np.random.default_rng(0).permutation(40)


@pytest.fixture
def array():
    return xr.DataArray(Y, [LINES, ENVS, TRAITS], name="value").assign_coords(row=("line", SHUFFLE))


@pytest.fixture
def frame():
    return pd.DataFrame(Y.reshape(40, 6), LINES, pd.MultiIndex.from_product([ENVS, TRAITS]))


def test_data_array(array):
    fit, plain = fa.fit(array, {"env": cov.Diagonal()}), fa.fit(Y, {1: cov.Diagonal()})
    for ours, expected in zip(
        fit.impute(return_std=True), plain.impute(return_std=True), strict=True
    ):
        xr.testing.assert_identical(ours, array.copy(data=expected))
    assert_close(array - fit.mean, Y - plain.mean)
    assert fit.coef[0].sel(env="dry", trait="yield") == plain.coef[0][1, 0]
    expected = pd.DataFrame(plain.covariance.factor(2), TRAITS, TRAITS)
    pd.testing.assert_frame_equal(fit.covariance.factor("trait"), expected)


def test_data_array_without_coordinates():
    bare = xr.DataArray(Y, dims=["line", "env", "trait"])
    fit = fa.fit(bare, {"line": cov.Kernel(K)}, mean.Additive(["env", "trait"]))
    plain = fa.fit(Y, {0: cov.Kernel(K)}, mean.Additive([1, 2]))
    xr.testing.assert_identical(fit.impute(), bare.copy(data=plain.impute()))


def test_wide_frame(frame):
    fit, plain = fa.fit(frame), fa.fit(Y)
    expected = pd.DataFrame(plain.impute().reshape(40, 6), frame.index, frame.columns)
    pd.testing.assert_frame_equal(fit.impute(), expected)
    pd.testing.assert_frame_equal(fit.coef[0], pd.DataFrame(plain.coef[0], ENVS, TRAITS))


def test_wide_frame_with_shuffled_and_absent_columns(frame):
    part, y = frame.iloc[:, [5, 0, 3, 2, 1]], Y.copy()
    y[:, 2, 0] = np.nan
    model = mean.Additive([1, 2])
    filled = fa.fit(part, mean=model, tol=0).impute()
    pd.testing.assert_index_equal(filled.columns, part.columns)
    assert_close(
        filled, fa.fit(y, mean=model, tol=0).impute().reshape(40, 6)[:, [5, 0, 3, 2, 1]], 1e-6
    )


def test_frame_with_nullable_columns_and_a_row_multiindex():
    rows = pd.MultiIndex.from_product([["a", "b"], range(20)], names=["block", "plot"])
    frame = pd.DataFrame(Y[:, :, 0], rows, ENVS)
    expected = pd.DataFrame(fa.fit(Y[:, :, 0]).impute(), rows, ENVS)
    pd.testing.assert_frame_equal(fa.fit(frame.astype("Float64")).impute(), expected)


def test_series():
    series = pd.Series(Y[:, 0, 0], LINES, name="yield")
    expected = fa.fit(Y[:, 0, 0], {0: cov.Kernel(K)}).impute()
    filled = fa.fit(series, {"line": cov.Kernel(KINSHIP)}).impute()
    pd.testing.assert_series_equal(filled, pd.Series(expected, LINES, name="yield"))


def test_joined_axes_by_name(array):
    fit = fa.fit(array, {("trait", "env"): cov.Unstructured()})
    factor = fit.covariance.factor(("trait", "env"))
    assert list(factor.index) == [(trait, env) for trait in TRAITS for env in ENVS]
    assert_close(factor, fa.fit(Y.transpose(0, 2, 1).reshape(40, 6)).covariance.factor(1), 1e-6)
    with pytest.raises(fa.InputError, match=r"no factor for 'env' alone.*\('trait', 'env'\)"):
        fit.covariance.factor("env")


@pytest.mark.parametrize(
    "kernel",
    [
        KINSHIP.iloc[SHUFFLE, SHUFFLE],
        KINSHIP.iloc[SHUFFLE, ::-1],
        xr.DataArray(K, [("a", LINES), ("b", LINES)])[SHUFFLE, SHUFFLE],
    ],
    ids=["shuffled", "rows_and_columns_apart", "data_array"],
)
def test_kernel_in_another_order_is_aligned(array, kernel):
    fit = fa.fit(array, {"line": cov.Kernel(kernel)})
    assert_close(fit.impute(), fa.fit(Y, {0: cov.Kernel(K)}).impute())


def test_numbers_match_labels_that_were_read_as_text():
    text = SHUFFLE.astype(str)
    kernel = pd.DataFrame(K[np.ix_(SHUFFLE, SHUFFLE)], text, text)
    fit = fa.fit(pd.DataFrame(Y[:, :, 0]), {0: cov.Kernel(kernel)})
    assert fit.loglik == pytest.approx(fa.fit(Y[:, :, 0], {0: cov.Kernel(K)}).loglik)


def test_lines_without_markers_are_unrelated_and_both_leftovers_are_listed(array):
    known = KINSHIP.iloc[2:, 2:]
    with pytest.warns(fa.DataWarning) as given:
        fit = fa.fit(array[:-1], {"line": cov.Kernel(known)})
    unrelated, spare = (str(warning.message) for warning in given)
    assert "unrelated" in unrelated and "L0, L1" in unrelated
    assert "predict" in spare and "L39" in spare
    padded = np.diag(known).mean() * np.eye(39)
    padded[2:, 2:] = K[2:-1, 2:-1]
    assert_close(fit.impute(), fa.fit(Y[:-1], {0: cov.Kernel(padded)}).impute())


def test_kernel_that_shares_no_label_is_refused(array):
    strangers = KINSHIP.rename(index=str.lower, columns=str.lower)
    with pytest.raises(fa.InputError, match=r"share no label.*L0.*l0"):
        fa.fit(array, {"line": cov.Kernel(strangers)})


def test_covariates_in_another_order_are_aligned(array):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(40, 2)), LINES, ["age", "dose"])
    weather = xr.DataArray(rng.normal(size=(40, 3, 1)), [LINES, ENVS, ("x", ["rain"])])
    shape = pd.DataFrame({"one": 1.0, "heat": [2, 5, -1]}, ENVS)
    labelled = mean.Regression(x.iloc[SHUFFLE], ["trait"]) + mean.Growth({"env": shape[::-1]})
    labelled += mean.Regression(weather[SHUFFLE, ::-1], [], along="env")
    plain = mean.Regression(x.to_numpy(), [2]) + mean.Growth({1: shape.to_numpy()})
    plain += mean.Regression(weather.to_numpy(), [], along=1)
    coef = fa.fit(array, mean=labelled).coef
    for ours, expected in zip(coef, fa.fit(Y, mean=plain).coef, strict=True):
        assert_close(ours, expected)
    assert coef[0].indexes["covariate"].tolist() == ["age", "dose"]


def test_bad_covariates_are_named_by_label(array):
    x = pd.DataFrame({"age": np.arange(40.0), "twice": 2.0 * np.arange(40)}, LINES)
    with pytest.warns(fa.DataWarning, match="'twice' is spanned by 'age'"):
        fa.fit(array, mean=mean.Regression(x, ["env"]))
    for bad, message in [
        (x.drop("L7"), "no row for L7"),
        (x[["age"]].replace(3.0, np.nan), "column 'age', at L3"),
        (x.assign(sex="F"), "not numbers: sex"),
    ]:
        with pytest.raises(fa.InputError, match=message):
            fa.fit(array, mean=mean.Regression(bad, ["env"]))


@pytest.mark.parametrize("structure", [cov.AR1(), cov.Toeplitz(heterogeneous=True)], ids=repr)
@pytest.mark.parametrize(
    "times",
    [["8", "10", "12", "14"], pd.date_range("2020-01-01", periods=4)],
    ids=["numbers_as_text", "dates"],
)
def test_times_are_ordered_by_value(structure, times):
    y = simulate.replicates((40, 4), 0.1)
    frame = pd.DataFrame(y, columns=times).iloc[:, [1, 3, 0, 2]]
    assert fa.fit(frame, {1: structure}).loglik == pytest.approx(fa.fit(y, {1: structure}).loglik)


def test_positions_are_aligned(array):
    positions = pd.Series({"cold": 4.0, "wet": 0.0, "dry": 1.0})
    fit = fa.fit(array, {"env": cov.AR1(positions=positions)})
    assert fit.loglik == pytest.approx(fa.fit(Y, {1: cov.AR1(positions=[0, 1, 4])}).loglik)


def test_positions_that_lack_a_label_are_refused(array):
    misspelt = pd.Series({"cold": 4.0, "Wet": 0.0, "dry": 1.0})
    with pytest.raises(fa.InputError, match="wet"):
        fa.fit(array, {"env": cov.AR1(positions=misspelt)})


def test_new_replicates_are_aligned_and_come_back_in_their_own_form(array, frame):
    fit, expected = fa.fit(array[:30]), fa.fit(Y[:30]).impute(Y[30:])

    def rearranged(x):
        return x[:, ::-1].transpose("trait", "line", "env")

    filled = fit.impute(rearranged(array[30:]))
    xr.testing.assert_allclose(filled, rearranged(array[30:].copy(data=expected)))
    assert_close(fit.impute(frame.iloc[30:, ::-1]), expected.reshape(10, 6)[:, ::-1])
    with pytest.raises(fa.InputError, match=r"'env'.*does not know: hot"):
        fit.impute(array[30:].assign_coords(env=["wet", "dry", "hot"]))


def test_new_replicates_find_their_covariates_by_label(array):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), LINES)
    fit = fa.fit(array[:30], mean=mean.Regression(x, ["env"]))
    plain = fa.fit(Y[:30], mean=mean.Regression(x.to_numpy()[:30], [1]))
    expected = plain.impute(Y[30:], mean=mean.Regression(x.to_numpy()[30:], [1]))
    assert_close(fit.impute(array[30:]), expected)


def test_new_replicates_do_not_borrow_covariates_by_row_number():
    frame, x = pd.DataFrame(Y[:, :, 0]), np.random.default_rng(0).normal(size=(20, 2))
    fit = fa.fit(frame[:20], mean=mean.Regression(x, [1]))
    with pytest.raises(fa.InputError, match="covariates"):
        fit.impute(frame[20:])


def test_unusable_frames_say_what_to_do(array, frame):
    for bad, message in [
        (pd.DataFrame({"line": LINES, "value": Y[:, 0, 0]}), "not numbers: line.*from_long"),
        (frame.iloc[:, [0, 1, 0]], "repeats the column"),
        (frame.iloc[:0], "empty"),
        (frame.iloc[:, :0], "empty"),
        (array.to_dataset(), "Dataset"),
        (array.where(array.line != "L3", np.inf), r"infinite at \(L3, wet, yield\)"),
    ]:
        with pytest.raises(fa.InputError, match=message):
            fa.fit(bad)


def test_a_path_or_a_frame_without_axes_gets_advice():
    with pytest.raises(fa.InputError, match="read_table"):
        fa.fit("pheno.csv")
    with pytest.raises(fa.InputError, match="at least one column"):
        fa.from_long(pd.DataFrame({"line": ["a"], "value": [1.0]}), None)
