"""Principal components of a fit."""

from typing import Any

import numpy as np

from fastarray.arguments import whole_number
from fastarray.compute import threads
from fastarray.data.labels import Form, level_index, read_new_data
from fastarray.errors import InputError, warn
from fastarray.estimation.diagnostics import unknown_cells
from fastarray.estimation.estimate import Estimate
from fastarray.inference import imputation
from fastarray.inference.coefficients import mean_elsewhere
from fastarray.inference.components import principal_components
from fastarray.results.covariance import check_term
from fastarray.solvers import whole


class PCA:
    """The leading principal components of one replicate. It comes from `Fit.pca`.

    Attributes
    ----------
    variances : (n,) ndarray
        The eigenvalues, in decreasing order.
    explained_ratio : (n,) ndarray
        Each one's share of the total variance.
    """

    def __init__(self, estimate: Estimate, form: Form, n: int, term: int | str | None) -> None:
        self._estimate, self._form, grid = estimate, form, estimate.data.grid
        self._terms = estimate.cov.terms(estimate.point.theta, whole=True)
        if grid.ndim < 2 or any((0,) not in own.factors for own in self._terms):
            raise InputError(
                "PCA describes one level of axis 0, so it needs other axes apart from it."
            )
        chosen = range(len(self._terms)) if term is None else [check_term(estimate.cov, term)]
        shape, unknown = (
            (1, *grid.shape[1:]),
            np.asarray(unknown_cells(estimate.cov)[1].all(axis=0, keepdims=True)),
        )
        most = np.count_nonzero(np.broadcast_to(~unknown, shape))
        if whole_number(n, "The number of components", 1) > most:
            raise InputError(f"A replicate has only {most} components, and {n} were asked for.")

        def of_replicate(terms: list[Any]) -> list[Any]:
            return imputation.with_replicates([terms[t] for t in chosen], 1)

        def product(theta: np.ndarray) -> np.ndarray:
            probe = np.random.default_rng(0).standard_normal((1, *shape)) * ~unknown
            terms = of_replicate(estimate.cov.terms(theta, whole=True))
            return whole.multiply(terms, probe) * ~unknown

        if estimate.confounding is not None and estimate.confounding.moves(product).any():
            warn(
                "These components depend on parameters of the covariance that the design cannot "
                "separate, which the fit's warnings name. An equally good fit would give others."
            )
        self._found = principal_components(of_replicate(self._terms), unknown, shape, n)
        self.variances = self._found.variances
        self.explained_ratio = self.variances / self._found.total

    def component(self, i: int) -> Any:
        """One component, of length 1.

        Parameters
        ----------
        i : int
            0 is the leading one.

        Returns
        -------
        (m_1, …, m_d) ndarray, or labelled like the data
        """
        if not (
            isinstance(i, int | np.integer) and -len(self.variances) <= i < len(self.variances)
        ):
            raise InputError(
                f"There is no component {i!r} among the {len(self.variances)} computed."
            )
        grid = self._estimate.data.grid
        return self._form.labelled(self._found.component(i), grid.names[1:], grid.labels[1:])

    def loadings(self, axis: Any) -> Any:
        """One axis's part of each component, which is the outer product of these parts.

        Parameters
        ----------
        axis : int, str, or a tuple of them for joined axes

        Returns
        -------
        (m, n) ndarray, or a DataFrame for labelled data
        """
        grid = self._estimate.data.grid
        axes = grid.axes(axis)
        if axes not in self._found.loadings:
            known = " and ".join(map(grid.describe, self._found.loadings))
            raise InputError(
                f"These components separate over {known} only. For a sum of terms, "
                "pca(n, term=…) gives the loadings of one."
            )
        if self._form.kind == "array":
            return self._found.loadings[axes].copy()
        import pandas as pd

        columns = pd.RangeIndex(len(self.variances), name="component")
        return pd.DataFrame(self._found.loadings[axes], level_index(grid, axes), columns)

    def transform(self, y: Any = None, *, mean: Any = None) -> Any:
        """Scores: their conditional means, where cells are missing.

        They project the centred data, noise included, even on the components of one term.

        Parameters
        ----------
        y : (k, m_1, …, m_d) array_like, DataFrame or DataArray, optional
            Arrays, taken as independent. By default, the fitted data with their fitted
            covariance along axis 0.
        mean : optional
            As in `Fit.impute`.

        Returns
        -------
        (k, n) ndarray, or labelled like the data
        """
        estimate, terms, form = self._estimate, self._terms, self._form
        data, sources = estimate.data, {}
        with threads.limit(estimate.options.threads):
            if y is not None:
                new = read_new_data(y, data.grid, new_replicates=True)
                data, form, sources = new.data, new.form, {0: np.full(new.data.grid.shape[0], -1)}
                terms = imputation.with_replicates(terms, data.grid.shape[0])
            centre = mean_elsewhere(estimate, data.grid, sources, mean)
            scores = self._found.scores(
                imputation.condition(estimate, terms, data.in_memory, centre).mean()
            )
        return form.labelled(scores, [data.grid.names[0], "component"], [data.grid.labels[0], None])
