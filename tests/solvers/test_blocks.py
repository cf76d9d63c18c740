"""The solver for blocks and factors, against dense matrices."""

import copy
from unittest.mock import Mock

import numpy as np
import oracle
import pytest
import simulate
from checks import (
    assert_agrees_with_oracle,
    assert_close,
    assert_is_maximum,
    default_design,
    expected_blups,
    fit_to_any_boundary,
    numeric_derivatives,
    term_matrices,
    use_blocks,
)

import fastarray as fa
from fastarray import cov, mean
from fastarray.estimation.blocks import ExactBlocks, SampledBlocks, block_objective
from fastarray.estimation.estimate import general_objective
from fastarray.estimation.objective import Point
from fastarray.solvers import whole

pytestmark = [
    pytest.mark.filterwarnings(f"ignore:{start}")
    for start in ("The fit did not converge in 0", "No observation", "There are only", "Markers")
]
N = 24
FEATURES = np.random.default_rng(0).normal(size=(N, 9)) + 0.3
K, THIN = FEATURES @ FEATURES.T, fa.kernels.linear(FEATURES, dense=False)
SITES = simulate.kernel(4, np.random.default_rng(1), 3)
NOISE = {1: cov.Diagonal(), 2: cov.Unstructured()}

# A shape, and a model for it given the lines' kernel.
MODELS = {
    "one_column": ((N,), lambda k: {0: cov.Kernel(k)}),
    "factors": (
        (N, 6),
        lambda k: [{0: cov.Fixed(k), 1: cov.FactorAnalytic(2)}, {1: cov.Diagonal()}],
    ),
    "main_effect": (
        (N, 4, 2),
        lambda k: [{0: cov.Kernel(k), 1: cov.Shared()}, {0: cov.Fixed(k), **NOISE}, NOISE],
    ),
    "traits_first": (
        (N, 2, 4),
        lambda k: [{0: cov.Kernel(k), 1: cov.AR1(True), 2: cov.FactorAnalytic(1, 1.0)}],
    ),
    "joined_backwards": (
        (N, 4, 2),
        lambda k: [{0: cov.Fixed(k), (2, 1): cov.FactorAnalytic(2)}, NOISE],
    ),
    "related_sites": ((N, 4, 2), lambda k: [{0: cov.Fixed(k), 1: cov.Fixed(SITES)}, NOISE]),
    "trial": ((N, 4, 2), cov.trial),
}
UNRELATED = {
    "wide": ((N, 7), {1: cov.FactorAnalytic(2)}),
    "trial": ((N, 4, 2), cov.trial()),
}


def data(shape, missing):
    """Columns in very different units. With gaps, a line and a column are empty too."""
    rng = np.random.default_rng(2)
    y = simulate.draw([K / 9 + np.eye(N), *(simulate.covariance(m, rng) for m in shape[1:])], rng)
    y = simulate.hide((y + 3) * np.geomspace(0.1, 20, shape[-1] if shape[1:] else 1), missing, rng)
    if missing:
        y[5] = np.nan
    if missing and len(shape) == 3:
        y[:, 1, 0] = np.nan
    return y


def design_for(y):
    design = default_design(y.shape)
    return design[:, np.isfinite(y).any(axis=0).ravel()]


def matrix_of(model, theta):
    return whole.dense(model.terms(theta, whole=True), model.grid.shape)


def objective_and_oracle(y, model, method, solver, centre=None, design=None):
    """The objective, a point away from the start, and the dense log-likelihood at any θ."""
    own = fa.fit(y, model, centre, max_iter=0, solver=solver, threads=1)._estimate
    theta = own.point.theta + 0.1 * np.random.default_rng(3).normal(size=own.cov.n_theta)
    objective = block_objective(own.data, own.cov, own.mean, own.point, method == "reml", solver, 0)
    design = design_for(y) if design is None else design

    def loglik(point):
        v = matrix_of(own.cov, point)
        return oracle.profile_loglik(y, design, v, method) - own.cov.penalty(point)[0]

    return objective, Point(theta, own.point.beta), loglik


@pytest.fixture(autouse=True)
def only_blocks(monkeypatch):
    use_blocks(monkeypatch)


