"""`complete`, on arrays that come from none of the models that it fits."""

import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import simulate
import xarray as xr
from checks import assert_close
from numpy.testing import assert_array_equal

import fastarray as fa
from fastarray.recipes import axes, holdout, selection
from fastarray.sklearn import ArrayImputer


def waves(size, rank, rng):
    steps = np.arange(size)[:, None] / size
    return np.sqrt(2) * np.sin(2 * np.pi * (steps * rng.uniform(0.5, 2, rank) + rng.random(rank)))


def low_rank(shape, rng, smooth=(), rank=2):
    parts = [
        waves(m, rank, rng) if k in smooth else rng.normal(size=(m, rank))
        for k, m in enumerate(shape)
    ]
    arguments = [item for k, part in enumerate(parts) for item in (part, [k, len(shape)])]
    return np.einsum(*arguments, range(len(shape))) / np.sqrt(rank)


def rmse(values, truth, hidden):
    return np.sqrt(np.mean((values - truth)[hidden] ** 2))


def completed(truth, hidden, **options):
    return fa.complete(np.where(hidden, np.nan, truth), threads=1, **options)


def coverage(result, truth, hidden, level=0.95):
    lower, upper = result.interval(level)
    return np.mean(((lower <= truth) & (truth <= upper))[hidden])


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    truth = low_rank((14, 12, 16), rng, smooth=[2]) + 0.2 * rng.standard_t(5, (14, 12, 16))
    hidden = rng.random(truth.shape) < 0.3
    return truth, hidden, completed(truth, hidden)


def test_a_low_rank_array_is_completed_nearly_to_its_noise(small):
    truth, hidden, result = small
    assert rmse(result.values, truth, hidden) < 1.15 * 0.2 * np.sqrt(5 / 3)
    assert_array_equal(result.values[~hidden], truth[~hidden])
    assert result.transform is None and result.fit.converged
    assert_close(result.values, result.fit.impute())
    assert "order on axis 2" in repr(result)


def test_intervals_cover_at_each_level_and_are_nested(small):
    truth, hidden, result = small
    for level, error in [(0.5, 0.08), (0.8, 0.06), (0.95, 0.03)]:
        assert coverage(result, truth, hidden, level) == pytest.approx(level, abs=error)
    uppers = [result.values, *(result.interval(own)[1] for own in (0.01, 0.9, 0.99, 0.9999))]
    assert (np.diff(uppers, axis=0)[:, hidden] > 0).all()
    assert_array_equal(np.array(result.interval())[:, ~hidden], [truth[~hidden]] * 2)
    with pytest.raises(fa.InputError, match="level must lie between 0 and 1"):
        result.interval(95)


def test_the_result_can_be_kept(small, tmp_path):
    result = small[2]
    assert_array_equal(pickle.loads(pickle.dumps(result)).interval(), result.interval())
    result.fit.save(tmp_path / "fit")
    assert_close(fa.load(tmp_path / "fit").impute(), result.values)
    assert "CommonScale" in result.fit.summary()


def test_the_seed_fixes_the_result_and_units_do_not_change_it(small):
    truth, hidden, result = small
    assert_array_equal(completed(truth, hidden).values, result.values)
    # Rounding can tip the choice between two models that predict equally well.
    assert rmse(completed(1e6 * truth - 5e6, hidden).values / 1e6 + 5, result.values, hidden) < 0.06


@pytest.mark.parametrize("kind", ["counts", "lognormal"])
def test_counts_and_skewed_values_are_transformed(kind):
    rng, shape = np.random.default_rng(1), (16, 12, 14)
    logs = 2 + 0.8 * low_rank(shape, rng, smooth=[2]).clip(-3, 3)
    truth = rng.poisson(np.exp(logs)) if kind == "counts" else np.exp(rng.normal(logs, 0.3))
    hidden = rng.random(shape) < 0.4
    result, plain = completed(truth, hidden), completed(truth, hidden, transform=None)
    assert result.transform in ("sqrt", "log") and plain.transform is None
    assert np.abs(result.values - truth).mean() < np.abs(plain.values - truth).mean()
    assert result.interval()[0].min() >= 0
    assert 0.92 < coverage(result, truth, hidden) < 0.98


def test_times_that_are_missing_everywhere_come_from_their_neighbours():
    rng, shape = np.random.default_rng(2), (12, 8, 40)
    truth = low_rank(shape, rng, smooth=[2]) + 0.1 * rng.normal(size=shape)
    hidden = np.broadcast_to(np.isin(np.arange(40), [3, 11, 12, 20, 27, 33]), shape)
    result = completed(truth, hidden)
    assert rmse(result.values, truth, hidden) < 0.3 * truth.std()
    assert coverage(result, truth, hidden) > 0.85


def test_an_empty_level_without_an_order_is_an_average_one_and_is_named():
    rng = np.random.default_rng(3)
    truth = np.multiply.outer(1 + 0.1 * rng.normal(size=10), 3 * rng.normal(size=(8, 9)))
    truth += 0.1 * rng.normal(size=truth.shape)
    hidden = (rng.random(truth.shape) < 0.1) | (np.arange(10) == 4)[:, None, None]
    with pytest.warns(fa.DataWarning, match="On axis 0, level 4 has no observation"):
        result = completed(truth, hidden, ordered=[])
    assert rmse(result.values, truth, hidden) < 0.5
    assert np.isfinite(result.interval()).all()


