"""Print the table of large trials in docs/performance.md.

Usage: python -m asv_benchmarks.programmes [TRIAL ... | growth]. Run it on an idle machine.
"""

import sys

import numpy as np

from asv_benchmarks.benchmarks import programmes
from asv_benchmarks.table import row


def trial(name):
    (suite := programmes.Programmes()).setup(name)
    scale = programmes.dgemm_rate() / 100
    (fit, values), seconds = programmes.timed(suite.complete)
    shape, empty = " × ".join(f"{m:,}" for m in suite.y.shape), float(np.isnan(suite.y).mean())
    times = (f"{scale * own:.1f} s" for own in (seconds, *suite.error_seconds(fit)))
    row(f"`{name}`", shape, f"{empty:.0%}", f"{suite.score(values):.3f}", *times)


def growth():
    (suite := programmes.Growth()).setup()
    print(
        f"Four times the lines and environments take {suite.track_time_ratio():.1f} times as long."
    )


if __name__ == "__main__":
    row("Trial", "Shape", "Empty", "Score", "Time", "Standard deviations", "`blup`")
    print(f"{'|---' * 7}|")
    for argument in sys.argv[1:] or [*programmes.Programmes.params[0], "growth"]:
        try:
            growth() if argument == "growth" else trial(argument)
        except NotImplementedError as absent:
            print(f"{argument} is skipped: {absent}", file=sys.stderr)
