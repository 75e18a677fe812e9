"""The survey: a phase that measures the curvature at the answer, and checks it one error away.

A round has two queries. A pass makes the frame conjugate, sets the length of its rows, and
moves its centre to the minimum, so correlation and rounding cost passes and not accuracy.
The check then goes one error along each row. The passes are narrow at first, and turn wide
if they meet a kink, come to no end, or fail their check.

Under active constraints, the rows lie in their tangent space, and the values are the
Lagrangian's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, static
from barycenter_jax.base.types import (
    Flag,
    Frame,
    Indices,
    Integer,
    Mask,
    PerConstraint,
    Scalar,
    Values,
    Vector,
)
from barycenter_jax.methods import quadratic, stencil
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    End,
    Finding,
    Goal,
    Handover,
    Phase,
    diagonal,
    first_end,
)
from barycenter_jax.methods.protocol import Clock, Query
from barycenter_jax.methods.quadratic import Normals
from barycenter_jax.methods.scale import Scale, ScaleState
from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.domain import Domain

from . import passes, pattern
from .bars import Bars, Errors, Reason
from .loss import Loss
from .passes import AMPLIFIED, Conclusion, Conjugate, Pass
from .pattern import Derivatives

NARROW_PASSES, PASSES = 6, 12
_NEAR = 0.25  # Within this share of the rise, x is within half an error of the minimum.
_ROUNDING = 0.1  # Noise below this share of the rise leaves x that near, as a rule.
_CHANCE = 10  # the most by which the noise's samples may fall short of it
# The search's own frame will do if each axis's step spans so many of the grid.
_FINE = 30
# The shares of its claim by which f must rise at a check, after a narrow and a wide pass. A
# lone kink rises by 6 times a wide pass's claim.
_NARROW_RISES, _WIDE_RISES = (0.8, 1.25), (0.6, 2.5)
# An open row is checked so many times as far out, where a bend rises far more than a kink.
_BEYOND, _QUARTIC_SHARE = 12, 0.2
# An open row that moves a parameter by more than this share of what the known rows do, at
# the lengths of a pass, leaves it open too. Below that, the row is only not quite conjugate.
_INVOLVED = 0.5


@pytree
class SurveyState:
    """The layout of the next pass, and what the last one claims of f."""

    start: Handover  # the answer, with a step for each axis
    held: Mask  # the coordinates that are not varied
    # The gradients of the active constraints, and 0 for the others; and their multipliers.
    normals: Normals
    multipliers: PerConstraint
    # The next pass: within the bounds, and on a grid.
    centre: Vector
    frame: Frame
    line: Vector  # the step along which it looks for noise
    grid: Vector
    is_shifted: Flag  # whether a bound keeps the centre from the minimum
    is_borrowed: Flag  # whether the frame is the search's own, which gets one pass
    is_wide: Flag
    passes: Integer
    # What the last pass found. Its rows are conjugate, and a known one is one error long.
    noise: Scalar
    rise: Scalar
    minimum: Vector
    rows: Frame
    claims: Vector  # by how much f should rise at the end of each row
    is_known: Mask
    is_open: Mask
    is_smooth: Flag  # whether a polynomial explained the values along every row
    is_ready: Flag  # to be checked
    end: Integer  # DONE; ROUGH if there are no errors; STUCK if it needs steps for the axes
    reason: Integer  # why, if there are none

    def along_axes(self, held: Mask) -> Frame:
        """A row for each axis that is free and has a step, less one for each constraint."""
        frame = diagonal(xp.where(held, 0, self.start.steps))
        return quadratic.tangent(frame, self.normals) if len(self.normals) else frame

    def values(self, cloud: Cloud) -> Values:
        """The Lagrangian at the cloud's points."""
        values, levels = cloud.outcome.values, cloud.outcome.constraints
        if levels is None:
            return values
        return values + xp.where(
            self.multipliers > 0, self.multipliers * levels, 0
        ).sum(axis=1)


