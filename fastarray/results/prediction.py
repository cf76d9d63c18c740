"""What `Fit.predict` returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Prediction:
    """Predictions at some levels. Each array has all the axes of the data, and their labels.

    Attributes
    ----------
    mean
        The conditional means; without noise, the BLUPs with the fitted mean added.
    variance, std
        The conditional variances (prediction error variances) and their roots, with the
        covariance taken as known unless ``plug_in=False``. They include the error of the mean
        without noise, and with it if the model has a kernel as given, whose centring would
        otherwise change them. None if they were not asked for.
    reliability
        One minus the ratio of the plug-in `variance` to what it would be without any data; on an
        axis with a kernel, for the difference from the average observed level.
    """

    mean: Any
    variance: Any
    std: Any
    reliability: Any
