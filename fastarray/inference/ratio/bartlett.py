"""Bartlett's correction: the mean and the variance of a likelihood ratio in a small sample.

Twice what a model gains over the true parameters has a mean of its number of parameters, plus an
excess. The statistic of two nested models has the difference of their means, and of their
variances. Those of a Wishart matrix are known exactly, and any other matrix is taken for
independent Wishart blocks with as many parameters. That holds Box's corrections for sphericity,
independence and compound symmetry, Bartlett's for factor models, and Mitchell, Genton and
Gumpertz's for separability. What the mean adds under ML follows from Kenward and Roger's terms.
"""

from typing import NamedTuple

import numpy as np

from fastarray.errors import InputError
from fastarray.inference.replication import Replication, Sample
from fastarray.inference.standard_errors import QUICK, is_affordable, uncertainty_of

_MOST_COEFFICIENTS = 300  # each takes a pass of the interpreter
_NEGLIGIBLE = 0.005  # a share of the statistic that moves a size of 5% by less than 0.1%
_LARGEST_SHARE = 0.9  # of the statistic that the mean may account for; first order is long past


class Excess(NamedTuple):
    """Beyond those of χ²: a mean, a variance, and the part of the mean that is only a guess."""

    mean: float
    variance: float
    rough: float


class Reference(NamedTuple):
    """The statistic's mean and variance under the hypothesis, and that mean's possible error."""

    mean: float
    variance: float
    doubt: float

    def p_value(self, statistic: float) -> float:
        """From the multiple of a χ² that has these moments."""
        from scipy.special import chdtrc

        scale = self.variance / (2 * self.mean)
        return float(chdtrc(self.mean / scale, statistic / scale))


def wishart_excess(size: int, df: np.ndarray) -> np.ndarray:
    """(2, k): that of the mean and of the variance, for unstructured matrices with (k,) `df`."""
    from scipy import special

    # With fewer, there is no maximum unless other terms help, and the moments are endless.
    df = np.maximum(df, size)
    halves, count = (df[:, None] - np.arange(size)) / 2, size * (size + 1) / 2
    mean = df * np.sum(np.log(df[:, None] / 2) - special.digamma(halves), axis=1)
    variance = df * np.sum(df[:, None] * special.polygamma(1, halves) - 2, axis=1)
    return np.array([mean - count, variance - 2 * count])


def _of_matrix(sample: Sample, left: float) -> np.ndarray:
    """That of one matrix with its scale, where the mean has `left` a share of the data."""
    size, count = sample.size, sample.component.structure.n_free + 1
    if len(sample.fibres) > 1:
        return wishart_excess(1, sample.fibres * left).sum(axis=1)
    df = sample.fibres * left * sample.filled
    if count <= size:
        return count * wishart_excess(1, df * size / count)[:, 0]
    # Blocks of this many levels would have as many parameters.
    block = min(2 * count / size - 1, size)
    # The excess comes from triples of levels, and all three must be observed.
    df = df * sample.filled**2
    low, high = (wishart_excess(b, df)[:, 0] / b for b in (int(block), int(block) + 1))
    return size * (low + block % 1 * (high - low))


def _of_covariance(model: Replication, left: float) -> Excess:
    total, rough, cov = np.zeros(2), 0.0, model.estimate.cov
    for term in range(cov.n_terms):
        samples = [own for own in model.samples if own.component.term == term]
        # The factors of a product share one scale, and otherwise their excesses add up.
        scale = wishart_excess(1, np.array([model.n_effects(term) * left]))[:, 0]
        parts = [_of_matrix(own, left) - scale for own in samples]
        total += scale + sum(parts)
        rough += sum(
            part[0]
            for own, part in zip(samples, parts, strict=True)
            if cov.n_terms > 1 or own.filled < 1
        )
    return Excess(total[0], total[1], rough)


def _of_mean(model: Replication) -> float:
    """``tr Λ + A₁ / 4 + A₂ / 2`` for all the coefficients; NaN if that would be slow."""
    estimate = model.estimate
    count = estimate.outcome.n_mean_params
    if not (count and estimate.cov.n_free):
        return 0.0
    if count > _MOST_COEFFICIENTS or not is_affordable(estimate, QUICK / count):
        return np.nan
    try:
        uncertainty = uncertainty_of(estimate)
        count = len(uncertainty.beta_root)
        covariance, of_trace, of_entries = uncertainty.kenward_roger(np.eye(count))
    except InputError:
        return np.nan
    return (np.trace(covariance) - count) / 2 + of_trace / 4 + of_entries / 2


def reference(small: Replication, large: Replication, df: int) -> Reference:
    """What the statistic of a regular pair of models follows."""
    outcome = large.estimate.outcome
    left = 1 - outcome.n_mean_params / outcome.n_obs
    lower, upper = _of_covariance(small, left), _of_covariance(large, left)
    # The larger model's excess is no less, whatever the approximations say.
    mean = df + max(upper.mean - lower.mean, 0.0)
    variance = max(2 * df + upper.variance - lower.variance, 2 * mean**2 / df)
    doubt = abs(upper.rough - lower.rough)
    if large.estimate.options.method == "reml":
        return Reference(mean, variance, doubt)
    is_same_mean = small.estimate.outcome.n_mean_params == outcome.n_mean_params
    bound = large.absorbed + (0.0 if is_same_mean else large.crowding)
    if bound < _NEGLIGIBLE:
        return Reference(mean, variance, doubt)
    share = (_of_mean(large) - _of_mean(small)) / df
    if np.isnan(share):
        return Reference(mean, variance, doubt + bound * mean)
    # In this form the factor is Bartlett's for Wilks's Λ, and exact for a common saturated mean.
    factor = 1 / (1 - np.clip(share, 0.0, _LARGEST_SHARE))
    is_complete = large.estimate.cov.n_terms == 1 and all(s.filled == 1 for s in large.samples)
    # With complete data, only terms of the second order are in doubt.
    doubt += mean * (factor - 1) * (share / 2 if is_complete else 1.0)
    return Reference(mean * factor, variance * factor**2, doubt * factor)
