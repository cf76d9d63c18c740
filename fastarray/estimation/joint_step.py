"""A step for any two terms, made in their joint eigenbasis.

There Fisher's information about one factor is a number for each entry of its matrix,
``Σ f_i f_j / 2`` over the other axes, where f is the term's share of the variance. The
minorise-maximise update, which never loses, takes Σ f in its place, and so is slow wherever a term
is weak. This step takes the first, and a share `damping` of the second.

Only the diagonal entries of different factors are correlated, so those move together.
"""

from contextlib import suppress
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from fastarray.compute import elementwise, machine, threads
from fastarray.cov.model import Component
from fastarray.cov.unstructured import Unstructured
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.quasi_newton import damped_inverse, positive_part
from fastarray.factors import TermGradient
from fastarray.solvers.joint_basis import JointBasis
from fastarray.solvers.pencil import basis_flops

_AFFORDABLE_FLOPS = 1e9  # a step may cost this much, or as much as a few evaluations
_LARGEST_GROWTH = 1.0  # of a log variance in one step; the information holds no further
_LONGEST_MOVE = 0.7  # of any entry of a structured θ, which is of order one
_LARGEST_JOIN, _POWER_STEPS = 0.8, 3  # below 1, so that I plus the joins has an inverse
_RIDGE = 1e-5  # leaves what a factor's variances have in common to the term's scale
_TINY = 1e-100  # keeps a variance that has rounded to zero from being divided by


def _is_free(likelihood: Likelihood, c: Component) -> bool:
    """Whether a factor is a whole slot, every entry of which is a parameter."""
    slot = likelihood.layout.slots[likelihood.layout.slot_of(c.axes)]
    return isinstance(c.structure, Unstructured) and slot.axes == c.axes


def is_available(likelihood: Likelihood) -> bool:
    """Whether the model is two terms with free scales, and a step costs little."""
    cov, layout = likelihood.cov, likelihood.layout
    if cov.n_terms != 2 or cov.is_trial or any(c.structure.holds_scale for c in cov.components):
        return False
    flops, entries = basis_flops(layout.shape), 0.0
    for c in (c for c in cov.varying() if not _is_free(likelihood, c)):
        slot, count = layout.slot_of(c.axes), c.structure.n_theta
        size = float(layout.shape[slot])
        entries += count * (count + size ** (2 if slot else 1))
        flops += count * (size ** (2 if slot else 1) * (4 * size + 2 * count) + 10.0 * count**2)
    is_cheap = flops < max(_AFFORDABLE_FLOPS, 4 * likelihood.plan.flops)
    return is_cheap and machine.fits_in_memory(likelihood.plan.n_bytes + 8.0 * 3 * entries)


def _log_growth(change: np.ndarray) -> np.ndarray:
    """Of a variance: to ``1 + change`` times itself if it rises, and never down to zero."""
    logs = np.where(change > 0, np.log1p(np.abs(change)), change)
    return np.clip(logs, -_LARGEST_GROWTH, _LARGEST_GROWTH)


def _norm(matrix: np.ndarray) -> float:
    """About the largest singular value, by a few steps of the power method."""
    vector = matrix[np.square(matrix).sum(axis=1).argmax()]
    for _ in range(_POWER_STEPS):
        vector = matrix @ (vector / (np.linalg.norm(vector) + _TINY)) @ matrix
    return float(np.sqrt(np.linalg.norm(vector)))


