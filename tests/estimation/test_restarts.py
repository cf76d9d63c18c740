"""Several starts."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import simulate
from checks import assert_agrees_with_oracle, fit_to_any_boundary, use_blocks

import fastarray as fa
from fastarray import cov, mean
from fastarray.estimation import restarts

FACTORS = {1: cov.FactorAnalytic(2)}
pytestmark = pytest.mark.filterwarnings("ignore:The fit converged on the boundary")


def weak_factors(seed=21):
    """Two weak factors compete for the model's second. The usual start picks the worse here."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(100, 3))
    loadings = np.c_[rng.uniform(0.5, 0.9, 8), 0.3 * rng.normal(size=(8, 2))]
    y = scores @ loadings.T + 0.6 * rng.normal(size=(100, 8))
    return np.where(rng.random(y.shape) < 0.25, np.nan, y)


@pytest.fixture
def climbs(monkeypatch):
    """The number of further starts of each fit that drew any."""
    counts, original = [], restarts._other_thetas

    def counted(*arguments):
        counts.append(0)
        for theta in original(*arguments):
            counts[-1] += 1
            yield theta

    monkeypatch.setattr(restarts, "_other_thetas", counted)
    return counts


def test_the_default_leaves_a_local_maximum_for_the_best_of_many_starts():
    y = weak_factors()
    single, usual, many = (fa.fit(y, FACTORS, starts=own) for own in (1, None, 40))
    assert single.converged and usual.converged and usual.loglik > single.loglik + 1
    assert usual.loglik == pytest.approx(many.loglik, abs=1e-3)
    assert usual.history[-1] == usual.loglik and (np.diff(usual.history) >= 0).all()
    assert_agrees_with_oracle(usual, y)


def test_a_small_array_in_chunks_does_too():
    y = weak_factors()
    chunks = pytest.importorskip("dask.array").from_array(y, (50, 8))
    assert fa.fit(chunks, FACTORS).loglik > fa.fit(y, FACTORS, starts=1).loglik + 1


def test_records_do_too():
    y = weak_factors()
    rows, columns = np.nonzero(~np.isnan(y))
    x = np.random.default_rng(0).normal(size=len(rows))
    frame = pd.DataFrame({"id": rows, "test": columns, "x": x, "y": y[rows, columns]})
    model = {"id": cov.Identity(), "test": cov.FactorAnalytic(2)}
    arguments = fa.Records(frame, ["id", "test"], value="y"), model, "C(test) + x"
    assert fa.fit(*arguments).loglik > fa.fit(*arguments, starts=1).loglik + 1


def test_so_does_the_iterative_solver_on_request(climbs):
    y = weak_factors()
    single = fa.fit(y, FACTORS, solver="iterative")
    assert not climbs
    several = fa.fit(y, FACTORS, solver="iterative", starts=9)
    exact = [fa.fit(y, FACTORS, init=own).loglik for own in (single, several)]
    assert exact[1] > exact[0] + 1


def test_init_is_the_only_start_unless_more_are_asked_for():
    y = weak_factors()
    local = fa.fit(y, FACTORS, starts=1)
    assert fa.fit(y, FACTORS, init=local).loglik == pytest.approx(local.loglik, abs=1e-3)
    assert fa.fit(y, FACTORS, init=local, starts=14).loglik > local.loglik + 1


def test_the_seed_decides_the_result():
    first, second = (fa.fit(weak_factors(), FACTORS, starts=4, seed=3) for _ in range(2))
    assert list(first.history) == list(second.history)


def test_other_models_and_costly_ones_have_one_start(climbs, monkeypatch):
    y, kinship = simulate.trial((40, 4), 0.2)
    fa.fit(y)
    fa.fit(y, cov.trial(kinship))
    monkeypatch.setattr(restarts, "_SPARE_FLOPS", 1e9)
    fa.fit(weak_factors(), FACTORS)
    assert not climbs


@pytest.mark.filterwarnings("ignore:The design cannot separate")  # specific variances from noise
@pytest.mark.parametrize("name", ["plain", "sum", "blocks", "parafac"])
def test_any_model_takes_starts_and_ends_no_lower(name, climbs, monkeypatch):
    y, kinship = simulate.trial((40, 4, 2), 0.2)
    arguments = {
        "plain": (y, {1: cov.AR1()}),
        "sum": (y, [{0: cov.Fixed(kinship)}, {}]),
        "blocks": (y[..., 0], [{1: cov.Shared()}, {1: cov.Diagonal()}]),
        "parafac": (y + 3, None, mean.Parafac(1)),
    }[name]
    if name == "blocks":
        use_blocks(monkeypatch)
    single, several = (fit_to_any_boundary(*arguments, starts=own) for own in (1, 3))
    assert climbs == [2] and several.converged and several.loglik >= single.loglik


def test_starts_reach_every_fold(climbs):
    fa.cross_validate(simulate.replicates((30, 3)), {1: cov.AR1()}, folds=2, starts=2, threads=1)
    assert climbs == [1, 1]


def test_a_saved_fit_keeps_its_starts_and_an_older_file_opens(tmp_path):
    fit = fa.fit(simulate.replicates((30, 3), 0.1), starts=2)
    fit.save(tmp_path / "new")
    assert fa.load(tmp_path / "new")._estimate.options.starts == 2
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        header = json.loads(new.read("header.json"))
        del header["fit"]["starts"], header["fit"]["floor"]
        for name in new.namelist():
            old.writestr(name, json.dumps(header) if name == "header.json" else new.read(name))
    assert fa.load(tmp_path / "old").loglik == fit.loglik


@pytest.mark.parametrize("starts", [0, -1, 2.5, "many"])
def test_starts_must_be_a_count(starts):
    with pytest.raises(fa.InputError, match="starts must be"):
        fa.fit(simulate.replicates((30, 3)), starts=starts)


def test_flipflop_refuses_several():
    with pytest.raises(fa.InputError, match="has one start"):
        fa.fit(simulate.replicates((30, 3)), method="flipflop", starts=2)
