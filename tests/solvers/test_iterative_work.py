"""What the iterative solver saves: precision, steps, and a log-likelihood that nobody asks for."""

import copy
import pickle
from contextlib import nullcontext

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close, fit_to_any_boundary, relative_error

import fastarray as fa
from fastarray import cov, mean
from fastarray.estimation import degeneracy
from fastarray.estimation.blocks import SampledBlocks
from fastarray.estimation.sampled import SampledObjective
from fastarray.factors import DenseFactor, IdentityFactor, Kronecker
from fastarray.solvers.iterative import budget, inverse, precision, preconditioner, probes, solver
from fastarray.solvers.iterative.solver import IterativeSolver


@pytest.fixture(autouse=True)
def as_for_a_large_array(monkeypatch):
    monkeypatch.setattr(probes, "_SPARE_FLOPS", 0)
    monkeypatch.setattr(budget, "_SPARE_FLOPS", 0)
    monkeypatch.setattr(preconditioner, "_CHEAP_FLOPS", 0)


@pytest.fixture
def runs(monkeypatch):
    """The precision and the steps of every run of conjugate gradients."""
    found, solve = [], inverse.conjugate_gradients

    def spy(multiply, precondition, solution, residual, *others):
        run = solve(multiply, precondition, solution, residual, *others)
        found.append((residual.dtype, len(run.lengths)))
        return run

    monkeypatch.setattr(inverse, "conjugate_gradients", spy)
    return found


def spread(size, ratio, rng):
    vectors = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return vectors * np.geomspace(1, ratio, size) @ vectors.T


def error_of_a_solve(ratio, missing, scale=1.0):
    """Its share of the squared error, in the norm of the covariance."""
    rng = np.random.default_rng(0)
    factors, observed = [spread(m, ratio, rng) for m in (18, 17)], rng.random((1, 18, 17)) > missing
    term = Kronecker(scale, [IdentityFactor(1), *map(DenseFactor, factors)])
    x = term.colour(rng.normal(size=(2, *observed.shape)))
    matrix = scale * np.kron(*factors)[np.ix_(observed.ravel(), observed.ravel())]
    exact = np.linalg.solve(matrix, x[:, observed].T).T
    alpha = IterativeSolver(observed, 1, None, 100.0, 0, 10).invert([term]).solve(x)
    error = alpha[:, observed] - exact
    return np.vdot(error @ matrix, error) / np.vdot(exact @ matrix, exact)


@pytest.mark.parametrize("missing", [0.2, 0.85])
@pytest.mark.parametrize("ratio", [3, 300])
def test_tight_solves_in_single_precision_are_refined(ratio, missing, runs, monkeypatch):
    single = error_of_a_solve(ratio, missing)
    assert {dtype for dtype, _ in runs} == {np.dtype(np.float32)}
    monkeypatch.setattr(precision, "_WIDEST_RANGE", -1)
    # The two stop at different steps.
    assert single < max(1e-11, 3 * error_of_a_solve(ratio, missing)) < 1e-8


@pytest.mark.parametrize(("ratio", "scale"), [(1e5, 1.0), (3, 1e60), (3, 1e-60)])
def test_what_singles_cannot_hold_is_solved_in_double(ratio, scale, runs):
    assert error_of_a_solve(ratio, 0.85, scale) < 1e-10
    assert {dtype for dtype, _ in runs} == {np.dtype(float)}


@pytest.mark.parametrize("factor", [-1.0, 3.0])
def test_double_precision_takes_over_from_products_that_are_wrong(factor, runs, monkeypatch):
    multiply = inverse.IterativeInverse._multiply

    def spoiled(self, vectors, out, work):
        multiply(self, vectors, out, work)
        out *= factor if out.dtype == np.float32 else 1

    monkeypatch.setattr(inverse.IterativeInverse, "_multiply", spoiled)
    assert error_of_a_solve(30, 0.3) < 1e-10
    assert runs[-1][0] == np.float64


def hard_array(missing):
    rng = np.random.default_rng(0)
    y = simulate.draw([200, spread(12, 300, rng), spread(6, 30, rng)], rng)
    return simulate.hide(y, missing, rng)


