"""One battery for every form of factor, against its dense matrix."""

from dataclasses import dataclass

import numpy as np
import pytest
import simulate
from checks import assert_close, numeric_derivatives

from fastarray.factors import (
    DenseFactor,
    DiagonalFactor,
    Factor,
    FeatureFactor,
    Features,
    IdentityFactor,
    KnownMatrix,
    LowRankFactor,
    MarkovFactor,
    RidgeFactor,
)

# Each form gives a path of (factor, dense matrix) through the matrices that it can hold.


def dense(size, rng):
    first, move = simulate.covariance(size, rng), simulate.covariance(size, rng)
    return lambda t: (DenseFactor(first + t * move), first + t * move)


def diagonal(size, rng):
    first, move = rng.uniform(0.5, 2, (2, size))
    return lambda t: (DiagonalFactor(first + t * move), np.diag(first + t * move))


def identity(size, rng):
    move = rng.normal(size=size)
    return lambda t: (
        DiagonalFactor(1 + t * move) if t else IdentityFactor(size),
        np.diag(1 + t * move),
    )


def ridge(size, rng):
    kernel = simulate.kernel(size, rng, rank=3)
    known = KnownMatrix(kernel)
    return lambda t: (
        RidgeFactor(known, 1.5 - t, 0.4 + 2 * t),
        (1.5 - t) * kernel + (0.4 + 2 * t) * np.eye(size),
    )


def low_rank(size, rng, least=0.5):
    loadings, move = rng.normal(size=(2, size, min(size, 2)))
    specific = np.append(least, rng.uniform(0.5, 2, size - 1))

    def at(t):
        own, rest = loadings + t * move, specific * (1 + t)
        return LowRankFactor(own, rest), own @ own.T + np.diag(rest)

    return at


def heywood_case(size, rng):
    return low_rank(size, rng, least=1e-13)


def features(size, rng):
    values = rng.normal(size=(size, 3))
    kernel = Features(values)
    return lambda t: (
        FeatureFactor(kernel, 1.5 - t, 0.4 + 2 * t),
        (1.5 - t) * values @ values.T + (0.4 + 2 * t) * np.eye(size),
    )


def negative_ones(size, rng):
    kernel = Features.ones(size)
    return lambda t: (FeatureFactor(kernel, t - 0.1, 1.1 - t), t - 0.1 + (1.1 - t) * np.eye(size))


def markov(size, rng, shuffled=False):
    deviations, moves = rng.uniform(0.5, 2, size), rng.normal(size=(2, size))
    links = np.array([0.8, -0.6, -0.3, 0.0, 0.5])[: size - 1]
    order = np.roll(np.arange(size), 2) if shuffled else np.arange(size)

    def at(t):
        own, linked = deviations + t * moves[0], links + t * moves[1, 1:]
        matrix = np.empty((size, size))
        for i, j in np.ndindex(size, size):
            matrix[order[i], order[j]] = own[i] * own[j] * linked[min(i, j) : max(i, j)].prod()
        return MarkovFactor(own, linked, order), matrix

    return at


def shuffled_markov(size, rng):
    return markov(size, rng, shuffled=True)


FORMS = [dense, diagonal, identity, ridge, markov, shuffled_markov]
FORMS += [low_rank, heywood_case, features, negative_ones]


@dataclass
class Case:
    factor: Factor
    matrix: np.ndarray
    precision: np.ndarray
    # One direction, in the factor's coordinates and as a matrix.
    tangent: np.ndarray
    change: np.ndarray
    rng: np.random.Generator

    def assert_is_gradient(self, gradient, expected):
        assert_close(np.vdot(gradient, self.tangent), np.vdot(expected, self.change), 1e-7)
        assert_close(self.factor.trace(gradient), np.vdot(expected, self.matrix))

    def stack(self, axis, leading=2):
        shape = [leading, 3, 4]
        shape.insert(axis, self.factor.size)
        return self.rng.normal(size=shape)


@pytest.fixture(params=[1, 2, 6])
def size(request):
    return request.param


@pytest.fixture(params=FORMS)
def case(request, size):
    rng = np.random.default_rng(size)
    path, here = request.param(size, rng), np.zeros(1)
    factor, matrix = path(0.0)
    tangent = numeric_derivatives(lambda t: path(t[0])[0].coordinates(), here, 1e-6)[0]
    change = numeric_derivatives(lambda t: path(t[0])[1], here, 1e-6)[0]
    return Case(factor, matrix, np.linalg.inv(matrix), tangent, change, rng)


