"""Quasi-Newton scoring for ``G ⊗ K + R ⊗ I``, where the average information costs too much.

L-BFGS starts from the expected information of a complete array with extra noise in each column,
enough that it says as much as the column's observed cells do. In the joint eigenbasis that
information needs no solve.
"""

import numpy as np

from fastarray import compute
from fastarray.compute import threads
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.information import curvature
from fastarray.estimation.likelihood import Likelihood, Point, State
from fastarray.estimation.newton import Pairs, damped_inverse, positive_part, two_loop
from fastarray.estimation.progress import Record
from fastarray.mean.design import solve_normal
from fastarray.solvers.joint_basis import JointBasis, SharedKernel

_MEMORY = 30
_REFRESH = 8
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-4
_LONGEST_MOVE = 0.7
_DRIFT = 0.5
_FAR = 0.3  # gain per parameter


def scoring_bytes(likelihood: Likelihood) -> float:
    """The memory that `run_scoring` needs, for a plan with a shared kernel."""
    assert likelihood.plan.shared is not None
    n_theta, size = (
        likelihood.cov.n_theta,
        likelihood.layout.shape[likelihood.plan.shared.column_slot],
    )
    return likelihood.plan.n_bytes + 8.0 * n_theta * (4 * size**2 + 4 * n_theta)


class _StandIn:
    """The noisy complete array, and features whose inner products are its information."""

    def __init__(self, state: State, shared: SharedKernel) -> None:
        merged = shared.merge(state.packed)
        share = state.likelihood.plan.observed.mean(axis=(0, shared.line_slot))
        basis, noise = JointBasis(merged, shared), np.zeros(len(share))
        for _ in range(3 if share.min() < 1 else 0):
            # At the fixed point, noise × precision = 1 − share.
            noise = (1 / share - 1) * np.maximum(1 / basis.mean_precision().diagonal() - noise, 0.0)
            basis = JointBasis(merged, shared, noise)
        self.basis, rotate, precisions = basis, basis.columns, 1 / basis.values
        rows, columns = np.tril_indices(len(rotate))
        self._lower, count = rows * len(rotate) + columns, np.where(rows == columns, 0.5, 1.0)
        # Each entry of the rotated (ΔG, ΔR) has a 2 × 2 information; `_roots` are their roots.
        eigenvalues, n_blocks = shared.spectra[0], basis.shape[0]
        gg, gr, rr = (
            (precisions * eigenvalues**k @ precisions.T)[rows, columns] for k in (2, 1, 0)
        )
        rest = np.sqrt(np.maximum(gg * rr - gr**2, 0.0))
        self._roots = np.sqrt(n_blocks * count / rr) * np.array([[gr, rr], [rest, 0 * rr]])
        # A cell informs its own variance whether or not its neighbours are observed.
        own = np.sqrt(n_blocks * (1 - share) / (2 * share * len(eigenvalues)))
        own /= basis.mean_precision().diagonal()
        self._to_variances = (
            own
            * (
                rotate[:, rows] * rotate[:, columns] * 2 * count * np.sqrt(rr / (n_blocks * count))
            ).T
        )
        self.size = 2 * len(rows) + len(rotate)

    def features(self, changes: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        """For (k, p, p) changes that go with (k, 2) or (1, 2) multiples of K and I."""
        rotate, half = self.basis.columns, len(self._lower)
        weights = np.broadcast_to(weights, (len(changes), 2))

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, 16):
                rows = slice(first, min(first + 16, stop))
                rotated = rotate.T @ changes[rows] @ rotate
                entries = rotated.reshape(len(rotated), -1).take(self._lower, 1)
                out[rows, :half] = entries * (weights[rows] @ self._roots[0])
                out[rows, half : 2 * half] = entries * (weights[rows] @ self._roots[1])
            out[start:stop, 2 * half :] = out[start:stop, :half] @ self._to_variances

        threads.run_ranges(work, len(changes), 8.0 * changes.size * len(rotate))


