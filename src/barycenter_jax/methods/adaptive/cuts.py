"""The cutting-plane phase: a proximal bundle method (Kiwiel, 1985), for minima at kinks.

Between its kinks f is smooth, so differences a little aside give a plane that touches it: a
cut. The greatest of the cuts is a model with the same kinks. Where that cannot fall, some mean
of the gradients near x is 0, which is what shows a minimum at a kink.

A bent valley of kinks passes that test too, since every straight step leaves it on the outer
side (Maratos, 1978). So where f is nearly level, the phase leaps aside and must come back.

The frame keeps the cuts' slopes white and of length 1, so its lengths are in the units of f.
"""

from typing import Annotated, Self

import jax
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Array,
    Flag,
    Frame,
    Indices,
    Integer,
    Scalar,
    Values,
    Vector,
)
from barycenter_jax.methods import quadratic, stencil
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    COARSEST,
    End,
    Finding,
    Goal,
    Handover,
    PhaseWithEnd,
    diagonal,
    first_end,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.methods.stencil import Stencil
from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.domain import Domain

from .convergence import FEWEST_STATIONARY

MOST_DIMENSIONS = 30  # The quadratic program of a round costs about their fourth power.
_SPACING = 60  # A difference changes f by so many rounding errors.
_ASIDE = 10  # Its base is so many of its steps aside, so that it seldom crosses a kink.
# A cut is lowered by this share of its distance, since f need not be convex. A claim must have
# looked far enough for a slope of this size to matter.
_LOCALITY = 0.01
# After each idle turn of d + 3 rounds, so many times as much of a fall is let go, as the cuts
# resolve no finer. The phase gives up after so many turns.
_EASING, _PATIENCE = 2.5, 6
# A claim is suspect if a bend could make up this share of the squared slopes along a row.
_SUSPECT = 0.01
_WALL = (
    0.7  # the slope of a bound in the frame, which leaves room for those of the cuts
)
_LEAP = 0.25  # The leap that tests it moves some coordinate by this share of its size.
_NARROWEST = 0.1  # A coordinate near 0 has this share of its width as its size.
_BACK = 0.1  # It has come back if no more than this share of the leap is left.


@pytree
class Cuts:
    """The latest cuts, in the frame."""

    slopes: Annotated[Array, "n d lanes"] = saved("slopes")
    doubts: Values = saved("doubts")  # their relative errors
    gaps: Values = saved("gaps")  # by which they pass below f at the centre
    distances: Values = saved("distances")  # from there, at most

    @property
    def depths(self) -> Values:
        """How far below f at the centre each is taken to pass; inf if it is of no use."""
        depths = xp.abs(self.gaps) + _LOCALITY * self.distances
        # Where f is smooth, its curvature makes errors of 1 / _ASIDE.
        return xp.where(self.doubts < 2 / _ASIDE, depths, np.inf)

    def with_cut(self, new: Self, place: Integer) -> Self:
        is_own = np.arange(len(self.gaps))[:, None] == place
        return jax.tree.map(lambda a, b: lanes.where_rows(is_own, a, b), new, self)

    def after_move(self, step: Vector, fall: Scalar) -> Self:
        gaps = self.gaps - fall - xp.sum(self.slopes * step, axis=1)
        return replace(self, gaps=gaps, distances=self.distances + xp.norm(step))

    def whitening(self, is_usable: Values, limits: Frame) -> Frame:
        """A symmetric change of the frame, halfway to white slopes of the usable cuts.

        It stretches a ridge until its slope shows. `limits` keeps level rows finite.
        """
        d = len(limits)
        slopes = xp.where(is_usable[:, None], self.slopes, 0)
        count = xp.count(is_usable).astype(slopes.dtype)
        eye, whole = xp.eye(d, slopes)[..., None], xp.maximum(count, 2 * d)
        moments = (
            d * lanes.matmul(slopes.swapaxes(0, 1), slopes) + (whole - count) * eye
        )
        moments = moments / whole + lanes.matmul(limits, limits.swapaxes(0, 1))
        return 2 * lanes.inverse_of_positive(eye + moments)


