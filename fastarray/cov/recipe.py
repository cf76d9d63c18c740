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
    rule: ClassVar[Callable[["Trial", Data], Terms]]

    def __init__(self, K: Any) -> None:
        self.K = GivenKernel.read(K)

    def __repr__(self) -> str:
        return "trial(K)"


def trial(K: Any) -> Trial:
    """The recommended covariance for an array whose axis 0 has a kernel.

    It is chosen from the data, out of the other structures here, and `Fit.summary` shows it.
    With enough cells it is ``K ⊗ G + I ⊗ R``, where G and R are Kronecker products of shrunken
    matrices, plus, for several axes, ``(K + λI) ⊗ (ΛΛ' + Ψ)`` over all the columns. With few
    cells it is ``(K + λI) ⊗ Σ``, shrunken more. K enters as the Gaussian kernel of its distances.

    Parameters
    ----------
    K : (m_0, m_0) array_like or DataFrame
        A genomic or pedigree relationship matrix. A DataFrame is aligned by label.

    Returns
    -------
    A value for the ``cov`` argument of `fastarray.fit` or `fastarray.cross_validate`.
    """
    return Trial(K)
