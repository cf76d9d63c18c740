"""`cov.Term`, `cov.Shared`, and the table of components."""

import copy
import pickle

import numpy as np
import oracle
import pytest
import simulate
from checks import (
    assert_agrees_with_oracle,
    assert_close,
    assert_is_maximum,
    default_design,
    fit_to_any_boundary,
    term_matrices,
)

import fastarray as fa
from fastarray import cov, mean

RNG = np.random.default_rng(0)
K = simulate.kernel(40, RNG, 10)
Y = simulate.draw([K + 0.5 * np.eye(40), 1, [[1, 3], [3, 25]]], RNG)
Y = simulate.hide(Y + RNG.normal(size=(40, 3, 2)) * [1, 5], 0.2, RNG)


def model(signal=None):
    main = cov.Term({0: cov.Kernel(K), 1: cov.Shared()}, name="line", signal=signal)
    return [main, cov.Term({1: cov.Diagonal()}, name="plot")]


@pytest.fixture(scope="module")
def fit():
    return fa.fit(Y, model(), method="reml", tol=1e-10)


def test_a_shared_effect_is_all_ones(fit):
    assert (fit.covariance.factor(1, "line") == 1).all()
    assert_agrees_with_oracle(fit, Y)
    main = {0: oracle.weighted_sum([K, np.eye(40)]), 1: oracle.fixed}
    assert_is_maximum(fit, Y, [main, {1: oracle.diagonal}])


def test_a_balanced_main_effect_has_the_variances_of_anova():
    y = RNG.normal(size=(30, 1)) + RNG.normal(size=(30, 4))
    fit = fa.fit(
        y, [{1: cov.Shared()}, {1: cov.Identity()}], mean.Cells([]), method="reml", tol=1e-12
    )
    within, between = y.var(axis=1, ddof=1).mean(), 4 * y.mean(axis=1).var(ddof=1)
    table = fit.components()
    assert_close(table["estimate"], [(between - within) / 4, within], 1e-6)
    errors = np.sqrt([2 * (between**2 / 29 + within**2 / 90) / 16, 2 * within**2 / 90])
    assert_close(table["std_error"], errors, 1e-4)


def test_a_name_stands_for_the_number(fit):
    assert_close(fit.covariance.factor(2, "plot"), fit.covariance.factor(2, 1))
    assert fit.correlations(2, term="line").equals(fit.correlations(2, term=0))
    assert_close(fit.pca(1, term="line").variances, fit.pca(1, term=0).variances)
    assert list(fit.covariance_table().index.unique("term")) == ["line", "plot"]
    assert "plot: " in fit.summary(standard_errors=False)
    with pytest.raises(fa.InputError, match=r"no term 'noise'\. The names are 'line', 'plot'"):
        fit.covariance.factor(2, "noise")


def test_signal_decides_whether_the_ridge_is_genetic(fit):
    whole = fa.fit(Y, model(signal=True), method="reml", tol=1e-10)
    main, v = term_matrices(fit, Y.shape)[0], fit.covariance.dense()
    marked = fit.covariance.scales[0] * np.kron(
        K, np.kron(np.ones((3, 3)), fit.covariance.factor(2))
    )
    for own, signal in ((fit, marked), (whole, main)):
        expected = oracle.blup(Y, default_design(Y.shape), v, signal)[0]
        assert_close(own.predict(noise=False).mean.ravel(), expected, 1e-6)
    ratio = whole.heritability()["estimate"] / fit.heritability()["estimate"]
    assert_close(
        1 / ratio, np.full(6, fit.components().loc[("line", "0", "kernel share"), "estimate"]), 1e-6
    )
    with pytest.raises(fa.InputError, match="signal=True"):
        fa.fit(Y, model(signal=False), method="reml").blup(0)


def test_components_are_in_the_units_of_the_data(fit):
    table, (main, plot) = fit.components(), term_matrices(fit, Y.shape)
    by_line = main.reshape(40, 6, 40, 6)
    among = np.einsum("iaia->a", by_line) / 40 - np.einsum("iaja->a", by_line) / 40**2
    common = fit.covariance.scales[0] * fit.covariance.parameters(0)["lambda"] / 40
    # λI is independent from line to line, so counts in full.
    expected = among[:2] + common * fit.covariance.factor(2).diagonal()
    assert_close(
        table.loc["line"].loc["2"].loc[["variance[0]", "variance[1]"], "estimate"], expected
    )
    assert_close(table.loc["plot"].loc["1 × 2"]["estimate"], plot.diagonal()[:6])
    own, listed = table.loc[("line", "2", "correlation[0, 1]")], fit.correlations(2).iloc[0]
    assert_close(own.iloc[:4].astype(float), listed.iloc[:4].astype(float))


def test_components_say_when_errors_cannot_be_afforded(fit, monkeypatch):
    full = fit.components()
    monkeypatch.setattr("fastarray.inference.standard_errors.is_affordable", lambda _: False)
    for table in (fit.components(), fit.heritability()):
        assert table["std_error"].isna().all()
        assert table["note"].str.contains("too long").all()
    assert_close(fit.components()["estimate"], full["estimate"], 1e-6)


def test_a_term_keeps_its_options():
    term = model(signal=True)[0]
    for other in (term.copy(), copy.deepcopy(term), pickle.loads(pickle.dumps(term)), term | {}):
        assert (other.name, other.signal, list(other)) == ("line", True, [0, 1])


def test_names_and_signal_are_saved(tmp_path):
    fit = fit_to_any_boundary(Y, model(signal=True))
    fit.save(tmp_path / "own.fit")
    again = fa.load(tmp_path / "own.fit")
    assert again.blup(0).equals(fit.blup(0))
    assert again.summary() == fit.summary()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cov.Term(cov.Shared()), "takes a dict"),
        (lambda: cov.Term({}, name=1), "must be some text"),
        (lambda: cov.Term({}, signal="yes"), "True, False or None"),
        (lambda: fa.fit(Y, [cov.Term({}, name="a")] * 2), "Two terms of cov are named 'a'"),
        (lambda: fa.fit(Y, {1: cov.Shared()}), "Shared.*noise"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(fa.InputError, match=message):
        make()
