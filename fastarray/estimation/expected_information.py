"""Fisher's information ``tr(P V_i P V_j) / 2`` for ``G ⊗ K + R ⊗ I``, without a solve.

Missing cells are replaced by extra noise in each column of a complete array, enough that the
column says as much as its observed cells do. In the joint eigenbasis of that array, each entry of
(ΔG, ΔR) has a 2 × 2 information of its own.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fastarray.compute import machine, threads
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.quasi_newton import damped_inverse, positive_part
from fastarray.factors import Tangents
from fastarray.mean.design import solve_normal
from fastarray.solvers.shared_kernel import KernelBasis, SharedKernel

_NOISE_STEPS = 3  # toward the extra noise; more would change the information very little


def is_available(likelihood: Likelihood) -> bool:
    """Whether the model has this form, and there is memory for a few copies of the result."""
    n_bytes = likelihood.plan.n_bytes + 8.0 * 4 * likelihood.cov.n_theta**2
    return likelihood.plan.shared is not None and machine.fits_in_memory(n_bytes)


class _NoisyArray:
    """The complete array that is as informative as the observed cells."""

    def __init__(self, solution: Solution, shared: SharedKernel, dtype: type) -> None:
        merged = shared.merge(solution.packed)
        share = solution.likelihood.plan.observed.mean(axis=(0, shared.line_slot))
        basis, noise = KernelBasis(merged, shared), np.zeros(len(share))
        for _ in range(_NOISE_STEPS if share.min() < 1 else 0):
            # At the fixed point, noise × precision = 1 − share.
            noise = (1 / share - 1) * np.maximum(1 / basis.mean_precision().diagonal() - noise, 0.0)
            basis = KernelBasis(merged, shared, noise)
        self.basis, precisions, eigenvalues = basis, 1 / basis.values, shared.spectra[0]
        gg, gr, rr = (precisions * eigenvalues**k @ precisions.T for k in (2, 1, 0))
        self._by_entry = basis.shape[0] / 2 * np.array([[gg, gr], [gr, rr]])
        self._rotate: np.ndarray = basis.columns.astype(dtype)
        # A cell informs its own variance whether or not its neighbours are observed.
        self.own_weights = 2 * (1 - share) / (share * len(eigenvalues) * basis.shape[0])
        self.own_weights /= basis.mean_precision().diagonal() ** 2

    def times(self, changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(k, 2, p, p): the information times ``(ΔG, ΔR) = weights · changes[k]``."""
        rotate = self._rotate
        by_entry = np.tensordot(weights, self._by_entry, 1).astype(rotate.dtype)
        rotated = (rotate.T @ changes.astype(rotate.dtype) @ rotate)[:, None] * by_entry
        return rotate @ rotated @ rotate.T


