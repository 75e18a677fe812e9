"""The local phase: mirrored test points along a frame that learns to be conjugate.

By the paper's theorem 1 the barycenter of mirrored points moves by -nu C grad f, for a
curiosity of covariance C. The frame is a factor of C, and when C is the inverse curvature
that move is Newton's. A round has two queries: measure along each row, then try the move at
a few lengths and keep the best. With constraints, the move is that of sequential quadratic
programming, and the frame learns the Lagrangian's curvature.

While f falls as the frame predicts, its curvature needs no measuring. A round then tests one
side alone, and takes forward differences.
"""

from collections.abc import Sequence
from typing import Annotated, cast

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Array,
    Flag,
    Frame,
    Indices,
    Integer,
    Mask,
    PerConstraint,
    PerFunction,
    Points,
    Scalar,
    Table,
    Values,
    Vector,
)
from barycenter_jax.methods import quadratic, stencil
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    End,
    Finding,
    Goal,
    Handover,
    PhaseWithEnd,
    diagonal,
    first_end,
    has_diverged,
)
from barycenter_jax.methods.protocol import Clock, Query
from barycenter_jax.methods.stencil import FADING, SIGNIFICANT, Stencil
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.constraints import within_bands
from barycenter_jax.problem.domain import Domain

from . import frames
from .convergence import NEARLY_ONE, Convergence

# The line search tries these multiples of the planned move.
_LENGTHS = np.array([1 / 16, 1 / 4, 0.6, 1, 2.5], np.float32)
_SHORTER, _LONGER = 0.1, 3.0  # the most that one measurement changes a row
# While x moves, the curvature here says less than the secant does, and has only this power.
_ON_THE_WAY = 0.4
# The first frame knows only the start. If so many opening moves take a row's curvature beyond
# this, it is rescaled in full and their secant dropped, or Newton's step would far overshoot.
_OPENING, _STALE = 2, 30
# The first radius is this share of the Newton step. A whole one often leaves the basin.
_FIRST_RADIUS = 0.1
# The first radius, and a move off a saddle, span so many stencil steps.
_FEWEST_STEPS = 5
# The next radius is so many times the last move, but at least this share of the last radius.
_GROWTH, _RETREAT = 2.0, 0.25
# The frame is trusted while a whole move lowers f by between these shares of its promise,
_LEAST_KEPT, _MOST_KEPT = 0.3, 1.5
# and that promise is so many times what a wrong curvature would add to it.
_CLEAR_PROMISE = 100


@pytree
class Move:
    """The move that the last measurement calls for: Newton's step, within the limits."""

    step: Vector = saved("step")  # in the frame
    move: Vector = saved("move")  # in x
    share: Scalar = saved("share")  # the share of it that the radius allows
    gain: Scalar = saved("gain")  # the fall that all of it should bring
    has_unit_curvature: Flag = saved("in tune")  # in every row, when it was measured
    # Whether its differences were forward. None in float32, where they never are.
    is_forward: Flag | None = saved("forward", default=None)


@pytree
class LocalState:
    """The best point of the run, and a frame of about unit curvature."""

    handover: Handover = saved("start")
    goal: Goal = saved("start")
    centre: Archive = saved("centre")
    frame: Frame = saved("frame")
    held: Mask = saved("held")  # coordinates on a bound, or without a row
    rounding_errors: PerFunction = saved("blurs")  # of f, and then of the constraints
    radius: Scalar = saved("radius")
    # The last move, and the Lagrangian's slopes before it, in the frame.
    taken: Vector = saved("taken")
    slopes: Vector = saved("slopes")
    multipliers: PerConstraint = saved("multipliers")
    prices: PerConstraint = saved("prices")
    plan: Move = saved("plan")
    convergence: Convergence = saved("progress")
    end: Integer = saved("end")

    @property
    def here(self) -> PerFunction:
        """f and the constraints at x."""
        return self.centre.outcome.table[0]

    @property
    def x(self) -> Vector:
        return self.centre.points[0]

    @property
    def rounding_error(self) -> Scalar:
        """The rounding error of the merit, which includes the active constraints."""
        errors = self.rounding_errors
        return errors[0] + xp.sum(self.multipliers * errors[1:], axis=0)

    @property
    def spacing(self) -> Scalar:
        """The length of the stencil's steps, in the frame."""
        doubling = 1 + self.convergence.rounds % 2
        length = xp.sqrt(self.handover.clearance * self.rounding_error)
        return length * doubling.astype(length.dtype)

    @property
    def is_forward(self) -> Flag | None:
        """Whether this round may trust the frame. In the opening ones it may be stale."""
        past, plan = self.convergence, self.plan
        if plan.is_forward is None:
            return None
        is_kept = (past.misses == 0) & (past.unimproved == 0) & (past.rounds > _OPENING)
        is_kept = is_kept & (past.last_fall > _LEAST_KEPT * plan.gain)
        is_kept = is_kept & (past.last_fall < _MOST_KEPT * plan.gain)
        is_clear = plan.gain > _CLEAR_PROMISE * len(self.x) * self.spacing**2
        is_smooth = ~cast(Flag, self.handover.is_rough)
        return (plan.share == 1) & is_kept & is_clear & is_smooth

    def lagrangian(self, values: Table) -> Vector:
        """f plus each constraint times its multiplier, for each row of a table."""
        one = xp.ones_like(self.rounding_errors[:1])
        return xp.sum(xp.concatenate([one, self.multipliers]) * values, axis=1)

    def levels(self, values: Array, equalities: int) -> Array:
        """The constraints in (..., functions, lanes), with a margin against rounding."""
        margins = within_bands(
            SIGNIFICANT * self.rounding_errors[1:], self.here[1:], equalities
        )
        return values[..., 1:, :] + margins

    def merit(self, values: Array, equalities: int) -> Array:
        """f plus each violation at its price, for `values` of shape (..., functions, lanes)."""
        missed = xp.maximum(self.levels(values, equalities), 0)
        merit = values[..., 0, :] + xp.sum(self.prices * missed, axis=-2)
        return xp.where(xp.isnan(merit), np.inf, merit)