@pytree
class CutsState:
    """The centre, its cuts, and the next round."""

    handover: Handover = saved("run")  # at the centre
    frame: Frame = saved("frame")
    cuts: Cuts = saved("cuts")
    stretched: Vector = saved("stretched")  # the direction that has lately grown most
    spare: Integer = saved("spare")  # the place of the next cut
    step: Vector = saved("step")  # to the next trial
    base: Vector = saved("base")  # the step to where its differences are taken
    promise: Scalar = saved("promise")  # the model's fall at the trial
    reach: Scalar = saved("reach")  # the length of a step down a slope of 1; 0 at first
    first_error: Scalar = saved("first error")  # of rounding, at the first cut
    idle: Integer = saved("idle")  # rounds in a row without a fall
    # Those in which the model had none, far and wide.
    stationary: Integer = saved("calm")
    bent: Scalar = saved("bent")  # the last value at which f was seen to be concave
    end: Integer = saved("end")
    has_leapt: Flag = saved("leapt")
    claimed: Archive = saved("claimed")  # the point from which it has

    @property
    def best(self) -> Handover:
        """The lower of the centre and the point that it has leapt from."""
        centre, claimed = self.handover, self.claimed
        is_lower = self.has_leapt & (claimed.values[0] <= centre.value)
        return lanes.select(is_lower, centre.at_point(claimed), centre)

    @property
    def least_fall(self) -> Scalar:
        """The fall that is worth resolving, which may be far more than rounding."""
        useful = self.handover.useful_precision * xp.abs(self.handover.value)
        return _SPACING / 2 * xp.maximum(self.handover.rounding_error, useful)

    @property
    def room(self) -> Scalar:
        """A factor on the steps, and again on the move aside, if there are digits to spare."""
        share = self.least_fall / (_SPACING * self.handover.rounding_error)
        return xp.fmax(share, 1) ** (1 / 3)

    @property
    def spacing(self) -> Scalar:
        """The length of the differences' steps."""
        return _SPACING * self.handover.rounding_error * self.room

    @property
    def aside(self) -> Scalar:
        """The deviation of the base from the trial, along each row."""
        return _ASIDE * self.spacing * self.room

    @property
    def nearest(self) -> Scalar:
        """The length of a step that outweighs that."""
        return self.aside * (2 * len(self.step)) ** 0.5

    @property
    def turns(self) -> Scalar:
        return self.idle.astype(self.reach.dtype) / (len(self.step) + 3)

    @property
    def tolerance(self) -> Scalar:
        """The fall that is let go."""
        eased = _SPACING / 2 * self.handover.rounding_error * _EASING**self.turns
        return xp.maximum(eased, self.least_fall * xp.maximum(self.turns, 1))

    @property
    def is_near(self) -> Values:
        """Which cuts matter here. The others must not make a shallow ridge look steep."""
        most = 3 * _ASIDE * xp.maximum(xp.finite_or_zero(self.promise), self.tolerance)
        return self.cuts.depths < most


