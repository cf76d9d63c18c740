"""The three readers accept the same spellings of a file."""

import bz2
import gzip
import lzma
import re
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

from fastarray import DataWarning, InputError
from fastarray.io import read_kinship, read_markers, read_table

LABELS = ["Köln", "007", "NA"]
VALUES = [[1.5, -0.25, 0.125], [-0.25, 2.0, 0.0], [0.125, 0.0, 1234.5]]
WIDE = "id,Köln,007,NA\nKöln,1.5,-0.25,0.125\n007,-0.25,2,0\nNA,0.125,0,1234.5\n"
LONG = "a,b,value\n" + "".join(
    f"{a},{b},{VALUES[i][j]}\n" for i, a in enumerate(LABELS) for j, b in enumerate(LABELS)
)


def read_long(path):
    return read_table(path, ["a", "b"]).to_pandas()


def as_r_writes(text):
    header, *rows = text.replace(",", " ").splitlines()
    return "\n".join([header, *(f'"{i}" {row}' for i, row in enumerate(rows, start=1))])


SPELLINGS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "decomposed accent": lambda text: text.replace("ö", "o\u0308", 1),
    "windows line ends": lambda text: text.replace("\n", "\r\n"),
    "mac line ends": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "aligned": lambda text: text.replace(",", "   ").replace("\n", " \n  "),
    "padded": lambda text: text.replace(",", " , "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "thousands": lambda text: text.replace("1234.5", '"1,234.5"'),
    "typeset minus": lambda text: text.replace("-", "−"),
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "empty column": lambda text: text.replace("\n", ",\n"),
    "empty header cell": lambda text: text.replace("\n", ",\n", 1),
    "title": lambda text: "Trial 7; spring\nYear,2024\n\n" + text,
    "comments": lambda text: f"# made by a script\n{text}# end\n",
    "header case": lambda text: text.replace("id,", "ID,").replace("a,b,value", "A,B , Value"),
    "row numbers": as_r_writes,
}


@pytest.fixture(params=[(read_long, LONG), (read_markers, WIDE), (read_kinship, WIDE)])
def read_changed(request, tmp_path):
    """Read a clean sample after a change to its text."""
    reader, text = request.param

    def read(change):
        content = change(text)
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path)

    return read


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_table(read_changed, spelling):
    table = read_changed(SPELLINGS[spelling])
    assert list(table.index) == list(table.columns) == LABELS
    assert_array_equal(table, VALUES)


def test_a_legacy_encoding_is_read_with_a_warning(read_changed):
    with pytest.warns(DataWarning, match="Windows-1252.*Köln"):
        assert list(read_changed(lambda text: text.encode("cp1252")).index) == LABELS


def test_blocks_join_up(read_changed, monkeypatch):
    monkeypatch.setattr("fastarray.io.text.table._BLOCK_CELLS", 1)
    assert_array_equal(read_changed(SPELLINGS["decimal commas"]), VALUES)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("tall", r"column '(value|NA)': 'tall' is not a finite number"),
        ("inf", "'inf' is not a finite"),
        ("1e999", "'1e999' is not a finite"),
        ("1_2", "'1_2' is not a finite"),
        ('"2,5"', "decimal comma, but"),
        ('"1,234"', "decimal comma or a thousands separator"),
        ("2,5", "the header has . columns but this row has"),
        ('"2', "unclosed quotation mark"),
    ],
)
def test_a_bad_cell_is_reported_with_its_line(read_changed, cell, message):
    with pytest.raises(InputError, match=f"line (6|12)\\b.*{message}"):
        read_changed(lambda text: "\n\n" + text.replace("1234.5", cell))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "is empty"),
        (lambda text: " \n\n", "is empty"),
        (lambda text: text.splitlines()[0], "no rows"),
        (lambda text: text.replace(",1234.5", ""), "this row has"),
        (lambda text: text.replace("\n007", "\n"), "label is missing"),
        (lambda text: gzip.compress(text.encode())[:-9], "incomplete gzip"),
        (lambda text: b"PK\x03\x04rest", "Excel workbook|'excel' extra"),
        (lambda text: bytes(range(256)), "binary"),
    ],
)
def test_unusable_files_are_refused(read_changed, change, message):
    with pytest.raises(InputError, match=message):
        read_changed(change)


def test_a_likely_code_for_missing_is_pointed_out(read_changed):
    with pytest.warns(DataWarning, match="'-999' was read as a number"):
        assert read_changed(lambda text: text.replace("1234.5", "-999")).iloc[2, 2] == -999


@pytest.mark.parametrize("reader", [read_long, read_markers, read_kinship])
@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_unreadable_paths_are_refused(reader, name, tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        reader(tmp_path / name)


def test_importing_does_not_load_pandas_or_xarray():
    code = (
        "import sys, fastarray.io, fastarray.kernels; print({'pandas', 'xarray'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
