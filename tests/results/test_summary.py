"""The text of `Fit.summary`."""

import pandas as pd
import pytest
import simulate

import fastarray as fa
from fastarray import cov, mean


def test_summary_shows_the_fit_and_its_tables():
    y = pd.DataFrame(simulate.replicates((30, 3), 0.2), columns=pd.Index(list("abc"), name="trait"))
    fit = fa.fit(y, {"trait": cov.AR1()}, method="reml")
    text, rho = fit.summary(), fit.covariance_table().iloc[-1]
    assert repr(text) == text
    for part in "REML", "3 trait", "AR1()", f"{fit.loglik:.3f}", f"{fit.aic:.3f}", f"{fit.bic:.3f}":
        assert part in text
    for number in rho["estimate"], rho["std_error"], *fit.coef_table()["std_error"]:
        assert f"{number:.4g}" in text
    brief = fit.summary(standard_errors=False)
    assert "std_error" not in brief and f"rho = {round(rho['estimate'], 4)}" in brief


def test_summary_cuts_long_tables_and_repeats_warnings():
    y = simulate.replicates((30, 8, 5), 0.1)
    assert "10 more rows in coef_table()" in fa.fit(y).summary()
    with pytest.warns(fa.ConvergenceWarning):
        fit = fa.fit(y, max_iter=1)
    assert "NO, after 1" in fit.summary() and "Note: The fit did not converge" in fit.summary()
    assert "std_error" not in fit.summary()
    with pytest.warns(fa.ConvergenceWarning, match="doubtful"):
        fit.coef_table()


# Some of the covariances are too simple for these data.
@pytest.mark.filterwarnings("ignore:The residuals contradict")
@pytest.mark.parametrize(
    "options",
    [
        {"mean": mean.Zero()},
        {"mean": mean.Parafac(1)},
        {"mean": mean.Parafac(1) + mean.Cells([])},
        {"method": "flipflop"},
        {"cov": {1: cov.Identity(), 2: cov.Identity()}},
        {"cov": {(2, 1): cov.Unstructured()}},
        {"cov": {1: cov.AR1(positions=[0, 1, 3])}},
    ],
    ids=str,
)
def test_summary_of_other_models(options):
    fit = fa.fit(simulate.replicates((40, 3, 2), 0.1), **options)
    assert f"{fit.covariance.scales[0]:.4g} · " in fit.summary()
    assert ("std_error" in fit.summary()) == (fit.method != "flipflop")
