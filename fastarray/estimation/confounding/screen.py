"""Quick looks that spare routine models the search for confounded parameters."""

import math

import numpy as np

from fastarray.cov import AR1, Basis, Diagonal, FactorAnalytic, Identity, Toeplitz, Unstructured
from fastarray.cov.base import Structure
from fastarray.cov.kernel import Fixed, Kernel, KernelStructure
from fastarray.cov.kernel_mix import KernelMix
from fastarray.cov.model import Component, CovarianceModel
from fastarray.data.contract import Data
from fastarray.data.grid import Axes, by_level
from fastarray.mean.base import LinearTerm
from fastarray.mean.model import MeanModel

# With less information than this about a kernel's share of the variance, its standard error is
# ten times the share's whole range.
LEAST_INFORMATION = 0.01
_LINES = 12  # on which the matrices of axis 0 are compared
_MOST_COVARIATES = 60  # each takes one more line, and with more the search is as quick
_CLEARLY_APART = 1e-3  # the least eigenvalue of their normalised Gram matrix
_SPARE_LINES = 3  # beyond those that the mean takes, to tell a kernel from noise in a column
_MOST_PAIRED = 200  # levels; a few parameters on a longer axis do not need every pair


def n_reported(structure: Structure) -> int:
    """Its `n_free`, plus the parameters that it reports though its matrix cannot show them."""
    structure = structure.inner if isinstance(structure, Basis) else structure
    if isinstance(structure, FactorAnalytic):
        return structure.n_theta - math.comb(structure.rank, 2) - 1
    if isinstance(structure, Toeplitz):
        return structure.n_theta - structure.heterogeneous
    return structure.n_free


def spherical_axes(cov: CovarianceModel) -> list[Axes]:
    """Those with a kernel that, for contrasts of the seen levels, is all but a multiple of I."""
    found = []
    for axes, kernels in cov.kernels.items():
        seen = cov.seen[axes]
        probes = np.random.default_rng(0).standard_normal((len(seen), 2))
        probes -= probes.mean(axis=0)
        for _, kernel in kernels:
            own = kernel.everything.take(seen)
            product = own.multiply(probes) / (own.mean_variance or 1.0)
            product -= product.mean(axis=0)
            rest = product - probes * np.vdot(probes, product) / (np.vdot(probes, probes) or 1.0)
            # The information is about half the number of levels times the squared sine.
            bound = 2 * LEAST_INFORMATION * np.vdot(product, product) + np.finfo(float).eps
            if len(seen) * np.vdot(rest, rest) <= bound and axes not in found:
                found.append(axes)
    return found


def _line_covariates(mean: MeanModel) -> np.ndarray:
    """(lines, any): a constant, and the covariates that any term has for axis 0."""
    size = mean.grid.shape[0]
    designs = (own for t in mean.terms if isinstance(t, LinearTerm) for own in t.designs)
    columns = [np.moveaxis(x, on.index(0), 0).reshape(size, -1) for x, on in designs if 0 in on]
    return np.hstack([np.full((size, 1), size**-0.5), *columns])


def _are_lines_apart(lines: list[Component], mean: MeanModel, data: Data) -> bool:
    """Whether the mean leaves the matrices on axis 0 linearly independent in every column."""
    if len(lines) == 1 and type(own := lines[0].structure) is AR1:
        return not own.heterogeneous
    if any(type(c.structure) not in (Identity, Fixed, Kernel) for c in lines):
        return False
    kernels = [c.structure.aligned[0] for c in lines if isinstance(c.structure, KernelStructure)]
    n_identities = sum(type(c.structure) is not Fixed for c in lines)
    if not kernels or n_identities > 1:
        return n_identities == 1
    covariates = _line_covariates(mean)
    if covariates.shape[1] > _MOST_COVARIATES:
        return False
    count = _LINES + covariates.shape[1] - 1

    def on(levels: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        some = levels[:: max(len(levels) // count, 1)][:count]
        return [kernel.everything.part(some).matrix for kernel in kernels], covariates[some]

    matrices, design = on(lines[0].structure.levels.seen)
    # Relationships that all differ, as those from markers do, show in any column. Families may not.
    if any(len(set(own[0, 1:].tolist())) < len(own) - 1 for own in matrices):
        observed = data.in_memory.observed
        complete = np.flatnonzero(observed.reshape(len(observed), -1).all(axis=1))
        if len(complete) <= _SPARE_LINES:
            return False
        matrices, design = on(complete)
    if len(design) <= design.shape[1]:
        return False
    identity = np.eye(len(matrices[0]))
    basis = np.linalg.qr(design).Q  # of dependent columns it spans more, which is the safe side
    centring = identity - basis @ basis.T
    flat = (centring @ np.array(matrices + [identity] * n_identities) @ centring).reshape(
        -1, identity.size
    )
    gram = flat @ flat.T
    lengths = np.sqrt(gram.diagonal()) + np.sqrt(np.finfo(float).eps * gram.max())
    return bool(np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > _CLEARLY_APART)


def _is_informed(c: Component, data: Data, replicated: np.ndarray | None) -> bool:
    """Whether most cells of each level are `replicated`, and each pair of levels shares a fibre."""
    structure, seen = c.structure, c.structure.levels.seen
    if isinstance(structure, Basis | KernelMix):
        return False
    if not structure.n_theta or structure.is_penalised:
        return True
    if n_reported(structure) > structure.n_free:
        return False
    if replicated is not None:
        cells_per_level = replicated.size / structure.levels.size
        if (2 * by_level(replicated * 1.0, c.axes)[seen] <= cells_per_level).any():
            return False
    if structure.is_diagonal or (len(seen) > _MOST_PAIRED and type(structure) is not Unstructured):
        return True
    others = tuple(k for k in range(data.grid.ndim) if k not in c.axes)
    return bool(data.observed_together(others, c.axes, seen).all())


def _survives_margins(cov: CovarianceModel, mean: MeanModel) -> bool:
    """Whether an additive mean takes up nothing, as in a table it would a common correlation."""
    if cov.n_terms > 1 or any(len(term.axes) > 1 for term in mean.terms):
        return False
    long = [c for c in cov.components if len(cov.seen[c.axes]) > _SPARE_LINES]
    return (len(long) > 2 and all(c in long for c in cov.varying())) or all(
        c in long and (type(c.structure) in (AR1, Diagonal, Kernel) or c.structure.is_penalised)
        for c in cov.varying()
    )


def is_plainly_identified(cov: CovarianceModel, mean: MeanModel, data: Data) -> bool:
    """Whether axis 0 replicates the columns and tells the terms apart, and each factor is seen."""
    lines = [c for c in cov.components if c.axes == (0,)]
    are_related = any(not c.structure.is_diagonal for c in lines)
    if len(lines) < cov.n_terms or (0 in mean.free_axes and not _survives_margins(cov, mean)):
        return False
    columns = (1, *cov.grid.shape[1:])
    counts = mean.counts if mean.shape == columns else data.counts(columns)
    taken = mean.identification.rank / math.prod(mean.shape[1:])
    replicated = counts >= taken + (_SPARE_LINES if are_related else 1)
    is_all = replicated.all()
    return (
        (is_all or 2 * replicated.sum() > replicated.size)
        and _are_lines_apart(lines, mean, data)
        and not (cov.kernels.keys() - {(0,)} and spherical_axes(cov))
        and all(
            _is_informed(c, data, None if is_all else replicated)
            for c in cov.components
            if c.axes != (0,)
        )
    )
