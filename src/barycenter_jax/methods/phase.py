"""What a phase of the search is, and what one hands to the next."""

import abc
import enum
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array, Flag, Frame, Integer, Mask, Scalar, Vector
from barycenter_jax.methods import stencil
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.errors.bars import Bars
from barycenter_jax.methods.protocol import Clock, Query, StateT

# Up to here a search learns all d^2 curvatures of a scalar f, and may fit models with them.
FEW_DIMENSIONS = 100
# Constraints and residuals need a frame in any dimension. Here it has 50 MB, and a round's
# algebra takes seconds.
LARGEST_FRAME = 2500
# A step that has grown so much follows a function with no lower bound.
DIVERGENCE = 1e12
COARSEST = 1e-3  # the share of f that rounding may hide in a claim
# The share of f that is worth resolving where f is not smooth. There, each further digit costs
# as much as the first, and steps that are sized by float64's rounding collapse onto the kinks.
USEFUL_PRECISION = float(np.finfo(np.float32).eps)
_ROUNDINGS = 30  # Two tests of one point may differ by so many roundings without noise.


class End(enum.IntEnum):
    """How a phase ended. Files keep these numbers."""

    NOT_YET = 0  # or the budget was spent
    DONE = 1  # It has done its job, and vouches for nothing.
    CONVERGED = 2  # at a minimum
    ROUGH = 3  # f has a kink, a step or a hole here, or is noisy.
    STUCK = 4  # It could do more from here with fresh scales.
    OUTDONE = 5  # It would settle no lower than the best value.
    DIVERGED = 6  # Its steps grew without limit.
    SLOW = 7  # It is still going down, but has had its turn.
    RETURNED = 8  # It has come back to the incumbent.
    NOISY = 9  # Two tests of one point have differed.
    UNRESOLVED = 10  # f has stopped falling, but has too few digits to show a minimum.
    KINKED = 11  # It is `ROUGH`, and f does not fall as its slopes promise.


def first_end(ends: dict[End, Array]) -> Array:
    """For each lane, the number of the first `End` whose flag holds, or `NOT_YET`."""
    return xp.first_match(zip(ends.values(), ends, strict=True), End.NOT_YET.value)


@pytree
class Handover:
    """What one phase passes to the next: a point, its value, and the geometry of f there."""

    x: Vector = saved("point")
    value: Scalar = saved("value", level=True)  # inf if it is not known
    violation: Scalar = saved("violation")
    rounding_error: Scalar = saved("blur")  # the least change of f that means anything
    precision: Scalar = saved("grain")  # the relative precision of f's values
    noisy: Flag = saved("noisy")  # whether two tests of one point differ
    # The size that the curvature gives to the terms of f; None if no phase measures it.
    terms: Scalar | None = saved("terms")
    varied: Flag = saved("varied")  # whether two finite values have differed
    # For each axis, a step whose effect stands clear of rounding; 0 if it has no effect.
    steps: Vector = saved("steps")
    widths: Vector = saved("widths")  # for each axis, how far it is worth looking
    frame: Frame | None = saved("frame")  # rows that are conjugate directions
    # The curvature along each row, times the widths, if a local run has settled here; else 0.
    curvature: Scalar | None = saved("curvature")
    mass: Scalar = saved("mass")  # the mass that a population starts with
    # For a rise of 1, if a least-squares phase has settled here. None without that phase.
    bars: Bars | None = saved("bars", default=None)
    # The search's first value, and whether f has since been rough. None in float32.
    first: Scalar | None = saved("first value", level=True, default=None)
    is_rough: Flag | None = saved("rough", default=None)

    @classmethod
    def at(cls, x: Vector, widths: Vector, framed: bool) -> Self:
        """A start at x, of which nothing is known. It has a frame if `framed`."""
        zero = xp.zeros_like(x[0])
        unknown, no = zero + np.inf, zero > 0
        return cls(
            x=x,
            value=unknown,
            violation=unknown,
            rounding_error=zero,
            precision=zero + np.finfo(x.dtype).eps,
            noisy=no,
            terms=zero,
            varied=no,
            steps=xp.zeros_like(x),
            widths=widths + zero,
            frame=diagonal(xp.ones_like(x)) if framed else None,
            curvature=zero if framed else None,
            mass=zero + 1,
            first=unknown if x.dtype == float else None,
            is_rough=no if x.dtype == float else None,
        )

    @property
    def useful_precision(self) -> Scalar:
        """The share of f to resolve: all of its digits, unless it is rough."""
        if self.is_rough is None:
            return self.precision
        return xp.maximum(self.precision, self.is_rough * self.negligible(self.value))

    def negligible(self, value: Scalar) -> Scalar | int:
        """The share of that value of no use at a kink. A constant in f hides nothing."""
        if self.first is None:
            return 0
        fall = xp.finite_or_zero(xp.abs((self.first - value) / value))
        return USEFUL_PRECISION * xp.minimum(fall, 1)

    def restarted(self, fresh: Self) -> Self:
        """The `fresh` handover, with what this one knows of f's values at any point."""
        kept = "rounding_error", "precision", "terms", "varied", "first", "is_rough"
        return replace(fresh, **{name: getattr(self, name) for name in kept})

    def after_value(self, value: Scalar) -> Self:
        """The handover once f has had that value, which may be the search's first."""
        if self.first is None:
            return self
        return replace(self, first=xp.where(self.first < np.inf, self.first, value))

    @property
    def clearance(self) -> Scalar:
        """By how many rounding errors a step of a finite difference should bend f."""
        return stencil.clearance(self.useful_precision, self.noisy)

    @property
    def bend(self) -> Scalar:
        """The second difference that `steps` are chosen to have."""
        return self.clearance * self.rounding_error

    @property
    def lengths(self) -> Vector:
        """For each axis, the length over which f has unit curvature; 0 if it is not known."""
        return xp.where(self.bend > 0, self.steps * xp.rsqrt(self.bend), 0)

    def is_noise(self, difference: Scalar, value: Scalar) -> Flag:
        """Whether two tests of one point, near that value, differ by more than rounding.

        A GPU adds in any order, and a misfit r'r is rounded like r times its model.
        """
        size = xp.abs(value)
        size = size if self.terms is None else size + xp.sqrt(size) * self.terms
        return (difference > _ROUNDINGS * self.precision * size) & (difference < np.inf)

    def at_point(self, best: Archive) -> Self:
        """The handover at the one point in `best`."""
        violations = best.outcome.violations()
        violation = 0 * self.rounding_error if violations is None else violations[0]
        return replace(
            self, x=best.points[0], value=best.values[0], violation=violation
        )

    def keep_best(self, evaluated: Archive) -> tuple[Self, Flag]:
        """The handover at the best of the points if that is better; and whether it is."""
        there = self.at_point(evaluated.best())
        better = is_better(there, self)
        differs = (evaluated.values < np.inf) & (evaluated.values != there.value)
        varied = self.varied | differs.any(axis=0) | better & (self.value < np.inf)
        return replace(select(better, there, self), varied=varied), better