@pytree
class Local(PhaseWithEnd[LocalState]):
    """The phase. It is also its own first query, which measures along each row."""

    domain: Domain
    dimension: int = static()
    spares_digits: bool = static(default=False)  # that no target or budget asks for

    @property
    def size(self) -> int:
        return stencil.size(self.dimension) + bool(self.domain.counts.rows)

    @property
    def queries(self) -> Sequence[Query]:
        return self, _LineSearch(self.domain, self.spares_digits)

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> LocalState:
        """A frame along the axes, whose rows have about unit curvature."""
        x, zero, rows = handover.x, 0 * handover.rounding_error, self.domain.counts.rows
        none, no = np.zeros((rows, 1), x.dtype) + zero, zero > 0
        return LocalState(
            handover=handover,
            goal=goal,
            centre=replace(Archive.empty(1, x, rows), values=handover.value[None]),
            frame=diagonal(handover.lengths),
            held=(handover.steps == 0) | self.domain.touches(x),
            rounding_errors=xp.concatenate([handover.rounding_error[None], none]),
            radius=zero,
            taken=0 * x,
            slopes=0 * x,
            multipliers=none,
            prices=none,
            plan=Move(0 * x, 0 * x, zero, zero, no, no if x.dtype == float else None),
            convergence=Convergence.begin(zero),
            end=zero.astype(np.int32),
        )

    def draw(self, state: LocalState, clock: Clock, rows: Indices) -> Draws:
        points = self._stencil(state).points(state.handover.precision, self.domain)
        if self.domain.counts.rows:  # A handover does not have their values.
            points = xp.concatenate([state.x[None], points])
        return Draws(points[rows])

    def needs(self, state: LocalState) -> Values:
        """The rows of axes that have an effect; and x itself once, if there are constraints."""
        rows = state.handover.steps > 0
        first = [state.convergence.rounds[None] == 0] * bool(self.domain.counts.rows)
        needed = xp.concatenate([*first, rows, rows, *[xp.ones_like(rows[:1])] * 2])
        return needed & (np.arange(self.size)[:, None] < self.length(state))

    def length(self, state: LocalState) -> Integer | int:
        """Forward differences need only the first side."""
        if (is_forward := state.is_forward) is None:
            return self.size
        return self.size - is_forward * np.int32(self.dimension + 2)

    def learn(self, state: LocalState, clock: Clock, cloud: Cloud) -> LocalState:
        """Takes slopes and curvatures from the values, updates the frame, and plans a move."""
        tested, spacing = self._stencil(state), state.spacing
        is_forward = state.is_forward
        state, changes = self._read(state, cloud.outcome.table, is_forward)
        slopes, bends = tested.differences(changes)
        curvatures = state.lagrangian(bends) / spacing**2
        is_finite = xp.isfinite(curvatures)

        # Rescale each row to unit curvature, and take the slopes over the new rows.
        factors = _row_factors(state, tested, slopes, curvatures)
        is_stale = is_finite & (xp.abs(curvatures) > _STALE)
        is_stale = is_stale & (state.convergence.rounds <= _OPENING)
        factors = xp.where(is_stale, xp.rsqrt(xp.abs(curvatures)), factors)
        state = replace(state, taken=xp.where(is_stale.any(axis=0), 0, state.taken))
        slopes = xp.where(is_finite[:, None], slopes, tested.one_sided(changes))
        slopes = lanes.materialize(slopes * (factors / spacing)[:, None])
        frame, slopes = _secant_update(state, factors, slopes, spacing, is_forward)

        # At a minimum, a row that is free to move both ways curves upwards.
        is_free = ~state.held & ~state.multipliers.any(axis=0)
        is_unit = (curvatures > NEARLY_ONE**-2) & (curvatures < NEARLY_ONE**2)
        is_unit = xp.where(is_free, is_unit, is_finite | ~(state.handover.steps > 0))

        # With unit curvature, Newton's step is minus the slope. It must also leave a saddle.
        least = xp.where(is_free & (curvatures < 0), _FEWEST_STEPS * spacing, 0)
        wanted = -xp.copysign(xp.maximum(xp.abs(slopes[:, 0]), least), slopes[:, 0])
        wanted = lanes.materialize_on_cpu(wanted)
        is_unit = is_unit if is_forward is None else is_unit & ~is_forward
        state = replace(
            state, frame=frame, plan=replace(state.plan, is_forward=is_forward)
        )
        return self._plan_move(state, slopes, wanted, is_unit.all(axis=0))

    def finding(self, state: LocalState) -> Finding:
        """The point, with the frame as a shape for a population or for the error bars."""
        handover = state.handover.at_point(state.centre)
        # What stopped this run may be a narrow dip, so look further than it could.
        fall = xp.abs(state.handover.value - handover.value)
        fall = xp.where(fall < np.inf, fall, 0)
        reach = xp.maximum(_FEWEST_STEPS * state.spacing, _FIRST_RADIUS * fall**0.5)
        frame = state.frame * reach
        # An axis that had no effect keeps the width that it came with.
        frame = frame + diagonal(xp.where(handover.steps > 0, 0, handover.widths))
        widths = xp.safe_norm(frame, axis=0)
        handover = replace(handover, rounding_error=state.rounding_error, widths=widths)
        if handover.frame is not None:
            curvature = xp.where(state.end == End.CONVERGED.value, reach**2, 0)
            handover = replace(
                handover, frame=frame / widths[None], curvature=curvature
            )
        return Finding(state.end, handover)

    def _stencil(self, state: LocalState) -> Stencil:
        """The test points of this round."""
        steps = state.spacing * state.frame
        return Stencil.of(state.x, steps, xp.zeros_like(state.x), self.domain.box)

    def _read(
        self, state: LocalState, values: Table, is_forward: Flag | None
    ) -> tuple[LocalState, Table]:
        """The state with the rounding errors in these values, and their changes from x."""
        if self.domain.counts.rows:  # The first point is x itself.
            centre = Archive.of_table(state.x[None], values[:1])
            centre = select(state.convergence.rounds == 0, centre, state.centre)
            state, values = replace(state, centre=centre), values[1:]
        changes = values - state.here
        errors = stencil.rounding_error(
            state.here, changes, state.handover.useful_precision
        )
        errors = xp.maximum(errors, FADING * state.rounding_errors)
        if is_forward is not None:
            bends = state.spacing**2 * (state.handover.steps > 0)
            completed = self._stencil(state).completed(changes, bends)
            trusted = state.rounding_errors, completed
            errors, changes = select(is_forward, trusted, (errors, changes))
        return replace(state, rounding_errors=lanes.materialize(errors)), changes

    def _plan_move(
        self, state: LocalState, slopes: Table, wanted: Vector, has_unit_curvature: Flag
    ) -> LocalState:
        """The state with the move nearest to `wanted` that the bounds and constraints allow.

        `wanted` and `slopes` are in the frame.
        """
        box, counts = self.domain.box, self.domain.counts
        levels = state.levels(state.here, counts.equalities)

        step, duals = wanted, levels
        if box is not None or counts.rows:
            limits = quadratic.Inequalities(levels, slopes[:, 1:].swapaxes(0, 1))
            step, duals = quadratic.project(
                wanted, limits.boxed(state.x, state.frame, box)
            )
        move, multipliers = lanes.weighted_sum(step, state.frame), duals[: counts.rows]
        if box is not None:
            move = quadratic.landed(move, duals[counts.rows :], state.x, box)

        prices = quadratic.next_prices(state.prices, multipliers)
        gain = xp.sum(step * (wanted - step / 2), axis=0)
        gain = gain + xp.sum(prices * xp.maximum(levels, 0), axis=0)
        size = xp.sqrt(xp.sum(step**2, axis=0))
        first = xp.maximum(_FIRST_RADIUS * size, _FEWEST_STEPS * state.spacing)
        radius = xp.where(state.convergence.rounds == 0, first, state.radius)
        share = xp.where(size > radius, radius / size, 1)
        return replace(
            state,
            radius=radius,
            slopes=slopes[:, 0] + xp.sum(multipliers * slopes[:, 1:], axis=1),
            multipliers=multipliers,
            prices=prices,
            plan=Move(
                *lanes.materialize((step, move, share)),
                gain,
                has_unit_curvature,
                state.plan.is_forward,
            ),
        )


