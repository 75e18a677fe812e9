"""Which phase comes next. This is the only place that knows their order."""

import enum
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.base.pytrees import pytree, saved, select, static
from barycenter_jax.methods.adaptive import restarts
from barycenter_jax.methods.adaptive.past import Past
from barycenter_jax.methods.adaptive.phase import (
    LARGEST_FRAME,
    End,
    Handover,
    is_better,
)
from barycenter_jax.methods.adaptive.restarts import Kind, Origin, Turns
from barycenter_jax.methods.protocol import Clock, Report
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

_BOXED = 0.75  # of the near restarts, that those from anywhere in a close box replace
_RESTART_ROW = 2**31 - 1  # a row of draws that no phase has


class Stage(enum.IntEnum):
    """The phases. Files keep these numbers."""

    SCALE = 0
    TRUST = 1
    LOCAL = 2
    SWEEP = 3
    SWAPS = 4
    POPULATION = 5
    RESTART = 6  # not a phase: the run is over


@pytree
class Course:
    """A search between two phases."""

    stage: jax.Array = saved("course/stage")
    handover: Handover = saved("course")
    # whether this phase is its run's first
    is_opening: jax.Array = saved("course/opening")
    phases: jax.Array = saved("course/phases")  # how many have ended
    status: jax.Array = saved("status")
    has_sigma: jax.Array = saved("course/has sigma")  # for the migrations
    past: Past
    origin: Origin
    turns: Turns


