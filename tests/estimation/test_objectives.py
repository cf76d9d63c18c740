"""Each objective gives the value, gradient and curvature of the dense likelihood."""

import dask.array as da
import numpy as np
import oracle
import pytest
import simulate
from checks import assert_close, numeric_derivatives

import fastarray as fa
from fastarray import cov
from fastarray.data.labels import read_data
from fastarray.estimation.chunked import ChunkedObjective
from fastarray.estimation.exact import ExactObjective
from fastarray.estimation.likelihood import Likelihood
from fastarray.estimation.objective import Point
from fastarray.estimation.sampled import SampledObjective


class Problem:
    """A model bound to data, at a point that is neither its start nor its maximum."""

    def __init__(self, y, model):
        with pytest.warns(fa.ConvergenceWarning):
            estimate = fa.fit(y, model, max_iter=1)._estimate
        self.y, self.data, self.cov, self.mean = y, estimate.data, estimate.cov, estimate.mean
        shift = np.random.default_rng(0).uniform(-0.05, 0.05, len(estimate.point.vector))
        self.point = estimate.point.moved(shift)

    def likelihood(self, solver="direct"):
        return Likelihood(self.data, self.cov, self.mean, self.point, solver=solver)

    def matrix(self, theta):
        total = 0.0
        for term in self.cov.terms(theta):
            product = term.scale
            for factor in term.factors.values():
                product = np.kron(product, factor.dense())
            total = total + product
        return total

    def loglik(self, vector):
        point = Point(*np.split(vector, [self.cov.n_theta]))
        return oracle.loglik(self.y, self.mean.value(point.beta), self.matrix(point.theta))

    def gradient(self):
        return numeric_derivatives(self.loglik, self.point.vector)


@pytest.fixture(scope="module")
def replicates():
    return Problem(simulate.replicates((30, 3, 2), 0.2), {1: cov.AR1(True)})


def test_exact_and_chunked_objectives_are_the_dense_one(replicates):
    own = replicates
    chunks = read_data(da.from_array(own.y, (7, 3, 2)))[0]
    for objective in (
        ExactObjective(own.likelihood()),
        ChunkedObjective(chunks, own.cov, own.mean),
    ):
        here = objective.at(own.point)
        assert_close(here.value, own.loglik(own.point.vector))
        assert_close(here.gradient, own.gradient(), 1e-6)
        assert objective.conclude(own.point, here.value) == (here.value, 0.0)
        assert objective.resolution(1e-6) == 1e-6


def test_a_sampled_objective_says_how_well_it_knows_its_value(replicates):
    own = replicates
    objective = SampledObjective(own.likelihood("iterative"))
    value, error = objective.conclude(own.point, 0.0)
    assert 0 < error < 0.5
    assert abs(value - own.loglik(own.point.vector)) < 4 * error
    assert objective.resolution(1e-6) > 1e-3
    assert_close(objective.at(own.point).gradient, own.gradient(), 0.1)


def test_arrays_and_chunks_answer_alike(replicates):
    y, seen = replicates.y, ~np.isnan(replicates.y)
    residuals = np.where(seen, (y - 0.5) / 2, 0.0)
    for data in (replicates.data, read_data(da.from_array(y, (7, 2, 1)))[0]):
        assert data.n_obs == seen.sum()
        assert_close(data.seen_levels((1, 2)), np.arange(6))
        assert_close(data.counts((1, 3, 1)), seen.sum((0, 2), keepdims=True))
        moments = data.moments((1, 1, 2))
        assert_close(moments.means, np.nanmean(y, (0, 1), keepdims=True))
        assert_close(moments.within / moments.counts, np.nanvar(y, (0, 1), keepdims=True))
        scatter = data.scatters(np.full((1, 1, 1), 0.5), np.full((1, 1, 1), 2.0))((1,))
        assert_close(scatter, np.einsum("nia,nja->ij", residuals, residuals))
        assert_close(data.in_memory.values, np.nan_to_num(y))


def sum_of_terms(missing):
    y, kinship = simulate.trial((20, 3), missing)
    terms = [{0: cov.Kernel(kinship), 1: cov.FactorAnalytic(1)}, {}, {1: cov.Diagonal()}]
    return Problem(y, terms)


@pytest.mark.filterwarnings("ignore:The design cannot separate")  # its terms overlap
def test_the_expected_information_of_complete_data_is_fishers(monkeypatch):
    own = sum_of_terms(0.0)
    monkeypatch.setattr(own.cov, "curvature", lambda *_: [])
    objective = ExactObjective(own.likelihood())
    slopes = np.linalg.solve(
        own.matrix(own.point.theta), numeric_derivatives(own.matrix, own.point.theta)
    )
    found = objective.expected_information(objective.at(own.point)).theta
    assert_close(found, np.einsum("aij,bji->ab", slopes, slopes) / 2, 1e-6)


@pytest.mark.filterwarnings("ignore:The design cannot separate")  # its terms overlap
def test_the_average_information_is_the_dense_one():
    own = sum_of_terms(0.2)
    objective, seen = ExactObjective(own.likelihood()), ~np.isnan(own.y).ravel()
    inverse = np.linalg.inv(own.matrix(own.point.theta)[seen][:, seen])
    design = np.tile(np.eye(3), (20, 1))[seen]
    weighted = inverse @ design
    projector = inverse - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    slopes = numeric_derivatives(own.matrix, own.point.theta)[:, seen][:, :, seen]
    columns = slopes @ projector @ own.y.ravel()[seen]
    found = objective.average_information(objective.at(own.point, profile=True)).information()
    assert_close(found, columns @ projector @ columns.T / 2, 1e-6)
