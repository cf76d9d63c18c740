"""Which solver gives a fit's standard errors. Each result is worked out once, on request."""

from dataclasses import replace
from functools import cached_property

from fastarray.errors import ConvergenceWarning, InputError, collect_warnings, warn
from fastarray.estimation.estimate import Estimate, Parameters
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.inference import array_uncertainty
from fastarray.inference.block_uncertainty import BlockUncertainty
from fastarray.inference.contrasts import is_corrected, is_linear
from fastarray.inference.records.uncertainty import RecordUncertainty, information_flops
from fastarray.inference.replication import Replication
from fastarray.inference.uncertainty import AFFORDABLE, ThetaUncertainty, Uncertainty

QUICK = 3e11  # flops: a few seconds
NEGLIGIBLE_BIAS = 0.02  # of a variance: it gives a 5% test a size of 5.2%


def uncertainty_of(estimate: Estimate) -> Uncertainty:
    """That of the mean and of θ, by the solver that the data need."""
    if isinstance(estimate, RecordEstimate):
        return RecordUncertainty(estimate)
    return array_uncertainty.ArrayUncertainty(estimate)


def is_affordable(estimate: Estimate, flops: float = AFFORDABLE) -> bool:
    """Whether that takes no more than `flops`, and fits in memory."""
    if isinstance(estimate, RecordEstimate):
        return information_flops(estimate) < flops
    return array_uncertainty.is_affordable(estimate, flops)


def _restricted(estimate: Estimate) -> Estimate | None:
    """An ML estimate with REML's covariance, where the two may differ and that is quick to fit."""
    if not (estimate.options.method == "ml" and estimate.outcome.converged and is_linear(estimate)):
        return None
    if not is_affordable(estimate, QUICK) or Replication(estimate).absorbed < NEGLIGIBLE_BIAS:
        return None
    try:
        with collect_warnings():
            refit = estimate.refit(estimate.data, method="reml")
    except InputError:
        return None
    # The coefficients stay those that the fit reports. Both are unbiased.
    parameters = Parameters(refit.parameters.cov, estimate.parameters.mean)
    return replace(refit, parameters=parameters) if refit.outcome.converged else None


class StandardErrors:
    """The sampling covariances of one estimate, with a warning if it did not converge."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @cached_property
    def blocks(self) -> BlockUncertainty | None:
        """That of θ by the solver for blocks and factors, if it suits the fit."""
        return BlockUncertainty.of(self._estimate)

    @cached_property
    def _general(self) -> Uncertainty:
        return uncertainty_of(self._estimate)

    @cached_property
    def _unbiased(self) -> Uncertainty:
        restricted = _restricted(self._estimate)
        return self._general if restricted is None else uncertainty_of(restricted)

    def _warn_if_doubtful(self) -> None:
        if not self._estimate.outcome.converged:
            warn(
                "The fit did not converge, so its standard errors are doubtful.", ConvergenceWarning
            )

    def of_everything(self) -> Uncertainty:
        """That of the mean and of θ, by a general solver."""
        self._warn_if_doubtful()
        return self._general

    def of_mean(self, df: str = "satterthwaite") -> Uncertainty:
        """That of the mean, without the bias of ML's variances, if the fit allows this `df`."""
        is_corrected(self._estimate, df)
        self._warn_if_doubtful()
        return self._unbiased

    def of_theta(self) -> ThetaUncertainty:
        """That of θ, by the better solver."""
        self._warn_if_doubtful()
        return self.blocks or self._general

    def of_theta_if_affordable(self) -> ThetaUncertainty | None:
        """The same, unless it needs too much time or memory."""
        if isinstance(self._estimate, RecordEstimate):
            return self.of_theta()  # It costs one step of the fit.
        affordable = self.blocks.is_affordable if self.blocks else is_affordable(self._estimate)
        return self.of_theta() if affordable else None
