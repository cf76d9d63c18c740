"""The products ``(∂V/∂θ_j) a`` for all parameters at once: Gilmour's working variates."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastarray.cov import Basis
from fastarray.cov.kernel import Kernel
from fastarray.cov.model import Component, CovarianceModel
from fastarray.cov.pooled import MainEffect
from fastarray.factors import RidgeGradient
from fastarray.factors.low_rank import LoadingTangents
from fastarray.solvers.records.terms import Section, TermMatrix

_STEP = 1e-5  # of central differences in θ
_DENSE = 0.25  # columns with more than this share of entries are faster whole


class _Columns(NamedTuple):
    """A (rows, w) matrix on some `rows`, and the (w, θ) rates at which a `part` of θ adds each."""

    rows: np.ndarray
    matrix: Any
    part: slice
    rates: np.ndarray


def divisor_rates(cov: CovarianceModel, c: Component, theta: np.ndarray) -> np.ndarray:
    """The derivatives of the logarithm of `CovarianceModel.divisor` by a component's θ."""
    own, reference = theta[c.part], c.structure.reference
    steps = _STEP * np.eye(len(own))
    return np.array([np.log(reference(own + s) / reference(own - s)) for s in steps]) / (2 * _STEP)


def _by_loadings(
    term: TermMatrix, section: Section, axis: int, grid: np.ndarray, loadings: np.ndarray
) -> Any:
    """The products for each specific variance and each loading; as sparse as `grid` is."""
    from scipy import sparse

    (size, rank), weights = loadings.shape, term.weights[section.rows]
    cells = list(np.unravel_index(section.design.indices, section.shape))
    level = cells.pop(axis)
    fibre = np.ravel_multi_index(cells, np.delete(section.shape, axis))
    fibres, each = np.moveaxis(grid[..., 0], axis, -1).reshape(-1, size), np.arange(len(level))
    own = np.column_stack([fibres[fibre, level], (fibres @ loadings)[fibre]]) * weights[:, None]
    columns = np.column_stack([level, size + level[:, None] * rank + np.arange(rank)])
    scaled = loadings[level] * weights[:, None]
    if np.count_nonzero(fibres) > _DENSE * fibres.size:
        out = np.zeros((len(level), size * (rank + 1)))
        np.multiply(
            fibres[fibre][:, :, None], scaled[:, None], out=out[:, size:].reshape(-1, size, rank)
        )
        out[each[:, None], columns] += own
        return out
    others = sparse.csr_array(fibres)[fibre].tocoo()
    more = size + others.col[:, None] * rank + np.arange(rank)
    return sparse.coo_array(
        (
            np.append(own, others.data[:, None] * scaled[others.row]),
            (np.append(each.repeat(rank + 1), others.row.repeat(rank)), np.append(columns, more)),
        ),
        (len(level), size * (rank + 1)),
    )


def _of_section(
    term: TermMatrix, section: Section, x: np.ndarray, held: Collection[Component]
) -> Iterator[_Columns]:
    for axis, c in enumerate(section.components, 1):
        if not c.structure.n_theta or c in held:
            continue
        grid, theta = term.on_grid(section, x, without=axis), term.theta[c.part]
        factor: Any = term.factors[c.key]
        if isinstance(c.structure, Kernel):
            # Its tangents would need the kernel's eigenvectors.
            factor.kernel.plus_ridge(1.0, 0.0).multiply(grid, axis, related := np.empty(grid.shape))
            rates = np.array(
                [c.structure.gradient(theta, RidgeGradient(*own)) for own in np.eye(2)]
            )
            matrix = term.from_grid(section, np.concatenate([related, grid], axis=-1))
            yield _Columns(section.rows, matrix, c.part, rates)
            continue
        if isinstance(c.structure, MainEffect):
            matrix = _by_loadings(term, section, axis, grid, factor.loadings)
            matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsc()
            loadings = matrix[:, factor.size :]
            loadings = loadings if isinstance(loadings, np.ndarray) else loadings.tocoo()
            yield _Columns(section.rows, loadings, c.part, c.structure.loading_rates())
            continue
        structure = c.structure.inner if isinstance(c.structure, Basis) else c.structure
        tangents = structure.derivatives(theta)
        if isinstance(tangents, LoadingTangents) and not any(
            s.is_basis for s in term.rows.correlated
        ):
            matrix = _by_loadings(term, section, axis, grid, factor.loadings)
            yield _Columns(section.rows, matrix, c.part, np.diag(tangents.rates))
        else:
            stack = np.empty((len(theta), *section.shape))
            tangents.multiply(grid.reshape(1, *section.shape), axis + 1, stack)
            matrix = term.from_grid(section, stack.reshape(len(theta), -1).T)
            yield _Columns(section.rows, matrix, c.part, np.eye(len(theta)))


