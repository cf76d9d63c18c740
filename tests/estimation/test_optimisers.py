"""EM and Newton, their history, and starting from an earlier fit."""

import numpy as np
import pytest
import simulate
from checks import assert_close, fit_to_any_boundary
from models import COVARIANCES, covariances

import fastarray as fa
from fastarray import cov, mean
from fastarray.estimation import estimate, expected_information
from fastarray.estimation.exact import ExactObjective
from fastarray.estimation.optimisers import choice
from fastarray.estimation.optimisers.em import run_em
from fastarray.estimation.optimisers.newton import run_newton


def assert_same_optimum(monkeypatch, *args, **options):
    fits = []
    for optimiser in (run_em, run_newton):
        monkeypatch.setattr(estimate, "maximise", optimiser)
        fits.append(fit_to_any_boundary(*args, **options))
        assert fits[-1].converged
        assert (np.diff(fits[-1].history) >= 0).all()
    em, newton = fits
    assert not np.array_equal(em.history, newton.history)
    assert em.loglik == pytest.approx(newton.loglik, abs=1e-3)
    assert_close(em.impute(), newton.impute(), 1e-2)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_em_and_newton_agree_on_every_structure(name, method, monkeypatch):
    case, rng = covariances(6)[name], np.random.default_rng(0)
    y = simulate.hide(simulate.draw([60, case.truth, simulate.covariance(3, rng)], rng), 0.3, rng)
    assert_same_optimum(monkeypatch, y, {1: case.structure}, method=method)


@pytest.mark.parametrize(
    "model", [mean.Zero(), mean.Additive([1, 2]), mean.Cells([2]), mean.Parafac(1)], ids=repr
)
def test_em_and_newton_agree_with_a_kernel_and_any_mean(model, monkeypatch):
    y, kinship = simulate.trial((40, 3, 2), 0.3)
    assert_same_optimum(monkeypatch, y + 3, {0: cov.Kernel(kinship)}, model)


def test_em_and_newton_agree_on_a_sum(monkeypatch):
    y, kinship = simulate.trial((80, 3), 0.1, rank=30)
    assert_same_optimum(monkeypatch, y, [{0: cov.Fixed(kinship)}, {}])


def test_em_and_newton_agree_under_shrinkage(monkeypatch):
    y = simulate.replicates((8, 5, 3), 0.2)
    assert_same_optimum(monkeypatch, y, {1: cov.Unstructured(shrinkage=4)})


def test_many_parameters_go_to_em_and_costly_factorisations_to_newton(monkeypatch):
    used = []
    for optimiser in (run_em, run_newton):

        def spy(*args, optimiser=optimiser):
            used.append(optimiser)
            optimiser(*args)

        monkeypatch.setattr(choice, optimiser.__name__, spy)
    fa.fit(simulate.replicates((100, 20, 4), 0.1))
    assert used == [run_em]
    used.clear()
    y, kinship = simulate.trial((300, 4), 0.3)
    fit_to_any_boundary(y, [{0: cov.Fixed(kinship)}, {}])
    assert used == [run_newton]


@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_running_out_of_steps_gives_a_warning_and_the_last_point(max_iter):
    y = simulate.replicates((20, 4, 3), 0.4)
    with pytest.warns(fa.ConvergenceWarning, match=f"in {max_iter} steps. Raise max_iter") as given:
        fit = fa.fit(y, max_iter=max_iter)
    assert (fit.converged, fit.n_iter) == (False, max_iter)
    assert fit.warnings == [str(given[0].message)]
    assert given[0].filename == __file__
    whole = fa.fit(y)
    assert_close(fit.history, whole.history[:max_iter])
    assert whole.history[-1] == whole.loglik > fit.loglik


def test_a_looser_tolerance_stops_sooner_and_nearly_as_high():
    y = simulate.replicates((20, 4, 3), 0.4)
    loose, tight = fa.fit(y, tol=0.1), fa.fit(y, tol=0)
    assert loose.n_iter < tight.n_iter
    assert 0 < tight.loglik - loose.loglik < 1


def test_progress_goes_to_standard_error_only_on_request(capsys):
    y = simulate.replicates((20, 3), 0.2)
    fa.fit(y)
    assert tuple(capsys.readouterr()) == ("", "")
    fa.fit(y, progress=True)
    shown = capsys.readouterr()
    assert (shown.out, "steps" in shown.err) == ("", True)


