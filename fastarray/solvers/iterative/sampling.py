"""Conditional variances by simulation, for when there is no factorisation to read them from.

A draw splits into what conditioning predicts and what it leaves. The two parts are independent
and their variances add up to a known one, so each gives an estimate, and the smaller part gives
the better. The variance given all other cells is known too, and need not be simulated.
"""

import numpy as np

from fastarray.compute import elementwise
from fastarray.factors import DiagonalFactor, Term
from fastarray.solvers import whole
from fastarray.solvers.iterative.inverse import ByMissing, IterativeInverse
from fastarray.solvers.layout import Layout

_RELATIVE_ERROR = 0.06  # of the standard deviations; halving it takes four times the draws
_FEWEST_DRAWS, _MOST_DRAWS = 16, 256  # enough to judge that error, and a bound on the time
_BATCH_CELLS = 2**20  # drawn together: more spare the interpreter, but need memory
_ROUGH = 1e-4  # the share of its squared error that a solve may leave
_TRIAL_DRAWS = 6  # show whether that is too rough, and are wasted if it is


def _noise_terms(terms: list[Term], signal: list[Term]) -> list[Term]:
    """V less its signal, whose terms are some of V's with a diagonal taken from some factors."""
    noise, waiting = [], list(signal)
    for term in terms:
        if not (waiting and waiting[0].scale == term.scale):
            noise.append(term)
            continue
        factors = dict(term.factors)
        for axes, clean in waiting.pop(0).factors.items():
            ridge = factors[axes].diagonal() - clean.diagonal()
            if ridge.max() > 0:
                noise.append(
                    Term(term.scale, {**factors, axes: DiagonalFactor(np.maximum(ridge, 0.0))})
                )
                factors[axes] = clean
    return noise


def simulate_variances(
    terms: list[Term],
    signal: list[Term] | None,
    layout: Layout,
    observed: np.ndarray,
    inverse: IterativeInverse,
    wanted: np.ndarray,
    seed: int,
) -> np.ndarray:
    """The variances of the cells, or of their `signal`, given the packed `observed` ones."""
    shape, rng = layout.outer_shape, np.random.default_rng([seed, 2])
    own = terms if signal is None else signal
    noise = [] if signal is None else _noise_terms(terms, signal)
    known, precision = 0.0, None
    if signal is None and isinstance(inverse, ByMissing):
        least, precision = inverse.least_variances() * ~observed, inverse.complete
        known = layout.unpack(least[None])[0]
    prior = whole.variances(own, shape)
    unknown = np.maximum(prior - known, 0.0)[wanted]
    left, predicted = np.zeros(len(unknown)), np.zeros(len(unknown))
    batch, count = min(_FEWEST_DRAWS, max(1, _BATCH_CELLS // wanted.size)), 0
    floor, accuracy = np.broadcast_to(known, shape)[wanted], _ROUGH
    while unknown.size:
        draws = whole.sample(own, (batch, *shape), rng)
        data = draws + whole.sample(noise, draws.shape, rng) if noise else draws
        alpha = inverse.roughly_solve(elementwise.copy(layout.pack(data)), accuracy)
        # With the residual left in α's missing cells, V α is the solver's own completion.
        guess = whole.multiply(own, layout.unpack(alpha))
        draws -= guess
        if precision is not None:
            draws -= layout.unpack(least * precision.solve(layout.pack(draws) * ~observed))
        left += np.square(draws[:, wanted]).sum(axis=0)
        predicted += np.square(guess[:, wanted]).sum(axis=0)
        count += batch
        if count >= _TRIAL_DRAWS:
            # Where conditioning leaves little, the error of a rough solve would be most of it.
            kept = (floor + left / count) / np.maximum(prior[wanted], 1e-300)
            shrinkage = np.mean(1 / np.maximum(kept, 1e-12))
            if (needed := 10 * _ROUGH / shrinkage**2) < accuracy / 100:
                accuracy, count, left, predicted = needed, 0, 0 * left, 0 * predicted
                continue
        share = left / np.maximum(left + predicted, np.finfo(float).tiny)
        weight = (1 - share) ** 2 / (share**2 + (1 - share) ** 2)
        simulated = weight * left / count + (1 - weight) * np.maximum(
            unknown - predicted / count, 0.0
        )
        error = np.mean(weight * (simulated / np.maximum(floor + simulated, 1e-300)) ** 2) / (
            2 * count
        )
        if count >= _MOST_DRAWS or (count >= _FEWEST_DRAWS and error < _RELATIVE_ERROR**2):
            prior[wanted] = floor + np.minimum(simulated, unknown)
            break
    return prior
