"""Recognizing test points that come back from a user, in any order and perhaps rounded."""

import collections
from typing import Annotated

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.types import Array, Points, Values
from barycenter_jax.methods.stencil import SIGNIFICANT

PATIENCE = (
    64  # After so many asks' worth of other points, one that is out counts as lost.
)


def pairs(
    points: Points,
    offered: Annotated[Array, "m d lanes"],
    resolution: float,
    is_open: Annotated[Array, "m lanes"] | None = None,
) -> Annotated[Array, "n m lanes"]:
    """Flags that say which of the points is which offered one.

    Each is in one pair at most. Clipping and rounding make equal points out of different
    draws, and those are paired in their order.

    `resolution` is the relative spacing of the numbers that the user holds. `is_open` says
    which offered points may be paired; by default all may.
    """
    kind = np.finfo(points.dtype)
    spacing = SIGNIFICANT * max(resolution, float(kind.eps))
    slack = spacing * (xp.abs(points) + xp.ptp(offered)) + kind.tiny

    apart = (xp.abs(points[:, None] - offered[None]) / slack[:, None]).max(axis=2)
    is_close = apart <= 1 if is_open is None else (apart <= 1) & is_open

    def pair_nearest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Some offered points lie only a few roundings from each other."""
        paired, free = carry
        nearest = free & (apart == xp.where(free, apart, 1).min(axis=1, keepdims=True))
        new = nearest & (xp.cumsum(nearest, axis=0) == xp.cumsum(nearest, axis=1))
        is_taken = new.any(axis=0, keepdims=True) | new.any(axis=1, keepdims=True)
        return paired | new, free & ~is_taken

    first = is_close & False, is_close
    return xp.while_loop(lambda carry: carry[1].any(), pair_nearest, first)[0]


def rows_among(
    points: Points,
    offered: Annotated[Array, "m d lanes"],
    resolution: float,
    is_open: Annotated[Array, "m lanes"] | None = None,
) -> Values:
    """For each of the points, the row of `offered` that it is paired with, or -1."""

    def nearest(points: Points, is_open: Array | None) -> Values:
        paired = pairs(points, offered, resolution, is_open)
        return xp.where(paired.any(axis=1), paired.argmax(axis=1), -1)

    if xp.is_jax(points, offered, is_open):
        return nearest(points, is_open)
    # Comparing all pairs takes n^2, so NumPy first looks up the points that are unchanged.
    is_open = np.ones((len(offered), 1), bool) if is_open is None else is_open.copy()
    left = collections.defaultdict(list)
    for row in reversed(np.flatnonzero(is_open).tolist()):
        left[offered[row].tobytes()].append(row)
    rows = np.array([(left.get(x.tobytes()) or [-1]).pop() for x in points])
    is_open[rows[rows >= 0]] = False
    if (changed := rows < 0).any() and is_open.any():
        rows[changed] = nearest(points[changed], is_open)[:, 0]
    return rows[:, None]
