"""The best that any phase has reported, and whether one has vouched for it."""

from typing import Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.phase import End, Handover, is_better
from barycenter_jax.methods.protocol import Settled

_MARGIN = 10  # blurs by which two values must differ to be told apart
_ROUNDED = 100  # roundings by which some other test point may lie below a minimum


def _margin(value: Array, rounding_error: Array) -> Array:
    rounding = _ROUNDED * np.finfo(value.dtype).eps * xp.abs(value)
    return xp.where(value < np.inf, _MARGIN * rounding_error + rounding, 0)


@pytree
class Past:
    estimate: Array = saved("past/estimate")
    value: Array = saved("past/value", level=True)
    violation: Array = saved("past/violation")
    rounding_error: Array = saved("past/blur")
    is_settled: Array = saved("past/settled")
    ran_away: Array = saved("past/ran away")
    was_cut: Array = saved("past/cut short")

    @classmethod
    def begin(cls, x0: Array) -> Self:
        zero = xp.zeros_like(x0[0])
        return cls(x0, zero + np.inf, zero + np.inf, zero, *[zero > 0] * 3)

    @property
    def settled(self) -> Settled:
        margin = _margin(self.value, self.rounding_error)
        low = xp.where(self.is_settled, self.value - margin, np.inf)
        return Settled(low, self.value + margin)

    @property
    def record(self) -> Array:
        """The value that a restart must be able to reach."""
        return xp.where((self.violation > 0) | self.ran_away, np.inf, self.value)

    def is_beaten_by(self, found: Handover) -> Array:
        return is_better(found, self, _margin(found.value, found.rounding_error))

    def is_matched_by(self, found: Handover) -> Array:
        return ~is_better(self, found, _margin(self.value, self.rounding_error))

    def including(self, found: Handover, end: Array, is_cut: Array) -> Self:
        """With a phase's finding. It `is_cut` if its descent has left the last digits."""
        settles, fled = end == End.SETTLED.value, end == End.FLED.value

        # Where values near 0, a run along a ridge may end lower by nothing that matters.
        plunges = (
            found.value < self.value - 2 * xp.abs(self.value) - self.rounding_error
        )
        ran_away = fled & (plunges | ~self.is_settled)
        # A claim is tied to the value that it was made for, so that many small falls end it.
        stands = (self.settled.low <= found.value) | fled & ~ran_away
        claims = settles & self.is_matched_by(found) & ~self.is_settled
        there = type(self)(
            found.x,
            found.value,
            found.violation,
            found.rounding_error,
            settles,
            ran_away,
            self.was_cut,
        )
        lower = is_better(found, self)
        past = select(lanes.stored(claims | lower & (settles | ~stands)), there, self)
        leads = self.is_beaten_by(found) | (found.record == np.inf)
        return replace(
            past,
            estimate=xp.where(lower, found.x, past.estimate),
            was_cut=xp.where(leads, is_cut, self.was_cut),
        )
