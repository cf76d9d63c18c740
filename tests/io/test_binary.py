"""Excel, Parquet, .npy and NetCDF."""

import datetime
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from fastarray import DataWarning, InputError
from fastarray.io import read_kinship, read_markers, read_table

AXES = ["line", "env"]
VALUES = [[1 / 4, np.nan], [2.0, 1e-20]]


@pytest.fixture
def workbook(tmp_path):
    pytest.importorskip("python_calamine")
    openpyxl = pytest.importorskip("openpyxl")

    def save(merge=None, **sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            if merge:
                sheet.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.fixture(params=["xlsx", "parquet"])
def saved_frame(request, tmp_path):
    for module in ["python_calamine", "openpyxl"] if request.param == "xlsx" else ["pyarrow"]:
        pytest.importorskip(module)

    def save(frame):
        path = tmp_path / f"table.{request.param}"
        frame.to_excel(path) if request.param == "xlsx" else frame.to_parquet(path)
        return path

    return save


@pytest.fixture
def array():
    return xr.DataArray(VALUES, {"line": ["007", "NA"], "env": [2019, 2020]}, AXES, "yield")


def test_frames_are_read_back(saved_frame, array):
    long = array.to_dataframe()
    for frame in (long, long.reset_index()):
        found = read_table(saved_frame(frame), AXES, "yield")
        xr.testing.assert_equal(found, array.assign_coords(env=["2019", "2020"]))
    square = pd.DataFrame([[1, 0.5], [0.5, 2]], ["007", "NA"], ["007", "NA"])
    for reader in (read_markers, read_kinship):
        pd.testing.assert_frame_equal(reader(saved_frame(square)), square)


def test_a_workbook_as_people_lay_it_out(workbook):
    day = datetime.datetime(2024, 5, 1)
    rows = [["Trial 7"], [], ["Line", "Env", "Value"], [12, day, 1.5], [None, "x", "2,5"]]
    array = read_table(workbook(merge="A4:A5", notes=[["by hand"]], data=rows), AXES)
    assert array.line.item() == "12"
    assert list(array.env.values) == ["2024-05-01", "x"]
    assert_array_equal(array, [[1.5, 2.5]])


def test_sheets_are_chosen_and_named(workbook):
    header = [*AXES, "value"]
    path = workbook(a=[header, [1, 1, 5]], b=[header, [1, 1, 6]], c=[[], header, [1, 1, "tall"]])
    with pytest.warns(DataWarning, match="sheet 'a', the first of several"):
        assert read_table(path, AXES).item() == 5
    assert read_table(path, AXES, sheet="B").item() == read_table(path, AXES, sheet=3).item() == 6
    for sheet, message in [("c", "sheet 'c', row 3, column 'value'"), ("d", "no sheet 'd'.*'a'")]:
        with pytest.raises(InputError, match=message):
            read_table(path, AXES, sheet=sheet)


def test_npy(tmp_path):
    np.save(path := tmp_path / "y.npy", VALUES)
    assert_array_equal(read_table(path), VALUES)
    assert list(read_table(path, AXES).env.values) == ["0", "1"]
    with pytest.raises(InputError, match="do not match the 2"):
        read_table(path, ["line"])


@pytest.mark.parametrize(
    ("values", "message"),
    [([{}], "array of numbers"), (["a"], "real numbers"), ([0, np.inf], r"position \[1\]")],
)
def test_bad_npy_files_are_refused(tmp_path, values, message):
    np.save(tmp_path / "y.npy", np.array(values))
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "y.npy")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(tmp_path, array, engine):
    pytest.importorskip(engine)
    array.to_netcdf(path := tmp_path / "y.nc", engine=engine)
    expected = array.assign_coords(env=["2019", "2020"])
    xr.testing.assert_identical(read_table(path), expected)
    xr.testing.assert_identical(read_table(path, ["env", "line"]), expected.T)
    assert read_table(path, ["line", "year"]).dims == ("line", "year")
    with pytest.raises(InputError, match="do not match"):
        read_table(path, ["year", "line"])

    xr.Dataset({"u": array, "v": 2 * array}).to_netcdf(path, engine=engine)
    assert_array_equal(read_table(path).sel(trait="v"), read_table(path, value="v"))
    with pytest.raises(InputError, match=r"no variable 'value'.*'u', 'v'"):
        read_table(path, AXES)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="as NetCDF"):
        read_table(path)


@pytest.mark.parametrize(
    ("reader", "start", "module", "extra"),
    [
        (read_table, b"PK\x03\x04", "python_calamine", "excel"),
        (read_table, b"PAR1\x15", "pyarrow", "parquet"),
        (read_table, b"\x89HDF", "h5netcdf", "netcdf"),
        (read_markers, b"\x6c\x1b\x01", "bed_reader", "plink"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, reader, start, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "data").write_bytes(start)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        reader(tmp_path / "data")
