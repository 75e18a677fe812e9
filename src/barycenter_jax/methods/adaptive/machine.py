"""The schedule and its phases as one state, for a search that is stepped from outside."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Flag, Indices, Scalar, Values, Vector
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import End, Finding, Phase
from barycenter_jax.methods.protocol import Clock, Report, Rule

from .noisy.schedule import NoisySchedule
from .origin import Origin, from_known_points
from .population.generations import Generations, PopulationState
from .schedule import Schedule, ScheduleState
from .stages import Stage

T = TypeVar("T")


@pytree
class MachineState:
    """The state of the schedule, and of each phase. Only the present phase's is in use."""

    schedule: ScheduleState
    nu: Scalar = saved("course/nu")
    phases: dict[str, Any]  # by `Stage.prefix`

    @property
    def population(self) -> PopulationState:
        return self.of(Stage.POPULATION)

    def of(self, stage: Stage) -> Any:
        """The state of that stage's phase."""
        return self.phases[stage.prefix]

    def with_phase(self, stage: Stage, own: Any, finding: Finding) -> "MachineState":
        """With a new state of that stage's phase, and what the phase reports of it."""
        return replace(
            self,
            schedule=self.schedule.with_finding(finding),
            nu=xp.where(finding.nu < np.inf, finding.nu, self.nu),
            phases=self.phases | {stage.prefix: own},
        )


@pytree
class Machine(Rule[MachineState]):
    """Runs the present phase, and starts the next when the schedule says so.

    Its own `draw` and `learn` serve populations alone. `Buffer` has them for all phases.
    """

    schedule: Schedule
    phases: tuple[Phase, ...]  # one for each of the schedule's stages
    name: str = static()

    @property
    def size(self) -> int:
        return self.phases[-1].size  # a population's, if there is one

    @property
    def family(self) -> str:  # type: ignore[override]
        return self.name

    @property
    def generations(self) -> Generations:
        return cast(Generations, self.phase(Stage.POPULATION))

    def phase(self, stage: Stage) -> Phase:
        """The phase of that stage."""
        return self.phases[self.schedule.stages.index(stage)]

    def start(self, stage: Stage, plan: ScheduleState, clock: Clock) -> Any:
        """The first state of that stage's phase, from what the schedule has handed over."""
        return self.phase(stage).start(plan.handover, plan.goal, clock)

    def begin(self, clock: Clock, x0: Vector) -> tuple[MachineState, Flag]:
        plan, is_valid = self.schedule.begin(x0)
        blanks = {
            stage.prefix: jax.tree.map(xp.zeros_like, self.start(stage, plan, clock))
            for stage in self.schedule.stages
        }
        state = MachineState(plan, plan.handover.mass, blanks)
        return self._start_phase(self.schedule.first, state, clock), is_valid

    def draw(self, state: MachineState, clock: Clock, rows: Indices) -> Draws:
        return self.generations.draw(state.population, clock, rows)

    def learn(self, state: MachineState, clock: Clock, cloud: Cloud) -> MachineState:
        own = self.generations.learn(state.population, clock, cloud)
        state = self.update_phase(Stage.POPULATION, state, own)
        return self.advance(state, clock, len(cloud.outcome.values))

    def in_phase(
        self, state: MachineState, change: Callable[[Stage, T], T], value: T
    ) -> T:
        """`change(stage, value)`, for the stage that the search is at."""
        if len(self.phases) == 1:
            return change(self.schedule.stages[0], value)
        if not xp.is_jax(state.schedule.stage):
            return change(Stage(state.schedule.stage.item()), value)
        for stage in self.schedule.stages:
            is_now = state.schedule.stage == stage.value
            value = lanes.if_any(is_now, lambda v, s=stage: change(s, v), value)  # type: ignore[misc]
        return value

    def update_phase(self, stage: Stage, state: MachineState, own: Any) -> MachineState:
        """The state in which that stage's phase has the state `own`."""
        return state.with_phase(stage, own, self.phase(stage).finding(own))

    def advance(self, state: MachineState, clock: Clock, spent: int) -> MachineState:
        """Counts so many evaluations, and starts the next phase if this one has ended."""

        def hand_over(state: MachineState) -> MachineState:
            state = replace(state, schedule=self.schedule.next(state.schedule, clock))
            return self.in_phase(
                state, lambda s, state: self._start_phase(s, state, clock), state
            )

        plan = replace(state.schedule, spent=state.schedule.spent + spent)
        state = replace(state, schedule=plan)
        if self.schedule.restarts is None:
            return state
        return lanes.if_any(plan.end != End.NOT_YET.value, hand_over, state)

    def report(self, state: MachineState) -> Report:
        return self.schedule.report(state.schedule, state.nu)

    def moved_to(self, state: MachineState, x: Vector) -> MachineState:
        """The state with its estimate at x. The search must consist of populations alone."""
        shift, plan = x - self.report(state).estimate, state.schedule
        incumbent = replace(plan.incumbent, estimate=plan.incumbent.estimate + shift)
        own = self.generations.shifted(state.population, shift)
        state = replace(state, schedule=replace(plan, incumbent=incumbent))
        return self.update_phase(Stage.POPULATION, state, own)

    def warm_start(
        self, state: MachineState, clock: Clock, cloud: Cloud
    ) -> MachineState:
        """Starts from the best point, and in a trust region if the points span the space."""
        schedule, plan = self.schedule, state.schedule
        handover, evaluated, spans = from_known_points(
            Archive.of(cloud.points(), cloud.outcome),
            plan.handover,
            schedule.domain,
            schedule.sigma is not None,
        )
        stage, origin = Stage(plan.stage.item()), Origin.of(plan.handover)
        if plan.handover.noisy:  # It opens as wide as it would without them.
            handover = replace(plan.handover, x=handover.x)
        elif Stage.TRUST in schedule.stages and spans:
            stage = Stage.TRUST
        plan = replace(
            plan, stage=0 * plan.stage + stage.value, handover=handover, origin=origin
        )
        own = self.start(stage, plan, clock)
        if spans or plan.handover.noisy:
            own = self.phase(stage).warm_start(own, evaluated)
        return self.update_phase(stage, replace(state, schedule=plan), own)

    def retested(
        self, state: MachineState, clock: Clock, x: Vector, values: Values
    ) -> MachineState:
        schedule = cast(NoisySchedule, self.schedule)
        plan = schedule.retested(state.schedule, x, values)
        if plan is state.schedule:
            return state
        return self._start_phase(
            schedule.noisy_stage, replace(state, schedule=plan), clock
        )

    def _start_phase(
        self, stage: Stage, state: MachineState, clock: Clock
    ) -> MachineState:
        """The state with that stage's phase at its start."""
        own = self.start(stage, state.schedule, clock)
        return self.update_phase(stage, state, own)
