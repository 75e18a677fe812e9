"""The sweep phase: ever finer grids along one axis at a time, from the best point.

Where f is about a sum over its coordinates, that finds the best of very many minima.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base.pytrees import pytree, saved, static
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
class Sweeping:
    handover: Handover = saved("run")
    # in (0, 1): it sets the first axis, and the grids
    shift: jax.Array = saved("shift")
    grids: jax.Array = saved("grids")
    idle: jax.Array = saved("idle")  # grids in a row with nothing better


@pytree
class Sweep(Phase):
    domain: Domain
    dimension: int = static()

    @property
    def size(self) -> int:
        return _GRID

    def start(self, handover: Handover, clock: Clock) -> Sweeping:
        normal = sampling.normal(clock.stream, clock.step, jnp.arange(1), 1)[0, 0]
        shift = jax.scipy.special.ndtr(normal).astype(handover.x.dtype)
        count = jnp.zeros_like(handover.x[0], jnp.int32)
        return Sweeping(handover, shift + 0 * count, count, count)

    def draw(self, state: Sweeping, clock: Clock, rows: jax.Array) -> Draws:
        x, d, box = state.handover.x, self.dimension, self.domain.box
        axis = (state.grids // _LEVELS + (state.shift * d).astype(jnp.int32)) % d
        span = (
            _SPAN
            * state.handover.widths
            / _ZOOM ** (state.grids % _LEVELS).astype(x.dtype)
        )
        low, high = x - span, x + span
        if box is not None:
            low, high = jnp.maximum(low, box.lower), jnp.minimum(high, box.upper)
        shares = ((rows.astype(x.dtype)[:, None] + state.shift * d % 1) / _GRID)[
            :, None
        ]
        grid = self.domain.nearest(low + shares * (high - low))
        return Draws(jnp.where(jnp.arange(d)[:, None] == axis, grid, x))

    def needs(self, state: Sweeping) -> jax.Array:
        """Rounding to whole numbers makes repeats."""
        points = self.draw(state, None, jnp.arange(_GRID)).points  # type: ignore[arg-type]
        before = jnp.concatenate([state.handover.x[None], points[:-1]])
        new = (points != before).any(axis=1) & (points != before[0]).any(axis=1)
        return new.at[0].set(new[0] | ~new.any(axis=0))

    def learn(self, state: Sweeping, clock: Clock, cloud: Cloud) -> Sweeping:
        handover, better = state.handover.improved(
            Archive.of(cloud.points(), cloud.outcome)
        )
        idle = jnp.where(better, 0, state.idle + 1)
        return replace(state, handover=handover, grids=state.grids + 1, idle=idle)

    def finding(self, state: Sweeping) -> Finding:
        # Once an axis has paid, all are tried.
        futile = (state.idle == state.grids) & (state.idle >= _PATIENCE * _LEVELS)
        over = futile | (state.grids >= _LEVELS * self.dimension)
        return Finding(first_end({End.DONE: over}), state.handover)
