"""Which phase comes next, where it starts, and when the search is over.

A search is a sequence of runs, and a run is a sequence of phases. Within close bounds it
explores coarsely: a descent is cut short once it has all but reached its floor, and only the
best point is polished, in a run of its own.
"""

import math
from typing import Self

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array, Flag, Integer, Scalar, Vector
from barycenter_jax.methods.errors.bars import Bars
from barycenter_jax.methods.phase import (
    FEW_DIMENSIONS,
    End,
    Finding,
    Goal,
    Handover,
    is_better,
)
from barycenter_jax.methods.protocol import Clock, Noise, Report
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

from .claim import is_measuring, is_settled, margin, negligible
from .incumbent import Incumbent
from .origin import Origin, Ranges, aside, at_least_guess, guess, scattered
from .population.centre import LARGEST_MASS
from .restarts import Restart, RunHistory
from .stages import Stage

_RESTART_ROW = 2**31 - 1  # a row of draws that no phase has
# A descent that comes within this share of a basin's width of its minimum ends in it.
_VICINITY = 0.08
_ZOOM, _ZOOMS = 3, 3  # Sweeps cover the range, a third of it, and a ninth, in turn.
# The first wide run has this mass, and each later one twice the last.
_FIRST_MASS = 1.5
_HASTY = 0.1  # the mass of a scout, while all before it have returned
# Beside real variables, which would have to follow, few swaps gain anything.
_MIXED_SWAPS = np.float32(0.1)


@pytree
class ScheduleState:
    """A search apart from the state of its phase, of which it has the latest finding."""

    stage: Integer = saved("course/stage")
    handover: Handover = saved("course")
    goal: Goal = saved("course")
    end: Integer = saved("course/end")  # of the present phase
    spent: Integer = saved("course/spent")  # its evaluations
    is_opening: Flag = saved("course/opening")  # whether its run has yet to descend
    phases: Integer = saved("course/phases")  # how many have ended
    status: Integer = saved("status")
    # Whether the stopping rule holds. It is no status, so a search can resume with a budget.
    is_sure: Flag = saved("course/sure")
    has_sigma: Flag = saved("course/has sigma")  # for the migrations
    incumbent: Incumbent
    origin: Origin
    runs: RunHistory
    # None if f is exact.
    is_noisy: Flag | None = saved("course/under noise", default=None)

    def is_at(self, stage: Stage) -> Flag:
        return self.stage == stage.value

    def with_finding(self, finding: Finding, evaluations: Integer | int = 0) -> Self:
        """The state once the present phase has found that, in so many more evaluations."""
        spent = self.spent + evaluations
        return replace(self, handover=finding.handover, end=finding.end, spent=spent)


