"""The command with a kinship that cannot be told from noise."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_trial import run

DATA = "pheno.csv --axes line,env --kinship identity.csv"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, lines = np.random.default_rng(0), [f"L{i}" for i in range(20)]
    index = pd.MultiIndex.from_product([lines, list("abc")], names=["line", "env"])
    values = (rng.normal(size=(20, 1)) + rng.normal(size=(20, 3))).ravel()
    pd.Series(values, index, name="value").to_csv("pheno.csv")
    pd.DataFrame(np.eye(20), lines, lines).to_csv("identity.csv")


def test_rank_keeps_its_ranks_and_gives_no_reliability():
    result = run(f"rank {DATA} --report page.html")
    assert "cannot separate" in result.err and "Empty" not in result.err
    assert sorted(result.table["rank"]) == list(range(1, 21))
    assert pd.to_numeric(result.table["reliability"], "coerce").isna().all()
    assert "cannot separate" in Path("page.html").read_text()


def test_predict_gives_none_either():
    result = run(f"predict {DATA} --levels all --blup")
    assert "These predictions depend on parameters" in result.err
    assert pd.to_numeric(result.table["reliability"], "coerce").isna().all()
