"""`cov.trial` on records: its terms, its numbers against dense algebra, and its claims."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from checks import assert_close, expected_blups, numeric_derivatives
from series import column_design, dense_terms, restricted_loglik, simulate_series

import fastarray as fa
from fastarray import cov, mean
from fastarray.cov.base import Levels
from fastarray.cov.pooled import MainEffect, PooledFactors, PooledVariances
from fastarray.cov.traits import TraitMatrix
from fastarray.data.grid import Grid
from fastarray.inference.residuals import leave_one_out

LAYOUT = {"design": ["rep", "block"], "field": ["row", "col"]}
AXES = ["line", "env"]


def fit(frame, model=None, axes=AXES, value="y", **options):
    records = fa.Records(frame, axes, value)
    return fa.fit(records, model or cov.trial(**LAYOUT), method="reml", **options)


def names(fitted):
    return fitted.components().index.unique("term").tolist()


@cache
def fitted(case):
    traits = ("y", "z") if case == "traits" else ("y",)
    frame, markers, _ = simulate_series(1, n_envs=6 if case == "factors" else 3, traits=traits)
    if case == "factors":
        pattern = np.random.default_rng(0).normal(size=24)[frame["line"].str[1:].astype(int)]
        frame["y"] += 3 * pattern * np.where(frame["env"] < "E3", 1, -1)
    if case == "unmapped":
        frame.loc[frame["env"] == "E1", ["block", "row"]] = np.nan
    kernel = fa.kernels.genomic(markers) if case == "kernel" else None
    return fit(frame, cov.trial(kernel, **LAYOUT), value=list(traits) if traits[1:] else "y")


every_case = pytest.mark.parametrize("case", ["plain", "kernel", "traits", "factors", "unmapped"])


@every_case
def test_the_fit_is_the_maximum_of_the_dense_objective(case):
    estimate = fitted(case)._estimate
    data, theta = estimate.data, estimate.point.theta
    x = column_design(estimate, data.codes)

    def loglik(point):
        return restricted_loglik(data.values, x, sum(dense_terms(estimate, data.codes, point)))

    assert fitted(case).converged and ("factors" in names(fitted(case))) >= (case == "factors")
    assert fitted(case).loglik == pytest.approx(loglik(theta), abs=1e-5)
    for step in 1e-4 * np.random.default_rng(0).normal(size=(4, len(theta))):
        up, down = (loglik(p) - estimate.cov.penalty(p)[0] for p in (theta + step, theta - step))
        assert abs(up - down) / 2e-4 < 0.05


@pytest.mark.parametrize("case", ["plain", "traits", "factors", "unmapped"])
def test_blups_are_hendersons(case):
    estimate = fitted(case)._estimate
    data, shape = estimate.data, estimate.cells.shape
    cells = np.zeros((data.grid.ndim, np.prod(shape)), dtype=int)
    cells[: len(shape)] = np.indices(shape).reshape(len(shape), -1)
    codes = np.hstack([data.codes, cells])
    terms, y = dense_terms(estimate, codes), np.append(data.values, np.full(cells.shape[1], np.nan))
    signal = sum(own for t, own in enumerate(terms) if estimate.cov.is_signal(t))
    index = [1.0, -0.3] if case == "traits" else [1.0]
    rows = np.kron(np.eye(shape[0]), np.kron(np.full(shape[1], 1 / shape[1]), index))
    averaging = np.hstack([np.zeros((shape[0], data.n_obs)), rows])
    centring = np.eye(shape[0]) - 1 / shape[0]
    expected = expected_blups(
        y, column_design(estimate, codes), sum(terms), signal, averaging, centring
    )
    table = fitted(case).blup("line", weights={"trait": index} if case == "traits" else None)
    for column, own in zip(["value", "std", "reliability"], expected, strict=True):
        assert_close(table[column], own, 1e-6)


def dense_left_out(estimate, data):
    v, x = sum(dense_terms(estimate, data.codes)), column_design(estimate, data.codes)
    for i in range(0, data.n_obs, 17):
        rest = np.arange(data.n_obs) != i
        gram = np.block([[v[rest][:, rest], x[rest]], [x[rest].T, np.zeros((x.shape[1],) * 2)]])
        weights = np.linalg.solve(gram, cross := np.append(v[rest, i], x[i]))
        yield i, weights[: rest.sum()] @ data.values[rest], np.sqrt(v[i, i] - weights @ cross)


@pytest.mark.parametrize("case", ["kernel", "traits", "array"])
def test_a_residual_is_that_of_a_prediction_from_all_other_values(case):
    frame, markers, _ = simulate_series(2, n_reps=1)
    frame = frame.drop(index=frame.index[::7])
    whole = fit(frame, cov.trial(fa.kernels.genomic(markers))) if case == "array" else fitted(case)
    data, expected, standardised = leave_one_out(whole._estimate)
    for i, prediction, deviation in dense_left_out(whole._estimate, data):
        assert expected[i] == pytest.approx(prediction, rel=1e-5)
        assert standardised[i] == pytest.approx((data.values[i] - prediction) / deviation, abs=1e-5)


@pytest.mark.parametrize(
    "structure", [PooledVariances(0.1), MainEffect(0.1), PooledFactors(2, 0.1)], ids=repr
)
def test_the_curvature_of_pooled_structures_is_the_numeric_one(structure):
    rng, bound = (
        np.random.default_rng(0),
        structure.bind(Levels(Grid.plain((5,)), (0,), np.arange(5))),
    )
    bound.units, theta = rng.uniform(0.5, 3, 5), rng.normal(size=bound.n_theta)
    gamma = bound.factor(theta).project(np.cov(rng.normal(size=(5, 9))), np.arange(5))
    numeric = numeric_derivatives(lambda p: bound.penalty(p)[1] - bound.gradient(p, gamma), theta)
    assert_close(bound.curvature(theta, gamma), numeric, 1e-6)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (["rep", "block"], ["rep", "rep:block"]),
        (["rep", "row", "col"], ["rep", "rep:row", "rep:col"]),
        (["row", "col"], ["row", "col"]),
        (["rep", "twin", "nothing"], ["rep"]),
    ],
)
def test_columns_of_the_design_are_nested_where_that_leaves_groups(design, expected):
    frame = simulate_series(0)[0].assign(twin=lambda own: own["rep"] + 7, nothing=1)
    assert names(fit(frame, cov.trial(design=design))) == [
        "genetic",
        "noise",
        "specific",
        *expected,
    ]


def test_one_trial_gets_plain_reml_unless_a_variance_is_small():
    frame, identity = simulate_series(3, n_lines=60, n_envs=1, n_reps=3)[0], cov.Identity()
    terms = [cov.Term({"line": identity}, signal=True), {"record": identity}]
    terms += [{"rep": identity, "block": identity}]
    frame["block"] += 100 * frame["rep"]
    ours, plain = fit(frame, cov.trial(design="block")), fit(frame, terms)
    assert_close(ours.blup("line").to_numpy(), plain.blup("line").to_numpy(), 1e-4)
    frame["y"] -= frame.groupby("line")["y"].transform("mean")
    flat = fit(frame, cov.trial(design="block")).blup("line")
    assert flat["std"].min() > 0.05 * frame["y"].std() and flat["reliability"].max() < 0.1


def test_neither_the_order_of_rows_nor_units_nor_the_table_s_shape_matter():
    frame = simulate_series(1, traits=("y", "z"))[0]
    expected = fitted("traits").blup(["line", "trait"]).sort_index()
    long = frame.assign(z=-frame["z"] / 50).melt(frame.columns[:6], var_name="trait")
    found = fit(long.sample(frac=1, random_state=0), axes=[*AXES, "trait"], value="value")
    found = found.blup(["line", "trait"]).sort_index()
    assert_close(found["reliability"], expected["reliability"], 1e-3)
    assert_close(found["value"] * np.tile([1, -50], 24), expected["value"], 1e-3)


def test_the_traits_of_a_plot_are_found_by_any_column_that_numbers_it():
    frame = simulate_series(1, traits=("y", "z"))[0][[*AXES, "y", "z"]]
    wide = fit(frame, cov.trial(), value=["y", "z"])
    long = frame.reset_index(names="barcode").melt([*AXES, "barcode"], var_name="trait")
    arguments = cov.trial(), [*AXES, "trait"], "value"
    assert fit(long, *arguments).loglik == pytest.approx(wide.loglik, abs=1e-3)
    with pytest.warns(fa.DataWarning, match="which rows are the traits of one plot"):
        assert fit(long.drop(columns="barcode"), *arguments).loglik < wide.loglik - 5


def test_a_trait_s_spread_in_one_environment_does_not_disturb_the_others():
    frame = simulate_series(1, traits=("y", "z"))[0]
    frame.loc[frame["env"] == "E0", "z"] /= 20
    found, expected = (
        own.blup(["line", "trait"]).xs("y", level="trait")
        for own in (fit(frame, value=["y", "z"]), fitted("traits"))
    )
    assert found["value"].corr(expected["value"]) > 0.995


@pytest.mark.parametrize("n_reps", [1, 2])
def test_a_trait_with_next_to_no_noise_does_not_disturb_the_others(n_reps):
    frame, rng = (
        simulate_series(1, n_lines=60, n_envs=4, n_reps=n_reps)[0],
        np.random.default_rng(0),
    )
    frame["heading"] = rng.normal(size=60)[frame["line"].str[1:].astype(int)]
    frame["heading"] += 0.02 * rng.normal(size=len(frame))
    alone = fit(frame, cov.trial()).blup("line")
    both = fit(frame, cov.trial(), value=["y", "heading"]).blup("line", weights={"trait": [1, 0]})
    assert both["reliability"].mean() == pytest.approx(alone["reliability"].mean(), abs=0.03)


def test_the_penalty_of_traits_is_its_formula():
    bound = TraitMatrix(5.0).bind(Levels(Grid.plain((3,)), (0,), np.arange(3)))

    def expected(theta):
        variances = (matrix := bound.factor(theta).dense()).diagonal()
        r = matrix / np.sqrt(np.outer(variances, variances))
        divergence = (np.linalg.slogdet(r)[1] + np.linalg.inv(r).trace() - 3) / 2
        return 5 * divergence - np.log(variances / variances.mean()).sum() / 2

    value, gradient = bound.penalty(theta := np.random.default_rng(0).normal(size=6))
    assert value == pytest.approx(expected(theta))
    assert_close(gradient, numeric_derivatives(expected, theta), 1e-6)


def test_components_are_in_the_units_of_each_column():
    estimate, table = fitted("traits")._estimate, fitted("traits").components()["estimate"]
    noise = dense_terms(estimate, estimate.data.codes)[1].diagonal()
    for trait, row in zip("yz", range(2), strict=True):
        assert table["noise", "env × trait", f"variance[E0:{trait}]"] == pytest.approx(noise[row])


def test_each_axis_of_the_environments_has_its_interaction():
    frame = simulate_series(4, n_envs=6)[0]
    frame["loc"], frame["year"] = np.divmod(frame["env"].str[1:].astype(int), 2)
    found = names(fit(frame, cov.trial(), ["line", "loc", "year"]))
    assert found[:5] == ["genetic", "noise", "specific", "line × loc", "line × year"]
    assert "line × env" not in names(fit(frame, cov.trial(), ["line", "loc", "env"]))


def test_a_constant_column_is_left_out():
    frame = simulate_series(1)[0]
    with pytest.warns(fa.DataWarning, match="level E2 is constant"):
        found = fit(frame.assign(y=frame["y"].where(frame["env"] != "E2", 0.0)))
    expected = fit(frame[frame["env"] != "E2"]).blup("line")
    assert_close(found.blup("line").to_numpy(), expected.to_numpy(), 1e-4)


def test_hybrids_in_several_environments_get_both_parents_main_effects():
    rng, females, males = np.random.default_rng(0), list("ABCDEFGHIJ"), list("klmnopqrst")
    genes = [pd.DataFrame(rng.normal(size=(10, 30)), own) for own in (females, males)]
    crosses = pd.MultiIndex.from_product(
        [females, males, ["E0", "E1"]], names=["female", "male", "env"]
    )
    truth = sum(
        g @ rng.normal(size=30) / 5
        for g in (
            genes[0].loc[crosses.get_level_values(0)].to_numpy(),
            genes[1].loc[crosses.get_level_values(1)].to_numpy(),
        )
    )
    frame = crosses.to_frame(index=False).assign(y=truth + rng.normal(size=200))
    sown = np.repeat(rng.random(100) < 0.5, 2)
    model = cov.trial(fa.kernels.linear(genes[0]), environments=fa.kernels.linear(genes[1]))
    found = fit(frame[sown], model, ["female", "male", "env"], mean=mean.Cells(["env"]))
    assert {"genetic", "environment", "interaction"} <= set(names(found))
    predicted = found.impute().to_series()[crosses]
    assert np.corrcoef(predicted[~sown], truth[~sown])[0, 1] > 0.85


@every_case
def test_a_saved_fit_gives_the_same_blups(case, tmp_path):
    fitted(case).save(tmp_path / "trial.fit")
    loaded = fa.load(tmp_path / "trial.fit")
    pd.testing.assert_frame_equal(loaded.blup("line"), fitted(case).blup("line"))
    assert_close(
        loaded.components()["std_error"].dropna(),
        fitted(case).components()["std_error"].dropna(),
        1e-6,
    )


@pytest.mark.parametrize(
    "size",
    [{"n_envs": 1, "interaction": 0}, {"n_envs": 4}, {"n_envs": 8, "n_reps": 1, "sown": 0.5}],
    ids=["one_trial", "series", "sparse"],
)
def test_reliabilities_and_intervals_hold_under_another_model(size):
    tables = []
    for seed in range(12):
        frame, _, truth = simulate_series(seed, n_lines=60, **size)
        table = fit(frame).blup("line").assign(truth=truth["y"])
        centred = frame["y"] - frame.groupby("env")["y"].transform("mean")
        table["plain"] = centred.groupby(frame["line"]).mean()
        table[["value", "truth"]] -= table[["value", "truth"]].mean()
        tables.append(table)
    pooled = pd.concat(tables)
    value, truth = pooled["value"], pooled["truth"]
    # The long-run figures of docs/accuracy.md, give or take two standard errors of twelve runs.
    assert pooled["reliability"].mean() == pytest.approx(value.corr(truth) ** 2, abs=0.07)
    assert value @ truth / (value @ value) == pytest.approx(0.93, abs=0.12)
    assert 0.89 < np.mean(np.abs(value - truth) < 1.96 * pooled["std"]) < 0.98
    assert value.corr(truth) > pooled["plain"].corr(truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": ["rep", "rep"]}, "design must list different columns"),
        ({"field": "row"}, "field must name two columns"),
        ({"design": ["env"]}, "'env' is an axis"),
        ({"design": ["y"]}, "holds the values"),
        ({"design": ["empty"]}, "'empty' is empty"),
        ({"field": ["row", "range"]}, "no column 'range'"),
    ],
)
def test_a_bad_layout_is_named(options, message):
    with pytest.raises(fa.InputError, match=message):
        fit(simulate_series(0)[0].assign(empty=np.nan), cov.trial(**options))


def test_a_doubtful_layout_is_named():
    frame = simulate_series(0)[0].reset_index(names="plot")
    with pytest.warns(fa.DataWarning, match="Every plot has its own 'plot'"):
        fit(frame, cov.trial(design=["plot"]))
    with pytest.warns(
        fa.DataWarning, match="50.0% of the plots have the row and column of another"
    ):
        fit(frame.assign(row=(frame["row"] - 1) % 4), cov.trial(field=["row", "col"]))


@pytest.mark.parametrize("n_reps", [1, 2])
def test_whole_plots_are_hidden_with_all_their_traits(n_reps):
    frame = simulate_series(1, n_reps=n_reps, traits=("y", "z"))[0]
    records = fa.Records(frame, AXES, ["y", "z"])
    result = fa.cross_validate(records, cov.trial(), folds=3, axis=AXES)
    folds = np.asarray(result.fold).reshape(-1, 2)
    assert (folds[:, 0] == folds[:, 1]).all() and set(folds[:, 0]) == {0, 1, 2}
    cells = fa.cross_validate(records, cov.trial(), folds=3)
    assert cells.scores["correlation"].mean() > result.scores["correlation"].mean() > 0.1
    with pytest.raises(fa.InputError, match="With several axes in axis="):
        fa.cross_validate(records, cov.trial(), folds=np.arange(24) % 2, axis=AXES)


@pytest.mark.parametrize("n_reps", [1, 2])
def test_a_new_environment_gets_the_lines_blups_from_the_others(n_reps):
    frame = simulate_series(1, n_reps=n_reps)[0]
    result = fa.cross_validate(
        fa.Records(frame, AXES, "y"), cov.trial(), folds=3, axis="env", method="reml"
    )
    is_new = frame["env"] == "E1"
    expected = fit(frame[~is_new], cov.trial()).blup("line")["value"][frame["line"][is_new]]
    found = (
        result.predicted[is_new]
        if n_reps > 1
        else result.predicted.sel(env="E1", line=expected.index.values)
    )
    assert_close(np.asarray(found), expected, 1e-3)
    assert result.scores["coverage"].isna().all() and (result.scores["correlation"] > 0).all()
