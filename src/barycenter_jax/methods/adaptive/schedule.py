"""Which phase comes next. This is the only place that knows their order."""

import enum
from typing import Any

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive import restarts
from barycenter_jax.methods.adaptive.past import Past
from barycenter_jax.methods.adaptive.phase import (
    LARGEST_FRAME,
    End,
    Handover,
    is_better,
    is_nil,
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
class ScheduleState:
    """A search between two phases."""

    stage: Array = saved("course/stage")
    handover: Handover = saved("course")
    # whether this phase is its run's first
    is_opening: Array = saved("course/opening")
    phases: Array = saved("course/phases")  # how many have ended
    status: Array = saved("status")
    has_sigma: Array = saved("course/has sigma")  # for the migrations
    past: Past
    origin: Origin
    turns: Turns


@pytree
class Schedule:
    domain: Domain
    sigma: Array | None
    restarts: Any  # None: the first phase never ends
    stages: tuple[Stage, ...] = static()  # those that this search has
    is_nonnegative: bool = static(default=False)  # Then nothing beats a value of 0.
    runs_once: bool = static(default=False)  # Then no restart is compiled.

    def following(self, state: ScheduleState, end: Array, past: Past) -> Array:
        """The stage after one that has ended so. `past` includes what it found."""
        found = state.handover
        gains, leads = state.past.is_beaten_by(found), past.is_matched_by(found)
        unproven = leads & ~past.is_settled
        # It has gone lower than the best feasible point, but has not got back inside.
        outside = (found.violation > 0) & (found.value < past.value)
        done, settled, rough, stuck, slow = (
            end == e.value
            for e in (End.DONE, End.SETTLED, End.ROUGH, End.STUCK, End.SLOW)
        )
        scale, trust, _, sweep, swaps, population = (
            state.stage == stage.value for stage in list(Stage)[:-1]
        )
        # The first line that holds, and whose phase the search has, decides.
        lines = [
            (stuck, Stage.SCALE),
            ((rough | slow) & outside, Stage.POPULATION),
            (slow & (self.restarts == 0), Stage.SCALE),
            (scale & done & state.is_opening, Stage.TRUST),
            (scale & done, Stage.LOCAL),
            (trust & done & unproven, Stage.SCALE),
            ((sweep | swaps) & gains, Stage.SCALE),
            (population & settled & gains & ~found.noisy, Stage.SCALE),
            (population & settled & gains & ~found.noisy, Stage.SWAPS),
            ((rough | stuck) & unproven, Stage.POPULATION),
        ]
        return self._first_of(lines, Stage.RESTART)

    def opening(self, kind: Array, noisy: Array) -> Array:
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

    def begin(self, x0: Array) -> tuple[ScheduleState, Array]:
        """The first state, and whether sigma is valid."""
        widths = restarts.guess(x0, self.domain) if self.sigma is None else self.sigma
        handover = self._handover(x0, widths)
        count = xp.zeros_like(x0[0], np.int32)
        # With real and whole variables, a light restart is a population too, and not cheap.
        is_boxed = self.domain.box is not None and self.domain.kinds is None
        cheap_first = is_boxed or self.domain.is_discrete
        state = ScheduleState(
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
        return state, checks.POSITIVE.holds(widths).all(axis=0)

    def next(
        self, state: ScheduleState, end: Array, evaluations: Array, clock: Clock
    ) -> ScheduleState:
        """The next phase and its handover, once a phase has ended so after that many."""
        state = self._reviewed(state, end, evaluations)
        is_over = (state.stage == Stage.RESTART.value) & (end != End.NOT_YET.value)
        if self.runs_once:
            return state
        return lanes.if_any(is_over, lambda state: self._restarted(state, clock), state)

    def _reviewed(
        self, state: ScheduleState, end: Array, evaluations: Array
    ) -> ScheduleState:
        """Takes in the finding that a phase has left in the handover."""
        found, turns, before = state.handover, state.turns, state.past
        # One noisy value is no record: a lucky one could never be beaten.
        counts = ~found.noisy | (state.stage == Stage.POPULATION.value)
        past = lanes.stored(select(counts, before.including(found, end), before))
        turns = turns.charged(
            evaluations, counts & before.is_beaten_by(found), len(found.x)
        )
        is_origin = (state.phases == 0) & (state.stage == Stage.SCALE.value)
        stage = lanes.stored(self.following(state, end, past))

        # One run may follow a ridge for ever. If another does too, there is no floor.
        floorless = (end == End.FLED.value) & before.ran_away
        # Likewise, if two have found no value at any distance, there is none.
        is_void = (past.value == np.inf) & (self.domain.counts.rows == 0)
        is_perfect = (
            self.is_nonnegative
            & past.is_settled
            & is_nil(past.value, found.precision, state.origin.value)
        )
        stops = (stage == Stage.RESTART.value) & (
            (turns.fruitless_after >= self.restarts)
            | floorless
            | is_perfect
            | is_void & (turns.runs > 0)
        )
        status = xp.where(found.varied, Status.CONVERGED.value, Status.FLAT.value)
        status = xp.where(is_void, Status.NO_FINITE_VALUE.value, status)
        status = xp.where(past.ran_away, Status.DIVERGED.value, status)
        return replace(
            state,
            stage=stage,
            handover=replace(
                found,
                record=xp.where(past.is_matched_by(found), np.inf, found.record),
            ),
            is_opening=state.is_opening & (stage == state.stage),
            phases=state.phases + 1,
            status=xp.where(stops, status, state.status).astype(np.int32),
            past=past,
            origin=select(is_origin, Origin.of(found), state.origin),
            turns=turns,
        )

    def _restarted(self, state: ScheduleState, clock: Clock) -> ScheduleState:
        """The state at the start of the next run, once the stage is `RESTART`."""
        past, last = state.past, state.handover
        turns = state.turns.passed_on(lanes.stored(self._shares(state)))
        turns = replace(turns, kind=lanes.stored(turns.kind))
        row, d = np.array([_RESTART_ROW], np.int32), len(last.x)
        normals = sampling.normal(clock.stream, turns.runs, row, d + 1)[0].astype(
            last.x.dtype
        )
        x, widths, mass = state.origin.start(
            turns, past, normals, self.domain, self.sigma
        )
        stage = self.opening(turns.kind, last.noisy)
        is_onward = turns.kind == Kind.ONWARD.value
        handover = replace(
            self._handover(x, widths),
            value=xp.where(turns.is_from_best, past.value, np.inf),
            violation=xp.where(turns.is_from_best, past.violation, np.inf),
            rounding_error=past.rounding_error,
            precision=last.precision,
            noisy=last.noisy,
            varied=last.varied,
            mass=mass,
            record=xp.where(is_onward, np.inf, past.record),
        )
        return replace(
            state, stage=stage, handover=handover, is_opening=~is_onward, turns=turns
        )

    def report(self, state: ScheduleState, nu: Any) -> Report:
        """How the search stands, if its handover is the present phase's finding."""
        past, now = state.past, state.handover
        leads = is_better(now, past) | (past.value == np.inf) & (state.turns.runs == 0)
        at_rest = xp.where(past.ran_away, Status.DIVERGED.value, Status.MAX_EVALS.value)
        return Report(
            self.domain.nearest(xp.where(leads, now.x, past.estimate)),
            nu + 0 * now.rounding_error,
            state.status,
            past.settled,
            xp.where(now.varied | (state.turns.runs == 0), at_rest, Status.FLAT.value),
        )

    def _first_of(self, lines: list[tuple[Array, Stage]], otherwise: Stage) -> Array:
        chosen = xp.full_like(lines[0][0], otherwise.value, np.int32)
        for holds, stage in reversed(lines):
            if stage in self.stages:
                chosen = xp.where(holds, stage.value, chosen)
        return chosen

    def _handover(self, x: Array, widths: Array) -> Handover:
        framed = Stage.LOCAL in self.stages and self.domain.kinds is None
        return Handover.at(x, widths, framed and len(x) <= LARGEST_FRAME)

    def _shares(self, state: ScheduleState) -> Array:
        """Each kind's share of the evaluations; 0 for one that cannot run."""
        past, boxed = state.past, state.origin.ranges(state.past, self.domain)[2]
        has_best = ~state.handover.noisy & ~past.ran_away & (past.value < np.inf)
        is_new = has_best & ~state.turns.has_tried
        can_run = {
            Kind.NEAR: 1 - _BOXED * xp.mean(boxed.astype(past.value.dtype)),
            Kind.ANYWHERE: boxed.any(axis=0),
            Kind.SWEEP: is_new[Kind.SWEEP] & (Stage.SWEEP in self.stages),
            Kind.ONWARD: past.was_cut & (Stage.SCALE in self.stages),
            # Beside real variables, which would have to follow, few swaps gain anything.
            Kind.SWAPS: (has_best if self.domain.is_discrete else is_new[Kind.SWAPS])
            & (Stage.SWAPS in self.stages),
        }
        one = xp.ones_like(past.rounding_error)
        return xp.stack([restarts.SHARES[k] * one * can_run.get(k, True) for k in Kind])
