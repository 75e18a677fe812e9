"""The poll: the test of a claim that x is a minimum, whichever phase has made it.

As in a pattern search, it steps both ways along every axis. A step that changes nothing shows
nothing, so it grows until f has risen or fallen, or has stayed level over a long way.

At last it tests x itself, with the coordinates that have no effect back at their start. It does
so several times if f has not been seen to be smooth, since counts often come out the same.
"""

from typing import Annotated

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Array,
    Flag,
    Indices,
    Integer,
    Scalar,
    Values,
    Vector,
)
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    COARSEST,
    USEFUL_PRECISION,
    End,
    Finding,
    Goal,
    Handover,
    Phase,
    first_end,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.methods.repeats import RETESTS_OF_A_COUNT
from barycenter_jax.methods.stencil import SIGNIFICANT
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain

from .claim import margin

PerSide = Annotated[Array, "2 d lanes"]  # up each axis, and then down it

_GROWTH = 10  # A longer stride could pass over a fall that is well clear of rounding.
_FAR = 1e3  # So many times |x|, or 1, are a long way.
# A plateau often ends near 0, so a coordinate gets there by factors, down to this share.
_SHRINKING, _NEAREST = 100, 1e-24
_CONDITION_NUMBER = 10  # at which a frame hides a fall of about one rounding error
_EXACT = 30  # An exact fit ends within so many roundings of x.


@pytree
class PollState:
    """How far each side of each axis has been followed."""

    handover: Handover = saved("claim")
    goal: Goal = saved("claim")
    lowest: Archive = saved("lowest")
    trials: PerSide = saved("trials")  # the coordinate of the next test point
    due: PerSide = saved("due")
    # The last step that changed f plainly, and that change; 0 if none has.
    steps: PerSide = saved("steps")
    changes: PerSide = saved("changes")
    tests: Integer = saved("tests")  # of `home`
    value: Scalar = saved("value", level=True)  # there

    @property
    def home(self) -> Vector:
        """x, but x0 along each axis where f has stayed level."""
        x, x0 = self.handover.x, self.goal.x0
        is_level = (self.changes == 0).all(axis=0) & (self.trials != x).any(axis=0)
        return xp.where(is_level, x0, x)


@pytree
class Poll(Phase[PollState]):
    """The phase. It ends `CONVERGED` if the claim stands, and `STUCK` at a lower point."""

    domain: Domain
    rows: int = static()  # the sides that one round tests
    may_be_noisy: bool = static(default=False)

    is_short = True

    @property
    def size(self) -> int:
        return self.rows

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> PollState:
        x, steps = handover.x, handover.steps
        precision = xp.maximum(handover.precision, self.domain.resolution)
        steps = xp.where(steps > 0, steps, precision * handover.widths)
        steps = xp.maximum(steps, SIGNIFICANT * precision * xp.abs(x))
        trials = clip(xp.stack([x + steps, x - steps]), self.domain.box)
        due, zero = self.domain.is_real(x) & (trials != x), xp.zeros_like(trials)
        lowest, count = Archive.empty(1, x, 0), xp.zeros_like(x[0], np.int32)
        return PollState(
            handover, goal, lowest, trials, due, zero, zero, count, lowest.values[0]
        )

    def draw(self, state: PollState, clock: Clock, rows: Indices) -> Draws:
        """x with one coordinate changed, for each of the first sides that are due."""
        up, down = (_places(state)[:, None] == rows[:, None, None])[:2]
        x = xp.where(state.due.any(axis=(0, 1)), state.handover.x, state.home)
        points = xp.where(down, state.trials[1], x)
        return Draws(xp.where(up, state.trials[0], points))

    def needs(self, state: PollState) -> Values:
        count = xp.maximum(state.due.sum(axis=(0, 1)), self._tests_left(state))
        return np.arange(self.rows)[:, None] < xp.maximum(count, 1)

    def learn(self, state: PollState, clock: Clock, cloud: Cloud) -> PollState:
        """Goes further on each side where f is level or still falls."""
        claim, places, values = state.handover, _places(state), cloud.outcome.values
        if (violations := cloud.outcome.violations()) is not None:
            values = xp.where(violations > 0, np.inf, values)
        tested = Archive.of_table(cloud.points(), values[:, None])
        is_tested = state.due & (places < self.rows)
        index = xp.clip(places, 0, self.rows - 1).reshape(-1, places.shape[-1])
        changes = lanes.pick(tested.values, index).reshape(places.shape) - claim.value

        least = margin(claim.value, claim.rounding_error)
        is_level = (xp.abs(changes) <= least) & (state.changes == 0)
        falls = changes < state.changes - least
        is_plain = is_tested & ~is_level & (falls | (state.changes == 0))
        trials = clip(_further(claim.x, state.trials), self.domain.box)
        is_near = xp.abs(trials - claim.x) < _FAR * xp.maximum(xp.abs(claim.x), 1)
        goes_on = (is_level & is_near | falls) & (trials != state.trials)
        later = replace(
            state,
            lowest=state.lowest.best_with(tested),
            trials=xp.where(is_tested, trials, state.trials),
            due=xp.where(is_tested, goes_on & xp.isfinite(trials), state.due),
            steps=xp.where(is_plain, xp.abs(state.trials - claim.x), state.steps),
            changes=xp.where(is_plain, changes, state.changes),
        )
        return lanes.select(
            state.due.any(axis=(0, 1)), later, _at_home(state, tested.values)
        )

    def finding(self, state: PollState) -> Finding:
        """The claim as it came, or the lowest point if that is plainly lower."""
        claim, is_over = state.handover, ~self.is_running(state)
        is_refuted = (state.changes < 0).any(axis=(0, 1))
        is_same = xp.abs(state.value - claim.value) <= margin(
            claim.value, claim.rounding_error
        )
        found = replace(
            claim, x=xp.where(is_same & (state.tests > 0), state.home, claim.x)
        )
        found = lanes.select(is_refuted, claim.at_point(state.lowest), found)
        widths = xp.where(_has_frame(claim), claim.widths, _widths(state))
        is_coarse = is_over & _is_too_coarse(state)
        ends = {
            End.NOISY: claim.noisy & (state.tests > 0) & self.may_be_noisy,
            End.STUCK: is_over & is_refuted,
            # A population must confirm what a local run could not show.
            End.ROUGH: is_coarse,
            End.CONVERGED: is_over & _is_resolved(state),
            End.UNRESOLVED: is_over,
        }
        return Finding(first_end(ends), replace(found, widths=widths))

    def is_running(self, state: PollState) -> Flag:
        return state.due.any(axis=(0, 1)) | (self._tests_left(state) > 0)

    def _tests_left(self, state: PollState) -> Integer:
        """How many more tests of `home` are due, once all sides have passed."""
        claim, has_passed = (
            state.handover,
            ~(state.due | (state.changes < 0)).any(axis=(0, 1)),
        )
        count = (state.home != claim.x).any(axis=0).astype(np.int32)
        if self.may_be_noisy:
            count = xp.where(_has_frame(claim), count, RETESTS_OF_A_COUNT)
        return xp.where(has_passed & ~claim.noisy, count - state.tests, 0)


