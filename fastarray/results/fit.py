"""The object that `fit` returns."""

import math
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from fastarray.compute import threads
from fastarray.estimation.diagnostics import boundaries
from fastarray.estimation.estimate import Estimate
from fastarray.inference import imputation
from fastarray.inference.coefficients import coefficients, dimensions, fitted_mean, mean_elsewhere
from fastarray.labels import Form, read_new_data
from fastarray.mean.base import LinearTerm
from fastarray.results.covariance import Covariance


class Fit:
    """A fitted array normal model. It comes from `fastarray.fit`.

    Attributes
    ----------
    loglik : float
        Of the observed cells, with every constant and without any penalty; for REML, the
        restricted log-likelihood as nlme and SAS define it.
    loglik_se : float
        The Monte Carlo error of `loglik`: 0 where it is exact.
    converged : bool
    n_iter : int
        The number of accepted steps.
    n_evaluations : int
        The number of times that the covariance was factorised or solved with.
    history : (n_iter,) ndarray
        The objective, penalties included, after each accepted step.
    method, solver : str
        What ran.
    n_obs, n_params : int
        Observed cells; free parameters of the mean and the covariance.
    aic, bic : float
        For REML, BIC counts the observed cells less the parameters of the mean.
    covariance : Covariance
    warnings : list of str
        Every warning that the fit gave.
    """

    def __init__(self, estimate: Estimate, form: Form, warnings: list[str]) -> None:
        self._estimate, self._form, self.warnings = estimate, form, warnings
        outcome = estimate.outcome
        self.loglik, self.loglik_se = outcome.loglik, outcome.loglik_se
        self.converged, self.history = outcome.converged, np.array(outcome.history)
        self.n_iter, self.n_evaluations = len(outcome.history), outcome.n_evaluations
        self.method, self.solver = estimate.options.method, outcome.solver
        self.n_obs, self.n_params = outcome.n_obs, outcome.n_mean_params + outcome.n_cov_params
        contrasts = self.n_obs - (outcome.n_mean_params if self.method == "reml" else 0)
        self.aic = -2 * self.loglik + 2 * self.n_params
        self.bic = -2 * self.loglik + math.log(contrasts) * self.n_params
        self.covariance = Covariance(estimate.cov, estimate.point.theta, form)

    def _threads(self) -> AbstractContextManager[None]:
        return threads.limit(self._estimate.options.threads)

    @property
    def boundary(self) -> list[str]:
        """What lies on the boundary of the parameter space; empty for an interior fit."""
        return boundaries(self._estimate.cov, self._estimate.point.theta)

    @property
    def mean(self) -> Any:
        """The fitted mean, broadcastable to `y`; NaN where no observation determines it."""
        return self._form.like_data(fitted_mean(self._estimate), self._estimate.data.grid)

    @property
    def coef(self) -> list[Any]:
        """Each term's coefficients. `Additive` and `Regression` have one term for each axis."""
        grid, reported = self._estimate.data.grid, []
        for index, term in enumerate(self._estimate.mean.terms):
            own = coefficients(self._estimate, index)
            if isinstance(term, LinearTerm):
                reported.append(self._form.labelled(np.asarray(own), *dimensions(term)))
            else:
                reported.append(
                    [
                        self._form.labelled(
                            matrix, [grid.names[k], "component"], [grid.labels[k], None]
                        )
                        for k, matrix in enumerate(own, 1)
                    ]
                )
        return reported

    def impute(self, y: Any = None, return_std: bool = False, *, mean: Any = None) -> Any:
        """Fill the missing cells with their conditional means.

        Parameters
        ----------
        y : (n, m_1, …, m_d) array_like, DataFrame or DataArray, optional
            Other data to fill in; by default, the fitted data. If axis 0 is ``Identity``, these
            are any number of new replicates; otherwise they have the fitted levels.
        return_std : bool
            Whether to return conditional standard deviations too. They take the estimates as
            known, and are 0 in observed cells.
        mean : optional
            For new replicates, where the mean has covariates: the fitted mean model with their
            covariates, or the values of their mean.

        Returns
        -------
        values, or (values, std)
            Of the same kind and shape as the data, with observed cells unchanged.
        """
        estimate = self._estimate
        with self._threads():
            if y is None:
                own = mean_elsewhere(estimate, estimate.data.grid, {}, mean)
                results = imputation.impute(estimate, estimate.data, own, return_std)
                shaped = [
                    self._form.like_data(x, estimate.data.grid) for x in results if x is not None
                ]
            else:
                replicates = imputation.has_replicates(estimate)
                new = read_new_data(y, estimate.data.grid, replicates)
                sources = {0: np.full(len(new.data.values), -1)} if replicates else {}
                own = mean_elsewhere(estimate, new.data.grid, sources, mean)
                results = imputation.impute(estimate, new.data, own, return_std)
                shaped = [new.restore(x) for x in results if x is not None]
        return tuple(shaped) if return_std else shaped[0]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<fastarray.Fit: {self.covariance!r}; loglik {self.loglik:.3f}; {state}>"
