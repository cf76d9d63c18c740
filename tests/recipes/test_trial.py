"""`cov.trial`: the models that its rule chooses, and what a breeder may expect of them."""

import re

import numpy as np
import pandas as pd
import pytest
import simulate
import xarray as xr
from checks import assert_agrees_with_oracle, assert_close, fit_to_any_boundary
from models import gaussian_of

import fastarray as fa
from fastarray import cov


def equal(shrinkage):
    return cov.Unstructured(shrinkage, "equal")


# A shape with a tenth of its cells missing, and the model for it, given the kernel and its decay.
TIERS = {
    "vector": ((60,), lambda *k: [{0: cov.Kernel(*k)}]),
    "one_trait_in_one_environment": (
        (60, 1, 1),
        lambda *k: [{0: cov.Kernel(*k), 1: cov.Identity(), 2: cov.Identity()}],
    ),
    "thirty_lines": ((30, 4, 2), lambda *k: [{0: cov.Kernel(*k), 1: equal(8), 2: equal(4)}]),
    "thirty_lines_in_many_environments": (
        (30, 10),
        lambda *k: [{0: cov.Kernel(*k), 1: cov.FactorAnalytic(1, 20, "equal")}],
    ),
    "genetic_and_residual": (
        (150, 5),
        lambda *k: [
            {0: cov.Fixed(*k), 1: equal(25 / 8)},
            {0: cov.Identity(), 1: equal(25 / 8)},
        ],
    ),
    "several_traits_in_one_environment": (
        (100, 1, 3),
        lambda *k: [
            {0: cov.Fixed(*k), 1: cov.Identity(), 2: equal(2)},
            {0: cov.Identity(), 1: cov.Identity(), 2: equal(2)},
        ],
    ),
    "with_factors": (
        (80, 4, 2),
        lambda *k: [
            {0: cov.Fixed(*k), 1: equal(2), 2: equal(2)},
            {0: cov.Identity(), 1: equal(2), 2: equal(2)},
            {0: cov.Kernel(*k), (1, 2): cov.FactorAnalytic(2, 2)},
        ],
    ),
}


def fit_trial(y, kinship, **options):
    return fit_to_any_boundary(y, cov.trial(kinship), threads=1, **options)


def decay_of(fit):
    return float(repr(fit.covariance).partition("decay=")[2].partition(")")[0])


@pytest.fixture(scope="module", params=TIERS)
def tier(request):
    """Data, their kernel, the recommended fit, and the same model written by hand."""
    shape, by_hand = TIERS[request.param]
    y, kinship = simulate.trial(shape, 0.1, rank=15)
    fit = fit_trial(y, kinship)
    return y, kinship, fit, by_hand(kinship, decay_of(fit))


def test_the_fit_converges_and_is_exact(tier):
    y, _, fit, _ = tier
    assert fit.converged
    assert_agrees_with_oracle(fit, y)


def test_summary_shows_the_terms_that_the_rule_chose(tier):
    _, _, fit, by_hand = tier
    lines = re.sub(r",\n +", ", ", fit.summary(standard_errors=False)).splitlines()
    assert [line.partition(" · ")[2] for line in lines if " · {" in line] == [*map(repr, by_hand)]


def test_the_model_written_by_hand_gives_the_same_fit(tier):
    y, _, fit, by_hand = tier
    written = fit_to_any_boundary(y, by_hand, threads=1)
    assert written.n_params == fit.n_params
    assert_close(written.loglik, fit.loglik)
    assert_close(written.impute(return_std=True), fit.impute(return_std=True))


def test_a_change_of_units_changes_nothing_else(tier):
    y, kinship, fit, _ = tier
    units = np.geomspace(1e4, 1e-2, y.shape[-1]) if y.ndim > 1 else 1e4
    other = fit_trial((y + 50) * units, 7 * kinship)
    assert repr(other.covariance) == repr(fit.covariance)
    values, std = other.impute(return_std=True)
    assert_close((values / units - 50, std / units), fit.impute(return_std=True), 1e-6)


@pytest.mark.parametrize(("truth", "chosen"), [(1e-3, 0.1), (2.0, 1.5)])
def test_the_decay_follows_the_data(truth, chosen):
    rng = np.random.default_rng(0)
    kinship = simulate.kernel(200, rng, rank=20)
    y = simulate.draw([gaussian_of(kinship, truth) + 0.2 * np.eye(200), 2], rng)
    assert decay_of(fit_trial(y, kinship)) == chosen


def test_hidden_cells_are_recovered_within_their_intervals():
    truth, kinship = simulate.trial((150, 4, 2), rank=20)
    y = simulate.hide(truth, 0.3, np.random.default_rng(1))
    hidden, (values, std) = np.isnan(y), fit_trial(y, kinship).impute(return_std=True)
    errors, unrelated = (values - truth)[hidden], (fa.fit(y).impute() - truth)[hidden]
    assert np.mean(errors**2) < np.mean(unrelated**2)
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * std[hidden]) < 0.97


