"""`Fit.predict` against the dense conditional distribution."""

import tracemalloc

import numpy as np
import oracle
import pandas as pd
import pytest
import simulate
import xarray as xr
from checks import cells_design
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray import cov, mean

pytestmark = pytest.mark.filterwarnings("ignore:The fit converged on the boundary")
OLD, ALL = 30, 36
LINES = [f"L{i}" for i in range(ALL)]


def dense_covariance(fit, shape, kernels, noise=True):
    """V on a larger grid; `kernels` has the large matrix for each (term, axis) with a kernel."""
    total = 0
    for term, scale in enumerate(fit.covariance.scales):
        factors = {}
        for axis, size in enumerate(shape):
            if (term, axis) in kernels:
                ridge = fit.covariance.parameters(axis, term).get("lambda", 0) * noise
                factors[axis] = kernels[term, axis] + ridge * np.eye(size)
            elif len(own := fit.covariance.factor(axis, term)) == size:
                factors[axis] = own
        if noise or any(own == term for own, _ in kernels):
            total = total + scale * oracle.kron(shape, factors)
    return total


def assert_conditional(found, fit, y, shape, kernels, where, noise=True, centre=None, design=None):
    y = np.pad(y, [(0, m - k) for m, k in zip(shape, y.shape, strict=True)], constant_values=np.nan)
    centre = np.broadcast_to(fit.mean if centre is None else centre, shape).ravel()
    v, target = (dense_covariance(fit, shape, kernels, own) for own in (True, noise))
    seen = np.isfinite(y.ravel())
    weights = np.linalg.solve(v[np.ix_(seen, seen)], target[seen]).T
    variance = target.diagonal() - np.sum(weights * target[:, seen], axis=1)
    # Henderson's error of the mean, which by default has a value for each cell of its axes.
    if design is None:
        design = cells_design(shape, [k for k, m in enumerate(fit._estimate.mean.shape) if m > 1])
    gain = design - weights @ design[seen]
    information = design[seen].T @ np.linalg.solve(v[np.ix_(seen, seen)], design[seen])
    variance = variance + np.sum(gain * np.linalg.solve(information, gain.T).T, axis=1)
    # The signal counts as a difference from the mean of the kernels' observed levels.
    means = {}
    for axis in {axis for _, axis in kernels}:
        used = np.isfinite(np.moveaxis(y, axis, 0)).reshape(shape[axis], -1).any(axis=1)
        means[axis] = np.tile(used / used.sum(), (len(used), 1))
    centring = np.eye(len(v)) - oracle.kron(shape, means)
    prior = np.diag(centring @ target @ centring.T)
    expected = {
        "mean": centre + weights @ (y.ravel() - centre)[seen],
        "variance": variance,
        "reliability": np.maximum(1 - variance / prior, 0.0),
    }
    for name, values in expected.items():
        assert_allclose(getattr(found, name), values.reshape(shape)[where], atol=1e-8, err_msg=name)
    assert_allclose(found.std**2, found.variance)


@pytest.fixture(scope="module")
def trial():
    y, kinship = simulate.trial((ALL, 3, 2), 0.3, rank=12)
    y[3] = np.nan
    return y[:OLD], 2 * kinship


def labelled(y, kinship):
    array = xr.DataArray(y, {"line": LINES[: len(y)], "env": list("abc"), "trait": ["h", "w"]})
    order = np.random.default_rng(0).permutation(ALL)
    return array, pd.DataFrame(kinship, LINES, LINES).iloc[order, order]


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("model", ["kernel", "sum", "kernel_sum"])
def test_new_and_old_levels(trial, model, noise):
    y, kinship = trial
    own, simple = kinship[:OLD, :OLD], {1: cov.CompoundSymmetry(), 2: cov.Identity()}
    structure, terms = {
        "kernel": ({0: cov.Kernel(own)}, [0]),
        "sum": ([{0: cov.Fixed(own)}, {}], [0]),
        "kernel_sum": ([{0: cov.Fixed(own), **simple}, {0: cov.Kernel(own)}], [0, 1]),
    }[model]
    fit = fa.fit(y, structure, method="reml")
    dense = fit, y, (ALL, 3, 2), {(term, 0): kinship for term in terms}
    assert_conditional(fit.predict(kernels={0: kinship}, noise=noise), *dense, np.s_[OLD:], noise)
    found = fit.predict({0: [33, 2, 3, 31], 1: [2, 0]}, kernels={0: kinship}, noise=noise)
    assert_conditional(found, *dense, np.ix_([33, 2, 3, 31], [2, 0]), noise)
    assert_conditional(fit.predict(noise=noise), *dense, np.s_[:OLD], noise)


