"""A scikit-learn transformer that imputes with an array normal model."""

from typing import Any, Self

import numpy as np

from fastarray.api import fit
from fastarray.errors import (
    InputError,
    list_some,
    warn,
)
from fastarray.recipes.replicates import best_fit
from fastarray.results import Fit

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'fastarray.sklearn needs the extra "sklearn". In a clone, run: pip install ".[sklearn]"'
    ) from error

__all__ = ["ArrayImputer"]

# Imputed values settle long before the likelihood does.
_TOL_PER_CELL = 1e-6


class ArrayImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill NaN with its conditional mean, treating each row as an independent array.

    By default the data choose, by corrected AIC, between a separable covariance and one matrix
    over all the cells, both with shrinkage, and, where rows are few, simpler models too:
    an additive mean, the columns' means, or one mean for all.

    Parameters
    ----------
    shape : tuple of int, optional
        The shape of one row, in C order. By default, a row is a vector.
    cov, mean : optional
        A model as in `fastarray.fit`, for the array (n_samples, *shape), in place of that choice.
    threads : int, optional
        By default, every core.

    Attributes
    ----------
    fit_ : Fit or None
        The chosen fit; None where the data have no variation to model.
    fallback_ : (n_features,) ndarray
        For cells that the fit cannot give: the column's mean, or else the mean of all values.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> rows = np.random.default_rng(0).normal(size=(40, 6))
    >>> rows[0, 0] = np.nan
    >>> bool(np.isfinite(ArrayImputer(shape=(3, 2)).fit_transform(rows)).all())
    True
    """

    def __init__(
        self,
        shape: tuple[int, ...] | None = None,
        *,
        cov: Any = None,
        mean: Any = None,
        threads: int | None = None,
    ) -> None:
        self.shape, self.cov, self.mean, self.threads = shape, cov, mean, threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _arrays(self, X: Any, reset: bool) -> np.ndarray:
        rows = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        shape = np.atleast_1d(rows.shape[1] if self.shape is None else self.shape)
        if shape.dtype.kind not in "iu" or shape.min() < 1 or shape.prod() != rows.shape[1]:
            raise InputError(
                f"shape={self.shape!r} does not describe rows of {rows.shape[1]} features. "
                "Its lengths must multiply to that number."
            )
        return rows.reshape(len(rows), *shape)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : (n_samples, n_features) array_like
        y : ignored

        Returns
        -------
        self
        """
        arrays = self._arrays(X, reset=True)
        observed = ~np.isnan(arrays)
        counts, sums = observed.sum(axis=0).ravel(), np.nansum(arrays, axis=0).ravel()
        overall = sums.sum() / max(counts.sum(), 1)
        self.fallback_ = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
        options: dict[str, Any] = {"tol": _TOL_PER_CELL * counts.sum(), "threads": self.threads}
        if self.cov is not None or self.mean is not None:
            self.fit_: Fit | None = fit(arrays, self.cov, self.mean, **options)
            return self
        self.fit_ = best_fit(arrays, **options)
        if not counts.all():
            empty = list_some(np.flatnonzero(counts == 0))
            warn(f"Feature {empty} has no observed value, so what is imputed there is a guess.")
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Impute.

        Parameters
        ----------
        X : (n_samples, n_features) array_like

        Returns
        -------
        (n_samples, n_features) ndarray
            With observed values unchanged, and no NaN.
        """
        check_is_fitted(self)
        arrays = self._arrays(X, reset=False)
        filled = arrays if self.fit_ is None else self.fit_.impute(arrays)
        rows = filled.reshape(len(arrays), -1)
        return np.where(np.isnan(rows), self.fallback_, rows)
