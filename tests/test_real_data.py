"""Public data, against the values that nlme, GEMMA and others give."""

import numpy as np
import pandas as pd
import pytest
from checks import fit_to_any_boundary
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray import cov, mean


def with_cells_hidden(folder, axes):
    """The table, and a copy without the cells of hidden.csv."""
    truth = fa.read_table(folder / "pheno.csv", axes)
    hidden, y = pd.read_csv(folder / "hidden.csv", dtype=str), truth.copy()
    places = tuple(truth.indexes[axis].astype(str).get_indexer(hidden[axis]) for axis in axes)
    assert np.min(places) >= 0
    y.values[places] = np.nan
    return truth, y


def score(truth, y, filled):
    """The mean correlation of prediction and truth in the columns with over 5 hidden cells."""
    hidden = truth.notnull() & y.isnull()
    columns = zip(
        *(np.reshape(x.values, (len(y), -1)).T for x in (truth, filled, hidden)), strict=True
    )
    return np.mean([np.corrcoef(a[at], b[at])[0, 1] for a, b, at in columns if at.sum() > 5])


@pytest.mark.parametrize("row", range(24))
def test_dental_fits_are_those_of_nlme(shared_data, row):
    folder = shared_data / "dental"
    nlme = pd.read_csv(folder / "nlme_fits.csv").iloc[row]
    y = fa.read_table(folder / nlme["file"], ["subject", "age"])
    sex = pd.get_dummies(pd.read_csv(folder / "subjects.csv", index_col="subject")["sex"])
    line = np.vander(y["age"].values.astype(float), 2, increasing=True)
    structure = getattr(cov, nlme["covariance"])()
    growth = mean.Growth({"subject": sex[["Female", "Male"]], "age": line})
    fit = fa.fit(y, {"age": structure}, growth, method=nlme["method"])
    assert -2 * fit.loglik == pytest.approx(nlme["minus2loglik"], abs=0.002)
    expected = nlme[["girls_intercept", "girls_slope", "boys_intercept", "boys_slope"]]
    assert_allclose(fit.coef[0].values.ravel(), expected.astype(float), rtol=0, atol=0.001)


@pytest.fixture(scope="module")
def wheat(shared_data):
    folder = shared_data / "wheat599"
    markers = fa.read_markers(folder / "markers.csv.gz")
    kinship = fa.kernels.linear(markers - markers.mean())
    model = [{0: cov.Fixed(kinship / np.diag(kinship).mean())}, {0: cov.Identity()}]
    return *with_cells_hidden(folder, ["line", "env"]), model


def trait_matrices(fit):
    return [s * fit.covariance.factor("env", t).values for t, s in enumerate(fit.covariance.scales)]


def test_wheat_ml_is_that_of_gemma(wheat):
    truth, _, model = wheat
    fit = fit_to_any_boundary(truth, model)
    assert -2966.93 <= fit.loglik < -2966.5
    gemma = [
        [0.6276, -0.1440, 0.5430, -0.1108, 0.4405, 0.3880, -0.2735, 0.2821, 0.3126, 0.4818],
        [0.5348, 0.0823, 0.5622, -0.1159, 0.2975, 0.6730, 0.0687, 0.1578, 0.1108, 0.5941],
    ]
    assert_allclose([m[np.tril_indices(4)] for m in trait_matrices(fit)], gemma, rtol=0, atol=0.02)


def test_wheat_reml_is_that_of_gemma(wheat):
    truth, _, model = wheat
    fit = fit_to_any_boundary(truth, model, method="reml")
    gemma = [[0.6256, 0.5411, 0.3867, 0.4800], [0.5366, 0.5640, 0.6748, 0.5960]]
    assert_allclose([m.diagonal() for m in trait_matrices(fit)], gemma, rtol=0, atol=0.02)


def test_wheat_with_hidden_cells_needs_few_factorisations(wheat):
    truth, y, model = wheat
    fit = fit_to_any_boundary(y, model)
    assert fit.converged
    assert fit.n_evaluations <= 15
    assert score(truth, y, fit.impute()) > 0.57


def test_barley_is_completed_and_its_gaps_are_named(shared_data):
    folder = shared_data / "barley_steptoe_morex"
    truth, y = with_cells_hidden(folder, ["line", "env", "trait"])
    with pytest.warns(fa.DataWarning, match="missing"):
        kinship = fa.kernels.genomic(fa.read_markers(folder / "markers.csv.gz"))
    with pytest.warns(fa.DataWarning):
        fit = fa.fit(y, {"line": cov.Kernel(kinship)})
    filled, empty = fit.impute(), y.isnull().all("line")
    assert fit.converged
    assert score(truth, y, filled) >= 0.73
    assert (filled.isnull() == empty).all()
    for words in (
        ["unrelated", "Steptoe", "Morex"],
        ["predict", "SM9"],
        [f"{int(empty.sum())} slice"],
    ):
        assert any(all(word in message for word in words) for message in fit.warnings)


def test_maize_converges_with_a_factor_analytic_g(shared_data):
    folder = shared_data / "maize_g2f"
    truth, y = with_cells_hidden(folder, ["line", "env"])
    kinship = fa.read_kinship(folder / "kinship.csv.gz")
    model = [{"line": cov.Fixed(kinship), "env": cov.FactorAnalytic(2)}, {"env": cov.Diagonal()}]
    fit = fit_to_any_boundary(y, model)
    assert fit.converged
    assert score(truth, y, fit.impute()) > 0.33
