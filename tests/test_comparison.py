"""`compare`: its tests, and its refusals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from scipy import stats

import fastarray as fa
from fastarray import cov, mean

JOINED = {(1, 2): cov.Unstructured()}


@pytest.fixture(scope="module")
def y():
    return simulate.replicates((40, 3, 2), 0.2)


def test_separable_against_unstructured():
    y = simulate.replicates((40, 3, 2))
    separable = fa.fit(y)
    table = fa.compare(separable=separable, joined=fa.fit(y, JOINED))
    rows = y.reshape(40, 6)
    logliks = np.array([
        stats.multivariate_normal(rows.mean(axis=0), v).logpdf(rows).sum()
        for v in (separable.covariance.dense()[:6, :6], np.cov(rows.T, bias=True))
    ])  # fmt: skip
    counts, statistic = np.array([6 + 8, 6 + 21]), 2 * (logliks[1] - logliks[0])
    assert list(table.index) == ["separable", "joined"]
    assert_allclose(table["aic"], 2 * counts - 2 * logliks)
    assert_allclose(table["bic"], np.log(240) * counts - 2 * logliks)
    found = table.loc["joined", ["statistic", "df"]].astype(float)
    assert_allclose(found, [statistic, 13], rtol=1e-6)
    assert np.isnan(table.loc["separable", "p_value"])


def test_any_order_and_any_container(y):
    small, large = fa.fit(y, mean=mean.Additive([1, 2])), fa.fit(y)
    expected = fa.compare(small, large).loc[1, "p_value"]
    assert stats.chi2.sf(2 * (large.loglik - small.loglik), 2) < expected < 1
    for arguments in (large, small), ([small, large],), ({0: small, 1: large},):
        assert_allclose(fa.compare(*arguments).loc[1, "p_value"], expected)


def test_reml_fits_with_one_mean_written_in_two_ways(y):
    first = fa.fit(y, {1: cov.Diagonal()}, method="reml")
    second = fa.fit(y, mean=mean.Growth({}), method="reml")
    assert fa.compare(first, second).loc[1, "df"] == 3


def test_different_data_are_refused(y):
    changed, fewer = y.copy(), y.copy()
    changed[np.isfinite(y)] *= 1 + 1e-9
    fewer[0] = np.nan
    for other in changed, fewer, y[1:], y.reshape(40, 6):
        with pytest.raises(fa.InputError, match="'a' and 'b' are of different data"):
            fa.compare(a=fa.fit(y), b=fa.fit(other))


def test_incomparable_likelihoods_are_refused(y):
    x = np.random.default_rng(0).normal(size=(40, 2))
    with pytest.raises(fa.InputError, match="mix ML and REML"):
        fa.compare(fa.fit(y), fa.fit(y, method="reml"))
    first = fa.fit(y, mean=mean.Regression(x[:, 0], [1]), method="reml")
    for other in None, mean.Regression(x[:, 1], [1]), mean.Regression(2 * x[:, 0], [1]):
        with pytest.raises(fa.InputError, match="different means"):
            fa.compare(first, fa.fit(y, mean=other, method="reml"))


def test_only_fits_are_compared(y):
    fit = fa.fit(y)
    for arguments in (), (fit,), (fit, y), ([fit],):
        with pytest.raises(fa.InputError, match="two or more"):
            fa.compare(*arguments)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"cov": {1: cov.CompoundSymmetry()}}, "not nested"),
        ({"cov": {1: cov.Unstructured(shrinkage=1)}}, "penalised"),
        ({"method": "flipflop"}, "not at a maximum"),
    ],
)
def test_no_test_where_none_is_valid(y, options, note):
    row = fa.compare(fa.fit(y, {1: cov.AR1()}), fa.fit(y, **options)).loc[1]
    assert note in row["note"] and np.isnan(row["p_value"])
    assert np.isfinite(row["aic"])


def ratio_row(y, small, large, method="reml", **options):
    """The second row, for two covariances or two (covariance, mean)."""
    models = (own if isinstance(own, tuple) else (own,) for own in (small, large))
    return fa.compare([fa.fit(y, *own, method=method) for own in models], **options).iloc[1]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def as_records(y):
    subject, visit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "visit": visit, "y": y.ravel()}).dropna()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_sphericity_of_two_levels_has_its_exact_p_value(method):
    y = noise(10, 2) * [1, 2]
    scatter = np.cov(y.T)
    mauchly = np.linalg.det(scatter) / (np.trace(scatter) / 2) ** 2
    row = ratio_row(y, {1: cov.Identity()}, None, method)
    assert_allclose(row["p_value"], mauchly ** ((10 - 2) / 2), rtol=2e-3)
    assert not row["note"]


@pytest.mark.parametrize(
    ("structure", "lost"),
    [
        (cov.Identity(), (2 * 25 + 5 + 2) / 30),
        (cov.Diagonal(), (2 * 5 + 5) / 6),
        (cov.CompoundSymmetry(), 5 * 36 * 7 / (6 * 4 * 26)),
    ],
)
def test_the_corrections_of_box_and_bartlett(structure, lost):
    row = ratio_row(noise(25, 5), {1: structure}, None)
    expected = stats.chi2.sf(row["statistic"] * (1 - lost / 24), row["df"])
    assert_allclose(row["p_value"], expected, atol=0.004)
    assert abs(stats.chi2.sf(row["statistic"], row["df"]) - expected) > 0.02


def test_nested_means_have_the_p_value_of_wilks():
    groups = np.eye(3)[np.arange(15) % 3]
    y, model = noise(15, 3) + 0.8 * groups, mean.Growth({0: groups})
    exact = fa.fit(y, mean=model).test(np.diff(np.eye(3)).T).loc["wilks", "p_value"]
    assert_allclose(ratio_row(y, None, (None, model), "ml")["p_value"], exact, rtol=0.05)


def test_separability_has_its_size_with_few_replicates():
    rows = pd.DataFrame(
        [ratio_row(simulate.replicates((12, 3, 2), seed=seed), None, JOINED) for seed in range(80)]
    )
    assert not rows["note"].any()
    assert stats.kstest(rows["p_value"], "uniform").pvalue > 0.05
    assert stats.kstest(rows["statistic"], stats.chi2(13).cdf).pvalue < 1e-4


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_missing_cells_get_a_note_only_in_a_small_sample(method):
    few, many = (simulate.replicates((n, 3, 2), 0.2) for n in (30, 600))
    assert "few observations" in ratio_row(few, None, JOINED, method)["note"]
    assert not ratio_row(many, None, JOINED, method)["note"]


@pytest.mark.filterwarnings("ignore:The fit converged on the boundary")
def test_factor_models_are_regular_only_if_every_factor_is_clear():
    one, two = ({1: cov.FactorAnalytic(rank)} for rank in (1, 2))
    y = noise(300, 6) + noise(300, 1, seed=1)
    assert "not identified" in ratio_row(y, one, two)["note"]
    assert "not identified" in ratio_row(y, {1: cov.Diagonal()}, one)["note"]
    assert "weak" in ratio_row(y, two, None)["note"]
    assert not ratio_row(y, one, None)["note"]


def test_a_variance_tested_at_zero_has_a_mixture():
    y, kinship = simulate.trial((50, 2), rank=10)
    visits = noise(30, 5) + noise(30, 1, seed=1) + 0.3 * noise(30, 1, seed=2) * np.arange(5)
    plain, intercept = {1: cov.Identity()}, {1: cov.Shared()}
    slope = {1: cov.Basis(np.vander(np.arange(5.0), 2))}
    for row in (
        ratio_row(y, None, {0: cov.Kernel(kinship)}),
        ratio_row(visits, plain, [intercept, plain]),
        ratio_row(visits, [intercept, plain], [slope, plain]),
    ):
        statistic, df = row["statistic"], row["df"]
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0
        assert_allclose(row["p_value"], (fewer + stats.chi2.sf(statistic, df)) / 2)
        assert "boundary" in row["note"]
    # The same terms written another way: the correlation is tested inside its range.
    row = ratio_row(visits, {1: cov.CompoundSymmetry()}, [intercept, {1: cov.AR1()}])
    assert row["p_value"] >= stats.chi2.sf(row["statistic"], 1)


def test_a_genetic_covariance_has_a_note():
    y, kinship = simulate.trial((60, 2), rank=20)
    genetic = {0: cov.Fixed(kinship)}
    row = ratio_row(y, [genetic | {1: cov.Diagonal()}, {}], [genetic, {}])
    assert "related levels" in row["note"]


def test_models_that_are_plainly_not_nested():
    y, x = noise(60, 4) + 0.5 * noise(60, 1, seed=1), noise(60, 3, seed=2)
    y = y * [1, 1, 2, 4] + 3 * x[:, 1:2]
    for small, large in [
        ({1: cov.AR1()}, {1: cov.Diagonal()}),
        ({1: cov.CompoundSymmetry()}, {1: cov.AR1(heterogeneous=True)}),
        ((None, mean.Regression(x[:, :1], [1])), (None, mean.Regression(x[:, 1:], [1]))),
    ]:
        assert "not nested" in ratio_row(y, small, large, "ml")["note"]
    for large in cov.Toeplitz(), cov.Antedependence(), cov.AR1(heterogeneous=True):
        assert not ratio_row(y, {1: cov.AR1()}, {1: large}, "ml")["note"]


def test_the_bootstrap_agrees_with_an_exact_p_value():
    row = ratio_row(noise(6, 2) * [1, 2], {1: cov.Identity()}, None, bootstrap=99)
    exact = row["p_value"]
    assert_allclose(row["p_bootstrap"], exact, atol=3 * np.sqrt(exact * (1 - exact) / 100))


def test_the_bootstrap_draws_from_the_smaller_model_by_its_seed(y):
    fits = fa.fit(y, {1: cov.Identity()}), fa.fit(y)
    assert fa.compare(*fits[::-1], bootstrap=9).loc[1, "p_bootstrap"] == 0.1
    fits = fa.fit(noise(20, 3), {1: cov.Diagonal()}), fa.fit(noise(20, 3))
    table = fa.compare(*fits, bootstrap=19, seed=1)
    with ThreadPoolExecutor(2) as executor:
        assert table.equals(fa.compare(*fits, bootstrap=19, seed=1, executor=executor))
    assert not table.equals(fa.compare(*fits, bootstrap=19, seed=2))


def test_the_bootstrap_matches_tied_records_to_an_array():
    y = np.round(simulate.hide(2 * noise(20, 3), 0.1, np.random.default_rng(0)))
    frame = as_records(y).sample(frac=1, random_state=0).reset_index(drop=True)
    array = fa.from_long(as_records(y), ["subject", "visit"], "y")
    small = fa.fit(array, {"visit": cov.Identity()}, method="reml")
    by_visit = cov.Term({"record": cov.Identity()}, by="visit")
    listed = fa.fit(fa.Records(frame, ["subject", "visit"], "y"), by_visit, method="reml")
    plain = fa.fit(array, {"visit": cov.Diagonal()}, method="reml")
    found, expected = (fa.compare(small, own, bootstrap=19).iloc[1] for own in (listed, plain))
    assert 0.1 < found["p_bootstrap"] == expected["p_bootstrap"] < 1
    assert_allclose(found["p_value"], expected["p_value"], rtol=1e-3)


def test_failed_bootstrap_fits_are_counted():
    y = simulate.replicates((30, 3), 0.2)
    small, large = fa.fit(y, {1: cov.Diagonal()}), fa.fit(y)
    hasty = fa.fit(y, init=large, max_iter=3)
    with pytest.warns(fa.ConvergenceWarning, match="of 9 bootstrap fits failed"):
        assert "of 9 bootstrap fits failed" in fa.compare(small, hasty, bootstrap=9).loc[1, "note"]


def test_fits_may_have_the_names_of_options(y):
    small, large = fa.fit(y, {1: cov.Diagonal()}), fa.fit(y)
    assert list(fa.compare(seed=small, a=large, bootstrap=small).index) == [
        "seed",
        "a",
        "bootstrap",
    ]
    with pytest.raises(fa.InputError, match="bootstrap"):
        fa.compare(small, large, bootstrap=-1)
