"""Standard errors and intervals of the covariance, against dense computations."""

import numpy as np
import oracle
import pandas as pd
import pytest
import simulate
from checks import default_design, numeric_derivatives
from numpy.testing import assert_allclose
from scipy import linalg, stats

import fastarray as fa
from fastarray import cov, mean

NUMBERS = ["std_error", "lower", "upper"]


def dense_spread(y, x, build, point):
    """The inverse of the average information, ½ y'P V_i P V_j P y."""
    seen = ~np.isnan(y.ravel())
    inverse, x = np.linalg.inv(build(point)[np.ix_(seen, seen)]), x[seen]
    projector = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    changes = numeric_derivatives(build, point)[:, seen][:, :, seen] @ projector @ y.ravel()[seen]
    return np.linalg.inv(changes @ projector @ changes.T / 2)


def delta_errors(function, point, spread):
    jacobian = numeric_derivatives(function, point)
    return np.sqrt(np.sum(jacobian * (spread @ jacobian), axis=0))


def unstructured(entries):
    """From the variances after the first, then the covariances by row."""
    size = int(np.sqrt(2 * len(entries) + 2))
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size, 1)] = entries[size - 1 :]
    return matrix + matrix.T + np.diag([1, *entries[: size - 1]])


def correlations_of(matrix):
    deviations = np.sqrt(matrix.diagonal())
    return (matrix / np.outer(deviations, deviations))[np.triu_indices(len(matrix), 1)]


def free_rows(fit):
    table = fit.covariance_table()
    return table[table["note"] != "fixed by the model"]


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_separable_parameters_and_correlations(method):
    y = simulate.replicates((40, 3, 2), 0.3)
    fit = fa.fit(y, method=method, tol=1e-10)

    def build(p):
        return p[0] * oracle.kron(y.shape, {1: unstructured(p[1:6]), 2: unstructured(p[6:])})

    table = free_rows(fit)
    point = table["estimate"].to_numpy()
    assert_allclose(build(point), fit.covariance.dense(), rtol=1e-9)
    spread = dense_spread(y, default_design(y.shape), build, point)
    assert_allclose(table["std_error"], np.sqrt(spread.diagonal()), rtol=1e-5)

    found, rho = fit.correlations(1, level=0.9), correlations_of(unstructured(point[1:6]))
    errors = delta_errors(lambda p: correlations_of(unstructured(p[1:6])), point, spread)
    half = stats.norm.ppf(0.95) * errors / (1 - rho**2)
    expected = [rho, errors, np.tanh(np.arctanh(rho) - half), np.tanh(np.arctanh(rho) + half)]
    assert list(found.index) == [(0, 1), (0, 2), (1, 2)]
    assert_allclose(found[["estimate", *NUMBERS]].T, expected, rtol=1e-5, atol=1e-7)


def test_errors_approach_those_of_the_numerical_hessian():
    y = simulate.replicates((2000, 2, 2), 0.3)
    fit = fa.fit(y)
    rows = (y - fit.mean).reshape(len(y), 4)
    patterns = [p for p in np.unique(np.isfinite(rows), axis=0) if p.any()]
    groups = [(p, rows[(np.isfinite(rows) == p).all(axis=1)][:, p]) for p in patterns]

    def loglik(p):
        v = p[0] * np.kron(unstructured(p[1:3]), unstructured(p[3:]))
        return sum(
            stats.multivariate_normal(cov=v[np.ix_(s, s)]).logpdf(r).sum() for s, r in groups
        )

    table = free_rows(fit)
    hessian = numeric_derivatives(
        lambda p: numeric_derivatives(loglik, p, 1e-4), table["estimate"].to_numpy(), 1e-4
    )
    # The two informations differ by terms of the order of 1/√N.
    assert_allclose(table["std_error"], np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=0.03)


