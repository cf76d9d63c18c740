"""Each path through the exact solvers, at parameters that are not the maximum."""

from dataclasses import dataclass, field, replace
from unittest import mock

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close, numeric_derivatives
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from models import COVARIANCES, covariances
from strategies import generators, masks

from fastarray import cov, mean
from fastarray.cov.model import CovarianceModel
from fastarray.cov.resolve import resolve
from fastarray.data.labels import read_data
from fastarray.errors import InputError
from fastarray.estimation.average_information import AverageInformation
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.objective import Point
from fastarray.mean.model import MeanModel
from fastarray.solvers import plan
from fastarray.solvers.conditional import Conditional
from fastarray.solvers.exact import direct, eigenbasis
from fastarray.solvers.exact import two_terms as any_two
from fastarray.solvers.exact.sides import MissingSide, ObservedSide
from fastarray.solvers.exact.small_blocks import MissingLanes, ObservedLanes, SmallBlocks

RNG = np.random.default_rng(0)
K3, K4, K12, OTHER_K12 = (simulate.kernel(size, RNG) for size in (3, 4, 12, 12))
SINGULAR_K12 = simulate.kernel(12, RNG, rank=4)
EIGENBASIS = eigenbasis._EigenbasisInverse


@pytest.fixture
def eigenbasis_first(monkeypatch):
    """At sizes that the oracle can handle, the observed side would be cheaper."""

    def choose(plans):
        return min(plans, key=lambda p: not isinstance(p.solver, eigenbasis.EigenbasisSolver))

    monkeypatch.setattr(plan, "_fastest", choose)


@pytest.fixture
def by_patterns(monkeypatch):
    """At those sizes, too, every block would count as small."""
    monkeypatch.setattr(direct, "MOST_CELLS", 0)
    return MissingSide, ObservedSide


@pytest.fixture
def by_lanes(monkeypatch):
    monkeypatch.setattr(direct, "_PATTERN_OVERHEAD", np.inf)
    return MissingLanes, ObservedLanes


@pytest.fixture(params=["by_patterns", "by_lanes"])
def sides(request):
    """The kinds of inverse for the missing side and the observed side, by either route."""
    return request.getfixturevalue(request.param)


class Problem:
    """A likelihood with a constant mean, and a random point."""

    def __init__(self, missing, model, method, rng):
        self.y, self.method = np.where(missing, np.nan, rng.normal(size=missing.shape)), method
        data = self.data = read_data(self.y)[0]
        self.cov = CovarianceModel(resolve(model, data), data)
        self.theta = rng.uniform(0.6, 1.2, self.cov.n_theta)
        for c in self.cov.varying():
            c.structure.units = rng.uniform(0.7, 1.5, len(c.structure.units))
            eye = np.eye(len(c.structure.levels.seen))
            self.theta[c.part] = c.structure.start(lambda eye=eye: 0.7 * eye + 0.3)
            self.theta[c.part] += rng.uniform(-0.1, 0.1, c.structure.n_theta)
        constant = MeanModel(mean.Cells([]), data)
        self.likelihood = Likelihood(data, self.cov, constant, self.point, method == "reml")

    @property
    def point(self):
        return Point(self.theta, np.zeros(1))

    def solve(self):
        return Solution(self.likelihood, self.point, profile=True)

    def dense(self, theta):
        return sum(
            t.scale * oracle.kron(self.y.shape, {axes: f.dense() for axes, f in t.factors.items()})
            for t in self.cov.terms(theta, whole=True)
        )

    def dense_loglik(self, theta):
        ones = np.ones((self.y.size, 1))
        return oracle.profile_loglik(self.y, ones, self.dense(theta), self.method)

    def checked_solution(self):
        """The solution, once its value, gradient and conditional cells have proved right."""
        solution = self.solve()
        assert solution.loglik == pytest.approx(self.dense_loglik(self.theta), abs=1e-8, rel=0)
        assert_close(
            solution.theta_gradient, numeric_derivatives(self.dense_loglik, self.theta), 1e-6
        )
        terms, missing = self.cov.terms(self.theta, whole=True), ~self.data.observed
        cells = Conditional(terms, self.data.values, self.data.observed, "direct")
        expected, std = oracle.conditional(self.y, 0.0, self.dense(self.theta))
        assert_close(cells.mean()[missing], expected[missing])
        assert_close(np.sqrt(cells.variance(missing)[missing]), std[missing])
        return solution


