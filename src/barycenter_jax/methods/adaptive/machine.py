"""The schedule and its phases as one pure function, for ask and tell."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, static
from barycenter_jax.methods.adaptive import known
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.phase import End, Phase
from barycenter_jax.methods.adaptive.restarts import Origin
from barycenter_jax.methods.adaptive.schedule import Course, Schedule, Stage
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Clock, Report, Rule


@pytree
class Position:
    """The course, and the state of each phase. Only that of the course's stage is in use."""

    course: Course
    end: jax.Array = saved("course/end")  # of the present phase
    spent: jax.Array = saved("course/spent")  # its evaluations
    nu: jax.Array = saved("course/nu")
    scale: Any = saved("scale", default=None)
    trust: Any = saved("trust", default=None)
    local: Any = saved("descent", default=None)
    sweep: Any = saved("sweep", default=None)
    swaps: Any = saved("swaps", default=None)
    population: Any = None

    def of(self, stage: Stage) -> Any:
        return getattr(self, stage.name.lower())


@pytree
class Machine(Rule):
    """A driver may run its phases one by one. As a `Rule`, they must ask for equally many."""

    schedule: Schedule
    phases: tuple[Phase, ...]  # one for each of the schedule's stages
    ask_size: int = static()
    name: str = static()

    @property
    def size(self) -> int:
        return self.ask_size

    @property
    def family(self) -> str:  # type: ignore[override]
        return self.name

    @property
    def begins_at_x0(self) -> bool:
        return self.schedule.first == Stage.SCALE

    def phase(self, stage: Stage) -> Phase:
        return self.phases[self.schedule.stages.index(stage)]

    def begin(self, clock: Clock, x0: jax.Array) -> tuple[Position, jax.Array]:
        course, valid = self.schedule.begin(x0)
        shapes = {
            stage.name.lower(): jax.eval_shape(
                self.phase(stage).start, course.handover, clock
            )
            for stage in self.schedule.stages
        }
        states = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        state = Position(
            course, course.phases, course.phases, course.handover.mass, **states
        )
        return self.entered(self.schedule.first, state, clock), valid

    def draw(self, state: Position, clock: Clock, rows: jax.Array) -> Draws:
        *others, last = self.schedule.stages
        draws = self.phase(last).draw(state.of(last), clock, rows)
        for stage in others:

            def own(_: Draws, stage: Stage = stage) -> Draws:
                return self.phase(stage).draw(state.of(stage), clock, rows)

            draws = self._in(stage, state, own, draws)
        return draws

    def learn(self, state: Position, clock: Clock, cloud: Cloud) -> Position:
        for stage in self.schedule.stages:
            state = self._in(
                stage,
                state,
                lambda s, stage=stage: self.told(stage, s, clock, cloud),
                state,
            )
        if self.schedule.restarts is None:
            return state

        def hand_over(state: Position) -> Position:
            state = self.planned(state)
            is_over = state.course.stage == Stage.RESTART.value
            state = lanes.if_any(is_over, lambda s: self.restarted(s, clock), state)
            for stage in self.schedule.stages:
                state = self._in(
                    stage,
                    state,
                    lambda s, stage=stage: self.entered(stage, s, clock),
                    state,
                )
            return state

        return lanes.if_any(state.end != End.NOT_YET.value, hand_over, state)

    def told(
        self, stage: Stage, state: Position, clock: Clock, cloud: Cloud
    ) -> Position:
        """Lets the phase of that stage learn, and no other."""
        inner = self.phase(stage).learn(state.of(stage), clock, cloud)
        return self.having(stage, state, inner, len(cloud.outcome.values))

    def planned(self, state: Position) -> Position:
        """Once a phase has ended, the next stage. Its phase is still to be entered."""
        course = self.schedule.after(state.course, state.end, state.spent)
        return replace(state, course=course, spent=0 * state.spent)

    def restarted(self, state: Position, clock: Clock) -> Position:
        return replace(state, course=self.schedule.restarted(state.course, clock))

    def entered(self, stage: Stage, state: Position, clock: Clock) -> Position:
        return self.having(
            stage, state, self.phase(stage).start(state.course.handover, clock)
        )

    def report(self, state: Position) -> Report:
        return self.schedule.report(state.course, state.nu)

    def moved_to(self, state: Position, x: jax.Array) -> Position:
        """For a search of populations alone."""
        shift, course = x - self.report(state).estimate, state.course
        past = replace(course.past, estimate=course.past.estimate + shift)
        inner = self.phases[-1].shifted(state.population, shift)  # type: ignore[attr-defined]
        state = replace(state, course=replace(course, past=past))
        return self.having(Stage.POPULATION, state, inner)

    def informed(self, state: Position, clock: Clock, cloud: Cloud) -> Position:
        """Starts from the best point, and in a trust region if the points span the space."""
        schedule, course = self.schedule, state.course
        told = Archive.of(cloud.points(), cloud.outcome)
        handover, told, spans = known.opening(
            told, course.handover, schedule.domain, schedule.sigma is not None
        )
        course = replace(course, handover=handover, origin=Origin.of(course.handover))
        state = self.entered(schedule.first, replace(state, course=course), clock)
        if Stage.TRUST not in schedule.stages:
            return state

        def modelled(state: Position) -> Position:
            course = replace(state.course, stage=0 * state.end + Stage.TRUST.value)
            phase: Any = self.phase(Stage.TRUST)
            inner = phase.informed(phase.start(handover, clock), told)
            return self.having(Stage.TRUST, replace(state, course=course), inner)

        return lanes.if_any(spans, modelled, state)

    def foresee(self, clock: Clock) -> jax.Array | None:
        return self.phases[0].foresee(clock) if len(self.phases) == 1 else None

    def _in(self, stage: Stage, state: Position, change: Any, value: Any) -> Any:
        """`change(value)` if the search is at that stage."""
        if len(self.phases) == 1:
            return change(value)
        return lanes.if_any(state.course.stage == stage.value, change, value)

    def having(
        self, stage: Stage, state: Position, inner: Any, spent: Any = 0
    ) -> Position:
        """With a new state of that stage's phase, which has spent so many more evaluations."""
        end, handover, nu = self.phase(stage).finding(inner)
        return replace(
            state,
            course=replace(state.course, handover=handover),
            end=end,
            spent=state.spent + jnp.asarray(spent, state.spent.dtype),
            nu=jnp.where(nu < jnp.inf, nu, state.nu),
            **{stage.name.lower(): inner},
        )
