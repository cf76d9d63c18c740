"""Hypothesis strategies for shapes, memory layouts and missing patterns."""

import math

import numpy as np
import simulate
from hypothesis import strategies as st

generators = st.integers(0, 2**32).map(np.random.default_rng)
layouts = st.sampled_from(sorted(simulate.LAYOUTS)).map(simulate.LAYOUTS.get)


@st.composite
def shapes(draw, orders, most_cells, longest=4):
    """Shapes with one of these numbers of axes, any of which may have length 1."""
    shape = []
    for _ in range(draw(st.sampled_from(orders))):
        room = min(longest, most_cells // math.prod(shape))
        shape.append(draw(st.sampled_from(range(room, 0, -1))))
    return tuple(draw(st.permutations(shape)))


@st.composite
def masks(draw, shape, shares=(0.3, 0.0, 0.1, 0.6, 0.9, 1.0)):
    """Missing cells: a union of scattered ones and of slices along any axes."""
    rng, missing = draw(generators), np.zeros(shape, dtype=bool)
    missing |= rng.random(shape) < draw(st.sampled_from(shares))
    for _ in range(draw(st.integers(0, 2))):
        missing |= rng.random([m if draw(st.booleans()) else 1 for m in shape]) < 0.25
    return missing
