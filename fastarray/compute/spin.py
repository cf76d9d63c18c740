"""Waiting without sleeping, and without the GIL."""

import os
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastarray.compute.jit import kernel

_LINGERING_LOOKS = 20_000  # about the time from handing out a task to entering its kernel
# On a busy machine, giving way costs a whole time slice, so short waits keep the core.
_EAGER_LOOKS = 1_000_000  # about half a millisecond
# After that, other runnable threads go first.
_give_way = types.ExternalFunction(
    "SwitchToThread" if os.name == "nt" else "sched_yield", types.int32()
)


@intrinsic
def _first(_: Any, flag: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(flag)(context, builder, arguments[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return types.int64(flag), generate


@kernel
def spin_while(flag: np.ndarray, value: int, turns: int, echo: np.ndarray) -> None:
    """Return once ``flag[0]`` differs from `value`, or after so many turns.

    A thread that finds the GIL taken sleeps at once, so neither side of a handover should wake the
    other while it holds that. So `value` is announced in `echo` from here, where the GIL is free,
    and the return is put off a little, for the other side to let go of it.
    """
    echo[0] = value
    for turn in range(_EAGER_LOOKS + turns if turns else 0):
        if _first(flag) != value:
            for _ in range(_LINGERING_LOOKS if turn else 0):
                _first(flag)
            return
        if turn >= _EAGER_LOOKS:
            _give_way()
