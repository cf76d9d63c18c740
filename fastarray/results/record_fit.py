"""What differs in a fit whose data the solver took as a list of observations."""

from typing import Any

import numpy as np

from fastarray.data.labels import Form
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference.records import cells, predictions
from fastarray.results.fit import Fit
from fastarray.results.pca import PCA

_NEEDS_ARRAY = (
    "needs an array with plain terms: one value in each cell, no further columns, and no scale=, "
    "by= or times="
)


class RecordFit(Fit):
    """A `Fit` to records that form no array, or with terms that are no Kronecker products."""

    _estimate: RecordEstimate
    _predict = staticmethod(predictions.predict)  # type: ignore[assignment]
    _sample = staticmethod(predictions.sample)  # type: ignore[assignment]

    @property
    def mean(self) -> Any:
        grid = self._estimate.cells
        return self._form.like_data(
            cells.Cells(self._estimate, grid).mean.reshape(grid.shape), grid
        )

    def impute(
        self, y: Any = None, return_std: bool = False, *, mean: Any = None, plug_in: bool = True
    ) -> Any:
        if y is not None:
            raise InputError(f"Imputing other data {_NEEDS_ARRAY}. Fit those data, with init=.")
        with self._threads():
            allowance = self._allowance(plug_in, return_std)
            grid, values, variances, _ = predictions.predict(
                self._estimate, {}, None, mean, True, return_std, allowance, is_mean_known=True
            )
        values = self._form.like_data(values, grid)
        return (
            values
            if variances is None
            else (values, self._form.like_data(np.sqrt(variances), grid))
        )

    def pca(self, n: int, term: int | str | None = None) -> PCA:
        raise InputError(f"PCA {_NEEDS_ARRAY}. covariance.factor() gives each matrix.")


def as_fit(estimate: Estimate, form: Form, warnings: list[str]) -> Fit:
    """The result that suits an estimate."""
    return (RecordFit if isinstance(estimate, RecordEstimate) else Fit)(estimate, form, warnings)
