"""Signs that a likelihood has no maximum.

At a true boundary the gradient stays finite. Where ℓ grows as ``−log(v) / 2`` while a variance v
vanishes, ``v ∂ℓ/∂v`` stays at −1/2 or below.
"""

import operator
from collections import Counter
from functools import partial

import numpy as np

from fastarray.compute.patterns import number_rows
from fastarray.cov.ar1 import AR1
from fastarray.cov.base import NEAR_FLOOR, Gamma
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component, CovarianceModel
from fastarray.cov.unstructured import Unstructured
from fastarray.data.array import ArrayData
from fastarray.data.contract import Data
from fastarray.data.grid import Axes
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.objective import Evaluation, Objective, Point
from fastarray.factors import DenseFactor, DiagonalFactor, RidgeGradient, ThinGradient

REMEDY = "cov.Unstructured(shrinkage=1), a factor model such as cov.FactorAnalytic(1)"
_COMPLETE = "To fill in the missing cells, fa.complete chooses such a model itself."
_UNBOUNDED = -0.25  # halfway between the two kinds of slope
# For how many steps an eigenvalue must have been falling, by the share of the mean that it is
# below: the further it is from zero, the more evidence is needed.
_STEPS_OF_DESCENT = {1e-3: 6, 1e-2: 20}
_FIRST_WATCHED = 10  # steps; most fits have ended by then, and should not pay for the watch
# Toward a maximum, the slope fades with the distance left. One that keeps this share while
# the eigenvalue halves has no maximum in sight.
_UNFADED = 0.8
# Of log-likelihood. A variance that costs this much to raise to the boundary's limit is resolved
# by the data at that size; one that grows without bound costs at least log(NEAR_FLOOR) / 2.
_FELT = 0.1
_CHEAP_NEWTON = 10.0  # evaluations for a step; at that price Newton soon finds what lies ahead


def _diagonal(gamma: Gamma) -> np.ndarray:
    if isinstance(gamma, ThinGradient):
        return gamma.diagonal
    return gamma.diagonal() if gamma.ndim == 2 else gamma


def _least_variance(factor: DenseFactor | DiagonalFactor, units: np.ndarray) -> float:
    if isinstance(factor, DiagonalFactor):
        return float(np.min(factor.diagonal() / units**2))
    return float(np.linalg.eigvalsh(factor.dense() / np.outer(units, units))[0])


def collapsing(evaluation: Evaluation) -> list[Component]:
    """The factors that are singular, and still pushed that way."""
    found = []
    for c in evaluation.cov.varying():
        factor = evaluation.terms[c.term].factors[c.key]
        if c.structure.has_level_variances and isinstance(factor, DenseFactor | DiagonalFactor):
            gamma = evaluation.term_gradients[c.term].factors[c.key]
            slope = _diagonal(gamma) @ c.structure.units**2
            theta = evaluation.point.theta[c.part]
            if c.structure.negligible * slope < _UNBOUNDED and c.structure.boundary(theta):
                # Beside another term with little noise, even a true boundary is that steep.
                is_alone = evaluation.cov.n_terms == 1
                if is_alone or _least_variance(factor, c.structure.units) * slope < _UNBOUNDED:
                    found.append(c)
    return found


def is_held_by_floor(objective: Objective, point: Point, value: float) -> bool:
    """Whether a point is on a boundary, and yet its `value` depends on variances that small."""
    cov, floor, theta = objective.cov, objective.cov.floor, objective.cov.normalise(point.theta)
    free = (c for c in cov.varying() if not c.structure.is_penalised)
    if not (cov.vanished_terms(theta) or any(c.structure.boundary(theta[c.part]) for c in free)):
        return False
    cov.set_floor(NEAR_FLOOR * floor)
    try:
        return value - objective.at(point).value > _FELT
    except NotPositiveDefinite:
        return False
    finally:
        cov.set_floor(floor)


