"""The variances, heritabilities and genetic correlations that fit and rank report."""

from argparse import Namespace
from functools import cached_property
from typing import Any

from fastarray.cli.output import as_text
from fastarray.cli.together import side_by_side
from fastarray.data.records import TRAIT
from fastarray.results import Fit
from fastarray.results.genetics import Genetics
from fastarray.results.summary import can_afford_errors

_MOST_PARAMETERS = 60  # with more, a heritability's standard error would take as long as the fit
_MOST_ROWS, _MOST_COLUMNS = 24, 10  # of a table in the text; JSON and the page have all of it


def _genetics(arguments: Namespace, fit: Fit) -> Genetics:
    grid = fit._estimate.cells
    traits = grid.axes(TRAIT) if TRAIT in grid.names[1:] else ()
    return Genetics(fit._estimate, traits, from_base=bool(arguments.pedigree))


def _by_trait(both: tuple[Fit, Genetics]) -> Any:
    fit, genetics = both
    with fit._threads():
        is_quick = fit._estimate.cov.n_theta <= _MOST_PARAMETERS and can_afford_errors(
            fit._estimate
        )
        return genetics.by_trait(fit._errors.of_theta() if is_quick else None)


def has_genetics(arguments: Namespace, fit: Fit) -> bool:
    """Whether a fit has a signal that belongs to the levels of its first axis."""
    return any(map(fit._estimate.cov.is_of_axes, _genetics(arguments, fit).genetic_terms))


class Findings:
    """Those of some fits, each to other traits."""

    def __init__(self, arguments: Namespace, fits: list[Fit]) -> None:
        self.fits, self.genetics = fits, [_genetics(arguments, fit) for fit in fits]
        self._from_base = bool(arguments.pedigree)
        self._only_trait = str(fits[0]._form.name or arguments.value)

    def joined(self, tables: list[Any]) -> Any:
        """One table from each fit's. Without an axis of traits, the value's name stands for one."""
        import pandas as pd

        table = pd.concat(tables, ignore_index=True)
        return table if self.genetics[0].traits else table.assign(trait=self._only_trait)

    @cached_property
    def traits(self) -> Any:
        """Each trait's heritabilities."""
        return self.joined(
            side_by_side(_by_trait, list(zip(self.fits, self.genetics, strict=True)))
        )

    @cached_property
    def environments(self) -> Any:
        """The heritability of a plot in each environment."""
        return self.joined([own.by_environment() for own in self.genetics])

    @cached_property
    def variances(self) -> Any:
        """Those of each term, for each trait."""
        return self.joined([own.by_term() for own in self.genetics])

    @cached_property
    def correlations(self) -> dict[str, Any]:
        """Matrices of genetic correlations, by their titles."""
        found: dict[str, Any] = {}
        for between, within in (own.correlations() for own in self.genetics):
            found |= {} if between is None else {"between traits": between}
            found |= {
                f"between environments, for {k or self._only_trait}": v for k, v in within.items()
            }
        return found

    def text(self) -> str:
        """The tables that fit on a screen."""
        variances = self.variances.pivot_table("variance", "term", TRAIT, sort=False, dropna=False)
        base = ", and for the pedigree's base population" * self._from_base
        names = {"heritability": "of a plot", "line_mean_heritability": "of a line's mean (Cullis)"}
        traits = self.traits.rename(columns=names).dropna(axis=1, how="all")
        parts = {
            f"Variances, in the data's units{base}": variances.T.reset_index()
            if variances.shape[1] > len(variances)
            else variances.reset_index(),
            "Heritability": traits,
        }
        if len(self.environments) > len(traits):
            parts["Heritability of a plot, in each environment"] = self.environments
        for title, matrix in self.correlations.items():
            parts[f"Genetic correlations {title}"] = matrix.round(2).reset_index(names="")
        shown, hidden = [], False
        for title, table in parts.items():
            is_small = len(table) <= _MOST_ROWS and table.shape[1] <= _MOST_COLUMNS + 1
            if is_small or table is traits or title.startswith("Variances"):
                shown.append(f"{title}\n{as_text(table)}")
            else:
                hidden = True
        more = "Larger tables, by environment or of correlations, are in --json and rank --report."
        return "\n\n".join(shown + [more] * hidden)

    def facts(self) -> dict[str, Any]:
        """All of them, as plain data."""
        return {
            "variances": self.variances.to_dict("records"),
            "heritability": self.traits.to_dict("records"),
            "heritability_by_environment": self.environments.to_dict("records"),
            "genetic_correlations": [
                {"title": title, "levels": own.index.tolist(), "matrix": own.to_numpy()}
                for title, own in self.correlations.items()
            ],
        }
