"""Tables, markers and kinship, from files and data frames."""

from fastarray.io.kinship import read_kinship
from fastarray.io.long import from_long
from fastarray.io.markers import read_genomic_kernel, read_markers
from fastarray.io.phenotypes import read_table

__all__ = ["from_long", "read_genomic_kernel", "read_kinship", "read_markers", "read_table"]
