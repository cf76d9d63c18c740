"""The directions of θ that change no covariance of contrasts of the observations.

They are the null space of the vectors ``P (∂V/∂θ_j) P z`` for random z, where P takes out the mean.
That depends on the design alone. Its dimension is the same at almost every θ, and can only be
larger at special ones such as a boundary, so full rank at any θ and on any part of the data
settles the matter. Only a model that fails is examined on all the data, at a θ in general position.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.array import ArrayData
from fastarray.data.chunks import ChunkedData
from fastarray.data.contract import Data
from fastarray.data.observations import ColumnGrid, Observations
from fastarray.errors import InputError
from fastarray.estimation.confounding import screen
from fastarray.solvers.records.changes import Changes
from fastarray.solvers.records.terms import TermMatrix, TermRows

_FLAT = 1e-6  # a squared sine: kernels that agree to four decimals are alike
_SHORTEST = 1e-5  # of the longest vector; shorter ones are not scaled up, or rounding would count
_STEP = 1e-4  # of central differences in θ
_JITTER = 0.3  # the length of the random move from a structure's start
_MOVING = 1e-3  # of a quantity's change along other directions
_DIRECTIONS = 3  # random ones; along a single one, a quantity could be still by chance
_FEWEST_LINES, _FEWEST_OBSERVATIONS, _OBSERVATIONS_PER_PARAMETER = 12, 200, 4
_MOST_OBSERVATIONS, _MOST_PATTERNS = 2_000_000, 2000


class _Effort(NamedTuple):
    """The size of one look. Structures beyond it are compared along one direction each."""

    n_parameters: int
    n_entries: float  # observations times parameters


# Some hundredths of a second at most; and a few seconds, for a model that seems to fail.
_QUICK, _THOROUGH = _Effort(300, 1e6), _Effort(1500, 2e7)


@dataclass(frozen=True)
class Confounding:
    """What the design leaves open.

    Attributes
    ----------
    theta : (θ,)
        A point in general position.
    flat : (any, θ)
        Random directions from it that the data cannot see.
    n_lost : int
        By how much the model's `n_free` is too large.
    tolerance : float
        The share of its usual change by which a known quantity may still move along them.
    absorbed : list of int
        The terms that the mean takes up.
    """

    theta: np.ndarray
    flat: np.ndarray
    n_lost: int
    tolerance: float
    absorbed: list[int]

    def moves(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Mark the entries of a function of θ that the data do not determine."""

        def change(directions: np.ndarray) -> np.ndarray:
            steps = _STEP * directions
            each = [function(self.theta + s) - function(self.theta - s) for s in steps]
            return np.linalg.norm(each, axis=0)

        others = np.random.default_rng(0).standard_normal(self.flat.shape)
        with np.errstate(all="ignore"):
            least = self.tolerance * (change(others) + _STEP * np.abs(function(self.theta)) / 10)
            return np.asarray(change(self.flat) > least)


def _patterns(data: ArrayData) -> np.ndarray:
    return np.unique(data.observed, axis=0)[: _MOST_PATTERNS + 1]


def _merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate([first, second]), axis=0)[: _MOST_PATTERNS + 1]


def _mask_of_chunks(data: ChunkedData) -> np.ndarray:
    """Each pattern of observed cells twice; or complete replicates, if they are many or gone."""
    complete = data.tally[0] > 0
    try:
        patterns = data.total(_patterns, _merged)
    except InputError:
        patterns = complete
    return np.repeat(complete if len(patterns) > _MOST_PATTERNS else patterns, 2, axis=0)


