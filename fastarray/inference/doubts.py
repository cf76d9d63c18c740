"""Why a test or an interval of the mean may not have its stated level."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fastarray.cov import Unstructured
from fastarray.errors import InputError, list_some, warn
from fastarray.estimation.records.estimate import RecordEstimate
from fastarray.estimation.records.means import LeastSquares
from fastarray.inference.contrasts import kenward_roger_f
from fastarray.inference.replication import Replication
from fastarray.inference.sandwich import Discrepancy, Sandwich
from fastarray.inference.standard_errors import NEGLIGIBLE_BIAS, QUICK, is_affordable
from fastarray.inference.uncertainty import Correction, Uncertainty

_LEVEL = 0.05  # of the test whose size is judged
_LARGEST_SIZE = 0.065  # an estimated size; the true one may be half a per cent more
# A table's chance of a false alarm: for variances that are too small, for those that are too
# large and so only cost power, and where the residuals' variance would undo a significant result.
_ALARM, _CAUTIOUS_ALARM, _DECISIVE_ALARM = 0.002, 0.0003, 0.02
_SUSPECT = 0.05  # once a table has an alarm, its other rows need only this chance for a note
_AMPLE = 0.05  # parameters for each replicate, below which their errors change no variance much
# What Kenward and Roger's correction multiplies a variance by: where a test is no longer exact,
# where its size without the correction passes 6%, and where in simulations the correction fails.
_INEXACT, _NEEDED, _STRAINED = 1.01, 1.1, 1.4
_FEWEST_DF = 1.5  # for each contrast: with fewer, the sizes of inexact tests leave 3% to 7%
_MOST_CONTRASTS = 32  # that are corrected at once; more are represented by so many
_MOST_CHECKED, _FEWEST_CHECKED = 200, 8  # rows of a table that are held against the residuals
_ENDLESS = 1e9  # degrees of freedom, where SciPy takes no infinity
_CHECK_FLOPS = 1e8  # for those: a fraction of a second, since they stream through memory
_SPANNED = 1e-6  # what the mean leaves of an effect that it spans: rounding
_LIBERAL = "the residuals show more variance than the model, so p-values are too small"
_CAUTIOUS = "the residuals show less variance than the model, so p-values are too large"
_ROUGH = (
    "there are so few observations for this covariance that p-values are rough: use a simpler "
    "one, or test() with bootstrap="
)


class Claim(NamedTuple):
    """An F test of estimates that have the (rank, k) `root`. Student's t has k = 1."""

    label: str
    root: np.ndarray
    F: float
    df1: float
    df2: float

    def p_value(self, ratio: float = 1.0) -> float:
        """If the variances were larger by this `ratio`."""
        from scipy.special import fdtrc

        return float(fdtrc(self.df1, min(self.df2, _ENDLESS), self.F / ratio))


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _basis(root: np.ndarray) -> np.ndarray:
    """An orthonormal one for the columns, or for random mixtures if there are many."""
    if root.shape[1] == 1:
        return root / np.linalg.norm(root)
    if root.shape[1] > _MOST_CONTRASTS:
        root = root @ np.random.default_rng(0).normal(size=(root.shape[1], _MOST_CONTRASTS))
    return np.linalg.qr(root).Q


def _size(claim: Claim, correction: Correction) -> float:
    """That of an uncorrected test, if Kenward and Roger's is right."""
    from scipy.special import fdtrc, fdtri

    count = len(correction.covariance)
    critical = fdtri(count, min(claim.df2, _ENDLESS), 1 - _LEVEL)
    F, _, df = kenward_roger_f(correction, np.full(count, np.sqrt(critical)))
    return float(fdtrc(count, min(df, _ENDLESS), F))


