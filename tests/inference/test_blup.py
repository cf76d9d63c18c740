"""`Fit.blup` against Henderson's equations."""

import numpy as np
import pandas as pd
import pytest
import simulate
import xarray as xr
from checks import (
    assert_close,
    cells_design,
    default_design,
    expected_blups,
    fit_to_any_boundary,
    term_matrices,
)

import fastarray as fa
from fastarray import cov, mean

N, NUMBERS = 20, ["value", "std", "reliability"]
Y, K = simulate.trial((N, 3, 2), 0.25, rank=8)
Y[4] = np.nan
COORDS = {"line": [f"L{i}" for i in range(N)], "env": list("abc"), "trait": ["yield", "height"]}
CENTRING = np.eye(N) - 1 / N


def fitted(y=Y, kernel=K + 1, **options):
    model = [{0: cov.Fixed(kernel), 1: cov.CompoundSymmetry()}, {1: cov.Identity()}]
    return fit_to_any_boundary(xr.DataArray(y, COORDS), model, method="reml", **options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def assert_henderson(table, fit, y, averaging, centring, design=None, tolerance=1e-8):
    matrices = term_matrices(fit, y.shape)
    design = default_design(y.shape) if design is None else design
    expected = expected_blups(y, design, sum(matrices), matrices[0], averaging, centring)
    assert_close(table[NUMBERS].T, expected, tolerance)


def test_lines_are_averaged_over_the_other_axes(fit):
    table = fit.blup("line")
    assert list(table.columns) == [*NUMBERS, "rank", "n_obs"]
    assert (table.index.name, list(table.index)) == ("line", COORDS["line"])
    assert_henderson(table, fit, Y, np.kron(np.eye(N), np.full(6, 1 / 6)), CENTRING)
    assert list(table.sort_values("value", ascending=False)["rank"]) == list(range(1, N + 1))
    assert list(table["n_obs"]) == list(np.isfinite(Y).sum(axis=(1, 2)))


def test_lines_are_compared_within_each_trait(fit):
    table = fit.blup(["line", "trait"])
    averaging = np.kron(np.eye(N), np.kron(np.full(3, 1 / 3), np.eye(2)))
    assert_henderson(table, fit, Y, averaging, np.kron(CENTRING, np.eye(2)))
    assert sorted(table.xs("height", level="trait")["rank"]) == list(range(1, N + 1))
    pd.testing.assert_frame_equal(fit.blup(["trait", "line"]).swaplevel().loc[table.index], table)


def test_every_cell(fit):
    assert_henderson(fit.blup([0, 1, 2]), fit, Y, np.eye(Y.size), np.kron(CENTRING, np.eye(6)))


def test_weights_go_by_label_or_by_position(fit):
    weights = {"env": {"c": 0.75, "a": 0.25}, "trait": pd.Series({"height": -0.3, "yield": 1})}
    table, averaging = fit.blup("line", weights=weights), np.kron([0.25, 0, 0.75], [1, -0.3])
    assert_henderson(table, fit, Y, np.kron(np.eye(N), averaging), CENTRING)
    assert list(table["n_obs"]) == list(np.isfinite(Y[:, [0, 2]]).sum(axis=(1, 2)))
    pd.testing.assert_frame_equal(fit.blup(0, weights={1: [0.25, 0, 0.75], 2: [1, -0.3]}), table)


def test_levels_with_means_of_their_own_have_errors_but_no_reliability(fit):
    table, matrices = fit.blup("env"), term_matrices(fit, Y.shape)
    averaging = np.kron(np.full(N, 1 / N), np.kron(np.eye(3), [0.5, 0.5]))
    dense = Y, default_design(Y.shape), sum(matrices), matrices[0], averaging, np.eye(3) - 1 / 3
    assert_close(table[["value", "std"]].T, expected_blups(*dense)[:2])
    assert table["reliability"].isna().all()


def test_a_trait_is_averaged_over_the_environments_that_recorded_it():
    y = Y.copy()
    y[:, 0, 1] = np.nan
    with pytest.warns(fa.DataWarning, match="No observation determines"):
        fit = fitted(y)
    by_trait = np.array([[1 / 3, 0, 1 / 3, 0, 1 / 3, 0], [0, 0, 0, 0.5, 0, 0.5]])
    design, centring = np.delete(default_design(y.shape), 1, axis=1), np.kron(CENTRING, np.eye(2))
    assert_henderson(fit.blup([0, 2]), fit, y, np.kron(np.eye(N), by_trait), centring, design)
    there = fit.blup([0, 2], weights={"env": {"a": 1}})
    assert there.xs("height", level="trait")[[*NUMBERS, "rank"]].isna().all(axis=None)
    assert there.xs("yield", level="trait").notna().all(axis=None)


def test_covariates_of_lines_are_part_of_the_value_and_of_its_error():
    x = np.random.default_rng(0).normal(size=(N, 1))
    fit = fitted(mean=mean.Cells([2]) + mean.Regression(x, []))
    design = np.hstack([cells_design(Y.shape, [2]), np.kron(x, np.ones((6, 1)))])
    assert_henderson(fit.blup(0), fit, Y, np.kron(np.eye(N), np.full(6, 1 / 6)), CENTRING, design)


def test_unrelated_lines_have_blups_if_a_term_is_signal():
    main = cov.Term({1: cov.Shared()}, signal=True)
    fit = fit_to_any_boundary(Y, [main, {1: cov.AR1()}])
    assert_henderson(fit.blup(0), fit, Y, np.kron(np.eye(N), np.full(6, 1 / 6)), CENTRING)


def test_crosses_are_compared_with_all_others():
    rng = np.random.default_rng(1)
    females, males = simulate.kernel(8, rng), simulate.kernel(6, rng)
    y = simulate.hide(simulate.draw([females, males], rng) + rng.normal(size=(8, 6)) / 2, 0.3, rng)
    model = [{0: cov.Fixed(females), 1: cov.Fixed(males)}, {1: cov.Identity()}]
    fit = fit_to_any_boundary(y, model, mean.Cells([]))
    assert_henderson(fit.blup([0, 1]), fit, y, np.eye(48), np.eye(48) - 1 / 48, np.ones((48, 1)))


def test_the_general_iterative_solver_simulates_the_errors(fit):
    ours = fitted(solver="iterative")
    matrices, averaging = term_matrices(ours, Y.shape), np.kron(np.eye(N), np.full(6, 1 / 6))
    dense = Y, default_design(Y.shape), sum(matrices), matrices[0], averaging, CENTRING
    (values, std, _), table = expected_blups(*dense), ours.blup(0)
    assert_close(table["value"], values, 0.01)
    assert np.sqrt(np.mean(np.log(table["std"] / std) ** 2)) < 0.12


def test_the_coding_of_markers_changes_nothing():
    y, markers, _ = simulate.breeding_trial(60, 2, 0.2, 0.0, 0.0, seed=0)
    raw, centred = (
        fa.fit(y, {0: cov.Kernel(fa.kernels.linear(x))}, method="reml", tol=1e-12)
        for x in (markers, 1 - markers + (markers - 1).mean(axis=0))
    )
    assert_close(raw.blup(0).astype(float), centred.blup(0).astype(float), 1e-5)
    assert_close(*(own.predict(noise=False).reliability for own in (raw, centred)), 1e-5)
    for table in (fa.Fit.heritability, fa.Fit.components):
        assert_close(table(raw)["estimate"], table(centred)["estimate"], 1e-5)


@pytest.mark.parametrize(
    ("axes", "weights", "message"),
    [
        ([], None, "at least one axis"),
        ("site", None, "Unknown axis 'site'"),
        ("line", [1, 2], "must be a dict"),
        ("line", {"line": np.ones(N)}, "cannot be weighted"),
        ("line", {"env": [1, 2]}, "must be 3 numbers"),
        ("line", {"env": {"z": 1}}, "name z, which"),
        ("line", {"env": {}}, "not all zero"),
        ("line", {"env": [1, np.nan, 0]}, "must be finite"),
    ],
)
def test_bad_input_is_named(fit, axes, weights, message):
    with pytest.raises(fa.InputError, match=message):
        fit.blup(axes, weights=weights)


def test_a_model_without_signal_is_refused():
    with pytest.raises(fa.InputError, match="signal=True"):
        fa.fit(Y).blup(0)
