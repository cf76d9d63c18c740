"""`Conditional` for a model of blocks and factors."""

import math
from collections.abc import Iterator

import numpy as np

from fastarray import compute
from fastarray.factors import Term
from fastarray.solvers import whole
from fastarray.solvers.averages import Average
from fastarray.solvers.blocks.cost import BlockPlan
from fastarray.solvers.blocks.draws import Draws
from fastarray.solvers.blocks.form import Columns
from fastarray.solvers.blocks.plots import Plots
from fastarray.solvers.blocks.predictor import ROUGH, TIGHT, Predictor, Targets, make_predictor
from fastarray.solvers.blocks.projection import batches
from fastarray.solvers.blocks.rotation import rotated_constant
from fastarray.solvers.blocks.standard import Standard
from fastarray.solvers.blocks.system import Noise, System
from fastarray.solvers.conditional import Conditioned, MeanRows
from fastarray.solvers.iterative.sampling import blend

_RELATIVE_ERROR = 0.04  # of the standard deviations; halving it takes four times the draws
_FEWEST_DRAWS = 16
_TABLES_PER_VECTOR = 4  # whole tables are held briefly, and vectors many times over in a solve
_DRAWS_PER_PROBE = 6  # at most, so that they cost less than the fit
_PRECISION_DRAWS = 32  # for what relatives add to a cell's precision, usually under half of it


class _Blocks(Conditioned):
    """What does not depend on how the lines are related."""

    def __init__(self, plan: BlockPlan, terms: list[Term], residual: np.ndarray, seed: int) -> None:
        self._terms, self._shape, self._seed = terms, residual.shape, seed
        self._form, self._plots = plan.form, Plots(plan.observed)
        y, columns = (
            self._plots.pack(self._form.table(residual)),
            self._form.columns_of(terms),
        )
        self._standard = Standard(self._plots, y, columns)
        self._y, self._columns = y * self._standard.weights, self._standard.columns(columns)

    def _standardised(self, terms: list[Term]) -> Columns:
        return self._standard.columns(self._form.columns_of(terms), False)

    def _targets(self, signal: list[Term] | None, average: Average) -> tuple[Targets, np.ndarray]:
        """The columns' averages, and the (h,) units that they are found in."""
        columns = self._columns if signal is None else self._standardised(signal)
        units = self._standard.units.ravel()
        if not average.weights:
            return Targets(columns, None), units
        shape = average.shape(self._shape)[1:]
        each = np.eye(math.prod(shape)).reshape(-1, 1, *shape)
        weights = (
            self._form.table(average.spread(each)[:, 0], every=True).reshape(len(each), -1) * units
        )
        lengths = np.maximum(np.linalg.norm(weights, axis=1), np.finfo(float).tiny)
        return Targets(columns, weights / lengths[:, None]), lengths

    def _arrays(self, values: np.ndarray, average: Average) -> np.ndarray:
        """A (k, …) stack, from (lines, k, h) values."""
        if average.weights:
            return values.swapaxes(0, 1).reshape(-1, *average.shape(self._shape))
        return np.array([self._form.array(own) for own in values.swapaxes(0, 1)])

    def _predict(self, targets: Targets, x: np.ndarray) -> np.ndarray:
        """(lines, k, h): the targets' conditional means, for (k, plots · t) data."""
        raise NotImplementedError

    def _explained(
        self, targets: Targets, signal: list[Term] | None, wanted: np.ndarray
    ) -> np.ndarray:
        """(lines, h): the part of their variances that the data explain."""
        raise NotImplementedError

    def _diagonal(self, cells: Targets, effort: float) -> np.ndarray:
        """(lines, columns): that of W, which is what the data explain of unit noise in `cells`."""
        return self._explained(cells, None, np.zeros(0, dtype=bool))

    def precisions(self, effort: float) -> tuple[np.ndarray, np.ndarray]:
        loadings, weights, blocks = self._columns
        noise = np.zeros(blocks.shape)
        noise[1] = np.eye(blocks.shape[-1])
        cells = Targets(Columns(0 * loadings, weights, noise), None)
        units = self._standard.units.ravel()
        alpha = self._predict(cells, self._y[None])[:, 0] / units
        return self._form.array(alpha), self._form.array(self._diagonal(cells, effort) / units**2)

    def mean(self, signal: list[Term] | None = None) -> np.ndarray:
        targets, units = self._targets(signal, Average())
        return self._arrays(self._predict(targets, self._y[None]) * units, Average())[0]

    def predict(self, stack: np.ndarray, signal: list[Term], average: Average) -> np.ndarray:
        columns, lines = average.apart()
        targets, units = self._targets(signal, columns)
        x = (
            np.array([self._plots.pack(self._form.table(own)) for own in stack])
            * self._standard.weights
        )
        sizes = np.maximum(np.abs(x).max(axis=1, keepdims=True), np.finfo(float).tiny)
        return lines.of(self._arrays(self._predict(targets, x / sizes) * sizes * units, columns))

    def variance(
        self, wanted: np.ndarray, signal: list[Term] | None = None, average: Average | None = None
    ) -> np.ndarray:
        average = average or Average()
        if 0 in average.weights:
            return self._variance_by_solves(signal or self._terms, average, ())
        targets, units = self._targets(signal, average)
        own = wanted.reshape(len(wanted), -1) if average.weights else self._form.table(wanted)
        explained = self._explained(targets, signal, own.reshape(len(own), -1)) * units**2
        prior = whole.variances(signal or self._terms, self._shape, average)
        return np.maximum(prior - self._arrays(explained[:, None], average)[0], 0.0)