def assert_exact(objective, point, loglik):
    assert isinstance(objective, ExactBlocks)
    found = objective.at(point)
    assert_close(found.value, loglik(point.theta), 1e-10)
    assert_close(found.theta_gradient, numeric_derivatives(loglik, point.theta), 1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", MODELS)
def test_a_complete_table_is_rotated_exactly(name, method):
    shape, model = MODELS[name]
    kernel = K if method == "ml" and name != "trial" else THIN
    assert_exact(*objective_and_oracle(data(shape, 0), model(kernel), method, "direct"))


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", UNRELATED)
def test_unrelated_lines_are_exact_with_any_gaps(name, method):
    shape, model = UNRELATED[name]
    assert_exact(*objective_and_oracle(data(shape, 0.3), model, method, "direct"))


def test_any_linear_mean_is_profiled():
    y, x = data((N, 7), 0.2), np.random.default_rng(4).normal(size=(N, 2))
    design = np.hstack([np.ones((y.size, 1)), np.kron(x, np.eye(7))])
    centre = mean.Cells([]) + mean.Regression(x, [1])
    assert_exact(*objective_and_oracle(y, UNRELATED["wide"][1], "reml", "direct", centre, design))


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", MODELS)
def test_sampled_values_and_gradients_are_unbiased(name, method, monkeypatch):
    for limit in ("FEWEST", "MOST"):
        monkeypatch.setattr(f"fastarray.solvers.blocks.cost._{limit}_PROBES", 600)
    monkeypatch.setattr("fastarray.solvers.blocks.draws._POOL", 10**4)
    shape, model = MODELS[name]
    y, kernel = data(shape, 0.3), K if method == "ml" else THIN
    objective, point, loglik = objective_and_oracle(y, model(kernel), method, "iterative")
    assert isinstance(objective, SampledBlocks)
    objective.trial.error = 0.0
    gaps = objective.at(point).theta_gradient - numeric_derivatives(loglik, point.theta)
    # Each probe errs by no more than the score's own spread, the root of Fisher's information.
    seen = np.ix_(*[np.isfinite(y).ravel()] * 2)
    slopes = numeric_derivatives(lambda own: matrix_of(objective.cov, own)[seen], point.theta)
    solved = np.linalg.solve(matrix_of(objective.cov, point.theta)[seen], slopes)
    spread = np.sqrt(np.einsum("kij,kji->k", solved, solved) / 2)
    assert (np.abs(gaps) < 4 * spread / np.sqrt(600) + 1e-4).all()
    value, error = objective.conclude(point, 0.0)
    assert abs(value - loglik(point.theta)) < 4 * error + 0.02
    assert error < np.sqrt(len(solved[0]) / 600)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("on_boundary", [False, True])
def test_a_factor_model_reaches_the_maximum(on_boundary, method, monkeypatch):
    monkeypatch.undo()
    # This solver goes first, and a general one is left to take over near singularity.
    for name in ("_QUICK_FLOPS", "_CELL_FLOPS"):
        monkeypatch.setattr(f"fastarray.solvers.blocks.cost.{name}", 0.0)
    monkeypatch.setattr(
        "fastarray.estimation.estimate.general_objective", spy := Mock(wraps=general_objective)
    )
    rng = np.random.default_rng(0 if on_boundary else 1)
    loadings = rng.normal(size=(7, 2))
    y = simulate.hide(simulate.draw([50, loadings @ loadings.T + np.eye(7)], rng), 0.15, rng)
    fit = fit_to_any_boundary(y, {1: cov.FactorAnalytic(2)}, method=method)
    assert bool(fit.boundary) == spy.called == on_boundary
    assert_agrees_with_oracle(fit, y)
    found = fit.covariance.parameters(1)["loadings"]
    assert_is_maximum(fit, y, {1: oracle.factor_analytic(found)})


def test_a_sampled_fit_is_close_to_the_exact_one(monkeypatch):
    y, markers, _ = simulate.breeding_trial(120, 8, 0.5, 0.5, 0.2, seed=0)
    model = cov.trial(fa.kernels.genomic(markers))
    ours = fa.fit(y, model, solver="iterative")
    monkeypatch.undo()
    exact = fa.fit(y, model, solver="direct")
    assert (ours.solver, ours.converged, exact.solver) == ("iterative", True, "direct")
    true_value = oracle.loglik(y, ours.mean, ours.covariance.dense())
    assert abs(ours.loglik - true_value) < 4 * ours.loglik_se
    assert abs(true_value - exact.loglik) < 2
    gaps = (ours.impute() - exact.impute())[np.isnan(y)]
    assert np.sqrt(np.mean(gaps**2)) < 0.08 * np.nanstd(y - exact.mean)


def signal_of(fit, shape):
    """The signal's terms, less the λI of those that are signal only by default."""
    model, total = fit._estimate.cov, 0
    for term, matrix in enumerate(term_matrices(fit, shape)):
        if model.spec[term].signal is None and "lambda" in fit.covariance.parameters(0, term):
            lines = fit.covariance.factor(0, term)
            columns = matrix[: len(matrix) // N, : len(matrix) // N] / lines[0, 0]
            matrix = np.kron(
                lines - fit.covariance.parameters(0, term)["lambda"] * np.eye(N), columns
            )
        total = total + model.is_signal(term) * matrix
    return total


SIGNALS = [
    cov.Term({0: cov.Kernel(THIN), 1: cov.Shared()}, signal=True),
    {0: cov.Fixed(THIN), **NOISE},
    NOISE,
]
CONDITIONED = {
    "rotated": (SIGNALS, 0.0, "direct"),
    "rotated_trial": (cov.trial(K), 0.0, "direct"),
    "unrelated": (cov.trial(), 0.3, "direct"),
    "related": (SIGNALS, 0.3, "iterative"),
    "related_trial": (cov.trial(K), 0.3, "iterative"),
}


@pytest.mark.parametrize("name", CONDITIONED)
def test_predictions_and_their_errors(name):
    model, missing, solver = CONDITIONED[name]
    y = simulate.hide(data((N, 4, 2), 0), missing, np.random.default_rng(5))
    y[5] *= np.nan if missing else 1
    fit = fit_to_any_boundary(y, model, solver=solver)
    v, signal, design = fit.covariance.dense(), signal_of(fit, y.shape), default_design(y.shape)

    def assert_agree(found, expected):
        """Values, then standard deviations, which the iterative solver simulates."""
        assert_close(found[0], expected[0], 1e-8 if solver == "direct" else 2e-3)
        gaps = np.log(np.ravel(found[1]) + 1e-9) - np.log(np.ravel(expected[1]) + 1e-9)
        assert np.sqrt(np.mean(gaps**2)) < (1e-7 if solver == "direct" else 0.06)
        assert abs(gaps.mean()) < 0.02

    assert_agree(fit.impute(return_std=True), oracle.conditional(y, fit.mean, v))
    (values, errors), found = oracle.blup(y, design, v, signal), fit.predict(noise=False)
    assert_agree((found.mean.ravel(), found.std), (values, np.sqrt(errors.diagonal())))
    averaging = np.kron(np.eye(N), np.kron([0.5, 0, 0.25, 0.25], np.eye(2)))
    expected = expected_blups(
        y, design, v, signal, averaging, np.kron(np.eye(N) - 1 / N, np.eye(2))
    )
    table = fit.blup([0, 2], weights={1: [0.5, 0, 0.25, 0.25]})
    assert_agree((table["value"], table["std"]), expected)
    averaging = np.kron(np.full(N, 1 / N), np.kron(np.eye(4), [0.5, 0.5]))
    expected, table = expected_blups(y, design, v, signal, averaging, np.eye(4) - 0.25), fit.blup(1)
    assert_agree((table["value"], table["std"]), expected)


@pytest.mark.parametrize(
    ("kernel", "missing", "solver"),
    [(False, 0.2, "direct"), (True, 0, "direct"), (True, 0.2, "auto")],
)
def test_standard_errors_are_those_of_the_general_solvers(kernel, missing, solver, monkeypatch):
    rng = np.random.default_rng(0)
    kinship = simulate.kernel(80, rng, 30) if kernel else np.eye(80)
    y = simulate.draw([kinship, 1, [[1, 0.5], [0.5, 2]]], rng) + rng.normal(size=(80, 4, 2))
    main = {0: cov.Fixed(kinship) if kernel else cov.Identity(), 1: cov.Shared()}
    with monkeypatch.context() as patch:
        patch.setattr("fastarray.estimation.blocks.choose_blocks", lambda *_: None)
        fit = fa.fit(simulate.hide(y, missing, rng), [main, NOISE], method="reml", solver=solver)
        expected = copy.copy(fit).components()
    found = fit.components()
    assert fit._errors.blocks is not None
    assert_close(found["std_error"] / expected["std_error"], np.ones(len(found)), 0.01)


def test_the_error_of_a_large_mean_is_simulated(monkeypatch):
    y = data((N, 7), 0.3)
    fit = fa.fit(y, cov.trial())
    exact = fit.predict(noise=False).variance
    monkeypatch.setattr("fastarray.solvers.blocks.predictor._MOST_COEFFICIENTS", 0)
    simulated = fit.predict(noise=False).variance
    monkeypatch.setattr("fastarray.inference.prediction.mean_error_variances", lambda *_: 0.0)
    without = fit.predict(noise=False).variance
    assert np.mean((simulated - without) / (exact - without)) == pytest.approx(1, abs=0.3)


def test_neither_threads_nor_units_nor_signs_change_a_sampled_fit():
    y, model, units = data((N, 4, 2), 0.3)[:, [0, 2, 3]], cov.trial(K), np.array([-1e25, 1e-25])
    plain = fa.fit(y, model, solver="iterative", threads=1).impute(return_std=True)
    values, std = fa.fit(y * units, model, solver="iterative", threads=2).impute(return_std=True)
    assert_close((values / units, std / abs(units)), plain, 1e-3)


@pytest.mark.parametrize(
    ("shape", "missing", "related", "kind"),
    [
        ((40, 4), 0.5, True, type(None)),
        ((500, 20), 0.6, True, SampledBlocks),
        ((300, 300), 0.2, False, ExactBlocks),
    ],
)
def test_auto_takes_this_solver_where_the_general_ones_are_slow(
    shape, missing, related, kind, monkeypatch
):
    monkeypatch.undo()
    y, markers, _ = simulate.breeding_trial(*shape, missing, 0.5, 0.0, seed=0)
    model = cov.trial(fa.kernels.genomic(markers) if related else None)
    own = fa.fit(y, model, max_iter=0)._estimate
    assert type(block_objective(own.data, own.cov, own.mean, own.point, False, "auto", 0)) is kind
