"""One term of a covariance, with options."""

from collections.abc import Mapping
from typing import Any, Self

from fastarray.errors import InputError


class Term(dict[Any, Any]):
    """A dict from axes to structures, with options. It goes wherever such a dict does.

    Parameters
    ----------
    structures : dict
        A structure for each axis, as in the ``cov`` argument of `fastarray.fit`.
    name : str, optional
        Stands for the term's number in summaries, tables and plots, and in ``term=``.
    signal : bool, optional
        Whether the term is part of BLUPs and heritability. By default it is if it has a kernel,
        and then without the λI of ``K + λI``; with True, all of it is.

    Examples
    --------
    >>> from fastarray.cov import Shared
    >>> Term({1: Shared()}, name="line", signal=True)
    Term({1: Shared()}, name='line', signal=True)
    """

    # How firmly the term's share of the variance is kept from zero: the fit maximises ℓ plus this
    # times its logarithm. Only `cov.trial` sets it.
    _barrier = 0.0

    def __init__(
        self, structures: Mapping[Any, Any], *, name: str | None = None, signal: bool | None = None
    ) -> None:
        if not isinstance(structures, Mapping):
            raise InputError(
                "cov.Term takes a dict from axes to structures, such as {0: cov.Kernel(K)}, "
                f"not {type(structures).__name__}."
            )
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f"The name of a term must be some text, not {name!r}.")
        if signal not in (None, True, False):
            raise InputError(f"signal must be True, False or None, not {signal!r}.")
        super().__init__(structures)
        self.name, self.signal = name, None if signal is None else bool(signal)

    def copy(self) -> Self:
        """The same structures and options."""
        return self | {}

    def __or__(self, other: Any) -> Self:  # type: ignore[override]
        return with_structures(self, {**self, **other})

    def __repr__(self) -> str:
        options = {"name": self.name, "signal": self.signal}
        shown = (f", {key}={value!r}" for key, value in options.items() if value is not None)
        return f"Term({dict(self)!r}{''.join(shown)})"


def with_structures(term: Mapping[Any, Any], structures: Mapping[Any, Any]) -> Any:
    """A `Term` of these structures, with any options that `term` has."""
    result = Term(structures)
    vars(result).update(vars(term) if isinstance(term, Term) else {})
    return result


def with_barrier(term: Term, barrier: float) -> Term:
    """The term, with its share of the variance kept from zero."""
    term._barrier = barrier
    return term


def barrier_of(term: Mapping[Any, Any]) -> float:
    """What `with_barrier` gave a term."""
    return term._barrier if isinstance(term, Term) else 0.0
