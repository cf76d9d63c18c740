"""Data that trip up similar programs."""

import numpy as np
import oracle
import pytest
import simulate
from checks import assert_agrees_with_oracle, assert_close, assert_is_maximum, fit_to_any_boundary
from numpy.testing import assert_array_equal

import fastarray as fa
from fastarray import cov, mean
from fastarray.compute import machine


def test_no_complete_row():
    y = simulate.replicates((60, 3))
    y[np.arange(60), np.arange(60) % 3] = np.nan
    fit = fa.fit(y)
    assert_agrees_with_oracle(fit, y)
    assert_is_maximum(fit, y, {})


def test_columns_never_observed_together_are_named():
    y = simulate.replicates((40, 3))
    y[::2, 0] = y[1::2, 2] = np.nan
    with pytest.warns(fa.DataWarning, match="axis 1, 1 pair.* never observed together.*0 with 2"):
        fit = fa.fit(y)
    assert fit.n_params == 3 + 5
    assert_agrees_with_oracle(fit, y)
    assert_is_maximum(fit, y, {})
    assert fa.fit(y, {1: cov.AR1(heterogeneous=True)}).warnings == []


def test_unobserved_level_is_nan_and_named_and_changes_nothing_else():
    y = simulate.replicates((30, 4, 2), 0.1)
    y[:, 1] = np.nan
    with pytest.warns(fa.DataWarning, match="level 1 of axis 1"):
        fit = fa.fit(y)
    without = fa.fit(np.delete(y, 1, axis=1))
    assert (fit.loglik, fit.n_params) == (pytest.approx(without.loglik), without.n_params)
    expected = np.insert(without.impute(return_std=True), 1, np.nan, axis=2)
    assert_close(fit.impute(return_std=True), expected)


def test_unobserved_cell_of_the_mean_is_nan_unless_the_mean_is_additive():
    y = simulate.replicates((20, 3, 2), 0.1)
    y[:, 2, 1] = np.nan
    with pytest.warns(fa.DataWarning, match=r"\(2, 1\)"):
        fit = fa.fit(y)
    for values in (fit.coef[0], fit.mean[0], *fit.impute()):
        assert_array_equal(np.argwhere(np.isnan(values)), [[2, 1]])
    assert_agrees_with_oracle(fa.fit(y, mean=mean.Additive([1, 2])), y)


def test_unobserved_levels_are_predicted_by_a_kernel_or_a_chain():
    y, kinship = simulate.trial((20, 5), 0.1, rank=5)
    y[[0, 7]] = y[:, 2] = np.nan
    fit = fa.fit(y, {0: cov.Kernel(kinship), 1: cov.AR1()}, mean.Cells([]))
    assert_agrees_with_oracle(fit, y)
    assert np.abs(fit.impute()[7] - fit.mean[0]).min() > 1e-3


def test_constant_trait_is_named_and_the_advice_works():
    y = simulate.replicates((20, 3, 2), 0.1)
    y[:, 1] = 0.1
    with pytest.raises(fa.InputError, match=r"axis 1, level 1 is constant.*shrinkage"):
        fa.fit(y)
    with pytest.warns(fa.DataWarning, match="axis 1, level 1 is constant"):
        assert_agrees_with_oracle(fa.fit(y, {1: cov.Unstructured(shrinkage=1)}), y)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_duplicated_trait_is_named_and_the_advice_works(missing, method):
    y = simulate.replicates((30, 4, 2))
    y[:, 3] = 2 * y[:, 1]
    y = simulate.hide(y, missing, np.random.default_rng(0))
    with pytest.warns(fa.ConvergenceWarning, match="axis 1, levels 1, 3 are perfectly.*shrinkage"):
        assert not fa.fit(y, method=method).converged
    assert fa.fit(y, {1: cov.Unstructured(shrinkage=1)}, method=method).converged


def test_too_few_replicates_are_refused_and_the_advice_works():
    y = simulate.replicates((6, 8))
    with pytest.raises(fa.InputError, match=r"axis 1: its 8 levels.*shrinkage.*FactorAnalytic"):
        fa.fit(y)
    for structure in (cov.Unstructured(shrinkage=1), cov.FactorAnalytic(1)):
        assert fit_to_any_boundary(y, {1: structure}).converged


