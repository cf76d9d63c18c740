"""The parametric bootstrap of a test: its statistics, for data drawn under the hypothesis."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastarray.compute import threads
from fastarray.errors import ConvergenceWarning, InputError, collect_warnings, warn

_DRAWS_PER_JOB = 10  # more spare an executor copies of the data, but share out less evenly

# Draws one data set and fits it. It gives the statistics, or None if a fit did not converge.
Replicate = Callable[[np.random.Generator], Any]


def _statistics(replicate: Replicate, seeds: list[np.random.SeedSequence]) -> list[Any]:
    found = []
    with threads.limit(), collect_warnings():
        for seed in seeds:
            try:
                found.append(replicate(np.random.default_rng(seed)))
            except InputError:
                continue
    return [own for own in found if own is not None]


def bootstrap_p_values(
    replicate: Replicate, observed: np.ndarray, draws: int, seed: int, executor: Any
) -> tuple[np.ndarray, str]:
    """The p-values of (k,) `observed` statistics, and the words of any warning of failed fits."""
    seeds = np.random.SeedSequence(seed).spawn(draws)
    batches = [seeds[i : i + _DRAWS_PER_JOB] for i in range(0, draws, _DRAWS_PER_JOB)]
    results = threads.run_jobs(partial(_statistics, replicate), batches, executor)
    drawn, failures = np.reshape([s for own in results for s in own], (-1, len(observed))), ""
    if len(drawn) < draws:
        failures = f"{draws - len(drawn)} of {draws} bootstrap fits failed and were left out"
        warn(f"{failures}.", ConvergenceWarning)
    usable = np.isfinite(drawn + observed).sum(axis=0)
    p_values = (1 + (drawn >= observed).sum(axis=0)) / (1 + usable)
    return np.where(usable > 0, p_values, np.nan), failures
