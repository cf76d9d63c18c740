"""What the plots show, and that they draw."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import simulate
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fastarray as fa
from fastarray import cov, plot

pytest.importorskip("matplotlib").use("agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

# The last is not valid mathtext, so it fails to draw unless it is taken as typed.
TRAITS = ["$x_1$", "a$b$", r"$\nonsense{$"]
Y = xr.DataArray(
    simulate.replicates((20, 3, 2), 0.2), {"$n^$": range(20), "$t^$": TRAITS, "env": ["u", "v"]}
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return fa.fit(Y)


def drawn_ticks(side):
    """The labels of one side, which must not overlap."""
    side.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in side.get_ticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    return [label.get_text() for label in side.get_ticklabels()]


def test_factor(fit):
    ax = plot.factor(fit, "$t^$")
    assert_allclose(ax.images[0].get_array(), fit.covariance.factor(1))
    assert drawn_ticks(ax.xaxis) == drawn_ticks(ax.yaxis) == TRAITS
    assert ax.get_xlabel() == "$t^$" and len(ax.texts) == 9
    shown = plot.factor(fit, 1, correlation=True).images[0].get_array()
    assert_allclose(shown[np.triu_indices(3, 1)], fit.correlations(1)["estimate"])


def test_factor_of_one_term_and_of_joined_axes():
    y, kinship = simulate.trial((60, 2, 2), rank=20)
    diagonal = {0: cov.Fixed(kinship), 1: cov.Identity(), 2: cov.Identity()}
    fit = fa.fit(y, [diagonal, {(1, 2): cov.Unstructured()}])
    ax = plot.factor(fit, (1, 2), term=1)
    assert_allclose(ax.images[0].get_array(), fit.covariance.factor((1, 2), 1))
    assert drawn_ticks(ax.xaxis) == ["0:0", "0:1", "1:0", "1:1"] and "term 1" in ax.get_title()


@pytest.mark.parametrize("size", [4, 40])
def test_correlations_keep_their_colour_scale(size):
    rng = np.random.default_rng(0)
    y = 0.5 * rng.normal(size=(200, 1)) + rng.normal(size=(200, size))
    alike, free = (fa.fit(y, {1: own}) for own in (cov.CompoundSymmetry(), cov.Unstructured()))
    for ax in plot.factor(alike, 1), plot.factor(free, 1, correlation=True):
        assert ax.images[0].get_clim() == (-1, 1)


def test_residuals_name_the_outlier():
    y = Y.fillna(0.0)
    y[7, 2, 1] = 60.0
    with warnings.catch_warnings(action="ignore", category=fa.DataWarning):
        fit = fa.fit(y, {1: cov.CompoundSymmetry(), 2: cov.Identity()})
    ax = plot.residuals(fit)
    ax.figure.canvas.draw()
    assert_allclose(ax.collections[0].get_offsets()[:, 1], fit.residuals().to_numpy().ravel())
    assert ax.texts[0].get_text() == f"7, {TRAITS[2]}, v"


def test_600_levels_stay_readable():
    y, kinship = simulate.trial((600, 2), rank=30)
    y = pd.DataFrame(y, [f"line {i}" for i in range(600)])
    ax = plot.factor(fa.fit(y, {0: cov.Kernel(kinship)}), 0)
    assert not ax.texts
    for side in ax.xaxis, ax.yaxis, plot.missing(y).yaxis:
        assert drawn_ticks(side) == [f"line {i:.0f}" for i in side.get_ticklocs()]


def test_missing(fit):
    for source in Y, fit:
        ax = plot.missing(source)
        assert_array_equal(ax.images[0].get_array(), np.isnan(Y.values).reshape(20, 6))
        assert drawn_ticks(ax.xaxis)[:3] == ["$x_1$:u", "$x_1$:v", "a$b$:u"]
    masked = np.ma.masked_array([1.0, 2.0], [False, True])
    assert_array_equal(plot.missing(masked).images[0].get_array(), [[0], [1]])


def test_missing_shows_shares_of_large_arrays():
    y = np.zeros((3000, 10, 4))
    y[1001] = np.nan
    ax = plot.missing(y)
    assert_allclose(ax.images[0].get_array()[100], 0.1)
    assert drawn_ticks(ax.xaxis) == list("0123456789")
    assert_allclose(ax.get_xticks(), 1.5 + 4 * np.arange(10))


def test_convergence(fit):
    ax = plot.convergence(fit)
    assert_allclose(ax.lines[0].get_ydata(), fit.history)
    with pytest.warns(fa.ConvergenceWarning):
        unfinished = fa.fit(Y, max_iter=0, method="reml")
    ax = plot.convergence(unfinished)
    assert ax.get_title().startswith("Not converged") and "restricted" in ax.get_ylabel()


def test_observed_predicted():
    result = fa.cross_validate(Y, folds=3)
    expected = np.stack([result.predicted, Y], axis=-1)[np.isfinite(Y.values)]
    for arguments in (result,), (Y, result.predicted[::-1].T), (Y.values, result.predicted.values):
        ax = plot.observed_predicted(*arguments)
        assert_allclose(ax.collections[0].get_offsets(), expected)
        pooled, scored = np.corrcoef(expected.T)[0, 1], result.scores["correlation"].mean()
        assert f"r = {scored if len(arguments) == 1 else pooled:.3f}" in ax.get_title()
    assert "r =" not in plot.observed_predicted([1, 2], [3, 3]).get_title()


def test_scree(fit):
    pca = fit.pca(4)
    assert_allclose(
        [bar.get_height() for bar in plot.scree(pca).patches], 100 * pca.explained_ratio
    )


def test_given_axes_are_used(fit):
    figure, axes = pyplot.subplots(1, 6)
    calls = [
        (plot.factor, fit, 1),
        (plot.missing, Y),
        (plot.convergence, fit),
        (plot.observed_predicted, Y, fit.impute()),
        (plot.residuals, fit),
        (plot.scree, fit.pca(2)),
    ]
    for ax, (function, *arguments) in zip(axes, calls, strict=True):
        assert function(*arguments, ax=ax) is ax and ax.has_data()
    assert pyplot.get_fignums() == [figure.number]


def test_bad_arguments_open_no_figure(fit):
    for call, message in [
        (lambda: plot.factor(Y, 1), "result of fastarray.fit"),
        (lambda: plot.factor(fit, "year"), "Unknown axis"),
        (lambda: plot.factor(fit, 1, term=1), "no term 1"),
        (lambda: plot.factor(fit, 1, ax=[]), "one matplotlib Axes"),
        (lambda: plot.missing([]), "empty"),
        (lambda: plot.residuals(Y), "result of fastarray.fit"),
        (lambda: plot.scree(fit), "result of Fit.pca"),
        (lambda: plot.observed_predicted(Y), "two arrays"),
        (lambda: plot.observed_predicted([1, 2], [1, 2, 3]), r"shape \(2,\)"),
        (lambda: plot.observed_predicted([1, np.nan], [np.nan, 1]), "No cell"),
    ]:
        with pytest.raises(fa.InputError, match=message):
            call()
    assert not pyplot.get_fignums()


def test_matplotlib_is_needed_only_to_draw():
    code = "import sys; sys.modules['matplotlib'] = None\n"
    code += "from fastarray import plot; plot.missing([1])"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.stderr.splitlines()[-1].startswith("ImportError: Plotting needs matplotlib")
    assert 'pip install ".[plot]"' in run.stderr
