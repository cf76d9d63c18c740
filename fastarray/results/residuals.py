"""Residuals in the form that the data had."""

from typing import Any

import numpy as np

from fastarray.data.labels import Form
from fastarray.estimation.estimate import Estimate
from fastarray.inference.residuals import leave_one_out


def labelled_residuals(estimate: Estimate, form: Form) -> Any:
    """An array like the data, or for records an entry for each row."""
    data, _, standardised = leave_one_out(estimate)
    if form.rows is not None:
        return form.rows.of_fitted(np.array(data.cells)).table(standardised)
    array = np.full(estimate.cells.shape, np.nan)
    array[data.cells] = standardised
    return form.like_data(array, estimate.cells)