LAGS = linalg.toeplitz(np.arange(4))
FAMILIES = {
    "ar1": (cov.AR1(), lambda p: p[0] ** LAGS),
    "compound": (cov.CompoundSymmetry(), lambda p: np.where(LAGS, p[0], 1)),
    "toeplitz": (cov.Toeplitz(), lambda p: np.append(1, p)[LAGS]),
    "diagonal": (cov.Diagonal(), lambda p: np.diag([1, *p])),
    "heterogeneous": (
        cov.AR1(heterogeneous=True),
        lambda p: p[0] ** LAGS * np.sqrt(np.outer([1, *p[1:]], [1, *p[1:]])),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_structured_parameters(name):
    structure, matrix = FAMILIES[name]
    rng = np.random.default_rng(0)
    y = simulate.hide(simulate.draw([50, 0.6**LAGS], rng), 0.2, rng)
    table = free_rows(fa.fit(y, {1: structure}, method="reml", tol=1e-10))
    spread = dense_spread(
        y,
        default_design(y.shape),
        lambda p: p[0] * np.kron(np.eye(50), matrix(p[1:])),
        table["estimate"].to_numpy(),
    )
    assert_allclose(table["std_error"], np.sqrt(spread.diagonal()), rtol=1e-5)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_factor_analytic_correlations_ignore_the_redundant_parameters():
    rng = np.random.default_rng(0)
    y = simulate.hide(simulate.draw([150, 0.5 + 0.5 * np.eye(3)], rng), 0.2, rng)
    # One factor for three levels is the unstructured model again.
    tables = [
        fa.fit(y, {1: s}, tol=1e-12).correlations(1)
        for s in (cov.FactorAnalytic(1), cov.Unstructured())
    ]
    assert_allclose(tables[0][NUMBERS], tables[1][NUMBERS], rtol=1e-4)


def test_loadings_of_two_factors_have_the_errors_of_their_rotation():
    rng = np.random.default_rng(0)
    loadings = np.column_stack([np.linspace(1.5, 1, 6), [0.9, -0.8, 0.7, -0.7, 0.6, -0.6]])
    y = simulate.draw([100, loadings @ loadings.T + np.eye(6)], rng)
    fit = fa.fit(y, {1: cov.FactorAnalytic(2)}, tol=1e-10)
    point = fit.covariance_table()["estimate"].to_numpy()

    def matrix(p):
        return p[0] * (p[1:13].reshape(6, 2) @ p[1:13].reshape(6, 2).T + np.diag(p[13:]))

    def constraints(p):
        standardised = p[1:13].reshape(6, 2) / y.std(axis=0)[:, None]
        return np.array([matrix(p)[0, 0] / p[0] - 1, standardised[:, 0] @ standardised[:, 1]])

    assert_allclose(constraints(point), 0, atol=1e-7)
    free = linalg.null_space(numeric_derivatives(constraints, point).T)
    spread = dense_spread(
        y,
        default_design(y.shape),
        lambda q: np.kron(np.eye(100), matrix(point + free @ q)),
        np.zeros(17),
    )
    errors = np.sqrt((free @ spread @ free.T).diagonal())
    assert_allclose(fit.covariance_table()["std_error"], errors, rtol=1e-5)


def test_weights_of_a_mix_of_kernels():
    rng = np.random.default_rng(0)
    first, second = simulate.kernel(70, rng, 10), 4 * simulate.kernel(70, rng, 10)
    y = simulate.draw([first + second / 4 + np.eye(70), 3], rng)
    model = {0: cov.KernelMix([first, second], products=False), 1: cov.Identity()}
    table = free_rows(fa.fit(y, model, tol=1e-10))

    def build(p):
        return p[0] * np.kron(p[1] * first + (1 - p[1]) * second + p[2] * np.eye(70), np.eye(3))

    spread = dense_spread(
        y, default_design(y.shape), build, table["estimate"].to_numpy()[[0, 1, 3]]
    )
    assert_allclose(table["std_error"], np.sqrt(spread.diagonal())[[0, 1, 1, 2]], rtol=1e-5)


def variance_among(kinship, y):
    """The expected variance of the observed lines about their own mean."""
    own = kinship[np.ix_(*[np.isfinite(y).any(axis=1)] * 2)]
    centring = np.eye(len(own)) - 1 / len(own)
    return np.trace(centring @ own) / len(own)


def test_heritability_of_a_kernel():
    y, kinship = simulate.trial((80, 2), 0.2, rank=20)
    kinship = 3 * kinship
    fit = fa.fit(y, {0: cov.Kernel(kinship)}, method="reml", tol=1e-10)
    point = free_rows(fit)["estimate"].to_numpy()

    def build(p):
        return p[0] * np.kron(kinship + p[1] * np.eye(80), unstructured(p[2:]))

    spread, table = dense_spread(y, default_design(y.shape), build, point), fit.heritability()
    assert_allclose(free_rows(fit)["std_error"], np.sqrt(spread.diagonal()), rtol=1e-5)
    signal = variance_among(kinship, y)
    assert_allclose(table["estimate"], signal / (signal + point[1]))
    slope = signal / (signal + point[1]) ** 2
    assert_allclose(table["std_error"], slope * np.sqrt(spread[1, 1]), rtol=1e-5)


def test_heritabilities_and_genetic_correlation_of_a_sum():
    y, kinship = simulate.trial((100, 2), 0.2, rank=30)
    frame = pd.DataFrame(y, columns=pd.Index(["height", "yield"], name="trait"))
    fit = fa.fit(frame, [{0: cov.Fixed(kinship)}, {}], method="reml", tol=1e-10)
    point = free_rows(fit)["estimate"].to_numpy()

    def parts(p):
        return p[0] * unstructured(p[1:3]), p[3] * unstructured(p[4:])

    def shares(p):
        genetic = parts(p)[0].diagonal() * variance_among(kinship, y)
        return genetic / (genetic + parts(p)[1].diagonal())

    spread = dense_spread(
        y,
        default_design(y.shape),
        lambda p: np.kron(kinship, parts(p)[0]) + np.kron(np.eye(100), parts(p)[1]),
        point,
    )
    table = fit.heritability()
    assert list(table.index) == ["height", "yield"]
    assert_allclose(table["estimate"], shares(point))
    assert_allclose(table["std_error"], delta_errors(shares, point, spread), rtol=1e-5)
    assert ((table["lower"] > 0) & (table["upper"] < 1)).all()
    for term in (0, 1):
        found = fit.correlations("trait", term)
        errors = delta_errors(lambda p, t=term: correlations_of(parts(p)[t]), point, spread)
        assert list(found.index) == [("height", "yield")]
        assert_allclose(found["std_error"], errors, rtol=1e-5)


def test_errors_follow_the_units():
    y = simulate.replicates((40, 3), 0.2)
    plain, scaled = (fa.fit(y * units, tol=1e-10) for units in (1, np.array([1e-3, 1, 1e3])))
    assert_allclose(scaled.correlations(1)[NUMBERS], plain.correlations(1)[NUMBERS], rtol=1e-5)
    assert_allclose(scaled.coef_table()["t"], plain.coef_table()["t"], rtol=1e-5)


def test_a_penalised_fit_has_errors():
    y = simulate.replicates((15, 4), 0.2)
    table = fa.fit(y, {1: cov.Unstructured(shrinkage=5)}).correlations(1)
    assert (table["std_error"] > 0).all()


def test_bad_requests():
    y = simulate.replicates((20, 3, 2), 0.1)
    fit = fa.fit(y)
    for call, message in [
        (fit.heritability, "needs a kernel"),
        (lambda: fit.correlations(5), "Unknown axis"),
        (lambda: fit.correlations(1, term=1), "no term 1"),
        (lambda: fit.correlations((1, 2)), "no factor"),
        (lambda: fit.coef_table(3), "no term 3"),
        (lambda: fit.coef_table(level=95), "between 0 and 1"),
        (lambda: fit.covariance_table(level=0.0), "between 0 and 1"),
        (fa.fit(y, mean=mean.Zero()).coef_table, "no linear term"),
        (fa.fit(y, method="flipflop").covariance_table, "flip-flop"),
    ]:
        with pytest.raises(fa.InputError, match=message):
            call()
