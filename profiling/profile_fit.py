"""Show where a fit's time goes, and how much of it is serial.

Usage, from the top of the checkout: python -m profiling.profile_fit CASE [ROWS]
"""

import cProfile
import pstats
import resource
import sys
import time

from asv_benchmarks.benchmarks import cases
from fastarray.compute import pool

CASES = {
    **cases.SIMULATED,
    "wheat": lambda: cases.wheat(hide=False),
    "wheat, hidden": lambda: cases.wheat(hide=True),
}


def serial_share(case):
    """The share of a one-thread fit spent outside the work that two threads would share."""
    shared, run_tasks = [], pool.run_tasks

    def one_by_one(task, n_tasks, *_):
        start = time.perf_counter()
        results = [task(index) for index in range(n_tasks)]
        shared.append((time.perf_counter() - start) * (n_tasks > 1))
        return results

    pool.run_tasks = one_by_one
    try:
        start = time.perf_counter()
        case.fit(threads=2)
        return 1 - sum(shared) / (time.perf_counter() - start)
    finally:
        pool.run_tasks = run_tasks


def main(name, rows=30):
    large = name in cases.LARGE
    case = (cases.LARGE if large else CASES)[name]()
    size = case.y.nbytes
    if large:
        del case.truth, case.hidden
    else:
        case.fit()
    profile, start = cProfile.Profile(), time.perf_counter()
    fit = profile.runcall(case.fit)
    duration = time.perf_counter() - start
    pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(int(rows))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{fit!r}\n{fit.solver} solver, {fit.n_iter} steps, {fit.n_evaluations} evaluations, "
        f"{duration:.3f} s"
    )
    print(f"Peak memory of the process: {peak / 1e9:.2f} GB, {peak / size:.1f} times the array")
    if not large:
        print(f"Serial share: {serial_share(case):.1%}")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in {**CASES, **cases.LARGE}:
        sys.exit(f"{__doc__}\nCases: {'; '.join([*CASES, *cases.LARGE])}")
    main(*sys.argv[1:])