def _row_factors(
    state: LocalState, tested: Stencil, slopes: Table, curvatures: Vector
) -> Vector:
    """The factors that take the rows towards unit curvature. One that met a failure shrinks."""
    start, errors = state.handover, state.rounding_errors
    factors = stencil.stretch(xp.abs(curvatures), slopes, errors, start.clearance)
    factors = xp.clip(xp.where(xp.isfinite(curvatures), factors, 0), _SHORTER, _LONGER)
    factors = xp.where(state.convergence.unimproved > 0, factors, factors**_ON_THE_WAY)
    factors = xp.minimum(factors, _LONGER * tested.shares)
    return lanes.materialize(xp.where(start.steps > 0, factors, 1))


def _secant_update(
    state: LocalState,
    factors: Vector,
    slopes: Table,
    spacing: Scalar,
    is_forward: Flag | None,
) -> tuple[Frame, Table]:
    """The frame rescaled by `factors` and updated by BFGS for the last move; and its slopes."""
    frame, taken = factors[:, None] * state.frame, state.taken / factors
    change = xp.where(state.held, 0, state.lagrangian(slopes) - state.slopes * factors)
    noise = SIGNIFICANT * state.rounding_error / spacing
    if is_forward is not None:
        # Where f is straight, forward slopes are off by half a step.
        noise = xp.where(is_forward | cast(Flag, state.plan.is_forward), spacing, noise)
    pull = frames.bfgs_update(taken, change, noise)[:, None]
    frame = frame + pull * lanes.weighted_sum(taken, frame)
    return frame, slopes + pull * lanes.weighted_sum(taken, slopes)