class _Design:
    """Where the observations lie, and the mean's columns there."""

    def __init__(self, cov: CovarianceModel, mean: Any, data: Data | Observations) -> None:
        self.cov, self._mean, self._data, self.n_obs = cov, mean, data, data.n_obs
        self._lines = np.unique(data.codes[0]) if isinstance(data, Observations) else None
        if isinstance(data, ChunkedData):
            self._mask = _mask_of_chunks(data)
            self.n_obs, lines = int(self._mask.sum()), np.arange(len(self._mask))
            self.cov = cov.on_replicates(cov.grid.with_levels(0, None, len(lines)), lines)
        elif not isinstance(data, Observations):
            self._mask = data.in_memory.observed

    def part(self, n_obs: int) -> tuple[Observations, Any]:
        """About so many observations, of whole levels of axis 0, and their sparse design."""
        data, grid = self._data, self.cov.grid
        lines = np.arange(len(self._mask)) if self._lines is None else self._lines
        count = max(_FEWEST_LINES, len(lines) * n_obs // self.n_obs)
        lines = np.sort(np.random.default_rng(0).permutation(lines)[:count])
        if isinstance(data, Observations):
            kept = np.flatnonzero(np.isin(data.codes[0], lines))
            return data.take(kept), self._mean.basis.tocsr()[kept]
        codes = np.array(np.nonzero(self._mask[lines]))
        codes[0] = lines[codes[0]]
        columns = ColumnGrid(grid.shape, grid.names, grid.labels, grid.ndim, places=grid.places)
        return (
            Observations(columns, codes, np.zeros(codes.shape[1])),
            self._mean.linear.rows(list(codes)),
        )


def _projection(design: Any, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What the weighted columns of a design, which may be dependent, leave of (n, k) others."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not design.shape[1]:
        return lambda x: x
    design = sparse.csr_array(design, copy=True)
    design.data *= weights.repeat(np.diff(design.indptr))
    design.data /= np.sqrt(np.bincount(design.indices, design.data**2) + 1e-300)[design.indices]
    transposed = design.T
    # The ridge allows for dependent columns, and a second pass removes what it leaves.
    factor = splu(transposed @ design + 1e-11 * sparse.eye_array(design.shape[1], format="csc"))

    def residuals(x: np.ndarray) -> np.ndarray:
        for _ in range(2):
            x = x - design @ factor.solve(transposed @ x)
        return x

    return residuals


def _held(cov: CovarianceModel, size: int, effort: _Effort) -> list[Component]:
    """The components that a user's penalty determines, and the largest as far as need be."""
    held = [c for c in cov.varying() if c.structure.is_penalised and not cov.is_trial]
    others = sorted((c for c in cov.varying() if c not in held), key=lambda c: c.structure.n_theta)
    most = min(effort.n_parameters, effort.n_entries / size)
    totals = np.cumsum([c.structure.n_theta for c in others])
    return held + [c for c, total in zip(others, totals, strict=True) if total > most]


def _general_position(
    cov: CovarianceModel, held: list[Component], seed: int
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """A random θ, and by the start of its part, a random direction for each `held` component.

    Held structures of one kind get the same in every term, so that terms which are alike show it.
    """
    theta = np.random.default_rng(seed).uniform(0.8, 1.2, cov.n_theta)
    directions = {}

    def pilot(size: int, rho: float) -> np.ndarray:
        return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))

    for index, c in enumerate(cov.varying()):
        own = c.structure
        # Terms with several penalised factors are there to share the variance as the penalty says.
        is_shared = c in held and sum(x.structure.is_penalised for x in cov.of_term(c.term)) < 2
        rng = np.random.default_rng([seed, 0, *c.axes] if is_shared else [seed, 1, index])
        first = own.start(partial(pilot, len(own.levels.seen), rng.uniform(0.3, 0.8)))
        jitter, direction = rng.standard_normal((2, own.n_theta)) / np.sqrt(own.n_theta)
        theta[c.part] = first + _JITTER * jitter
        if c in held and c.group is None and own.n_free:
            directions[c.part.start] = direction
    return theta, directions


class _Look:
    """The rank of the derivatives on some observations, at the `estimate` or at a random θ."""

    def __init__(
        self, design: _Design, n_obs: int, effort: _Effort, estimate: np.ndarray | None, seed: int
    ) -> None:
        self._cov = cov = design.cov
        self._data, self._design = design.part(n_obs)
        self._rows = [TermRows(cov, t, self._data) for t in range(cov.n_terms)]
        # A term is multiplied on all levels of its correlated axes, however few are looked at.
        size = max(self._data.n_obs, *(s.size for own in self._rows for s in own.sections))
        self._held, self._rng = _held(cov, size, effort), np.random.default_rng(seed)
        self.theta, self._directions = (
            _general_position(cov, self._held, seed)
            if estimate is None or self._held
            else (estimate, {})
        )
        free = [c for c in cov.varying() if c not in self._held]
        self._entries = np.r_[(slice(cov.n_terms), *(c.part for c in free))]
        n_scales = sum(term.scale is None for term in cov.spec)
        self._n_free = n_scales + len(self._directions) + sum(c.structure.n_free for c in free)
        self._excess = sum(screen.n_reported(c.structure) - c.structure.n_free for c in free)
        self._gram: Any = 0.0

    def _sketches(self) -> Iterator[np.ndarray]:
        """For each new probe, the (n, columns) changes of its product with V."""
        terms = [TermMatrix(own, self.theta) for own in self._rows]
        # Units differ, and the smallest should count too.
        weights = 1 / np.sqrt(sum(term.variances() for term in terms) + np.zeros(self._data.n_obs))
        residuals, pairs = _projection(self._design, weights), []
        for c in (c for c in self._held if c.part.start in self._directions):
            step = np.zeros(len(self.theta))
            step[c.part] = _STEP * self._directions[c.part.start]
            pairs.append([TermMatrix(self._rows[c.term], self.theta + s) for s in (step, -step)])
        while True:
            probe = residuals(self._rng.standard_normal((len(weights), 1))) * weights[:, None]
            columns = [Changes(terms, probe[:, 0], self._held).of_entries(self._entries)]
            columns += [(a.multiply(probe) - b.multiply(probe)) / (2 * _STEP) for a, b in pairs]
            yield residuals(np.hstack(columns) * weights[:, None])

    def _scaled(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.sqrt(self._gram.diagonal())
        lengths = np.maximum(lengths, _SHORTEST * lengths.max() or 1.0)
        return self._gram / lengths / lengths[:, None], lengths

    def has_full_rank(self, least: float) -> bool:
        """Take probes until it has, or until a further one adds no eigenvalue above `least`."""
        rank, needed = -1, self._n_free + self._excess
        for sketch in self._sketches():
            self._gram = self._gram + sketch.T @ sketch
            if not np.isfinite(self._gram).all():
                return False
            before, rank = rank, int(np.sum(np.linalg.eigvalsh(self._scaled()[0]) > least))
            if rank >= needed or rank <= before:
                break
        return rank >= needed

    def confounding(self, least: float) -> Confounding:
        """The null space that those probes left."""
        scaled, lengths = self._scaled()
        values, vectors = np.linalg.eigh(scaled)
        is_null, count = values <= least, len(self._entries)
        null = np.linalg.qr(vectors[:, is_null] / lengths[:, None]).Q
        mixed = self._rng.standard_normal((_DIRECTIONS, null.shape[1])) @ null.T
        flat = np.zeros((_DIRECTIONS, len(self.theta)))
        flat[:, self._entries] = mixed[:, :count]
        for amounts, (first, own) in zip(mixed.T[count:], self._directions.items(), strict=True):
            flat[:, first : first + len(own)] = np.outer(amounts, own)
        has_root = np.diagonal(self._cov.log_scale_jacobian(self.theta)) != 0
        is_absorbed = has_root & (scaled.diagonal()[: self._cov.n_terms] < _MOVING)
        return Confounding(
            self.theta,
            flat,
            max(int(self._n_free - np.count_nonzero(~is_null)), 0),
            max(_MOVING, 3 * np.sqrt(values[is_null].max(initial=0.0))),
            np.flatnonzero(is_absorbed).tolist(),
        )


def is_routine(cov: CovarianceModel, mean: Any, data: Data | Observations) -> bool:
    """Whether there is plainly nothing to find. The priors of `cov.trial` may settle splits."""
    if cov.is_trial:
        return not screen.spherical_axes(cov)
    is_listed = isinstance(data, Observations)
    # For a list of observations, the terms' scales have been checked before the fit.
    if cov.n_theta == cov.n_terms and not cov.kernels and (is_listed or cov.n_terms == 1):
        return True
    return not isinstance(data, Observations) and screen.is_plainly_identified(cov, mean, data)


def find_confounding(
    cov: CovarianceModel, mean: Any, data: Data | Observations, theta: np.ndarray, is_likely: bool
) -> Confounding | None:
    """None if the design separates all parameters. If a fault `is_likely`, look hard at once."""
    design = _Design(cov, mean, data)
    # A kernel that is all but the identity leaves its share as open as the identity does.
    least = max(_FLAT, 2 * screen.LEAST_INFORMATION / data.n_obs * bool(screen.spherical_axes(cov)))
    few = _OBSERVATIONS_PER_PARAMETER * min(cov.n_theta, _QUICK.n_parameters) + _FEWEST_OBSERVATIONS
    looks: list[tuple[int, _Effort, np.ndarray | None]] = []
    if not is_likely:
        looks += [(few, _QUICK, theta), (10 * few, _QUICK, None)]
    looks += [(_MOST_OBSERVATIONS, _THOROUGH, None)]
    with np.errstate(all="ignore"):
        for seed, arguments in enumerate(looks):
            # The last look is the same whatever came before, so a loaded fit repeats it.
            look = _Look(design, *arguments, seed=len(looks) - seed)
            if look.has_full_rank(least):
                return None
        return look.confounding(least)
