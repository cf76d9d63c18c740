"""From the fits of a ranking to the file of --report."""

import os
from argparse import Namespace
from typing import Any

import numpy as np

from fastarray.cli.description import in_words
from fastarray.cli.findings import Findings
from fastarray.cli.inputs import axes_of
from fastarray.cli.together import side_by_side
from fastarray.data.layout import PLACED
from fastarray.data.observations import Observations, at_rows
from fastarray.data.records import Records
from fastarray.inference.residuals import leave_one_out, outlier_limit
from fastarray.io.text.writing import writing
from fastarray.report.contents import Contents
from fastarray.report.page import render
from fastarray.results import Fit
from fastarray.results.genetics import Genetics


def _source_lines(y: Any, data: Observations) -> Any:
    """The line of the file that each observation came from."""
    if data.record is not None:
        return np.array(data.grid.labels[data.record])[data.codes[data.record]]
    if not isinstance(y, Records):
        return np.full(data.n_obs, np.nan)
    # The solver took the records as an array, so each cell has one. A fit may have fewer traits.
    table = y._table
    for axis in range(1, table.grid.ndim):
        table = table.with_levels(axis, data.grid.level_labels((axis,)))
    lines = np.zeros(table.grid.shape, dtype=np.int64)
    lines[tuple(table.codes)] = table.frame.index
    return lines[data.cells]


def _places(data: Observations, field: list[str]) -> dict[str, np.ndarray]:
    """Rows and columns by their own numbers, or else counted from 1."""
    grid, places = data.grid, {}
    for key, axis in zip(("row", "column"), grid.axes(field), strict=True):
        labels = np.array(grid.level_labels((axis,)))
        is_whole = labels.dtype.kind in "iuf" and not (labels % 1).any()
        places[key] = (labels if is_whole else grid.ranks((axis,)) + 1)[data.codes[axis]] * 1.0
        if PLACED in grid.names:
            places[key][at_rows(data.numbers(PLACED), data.codes) == 0] = np.nan
    return places


def _plots(arguments: Namespace, y: Any, fit: Fit, genetics: Genetics) -> Any:
    import pandas as pd

    data, expected, standardised = leave_one_out(fit._estimate)

    def names(axes: tuple[int, ...]) -> np.ndarray:
        levels, own = np.unique(data.flat_levels(axes), return_inverse=True)
        return np.array(genetics.names(axes, levels), dtype=object)[own]

    columns = {
        "line": names((0,)),
        "environment": names(genetics.places),
        "trait": names(genetics.traits),
    }
    columns |= {"source": _source_lines(y, data), "value": data.values, "expected": expected}
    columns |= {"residual": standardised}
    return pd.DataFrame(columns | (_places(data, arguments.field) if arguments.field else {}))


def _connections(plots: Any) -> Any:
    import pandas as pd
    from scipy import sparse

    (lines, _), (places, names) = (pd.factorize(plots[key]) for key in ("line", "environment"))
    sown = (sparse.csr_array((np.ones(len(lines)), (lines, places))) > 0).astype(int)
    return pd.DataFrame((sown.T @ sown).toarray(), names, names)


def write_page(
    arguments: Namespace,
    y: Any,
    table: Any,
    findings: Findings,
    index: dict[str, float],
    targets: Any,
) -> None:
    """One page that can be mailed, for the ranking in `table`."""
    lines, each = axes_of(y)[0], zip(findings.fits, findings.genetics, strict=True)
    plots = findings.joined(side_by_side(lambda own: _plots(arguments, y, *own), list(each)))
    plots["is_outlier"] = plots["residual"].abs() > outlier_limit(len(plots))
    ranking = findings.joined([table]).rename(columns={lines: "line"}).astype({"line": str})
    # The page opens on the first trait, and an index is what selection goes by.
    ranking = ranking.take(
        np.argsort(ranking["trait"].isin(findings.traits["trait"]), kind="stable")
    )
    environments = findings.environments
    if not findings.genetics[0].places:
        plots, environments = (x.assign(environment="the trial") for x in (plots, environments))
    contents = Contents(
        title=os.path.basename(arguments.data),
        line_name=lines,
        model=in_words(arguments, findings, index, targets),
        warnings=arguments.warnings,
        ranking=ranking,
        traits=findings.traits,
        environments=environments,
        variances=findings.variances,
        correlations={k[0].upper() + k[1:]: own for k, own in findings.correlations.items()},
        connections=_connections(plots),
        plots=plots,
    )
    with writing(arguments.report) as file:
        file.write(render(contents).encode())
