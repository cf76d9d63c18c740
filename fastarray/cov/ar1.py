"""Correlation that decays geometrically with distance."""

import copy
from typing import Any

import numpy as np

from fastarray.arguments import as_floats, row_labels
from fastarray.cov.base import Description, Pilot
from fastarray.cov.correlation import (
    FIRST_CORRELATION,
    LONGEST_PILOT,
    DenseCorrelation,
    angles_of,
)
from fastarray.data.grid import match_labels
from fastarray.errors import InputError
from fastarray.factors import Factor, MarkovFactor, Tangents

# A chain is differentiated through its inverse, which misleads the optimiser as ρ nears 1. Only
# other terms let it go there, and then an axis up to this length is kept as a matrix.
_LONGEST_MATRIX = 200
# Near ρ = 0 the term cannot be told from a nugget, so beside one it starts this far out; and
# below zero only if neighbours clearly differ.
_APART, _CLEARLY_NEGATIVE = 0.6, -0.1


def _common_step(gaps: np.ndarray) -> float | None:
    """The step of which all gaps are whole multiples: the smallest, or a whole number."""
    for step in (gaps.min(), 1.0):
        multiples = gaps / step
        if np.allclose(multiples, np.rint(multiples), rtol=0, atol=1e-6) and multiples.min() > 0.5:
            return step * float(np.gcd.reduce(np.rint(multiples).astype(np.int64)))
    return None


