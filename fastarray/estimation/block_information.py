"""Roughly Fisher's information for a model of blocks and factors, without a solve.

As in `expected_information`, missing cells are replaced by extra noise in a complete table. In the
eigenbasis of K its lines are independent, and those with about the same eigenvalue form a *bin*.
The few parameters that act on all environments have one matrix. A structure with parameters for
each level has a `LevelInformation`, and is taken to be independent of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastarray.cov.model import Component
from fastarray.estimation.objective import Evaluation
from fastarray.estimation.quasi_newton import damped_inverse, positive_part
from fastarray.factors import LevelInformation, RidgeGradient
from fastarray.solvers.blocks.form import Columns, Form, Piece

_BIN_RATIO, _LEAST_EIGENVALUE = 3.0, 0.01  # the width of a bin, and the top of the first
_LEAST_SHARE = 1e-6  # of observed cells, for a column that has none
_LEAST_NOISE = 1e-4  # of a column's variance, which keeps the blocks invertible


class _Bin:
    """The precision of a line with some eigenvalue: ``P = B⁻¹ − L L'``."""

    def __init__(
        self, columns: Columns, extra: np.ndarray, eigenvalue: float, count: float
    ) -> None:
        self.mix, self.count = np.array([eigenvalue, 1.0]), count
        loadings, rank = columns.loadings, columns.loadings.shape[2]
        self.inverse = np.linalg.inv(np.tensordot(self.mix, columns.blocks, 1) + extra)
        solved, roots = self.inverse @ loadings, np.sqrt(self.mix @ columns.weights)
        gram = np.tensordot(loadings, solved, ((0, 1), (0, 1)))
        values, vectors = np.linalg.eigh(roots[:, None] * gram * roots)
        half = roots[:, None] * vectors / np.sqrt(1 + np.maximum(values, 0.0))
        left = np.eye(rank) - half @ half.T @ gram
        self.low = solved @ half  # L
        self.solved, self.gram = solved @ left, gram @ left  # PA and A'PA
        self.own = self.inverse - self.low @ self.low.mT  # the blocks of P


def _bins(columns: Columns, extra: np.ndarray, spectrum: np.ndarray) -> list[_Bin]:
    values, counts = spectrum
    logs = np.log(np.maximum(values / _LEAST_EIGENVALUE, 1.0)) / np.log(_BIN_RATIO)
    which = np.unique(np.ceil(logs), return_inverse=True)[1]
    totals = np.bincount(which, counts)
    means = np.bincount(which, counts * np.maximum(values, 0.0)) / totals
    return [_Bin(columns, extra, *own) for own in zip(means, totals, strict=True)]


class _Changes(NamedTuple):
    """How d parameters change ``(lines[0] K + lines[1] I) ⊗ (A cores A' + blocks)``."""

    lines: np.ndarray  # (d, 2)
    cores: np.ndarray  # (d, r, r)
    blocks: np.ndarray  # (d, environments, t, t)


