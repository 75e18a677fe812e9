"""The model phase: it moves to the barycenter of a quadratic that is fitted to noisy values.

A generation tests the centre twice, which shows the noise, and mirrored points around it. Only
the latest points are kept. The models that are fitted to them merge as test points do in the
paper's recursion, with a mass that grows while the centre stays put.
"""

import math

import jax
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Flag,
    Frame,
    Indices,
    Integer,
    Points,
    Scalar,
    Vector,
)
from barycenter_jax.formula.sample import Sample
from barycenter_jax.methods import failures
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
    is_swallowed,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.methods.stencil import SIGNIFICANT
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain

from ..population import curiosity
from . import regression
from .regression import Fit, Quadratic
from .step import GROWTH, Step

_POINTS_PER_TERM, _MORE_POINTS = 4, 150  # that the archive keeps
# The model is fitted again once the new points are this share of its mass.
_REFIT = 0.1
_PATIENCE = 4  # It waits for the centre's tests until it is so many times overdue.
_OLDEST = 0.8  # The mass is at most this share of all evaluations.
# It falls by e to this power, as the curiosity moves or changes by its size.
_FORGETTING = 0.4
# The rise that noise allows fades as the cube root of the evaluations, from so many for each
# dimension on. That balances the misfit's bias with the noise's variance.
_YOUNG = 10
# A centre whose tests are so many times the noise above the last one's is taken back, and the
# curiosity then shrinks by this factor.
_WORSE, _RETREAT = 3.5, 0.45
# A size that is at its limit again and again changes by up to this power.
_MOST_HASTE = 3
# A coordinate's deviation is at most this share of its range. Beyond its first width, it is at
# most so many times the distance to a bound, or this factor while nothing is seen.
_OF_RANGE, _OF_DISTANCE, _WIDEST_UNGUIDED = 0.3, 4, 1e6
_INTEGER_WIDTH = 0.6  # at which an integer's neighbours are still tested


@pytree
class ModelState:
    """The centre and its curiosity, the latest points, and what they have shown."""

    # At the last centre that passed its tests, with the mean of those and its mass. The
    # rounding error is the noise. The widths stay the first ones.
    handover: Handover = saved("run")
    centre: Vector = saved("centre")
    # The curiosity is a draw of length sqrt(d) times this.
    frame: Frame = saved("frame")
    archive: Archive = saved("archive")
    model: Quadratic = saved("quadratic")
    mass: Scalar = saved("mass")  # the evaluations that the model stands for
    tests: Sample = saved("tests")  # of the centre
    tried: Integer = saved("tried")  # those, with the failed ones
    # Whether the centre is the handover's point again.
    is_fallback: Flag = saved("fallback")
    freedom: Scalar = saved("freedom")  # the noise's degrees of freedom
    # Steps in a row that grew all they could, or shrank.
    streak: Scalar = saved("streak")
    reach: Scalar = saved("reach")  # a factor on the frame, until two values differ
    nu: Scalar = saved("nu")
    count: Integer = saved("count")  # evaluations
    fitted: Integer = saved("fitted")  # the count at the last fit
    # A generation's draws and the clock's step at its first ask, if it takes several asks.
    normals: Points | None = saved("normals")
    since: Integer = saved("since")
    end: Integer = saved("end")