def _about_theta(solution: Solution, shared: SharedKernel, array: _NoisyArray) -> np.ndarray:
    cov, layout, theta = solution.cov, solution.likelihood.layout, solution.point.theta
    factors = [term.factors[shared.column_slot] for term in solution.packed]
    matrices, levels = np.array([f.dense() for f in factors]), np.arange(factors[0].size)
    weights = np.array([shared.weights(term) for term in solution.packed])
    # A scale or a ridge changes G and R by multiples of the terms' own matrices.
    multiples = np.zeros((cov.n_theta, cov.n_terms, 2))
    multiples[: cov.n_terms] = cov.log_scale_jacobian(theta)[:, :, None] * weights
    on_columns: list[tuple[slice, int, Tangents]] = []
    for c in cov.varying():
        tangents = c.structure.derivatives(theta[c.part])
        if layout.slot_of(c.axes) == shared.column_slot:
            own = layout.slot_tangents(solution.terms[c.term], c.axes, tangents)
            on_columns.append((c.part, c.term, own))
        else:
            by_spectrum = np.linalg.lstsq(shared.spectra.T, tangents.take(slice(None)).T)[0].T
            multiples[c.part, c.term] = solution.packed[c.term].scale * by_spectrum
    # By symmetry, a component's rows need only its own columns and those of larger ones.
    on_columns.sort(key=lambda own: -own[2].count)
    information, variances = np.zeros((cov.n_theta,) * 2), np.zeros((cov.n_theta, len(levels)))
    turn = np.full(cov.n_theta, len(on_columns))

    def fill(rows: slice, pairs: np.ndarray, n_components: int) -> None:
        for part, term, tangents in on_columns[:n_components]:
            gammas = np.einsum("j,kjab->kab", weights[term].astype(pairs.dtype), pairs)
            own = np.array([factors[term].project(gamma, levels) for gamma in gammas], dtype=float)
            information[rows, part] = tangents.contract(own)
        variances[rows] = pairs[:, 1].diagonal(0, 1, 2)

    def fill_batches(index: int, batches: list[slice], start: int, stop: int) -> None:
        part, term, tangents = on_columns[index]
        for which in batches[start:stop]:
            changes = factors[term].tangent_matrices(tangents.take(which))
            rows = slice(part.start + which.start, part.start + which.stop)
            fill(rows, array.times(changes, weights[term]), index + 1)

    for index, (part, _, tangents) in enumerate(on_columns):
        batches, flops = list(tangents.batches(len(levels) ** 2)), 12.0 * len(levels) ** 3
        work, turn[part] = partial(fill_batches, index, batches), index
        threads.run_ranges(work, len(batches), tangents.count * flops)
    for row in np.flatnonzero(turn == len(on_columns)).tolist():
        each = [array.times(m[None], w) for m, w in zip(matrices, multiples[row], strict=True)]
        pairs = np.sum(each, axis=0)
        information[row] = np.tensordot(
            multiples, np.tensordot(matrices, pairs[0], ((1, 2), (1, 2)))
        )
        fill(slice(row, row + 1), pairs, len(on_columns))
    information = np.where(turn[:, None] >= turn, information, information.T)
    return (information + information.T) / 2 + variances * array.own_weights @ variances.T


class DenseInformation:
    """An `Information` that is a matrix for `theta`, and one for the `moving` entries of β."""

    def __init__(self, theta: np.ndarray, beta: np.ndarray, moving: np.ndarray) -> None:
        self.theta, self.beta, self.moving, self._damping = theta, beta, moving, math.inf

    def damped(self, damping: float) -> Callable[[np.ndarray], np.ndarray]:
        if not damping / 2 < self._damping < 3 * damping:
            self._solve = damped_inverse(self.theta, damping * self.theta.diagonal().mean())
            self._damping = damping
        return self._step

    def _step(self, gradient: np.ndarray) -> np.ndarray:
        by_beta, n_theta = np.zeros(len(self.moving)), len(self.theta)
        by_beta[self.moving] = solve_normal(self.beta, gradient[n_theta:][self.moving], 1e-10)
        return np.append(self._solve(gradient[:n_theta]), by_beta)


def approximate(solution: Solution, dtype: type) -> DenseInformation:
    """The information, with what the parametrisation and the penalties add to it.

    The costly products are made in the precision of `dtype`.
    """
    likelihood, shared = solution.likelihood, solution.likelihood.plan.shared
    assert shared is not None
    array = _NoisyArray(solution, shared, dtype)
    theta = _about_theta(solution, shared, array)
    blocks = solution.cov.curvature(solution.point.theta, solution.term_gradients, likelihood.n_obs)
    for part, block in blocks:
        theta[part, part] += positive_part(block)
    moving, beta = likelihood.mean.active & (not solution.is_profiled), np.zeros((0, 0))
    if moving.any():
        design = likelihood.mean.jacobian(solution.point.beta)
        beta = array.basis.gram(likelihood.layout.pack(design.values(np.eye(design.size)[moving])))
    return DenseInformation(theta, beta, moving)