class _Review:
    def __init__(self, uncertainty: Uncertainty, claims: Sequence[Claim]) -> None:
        self._uncertainty, self._claims = uncertainty, claims
        self._replication = Replication(uncertainty.estimate)
        self._bases = [_basis(claim.root) for claim in claims]
        self._inflations = np.ones(len(claims))
        self._joint: dict[int, Correction] = {}
        with suppress(InputError):  # It needs too much memory, so the sample is large.
            self._correct()

    def _correct(self) -> None:
        uncertainty, widths = self._uncertainty, np.array([b.shape[1] for b in self._bases])
        crowding = max(claim.df1 / claim.df2 for claim in self._claims)
        if max(crowding, self._replication.crowding) < _AMPLE or not is_affordable(
            uncertainty.estimate, QUICK / min(widths.sum(), _MOST_CONTRASTS)
        ):
            return
        if (single := np.flatnonzero(widths == 1)).size:
            some = single[_spread(len(single), _MOST_CONTRASTS)]
            found = uncertainty.kenward_roger(np.hstack([self._bases[i] for i in some]))
            self._inflations[single] = np.median(found.covariance.diagonal())
            self._inflations[some] = found.covariance.diagonal()
        for i in np.flatnonzero(widths > 1).tolist():
            self._joint[i] = uncertainty.kenward_roger(self._bases[i])
            self._inflations[i] = self._joint[i].covariance.diagonal().mean()

    def small_sample(self, i: int, is_corrected: bool) -> str:
        """The note on one claim's approximation."""
        estimate, claim = self._uncertainty.estimate, self._claims[i]
        if self._inflations[i] > (_INEXACT if claim.df2 < _FEWEST_DF * claim.df1 else _STRAINED):
            return _ROUGH
        if is_corrected:
            return ""
        is_ml, outcome = estimate.options.method == "ml", estimate.outcome
        if is_ml and max(outcome.n_mean_params / outcome.n_obs, 1 / claim.df2) > NEGLIGIBLE_BIAS:
            return "ML's variances are too small here, and so are p-values: use method='reml'"
        if self._inflations[i] > _NEEDED or (
            i in self._joint and not _size(claim, self._joint[i]) < _LARGEST_SIZE
        ):
            return (
                "Satterthwaite's approximation is liberal with so few observations: use "
                "df='kenward-roger' after REML"
            )
        return ""

    def discrepancies(self) -> dict[int, Discrepancy]:
        """Those of the claims whose variance the residuals contradict."""
        uncertainty, claims = self._uncertainty, self._claims
        sandwich, found = Sandwich(uncertainty, self._replication), {}
        affordable = int(_CHECK_FLOPS / (self._replication.data.n_obs * uncertainty.rank))
        for i in _spread(
            len(claims), min(max(affordable, _FEWEST_CHECKED), _MOST_CHECKED)
        ).tolist():
            count = self._bases[i].shape[1]
            of_trace = self._joint[i].of_trace if i in self._joint else 0.0
            model_df = (
                claims[i].df2 if count == 1 else 2 * count**2 / of_trace if of_trace else np.inf
            )
            found[i] = sandwich.check(self._bases[i], model_df)

        def alarm(claim: Claim, ratio: float) -> float:
            if claim.p_value() < _LEVEL < claim.p_value(ratio):
                return _DECISIVE_ALARM
            return _ALARM if ratio > 1 else _CAUTIOUS_ALARM

        if not any(d.p_value * len(found) < alarm(claims[i], d.ratio) for i, d in found.items()):
            return {}
        return {i: own for i, own in found.items() if own.p_value < _SUSPECT}

    def _mean_spans(self, axis: int) -> bool:
        """Whether the mean has an effect for each level of an axis, however it is written."""
        estimate, data = self._uncertainty.estimate, self._replication.data
        if isinstance(estimate, RecordEstimate):
            basis = estimate.mean.basis
        else:
            active = np.flatnonzero(estimate.mean.identification.active)
            basis = estimate.mean.linear.rows(list(data.codes))[:, active]
        effects = np.random.default_rng(0).normal(size=(data.grid.shape[axis], 1))[data.codes[axis]]
        left = effects - basis @ LeastSquares(basis).coefficients(effects)
        return bool(np.abs(left).max() < _SPANNED)

    def remedy(self, axis: int | None) -> str:
        """The terms that the covariance may lack, for replicates on an `axis`."""
        cov = self._uncertainty.estimate.cov
        grid, options = cov.grid, []
        within = [k for k in range(cov.cells.ndim) if k != axis and cov.cells.shape[k] > 1]
        keys = tuple(map(grid.key, within))
        if axis is not None:
            is_free = not within or any(
                isinstance(c.structure, Unstructured) and set(within) <= set(c.axes)
                for c in cov.components
            )
            count = len(np.unique(self._replication.data.codes[axis]))
            is_repeated = self._replication.data.repeats_cells
            has_effect = count in map(self._replication.n_effects, range(cov.n_terms))
            has_effect = has_effect or self._mean_spans(axis)
            if (is_repeated or not is_free) and not has_effect:
                shared = "".join(f", {key!r}: cov.Shared()" for key in keys)
                term = f"{{{grid.key(axis)!r}: cov.Identity(){shared}}}"
                options.append(f"add an effect of each level, the term {term}")
            if is_repeated and is_free and has_effect:
                options.append(
                    "add a term that correlates the records, such as a field's trend or a slope "
                    "for each level"
                )
            if not is_free:
                verb, key = ("join the axes", keys) if len(keys) > 1 else ("free it", keys[0])
                options.append(f"{verb} with {key!r}: cov.Unstructured()")
        options.append("let terms vary by group with cov.Term(…, by=)")
        return "; or ".join(options)


def with_notes(given: Sequence[str], more: Sequence[str]) -> list[str]:
    """Two notes for each row, joined."""
    return ["; ".join(filter(None, own)) for own in zip(given, more, strict=True)]


def review(uncertainty: Uncertainty, claims: Sequence[Claim], is_corrected: bool) -> list[str]:
    """A note for each claim, often empty; and a warning if the residuals show too much variance.

    `is_corrected` says whether they have Kenward and Roger's correction. Any NaN is passed over.
    """
    notes, made = [""] * len(claims), [i for i, c in enumerate(claims) if c.F >= 0 and c.df2 > 0]
    if not made:
        return notes
    claims = [claims[i] for i in made]
    own = _Review(uncertainty, claims)
    found = own.discrepancies()
    for i, row in enumerate(made):
        if i in found:
            notes[row] = _LIBERAL if found[i].ratio > 1 else _CAUTIOUS
        else:
            notes[row] = own.small_sample(i, is_corrected)
    # Too large a variance costs only power, so its note is enough.
    if liberal := sorted((i for i in found if found[i].ratio > 1), key=lambda i: found[i].p_value):
        ratio, _, axis = found[liberal[0]]
        grid = uncertainty.estimate.cov.grid
        where = "independent blocks" if axis is None else f"the levels of {grid.describe((axis,))}"
        labels = list_some((claims[i].label for i in liberal), most=5)
        warn(
            f"The residuals contradict the covariance for {labels}. Over {where}, they show "
            f"{ratio:.2g} times the model's variance{' for the first' * (len(liberal) > 1)}, so "
            f"p-values are too small and intervals too narrow. In cov, {own.remedy(axis)}."
        )
    return notes


def warn_of_doubts(uncertainty: Uncertainty, claim: Claim, is_bootstrapped: bool) -> None:
    """The same for a corrected test whose table has no place for a note."""
    (note,) = review(uncertainty, [claim], True)
    if note == _CAUTIOUS:
        warn(f"For this hypothesis, {note}. A freer covariance would give it more power.")
    elif note == _ROUGH and not is_bootstrapped:
        warn(f"{note.capitalize()}.")