@pytree
class Survey(Phase[SurveyState]):
    """The phase. It is also its own first query, the pass."""

    domain: Domain
    loss: Loss
    dimension: int = static()

    reads_points = False

    @property
    def size(self) -> int:
        return pattern.size(self.dimension)

    @property
    def queries(self) -> Sequence[Query]:
        return self, _Check(self)

    @property
    def scale(self) -> Scale:
        """The phase that finds a step for each axis, where there is no frame to start from."""
        return Scale(
            self.domain, self.dimension, self.loss.fixed_rise, needs_both_sides=True
        )

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> SurveyState:
        """The first state, from a converged local run's frame. Without one it is `STUCK`."""
        normals = xp.broadcast_to(
            0 * handover.x, (self.domain.counts.rows, *handover.x.shape)
        )
        state = self._along_axes(
            handover, handover.noisy | True, normals, normals[:, 0]
        )
        if handover.frame is None or handover.curvature is None or len(normals):
            return replace(state, end=0 * state.end + End.STUCK.value)
        bend = passes.narrow_bend(
            handover.rounding_error, state.rise, handover.precision
        )
        frame = handover.frame * handover.widths * xp.sqrt(bend / handover.curvature)
        frame = xp.where(state.held[:, None] | state.held[None], 0, frame)
        is_fine = (state.held | (handover.steps > _FINE * state.grid)).all(axis=0)
        is_usable = (handover.curvature > 0) & is_fine & self.is_running(state)
        state = self._lay_out(state, handover.x, xp.where(is_usable, frame, 0))
        return replace(
            state, is_borrowed=is_usable, end=first_end({End.STUCK: ~is_usable})
        )

    def after(self, scaled: ScaleState) -> SurveyState:
        """The first state, from the steps that the scale phase has found at the answer."""
        end, start, _ = self.scale.finding(scaled)
        # An axis that is flat near x is still determined if f rises on both sides further out.
        steps = xp.where(start.steps > 0, start.steps, scaled.enclosing)
        start = replace(start, steps=steps)
        return self._along_axes(start, end != End.NOT_YET.value, *self._active(scaled))

    def _active(self, scaled: ScaleState) -> tuple[Normals, PerConstraint]:
        """The normals and the multipliers of the constraints that stop Newton's step."""
        x, box, counts = scaled.handover.x, self.domain.box, self.domain.counts
        if scaled.gradients is None:
            return x[None][:0], x[:0]
        gradients, lengths = scaled.gradients.swapaxes(0, 1), scaled.handover.lengths
        levels = scaled.centre.outcome.table[0, 1:]
        limits = quadratic.Inequalities(levels, gradients[1:] * lengths)
        limits = limits.boxed(x, diagonal(lengths), box)
        multipliers = quadratic.project(-gradients[0] * lengths, limits)[1][
            : counts.rows
        ]
        return xp.where(
            counts.active(multipliers)[:, None], gradients[1:], 0
        ), multipliers

    def _along_axes(
        self,
        start: Handover,
        is_scaled: Flag,
        normals: Normals,
        multipliers: PerConstraint,
    ) -> SurveyState:
        """The first state, with its rows along the axes."""
        x, zero = start.x, xp.zeros_like(start.value)
        held, no = ~self.domain.is_real(x) | self.domain.touches(x), zero > 0
        frame, count = diagonal(0 * x), zero.astype(np.int32)
        state = SurveyState(
            start=start,
            held=held,
            normals=normals,
            multipliers=multipliers,
            centre=x,
            frame=frame,
            line=x,
            grid=x,
            is_shifted=no,
            is_borrowed=no,
            is_wide=no,
            passes=count,
            noise=zero,
            rise=zero,
            minimum=x,
            rows=frame,
            claims=0 * x,
            is_known=held & no,
            is_open=held & no,
            is_smooth=no,
            is_ready=no,
            end=count,
            reason=count + Reason.BUDGET.value,
        )
        frame = state.along_axes(held)
        has_row = frame.any(axis=1)
        rise = self.loss.rise(start.value, xp.count(has_row))
        failures = {
            Reason.BUDGET: ~is_scaled,
            Reason.NO_MINIMUM: ~xp.isfinite(start.value),
            Reason.NO_SCATTER: ~(rise > 0),
            Reason.ROUNDING: start.precision * xp.abs(start.value) >= _ROUNDING * rise,
        }
        is_done = ~has_row.any(axis=0) & (sum(failures.values()) == 0)
        state = _ending(replace(state, rise=rise), {End.DONE: is_done}, failures)
        return self._lay_out(state, x, frame)

    def finding(self, state: SurveyState) -> Finding:
        return Finding(state.end, state.start)

    def draw(self, state: SurveyState, clock: Clock, rows: Indices) -> Draws:
        moves = pattern.moves(state.frame, state.line, state.is_wide, rows)
        return Draws(clip(state.centre + moves, self.domain.box))

    def needs(self, state: SurveyState) -> Values:
        return pattern.uses(state.frame.any(axis=1), state.is_wide)

    def learn(self, state: SurveyState, clock: Clock, cloud: Cloud) -> SurveyState:
        """Draws this pass's conclusions, and lays out the next pass."""
        found, count = self._read(state, cloud), state.passes + 1
        narrow = passes.narrow(found, count >= NARROW_PASSES)
        conclusion = lanes.select(state.is_wide, passes.wide(found), narrow)
        target = state.centre + lanes.weighted_sum(conclusion.step, conclusion.rows)
        state = replace(state, passes=count)
        later = self._with_claims(state, found, conclusion, target)
        is_far = _is_far(found, conclusion) & ~state.is_wide
        # A coordinate whose minimum has turned out to lie on a bound is held there.
        is_beyond = is_far & (later.minimum != target)
        later = _with_next_frame(later, found, conclusion, is_beyond)

        has_none = is_far & ~is_beyond.any(axis=0) | ~xp.isfinite(found.measured.value)
        is_ready = later.is_ready & ~is_far
        failures = {
            Reason.NO_MINIMUM: has_none,
            Reason.NO_PARABOLA: (count >= PASSES) & ~is_ready,
        }
        ends = {End.STUCK: state.is_borrowed & ~(is_ready & ~has_none)}
        later = _ending(replace(later, is_ready=is_ready), ends, failures)
        centre = xp.where(later.is_wide, state.start.x, later.minimum)
        return self._lay_out(later, centre, later.frame)

    def errors(self, state: SurveyState) -> Errors:
        """The errors, from the covariance 2 rise H^-1."""
        rows = xp.where(state.is_known[:, None], state.rows, 0)
        known, open_ = (
            xp.where(x[:, None], state.frame, 0)
            for x in (state.is_known, state.is_open)
        )
        is_open = xp.abs(open_).max(axis=0) > _INVOLVED * xp.safe_norm(known)
        is_open = is_open | ~state.frame.any(axis=0) & ~state.normals.any(axis=0)
        is_unknown = state.held | (state.end != End.DONE.value)
        reason = xp.where(state.end == End.DONE.value, Reason.NONE.value, state.reason)
        return Bars.of(state.start.x, rows, is_open, is_unknown).errors(
            self.domain.box, reason
        )

    def turn_wide(self, state: SurveyState) -> SurveyState:
        """The state with wide rows, once a narrow pass has failed its check."""
        frame = xp.where(state.is_known[:, None], passes.WIDE * state.rows, state.frame)
        state = replace(state, is_wide=state.is_wide | True)
        return self._lay_out(state, state.start.x, frame)

    def _read(self, state: SurveyState, cloud: Cloud) -> Pass:
        """What the values of a pass say: the curvature, the noise and the rise of one error."""
        start, has_row = state.start, state.frame.any(axis=1)
        measured = lanes.materialize(
            Derivatives.of(state.values(cloud), has_row, state.is_wide)
        )
        # Five samples of the noise may all be small by chance, though not by far. The search's
        # rounding error may be far larger: it includes that of x, which is on a grid here.
        least = xp.fmin(start.rounding_error, _CHANCE * measured.noise)
        least = xp.maximum(
            least, start.precision * (xp.abs(start.value) + self.loss.fixed_rise)
        )
        noise = xp.fmax(measured.noise, xp.maximum(state.noise / 2, least))
        rise = self.loss.rise(start.value, xp.count(has_row))
        # Kinks pass for noise. A wide pass crosses many, and so has one whose noise has
        # outgrown the bend that it aimed for.
        aim = passes.narrow_bend(state.noise, rise, start.precision)
        has_kinks = (state.passes > 0) & (noise > aim)
        noise = xp.where(state.is_wide | has_kinks, state.noise, noise)
        conjugate = Conjugate.of(measured, noise)
        return Pass(
            start, state.frame, state.grid, measured, conjugate, noise, rise, has_kinks
        )

    def _with_claims(
        self, state: SurveyState, found: Pass, conclusion: Conclusion, target: Vector
    ) -> SurveyState:
        """The state with what the pass claims of f, for the check to test."""
        to_one_error = xp.sqrt(2 * found.rise / found.conjugate.curvatures)
        quartic = xp.maximum(found.measured.excess - AMPLIFIED * found.noise, 0) / 2
        is_known, is_open = conclusion.is_known, conclusion.is_open
        # Beside a bound the centre cannot reach the minimum, so it need not be there.
        is_clear = (is_known | is_open | ~found.has_row).all(axis=0)
        is_clear = is_clear & ~conclusion.is_kinked
        minimum = clip(target, self.domain.box)
        is_smooth = (xp.abs(found.measured.sixth) < AMPLIFIED * found.noise).all(axis=0)
        return replace(
            state,
            noise=found.noise,
            rise=found.rise,
            minimum=xp.where(state.is_wide, state.start.x, minimum),
            rows=xp.where(is_known, to_one_error, _BEYOND)[:, None] * conclusion.rows,
            claims=xp.where(
                is_known, found.rise, _QUARTIC_SHARE * _BEYOND**4 * quartic
            ),
            is_known=is_known,
            is_open=is_open,
            is_smooth=is_smooth & ~state.is_wide,
            is_ready=conclusion.is_ready | state.is_shifted & is_clear,
        )

    def _lay_out(self, state: SurveyState, centre: Vector, frame: Frame) -> SurveyState:
        """The state with its next pass about `centre`, or beside a bound on the free side."""
        wanted, box = centre, self.domain.box
        rows = xp.where(state.is_wide, 2, pattern.REACH).astype(frame.dtype)
        if box is not None:
            ranges = box.upper / 2 - box.lower / 2
            shares = stencil.Stencil.room(
                0 * centre, rows * frame, Box(-ranges, ranges)
            )
            frame = frame * xp.minimum(shares, 1)[:, None]
            reach = rows * xp.abs(frame).max(axis=0)
            inner = Box(box.lower + reach, box.upper - reach)
            # The shortest move in a conjugate frame is the one that raises f least.
            move = quadratic.project_into(0 * centre, centre, frame, inner)
            move = lanes.weighted_sum(move, frame)
            centre = xp.where(reach > 0, clip(centre + move, inner), centre)
        precision = xp.maximum(state.start.precision, self.domain.resolution)
        extent = xp.abs(centre) + rows * xp.abs(frame).max(axis=0)
        grid = xp.spacing(extent) * (precision / np.finfo(centre.dtype).eps)
        frame = pattern.on_grid(frame, grid)
        return replace(
            state,
            centre=xp.where(state.held, centre, pattern.on_grid(centre, grid)),
            frame=frame,
            line=pattern.line_step(frame, grid),
            grid=grid,
            is_shifted=(centre != wanted).any(axis=0),
        )


