"""`complete` with no options, on the public benchmarks of tensor completion."""

import warnings

import numpy as np

import fastarray as fa

from . import cases

# MAPE and RMSE of the published method with the lowest RMSE.
PUBLISHED = {
    ("hangzhou", "rm30"): "18.6, 24.95 (LRTC-TNN)",
    ("hangzhou", "rm70"): "20.3, 28.25 (LATC)",
    ("hangzhou", "rm90"): "24.3, 34.44 (LATC)",
    ("hangzhou", "nm30"): "19.9, 47.38 (LATC)",
    ("hangzhou", "bm30"): "21.2, 27.95 (LRTC-TSCAD)",
    ("birmingham", "rm40"): "3.4, 18.19 (BTMF)",
    ("birmingham", "rm60"): "6.2, 25.90 (BTMF)",
    ("birmingham", "nm40"): "13.4, 69.53 (BTMF)",
}


def read_masked(name, mask):
    """The counts, with NaN for zeros as in the published runs, and the cells to hide."""
    if not (path := cases.DATA / "arrays" / f"{name}.npz").is_file():
        raise NotImplementedError(f"{path} is absent")  # asv skips on this error
    part = np.s_[:8, :6, 8:16] if cases.TINY else np.s_[:]
    with np.load(path) as file:
        return np.where(file["y"], file["y"], np.nan)[part], file[mask][part]


def completed(truth, hidden):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fa.DataWarning)
        return fa.complete(np.where(hidden, np.nan, truth), progress=False)


def scores(result, truth, hidden):
    scored = hidden & ~np.isnan(truth)
    lower, upper, values = (own[scored] for own in (*result.interval(), result.values))
    true = truth[scored]
    return {
        "rmse": float(np.sqrt(np.mean(np.square(values - true)))),
        "mape": float(100 * np.mean(np.abs(values / true - 1))) if true.all() else np.nan,
        "coverage": float(np.mean((lower <= true) & (true <= upper))),
    }


class Completion:
    params = (["hangzhou rm30", "hangzhou bm30", "birmingham rm60"],)
    param_names = ("case",)
    timeout, number, repeat, rounds = 300, 1, 1, 1

    def setup(self, case):
        self.masked = read_masked(*case.split())
        completed(*(own[:10, :10, :10] for own in self.masked))

    def time_complete(self, case):
        completed(*self.masked)

    def track_rmse(self, case):
        return scores(completed(*self.masked), *self.masked)["rmse"]
