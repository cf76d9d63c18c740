"""Box plots in the layout of the paper's figures."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999"]


def _logarithmic(ax: Axes, shown: pd.Series, every: pd.Series) -> None:
    """A log scale of at most five decades, since a diverged fit would flatten all the boxes."""
    ax.set_yscale("log")
    if every.max() > (top := 1e5 * every.min()):
        ax.set_ylim(every.min() / 2, top)
        if beyond := (shown > top).sum():
            note = f"{beyond} run(s) above, up to {shown.max():.0e}"
            ax.text(0.98, 0.95, note, transform=ax.transAxes, ha="right", va="top", size="small")


def box_plots(
    runs: pd.DataFrame, rows: str, measures: list[str], colour: str, title: str, path: Path
) -> None:
    """A row of panels for each value of `rows`, a column for each measure, missing shares across.

    Measures whose name ends in "MSE" get a logarithmic scale.
    """
    shares, kinds = sorted(runs["missing"].unique(), reverse=True), runs[colour].unique()
    panels, width = runs.groupby(rows), 0.8 / len(kinds)
    size = (max(7.0, 3.6 * len(measures)), 1.3 + 1.9 * len(panels))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(panels), len(measures), sharex=True, sharey="col", squeeze=False)
    colours = [COLOURS[k % len(COLOURS)] for k in range(len(kinds))]
    for axes, (value, panel) in zip(grid, panels, strict=True):
        for ax, measure in zip(axes, measures, strict=True):
            for k, kind in enumerate(kinds):
                own = panel[panel[colour] == kind]
                ax.boxplot(
                    [own.loc[own["missing"] == share, measure].dropna() for share in shares],
                    positions=np.arange(len(shares)) - 0.4 + (k + 0.5) * width,
                    widths=0.8 * width,
                    patch_artist=True,
                    manage_ticks=False,
                    boxprops={"facecolor": colours[k], "edgecolor": colours[k]},
                    whiskerprops={"color": colours[k]},
                    capprops={"color": colours[k]},
                    medianprops={"color": "black"},
                    flierprops={"markersize": 2.5, "markeredgecolor": colours[k]},
                )
            ax.set_title(f"{rows} = {value}", fontsize="medium")
            ax.set_ylabel(measure)
            if measure.endswith("MSE"):
                _logarithmic(ax, panel[measure], runs[measure])
            ax.set_xticks(range(len(shares)), [f"{share:.0%}" for share in shares])
            ax.grid(axis="y", alpha=0.3)
    for ax in grid[-1]:
        ax.set_xlabel("cells deleted")
    handles = [Patch(color=own, label=str(kind)) for own, kind in zip(colours, kinds, strict=True)]
    legend = figure.legend(
        handles=handles, loc="outside lower center", ncols=min(len(kinds), 5), frameon=False
    )
    for text in [*legend.get_texts(), figure.suptitle(title)]:
        text.set_parse_math(False)
    figure.savefig(path, dpi=90)