def _of_term(term: TermMatrix, x: np.ndarray, held: Collection[Component]) -> Iterator[_Columns]:
    from scipy import sparse

    rows, theta, product, every = term.rows, term.theta, term.multiply(x), np.arange(len(x))
    cov = rows.cov
    yield _Columns(
        every, product, slice(cov.n_terms), cov.log_scale_jacobian(theta).T[[rows.index]]
    )
    for slot in rows.slots:
        for g, c in enumerate(slot.components):
            is_held, is_diagonal = cov.spec[c.term].scale is not None, c.structure.is_diagonal
            if c in held or not (c.structure.n_theta and (is_held or is_diagonal)):
                continue
            own = np.flatnonzero(slot.group == g)
            if is_held:
                yield _Columns(own, product[own], c.part, -divisor_rates(cov, c, theta)[None])
            if is_diagonal:
                by_level = product[own, 0], (np.arange(len(own)), slot.level[own])
                rates = c.structure.derivatives(theta[c.part]).take(slice(None))
                rates = (rates / term.factors[c.key].diagonal()).T
                yield _Columns(
                    own, sparse.coo_array(by_level, (len(own), len(rates))), c.part, rates
                )
    for section in rows.sections:
        yield from _of_section(term, section, x, held)


class Changes:
    """The (n, θ) working variates for a vector, as ``[sparse, dense] @ rates``.

    Most parameters act on few observations: those of one environment, or of one group. Those of any
    `held` components are left at zero.
    """

    def __init__(
        self, terms: list[TermMatrix], vector: np.ndarray, held: Collection[Component] = ()
    ) -> None:
        from scipy import sparse

        n, found = (
            len(vector),
            [own for term in terms for own in _of_term(term, vector[:, None], held)],
        )
        is_full = [isinstance(own.matrix, np.ndarray) and len(own.rows) == n for own in found]
        full = [own for own, flag in zip(found, is_full, strict=True) if flag]
        thin = [own for own, flag in zip(found, is_full, strict=True) if not flag]
        self.dense = np.hstack([own.matrix for own in full])
        self.rates = np.zeros((sum(len(own.rates) for own in found), len(terms[0].theta)))
        entries, first = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))], 0
        for own in thin + full:
            self.rates[first : first + len(own.rates), own.part] = own.rates
            if len(entries) <= len(thin):
                rows, columns, values = _entries(own.matrix)
                entries.append((values, own.rows[rows], first + columns))
            first += len(own.rates)
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self.sparse = sparse.csr_array((values, (rows, columns)), (n, first - self.dense.shape[1]))

    def inner(self, x: np.ndarray) -> np.ndarray:
        """(θ, k): the inner products with (n, k) columns."""
        return self.rates.T @ np.vstack([self.sparse.T @ x, self.dense.T @ x])

    def of_entries(self, entries: np.ndarray) -> np.ndarray:
        """(n, entries): the changes along some entries of θ."""
        return self._mixed(self.rates[:, entries])

    def along(self, directions: np.ndarray) -> np.ndarray:
        """(n, d): the changes along (θ, d) directions."""
        return self._mixed(self.rates @ directions)

    def _mixed(self, mix: np.ndarray) -> np.ndarray:
        count = self.sparse.shape[1]
        return self.sparse @ mix[:count] + self.dense @ mix[count:]


def _entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(matrix, np.ndarray):
        return *np.indices(matrix.shape).reshape(2, -1), matrix.ravel()  # type: ignore[return-value]
    return matrix.row, matrix.col, matrix.data
