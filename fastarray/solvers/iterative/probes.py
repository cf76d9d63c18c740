"""The random probes of Hutchinson's estimator, ``tr(A) ≈ mean(z'Az)`` for vectors z of signs.

The signs are drawn once, so the estimated gradient is a smooth function of the parameters, and
each solve can start from the last.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

_BATCH_CELLS = 2**21  # solved together: more share each pass over the factors, but need memory
_PROBE_ERROR = 0.42  # in the estimates, in standard errors; halving it takes four times the probes
# A small problem gets more probes than that, until an evaluation has spent this much on a product.
_SPARE_FLOPS = 1e9
_USUAL_EVALUATIONS = 25  # a fit that takes more spreads the same spare work over them
# More probes are of no use beyond the first number, or for few cells beyond the second.
_AMPLE_PROBES, _MOST_PROBES = 64, 256
_AMPLE_CELLS = 1e5  # observed cells times probes, below which the imputations feel their error


class Probes:
    """The probes for a sum of `n_terms` terms on packed arrays, and their last solutions.

    One product with the covariance costs `flops`, and the fit will take about `evaluations`.

    Attributes
    ----------
    uses_leftovers : bool
        Whether traces come from what conditioning leaves of the probes, or from what it predicts.
        The smaller part has the smaller error, but the first needs P, as `has_precision` says.
    """

    def __init__(
        self,
        observed: np.ndarray,
        n_terms: int,
        has_precision: bool,
        flops: float,
        evaluations: float,
        seed: int,
    ) -> None:
        self.observed, self.n_terms, self.seed = observed, n_terms, seed
        # Those of the data are kept here too.
        self.solutions: dict[tuple[str, int], np.ndarray] = {}
        shape, seen = observed.shape, np.count_nonzero(observed) / observed.size
        affordable = int(_SPARE_FLOPS / flops)
        # The mean square error of a few estimates can be well above its expectation.
        most_parameters = n_terms * sum(m * (m + 1) / 2 for m in shape[1:])
        self.uses_leftovers = has_precision and bool(seen >= 0.5)
        # Beside that of the estimates themselves.
        variance = ((1 - seen) / seen if self.uses_leftovers else 1.0) ** 2
        variance *= 1 + 2 * math.sqrt(2 / most_parameters)
        ample = np.clip(_AMPLE_CELLS / (seen * observed.size), _AMPLE_PROBES, _MOST_PROBES)
        spare = affordable * min(1.0, _USUAL_EVALUATIONS / evaluations)
        self.count = max(1, round(variance / _PROBE_ERROR**2), int(min(spare, ample)))
        # The determinant is needed only once, so it can have more.
        self.logdet_count = max(1, min(_MOST_PROBES, 4 * affordable))
        self.batch = max(1, _BATCH_CELLS // observed.size)

    @cached_property
    def _bits(self) -> np.ndarray:
        size = self.n_terms * self.count * self.observed.size
        return np.frombuffer(np.random.default_rng(self.seed).bytes(size // 8 + 1), np.uint8)

    def signs(self, rows: slice) -> list[np.ndarray]:
        """For each term, the (probes, …) signs of some probes, as ±1."""
        cells, each = self.observed.size, []
        for term in range(self.n_terms):
            first, last = (cells * (term * self.count + row) for row in (rows.start, rows.stop))
            bits = np.unpackbits(self._bits[first // 8 : last // 8 + 1])
            signs = bits[first % 8 :][: last - first].view(np.int8)
            signs *= 2
            signs -= 1
            each.append(signs.reshape(-1, *self.observed.shape))
        return each

    def forget(self) -> None:
        """Free the memory of the signs and the solutions."""
        self.solutions.clear()
        vars(self).pop("_bits", None)

    def batches(self, count: int) -> Iterator[slice]:
        """Which of `count` right-hand sides are solved together."""
        size = math.ceil(count / math.ceil(count / self.batch)) if count else 1
        return (slice(start, min(start + size, count)) for start in range(0, count, size))