@pytest.mark.parametrize("shape", [(3, 5, 3), (3, 7, 4)])
def test_enough_fibres_and_still_no_maximum(shape):
    with pytest.warns(fa.ConvergenceWarning, match="shrinkage"):
        assert not fa.fit(simulate.replicates(shape)).converged


@pytest.mark.parametrize("n_terms", [1, 2])
def test_variance_at_zero_is_a_converged_fit_on_the_boundary(n_terms):
    rng = np.random.default_rng(0)
    kinship, y = simulate.kernel(30, rng, rank=4), rng.normal(size=(30, 2))
    y -= kinship @ np.linalg.pinv(kinship, 1e-8) @ y
    model = {0: cov.Kernel(kinship)} if n_terms == 1 else [{0: cov.Fixed(kinship)}, {}]
    with pytest.warns(fa.DataWarning, match="boundary.*(no variance|term 0 is zero)"):
        fit = fa.fit(y, model)
    assert fit.converged and fit.boundary
    assert fit.loglik == pytest.approx(fa.fit(y).loglik, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("structure", "family"),
    [
        (cov.Unstructured(), oracle.unstructured),
        (cov.AR1(), oracle.ar1(np.arange(2))),
        (cov.CompoundSymmetry(True), oracle.compound_symmetry(2, True)),
    ],
)
def test_genetic_correlation_of_one_is_a_converged_fit_on_the_boundary(structure, family, sign):
    rng = np.random.default_rng(0)
    kinship, noise = simulate.kernel(30, rng, rank=6), rng.normal(size=(30, 2))
    noise -= kinship @ np.linalg.pinv(kinship, 1e-8) @ noise
    y = np.outer(simulate.draw([kinship], rng), [2, 2 * sign]) + noise
    with pytest.warns(fa.DataWarning, match="boundary.*axis 1 in term 0"):
        fit = fa.fit(y, [{0: cov.Fixed(kinship), 1: structure}, {}])
    genetic = fit.covariance.factor(1)
    assert genetic[0, 1] / np.sqrt(genetic[1, 1]) == pytest.approx(sign, abs=1e-5)
    assert_is_maximum(fit, y, [{0: oracle.fixed, 1: family}, {}])


@pytest.mark.parametrize("family", [cov.AR1, cov.CompoundSymmetry, cov.Toeplitz])
def test_level_without_genetic_variance_is_reported_with_its_own_likelihood(family):
    rng = np.random.default_rng(0)
    kinship, noise = simulate.kernel(30, rng, rank=6), rng.normal(size=(30, 3))
    genetic = simulate.draw([kinship, np.eye(3) + 3], rng) * [1, 1, -0.02]
    y = genetic + noise - kinship @ np.linalg.pinv(kinship, 1e-8) @ noise
    model = [{0: cov.Fixed(kinship), 1: family(heterogeneous=True)}, {1: cov.Diagonal()}]
    with pytest.warns(fa.DataWarning, match="the variance of 2 is zero"):
        fit = fa.fit(y, model, tol=1e-9)
    assert_agrees_with_oracle(fit, y)


def test_singular_kernel_is_accepted_even_after_rounding():
    y, kinship = simulate.trial((40, 3), 0.1, rank=10)
    assert np.linalg.eigvalsh(kinship.round(4))[0] < -1e-5
    exact, rounded = (fa.fit(y, {0: cov.Kernel(k)}) for k in (kinship, kinship.round(4)))
    assert_agrees_with_oracle(rounded, y)
    assert rounded.loglik == pytest.approx(exact.loglik, abs=0.01)


