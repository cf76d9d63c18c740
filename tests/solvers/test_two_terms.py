"""Any two terms in their joint eigenbasis: the iterative solver, and the optimiser."""

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close, fit_to_any_boundary, oracle_parameters

import fastarray as fa
from fastarray import cov, mean
from fastarray.estimation.likelihood import Likelihood, Solution
from fastarray.estimation.optimisers import choice
from fastarray.factors import DenseFactor, DiagonalFactor, IdentityFactor, Kronecker
from fastarray.solvers.iterative import fibres, probes
from fastarray.solvers.iterative.two_terms import ByJointBasis
from fastarray.solvers.joint_basis import JointBasis


def dense(terms):
    shape = terms[0].shape
    each = (
        t.scale * oracle.kron(shape, dict(enumerate(f.dense() for f in t.factors))) for t in terms
    )
    return sum(each)


def random_terms(shape, rng, weighted=False):
    def first():
        return (
            DiagonalFactor(rng.uniform(0.5, 2, shape[0])) if weighted else IdentityFactor(shape[0])
        )

    def others():
        return [DenseFactor(simulate.covariance(size, rng)) for size in shape[1:]]

    return [Kronecker(scale, [first(), *others()]) for scale in (3.0, 0.5)]


def signal_and_noise(shape, missing, seed=0):
    rng = np.random.default_rng(seed)
    signal, noise = (simulate.draw([simulate.covariance(m, rng) for m in shape], rng) for _ in "ab")
    return simulate.hide(3 + signal + noise, missing, rng)


def free(shape, *weights):
    return [{axis: cov.Unstructured(own) for axis in range(len(shape))} for own in weights]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(1, 5), (3, 4, 3), (2, 3, 2, 4)])
def test_the_basis_gives_the_precision(shape, weighted):
    rng = np.random.default_rng(0)
    terms, x = random_terms(shape, rng, weighted), rng.normal(size=(2, *shape))
    basis, v = JointBasis(terms), dense(terms)
    precision = np.linalg.inv(v)
    assert_close(basis.solve(x).reshape(2, -1), x.reshape(2, -1) @ precision)
    assert_close(
        basis.solve(x.astype(np.float32)).reshape(2, -1), x.reshape(2, -1) @ precision, 1e-5
    )
    assert basis.logdets().sum() == pytest.approx(np.linalg.slogdet(v)[1])
    assert_close(np.broadcast_to(basis.precision_diagonal(), shape).ravel(), precision.diagonal())
    assert basis.inflation == pytest.approx(np.mean(v.diagonal() * precision.diagonal()))


def test_the_basis_is_as_accurate_in_any_units():
    rng, units = np.random.default_rng(0), np.array([1e-6, 1.0, 1e6, 1.0])
    terms, x = random_terms((1, 4, 3), rng), rng.normal(size=(1, 1, 4, 3))
    # The level with the largest unit has next to no signal.
    terms[0].factors[1].matrix *= np.outer(*[[1, 1, 1e-5, 1]] * 2)
    expected = np.linalg.solve(dense(terms), x.ravel()).reshape(x.shape)
    for term in terms:
        term.factors[1] = DenseFactor(term.factors[1].dense() * np.outer(units, units))
    assert_close(JointBasis(terms).solve(x * units[:, None]) * units[:, None], expected)


def test_thinning_gives_the_mean_precision_of_a_random_share():
    rng, shape = np.random.default_rng(0), (1, 9, 8, 7)
    terms = random_terms(shape, rng)
    v, traces = dense(terms), []
    for _ in range(5):
        seen = np.ix_(*[rng.permutation(len(v)) < 0.4 * len(v)] * 2)
        traces.append(np.sum(np.linalg.inv(v[seen]) * dense(terms[:1])[seen]))
    basis = JointBasis(terms)
    assert np.sum(basis.thinned(0.4)[0] * basis.weights(0)) == pytest.approx(
        np.mean(traces), rel=0.03
    )


def gaps_of_every_kind(shape, rng):
    missing = rng.random(shape) < 0.3
    missing[0, 1, :, 2] = missing[0, :, 3, 0] = missing[0, 4, 0, :] = missing[0, 2, 3, :] = True
    return missing


