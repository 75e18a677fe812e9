"""The local phase: mirrored test points along a frame that learns to be conjugate.

By the paper's theorem 1 the barycenter of mirrored points moves by -nu C grad f, for a
curiosity of covariance C. The frame is a factor of C, and when C is the inverse curvature
that move is Newton's. A round has two beats: measure along each row, then try the move at
a few lengths and keep the best. With constraints, the move is that of sequential quadratic
programming, and the frame learns the Lagrangian's curvature.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, select, static
from barycenter_jax.methods.adaptive import frames, programs, stencil
from barycenter_jax.methods.adaptive.archive import Archive, table
from barycenter_jax.methods.adaptive.phase import (
    End,
    Finding,
    Handover,
    Phase,
    diagonal,
    first_end,
    has_fled,
)
from barycenter_jax.methods.adaptive.progress import Progress
from barycenter_jax.methods.adaptive.stencil import Stencil
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Beat, Clock
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.constraints import within_bands
from barycenter_jax.problem.domain import Domain

_LENGTHS = np.array([1 / 16, 1 / 4, 0.6, 1, 2.5], np.float32)  # of the planned move
_SHORTER, _LONGER = 0.1, 3.0  # the most that one measurement changes a row
# While x moves, the curvature here says less than the secant does, and has only this power.
_ON_THE_WAY = 0.4
# A row is in tune if it needs less than this factor. Steps are doubled in every other
# round, so a kink, whose second difference then only doubles, needs the root of 2.
_IN_TUNE = 1.25
# The first radius is this share of the Newton step. A whole one often leaves the basin.
_FIRST_RADIUS = 0.1
_FEWEST_STEPS = 5  # stencil steps in the first radius, and in a move off a saddle
_GROWTH, _RETREAT = 2.0, 0.25  # of the radius: over the last move, and at most
_FADING = 0.5  # of the blur, whose samples may be small by chance
_BLURS = 4  # in a change that counts, and in the margin inside a constraint
_PRICE = 1.5  # of a violation, over its multiplier


@pytree
class Plan:
    """The move that the last measurement calls for."""

    step: jax.Array = saved("step")  # in the frame
    move: jax.Array = saved("move")  # in x
    share: jax.Array = saved("share")  # of it, that the radius allows
    gain: jax.Array = saved("gain")  # that all of it should bring
    in_tune: jax.Array = saved("in tune")  # whether each row had unit curvature


@pytree
class Descent:
    handover: Handover = saved("start")
    centre: Archive = saved("centre")
    frame: jax.Array = saved("frame")
    held: jax.Array = saved("held")  # coordinates on a bound, or without a row
    blurs: jax.Array = saved("blurs")  # of f, and then of the constraints
    radius: jax.Array = saved("radius")
    # The last move, and the Lagrangian's slopes before it, in the frame.
    taken: jax.Array = saved("taken")
    slopes: jax.Array = saved("slopes")
    multipliers: jax.Array = saved("multipliers")
    prices: jax.Array = saved("prices")
    plan: Plan = saved("plan")
    progress: Progress = saved("progress")
    end: jax.Array = saved("end")

    @property
    def here(self) -> jax.Array:
        return table(self.centre.outcome)[0]

    @property
    def x(self) -> jax.Array:
        return self.centre.points[0]

    @property
    def clearance(self) -> jax.Array:
        return stencil.clearance(self.handover.grain, self.handover.noisy)

    @property
    def blur(self) -> jax.Array:
        """That of the merit."""
        return self.blurs[0] + jnp.sum(self.multipliers * self.blurs[1:], axis=0)

    @property
    def spacing(self) -> jax.Array:
        """The length of the stencil's steps, in the frame."""
        doubling = 1 + self.progress.rounds % 2
        return jnp.sqrt(self.clearance * self.blur) * doubling.astype(self.radius.dtype)

    def levels(self, values: jax.Array, equalities: int) -> jax.Array:
        """The constraints in (..., functions, lanes), with a margin against rounding."""
        margins = within_bands(_BLURS * self.blurs[1:], self.here[1:], equalities)
        return values[..., 1:, :] + margins

    def merit(self, values: jax.Array, equalities: int) -> jax.Array:
        missed = jnp.maximum(self.levels(values, equalities), 0)
        merit = values[..., 0, :] + jnp.sum(self.prices * missed, axis=-2)
        return jnp.where(jnp.isnan(merit), jnp.inf, merit)


