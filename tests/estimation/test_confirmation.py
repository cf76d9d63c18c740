"""A fit with a sampled gradient says that it converged only at a maximum."""

import numpy as np
import pytest
import simulate

import fastarray as fa
from fastarray import cov
from fastarray.cov.model import CovarianceModel
from fastarray.cov.resolve import resolve
from fastarray.data.labels import read_data
from fastarray.estimation import confirmation, sampled


def trial(seed, missing):
    rng, root = np.random.default_rng(seed), np.linalg.cholesky
    kinship, traits = fa.kernels.genomic(rng.binomial(2, 0.4, (80, 60))), root(0.5 + np.eye(2) / 2)
    roots = [root(kinship + 1e-8 * np.eye(80)), root(0.6 + 0.4 * np.eye(4)), traits]
    y = fa.tucker_product(rng.normal(size=(80, 4, 2)), roots)
    y += rng.normal(size=y.shape) @ traits.T
    return np.where(rng.random(y.shape) < missing, np.nan, y), kinship


@pytest.mark.parametrize(
    ("flops", "warning"), [(np.inf, "grows without bound"), (0, "can hardly tell")]
)
def test_a_flat_way_to_a_singular_factor_is_no_convergence(flops, warning, monkeypatch):
    monkeypatch.setattr(confirmation, "_QUICK_FLOPS", flops)
    y, kinship = trial(44, 0.7)
    with pytest.warns(fa.ConvergenceWarning, match=warning):
        assert not fa.fit(y, {0: cov.Kernel(kinship)}, method="reml", solver="iterative").converged


def test_the_look_toward_singularity_shrinks_the_least_variance_of_a_whole_sum():
    y = simulate.replicates((40, 3))
    terms = resolve([{0: cov.Shared()}, {}], data := read_data(y)[0], None)
    model = CovarianceModel(terms, data)
    theta = np.random.default_rng(0).normal(size=model.n_theta)
    nearer = confirmation._nearer_singular(model, theta, list(model.varying()))
    before, after = (
        np.linalg.eigvalsh(sum(term.scale * term.factors[(1,)].dense() for term in model.terms(t)))
        for t in (theta, nearer)
    )
    assert after == pytest.approx(before * [0.25, 1, 1], rel=1e-5)


@pytest.mark.filterwarnings("ignore:The fit converged on the boundary")
@pytest.mark.parametrize("flops", [np.inf, 0])
@pytest.mark.parametrize("n_terms", [1, 2])
def test_a_routine_fit_with_few_cells_stays_quiet(n_terms, flops, monkeypatch):
    monkeypatch.setattr(confirmation, "_QUICK_FLOPS", flops)
    y, kinship = trial(40, 0.3)
    model = {0: cov.Kernel(kinship)} if n_terms == 1 else [{0: cov.Fixed(kinship)}, {}]
    assert fa.fit(y, model, method="reml", solver="iterative").converged


def test_a_fit_that_stops_well_below_the_maximum_says_so(monkeypatch):
    monkeypatch.setattr(sampled, "_RESOLUTION", 100.0)
    y = simulate.replicates((60, 6, 2), 0.5)
    with pytest.warns(fa.ConvergenceWarning, match=r"stopped at least \d+\.\d below the maximum"):
        assert not fa.fit(y, solver="iterative").converged


def test_a_sum_that_may_take_no_step_has_the_likelihood_of_its_start():
    y, kinship = simulate.trial((40, 3), 0.2)
    with pytest.warns(fa.ConvergenceWarning, match="in 0 steps"):
        fit = fa.fit(y, [{0: cov.Fixed(kinship), 1: cov.AR1()}, {}], max_iter=0)
    assert np.isfinite(fit.loglik)
