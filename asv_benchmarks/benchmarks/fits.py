"""Whole fits. Each records its steps and its accuracy too, so that a faster wrong answer shows."""

import numpy as np

import fastarray as fa

from . import cases


class _Fit:
    """asv skips a class whose name starts with an underscore."""

    number, repeat, rounds = 1, (1, 5, 10.0), 1

    def time_fit(self, *_):
        self.case.fit(**self.options)

    def peakmem_fit(self, *_):
        self.case.fit(**self.options)

    def track_steps(self, *_):
        return self.case.fit(**self.options).n_iter

    def track_deviance_per_cell(self, *_):
        fit = self.case.fit(**self.options)
        return -2 * fit.loglik / fit.n_obs if fit.converged else np.inf

    def track_imputation_error(self, *_):
        hides = self.case.hidden.any()
        return self.case.relative_error(self.case.fit(**self.options)) if hides else 0.0

    track_steps.unit = "steps"
    track_deviance_per_cell.unit = "deviance"
    track_imputation_error.unit = "relative RMSE"


class Simulated(_Fit):
    param_names = ("case", "threads")
    params = (list(cases.SIMULATED), [1, 2])

    def setup(self, name, threads):
        self.case, self.options = cases.SIMULATED[name](), {"threads": threads}


class Wheat(_Fit):
    param_names = ("hidden", "threads")
    params = ([False, True], [1, 2])

    def setup(self, hide, threads):
        self.case, self.options = cases.wheat(hide), {"threads": threads}


class Solvers(_Fit):
    param_names = ("solver", "missing")
    params = (["direct", "iterative"], [0.1, 0.5, 0.9])

    def setup(self, solver, missing):
        self.case, self.options = cases.replicates((400, 12, 10, 4), missing), {"solver": solver}


class Scaling(_Fit):
    param_names = ("replicates",)
    params = ([2_000, 20_000, 200_000],)

    def setup(self, count):
        self.case, self.options = cases.replicates((count, 10, 4, 2), 0.3), {}


class SmallFits:
    """Twenty fits of 50 arrays of 4 × 3, whose time is the interpreter's."""

    def setup(self):
        self.arrays = [case.y for case in cases.small_fits()]
        self.time_fit_and_impute()

    def time_fit_and_impute(self):
        for y in self.arrays:
            fa.fit(y).impute()

    def track_steps(self):
        return float(np.mean([fa.fit(y).n_iter for y in self.arrays]))

    track_steps.unit = "steps"


class ManyThreads:
    """With more threads than cores, what is added is the cost of handing out tasks."""

    param_names = ("threads",)
    params = ([2, 64],)
    number, repeat, rounds = 1, (1, 5, 10.0), 1

    def setup(self, threads):
        self.case = cases.replicates((200_000, 10, 4, 2), 0.3)
        self.case.fit(threads=threads)

    def time_fit(self, threads):
        self.case.fit(threads=threads)


class Large:
    """Minutes each, so run once."""

    param_names = ("case",)
    params = (list(cases.LARGE),)
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 3600

    def setup(self, name):
        self.case = cases.LARGE[name]()

    def time_fit(self, _):
        assert self.case.fit().converged

    def peakmem_fit(self, _):
        self.case.fit()