def boundaries(cov: CovarianceModel, theta: np.ndarray, routine: bool = True) -> list[str]:
    """What lies on the boundary of the parameter space.

    A field's correlation at its limit is `routine`: it stands for an effect of rows or columns.
    """
    vanished = cov.vanished_terms(theta)
    found = [f"the variance of term {cov.term_keys[term]!r} is zero" for term in vanished]
    for c in (c for c in cov.varying() if routine or not isinstance(c.structure, AR1)):
        if c.term not in vanished and (what := c.structure.boundary(theta[c.part])):
            found.append(f"on {cov.locate(c)}, {what}")
    return found


def _has_no_end(shares: np.ndarray, slopes: np.ndarray, size: int) -> bool:
    """Whether the least of `size` eigenvalues has halved over enough steps, its slope unfaded."""
    higher = np.flatnonzero(shares > 2 * shares[-1])
    steps = min((n for share, n in _STEPS_OF_DESCENT.items() if shares[-1] < share), default=np.inf)
    if not higher.size or len(shares) < steps:
        return False
    # Medians, since accelerated steps overshoot.
    earlier, later = map(
        np.median, np.array_split(slopes[min(higher[-1], len(shares) - steps) :], 2)
    )
    return bool(-size < later < min(_UNBOUNDED, _UNFADED * earlier))


def _count_patterns(axes: Axes, data: ArrayData) -> Counter[bytes]:
    """How many fibres along `axes` have each set of levels observed, as bits."""
    fibres = np.moveaxis(data.observed, axes, range(-len(axes), 0))
    bits = np.packbits(fibres.reshape(-1, data.grid.size(axes)), axis=1)
    firsts, kinds = number_rows(bits)
    return Counter(dict(zip(map(bytes, bits[firsts]), np.bincount(kinds).tolist(), strict=True)))