@pytest.mark.parametrize("with_blocks", [False, True])
def test_the_preconditioner_has_the_determinant_that_it_reports(with_blocks):
    rng, shape = np.random.default_rng(0), (1, 6, 5, 4)
    terms, missing = random_terms(shape, rng), gaps_of_every_kind(shape, rng)
    for term in terms:
        term.factors[2] = DenseFactor(term.factors[2].dense() + 30)
    cells = np.flatnonzero(missing).astype(np.int32)
    gaps = fibres.Gaps(~missing, cells)
    precondition = fibres.FibreJacobi(JointBasis(terms), gaps, 1e12 if with_blocks else 1.0)
    precondition(np.eye(len(cells)), inverse := np.empty((len(cells),) * 2))
    assert_close(inverse, inverse.T)
    assert precondition.logdet() == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert {own.slot for own in gaps.whole} == {1, 2, 3}
    precision, matrix = np.linalg.inv(dense(terms))[np.ix_(cells, cells)], np.linalg.inv(inverse)
    whole = [places for own in gaps.whole for places in own.places]
    for places in whole:
        assert_close(matrix[np.ix_(places, places)], precision[np.ix_(places, places)])
    n_entries = np.count_nonzero(inverse) - sum(len(own) * (len(own) - 1) for own in whole)
    assert (n_entries > len(cells)) == with_blocks


def likelihood_of(fit, solver, seed=0):
    estimate = fit._estimate
    return Likelihood(
        estimate.data, estimate.cov, estimate.mean, estimate.point, False, solver, seed
    )


@pytest.fixture(scope="module", params=[0.2, 0.7])
def early_fit(request):
    """Far from the maximum, so that the gradient is large."""
    y = signal_and_noise((8, 7, 6), request.param)
    y[2, :, 1] = y[:, 3, 4] = np.nan
    with pytest.warns(fa.ConvergenceWarning):
        return y, fa.fit(y, free(y.shape, 1, 5), mean.Cells([]), solver="direct", max_iter=1)


def test_iterative_solves_and_determinant_are_the_dense_ones(early_fit):
    y, fit = early_fit
    solution = Solution(likelihood_of(fit, "iterative"), fit._estimate.point, profile=False)
    assert isinstance(solution.inverse, ByJointBasis)
    v = fit.covariance.dense()
    filled = solution.likelihood.layout.unpack(solution.x)[0] + fit.mean
    assert_close(filled, oracle.conditional(y, fit.mean, v)[0], 1e-5)
    error = solution.inverse.logdet_error() / 2
    assert abs(solution.loglik - oracle.loglik(y, fit.mean, v)) < 3 * error < 3


def test_the_blended_gradient_has_no_bias(early_fit):
    fit = early_fit[1]
    point = fit._estimate.point
    exact = Solution(likelihood_of(fit, "direct"), point, False).theta_gradient
    sampled = np.array(
        [
            Solution(likelihood_of(fit, "iterative", seed), point, False).theta_gradient
            for seed in range(8)
        ]
    )
    errors = (sampled.mean(axis=0) - exact) / (sampled.std(axis=0, ddof=1) / np.sqrt(len(sampled)))
    # Student's t with 7 degrees of freedom has a root mean square of 1.18.
    assert np.sqrt(np.mean(errors**2)) < 1.5
    assert np.linalg.norm(sampled[0] - exact) < 0.3 * np.linalg.norm(exact)


@pytest.mark.parametrize("missing", [0.0, 0.3, 0.7])
def test_an_iterative_fit_is_near_the_exact_one(missing, monkeypatch):
    monkeypatch.setattr(probes, "_SPARE_FLOPS", 3e7)
    y = signal_and_noise((10, 9, 8), missing)
    model = free(y.shape, 5, 30), mean.Cells([])
    ours, exact = (
        fit_to_any_boundary(y, *model, solver=s, tol=1e-3) for s in ("iterative", "direct")
    )
    assert ours.converged and exact.converged
    at_ours = Solution(likelihood_of(ours, "direct"), ours._estimate.point, False).value
    # Twice the loss is the squared distance in standard errors.
    assert np.sqrt(2 * abs(exact.history[-1] - at_ours) / exact.n_params) < 0.3
    if missing:
        (values, std), (true_values, true_std) = (f.impute(return_std=True) for f in (ours, exact))
        hidden = np.isnan(y)
        assert np.sqrt(np.mean(((values - true_values)[hidden] / true_std[hidden]) ** 2)) < 0.1
        assert np.sqrt(np.mean((std[hidden] / true_std[hidden] - 1) ** 2)) < 0.1


