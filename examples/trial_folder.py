"""Reading a trial from a folder: pheno.csv, and markers.csv or kinship.csv, perhaps gzipped.

pheno.csv is long: a column for each axis, lines first and traits last, then `value`.
"""

from pathlib import Path

import pandas as pd
import xarray as xr

import fastarray as fa


def _find(folder: Path, name: str) -> Path | None:
    return next(iter(sorted(folder.glob(f"{name}.csv*"))), None)


def read_trial(folder: Path) -> tuple[xr.DataArray, pd.DataFrame]:
    """The array and the kinship, for the lines that are in both."""
    pheno, markers, related = (_find(folder, name) for name in ("pheno", "markers", "kinship"))
    if pheno and markers:
        kinship = fa.kernels.genomic(fa.read_markers(markers))
    elif pheno and related:
        kinship = fa.read_kinship(related)
    else:
        raise SystemExit(f"{folder} must hold pheno.csv, and markers.csv or kinship.csv.")
    y = fa.read_table(pheno, [name for name in pd.read_csv(pheno, nrows=0) if name != "value"])
    lines = [line for line in y.indexes[y.dims[0]] if line in kinship.index]
    if not lines:
        raise SystemExit(f"No line of {pheno} has markers or a kinship. Use the same names.")
    if left_out := len(y) - len(lines):
        print(f"Leaving out {left_out} line(s) without markers or a kinship.")
    return y.loc[lines], kinship.loc[lines, lines]