@pytree
class CuttingPlanes(PhaseWithEnd[CutsState]):
    """The phase. It ends `CONVERGED`, or `ROUGH` if cuts do not describe f."""

    domain: Domain
    dimension: int = static()

    @property
    def size(self) -> int:
        return 2 + stencil.size(self.dimension)

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> CutsState:
        return self._with_base(self._at(handover), clock)

    def _at(self, handover: Handover) -> CutsState:
        """A state without cuts, and as yet without a base."""
        x, zero = handover.x, xp.zeros_like(handover.value)
        blank = xp.broadcast_to(0 * x, (3 * (len(x) + 1), *x.shape))
        error = handover.precision * xp.abs(handover.value)
        handover = replace(handover, rounding_error=error)
        steps = xp.sqrt(handover.precision) * self._sizes(handover)
        count = zero.astype(np.int32)
        state = CutsState(
            handover=handover,
            frame=diagonal(xp.finite_or_zero(steps / (_SPACING * error))),
            cuts=Cuts(blank, blank[:, 0] + 1, blank[:, 0], blank[:, 0]),
            stretched=0 * x,
            spare=count,
            step=0 * x,
            base=0 * x,
            promise=zero,
            reach=zero,
            first_error=zero,
            idle=count,
            stationary=count,
            bent=zero + np.inf,
            end=count,
            has_leapt=zero > 0,
            claimed=Archive.empty(1, x, 0),
        )
        return replace(state, frame=state.frame / state.room)

    def draw(self, state: CutsState, clock: Clock, rows: Indices) -> Draws:
        """The trial, the base, and a stencil there."""
        centre = state.handover
        points = centre.x + lanes.matmul(
            xp.stack([state.step, state.base]), state.frame
        )
        around = Stencil.of(points[1], state.spacing * state.frame, 0 * centre.x, None)
        points = xp.concatenate([points, around.points(centre.precision, self.domain)])
        return Draws(clip(points, self.domain.box)[rows])

    def learn(self, state: CutsState, clock: Clock, cloud: Cloud) -> CutsState:
        """Adds the round's cut, moves to the trial if that is lower, and plans the next."""
        old, values = state.handover, cloud.outcome.values
        has_landed = state.has_leapt & (state.reach == 0) & (values[0] < np.inf)
        old = replace(old, value=xp.where(has_landed, values[0], old.value))
        state = replace(state, handover=old)
        new, fall = _cut(state, values), old.value - values[0]
        cuts = lanes.select(
            fall > 0, state.cuts.after_move(state.step, fall), state.cuts
        )
        centre, _ = old.keep_best(
            Archive.of_table(cloud.points()[:1], values[:1, None])
        )
        error = self._rounding_error(state, values)
        later = replace(
            state,
            handover=replace(centre, rounding_error=error),
            first_error=xp.where(state.reach == 0, error, state.first_error),
            cuts=cuts.with_cut(new, state.spare),
            reach=_next_reach(state, new, fall),
            idle=xp.where(fall > state.tolerance, 0, state.idle + 1),
        )
        later, is_white = self._whiten(later, new)
        later = _judge(self._plan(later), is_white)
        is_claimed = (later.end == End.CONVERGED.value) & ~state.has_leapt
        end = lanes.where_any(
            state.has_leapt, lambda: self._after_leap(later), later.end
        )
        later = replace(later, end=end)
        later = lanes.where_any(is_claimed, lambda: self._with_leap(later), later)
        return self._with_base(later, clock)

    def finding(self, state: CutsState) -> Finding:
        centre = state.best
        # Without a claim, what passed for rounding may have been anything.
        least = centre.useful_precision * xp.abs(centre.value)
        error = xp.where(
            state.end == End.CONVERGED.value, state.tolerance / _ASIDE, least
        )
        return Finding(
            state.end, replace(centre, rounding_error=error, steps=0 * centre.x)
        )

    def _with_leap(self, state: CutsState) -> CutsState:
        """The state after a leap along the longest row, if a bend may have made its claim."""
        centre, sizes = state.handover, self._own_sizes(state.handover)
        shares = xp.finite_or_zero(xp.abs(state.frame) / sizes).max(axis=1)
        longest = shares.max(axis=0)
        terms = centre.rounding_error / centre.precision  # f bends by about their size.
        is_suspect = state.tolerance * terms * longest**2 > _SUSPECT
        move = lanes.pick(state.frame, shares.argmax(axis=0)) * (_LEAP / longest)
        ahead, behind = (clip(centre.x + m, self.domain.box) for m in (move, -move))
        x = xp.where((ahead == centre.x + move).all(axis=0), ahead, behind)
        # In the stretched frame, the shortest way down would be the way back.
        leapt = replace(
            self._at(replace(centre, x=x)),
            has_leapt=xp.ones_like(state.has_leapt),
            claimed=Archive(centre.x[None], centre.value[None], None),
        )
        return lanes.select(is_suspect, leapt, state)

    def _after_leap(self, state: CutsState) -> Integer:
        """The end of a descent that has leapt. It bears out the claim by coming back."""
        centre, claimed = state.handover, state.claimed
        near = _LEAP * _BACK * self._own_sizes(centre)
        is_back = (xp.abs(centre.x - claimed.points[0]) <= near).all(axis=0)
        rise, is_over = centre.value - claimed.values[0], state.end != End.NOT_YET.value
        # Elsewhere only a level floor would do, and it takes all digits to show one.
        is_level = is_over & (xp.abs(rise) <= state.least_fall)
        is_borne_out = is_back & (xp.abs(rise) <= state.tolerance) | is_level
        return first_end({End.CONVERGED: is_borne_out, End.ROUGH: is_over})

    def _sizes(self, centre: Handover) -> Vector:
        """For each axis, the longest step of a difference."""
        sizes, box = xp.maximum(xp.abs(centre.x), centre.widths), self.domain.box
        return sizes if box is None else xp.minimum(sizes, box.quarter / self.dimension)

    def _own_sizes(self, centre: Handover) -> Vector:
        """Those over which a valley may bend: x's own, where the widths are far greater."""
        sizes = self._sizes(centre)
        return xp.clip(xp.abs(centre.x), _NARROWEST * sizes, sizes)

    def _rounding_error(self, state: CutsState, values: Values) -> Scalar:
        """That of f. Where f and x both near 0, x is resolved no finer than at its start."""
        old, changes = state.handover, (values[2:] - values[1])[:, None]
        seen = stencil.rounding_error(values[1:2], changes, old.precision)[0]
        # Where f has soared, its rounding says nothing of that at the centre.
        is_near = xp.abs(values[1] - old.value) < _ASIDE * state.nearest + state.reach
        seen = xp.where(is_near | (state.reach == 0), seen, 0)
        sizes = self._sizes(old)
        least = xp.where(sizes > 0, sizes / xp.norm(state.frame), np.inf).min(axis=0)
        least = xp.where(state.reach > 0, old.precision * least / _SPACING, 0)
        # A sample may be small by chance, so an old one fades slowly, unless f falls.
        earlier = (1 - 1 / _ASIDE) * xp.fmin(xp.abs(values[0] / old.value), 1)
        least = xp.maximum(least, xp.maximum(earlier, 1 / _ASIDE) * old.rounding_error)
        return xp.maximum(xp.finite_or_zero(seen), least)

    def _whiten(self, state: CutsState, new: Cuts) -> tuple[CutsState, Flag]:
        """The state in a whiter frame, which the first cut scales; and whether it was white."""
        cuts, sizes, is_new = state.cuts, self._sizes(state.handover), state.reach == 0
        change = cuts.whitening(state.is_near, self._limits(state, sizes))
        eye, is_first = (
            xp.eye(len(sizes), sizes)[..., None],
            is_new & (new.depths[0] < np.inf),
        )
        change = xp.where(
            is_new, eye / xp.where(is_first, xp.norm(new.slopes[0]), 1), change
        )
        frame = lanes.matmul(change, state.frame)
        # A stretch magnifies the errors of the slopes. The power method follows the greatest.
        probe = (
            state.stretched
            + (state.base - state.step) / xp.norm(state.base - state.step) / 3
        )
        stretched = xp.finite_or_zero(
            lanes.weighted_sum(probe / xp.norm(probe), change)
        )
        growth = xp.where(is_new, 1, xp.maximum(xp.norm(stretched), 1))
        cuts = replace(
            cuts, slopes=lanes.matmul(cuts.slopes, change), doubts=growth * cuts.doubts
        )
        first = _LOCALITY * xp.norm(xp.finite_or_zero(sizes / xp.norm(frame)))
        reach = xp.where(is_first, first, state.reach)
        state = replace(
            state, frame=frame, cuts=cuts, stretched=stretched * ~is_new, reach=reach
        )
        # Its powers show whether any direction was stretched by over a half.
        excess = 2 * (change - eye)
        excess = lanes.matmul(excess, excess)
        return state, xp.sum(lanes.matmul(excess, excess) ** 2, axis=(0, 1)) < 1

    def _limits(self, state: CutsState, sizes: Vector) -> Frame:
        """For each axis, a column that holds its rows back. A bound at x counts as a kink."""
        scales, box = state.spacing / sizes, self.domain.box
        if box is not None:
            x, lengths = state.handover.x, xp.norm(state.frame)
            is_held = (
                xp.minimum(x - box.lower, box.upper - x) < state.tolerance * lengths
            )
            scales = xp.maximum(scales, xp.where(is_held, _WALL / lengths, 0))
        return xp.finite_or_zero(scales * state.frame)

    def _plan(self, state: CutsState) -> CutsState:
        """The state with the proximal step: from `reach` below the centre onto the model."""
        slopes, depths, x = state.cuts.slopes, state.cuts.depths, state.handover.x
        limits = quadratic.Inequalities(-depths, slopes).boxed(
            x, state.frame, self.domain.box
        )
        is_cut = (np.arange(len(limits.levels)) < len(depths))[:, None, None]
        heights = xp.where(is_cut, -1, xp.zeros_like(limits.normals[:, :1]))
        limits = limits._replace(
            normals=xp.concatenate([limits.normals, heights], axis=1)
        )
        below = xp.concatenate([0 * x, -state.reach[None]])
        point, multipliers = quadratic.project(below, limits)
        spare = xp.where(multipliers[: len(depths)] > 0, -1, depths).argmax(axis=0)
        # The dual's value bounds the model's fall, even where rounding has spoilt the step.
        slacks = xp.where(multipliers > 0, -multipliers * limits.levels, 0).sum(axis=0)
        weight = multipliers[: len(depths)].sum(axis=0)
        promise = xp.where(
            weight > 0, (slacks + xp.sum(point[:-1] ** 2, axis=0)) / weight, np.inf
        )
        return replace(
            state, step=point[:-1], promise=promise, spare=spare.astype(np.int32)
        )

    def _with_base(self, state: CutsState, clock: Clock) -> CutsState:
        """The state with its base: aside from the trial, which lies on the model's kinks."""
        x, box, d = state.handover.x, self.domain.box, self.dimension
        spacing = state.spacing
        normals = sampling.normal(clock.stream, clock.step, np.arange(1), d)[0].astype(
            x.dtype
        )
        # A shorter step would say nothing of which side of a kink the base is on.
        least = xp.finite_or_zero(state.nearest / xp.norm(state.step))
        base = xp.maximum(least, 1) * state.step + state.aside * normals
        if box is not None:
            room = spacing * xp.abs(state.frame).max(axis=0)
            inner = Box(box.lower + room, box.upper - room)
            base = quadratic.project_into(base, x, state.frame, inner)
        return replace(state, base=base)