@pytree
class Model(PhaseWithEnd[ModelState]):
    """The phase. It learns from any points, as they come."""

    domain: Domain
    dimension: int = static()
    population: int = static()  # the points in a generation
    ask_size: int = static()

    needs_own_points = False

    @property
    def size(self) -> int:
        return self.ask_size

    def key_rows(self, rows: Indices) -> Indices:
        """Mirrored points share their luck, so that it is not in the slopes."""
        return sampling.paired(rows, 2)

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> ModelState:
        x, zero, d = handover.x, xp.zeros_like(handover.value), self.dimension
        capacity = (
            _POINTS_PER_TERM * (1 + d + len(regression.terms(d)[0])) + _MORE_POINTS
        )
        frame, count = diagonal(handover.widths), zero.astype(np.int32)
        if (bars := handover.bars) is not None:  # A descent has measured the curvature.
            is_narrow = (bars.marks == 0) & (xp.safe_norm(bars.rows) < handover.widths)
            frame = xp.where(
                is_narrow.all(axis=0) & bars.rows.any(axis=1).all(axis=0),
                bars.rows,
                frame,
            )
        is_cached = self.size < self.population
        return ModelState(
            handover=replace(handover, mass=zero),
            centre=x,
            frame=frame,
            archive=Archive.empty(max(capacity, 2 * self.population), x, 0),
            model=Quadratic(0 * x, 0 * frame, zero),
            mass=zero,
            tests=Sample.empty(zero),
            tried=count,
            is_fallback=zero == 0,
            freedom=zero,
            streak=zero,
            reach=zero + 1,
            nu=zero + np.inf,
            count=count,
            fitted=count,
            normals=self._normals(clock, x) if is_cached else None,
            since=count + clock.step,
            end=count,
        )

    def warm_start(self, state: ModelState, evaluated: Archive) -> ModelState:
        """The state with the `evaluated` points, for its first fit."""
        return replace(state, archive=state.archive.push(evaluated))

    def draw(self, state: ModelState, clock: Clock, rows: Indices) -> Draws:
        """Points on an ellipsoid about the centre. They are reflected at the bounds."""
        if state.normals is None:
            normals = self._normals(clock, state.centre)[rows]
        else:
            places = (clock.step - state.since) * self.size + rows[:, None]

            def with_further(normals: Points) -> Points:
                further = curiosity.further(
                    clock.stream, clock.step, rows, self.dimension
                )
                return xp.where((places < self.population)[:, None], normals, further)

            normals = lanes.pick(state.normals, xp.minimum(places, self.population - 1))
            is_ahead = (places >= self.population).any(axis=0)
            normals = lanes.where_due(is_ahead, with_further, normals)
        points = state.centre + lanes.matmul(normals, state.frame)
        if self.domain.box is not None:
            inside = clip(points, self.domain.box)
            points = inside + (inside - points)
        return Draws(self.domain.nearest(points))

    def learn(self, state: ModelState, clock: Clock, cloud: Cloud) -> ModelState:
        """Keeps the points, and takes a step if enough of them are new."""
        told, centre = Archive.of(cloud.points(), cloud.outcome), self._tested(state)
        slack = SIGNIFICANT * self.domain.resolution * xp.abs(centre)
        is_test = (xp.abs(told.points - centre) <= slack).all(axis=1)
        state = replace(
            state,
            archive=state.archive.push(told),
            tests=state.tests.added(xp.where(is_test, told.values, np.nan)),
            tried=state.tried + xp.count(is_test),
            count=state.count + len(told.values),
        )
        is_due = self._is_due(state)
        state = lanes.if_any(is_due, self._advance, state)
        if state.normals is None:
            return state

        def renew(state: ModelState) -> ModelState:
            normals = self._normals(clock, state.centre)
            return replace(state, normals=normals, since=0 * state.since + clock.step)

        is_used = (clock.step - state.since) * self.size >= self.population
        return lanes.if_any(is_due | is_used, renew, state)

    def finding(self, state: ModelState) -> Finding:
        """The centre; but where evaluations fail, the last one that did not."""
        values = state.archive.values[: self.population]
        is_safe = (values < np.inf).all(axis=0)
        x = xp.where(is_safe, self._tested(state), state.handover.x)
        return Finding(state.end, replace(state.handover, x=x), state.nu)

    def _tested(self, state: ModelState) -> Vector:
        return self.domain.nearest(state.centre)

    def _normals(self, clock: Clock, like: Vector) -> Points:
        """A generation's draws: two of 0, then mirrored and orthogonal ones of one length."""
        count, d = self.population - 2, self.dimension
        rows = xp.arange(count, clock.stream)
        z = curiosity.normals(clock.stream, clock.step, rows, count, d, True)
        z = (z * xp.rsqrt(lanes.total(z**2, axis=1) / d + 1e-30)[:, None]).astype(
            like.dtype
        )
        return xp.concatenate([0 * z[:2], z]) + 0 * like

    def _is_due(self, state: ModelState) -> Flag:
        """Whether to fit again. Waits are powers of 2, so that a batch fits in step."""
        most = xp.minimum(_REFIT * state.mass, len(state.archive.values) / 2)
        doublings = xp.round(
            xp.log(xp.maximum(most / self.population, 1)) / math.log(2)
        )
        wait = self.population * xp.round(2**doublings).astype(np.int32)
        is_time = state.count // wait > state.fitted // wait
        new = state.count - state.fitted
        is_ready = (new >= self.population) & (state.tried >= 2)
        return is_time & is_ready | (new >= _PATIENCE * wait)

    def _advance(self, state: ModelState) -> ModelState:
        """Judges the centre by its tests, fits the model, and moves."""
        state, is_rejected = self._judge(state)
        handover, box = state.handover, self.domain.box
        inverse = lanes.stacked(xp.inv, state.frame)
        found, mass, unit = self._fit(state, inverse)
        step = Step.of(found, state.centre, state.frame, box)
        change, streak = self._reshape(
            state, step, found.model.misfit, unit, is_rejected
        )

        # Until two values differ there is no model, and other widths are tried.
        is_blind = ~handover.varied
        reach = xp.where(
            is_blind, failures.next_reach(state.reach, is_blind & False), 1
        )
        is_sound = xp.isfinite(change + step.move).all(axis=(0, 1))
        stays = is_blind | is_rejected | ~is_sound
        frame = xp.where(
            stays, _RETREAT * state.frame, lanes.matmul(change, state.frame)
        )
        frame = xp.where(is_blind, diagonal(reach * handover.widths), frame)
        centre = clip(state.centre + lanes.weighted_sum(step.move, state.frame), box)
        centre = xp.where(stays, handover.x, centre)
        frame = self._confined(frame, centre, state)

        move = lanes.weighted_sum(centre - state.centre, inverse)
        change = lanes.matmul(frame, inverse)
        model = replace(found.model, curvature=step.convex).moved(move, change)
        growth = xp.abs(xp.log(xp.mean(xp.sum(change**2, axis=0), axis=0))) / 2
        kept = xp.exp(-_FORGETTING * (xp.sqrt(xp.mean(move**2, axis=0)) + growth))
        return replace(
            state,
            handover=replace(handover, mass=kept * handover.mass),
            centre=centre,
            frame=frame,
            model=jax.tree.map(lambda x: xp.finite_or_zero(unit * x), model),
            mass=kept * mass,
            tests=Sample.empty(unit),
            tried=0 * state.tried,
            is_fallback=stays,
            freedom=kept * state.freedom,
            streak=streak,
            reach=reach,
            nu=step.nu / unit,
            fitted=state.count,
            end=self._end(state, centre),
        )

    def _reshape(
        self,
        state: ModelState,
        step: Step,
        misfit: Scalar,
        unit: Scalar,
        is_rejected: Flag,
    ) -> tuple[Frame, Scalar]:
        """The matrix that changes the curiosity's size and shape, and the new streak."""
        noise, widths = state.handover.rounding_error / unit, xp.safe_norm(state.frame)
        age = state.count.astype(noise.dtype) / (_YOUNG * self.dimension)
        faded = noise * xp.maximum(age, 1) ** (-1 / 3)
        may_widen = (widths < _WIDEST_UNGUIDED * state.handover.widths).all(axis=0)
        size = xp.where(
            step.sees_nothing(faded), GROWTH, step.size(misfit, noise, faded)
        )
        size = xp.where(may_widen | (step.fall > noise), size, xp.minimum(size, 1))
        limit = xp.where(is_rejected, 0, step.is_at_limit(size))
        streak = xp.where(limit * state.streak > 0, state.streak + limit, limit)
        return size ** xp.clip(
            xp.abs(streak) - 1, 1, _MOST_HASTE
        ) * step.shape(), streak

    def _end(self, state: ModelState, centre: Vector) -> Integer:
        """How the phase has ended with a move to that centre, if it has."""
        handover, eps = state.handover, self.domain.resolution
        is_fine = is_swallowed(xp.safe_norm(state.frame), centre, handover.widths, eps)
        is_fine = is_fine | ~self.domain.is_real(centre)
        ends = {
            End.DIVERGED: has_diverged(centre, handover),
            End.DONE: handover.varied
            & is_fine.all(axis=0)
            & (self.domain.kinds is None),
            End.OUTDONE: (handover.value == np.inf) & failures.ends_sweep(state.reach),
        }
        return first_end(ends)

    def _judge(self, state: ModelState) -> tuple[ModelState, Flag]:
        """Takes in the centre's tests, and says whether they failed or were clearly worse."""
        old, tests, archive = state.handover, state.tests, state.archive
        new = xp.maximum(tests.count - 1, 0)
        most = state.count.astype(new.dtype) / (2 * self.population) + 2
        before = xp.minimum(state.freedom, most)
        noise = xp.hypot(old.rounding_error * xp.sqrt(before), tests.spread)
        noise = noise / xp.sqrt(xp.maximum(before + new, 1e-9))
        is_worse = (tests.mean > old.value + _WORSE * noise) & ~state.is_fallback
        is_rejected = xp.where(tests.count > 0, is_worse, state.tried > 0)
        # The mean follows a centre that differs from it by more than noise explains.
        is_same = xp.abs(tests.mean - old.value) < _WORSE * noise * xp.rsqrt(
            tests.count
        )
        mass = xp.where(is_same, xp.minimum(old.mass, 2 * most), 0) + tests.count
        level = xp.where(is_same, old.value, tests.mean)
        level = level + tests.count / mass * (tests.mean - level)
        passed = replace(old, x=self._tested(state), value=level, mass=mass)
        handover = lanes.select((tests.count > 0) & ~is_rejected, passed, old)
        # If no centre has had a value yet, any other point that has one stands in.
        found, _ = handover.keep_best(archive)
        handover = lanes.select(handover.value < np.inf, handover, found)
        handover = replace(handover, rounding_error=noise, varied=found.varied)
        return replace(state, handover=handover, freedom=before + new), is_rejected

    def _fit(self, state: ModelState, inverse: Frame) -> tuple[Fit, Scalar, Scalar]:
        """The model merged with a new fit, its mass, and the unit that makes it about 1."""
        handover, capacity = state.handover, len(state.archive.values)
        rounding = np.finfo(inverse.dtype).eps * xp.abs(handover.value)
        noise = handover.rounding_error + rounding
        offsets = state.archive.points - state.centre
        changes = state.archive.values - handover.value
        found = regression.fit(offsets, inverse, changes, noise, state.model)
        new, count = (
            x.astype(noise.dtype) for x in (state.count - state.fitted, state.count)
        )
        mass = xp.minimum(state.mass + new, _OLDEST * count)
        model = state.model.blended(
            found.model, new / (new + xp.maximum(mass - capacity, 0))
        )
        errors = (x * xp.sqrt(capacity / xp.maximum(mass, capacity)) for x in found[1:])
        unit = found.curvature_error + xp.abs(model.curvature).max(axis=(0, 1))
        unit = unit + xp.abs(model.slopes).max(axis=0)
        found = jax.tree.map(lambda x: xp.finite_or_zero(x / unit), Fit(model, *errors))
        return found, mass, unit

    def _confined(self, frame: Frame, centre: Vector, state: ModelState) -> Frame:
        """The frame with each coordinate's deviation within its limits."""
        widths, box, first = xp.safe_norm(frame), self.domain.box, state.handover.widths
        wanted = widths
        if box is not None:
            distance = xp.minimum(centre - box.lower, box.upper - centre)
            beside = xp.maximum(_OF_DISTANCE * distance, first)
            most = xp.where(
                box.quarter > 0, xp.minimum(4 * _OF_RANGE * box.quarter, beside), first
            )
            wanted = xp.minimum(wanted, most)
        if self.domain.kinds is not None:
            is_whole = self.domain.kinds.is_whole[:, None]
            wanted = xp.where(is_whole, xp.maximum(wanted, _INTEGER_WIDTH), wanted)
        return frame * (wanted / widths)
