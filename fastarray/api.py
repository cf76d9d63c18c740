"""`fit`, the way in."""

from typing import Any

from fastarray.arguments import non_negative, one_of, whole_number
from fastarray.compute import threads as threading
from fastarray.errors import InputError, collect_warnings, warn
from fastarray.estimation.estimate import Options
from fastarray.estimation.problem import read_problem
from fastarray.inference.outliers import warn_of_outliers
from fastarray.results import Fit, as_fit


def checked_options(
    method: str = "ml",
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int = 500,
    seed: int | None = 0,
    threads: int | None = None,
    progress: bool | None = None,
    starts: int | None = None,
) -> Options:
    """`fit`'s options, or an error that names the bad one."""
    return Options(
        one_of(method, "method", ("ml", "reml", "flipflop")),
        one_of(solver, "solver", ("auto", "direct", "iterative")),
        non_negative(tol, "tol"),
        whole_number(max_iter, "max_iter", 0),
        0 if seed is None else whole_number(seed, "seed", 0),
        None if threads is None else whole_number(threads, "threads", 1),
        progress,
        None if starts is None else whole_number(starts, "starts", 1),
    )


def fit(
    y: Any,
    cov: Any = None,
    mean: Any = None,
    *,
    method: str = "ml",
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int = 500,
    init: Fit | None = None,
    starts: int | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit an array normal model to the observed cells of an array.

    Parameters
    ----------
    y : (m_0, …, m_d) array_like, masked array, wide DataFrame, DataArray or Records
        NaN is missing. A frame's rows are axis 0, and each level of its columns is a further
        axis. It is never modified. Labelled input gives labelled results.
    cov : dict, or list of dicts, optional
        A structure from `fastarray.cov` for each axis, given by position or name; a tuple joins
        axes. Axis 0 defaults to ``Identity()`` and the others to ``Unstructured()``. A list is a
        sum of such terms. For `Records`, a term names only the columns that it depends on, and
        ``"record"`` is the row itself.
    mean : term from `fastarray.mean`, a sum of them, or str, optional
        By default, one value for each cell of the axes after the first. Text is a formula in the
        columns of records, or in the axes and coordinates of an array, such as ``"sex + arm *
        visit"``. It is run as Python code, so it must be your own.
    method : {"ml", "reml", "flipflop"}
        Maximum likelihood, its restricted form, or the paper's algorithm as printed.
    solver : {"auto", "direct", "iterative"}
        Exact, or matrix-free for large arrays; "auto" chooses by time and memory.
    tol : float
        Stop when a further step promises to gain less than this in log-likelihood.
    max_iter : int
        The most steps to take.
    init : Fit, optional
        An earlier fit to start from. Its model and its number of replicates may differ.
    starts : int, optional
        The number of starts, of which the highest maximum is kept. By default several for a
        `FactorAnalytic` model that is quick to fit, and otherwise, or with `init`, one.
    seed : int
        For everything random: the iterative solver's probes, and the starts.
    threads : int, optional
        By default, every core that the process may use.
    progress : bool, optional
        Whether to show progress on standard error. By default, only on a terminal.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the data or the model.

    Warns
    -----
    ConvergenceWarning
        If no maximum was reached.
    DataWarning
        If the data leave something undetermined or hold a gross outlier, or the fit is on a
        boundary.

    Examples
    --------
    >>> import numpy as np
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 2))
    >>> y[0, 1, 1] = np.nan
    >>> result = fit(y)
    >>> result.converged, result.n_obs, bool(np.isfinite(result.impute()).all())
    (True, 299, True)
    """
    options = checked_options(method, solver, tol, max_iter, seed, threads, progress, starts)
    if init is not None and not isinstance(init, Fit):
        raise InputError(f"init must be the result of an earlier fit, not {type(init).__name__}.")
    with threading.limit(options.threads), collect_warnings() as notices:
        problem = read_problem(y, cov, mean)
        estimated = problem.fit(options, None if init is None else init._estimate)
        warn_of_outliers(estimated)
    for notice in notices:
        warn(*notice)
    return as_fit(estimated, problem.form, [message for message, _ in notices])