class AR1(DenseCorrelation):
    """First-order autoregression: levels at a distance d have correlation ρ^d.

    Parameters
    ----------
    heterogeneous : bool, default False
        Whether each level has its own variance.
    positions : (m,) array_like or Series, optional
        Distinct times or places, in any order; a Series is aligned by label. By default levels
        are equally spaced, and ordered by value if their labels are numbers or dates. ρ is
        reported for one ``step``: the largest that divides all the gaps, in which case ρ may be
        negative, or else the smallest gap. For records, increasing positions without labels
        follow the order of the levels, whatever that of the rows.
    """

    is_beside_nugget = False  # set by whoever starts a fit

    def __init__(self, heterogeneous: bool = False, positions: Any = None) -> None:
        super().__init__(heterogeneous)
        self.positions = copy.deepcopy(positions)

    def in_order(self, ranks: np.ndarray) -> "AR1":
        """The same, with increasing positions that have no labels dealt out by these ranks."""
        if self.positions is None:
            return self
        positions = as_floats(self.positions, "positions")
        has_labels = row_labels(self.positions) not in (None, list(range(len(ranks))))
        if has_labels or positions.shape != ranks.shape or not (np.diff(positions) > 0).all():
            return self
        return AR1(self.heterogeneous, positions[np.argsort(np.argsort(ranks))])

    def _read_positions(self) -> np.ndarray:
        levels = self.levels
        if self.positions is None:
            return levels.grid.ranks(levels.axes).astype(float)
        positions, labels = as_floats(self.positions, "positions"), row_labels(self.positions)
        if labels is not None and positions.ndim == 1:
            found = match_labels(levels.grid.level_labels(levels.axes), labels)
            # pandas numbers rows that were given no labels; such rows go by position.
            if labels != list(range(len(labels))) and all(
                levels.grid.labels[k] for k in levels.axes
            ):
                if (found < 0).any():
                    lacking = levels.grid.describe_levels(levels.axes, np.flatnonzero(found < 0))
                    raise InputError(
                        f"AR1 has no position for {lacking} of {levels.name}. Add them."
                    )
                positions = positions[found]
            elif (found >= 0).all():
                positions = positions[found]
        if positions.shape != (levels.size,) or not np.isfinite(positions).all():
            raise InputError(
                f"AR1 on {levels.name} needs {levels.size} finite positions, one for each level; "
                f"it has shape {positions.shape}, with {np.isfinite(positions).sum()} finite."
            )
        if len(np.unique(positions)) < levels.size:
            raise InputError(f"AR1 on {levels.name} has repeated positions. Make them distinct.")
        return positions

    def prepare(self) -> None:
        self._places = self._read_positions()
        self.n_angles = int(len(self.levels.seen) > 1)
        gaps = np.diff(np.sort(self._places)) if self.levels.size > 1 else np.ones(1)
        step = _common_step(gaps)
        # A negative correlation has a meaning only at whole powers.
        self.signed = step is not None
        self._step, self._smallest = step or gaps.min(), gaps.min()
        self._is_chain = not self.levels.is_summed or len(self.levels.seen) > _LONGEST_MATRIX

    def _links(self, angles: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The correlation across each gap, and its derivative by the angle."""
        if gaps.size > 1 and (gaps == gaps.flat[0]).all():
            link, slope = self._links(angles, gaps.flat[:1])
            return np.full(gaps.shape, link[0]), np.full(gaps.shape, slope[0])
        angle = angles[0] if self.n_angles else 0.0
        # The angle gives the correlation across the smallest gap, so no power is below 1.
        near, slope = self.ceiling * np.sin(angle), self.ceiling * np.cos(angle)
        powers = gaps / self._smallest
        if not self.signed:
            near, slope = near * np.sin(angle), 2 * slope * np.sin(angle)
        odd = np.rint(gaps / self._step) % 2 == 1
        sign = np.where(odd, np.copysign(1.0, near), 1.0)
        rate = powers * abs(near) ** np.maximum(powers - 1, 0) * np.copysign(1.0, near)
        return sign * abs(near) ** powers, sign * rate * slope

    def start_angles(self, pilot: Pilot) -> np.ndarray:
        places = self._places[self.levels.seen]
        order, gaps = np.argsort(places), np.diff(np.sort(places))
        least, negative_below = (_APART, _CLEARLY_NEGATIVE) if self.is_beside_nugget else (0.1, 0.0)
        link, negative = FIRST_CORRELATION, False
        if len(order) <= LONGEST_PILOT:
            links, odd = pilot()[order[:-1], order[1:]], np.rint(gaps / self._step) % 2 == 1
            negative = links[odd].sum() < negative_below * odd.sum()
            link = np.abs(links).mean()
        near = max(link, least) ** (self._smallest / np.median(gaps))
        return np.arcsin([(-near if negative else near) if self.signed else np.sqrt(near)])

    def _chain(
        self, angles: np.ndarray, deviations: np.ndarray, levels: np.ndarray
    ) -> MarkovFactor:
        order = np.argsort(self._places[levels], kind="stable")
        links = self._links(angles, np.diff(self._places[levels][order]))[0]
        return MarkovFactor(deviations[order], links, order)

    def correlation(self, angles: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._chain(angles, np.ones(len(levels)), levels).dense()

    def correlation_tangents(self, angles: np.ndarray, which: slice) -> np.ndarray:
        places = self._places[self.levels.seen]
        _, slopes = self._links(angles, np.abs(places[:, None] - places))
        return slopes[None][: self.n_angles][which]

    def scaled(self, angles: np.ndarray, deviations: np.ndarray, levels: np.ndarray) -> Factor:
        if self._is_chain or len(levels) > _LONGEST_MATRIX:
            return self._chain(angles, deviations, levels)
        return super().scaled(angles, deviations, levels)

    def _by_angle(self, theta: np.ndarray) -> tuple[np.ndarray, MarkovFactor]:
        chain = self._chain(theta, self.deviations(theta), self.levels.seen)
        links, slopes = self._links(theta, np.diff(np.sort(self._places[self.levels.seen])))
        rate = slopes / ((1 - links) * (1 + links)) ** 2
        own = np.append(2 * links * rate, 0.0)
        band = np.zeros((2, chain.size))
        band[0] = -(own + np.roll(own, 1)) / chain.deviations**2
        band[1, :-1] = (1 + links**2) * rate / (chain.deviations[1:] * chain.deviations[:-1])
        return band[None][: self.n_angles], chain

    def angle_tangents(self, theta: np.ndarray) -> Tangents:
        if not self._is_chain:
            return super().angle_tangents(theta)
        tangents, chain = self._by_angle(theta)
        return Tangents.listed(chain, tangents)

    def deviation_tangents(self, factor: Any, weights: np.ndarray) -> np.ndarray:
        if not self._is_chain:
            return super().deviation_tangents(factor, weights)
        own = weights[:, factor.order]
        return np.stack([2 * own, own + np.roll(own, -1, axis=1)], axis=1) * factor.precision_band()

    def log_gradient(self, theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        if not self._is_chain:
            return super().log_gradient(theta, gamma)
        tangents, chain = self._by_angle(theta)
        by_angle = np.tensordot(tangents, gamma)
        if not self.heterogeneous:
            return by_angle
        own, link = gamma * chain.precision_band()
        return np.append(by_angle, (2 * own + link + np.roll(link, 1))[np.argsort(chain.order)])

    def describe_angles(self, angles: np.ndarray) -> Description:
        sine = np.sin(angles[0])
        return {"nearest_correlation": self.ceiling * (sine if self.signed else sine**2)}

    def restore_angles(self, description: Description) -> np.ndarray:
        near = description["nearest_correlation"] / self.ceiling
        return angles_of(near if self.signed else np.sqrt(near))

    def parameters(self, theta: np.ndarray) -> dict[str, Any]:
        rho = self._links(theta, np.array([self._step]))[0][0]
        return {"rho": rho} if self.positions is None else {"rho": rho, "step": self._step}

    def boundary(self, theta: np.ndarray) -> str | None:
        if self.n_angles and not self.signed and np.sin(theta[0]) ** 2 < self.negligible:
            return "the correlation is zero, the least that these positions allow"
        return super().boundary(theta)
