"""A scikit-learn transformer that imputes with an array normal model."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fastarray.api import checked_options, fit
from fastarray.compute import threads
from fastarray.data.labels import read_data
from fastarray.errors import (
    InputError,
    collect_warnings,
    list_some,
    warn,
)
from fastarray.estimation.estimate import Options
from fastarray.recipes.any_array import PLAIN_TOL
from fastarray.recipes.selection import Choice, choose_model
from fastarray.recipes.transforms import Transform, read_transforms
from fastarray.results import Fit

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'fastarray.sklearn needs the extra "sklearn". In a clone, run: pip install ".[sklearn]"'
    ) from error

__all__ = ["ArrayImputer"]


class ArrayImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill NaN with its conditional mean, treating each row as an independent array.

    By default the model is chosen as by `fastarray.complete`, with the rows as replicates.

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
        The chosen model, fitted on the scale of the data; None where they have no variation.
    scale_ : {None, "sqrt", "log"}
        The transform under which that model imputes. Unless None, it has a second fit there.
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

    # The transform that imputes, if any, with the fit on its scale.
    _transformed: tuple[Transform, Fit] | None = None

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
        self.fit_: Fit | None = None
        self._transformed = None
        self.scale_: str | None = None
        if self.cov is not None or self.mean is not None:
            tol = PLAIN_TOL * counts.sum()
            self.fit_ = fit(arrays, self.cov, self.mean, tol=tol, threads=self.threads)
            return self
        options = checked_options(threads=self.threads, progress=False)
        with threads.limit(options.threads), suppress(InputError):
            if counts.any():
                self._choose(arrays, options)
        if not counts.all():
            empty = list_some(np.flatnonzero(counts == 0))
            warn(f"Feature {empty} has no observed value, so what is imputed there is a guess.")
        return self

    def _choose(self, arrays: np.ndarray, options: Options) -> None:
        whole, form = read_data(arrays)
        data = whole.in_memory
        choice = choose_model(data, read_transforms("auto", data), None, options, replicates=True)
        transform, chosen = choice.model.transform, choice.fit(data, form, options)
        if transform.name is None or chosen is None:
            self.fit_ = chosen
            return
        self._transformed, self.scale_ = (transform, chosen), transform.name
        untransformed = Choice(replace(choice.model, transform=Transform(None)), [], [])
        with collect_warnings():
            self.fit_ = untransformed.fit(data, form, options)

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
        if self._transformed is not None:
            transform, fitted = self._transformed
            guesses = transform.inverse(fitted.impute(transform.forward(arrays)))
            filled = np.where(np.isnan(arrays), guesses, arrays)
        else:
            filled = arrays if self.fit_ is None else self.fit_.impute(arrays)
        rows = filled.reshape(len(arrays), -1)
        return np.where(np.isnan(rows), self.fallback_, rows)