def _has_few_fibres(data: Data, axes: Axes, mean_rank: int) -> bool:
    """Whether some levels are observed together, but in too few fibres to span them."""
    counted = data.total(partial(_count_patterns, axes), operator.add)
    patterns = np.array([np.frombuffer(bits, np.uint8) for bits in counted])
    counts, sizes = np.array(list(counted.values())), np.bitwise_count(patterns).sum(axis=1)
    for_mean = -(-mean_rank // data.grid.size(axes))
    while sizes.any():
        fullest = sizes.argmax()
        if counts[fullest] - for_mean < sizes[fullest]:
            return True
        # Its fibres also span any part of it.
        sizes[~(patterns & ~patterns[fullest]).any(axis=1)] = 0
    return False


class Descent:
    """Tells early that a slow fit is on its way to a singular factor.

    A combination of m levels that only about m fibres inform can be fitted exactly. ℓ then has
    the slope of ``−log(v) / 2`` for each of them, by its variance v, however small that gets.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._is_slow: bool | None = None
        # The factors that enough fibres inform, so that a falling eigenvalue will come to rest.
        self._informed: set[int] = set()
        # For each factor: its least eigenvalue and the slope, step by step.
        self._courses: dict[int, list[tuple[float, float]]] = {}

    def follow(self, evaluation: Evaluation, n_steps: int) -> str | None:
        """Note an accepted step; returns the warning if the fit should end here."""
        # In a sum, another term can keep the whole from singularity.
        data = self._objective.data
        if n_steps < _FIRST_WATCHED or evaluation.cov.n_terms > 1 or data is None:
            return None
        if self._is_slow is None:
            self._is_slow = self._objective.newton_cost() > _CHEAP_NEWTON
        for index, c in enumerate(evaluation.cov.varying() if self._is_slow else []):
            is_free = isinstance(c.structure, Unstructured) and not c.structure.is_penalised
            if not is_free or index in self._informed:
                continue
            units = np.outer(c.structure.units, c.structure.units)
            values, vectors = np.linalg.eigh(
                evaluation.terms[c.term].factors[c.key].dense() / units
            )
            gamma, least = evaluation.term_gradients[c.term].factors[c.key] * units, vectors[:, 0]
            share, slope = values[0] / values.mean(), values[0] * (least @ gamma @ least)
            self._courses.setdefault(index, []).append((share, slope))
            shares, slopes = np.transpose(self._courses[index])
            if not _has_no_end(shares, slopes, len(values)):
                continue
            if _has_few_fibres(data, c.axes, self._objective.mean.identification.rank):
                return (
                    f"The fit did not converge: it was stopped after {n_steps} steps, because the "
                    f"covariance on {evaluation.cov.locate(c)} is heading for a singular one. Its "
                    f"least eigenvalue is {share:.0e} of the mean and still falling, as too few "
                    f"observed fibres inform it. Use {REMEDY}. {_COMPLETE}"
                )
            self._informed.add(index)
        return None


def _noise_vanishes(evaluation: Evaluation) -> bool:
    cov, theta, gradients = evaluation.cov, evaluation.point.theta, evaluation.term_gradients
    slopes = [gradients[term].log_scale for term in cov.vanished_terms(cov.normalise(theta))]
    for c in cov.varying():
        if isinstance(c.structure, KernelStructure) and c.structure.boundary(theta[c.part]):
            gamma = gradients[c.term].factors[c.key]
            trace = gamma.ridge if isinstance(gamma, RidgeGradient) else _diagonal(gamma).sum()
            slopes.append(c.structure.noise(theta[c.part]) * trace)
    return min(slopes, default=0.0) < _UNBOUNDED


def why_unbounded(
    objective: Objective, evaluation: Evaluation, collapsed: list[Component]
) -> str | None:
    """The warning for a fit that ends at this point, if the likelihood has no maximum near it."""
    cov, theta = objective.cov, evaluation.point.theta
    # A centred kernel gives the average level no variance but the noise, and its residual is zero.
    is_exposed = not objective.reml and objective.mean.size and cov.has_centred_kernel()
    if is_exposed and (collapsed or _noise_vanishes(evaluation)):
        return (
            "The fit did not converge: the kernel is centred and the mean fits the average level "
            "exactly, so the likelihood grows without bound as the noise vanishes. "
            f"Use method='reml', which has no such spike, or {REMEDY}."
        )
    return why_singular(cov, theta) if collapsed else None


def why_singular(cov: CovarianceModel, theta: np.ndarray) -> str:
    """The warning for a fit that rises toward a singular covariance."""
    what = "; ".join(boundaries(cov, cov.normalise(theta)))
    return (
        f"The fit did not converge, because the likelihood grows without bound as the "
        f"covariance becomes singular: {what}. A level is duplicated or constant, or there "
        f"are too few replicates. Use {REMEDY}, or leave a level out. {_COMPLETE}"
    )


def why_stalled(cov: CovarianceModel, theta: np.ndarray) -> str:
    """The warning for a fit whose solves no longer finish. It names the likeliest cause."""
    terms = cov.terms(theta)
    ratios = {
        cov.locate(c): _eigenvalue_ratio(factor)
        for c in cov.varying()
        if isinstance(factor := terms[c.term].factors[c.key], DenseFactor)
    }
    detail = ""
    if ratios:
        place = min(ratios, key=ratios.__getitem__)
        detail = (
            f" (on {place}, the least eigenvalue of the correlations is "
            f"{max(ratios[place], 0.0):.0e} of the largest)"
        )
    return (
        "The fit did not converge: it was stopped because the covariance is heading for a "
        f"singular one{detail}, and the iterative solver can no longer solve with it. "
        f"Use {REMEDY}, a noise term, or solver='direct'. {_COMPLETE}"
    )


def _eigenvalue_ratio(factor: DenseFactor) -> float:
    deviations = np.sqrt(factor.diagonal())
    values = np.linalg.eigvalsh(factor.dense() / np.outer(deviations, deviations))
    return float(values[0] / values[-1])