def _ending(
    state: SurveyState, ends: dict[End, Flag], failures: dict[Reason, Flag]
) -> SurveyState:
    """The state with the first of those ends, or else with the first failure, that holds."""
    reason = xp.first_match(
        zip(failures.values(), failures, strict=True), Reason.BUDGET.value
    )
    has_failed: Any = sum(failures.values()) > 0
    return replace(state, end=first_end(ends | {End.ROUGH: has_failed}), reason=reason)


def _is_far(found: Pass, conclusion: Conclusion) -> Flag:
    """Whether x is over half an error from the minimum that a narrow pass points to."""
    gains = xp.sum(conclusion.step**2 * found.conjugate.curvatures, axis=0) / 2
    excess = found.start.value - found.measured.value + gains
    return (excess > _NEAR * found.rise) & ~conclusion.is_kinked


def _with_next_frame(
    state: SurveyState, found: Pass, conclusion: Conclusion, is_beyond: Mask
) -> SurveyState:
    """The state with the next pass's rows: rescaled, widened, or afresh without some axes."""
    is_stuck = conclusion.is_kinked | (state.passes >= NARROW_PASSES)
    turns_wide = is_stuck & ~state.is_wide & ~state.is_ready
    frame = xp.where(
        turns_wide,
        passes.first_wide_frame(found),
        conclusion.factors[:, None] * conclusion.rows,
    )
    held = state.held | is_beyond
    frame = xp.where(is_beyond.any(axis=0), state.along_axes(held), frame)
    return replace(state, frame=frame, held=held, is_wide=state.is_wide | turns_wide)