def test_without_new_levels_it_is_imputation(trial):
    fit = fa.fit(trial[0])
    assert_allclose([fit.predict().mean, fit.predict().std], fit.impute(return_std=True))
    brief = fit.predict(variance=False)
    assert_allclose(brief.mean, fit.impute())
    assert brief.variance is brief.std is brief.reliability is None


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("four_terms", [False, True])
def test_new_levels_on_two_axes(four_terms, noise):
    rng = np.random.default_rng(1)
    lines, sites = simulate.kernel(18, rng, 6), simulate.kernel(8, rng, 3)
    y = simulate.draw([lines + 0.5 * np.eye(18), sites + 0.5 * np.eye(8), 2], rng)
    y = simulate.hide(y[:15, :6], 0.2, rng)
    model = {0: cov.Kernel(lines[:15, :15]), 1: cov.Kernel(sites[:6, :6])}
    kernels = {(0, 0): lines, (0, 1): sites}
    if four_terms:
        sides = [[cov.Fixed(k), cov.Identity()] for k in (lines[:15, :15], sites[:6, :6])]
        model = [{0: a, 1: b, 2: cov.Identity()} for a in sides[0] for b in sides[1]]
        kernels |= {(1, 0): lines, (2, 1): sites}
    fit = fa.fit(y, model, mean.Cells([2]))
    dense, given = (fit, y, (18, 8, 2), kernels), {0: lines, 1: sites}
    assert_conditional(fit.predict(kernels=given, noise=noise), *dense, np.s_[15:, 6:], noise)
    found = fit.predict({0: range(18), 1: range(8)}, kernels=given, noise=noise)
    assert_conditional(found, *dense, np.s_[:], noise)


@pytest.mark.parametrize("noise", [True, False])
def test_a_kernel_on_a_later_axis_of_replicates(noise):
    rng = np.random.default_rng(2)
    times = fa.kernels.gaussian(np.array([0, 1, 2, 4, 5, 3, 1.5]), 2.0)
    y = simulate.hide(simulate.draw([20, times + 0.3 * np.eye(7)], rng)[:, :5], 0.3, rng)
    fit = fa.fit(y, {1: cov.Kernel(times[:5, :5])}, mean.Cells([]))
    found = fit.predict(kernels={1: times}, noise=noise)
    assert_conditional(found, fit, y, (20, 7), {(0, 1): times}, np.s_[:, 5:], noise)


@pytest.mark.parametrize("noise", [True, False])
def test_a_mix_of_kernels(trial, noise):
    y, first = trial
    second = simulate.kernel(ALL, np.random.default_rng(5), 4)
    fit = fa.fit(y, {0: cov.KernelMix([first[:OLD, :OLD], second[:OLD, :OLD]])})
    mixed = np.tensordot(
        fit.covariance.parameters(0)["weights"], [first, second, first * second], 1
    )
    found = fit.predict(kernels={0: [first, second]}, noise=noise)
    assert_conditional(found, fit, y, (ALL, 3, 2), {(0, 0): mixed}, np.s_[OLD:], noise)


@pytest.mark.parametrize("known_at_fit", [True, False])
def test_labelled_levels(trial, known_at_fit):
    y, kinship = labelled(*trial)
    if known_at_fit:
        with pytest.warns(fa.DataWarning, match="predict"):
            fit, given = fa.fit(y, {"line": cov.Kernel(kinship)}), None
    else:
        fit = fa.fit(y, {"line": cov.Kernel(kinship.loc[LINES[:OLD], LINES[:OLD]])})
        given = {"line": kinship}
    dense = fit, trial[0], (ALL, 3, 2), {(0, 0): trial[1]}
    centre, found = fit.mean.values[0], fit.predict(kernels=given)
    assert found.mean.dims == y.dims and sorted(found.mean["line"].values) == LINES[OLD:]
    rows = [LINES.index(line) for line in found.reliability["line"].values]
    assert_conditional(found, *dense, rows, centre=centre)
    for wanted in ["L34", "L1"], pd.Index(["L34", "L1"]), iter(["L34", "L1"]):
        found = fit.predict({"line": wanted, "env": "b"}, kernels=given)
        assert_conditional(found, *dense, np.ix_([34, 1], [1]), centre=centre)


def test_a_frame_gives_frames(trial):
    y = pd.DataFrame(trial[0][:, :, 0], LINES[:OLD], list("abc"))
    kinship = labelled(*trial)[1]
    fit = fa.fit(y, {0: cov.Kernel(kinship.loc[y.index, y.index])})
    found = fit.predict({0: LINES[OLD:]}, kernels={0: kinship})
    assert list(found.std.index) == LINES[OLD:] and list(found.std.columns) == list("abc")
    dense = fit, y.to_numpy(), (ALL, 3), {(0, 0): trial[1]}
    assert_conditional(found, *dense, np.s_[OLD:], centre=fit.mean.to_numpy()[0])


