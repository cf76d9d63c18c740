"""Start values: the fit with independent cells, which also gives each level its unit."""

import math
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from fastarray.compute import elementwise
from fastarray.cov.model import Component, CovarianceModel
from fastarray.cov.shrinkage import ShrinkableStructure
from fastarray.data.array import Moments
from fastarray.data.contract import Data
from fastarray.data.grid import Axes, by_level, spread_levels
from fastarray.errors import InputError
from fastarray.estimation.diagnostics import warn_of_thin_levels
from fastarray.estimation.objective import Point
from fastarray.mean.model import MeanModel
from fastarray.mean.parafac import ParafacTerm

_REWEIGHTINGS = 8  # of the mean by the variances; it is only a start, and two or three usually do
_PATIENCE, _UNSETTLED = 15, 0.05  # sweeps, after which variances should change by far less
_RUNAWAY = 3.0  # a change of log variances beyond this, and beyond the last, will never settle
_ROUNDING = 1e-13  # a residual this small beside the values is no variation
_KEPT_EIGENVALUE = 0.5  # of the least of a pilot; a start nearer singularity can cost steps
_MOST_STRETCHED = 512  # levels of a pilot; beyond this, its eigenvalues cost more than they save


def _fit_mean(
    mean: MeanModel, summary: Moments, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    beta, linear = np.zeros(mean.size), mean.linear

    def sums(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        rest = summary.means - mean.value(beta)
        return elementwise.sum_to(shape, weights), elementwise.sum_to(shape, weights, rest)

    # The second pass removes the rounding error of the first.
    for _ in range(2 if linear.size else 0):
        beta[mean.is_linear] += linear.least_squares(
            *sums(linear.shape), mean.identification.active
        )
    for term, part in zip(mean.terms, mean.parts, strict=True):
        if isinstance(term, ParafacTerm):
            total, weighted = sums((1, *mean.grid.shape[1:]))
            beta[part] = term.start(weighted / np.where(total > 0, total, 1.0), total, rng)
    return beta


def _constant_levels(
    cov: CovarianceModel, summary: Moments, squares: np.ndarray
) -> dict[Axes, Any]:
    """Find the levels without variation, and refuse those whose variance nothing holds up."""
    rounding = elementwise.apply(np.multiply, summary.means, _ROUNDING)
    elementwise.apply(np.square, rounding, out=rounding)
    varies = squares > elementwise.apply(np.multiply, rounding, summary.counts, out=rounding)
    del rounding  # It can be as large as the data.
    if not varies.any():
        raise InputError(
            "The mean fits every observed cell exactly, so nothing is left to estimate a "
            "covariance from. Axis 0 holds the replicates: add some, or use a smaller mean, "
            "such as mean.Additive or mean.Zero."
        )
    scaled = [c for c in cov.components if c.structure.has_level_variances]
    constant = {c.axes: ~by_level(varies, c.axes) for c in scaled}
    free = [c for c in scaled if not c.structure.is_penalised]
    doomed = summary.counts > 0
    for term in range(cov.n_terms):
        masks = [
            spread_levels(constant[c.axes], c.axes, cov.grid.shape) for c in free if c.term == term
        ]
        doomed = doomed & reduce(np.logical_or, masks, np.zeros((), dtype=bool))
    for c in free if doomed.any() else []:
        if (levels := np.flatnonzero(constant[c.axes] & by_level(doomed, c.axes))).size:
            raise InputError(
                f"On {cov.grid.describe(c.axes)}, level {cov.grid.describe_levels(c.axes, levels)} "
                "is constant, or has too few values to vary about its mean, so its variance would "
                "be zero. Leave it out, or use cov.Unstructured(shrinkage=1) or a model with one "
                "variance for all levels."
            )
    return constant


def _fill_unknown(variances: np.ndarray, known: np.ndarray, shape: list[int]) -> np.ndarray:
    """Give a constant cell of joined axes the variance, and so the units, of its row and column."""
    if len(shape) == 1 or known.all():
        return variances
    design = np.hstack(
        [
            np.eye(m)[index]
            for m, index in zip(shape, np.unravel_index(np.arange(known.size), shape), strict=True)
        ]
    )
    # A heavy intercept centres the effects, so a level that is constant throughout is average.
    design = np.hstack([np.full((known.size, 1), 1e4), design])
    effects = np.linalg.lstsq(design[known], np.log(variances[known]))[0]
    return np.where(known, variances, np.exp(design @ effects))


def _fit_variances(
    components: list[Component],
    counts: np.ndarray,
    squares: np.ndarray,
    constant: dict[Axes, Any],
    floor: float = 0.0,
) -> tuple[float, np.ndarray]:
    """Fit ``variance = scale · Π unit_k²`` by iterative proportional fitting.

    Sets the units of the term's structures, and returns the scale and the variances. Each cell
    may be given a `floor`, as a share of its variance after the first sweep.
    """
    scaled = [c for c in components if c.structure.has_level_variances]
    shape = components[0].structure.levels.grid.shape
    own = tuple(m if any(k in c.axes for c in scaled) else 1 for k, m in enumerate(shape))
    if own != counts.shape:
        counts, squares = elementwise.sum_to(own, counts), elementwise.sum_to(own, squares)
    for c in scaled:
        if constant[c.axes].any():
            counts = counts * spread_levels(~constant[c.axes], c.axes, shape)
    # These tables can be as large as the data, so one is divided in place.
    standardised = elementwise.apply(np.multiply, squares, counts > 0)
    totals = [by_level(counts, c.axes) for c in scaled]
    factors = [np.ones(len(total)) for total in totals]
    knowns = [(total > 0).nonzero()[0] for total in totals]
    change = 0.0
    for sweep in range(200):
        if sweep == _PATIENCE and change > _UNSETTLED and not floor:
            # Cells without variation can leave no solution, so that units would drift without end.
            return _fit_variances(components, counts, squares, constant, _UNSETTLED)
        if sweep == 1 and floor:
            standardised += floor * standardised.sum() / counts.sum() * counts
        change = 0.0
        for c, total, factor, known in zip(scaled, totals, factors, knowns, strict=True):
            ratio, found = np.ones(len(total)), by_level(standardised, c.axes)[known] / total[known]
            ratio[known] = found / np.exp(np.log(found).sum() / len(found))
            factor *= ratio
            divisor = spread_levels(ratio, c.axes, shape)
            elementwise.apply(np.divide, standardised, divisor, out=standardised)
            change = max(change, np.abs(ratio - 1).max())
        if change < 1e-12:
            break
    scale = float(standardised.sum() / counts.sum())
    variances = standardised
    variances[...] = scale
    for c, total, factor in zip(scaled, totals, factors, strict=True):
        filled = _fill_unknown(factor, total > 0, [shape[k] for k in c.axes])
        variances *= spread_levels(filled, c.axes, shape)
        c.structure.units = np.sqrt(filled[c.structure.levels.seen])
    return scale, variances


def _correlation(scatter: np.ndarray, share: float) -> np.ndarray:
    """Correlations, off the diagonal, from a scatter with zeros in all but a `share` of the cells.

    Cells that are missing at random shrink them by that share. This is undone as far as the matrix
    stays well away from singularity, which noise or other patterns would take it to.
    """
    lengths = np.sqrt(np.where(scatter.diagonal() > 0, scatter.diagonal(), 1.0))
    shrunken = scatter / lengths / lengths[:, None]
    if share == 1 or len(scatter) > _MOST_STRETCHED:
        return shrunken
    least = np.linalg.eigvalsh(shrunken)[0]
    return shrunken / max(share, (1 - least) / (1 - _KEPT_EIGENVALUE * least))


def _fit_independent(
    data: Data,
    cov: CovarianceModel,
    mean: MeanModel,
    rng: np.random.Generator,
    reweight: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the variances of independent cells. Also sets the model's units."""
    scaled = {k for c in cov.components if c.structure.has_level_variances for k in c.axes}
    shape = tuple(
        m if k in scaled or mean.shape[k] > 1 else 1 for k, m in enumerate(data.grid.shape)
    )
    summary = data.moments(shape)
    variances = np.ones(())
    # Weights do not change a mean that has its own value wherever the variance has.
    weightless = mean.size == 0 or (mean.linear.is_cell_means and mean.linear.shape == shape)
    # A level that the mean could fit exactly would have its weight raised without end.
    seen = [
        by_level(summary.counts, c.axes)[cov.seen[c.axes]]
        for c in cov.components
        if c.structure.has_level_variances
    ]
    ample = all(own.min() > mean.active.sum() for own in seen)
    change = math.inf
    for turn in range(_REWEIGHTINGS if ample and reweight else 1):
        beta = (
            _fit_mean(mean, summary, summary.counts / variances, rng) if mean.size else np.zeros(0)
        )
        squares = summary.squares(mean.value(beta))
        constant = _constant_levels(cov, summary, squares)
        previous, variances = variances, np.zeros(())
        for term in range(cov.n_terms):
            scale, own = _fit_variances(cov.of_term(term), summary.counts, squares, constant)
            own /= cov.n_terms
            cov.scale_units[term], variances = scale / cov.n_terms, variances + own if term else own
        if weightless and mean.is_linear.all():
            break
        before, change = change, np.ptp(np.log(variances / previous))
        if change < 0.1:
            break
        # The same befalls a level whose values are nearly all equal, as those of rare events are.
        if turn > 1 and not change < max(before, _RUNAWAY):
            return _fit_independent(data, cov, mean, rng, reweight=False)
    warn_of_thin_levels(cov, mean, summary.counts, constant)
    return beta, variances


def other_mean(
    data: Data, cov: CovarianceModel, mean: MeanModel, rng: np.random.Generator
) -> np.ndarray:
    """Coefficients from fresh random starts, for a mean that is not linear."""
    summary = data.moments(mean.shape)
    return _fit_mean(mean, summary, summary.counts * cov.typical_precision(mean.shape), rng)


def start(data: Data, cov: CovarianceModel, mean: MeanModel, rng: np.random.Generator) -> Point:
    """A first point. Also sets the model's units."""
    beta, variances = _fit_independent(data, cov, mean, rng)
    deviations = elementwise.apply(np.sqrt, variances, out=variances)
    scatters = cache(lambda: data.scatters(mean.value(beta), deviations))
    # Each term of a sum has only a part of the correlation, so there it is left too small.
    share = data.n_obs / math.prod(map(len, cov.seen.values())) if cov.n_terms == 1 else 1.0
    correlation = cache(
        lambda axes: _correlation(scatters()(axes)[cov.seen[axes]][:, cov.seen[axes]], share)
    )

    def pilot(c: Component) -> np.ndarray:
        # Terms that started alike would stay alike.
        matrix = 0.98 / (1 + c.term) * correlation(c.axes)
        np.fill_diagonal(matrix, 1.0)
        if cov.n_terms > 1 and not cov.is_trial and isinstance(c.structure, ShrinkableStructure):
            # From few fibres it is nearly singular, where the penalty is too steep for a sum.
            weight = c.structure.shrinkage / (c.structure.shrinkage + data.n_obs / len(matrix))
            matrix += weight * (c.structure.bound_target.seen(matrix) - matrix)
        return matrix

    theta = np.ones(cov.n_theta)
    for c in cov.varying():
        theta[c.part] = c.structure.start(partial(pilot, c))
    scatters.cache_clear()
    return Point(cov.normalise(theta), beta)