def test_many_replicates_keep_the_plain_model():
    truth = simulate.replicates((1500, 3, 2))
    hidden = np.random.default_rng(0).random(truth.shape) < 0.3
    result, usual = completed(truth, hidden), fa.fit(np.where(hidden, np.nan, truth))
    assert "replicates on axis 0" in repr(result)
    assert rmse(result.values, truth, hidden) < 1.005 * rmse(usual.impute(), truth, hidden)
    assert coverage(result, truth, hidden) == pytest.approx(0.95, abs=0.02)


def test_variables_in_unlike_units_are_each_filled_well():
    rng, units = np.random.default_rng(4), np.array([1e-3, 1, 1e4, 50, 1])
    standard = low_rank((40, 6, 5), rng, smooth=[0]) + 0.2 * rng.normal(size=(40, 6, 5))
    hidden = rng.random(standard.shape) < 0.3
    values = completed((standard + 20) * units, hidden).values / units - 20
    assert max(rmse(values[..., k], standard[..., k], hidden[..., k]) for k in range(5)) < 0.3


@pytest.mark.parametrize("length", [150, 1500])
def test_a_long_series_is_interpolated(length):
    rng = np.random.default_rng(5)
    truth = np.sin(np.arange(length) / 8) + 0.1 * rng.normal(size=length)
    hidden = rng.random(length) < 0.3
    assert rmse(completed(truth, hidden).values, truth, hidden) < 0.17


def test_a_large_array_is_tuned_on_its_middle(small, monkeypatch):
    truth, hidden, result = small
    monkeypatch.setattr(selection, "_LARGEST_WINDOW", 1200)
    monkeypatch.setattr(selection, "_FEW_CELLS", 500)
    windowed = completed(truth, hidden)
    assert windowed._choice.folds[0].cells.size <= 1200
    assert rmse(windowed.values, truth, hidden) < 1.1 * rmse(result.values, truth, hidden)
    assert 0.9 < coverage(windowed, truth, hidden) < 0.99


@pytest.mark.parametrize(
    "shape",
    [(2,), (7,), (1, 6), (6, 1), (2, 2), (3, 4), (1, 5, 4), (2, 2, 2, 2), (40, 1, 2), (3, 200)],
)
@pytest.mark.parametrize("share", [0.0, 0.3, 0.8])
def test_any_small_array_gets_tame_values(shape, share):
    rng = np.random.default_rng(0)
    truth, hidden = 100 + rng.normal(size=shape), rng.random(shape) < share
    hidden.flat[[0, -1]] = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no observation", fa.DataWarning)
        result = completed(truth, hidden)
    are_too_few = hidden.any() and np.count_nonzero(~hidden) < 19
    with pytest.warns(fa.DataWarning, match="too few to check") if are_too_few else nullcontext():
        lower, upper = result.interval()
    assert (np.abs(result.values - 100) < 6).all()
    assert ((lower < result.values) & (result.values < upper))[hidden].all()


def test_equal_values_are_filled_but_have_no_interval():
    result = fa.complete([[7.0, np.nan], [7.0, 7.0]])
    assert_array_equal(result.values, np.full((2, 2), 7.0))
    assert result.fit is None
    with pytest.raises(fa.InputError, match="All the observed cells are equal"):
        result.interval()


