"""What a phase of the search is, and what one hands to the next."""

import abc
import enum
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.protocol import Beat, Clock

# A frame has d^2 numbers, and takes about as many evaluations to learn.
LARGEST_FRAME = 100
FLIGHT = 1e12  # A step that has grown so much follows a function with no lower bound.


class End(enum.IntEnum):
    """How a phase ended. Files keep these numbers."""

    NOT_YET = 0  # or the budget was spent
    DONE = 1  # It has done its job, and vouches for nothing.
    SETTLED = 2  # at a minimum
    ROUGH = 3  # f has a kink, a step or a hole here, or is noisy.
    STUCK = 4  # It could do more from here with fresh scales.
    OUTDONE = 5  # It would settle no lower than the record.
    FLED = 6  # Its steps grew without limit.
    SLOW = 7  # It is still going down, but has had a long turn.


def first_end(ends: dict[End, jax.Array]) -> jax.Array:
    """The first of these that holds."""
    code: Any = End.NOT_YET.value
    for end, holds in reversed(ends.items()):
        code = jnp.where(holds, end.value, code)
    return code.astype(jnp.int32)


@pytree
class Handover:
    """Where a run stands, and what is known of f there."""

    x: jax.Array = saved("point")
    value: jax.Array = saved("value", level=True)  # inf if it is not known
    violation: jax.Array = saved("violation")
    blur: jax.Array = saved("blur")  # the least change of f that means anything
    grain: jax.Array = saved("grain")  # the relative precision of f's values
    noisy: jax.Array = saved("noisy")  # whether two tests of one point differ
    varied: jax.Array = saved("varied")  # whether two finite values have differed
    # For each axis, a step that stands clear of the blur; 0 if it has no effect.
    steps: jax.Array = saved("steps")
    widths: jax.Array = saved("widths")  # for each axis, how far it is worth looking
    frame: jax.Array | None = saved("frame")  # rows that are conjugate directions
    mass: jax.Array = saved("mass")  # that a population should start with
    record: jax.Array = saved("record", level=True)  # to beat; inf if this run leads

    @classmethod
    def at(cls, x: jax.Array, widths: jax.Array, framed: bool) -> Self:
        """A start of which nothing is known."""
        zero = jnp.zeros_like(x[0])
        unknown, no = zero + jnp.inf, zero > 0
        return cls(
            x=x,
            value=unknown,
            violation=unknown,
            blur=zero,
            grain=zero + jnp.finfo(x.dtype).eps,
            noisy=no,
            varied=no,
            steps=jnp.zeros_like(x),
            widths=widths + zero,
            frame=diagonal(jnp.ones_like(x)) if framed else None,
            mass=zero + 1,
            record=unknown,
        )

    def moved(self, best: Archive) -> Self:
        """To that one point."""
        violations = best.outcome.violations()
        violation = 0 * self.blur if violations is None else violations[0]
        return replace(
            self, x=best.points[0], value=best.values[0], violation=violation
        )

    def improved(self, told: Archive) -> tuple[Self, jax.Array]:
        """At the best of the points if that is better, and whether it is."""
        there = self.moved(told.least())
        better = is_better(there, self)
        differs = (told.values < jnp.inf) & (told.values != there.value)
        varied = self.varied | differs.any(axis=0) | better & (self.value < jnp.inf)
        return replace(select(better, there, self), varied=varied), better


def is_better(one: Any, other: Any, by: Any = 0) -> jax.Array:
    """Less violation beats a lower value. A failed value beats nothing."""
    lower = (one.violation == other.violation) & (one.value < other.value - by)
    return (lower | (one.violation < other.violation)) & (one.value < jnp.inf)


def diagonal(lengths: jax.Array) -> jax.Array:
    """The frame of the axes, with those lengths."""
    return jnp.eye(len(lengths), dtype=lengths.dtype)[..., None] * lengths[None]


class Finding(NamedTuple):
    """What a phase reports."""

    end: jax.Array
    handover: Handover
    nu: Any = jnp.inf  # To keep the best point is to take the barycenter at this nu.


class Phase(Beat):
    """One way to go on from a handover. It knows no other phase."""

    @property
    def beats(self) -> Sequence[Beat]:
        """The asks of one round, in their order."""
        return (self,)

    @abc.abstractmethod
    def start(self, handover: Handover, clock: Clock) -> Any:
        """Its first state."""

    @abc.abstractmethod
    def finding(self, state: Any) -> Finding:
        """How it stands."""

    def is_running(self, state: Any) -> jax.Array:
        return self.finding(state).end == End.NOT_YET.value


def has_fled(x: jax.Array, start: Handover) -> jax.Array:
    """Whether x has gone so far that f must have no floor."""
    return (jnp.abs(x) > FLIGHT * (jnp.abs(start.x) + start.widths)).any(axis=0)
