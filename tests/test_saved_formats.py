"""Files that earlier releases wrote. If these tests fail, mend the reader and keep the files."""

import json
from pathlib import Path

import pandas as pd
import pytest
from data.make_saved_fits import ODD_LABELS, values_of
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray.io.saved import FORMAT

FOLDER = Path(__file__).parent / "data"
FILES = sorted(FOLDER.glob("format*/*.fit"))


def test_every_format_has_files():
    assert {path.parent.name for path in FILES} == {f"format{n + 1}" for n in range(FORMAT)}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_an_old_file_gives_its_values(path):
    found = values_of(path.stem, fa.load(path))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-7, atol=1e-9, err_msg=name)


def test_format_1_keeps_its_labels():
    fit = fa.load(FOLDER / "format1" / "structures.fit")
    completed = fit.impute()
    assert completed.indexes["line"].tolist()[:3] == ["007", "NA", "é"]
    assert completed.indexes["day"].tolist() == pd.date_range("2024-05-01", periods=4).tolist()
    assert completed.indexes["dose"].tolist() == [5, 1, 2]
    assert completed["note"].values.tolist() == ODD_LABELS
    assert fit.predict().mean.indexes["line"].tolist() == ["L12", "L13"]
    assert "AR1(heterogeneous=True, positions)" in fit.summary()