def test_labels_come_back():
    y = simulate.replicates((12, 4), 0.2)
    frame = pd.DataFrame(y, range(100, 112), list("abcd"))
    array = xr.DataArray(y, {"site": range(100, 112), "day": list("abcd")}, name="flow")
    expected = fa.complete(y, ordered=1).values
    assert_array_equal((filled := fa.complete(frame, ordered=1).values).to_numpy(), expected)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    result = fa.complete(array, ordered="day")
    xr.testing.assert_identical(result.values, array.copy(data=expected))
    assert result.interval()[0].dims == array.dims


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.full((3, 3), np.nan), {}, "no observed cell"),
        ([[1.0, np.inf], [2.0, 3.0]], {}, "infinite"),
        (np.eye(3), {"ordered": [5]}, "[Aa]xis 5"),
        (np.eye(3), {"transform": "logit"}, "transform must be"),
        (-np.eye(3), {"transform": "log"}, "negative at"),
        (np.eye(3), {"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(fa.InputError, match=message):
        fa.complete(y, **options)


def test_progress_counts_the_models(capsys):
    fa.complete(simulate.replicates((30, 4), 0.2), progress=True)
    assert "models" in capsys.readouterr().err


def test_the_imputer_transforms_skewed_rows_but_keeps_its_fit_on_their_scale():
    rng = np.random.default_rng(0)
    truth = np.exp(rng.normal(size=(400, 1)) + 0.3 * rng.normal(size=(400, 5)))
    rows = simulate.hide(truth, 0.2, rng)
    imputer, hidden = ArrayImputer(threads=1).fit(rows), np.isnan(rows)
    assert imputer.scale_ in ("sqrt", "log")
    assert_close(imputer.fit_.mean[0], truth.mean(axis=0), 0.05)
    errors = [
        np.abs(own - truth)[hidden].mean()
        for own in (imputer.transform(rows), imputer.fit_.impute())
    ]
    assert errors[0] < 0.95 * errors[1]
    later = imputer.transform([[-1.0, 0.0, np.nan, 1.0, 1.0]])
    assert later[0, :2].tolist() == [-1, 0] and 0 < later[0, 2] < 1


@pytest.mark.parametrize("along", [(), (2,), (0,), (0, 1)])
def test_cells_are_held_out_in_the_shapes_of_the_missing_ones(along):
    rng, shape = np.random.default_rng(0), (20, 15, 40)
    missing = rng.random([1 if k in along else m for k, m in enumerate(shape)]) < 0.3
    observed = ~np.broadcast_to(missing, shape)
    held = holdout.hold_out(observed, rng)
    assert not (held & ~observed).any()
    assert 0.05 < held.sum() / observed.sum() < 0.2
    for axis in range(3):
        whole = held.all(axis=axis).sum() * shape[axis] / held.sum()
        assert whole == (axis in along)


def test_runs_are_held_out_as_runs():
    rng = np.random.default_rng(0)
    observed = np.repeat(rng.random((60, 30)) > 0.15, 6, axis=1)
    held = holdout.hold_out(observed, rng)
    assert np.sum(held[:, 1:] & held[:, :-1]) > 0.7 * held.sum()
    assert np.sum(held[1:] & held[:-1]) < 0.2 * held.sum()


def test_an_order_is_found_where_there_is_one_and_seldom_elsewhere():
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        y = low_rank((12, 20, 8), rng, smooth=[1]) + rng.standard_t(3, (12, 20, 8)) / 2
        found.append([axes.is_ordered(simulate.hide(y, 0.3, rng), axis) for axis in range(3)])
    rates = np.mean(found, axis=0)
    assert rates[1] > 0.95 and max(rates[0], rates[2]) < 0.08


@pytest.mark.parametrize(
    ("name", "mask", "most"), [("birmingham", "rm40", 11), ("hangzhou", "bm30", 27)]
)
def test_the_published_errors_are_beaten(shared_data, name, mask, most):
    with np.load(shared_data / "arrays" / f"{name}.npz") as file:
        truth, hidden = np.where(file["y"], file["y"], np.nan), file[mask]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no observation", fa.DataWarning)
        result = completed(truth, hidden)
    assert rmse(result.values, truth, hidden & ~np.isnan(truth)) < most
    assert 0.9 < coverage(result, truth, hidden & ~np.isnan(truth)) < 0.98


@pytest.mark.parametrize("seed", range(3))
def test_rare_events_are_filled_in_their_range(seed):
    rng = np.random.default_rng(seed)
    truth = (low_rank((20, 10, 6), rng, rank=3) > 2.5) * 1.0
    values = completed(truth, rng.random(truth.shape) < 0.3).values
    assert values.min() >= 0 and values.max() < 1.5 and values.mean() < 2 * truth.mean()


@pytest.mark.parametrize("opening", [np.nan, 0.0])
def test_an_order_shows_beyond_a_dull_opening(opening):
    walk = np.random.default_rng(0).normal(size=1000).cumsum()
    walk[:300] = opening
    assert axes.is_ordered(walk, 0, must_be_strong=True)


def test_one_gross_error_is_no_unit():
    y = np.random.default_rng(0).normal(size=(20, 6, 5))
    y[3, 2, 1] = 999
    assert axes.axis_of_units(y, [0, 1, 2]) is None
    assert axes.axis_of_units(y * [1, 1, 1, 999, 1], [0, 1, 2]) == 2


def test_the_shorter_of_two_long_axes_keeps_its_matrix(monkeypatch):
    monkeypatch.setattr("fastarray.recipes.any_array.LONGEST_LEARNED", 30)
    rng = np.random.default_rng(0)
    truth = low_rank((60, 35), rng) + 0.2 * rng.normal(size=(60, 35))
    hidden = rng.random(truth.shape) < 0.3
    assert rmse(completed(truth, hidden).values, truth, hidden) < 0.25


def test_two_axes_that_are_too_long_are_named(monkeypatch):
    for module in ("any_array", "completion"):
        monkeypatch.setattr(f"fastarray.recipes.{module}.LONGEST_LEARNED", 30)
    monkeypatch.setattr("fastarray.recipes.any_array._LONGEST_OF_TWO", 32)
    with pytest.warns(fa.DataWarning, match="axes 0 × 1 are too long"):
        fa.complete(simulate.replicates((40, 35), 0.1), ordered=[])


def test_an_ordered_axis_that_is_out_of_order_is_named():
    y = xr.DataArray(simulate.replicates((12, 4), 0.2), {"site": range(12), "day": [1, 2, 4, 3]})
    with pytest.warns(fa.DataWarning, match="labels of axis 'day' are not sorted"):
        fa.complete(y, ordered="day")
