"""An approximation M of V with an exact inverse.

K is replaced by its leading eigenvectors plus a diagonal in the factors' part of V, and by that
diagonal alone in the blocks' part. Lines are then independent given a few hundred *family effects*,
one for each eigenvector and factor, which Woodbury's identity eliminates.
"""

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import threads
from fastarray.errors import NotPositiveDefinite
from fastarray.solvers.blocks.form import Columns
from fastarray.solvers.blocks.kinship import Related, Unrelated, product_flops
from fastarray.solvers.blocks.plots import Plots
from fastarray.solvers.blocks.system import LineBlocks, Noise

# The matrix of the family effects is inverted. Their number is this share of the cube root of a
# product's flops: more would save fewer products than they cost.
_EFFECTS_PER_ROOT = 0.55
_FEWEST_VECTORS, _MOST_VECTORS = 24, 128
# A part of a block that would leave M⁻¹V an eigenvalue this large is treated as one more factor.
_OUTLIER, _MOST_PROMOTED = 12.0, 12
_LEAST_OWN = 0.02  # of the mean variance: what a line keeps, however well the eigenvectors fit K


class Families:
    """``K ≈ ΦΦ' + diag(rest)``, with (lines, q) `features` Φ, for solves of `n_vectors` at a time.

    Attributes
    ----------
    eigenvalues : (q,)
        Those of ΦΦ'.
    """

    def __init__(self, plots: Plots, kinship: Related, rank: int, n_vectors: int) -> None:
        flops = n_vectors * product_flops(kinship.kernel, plots.counts, plots.t, rank)
        count = np.clip(
            _EFFECTS_PER_ROOT * np.cbrt(2 * flops) / rank, _FEWEST_VECTORS, _MOST_VECTORS
        )
        self.features = kinship.leading(min(int(count), plots.shape[0] // 3 + 1))
        squares = np.square(self.features, dtype=float).sum(axis=1)
        self.rest = Unrelated(plots, np.maximum(kinship.diagonal - squares, _LEAST_OWN))
        self.eigenvalues = np.linalg.eigvalsh(self.features.T @ self.features)
        self._largest = self.eigenvalues[-1] * plots.counts / plots.shape[0]

    def promoted(self, columns: Columns) -> Columns:
        """The same G and R, with the strongest parts of G's blocks as factors."""
        (genetic, residual), t = columns.blocks, columns.blocks.shape[2]
        root = np.linalg.cholesky(self.rest.diagonal.mean() * genetic + residual + 1e-6 * np.eye(t))
        ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, genetic).mT))
        outliers = (ratios * self._largest[:, None]).ravel()
        chosen = np.argsort(-outliers)[: min(np.sum(outliers > _OUTLIER), _MOST_PROMOTED)]
        environments, which = np.divmod(chosen, t)
        extra = np.zeros((len(genetic), t, len(chosen)))
        parts = root @ axes * np.sqrt(np.maximum(ratios, 0.0))[:, None]
        extra[environments, :, np.arange(len(chosen))] = parts[environments, :, which]
        return Columns(
            np.concatenate([columns.loadings, extra], axis=2),
            np.hstack([columns.weights, np.repeat([[1.0], [0.0]], len(chosen), axis=1)]),
            np.array([genetic - extra @ extra.mT, residual]),
        )


class Preconditioner:
    """M at one value of G and R."""

    def __init__(self, plots: Plots, families: Families, columns: Columns) -> None:
        self._families, columns = families, families.promoted(columns)
        self._lines = lines = LineBlocks(plots, families.rest, columns, np.float32)
        roots = np.sqrt(columns.weights[0])
        # What is left of a family's scores once the line's own have been predicted.
        left = (np.eye(len(roots)) - lines.cores @ lines.grams) * roots
        self._left = left.astype(np.float32)
        self._left_transposed = np.ascontiguousarray(self._left.mT)
        matrix = self._family_information((left.mT @ lines.grams * roots).astype(np.float32))
        matrix.flat[:: len(matrix) + 1] += 1.0
        root, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed:
            raise NotPositiveDefinite
        self._whiten = linalg.lapack.strtri(root.astype(np.float32), overwrite_c=True)[0]
        self.logdet = lines.logdet + 2 * float(np.log(root.diagonal()).sum())

    def _family_information(self, by_line: np.ndarray) -> np.ndarray:
        """``Σ_i by_line[i] ⊗ φ_i φ_i'``: its lower triangle."""
        features, rank = self._families.features, by_line.shape[1]
        matrix, pairs = np.zeros((rank, features.shape[1]) * 2), np.transpose(np.tril_indices(rank))

        def work(start: int, stop: int) -> None:
            for a, b in pairs[start:stop].tolist():
                matrix[a, :, b] = features.T @ (features * by_line[:, a, b, None])

        threads.run_ranges(work, len(pairs), float(len(pairs) * features.size * features.shape[1]))
        return matrix.reshape(rank * features.shape[1], -1)

    def _borrowed(self, scores: np.ndarray) -> np.ndarray:
        features, (n_lines, k, rank) = self._families.features, scores.shape
        left = self._lines.times_each(scores, self._left).reshape(n_lines, -1)
        right = compute.matmul(left.T, features).reshape(k, -1)
        effects = compute.matmul(compute.matmul(right, self._whiten), self._whiten.T).reshape(
            k * rank, -1
        )
        shared = compute.matmul(features, effects.T).reshape(scores.shape)
        return self._lines.times_each(shared, self._left_transposed)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """M⁻¹ x."""
        return self._lines.solve(x, self._borrowed)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Vectors from N(0, M)."""
        lines, (features, rest) = self._lines, (self._families.features, self._families.rest)
        shape = len(features), count, lines.cores.shape[1]
        scores = rng.standard_normal((2, *shape), np.float32)
        plots = rng.standard_normal((2, count, lines.plots.size), np.float32)
        effects = rng.standard_normal((features.shape[1], count * shape[2]), np.float32)
        own = Unrelated(lines.plots, np.sqrt(rest.diagonal))
        related = own.times_scores(scores[0]) + (features @ effects).reshape(shape)
        return lines.colour(Noise(related, scores[1], own.times_plots(plots[0]), plots[1]))
