"""Gross outliers are named, and nothing else is."""

import re
import warnings

import numpy as np
import pandas as pd
import plots
import pytest
import simulate
from checks import use_blocks

import fastarray as fa
from fastarray import cov, mean
from fastarray.data.labels import read_data
from fastarray.data.observations import Observations
from fastarray.data.strays import absurd_cells, stand_out, suspects

FEATURES = np.random.default_rng(0).normal(size=(40, 60))
K = FEATURES @ FEATURES.T / 60


def named(*arguments, **options):
    """The values and places in the warning of a fit, which also keeps it."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = fa.fit(*arguments, **options)
    found = [own for own in said if "far beyond" in str(own.message)]
    assert [str(own.message) for own in found] == [
        own for own in fit.warnings if "far beyond" in own
    ]
    assert all(own.category is fa.DataWarning for own in found)
    return [
        x for own in found for x in re.findall(r"\S+ at \(.*?\)(?: in row \d+)?", str(own.message))
    ]


def subjects(n=40, shared=0.6, seed=0, missing=0.2):
    """Three traits in their own units, with an effect of the subject: no Kronecker product."""
    rng = np.random.default_rng(seed)
    y = shared**0.5 * rng.normal(size=(n, 1, 1)) + (1 - shared) ** 0.5 * rng.normal(size=(n, 4, 3))
    return simulate.hide((10 + y) * [1, 5, 40], missing, rng)


MODELS = {
    "default": {},
    "reml": {"method": "reml"},
    "iterative": {"solver": "iterative"},
    "flipflop": {"method": "flipflop"},
    "kernel": {"cov": {0: cov.Kernel(K)}},
    "trial": {"cov": cov.trial(K)},
    "free rows": {"mean": mean.Additive([0]) + mean.Cells([1, 2])},
    "covariates": {"mean": mean.Regression(FEATURES[:, :2], [2]) + mean.Cells([1, 2])},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_stray_code_is_named_alone(name):
    y = subjects()
    y[7, 1, 1] = -999
    assert named(y, **MODELS[name], max_iter=30) == ["-999 at (7, 1, 1)"]


@pytest.mark.parametrize("n", [3, 6, 12])
def test_few_replicates_are_enough(n):
    y = subjects(n, missing=0)
    y[2, 1, 1] = -999
    assert named(y, {1: cov.CompoundSymmetry(), 2: cov.Diagonal()}) == ["-999 at (2, 1, 1)"]


def test_many_codes_do_not_hide_each_other():
    y = subjects(100)
    with pytest.warns(fa.DataWarning, match=f"{np.isnan(y).sum()} values lie far beyond"):
        fa.fit(np.nan_to_num(y, nan=-999))


def test_labels_name_the_value():
    frame = pd.DataFrame(subjects()[:, 0], [f"L{i}" for i in range(40)], ["oil", "yield", "height"])
    frame.loc["L7", "yield"] = 512.5
    assert named(frame) == ["512.5 at (L7, yield)"]


@pytest.mark.parametrize("name", ["array", "iterative", "blocks", "records"])
def test_a_value_that_only_its_subject_shows_up(name, monkeypatch):
    y = subjects(60, shared=0.995, missing=0.1)[:, :, 0]
    y[7] = [10.0, 11.5, 10.05, 9.95]
    assert np.nanmax(y[:, 1]) > 11.5
    options = {
        "iterative": {"solver": "iterative"},
        "blocks": {"cov": cov.trial()},
        "records": {"cov": [{1: cov.Shared()}, cov.Term({1: cov.Identity()}, times=np.ones(4))]},
    }
    if name == "blocks":
        use_blocks(monkeypatch)
    assert named(y, **options.get(name, {})) == ["11.5 at (7, 1)"]


def test_records_name_the_row():
    frame, model = plots.plots(), plots.MODELS[name := next(iter(plots.MODELS))]
    frame.loc[17, "y"] = -999
    cell = ", ".join(frame.loc[17, ["line", "env"]])
    assert named(plots.records(name, frame), model.terms, model.mean) == [
        f"-999 at ({cell}) in row 17"
    ]


def test_chunks_are_searched():
    y, dask = subjects(100), pytest.importorskip("dask.array")
    y[77, 0, 1], y[3, 2, 0] = 1e5, -99
    found = named(dask.from_array(y, (25, 4, 3)), max_iter=3)
    assert found == ["100000 at (77, 0, 1)", "-99 at (3, 2, 0)"]


def test_a_covariate_may_account_for_a_value():
    y, dose = subjects(), np.append(50.0, FEATURES[1:, 0])
    y[:, :, 0] += 3 * dose[:, None]
    assert named(y) and not named(y, mean=mean.Regression(dose, [2]) + mean.Cells([1, 2]))


def test_a_known_error_may_account_for_a_value():
    y, errors = np.random.default_rng(0).normal(size=(40, 1)), np.append(100.0, np.ones(39))
    y[0] = 120.0
    assert named(y) and not named(y, [cov.Term({}, times=errors[:, None])])


@pytest.mark.parametrize("kind", ["rare events", "scores", "counts", "skewed"])
def test_the_shape_of_a_distribution_is_no_outlier(kind):
    rng, shape = np.random.default_rng(0), (500, 6)
    y = {
        "rare events": rng.random(shape) < 0.04,
        "scores": rng.choice([1, 2, 3, 5], shape, p=[0.85, 0.08, 0.05, 0.02]),
        "counts": rng.poisson(0.7, shape),
        "skewed": rng.gamma(2.0, size=shape),
    }[kind]
    assert not named(y * 1.0)


@pytest.mark.parametrize("n", [5, 12, 60])
def test_sound_data_seldom_have_a_suspect(n):
    """Rounded, with correlated columns; as arrays and as lists, which must agree when unsampled."""
    alarms = 0
    for seed in range(200):
        data = read_data((subjects(n, seed=seed) / [1, 5, 40]).round(1))[0]
        found = suspects(data)
        alarms += stand_out(found.distances).size > 0
        if n < 48:
            assert found.distances == pytest.approx(suspects(Observations.of_array(data)).distances)
    assert alarms <= 1


def test_a_sparse_column_is_sampled_further():
    y = simulate.hide(
        np.random.default_rng(0).normal(size=(3000, 3)), 0.3, np.random.default_rng(1)
    )
    y[:, 1] = np.where(np.arange(3000) % 150 == 3, y[:, 1], np.nan)
    y[303, 1] = 30.0
    assert named(y) == ["30 at (303, 1)"]


@pytest.mark.parametrize(("wild", "transform"), [(-999, "auto"), (99999, "log")])
def test_complete_names_the_value_on_the_scale_of_the_data(wild, transform):
    y = subjects(20) / [1, 5, 40]
    y[7, 1, 1] = wild
    with pytest.warns(fa.DataWarning, match=rf"allows: {wild} at \(7, 1, 1\)\."):
        fa.complete(y, transform=transform)


def test_complete_is_not_talked_into_a_unit_for_each_row():
    rng = np.random.default_rng(0)
    y = simulate.hide(50 + 5 * rng.normal(size=(100, 1)) + 3 * rng.normal(size=(100, 6)), 0.2, rng)
    y[7, 1] = 9999
    with pytest.warns(fa.DataWarning, match=r"9999 at \(7, 1\)\."):
        fa.complete(y)


def test_a_row_with_its_own_scale_is_not_absurd_unless_it_repeats_a_code():
    y = subjects(missing=0)
    y[3] *= 100
    y[5] = -99999
    assert sorted(absurd_cells(read_data(y)[0])) == list(range(60, 72))


def test_the_imputer_names_it():
    imputer, y = pytest.importorskip("fastarray.sklearn").ArrayImputer(), subjects()[:, 0]
    y[7, 1] = -999
    with pytest.warns(fa.DataWarning, match=r"-999 at \(7, 1\)"):
        imputer.fit(y)


def test_cross_validation_names_it():
    y = subjects()
    y[7, 1, 1] = -999
    with pytest.warns(fa.DataWarning, match=r"In 2 of 3 folds: .* -999 at \(7, 1, 1\)"):
        fa.cross_validate(y, {1: cov.Identity(), 2: cov.Diagonal()}, folds=3)
