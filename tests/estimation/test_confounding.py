"""Parameters that the design cannot separate are named, not counted, and never reported."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import simulate
from checks import fit_to_any_boundary, numeric_derivatives
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray import cov, mean
from fastarray.solvers import whole

N = 30
EYE, RNG = np.eye(N), np.random.default_rng(0)
Y, K = simulate.trial((N, 3), 0.1, rank=12)
WIDE = simulate.replicates((N, 5), 0.05)
NO_LAST_LAG = np.where(np.arange(5) == 4 * (np.arange(N)[:, None] % 2), np.nan, WIDE)
ONE_EACH = np.where(np.arange(5) == np.arange(N)[:, None] % 5, WIDE, np.nan)
CROSSED = simulate.replicates((N, 2, 2)) * np.array([[1, np.nan], [np.nan, 1]])
UNOBSERVED = np.where(np.arange(N)[:, None] < 24, Y, np.nan)
RELATED_TO_THOSE = EYE + 0.3 * (np.eye(N, k=24) + np.eye(N, k=-24))
FRAME = pd.DataFrame({"line": np.arange(6 * N) % N, "site": np.arange(6 * N) // N % 3})
FRAME["y"] = np.nan_to_num(Y)[FRAME["line"], FRAME["site"]] + RNG.normal(size=6 * N)
PLOTS, NOISE = fa.Records(FRAME, ["line", "site"], "y"), {"record": cov.Identity()}
UNINFORMED = "the data do not inform it"

# The arguments of the fit, what the warning names, and the parameters that are not counted.
CASES = {
    "identity": ((Y, {0: cov.Kernel(EYE)}), "lambda on axis 0.*equally related", 1),
    "shifted": ((Y, {0: cov.Kernel(3 * EYE + 2)}), "lambda on axis 0", 1),
    "unobserved": ((UNOBSERVED, {0: cov.Kernel(RELATED_TO_THOSE)}), "lambda on axis 0", 1),
    "fixed identity": ((Y, [{0: cov.Fixed(EYE)}, {}]), "variance of term 0.*term 1", 6),
    "proportional": ((Y, [{0: cov.Fixed(K)}, {0: cov.Fixed(2 * K)}, {}]), "overlap", 6),
    "twice": ((Y, [{}, {}]), "correlation of 0 with 1", 6),
    "shared": ((WIDE, [{1: cov.CompoundSymmetry()}, {1: cov.Shared()}]), "rho on axis 1", 1),
    "absorbed": ((Y, [{0: cov.Shared(), 1: cov.Identity()}, {}]), "mean takes up term 0", 1),
    "row means": ((WIDE, {1: cov.CompoundSymmetry()}, mean.Additive([0, 1])), "rho", 1),
    "mix": ((Y, {0: cov.KernelMix([K, K], products=False)}), "weights on axis 0", 1),
    "factors": ((Y, {1: cov.FactorAnalytic(2)}), "loadings and specific.*lower the rank", 0),
    "lag": ((NO_LAST_LAG, {1: cov.Toeplitz()}), r"rho\[4\] on axis 1", 1),
    "never together": ((ONE_EACH, {1: cov.AR1()}), "rho on axis 1", 1),
    "crossed": ((CROSSED, {1: cov.Diagonal(), 2: cov.Diagonal()}), "variances on axis 2", 1),
}


def confounded(*arguments, match="", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fa.DataWarning)
        fit = fa.fit(*arguments, **{"method": "reml", **options})
    assert pd.Series(fit.warnings, dtype=str).str.contains(f"cannot separate.*{match}").any()
    return fit


def dense_rank(fit, y):
    """That of the derivatives of the covariance of the contrasts, by dense algebra."""
    model, own = fit._estimate.cov, fit._estimate.mean
    seen = np.flatnonzero(np.isfinite(y))
    x = own.linear.rows(np.nonzero(np.isfinite(y))).toarray()
    residual = np.eye(len(seen)) - x @ np.linalg.pinv(x)

    def of_contrasts(theta):
        v = whole.dense(model.terms(theta, whole=True), y.shape)[np.ix_(seen, seen)]
        return (residual @ v @ residual).ravel()

    theta = np.random.default_rng(1).uniform(0.2, 0.9, model.n_theta)
    return np.linalg.matrix_rank(numeric_derivatives(of_contrasts, theta), rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_they_are_named_not_counted_and_not_reported(name, tmp_path):
    arguments, match, n_lost = CASES[name]
    fit = confounded(*arguments, match=match)
    count = fit._estimate.outcome.n_cov_params
    assert count == fit._estimate.cov.n_free - n_lost == dense_rank(fit, arguments[0])
    table = fit.covariance_table()
    unknown = table["estimate"].isna()
    assert unknown.any() and (table["note"][unknown] == UNINFORMED).all()
    fit.save(tmp_path / "fit")
    assert fa.load(tmp_path / "fit").covariance_table()["estimate"].isna().equals(unknown)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((Y, {0: cov.Kernel(EYE)}), {"solver": "iterative"}),
        ((Y, {0: cov.Kernel(EYE - 1 / N + 1e-4 * K)}), {}),
        ((Y, {0: cov.Kernel(EYE + 1)}), {"method": "ml"}),
        ((Y, {0: cov.Kernel(fa.kernels.linear(EYE, dense=False))}), {}),
        ((Y[:, :1], cov.trial(EYE)), {}),
        ((Y, cov.trial(EYE)), {}),
        ((PLOTS, [{"line": cov.Kernel(EYE)}, NOISE]), {}),
    ],
)
@pytest.mark.filterwarnings("ignore:A kernel with a decay also explains")
def test_an_identity_kinship_gives_no_heritability_or_reliability(arguments, options):
    fit = confounded(*arguments, match="equally related", **options)
    assert fit.heritability()["estimate"].isna().all()
    with pytest.warns(fa.DataWarning, match="These predictions depend on parameters"):
        assert fit.blup(0)[["std", "reliability"]].isna().all(axis=None)
    with pytest.warns(fa.DataWarning, match="These predictions depend on parameters"):
        assert np.isnan(fit.predict(noise=False).reliability).all()


def test_what_does_not_move_is_still_reported():
    plain, fit = fa.fit(Y, method="reml"), confounded(Y, {0: cov.Kernel(EYE)})
    assert fit.aic == pytest.approx(plain.aic, abs=1e-4)
    numbers = ["estimate", "std_error"]
    known = fit.components().drop("kernel share", level="parameter")
    assert_allclose(known[numbers], plain.components()[numbers], rtol=1e-2)
    assert_allclose(fit.predict().mean, plain.impute(), atol=1e-3)
    assert "lambda = nan" in fit.summary(standard_errors=False)


def test_the_mean_has_no_error_where_its_variance_is_unknown():
    rng = np.random.default_rng(0)
    y, arms = rng.normal(size=(2, 20)) + rng.normal(size=(2, 1)), np.arange(2.0)
    fit = confounded(y, {1: cov.CompoundSymmetry()}, mean.Regression(arms, []) + mean.Cells([]))
    table = fit.coef_table()
    assert table["estimate"].iloc[0] == pytest.approx(y[1].mean() - y[0].mean())
    assert table.drop(columns=["estimate", "note"]).isna().all(axis=None)
    assert table["note"].str.contains("cannot separate").all()
    assert fit.coef_covariance().isna().all(axis=None)
    assert "No standard error for 2 row(s): its variance" in fit.summary()
    with pytest.warns(fa.DataWarning, match="has no test"):
        assert fit.test([1], bootstrap=9)[["p_value", "p_bootstrap"]].isna().all(axis=None)


def test_contrasts_within_clusters_keep_their_errors():
    frame = FRAME.assign(arm=FRAME["site"].astype(str), dose=np.arange(6 * N) % 7)
    frame["y"] = np.random.default_rng(0).normal(size=6 * N)
    frame["plot"] = np.arange(6 * N) % N + N * (np.arange(6 * N) >= 3 * N)
    plots = fa.Records(frame, ["site", "plot"], "y")
    sites = {"site": cov.Identity()}
    fit = confounded(plots, {**sites, "plot": cov.CompoundSymmetry()}, "arm + dose")
    plain = fa.fit(plots, {**sites, "plot": cov.Identity()}, "arm + dose", method="reml")
    table, numbers = fit.anova(), ["F", "df2", "p_value"]
    assert table.loc["arm", numbers].isna().all() and "cannot separate" in table.loc["arm", "note"]
    assert_allclose(table[numbers].loc["dose"], plain.anova()[numbers].loc["dose"], rtol=1e-3)
    assert fit.means("arm", against="0")["std_error"].isna().all()


def test_a_kernel_that_covariates_take_up_is_found():
    families = np.eye(5)[np.arange(N) // 6]
    sibs = {0: cov.Kernel((families @ families.T + EYE) / 2)}
    fit = confounded(np.nan_to_num(Y), sibs, mean.Growth({0: families}), match="lambda")
    assert fit.heritability()["estimate"].isna().all()


def test_levels_that_never_meet_are_imputed_and_their_components_doubted():
    with pytest.warns(fa.DataWarning, match="arbitrary, and imputations.*principal components"):
        fit = fa.fit(NO_LAST_LAG)
    values, std = fit.impute(return_std=True)
    assert np.isfinite([values, std]).all()
    with pytest.warns(fa.DataWarning, match="use one of the equally good values"):
        assert_allclose(fit.predict().std, std)
    with pytest.warns(fa.DataWarning, match="These components depend on parameters"):
        fit.pca(1)


def test_components_of_a_known_sum_are_not_doubted():
    fit, plain = confounded(Y, [{}, {}]), fa.fit(Y, method="reml")
    assert_allclose(fit.pca(2).variances, plain.pca(2).variances, rtol=1e-2)
    with pytest.warns(fa.DataWarning, match="These components depend on parameters"):
        fit.pca(1, term=0)


def test_the_sum_of_two_alike_signals_is_known():
    one = fit_to_any_boundary(Y[:, :1], [{0: cov.Fixed(K)}, {}], method="reml")
    two = confounded(Y[:, :1], [{0: cov.Fixed(K)}, {0: cov.Fixed(np.round(2 * K, 4))}, {}])
    assert_allclose(two.heritability()["estimate"], one.heritability()["estimate"], atol=1e-2)
    assert_allclose(two.blup(0)["reliability"], one.blup(0)["reliability"], atol=1e-2)


def test_replicates_give_reliabilities_whatever_the_kinship():
    assert confounded(PLOTS, cov.trial(EYE)).blup("line")["reliability"].notna().all()


def test_chunks_and_large_structures():
    chunks = da.from_array(NO_LAST_LAG, (10, 5))
    confounded(chunks, {1: cov.Toeplitz()}, match=r"rho\[4\]", method="ml")
    shrunken = {1: cov.Unstructured(shrinkage=2)}
    fit = confounded(Y, [{0: cov.Fixed(EYE), **shrunken}, shrunken])
    assert fit.components()["estimate"].isna().all()


@pytest.mark.parametrize(
    "arguments",
    [
        (WIDE * [1e-5, 1, 1, 1e5, 1], [{1: cov.FactorAnalytic(1)}, {0: cov.Fixed(K)}]),
        (WIDE, [{1: cov.AR1()}, {1: cov.Identity()}, {1: cov.Shared()}]),
        (NO_LAST_LAG, {1: cov.FactorAnalytic(1)}),
        (Y, {0: cov.Kernel(K + 1e4)}),
        (Y, {0: cov.Kernel(np.kron(np.eye(10), np.ones((3, 3))) + EYE)}),
        (PLOTS, [{"line": cov.Identity(), "site": cov.Unstructured()}, NOISE]),
    ],
)
def test_awkward_models_that_are_identified_stay_quiet(arguments):
    fit = fit_to_any_boundary(*arguments, method="reml")
    assert fit._estimate.confounding is None
