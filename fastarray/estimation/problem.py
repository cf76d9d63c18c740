"""The arguments of `fit` as data and a model: an array if they allow, or else observations."""

from typing import Any, NamedTuple

import numpy as np

from fastarray.cov import AR1, Identity, Shared
from fastarray.cov.model import CovarianceModel
from fastarray.cov.recipe import Trial
from fastarray.cov.resolve import listed_terms, named_columns, on_grid, resolve
from fastarray.cov.term import is_kronecker, with_structures
from fastarray.data.constants import without_constant_columns
from fastarray.data.contract import Data
from fastarray.data.grid import Axes
from fastarray.data.labels import Form, read_data
from fastarray.data.layout import laid_out
from fastarray.data.observations import Observations, Table, distinct
from fastarray.data.records import Records
from fastarray.data.times import read_times
from fastarray.errors import require_observed
from fastarray.estimation.estimate import Estimate, Options, estimate
from fastarray.estimation.records.estimate import checked_start, estimate_records
from fastarray.estimation.records.means import bind_mean
from fastarray.formula import evaluate
from fastarray.mean import Parafac
from fastarray.mean.base import Mean
from fastarray.mean.formula import Formula
from fastarray.mean.formula_model import FormulaModel


class Problem(NamedTuple):
    """For `Observations`, `cov` is resolved or a `Trial`. The `table` is there if one was read."""

    data: Data | Observations
    form: Form
    cov: Any
    mean: Any
    table: Table | None = None
    # Those that have been aligned already.
    kernels: dict[Axes, Any] | None = None

    def fit(self, options: Options, init: Estimate | None = None) -> Estimate:
        """The estimate, by the solvers that suit the data."""
        if isinstance(self.data, Observations) and isinstance(self.cov, Trial):
            return self._with_chosen_terms(self.data).fit(options, init)
        if isinstance(self.data, Observations):
            return estimate_records(self.data, self.cov, self.mean, options, init)
        terms = resolve(self.cov, self.data, self.mean)
        return estimate(self.data, terms, self.mean, options, init, self.kernels)

    def _with_chosen_terms(self, data: Observations) -> "Problem":
        data = without_constant_columns(data)
        terms = [on_grid(term, data.grid, 0) for term in self.cov.rule_for_plots(data, self.mean)]
        if data.forms_array and _is_of_cells(self.mean, data):
            plain = [_for_array(term, data) for term in terms]
            if all(term is not None for term in plain):
                return self._replace(data=data.in_memory, cov=plain)
        return self._replace(data=data, cov=terms)


def _is_of_cells(mean: Any, data: Observations) -> bool:
    return not isinstance(mean, Formula) or mean.is_of_cells(data.grid.cells)


def _row_axes(data: Observations) -> set[int] | None:
    """The axes that together name a row, if some do."""
    if data.record is None:
        return None

    def count(columns: list[int]) -> int:
        return int(distinct([data.codes[k] for k in columns], data.n_obs).max()) + 1

    rows = count([data.record])
    axes = [k for k in range(data.grid.n_axes) if count([data.record, k]) == rows]
    return set(axes) if count(axes) == rows else None


def _for_array(term: Any, data: Observations) -> Any:
    """The same term with a structure for each axis and for nothing else, if there is one."""
    n_axes = data.grid.n_axes
    given = {axes: structure for axes, structure in term.items() if max(axes) < n_axes}
    named, independent = {k for axes in given for k in axes}, set()
    for axes in term.keys() - given.keys():
        rows = _row_axes(data)
        if (
            rows is None
            or not isinstance(term[axes], Identity)
            or {k for k in axes if k >= n_axes} != {data.record}
        ):
            return None
        independent |= rows | set(axes)
    if not is_kronecker(term) or any(
        independent & set(a) and not s.is_diagonal for a, s in given.items()
    ):
        return None
    rest = {
        (k,): Identity() if k in independent else Shared() for k in range(n_axes) if k not in named
    }
    return with_structures(
        term, dict(sorted((given | rest).items(), key=lambda item: min(item[0])))
    )


def _of_table(table: Table, form: Form, cov: Any, mean: Any, array: Data | None) -> Problem:
    terms: list[Any] = [] if isinstance(cov, Trial) else listed_terms(cov)
    names = [name for term in terms for name in named_columns(term)]
    if isinstance(cov, Trial):
        table, added = laid_out(table, cov.design, cov.field, cov.trait_axis(table.grid))
        names = [*cov.columns, *added]
    found = evaluate(mean, table.frame, table.names) if isinstance(mean, str) else None
    data = table.observations(
        names + [k for own in found.variables for k in own.columns] if found else names
    )
    grid, mean = data.grid, mean if found is None else Formula.of(mean, found, data)
    defaults = grid.n_axes if array is not None or cov is None else 0
    terms = [on_grid(term, grid, defaults) for term in terms]
    for term in terms:
        term.times = None if term.times is None else read_times(term.times, table, data)
        for axes, structure in term.items():
            if isinstance(structure, AR1) and array is None:
                term[axes] = structure.in_order(grid.ranks(axes))
    is_array = array is not None or not data.repeats_cells
    is_array &= _is_of_cells(mean, data)
    if isinstance(cov, Trial):
        is_series = len(data.seen_levels(cov.environment_axes(grid.cells))) > 1
        is_array &= array is not None or (is_series and data.forms_array)
        if not (is_array and cov.suits_array(grid.cells)):
            return Problem(data, form, cov, mean, table)
    is_array &= array is not None or not terms or data.forms_array
    plain = [_for_array(term, data) for term in terms] if is_array else [None]
    if any(term is None for term in plain):
        return Problem(data, form, terms, mean, table)
    kernels: dict[Axes, Any] = {}
    is_linear = not (
        isinstance(mean, Mean) and any(isinstance(m, Parafac) for m in mean.summands())
    )
    bound = bind_mean(mean, data) if is_linear else None
    if isinstance(bound, FormulaModel):
        bound.warn_of_aliased()
    if bound is not None and array is None and terms:
        with np.errstate(all="ignore"):
            checked_start(data, CovarianceModel(terms, data, kernels), bound)
    return Problem(array or data.in_memory, form, plain or cov, mean, table, kernels)


def read_problem(y: Any, cov: Any, mean: Any) -> Problem:
    """Read the data, evaluate any formula, and choose the array's solvers or the records'."""
    if isinstance(y, Records):
        names = y._table.names
        form = Form("xarray", name=names[0] if len(names) == 1 else None, rows=y._table.rows)
        return _of_table(y._table, form, cov, mean, None)
    data, form = read_data(y)
    is_plain = (
        cov.suits_array(data.grid)
        if isinstance(cov, Trial)
        else all(map(is_kronecker, listed_terms(cov)))
    )
    if is_plain and not isinstance(mean, str):
        return Problem(data, form, cov, mean)
    require_observed(data.n_obs)
    table = Table.of_array(data.in_memory, form.name, form.coords or {})
    return _of_table(table, form, cov, mean, data.in_memory)
