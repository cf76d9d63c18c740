"""The matrix-free solver against the direct one."""

from dataclasses import replace
from itertools import cycle, product

import models
import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close, fit_to_any_boundary

import fastarray as fa
from fastarray import cov, mean
from fastarray.compute import threads
from fastarray.estimation.likelihood import Solution
from fastarray.solvers.iterative import probes


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def exact_loglik(fit):
    """The direct solver's, at the fit's own parameters."""
    estimate = fit._estimate
    likelihood = replace(estimate, options=replace(estimate.options, solver="direct")).likelihood()
    return Solution(likelihood, estimate.point, profile=likelihood.reml).loglik


def both_fits(y, *model, **options):
    return [
        fit_to_any_boundary(y, *model, solver=solver, threads=1, **options)
        for solver in ("iterative", "direct")
    ]


def gaps(y, ours, direct):
    """The four differences, each in the unit that bounds it."""
    exact, missing = exact_loglik(ours), np.isnan(y)
    (values, std), (true_values, true_std) = (f.impute(return_std=True) for f in (ours, direct))
    n_params = direct._estimate.outcome.n_cov_params
    return {
        # Twice the loss is the squared distance in standard errors. All of it is charged to the
        # covariance's parameters, though the mean's share it.
        "estimates": np.sqrt(2 * abs(direct.loglik - exact) / n_params),
        "imputed": rms((values - true_values)[missing] / true_std[missing]),
        "std": rms(std[missing] / true_std[missing] - 1),
        "loglik": abs(ours.loglik - exact) / ours.loglik_se,
    }


def assert_agree(y, *model, **options):
    ours, direct = both_fits(y, *model, **options)
    assert (ours.solver, direct.solver) == ("iterative", "direct")
    assert ours.converged and direct.converged
    found = gaps(y, ours, direct)
    limits = {"estimates": 0.5, "imputed": 0.05, "std": 0.1, "loglik": 3}
    assert all(found[name] < limit for name, limit in limits.items()), found
    return ours, direct


@pytest.fixture
def few_probes(monkeypatch):
    """Small problems get many probes. Fewer make a harder test, and a quicker one."""
    monkeypatch.setattr(probes, "_SPARE_FLOPS", 1e7)


@pytest.fixture
def some_probes(monkeypatch):
    monkeypatch.setattr(probes, "_SPARE_FLOPS", 1e8)


@pytest.fixture
def fewest_probes(monkeypatch):
    """As many probes as the largest arrays get."""
    monkeypatch.setattr(probes, "_SPARE_FLOPS", 0)


def replicates(missing):
    return simulate.replicates((round(250 / (1 - missing)), 4, 3), missing), None, None


def kernel(missing):
    y, kinship = simulate.trial((round(130 / (1 - missing) ** 0.7), 4, 3), missing, rank=60)
    return y, {0: cov.Kernel(kinship)}, None


def kernel_sum(missing):
    y, kinship = simulate.trial((round(150 / (1 - missing) ** 0.7), 3, 2), missing, rank=40)
    return y, [{0: cov.Fixed(kinship)}, {}], None


def field(missing):
    steps = np.arange(round(15 / (1 - missing) ** 0.5))
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(steps, steps))
    y = simulate.draw([0.7**lags, 0.5**lags, simulate.covariance(4, rng)], rng)
    return simulate.hide(y, missing, rng), {0: cov.AR1(), 1: cov.AR1()}, mean.Cells([2])


@pytest.mark.parametrize("missing", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(
    ("problem", "method"), [(replicates, "ml"), (kernel, "ml"), (kernel_sum, "reml"), (field, "ml")]
)
def test_agrees_with_the_direct_solver(problem, method, missing, some_probes):
    ours, direct = assert_agree(*problem(missing), method=method)
    for table in ("coef_table", "covariance_table"):
        theirs = getattr(direct, table)().query("std_error > 0")
        own = getattr(ours, table)().loc[theirs.index]
        assert rms((own.estimate - theirs.estimate) / theirs.std_error) < 0.5


@pytest.mark.parametrize("missing", [0.1, 0.5, 0.9])
def test_agrees_with_the_probes_of_a_large_array(missing, fewest_probes):
    assert_agree(simulate.replicates((round(600 / (1 - missing)), 5, 4), missing))


@pytest.mark.parametrize(("name", "case"), list(zip(models.COVARIANCES, cycle(range(4)))))
def test_every_covariance(name, case, few_probes):
    missing, method = [(0.25, "ml"), (0.6, "reml"), (0.25, "reml"), (0.6, "ml")][case]
    entry, rng = models.covariances(5)[name], np.random.default_rng(0)
    y = simulate.hide(
        simulate.draw([round(120 / (1 - missing)), entry.truth, np.eye(2) + 1], rng), missing, rng
    )
    assert_agree(y, {1: entry.structure}, method=method)


@pytest.mark.parametrize(("name", "method"), list(zip(models.MEANS, cycle(["ml", "reml"]))))
def test_every_mean(name, method, few_probes):
    y = simulate.replicates((60, 4, 3), 0.2)
    assert_agree(y, None, models.means(y.shape)[name].model, method=method)


def test_a_parafac_mean(few_probes):
    assert_agree(simulate.replicates((100, 4, 3), 0.3), None, mean.Parafac(1))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_sum_without_a_shared_kernel(method, few_probes):
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(8)] * 2))
    y = simulate.draw([150, 0.8**lags, np.eye(2) + 1], rng) + rng.normal(size=(150, 8, 2))
    terms = [{1: cov.AR1()}, {1: cov.Identity(), 2: cov.Diagonal()}]
    assert_agree(simulate.hide(y, 0.3, rng), terms, method=method)


