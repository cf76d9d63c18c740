"""Files that earlier releases wrote. If these tests fail, mend the reader and keep the files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulate
from checks import assert_close, fit_to_any_boundary
from make_saved_fits import ODD_LABELS, values_of
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray.storage.contents import FORMAT

FOLDER = Path(__file__).parent
FILES = sorted(FOLDER.glob("format*/*.fit"))


def test_every_format_has_files():
    assert {path.parent.name for path in FILES} == {f"format{n + 1}" for n in range(FORMAT)}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_an_old_file_gives_its_values(path, monkeypatch):
    if path.stem in ("structures", "trial"):
        # These were written when a BLUP's error left out that of the mean.
        monkeypatch.setattr("fastarray.inference.prediction.mean_error_variances", lambda *_: 0.0)
    found = values_of(path.stem, fa.load(path))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_an_old_file_can_be_saved_in_the_current_format(path, tmp_path):
    old = fa.load(path)
    old.save(tmp_path / "new.fit")
    assert values_of(path.stem, fa.load(tmp_path / "new.fit")) == values_of(path.stem, old)


def test_a_file_holds_what_the_estimates_mean(tmp_path):
    y = simulate.replicates((60, 4, 3), 0.1)
    fit = fit_to_any_boundary(y, {1: fa.cov.FactorAnalytic(1)})
    fit.save(tmp_path / "own.fit")
    with np.load(tmp_path / "own.fit") as archive:
        saved = json.loads(archive["header.json"])["fit"]

        def plain(value):
            if isinstance(value, list):
                return [plain(own) for own in value]
            if not isinstance(value, dict):
                return value
            ((tag, content),) = value.items()
            return archive[str(content)] if tag == "array" else dict(plain(content))

        (term,), (coefficients,) = plain(saved["terms"]), plain(saved["coefficients"])
    _, common, free = term["factors"]
    by_factors = common["loadings"] @ common["loadings"].T + np.diag(common["specific"])
    expected = fit.covariance.dense()[:12, :12]
    assert_close(term["scale"] * np.kron(by_factors, free["matrix"]), expected)
    assert_close(coefficients.reshape(4, 3), fit.mean.reshape(4, 3))


def test_format_1_keeps_its_labels():
    fit = fa.load(FOLDER / "format1" / "structures.fit")
    completed = fit.impute()
    assert completed.indexes["line"].tolist()[:3] == ["007", "NA", "é"]
    assert completed.indexes["day"].tolist() == pd.date_range("2024-05-01", periods=4).tolist()
    assert completed.indexes["dose"].tolist() == [5, 1, 2]
    assert completed["note"].values.tolist() == ODD_LABELS
    assert fit.predict().mean.indexes["line"].tolist() == ["L12", "L13"]
    assert "AR1(heterogeneous=True, positions)" in fit.summary()
