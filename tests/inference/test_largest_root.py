"""The distribution of Roy's largest root, against closed forms and simulation."""

import numpy as np
import pytest
from scipy import stats

from fastarray.inference.largest_root import largest_root_p_value


@pytest.mark.parametrize(("p", "q", "error_df"), [(1, 3, 10), (4, 1, 7.5), (3, 1, 1e12)])
@pytest.mark.parametrize("trace", [0, 3, 30, 300])
def test_a_single_root_has_an_f_distribution(p, q, error_df, trace):
    df1, df2 = max(p, q), error_df - p + 1
    expected = stats.f.sf(trace / error_df * df2 / df1, df1, df2)
    found = largest_root_p_value(trace / error_df, p, q, error_df)
    assert found == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("root", [0.3, 3, 1e4])
def test_two_roots_with_a_flat_weight(root):
    # Their density is 6 |t₁ − t₂|, so both lie below t with the chance t³.
    expected = 1 - (root / (1 + root)) ** 3
    assert largest_root_p_value(root, 2, 3, 3) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("p", "q", "error_df"), [(2, 2, 2), (3, 5, 4), (15, 2, 40), (12, 9, 30)])
def test_simulated_roots(p, q, error_df):
    rng = np.random.default_rng(0)
    between, within = (x.mT @ x for x in (rng.normal(size=(10_000, n, p)) for n in (q, error_df)))
    roots = np.linalg.eigvals(np.linalg.solve(within, between)).real.max(axis=1)
    for share in 0.5, 0.05, 0.01:
        found = largest_root_p_value(np.quantile(roots, 1 - share), p, q, error_df)
        assert found == pytest.approx(share, abs=3 * np.sqrt(share * (1 - share) / 10_000))
