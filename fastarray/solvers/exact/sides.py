"""The two exact ways to condition a block: through its missing cells or its observed ones."""

import math

import numpy as np

from fastarray import compute
from fastarray.compute import elementwise
from fastarray.compute.patterns import Patterns
from fastarray.factors import Kronecker, TermGradient
from fastarray.solvers.base import Inverse


def _rows(x: np.ndarray) -> np.ndarray:
    return x.reshape(*x.shape[:2], math.prod(x.shape[2:]))


class MissingSide(Inverse):
    """One Kronecker term, through ``C = P_MM⁻¹``; with nothing missing, just P.

    The missing cells have conditional covariance C, and ``|V_OO| = |V| · |P_MM|``.
    A solve leaves the conditional means in the missing cells of `x`, so that α = P x.
    """

    def __init__(self, term: Kronecker, patterns: Patterns | None) -> None:
        patterns = patterns if patterns is not None and patterns.cells.size else None
        self._term, self._patterns = term, patterns
        self._block_cells = math.prod(term.shape[1:])
        self._n_observed = np.full(term.shape[0], float(self._block_cells))
        if patterns is not None:
            self._n_observed[patterns.blocks] -= np.repeat(patterns.sizes, patterns.counts)
            used = zip(term.factors[1:], patterns.used_levels, strict=True)
            precisions = [factor.inverse_block(levels) for factor, levels in used]
            weights = np.ones((len(patterns.sizes), 1))
            self._blocks = compute.BlockInverses(patterns, [precisions], weights)

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if self._patterns is not None:
            # A block's own scale cancels from its conditional mean.
            out = Kronecker(1.0, self._term.factors).without(0).solve(x, out)
            self._blocks.add_solution(_rows(out), _rows(x), -1.0)
        return self._term.solve(x, out)

    def _block_scales(self) -> np.ndarray:
        return self._term.scale * self._term.factors[0].diagonal()

    def logdets(self) -> np.ndarray:
        logdets = Kronecker(1.0, self._term.factors[1:]).logdet()
        logdets = logdets + self._n_observed * np.log(self._block_scales())
        if self._patterns is not None:
            logdets[self._patterns.blocks] += np.repeat(self._blocks.logdets, self._patterns.counts)
        return logdets

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        gradients, quadratic = {}, None
        for index in sorted(wanted[0]):
            factor = self._term.factors[index]
            twice = factor.outer_solved(x, alpha, index + 1)
            quadratic = factor.trace(twice)
            if index == 0:
                twice = twice - self._n_observed / factor.diagonal()
            else:
                twice = (
                    twice - math.prod(self._term.shape) // factor.size * factor.logdet_gradient()
                )
                if self._patterns is not None:
                    used = self._patterns.used_levels[index - 1]
                    scatter = factor.project_scatter(self._blocks.scatters[0][index - 1], used)
                    twice += factor.sandwich(scatter)
            gradients[index] = twice / 2
        if quadratic is None:
            quadratic = elementwise.dot(x, alpha)
        return [TermGradient((quadratic - self._n_observed.sum()) / 2, gradients)]

    def missing_variances(self) -> np.ndarray | None:
        shape = self._term.shape
        if self._patterns is None:
            return np.zeros(shape)
        unscaled = self._patterns.spread(self._blocks.diagonals, (shape[0], self._block_cells))
        return (unscaled * self._block_scales()[:, None]).reshape(shape)


class ObservedSide(Inverse):
    """Any sum of terms, through ``V_OO⁻¹`` itself."""

    def __init__(self, terms: list[Kronecker], patterns: Patterns) -> None:
        self._terms, self._patterns = terms, patterns
        scales = np.column_stack([term.scale * term.factors[0].diagonal() for term in terms])
        # Blocks with one pattern have proportional covariances.
        self._block_scales = scales.sum(axis=1)
        firsts = patterns.blocks[patterns.block_starts[:-1]]
        self._weights = scales[firsts] / self._block_scales[firsts, None]
        factors = [
            [
                f.block(used, used)
                for f, used in zip(t.factors[1:], patterns.used_levels, strict=True)
            ]
            for t in terms
        ]
        self._blocks = compute.BlockInverses(patterns, factors, self._weights)

    def _by_block(self, by_pattern: np.ndarray) -> np.ndarray:
        values = np.zeros(len(self._block_scales))
        values[self._patterns.blocks] = np.repeat(by_pattern, self._patterns.counts)
        return values

    def solve(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = elementwise.apply(np.positive, 0.0, out=np.empty(x.shape) if out is None else out)
        self._blocks.add_solution(_rows(x), _rows(out), 1.0)
        elementwise.apply(np.divide, _rows(out), self._block_scales[:, None], out=_rows(out))
        return out

    def logdets(self) -> np.ndarray:
        own_scale = self._by_block(self._patterns.sizes) * np.log(self._block_scales)
        return self._by_block(self._blocks.logdets) + own_scale

    def gradient(
        self, x: np.ndarray, alpha: np.ndarray, wanted: list[set[int]]
    ) -> list[TermGradient]:
        shares = [self._by_block(own) for own in (self._weights * self._blocks.traces).T]
        scatters, levels = self._blocks.scatters, self._patterns.used_levels
        return observed_gradient(self._terms, alpha, wanted, shares, scatters, levels)


def observed_gradient(
    terms: list[Kronecker],
    alpha: np.ndarray,
    wanted: list[set[int]],
    shares: list[np.ndarray],
    scatters: list[list[np.ndarray]],
    levels: list[np.ndarray],
) -> list[TermGradient]:
    """`Inverse.gradient` on the observed side, given each term's derivatives of log|V_OO|.

    Those by its log scale in each block are its `shares`, and those by its later factors, on some
    `levels`, its `scatters`.
    """
    results = quadratic_gradient(terms, alpha, wanted)
    for t, (term, result) in enumerate(zip(terms, results, strict=True)):
        result.log_scale -= shares[t].sum() / 2
        for index in wanted[t]:
            factor = term.factors[index]
            if index == 0:
                result.factors[0] -= shares[t] / factor.diagonal() / 2
            else:
                own = factor.project(scatters[t][index - 1], levels[index - 1])
                result.factors[index] -= own / 2
    return results


def quadratic_gradient(
    terms: list[Kronecker], x: np.ndarray, wanted: list[set[int]]
) -> list[TermGradient]:
    """The derivatives of ``Σ_k x_k' V x_k / 2`` with x held fixed."""
    results, work = [], np.empty(x.shape)
    for term, indices in zip(terms, wanted, strict=True):
        gradients = {
            i: term.factors[i].outer(x, term.without(i).multiply(x, work), i + 1) / 2
            for i in indices
        }
        if gradients:
            log_scale = term.factors[min(indices)].trace(gradients[min(indices)])
        else:
            log_scale = elementwise.dot(x, term.multiply(x, work)) / 2
        results.append(TermGradient(log_scale, gradients))
    return results