@pytest.mark.parametrize("name", COVARIANCES)
def test_init_from_the_same_model_starts_at_its_optimum(name):
    case, rng = covariances(6)[name], np.random.default_rng(0)
    y = simulate.hide(simulate.draw([60, case.truth, simulate.covariance(3, rng)], rng), 0.3, rng)
    cold = fit_to_any_boundary(y, {1: case.structure})
    warm = fit_to_any_boundary(y, {1: case.structure}, init=cold)
    assert warm.loglik == pytest.approx(cold.loglik, abs=1e-4)
    assert warm.n_iter < cold.n_iter
    assert (warm.history[:1] > cold.loglik - 0.01).all()


@pytest.mark.parametrize("name", COVARIANCES)
def test_init_from_and_for_another_structure(name):
    case, rng = covariances(6)[name], np.random.default_rng(0)
    y = simulate.hide(simulate.draw([150, case.truth], rng), 0.2, rng)
    own, free = fit_to_any_boundary(y, {1: case.structure}), fa.fit(y)
    assert fa.fit(y, init=own).loglik == pytest.approx(free.loglik, abs=1e-4)
    restricted = fit_to_any_boundary(y, {1: case.structure}, init=free)
    assert restricted.loglik == pytest.approx(own.loglik, abs=1e-4)


def test_init_from_other_replicates_units_and_numbers_of_terms():
    y, kinship = simulate.trial((60, 3), 0.1)
    two_terms = [{0: cov.Fixed(kinship)}, {}]
    earlier = [
        fa.fit(y[:20]),
        fa.fit(1e6 * y),
        fa.fit(y * [1e4, 1, 1e-4]),
        fit_to_any_boundary(y, two_terms),
    ]
    for model in (None, {0: cov.Kernel(kinship)}, two_terms):
        best = fit_to_any_boundary(y, model).loglik
        for init in earlier:
            assert fit_to_any_boundary(y, model, init=init).loglik == pytest.approx(best, abs=1e-4)


def test_init_on_a_boundary_can_leave_it():
    y, kinship = simulate.trial((60, 3), rank=20)
    noise = simulate.replicates((60, 3))
    noise -= kinship @ np.linalg.pinv(kinship, 1e-8) @ noise
    for model in ({0: cov.Kernel(kinship)}, [{0: cov.Fixed(kinship)}, {}]):
        with pytest.warns(fa.DataWarning, match="boundary"):
            stuck = fa.fit(noise, model)
        best = fit_to_any_boundary(y, model).loglik
        assert fit_to_any_boundary(y, model, init=stuck).loglik == pytest.approx(best, abs=1e-4)


def test_init_must_be_a_fit_of_like_data():
    y = simulate.replicates((20, 3))
    with pytest.raises(fa.InputError, match="earlier fit, not dict"):
        fa.fit(y, init={})
    with pytest.raises(fa.InputError, match="axes after the first must agree"):
        fa.fit(y, init=fa.fit(y[:, :2]))


@pytest.mark.parametrize("tol", [1e-6, 0.02])
@pytest.mark.parametrize("name", ["trial", "three terms"])
def test_a_sum_without_curvature_still_reaches_newtons_maximum(name, tol, monkeypatch):
    y, kinship = simulate.trial((50, 5, 2), 0.2, rank=25)
    genetic = [{0: cov.Fixed(kinship), 1: own} for own in (cov.Shared(), cov.Diagonal())]
    three = [*genetic, {1: cov.AR1()}]
    model = cov.trial(kinship) if name == "trial" else three
    best = fit_to_any_boundary(y, model)
    monkeypatch.setattr(expected_information, "is_available", lambda _: False)
    monkeypatch.setattr(estimate, "block_objective", lambda *_: None)
    monkeypatch.setattr(ExactObjective, "newton_cost", lambda _: np.inf)
    fit = fit_to_any_boundary(y, model, tol=tol)
    assert fit.converged
    # The priors of a trial give it several maxima, so another route may end higher.
    assert fit.history[-1] > best.history[-1] - max(20 * tol, 1e-3)
