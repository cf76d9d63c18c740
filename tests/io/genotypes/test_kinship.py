"""Kinship as other programs write it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastarray import DataWarning, InputError
from fastarray.io import read_kinship

K = np.array([[2, 0.5, 0], [0.5, 1, 0.25], [0, 0.25, 3]])
LINES = ["3", "1", "2"]
BARE = "2 0.5 0\n0.5 1 0.25\n0 0.25 3\n"
NAMED_ROWS = "3 2 0.5 0\n1 0.5 1 0.25\n2 0 0.25 3\n"
TRIANGLE = "2\n0.5 1\n0 0.25 3\n"
IDS = "#FID\tIID\nf\t3\nf\t1\nf\t2\n"
PAIRS = "".join(f"{i + 1} {j + 1} 9 {K[i, j]}\n" for i in range(3) for j in range(i + 1))


@pytest.fixture
def read(tmp_path):
    def read_saved(name, content, ids=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        if ids:
            (tmp_path / f"{name.removesuffix('.bin')}.id").write_text(ids)
        return read_kinship(tmp_path / name, **options)

    return read_saved


@pytest.mark.parametrize(
    ("name", "content", "ids"),
    [
        ("k.txt", NAMED_ROWS, None),
        ("k.txt", "##Matrix_Type=Centered_IBS\n3\n" + NAMED_ROWS.replace(" ", "\t"), None),
        ("k.txt", "3 1 2\n" + BARE, None),
        ("k.txt", "3 1 2\n" + NAMED_ROWS, None),
        ("k.txt", "V1 V2 V3\n" + NAMED_ROWS, None),
        ("k.txt", "id 1 2 3\n3 0.5 0 2\n1 1 0.25 0.5\n2 0.25 3 0\n", None),
        ("k.grm", "id 3 1 2\n" + NAMED_ROWS, None),
        ("k.grm", PAIRS, IDS),
        ("k.rel", TRIANGLE, IDS),
        ("k.rel", BARE, "#IID\n3\n1\n2\n"),
        ("k.rel", "2 0 0\n0.5 1 0\n0 0.25 3\n", IDS),
        ("k.rel.bin", K.astype("<f8").tobytes(), IDS),
        ("k.rel.bin", K[np.tril_indices(3)].astype("<f4").tobytes(), IDS),
    ],
)
def test_names_are_found_wherever_they_are(read, name, content, ids):
    kinship = read(name, content, ids, labels=["not", "used"])
    pd.testing.assert_frame_equal(kinship, pd.DataFrame(K, LINES, LINES))


@pytest.mark.parametrize(
    ("name", "content"), [("k.txt", BARE), ("k.txt", "V1 V2 V3\n" + BARE), ("k.rel", TRIANGLE)]
)
def test_a_matrix_without_names_needs_the_right_size(read, name, content):
    with pytest.warns(DataWarning, match="order of the data"):
        plain = read(name, content)
    assert type(plain) is np.ndarray
    assert_array_equal(plain, K)
    with pytest.warns(DataWarning, match="order of the data: a, b, c"):
        assert read(name, content, labels=list("abc")).loc["b", "c"] == 0.25
    with pytest.raises(InputError, match="its 3 lines, and the data have 2"):
        read(name, content, labels=list("ab"))


@pytest.mark.parametrize(
    ("name", "content", "ids", "message"),
    [
        ("k.txt", BARE.replace("0.5 1", "0.5 one"), None, "line 2, column 2: 'one'"),
        ("k.txt", BARE.replace("0.5 1", "0.9 1"), None, "not symmetric"),
        ("k.txt", BARE.replace("2 0.5", "two 0.5"), None, "line 1, column 1: 'two'"),
        ("k.txt", "3\n" + NAMED_ROWS.replace("2 0.5", "two 0.5"), None, "line 2, column 2"),
        ("k.txt", BARE + BARE, None, "6 × 3 numbers"),
        ("k.txt", "3\na 2 0.5 0\n" + "b 0.5 1 0.25\n", None, "announces 3 lines but has 2"),
        ("k.rel", "2\n0.5 1\n", IDS, "2 rows but k.rel.id names 3"),
        ("k.rel", TRIANGLE.replace(" 3", " nan"), IDS, "missing or infinite"),
        ("k.rel", TRIANGLE, IDS.replace("2", "1"), "several rows for '1'"),
        ("k.grm", PAIRS.replace("2 1 9 0.5\n", ""), IDS, "line 2: expected 2, 1"),
        ("k.grm", PAIRS.replace("3 3 9 3.0\n", ""), IDS, "ends within row 3"),
        ("k.grm.bin", bytes(20), IDS, "no matrix of 3 lines"),
    ],
)
def test_bad_matrices_are_refused(read, name, content, ids, message):
    with pytest.raises(InputError, match=message):
        read(name, content, ids)


def test_gcta_and_plink_agree(shared_data):
    folder = shared_data / "formats/gemma_gcta"
    expected = read_kinship(folder / "plink.rel")
    assert expected.loc["HG01105", "HG00650"] == -0.447202
    for name in ("plink.grm.bin", "plink.grm.gz", "plink.grm.id", "plink.grm.N.bin", "plink"):
        pd.testing.assert_frame_equal(read_kinship(folder / name), expected, atol=1e-5, rtol=0)


def test_gemma(shared_data):
    path = shared_data / "formats/gemma_gcta/mouse100.cXX.txt"
    with pytest.warns(DataWarning, match="does not name its 100 lines"):
        assert_array_equal(read_kinship(path), np.loadtxt(path))


def test_tassel(shared_data):
    path = shared_data / "formats/tassel/mdp_kinship.txt"
    kinship, expected = (
        read_kinship(path),
        pd.read_table(path, skiprows=1, header=None, index_col=0),
    )
    assert list(kinship.columns) == list(expected.index)
    assert_allclose(kinship, expected, rtol=1e-12)
