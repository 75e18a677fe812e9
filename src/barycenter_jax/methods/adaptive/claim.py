"""Why a search says `converged`: what has been seen at its best point, and what that shows.

Phases report how they have ended, and decide nothing. A claim needs two things:

- Witnesses that no direction leads down. A local run has measured the curvature along conjugate
  rows, and cutting planes have found gradients that cancel. Either is enough. A population has
  only come to rest, as it also does on a ridge or in a long valley. So a second one starts
  aside, and must come back.
- A test with long steps, which a plateau or a stale scale would fail. That is the poll. Least
  squares and swaps make such a test themselves.

The claim is for one value, and `is_converged` holds the search's answer against that.
"""

from typing import Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Flag, Integer, Scalar
from barycenter_jax.methods.phase import End
from barycenter_jax.methods.protocol import Minimum

from .stages import Stage

WITNESSES = 2  # populations in a row that settle at one value
MARGIN = 10  # Two values must differ by so many rounding errors to be told apart.
ROUNDED = 100  # Some other test point may lie so many roundings below a minimum.
_NEGLIGIBLE = 1e-22  # Below this share of the first value, no further fall matters.


def margin(value: Scalar, rounding_error: Scalar) -> Scalar:
    """The least difference from `value` that is not rounding."""
    rounding = ROUNDED * np.finfo(value.dtype).eps * xp.abs(value)
    return xp.where(value < np.inf, MARGIN * rounding_error + rounding, 0)


def is_settled(end: Integer) -> Flag:
    """Whether a phase has ended for want of anything lower."""
    return (end == End.CONVERGED.value) | (end == End.UNRESOLVED.value)


def is_measuring(stage: Integer) -> Flag:
    """Whether that stage's phase measures slopes, so that it needs no other witness."""
    return (stage == Stage.LOCAL.value) | (stage == Stage.CUTS.value)


def negligible(first: Scalar) -> Scalar:
    """A fall that cannot matter beside a `first` value. Values near 0 get finer without end."""
    share = max(float(np.finfo(first.dtype).eps) ** 2, _NEGLIGIBLE)
    return share * xp.finite_or_zero(xp.abs(first))


@pytree
class Claim:
    """What has been seen at the incumbent."""

    witnesses: Integer = saved("course/witnesses")  # in the present run
    # Whether it has its witnesses, and long steps have found nothing lower.
    is_tested: Flag = saved("past/settled")
    # Whether those steps have seen too few digits to tell a minimum from a valley.
    is_unresolved: Flag = saved("past/unresolved")

    @classmethod
    def none(cls, like: Scalar) -> Self:
        no = xp.zeros_like(like, bool)
        return cls(no.astype(np.int32), no, no)

    def after(
        self,
        stage: Integer,
        end: Integer,
        gains: Flag,
        stands: Flag,
        stages: tuple[Stage, ...],
    ) -> Self:
        """The claim for the point at which the phase of that `stage` has come to that `end`.

        That point `gains` on the incumbent, or this claim `stands` for it too, or neither.
        """
        has_measured, poll = is_measuring(stage), stage == Stage.POLL.value
        is_witness = has_measured | (stage == Stage.POPULATION.value)
        is_witness = is_witness & (end == End.CONVERGED.value)
        count = xp.where(
            has_measured, WITNESSES, xp.where(gains, 1, self.witnesses + 1)
        )
        count = xp.where(is_witness, count, self.witnesses * (end != End.STUCK.value))
        is_owed = is_witness | poll & (self.witnesses < WITNESSES)
        is_tested = is_settled(end) & (~is_owed | stands | (Stage.POLL not in stages))
        is_unresolved = is_tested & (end == End.UNRESOLVED.value)
        return type(self)(
            count, is_tested, xp.where(stands, self.is_unresolved, is_unresolved)
        )

    @property
    def holds(self) -> Flag:
        return self.is_tested & ~self.is_unresolved


def is_converged(minimum: Minimum, value: Scalar, first: Scalar) -> Flag:
    """Whether the answer, whose value has fallen from `first`, is at the claimed minimum."""
    is_within = (minimum.low - negligible(first) <= value) & (value <= minimum.high)
    return minimum.holds & is_within