def test_covariates_of_new_levels(trial):
    y, kinship = trial
    x = np.random.default_rng(3).normal(size=(ALL, 2))

    def model(covariates):
        return mean.Cells([1, 2]) + mean.Regression(covariates, [1])

    fit = fa.fit(y, {0: cov.Kernel(kinship[:OLD, :OLD])}, model(x[:OLD]))
    centre = fit.coef[0] + (x @ fit.coef[1].T)[:, :, None]
    dense = fit, y, (ALL, 3, 2), {(0, 0): kinship}, np.s_[OLD:]
    design = np.hstack(
        [cells_design((ALL, 3, 2), [1, 2]), np.kron(x, np.kron(np.eye(3), np.ones((2, 1))))]
    )
    found = fit.predict(kernels={0: kinship}, mean=model(x[OLD:]))
    assert_conditional(found, *dense, centre=centre, design=design)
    assert_allclose(fit.predict(kernels={0: kinship}, mean=centre[OLD:]).mean, found.mean)
    with pytest.raises(fa.InputError, match="needs covariates"):
        fit.predict(kernels={0: kinship})

    array, frame = labelled(y, kinship)
    named = fa.fit(array, {0: cov.Kernel(kinship[:OLD, :OLD])}, model(pd.DataFrame(x, LINES)))
    found = named.predict({"line": LINES[OLD:]}, kernels={"line": frame})
    assert_conditional(found, *dense, centre=centre, design=design)


def test_the_joint_matrix_is_never_formed():
    y, kinship = simulate.trial((400, 8, 4), rank=50)
    fit = fa.fit(y[:390], {0: cov.Kernel(kinship[:390, :390])})
    tracemalloc.start()
    found = fit.predict(kernels={0: kinship})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * y.size**2 / 5
    # With complete data, the conditional variance is separable too.
    lines = kinship + fit.covariance.parameters(0)["lambda"] * np.eye(400)
    precision = np.linalg.inv(lines)
    precision -= np.outer(*[precision.sum(axis=0)] * 2) / precision.sum()
    left = np.linalg.inv(precision[390:, 390:]).diagonal() * fit.covariance.scales[0]
    small = [fit.covariance.factor(axis).diagonal() for axis in (1, 2)]
    assert_allclose(found.variance, np.einsum("i,j,k->ijk", left, *small), rtol=1e-8)


def test_bad_requests(trial):
    y, kinship = trial
    own = kinship[:OLD, :OLD]
    fit = fa.fit(y, {0: cov.Kernel(own)})
    indefinite = kinship.copy()
    indefinite[-1, -1] = -5
    for arguments, message in [
        ({"levels": [31]}, "must be a dict"),
        ({"levels": {0: [31]}}, "No level 31 of axis 0"),
        ({"levels": {1: [3]}}, "No level 3 of axis 1"),
        ({"levels": {0: []}}, "at least one"),
        ({"levels": {0: [[1, 2]]}}, "flat list"),
        ({"levels": {1: None}}, "no kernel on axis 1"),
        ({"levels": {"line": [1]}}, "Unknown axis"),
        ({"kernels": {1: np.eye(4)}}, "no kernel on axis 1"),
        ({"kernels": {0: kinship[OLD:]}}, "square"),
        ({"kernels": {0: kinship[OLD:, OLD:]}}, "must cover the fitted levels"),
        ({"kernels": {0: 2 * kinship}}, "differs from the fitted one"),
        ({"kernels": {0: indefinite}}, "not positive semidefinite"),
        ({"kernels": {0: [kinship, kinship]}}, "1 distinct kernel"),
        ({"kernels": {0: kinship}, "mean": np.zeros(5)}, "does not broadcast"),
    ]:
        with pytest.raises(fa.InputError, match=message):
            fit.predict(**arguments)
    with pytest.raises(fa.InputError, match="need a kernel"):
        fa.fit(y).predict(noise=False)
    with pytest.raises(fa.InputError, match="cannot be extended"):
        fa.fit(y, [{0: cov.Fixed(own)}, {0: cov.AR1()}]).predict(kernels={0: kinship})


def test_numbers_of_new_levels_are_not_taken_for_labels(trial):
    y = pd.DataFrame(trial[0][:, :, 0], range(1, OLD + 1))
    fit = fa.fit(y, {0: cov.Kernel(trial[1][:OLD, :OLD])})
    with pytest.raises(fa.InputError, match="already uses such labels"):
        fit.predict(kernels={0: trial[1]})
