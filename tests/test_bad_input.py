"""Bad input is named, and no error or warning of NumPy, SciPy or Numba reaches a user."""

import warnings

import numpy as np
import pytest
import simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import generators, masks, shapes

import fastarray as fa
from fastarray import cov, mean

Y = simulate.replicates((12, 3, 2))
LOPSIDED = np.eye(3) + 0.25 * np.eye(3, k=1)

REFUSALS = [
    (lambda: fa.fit(np.where(Y[4, 2, 1] == Y, -np.inf, Y)), r"infinite at \(4, 2, 1\).*NaN"),
    (lambda: fa.fit(Y[:0]), r"empty.*\(0, 3, 2\)"),
    (lambda: fa.fit(Y[:, :0]), "empty"),
    (lambda: fa.fit(1.0), "at least one axis"),
    (lambda: fa.fit(Y * np.nan), "no observed cell"),
    (lambda: fa.fit(Y * 1j), "real numbers"),
    (lambda: fa.fit([["a", "b"]]), "real numbers"),
    (lambda: fa.fit([[1.0, 2.0], [3.0]]), "real numbers"),
    (lambda: fa.fit(Y[:1]), "Axis 0 holds the replicates"),
    (lambda: fa.fit(np.ones((5, 2))), "fits every observed cell exactly"),
    (lambda: fa.fit(Y, {3: cov.Identity()}), "Unknown axis 3.*0, 1, 2"),
    (lambda: fa.fit(Y, {"env": cov.Identity()}), "Unknown axis 'env'"),
    (lambda: fa.fit(Y, {(1, -2): cov.Identity()}), "twice"),
    (lambda: fa.fit(Y, {1: cov.AR1(), (1, 2): cov.AR1()}), "axis 1 two structures"),
    (lambda: fa.fit(Y, {1: np.eye(3)}), "axis 1 must be a structure"),
    (lambda: fa.fit(Y, {1: cov.AR1}), "axis 1 must be a structure"),
    (lambda: fa.fit(Y, cov.AR1()), "must be a dict"),
    (lambda: fa.fit(Y, []), "must be a dict"),
    (lambda: fa.fit(Y, {1: cov.Kernel(np.eye(4))}), "axis 1 is 4 × 4.* 3 levels"),
    (lambda: fa.fit(Y, {1: cov.KernelMix([np.eye(3), np.eye(2)])}), "axis 1 is 2 × 2"),
    (lambda: fa.fit(Y, {1: cov.Kernel(np.ones((3, 5)))}), r"square.*\(3, 5\)"),
    (lambda: fa.fit(Y, {1: cov.Kernel(LOPSIDED)}), "not symmetric.*0.25"),
    (lambda: fa.fit(Y, {1: cov.Kernel(1 - np.eye(3))}), "not positive semidefinite.* -1 to 2"),
    (lambda: fa.fit(Y, {1: cov.Kernel(np.diag([1, np.nan, 1]))}), "row 1, column 1"),
    (lambda: fa.fit(Y, {1: cov.Fixed(np.ones((3, 3)))}), "singular.*noise"),
    (lambda: fa.fit(Y, {1: cov.KernelMix([])}), "at least one kernel"),
    (lambda: fa.fit(Y, {1: cov.FactorAnalytic(4)}), "3 observed levels of axis 1"),
    (lambda: fa.fit(Y, {1: cov.FactorAnalytic(0)}), "rank"),
    (lambda: fa.fit(Y, {1: cov.Unstructured(-1)}), "shrinkage"),
    (lambda: fa.fit(Y, {1: cov.AR1(positions=[1, 2])}), "needs 3 finite positions"),
    (lambda: fa.fit(Y, {1: cov.AR1(positions=[1, 2, 1])}), "repeated positions"),
    (lambda: fa.fit(Y, mean=Y.mean(axis=0)), "mean must be a term"),
    (lambda: fa.fit(Y, mean=mean.Cells([5])), "Unknown axis 5"),
    (lambda: fa.fit(Y, mean=mean.Regression(np.ones((11, 2)), [1])), r"needs \(12, q\)"),
    (lambda: fa.fit(Y, mean=mean.Regression(np.ones((12, 2, 1)), [], 1)), r"needs \(12, 3, q\)"),
    (lambda: fa.fit(Y, mean=mean.Regression(np.zeros(12), [1])), "zero throughout"),
    (lambda: fa.fit(Y, mean=mean.Growth({1: np.ones((4, 1))})), r"axis 1 .*needs \(3, q\)"),
    (lambda: fa.fit(Y, mean=mean.Parafac(1), method="reml"), "linear mean"),
    (lambda: fa.fit(Y[:, 0, 0], mean=mean.Parafac(1)), "axes after the first"),
    (lambda: fa.fit(Y, [{}, {}], method="flipflop"), "one Kronecker term"),
    (lambda: fa.fit(Y, method="em"), "method must be one of"),
    (lambda: fa.fit(Y, solver="fast"), "solver must be one of"),
    (lambda: fa.fit(Y, tol=np.nan), "tol"),
    (lambda: fa.fit(Y, max_iter=-1), "max_iter"),
    (lambda: fa.fit(Y, threads=0), "threads"),
    (lambda: fa.fit(Y).covariance.factor(1, term=1), "no term 1"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusal_names_the_fault(call, message):
    with pytest.raises(ValueError, match=message) as refusal:
        call()
    assert isinstance(refusal.value, fa.InputError)


def any_structure(size, rng):
    kernel = [
        np.ones((size, size)),
        np.eye(size),
        np.zeros((size, size)),
        simulate.kernel(size, rng, 2),
    ][rng.integers(4)]
    own_variances = bool(rng.integers(2))
    return rng.choice(
        [
            cov.Identity(),
            cov.Diagonal(),
            cov.Unstructured(),
            cov.Unstructured(shrinkage=1),
            cov.Kernel(kernel),
            cov.Fixed(kernel),
            cov.KernelMix([kernel, simulate.kernel(size, rng)]),
            cov.AR1(own_variances),
            cov.AR1(own_variances, rng.random(size)),
            cov.CompoundSymmetry(own_variances),
            cov.Toeplitz(own_variances),
            cov.FactorAnalytic(1),
        ]
    )


def any_mean(shape, rng):
    axes = np.flatnonzero(rng.random(len(shape)) < 0.4).tolist()
    x = rng.integers(0, 3, (shape[0], 2))
    linear = [mean.Cells(axes), mean.Additive(axes), mean.Regression(x, axes), mean.Growth({0: x})]
    return rng.choice([None, mean.Zero(), mean.Parafac(int(rng.integers(1, 3))), *linear])


def any_values(shape, rng):
    noise = rng.normal(size=shape)
    repeated = rng.normal(size=[rng.choice([size, 1]) for size in shape]) + np.zeros(shape)
    sparse = noise * (rng.random(shape) < 0.2)
    return rng.choice(
        [noise, noise, np.sign(noise), sparse, repeated, repeated + 1e-9 * noise, noise**9]
    )


def degenerate_problem(shape, missing, rng):
    y = np.where(missing, np.nan, any_values(shape, rng))
    model = [
        {k: any_structure(size, rng) for k, size in enumerate(shape) if rng.random() < 0.7}
        for _ in range(rng.choice([1, 1, 2]))
    ]
    return y, model, any_mean(shape, rng), rng.choice(["ml", "ml", "reml", "flipflop"])


def assert_fitted_or_refused(y, model, own_mean, method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", fa.DataWarning)
        warnings.simplefilter("ignore", fa.ConvergenceWarning)
        try:
            fit = fa.fit(y, model, own_mean, method=method, max_iter=30)
        except fa.InputError:
            return
        filled, std = fit.impute(return_std=True)
        assert np.isfinite([fit.loglik, fit.aic, fit.bic]).all()
        assert np.isfinite(fit.covariance.dense()).all()
        for term in fit.coef:
            assert not np.isinf(np.concatenate(term) if isinstance(term, list) else term).any()
    assert np.array_equal(filled[~np.isnan(y)], y[~np.isnan(y)])
    assert fit.warnings or (fit.converged and np.isfinite([filled, std]).all())
    assert method == "flipflop" or (np.diff(fit.history) >= 0).all()


@settings(max_examples=120)
@given(shapes(range(1, 4), 40, longest=5), generators, st.data())
def test_degenerate_problems_are_fitted_or_refused(shape, rng, data):
    missing = data.draw(masks(shape, (0.0, 0.2, 0.6)))
    assert_fitted_or_refused(*degenerate_problem(shape, missing, rng))


def test_variances_that_collapse_in_the_first_step_give_no_runtime_warning():
    y = np.array(
        [
            3.802302784278073e-09,
            -6.075752984593632e-09,
            -25.450013408109676,
            0.6018477535533919,
            -0.1054559605924974,
        ]
    )
    assert_fitted_or_refused(y, {0: cov.CompoundSymmetry(heterogeneous=True)}, None, "ml")


@pytest.mark.parametrize("size", [1e-300, 1e-160, 1e-100, 1e100, 1e160, 1e300])
def test_extreme_magnitudes_are_fitted_or_refused(size):
    assert_fitted_or_refused(size * simulate.replicates((12, 3, 2), 0.1), None, None, "ml")
