"""`Fit.pca` against a dense eigendecomposition."""

import numpy as np
import oracle
import pytest
import simulate
import xarray as xr
from numpy.testing import assert_allclose

import fastarray as fa
from fastarray import cov, mean
from fastarray.inference import components

pytestmark = pytest.mark.filterwarnings("ignore:The fit converged on the boundary")


def vectors_of(pca):
    return np.array([np.ravel(pca.component(i)) for i in range(len(pca.variances))]).T


def assert_eigenpairs(pca, v):
    values, vectors = np.linalg.eigvalsh(v)[::-1][: len(pca.variances)], vectors_of(pca)
    assert_allclose(pca.variances, values, rtol=1e-9)
    assert_allclose(pca.explained_ratio, values / v.trace(), rtol=1e-9)
    assert_allclose(v @ vectors, vectors * values, atol=1e-8)
    assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-8)


@pytest.mark.parametrize("n", [1, 7, 24])
@pytest.mark.parametrize(
    "structure",
    [None, {1: cov.AR1(), 2: cov.Identity(), 3: cov.Diagonal()}, {(3, 1): cov.Unstructured()}],
    ids=["unstructured", "structured", "joined"],
)
def test_one_term(structure, n):
    fit = fa.fit(simulate.replicates((25, 4, 3, 2), 0.2), structure)
    assert fit.pca(n).component(0).shape == (4, 3, 2)
    assert_eigenpairs(fit.pca(n), fit.covariance.dense()[:24, :24])


@pytest.mark.parametrize("largest_dense", [1500, 0], ids=["dense", "lanczos"])
@pytest.mark.parametrize("last", [cov.Unstructured(), cov.Identity()], ids=["distinct", "repeated"])
def test_a_sum(monkeypatch, largest_dense, last):
    monkeypatch.setattr(components, "_LARGEST_DENSE", largest_dense)
    y, kinship = simulate.trial((25, 5, 5), rank=8)
    fit = fa.fit(y, [{0: cov.Fixed(2 * kinship), 2: last}, {2: last}])
    # The covariance of one line, averaged over the lines.
    v = np.einsum("iaib->ab", fit.covariance.dense().reshape(25, 25, 25, 25)) / 25
    assert_eigenpairs(fit.pca(7), v)
    genetic = 2 * fit.covariance.scales[0] * np.kron(*map(fit.covariance.factor, (1, 2)))
    assert_eigenpairs(fit.pca(3, term=0), genetic)
    with pytest.raises(fa.InputError, match="term="):
        fit.pca(2).loadings(1)


def test_lanczos_finds_every_copy_of_an_eigenvalue():
    spectrum = np.repeat(np.linspace(1, 2, 40), 6)
    values = components._lanczos(lambda rows: rows * spectrum, len(spectrum), 8)[0]
    assert_allclose(np.sort(values)[-8:], spectrum[-8:])


def test_the_full_spectrum_is_never_formed():
    spectra = [0.5 ** (np.arange(1000) * step) for step in (1.0, 1.1, 1.25, 9.0, 9.0, 9.0)]
    found = [index[:3] for index in components.leading_products(spectra, 6)]
    assert found == [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0), (1, 1, 0)]


def test_components_are_products_of_loadings():
    fit = fa.fit(simulate.replicates((30, 4, 3)))
    pca = fit.pca(5)
    products = np.einsum("in,jn->ijn", pca.loadings(1), pca.loadings(2))
    assert_allclose(products.reshape(12, 5), vectors_of(pca))
    leading = np.linalg.eigh(fit.covariance.factor(1))[1][:, -1]
    assert_allclose(pca.loadings(1)[:, 0], leading * np.sign(leading[np.abs(leading).argmax()]))


@pytest.mark.parametrize("with_kernel", [False, True])
def test_scores_of_incomplete_arrays(with_kernel):
    y, kinship = simulate.trial((30, 3, 2), 0.3, rank=10)
    fit = fa.fit(y, {0: cov.Kernel(kinship)} if with_kernel else None)
    pca, v = fit.pca(3), fit.covariance.dense()
    filled = oracle.conditional(y, fit.mean, v)[0] - fit.mean
    assert_allclose(pca.transform(), filled.reshape(30, 6) @ vectors_of(pca), atol=1e-9)

    new = simulate.replicates((4, 3, 2), 0.4, seed=1)
    new[2] = np.nan
    one = np.einsum("iaib->ab", v.reshape(30, 6, 30, 6)) / 30
    filled = oracle.conditional(new, fit.mean, np.kron(np.eye(4), one))[0] - fit.mean
    assert_allclose(pca.transform(new), filled.reshape(4, 6) @ vectors_of(pca), atol=1e-9)


def test_scores_with_covariates():
    y, x = simulate.replicates((30, 3, 2)), np.random.default_rng(1).normal(size=(30, 2))
    pca = fa.fit(y, mean=mean.Growth({0: x})).pca(2)
    assert_allclose(pca.transform(y[:4], mean=mean.Growth({0: x[:4]})), pca.transform()[:4])
    with pytest.raises(fa.InputError, match="needs covariates"):
        pca.transform(y[:4])


def test_labels():
    coords = {"sample": range(100, 130), "site": list("abc"), "band": ["red", "blue"]}
    y = xr.DataArray(simulate.replicates((30, 3, 2), 0.2), coords)
    pca = fa.fit(y).pca(2)
    assert pca.component(0).dims == ("site", "band")
    assert list(pca.loadings("band").index) == ["red", "blue"]
    shuffled = y[5:8, ::-1].transpose("band", "sample", "site")
    xr.testing.assert_allclose(pca.transform(shuffled), pca.transform()[5:8])


def test_a_level_without_data_has_no_loading():
    y = simulate.replicates((30, 4, 2))
    y[:, 1] = np.nan
    with pytest.warns(fa.DataWarning, match="No observation"):
        pca = fa.fit(y).pca(6)
    expected = fa.fit(y[:, [0, 2, 3]]).pca(6)
    assert not pca.loadings(1)[1].any()
    assert_allclose(pca.explained_ratio, expected.explained_ratio, rtol=1e-6)
    assert_allclose(pca.transform(), expected.transform(), atol=1e-6)


def test_bad_requests():
    y = simulate.replicates((20, 3, 2))
    fit = fa.fit(y)
    for call, message in [
        (lambda: fit.pca(0), "at least 1"),
        (lambda: fit.pca(0.9), "whole number"),
        (lambda: fit.pca(7), "only 6 components"),
        (lambda: fit.pca(2, term=1), "no term 1"),
        (lambda: fit.pca(2).component(2), "no component 2"),
        (lambda: fit.pca(2).loadings(0), "separate over axis 1 and axis 2"),
        (lambda: fit.pca(2).transform(y[0]), r"needs \(n, 3, 2\)"),
        (lambda: fa.fit(y[:, 0, 0]).pca(1), "other axes"),
    ]:
        with pytest.raises(fa.InputError, match=message):
            call()