def _at_home(state: PollState, values: Values) -> PollState:
    """The state after those tests of `home`, which may show noise."""
    claim, value = state.handover, xp.where(state.tests > 0, state.value, values[0])
    noisy = claim.is_noise(xp.finite_or_zero(xp.abs(values - value)).max(axis=0), value)
    tests = state.tests + len(values)
    return replace(
        state, handover=replace(claim, noisy=noisy), tests=tests, value=value
    )


def _places(state: PollState) -> PerSide:
    """The row that tests each side, or -1 for one that is not due."""
    due = state.due.reshape(-1, state.due.shape[-1])
    return xp.where(due, xp.cumsum(due, axis=0) - 1, -1).reshape(state.due.shape)


def _further(x: Vector, trials: PerSide) -> PerSide:
    """The next coordinate on each side."""
    further, shares = x + _GROWTH * (trials - x), trials / x
    would_cross = (shares > _NEAREST) & (further / x <= 0)
    return xp.where(would_cross, trials / _SHRINKING, further)


def _is_resolved(state: PollState) -> Flag:
    """Whether no valley leads on from x. One that follows no axis escapes the poll.

    It shows when two descents end apart. Only float64 can then tell that its floor is level.
    """
    claim, goal = state.handover, state.goal
    is_level = (state.changes == 0) & (state.trials != claim.x)
    reach = xp.where(is_level, np.inf, state.steps).max(axis=0)
    is_back = xp.abs(claim.x - goal.x) <= xp.maximum(reach, goal.vicinity)
    is_fine = (claim.useful_precision < USEFUL_PRECISION) & ~is_level.any(axis=(0, 1))
    return is_back.all(axis=0) | is_fine


def _has_frame(claim: Handover) -> Flag:
    """Whether the claim is a local run's, which has measured the curvature."""
    has_steps = claim.steps.any(axis=0)
    return has_steps & (claim.curvature is not None and claim.curvature > 0)


def _is_too_coarse(state: PollState) -> Flag:
    """Whether a local run's frame is so ill-conditioned that its rounding matters.

    Its rows may then only seem conjugate, and hide a fall up to their bend. An f of 0 has
    nothing left to hide.
    """
    claim = state.handover
    if claim.curvature is None or claim.terms is None:
        return xp.zeros_like(claim.noisy)
    along_axes = xp.where(state.changes > 0, 2 * state.changes / state.steps**2, 0)
    steepest = (along_axes.min(axis=0) * claim.widths**2).max(axis=0)
    conditioning = steepest / claim.curvature
    size, exact = xp.abs(claim.value), (_EXACT * claim.precision * claim.terms) ** 2
    is_zero = size <= xp.maximum(margin(size, claim.rounding_error), exact)
    is_narrow = conditioning > claim.clearance / 2
    hidden = xp.minimum(
        conditioning / _CONDITION_NUMBER * claim.rounding_error, claim.bend
    )
    return _has_frame(claim) & ~is_zero & is_narrow & (hidden > COARSEST * size)


def _widths(state: PollState) -> Vector:
    """For each axis, the step of its fall, or one that raises f by as much as the best fell.

    Without a fall, that rise is about half of f in float32.
    """
    claim, (up, down) = state.handover, state.changes
    least = margin(claim.value, claim.rounding_error) * claim.useful_precision ** (
        -2 / 3
    )
    rise = xp.maximum(-state.changes.min(axis=(0, 1)), least)
    widths = state.steps * xp.sqrt(xp.where(state.changes > 0, rise / state.changes, 1))
    widths = xp.where((up != 0) & ((up < down) | (down == 0)), widths[0], widths[1])
    return xp.where((widths > 0) & (widths < np.inf), widths, claim.widths)
