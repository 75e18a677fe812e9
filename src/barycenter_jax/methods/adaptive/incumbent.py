"""The incumbent: the best point that any phase has reported."""

from typing import Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Flag, Scalar, Vector
from barycenter_jax.methods.errors.bars import Bars
from barycenter_jax.methods.phase import COARSEST, Handover, is_better
from barycenter_jax.methods.protocol import Minimum

from .claim import ROUNDED, Claim, margin
from .origin import SAME_PLACE


@pytree
class Incumbent:
    """`estimate` is the best point. The rest says what is known of it."""

    estimate: Vector = saved("past/estimate")
    value: Scalar = saved("past/value", level=True)
    violation: Scalar = saved("past/violation")
    rounding_error: Scalar = saved("past/blur")
    vicinity: Vector = saved("past/vicinity")
    claim: Claim
    has_diverged: Flag = saved("past/ran away")  # whether its run found no floor
    was_cut: Flag = saved("past/cut short")  # whether it has yet to be polished
    bars: Bars | None = saved("past/bars")

    @classmethod
    def begin(cls, x0: Vector, bars: Bars | None) -> Self:
        """The incumbent before any evaluation, at x0."""
        zero, no = xp.zeros_like(x0[0]), xp.zeros_like(x0[0], bool)
        return cls(
            x0,
            zero + np.inf,
            zero + np.inf,
            zero,
            x0 + np.inf,
            Claim.none(zero),
            no,
            no,
            bars,
        )

    @property
    def minimum(self) -> Minimum:
        value, slack = self.value, margin(self.value, self.rounding_error)
        return Minimum(self.claim.holds, value - slack, value + slack, self.vicinity)

    @property
    def best_value(self) -> Scalar:
        """The value that a restart must be able to reach; inf if the point is no answer."""
        return xp.where((self.violation > 0) | self.has_diverged, np.inf, self.value)

    def stands_at(self, found: Handover) -> Flag:
        """Whether its claim is tested, and `found` is no lower but for rounding.

        A claim is tied to the value that it was made for, so that many small falls end it.
        """
        is_no_lower = self.minimum.low <= found.value
        return self.claim.is_tested & is_no_lower & (found.violation >= self.violation)

    def is_beaten_by(self, found: Handover) -> Flag:
        """Whether `found` is better by more than rounding."""
        is_lower = is_better(found, self, margin(found.value, found.rounding_error))
        return is_lower & ~self.stands_at(found)

    def is_matched_by(self, found: Handover) -> Flag:
        """Whether `found` is better, or the same but for rounding."""
        return ~is_better(self, found, margin(self.value, self.rounding_error))

    def _has_less_rounding_than(self, found: Handover) -> Flag:
        """Whether `found` has the same value, but has seen more rounding in it.

        A few points can miss the rounding in f, as for data on a high baseline. A spread that
        reaches the first two thirds of the digits is no rounding, though. Residuals show their
        rounding at once, and their error bars must stay with the lowest point.
        """
        error = found.rounding_error
        most = found.precision ** (2 / 3) * xp.abs(found.value)
        is_same = ~is_better(self, found, margin(self.value, error))
        is_more = (error > self.rounding_error) & (error < most)
        return is_same & is_more & (self.bars is None)

    def update(
        self, found: Handover, claim: Claim, diverges: Flag, is_nearer: Flag
    ) -> Self:
        """The incumbent after a phase has ended at `found`, with that claim for it.

        Of two minima that tie, it keeps the one that `is_nearer` to the start.
        """
        converges = claim.is_tested
        # Where values near 0, a run along a ridge may end lower by nothing that matters.
        plunges = (
            found.value < self.value - 2 * xp.abs(self.value) - self.rounding_error
        )
        has_diverged = diverges & (plunges | ~self.claim.is_tested)
        stands = self.stands_at(found) | diverges & ~has_diverged
        is_first = self.is_matched_by(found) & ~self.claim.is_tested
        claims = converges & (is_first | self._has_less_rounding_than(found))
        there = type(self)(
            found.x,
            found.value,
            found.violation,
            found.rounding_error,
            _vicinity(found),
            claim,
            has_diverged,
            self.was_cut,
            self.bars,
        )
        is_aside = (xp.abs(found.x - self.estimate) > self.vicinity).any(axis=0)
        is_twin = self.stands_at(found) & self.is_matched_by(found) & is_aside
        is_preferred = is_twin & converges & is_nearer
        lower = is_better(found, self) & ~is_twin | is_preferred
        is_taken = claims & ~is_twin | lower & (converges | ~stands)
        incumbent = select(lanes.materialize(is_taken), there, self)
        return replace(
            incumbent,
            estimate=xp.where(lower, found.x, incumbent.estimate),
            claim=replace(incumbent.claim, witnesses=claim.witnesses),
            bars=found.bars and self._bars_after(found, lower, is_twin),
        )

    def _bars_after(self, found: Handover, lower: Flag, is_twin: Flag) -> Bars | None:
        """Error bars last until a `lower` point has its own, or is clearly lower."""
        assert found.bars is not None and self.bars is not None
        is_first = self.is_matched_by(found) & ~self.bars.exist & ~is_twin
        is_due = found.bars.exist & (lower | is_first) | self.is_beaten_by(found)
        return select(is_due, found.bars, self.bars)


def _vicinity(found: Handover) -> Vector:
    """For each axis, how far rounding leaves the place of that minimum open."""
    vicinity = SAME_PLACE * found.widths
    if (bars := found.bars) is not None:
        tied = xp.safe_norm(bars.rows) * xp.sqrt(
            margin(0 * found.value, found.rounding_error)
        )
        vicinity = xp.where(bars.marks == 0, tied, vicinity * xp.isnan(bars.marks))
    # Where rounding hides a share of f that matters, a higher point is no twin, anywhere.
    size, slack = xp.abs(found.value), margin(found.value, found.rounding_error)
    vicinity = xp.where((slack > COARSEST * size) & (slack < size), np.inf, vicinity)
    return vicinity + ROUNDED * np.finfo(found.x.dtype).eps * xp.abs(found.x)