def _edge(name, rng):
    """Data whose maximum is on or near a boundary, and their model."""
    traits, n = simulate.covariance(3, rng), 200
    low_rank, full = simulate.kernel(n, rng, 40), simulate.kernel(n, rng, 2 * n)
    ones, lags = np.ones((3, 3)), np.abs(np.subtract.outer(*[np.arange(100)] * 2))
    two_terms = [{0: cov.Fixed(low_rank)}, {}]
    parts, model = {
        "singular_g": ([[low_rank, ones], [n, traits]], two_terms),
        "no_g": ([[n, traits]], two_terms),
        "nearly_singular_r": ([[low_rank, traits], [n, ones + 0.003 * np.eye(3)]], two_terms),
        "no_noise": ([[full, traits]], {0: cov.Kernel(full)}),
        "tiny_noise": ([[low_rank + 1e-4 * np.eye(n), traits]], {0: cov.Kernel(low_rank)}),
        "only_noise": ([[n, traits]], {0: cov.Kernel(low_rank)}),
        "near_unit_root": ([[20, 0.999**lags]], {1: cov.AR1()}),
    }[name]
    return sum(simulate.draw(factors, rng) for factors in parts), model


BOUNDARIES = ["singular_g", "no_g", "no_noise", "only_noise", "near_unit_root"]


@pytest.mark.parametrize(
    ("name", "missing"),
    [*product(BOUNDARIES, [0.2, 0.6]), ("nearly_singular_r", 0.2)],
)
def test_boundaries_and_near_singularities(name, missing, some_probes):
    rng = np.random.default_rng(0)
    y, model = _edge(name, rng)
    assert_agree(simulate.hide(y, missing, rng), model, mean.Cells([]), method="reml")


def test_error_along_tiny_eigenvalues_is_not_overlooked(few_probes):
    rng = np.random.default_rng(0)
    y, model = _edge("tiny_noise", rng)
    assert_agree(simulate.hide(y, 0.2, rng), model)


@pytest.mark.parametrize("missing", [0.2, 0.6])
def test_a_likelihood_without_a_maximum_is_reported(missing, few_probes):
    y = simulate.replicates((200, 4, 2))
    y[:, 1] = y[:, 0]
    with pytest.warns(fa.ConvergenceWarning):
        fit = fa.fit(simulate.hide(y, missing, np.random.default_rng(1)), solver="iterative")
    assert not fit.converged


def assert_loglik_is_calibrated(y, model):
    with pytest.warns(fa.ConvergenceWarning):
        fits = [fa.fit(y, model, solver="iterative", max_iter=0, seed=seed) for seed in range(40)]
    exact = oracle.loglik(y, fits[0].mean, fits[0].covariance.dense())
    scores = [(fit.loglik - exact) / fit.loglik_se for fit in fits]
    # Three standard errors of each, for 40 standard normal scores.
    assert abs(np.mean(scores)) < 0.48
    assert 0.66 < rms(scores) < 1.34


@pytest.mark.parametrize("missing", [0.2, 0.7])
def test_the_standard_error_of_the_loglik_is_calibrated(missing, fewest_probes):
    y, kinship = simulate.trial((60, 3, 2), missing, rank=30)
    assert_loglik_is_calibrated(y, {0: cov.Kernel(kinship)})


@pytest.mark.parametrize("weight", [1e-6, 1e-4, 1e-3])
@pytest.mark.parametrize("missing", [0.2, 0.7])
def test_it_stays_calibrated_where_solves_end_after_one_step(missing, weight, few_probes):
    y, kinship = simulate.trial((100, 3), missing, rank=30)
    assert_loglik_is_calibrated(y, {0: cov.Fixed(np.eye(100) + weight * kinship)})


@pytest.mark.parametrize("problem", [kernel, kernel_sum])
def test_complete_data_need_no_probes(problem):
    y, *model = problem(0.0)
    ours, direct = both_fits(y, *model)
    assert ours.loglik_se == 0
    assert ours.loglik == pytest.approx(exact_loglik(ours), abs=1e-8)
    assert ours.loglik == pytest.approx(direct.loglik, abs=0.05)


@pytest.mark.parametrize("missing", [0.2, 0.7])
def test_predictions_of_new_lines_at_the_same_parameters(missing):
    y, kinship = simulate.trial((200, 3), missing, rank=30)
    y[-20:] = np.nan
    fit = fit_to_any_boundary(y, [{0: cov.Fixed(kinship)}, {}], method="reml")
    direct, estimate = fit.predict(noise=False), fit._estimate
    fit._estimate = replace(estimate, options=replace(estimate.options, solver="iterative"))
    ours = fit.predict(noise=False)
    assert rms((ours.mean - direct.mean) / direct.std) < 1e-3
    assert 0 < rms(ours.std / direct.std - 1) < 0.1


@pytest.mark.parametrize(("problem", "missing"), [(replicates, 0.7), (kernel_sum, 0.3)])
def test_the_seed_alone_decides_the_result(problem, missing, fewest_probes, monkeypatch):
    # Arrays this small would otherwise never be shared between threads.
    monkeypatch.setattr(threads, "_SMALLEST_TASK", 2e5)
    y, *model = problem(missing)

    def run(seed, count):
        fit = fit_to_any_boundary(y, *model, solver="iterative", seed=seed, threads=count)
        return np.append(fit.impute(return_std=True), fit.loglik / y.size)

    first = run(5, 1)
    assert np.array_equal(run(5, 1), first)
    assert_close(run(5, 3), first)
    assert np.abs(run(6, 1) - first).max() > 1e-3


def test_barely_identified_fit_warns_of_the_probes():
    y = simulate.replicates((12, 6, 5), 0.3)
    with pytest.warns(fa.DataWarning, match="observed cells for 34 covariance parameters"):
        fa.fit(y, mean=mean.Zero(), solver="iterative")
