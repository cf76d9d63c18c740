"""impute --model auto, and output as .npy and NetCDF."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cli_trial import AXES, DATA, LINES, NO_DATA, PLOTS, TRIAL, VISITS, run, write_files
from numpy.testing import assert_allclose, assert_array_equal

import fastarray as fa

pytestmark = pytest.mark.filterwarnings("ignore::fastarray.DataWarning")
SHAPE = (9, 12, 3)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    np.save("counts.npy", counts())


def counts():
    rng = np.random.default_rng(0)
    waves = np.sin(np.arange(12) / 2 + rng.normal(size=(9, 1)))[..., None]
    y = rng.poisson(np.exp(3 + waves + rng.normal(size=3) / 2)).astype(float)
    y[rng.random(SHAPE) < 0.15] = y[0, 2] = np.nan
    return y


@cache
def completion():
    return fa.complete(counts(), ordered=[1], transform="sqrt", seed=3, threads=1)


def labelled(**coordinates):
    return xr.DataArray(counts(), coordinates, ["site", "day", "kind"], "count")


def test_an_npy_file_needs_neither_intervals_nor_the_likelihood(monkeypatch):
    expected = fa.complete(counts(), threads=1)
    monkeypatch.delattr(type(expected), "interval")
    monkeypatch.delattr(fa.Fit, "loglik")
    result = run("impute counts.npy --model auto -o out.npy --json out.json")
    assert_allclose(np.load("out.npy"), expected.values, rtol=1e-8)
    assert f"Filled {np.isnan(counts()).sum()} of 324 cells." in result.err
    assert f"on the {expected.transform or 'given'} scale" in result.err


def test_the_flags_reach_complete_and_a_table_has_limits():
    flags = "--model auto --ordered 1 --transform sqrt --seed 3"
    result = run(f"impute counts.npy --axes site,day,kind {flags} -q")
    assert result.err == ""
    assert list(result.table) == ["site", "day", "kind", "value", "lower", "upper", "observed"]
    expected = [completion().values, *completion().interval(0.95), ~np.isnan(counts())]
    assert_allclose(result.table.iloc[:, 3:].T.astype(float), np.reshape(expected, (4, -1)), 1e-8)


def test_the_json_report():
    report = run("impute counts.npy --model auto --ordered none --transform log -o o.npy --json")
    wanted = {"shape": list(SHAPE), "transform": "log", "ordered": [], "converged": True}
    assert {key: report.json[key] for key in wanted} == wanted


@pytest.mark.parametrize(
    "days",
    [range(12), [f"day{k}" for k in range(12)], pd.date_range("2024-02-25", periods=12)],
    ids=["numbers", "names", "dates"],
)
def test_a_day_that_the_first_rows_lack_keeps_its_place_in_time(days):
    labelled(day=list(days)).to_series().dropna().to_csv("long.csv")
    flags = "--axes site,day,kind --value count --ordered day --transform sqrt --seed 3"
    run(f"impute long.csv --model auto {flags} -o out.nc")
    found, given = xr.load_dataset("out.nc"), fa.read_table("long.csv", labelled().dims, "count")
    assert all(found[axis].values.tolist() == given[axis].values.tolist() for axis in given.dims)
    in_time = pd.Index(days).astype(str)
    assert found["day"].values.tolist() != in_time.tolist()
    found = found.sel(day=in_time).sortby(["site", "kind"])
    assert_allclose(found["value"], completion().values, rtol=1e-8)
    assert_allclose(found["upper"], completion().interval()[1], rtol=1e-8)


def test_constant_data_have_values_but_no_limits():
    np.save("flat.npy", counts() * 0 + 2)
    result = run("impute flat.npy --model auto")
    assert "no lower or upper limit" in result.err and (result.table["value"] == 2).all()
    assert_array_equal(
        pd.to_numeric(result.table["lower"], "coerce").notna(), counts().ravel() >= 0
    )


def test_the_advice_of_complete_names_flags():
    y = counts() - 20
    y[:, :, 1] = np.nan
    np.save("odd.npy", y)
    error = run("impute odd.npy --model auto --transform log", 2).err
    assert "--transform log needs" in error and "Use --transform none" in error
    assert "name it in --ordered" in run("impute odd.npy --model auto --ordered none -o o.npy").err


def test_netcdf_holds_the_table_and_needs_no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    table = run(f"impute {TRIAL}").table
    run(f"impute {TRIAL} -o out.nc")
    found = xr.load_dataset("out.nc", engine="scipy")
    assert list(found) == ["value", "std", "observed"] and found["observed"].dtype == bool
    assert found["line"].values.tolist() == LINES + NO_DATA
    for name in found:
        assert_allclose(found[name].values.ravel(), table[name], rtol=1e-12)
    assert fa.read_table("out.nc").equals(found["value"])


def test_npy_has_no_level_that_only_a_kernel_knows():
    run(f"impute {TRIAL} -o out.npy")
    y, found = fa.read_table("pheno.csv", AXES).values, np.load("out.npy")
    assert_array_equal(found[~np.isnan(y)], y[~np.isnan(y)])
    assert_allclose(found.ravel(), run(f"impute {TRIAL}").table["value"][: y.size], rtol=1e-6)


@pytest.mark.parametrize("flags", ["", "--axes DAY,kind,site", "--axes a,b,c", "--mean day"])
def test_an_array_comes_back_in_its_own_order_with_its_own_coordinates(flags):
    y = labelled(
        site=pd.date_range("2024-01-01", periods=9, freq="90min", unit="ns"),
        day=("day", np.linspace(2, 0.9, 12, dtype=np.float32), {"units": "°C"}),
        kind=np.array([7, 3, 5], np.int32),
    )
    y.to_netcdf("in.nc", engine="scipy")
    for name in ("out.nc", "out.npy"):
        run(f"impute in.nc {flags} --model trial -o {name}")
    found = xr.load_dataset("out.nc")["value"]
    assert_array_equal(np.where(y.isnull(), np.nan, found), y)
    assert_allclose(np.load("out.npy"), found, rtol=1e-10)
    for new, old in zip(found.dims, y.dims, strict=True):
        assert_array_equal(found[new].values, y[old].values, strict=True)
        assert found[new].attrs == y[old].attrs


@pytest.mark.parametrize(
    "command",
    [
        f"predict {TRIAL} --blup",
        f"impute {PLOTS} --design block",
        "impute --fit visits.fit",
        "impute visits.csv --fit visits.fit",
    ],
)
def test_other_sources_of_cells(command):
    run(f"fit {VISITS} -o visits.fit -q")
    table = run(command).table
    run(f"{command} -o out.nc")
    found = xr.load_dataset("out.nc")
    assert list(table) == [*found["value"].dims, *found]
    for name in found:
        assert_allclose(found[name].values.ravel(), table[name], rtol=1e-10)


def test_axes_whose_names_classic_netcdf_cannot_hold(monkeypatch):
    command = "impute counts.npy --model trial -o out.nc --axes"
    assert "cannot have an axis called 'a/b'" in run(f"{command} a/b,day,kind", 2).err
    assert "own column 'std'" in run(f"{command} std,day,kind", 2).err
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "h5netcdf", None)
        assert "called '地点' needs the 'netcdf' extra" in run(f"{command} 地点,día,kind", 2).err
    pytest.importorskip("h5netcdf")
    run(f"{command} 地点,día,kind")
    assert fa.read_table("out.nc").dims == ("地点", "día", "kind")


@pytest.mark.parametrize("name", ["old.npy", "old.nc"])
def test_a_failed_write_leaves_the_old_file(monkeypatch, name):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    Path(name).write_text("old")
    before = set(Path().iterdir())
    monkeypatch.setattr(os, "fsync", fail)
    assert f"Cannot write {name}: No space" in run(f"impute {DATA} -o {name}", 2).err
    assert (Path(name).read_text(), set(Path().iterdir())) == ("old", before)


@pytest.mark.parametrize("flags", ["", "--model auto"])
def test_an_array_is_not_completed_in_place(flags):
    assert "one of the input files" in run(f"impute counts.npy {flags} -o counts.npy", 2).err
    assert_array_equal(np.load("counts.npy"), counts())