class BlockConditional(_Blocks):
    """For unrelated lines, which is exact, and for any K by conjugate gradients."""

    def __init__(self, plan: BlockPlan, terms: list[Term], residual: np.ndarray, seed: int) -> None:
        super().__init__(plan, terms, residual, seed)
        self._most_draws = _DRAWS_PER_PROBE * (plan.n_probes + 1)
        self._predictor = make_predictor(self._plots, plan.form.kernel, self._columns)

    def _predict(self, targets: Targets, x: np.ndarray) -> np.ndarray:
        return self._predictor.predict(targets, self._predictor.solve(x, TIGHT))

    def _explained(
        self, targets: Targets, signal: list[Term] | None, wanted: np.ndarray
    ) -> np.ndarray:
        """What a line's own plots explain is exact; what its relatives add is simulated."""
        alone = self._predictor.explained_alone(targets)
        if self._form.kernel is None or not wanted.any():
            return alone
        related, own = targets.variances()
        unknown = np.maximum(self._predictor.diagonal[:, None] * related + own - alone, 0.0)
        left, added, count = np.zeros(alone.shape), np.zeros(alone.shape), 0
        for errors, gains in self._simulations(targets, signal):
            left += np.einsum("lkh,lkh->lh", errors, errors)
            added += np.einsum("lkh,lkh->lh", gains, gains)
            if (count := count + errors.shape[1]) < min(_FEWEST_DRAWS, self._most_draws):
                continue
            simulated, weight = blend(left / count, added / count, unknown)
            if np.mean(weight[wanted]) / (2 * count) < _RELATIVE_ERROR**2:
                break
        return alone + unknown - simulated

    def _diagonal(self, cells: Targets, effort: float) -> np.ndarray:
        """What relatives add to W y is independent of the line's own part, so variances add."""
        predictor, plots, added = self._predictor, self._plots, np.zeros(self._plots.size)
        if self._form.kernel is not None:
            count = math.ceil(effort * _PRECISION_DRAWS)
            draws = Draws(predictor.kernel, cells.width, count, [self._seed, 6])
            for which in batches(count, plots.size):
                noise = draws.noise(plots, which.stop - which.start, self._columns.weights.shape[1])
                y = predictor.system.colour(Noise(*(x.astype(predictor.dtype) for x in noise)))
                gains = predictor.solve(y, ROUGH / 10) - predictor.alone.solve(y)
                added += np.einsum("ki,ki->i", gains, gains) / count
        return predictor.explained_alone(cells) + plots.tables(added[None])[:, 0]

    def _simulations(
        self, targets: Targets, signal: list[Term] | None
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of the errors of prediction, and of what relatives add to it: (lines, k, h)."""
        predictor, plots = self._predictor, self._plots
        every, (lines, columns) = Plots(np.ones(plots.shape, dtype=bool)), plots.cells()
        draws = Draws(predictor.kernel, targets.width, self._most_draws, [self._seed, 2])
        noise = [] if signal is None else whole.noise_terms(self._terms, signal)
        parts = [(every, targets.signal), *([(plots, self._standardised(noise))] if noise else [])]
        cells = lines * targets.width + columns
        for which in batches(self._most_draws, every.size / _TABLES_PER_VECTOR):
            count = which.stop - which.start
            truth, *rest = (
                System(own, predictor.alone.kinship, model, np.float32).colour(
                    draws.noise(own, count, model.weights.shape[1])
                )
                for own, model in parts
            )
            y = plots.clear_missing(truth.take(cells, 1) + sum(rest))
            best = predictor.predict(targets, predictor.solve(y, ROUGH))
            alone = predictor.predict(targets, predictor.alone.solve(y), alone=True)
            yield (
                targets.of(truth.reshape(count, -1, targets.width)).swapaxes(0, 1) - best,
                best - alone,
            )

    def mean_errors(
        self, rows: MeanRows, signal: list[Term], average: Average
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        columns, lines = average.apart()
        targets, units = self._targets(signal, columns)
        design = self._standard.design(rows(self._form.cells(*self._plots.cells())))
        for errors, solved in self._predictor.mean_errors(design, self._seed):
            yield (
                errors,
                lines.of(self._arrays(self._predictor.predict(targets, solved) * units, columns)),
            )


class RotatedConditional(_Blocks):
    """For a complete table and a mean that is the same for all lines. It is exact."""

    def __init__(self, plan: BlockPlan, terms: list[Term], residual: np.ndarray, seed: int) -> None:
        super().__init__(plan, terms, residual, seed)
        assert plan.form.kernel is not None
        self._kernel, self._pattern = plan.form.kernel, plan.observed[0]
        self._basis = self._kernel.basis
        self._eigenvalues = self._kernel.eigenvalues[: self._basis.shape[1]] / (
            self._kernel.mean_variance or 1.0
        )

    def _predictor(self, eigenvalues: np.ndarray) -> Predictor:
        plots = Plots(np.broadcast_to(self._pattern, (len(eigenvalues), *self._pattern.shape)))
        return Predictor(plots, eigenvalues, self._columns)

    def _predict(self, targets: Targets, x: np.ndarray) -> np.ndarray:
        """As if every eigenvalue were zero, and then put right along the eigenvectors."""
        (n_lines, n_spanned), k = self._basis.shape, len(x)
        table = x.reshape(k, n_lines, -1).swapaxes(0, 1).reshape(n_lines, -1)
        by_line = compute.matmul(self._basis.T, table).reshape(n_spanned, k, -1)
        rotated = np.ascontiguousarray(by_line.swapaxes(0, 1)).reshape(k, -1)

        def predicted(eigenvalues: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            predictor = self._predictor(eigenvalues)
            return predictor.predict(targets, predictor.solve(vectors, TIGHT))

        spanned, rest = predicted(self._eigenvalues, rotated), np.zeros(())
        if n_spanned < n_lines:
            spanned -= predicted(np.zeros(n_spanned), rotated)
            rest = predicted(np.zeros(n_lines), x)
        return (
            compute.matmul(self._basis, spanned.reshape(n_spanned, -1)).reshape(n_lines, k, -1)
            + rest
        )

    def _explained(
        self, targets: Targets, signal: list[Term] | None, wanted: np.ndarray
    ) -> np.ndarray:
        n_lines, n_spanned = self._basis.shape
        eigenvalues = np.append(self._eigenvalues, np.zeros(int(n_spanned < n_lines)))
        explained = self._predictor(eigenvalues).explained_alone(targets)
        return compute.matmul(self._basis**2, explained[:n_spanned] - explained[-1]) + explained[-1]

    def mean_errors(
        self, rows: MeanRows, signal: list[Term], average: Average
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        columns, lines = average.apart()
        targets, units = self._targets(signal, columns)
        vectors, eigenvalues, constant = rotated_constant(self._kernel)
        predictor = self._predictor(eigenvalues)
        turned, own = predictor.plots.cells()
        weights = (
            constant[turned] * predictor.plots.seen.ravel() / self._standard.units.ravel()[own]
        )
        design = rows(self._form.cells(0 * turned, own)).multiply(weights[:, None]).tocsr()
        for errors, solved in predictor.mean_errors(design, None):
            predicted = predictor.predict(targets, solved) * units
            for which in batches(len(errors), len(vectors) * targets.count):
                back = np.tensordot(vectors, predicted[:, which], 1)
                yield errors[which], lines.of(self._arrays(back, columns))