@pytree
class _LineSearch(Query[LocalState]):
    """The second query: a line search, which tries the planned move at a few lengths."""

    domain: Domain
    spares_digits: bool = static()

    @property
    def size(self) -> int:
        return len(_LENGTHS)

    def draw(self, state: LocalState, clock: Clock, rows: Indices) -> Draws:
        shares = xp.of(rows).asarray(_LENGTHS)[rows, None, None] * state.plan.share
        return Draws(self._along(state, shares))

    def learn(self, state: LocalState, clock: Clock, cloud: Cloud) -> LocalState:
        """Moves to the best point, and decides whether the run is over."""
        plan, start = state.plan, state.handover
        centre, share, fall = self._best(state, cloud)
        size = xp.sqrt(xp.sum(plan.step**2, axis=0))
        radius = xp.maximum(_GROWTH * share * size, _RETREAT * state.radius)
        # As f falls towards 0, so does its rounding.
        fading = xp.abs(centre.values[0] / state.centre.values[0])
        fading = xp.sqrt(xp.maximum(xp.fmin(fading, 1), start.precision))
        errors = state.rounding_errors
        least = stencil.quantum(cloud.outcome.table - state.here)[:1]
        own = xp.clip(least, errors[:1] * fading, errors[:1])

        tolerance = SIGNIFICANT * state.rounding_error
        feasible = (centre.outcome.table[0, 1:] <= 0).all(axis=0)
        convergence = state.convergence.after(
            centre.values[0],
            fall,
            plan.gain,
            plan.share,
            tolerance,
            plan.has_unit_curvature & feasible,
        )
        x, taken = centre.points[0], share * plan.step
        later = replace(
            self._move_frame(state, x, taken, fall > tolerance),
            centre=centre,
            rounding_errors=xp.concatenate([own, errors[1:]]),
            radius=xp.maximum(radius, state.spacing),
            convergence=convergence,
        )
        return replace(later, end=self._end(later, feasible, tolerance))

    def _best(self, state: LocalState, cloud: Cloud) -> tuple[Archive, Scalar, Scalar]:
        """The point of least merit, its share of the planned move, and the merit's fall."""
        values, equalities = cloud.outcome.table, self.domain.counts.equalities
        merits = state.merit(values, equalities)
        least = merits.min(axis=0)
        fall = lanes.materialize(state.merit(state.here, equalities) - least)
        moves = fall > 0
        length = xp.where(merits == least, _LENGTHS[:, None], 0).max(axis=0)
        chosen = (_LENGTHS[:, None] == length)[:, None]
        x, there = (
            xp.where(chosen, a, 0).sum(axis=0) for a in (cloud.points(), values)
        )
        centre = select(moves, Archive.of_table(x[None], there[None]), state.centre)
        return (
            centre,
            xp.where(moves, length * state.plan.share, 0),
            xp.where(moves, fall, 0),
        )

    def _move_frame(
        self, state: LocalState, x: Vector, taken: Vector, has_fallen: Flag
    ) -> LocalState:
        """The state with its frame at x, which the step `taken` in the frame has reached."""
        frame, held = state.frame, (state.handover.steps == 0) | self.domain.touches(x)
        if self.domain.box is not None:  # A move that met a bound teaches nothing.
            due = held & ~state.held
            frame = frames.pin_to_axes(frame, state.held & held, due)
            taken = xp.where(due.any(axis=0), 0, taken)
        # When the move teaches nothing more, turning the rows checks that they are conjugate.
        rows = xp.concatenate([frame, taken[:, None], state.slopes[:, None]], axis=1)
        rows = lanes.materialize_on_cpu(
            frames.rotate_pairs(rows, state.convergence.rounds, held | has_fallen)
        )
        return replace(
            state, frame=rows[:, :-2], held=held, taken=rows[:, -2], slopes=rows[:, -1]
        )

    def _end(self, state: LocalState, feasible: Flag, tolerance: Scalar) -> Integer:
        """How the run has ended with this round, if it has."""
        plan, start, convergence = state.plan, state.handover, state.convergence
        x, value, goal = state.x, state.centre.values[0], state.goal
        is_stationary = convergence.is_stationary(xp.count(~state.held))
        # An axis that had no effect at the start may have one by now.
        blind = (self.domain.is_real(x) & (start.steps == 0)).any(axis=0)
        has_fallen = value < start.value - SIGNIFICANT * tolerance
        behind = value - goal.value + tolerance
        is_slow = convergence.falls_short(plan.gain, behind, goal)
        has_vanished = feasible & convergence.has_vanished(value, start)
        is_rough = convergence.is_rough(len(x), plan.gain)
        if self.spares_digits and start.first is not None:
            # Along a kink, float64's short steps go on finding falls that are of no use.
            is_idle = convergence.pace < start.negligible(value) * xp.abs(value)
            is_rough = is_rough | is_idle & ~plan.has_unit_curvature & (
                convergence.misses > 0
            )
        # What is left of an exact fit is the rounding of x, which no population can resolve.
        assert start.terms is not None
        is_exact = (value > 0) & (xp.sqrt(value) <= start.precision * start.terms)
        # A ridge may cross 0, but a descent does not get stuck just there.
        is_exact = feasible & (is_exact | (value == 0) & (start.value > 0))
        is_cut = goal.is_coarse & convergence.is_nearly_down(
            plan.gain, value, start, goal
        )
        worst = state.centre.outcome.table[0, 1:].max(axis=0, initial=0)
        is_infeasible = (start.violation > 0) & (worst > start.violation / 2)
        has_all_digits = start.useful_precision == start.precision
        is_settled = is_stationary & ~blind
        ends = {
            End.DIVERGED: has_diverged(x, start),
            End.RETURNED: feasible & goal.has_returned(x, value),
            End.OUTDONE: feasible & (plan.share == 1) & is_slow,
            End.STUCK: blind & has_fallen & (convergence.unimproved > 0),
            End.CONVERGED: is_settled & has_all_digits
            | has_vanished
            | is_rough & is_exact,
            End.DONE: is_settled,
            End.KINKED: is_rough & (convergence.misses > 0),
            End.ROUGH: is_stationary | is_rough | ~xp.isfinite(plan.gain),
            End.SLOW: convergence.is_long(len(x), is_infeasible) | feasible & is_cut,
        }
        return first_end(ends)

    def _along(
        self, state: LocalState, shares: Annotated[Array, "n 1 lanes"]
    ) -> Points:
        """The points at those shares of the move."""
        x, move, box = state.x, state.plan.move, self.domain.box
        points = x + shares * xp.where(xp.isfinite(move), move, 0)
        if box is not None:  # x + (bound - x) may round to just inside the bound.
            for face in box.lower, box.upper:
                points = xp.where((shares >= 1) & (move == face - x), face, points)
        return clip(points, box)
