"""Comparisons of a fit with the dense oracle, which several test files share."""

import warnings
from functools import reduce

import numpy as np
import oracle
from numpy.testing import assert_allclose

import fastarray as fa


def fit_to_any_boundary(*args, **options):
    """`fa.fit`, for small samples whose maximum may well lie on a boundary.

    A short axis may also have more factors than it can show, which leaves the matrix sound.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit converged on the boundary", fa.DataWarning)
        warnings.filterwarnings("ignore", ".*more parameters than its matrix has", fa.DataWarning)
        return fa.fit(*args, **options)


def cells_design(shape, axes):
    """The design with a column for each combination of levels of ascending `axes`."""
    return reduce(
        np.kron, [np.eye(m) if k in axes else np.ones((m, 1)) for k, m in enumerate(shape)]
    )


def default_design(shape):
    return cells_design(shape, range(1, len(shape)))


def assert_close(actual, expected, tolerance=1e-8):
    """Equal shapes, and equal values within `tolerance` of the largest one or of 1."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    size = np.nanmax(np.append(np.abs(expected), 1.0))
    assert_allclose(actual, expected, rtol=0, atol=tolerance * size)


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def numeric_derivatives(function, point, step=1e-5):
    """Central differences, stacked along a new first axis."""
    moves = step * np.eye(len(point))
    slopes = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.reshape(slopes, (len(point), *np.shape(function(point))))


def assert_agrees_with_oracle(fit, y, design=None):
    """The log-likelihood and the imputations are those of the reported mean and covariance."""
    v = fit.covariance.dense()
    if fit.method == "reml":
        design = default_design(y.shape) if design is None else design
        expected = oracle.profile_loglik(y, design, v, "reml")
    else:
        expected = oracle.loglik(y, fit.mean, v)
    assert_allclose(fit.loglik, expected, rtol=0, atol=1e-8)
    for ours, theirs in zip(
        fit.impute(return_std=True), oracle.conditional(y, fit.mean, v), strict=True
    ):
        assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def oracle_parameters(fit, shape, families):
    """The fitted covariance in the oracle's parameters, and their map to V.

    `families` is shaped like ``cov``, with the same defaults.
    """
    terms = []
    for index, given in enumerate(families if isinstance(families, list) else [families]):
        taken = {axis for key in given for axis in np.atleast_1d(key)}
        rest = [axis for axis in range(len(shape)) if axis not in taken]
        own = given | {axis: oracle.unstructured if axis else oracle.identity for axis in rest}
        factors = {key: (own[key], fit.covariance.factor(key, index)) for key in own}
        terms.append((fit.covariance.scales[index], factors))
    start, build = oracle.parameterise(shape, terms)
    # This also shows that each factor belongs to its family.
    assert_close(build(start), fit.covariance.dense())
    return start, build


def assert_is_maximum(fit, y, families, design=None):
    """A general optimiser started from the fit gains less than 1e-3."""
    design = default_design(y.shape) if design is None else design
    start, build = oracle_parameters(fit, y.shape, families)

    def objective(p):
        return oracle.profile_loglik(y, design, build(p), fit.method)

    assert fit.converged
    assert (np.diff(fit.history) >= 0).all()
    assert -1e-6 < objective(start) + oracle.gain(objective, start) - fit.loglik < 1e-3


def use_blocks(monkeypatch):
    """Leave the solver for blocks and factors without a rival, wherever it applies."""

    def refuse(*_):
        raise fa.InputError("no general solver")

    monkeypatch.setattr("fastarray.solvers.blocks.cost.choose_plan", refuse)


def term_matrices(fit, shape):
    """Each term's dense covariance, from what the fit reports."""
    cov = fit._estimate.cov
    return [
        scale
        * oracle.kron(shape, {c.axes: fit.covariance.factor(c.axes, t) for c in cov.of_term(t)})
        for t, scale in enumerate(fit.covariance.scales)
    ]


def expected_blups(y, design, v, signal, averaging, centring):
    """Values, standard deviations and reliabilities; `averaging` is (rows, cells)."""
    values, errors = oracle.blup(y, design, v, signal)
    contrasts = centring @ averaging
    variances, priors = (np.diag(contrasts @ own @ contrasts.T) for own in (errors, signal))
    return averaging @ values, np.sqrt(variances), np.clip(1 - variances / priors, 0, 1)
