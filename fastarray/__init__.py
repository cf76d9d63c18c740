"""Array (tensor) normal models for data with missing cells."""

from fastarray import cov, kernels, mean, plot
from fastarray.algebra import fold, mode_product, rvec, tucker_product, unfold
from fastarray.api import fit
from fastarray.comparison import compare
from fastarray.distribution import ArrayNormal
from fastarray.errors import ConvergenceWarning, DataWarning, InputError
from fastarray.io import from_long, read_genomic_kernel, read_kinship, read_markers, read_table
from fastarray.io.saved import load
from fastarray.results import Fit
from fastarray.validation import cross_validate

__version__ = "0.1.0"

__all__ = [
    "ArrayNormal",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "compare",
    "cov",
    "cross_validate",
    "fit",
    "fold",
    "from_long",
    "kernels",
    "load",
    "mean",
    "mode_product",
    "plot",
    "read_genomic_kernel",
    "read_kinship",
    "read_markers",
    "read_table",
    "rvec",
    "tucker_product",
    "unfold",
]