@pytree
class Local(Phase):
    """As a beat, it is the measurement."""

    domain: Domain
    dimension: int = static()

    @property
    def size(self) -> int:
        return stencil.size(self.dimension) + bool(self.domain.counts.rows)

    @property
    def beats(self) -> Sequence[Beat]:
        return self, _Line(self.domain)

    def start(self, handover: Handover, clock: Clock) -> Descent:
        x, zero, rows = handover.x, 0 * handover.blur, self.domain.counts.rows
        aim = stencil.clearance(handover.grain, handover.noisy) * handover.blur
        none = jnp.zeros((rows, 1), x.dtype) + zero
        return Descent(
            handover=handover,
            centre=replace(Archive.empty(1, x, rows), values=handover.value[None]),
            frame=diagonal(jnp.where(aim > 0, handover.steps * jax.lax.rsqrt(aim), 0)),
            held=(handover.steps == 0) | self.domain.touches(x),
            blurs=jnp.concatenate([handover.blur[None], none]),
            radius=zero,
            taken=0 * x,
            slopes=0 * x,
            multipliers=none,
            prices=none,
            plan=Plan(0 * x, 0 * x, zero, zero, zero > 0),
            progress=Progress.begin(zero),
            end=zero.astype(jnp.int32),
        )

    def draw(self, state: Descent, clock: Clock, rows: jax.Array) -> Draws:
        points = self._stencil(state).points(state.handover.grain, self.domain)
        if self.domain.counts.rows:  # A handover does not have their values.
            points = jnp.concatenate([state.x[None], points])
        return Draws(points[rows])

    def needs(self, state: Descent) -> jax.Array:
        rows = state.handover.steps > 0
        first = [state.progress.rounds[None] == 0] * bool(self.domain.counts.rows)
        return jnp.concatenate([*first, rows, rows, *[jnp.ones_like(rows[:1])] * 2])

    def learn(self, state: Descent, clock: Clock, cloud: Cloud) -> Descent:
        values, tested, spacing = (
            table(cloud.outcome),
            self._stencil(state),
            state.spacing,
        )
        if self.domain.counts.rows:
            centre = Archive.of_table(state.x[None], values[:1])
            centre = select(state.progress.rounds == 0, centre, state.centre)
            state, values = replace(state, centre=centre), values[1:]
        changes = values - state.here
        blurs = stencil.blur(state.here, changes, state.handover.grain)
        state = replace(
            state, blurs=lanes.stored(jnp.maximum(blurs, _FADING * state.blurs))
        )
        slopes, bends = tested.differences(changes)

        # Rescale each row to unit curvature. One that met a failure is shortened.
        weights = jnp.concatenate([jnp.ones_like(blurs[:1]), state.multipliers])
        curvatures = jnp.sum(weights * bends, axis=1) / spacing**2
        sound, has_row = jnp.isfinite(curvatures), state.handover.steps > 0
        factors = stencil.stretch(
            jnp.abs(curvatures), slopes, state.blurs, state.clearance
        )
        factors = jnp.clip(jnp.where(sound, factors, 0), _SHORTER, _LONGER)
        factors = jnp.where(state.progress.idle > 0, factors, factors**_ON_THE_WAY)
        factors = jnp.minimum(factors, _LONGER * tested.shares)
        factors = lanes.stored(jnp.where(has_row, factors, 1))
        slopes = jnp.where(sound[:, None], slopes, _one_sided(tested, changes))
        slopes = lanes.materialize(slopes * (factors / spacing)[:, None])
        frame = factors[:, None] * state.frame

        # Let the last move teach the frame.
        taken, before = state.taken / factors, state.slopes * factors
        change = jnp.sum(weights * slopes, axis=1) - before
        change = jnp.where(state.held, 0, change)
        pull = frames.secant(taken, change, _BLURS * state.blur / spacing)[:, None]
        frame, slopes = (x + pull * lanes.weighted(taken, x) for x in (frame, slopes))

        # At a minimum, a row that is free to move both ways curves upwards.
        free = ~state.held & ~state.multipliers.any(axis=0)
        in_tune = (curvatures > _IN_TUNE**-2) & (curvatures < _IN_TUNE**2)
        in_tune = (jnp.where(free, in_tune, sound | ~has_row)).all(axis=0)
        is_saddle = free & (curvatures < 0)
        least = jnp.where(is_saddle, _FEWEST_STEPS * spacing, 0)
        wanted = -jnp.copysign(jnp.maximum(jnp.abs(slopes[:, 0]), least), slopes[:, 0])
        wanted = lanes.shared(wanted)
        return self._planned(replace(state, frame=frame), slopes, wanted, in_tune)

    def finding(self, state: Descent) -> Finding:
        handover = state.handover.moved(state.centre)
        # What stopped this run may be a pit, so look further than it could.
        fall = jnp.nan_to_num(jnp.abs(state.handover.value - handover.value), posinf=0)
        frame = state.frame * jnp.maximum(
            _FEWEST_STEPS * state.spacing, _FIRST_RADIUS * fall**0.5
        )
        # An axis that had no effect keeps the width that it came with.
        frame += diagonal(jnp.where(handover.steps > 0, 0, handover.widths))
        widths = programs.length(frame, axis=0)
        shape = None if handover.frame is None else frame / widths[None]
        handover = replace(handover, blur=state.blur, widths=widths, frame=shape)
        return Finding(state.end, handover)

    def _stencil(self, state: Descent) -> Stencil:
        steps = state.spacing * state.frame
        return Stencil.of(state.x, steps, jnp.zeros_like(state.x), self.domain.box)

    def _planned(
        self, state: Descent, slopes: jax.Array, wanted: jax.Array, in_tune: jax.Array
    ) -> Descent:
        """With the step nearest to `wanted` that the bounds and the constraints allow."""
        box, counts = self.domain.box, self.domain.counts
        levels = state.levels(state.here, counts.equalities)

        def solve(wanted: jax.Array, limits: programs.Limits, *place: Any) -> Any:
            return programs.project(wanted, limits.boxed(*place))

        step, pushes = wanted, levels
        if box is not None or counts.rows:
            limits = programs.Limits(levels, slopes[:, 1:].swapaxes(0, 1))
            step, pushes = lanes.each(solve, wanted, limits, state.x, state.frame, box)
        move, multipliers = lanes.weighted(step, state.frame), pushes[: counts.rows]
        if box is not None:  # Land on a bound exactly.
            low, high = jnp.split(pushes[counts.rows :] > 0, 2)
            face = jnp.where(low, box.lower, box.upper)
            move = jnp.where(low | high, face - state.x, move)

        # Powell's rule: prices rise at once and fall slowly.
        prices = jnp.maximum(_PRICE * multipliers, (multipliers + state.prices) / 2)
        gain = jnp.sum(step * (wanted - step / 2), axis=0)
        gain += jnp.sum(prices * jnp.maximum(levels, 0), axis=0)
        size = jnp.sqrt(jnp.sum(step**2, axis=0))
        first = jnp.maximum(_FIRST_RADIUS * size, _FEWEST_STEPS * state.spacing)
        radius = jnp.where(state.progress.rounds == 0, first, state.radius)
        share = jnp.where(size > radius, radius / size, 1)
        return replace(
            state,
            radius=radius,
            slopes=slopes[:, 0] + jnp.sum(multipliers * slopes[:, 1:], axis=1),
            multipliers=multipliers,
            prices=prices,
            plan=Plan(*lanes.stored((step, move, share)), gain, in_tune),
        )


