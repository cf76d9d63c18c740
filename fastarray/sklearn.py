"""A scikit-learn transformer that imputes with an array normal model."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

import numpy as np

from fastarray import cov, mean
from fastarray.api import fit
from fastarray.errors import (
    ConvergenceWarning,
    InputError,
    Notice,
    collect_warnings,
    list_some,
    warn,
)
from fastarray.results import Fit

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'fastarray.sklearn needs the extra "sklearn". In a clone, run: pip install ".[sklearn]"'
    ) from error

__all__ = ["ArrayImputer"]

_FEW_REPLICATES = 20
# Of two values, the mean is this many times their range away from the true one once in a hundred.
_FAR = 30
# Imputed values settle long before the likelihood does.
_TOL_PER_CELL = 1e-6


def _shrunken(n_levels: int, n_fibres: float) -> Any:
    """Shrinkage that fades once the fibres outnumber the levels."""
    return cov.Unstructured(shrinkage=0.5 + n_levels * min(1.0, n_levels / n_fibres))


def _is_credible(centre: np.ndarray, arrays: np.ndarray) -> bool:
    """Whether a fitted mean lies near the values of most columns, each in its own unit."""
    low, high = np.fmin.reduce(arrays), np.fmax.reduce(arrays)
    varying = high > low
    far = varying & (np.abs(centre - (low + high) / 2) > _FAR * (high - low))
    return bool(far.sum() <= 0.1 * varying.sum())


def _candidates(observed: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """The covariances and means that the data choose between."""
    n_obs, axes = int(observed.sum()), list(range(1, observed.ndim))
    separable = {k: _shrunken(observed.shape[k], n_obs / observed.shape[k]) for k in axes}
    n_cells = math.prod(observed.shape[1:])
    are_few = n_obs < _FEW_REPLICATES * n_cells
    n_residuals = n_obs - int(observed.any(axis=0).sum())
    if not are_few or n_residuals >= sum(m * (m + 1) // 2 for m in observed.shape[1:]):
        yield separable, mean.Cells(axes)
    else:
        # With fewer residuals than covariances, even a shrunken fit can extrapolate wildly.
        yield {k: cov.Diagonal() for k in axes}, mean.Cells(axes)
    if len(axes) > 1 and n_obs > n_cells**2:
        yield {tuple(axes): _shrunken(n_cells, n_obs / n_cells)}, mean.Cells(axes)
    if are_few:
        if len(axes) > 1:
            yield separable, mean.Additive(axes)
        yield {k: cov.Identity() for k in axes}, mean.Cells(axes)
        yield {k: cov.Identity() for k in axes}, mean.Cells([])


def _corrected_aic(fitted: Fit) -> tuple[bool, float]:
    """Sorts converged fits first. Shrinkage keeps the correction finite for few cells."""
    spare = max(fitted.n_obs - fitted.n_params - 1, fitted.n_params / 2)
    return not fitted.converged, fitted.aic + 2 * fitted.n_params * (fitted.n_params + 1) / spare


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
        found: list[tuple[Fit, list[Notice]]] = []
        for model in _candidates(observed) if observed.any() else []:
            with collect_warnings() as notices, suppress(InputError):
                fitted = fit(arrays, *model, **options)
                # With one variance for all, the likelihood sees only the columns of largest unit.
                if _is_credible(fitted.mean, arrays):
                    found.append((fitted, notices))
        self.fit_, notices = min(found, key=lambda own: _corrected_aic(own[0]), default=(None, []))
        for notice in notices:
            if notice[1] is ConvergenceWarning:
                warn(*notice)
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