def _next_reach(state: CutsState, new: Cuts, fall: Scalar) -> Scalar:
    """The next reach: longer while the model holds or has no fall, shorter if it misleads."""
    reach, promise, is_level = (
        state.reach,
        state.promise,
        state.promise <= state.tolerance,
    )
    grows = xp.where(is_level, _LOCALITY * reach < state.tolerance, fall > promise / 2)
    # A cut that leaves the trial as low in the model would have it proposed again.
    is_void = xp.sum(new.slopes[0] * state.step, axis=0) - new.depths[0] < -promise / 2
    misleads = (
        is_void & ~(fall > 0) & ~is_level & (xp.norm(state.step) > 2 * state.nearest)
    )
    return xp.where(grows, 2 * reach, xp.where(misleads, reach / 2, reach))


def _judge(state: CutsState, is_white: Flag) -> CutsState:
    """The state with its end, if it has come to one."""
    tolerance, size = state.tolerance, xp.abs(state.handover.value)
    usable = xp.count(state.cuts.depths < np.inf)
    is_wide = (_LOCALITY * state.reach >= tolerance) & (
        xp.count(state.is_near) >= 2 * len(state.step)
    )
    # A cut that passes above the centre shows that f is not convex, as in a bent valley.
    slack = tolerance / _ASIDE + state.cuts.doubts * state.nearest
    heights = xp.where(state.is_near, -state.cuts.gaps - slack, 0)
    # Gradients may cancel there by chance. So that counts until f has fallen on, if errors of
    # the slopes do not explain it, and two cuts show it: one may have crossed a kink.
    is_sure = xp.count(heights > state.cuts.doubts * state.cuts.distances) > 1
    bent = xp.where(is_sure, state.handover.value, state.bent)
    is_bent = (heights > 0).any(axis=0) | (
        bent - state.handover.value <= COARSEST * size
    )
    stationary = xp.where(
        (state.promise <= tolerance) & ~is_bent,
        state.stationary + (is_wide & is_white),
        0,
    )
    is_down = stationary >= FEWEST_STATIONARY
    # f may have fallen to its rounding, but that must not have grown to meet it.
    has_grown = state.handover.rounding_error > _SPACING * state.first_error
    is_zero = (size < _ASIDE * state.least_fall) & ~has_grown
    is_fine = (tolerance < COARSEST / 4 * size) | is_zero
    ends = {
        End.CONVERGED: is_down & is_fine,
        End.ROUGH: is_down
        | (state.turns > _PATIENCE)
        | (state.idle > 4 * usable + FEWEST_STATIONARY),
    }
    return replace(state, stationary=stationary, bent=bent, end=first_end(ends))


def _cut(state: CutsState, values: Values) -> Cuts:
    """The cut of a round's values, from the trial if that is lower than the centre."""
    centre = state.handover
    up, down = xp.split(values[2:-2] - values[1], 2)
    errors = xp.maximum(xp.norm(up + down), centre.rounding_error)
    doubt = xp.fmin(errors / xp.norm(up - down), 1)
    slopes = xp.where(doubt < 1, (up - down) / (2 * state.spacing), 0)
    moves = values[0] < centre.value
    offset = state.base - moves * state.step
    gap = xp.fmin(values[0], centre.value) - values[1] + xp.sum(slopes * offset, axis=0)
    distance = xp.where(moves, 0, xp.norm(state.step))
    return Cuts(slopes[None], doubt[None], xp.finite_or_zero(gap)[None], distance[None])