@pytest.mark.parametrize("shape", [(60, 2), (110, 4, 2)])
def test_new_lines_are_predicted_as_if_their_cells_were_missing(shape):
    (truth, kinship), n = simulate.trial(shape, rank=8), shape[0] - 20
    fit = fit_trial(truth[:n], kinship[:n, :n])
    new = fit.predict(kernels={0: kinship})
    padded = truth.copy()
    padded[n:] = np.nan
    values, std = fit_trial(padded, kinship).impute(return_std=True)
    assert_close((new.mean, new.std), (values[n:], std[n:]), 1e-6)
    assert np.mean((new.mean - truth[n:]) ** 2) < np.mean((fit.mean - truth[n:]) ** 2)
    assert (fit.predict(kernels={0: kinship}, noise=False).std < new.std).all()


def test_a_labelled_kernel_is_aligned_and_its_other_lines_predicted():
    y, kinship = simulate.trial((40, 3), 0.1, rank=8)
    names, order = np.array([f"L{i}" for i in range(40)]), np.random.default_rng(0).permutation(40)
    table = xr.DataArray(y[:35], {"line": names[:35], "env": list("abc")}, ["line", "env"])
    with pytest.warns(fa.DataWarning, match="data lack 5") as caught:
        fit = fa.fit(table, cov.trial(pd.DataFrame(kinship, names, names).iloc[order, order]))
    assert sum("data lack" in str(warning.message) for warning in caught) == 1
    plain = fit_trial(y[:35], kinship[:35, :35])
    assert_close(fit.impute(), plain.impute(), 1e-6)
    assert_close(
        fit.predict().mean.sel(line=names[35:]), plain.predict(kernels={0: kinship}).mean, 1e-6
    )


def test_an_empty_environment_changes_neither_the_rule_nor_the_other_cells():
    y, kinship = simulate.trial((150, 4), 0.1, rank=15)
    with pytest.warns(fa.DataWarning, match="No observation determines level 4"):
        fit = fit_trial(np.column_stack([y, np.full(150, np.nan)]), kinship)
    without = fit_trial(y, kinship)
    assert repr(fit.covariance) == repr(without.covariance)
    assert_close(fit.impute()[:, :4], without.impute(), 1e-6)
    assert np.isnan(fit.impute()[:, 4]).all()


def test_bad_input_is_named():
    y, kinship = simulate.trial((20, 2))
    with pytest.raises(fa.InputError, match="19 × 19, but the data have 20"):
        fit_trial(y, kinship[1:, 1:])
    with pytest.raises(fa.InputError, match="square"):
        cov.trial(kinship[1:])
    with pytest.raises(fa.InputError, match="no observed cell"):
        fit_trial(y * np.nan, kinship)


def test_a_column_with_two_values_is_named():
    y, kinship = simulate.trial((60, 4), 0.0)
    y[2:, 1] = np.nan
    with pytest.warns(fa.DataWarning) as caught:
        fa.fit(y, cov.trial(kinship))
    assert any("axis 1, level 1 has too few values" in str(own.message) for own in caught)


def test_a_constant_trait_is_named():
    y, kinship = simulate.trial((40, 3), 0.1)
    y[:, 2] = 5.0
    with pytest.warns((fa.DataWarning, fa.ConvergenceWarning)) as caught:
        fa.fit(y, cov.trial(kinship), max_iter=5)
    assert any("axis 1, level 2 is constant" in str(own.message) for own in caught)


def test_unrelated_lines_stay_unrelated():
    y = np.random.default_rng(0).normal(size=50)
    assert_close(fa.fit(y, {0: cov.Fixed(np.eye(50), decay=1.5)}).covariance.factor(0), np.eye(50))


def test_heritability_warns_that_the_kernel_is_not_additive():
    y, kinship = simulate.trial((60, 2), 0.0)
    with pytest.warns(fa.DataWarning, match="not additive"):
        fit_to_any_boundary(y, cov.trial(kinship)).heritability()


@pytest.mark.parametrize("wrap", [lambda model: [model], lambda model: {0: model}])
def test_trial_is_no_part_of_a_model(wrap):
    with pytest.raises(fa.InputError, match=r"Write cov=cov\.trial"):
        fa.fit(np.ones((3, 2)), wrap(cov.trial(np.eye(3))))


def test_offspring_of_unrelated_lines_stay_related_to_them():
    y, pedigree = np.append(np.random.default_rng(0).normal(size=20), np.nan), np.eye(21)
    pedigree[20, :2] = pedigree[:2, 20] = 0.5
    offspring = fa.fit(y, {0: cov.Fixed(pedigree, decay=1.5)}).covariance.factor(0)[20]
    assert offspring[:2].min() > offspring[2:20].max() + 0.1
