import gzip
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fastarray import InputError
from fastarray.io import read_table
from fastarray.io.text.writing import write_long

FRAME = pd.DataFrame({"line": ["=A1", "-5"], "value": [0.1, np.nan], "observed": [True, False]})
TEXT = "line,value,observed\n'=A1,0.1,true\n-5,NA,false\n"


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz"])
def test_labels_and_values_come_back_exactly(tmp_path, name):
    labels = ["=1+1", "'=1+1", "+x", "@x", "-x", "-5", "'-5", "'a", "007", "NA", 'é, "b"', "c\nd"]
    values = np.random.default_rng(0).normal(size=len(labels)) * 1e-7
    values[3] = np.nan
    write_long(pd.DataFrame({"@line": labels, "value": values}), tmp_path / name)
    array = read_table(tmp_path / name, ["@line"])
    assert list(array["@line"].values) == labels
    assert_array_equal(array, values)
    assert os.listdir(tmp_path) == [name]


def test_the_text_in_a_gzip_file_and_on_standard_output(tmp_path, capsys):
    write_long(FRAME, tmp_path / "out.gz")
    write_long(FRAME, "-")
    assert gzip.decompress((tmp_path / "out.gz").read_bytes()).decode() == TEXT
    assert capsys.readouterr().out == TEXT


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=r"Cannot write .*No space"):
        write_long(FRAME, tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["absent/out.csv", "."])
def test_unwritable_paths_are_refused(tmp_path, name):
    with pytest.raises(InputError, match="Cannot write"):
        write_long(FRAME, tmp_path / name)


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_a_link_and_its_permissions_survive(tmp_path):
    target, link = tmp_path / "out.csv", tmp_path / "link.csv"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_long(FRAME, link)
    assert target.read_text() == TEXT
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_a_pipe_is_written_directly(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_long(FRAME, tmp_path / "pipe")
        assert reader.read() == TEXT
