"""The sweep phase: ever finer grids along one axis at a time, from the best point.

Where f is about a sum over its coordinates, that finds the best of very many minima.
"""

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.phase import (
    End,
    Finding,
    Handover,
    Phase,
    first_end,
)
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.domain import Domain

# points in a grid, grids for an axis, and their ratio
_GRID, _LEVELS, _ZOOM = 32, 4, 2.5
_SPAN = 4  # widths, on either side of the point
# axes in a row with nothing better, after which f is taken for no such sum
_PATIENCE = 3


@pytree
class SweepState:
    handover: Handover = saved("run")
    # in (0, 1): it sets the first axis, and the grids
    shift: Array = saved("shift")
    grids: Array = saved("grids")
    idle: Array = saved("idle")  # grids in a row with nothing better


@pytree
class Sweep(Phase):
    domain: Domain
    dimension: int = static()

    is_short = True

    @property
    def size(self) -> int:
        return _GRID

    def start(self, handover: Handover, clock: Clock) -> SweepState:
        normal = sampling.normal(clock.stream, clock.step, np.arange(1), 1)[0, 0]
        shift = xp.ndtr(normal).astype(handover.x.dtype)
        count = xp.zeros_like(handover.x[0], np.int32)
        return SweepState(handover, shift + 0 * handover.mass, count, count)

    def draw(self, state: SweepState, clock: Clock, rows: Array) -> Draws:
        x, d, box = state.handover.x, self.dimension, self.domain.box
        axis = (state.grids // _LEVELS + (state.shift * d).astype(np.int32)) % d
        span = (
            _SPAN
            * state.handover.widths
            / _ZOOM ** (state.grids % _LEVELS).astype(x.dtype)
        )
        low, high = x - span, x + span
        if box is not None:
            low, high = xp.maximum(low, box.lower), xp.minimum(high, box.upper)
        shares = ((rows.astype(x.dtype)[:, None] + state.shift * d % 1) / _GRID)[
            :, None
        ]
        grid = self.domain.nearest(low + shares * (high - low))
        return Draws(xp.where(np.arange(d)[:, None] == axis, grid, x))

    def needs(self, state: SweepState) -> Array:
        """Rounding to whole numbers makes repeats."""
        points = self.draw(state, None, np.arange(_GRID)).points  # type: ignore[arg-type]
        before = xp.concatenate([state.handover.x[None], points[:-1]])
        new = (points != before).any(axis=1) & (points != before[0]).any(axis=1)
        return xp.concatenate([new[:1] | ~new.any(axis=0), new[1:]])

    def learn(self, state: SweepState, clock: Clock, cloud: Cloud) -> SweepState:
        handover, better = state.handover.improved(
            Archive.of(cloud.points(), cloud.outcome)
        )
        idle = xp.where(better, 0, state.idle + 1)
        return replace(state, handover=handover, grids=state.grids + 1, idle=idle)

    def finding(self, state: SweepState) -> Finding:
        # Once an axis has paid, all are tried.
        futile = (state.idle == state.grids) & (state.idle >= _PATIENCE * _LEVELS)
        over = futile | (state.grids >= _LEVELS * self.dimension)
        return Finding(first_end({End.DONE: over}), state.handover)
