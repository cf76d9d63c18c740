"""Array (tensor) normal models for data with missing cells."""

from fastarray import cov, kernels, mean, plot
from fastarray.algebra import fold, mode_product, rvec, tucker_product, unfold
from fastarray.api import fit
from fastarray.comparison import compare
from fastarray.cov.recipe import Trial as _Trial
from fastarray.data.records import Records
from fastarray.distribution import ArrayNormal
from fastarray.errors import ConvergenceWarning, DataWarning, InputError
from fastarray.io import (
    from_long,
    read_genomic_kernel,
    read_kinship,
    read_markers,
    read_records,
    read_table,
)
from fastarray.recipes.completion import complete
from fastarray.recipes.plots import plot_terms as _plot_terms
from fastarray.recipes.trial import trial_terms as _trial_terms
from fastarray.results import Fit
from fastarray.storage.archive import load
from fastarray.storage.archive import save as _save
from fastarray.validation import cross_validate
from fastarray.version import __version__ as __version__

# Public names that do their work in a layer above their own, which they may not import.
Fit._write = _save
_Trial.rule, _Trial.rule_for_plots = _trial_terms, _plot_terms

__all__ = [
    "ArrayNormal",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "Records",
    "compare",
    "complete",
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
    "read_records",
    "read_table",
    "rvec",
    "tucker_product",
    "unfold",
]
