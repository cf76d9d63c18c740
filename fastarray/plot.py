"""Pictures of data and fits. They need matplotlib, which comes with the extra ``plot``."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fastarray.data.grid import Axes as GridAxes
from fastarray.data.grid import Grid
from fastarray.data.labels import label_text, read_array, read_new_data
from fastarray.data.records import Records
from fastarray.errors import InputError
from fastarray.inference.residuals import leave_one_out, outlier_limit
from fastarray.results import Fit
from fastarray.results.covariance import check_term, find_components
from fastarray.results.pca import PCA
from fastarray.validation import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "factor", "missing", "observed_predicted", "residuals", "scree"]

# Labels are data, so that `$` or `_` in one must not be read as mathematics.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# With more ticks, letters in a label or rows of printed numbers, the text would overlap.
_MOST_TICKS, _LONGEST_LABEL, _MOST_ANNOTATED = 24, 30, 8
_MOST_BINS = 300  # about the pixels of a default figure
_MOST_MARKERS = 50  # more would merge into a line
_MOST_NAMED = 5  # outliers, of which more would hide each other's labels


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        if not hasattr(ax, "imshow"):
            raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which comes with fastarray's extra 'plot'. In the folder "
            'of fastarray, run: pip install ".[plot]"'
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _require(value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"This plot takes the result of {source}, not {type(value).__name__}.")


def _name(grid: Grid, axes: GridAxes) -> str:
    return " × ".join(
        f"axis {k}" if grid.names[k] is None else label_text(grid.names[k]) for k in axes
    )


def _shortened(text: str) -> str:
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def _label_levels(side: Any, grid: Grid, axes: GridAxes, width: int = 1) -> None:
    """Name one side of an image, and as many of its levels, `width` cells each, as can be read."""
    size = grid.size(axes)
    levels = np.arange(0, size, -(-size // _MOST_TICKS))
    labels = [_shortened(label_text(label)) for label in grid.level_labels(axes, levels)]
    crowded = side.axis_name == "x" and len(labels) * (max(map(len, labels)) + 1) > 50
    centres = (levels + 0.5) * width - 0.5
    side.set_ticks(centres, labels, rotation=90 * crowded, fontsize="small", **_PLAIN)
    side.set_label_text(_name(grid, axes), **_PLAIN)


def _count_along_x(ax: "Axes", label: str, count: int) -> None:
    ax.set(xlabel=label, xlim=(0.4, max(count, 1) + 0.6))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def _scatter(ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    size, opacity = np.clip(6e3 / len(x), 3, 30), np.clip(25 / np.sqrt(len(x)), 0.05, 0.9)
    ax.scatter(x, y, s=size, alpha=opacity, linewidths=0, rasterized=len(x) > 5000)


def factor(
    fit: Fit, axis: Any, term: int | str = 0, *, correlation: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """A heat map of one axis's matrix in one term of the covariance.

    Parameters
    ----------
    fit : Fit
    axis : int, str, or a tuple of them for joined axes
    term : int or str
    correlation : bool
        Whether to show correlations, which suit levels in different units. Their colours always
        run from −1 to 1.
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
    """
    _require(fit, Fit, "fastarray.fit")
    cov = fit._estimate.cov
    first = find_components(cov, axis, term)[0]
    if first.group is not None:
        raise InputError(
            f"Term {term!r} has a matrix for each level of "
            f"{cov.grid.describe((cov.spec[first.term].by,))}. "
            "covariance.factor() gives them all."
        )
    axes, matrix = first.axes, np.array(fit.covariance.factor(axis, term))
    if correlation:
        deviations = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan))
        matrix /= np.outer(deviations, deviations)
    limit = top = np.nanmax(np.abs(matrix))
    if correlation or np.allclose(matrix.diagonal(), 1.0):
        # On any other scale, a weak correlation would look as strong as a perfect one.
        limit = top = 1.0
    elif len(matrix) > _MOST_TICKS:
        # The diagonal and a few close pairs would take the colour scale and leave the rest white.
        limit = np.nanquantile(np.abs(matrix[np.triu_indices(len(matrix), 1)]), 0.99) or top
    ax = _axes(ax)
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="upper")
    ax.figure.colorbar(image, ax=ax, extend="both" if limit < top else "neither")
    for (row, column), value in np.ndenumerate(matrix) if len(matrix) <= _MOST_ANNOTATED else ():
        ink = "white" if abs(value) > 0.6 * limit else "black"
        text = f"{value:.2f}" if limit < 100 else f"{value:.2g}"
        ax.text(column, row, text, color=ink, ha="center", va="center", fontsize="small")
    for side in (ax.xaxis, ax.yaxis):
        _label_levels(side, cov.grid, axes)
    where = f", term {cov.term_keys[check_term(cov, term)]}" if cov.n_terms > 1 else ""
    kind = "Correlations" if correlation else "Covariance factor"
    ax.set_title(f"{kind} of {_name(cov.grid, axes)}{where}", **_PLAIN)
    return ax


def _binned(table: np.ndarray) -> np.ndarray:
    """Means of neighbouring rows and columns, so that no cell falls between two pixels."""
    for axis, size in enumerate(table.shape):
        edges = np.linspace(0, size, min(size, _MOST_BINS) + 1).round().astype(int)
        sums = np.add.reduceat(table, edges[:-1], axis, dtype=np.float32)
        table = sums / np.expand_dims(np.diff(edges), 1 - axis)
    return table


def missing(y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The missing cells, with axis 0 down and every combination of the other axes across.

    Where there are more rows or columns than pixels, the shade is the share that is missing.

    Parameters
    ----------
    y : (m_0, …, m_d) array_like, masked array, wide DataFrame, DataArray, Records or Fit
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
    """
    if isinstance(y, Fit):
        absent, grid = ~y._estimate.data.in_memory.observed, y._estimate.cells
    elif isinstance(y, Records):
        cells = y._table.observations([]).in_memory
        absent, grid = ~cells.observed, cells.grid
    else:
        values, grid, _ = read_array(y)
        absent = np.isnan(values)
    if absent.ndim == 0 or absent.size == 0:
        raise InputError(f"y is empty: its shape is {absent.shape}.")
    table, ax = absent.reshape(len(absent), -1), _axes(ax)
    ax.imshow(
        _binned(table),
        cmap="Blues",
        vmin=-0.05,
        vmax=1.05,
        aspect="auto",
        interpolation="nearest",
        origin="upper",
        extent=(-0.5, table.shape[1] - 0.5, len(table) - 0.5, -0.5),
    )
    _label_levels(ax.yaxis, grid, (0,))
    ax.set_xticks([])
    if grid.ndim > 1:
        # Some of many joined labels would say less than all those of the slowest axis.
        across = tuple(range(1, grid.ndim)) if table.shape[1] <= _MOST_TICKS else (1,)
        _label_levels(ax.xaxis, grid, across, table.shape[1] // grid.size(across))
        ax.set_xlabel(_name(grid, tuple(range(1, grid.ndim))), **_PLAIN)
    ax.set_title(f"{absent.sum():,} of {absent.size:,} cells are missing (dark)")
    return ax


def convergence(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The objective after each accepted step.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
    """
    _require(fit, Fit, "fastarray.fit")
    ax, steps = _axes(ax), np.arange(1, fit.n_iter + 1)
    ax.plot(steps, fit.history, marker="o" if fit.n_iter <= _MOST_MARKERS else "", markersize=4)
    # Earlier fits on the same axes may have taken more steps.
    _count_along_x(ax, "step", max(np.size(line.get_xdata()) for line in ax.lines))
    penalised = any(c.structure.is_penalised for c in fit._estimate.cov.components)
    kind = "penalised " * penalised + "restricted " * (fit.method == "reml")
    state = "Converged" if fit.converged else "Not converged"
    ax.set(ylabel=f"{kind}log-likelihood", title=f"{state} after {fit.n_iter} step(s)")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def observed_predicted(observed: Any, predicted: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Observed against predicted values, with the line on which they are equal.

    All cells are pooled, so differences between their means raise the correlation shown. For one
    trait or environment, pass its slices of both arrays.

    Parameters
    ----------
    observed : CrossValidation, or (m_0, …, m_d) array_like, DataFrame or DataArray
    predicted : (m_0, …, m_d) array_like, DataFrame or DataArray, optional
        Needed unless `observed` comes from `cross_validate`. Labelled arrays are aligned by
        label, and a cell that is NaN in either is left out.
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
    """
    if isinstance(observed, CrossValidation) != (predicted is None):
        raise InputError("Give the result of cross_validate alone, or two arrays.")
    scores = None
    if predicted is None:
        scores = observed.scores["correlation"].dropna()
        observed, predicted = observed.observed, observed.predicted
    truth, grid, _ = read_array(observed)
    try:
        guess = read_new_data(predicted, grid, new_replicates=False).data.in_memory
    except InputError:
        raise InputError(
            f"predicted must hold finite numbers or NaN, with the shape {truth.shape} and any "
            "labels of observed."
        ) from None
    both = guess.observed & np.isfinite(truth)
    if not both.any():
        raise InputError("No cell has both an observed and a predicted value.")
    x, y, ax = guess.values[both], truth[both], _axes(ax)
    _scatter(ax, x, y)
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(ends, ends, color="0.3", linewidth=1)
    facts = [f"{len(x):,} cells", f"RMSE {np.sqrt(np.mean((x - y) ** 2)):.3g}"]
    # That of the points would pool folds with different means.
    if scores is not None and len(scores):
        facts.append(f"{'mean ' * (len(scores) > 1)}r = {scores.mean():.3f}")
    elif scores is None and np.ptp(x) > 0 and np.ptp(y) > 0:
        facts.append(f"r = {np.corrcoef(x, y)[0, 1]:.3f}")
    ax.set(xlabel="predicted", ylabel="observed", title=", ".join(facts), aspect="equal")
    return ax


def residuals(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """`Fit.residuals` against what the other observations predict, with the furthest named.

    The dashed lines are the limits that sound data of this size pass once in twenty times.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
    """
    _require(fit, Fit, "fastarray.fit")
    with fit._threads():
        data, expected, standardised = leave_one_out(fit._estimate)
    known, ax = np.flatnonzero(np.isfinite(standardised)), _axes(ax)
    _scatter(ax, expected[known], standardised[known])
    limit = outlier_limit(len(known))
    for height, style in ((0.0, "-"), (-limit, "--"), (limit, "--")):
        ax.axhline(height, color="0.3", linewidth=1, linestyle=style)
    beyond = known[np.abs(standardised[known]) > limit]
    ax.scatter(expected[beyond], standardised[beyond], s=30, color="C3", linewidths=0)
    middle, axes = np.mean(ax.get_xlim()), tuple(range(data.grid.n_axes))
    for at in beyond[np.argsort(-np.abs(standardised[beyond]))[:_MOST_NAMED]]:
        labels = (data.grid.level_labels((k,), data.codes[k, [at]])[0] for k in axes)
        is_left = expected[at] < middle
        ax.annotate(
            ", ".join(_shortened(label_text(label)) for label in labels),
            (expected[at], standardised[at]),
            xytext=(5 if is_left else -5, 0),
            textcoords="offset points",
            ha="left" if is_left else "right",
            va="center",
            fontsize="small",
            **_PLAIN,
        )
    ax.set(xlabel="predicted from the other values", ylabel="residual, in standard deviations")
    ax.set_title(f"{len(beyond):,} of {len(known):,} residuals are beyond ±{limit:.1f}")
    return ax


def scree(pca: PCA, *, ax: "Axes | None" = None) -> "Axes":
    """Each component's share of the total variance.

    Parameters
    ----------
    pca : PCA
        From `Fit.pca`.
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
    """
    _require(pca, PCA, "Fit.pca")
    ax, shares = _axes(ax), 100 * pca.explained_ratio
    ranks, few = np.arange(1, len(shares) + 1), len(shares) <= _MOST_MARKERS
    ax.bar(ranks, shares, width=0.8 if few else 1.0)
    _count_along_x(ax, "component", len(shares))
    title = f"{len(shares):,} component(s) explain {shares.sum():.1f}% of the variance"
    ax.set(ylabel="% of total variance", title=title)
    return ax
