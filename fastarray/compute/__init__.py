"""Compiled kernels and threading: arrays in C order go in and come out, float64 by default.

Numba is slow to import, so a kernel's module loads when the kernel is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastarray.compute.block_diagonal import BlockDiagonal, BlockLayout
    from fastarray.compute.blocks import BlockInverses, solve_with
    from fastarray.compute.inverse import independent_columns, inverse_of, invert, padded_square
    from fastarray.compute.lanes import LaneGroups, LaneSolver, cross_scatters
    from fastarray.compute.matrices import submatrix, symmetrise
    from fastarray.compute.products import cross_scatter, gram, matmul, mode_product, precision_of
    from fastarray.compute.recurrence import recur
    from fastarray.compute.spectral_blocks import SpectralBlock
    from fastarray.compute.stored_blocks import StoredInverses
    from fastarray.compute.vectors import (
        clear,
        combine,
        compress,
        expand,
        product_entries,
        row_dots,
        split_missing,
    )

_HOMES = {
    "BlockDiagonal": "block_diagonal",
    "BlockInverses": "blocks",
    "BlockLayout": "block_diagonal",
    "LaneGroups": "lanes",
    "LaneSolver": "lanes",
    "cross_scatters": "lanes",
    "SpectralBlock": "spectral_blocks",
    "StoredInverses": "stored_blocks",
    "clear": "vectors",
    "product_entries": "vectors",
    "combine": "vectors",
    "compress": "vectors",
    "expand": "vectors",
    "row_dots": "vectors",
    "split_missing": "vectors",
    "submatrix": "matrices",
    "symmetrise": "matrices",
    "cross_scatter": "products",
    "independent_columns": "inverse",
    "gram": "products",
    "inverse_of": "inverse",
    "invert": "inverse",
    "matmul": "products",
    "mode_product": "products",
    "padded_square": "inverse",
    "precision_of": "products",
    "recur": "recurrence",
    "solve_with": "blocks",
}

__all__ = [
    "BlockDiagonal",
    "BlockInverses",
    "BlockLayout",
    "LaneGroups",
    "LaneSolver",
    "SpectralBlock",
    "StoredInverses",
    "clear",
    "combine",
    "compress",
    "cross_scatter",
    "cross_scatters",
    "expand",
    "gram",
    "independent_columns",
    "inverse_of",
    "invert",
    "matmul",
    "mode_product",
    "padded_square",
    "precision_of",
    "product_entries",
    "recur",
    "row_dots",
    "solve_with",
    "split_missing",
    "submatrix",
    "symmetrise",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]