@pytree
class _Check(Query[SurveyState]):
    """The second query: it tests the minimum and both ends of each row, within the bounds."""

    survey: Survey

    @property
    def size(self) -> int:
        return 2 * self.survey.dimension + 1

    def draw(self, state: SurveyState, clock: Clock, rows: Indices) -> Draws:
        moves = self._shares(state)[:, None] * xp.concatenate([state.rows, -state.rows])
        moves = xp.where(xp.isfinite(moves) & state.is_ready, moves, 0)
        points = state.minimum + xp.concatenate([0 * moves[:1], moves])
        return Draws(clip(points, self.survey.domain.box)[rows])

    def needs(self, state: SurveyState) -> Values:
        has_claim = state.is_ready & (state.is_known | state.is_open)
        return xp.concatenate([state.is_ready[None], has_claim, has_claim])

    def learn(self, state: SurveyState, clock: Clock, cloud: Cloud) -> SurveyState:
        """Ends the survey if f is as claimed, and otherwise turns it wide or gives up."""
        values, shares = state.values(cloud), self._shares(state)
        rises = values[1:] - values[0]
        slack = AMPLIFIED * state.noise + state.start.rounding_error
        # x is within half an error of the minimum if f falls towards neither end.
        falls = xp.concatenate([state.is_known] * 2) & (shares >= 1) & (rises < -slack)
        holds = _rises_as_claimed(state, rises, shares, slack) & ~falls.any(axis=0)
        is_ready, is_done = (
            state.is_ready,
            holds & (state.noise < _ROUNDING * state.rise),
        )
        ends = {End.DONE: is_ready & is_done, End.STUCK: is_ready & state.is_borrowed}
        failures = {
            Reason.ROUNDING: is_ready & holds,
            Reason.NO_PARABOLA: is_ready & state.is_wide,
        }
        state = _ending(state, ends, failures)
        fails = is_ready & (state.end == End.NOT_YET.value)
        return lanes.select(fails, self.survey.turn_wide(state), state)

    def _shares(self, state: SurveyState) -> Values:
        """The share of each row, and then of its opposite, that lies within the bounds."""
        rows, box = xp.concatenate([state.rows, -state.rows]), self.survey.domain.box
        if box is None:
            return xp.ones_like(rows[:, 0])
        return xp.minimum(stencil.Stencil.room(state.minimum, rows, box), 1)


