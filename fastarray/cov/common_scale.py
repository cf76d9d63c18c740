"""The matrix of each axis in the models of `complete`."""

import numpy as np

from fastarray.cov.unstructured import Unstructured
from fastarray.factors import DenseFactor, Factor


class CommonScale(Unstructured):
    """A shrunken matrix for levels that are measured in one unit, such as days or stations.

    The levels are not standardised before the penalty applies, so their variances are pulled
    together too. A level with no observation relates to the others as it does in the target.
    """

    has_level_variances = False

    def prepare(self) -> None:
        self.units = np.ones(len(self.levels.seen))
        super().prepare()

    def whole_factor(self, theta: np.ndarray) -> Factor:
        seen = self.levels.seen
        if len(seen) == self.levels.size:
            return self.factor(theta)
        matrix = self.standardised(theta)
        target = self.bound_target.whole(matrix)
        own = target[np.ix_(seen, seen)]
        # This leaves the penalty on all the levels at its least.
        regression = np.linalg.solve(own, target[seen]).T
        whole = target + regression @ (matrix - own) @ regression.T
        return DenseFactor((whole + whole.T) / 2)
