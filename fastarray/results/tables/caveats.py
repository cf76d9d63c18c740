"""How far an interval for a function of θ can be trusted in a small sample."""

import math
from collections.abc import Collection
from typing import NamedTuple

from fastarray.cov import Basis, KernelMix, Shared
from fastarray.cov.kernel import KernelStructure
from fastarray.cov.model import Component
from fastarray.estimation.estimate import Estimate

_CENTRED = 1e-6  # of a kernel's mean variance: a mean covariance below it is only rounding
_FEWEST_RELATIVES = 30  # with 12, a heritability's interval can cover 81%, and with 24, 99%
# Beyond these, the corrections would widen an interval by under 5%, and Wald's width serves.
_AMPLE_DF, _SLIGHT_INFLATION = 50, 1.05


class SampleSize(NamedTuple):
    """Degrees of freedom for a t interval, and the factor by which ML's variances are too low."""

    df: float
    inflation: float

    def quantile(self, probability: float) -> float:
        """The half width of an interval, in the fit's own standard errors."""
        from scipy import special

        if self.df > _AMPLE_DF and self.inflation < _SLIGHT_INFLATION:
            return float(special.ndtri(probability))
        return float(special.stdtrit(self.df, probability)) * math.sqrt(self.inflation)


def _of_term(estimate: Estimate, term: int) -> SampleSize:
    cov, outcome = estimate.cov, estimate.outcome
    own = [c for c in cov.of_term(term) if not isinstance(c.structure, Shared)]
    free = [(c, c.structure.inner if isinstance(c.structure, Basis) else c.structure) for c in own]
    sizes = {
        c.axes: len(s.levels.seen if c.structure is not s else cov.seen[c.axes]) for c, s in free
    }
    variances = max((sizes[c.axes] for c, s in free if s.has_level_variances), default=1)
    n_effects, n_obs = math.prod(sizes.values()), outcome.n_obs
    # The mean takes about one effect from each variance of a term that observations share.
    count, lost = (n_effects, variances) if n_effects < n_obs else (n_obs, outcome.n_mean_params)
    left = max(count - min(lost, outcome.n_mean_params), 1)
    n_free = sum(s.n_free for _, s in free if not s.is_penalised)
    is_reml = estimate.options.method == "reml"
    return SampleSize(max((left - n_free) / variances, 1.0), 1.0 if is_reml else count / left)


def sample_size(estimate: Estimate, terms: Collection[int]) -> SampleSize:
    """For the parameters of some terms: their effects, less what is estimated, for each variance.

    For one variance of a balanced design these are the classical degrees of freedom.
    """
    return max(_of_term(estimate, term) for term in terms)


def has_few_relatives(estimate: Estimate) -> bool:
    """Whether noise is told from a kernel on so few levels that no interval has its coverage."""
    cov = estimate.cov
    lines = [c for c in cov.components if c.axes == (0,) and c.structure.has_kernel]
    is_split = cov.n_terms > 1 or any(c.structure.n_theta for c in lines)
    return bool(lines) and is_split and len(cov.seen[0,]) < _FEWEST_RELATIVES


def _depends_on_centring(estimate: Estimate, c: Component) -> bool:
    """Whether more than the mean would change if a constant were added to each marker."""
    structure, cov, mean = c.structure, estimate.cov, estimate.mean
    if not isinstance(structure, KernelStructure) or structure.aligned[0].is_standardised:
        return False
    if estimate.options.method != "reml":
        return True
    others = {
        k
        for own in cov.of_term(c.term)
        if own.axes != c.axes and not isinstance(own.structure, Shared)
        for k in own.axes
        if cov.grid.shape[k] > 1
    }
    has_products = isinstance(structure, KernelMix) and structure.products
    has_products &= len(structure.aligned) > 1
    if mean.size and others <= mean.columns and not has_products:
        return False
    kernels = structure.kernels_of(structure.levels.seen)
    return any(k.size * k.mean_covariance > _CENTRED * k.mean_variance for k in kernels)


def centring_note(estimate: Estimate) -> str:
    """For variances that the coding of markers would change; otherwise empty."""
    if not any(_depends_on_centring(estimate, c) for c in estimate.cov.components):
        return ""
    if estimate.options.method != "reml":
        return "depends on how the kernel is centred, under ML: use method='reml'"
    return "depends on how the kernel is centred, since the mean does not take up its common part"
