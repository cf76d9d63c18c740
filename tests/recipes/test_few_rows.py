"""Tables of a handful of rows: strong relations are used, and noise is left alone."""

import numpy as np
import pytest
from scipy import stats

import fastarray as fa
from fastarray.cov.grouped import Grouped
from fastarray.data.labels import read_data
from fastarray.recipes.relations import find_relations
from fastarray.recipes.replicates import relations_of
from fastarray.sklearn import ArrayImputer


def _errors(table, n_rows, columns):
    """The squared errors of the imputer and of column means in later rows, standardised."""
    first, later = table[:n_rows].copy(), table[n_rows:]
    first[0, -1] = np.nan
    hidden = np.equal.outer(np.resize(columns, len(later)), np.arange(table.shape[1]))
    filled = ArrayImputer(threads=1).fit(first).transform(np.where(hidden, np.nan, later))
    guesses = filled, np.nanmean(first, axis=0)
    return np.array([np.sum(((g - later) / table.std(axis=0))[hidden] ** 2) for g in guesses])


@pytest.mark.parametrize("shape", [(4, 2), (5, 3), (6, 6), (15, 2)])
def test_an_exact_relation_is_followed_in_any_units(shape):
    rng = np.random.default_rng(0)
    slopes = rng.choice([-1, 1], shape[1]) * 10 ** rng.uniform(-3, 3, shape[1])
    table = rng.normal(3, 1, (shape[0] + 12, 1)) * slopes
    ours, means = _errors(table, shape[0], range(shape[1]))
    assert ours < 1e-4 * means


@pytest.mark.parametrize("shape", [(6, 2), (7, 4), (9, 6)])
def test_one_pair_is_found_among_noise(shape):
    total = np.zeros(2)
    for seed in range(4):
        table = np.random.default_rng(seed).normal(size=(shape[0] + 20, shape[1]))
        table[:, 1] = 0.05 * table[:, 1] - 2 * table[:, 0]
        total += _errors(table, shape[0], [0, 1])
    assert total[0] < 0.01 * total[1]


def test_one_pair_is_found_in_a_wide_table():
    rng = np.random.default_rng(0)
    table = rng.normal(rng.normal(size=60), 1, (30, 60))
    table[:, 1] = 1.5 * table[:, 0] + 0.01 * table[:, 1]
    ours, means = _errors(table, 10, [0, 1])
    assert ours < 0.01 * means


def test_wide_noise_seldom_shows_a_relation():
    tables = np.random.default_rng(0).normal(size=(100, 10, 50))
    assert sum(find_relations(table) is not None for table in tables) <= 10


def test_many_closely_related_columns_need_no_newton_steps(monkeypatch):
    monkeypatch.delattr("fastarray.estimation.optimisers.choice.run_newton")
    rng = np.random.default_rng(0)
    table = np.outer(rng.uniform(1, 10, 12), rng.uniform(1, 3, 32)) + rng.normal(0, 0.05, (12, 32))
    table[rng.random(table.shape) < 0.27] = np.nan
    assert fa.fit(table, {1: Grouped([0] * 32, 0.34)}, tol=3e-4).converged


def test_a_total_gives_its_missing_part():
    table = np.random.default_rng(0).normal(size=(28, 4))
    table[:, 0] = table[:, 1] + table[:, 2]
    ours, means = _errors(table, 8, [0, 1, 2])
    assert ours < 1e-3 * means


# By a rare chance, one of these columns has a value 20 deviations from its eight others.
@pytest.mark.filterwarnings(r"ignore:A value lies far .* at \(3, 0\)")
def test_noise_is_imputed_about_as_by_column_means():
    total = np.zeros(2)
    for seed in range(36):
        rng = np.random.default_rng(seed)
        n_rows, n_columns = rng.integers(4, 11), rng.integers(2, 6)
        units = 10 ** rng.uniform(-2, 2, n_columns)
        total += _errors(
            rng.normal(2, 1, (n_rows + 30, n_columns)) * units, n_rows, range(n_columns)
        )
    assert np.sqrt(total[0] / total[1]) < 1.1


def test_complete_follows_a_line_through_six_points(tmp_path):
    x = np.array([4.0, 1.0, 7.0, 2.5, 9.0, 5.5])
    table = np.column_stack([x, 2000 - 150 * x])
    table[4, 1] = np.nan
    done = fa.complete(table, threads=1)
    assert done.values[4, 1] == pytest.approx(650, abs=1)
    done.fit.save(tmp_path / "line.fit")
    np.testing.assert_array_equal(fa.load(tmp_path / "line.fit").impute(), done.fit.impute())


def test_a_pair_is_tested_as_by_its_correlation():
    table = np.random.default_rng(0).normal(size=(7, 2)) @ [[1, 1], [0, 0.3]]
    p_value = stats.pearsonr(*table[1:].T).pvalue
    table[0, 0] = np.nan
    assert find_relations(table).doubt == pytest.approx(p_value / 0.05)


def test_groups_are_fitted_as_if_apart():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(30, 4)) @ rng.normal(size=(4, 4))
    table[rng.random(table.shape) < 0.1] = np.nan
    whole = fa.fit(table, {1: Grouped([0, 1, 0, 0], 0.0)}, tol=1e-10)
    parts = [fa.fit(table[:, own], tol=1e-10) for own in ([0, 2, 3], [1])]
    assert whole.loglik == pytest.approx(sum(part.loglik for part in parts), abs=1e-6)
    assert whole.n_params == sum(part.n_params for part in parts)


def test_many_related_cells_are_left_to_the_usual_models():
    rng = np.random.default_rng(0)
    pairs = rng.normal(size=(12, 24, 1)) + 0.001 * rng.normal(size=(12, 24, 2))
    few = np.dstack([pairs[:, :4].reshape(12, 1, -1), rng.normal(size=(12, 1, 40))])
    assert relations_of(read_data(few[:, 0])[0]) is not None
    for y in few.reshape(12, 24, 2), pairs.reshape(12, 48):
        assert relations_of(read_data(y)[0]) is None
