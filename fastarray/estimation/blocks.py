"""The objective of a model of blocks and factors. Its mean is always the best for θ."""

import math
from typing import Any

import numpy as np

from fastarray.cov.model import CovarianceModel
from fastarray.data.array import ArrayData
from fastarray.errors import NotPositiveDefinite
from fastarray.estimation.block_information import BlockInformation
from fastarray.estimation.likelihood import usual_evaluations
from fastarray.estimation.objective import Evaluation, Information, Objective, Point
from fastarray.estimation.sampled import Trapezoid
from fastarray.mean.model import MeanModel
from fastarray.solvers.blocks.cost import BlockPlan, choose_blocks
from fastarray.solvers.blocks.kinship import Unrelated
from fastarray.solvers.blocks.plots import Plots
from fastarray.solvers.blocks.rotation import rotate, without_rounding
from fastarray.solvers.blocks.system import LineBlocks
from fastarray.solvers.blocks.trial import ExactTrial, SampledTrial, Trial

# k probes cost about 1 / 2k of log-likelihood for each parameter. A fit ends when a step gains this
# share of that.
_RESOLUTION = 0.05
# A gain for each cell lowers errors of prediction by about as large a share. This over (k + 1)² is
# not sought: few probes mean costly steps.
_NEGLIGIBLE = 8e-3
_EXACT_RESOLUTION = 2e-9  # the same without probes, below which scoring only crawls
_USUAL_STEPS = 20  # of a fit, among which the work of its plan is shared
_SOLVE_ERROR = 0.1  # of the last gain: tighter solves cost more products, looser ones more steps


class NearlySingular(Exception):
    """The fit has come to a `point` from which a general solver should go on."""

    def __init__(self, point: Point) -> None:
        self.point = point


class _Solution(Evaluation):
    is_profiled = True

    def __init__(self, objective: "ExactBlocks | SampledBlocks", theta: np.ndarray) -> None:
        form, terms = objective.form, objective.cov.terms(theta)
        self.pieces = form.pieces(terms)
        self.columns = form.columns(self.pieces)
        if not all(np.isfinite(own).all() for own in self.columns):
            raise NotPositiveDefinite
        gradient, coefficients, self.deviance = objective.trial.at(self.columns)
        beta = objective.first_beta.copy()
        beta[objective.mean.active] += coefficients
        super().__init__(objective.cov, Point(theta, beta), terms)
        self.mean_score = np.zeros(len(beta))
        self.term_gradients = [
            form.gradient(term, piece, gradient)
            for term, piece in zip(terms, self.pieces, strict=True)
        ]
        self.loglik = objective.loglik(self)


class _Blocks(Objective):
    has_expected_information = True
    trial: Trial

    def __init__(
        self, plan: BlockPlan, data: ArrayData, cov: CovarianceModel, mean: MeanModel,
        origin: Point, reml: bool,
    ) -> None:  # fmt: skip
        super().__init__(cov, mean, int(plan.observed.sum()), reml)
        self.form, self.first_beta, self._plan, self._data = plan.form, origin.beta, plan, data
        self._origin = self.form.columns_of(cov.terms(origin.theta))

    def _residuals(self, data: ArrayData) -> np.ndarray:
        return self.form.table((data.values - self.mean.value(self.first_beta)) * data.observed)

    def _on_plots(self, plots: Plots, residuals: np.ndarray, lines: Any = None) -> tuple[Any, ...]:
        """The arguments of a `Trial`. `lines` are those of the form for the entries of a vector."""
        own, columns = plots.cells()
        cells = self.form.cells(own if lines is None else lines, columns)
        design = self.mean.linear.rows(cells)[:, np.flatnonzero(self.mean.active)]
        return plots, plots.pack(residuals), design, self._origin, self.reml

    def _from_deviance(self, deviance: float) -> float:
        n_cells = self.n_obs - self.reml * int(self.mean.active.sum())
        offset = self.mean.reml_offset() if self.reml else 0.0
        return -(n_cells * math.log(2 * math.pi) + deviance + offset) / 2

    def _evaluate(self, point: Point, profile: bool) -> Evaluation:
        return _Solution(self, point.theta)  # type: ignore[arg-type]

    def accept(self, evaluation: Any) -> None:
        if self._plan.yields_at(evaluation.columns):
            raise NearlySingular(evaluation.point)

    def weighted_residuals(self, point: Point) -> ArrayData:
        """As if the lines were unrelated, which costs less than a step."""
        data, plots = self._data, Plots(self._plan.observed)
        columns = self.form.columns_of(self.cov.terms(point.theta))
        unrelated = Unrelated(plots, np.full(plots.shape[0], float(self.form.kernel is not None)))
        y = plots.pack(self.form.table(data.values - self.mean.value(point.beta)))
        alpha = np.zeros(data.grid.shape)
        solved = LineBlocks(plots, unrelated, columns, float).solve(y[None])[0]
        alpha[tuple(self.form.cells(*plots.cells()))] = solved
        return ArrayData(alpha, data.observed, data.grid)

    def expected_information(self, evaluation: _Solution) -> Information:
        return BlockInformation(
            evaluation, self.form, evaluation.pieces, self._plan.observed, self.trial.spectrum
        )


