"""The recommended model on real trials."""

import warnings

import numpy as np

import fastarray as fa

from . import cases


class Trial:
    """Errors are tracked as 1 − score, because asv takes a rise for a regression."""

    param_names = ("trial",)
    params = (list(cases.TRIAL_AXES),)
    number, repeat, rounds, warmup_time = 1, 1, 1, 0

    def setup(self, name):
        self.truth, self.kernel, self.hidden = cases.read_trial(name)
        if cases.TINY:
            self.truth, self.hidden = self.truth[:60, :3], self.hidden[:60, :3]

    def impute(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fa.DataWarning)
            fit = fa.fit(self.truth.where(~self.hidden), fa.cov.trial(self.kernel))
        return fit.impute(return_std=True)

    def time_impute(self, _):
        self.impute()

    def track_one_minus_score(self, _):
        return 1 - cases.column_score(self.impute()[0], self.truth, self.hidden)

    def track_share_outside_intervals(self, _):
        values, std = self.impute()
        return float(np.mean((abs(values - self.truth) > 1.96 * std).to_numpy()[self.hidden]))

    track_one_minus_score.unit = track_share_outside_intervals.unit = "share"