@pytest.mark.parametrize(("missing", "has_maximum"), [(0.3, True), (0.8, False)])
def test_solves_that_are_cut_short_reach_the_same_estimate(missing, has_maximum, monkeypatch):
    y = hard_array(missing)
    fits = []
    for steps in (2, 120):
        monkeypatch.setattr(budget, "_WARM_STEPS", steps)
        with nullcontext() if has_maximum else pytest.warns(fa.ConvergenceWarning):
            fits.append(fa.fit(y, mean=mean.Zero(), solver="iterative"))
    with pytest.warns(fa.ConvergenceWarning, match="in 0 steps"):
        cut, whole = (
            fa.fit(y, mean=mean.Zero(), solver="direct", init=fit, max_iter=0).loglik
            for fit in fits
        )
    assert all(fit.converged == has_maximum for fit in fits) and abs(cut - whole) < 1


def test_no_convergence_is_claimed_on_solves_that_did_not_converge(monkeypatch, runs):
    monkeypatch.setattr(budget, "_WARM_STEPS", 2)
    monkeypatch.setattr(budget, "_LEAST_LIMIT", 2)
    monkeypatch.setattr(solver, "_TRIAL_STEPS", 2)
    with pytest.warns(fa.ConvergenceWarning, match="no longer solve.*shrinkage.*fa.complete"):
        fit = fa.fit(hard_array(0.4), mean=mean.Zero(), solver="iterative")
    assert not fit.converged
    assert max(steps for _, steps in runs) == 2


@pytest.mark.parametrize("name", ["iterative", "direct"])
def test_a_fit_that_heads_for_a_singular_factor_ends_early(name, monkeypatch):
    monkeypatch.setattr(probes, "_SPARE_FLOPS", 1e8)
    rng = np.random.default_rng(0)
    y = simulate.hide(simulate.draw([150, spread(45, 100, rng)], rng), 0.3, rng)
    with pytest.warns(UserWarning):
        early = fa.fit(y, mean=mean.Zero(), solver=name)
    assert any("heading for a singular" in own and "axis 1" in own for own in early.warnings)
    # It was right to: left alone, the exact fit goes all the way there.
    monkeypatch.setattr(degeneracy, "_FIRST_WATCHED", np.inf)
    with pytest.warns(fa.ConvergenceWarning, match="grows without bound"):
        late = fa.fit(y, mean=mean.Zero(), solver="direct")
    assert not early.converged and early.n_iter < late.n_iter
    assert fa.fit(y, {1: cov.Unstructured(shrinkage=1)}, mean.Zero(), solver="direct").converged


@pytest.fixture
def closings(monkeypatch):
    calls = []
    for kind in (SampledObjective, SampledBlocks):

        def conclude(self, *arguments, original=kind.conclude):
            calls.append(type(self))
            return original(self, *arguments)

        monkeypatch.setattr(kind, "conclude", conclude)
    return calls


def test_the_loglik_waits_to_be_asked_for(closings, tmp_path):
    y = simulate.replicates((80, 3, 2), 0.3)
    first = fa.fit(y, solver="iterative")
    first.impute(return_std=True)
    assert "loglik" not in repr(first) and first.converged and first.n_iter
    assert not closings
    exact = oracle.loglik(y, first.mean, first.covariance.dense())
    assert abs(first.loglik - exact) < 4 * first.loglik_se
    assert_close(first.history[-1], first.loglik)
    assert_close(first.aic, 2 * (first.n_params - first.loglik))
    assert f"{first.loglik:.3f}" in repr(first) and len(closings) == 1

    def saved(fit):
        fit.save(tmp_path / "fit")
        return fa.load(tmp_path / "fit")

    for duplicate in (saved, copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))):
        other = duplicate(fa.fit(y, solver="iterative"))
        assert (other.loglik, other.loglik_se, other.bic) == (
            first.loglik,
            first.loglik_se,
            first.bic,
        )
        assert other.history.tolist() == first.history.tolist()
    assert len(closings) == 4


