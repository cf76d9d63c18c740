"""A kernel that is held as its pedigree gives what the tabular matrix gives."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pedigrees
import pytest
import xarray as xr
from checks import assert_close, fit_to_any_boundary, use_blocks

import fastarray as fa
from fastarray import cov, kernels
from fastarray.cov.known import GivenKernel
from fastarray.factors import DenseFactor, Term
from fastarray.solvers import whole

TABLE = pedigrees.simulate([15, 40, 40, 60])
MATRIX = pedigrees.tabular(TABLE)
HELD = kernels.pedigree(TABLE, dense=False)
FAMILIES = pd.DataFrame(
    np.equal.outer(*[np.arange(155) // 5] * 2) * 1.0, MATRIX.index, MATRIX.index
)
MODELS = {
    "kernel": lambda k: {0: cov.Kernel(k)},
    "sum": lambda k: [{0: cov.Fixed(k)}, {}],
    "decay": lambda k: {0: cov.Kernel(k, decay=1)},
    "mix": lambda k: {0: cov.KernelMix([k, FAMILIES])},
    "trial": cov.trial,
}
spare_levels = pytest.mark.filterwarnings("ignore:The data lack")


def trial(table, n_lines, missing=0.2):
    """The youngest individuals in three environments."""
    rng = np.random.default_rng(1)
    values = pedigrees.breeding_values(table, 4, rng).iloc[-n_lines:]
    y = values[[0]].to_numpy() + 0.6 * values[[1, 2, 3]].to_numpy() + rng.normal(size=(n_lines, 3))
    y[rng.random(y.shape) < missing] = np.nan
    return xr.DataArray(y, {"line": values.index.tolist(), "env": list("abc")})


Y = trial(TABLE, 70)


@pytest.fixture
def by_passes(monkeypatch):
    """Small kernels take the route of large ones."""
    monkeypatch.setattr("fastarray.factors.implicit.Implicit.uses_matrix", False)
    monkeypatch.setattr("fastarray.recipes.decay._NEGLIGIBLE", np.inf)


def forms():
    """Pairs of a kernel and its matrix: some levels and an unrelated one; centred; scaled."""
    order, seen = np.array([150, 3, -1, *range(140, 100, -1)]), np.arange(1, 30)
    matrix = MATRIX.to_numpy()[np.ix_(order, order)]
    matrix[2] = matrix[:, 2] = 1.25 * (order < 0)
    known = GivenKernel.read(HELD).known.rearranged(order, 1.25)
    centring = np.eye(43) - np.isin(np.arange(43), seen) / 29
    centred = centring @ matrix @ centring.T
    centred = centred / centred.diagonal()[seen].mean() + 1 / 29
    some = np.array([40, 2, 0, 7, 8, 9])
    for own, expected in [(known, matrix), (known.standardised(seen), centred)]:
        yield own, expected
        yield own.part(some), expected[np.ix_(some, some)]
        yield own.single(), expected / expected.diagonal().mean()


def test_products_blocks_and_draws_are_those_of_the_matrix(by_passes):
    rng = np.random.default_rng(0)
    for known, matrix in forms():
        x, ridged = rng.normal(size=(2, len(matrix), 19)), 2 * matrix + 3 * np.eye(len(matrix))
        factor, rows, columns = known.plus_ridge(2.0, 3.0), np.array([4, 1]), np.array([1, 0, 1, 5])
        assert_close(known.multiply(x[0]), matrix @ x[0], 1e-12)
        assert known.multiply(x[0].astype(np.float32)).dtype == np.float32
        assert_close(factor.diagonal(), ridged.diagonal(), 1e-12)
        assert_close(factor.block(rows, columns), ridged[np.ix_(rows, columns)], 1e-12)
        expected = ridged @ x
        factor.multiply(x, 1, x)
        assert_close(x, expected, 1e-12)
        assert np.abs(np.cov(known.draw(100_000, rng)) - matrix).max() < 0.03 * matrix.max()
        assert "matrix" not in vars(known)
        assert_close(known.matrix, matrix, 1e-12)


def test_an_array_is_drawn_without_the_matrix(by_passes):
    known, matrix = list(forms())[4]
    other = np.array([[1.0, 0.6], [0.6, 2.0]])
    term = Term(0.5, {(0,): DenseFactor(other), (1,): known.plus_ridge(2.0, 0.5)})
    drawn = whole.sample([term], (100_000, 2, 6), np.random.default_rng(0)).reshape(-1, 12)
    expected = 0.5 * np.kron(other, 2 * matrix + 0.5 * np.eye(6))
    assert np.abs(np.cov(drawn.T) - expected).max() < 0.02 * expected.max()
    assert "matrix" not in vars(known)


def assert_same_fits(held, dense):
    assert_close(held.loglik, dense.loglik, 1e-7)
    assert_close(held.blup(0).iloc[:, :3], dense.blup(0).iloc[:, :3], 1e-4)
    assert_close(held.components()["estimate"], dense.components()["estimate"], 1e-3)
    ours, theirs = held.predict(noise=False), dense.predict(noise=False)
    assert ours.mean.indexes["line"].equals(theirs.mean.indexes["line"])
    assert len(ours.mean) == 85
    for name in ("mean", "std", "reliability"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-4)


@spare_levels
@pytest.mark.parametrize("name", MODELS)
def test_fits_agree(name, by_passes):
    held, dense = (
        fit_to_any_boundary(Y, MODELS[name](own), method="reml", tol=1e-10)
        for own in (HELD, MATRIX)
    )
    assert_same_fits(held, dense)
    assert_close(held.impute(return_std=True), dense.impute(return_std=True), 1e-4)


@spare_levels
def test_fits_to_records_agree(by_passes):
    frame = Y.to_dataframe("value").reset_index()
    records = fa.Records(pd.concat([frame, frame[:9].assign(value=0.5)]), ["line", "env"])
    assert_same_fits(
        *(
            fa.fit(
                records, [{"line": cov.Fixed(own)}, {"record": cov.Identity()}], "env", tol=1e-10
            )
            for own in (HELD, MATRIX)
        )
    )


@spare_levels
def test_the_solver_for_blocks_needs_only_products(by_passes, monkeypatch):
    exact = fa.fit(Y, cov.trial(MATRIX), solver="direct")
    use_blocks(monkeypatch)
    monkeypatch.setattr("fastarray.factors.implicit.Implicit.matrix", None)
    monkeypatch.setattr("fastarray.solvers.blocks.kinship._WORTH_A_PART", 0.0)
    ours = fa.fit(Y, cov.trial(HELD), solver="iterative")
    assert abs(ours.loglik - exact.loglik) < 4 * ours.loglik_se + 0.5
    found, expected = ours.blup(0), exact.blup(0).loc[ours.blup(0).index]
    assert np.std(found["value"] - expected["value"]) < 0.05 * expected["value"].std()
    assert np.std(np.log(found["std"] / expected["std"])) < 0.08
    assert abs(np.mean(np.log(found["std"] / expected["std"]))) < 0.05


@pytest.mark.parametrize("dense", [True, False])
def test_ancestors_need_no_data_but_lines_need_a_pedigree(dense):
    y = Y.assign_coords(line=["stranger", *Y["line"].values[1:]])
    with pytest.warns(fa.DataWarning) as caught:
        found = fa.fit(y, {0: cov.Kernel(kernels.pedigree(TABLE, dense=dense))}, method="reml")
    assert ["lacks 1 of its levels" in str(own.message) for own in caught] == [True]
    with pytest.warns(fa.DataWarning, match="lack"):
        expected = fa.fit(y, {0: cov.Kernel(MATRIX)}, method="reml")
    assert_close(found.impute(), expected.impute(), 1e-6)


@spare_levels
def test_a_trial_keeps_a_pedigree_additive_but_not_a_blend(monkeypatch):
    monkeypatch.setattr("fastarray.recipes.decay._LOG_ODDS", np.array([0.0, 99.0, 0.0]))
    dense = kernels.pedigree(TABLE)
    held, same, blend = (fa.fit(Y, cov.trial(k)).loglik for k in (HELD, dense, 2 * dense))
    assert_close(same, held, 1e-7)
    assert_close(blend, fa.fit(Y, cov.trial(MATRIX)).loglik, 1e-7)
    assert abs(blend - held) > 0.01


def test_a_pedigree_of_founders_is_no_kernel():
    founders = [(name, 0, 0) for name in Y["line"].values]
    with pytest.warns(fa.DataWarning, match="all equally related"):
        held, dense = [
            fa.fit(Y, cov.trial(kernels.pedigree(founders, dense=x))) for x in (False, True)
        ]
    assert_close(held.loglik, dense.loglik, 1e-7)


def test_a_fit_is_saved_and_pickled_with_its_pedigree(tmp_path, by_passes):
    fit = fa.fit(Y, cov.trial(HELD))
    fit.save(tmp_path / "own.fit")
    assert (tmp_path / "own.fit").stat().st_size < MATRIX.to_numpy().nbytes / 4
    for own in (fa.load(tmp_path / "own.fit"), pickle.loads(pickle.dumps(fit))):
        assert_close(own.predict().mean, fit.predict().mean, 1e-10)


def test_a_saved_pedigree_that_is_out_of_order_is_damaged(tmp_path, monkeypatch):
    fit, (parents, *others) = fa.fit(Y, cov.trial(HELD)), GivenKernel.read(HELD).known.arguments
    monkeypatch.setattr("fastarray.factors.Relationships.arguments", (parents + 200, *others))
    fit.save(tmp_path / "own.fit")
    with pytest.raises(fa.InputError, match=r"damaged \(the pedigree is out of order"):
        fa.load(tmp_path / "own.fit")


@spare_levels
def test_cross_validation_agrees(by_passes):
    held, dense = (fa.cross_validate(Y, cov.trial(own), axis=0, folds=2) for own in (HELD, MATRIX))
    assert_close(held.predicted, dense.predicted, 1e-3)


@spare_levels
@pytest.mark.parametrize("dense", [(False, False), (False, True), (True, False)])
@pytest.mark.parametrize("name", ["kernel", "trial"])
def test_a_longer_pedigree_predicts_new_crosses(name, dense, by_passes):
    longer = pd.concat([pd.DataFrame([("new", "L150", "L140"), ("newer", "new", "L3")]), TABLE])

    def predicted(first, second):
        fit = fa.fit(Y, MODELS[name](first), method="reml", tol=1e-10)
        new = fit.predict({"line": ["newer", "new"]}, kernels={"line": second})
        return new.mean, new.std

    own = [
        kernels.pedigree(table, dense=x) for table, x in zip((TABLE, longer), dense, strict=True)
    ]
    ordered = pd.concat([TABLE, longer[:2]])
    assert_close(predicted(*own), predicted(MATRIX, pedigrees.tabular(ordered)), 1e-5)


def test_a_pedigree_that_contradicts_the_fitted_one_is_refused():
    fit, changed = fa.fit(Y, {0: cov.Kernel(HELD)}, method="reml"), TABLE.copy()
    changed.iloc[-1, 1:] = "L150"
    with pytest.raises(fa.InputError, match="differs from the fitted one"):
        fit.predict(kernels={"line": kernels.pedigree(changed, dense=False)})


@pytest.mark.parametrize("n_lines", [300, 6000])
def test_a_trial_never_holds_the_matrix_of_the_pedigree(n_lines):
    def work(sizes, n_lines):
        table = pedigrees.simulate(sizes)
        y, kernel = trial(table, n_lines), kernels.pedigree(table, dense=False)
        tracemalloc.start()
        fit = fa.fit(y, cov.trial(kernel))
        fit.blup(0), fit.predict({"line": ["L0", "L700"]}, kernels={"line": kernel}).std
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    work([500, 1500], min(n_lines, 1500))  # Compiling allocates too.
    assert work([1000, 5000, 8000, 6000], n_lines) < 4 * 6000**2