def _rises_as_claimed(
    state: SurveyState, rises: Values, shares: Values, slack: Scalar
) -> Flag:
    """Whether every row's two ends together rise about as much as the last pass claims.

    `rises` were seen at those `shares` of the rows, and rounding may change them by `slack`.
    """
    is_known, is_seen = xp.concatenate([state.is_known] * 2), ~xp.isnan(rises)
    powers = xp.where(is_known, shares**2, shares**4)
    seen, claimed = (sum(xp.split(xp.where(is_seen, x, 0), 2)) for x in (rises, powers))
    claimed = claimed * state.claims
    (low, high), (wide_low, wide_high) = _NARROW_RISES, _WIDE_RISES
    least = xp.where(state.is_wide, wide_low * claimed, low * claimed - slack)
    most = xp.where(
        state.is_wide | state.is_smooth, wide_high * claimed, high * claimed
    )
    # A straight line leaves a bent valley, so a smooth f of several variables may rise by more.
    may_be_valley = state.is_smooth & (xp.count(state.is_known | state.is_open) > 1)
    most = xp.where(may_be_valley | state.is_open, np.inf, most + slack)
    holds = (claimed > 0) & (seen >= least) & (seen <= most)
    is_level = ~state.is_open | (
        seen < state.rise
    )  # It may only lie between two kinks.
    return xp.where(state.claims > 0, holds, is_level).all(axis=0)