@pytree
class Schedule:
    """The rules of one problem's search. `next` is called whenever a phase has ended."""

    domain: Domain
    sigma: Vector | None
    # The most fruitless restarts in a row. With None, the first phase never ends.
    restarts: Integer | None
    stages: tuple[Stage, ...] = static()  # those that this search has
    is_nonnegative: bool = static(default=False)  # Then nothing beats a value of 0.
    stops_when_sure: bool = static(default=False)
    runs_once: bool = static(default=False)  # Then no restart is compiled.
    # Whether it may leave digits at a kink, since no target or budget asks for them.
    spares_digits: bool = static(default=False)
    is_hurried: bool = static(default=False)  # Then it opens with a population.

    @property
    def descent(self) -> Stage:
        """The stage with which a descent begins."""
        return Stage.RESIDUALS if Stage.RESIDUALS in self.stages else Stage.SCALE

    @property
    def first(self) -> Stage:
        """The first stage. A sigma says how wide to start, so no scale phase is needed."""
        if Stage.RESIDUALS in self.stages:
            return Stage.RESIDUALS
        if self.sigma is not None:
            return Stage.TRUST if Stage.TRUST in self.stages else Stage.POPULATION
        if self.domain.is_discrete and Stage.SWAPS in self.stages:
            return Stage.SWAPS
        is_smooth = Stage.SCALE in self.stages and self.domain.kinds is None
        return Stage.SCALE if is_smooth and not self.is_hurried else Stage.POPULATION

    @property
    def noisy_stage(self) -> Stage:
        """The stage that takes over under noise."""
        return Stage.PAIRS if Stage.PAIRS in self.stages else self.open_stage

    @property
    def open_stage(self) -> Stage:
        """That for noise which learns from any points, and not from its own alone."""
        return Stage.MODEL if Stage.MODEL in self.stages else Stage.POPULATION

    def next_stage(self, state: ScheduleState, incumbent: Incumbent) -> Integer:
        """The stage that follows the phase that has ended. `incumbent` includes its finding."""
        found, end = state.handover, state.end
        gains = state.incumbent.is_beaten_by(found)
        leads = incumbent.is_matched_by(found)
        unproven = leads & ~incumbent.claim.is_tested
        # It has gone lower than the best feasible point, but has not got back inside.
        outside = (found.violation > 0) & (found.value < incumbent.value)
        done, settled, rough, stuck, slow = (
            end == e.value
            for e in (End.DONE, End.CONVERGED, End.ROUGH, End.STUCK, End.SLOW)
        )
        scale, trust, sweep, swaps, population, scout = map(
            state.is_at,
            (
                Stage.SCALE,
                Stage.TRUST,
                Stage.SWEEP,
                Stage.SWAPS,
                Stage.POPULATION,
                Stage.SCOUT,
            ),
        )
        kinked = end == End.KINKED.value
        rough = rough | kinked
        poll, local = state.is_at(Stage.POLL), state.is_at(Stage.LOCAL)
        residuals, measures = state.is_at(Stage.RESIDUALS), is_measuring(state.stage)
        # The poll takes back what an earlier phase has done to a parameter with no effect.
        has_strayed = found.bars is not None and (found.bars.marks == np.inf).any(
            axis=0
        )
        has_strayed = has_strayed & (state.phases > 0)
        usable = (found.violation == 0) & (found.value < np.inf)
        smooth, has_cuts = self.domain.kinds is None, Stage.CUTS in self.stages
        # The first line that holds, and whose phase the search has, decides.
        lines = [
            # A coarse descent leaves its answer to be checked if it is ever polished.
            (trust & state.goal.is_coarse & usable, Stage.RESTART),
            # A descent that could not finish goes on, with fresh scales or a population.
            (stuck, Stage.SCALE),
            (stuck & poll, self.descent),
            ((rough | slow) & outside, Stage.POPULATION),
            (slow & (self.restarts == 0), Stage.SCALE),
            # A local run that has found f smooth after all goes on to the last digits.
            (local & done, Stage.SCALE),
            # A run opens with the most economical descent that suits the problem.
            (scout & self.domain.is_discrete, Stage.SWAPS),
            (scout & smooth | scale & done & state.is_opening, Stage.TRUST),
            (scout & smooth, self.descent),
            (scale & done, Stage.LOCAL),
            # A new best point gets a local run, or swaps, to show that it is a minimum.
            (trust & done & unproven, Stage.SCALE),
            ((sweep | swaps) & gains, self.descent),
            (population & settled & gains, self.descent),
            (population & settled & gains, Stage.SWAPS),
            # A claim is polled. A population's counts only if a second one comes back to it.
            ((measures | population) & settled & unproven & found.varied, Stage.POLL),
            (residuals & settled & gains & has_strayed, Stage.POLL),
            (poll & unproven, Stage.POPULATION),
            (kinked & unproven & usable, Stage.CUTS),
            # A model also fails in a narrow valley, which a local run can tell from a kink.
            (trust & rough & unproven & usable & has_cuts, Stage.SCALE),
            (rough & unproven & (incumbent.claim.witnesses > 0), Stage.POLL),
            # A population takes over where f is not smooth.
            (residuals & (end == End.UNRESOLVED.value) & gains, Stage.POPULATION),
            (scout | (rough | stuck) & unproven, Stage.POPULATION),
        ]
        return self._first_of(lines, Stage.RESTART)

    def restart_stage(self, runs: RunHistory) -> Integer:
        """The first stage of a restart."""
        lines = [
            (runs.is_of(Restart.SCOUT), Stage.SCOUT),
            (runs.is_of(Restart.SWEEP), Stage.SWEEP),
            (runs.is_of(Restart.SWAPS), Stage.SWAPS),
            (runs.is_of(Restart.POLISH), Stage.SCALE),
        ]
        return self._first_of(lines, Stage.POPULATION)

    def begin(self, x0: Vector) -> tuple[ScheduleState, Flag]:
        """The first state at x0, and whether sigma is valid."""
        widths = guess(x0, self.domain) if self.sigma is None else self.sigma
        handover = self._handover(x0, widths)
        incumbent = Incumbent.begin(x0, handover.bars)
        origin, zero = Origin.of(handover), xp.zeros_like(x0[0], np.int32)
        is_coarse = self._is_coarse(origin.ranges(incumbent.value, self.domain))
        # With real and whole variables, a scout's descent is a population, and not cheap.
        is_boxed = self.domain.box is not None and self.domain.kinds is None
        goal, stage = (
            replace(Goal.leading(x0), is_coarse=is_coarse),
            zero + self.first.value,
        )
        handover, goal = self._for_stage(handover, goal, stage)
        state = ScheduleState(
            stage=stage,
            handover=handover,
            goal=goal,
            end=zero,
            spent=zero,
            is_opening=zero == 0,
            phases=zero,
            status=zero,
            is_sure=zero > 0,
            has_sigma=(zero == 0) & (self.sigma is not None),
            incumbent=incumbent,
            origin=origin,
            runs=RunHistory.begin(
                x0, is_boxed or self.domain.is_discrete, self.first == Stage.POPULATION
            ),
        )
        return state, checks.POSITIVE.holds(widths).all(axis=0)

    def next(self, state: ScheduleState, clock: Clock) -> ScheduleState:
        """The state with the next stage, its handover and its goal, once a phase has ended."""
        has_ended, state = state.end != End.NOT_YET.value, self._take_finding(state)
        is_over = state.is_at(Stage.RESTART) & has_ended
        if self.runs_once:
            return state
        return lanes.if_any(is_over, lambda state: self._restart(state, clock), state)

    def status(self, state: ScheduleState) -> Integer:
        """The search's `Status`, which is `RUNNING` until it has ended by itself."""
        if not self.stops_when_sure:
            return state.status
        is_running = state.status == Status.RUNNING.value
        return xp.where(
            is_running & state.is_sure, Status.CONVERGED.value, state.status
        )

    def noise(self, state: ScheduleState) -> Noise | None:
        """What is known of noise; None, since this schedule takes f to be exact."""
        return None

    def report(self, state: ScheduleState, nu: Scalar | int) -> Report:
        """How the search stands, if its handover is the present phase's finding."""
        incumbent, now = state.incumbent, state.handover
        is_first_run = state.runs.ended == 0
        leads = is_better(now, incumbent) & ~incumbent.stands_at(now)
        leads = leads | is_first_run & (incumbent.value == np.inf)
        status_if_spent = xp.where(
            incumbent.has_diverged, Status.DIVERGED.value, Status.MAX_EVALS.value
        )
        return Report(
            self.domain.nearest(xp.where(leads, now.x, incumbent.estimate)),
            nu + 0 * now.rounding_error,
            self.status(state),
            incumbent.minimum,
            xp.where(now.varied | is_first_run, status_if_spent, Status.FLAT.value),
            bars=incumbent.bars,
        )

    def _take_finding(self, state: ScheduleState) -> ScheduleState:
        """Takes in the finding of the phase that has ended."""
        state = replace(state, handover=self._with_roughness(state))
        found, end, before = state.handover, state.end, state.incumbent
        gains = before.is_beaten_by(found)
        runs = state.runs.after_phase(state.spent, gains, len(found.x))
        is_cut = (end == End.SLOW.value) | state.is_at(
            Stage.TRUST
        ) & state.goal.is_coarse
        claim = before.claim.after(
            state.stage, end, gains, before.stands_at(found), self.stages
        )
        was_cut = xp.where(
            gains | (state.goal.value == np.inf),
            is_cut & runs.has_gained,
            before.was_cut,
        )
        is_nearer = state.origin.distance(found.x) < state.origin.distance(
            before.estimate
        )
        # Nothing is to be gained at a value of 0.
        first = xp.minimum(xp.finite_or_zero(state.origin.value), 1)
        least = xp.where(found.value >= 0, negligible(first), 0)
        rounded = replace(found, rounding_error=xp.maximum(found.rounding_error, least))
        incumbent = before.update(rounded, claim, end == End.DIVERGED.value, is_nearer)
        incumbent = lanes.materialize(replace(incumbent, was_cut=was_cut))

        stage = lanes.materialize(self.next_stage(state, incumbent))
        is_over, leads = stage == Stage.RESTART.value, incumbent.is_matched_by(found)
        runs = select(
            is_over, runs.after_run(leads | (end == End.RETURNED.value)), runs
        )
        is_origin = (state.phases == 0) & state.is_at(self.descent)
        has_scales = self.descent == Stage.SCALE
        origin = Origin.of(found) if has_scales else state.origin.after_descent(found)
        is_enough = incumbent.claim.is_tested & runs.is_sure
        claim = replace(
            incumbent.claim, witnesses=xp.where(is_over, 0, claim.witnesses)
        )
        handover, goal = self._next_start(state, stage, leads)
        later = replace(
            state,
            stage=stage,
            handover=handover,
            goal=goal,
            end=0 * end,
            spent=0 * state.spent,
            is_opening=state.is_opening
            & (state.is_at(Stage.SWEEP) | (stage == state.stage)),
            phases=state.phases + 1,
            is_sure=is_over & is_enough & found.varied,
            incumbent=replace(incumbent, claim=claim),
            origin=select(is_origin, origin, state.origin),
            runs=runs,
        )
        # One run may follow a ridge for ever. If another does too, there is no floor.
        status = self._final_status(
            later, (end == End.DIVERGED.value) & before.has_diverged
        )
        is_running = state.status == Status.RUNNING.value
        return replace(
            later, status=xp.where(is_over & is_running, status, state.status)
        )

    def _with_roughness(self, state: ScheduleState) -> Handover:
        """The finding, where f is rough from a descent that fails until one that settles."""
        found, end = state.handover, state.end
        if found.is_rough is None or not self.spares_digits:
            return found
        fails = sum(end == e.value for e in (End.ROUGH, End.KINKED, End.SLOW)) > 0
        settles = state.is_at(Stage.LOCAL) & (is_settled(end) | (end == End.DONE.value))
        is_rough = (found.is_rough | fails) & ~settles
        found = replace(found, is_rough=is_rough)
        least = xp.finite_or_zero(
            is_rough * found.useful_precision * xp.abs(found.value)
        )
        return replace(found, rounding_error=xp.maximum(found.rounding_error, least))

    def _for_stage(
        self, handover: Handover, goal: Goal, stage: Integer
    ) -> tuple[Handover, Goal]:
        """What that stage starts from. A population takes f for rough, and has no vicinity."""
        is_population = stage == Stage.POPULATION.value
        if handover.is_rough is not None and self.spares_digits:
            is_rough = handover.is_rough | is_population
            if self.domain.kinds is not None or self.domain.counts.rows:
                # These call for populations though f is smooth, so a descent finds out anew.
                is_rough = is_rough & (stage != Stage.SCALE.value)
            handover = replace(handover, is_rough=is_rough)
        return handover, replace(goal, vicinity=goal.vicinity * ~is_population)

    def _next_start(
        self, state: ScheduleState, stage: Integer, leads: Flag
    ) -> tuple[Handover, Goal]:
        """What the next `stage` of the same run starts from. That run `leads` or not."""
        found, box = state.handover, self.domain.box
        goal = replace(state.goal, value=xp.where(leads, np.inf, state.goal.value))
        if Stage.SCALE in self.stages:
            found = self._with_fresh_widths(found, state, stage)
        if Stage.POLL in self.stages:
            found, goal = self._for_a_claim(found, goal, state, stage)
        if box is None or Stage.TRUST not in self.stages:
            return found, goal
        # A coarse trust region should model the trend of f, and not the nearest ripple.
        opens = goal.is_coarse & state.is_at(Stage.SCALE) & (stage == Stage.TRUST.value)
        widths = xp.where(
            opens & (box.quarter > 0), at_least_guess(found, box), found.widths
        )
        return replace(found, widths=widths), goal

    def _for_a_claim(
        self, found: Handover, goal: Goal, state: ScheduleState, stage: Integer
    ) -> tuple[Handover, Goal]:
        """The start of the next `stage`, with the point, if any, to which it must come back."""
        is_own = is_measuring(state.stage) | state.is_at(Stage.RESIDUALS)
        is_own = is_own & (stage == Stage.POLL.value)
        goal = replace(goal, x=xp.where(is_own, found.x, goal.x))
        basin = state.origin.ranges(found.value, self.domain).near
        return select(
            state.is_at(Stage.POLL) & (stage == Stage.POPULATION.value),
            aside(found, goal, basin, state.phases, self.domain),
            self._for_stage(found, goal, stage),
        )

    def _with_fresh_widths(
        self, found: Handover, state: ScheduleState, stage: Integer
    ) -> Handover:
        """The handover without the widths or the frame that a kink has spoilt.

        There f curves more the shorter the step, so widths shrink to rounding's size. Between
        kinks it does not curve, so a local run's frame stretches without limit. With either,
        the next `stage` could not see f fall along the kink, and would take it for a minimum.
        """
        wide = state.origin.ranges(found.value, self.domain).wide
        least = xp.sqrt(found.useful_precision) * wide
        is_rough = (stage == Stage.POPULATION.value) | (stage == Stage.CUTS.value)
        has_shrunk = (found.widths < least).all(axis=0)
        has_shrunk = has_shrunk & (is_rough | (stage == Stage.LOCAL.value))
        widths = xp.minimum(found.widths, xp.maximum(wide, xp.abs(found.x)))
        fresh = self._handover(found.x, xp.where(has_shrunk, least, widths))
        is_due = has_shrunk | is_rough & state.is_at(Stage.LOCAL)
        return select(
            is_due, replace(found, widths=fresh.widths, frame=fresh.frame), found
        )

    def _final_status(self, state: ScheduleState, is_floorless: Flag) -> Integer:
        """`RUNNING`, unless the run that is over was the search's last."""
        incumbent, found, runs = state.incumbent, state.handover, state.runs
        # If two runs have found no value at any distance, there is none.
        is_void = (incumbent.value == np.inf) & (self.domain.counts.rows == 0)
        is_zero = incumbent.value <= margin(incumbent.value, incumbent.rounding_error)
        stops = (
            ~self._may_restart(runs) & ~incumbent.was_cut
            | is_floorless
            | is_zero & incumbent.claim.is_tested & self.is_nonnegative
            | is_void & (runs.ended > 0)
        )
        status = xp.where(found.varied, Status.CONVERGED.value, Status.FLAT.value)
        status = xp.where(is_void, Status.NO_FINITE_VALUE.value, status)
        status = xp.where(incumbent.has_diverged, Status.DIVERGED.value, status)
        return xp.where(stops, status, Status.RUNNING.value).astype(np.int32)

    def _restart(self, state: ScheduleState, clock: Clock) -> ScheduleState:
        """The state at the start of the next run, once the stage is `RESTART`."""
        incumbent, last = state.incumbent, state.handover
        runs = lanes.materialize(state.runs.next_run(self._weights(state)))
        ranges = state.origin.ranges(incumbent.value, self.domain)
        is_polish = runs.is_of(Restart.POLISH)
        handover = replace(
            last.restarted(self._handover(*self._start(state, runs, ranges, clock))),
            value=xp.where(runs.is_fresh, np.inf, incumbent.value),
            violation=xp.where(runs.is_fresh, np.inf, incumbent.violation),
            rounding_error=incumbent.rounding_error,
            mass=self._mass(runs, len(last.x)),
        )
        goal = replace(
            state.goal,
            value=xp.where(is_polish, np.inf, incumbent.best_value),
            is_coarse=self._is_coarse(ranges) & ~is_polish,
            x=incumbent.estimate,
            vicinity=_VICINITY * ranges.near,
        )
        stage = self.restart_stage(runs)
        handover, goal = self._for_stage(handover, goal, stage)
        return replace(
            state,
            stage=stage,
            handover=handover,
            goal=goal,
            is_opening=~is_polish,
            runs=runs,
        )

    def _weights(self, state: ScheduleState) -> dict[Restart, Array]:
        """For each kind of restart, a factor on its share: 0 if it cannot run now."""
        incumbent, runs = state.incumbent, state.runs
        may_try = self._may_restart(runs)
        # While every scout returns, nothing shows that there is a second minimum to look for.
        seems_unique = runs.have_all_returned & incumbent.claim.is_tested
        explores = may_try & ~(seems_unique & self.stops_when_sure)
        has_best = ~incumbent.has_diverged & (incumbent.value < np.inf)
        swaps = may_try & has_best & (Stage.SWAPS in self.stages)
        return {
            Restart.SCOUT: may_try,
            Restart.WIDE: explores,
            Restart.SWEEP: explores & has_best & (Stage.SWEEP in self.stages),
            Restart.SWAPS: swaps if self.domain.is_discrete else swaps * _MIXED_SWAPS,
            Restart.POLISH: incumbent.was_cut & (Stage.SCALE in self.stages),
        }

    def _start(
        self, state: ScheduleState, runs: RunHistory, ranges: Ranges, clock: Clock
    ) -> tuple[Vector, Vector]:
        """The point and the widths of the run that `runs` has opened."""
        x0, is_scout = state.origin.x0, runs.is_of(Restart.SCOUT)
        near, wide = ranges[:2] if self.sigma is None else (self.sigma, self.sigma)
        scouting = xp.where(ranges.is_close, ranges.wide, near)
        row = np.array([_RESTART_ROW], np.int32)
        normals = sampling.normal(clock.stream, runs.ended, row, len(x0) + 1)
        random = scattered(x0, scouting, normals.astype(x0.dtype), self.domain)[0]
        x = xp.where(state.incumbent.has_diverged, random, state.incumbent.estimate)
        x = xp.where(is_scout, x0 if Stage.SCOUT in self.stages else random, x)

        zoom = _ZOOM ** ((runs.counts[Restart.SWEEP] - 1) % _ZOOMS).astype(x0.dtype)
        # The best point is seldom central, and a bound cuts off what goes beyond it.
        is_halved = ranges.is_close & runs.is_of(Restart.WIDE) & (self.sigma is None)
        is_sweep = runs.is_of(Restart.SWEEP)
        widths = xp.where(is_sweep, wide / zoom, xp.where(is_halved, wide / 2, wide))
        return self.domain.nearest(x), xp.where(is_scout, scouting, widths)

    def _mass(self, runs: RunHistory, dimension: int) -> Scalar:
        """The mass that the run's population, or its scout, starts with."""
        # In very few dimensions, more runs do more than heavier ones. So they do with
        # discrete variables, where a run soon commits to its choices.
        first = min(dimension / 3, _FIRST_MASS) if self.domain.kinds is None else 1 / 4
        doublings = (
            xp.minimum(runs.counts[Restart.WIDE], int(math.log2(LARGEST_MASS))) - 1
        )
        mass = xp.maximum(first * 2 ** doublings.astype(runs.spent.dtype), 1)
        if Stage.RESIDUALS not in self.stages:
            return xp.where(runs.is_of(Restart.WIDE), mass, 1)
        # A descent on residuals costs less than a whole scout, which waits for a sign of need.
        is_hasty = runs.is_of(Restart.SCOUT) & (
            runs.returns + 1 >= runs.counts[Restart.SCOUT]
        )
        return xp.where(
            runs.is_of(Restart.WIDE), mass, xp.where(is_hasty, _HASTY, 1 + 0 * mass)
        )

    def _is_coarse(self, ranges: Ranges) -> Flag:
        """Whether descents are cut short. That takes close bounds, and a run to polish in."""
        if self.restarts is None or Stage.SCALE not in self.stages or self.domain.kinds:
            return ranges.is_close[0] & False
        return ranges.is_close.all(axis=0) & (self.restarts > 0)

    def _may_restart(self, runs: RunHistory) -> Flag:
        """Whether the limit on fruitless restarts allows another."""
        assert self.restarts is not None
        return runs.fruitless < self.restarts

    def _first_of(self, lines: list[tuple[Array, Stage]], otherwise: Stage) -> Integer:
        """The first stage whose flag holds, among those that the search has."""
        usable = (line for line in lines if line[1] in (*self.stages, Stage.RESTART))
        return xp.first_match(
            usable, xp.full_like(lines[0][0], otherwise.value, np.int32)
        )

    def _handover(self, x: Vector, widths: Vector) -> Handover:
        """The handover that starts a run at x."""
        framed = Stage.LOCAL in self.stages and self.domain.kinds is None
        handover = Handover.at(x, widths, framed and len(x) <= FEW_DIMENSIONS)
        if Stage.RESIDUALS in self.stages:
            return replace(handover, bars=Bars.unknown(x))
        return handover if Stage.SCALE in self.stages else replace(handover, terms=None)
