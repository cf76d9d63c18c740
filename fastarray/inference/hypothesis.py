"""Tests of ``M' B L' = 0`` for one term B of the mean.

The estimates' covariance is that of joint generalised least squares on the observed cells, at
the REML estimate of θ, with Kenward and Roger's correction. The error degrees of freedom are
those of the Wishart matrix that would be as variable. On complete two-way data this is exactly
the classical MANOVA. Where empty cells leave contrasts that form no matrix, the test is Kenward
and Roger's F.
"""

from functools import partial
from typing import Any

import numpy as np

from fastarray.errors import ConvergenceWarning, InputError, collect_warnings, warn
from fastarray.estimation.degeneracy import boundaries
from fastarray.estimation.estimate import Estimate
from fastarray.inference.array_uncertainty import ArrayUncertainty
from fastarray.inference.bootstrap import bootstrap_p_values
from fastarray.inference.confounded import UNKNOWN_VARIANCE, has_unknown_variance
from fastarray.inference.contrasts import is_linear, kenward_roger_f
from fastarray.inference.doubts import Claim, warn_of_doubts
from fastarray.inference.manova import STATISTICS, f_approximations, manova_table, whiten_matrix
from fastarray.inference.restrictions import Hypothesis
from fastarray.inference.standard_errors import uncertainty_of

_KNOWN = (
    1e-12  # the spread of a covariance that is known, which stands for endless degrees of freedom
)


class _Test:
    def __init__(self, estimate: Estimate, hypothesis: Hypothesis) -> None:
        uncertainty = uncertainty_of(estimate)
        if isinstance(uncertainty, ArrayUncertainty) and estimate.outcome.solver == "direct":
            is_complete = estimate.data.in_memory.observed.all()
            uncertainty = uncertainty.polished() if is_complete else uncertainty
        self.uncertainty, self._beta = uncertainty, uncertainty.beta
        contrasts, self._is_table = hypothesis.contrasts, hypothesis.is_table
        self._estimates = contrasts @ self._beta
        root = uncertainty.root_of(contrasts.reshape(self._estimates.size, -1))
        self.basis, self._triangle = np.linalg.qr(root)
        self._scores = np.linalg.solve(self._triangle.T, self._estimates.ravel())

    def _whitened_f(self) -> tuple[np.ndarray, float]:
        """A row for which all four statistics are functions of one F."""
        correction = self.uncertainty.kenward_roger(self.basis)
        F, count, error_df = kenward_roger_f(correction, self._scores)
        if not error_df > 0:
            raise InputError(
                f"The data leave too few degrees of freedom for error to test {count} contrasts "
                "at once. Test fewer, through L or M."
            )
        return np.full((1, count), np.sqrt(F)), min(error_df, 1 / _KNOWN)

    def whitened(self) -> tuple[np.ndarray, float]:
        """The estimates with independent unit errors, and the degrees of freedom for error."""
        if not self._is_table:
            return self._whitened_f()
        corrected, _, spread = self.uncertainty.kenward_roger(self.basis)
        m, r = self._estimates.shape
        error_df = r * m * (m + 1) / max(spread, _KNOWN)
        if error_df < m - 1e-6:
            raise InputError(
                f"The data leave about {error_df:.1f} degrees of freedom for error, too few to "
                f"test {m} responses at once. Test fewer, through M."
            )
        covariance = self._triangle.T @ corrected @ self._triangle
        return whiten_matrix(self._estimates, covariance), error_df

    def null_beta(self) -> np.ndarray:
        """The coefficients closest to the fitted ones under which the hypothesis holds."""
        return self._beta - self.basis @ self._scores @ self.uncertainty.beta_root


def _drawn_statistics(
    estimate: Estimate, hypothesis: Hypothesis, beta: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """The F values of data drawn under the hypothesis, with the same cells missing."""
    refit = estimate.refit(estimate.simulate(beta, rng), threads=None)
    if not refit.outcome.converged:
        return None
    return f_approximations(*_Test(refit, hypothesis).whitened())[:, 1]


def run_test(
    estimate: Estimate, hypothesis: Hypothesis, bootstrap: int, seed: int, executor: Any
) -> np.ndarray:
    """The MANOVA table, with a sixth column of bootstrap p-values if any draws are asked for."""
    method = "reml" if is_linear(estimate) else "ml"
    if estimate.options.method != method:
        with collect_warnings():
            estimate = estimate.refit(estimate.data, method=method)
    test = _Test(estimate, hypothesis)
    if has_unknown_variance(test.uncertainty, test.basis).any():
        warn(
            f"The hypothesis has no test, so the table is NaN: {UNKNOWN_VARIANCE}. The fit's "
            "warnings name them."
        )
        return np.full((len(STATISTICS), 5 + bool(bootstrap)), np.nan)
    if not estimate.outcome.converged:
        warn(f"The {method.upper()} fit behind this test did not converge.", ConvergenceWarning)
    elif not bootstrap and boundaries(estimate.cov, estimate.point.theta):
        warn("The covariance is on a boundary, where F is a rough guide. Check with bootstrap=.")
    table = manova_table(*test.whitened())
    claim = Claim("the hypothesis", test.basis, *table[0, 1:4])
    warn_of_doubts(test.uncertainty, claim, is_bootstrapped=bool(bootstrap))
    if not bootstrap:
        return table
    replicate = partial(_drawn_statistics, estimate, hypothesis, test.null_beta())
    p_values = bootstrap_p_values(replicate, table[:, 1], bootstrap, seed, executor)[0]
    return np.column_stack([table, p_values])
