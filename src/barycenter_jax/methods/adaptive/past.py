"""The best that any phase has reported, and whether one has vouched for it."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.methods.adaptive.phase import End, Handover, is_better
from barycenter_jax.methods.protocol import Settled

_MARGIN = 10  # blurs by which two values must differ to be told apart
_ROUNDED = 100  # roundings by which some other test point may lie below a minimum


def _margin(value: jax.Array, blur: jax.Array) -> jax.Array:
    rounding = _ROUNDED * jnp.finfo(value.dtype).eps * jnp.abs(value)
    return jnp.where(value < jnp.inf, _MARGIN * blur + rounding, 0)


@pytree
class Past:
    estimate: jax.Array = saved("past/estimate")
    value: jax.Array = saved("past/value", level=True)
    violation: jax.Array = saved("past/violation")
    blur: jax.Array = saved("past/blur")
    is_settled: jax.Array = saved("past/settled")
    ran_away: jax.Array = saved("past/ran away")
    was_cut: jax.Array = saved("past/cut short")

    @classmethod
    def begin(cls, x0: jax.Array) -> Self:
        zero = jnp.zeros_like(x0[0])
        return cls(x0, zero + jnp.inf, zero + jnp.inf, zero, *[zero > 0] * 3)

    @property
    def settled(self) -> Settled:
        margin = _margin(self.value, self.blur)
        low = jnp.where(self.is_settled, self.value - margin, jnp.inf)
        return Settled(low, self.value + margin)

    @property
    def record(self) -> jax.Array:
        """The value that a restart must be able to reach."""
        return jnp.where((self.violation > 0) | self.ran_away, jnp.inf, self.value)

    def is_beaten_by(self, found: Handover) -> jax.Array:
        return is_better(found, self, _margin(found.value, found.blur))

    def is_matched_by(self, found: Handover) -> jax.Array:
        return ~is_better(self, found, _margin(self.value, self.blur))

    def including(self, found: Handover, end: jax.Array) -> Self:
        settles, fled = end == End.SETTLED.value, end == End.FLED.value
        is_slow = end == End.SLOW.value
        # Where values near 0, a run along a ridge may end lower by nothing that matters.
        plunges = found.value < self.value - 2 * jnp.abs(self.value) - self.blur
        ran_away = fled & (plunges | ~self.is_settled)
        # A claim is tied to the value that it was made for, so that many small falls end it.
        stands = (self.settled.low <= found.value) | fled & ~ran_away
        claims = settles & self.is_matched_by(found) & ~self.is_settled
        there = type(self)(
            found.x,
            found.value,
            found.violation,
            found.blur,
            settles,
            ran_away,
            is_slow,
        )
        lower = is_better(found, self)
        past = select(lanes.stored(claims | lower & (settles | ~stands)), there, self)
        return replace(
            past,
            estimate=jnp.where(lower, found.x, past.estimate),
            was_cut=jnp.where(self.is_matched_by(found), is_slow, past.was_cut),
        )
