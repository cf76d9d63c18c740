"""The result of a fit, in the caller's names and labels."""

from fastarray.results.covariance import Covariance
from fastarray.results.fit import Fit

__all__ = ["Covariance", "Fit"]
