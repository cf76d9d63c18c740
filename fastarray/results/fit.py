"""The object that `fit` returns."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from fastarray.arguments import whole_number
from fastarray.compute import threads
from fastarray.data.labels import Form, read_new_data
from fastarray.errors import InputError
from fastarray.estimation.degeneracy import boundaries
from fastarray.estimation.estimate import Estimate
from fastarray.inference import imputation
from fastarray.inference.calibration import Calibration
from fastarray.inference.coefficients import coefficients, fitted_mean, mean_elsewhere
from fastarray.inference.criteria import information_criteria
from fastarray.inference.hypothesis import run_test
from fastarray.inference.manova import STATISTICS
from fastarray.inference.prediction import predict
from fastarray.inference.restrictions import read_hypothesis
from fastarray.inference.standard_errors import StandardErrors
from fastarray.mean.base import LinearTerm
from fastarray.mean.formula import Formula
from fastarray.results import signal, summary, tables
from fastarray.results.covariance import Covariance, find_components
from fastarray.results.draws import label_draws
from fastarray.results.pca import PCA
from fastarray.results.prediction import Prediction
from fastarray.results.residuals import labelled_residuals


class Fit:
    """A fitted array normal model. It comes from `fastarray.fit` or `fastarray.load`.

    The constructor is private.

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

    # The writer lies in `storage`, a layer above this one, so the package sets it.
    _write: ClassVar[Callable[["Fit", str | os.PathLike[str]], None]]
    _predict = staticmethod(predict)
    _sample = staticmethod(imputation.sample)

    def __init__(self, estimate: Estimate, form: Form, warnings: list[str]) -> None:
        self._estimate, self._form, self.warnings = estimate, form, warnings
        self._errors = StandardErrors(estimate)
        outcome = estimate.outcome
        self.converged = outcome.converged
        self.n_iter, self.n_evaluations = outcome.n_iter, outcome.n_evaluations
        self.method, self.solver = estimate.options.method, outcome.solver
        self.n_obs, self.n_params = outcome.n_obs, outcome.n_params
        self.covariance = Covariance(estimate, form)

    def _threads(self) -> AbstractContextManager[None]:
        return threads.limit(self._estimate.options.threads)

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self._estimate)

    def _allowance(self, plug_in: bool, is_needed: bool) -> Calibration | None:
        if not isinstance(plug_in, bool | np.bool_):
            raise InputError(f"plug_in must be True or False, not {plug_in!r}.")
        return self._calibration if is_needed and not plug_in else None

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood. An iterative fit computes it when it is first needed."""
        return float(self._estimate.outcome.loglik)

    @cached_property
    def loglik_se(self) -> float:
        """The Monte Carlo error of `loglik`."""
        return float(self._estimate.outcome.loglik_se)

    @cached_property
    def history(self) -> np.ndarray:
        """(n_iter,): the objective after each accepted step."""
        return np.array(self._estimate.outcome.history)

    @cached_property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return information_criteria(self._estimate)[0]

    @cached_property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return information_criteria(self._estimate)[1]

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
        """Each term's coefficients. `Additive` and `Regression` have one term for each axis.

        A formula is one term, with a Series. Coefficients that the observed cells do not determine
        are NaN, and `coef_table` says why.
        """
        if isinstance(self._estimate.mean.spec, Formula):
            return [tables.formula_coefficients(self._estimate)]
        grid, reported = self._estimate.cells, []
        for index, term in enumerate(self._estimate.mean.terms):
            own = coefficients(self._estimate, index)
            if isinstance(term, LinearTerm):
                reported.append(self._form.labelled(np.asarray(own), *term.dimensions()))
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

    def impute(
        self, y: Any = None, return_std: bool = False, *, mean: Any = None, plug_in: bool = True
    ) -> Any:
        """Fill the missing cells with their conditional means.

        Parameters
        ----------
        y : (n, m_1, …, m_d) array_like, DataFrame or DataArray, optional
            Other data to fill in; by default, the fitted data. If axis 0 is ``Identity``, these
            are any number of new replicates; otherwise they have the fitted levels.
        return_std : bool
            Whether to return conditional standard deviations too. They are 0 in observed
            cells. The iterative solver simulates them, to about 5%.
        mean : optional
            For new replicates, where the mean has covariates: the fitted mean model with their
            covariates, or the values of their mean.
        plug_in : bool
            Whether the standard deviations take the estimates as known, which makes intervals too
            narrow where data are few. If False, value ± 1.96 std is a 95% prediction interval that
            allows for their error. On small data, the first such call takes ten or twenty refits.

        Returns
        -------
        values, or (values, std)
            Of the same kind and shape as the data, with observed cells unchanged. For records, the
            array over the axes, without the effects of further columns such as blocks.
        """
        estimate = self._estimate
        with self._threads():
            allowance = self._allowance(plug_in, return_std)
            data, sources = estimate.data, {}
            restore: Any = partial(self._form.like_data, grid=data.grid)
            if y is not None:
                replicates = imputation.has_replicates(estimate)
                new = read_new_data(y, data.grid, replicates)
                data, restore = new.data, new.restore
                sources = {0: np.full(data.grid.shape[0], -1)} if replicates else {}
            mean_of = partial(mean_elsewhere, grid=data.grid, sources=sources, given=mean)
            results = imputation.impute(
                estimate, data, mean_of(estimate), return_std, True, allowance, mean_of
            )
            shaped = [restore(x) for x in results]
        return tuple(shaped) if return_std else shaped[0]

    def residuals(self) -> Any:
        """Each observation less its prediction from all the others, over that error's deviation.

        The prediction estimates the mean anew, and takes the fitted covariance as known. Under the
        model, residuals are standard normal. For an array that is too large to factorise, their
        standard deviations are simulated, to about 5%.

        Returns
        -------
        (m_0, …, m_d) ndarray, DataFrame or DataArray
            Of the same kind as the data. For records, an (n_rows,) Series with the index of their
            frame, or a DataFrame with a column for each value column. NaN where there is no
            value, or where the mean fits it exactly.
        """
        with self._threads():
            return labelled_residuals(self._estimate, self._form)

    def sample(self, n: int, seed: int = 0) -> Any:
        """Draw completed arrays given the observed cells, for multiple imputation.

        The draws take the estimates as known, as `impute` does, and have its means and standard
        deviations. Rubin's rules also need the estimates to vary, so for those draw from fits to
        bootstrap samples, as the manual's page on prediction shows.

        Parameters
        ----------
        n : int
        seed : int
            The same `n` and `seed` give the same draws, to rounding, on any number of threads.

        Returns
        -------
        (n, …) ndarray, or a DataArray with a first dimension ``draw``
            Frames are stacked under an index level ``draw``, so that ``.loc[i]`` is one of them.
            Observed cells are unchanged, and a cell is NaN where `impute` gives it no value or no
            standard deviation. For records, these are the arrays that `impute` describes. Data
            that were fitted in chunks are brought into memory.
        """
        n, seed = whole_number(n, "n", 1), whole_number(seed, "seed", 0)
        with self._threads():
            draws = self._sample(self._estimate, n, seed)
        return label_draws(draws, self._form, self._estimate.cells)

    def predict(
        self,
        levels: Mapping[Any, Any] | None = None,
        *,
        kernels: Mapping[Any, Any] | None = None,
        mean: Any = None,
        noise: bool = True,
        variance: bool = True,
        plug_in: bool = True,
    ) -> Prediction:
        """Predict at levels that were not in the data, on any axes with a kernel.

        Parameters
        ----------
        levels : dict from axis to labels, optional
            The levels to report on those axes, old or new; other axes keep all theirs. By
            default, the levels that the kernels know and the data lack, or, if there are none,
            those of the data.
        kernels : dict from axis to matrix, optional
            A larger kernel with the fitted levels and new ones: labelled, or with the fitted
            levels first. Give a list where an axis has several distinct kernels.
        mean : optional
            Where the mean has covariates that it lacks for the new levels: the fitted mean model
            with covariates for the reported levels, or the values of their mean.
        noise : bool
            If False, predict the mean plus the signal (see `cov.Term`), with variances that
            include the error of the mean. By default the signal is every term with a kernel,
            without its λI.
        variance : bool
            Whether to compute variances and reliabilities, which cost more than the means.
        plug_in : bool
            As in `impute`. False needs `noise`, and leaves the reliabilities as they are.

        Returns
        -------
        Prediction
        """
        with self._threads():
            if (allowance := self._allowance(plug_in, variance)) and not noise:
                raise InputError(
                    "plug_in=False is for observations, on which its intervals are checked, and "
                    "noise=False predicts what is never observed. Leave out one of them."
                )
            arguments = levels, kernels, mean, noise, variance, allowance
            grid, values, errors, prior = self._predict(self._estimate, *arguments)
            if not noise:
                signal.warn_if_all_signal(self._estimate.cov)
            known = signal.identified_errors(
                self._estimate, errors, lambda own: self._predict(own, *arguments)[1:], noise
            )
        wrap = partial(self._form.for_other_levels().like_data, grid=grid)
        if errors is None or known is None:
            return Prediction(wrap(values), None, None, None)
        reliability = np.clip(1 - known / np.where(prior > 0, prior, np.nan), 0.0, 1.0)
        errors = errors if noise else known
        return Prediction(*map(wrap, (values, errors, np.sqrt(errors), reliability)))

    def blup(self, axes: Any, *, weights: Mapping[Any, Any] | None = None) -> Any:
        """Best linear unbiased predictions for the levels of some axes, such as genetic values.

        Parameters
        ----------
        axes : int, str, or a list of them
        weights : dict from axis to weights, optional
            For other axes: a number for each level, or a dict or Series by label, in which absent
            levels get 0. They are used as given, so those of a mean should add up to 1. An axis
            without weights is averaged over, where the data determine it.

        Returns
        -------
        DataFrame
            A row for each combination of levels. ``value`` is the mean plus the signal, and
            ``n_obs`` counts the observed cells that have weight. ``std`` and ``reliability`` are
            those of the level's difference from the average level, with the error of the mean
            and with the covariance taken as known. ``rank`` is 1 for the highest value. Lines are
            compared within each trait or environment that has rows of its own.
        """
        with self._threads():
            return tables.blup_table(self._estimate, axes, weights)

    def test(
        self,
        L: Any,
        term: int = 0,
        M: Any = None,
        *,
        bootstrap: int = 0,
        seed: int = 0,
        executor: Any = None,
    ) -> Any:
        """Test ``M' B L' = 0`` for a linear term of the mean.

        B is the term's coefficients as an (m, q) matrix, with the covariates of axis 0 as columns
        and everything else, in C order, as rows; q is 1 for `Cells` and `Additive`. A
        formula's coefficients are one row. The test uses the REML estimate of the covariance,
        whichever method was fitted. Where empty cells leave only a part of the hypothesis
        estimable, that part is tested, with a `DataWarning`; if none is, it is an `InputError`.

        Parameters
        ----------
        L : (r, q) array_like
        term : int
            The position in `coef`.
        M : (m, s) array_like, optional
            By default, the identity.
        bootstrap : int
            The number of draws for a parametric bootstrap; none by default.
        seed : int
        executor : optional
            Runs the bootstrap's fits: a `concurrent.futures.Executor` or a Dask client.

        Returns
        -------
        DataFrame
            Rows ``wilks``, ``pillai``, ``hotelling_lawley`` and ``roy``; columns ``statistic``,
            ``F``, ``df1``, ``df2``, ``p_value`` and, on request, ``p_bootstrap``. Roy's F is an
            upper bound, so its ``p_value`` comes from the distribution of the root itself.

        Warns
        -----
        DataWarning
            If the residuals contradict the model's variance of what is tested, or the sample is
            too small for the F approximations. Also if the design leaves that variance unknown,
            in which case the table is NaN.
        """
        import pandas as pd

        draws, seed = whole_number(bootstrap, "bootstrap", 0), whole_number(seed, "seed", 0)
        with self._threads():
            hypothesis = read_hypothesis(self._estimate, L, term, M)
            table = run_test(self._estimate, hypothesis, draws, seed, executor)
        columns = ["statistic", "F", "df1", "df2", "p_value", "p_bootstrap"]
        return pd.DataFrame(table, list(STATISTICS), columns[: table.shape[1]])

    def coef_table(
        self, term: int | None = None, level: float = 0.95, *, df: str = "satterthwaite"
    ) -> Any:
        """The coefficients of the mean, with standard errors and intervals.

        After ML, the errors are those of REML's covariance, unless the sample is large.

        Parameters
        ----------
        term : int, optional
            The position in `coef`; by default, every linear term.
        level : float
            The intervals' coverage.
        df : {"satterthwaite", "kenward-roger"}
            The degrees of freedom. The second needs REML, and also widens the standard errors.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``std_error``, ``lower``, ``upper``, ``df``, ``t``,
            ``p_value``, and a ``note`` that says why a row has no standard error, or a
            doubtful one.

        Warns
        -----
        DataWarning
            If the residuals contradict the model's variance of a coefficient.
        """
        with self._threads():
            return tables.coefficient_table(self._errors.of_mean(df), term, level, df)

    def coef_covariance(self) -> Any:
        """The covariance of the coefficients, with the covariance of the data taken as known.

        Returns
        -------
        DataFrame
            The rows of `coef_table` on both sides.
        """
        with self._threads():
            return tables.coefficient_covariance(self._errors.of_mean())

    def means(
        self,
        factors: Any,
        *,
        by: Any = None,
        against: Any = None,
        level: float = 0.95,
        df: str = "satterthwaite",
    ) -> Any:
        """Least-squares means, or their differences from one level.

        The mean's other factors are averaged over with equal weights, and its covariates take
        their mean over the observations.

        Parameters
        ----------
        factors : str or list of str
            Columns or axes that the mean depends on.
        by : str or list of str, optional
            Others, each level of which gets its own means and differences.
        against : label, or tuple of labels, optional
            The level of `factors` to subtract, such as the placebo.
        level, df
            As in `coef_table`.

        Returns
        -------
        DataFrame
            Rows by `by` and `factors`. Columns ``estimate``, ``std_error``, ``df``, ``lower``,
            ``upper``, ``p_value`` (not adjusted for multiplicity), and a ``note`` on any NaN.
        """
        axes, groups = tables.read_factors(self._estimate, factors, by)
        with self._threads():
            return tables.means_table(self._errors.of_mean(df), axes, groups, against, level, df)

    def anova(self, *, df: str = "satterthwaite") -> Any:
        """A type III test of each term of a formula, whichever way its factors are coded.

        Parameters
        ----------
        df : {"satterthwaite", "kenward-roger"}

        Returns
        -------
        DataFrame
            Columns ``F``, ``df1``, ``df2``, ``p_value``, and a ``note`` where empty cells or
            aliased columns leave only a part of the term to test.
        """
        if not isinstance(self._estimate.mean.spec, Formula):
            raise InputError("anova() tests the terms of a formula. For this mean, use test().")
        with self._threads():
            return tables.anova_table(self._errors.of_mean(df), df)

    def covariance_table(self, level: float = 0.95) -> Any:
        """The parameters of the covariance as `covariance` reports them, with standard errors.

        Parameters
        ----------
        level : float
            The intervals' coverage. They stay within each parameter's range.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``std_error``, ``lower``, ``upper``, and a ``note`` that says
            why a row has no standard error.
        """
        with self._threads():
            return tables.covariance_table(self._errors.of_theta(), level)

    def components(self, level: float = 0.95) -> Any:
        """Every term's variances and correlations, in the data's units, with standard errors.

        A term has a variance for each cell of the axes on which it varies. With a kernel it is
        that among the observed levels, so it does not depend on how markers are coded.

        Parameters
        ----------
        level : float
            The intervals' coverage.

        Returns
        -------
        DataFrame
            Rows by ``term``, ``axis`` and ``parameter``; the columns of `covariance_table`.
            An axis of more than 50 levels has no rows for correlations. Where standard errors
            would take far longer than the fit, they are NaN, and the note says so.
        """
        with self._threads():
            return tables.component_table(
                self._estimate, self._errors.of_theta_if_affordable(), level
            )

    def correlations(self, axis: Any, term: int | str = 0, level: float = 0.95) -> Any:
        """The correlations between the levels of one axis in one term, with standard errors.

        Parameters
        ----------
        axis : int, str, or a tuple of them for joined axes
        term : int or str
        level : float

        Returns
        -------
        DataFrame
            A row for each pair of levels, with the columns of `covariance_table`.
        """
        components = find_components(self._estimate.cov, axis, term)
        with self._threads():
            return tables.correlation_table(self._errors.of_theta(), components, level)

    def heritability(self, axis: Any = None, level: float = 0.95) -> Any:
        """The signal's share of the variance among the observed levels of an axis.

        Only the λI on this axis is left out of the signal. That of a kernel on another axis
        counts here, and a note says so, since `blup` leaves it out.

        Parameters
        ----------
        axis : int or str, optional
            By default, the first with a kernel; or else, and for `cov.trial`, axis 0.
        level : float

        Returns
        -------
        DataFrame
            A row for each cell of the other axes, with the columns of `covariance_table`.
        """
        with self._threads():
            return tables.heritability_table(
                self._estimate, self._errors.of_theta_if_affordable(), axis, level
            )

    def pca(self, n: int, term: int | str | None = None) -> PCA:
        """The leading principal components of the covariance of one level of axis 0.

        Parameters
        ----------
        n : int
        term : int or str, optional
            One term of a sum, such as the genetic one; by default, the whole covariance.

        Returns
        -------
        PCA
        """
        with self._threads():
            return PCA(self._estimate, self._form, n, term)

    def summary(self, standard_errors: bool | None = None) -> str:
        """The fit as a page of text: the model, its estimates and any warnings.

        Parameters
        ----------
        standard_errors : bool, optional
            Whether to tabulate estimates with their errors. By default, if that is quick.

        Returns
        -------
        str
        """
        with self._threads():
            if standard_errors is None:
                standard_errors = summary.can_afford_errors(self._estimate)
            errors = self._errors if standard_errors else None
            return summary.summarise(self._estimate, errors, self.warnings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data and kernels, to one file that `fastarray.load` reads.

        A fit that was made in chunks is saved without its Dask array.

        Parameters
        ----------
        path : str or path-like
        """
        self._write(path)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_errors": StandardErrors(self._estimate)}

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        if self._estimate.outcome.closing.is_known:
            state = f"loglik {self.loglik:.3f}; {state}"
        return f"<fastarray.Fit: {self.covariance!r}; {state}>"
