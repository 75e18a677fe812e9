"""When a local run should end: at a minimum, at a kink, or for being too slow."""

from typing import Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Flag, Integer, Scalar
from barycenter_jax.methods.phase import Goal, Handover, is_nil

# Stationary rounds in a row that show a minimum: enough to pair any two of a few rows.
FEWEST_STATIONARY, _MOST_STATIONARY = 3, 6
# A row has unit curvature if it needs less than this factor. Steps are doubled in every other
# round, so a kink, whose second difference then only doubles, needs the root of 2.
NEARLY_ONE = 1.25
_POOR = 0.1  # A round is poor if f falls by less than this share of what was expected.
_MOST_MISSES = 4  # So many more poor rounds than good ones show a kink.
_FADING = 0.6  # the share of the pace that is left after a round
# Most runs take fewer rounds. One that takes more may be following a valley with no end,
# unless another such turn would take off this share of f, at the pace of the last rounds.
_LONG, _LONG_PER_DIMENSION = 30, 8
_WORTHWHILE, MEMORY = 0.05, 8
# A run must be able to reach the best value in so many rounds, and a coarse one in fewer.
_HORIZON, _COARSE_HORIZON = 30, 5
_NEARLY = 0.03  # A coarse run leaves this share of its fall to be polished.


@pytree
class Convergence:
    """Counts and running means over a local run's rounds."""

    rounds: Integer = saved("rounds")
    unimproved: Integer = saved("idle")  # rounds since f fell, but for stationary ones
    stationary: Integer = saved(
        "calm"
    )  # rounds in a row in which nothing said that it could
    misses: Integer = saved("misses")  # poor rounds, less the good ones
    pace: Scalar = saved("pace")  # a fading maximum of the falls
    last_fall: Scalar = saved("last fall")  # of the last round in which f fell at all
    descent: Scalar = saved("descent")  # a fading mean of them, each as a share of f

    @classmethod
    def begin(cls, zero: Scalar) -> Self:
        count = zero.astype(np.int32)
        return cls(count, count, count, count, zero, zero, zero)

    def after(
        self,
        value: Scalar,
        fall: Scalar,
        gain: Scalar,
        share: Scalar,
        tolerance: Scalar,
        is_sound: Flag,
    ) -> Self:
        """The counts after one more round.

        The round tried that `share` of a step that promised that `gain`, and f fell by
        `fall`, to `value`. A change below `tolerance` is rounding. `is_sound` says that the
        point is feasible and that f curved upwards along every row.
        """
        unimproved, expected = fall <= tolerance, gain * share
        poor = (expected > tolerance) & (fall < _POOR * expected)
        is_stationary = unimproved & (gain <= tolerance) & is_sound
        return type(self)(
            self.rounds + 1,
            xp.where(unimproved, xp.maximum(self.unimproved + ~is_stationary, 1), 0),
            xp.where(is_stationary, self.stationary + 1, 0),
            xp.maximum(self.misses + xp.where(poor, 1, -1), 0),
            xp.maximum(fall, _FADING * self.pace),
            xp.where(fall > 0, fall, self.last_fall),
            self.descent + (xp.fmin(fall / xp.abs(value), 1) - self.descent) / MEMORY,
        )

    def is_stationary(self, rows: Integer) -> Flag:
        """Whether enough rounds have shown a minimum, in a frame with so many free rows."""
        return self.stationary >= xp.clip(rows, FEWEST_STATIONARY, _MOST_STATIONARY)

    def has_vanished(self, value: Scalar, start: Handover) -> Flag:
        """Whether f has died away to 0, as in an exact fit, where no rounding ever stops it."""
        fall, precision = self.last_fall, start.precision
        is_gentle = (fall > 0) & (fall < precision * start.value)
        is_final = (value > 0) | (self.unimproved > 0)  # It may only pass through 0.
        return is_gentle & is_final & is_nil(value, precision, start.value)

    def is_rough(self, dimension: int, gain: Scalar) -> Flag:
        """Whether f seems to have a kink.

        A smooth f falls as its slopes predict, and its curvature is learned in a few rounds.
        """
        patience = min(dimension, 2 * _MOST_STATIONARY) + _MOST_STATIONARY
        is_stalled = self.unimproved >= patience
        is_crawling = (self.rounds > _LONG) & (self.unimproved == 0) & (self.misses > 0)
        is_crawling = is_crawling & (self.pace < _POOR**3 * gain)
        return is_stalled | is_crawling | (self.misses >= _MOST_MISSES)

    def is_long(self, dimension: int, is_infeasible: Flag) -> Flag:
        """Whether the run has had its turn, and another would lower f by little.

        Between constraints that contradict, the merit falls for ever as the prices swap.
        """
        turn = _LONG + _LONG_PER_DIMENSION * dimension
        is_slow = (self.unimproved == 0) & (turn * self.descent < _WORTHWHILE)
        return (self.rounds > turn) & (is_slow | is_infeasible)

    def falls_short(self, gain: Scalar, behind: Scalar, goal: Goal) -> Flag:
        """Whether a run that is so far `behind` the best value will not reach it."""
        ahead = gain + self.pace
        return (
            xp.where(goal.is_coarse, _COARSE_HORIZON * ahead, _HORIZON * ahead) < behind
        )

    def is_nearly_down(
        self, gain: Scalar, value: Scalar, start: Handover, goal: Goal
    ) -> Flag:
        """Whether a run that leads has little left to gain, beside its lead and beside f.

        A fit falls by orders of magnitude, so its lead alone would say too soon.
        """
        lead = xp.minimum(start.value, goal.value) - value
        return gain + self.pace < _NEARLY * xp.minimum(lead, xp.abs(value))