def along(matrix, x, axis):
    return np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)


def test_summaries(case):
    assert_close(case.factor.dense(), case.matrix)
    assert_close(case.factor.diagonal(), case.matrix.diagonal())
    assert_close(case.factor.logdet(), np.linalg.slogdet(case.matrix)[1])
    # A form may average before or after it multiplies, whichever is cheap.
    variances, precisions = case.matrix.diagonal(), case.precision.diagonal()
    averages = [np.mean(variances * precisions), variances.mean() * precisions.mean()]
    assert np.isclose(case.factor.inflation(), averages).any()


def test_parts(case, size):
    rows, columns = case.rng.integers(size, size=9), case.rng.integers(size, size=4)
    assert_close(case.factor.block(rows, columns), case.matrix[np.ix_(rows, columns)])
    for levels in (np.arange(size)[::2], np.arange(size)[size // 2 :], case.rng.permutation(size)):
        assert_close(case.factor.inverse_block(levels), case.precision[np.ix_(levels, levels)])
        part, expected = case.factor.take(levels), case.matrix[np.ix_(levels, levels)]
        assert_close(part.dense(), expected)
        assert_close(part.logdet(), np.linalg.slogdet(expected)[1])


@pytest.mark.parametrize("method", ["multiply", "solve"])
def test_products_apart_and_in_place(case, method):
    for axis in range(4):
        x = case.stack(axis)
        expected = 2.5 * along(case.matrix if method == "multiply" else case.precision, x, axis)
        for out in (np.full(x.shape, np.nan), x):
            getattr(case.factor, method)(x, axis, out, 2.5)
            assert_close(out, expected)


def test_colour_multiplies_by_a_square_root(case, size):
    root = np.eye(size)
    case.factor.colour(root, 0)
    assert_close(root @ root.T, case.matrix)


def test_outer_products_are_gradients(case):
    for axis in (1, 2, 3):
        a, b = case.stack(axis), case.stack(axis)
        others = [k for k in range(4) if k != axis]
        expected = np.tensordot(a, b, (others, others))
        case.assert_is_gradient(case.factor.outer(a, b, axis), expected)
        case.assert_is_gradient(case.factor.outer_solved(a, b, axis), case.precision @ expected)


def test_projections_are_gradients(case, size):
    factor, precision = case.factor, case.precision
    case.assert_is_gradient(factor.logdet_gradient(), precision)
    for levels in (np.arange(size), np.flatnonzero(np.arange(size) % 3 != 1)):
        part, whole = simulate.covariance(len(levels), case.rng), np.zeros((size, size))
        whole[np.ix_(levels, levels)] = part
        case.assert_is_gradient(factor.project(part, levels), whole)
        pulled = factor.sandwich(factor.project_scatter(part, levels))
        case.assert_is_gradient(pulled, precision @ whole @ precision)
        scatter = factor.expected_scatter(factor.project(part, levels))
        case.assert_is_gradient(factor.sandwich(scatter), precision + whole)


def test_tangents_act_as_their_matrices(case):
    tangents, changes = (np.array([a, -2 * a]) for a in (case.tangent, case.change))
    assert_close(case.factor.tangent_matrices(tangents), changes, 1e-7)
    for axis in (1, 2, 3):
        x = case.stack(axis, leading=1)
        expected = np.concatenate([along(change, x, axis) for change in changes])
        assert_close(case.factor.multiply_tangents(tangents, x, axis), expected, 1e-7)


@pytest.mark.parametrize("axis", [1, 3])
def test_products_in_single_precision(case, axis):
    x = case.stack(axis).astype(np.float32)
    for method, matrix in [("multiply", case.matrix), ("solve", case.precision)] * 3:
        getattr(case.factor, method)(own := x.copy(), axis, own, 0.5)
        assert_close(own, along(0.5 * matrix, x, axis), 1e-5)
    root = np.eye(case.factor.size, dtype=np.float32)
    case.factor.colour(root, 0)
    assert_close(root @ root.T, case.matrix, 1e-5)
    assert_close(
        case.factor.outer(x, x, axis), case.factor.outer(*[x.astype(float)] * 2, axis), 1e-5
    )
