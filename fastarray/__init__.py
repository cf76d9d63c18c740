"""Array (tensor) normal models for data with missing cells."""

from fastarray.errors import ConvergenceWarning, DataWarning, InputError

__version__ = "0.1.0"

__all__ = ["ConvergenceWarning", "DataWarning", "InputError"]