@pytree
class Goal:
    """What the schedule asks of a run: to beat the best point, or to come back to it."""

    value: Scalar = saved("record", level=True)  # inf if this run leads
    x: Vector = saved("incumbent")  # the point that has that value
    vicinity: Vector = saved("vicinity")  # for each axis, what counts as near to it
    x0: Vector = saved("search start")  # where a parameter with no effect belongs
    is_coarse: Flag = saved("coarse")  # whether a descent may leave the last digits

    @classmethod
    def leading(cls, x: Vector) -> Self:
        """The goal of a run from x that has no rival."""
        zero = xp.zeros_like(x[0])
        return cls(zero + np.inf, x, xp.zeros_like(x), x, zero > 0)

    @property
    def is_confirming(self) -> Flag:
        """Whether a population is to come back to the best point."""
        return self.vicinity.any(axis=0)

    def has_returned(self, x: Vector, value: Scalar) -> Flag:
        """Whether a descent has come near to the best point, and is no lower."""
        is_near = (xp.abs(x - self.x) <= self.vicinity).all(axis=0)
        return is_near & (value >= self.value) & (value < np.inf)


class Ranked(Protocol):
    """A point that can be compared with another, such as a handover or the incumbent."""

    @property
    def value(self) -> Scalar: ...

    @property
    def violation(self) -> Scalar: ...


def is_better(one: Ranked, other: Ranked, by: Scalar | int = 0) -> Flag:
    """Whether `one` has less violation than `other`, or a value that is lower `by` a margin.

    A failed value beats nothing.
    """
    lower = (one.violation == other.violation) & (one.value < other.value - by)
    return (lower | (one.violation < other.violation)) & (one.value < np.inf)


def diagonal(lengths: Annotated[Array, "n lanes"]) -> Annotated[Array, "n n lanes"]:
    """The frame whose rows are the axes with those lengths."""
    return xp.eye(len(lengths), lengths)[..., None] * lengths[None]


class Finding(NamedTuple):
    """What a phase reports: its `End`, and where it stands."""

    end: Integer
    handover: Handover
    # To keep the best point is to take the barycenter at an infinite nu.
    nu: Scalar | float = np.inf


class Phase(Query[StateT]):
    """A part of a search that goes on from a handover. It knows no other phase."""

    # Whether it can learn from no other points than those that it drew, all at once.
    needs_own_points: ClassVar[bool] = True
    # Whether it ends within a few rounds, so that a batch may as well wait for its slowest.
    is_short: ClassVar[bool] = False

    @property
    def queries(self) -> Sequence[Query[StateT]]:
        """The asks of one round, in their order."""
        return (self,)

    @abc.abstractmethod
    def start(self, handover: Handover, goal: Goal, clock: Clock) -> StateT:
        """The phase's first state."""

    @abc.abstractmethod
    def finding(self, state: StateT) -> Finding:
        """What the phase reports from that state. It may be asked at any time."""

    def warm_start(self, state: StateT, evaluated: Archive) -> StateT:
        """The first state with points that were evaluated before, if it can use them."""
        return state

    def is_running(self, state: StateT) -> Flag:
        return self.finding(state).end == End.NOT_YET.value


class PhaseWithEnd(Phase[StateT]):
    """A phase whose state has its `end`, so that no finding is needed to see if it runs."""

    def is_running(self, state: Any) -> Flag:
        return state.end == End.NOT_YET.value


def is_nil(value: Scalar, precision: Scalar, first: Scalar) -> Flag:
    """Whether f has fallen from its `first` value to 0, or nearer than rounding explains."""
    return (value >= 0) & (value <= precision**4 * xp.minimum(first, 1))


def is_swallowed(steps: Vector, x: Vector, widths: Vector, resolution: float) -> Mask:
    """Which steps are too short to stand clear of the rounding of x."""
    size = xp.abs(x) + resolution * widths
    return steps < stencil.SIGNIFICANT * resolution * size


def has_diverged(x: Vector, start: Handover) -> Flag:
    """Whether x has gone so far that f must have no floor."""
    return (xp.abs(x) > DIVERGENCE * (xp.abs(start.x) + start.widths)).any(axis=0)
