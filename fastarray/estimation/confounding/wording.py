"""Say which parameters are confounded, why, and what to do."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fastarray.cov import FactorAnalytic, Shared
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.contract import Data
from fastarray.data.observations import Observations
from fastarray.errors import list_some, warn
from fastarray.estimation.confounding import screen
from fastarray.estimation.confounding.directions import Confounding, find_confounding, is_routine

_MOST_LEVELS = 300  # of a matrix whose correlations are examined one by one
_SHOWN = 4  # labels for each parameter


def describe_term(cov: CovarianceModel, term: int) -> str:
    """``term 1 ('site' × 'block')``."""
    axes = dict.fromkeys(
        k for c in cov.of_term(term) if not isinstance(c.structure, Shared) for k in c.axes
    )
    names = " × ".join(repr(cov.grid.key(k)) for k in axes)
    return f"term {cov.term_keys[term]!r} ({names or 'constant'})"


def _term_sizes(cov: CovarianceModel, theta: np.ndarray) -> np.ndarray:
    return np.array(
        [
            term.scale * math.prod(f.diagonal().mean() for f in term.factors.values())
            for term in cov.terms(theta)
        ]
    )


def _open_parameters(found: Confounding, c: Component) -> Iterator[str]:
    structure, describe = c.structure, c.structure.levels.describe

    def named(name: str, theta: np.ndarray) -> np.ndarray:
        return np.asarray(structure.parameters(theta[c.part])[name])

    def shares(theta: np.ndarray) -> np.ndarray:
        variances = structure.factor(theta[c.part]).diagonal() / structure.units**2
        return variances / variances.sum()

    def correlations(theta: np.ndarray) -> np.ndarray:
        matrix = structure.factor(theta[c.part]).dense()
        return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))

    names = structure.parameters(found.theta[c.part])
    for name in names:
        if (moving := found.moves(partial(named, name))).any():
            steps = list_some(np.flatnonzero(moving) + 1, most=_SHOWN)
            yield f"rho[{steps}]" if name == "rho" and moving.ndim else name
    if structure.has_level_variances and (moving := found.moves(shares)).any():
        yield "the variances" + f" of {describe(np.flatnonzero(moving))}" * (not moving.all())
    if not (names or structure.is_diagonal) and len(structure.levels.seen) <= _MOST_LEVELS:
        pairs = np.argwhere(np.triu(found.moves(correlations), 1))
        labels = [f"{describe(pair[:1])} with {describe(pair[1:])}" for pair in pairs[:_SHOWN]]
        if labels:
            yield f"the correlation of {list_some(labels, len(pairs))}"


def _advice(cov: CovarianceModel, found: Confounding, terms: list[int]) -> str:
    if found.absorbed:
        names = list_some(describe_term(cov, term) for term in found.absorbed)
        return f"The mean takes up {names}: leave it out of one of them."
    if axes := screen.spherical_axes(cov):
        return (
            f"The kernel for {cov.grid.describe(axes[0])} makes the observed levels all equally "
            "related, as the identity does, so it looks like noise. Check it, or use replicates "
            "in its place."
        )
    for c in cov.varying():
        own = c.structure
        if isinstance(own, FactorAnalytic) and screen.n_reported(own) > own.n_free:
            return f"{own!r} has more parameters than its matrix has entries: lower the rank."
    if len(terms) > 1:
        return "These terms overlap: leave one out, or simplify it."
    return "Use a structure with fewer parameters or kernels, or observe more levels together."


def _warn(cov: CovarianceModel, found: Confounding) -> None:
    terms = np.flatnonzero(found.moves(partial(_term_sizes, cov))).tolist()
    parts = [f"the variance of {list_some(describe_term(cov, t) for t in terms)}"] * bool(terms)
    for c in cov.varying():
        if own := " and ".join(_open_parameters(found, c)):
            parts.append(f"{own} on {cov.locate(c)}")
    if parts:
        more = f"; and {len(parts) - _SHOWN} more" * (len(parts) > _SHOWN)
        warn(
            "The design cannot separate some parameters of the covariance, so these are not "
            f"identified: {'; '.join(parts[:_SHOWN])}{more}. What depends on them is arbitrary: "
            "tables give NaN for such parameters and standard errors, but imputations and draws "
            f"use one of the equally good values. {_advice(cov, found, terms)}"
        )


def count_unidentified(
    cov: CovarianceModel,
    mean: Any,
    data: Data | Observations,
    theta: np.ndarray,
    warn_of_pairs: Callable[[], int],
) -> int:
    """Warn of them. Free covariances of levels that never meet have words of their own."""
    if is_routine(cov, mean, data):
        return 0
    n_pairs = warn_of_pairs()
    found = find_confounding(cov, mean, data, theta, is_likely=n_pairs > 0)
    if found is None or 0 < n_pairs >= found.n_lost:
        return n_pairs
    _warn(cov, found)
    return found.n_lost