@dataclass
class Path:
    """A model and data that should reach some kinds of inverse, on a packed shape."""

    shape: tuple
    model: object
    # The share of missing cells in each level of axis 0, repeated as needed.
    shares: list
    kinds: set
    packed: tuple
    empty: list = field(default_factory=list)

    def missing(self, rng):
        size = int(np.prod(self.shape[1:]))
        rows = [rng.permutation(size) < s * size for s in np.resize(self.shares, self.shape[0])]
        missing = np.reshape(rows, self.shape)
        for index in self.empty:
            missing[index] = True
        return missing


def two_terms(kernel, axis=0):
    return [{0: cov.Identity(), axis: cov.Fixed(kernel)}, {axis: cov.Identity()}]


FOUR_TERMS = [
    {0: rows, 1: columns}
    for rows in (cov.Fixed(K12), cov.Identity())
    for columns in (cov.Fixed(K4), cov.Identity())
]
SUMS_OF_SUMS = [
    {0: lines, **small}
    for lines in (cov.Fixed(K12), cov.Identity())
    for small in ({}, {(1, 2): cov.FactorAnalytic(1)})
]
TWO_KERNELS = [{0: cov.Fixed(K12)}, {0: cov.Fixed(OTHER_K12)}, {}]
SLICES = [np.s_[:, 0, 1], np.s_[:, 1, 0], np.s_[:, 2, 1]]
BOTH = {MissingSide, ObservedSide}
PATHS = {
    "complete": Path((6, 4, 3), {}, [0], {MissingSide}, (6, 4, 3)),
    "missing_side": Path((6, 4, 3), {}, [0.2, 0, 0.4], {MissingSide}, (6, 4, 3)),
    "observed_side": Path((9, 4, 3), {}, [0.55], {ObservedSide}, (9, 4, 3)),
    "both_sides": Path((8, 4, 3), {}, [0.1, 0.8, 0, 0.5], BOTH, (8, 4, 3)),
    "both_sides_with_weighted_blocks": Path(
        (8, 4, 3), {0: cov.Diagonal()}, [0.1, 0.8], BOTH, (8, 4, 3)
    ),
    "blocks_over_two_axes": Path((6, 4, 3), {2: cov.Diagonal()}, [0, 0.55], BOTH, (18, 4)),
    "every_axis_diagonal": Path((6, 4), {1: cov.Diagonal()}, [0.25], {MissingSide}, (18, 1)),
    "kernel_missing_side": Path(
        (12, 3, 2), {0: cov.Kernel(K12)}, [0.15], {MissingSide}, (1, 12, 3, 2)
    ),
    "kernel_observed_side": Path(
        (12, 4), {0: cov.Kernel(K12)}, [0.75, 0.5], {ObservedSide}, (1, 12, 4)
    ),
    "chain_missing_side": Path(
        (6, 5, 2), {1: cov.AR1(True, [3, 1, 4, 8, 5])}, [0.2], {MissingSide}, (6, 5, 2)
    ),
    "chain_observed_side": Path(
        (9, 5, 2), {1: cov.AR1(True, [3, 1, 4, 8, 5])}, [0.6], {ObservedSide}, (9, 5, 2)
    ),
    "empty_levels": Path(
        (6, 4, 3), {1: cov.Kernel(K4)}, [0.05], {MissingSide}, (5, 3, 3), [np.s_[2], np.s_[:, 1]]
    ),
    "dropped_slices": Path((12, 3, 2), {1: cov.AR1()}, [0, 0.1], {MissingSide}, (12, 3), SLICES),
    "dropped_slices_beside_a_kernel": Path(
        (12, 3, 2),
        {0: cov.Kernel(K12), 1: cov.Kernel(K3)},
        [0, 0.1],
        {MissingSide},
        (1, 12, 3),
        SLICES,
    ),
    "joined_axes_out_of_order": Path(
        (6, 2, 3, 2), {(3, 1): cov.Toeplitz()}, [0.2], {MissingSide}, (6, 4, 3)
    ),
    "sum_with_two_kernels": Path((12, 3), TWO_KERNELS, [0.3, 0], {ObservedSide}, (1, 12, 3)),
    "sum_with_weighted_blocks": Path(
        (6, 4), [{0: cov.Diagonal(), 1: cov.AR1()}, {}], [0, 0, 0.25], {ObservedSide}, (6, 4)
    ),
    "sum_of_overlapping_joins": Path(
        (5, 2, 2, 2), [{(1, 2): cov.AR1()}, {(3, 2): cov.Toeplitz()}], [0.2], {ObservedSide}, (5, 8)
    ),
}
INCOMPLETE = [name for name in PATHS if name not in ("complete", "every_axis_diagonal")]
EIGENBASIS_PATHS = {
    "two_terms": Path((12, 3), two_terms(K12), [0.3, 0], {EIGENBASIS}, (1, 3, 12)),
    "singular_kernel": Path((12, 3, 2), two_terms(SINGULAR_K12), [0.3], {EIGENBASIS}, (1, 6, 12)),
    "one_axis": Path((12,), two_terms(K12), [0, 0, 1], {EIGENBASIS}, (1, 1, 8)),
    "replicates": Path((4, 12, 2), two_terms(K12, 1), [0.2, 0, 0.1], {EIGENBASIS}, (4, 2, 12)),
    "replicates_with_one_pattern": Path(
        (3, 12, 2), two_terms(K12, 1), [0], {EIGENBASIS}, (3, 2, 12), [np.s_[:, :5, 0]]
    ),
    "estimated_ridges": Path(
        (12, 3),
        [{0: cov.Kernel(K12)}, {0: cov.Kernel(K12), 1: cov.Diagonal()}],
        [0.3],
        {EIGENBASIS},
        (1, 3, 12),
    ),
    "diagonal_columns": Path(
        (12, 3),
        [{0: cov.Fixed(K12), 1: cov.Diagonal()}, {1: cov.Diagonal()}],
        [0.3],
        {EIGENBASIS},
        (1, 3, 12),
    ),
    "four_terms": Path((12, 4), FOUR_TERMS, [0.25, 0], {EIGENBASIS}, None),
    "sums_of_sums": Path((12, 3, 2), SUMS_OF_SUMS, [0.15], {EIGENBASIS}, (1, 6, 12)),
    "dropped_slices": Path((12, 3, 2), SUMS_OF_SUMS, [0, 0.1], {EIGENBASIS}, (1, 3, 12), SLICES),
}
LEARNED = {any_two._TwoTermInverse}
FREE = [{0: cov.Unstructured()}, {0: cov.Unstructured()}]
TWO_TERM_PATHS = {
    "complete": Path((4, 3, 2), FREE, [0], LEARNED, (1, 4, 3, 2)),
    "three_axes": Path((4, 3, 2), FREE, [0.2, 0.4], LEARNED, (1, 4, 3, 2)),
    "four_axes": Path((3, 2, 2, 2), FREE, [0.3], LEARNED, (1, 3, 2, 2, 2)),
    "replicates": Path((5, 3, 2), [{}, {}], [0.2, 0, 0.4], LEARNED, (5, 3, 2)),
    "replicates_with_one_pattern": Path(
        (3, 3, 2), [{}, {1: cov.AR1()}], [0], LEARNED, (3, 3, 2), [np.s_[:, 0, 0]]
    ),
    "weighted_blocks": Path(
        (6, 4), [{0: cov.Diagonal(), 1: cov.AR1()}, {}], [0, 0.25], LEARNED, (6, 4)
    ),
    "two_kernels_one_singular": Path(
        (12, 3), [{0: cov.Fixed(SINGULAR_K12)}, {0: cov.Kernel(K12)}], [0.3, 0], LEARNED, (1, 12, 3)
    ),
    "shared_effects": Path(
        (5, 4),
        [{0: cov.Shared(), 1: cov.AR1()}, {1: cov.Diagonal()}],
        [0.25, 0],
        LEARNED,
        (1, 5, 4),
    ),
    "overlapping_joins": Path(
        (5, 2, 2, 2), [{(1, 2): cov.AR1()}, {(3, 2): cov.Toeplitz()}], [0.2], LEARNED, (5, 8)
    ),
}


