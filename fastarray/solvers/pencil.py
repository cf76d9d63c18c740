"""A basis W in which two factors of one axis are both diagonal: ``W'Σ_t W = diag(spectra[t])``."""

import numpy as np
from scipy import linalg

from fastarray import compute
from fastarray.compute import elementwise, threads
from fastarray.errors import NotPositiveDefinite
from fastarray.factors import DiagonalFactor, Factor, IdentityFactor, KnownMatrix, RidgeFactor

_EIGENPROBLEM_FLOPS = 40.0  # times the order cubed; LAPACK runs far below the rate of a product


class Pencil:
    """Two diagonal factors, for which W is I. Subclasses rotate.

    Attributes
    ----------
    spectra : (2, m), or (2, 1) for two identities
    vectors : (m, m) or None
        W, unless it is I.
    inverse : (m, m)
        W⁻¹, where there is a W.
    logdet : float
        ``−2 log|W|``.
    """

    vectors: np.ndarray | None = None
    inverse: np.ndarray
    logdet = 0.0
    # Whether W depends on the parameters, so that gradients are not diagonal in it.
    is_learned = False

    def __init__(self, pair: list[Factor]) -> None:
        self.size = pair[0].size
        alike = all(isinstance(factor, IdentityFactor) for factor in pair)
        self.spectra = np.ones((2, 1)) if alike else np.array([f.coordinates() for f in pair])

    def rotate(self, x: np.ndarray, axis: int, out: np.ndarray) -> np.ndarray:
        """W'x along `axis`: `out`, or `x` itself if W is I."""
        return x

    def rotate_back(self, x: np.ndarray, axis: int) -> None:
        """W x along `axis`, in place."""

    def rotated_diagonal(self, variances: np.ndarray) -> np.ndarray:
        """The diagonal of ``W' diag(variances) W``, as long as `spectra`."""
        if self.vectors is None:
            return variances[: self.spectra.shape[1]]
        return variances @ self.vectors**2

    def scatter(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        """``Σ a b'`` over the fibres along `axis`; only its diagonal unless W `is_learned`."""
        return elementwise.sum_along(axis, a, b)

    def gradient(self, factor: Factor, rotated: np.ndarray) -> np.ndarray:
        """A gradient in the coordinates of `factor`, from a `scatter`."""
        return rotated

    def rotated(self, factor: Factor, tangents: np.ndarray) -> np.ndarray:
        """The adjoint of `gradient`, for a stack of tangents."""
        return tangents


class KernelPencil(Pencil):
    """Two factors ``aK + bI``, for which W holds the eigenvectors of K."""

    def __init__(self, pair: list[Factor], kernel: KnownMatrix) -> None:
        super().__init__(pair)
        self._kernel, self.vectors, self.inverse = kernel, kernel.basis, kernel.basis.T

    def rotate(self, x: np.ndarray, axis: int, out: np.ndarray) -> np.ndarray:
        return self._kernel.rotate(x, axis, out)

    def rotate_back(self, x: np.ndarray, axis: int) -> None:
        self._kernel.rotate_back(x, axis)


class LearnedPencil(Pencil):
    """Any two factors whose sum is positive definite, by a generalised eigenproblem."""

    vectors: np.ndarray
    is_learned = True

    def __init__(self, pair: list[Factor]) -> None:
        first, second = (factor.dense() for factor in pair)
        both = (first.diagonal() > 0) & (second.diagonal() > 0)
        # Neither may be lost in the rounding of their sum, whatever the units of the levels.
        balance = np.median(second.diagonal()[both] / first.diagonal()[both]) if both.any() else 1.0
        root, failed = linalg.lapack.dpotrf(balance * first + second, lower=True)
        if failed or not np.isfinite(root).all():
            raise NotPositiveDefinite
        self.size, self.logdet = len(root), 2 * float(np.log(root.diagonal()).sum())
        whiten = linalg.lapack.dtrtri(root, lower=True)[0]
        with threads.lend_to_lapack(10.0 * self.size**3):
            rotation = np.linalg.eigh(whiten @ second @ whiten.T)[1]
        self.vectors, self.inverse = whiten.T @ rotation, (root @ rotation).T
        spectra = [np.sum(own @ self.vectors * self.vectors, axis=0) for own in (first, second)]
        self.spectra = np.maximum(spectra, 0.0)
        self._transposed = np.ascontiguousarray(self.vectors.T)

    def rotate(self, x: np.ndarray, axis: int, out: np.ndarray) -> np.ndarray:
        return compute.mode_product(x, self._transposed, axis, out)

    def rotate_back(self, x: np.ndarray, axis: int) -> None:
        compute.mode_product(x, self.vectors, axis, x)

    def scatter(self, a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        scatter = compute.cross_scatter(a, b, axis)
        return (scatter + scatter.T) / 2

    def gradient(self, factor: Factor, rotated: np.ndarray) -> np.ndarray:
        return factor.project(self.vectors @ rotated @ self._transposed, np.arange(self.size))

    def rotated(self, factor: Factor, tangents: np.ndarray) -> np.ndarray:
        return self._transposed @ factor.tangent_matrices(tangents) @ self.vectors


def common_kernel(factors: list[Factor]) -> KnownMatrix | None:
    """The K of which every factor is ``aK + bI``, and one at least is not I."""
    kernels = {
        factor.kernel if isinstance(factor, RidgeFactor) else None
        for factor in factors
        if not isinstance(factor, IdentityFactor)
    }
    return kernels.pop() if len(kernels) == 1 else None


def diagonalise(pair: list[Factor]) -> Pencil:
    """The cheapest pencil for two factors."""
    if all(isinstance(factor, DiagonalFactor) for factor in pair):
        return Pencil(pair)
    kernel = common_kernel(pair)
    return LearnedPencil(pair) if kernel is None else KernelPencil(pair, kernel)


def basis_flops(shape: tuple[int, ...]) -> float:
    """What the `LearnedPencil`s of packed arrays cost."""
    return _EIGENPROBLEM_FLOPS * sum(float(size) ** 3 for size in shape[1:])