class _Information:
    """Twice that of the observed cells, as if they were a random share of a complete array."""

    def __init__(self, solution: Solution, damping: float) -> None:
        likelihood, self.damping = solution.likelihood, damping
        self.basis = basis = solution.inverse.basis or JointBasis(solution.packed)
        precisions, kept = basis.thinned(likelihood.n_obs / likelihood.plan.observed.size)
        self._precisions: np.ndarray = precisions
        # Each term's f. They have no units, and so suit single precision.
        self._shares = np.empty((2, *kept.shape), np.float32)
        for term, own in enumerate(self._shares):
            np.multiply(basis.weights(term), self._precisions, out=own)
        products = basis.repeats * elementwise.inner_products(self._shares, self._shares)
        totals = basis.repeats * elementwise.sum_along(0, self._shares)
        # The noise that stands for the missing cells grows with the variances, which shows them.
        hidden = np.maximum(totals - products.sum(axis=1), 0.0)
        self._hidden = max(float(hidden.sum()), _RIDGE * totals.sum())
        through_noise = hidden**2 / self._hidden
        # That holds for each level's variance too, which no entry in this basis stands for.
        self.dampings = damping + through_noise / totals / 2
        # What a step that ignores this, and the other term, must allow for.
        self.inflations = 1 + (through_noise + products[0, 1]) / products.diagonal()

    def by_entry(self, term: int, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """``Σ f_i f_j`` and ``Σ f_i`` for one factor."""
        shares, repeats = self._shares[term], self.basis.repeats
        products = self.basis.pencils[slot].scatter(shares, shares, slot)
        return repeats * products, repeats * elementwise.sum_along(slot, shares)

    def by_raw_entry(self, term: int, slot: int) -> np.ndarray:
        """The first for changes that are not relative to the factor, which may be singular."""
        shares = self._precisions * self.basis.weights(term, without=slot)
        return self.basis.repeats * self.basis.pencils[slot].scatter(shares, shares, slot)

    def _sums(self, array: np.ndarray, left: list[int], right: list[int]) -> np.ndarray:
        """The sums at each two levels of some slots, where level 0 on both sides is any level."""
        axes, tables = range(array.ndim), {}
        for pair in combinations_with_replacement(sorted({*left, *right}), 2):
            own = array.sum(axis=tuple(k for k in axes if k not in pair), dtype=float)
            tables[pair] = np.diag(own) if own.ndim == 1 else own
        rows = [[np.full((1, 1), array.sum(dtype=float))]]
        rows[0] += [tables[k, k].diagonal()[None] for k in right]
        for j in left:
            rows.append([tables[j, j].diagonal()[:, None]])
            rows[-1] += [tables[j, k] if j <= k else tables[k, j].T for k in right]
        return self.basis.repeats * np.block(rows)

    def of_variances(self, slots: list[list[int]]) -> np.ndarray:
        """About each term's log scale, and then the log spectra on its `slots`."""
        first, second = self._shares
        across = self._sums(first * second, *slots)
        own = [
            self._sums(f * (f + self.damping), k, k)
            for f, k in zip(self._shares, slots, strict=True)
        ]
        hiding = 1 - first - second
        hidden = np.concatenate(
            [self._sums(f * hiding, [], k)[0] for f, k in zip(self._shares, slots, strict=True)]
        )
        return (
            np.block([[own[0], across], [across.T, own[1]]])
            + np.outer(hidden, hidden) / self._hidden
        )


class _FreeFactor:
    """An unstructured factor as a sum of independent parts, the columns of a root.

    Attributes
    ----------
    slopes : (m,)
        Twice the derivatives by the parts' log variances.
    curvature : (m, m)
        Twice that of the penalty in them, or a little more.
    """

    def __init__(self, solution: Solution, information: _Information, c: Component) -> None:
        assert isinstance(c.structure, Unstructured)
        self._structure = structure = c.structure
        self.slot = solution.likelihood.layout.slot_of(c.axes)
        pencil, units = information.basis.pencils[self.slot], structure.units
        assert pencil.vectors is not None
        matrix = solution.terms[c.term].factors[c.axes].dense() / np.outer(units, units)
        whiten = (
            units[:, None] * pencil.vectors / np.sqrt(np.maximum(pencil.spectra[c.term], _TINY))
        )
        self._root = root = matrix @ whiten
        gamma = solution.term_gradients[c.term].factors[c.axes] * np.outer(units, units)
        twice = 2 * root.T @ gamma @ root
        of_column = np.maximum(twice.diagonal(), 0.0)
        self.curvature = np.zeros(matrix.shape)
        if structure.is_penalised:
            twice -= 2 * root.T @ structure.matrix_penalty(matrix)[1] @ root
            target = structure.bound_target
            # How far the target lies above each part, and how much of that is due to each.
            above = np.sum(target.seen(matrix) @ whiten * whiten, axis=0)
            due = np.sum(target.pull_back(whiten @ whiten.T) @ root * root, axis=0)
            links = np.outer(above, due) / due.sum()
            self.curvature = structure.shrinkage * (np.diag(above + due) - links - links.T)
            of_column += structure.shrinkage * np.maximum(above, 1.0)
        self.slopes = twice.diagonal()
        products, totals = information.by_entry(c.term, self.slot)
        damped = information.dampings[c.term] / 2 * totals
        # A part that joins a less evident one adds its square to that one's variance.
        of_row = damped + np.maximum(-self.slopes, 0.0) + _TINY
        ranks = np.argsort(np.argsort(-totals))
        joins = twice / (products + of_column + damped + of_row[:, None]) * (ranks[:, None] > ranks)
        joins /= np.sqrt(1 + np.square(joins).sum(axis=1, keepdims=True))
        # Many small joins together could leave the root close to singular.
        self._joins = joins / max(1.0, _norm(joins) / _LARGEST_JOIN)

    def moved(self, log_growth: np.ndarray) -> np.ndarray:
        """The next θ."""
        root = self._root @ (self._joins + np.diag(np.exp(log_growth / 2)))
        root *= self._structure.units[:, None]
        return self._structure.from_matrix(root @ root.T)


def _structured_step(
    solution: Solution, information: _Information, c: Component
) -> tuple[np.ndarray, float]:
    """The step in θ of any factor, and the change of log scale that keeps its size."""
    theta, layout = solution.point.theta[c.part], solution.likelihood.layout
    pencil = information.basis.pencils[slot := layout.slot_of(c.axes)]
    tangents = layout.slot_tangents(solution.terms[c.term], c.axes, c.structure.derivatives(theta))
    changes = pencil.rotated(tangents.factor, tangents.take(slice(None)))
    itself = np.diag(pencil.spectra[c.term]) if pencil.is_learned else pencil.spectra[c.term]
    changes = np.concatenate([changes, itself[None]]).reshape(len(theta) + 1, -1)
    weights = information.inflations[c.term] / 2 * information.by_raw_entry(c.term, slot)
    joint, gradients = (changes * weights.ravel()) @ changes.T, solution.term_gradients[c.term]
    with_size = joint[-1, :-1] / max(joint[-1, -1], _TINY)
    own = joint[:-1, :-1] - np.outer(with_size, joint[-1, :-1])
    own += positive_part(c.structure.curvature(theta, gradients.factors[c.axes]))
    solve = damped_inverse(own, information.damping**2 * own.diagonal().mean() + _TINY)
    step = solve(solution.theta_gradient[c.part] - with_size * gradients.log_scale)
    step /= max(1.0, np.abs(step).max() / _LONGEST_MOVE)
    return step, -float(with_size @ step)


def _log_growths(
    gradients: list[TermGradient], information: _Information, free: list[list[_FreeFactor]]
) -> list[np.ndarray]:
    """For each term in turn: that of its scale, and those of the parts of each `free` factor."""
    matrix = information.of_variances([[factor.slot for factor in own] for own in free])
    slopes: list[np.ndarray] = []
    for gradient, factors in zip(gradients, free, strict=True):
        slopes.append(np.array([2 * gradient.log_scale]))
        for factor in factors:
            own = slice(start := sum(map(len, slopes)), start + len(factor.slopes))
            matrix[own, own] += factor.curvature
            matrix[own, own] += np.diag(_RIDGE * matrix.diagonal()[own])
            slopes.append(factor.slopes)
    sizes = np.sqrt(matrix.diagonal() + _TINY)
    if not np.isfinite(matrix).all():
        raise NotPositiveDefinite
    solve = damped_inverse(matrix / np.outer(sizes, sizes), _RIDGE / 100)
    logs = _log_growth(solve(np.concatenate(slopes) / sizes) / sizes)
    return np.split(logs, np.cumsum([len(own) for own in slopes[:-1]]))


def theta_move(solution: Solution, damping: float) -> np.ndarray:
    """The change of θ, to a normalised one."""
    cov, information = solution.cov, _Information(solution, damping)
    theta, gradients = solution.point.theta.copy(), solution.term_gradients
    whole = [c for c in cov.varying() if _is_free(solution.likelihood, c)]
    orders = [len(c.structure.units) for c in whole]
    factors = threads.run_each(partial(_FreeFactor, solution, information), whole, orders)
    free = [[own for own, c in zip(factors, whole, strict=True) if c.term == t] for t in range(2)]
    growths = _log_growths(gradients, information, free)
    for term, own in enumerate([growths.pop(0), growths.pop(len(free[0]))]):
        theta[term] *= np.exp(own[0] / 2)
    pairs = list(zip(factors, growths, strict=True))
    for c, own in zip(
        whole, threads.run_each(lambda p: p[0].moved(p[1]), pairs, orders), strict=True
    ):
        theta[c.part] = own
    for c in (c for c in cov.varying() if not _is_free(solution.likelihood, c)):
        step, log_growth = _structured_step(solution, information, c)
        theta[c.part] += step
        theta[c.term] *= np.exp(log_growth / 2)
    return cov.normalise(theta) - solution.point.theta


def _mean_move(solution: Solution) -> np.ndarray:
    """``Σ_t (X'V_t⁻¹X)⁻¹ X'W r``. That is exact for the means of cells, and else too short."""
    mean, move = solution.likelihood.mean, np.zeros(len(solution.point.beta))
    if not solution.is_profiled and mean.size:
        design = mean.jacobian(solution.point.beta)
        for term in solution.terms:
            with suppress(NotPositiveDefinite):
                move += design.solve_precision(
                    term, solution.cov.seen, solution.mean_score, mean.active
                )[0]
    return move


def move(solution: Solution, damping: float, error: float) -> np.ndarray:
    """The change of θ and β, where solves may be wrong by `error` in x'Wx."""
    of_beta = _mean_move(solution)
    # The signal leaves a mean so uncertain that this error alone could move it far.
    is_clear = solution.mean_score @ of_beta > error
    return np.append(theta_move(solution, damping), of_beta * is_clear)