class ExactBlocks(_Blocks):
    """For unrelated lines, or for a complete table, which is rotated once to make them so."""

    def __init__(self, plan: BlockPlan, data: ArrayData, *arguments: Any) -> None:
        super().__init__(plan, data, *arguments)
        residuals, kernel, n_lines = self._residuals(data), self.form.kernel, len(plan.observed)
        if kernel is None:
            parts = self._on_plots(Plots(plan.observed), residuals)
            self.trial = ExactTrial(*parts, kinship=np.zeros(n_lines), counts=np.ones(n_lines))
            return
        table = np.column_stack([np.ones(n_lines), residuals.reshape(n_lines, -1)])
        rows, eigenvalues, counts = rotate(kernel, table)
        plots = Plots(np.broadcast_to(plan.observed[0], (len(rows), *self.form.shape[1:])))
        first = np.zeros(plots.size, dtype=int)
        _, y, design, *rest = self._on_plots(plots, rows[:, 1:].reshape(plots.shape), first)
        # The mean is the same for all lines, so it turns as the constant does.
        constant = without_rounding(rows[:, 0])
        design = design.multiply(constant[plots.cells()[0], None]).tocsr()
        design.eliminate_zeros()
        self.trial = ExactTrial(plots, y, design, *rest, kinship=eigenvalues, counts=counts)

    def resolution(self, tol: float) -> float:
        return max(tol, _EXACT_RESOLUTION * self.n_obs)

    def step_flops(self) -> float:
        return self._plan.flops / _USUAL_STEPS

    def loglik(self, solution: _Solution) -> float:
        """ℓ for a solution."""
        return self._from_deviance(solution.deviance)


class SampledBlocks(_Blocks):
    """For any table. Values are integrated from step to step, and only the last is estimated."""

    trial: SampledTrial
    has_exact_values = False

    def __init__(self, plan: BlockPlan, data: ArrayData, *arguments: Any, seed: int) -> None:
        super().__init__(plan, data, *arguments)
        assert self.form.kernel is not None
        parts, self._n_probes = (
            self._on_plots(Plots(plan.observed), self._residuals(data)),
            plan.n_probes,
        )
        self.trial = SampledTrial(
            *parts, kernel=self.form.kernel, n_probes=plan.n_probes, seed=seed
        )
        self._rule = Trapezoid()

    def loglik(self, solution: _Solution) -> float:
        """ℓ for a solution, up to a constant."""
        return self._rule.loglik(solution)

    def resolution(self, tol: float) -> float:
        k = self._n_probes
        return max(
            tol, _RESOLUTION * self.cov.n_theta / (2 * k), _NEGLIGIBLE * self.n_obs / (1 + k) ** 2
        )

    def accept(self, evaluation: Evaluation) -> None:
        super().accept(evaluation)
        gain, self._rule = evaluation.value - self._rule.value, Trapezoid(evaluation)
        self.trial.error = _SOLVE_ERROR * max(gain, 2 * self.resolution(0.0))

    def conclude(self, point: Point, value: float) -> tuple[float, float]:
        columns = self.form.columns_of(self.cov.terms(point.theta))
        try:
            deviance, error = self.trial.deviance(columns)
        except NotPositiveDefinite:
            return math.nan, math.nan
        return self._from_deviance(deviance) - self.cov.penalty(point.theta)[0], error / 2


def block_plan(
    data: ArrayData, cov: CovarianceModel, mean: MeanModel, origin: Point, solver: str
) -> BlockPlan | None:
    """The plan for this solver, if the model has the form for it and no other is better."""
    terms, evaluations = cov.terms(origin.theta), usual_evaluations(cov)
    plan = choose_blocks(terms, data.observed, cov.seen, solver, evaluations, mean.shape[0] == 1)
    if plan is None or not mean.is_linear.all():
        return None
    for c in cov.varying():
        # The gradients of kernels are thin only on the lines, and those of others only elsewhere.
        is_thin = c.structure.is_thin and c.structure.has_kernel == (c.axes == (0,))
        if not (is_thin or c.axes == plan.form.traits):
            return None
    return plan


def block_objective(
    data: ArrayData,
    cov: CovarianceModel,
    mean: MeanModel,
    origin: Point,
    reml: bool,
    solver: str,
    seed: int,
) -> Objective | None:
    """The objective for `block_plan`, if there is one."""
    if (plan := block_plan(data, cov, mean, origin, solver)) is None:
        return None
    if plan.n_probes:
        return SampledBlocks(plan, data, cov, mean, origin, reml, seed=seed)
    return ExactBlocks(plan, data, cov, mean, origin, reml)
