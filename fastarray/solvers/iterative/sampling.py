"""Conditional variances by simulation, for when there is no factorisation to read them from.

A draw splits into what conditioning predicts and what it leaves. The two parts are independent
and their variances add up to a known one, so each gives an estimate, and the smaller part gives
the better. The variance given all other cells is known too, and need not be simulated.
"""

import math

import numpy as np

from fastarray.compute import elementwise
from fastarray.factors import Term
from fastarray.solvers import whole
from fastarray.solvers.averages import Average
from fastarray.solvers.iterative.inverse import ByMissing, IterativeInverse
from fastarray.solvers.layout import Layout

_RELATIVE_ERROR = 0.06  # of the standard deviations; halving it takes four times the draws
_FEWEST_DRAWS, _MOST_DRAWS = 16, 256  # enough to judge that error, and a bound on the time
_MOST_ROUGH_DRAWS = 32  # their error widens calibrated intervals by only 4%
_BATCH_CELLS = 2**20  # drawn together: more spare the interpreter, but need memory
_ROUGH = 1e-4  # the share of its squared error that a solve may leave
_TRIAL_DRAWS = 6  # show whether that is too rough, and are wasted if it is


def blend(
    left: np.ndarray, predicted: np.ndarray, total: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best estimate of a variance `left`, of which `predicted` is the rest of a known `total`.

    Also returns its squared relative error, as a share of that of `left` alone.
    """
    share = left / np.maximum(left + predicted, np.finfo(float).tiny)
    weight = (1 - share) ** 2 / (share**2 + (1 - share) ** 2)
    simulated = weight * left + (1 - weight) * np.maximum(total - predicted, 0.0)
    return np.minimum(simulated, total), weight


def simulate_variances(
    terms: list[Term],
    signal: list[Term] | None,
    layout: Layout,
    observed: np.ndarray,
    inverse: IterativeInverse,
    wanted: np.ndarray,
    seed: int,
    average: Average,
) -> np.ndarray:
    """The variances of an `average` of cells or of their `signal`, given the packed `observed`."""
    shape, rng = layout.outer_shape, np.random.default_rng([seed, 2])
    own = terms if signal is None else signal
    noise = [] if signal is None else whole.noise_terms(terms, signal)
    known, precision = 0.0, None
    if signal is None and isinstance(inverse, ByMissing):
        least, precision = inverse.least_variances() * ~observed, inverse.complete
        known = layout.unpack(least[None])[0]
    prior = whole.variances(own, shape, average)
    unknown = np.maximum(prior - known, 0.0)[wanted]
    left, predicted = np.zeros(len(unknown)), np.zeros(len(unknown))
    batch, count = min(_FEWEST_DRAWS, max(1, _BATCH_CELLS // math.prod(shape))), 0
    floor, accuracy = np.broadcast_to(known, wanted.shape)[wanted], _ROUGH
    most = _MOST_ROUGH_DRAWS if inverse.is_rough else _MOST_DRAWS
    while unknown.size:
        draws = whole.sample(own, (batch, *shape), rng)
        data = draws + whole.sample(noise, draws.shape, rng) if noise else draws
        alpha = inverse.roughly_solve(elementwise.copy(layout.pack(data)), accuracy)
        # With the residual left in α's missing cells, V α is the solver's own completion.
        guess = whole.multiply(own, layout.unpack(alpha))
        draws -= guess
        if precision is not None:
            draws -= layout.unpack(least * precision.solve(layout.pack(draws) * ~observed))
        left += np.square(average.of(draws)[:, wanted]).sum(axis=0)
        predicted += np.square(average.of(guess)[:, wanted]).sum(axis=0)
        count += batch
        if count >= _TRIAL_DRAWS:
            # Where conditioning leaves little, the error of a rough solve would be most of it.
            kept = (floor + left / count) / np.maximum(prior[wanted], 1e-300)
            shrinkage = np.mean(1 / np.maximum(kept, 1e-12))
            needed = 100 * _ROUGH / shrinkage if inverse.is_rough else 10 * _ROUGH / shrinkage**2
            if needed < accuracy / (4 if inverse.is_rough else 100):
                accuracy, count, left, predicted = needed, 0, 0 * left, 0 * predicted
                continue
        simulated, weight = blend(left / count, predicted / count, unknown)
        error = np.mean(weight * (simulated / np.maximum(floor + simulated, 1e-300)) ** 2) / (
            2 * count
        )
        if count >= most or (count >= _FEWEST_DRAWS and error < _RELATIVE_ERROR**2):
            prior[wanted] = floor + simulated
            break
    return prior