def _traces(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``tr(left_i right_j)`` for two stacks of matrices, or of block diagonal matrices."""
    return left.reshape(len(left), -1) @ right.mT.reshape(len(right), -1).T


class BlockInformation:
    """An `Information` at some evaluation, for a K with this `spectrum`: eigenvalues and counts."""

    def __init__(
        self,
        evaluation: Evaluation,
        form: Form,
        pieces: list[Piece],
        observed: np.ndarray,
        spectrum: np.ndarray,
    ) -> None:
        cov, theta, gradients = evaluation.cov, evaluation.point.theta, evaluation.term_gradients
        self._theta, self._gradients, self._form, self._pieces = theta, gradients, form, pieces
        self._columns = columns = form.columns(pieces)
        cells = np.maximum(observed.mean(axis=0), _LEAST_SHARE)
        sown = np.maximum(observed.any(axis=2).mean(axis=0), _LEAST_SHARE)[:, None]
        blocks, variances = columns.blocks.sum(axis=0), columns.variances().sum(axis=0)
        lost = (1 / cells - 1 / sown) * blocks.diagonal(0, 1, 2) + _LEAST_NOISE * variances
        lost[variances == 0] = 1 / _LEAST_SHARE**2 * variances.max()
        extra = (1 / sown[:, :, None] - 1) * blocks + lost[:, :, None] * np.eye(form.shape[2])
        self._bins = _bins(columns, extra, spectrum)
        self._typical = _Bin(columns, extra, 1.0, len(observed))
        # A plot informs its own variance, whether or not the line's other plots are observed.
        self._own_weights = np.sqrt(len(observed) * (1 - sown) / sown)[:, :, None]
        self._unit = float(observed.sum() / observed.any(axis=0).sum())

        few = [c for c in cov.varying() if c.axes in ((0,), form.traits)]
        parts = [slice(cov.n_terms), *(c.part for c in few)]
        self._few = np.concatenate([np.arange(cov.n_theta)[part] for part in parts])
        rates = cov.log_scale_jacobian(theta).diagonal()
        changes = [
            self._change(p, rate * p.lines[None], p.traits[None])
            for p, rate in zip(pieces, rates, strict=True)
        ]
        changes += [self._changes_of(c, evaluation.terms[c.term].scale) for c in few]
        self._matrix = self._about(_Changes(*map(np.concatenate, zip(*changes, strict=True))))
        for part, block in cov.curvature(theta, gradients, components=few):
            own = slice(*np.searchsorted(self._few, [part.start or 0, part.stop]))
            self._matrix[own, own] += positive_part(block)
        self._many = [
            (c, self._about_levels(pieces[c.term])) for c in cov.varying() if c not in few
        ]

    def _change(self, piece: Piece, lines: np.ndarray, traits: np.ndarray) -> _Changes:
        """For changes of one term's `lines`, (d, 2), times changes of its T, (d, t, t)."""
        lines, rank = (
            np.broadcast_to(lines, (max(len(lines), len(traits)), 2)),
            self._columns.loadings.shape[2],
        )
        traits = np.broadcast_to(traits, (len(lines), *piece.traits.shape))
        seen = piece.root.any(axis=1)
        inverse = np.linalg.inv(piece.root[seen])
        cores = np.zeros((len(lines), rank, rank))
        own = inverse @ traits[:, seen][:, :, seen] @ inverse.T / piece.size
        cores[:, piece.factors, piece.factors] = np.kron(np.eye(piece.loadings.shape[1]), own)
        return _Changes(lines, cores, self._form.blocks(piece, traits))

    def _changes_of(self, c: Component, scale: float) -> _Changes:
        piece, structure, theta = self._pieces[c.term], c.structure, self._theta[c.part]
        if c.axes == (0,):
            unit = self._form.kernel.mean_variance if self._form.kernel else 1.0
            rates = [structure.gradient(theta, RidgeGradient(*own)) for own in np.diag([unit, 1.0])]
            return self._change(piece, scale * np.transpose(rates), piece.traits[None])
        tangents = structure.derivatives(theta)
        matrices = tangents.factor.tangent_matrices(tangents.take(slice(None)))
        return self._change(piece, piece.lines[None], self._form.on_traits(matrices))

    def _about(self, changes: _Changes) -> np.ndarray:
        """``Σ tr(P ΔC_i P ΔC_j) / 2`` over the lines."""
        lines, cores, blocks = changes
        count, rank = cores.shape[:2]
        own = lines.sum(axis=1)[:, None, None, None] * (
            self._own_weights * self._typical.own @ blocks
        )
        total = _traces(own, own)
        for b in self._bins:
            low, solved = (x.reshape(-1, rank) for x in (b.low, b.solved))
            moved, scaled, weighted = blocks @ b.low, b.inverse @ blocks, cores @ b.gram
            inner = low.T @ moved.reshape(count, -1, rank)
            cross = _traces(cores, solved.T @ (blocks @ b.solved).reshape(count, -1, rank))
            traces = _traces(weighted, weighted) + cross + cross.T
            traces += _traces(scaled, scaled) + _traces(inner, inner)
            traces -= 2 * moved.reshape(count, -1) @ (b.inverse @ moved).reshape(count, -1).T
            total += b.count * np.outer(lines @ b.mix, lines @ b.mix) * traces
        return positive_part(total + total.T) / 4

    def _by_level(self, piece: Piece, blocks: np.ndarray) -> np.ndarray:
        """(levels, t, t): the blocks of a matrix for the levels of a piece."""
        is_by_column = len(piece.traits) < blocks.shape[2]
        return blocks.diagonal(0, 1, 2).reshape(-1, 1, 1) if is_by_column else blocks

    def _about_levels(self, piece: Piece) -> LevelInformation:
        places, (_, rank), n_seen = (
            self._form.places(piece),
            piece.loadings.shape,
            piece.root.shape[1],
        )

        def squares(blocks: np.ndarray) -> np.ndarray:
            scaled = self._by_level(piece, blocks)[places] @ piece.traits
            return np.einsum("mab,mba->m", scaled, scaled)

        specific = piece.size**2 * squares(self._own_weights * self._typical.own)
        # Q'B⁻¹Q for each level, taken to be a multiple of one matrix.
        precisions = (
            piece.root.T @ self._by_level(piece, self._typical.inverse)[places] @ piece.root
        )
        sizes = np.trace(precisions, axis1=1, axis2=2)
        pattern, scores = (precisions / sizes[:, None, None]).mean(axis=0), np.zeros((rank, rank))
        for b in self._bins:
            weight = b.count * (piece.lines @ b.mix) ** 2
            specific += weight * squares(b.own)
            gram = b.gram[piece.factors, piece.factors].reshape(rank, n_seen, rank, n_seen)
            scores += weight / piece.size * np.einsum("fagb,ab->fg", gram, pattern)
        if len(piece.traits) == 1:
            common = self._columns.loadings.reshape(len(piece.specific), -1) / piece.root[0, 0]
        else:
            common = piece.loadings * np.sqrt(piece.size / n_seen)
        # Loadings that move within their own span change ΛΛ' twice as fast as others.
        return LevelInformation(specific / 2, 1 / sizes, common[places] / np.sqrt(2), scores)

    def damped(self, damping: float) -> Callable[[np.ndarray], np.ndarray]:
        # A column's count is about the information on any one of its parameters.
        ridge = damping * self._unit
        few = damped_inverse(self._matrix, ridge)
        many = [
            (
                c.part,
                c.structure.scoring_step(
                    self._theta[c.part], self._gradients[c.term].factors[c.axes], own, ridge
                ),
            )
            for c, own in self._many
        ]

        def step(gradient: np.ndarray) -> np.ndarray:
            move = np.zeros(len(gradient))
            move[self._few] = few(gradient[self._few])
            for part, own in many:
                move[part] = own(gradient[part])
            return move

        return step
