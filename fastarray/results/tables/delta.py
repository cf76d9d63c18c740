"""Standard errors and intervals for functions of θ, by the delta method."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastarray.arguments import upper_probability
from fastarray.cov.model import CovarianceModel
from fastarray.estimation.degeneracy import boundaries
from fastarray.estimation.estimate import Estimate
from fastarray.inference.uncertainty import ThetaUncertainty
from fastarray.results.tables.caveats import has_few_relatives, sample_size

EDGE = 1e-5  # nearer than this to a limit, a Wald interval on a log or logit scale means nothing
_BOUNDLESS = 50.0  # an error this large on such a scale gives an interval of the whole range
# Beyond this error on such a scale, or with fewer degrees of freedom, the coverage strays.
_VAGUE, _FEWEST_DF = 1.0, 5
_UNINFORMED = "the data do not inform it"
Function = Callable[[np.ndarray], np.ndarray]


def _special() -> Any:
    from scipy import special  # slow to import

    return special


@dataclass(frozen=True)
class Scale:
    """Where an interval is symmetric: the map there, its derivative, and the map back."""

    forward: Function
    slope: Function
    back: Function


REAL = Scale(lambda x: x, np.ones_like, lambda z: z)
POSITIVE = Scale(np.log, lambda x: 1 / x, np.exp)
SHARE = Scale(
    lambda x: _special().logit(x), lambda x: 1 / (x * (1 - x)), lambda x: _special().expit(x)
)
CORRELATION = Scale(lambda x: 2 * np.arctanh(x), lambda x: 2 / (1 - x**2), lambda z: np.tanh(z / 2))


def unidentified(estimate: Estimate, function: Function) -> np.ndarray:
    """Mark the entries of a function of θ that depend on parameters which the design confounds."""
    return np.array(False) if estimate.confounding is None else estimate.confounding.moves(function)


def identified(estimate: Estimate, function: Function) -> np.ndarray:
    """A function of θ at the estimate, with NaN in those entries."""
    return np.where(unidentified(estimate, function), np.nan, function(estimate.point.theta))


def delta_table(
    uncertainty: ThetaUncertainty,
    function: Function,
    terms: Collection[int],
    parts: list[slice],
    scale: Scale,
    level: float,
    index: Any,
    undefined: Any = "",
    caveat: str = "",
) -> Any:
    """A table for a function of some `parts` of θ, which is mainly about some `terms`.

    `undefined` says why an entry has no error, and `caveat` is a note for those that have one.
    """
    import pandas as pd

    cov, theta = uncertainty.estimate.cov, uncertainty.theta
    entries = np.concatenate([np.arange(cov.n_theta)[part] for part in parts])
    values, note = function(theta), np.broadcast_to(undefined, len(index)).astype(object)
    errors = uncertainty.delta(function, entries) if entries.size else np.zeros(len(values))
    df, inflation = size = sample_size(uncertainty.estimate, terms)
    with np.errstate(all="ignore"):
        centre, spread = scale.forward(values), errors * np.abs(scale.slope(values))
        # ML's variances leave out what the mean took. The interval lies where REML's would.
        inflated = np.append(theta[: cov.n_terms] * np.sqrt(inflation), theta[cov.n_terms :])
        middle = scale.forward(function(inflated)) if inflation > 1 else centre
        half = size.quantile(upper_probability(level)) * spread
        lower = scale.back(np.minimum(middle - half, centre))
        upper = scale.back(np.maximum(middle + half, centre))
        on_boundary = bool(boundaries(cov, cov.normalise(theta)))
        at_edge = np.zeros(len(values), dtype=bool)
        if on_boundary and scale is not REAL:
            neutral = scale.forward(function(_neutral(cov))) if scale is POSITIVE else 0.0
            at_edge = ~(np.abs(centre - neutral) < -np.log(EDGE)) | ((spread > 0) & (spread < EDGE))
    is_open = unidentified(uncertainty.estimate, function) & (note != "no observation")
    values, note = np.where(is_open, np.nan, values), np.where(is_open, _UNINFORMED, note)
    for mask, reason in (
        (at_edge, "on the boundary, where the normal approximation fails"),
        (spread > _BOUNDLESS if scale is not REAL else False, "the data hardly inform it"),
        (np.isnan(errors), _UNINFORMED),
        (errors == 0, "fixed by the model"),
    ):
        note[mask & (note == "")] = reason
    valid = note == ""
    is_small = df < _FEWEST_DF or has_few_relatives(uncertainty.estimate)
    is_penalised = cov.is_trial or any(c.structure.is_penalised for c in cov.varying())
    for mask, reason in (
        (on_boundary, "with other parameters held on their boundary"),
        (True, caveat),
        (
            is_small | ((spread > _VAGUE) & (scale is not REAL)),
            "approximate: the data say little about it",
        ),
        (is_penalised, "approximate: the interval leaves out the bias of a penalty or a prior"),
    ):
        note[mask & (note == "")] = reason
    numbers = {"std_error": errors, "lower": lower, "upper": upper}
    columns = {name: np.where(valid, own, np.nan) for name, own in numbers.items()}
    return pd.DataFrame({"estimate": values, **columns, "note": note.astype(str)}, index)


def bare_table(estimate: Estimate, function: Function, index: Any, level: float) -> Any:
    """The same table where standard errors cannot be afforded."""
    import pandas as pd

    upper_probability(level)
    absent = dict.fromkeys(("std_error", "lower", "upper"), np.nan)
    note = "standard errors would take too long with so many parameters and cells"
    is_open = np.broadcast_to(unidentified(estimate, function), len(index))
    values = np.where(is_open, np.nan, function(estimate.point.theta))
    notes = np.where(is_open, _UNINFORMED, note)
    return pd.DataFrame({"estimate": values, **absent, "note": notes}, index)


def _neutral(cov: CovarianceModel) -> np.ndarray:
    """A θ well inside the parameter space, to judge what is small."""
    theta = np.ones(cov.n_theta)
    # Loadings that carry their term's scale stay at 1, since they could start at zero.
    for c in (c for c in cov.varying() if not c.structure.holds_scale):
        size = len(c.structure.levels.seen)
        theta[c.part] = c.structure.start(lambda size=size: np.eye(size))  # type: ignore[misc]
    return theta
