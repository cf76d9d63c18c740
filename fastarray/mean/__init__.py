"""Models for the mean. Terms add with ``+``."""

from fastarray.mean.cells import Additive, Cells, Zero
from fastarray.mean.growth import Growth
from fastarray.mean.parafac import Parafac
from fastarray.mean.regression import Regression

__all__ = ["Additive", "Cells", "Growth", "Parafac", "Regression", "Zero"]
