"""Information criteria and likelihood-ratio tests for fits of the same data."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from fastarray.arguments import whole_number
from fastarray.data.array import ArrayData
from fastarray.errors import InputError
from fastarray.estimation.estimate import Estimate
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.means import LeastSquares, bind_mean
from fastarray.inference.bootstrap import bootstrap_p_values
from fastarray.inference.ratio import bartlett, nesting
from fastarray.inference.replication import Replication
from fastarray.inference.residuals import observations_of
from fastarray.results import Fit

_CRITERIA = ("n_params", "loglik", "aic", "bic")
_REMEDY = "check with bootstrap="
_TIED = 1e-3  # statistics that differ by less may do so only by where the fits stopped
_HARMLESS = 0.2  # standard deviations: a statistic that is off by less has a size of 3% to 7%


def _is_same_data(first: Estimate, second: Estimate) -> bool:
    if isinstance(first, RecordEstimate) or isinstance(second, RecordEstimate):
        # Records may come in any order, and under other axes.
        return np.array_equal(
            np.sort(observations_of(first).values), np.sort(observations_of(second).values)
        )
    data, other = first.given.in_memory, second.given.in_memory
    return np.array_equal(data.observed, other.observed) and np.array_equal(
        data.values, other.values
    )


def _fingerprint(estimate: Estimate) -> tuple[int, float, float]:
    """A mean's rank, its log|X'X|, and what it leaves of a random function of the values."""
    data = observations_of(estimate)
    mean, kinds = bind_mean(estimate.mean.spec, data), np.unique_inverse(data.values)[1]
    ordinary, probe = LeastSquares(mean.basis), np.random.default_rng(0).normal(size=data.n_obs)
    left = ordinary.residuals(probe[kinds])
    return mean.basis.shape[1], ordinary.logdet() + mean.reml_offset(), left @ left


def _has_same_contrasts(first: Estimate, second: Estimate) -> bool:
    if isinstance(first, RecordEstimate) or isinstance(second, RecordEstimate):
        return np.allclose(_fingerprint(first), _fingerprint(second), rtol=1e-11, atol=1e-6)
    return first.mean.same_contrasts(second.mean, first.given.in_memory.observed)


def _require_comparable(fits: dict[Any, Fit]) -> None:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        pair = f"Fits {first_name!r} and {name!r}"
        if not _is_same_data(first._estimate, fit._estimate):
            raise InputError(
                f"{pair} are of different data, so their likelihoods cannot be compared. Fit the "
                "same records, or the same array with the same cells missing; to join axes, use a "
                "tuple in cov."
            )
        if (first.method == "reml") != (fit.method == "reml"):
            raise InputError(f"{pair} mix ML and REML, whose likelihoods differ. Use one method.")
        if fit.method == "reml" and not _has_same_contrasts(first._estimate, fit._estimate):
            raise InputError(
                f"{pair} are REML fits with different means, whose restricted likelihoods cannot "
                "be compared. Use method='ml' to compare means."
            )


def _doubt(fit: Fit) -> str | None:
    if fit.method == "flipflop" or not fit.converged:
        return "a fit is not at a maximum"
    if any(c.structure.is_penalised for c in fit._estimate.cov.components):
        return "a fit is penalised"
    return None


def _p_value(
    small: Replication, large: Replication, statistic: float, df: int
) -> tuple[float, str]:
    """The best that needs no further fit, and what is doubtful about it."""
    from scipy.special import chdtrc

    if nesting.is_plainly_not_nested(small, large):
        return chdtrc(df, statistic), "the models are not nested, so only AIC and BIC compare them"
    if nesting.tests_a_variance(small, large):
        # Self and Liang's mixture for one variance, with or without its covariances.
        fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic < _TIED)
        return (fewer + chdtrc(df, statistic)) / 2, (
            f"a variance is tested on its boundary, so the p-value is from an even mixture of "
            f"χ²({df - 1}) and χ²({df}), and may be too large: {_REMEDY}"
        )
    reference = bartlett.reference(small, large, df)
    reason = nesting.irregularity(small, large)
    if reason is None and reference.doubt > _HARMLESS * np.sqrt(reference.variance):
        reason = "there are few observations for so many parameters"
    note = f"{reason}, so the p-value is approximate: {_REMEDY}" if reason else ""
    return reference.p_value(statistic), note


def _drawn_statistic(
    small: Estimate, large: Estimate, order: np.ndarray, rng: np.random.Generator
) -> float | None:
    """That of data from the smaller model, whose observations the larger has in this `order`."""
    drawn: Any = small.simulate(small.point.beta, rng)
    listed = drawn.values if isinstance(small, RecordEstimate) else drawn.values[drawn.observed]
    values = listed[order]
    if isinstance(large, RecordEstimate):
        same: Any = large.data.with_values(values)
    else:
        data = large.data.in_memory
        cells = np.zeros(data.grid.shape)
        cells[data.observed] = values
        same = ArrayData(cells, data.observed, data.grid)
    inner, outer = (
        fit.refit(own, threads=None).outcome for fit, own in ((small, drawn), (large, same))
    )
    return (
        max(2 * (outer.loglik - inner.loglik), 0.0) if inner.converged and outer.converged else None
    )


def _ratio_test(first: Fit, second: Fit, draws: int, seed: int, executor: Any) -> dict[str, Any]:
    small, large = sorted((first, second), key=lambda fit: fit.n_params)
    statistic, df = 2 * (large.loglik - small.loglik), large.n_params - small.n_params
    error = 2 * float(np.hypot(small.loglik_se, large.loglik_se))
    if doubt := _doubt(small) or _doubt(large):
        return {"note": f"no test: {doubt}"}
    if df == 0 or statistic < -_TIED - 3 * error:
        return {"note": "no test: the models are not nested"}
    statistic, pair = (
        max(statistic, 0.0),
        (Replication(small._estimate), Replication(large._estimate)),
    )
    p_value, note = _p_value(*pair, statistic, df)
    row = {"statistic": statistic, "df": df, "p_value": p_value}
    notes = [f"the statistic has a Monte Carlo error of {error:.2g}" if error else "", note]
    if draws:
        if (order := nesting.match_observations(*pair)) is None:
            raise InputError(
                "The bootstrap cannot tell which records of two fits are the same, since values "
                "are tied. Fit both to records in the same order."
            )
        replicate = partial(_drawn_statistic, small._estimate, large._estimate, order)
        (row["p_bootstrap"],), failures = bootstrap_p_values(
            replicate, np.array([statistic - _TIED]), draws, seed, executor
        )
        notes = [notes[0], note.replace(_REMEDY, "use p_bootstrap"), failures]
    return row | {"note": "; ".join(filter(None, notes))}


def compare(*fits: Any, **named: Any) -> Any:
    """Compare fits of the same data.

    Each fit is tested against the one before it. The test assumes that the smaller model is a
    special case of the larger, as a separable covariance is of ``{(1, 2): cov.Unstructured()}``.

    Parameters
    ----------
    *fits : Fit
        Two or more; or one list of them, or one dict from names to them.
    **named : Fit
        Further fits, with their names, which may be any of the three below.
    bootstrap : int, default 0
        The number of draws from the smaller model of each pair, with the same cells missing.
        Both models are fitted to each.
    seed : int, default 0
    executor : optional
        Runs the bootstrap's fits: a `concurrent.futures.Executor` or a Dask client.

    Returns
    -------
    DataFrame
        A row for each fit: ``n_params``, ``loglik``, ``aic``, ``bic``, and the likelihood-ratio
        test's ``statistic``, ``df``, ``p_value``, on request ``p_bootstrap``, and ``note``. The
        statistic is twice the gain in log-likelihood. Its p-value is corrected for the size of
        the sample, and the note says where it is still doubtful.

    Raises
    ------
    InputError
        For fits of different data, ML beside REML, or REML fits with different means.
    """
    import pandas as pd

    # These are no arguments of their own, so that fits may have their names and keep their order.
    def option(name: str, default: Any) -> Any:
        return default if isinstance(named.get(name), Fit) else named.pop(name, default)

    draws, seed = (whole_number(option(name, 0), name, 0) for name in ("bootstrap", "seed"))
    executor = option("executor", None)
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    every = {**(given if isinstance(given, Mapping) else dict(enumerate(given))), **named}
    if len(every) < 2 or not all(isinstance(fit, Fit) for fit in every.values()):
        raise InputError("compare takes two or more results of fastarray.fit.")
    _require_comparable(every)
    rows = [
        {name: getattr(fit, name) for name in _CRITERIA} | {"note": ""} for fit in every.values()
    ]
    for row, (first, second) in zip(rows[1:], pairwise(every.values()), strict=True):
        with second._threads():
            row |= _ratio_test(first, second, draws, seed, executor)
    columns = [*_CRITERIA, "statistic", "df", "p_value", *["p_bootstrap"] * bool(draws), "note"]
    return pd.DataFrame(rows, pd.Index(list(every), name="fit"), columns)