def _one_sided(tested: Stencil, changes: jax.Array) -> jax.Array:
    """The first differences from whichever point of each row did not fail, or 0."""
    first, second = jnp.split(changes[:-2], 2)
    sides = tested.sides[:, None]
    slopes = jnp.where(
        sides == 0, jnp.where(jnp.isfinite(first), first, -second), sides * first
    )
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


@pytree
class _Line(Beat):
    """The move at a few lengths."""

    domain: Domain

    @property
    def size(self) -> int:
        return len(_LENGTHS)

    def draw(self, state: Descent, clock: Clock, rows: jax.Array) -> Draws:
        shares = jnp.asarray(_LENGTHS)[rows, None, None] * state.plan.share
        return Draws(self._along(state, shares))

    def learn(self, state: Descent, clock: Clock, cloud: Cloud) -> Descent:
        plan, start, equalities = (
            state.plan,
            state.handover,
            self.domain.counts.equalities,
        )
        values = table(cloud.outcome)
        merits = state.merit(values, equalities)
        least = merits.min(axis=0)
        fall = lanes.stored(state.merit(state.here, equalities) - least)
        moves = fall > 0
        length = jnp.where(merits == least, _LENGTHS[:, None], 0).max(axis=0)
        chosen = (_LENGTHS[:, None] == length)[:, None]
        x, there = (
            jnp.where(chosen, a, 0).sum(axis=0) for a in (cloud.points(), values)
        )
        centre = select(moves, Archive.of_table(x[None], there[None]), state.centre)
        x, share = centre.points[0], jnp.where(moves, length * plan.share, 0)

        size = jnp.sqrt(jnp.sum(plan.step**2, axis=0))
        radius = jnp.maximum(_GROWTH * share * size, _RETREAT * state.radius)
        radius = jnp.maximum(radius, state.spacing)
        # As f falls towards 0, so does its rounding.
        fading = jnp.abs(centre.values[0] / state.centre.values[0])
        blurs = state.blurs.at[0].multiply(
            jnp.sqrt(jnp.fmin(jnp.fmax(fading, start.grain), 1))
        )

        frame, taken = state.frame, share * plan.step
        held = (start.steps == 0) | self.domain.touches(x)
        if self.domain.box is not None:  # A move that met a bound teaches nothing.
            due = held & ~state.held
            frame = frames.pinned(frame, state.held & held, due)
            taken = jnp.where(due.any(axis=0), 0, taken)
        # When the move teaches nothing more, turning the rows checks that they are conjugate.
        both = jnp.concatenate([frame, taken[:, None], state.slopes[:, None]], axis=1)
        turn = state.progress.rounds.max()  # The lanes that still run are in step.
        both = frames.turned(both, turn, held | (fall > _BLURS * state.blur))
        both = lanes.shared(both)

        feasible = (table(centre.outcome)[0, 1:] <= 0).all(axis=0)
        tolerance = _BLURS * state.blur
        progress = state.progress.after(
            centre.values[0],
            jnp.where(moves, fall, 0),
            plan.gain,
            plan.share,
            tolerance,
            plan.in_tune & feasible,
        )
        is_calm = progress.is_calm(jnp.sum(~held, axis=0))
        # An axis that had no effect at the start may have one by now.
        blind = (self.domain.is_real(x) & (start.steps == 0)).any(axis=0)
        has_fallen = centre.values[0] < start.value - _BLURS * tolerance
        behind = centre.values[0] - start.record + tolerance
        ends = {
            End.FLED: has_fled(x, start),
            End.OUTDONE: feasible
            & (plan.share == 1)
            & progress.falls_short(plan.gain, behind),
            End.STUCK: blind & has_fallen & (progress.idle > 0),
            End.SETTLED: is_calm & ~blind,
            End.ROUGH: is_calm | progress.is_rough(len(x)) | ~jnp.isfinite(plan.gain),
            End.SLOW: progress.is_long(len(x)),
        }
        return replace(
            state,
            centre=centre,
            frame=both[:, :-2],
            held=held,
            blurs=blurs,
            radius=radius,
            taken=both[:, -2],
            slopes=both[:, -1],
            progress=progress,
            end=first_end(ends),
        )

    def _along(self, state: Descent, shares: jax.Array) -> jax.Array:
        x, move, box = state.x, state.plan.move, self.domain.box
        points = x + shares * jnp.where(jnp.isfinite(move), move, 0)
        if box is not None:  # x + (bound - x) may round to just inside the bound.
            for face in box.lower, box.upper:
                points = jnp.where((shares >= 1) & (move == face - x), face, points)
        return clip(points, box)