def kinds_of(solution):
    return {type(part) for _, part in solution.inverse.parts()}


def assert_path_is_exact(path, method):
    rng = np.random.default_rng(0)
    problem = Problem(path.missing(rng), path.model, method, rng)
    solution = problem.checked_solution()
    assert kinds_of(solution) == path.kinds
    assert path.packed in (problem.likelihood.layout.shape, None)

    seen = problem.data.observed.ravel()
    inverse = np.linalg.inv(problem.dense(problem.theta)[np.ix_(seen, seen)])
    projection = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    slopes = numeric_derivatives(problem.dense, problem.theta)[:, seen][:, :, seen]
    moves = slopes @ projection @ problem.y.ravel()[seen]
    local = AverageInformation(solution)
    assert_close(local.information(), moves @ projection @ moves.T / 2, 1e-6)
    assert_close(local(problem.theta)[1], solution.theta_gradient)
    nearby = problem.theta + 0.05
    assert_close(local(nearby)[1], numeric_derivatives(lambda p: local(p)[0], nearby), 1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_direct_path(path, method, by_patterns):
    assert_path_is_exact(path, method)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("path", TWO_TERM_PATHS.values(), ids=TWO_TERM_PATHS)
def test_path_of_any_two_terms(path, method, monkeypatch):
    def choose(plans):
        return min(plans, key=lambda p: not isinstance(p.solver, any_two.TwoTermSolver))

    monkeypatch.setattr(plan, "_fastest", choose)
    monkeypatch.setattr(any_two, "_BATCH_CELLS", 50)
    assert_path_is_exact(path, method)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", INCOMPLETE)
def test_direct_path_through_the_observed_cells_of_small_blocks(name, method, monkeypatch):
    monkeypatch.setattr(direct, "LARGEST_INFLATION", 0.0)
    assert_path_is_exact(replace(PATHS[name], kinds={ObservedLanes}), method)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", [name for name in INCOMPLETE if "sum" not in name])
def test_direct_path_through_the_missing_cells_of_small_blocks(name, method, monkeypatch):
    def missing_side(solver, flops):
        missing = np.sum(~solver._observed, axis=tuple(range(1, solver._observed.ndim)))
        return SmallBlocks(solver._observed, True, missing, 1, flops)

    monkeypatch.setattr(direct.DirectSolver, "_small_blocks", missing_side)
    assert_path_is_exact(replace(PATHS[name], kinds={MissingLanes}), method)


@pytest.mark.parametrize(
    ("shape", "share", "n_patterns", "kind"),
    [
        ((500, 10, 4, 2), 0.3, 500, MissingLanes),
        ((500, 10, 4, 2), 0.8, 500, ObservedLanes),
        ((5000, 12, 10), 0.45, 2, MissingSide),
        ((20, 12, 10, 8), 0.2, 20, MissingSide),
    ],
)
def test_only_small_blocks_that_differ_go_into_lanes(shape, share, n_patterns, kind):
    rng = np.random.default_rng(0)
    missing = np.resize(rng.random((n_patterns, *shape[1:])) < share, shape)
    # Each cell is observed somewhere, so that none is dropped.
    missing[0] = False
    assert kinds_of(Problem(missing, {}, "ml", rng).solve()) == {kind}


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("path", EIGENBASIS_PATHS.values(), ids=EIGENBASIS_PATHS)
def test_eigenbasis_path(path, method, eigenbasis_first):
    assert_path_is_exact(path, method)


@pytest.mark.parametrize("model", ["two_terms", "four_terms"])
def test_a_large_trial_reaches_the_eigenbasis_unaided(model):
    rng = np.random.default_rng(0)
    lines = [cov.Fixed(simulate.kernel(200, rng)), cov.Identity()]
    columns = [cov.Unstructured()] if model == "two_terms" else [cov.Fixed(K4), cov.Identity()]
    terms = [{0: a, 1: b} for a in lines for b in columns]
    problem = Problem(rng.random((200, 4)) < 0.1, terms, "reml", rng)
    solution = problem.solve()
    assert kinds_of(solution) == {EIGENBASIS}
    assert solution.loglik == pytest.approx(problem.dense_loglik(problem.theta), abs=1e-8, rel=0)


@pytest.mark.parametrize("model", [{}, two_terms(K12)], ids=["missing_side", "eigenbasis"])
def test_observed_side_takes_over_where_the_covariance_is_near_singular(
    model, eigenbasis_first, sides
):
    # Columns 0 and 1 are all but equal, and no row has both.
    missing = np.zeros((12, 3), dtype=bool)
    missing[::2, 0] = missing[1::2, 1] = True
    problem = Problem(missing, model, "reml", np.random.default_rng(0))
    assert kinds_of(problem.checked_solution()) == {EIGENBASIS if model else sides[0]}
    twins = np.array([[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]]) + 1e-9 * np.eye(3)
    for c in problem.cov.varying():
        problem.theta[c.part] = c.structure.start(lambda: twins)
        c.structure.units = np.ones(3)
    solution = problem.solve()
    assert kinds_of(solution) == {sides[1]}
    assert_close(solution.loglik, problem.dense_loglik(problem.theta), 1e-8)
    assert_close(
        solution.theta_gradient, numeric_derivatives(problem.dense_loglik, problem.theta), 1e-6
    )


def test_both_sides_of_the_switch_to_the_observed_side_agree(monkeypatch, sides):
    rng = np.random.default_rng(0)
    problem = Problem(rng.random((12, 3, 2)) < 0.2, {0: cov.Kernel(K12)}, "ml", rng)
    usual = problem.checked_solution()
    monkeypatch.setattr(direct, "LARGEST_INFLATION", 0.0)
    assert (kinds_of(usual), kinds_of(problem.checked_solution())) == (
        {sides[0]},
        {sides[1]},
    )


@st.composite
def terms_for(draw, shape):
    """One term: any structures on any grouping of the axes."""
    axes, term = draw(st.permutations(range(len(shape)))), {}
    while axes:
        count = 2 if len(axes) > 1 and draw(st.integers(0, 3)) == 3 else 1
        key, axes = tuple(axes[:count]), axes[count:]
        size = int(np.prod([shape[axis] for axis in key]))
        names = [n for n in COVARIANCES if size <= 4 or n not in ("unstructured", "two_factors")]
        term[key] = covariances(size)[draw(st.sampled_from(names))].structure
    return term


@settings(max_examples=50)
@given(st.sampled_from([(4, 3), (3, 4, 3), (3, 3, 3)]), st.booleans(), generators, st.data())
def test_any_sum_of_any_structures(shape, reml, rng, data):
    missing = data.draw(masks(shape, shares=(0.3, 0.0, 0.7)))
    missing[(range(2),) * len(shape)] = False
    model = data.draw(st.lists(terms_for(shape), min_size=1, max_size=2))
    # Small blocks go into lanes unless that is ruled out.
    with mock.patch.object(direct, "MOST_CELLS", data.draw(st.sampled_from([0, 512]))):
        try:
            problem = Problem(missing, model, "reml" if reml else "ml", rng)
        except InputError as error:
            # A basis may have more columns than the mask leaves levels.
            assume("the others span" not in str(error))
            raise
    assert problem.checked_solution().likelihood.n_obs == np.count_nonzero(~missing)
