"""A way off zero for a term that vanished in one shape, but would grow in another.

At zero its parameters have no effect, so no optimiser moves them, and the point passes for a
maximum. The gradient by each factor still tells which shape the data favour.
"""

import numpy as np

from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.objective import Point
from fastarray.estimation.optimisers.progress import Progress

_TURNS, _TURN = 10, 0.3  # steps toward that shape, and their length as a share of θ's or of 1
# Roots of the term's scale, as shares of the total: 0.1% of the variance shows a slope's sign.
_TRIAL_ROOT = 0.03


def revived(progress: Progress) -> Point | None:
    """A higher point at which a vanished term has a little variance, if one is found."""
    objective, cov, beta = progress.objective, progress.objective.cov, progress.point.beta
    if cov.n_terms == 1 or cov.is_trial or not (progress.converged and objective.has_exact_values):
        return None
    found = cov.normalise(progress.point.theta)
    for term in cov.vanished_terms(found):
        if not (shaped := [c for c in cov.varying() if c.term == term]):
            continue
        theta = found.copy()
        theta[term] = _TRIAL_ROOT * np.linalg.norm(found[: cov.n_terms])
        try:
            gammas = objective.at(Point(found, beta)).term_gradients[term].factors
            for c in shaped * _TURNS:
                own = theta[c.part]
                slope = c.structure.gradient(own, gammas[c.key])
                length = _TURN * max(float(np.linalg.norm(own)), 1.0)
                turned = own + length * slope / (np.linalg.norm(slope) or 1.0)
                theta[c.part] = c.structure.normalise(turned)[0]
            if objective.at(Point(theta, beta)).value > progress.value + progress.resolution:
                return Point(theta, beta)
        except NotPositiveDefinite:
            continue
    return None
