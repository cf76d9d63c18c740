"""Each optimiser alone, beside the choice that `fit` makes. Each must win some case."""

import warnings
from unittest import mock

import fastarray as fa
from fastarray import cov

from . import cases


def kernel_and_noise(shape, missing):
    """K ⊗ G + I ⊗ R, with G and R unstructured."""
    case, noise = cases.with_kernel(shape, missing), cases.replicates(shape, 0.0).truth
    case.truth += noise[(slice(None), *map(slice, case.truth.shape[1:]))]
    case.arguments["cov"] = [{0: cov.Fixed(case.arguments["cov"][0].K.matrix)}, {}]
    return case


CASES = {
    "2,000 replicates": lambda: cases.replicates((2000, 10, 4, 2), 0.3),
    "600 lines × 4": lambda: kernel_and_noise((600, 4), 0.4),
    "600 lines × 24": lambda: kernel_and_noise((600, 24), 0.05),
}
NAMES = {"em": "EM", "newton": "Newton", "scoring": "scoring"}
# Each case with its winner and the runner-up, for the table of docs/performance.md.
RACES = [
    ("2,000 replicates", "em", "newton"),
    ("600 lines × 4", "newton", "scoring"),
    ("600 lines × 24", "scoring", "newton"),
]


class Optimisers:
    param_names = ("case", "optimiser")
    params = (list(CASES), ["chosen", *NAMES])
    number, repeat, rounds = 1, (1, 5, 10.0), 1

    def setup(self, name, optimiser):
        try:
            from fastarray.estimation.optimisers import choice
        except ImportError:
            raise NotImplementedError("this version cannot run an optimiser alone") from None
        self.case = CASES[name]()
        if optimiser == "scoring" and "cov" not in self.case.arguments:
            raise NotImplementedError("scoring needs K ⊗ G + I ⊗ R")
        self.run = choice.maximise if optimiser == "chosen" else getattr(choice, f"run_{optimiser}")

    def fit(self):
        with (
            mock.patch("fastarray.estimation.estimate.maximise", self.run),
            warnings.catch_warnings(action="ignore", category=fa.ConvergenceWarning),
        ):
            return self.case.fit(solver="direct")

    def time_fit(self, *_):
        self.fit()

    def track_steps(self, *_):
        return self.fit().n_iter

    def track_deviance(self, *_):
        return -2 * self.fit().loglik

    track_steps.unit, track_deviance.unit = "steps", "deviance"
