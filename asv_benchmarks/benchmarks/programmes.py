"""The recommended model on trials of a breeding programme's size."""

import time
import warnings

import numpy as np

import fastarray as fa

from . import cases
from .simulator import programme

# Lines, markers, environments, and the environments of a line.
SIZES = {
    "mid": (1500, 2000, 40, 8),
    "sparse": (4400, 2000, 200, 20),
    "traits": (1000, 2000, 500, 400),
    "lines": (20000, 1500, 200, 200),
}
GROWTH = (2000, 1000, 50, 6), (8000, 1000, 200, 6)


def dgemm_rate():
    """In GFLOP/s, the best of a few."""
    a, times = np.random.default_rng(0).random((200 if cases.TINY else 2000,) * 2), []
    for _ in range(3):
        start = time.perf_counter()
        a @ a
        times.append(time.perf_counter() - start)
    time.sleep(0.3)  # Idle BLAS threads spin for a while, and would slow what follows.
    return 2e-9 * len(a) ** 3 / min(times)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def simulated(size):
    tiny = 150, 200, 6, 6 if size[3] == size[2] else 4
    return programme(*(tiny if cases.TINY else size))


def fit_trial(y, markers, dense):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fa.DataWarning)
        return fa.fit(y, fa.cov.trial(fa.kernels.genomic(markers, dense=dense)))


def warm_up(n_traits=1):
    """Compile or load every kernel that a large trial uses."""
    for per_line in () if cases.TINY else (10, 20):
        small = programme(700, 200, 20 * n_traits, per_line * n_traits)
        y = small.y.reshape(700, 20, n_traits) if n_traits > 1 else small.y
        for dense in (True, False):
            fit_trial(y, small.markers, dense).impute(return_std=True)


class Programmes:
    """Times cover the kernel, the fit and the imputation, scaled to a `dgemm` rate of 100 GFLOP/s.

    The score is that of the hidden cells; for a complete trial, of BLUPs against the truth.
    """

    param_names = ("trial",)
    params = ([*SIZES, "soynam_full"],)
    timeout = 1200

    def setup(self, name):
        if name in SIZES:
            own = simulated(SIZES[name])
            self.y, self.markers = own.y, own.markers
            self.is_complete = not np.isfinite(own.hidden).any()
            self.truth = own.genetic if self.is_complete else own.hidden
        else:
            if cases.TINY:
                raise NotImplementedError("it takes too long to read")
            truth, hidden = cases.read_values(name)
            self.markers = fa.read_markers(cases.DATA / name / "markers.csv.gz")
            self.y, self.truth, self.is_complete = truth.where(~hidden), truth.where(hidden), False
        warm_up(self.y.shape[2] if self.y.ndim > 2 else 1)

    def complete(self):
        fit = fit_trial(self.y, self.markers, dense=not self.is_complete)
        if self.is_complete:
            return fit, fit.predict(noise=False, variance=False).mean
        return fit, fit.impute()

    def score(self, values):
        return cases.column_score(values, self.truth, np.isfinite(self.truth))

    def track_scaled_seconds(self, _):
        return dgemm_rate() / 100 * timed(self.complete)[1]

    def track_one_minus_score(self, _):
        return 1 - self.score(self.complete()[1])

    def track_errors_over_fit(self, _):
        """The longer of the times for standard deviations and for reliabilities, over the fit's."""
        (fit, _), seconds = timed(self.complete)
        return max(self.error_seconds(fit)) / seconds

    def error_seconds(self, fit):
        cells = (
            (lambda: fit.predict(noise=False))
            if self.is_complete
            else (lambda: fit.impute(return_std=True))
        )
        return timed(cells)[1], timed(lambda: fit.blup(0))[1]

    def peakmem_complete(self, _):
        self.complete()

    track_scaled_seconds.unit = "seconds"
    track_one_minus_score.unit, track_errors_over_fit.unit = "share", "ratio"


class Growth:
    """Four times the lines in four times the environments, each as large as before."""

    timeout = 600

    def setup(self):
        self.trials = [simulated(size) for size in GROWTH]
        warm_up()

    def track_time_ratio(self):
        small, large = (
            timed(lambda own=own: fit_trial(own.y, own.markers, False))[1] for own in self.trials
        )
        return large / small

    track_time_ratio.unit = "ratio"
