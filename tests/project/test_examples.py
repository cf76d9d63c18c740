"""The scripts in examples/, in their quick modes."""

import importlib
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulate
from scipy import stats

import fastarray as fa

pytest.importorskip("matplotlib")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


@pytest.fixture
def run(script, tmp_path):
    def quickly(name, *arguments):
        script(name).main([*map(str, arguments), "--quick", "--out", str(tmp_path / "out")])
        return tmp_path / "out"

    return quickly


def test_calibration(run, capsys):
    runs = pd.read_csv(run("calibration") / "calibration.csv")
    sums = runs.groupby(runs["result"].str.partition(":")[0])[["hits", "values"]].sum()
    rates = sums["hits"] / sums["values"]
    assert rates["size"] < 0.3 and rates["coverage"] > 0.85
    printed = capsys.readouterr().out
    assert all(name in printed for name in runs["result"])


def test_multiple_imputation(run, capsys):
    runs = pd.read_csv(run("multiple_imputation") / "multiple_imputation.csv")
    assert len(runs) == 2 * 4 * 2 and (runs["lower"] < runs["upper"]).all()
    assert "coverage" in capsys.readouterr().out


def test_rubins_rules_by_hand(script):
    pool, estimates = script("multiple_imputation").pool, np.array([[1.0], [2.0], [3.0]])
    # The total variance is 4 + 4/3, of which a quarter is due to the missing cells.
    found = pool(estimates, np.array([[3.0], [4.0], [5.0]]), 9).iloc[0]
    df = 1 / (1 / 32 + 1 / (10 / 12 * 9 * 0.75))
    assert list(found[["estimate", "std_error", "df"]]) == pytest.approx([2, (16 / 3) ** 0.5, df])
    assert (found["lower"], found["upper"]) == pytest.approx(
        stats.t.interval(0.95, df, 2, (16 / 3) ** 0.5)
    )


def test_pooled_intervals_cover_though_the_model_is_wrong(script):
    n_runs = 100
    runs = script("multiple_imputation").simulate(n_runs, 4, seed=0)
    covered = runs.groupby(["quantity", "method"])["covers"].sum()
    fewest = stats.binom.ppf(0.005, n_runs, 0.95)
    assert (covered[:, "proper draws"] >= fewest).all()
    assert covered["mean", "conditional means"] < fewest
    # Only proper draws give the mean a standard error as large as its true spread.
    means = runs[runs["quantity"] == "mean"].assign(variance=lambda x: x["std_error"] ** 2)
    by_method = means.groupby("method")
    ratios = by_method["variance"].mean() / by_method["estimate"].var()
    assert 0.7 < ratios["proper draws"] < 1.4 and ratios["draws"] < 0.75 * ratios["proper draws"]


@pytest.mark.parametrize("number", [1, 4])
def test_simulated_examples(run, number):
    folder = run(f"paper_example{number}")
    runs = pd.read_csv(folder / f"example{number}.csv")
    assert {"exact EM", "as printed"} <= set(runs["method"])
    assert runs["converged"].all() and (runs["correlation"] > 0.5).all()
    assert (folder / f"example{number}.png").read_bytes().startswith(b"\x89PNG")


def test_the_covariance_error_is_that_of_the_dense_matrix(script):
    rng = np.random.default_rng(0)
    factors = [simulate.covariance(m, rng) for m in (20, 3, 2)]
    fit = fa.fit(simulate.draw(factors, rng))
    expected = np.mean((fit.covariance.dense() - reduce(np.kron, factors)) ** 2)
    assert script("paper_example4").covariance_mse(fit, factors) == pytest.approx(expected)


@pytest.mark.parametrize(("number", "n_traits"), [(2, 5), (3, 3)])
def test_simulated_trials(run, capsys, number, n_traits):
    runs = pd.read_csv(run("paper_trials", number) / f"example{number}.csv")
    assert runs["trait"].nunique() == n_traits and runs["correlation"].mean() > 0.3
    assert "simulated data" in capsys.readouterr().out


def test_a_trial_folder(run, tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"must hold pheno\.csv"):
        run("paper_trials", 3, "--trial", tmp_path)
    y, kinship = simulate.trial((41, 3, 2), 0.1, rank=10)
    lines = [f"L{i}" for i in range(41)]
    cells = pd.MultiIndex.from_product(
        [lines, list("abc"), ["height", "$^$"]], names=["id", "site", "trait"]
    )
    pd.Series(y.ravel(), cells, name="value").to_csv(tmp_path / "pheno.csv")
    pd.DataFrame(kinship, lines, lines).iloc[1:, 1:].to_csv(tmp_path / "kinship.csv.gz")
    runs = pd.read_csv(run("paper_trials", 3, "--trial", tmp_path) / "example3.csv")
    assert set(runs["trait"]) == {"height", "$^$"} and set(runs["lines"]) == {40}
    assert "Leaving out 1 line" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::fastarray.DataWarning")
def test_wheat(script, shared_data, capsys):
    script("wheat_whole_lines").main([str(shared_data / "wheat599"), "--quick"])
    rows = [line.split()[-4:] for line in capsys.readouterr().out.splitlines() if "⊗ G" in line]
    accuracy, coverage = np.array(rows, dtype=float)
    assert accuracy.mean() > 0 and coverage.mean() > 0.85