@pytree
class Schedule:
    domain: Domain
    sigma: jax.Array | None
    restarts: Any  # None: the first phase never ends
    stages: tuple[Stage, ...] = static()  # those that this search has

    def following(self, course: Course, end: jax.Array, past: Past) -> jax.Array:
        """The stage after one that has ended so. `past` includes what it found."""
        found = course.handover
        gains, leads = course.past.is_beaten_by(found), past.is_matched_by(found)
        unproven = leads & ~past.is_settled
        # It has gone lower than the best feasible point, but has not got back inside.
        outside = (found.violation > 0) & (found.value < past.value)
        done, settled, rough, stuck, slow = (
            end == e.value
            for e in (End.DONE, End.SETTLED, End.ROUGH, End.STUCK, End.SLOW)
        )
        scale, trust, _, sweep, swaps, population = (
            course.stage == stage.value for stage in list(Stage)[:-1]
        )
        # The first line that holds, and whose phase the search has, decides.
        lines = [
            (stuck, Stage.SCALE),
            ((rough | slow) & outside, Stage.POPULATION),
            (slow & (self.restarts == 0), Stage.SCALE),
            (scale & done & course.is_opening, Stage.TRUST),
            (scale & done, Stage.LOCAL),
            (trust & done & unproven, Stage.SCALE),
            ((sweep | swaps) & gains, Stage.SCALE),
            (population & settled & gains & ~found.noisy, Stage.SCALE),
            (population & settled & gains & ~found.noisy, Stage.SWAPS),
            ((rough | stuck) & unproven, Stage.POPULATION),
        ]
        return self._first_of(lines, Stage.RESTART)

    def opening(self, kind: jax.Array, noisy: jax.Array) -> jax.Array:
        """The first stage of a restart of that kind."""
        light = (kind == Kind.NEAR.value) | (kind == Kind.ANYWHERE.value)
        smooth = light & ~noisy & (self.domain.kinds is None)
        lines = [
            (kind == Kind.SWEEP.value, Stage.SWEEP),
            (kind == Kind.SWAPS.value, Stage.SWAPS),
            (kind == Kind.ONWARD.value, Stage.SCALE),
            (light & ~noisy & self.domain.is_discrete, Stage.SWAPS),
            (smooth, Stage.TRUST),
            (smooth, Stage.SCALE),
        ]
        return self._first_of(lines, Stage.POPULATION)

    @property
    def first(self) -> Stage:
        """A sigma says how wide to start, so it takes the place of the scale phase."""
        if self.sigma is not None:
            return Stage.TRUST if Stage.TRUST in self.stages else Stage.POPULATION
        if self.domain.is_discrete and Stage.SWAPS in self.stages:
            return Stage.SWAPS
        is_smooth = Stage.SCALE in self.stages and self.domain.kinds is None
        return Stage.SCALE if is_smooth else Stage.POPULATION

    def begin(self, x0: jax.Array) -> tuple[Course, jax.Array]:
        """The course, and whether sigma is valid."""
        widths = restarts.guess(x0, self.domain) if self.sigma is None else self.sigma
        handover = self._handover(x0, widths)
        count = jnp.zeros_like(x0[0], jnp.int32)
        # With real and whole variables, a light restart is a population too, and not cheap.
        is_boxed = self.domain.box is not None and self.domain.kinds is None
        cheap_first = is_boxed or self.domain.is_discrete
        course = Course(
            count + self.first.value,
            handover,
            count == 0,
            count,
            count,
            (count == 0) & (self.sigma is not None),
            Past.begin(x0),
            Origin.of(handover),
            Turns.begin(x0, cheap_first, int(self.first == Stage.POPULATION)),
        )
        return course, checks.POSITIVE.holds(widths).all(axis=0)

    def after(self, course: Course, end: jax.Array, evaluations: jax.Array) -> Course:
        """The course once a phase has ended, and has left its finding in the handover."""
        found, turns, before = course.handover, course.turns, course.past
        # One noisy value is no record: a lucky one could never be beaten.
        counts = ~found.noisy | (course.stage == Stage.POPULATION.value)
        past = lanes.stored(select(counts, before.including(found, end), before))
        turns = turns.charged(
            evaluations, counts & before.is_beaten_by(found), len(found.x)
        )
        is_origin = (course.phases == 0) & (course.stage == Stage.SCALE.value)
        stage = lanes.stored(self.following(course, end, past))

        # One run may follow a ridge for ever. If another does too, there is no floor.
        floorless = (end == End.FLED.value) & before.ran_away
        # Likewise, if two have found no value at any distance, there is none.
        is_void = (past.value == jnp.inf) & (self.domain.counts.rows == 0)
        stops = (stage == Stage.RESTART.value) & (
            (turns.fruitless_after >= self.restarts)
            | floorless
            | is_void & (turns.runs > 0)
        )
        status = jnp.where(found.varied, Status.CONVERGED.value, Status.FLAT.value)
        status = jnp.where(is_void, Status.NO_FINITE_VALUE.value, status)
        status = jnp.where(past.ran_away, Status.DIVERGED.value, status)
        return replace(
            course,
            stage=stage,
            handover=replace(
                found,
                record=jnp.where(past.is_matched_by(found), jnp.inf, found.record),
            ),
            is_opening=course.is_opening & (stage == course.stage),
            phases=course.phases + 1,
            status=jnp.where(stops, status, course.status).astype(jnp.int32),
            past=past,
            origin=select(is_origin, Origin.of(found), course.origin),
            turns=turns,
        )

    def restarted(self, course: Course, clock: Clock) -> Course:
        """The course of the next run, once the stage is `RESTART`."""
        past, last = course.past, course.handover
        turns = course.turns.passed_on(lanes.stored(self._shares(course)))
        turns = replace(turns, kind=lanes.stored(turns.kind))
        row, d = jnp.array([_RESTART_ROW]), len(last.x)
        normals = sampling.normal(clock.stream, turns.runs, row, d + 1)[0].astype(
            last.x.dtype
        )
        x, widths, mass = course.origin.start(
            turns, past, normals, self.domain, self.sigma
        )
        stage = self.opening(turns.kind, last.noisy)
        is_onward = turns.kind == Kind.ONWARD.value
        handover = replace(
            self._handover(x, widths),
            value=jnp.where(turns.is_from_best, past.value, jnp.inf),
            violation=jnp.where(turns.is_from_best, past.violation, jnp.inf),
            blur=past.blur,
            grain=last.grain,
            noisy=last.noisy,
            varied=last.varied,
            mass=mass,
            record=jnp.where(is_onward, jnp.inf, past.record),
        )
        return replace(
            course, stage=stage, handover=handover, is_opening=~is_onward, turns=turns
        )

    def report(self, course: Course, nu: Any) -> Report:
        """How the search stands, if its handover is the present phase's finding."""
        past, now = course.past, course.handover
        leads = is_better(now, past) | (past.value == jnp.inf) & (
            course.turns.runs == 0
        )
        at_rest = jnp.where(
            past.ran_away, Status.DIVERGED.value, Status.MAX_EVALS.value
        )
        return Report(
            self.domain.nearest(jnp.where(leads, now.x, past.estimate)),
            nu + 0 * now.blur,
            course.status,
            past.settled,
            jnp.where(
                now.varied | (course.turns.runs == 0), at_rest, Status.FLAT.value
            ),
        )

    def _first_of(
        self, lines: list[tuple[jax.Array, Stage]], otherwise: Stage
    ) -> jax.Array:
        chosen = jnp.full_like(lines[0][0], otherwise.value, jnp.int32)
        for holds, stage in reversed(lines):
            if stage in self.stages:
                chosen = jnp.where(holds, stage.value, chosen)
        return chosen

    def _handover(self, x: jax.Array, widths: jax.Array) -> Handover:
        framed = Stage.LOCAL in self.stages and self.domain.kinds is None
        return Handover.at(x, widths, framed and len(x) <= LARGEST_FRAME)

    def _shares(self, course: Course) -> jax.Array:
        """Each kind's share of the evaluations; 0 for one that cannot run."""
        past, boxed = course.past, course.origin.ranges(course.past, self.domain)[2]
        has_best = ~course.handover.noisy & ~past.ran_away & (past.value < jnp.inf)
        is_new = has_best & ~course.turns.has_tried
        can_run = {
            Kind.NEAR: 1 - _BOXED * boxed.mean(axis=0, dtype=past.blur.dtype),
            Kind.ANYWHERE: boxed.any(axis=0),
            Kind.SWEEP: is_new[Kind.SWEEP] & (Stage.SWEEP in self.stages),
            Kind.ONWARD: past.was_cut & (Stage.SCALE in self.stages),
            # Beside real variables, which would have to follow, few swaps gain anything.
            Kind.SWAPS: (has_best if self.domain.is_discrete else is_new[Kind.SWAPS])
            & (Stage.SWAPS in self.stages),
        }
        one = jnp.ones_like(past.blur)
        return jnp.stack(
            [restarts.SHARES[k] * one * can_run.get(k, True) for k in Kind]
        )