@pytest.mark.parametrize("n_terms", [1, 2])
def test_centred_kernel_whose_null_space_the_mean_fills(n_terms):
    # The mean fits the sum over lines exactly, so ML grows without bound as the noise vanishes.
    rng = np.random.default_rng(1)
    kinship = fa.kernels.genomic(rng.binomial(2, 0.3, (60, 200)))
    y = simulate.draw([kinship + 0.5 * np.eye(60), simulate.covariance(3, rng)], rng)
    model = {0: cov.Kernel(kinship)} if n_terms == 1 else [{0: cov.Fixed(kinship)}, {}]
    assert fit_to_any_boundary(y, model, method="reml").converged
    with pytest.warns(fa.ConvergenceWarning, match="method='reml'"):
        assert not fa.fit(y, model).converged


MODELS = {
    "default": lambda k: None,
    "diagonal": lambda k: {1: cov.Diagonal()},
    "chain": lambda k: {1: cov.AR1(heterogeneous=True)},
    "factor": lambda k: {(1, 2): cov.FactorAnalytic(1)},
    "kernel": lambda k: {0: cov.Kernel(k)},
    "sum": lambda k: [{0: cov.Fixed(k)}, {}],
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(
    ("units", "shift"),
    [(np.outer([1e-3, 1, 1e3], [1, 1e6]), 0.0), (1.0, 1e9), (1e-30, 0.0), (1e30, 0.0)],
    ids=["traits_far_apart", "values_near_1e9", "tiny", "huge"],
)
def test_other_units_give_the_same_fit(model, units, shift):
    y, kinship = simulate.trial((40, 3, 2), 0.2)
    plain, moved = (fit_to_any_boundary(own, model(kinship)) for own in (y, y * units + shift))
    jacobian = np.sum(np.log(units) * ~np.isnan(y))
    assert moved.loglik + jacobian == pytest.approx(plain.loglik, abs=1e-5)
    filled, std = moved.impute(return_std=True)
    assert_close([(filled - shift) / units, std / units], plain.impute(return_std=True), 1e-5)


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["kernel", "sum"])
def test_scale_of_a_kernel_does_not_matter(name, size):
    y, kinship = simulate.trial((40, 3), 0.2)
    plain, scaled = (fit_to_any_boundary(y, MODELS[name](k)) for k in (kinship, size * kinship))
    assert_close(scaled.covariance.dense(), plain.covariance.dense())


@pytest.mark.parametrize("hidden", [1e300, np.inf, -999.0])
def test_values_under_a_mask_reach_nothing(hidden):
    y = simulate.replicates((20, 3, 2), 0.3)
    masked = np.ma.array(np.nan_to_num(y, nan=hidden), mask=np.isnan(y))
    fit, plain = fa.fit(masked), fa.fit(y)
    assert_array_equal(fit.history, plain.history)
    assert_array_equal(fit.impute(), plain.impute())
    assert_array_equal(fit.impute(masked[:3]), plain.impute(y[:3]))


def test_a_list_of_masked_replicates_keeps_its_masks():
    y = simulate.replicates((20, 3), 0.3)
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999)
    assert fa.fit(list(masked)).loglik == fa.fit(y).loglik


def test_too_large_for_memory_is_refused_with_the_figures(monkeypatch):
    y, kinship = simulate.trial((400, 10, 4), 0.5)
    monkeypatch.setattr(machine, "available_memory", lambda: 1e8)
    with pytest.raises(fa.InputError, match=r"needs about \d.* GB of memory, and 0.1 GB"):
        fa.fit(y, {0: cov.Kernel(kinship)}, solver="direct")
    with pytest.raises(fa.InputError, match=r"6,000 cells needs about.*factor\(\)"):
        fa.fit(simulate.replicates((2000, 3))).covariance.dense()


def test_kinship_with_a_little_negative_variance_is_repaired_with_a_warning():
    y, kinship = simulate.trial((40, 2), 0.1)
    values, vectors = np.linalg.eigh(kinship)
    values[0] = 0.0
    repaired = vectors * values @ vectors.T
    damaged = repaired - 0.2 * values.mean() * np.outer(vectors[:, 0], vectors[:, 0])
    with pytest.warns(fa.DataWarning, match="negative ones are a small part"):
        fit = fa.fit(y, {0: cov.Kernel(damaged)})
    assert fit.loglik == pytest.approx(fa.fit(y, {0: cov.Kernel(repaired)}).loglik, abs=1e-6)