@pytest.fixture
def joint_steps_only(monkeypatch):
    monkeypatch.setattr(choice, "_JOINT_STEPS", 0.0)
    monkeypatch.setattr("fastarray.estimation.exact._QUICK_FLOPS", 0.0)
    monkeypatch.setattr(choice, "_PATIENCE", 500)
    monkeypatch.setattr(choice, "run_newton", lambda *_: pytest.fail("Newton had to take over"))


STRUCTURED = {
    "free": ([{}, {}], [{}, {}]),
    "chain_and_variances": (
        [{1: cov.AR1()}, {1: cov.Diagonal(), 2: cov.Identity()}],
        [{1: oracle.ar1(np.arange(4))}, {1: oracle.diagonal, 2: oracle.identity}],
    ),
}


@pytest.mark.filterwarnings("ignore:The design cannot separate")  # two free terms can be mixed
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("model", "families"), STRUCTURED.values(), ids=STRUCTURED)
def test_joint_steps_reach_the_maximum(model, families, method, joint_steps_only):
    rng = np.random.default_rng(1)
    chain = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    y = simulate.draw([60, chain, [[2, 1.5], [1.5, 2]]], rng) + simulate.draw([60, 4, 2], rng)
    y = simulate.hide(y, 0.15, rng)
    fit = fit_to_any_boundary(y, model, mean.Cells([]), method=method)
    assert fit.converged and fit.n_iter < 150
    assert (np.diff(fit.history) >= 0).all()
    start, build = oracle_parameters(fit, y.shape, families)
    ones = np.ones((y.size, 1))
    assert oracle.gain(lambda p: oracle.profile_loglik(y, ones, build(p), method), start) < 1e-3


def test_joint_steps_do_not_crawl_as_em_does(joint_steps_only, monkeypatch):
    y = signal_and_noise((14, 12, 10), 0.0)
    arguments = y, free(y.shape, 0.1, 0.1), mean.Cells([])
    joint = fit_to_any_boundary(*arguments)
    monkeypatch.setattr("fastarray.estimation.joint_step.is_available", lambda _: False)
    monkeypatch.setattr(choice, "_EM_STEPS_FOR_A_SUM", 0.0)
    monkeypatch.setattr(choice, "_FIRST_EM_STEPS", 200)
    with pytest.warns(fa.ConvergenceWarning):
        em = fa.fit(*arguments, max_iter=200)
    assert joint.converged and joint.n_iter < 200
    assert joint.history[50] > em.history[-1]


def test_an_axis_with_more_levels_than_fibres_converges():
    rng = np.random.default_rng(0)
    y = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(m, 2)) for m in (60, 4, 3)))
    y = simulate.hide(y + 0.3 * rng.standard_t(4, y.shape), 0.3, rng)
    fit = fit_to_any_boundary(
        y, free(y.shape, 20, 300), mean.Cells([]), solver="iterative", tol=0.1
    )
    assert fit.converged and fit.n_evaluations < 60


@pytest.mark.parametrize("is_newton_quick", [True, False])
def test_a_singular_signal_beside_little_noise_is_a_maximum(is_newton_quick, monkeypatch):
    rng = np.random.default_rng(0)
    y = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(m, 2)) for m in (100, 6, 5)))
    y += 0.03 * rng.normal(size=y.shape)
    monkeypatch.setattr("fastarray.estimation.exact._QUICK_FLOPS", np.inf if is_newton_quick else 0)
    monkeypatch.setattr(choice, "_JOINT_STEPS", 0.0)
    fit = fit_to_any_boundary(y, [{}, {1: cov.Identity(), 2: cov.Identity()}], mean.Zero())
    assert fit.converged
    assert fit.covariance.scales[1] == pytest.approx(0.03**2, rel=0.1)