def test_so_does_that_of_blocks_and_factors(closings, monkeypatch):
    monkeypatch.setattr("fastarray.solvers.blocks.cost._QUICK_FLOPS", 0.0)
    monkeypatch.setattr("fastarray.solvers.blocks.cost._CELL_FLOPS", 0.0)
    y, kinship = simulate.trial((120, 6), 0.5, rank=30)
    fit = fa.fit(y, cov.trial(kinship), solver="iterative")
    assert not closings
    assert f"{fit.loglik:.3f} ±" in str(fit.summary()) and closings == [SampledBlocks]


def test_a_loglik_that_cannot_be_had_is_not_silent(monkeypatch):
    fit = fa.fit(simulate.replicates((80, 3, 2), 0.3), solver="iterative")
    monkeypatch.setattr("fastarray.solvers.iterative.krylov.MOST_STEPS", 1)
    with pytest.warns(fa.ConvergenceWarning, match="log-likelihood is NaN"):
        assert np.isnan(fit.loglik)


def spiked(size, rng):
    """A few large eigenvalues, which make the observed side slow."""
    loadings = rng.normal(size=(size, size // 4)) * np.geomspace(3, 0.3, size // 4)
    return loadings @ loadings.T + np.eye(size)


@pytest.mark.parametrize(("power", "missing", "by_missing"), [(1, 0.6, True), (-1, 0.45, False)])
def test_the_side_with_more_cells_is_taken_where_it_is_cheaper(
    power, missing, by_missing, runs, monkeypatch
):
    rng = np.random.default_rng(0)
    factors = [DenseFactor(np.linalg.matrix_power(spiked(m, rng), power)) for m in (24, 20)]
    term, observed = (
        Kronecker(1.0, [IdentityFactor(1), *factors]),
        rng.random((1, 24, 20)) > missing,
    )
    x, steps, gradients = term.colour(rng.normal(size=(1, *observed.shape))), [], []
    for first_trial in (np.inf, solver._FIRST_TRIAL):
        monkeypatch.setattr(solver, "_FIRST_TRIAL", first_trial)
        own = IterativeSolver(observed, 1, None, 100.0, 0, 10)
        inverted = own.invert([term])
        runs.clear()
        alpha = inverted.solve(data := x.copy())
        (gradient,) = inverted.gradient(data, alpha, [{1, 2}])
        steps.append(sum(count for _, count in runs))
        gradients.append(np.append(gradient.factors[1], gradient.factors[2]))
    assert own.by_missing == by_missing
    assert steps[1] < 0.75 * steps[0]
    # The probes' error does not depend on the side.
    assert relative_error(*gradients) < 1e-3


@pytest.mark.parametrize("missing", [0.3, 0.7])
def test_both_sides_fit_a_sum_alike(missing, monkeypatch):
    y, kinship = simulate.trial((250, 3), missing, rank=40)
    model = [{0: cov.Fixed(kinship)}, {}]
    usual = fit_to_any_boundary(y, model, solver="iterative")
    monkeypatch.setattr(solver, "_FIRST_TRIAL", 0)
    monkeypatch.setattr(solver, "_TRIAL_GROWTH", np.inf)
    monkeypatch.setattr(IterativeSolver, "_cheaper_side", lambda self, *_: not self.by_missing)
    other = fit_to_any_boundary(y, model, solver="iterative")
    assert 0 < relative_error(other.covariance.dense(), usual.covariance.dense()) < 0.02


def test_an_inverse_outlives_a_change_of_side():
    rng = np.random.default_rng(0)
    observed = rng.random((1, 9, 8)) > 0.3
    own, x = IterativeSolver(observed, 1, None, 100.0, 0, 10), rng.normal(size=(1, 1, 9, 8))
    own.allow_error(1e-12)
    mild, singular = ([spread(m, ratio, rng) for m in (9, 8)] for ratio in (3, 1e5))
    first, second = (
        own.invert([Kronecker(1.0, [IdentityFactor(1), *map(DenseFactor, factors)])])
        for factors in (mild, singular)
    )
    assert (type(first), type(second)) == (inverse.ByMissing, inverse.ByObserved)
    second.solve(x.copy())
    exact = np.linalg.solve(np.kron(*mild)[observed.ravel()][:, observed.ravel()], x[0][observed])
    assert_close(first.solve(x)[0][observed], exact, 1e-4)