def _expected_information(state: State, shared: SharedKernel, stand_in: _StandIn) -> np.ndarray:
    cov, layout, theta = state.likelihood.cov, state.likelihood.layout, state.point.theta
    small = np.array([term.factors[shared.column_slot].dense() for term in state.packed])
    weights = np.array([shared.weights(term) for term in state.packed])
    # Single precision is twice as fast, and its rounding is lost in the probes' error.
    kind = np.float64 if state.likelihood.path is None else np.float32
    features = np.empty((cov.n_theta, stand_in.size), dtype=kind)
    stand_in.features(small, weights, features[: cov.n_terms])
    features[: cov.n_terms] = cov.log_scale_jacobian(theta) @ features[: cov.n_terms]
    for c in cov.varying():
        term, tangents = state.packed[c.term], c.structure.tangents(theta[c.part])
        if layout.slot_of(c.axes) == shared.line_slot:
            own = term.scale * np.linalg.lstsq(shared.spectra.T, tangents.T)[0].T
            stand_in.features(small[[c.term] * len(own)], own, features[c.part])
        else:
            tangents = layout.push_forward(state.terms[c.term], c.axes, tangents)
            changes = term.factors[shared.column_slot].tangent_matrices(tangents)
            stand_in.features(changes, weights[None, c.term], features[c.part])
    return compute.gram(features).astype(float)


class _Metric:
    """An approximate inverse Hessian for θ and β."""

    def __init__(self, state: State) -> None:
        likelihood, shared = state.likelihood, state.likelihood.plan.shared
        assert shared is not None
        stand_in = _StandIn(state, shared)
        self._hessian, self._damping = _expected_information(state, shared, stand_in), np.inf
        for part, block in curvature(state, rough=True):
            self._hessian[part, part] += positive_part(block)
        self._active = likelihood.mean.active & (state.whiten is None)
        self._gram = np.zeros((0, 0))
        if self._active.any():
            design = likelihood.mean.jacobian(state.point.beta)
            columns = design.values(np.eye(design.size)[self._active])
            self._gram = stand_in.basis.gram(likelihood.layout.pack(columns))

    def damped(self, damping: float) -> "_Metric":
        """Add about this multiple of the mean curvature in every direction of θ."""
        if not damping / 2 < self._damping < 3 * damping:
            self._theta = damped_inverse(self._hessian, damping * self._hessian.diagonal().mean())
            self._damping = damping
        return self

    def __call__(self, slope: np.ndarray) -> np.ndarray:
        n_theta, by_beta = len(self._hessian), np.zeros(len(self._active))
        by_beta[self._active] = solve_normal(self._gram, slope[n_theta:][self._active], 1e-10)
        return np.append(self._theta(slope[:n_theta]), by_beta)


def run_scoring(likelihood: Likelihood, record: Record, most_steps: float) -> None:
    """Iterate from the record's point until it converges, stalls or has taken `most_steps`."""
    n_theta, resolution = likelihood.cov.n_theta, likelihood.resolution(record.tol)
    joint = likelihood.path is not None and not likelihood.reml
    evaluate = likelihood.at if joint else likelihood.profiled
    state = evaluate(record.point)
    record.visit(state)
    pairs: Pairs = []
    damping, gain, metric, age = _FIRST_DAMPING, np.inf, _Metric(state), 0
    while record.may_continue and len(record.history) < most_steps:
        place, slope = state.point.vector, state.slope
        move = two_loop(slope, pairs, metric.damped(damping))
        promised = slope @ move / 2 + state.mean_gain
        if promised < resolution and gain < 2 * resolution:
            record.converged = True
            return
        excess = np.abs(move[:n_theta]).max() / _LONGEST_MOVE
        move, shortened = move / max(excess, 1.0), excess > 1
        while True:
            try:
                theta, beta = np.split(place + move, [n_theta])
                # Normalising changes the coordinates of the pairs, so it waits until it is needed.
                normal = likelihood.cov.normalise(theta)
                drifted = np.abs(normal - theta)[: likelihood.cov.n_terms].max() > _DRIFT
                state = evaluate(Point(normal if drifted else theta, beta))
                gain = state.objective - record.objective
            except NotPositiveDefinite:
                gain = -np.inf
            if gain > 0:
                break
            rise, shortened = slope @ move, True
            if rise < resolution / 10:
                record.converged = promised < 100 * resolution
                return
            move *= max(0.2, rise / (2 * (rise - gain)))
        record.accept(state)
        change, age = slope - state.slope, age + 1
        damping = max(damping * (4 if shortened else 0.5), _LEAST_DAMPING)
        # Far from the maximum the information changes too fast for old gradients to help.
        far = drifted or gain > _FAR * max(n_theta, 30)
        if far or age >= _REFRESH:
            metric, age = _Metric(state), 0
        if far:
            pairs = []
        elif move @ change > 0.05 * (slope @ move):
            pairs = [*pairs[1 - _MEMORY :], (move, change)]
