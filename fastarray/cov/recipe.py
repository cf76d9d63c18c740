"""Models that are asked for by name, and chosen once the data are known."""

from collections.abc import Callable
from typing import Any, ClassVar

from fastarray.cov.base import Structure
from fastarray.cov.known import GivenKernel
from fastarray.data.contract import Data

Terms = list[dict[Any, Structure]]


class Trial:
    """A request for the recommended model of a trial. It comes from `trial`."""

    # The rule lies in `recipes`, a layer above this one, so the package sets it.
    rule: ClassVar[Callable[["Trial", Data, Any], Terms]]

    def __init__(self, K: Any, traits: Any, environments: Any) -> None:
        self.K, self.environments = (
            None if kernel is None else GivenKernel.read(kernel) for kernel in (K, environments)
        )
        self.traits = traits

    def __repr__(self) -> str:
        shown = {
            "K": self.K,
            f"traits={self.traits!r}": self.traits,
            "environments=…": self.environments,
        }
        return f"trial({', '.join(text for text, value in shown.items() if value is not None)})"


def trial(K: Any = None, *, traits: Any = None, environments: Any = None) -> Trial:
    """The recommended covariance for a trial: lines on axis 0, in environments, with traits.

    It separates a line's ``genetic`` value, which the kernel need not explain in full, from its
    interaction with environments (common ``factors``, and what is ``specific`` to each) and from
    a plot's ``noise``. The rank, the shrinkage and the shape of the kernel are chosen from the
    data, and `Fit.summary` shows the terms.

    Parameters
    ----------
    K : (m_0, m_0) array_like, DataFrame, or a kernel made with ``dense=False``, optional
        A genomic or pedigree relationship matrix. With labels, it is aligned by them. Without
        one, the lines are unrelated.
    traits : int or str, optional
        The axis whose levels share a plot, and so may have correlated noise. By default it is the
        one called "trait"; or where three or more axes have no names, the last.
    environments : (m, m) array_like or DataFrame, optional
        A kernel for the environments, or for the second parent of hybrids. Both axes then have a
        main effect beside their product, and new levels of either can be predicted.

    Returns
    -------
    A value for the ``cov`` argument of `fastarray.fit` or `fastarray.cross_validate`.
    """
    return Trial(K, traits, environments)
