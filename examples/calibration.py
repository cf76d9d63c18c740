"""The size of each test and the coverage of each interval, with 12, 24 and 60 replicates.

A result is plain if it came with no note and no warning, so that a user would trust it. Where some
are not, the share of plain ones and their own rate stand in brackets.
"""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from simulation import draw, hide, parser, random_covariance, random_kinship, save

import fastarray as fa
from fastarray import cov, mean

SIZES, MISSING, ALPHA, Z = (12, 24, 60), 0.2, 0.05, 1.959964
TAIL_DF = 10  # of Student's law, for errors with heavier tails than the model's
FEW = 0.1  # a smaller share of the runs has no rate worth giving
BOOTSTRAP = 19  # the fewest draws that give a 5% test

fit = partial(fa.fit, threads=1, progress=False)
# A result's name or one for each row, the fits behind it, and what gives its hits and its notes.
Result = tuple[str | list[str], list[fa.Fit], Callable[[], tuple[Any, Any]]]


def heavy(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Independent errors of variance 1."""
    return rng.standard_t(TAIL_DF, shape) * np.sqrt(1 - 2 / TAIL_DF)


def coloured(noise: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Noise with these covariances on the axes after the first."""
    for axis, matrix in enumerate(matrices, 1):
        noise = fa.mode_product(noise, np.linalg.cholesky(matrix), axis)
    return noise


def judged(table: pd.DataFrame, hits: pd.Series, given: pd.Series) -> tuple[Any, Any]:
    """The hits, NaN where no answer was `given`; and whether each row has a note."""
    notes = table["note"] if "note" in table else pd.Series("", table.index)
    return hits.astype(float).where(given.notna()), notes != ""


def rejects(table: pd.DataFrame, column: str = "p_value") -> tuple[Any, Any]:
    # The notes of a comparison are about its own p-value, and not the bootstrap's.
    return judged(
        table if column == "p_value" else table[[]], table[column] <= ALPHA, table[column]
    )


def covers(table: pd.DataFrame, truth: Any) -> tuple[Any, Any]:
    return judged(table, (table["lower"] <= truth) & (truth <= table["upper"]), table["lower"])


def within(limits: tuple[Any, Any], truth: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    """For the hidden cells of y."""
    lower, upper, hidden = (own[np.isnan(y)] for own in (*limits, truth))
    return (lower <= hidden) & (hidden <= upper), np.isnan(lower)


def imputes(fitted: fa.Fit, truth: np.ndarray, y: np.ndarray, plug_in: bool) -> tuple[Any, Any]:
    values, std = fitted.impute(return_std=True, plug_in=plug_in)
    return within((values - Z * std, values + Z * std), truth, y)


def arrays(n: int, rng: np.random.Generator) -> np.ndarray:
    """Of 4 × 3 cells, with a separable covariance and heavy tails."""
    noise = heavy((n, 4, 3), rng)
    return rng.normal(size=(4, 3)) + coloured(noise, [random_covariance(m, rng) for m in (4, 3)])


def groups(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """Three equal groups of arrays."""
    y, others = hide(arrays(n, rng), MISSING, rng), np.eye(3)[np.arange(n) % 3][:, 1:]
    model = mean.Regression(others, [1]) + mean.Cells([1, 2])
    reml, ml, plain = fit(y, None, model, method="reml"), fit(y, None, model), fit(y)
    names = [f"size: test, {own}" for own in ("Wilks", "Pillai", "Hotelling-Lawley", "Roy")]
    yield names, [reml], lambda: rejects(reml.test(np.eye(2)))
    yield "size: compare, means by ML", [plain, ml], lambda: rejects(fa.compare(plain, ml)[1:])
    for name, own in (("REML", reml), ("ML", ml)):
        yield f"coverage: coef_table, {name}", [own], lambda own=own: covers(own.coef_table(0), 0)


def split_plot(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """A subject's effect plus noise in 3 × 5 cells, which is no Kronecker product."""
    y = rng.normal(size=(n, 1, 1)) + rng.normal(size=(n, 3, 5))
    model = mean.Growth({0: np.c_[np.ones(n), np.arange(n) % 2]})
    terms = [dict.fromkeys((1, 2), own) for own in (cov.Shared(), cov.Identity())]
    for name, own in (("as if separable", None), ("with its own terms", terms)):
        fitted = fit(y, own, model, method="reml")
        table = partial(fitted.test, [0, 1], M=np.ones(15))
        yield f"size: test, split plot {name}", [fitted], lambda table=table: rejects(table()[:1])


def visits(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """Records of two arms at three visits, with heavy tails. Those who began high may drop out."""
    y, baseline = coloured(heavy((n, 3), rng), [random_covariance(3, rng)]), rng.normal(size=n)
    y[:, 1:][np.cumsum(rng.random((n, 2)) < np.where(y[:, :2] > 0, 0.25, 0.05), 1) > 0] = np.nan
    subject, visit = np.divmod(np.arange(3 * n), 3)
    frame = pd.DataFrame({"subject": subject, "visit": visit, "arm": subject % 2})
    frame = frame.assign(baseline=baseline[subject], value=y.ravel() + baseline[subject])
    fitted = fit(
        fa.Records(frame, ["subject", "visit"]),
        {"subject": cov.Identity(), "visit": cov.Unstructured()},
        "baseline + C(arm) * C(visit)",
        method="reml",
    )
    for df in ("satterthwaite", "kenward-roger"):
        tests = partial(fitted.anova, df=df)
        means = partial(fitted.means, "arm", by="visit", against=0, df=df)
        yield f"size: anova, {df}", [fitted], lambda f=tests: rejects(f().filter(like="C(", axis=0))
        yield f"coverage: means, {df}", [fitted], lambda f=means: covers(f(), 0)


def separable(n: int, rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
    both = [random_covariance(m, rng) for m in (3, 2)]
    return hide(draw([np.eye(n), *both], rng), MISSING / 2, rng), both


def covariances(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """Normal arrays, since inference about a covariance depends on the tails."""
    y, (rows, columns) = separable(n, rng)
    small, large = (fit(y, own, method="reml") for own in (None, {(1, 2): cov.Unstructured()}))
    yield (
        "size: compare, separability",
        [small, large],
        lambda: rejects(fa.compare(small, large)[1:]),
    )
    deviations = np.sqrt(rows.diagonal())
    correlations = (rows / np.outer(deviations, deviations))[np.triu_indices(3, 1)]
    variances = np.outer(rows.diagonal(), columns.diagonal()).ravel()
    ratios = rows.diagonal()[1:] / rows[0, 0]
    yield "coverage: correlations", [small], lambda: covers(small.correlations(1), correlations)
    yield "coverage: components", [small], lambda: covers(small.components()[:6], variances)
    yield (
        "coverage: covariance_table",
        [small],
        lambda: covers(small.covariance_table()[2:4], ratios),
    )


def patterns(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """Six normal measures, with a subject's effect and without."""
    noise = hide(rng.normal(size=(n, 6)), MISSING / 2, rng)
    y, reml = noise + rng.normal(size=(n, 1)), partial(fit, method="reml")
    subjects = [{1: cov.Shared()}, {1: cov.Identity()}]
    for name, data, pair in (
        ("compound symmetry", y[:, :4], ({1: cov.CompoundSymmetry()}, None)),
        ("a variance of zero", noise, (subjects[1], subjects)),
    ):
        fits = [reml(data, own) for own in pair]
        yield f"size: compare, {name}", fits, lambda fits=fits: rejects(fa.compare(*fits)[1:])


def factors(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """Six normal measures with one factor."""
    y = hide(rng.normal(size=(n, 6)) + rng.normal(size=(n, 1)), MISSING / 2, rng)
    fits = [fit(y, {1: cov.FactorAnalytic(k)}, method="reml") for k in (1, 2)]
    yield "size: compare, a second factor", fits, lambda: rejects(fa.compare(*fits)[1:])


def bootstraps(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """The arrays of `covariances`, in two equal groups."""
    y, seed = separable(n, rng)[0], int(rng.integers(2**32))
    fits = [fit(y, own, method="reml") for own in (None, {(1, 2): cov.Unstructured()})]
    table = partial(fa.compare, *fits, bootstrap=BOOTSTRAP, seed=seed)
    yield (
        "size: compare, separability, bootstrap",
        fits,
        lambda: rejects(table()[1:], "p_bootstrap"),
    )
    model = mean.Regression(np.arange(n) % 2, [1]) + mean.Cells([1, 2])
    fitted = fit(y, None, model, method="reml")
    test = partial(fitted.test, [1], bootstrap=BOOTSTRAP, seed=seed)
    yield "size: test, bootstrap", [fitted], lambda: rejects(test()[:1], "p_bootstrap")


def trials(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """Families in six environments, with heavy tails, and a third of the genetics unmarked."""
    kinship = random_kinship(n, rng, 300)
    root = np.linalg.cholesky(2 / 3 * kinship + np.eye(n) / 3)
    values, interactions = root @ heavy((n, 1), rng), 0.7 * root @ heavy((n, 6), rng)
    truth = values + interactions + heavy((n, 6), rng) * rng.uniform(0.8, 1.4, 6)
    y = hide(truth, MISSING, rng)
    fitted = fit(y, cov.trial(kinship), method="reml")
    yield (
        "coverage: impute, a trial, plug_in=False",
        [fitted],
        partial(imputes, fitted, truth, y, False),
    )

    def ranks() -> tuple[Any, Any]:
        table = fitted.blup(0)
        errors = table["value"] - (values + interactions).mean(axis=1)
        return (errors - errors.mean()).abs() <= Z * table["std"], table["std"].isna()

    yield "coverage: blup", [fitted], ranks


def heritabilities(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """Unrelated lines in four plots each, with a heritability of one half."""
    frame = pd.DataFrame({"line": np.arange(4 * n) // 4})
    frame["value"] = hide(rng.normal(size=n).repeat(4) + rng.normal(size=4 * n), MISSING, rng)
    terms = [cov.Term({"line": cov.Identity()}, signal=True), {"record": cov.Identity()}]
    fitted = fit(fa.Records(frame, ["line"]), terms, method="reml")
    yield "coverage: heritability", [fitted], lambda: covers(fitted.heritability(), 0.5)


def imputations(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """A sum of two kinds of array, fitted as if it were separable."""
    fitted = fit(y := hide(truth := arrays(n, rng) + arrays(n, rng), MISSING, rng))
    for name, plug_in in (("impute", True), ("impute, plug_in=False", False)):
        yield f"coverage: {name}", [fitted], partial(imputes, fitted, truth, y, plug_in)


def completions(n: int, rng: np.random.Generator) -> Iterator[Result]:
    """The same, with a model that the data choose."""
    y = hide(truth := arrays(n, rng) + arrays(n, rng), MISSING, rng)
    yield "coverage: complete", [], lambda: within(fa.complete(y, threads=1).interval(), truth, y)


# Each study's runs. An interval has many hits in a run, and a test has one.
STUDIES = {
    groups: 600,
    split_plot: 400,
    visits: 400,
    covariances: 1000,
    patterns: 700,
    factors: 40,
    bootstraps: 200,
    heritabilities: 1000,
    trials: 150,
    imputations: 100,
    completions: 40,
}


def run_once(study: Any, seed: int, n: int, run: int) -> list[dict[str, Any]]:
    """For each result: its values and their hits, and the same for those without a doubt."""
    rng, rows = np.random.default_rng([seed, list(STUDIES).index(study), n, run]), []
    with warnings.catch_warnings(record=True, action="always") as said:
        for names, fits, result in study(n, rng):
            said.clear()
            hits, noted = (np.asarray(own, dtype=float) for own in result())
            messages = [*(x for own in fits for x in own.warnings), *(x.message for x in said)]
            names, plain = np.broadcast_to(names, hits.shape), (noted == 0) & (not messages)
            for name in dict.fromkeys(names.tolist()):
                own = (names == name) & ~np.isnan(hits)
                counts = np.sum([own, own & (hits > 0), own & plain, own & plain & (hits > 0)], 1)
                rows.append(
                    {"result": name, "n": n, "run": run, "warning": " ".join(map(str, messages))}
                    | dict(zip(("values", "hits", "plain", "plain_hits"), counts, strict=True))
                )
    return rows


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Each rate; and in brackets, the share of plain results and their own rate."""
    sums = runs.drop(columns="warning").groupby(["result", "n"], sort=False).sum()
    share = sums["plain"] / sums["values"]
    text = (sums["hits"] / sums["values"]).map("{:.3f}".format)
    plain = (sums["plain_hits"] / sums["plain"]).map(": {:.3f}".format).where(share > FEW, "")
    text += (share.map(" ({:.0%}".format) + plain + ")").where(share < 0.995, "")
    return text.unstack(sort=False).sort_index(key=lambda x: x.str[0] == "c", kind="stable")


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--share", type=float, default=1.0, help="of the usual number of runs")
    options.add_argument("--processes", type=int, default=1)
    arguments = options.parse_args(argv)
    sizes, share = (SIZES[1:2], 0.0) if arguments.quick else (SIZES, arguments.share)
    jobs = [
        (study, arguments.seed, n, run)
        for study, count in STUDIES.items()
        for n in sizes
        for run in range(max(1, round(share * count)))
    ]
    if arguments.processes > 1:
        with ProcessPoolExecutor(arguments.processes, get_context("spawn")) as pool:
            results = list(pool.map(run_once, *zip(*jobs, strict=True), chunksize=10))
    else:
        results = [run_once(*job) for job in jobs]
    runs = pd.DataFrame(row for rows in results for row in rows)
    save(runs, arguments.out, "calibration")
    print("5% tests and 95% intervals (the share with no note or warning: their own rate)")
    print(summarise(runs).to_string())


if __name__ == "__main__":
    main()
