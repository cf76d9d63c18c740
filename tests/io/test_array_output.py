"""Coordinates of every type survive classic NetCDF."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from fastarray.io.array_output import write_netcdf


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (np.array(["Zürich", "東京", ""]), None),
        (np.array([1, 200, 255], np.uint8), None),
        (np.array([-(2**40), 0, 2**40 + 1]), None),
        (np.array(["1900-01-01T00:00:01", "2024-02-29", "2200-01-01"], "datetime64[ns]"), None),
        (np.array([1, 2, 2**53 + 1]), ["1", "2", "9007199254740993"]),
        (np.array([1, "a", (2, 3)], object), ["1", "a", "(2, 3)"]),
    ],
)
def test_labels(tmp_path, labels, expected):
    write_netcdf({"value": np.ones(3)}, {"an axis": xr.Variable("k", labels)}, tmp_path / "a.nc")
    found = xr.load_dataset(tmp_path / "a.nc", engine="scipy")["an axis"].values
    assert_array_equal(found, labels if expected is None else expected)
