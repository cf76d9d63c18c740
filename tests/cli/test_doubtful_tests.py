"""The command's warning where the residuals contradict the covariance."""

import numpy as np
import pandas as pd
import pytest

from fastarray.cli import main


@pytest.mark.parametrize(
    ("model", "is_warned"), [("--cov week=identity", True), ("--term id --term record", False)]
)
def test_a_missing_effect_of_subjects_is_named_in_flags(tmp_path, capsys, model, is_warned):
    rng, (subject, week) = np.random.default_rng(0), np.indices((40, 4))
    y = rng.normal(size=(40, 1)) + rng.normal(size=(40, 4))
    columns = {"id": subject, "week": week, "arm": subject % 2, "value": y}
    pd.DataFrame({k: own.ravel() for k, own in columns.items()}).to_csv(
        tmp_path / "y.csv", index=False
    )
    flags = f"--axes id,week --value value --mean arm {model}".split()
    assert main(["fit", str(tmp_path / "y.csv"), *flags]) == 0
    text = capsys.readouterr().err
    remedy = "--term id beside the others; or free it with --cov week=unstructured"
    assert (remedy in text) == ("more variance than the model" in text) == is_warned
