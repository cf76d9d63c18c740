"""Tables, markers and kinship, from files and data frames."""

from fastarray.io.long import from_long, read_table
from fastarray.io.matrices import read_kinship, read_markers
from fastarray.io.writing import write_long as write_long

__all__ = ["from_long", "read_kinship", "read_markers", "read_table"]
