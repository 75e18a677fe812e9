"""The one buffer between the phases and a caller who asks and tells as they please.

An ask has a fixed size, and a tell may hold any points, in any order. The phases differ:

- Most need all of their own points back. The buffer hands those out, and keeps the values.
- A population is any so many points. The buffer collects them.
- The trust region, the swaps and the model of noisy values learn from each tell as it comes.
"""

from typing import Any, NamedTuple, cast

import jax
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Array,
    Flag,
    Indices,
    Integer,
    Points,
    Values,
    Vector,
)
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.phase import End, Finding, is_better
from barycenter_jax.methods.protocol import Clock, Context, Query, Report, Rule

from . import matching
from .claim import MARGIN
from .machine import Machine, MachineState
from .population import shape
from .population.generations import PopulationState
from .stages import Stage

_FAR = 10  # No spare point lies so many times the extent of a query's points away.


@pytree
class BufferState:
    """The machine's state, and the points that are out or have come back."""

    machine: MachineState
    query: Integer = saved("buffer/query")  # the index of the phase's query on offer
    since: Integer = saved("buffer/since")  # the clock's step when it was first offered
    # Its points and what is known of them. For a population, those told, newest first.
    rows: Archive = saved("buffer/rows")
    needed: Values = saved("buffer/needed")  # the rows that are worth an evaluation
    missing: Values = saved("buffer/missing")  # those of them that have not come back
    others: Integer = saved("buffer/others")  # the points told that have no row
    leader: Archive = saved("buffer/leader")  # the best of those, if it may lead
    # The range of this phase's points along each axis; None if no phase needs its own points.
    extent: Vector | None = saved("buffer/extent")
    # The population's draws, or None where they are large and cheap to make again.
    normals: Points | None = saved("offer/normals")


class _Told(NamedTuple):
    """The points of one tell."""

    points: Points  # as they came, where `archive` has 0 for what is not finite
    archive: Archive


@pytree
class Buffer(Rule[BufferState]):
    """The machine as a rule whose asks have one size, and whose tells may hold anything."""

    machine: Machine
    ask_size: int = static()
    context: Context = static()

    @property
    def size(self) -> int:
        return self.ask_size

    @property
    def family(self) -> str:  # type: ignore[override]
        return self.machine.family

    @property
    def _longest_query(self) -> int:
        """The most rows that a phase which needs its own points asks for, or 0."""
        phases = (phase for phase in self.machine.phases if phase.needs_own_points)
        return max(
            (query.size for phase in phases for query in phase.queries), default=0
        )

    def begin(self, clock: Clock, x0: Vector) -> tuple[BufferState, Flag]:
        machine, is_valid = self.machine.begin(clock, x0)
        capacity = max(self.machine.size, self._longest_query)
        rows, none = self._blank(capacity, x0), np.zeros((capacity, 1), bool)
        normals, count = None, 0 * machine.schedule.spent
        has_population = Stage.POPULATION in self.machine.schedule.stages
        if has_population and isinstance(machine.population.run.shape, shape.Full):
            normals = xp.zeros_like(self._draw_normals(machine, clock))
        state = BufferState(
            machine=machine,
            query=count,
            since=count,
            rows=rows,
            needed=none,
            missing=none,
            others=count,
            leader=self._blank(1, x0),
            extent=0 * x0 if self._longest_query else None,
            normals=normals,
        )
        return self._reset(state, clock), is_valid

    def draw(self, state: BufferState, clock: Clock, rows: Indices) -> Draws:
        def offer(stage: Stage, _: Points) -> Points:
            phase = self.machine.phase(stage)
            if stage == Stage.POPULATION:
                return self._ask_population(state, clock, rows)
            if phase.needs_own_points:
                return self._ask_query(state, clock, rows)
            own = state.machine.of(stage)
            points = phase.draw(own, clock, rows).points
            if not (phase.reads_residuals and self.context.skips_nan):
                return points
            return lanes.where_rows(phase.needs(own), points, np.nan)

        x = state.machine.schedule.handover.x
        blank = xp.broadcast_to(x, (len(rows), *x.shape))
        return Draws(self.machine.in_phase(state.machine, offer, blank))

    def shared_keys(self, state: BufferState, clock: Clock, rows: Indices) -> Indices:
        phase = self.machine.phase(Stage(state.machine.schedule.stage.item()))
        if phase.needs_own_points:
            rows = rows + ((clock.step - state.since) * self.size).item()
        return rows - phase.key_rows(rows)

    def asks_ready(self, state: BufferState) -> int:
        stage, points = Stage(state.machine.schedule.stage.item()), self.size
        if stage == Stage.POPULATION:
            points = self.machine.size - state.others.item()
        elif self.machine.phase(stage).needs_own_points:
            points = int(np.count_nonzero(state.missing))
        return max(-(-points // self.size), 1) if self.context.skips_nan else 1

    def learn(self, state: BufferState, clock: Clock, cloud: Cloud) -> BufferState:
        told = _Told(cloud.points(), Archive.of(cloud.points(), cloud.outcome))
        count = len(told.points)

        def learn(stage: Stage, state: BufferState) -> BufferState:
            phase = self.machine.phase(stage)
            if stage == Stage.POPULATION:
                return self._tell_population(state, clock, told.archive)
            if phase.needs_own_points:
                return self._tell_query(stage, state, clock, told)
            own = phase.learn(state.machine.of(stage), clock, cloud)
            return replace(
                state, machine=self.machine.update_phase(stage, state.machine, own)
            )

        state = self.machine.in_phase(state.machine, learn, state)
        has_ended = state.machine.schedule.end != End.NOT_YET.value
        state = replace(
            state, machine=self.machine.advance(state.machine, clock, count)
        )
        if self.machine.schedule.restarts is None:
            return state
        return lanes.if_any(has_ended, lambda state: self._reset(state, clock), state)

    def report(self, state: BufferState) -> Report:
        return self.machine.report(state.machine)

    def moved_to(self, state: BufferState, x: Vector) -> BufferState:
        shift = x - self.report(state).estimate
        leader = replace(state.leader, points=state.leader.points + shift[None])
        state = replace(state, machine=self.machine.moved_to(state.machine, x))
        return self._with_population(
            replace(state, leader=leader), state.machine.population
        )

    def warm_start(self, state: BufferState, clock: Clock, cloud: Cloud) -> BufferState:
        machine = self.machine.warm_start(state.machine, clock, cloud)
        return self._reset(replace(state, machine=machine), clock)

    def retested(
        self, state: BufferState, clock: Clock, x: Vector, values: Values
    ) -> BufferState:
        machine = self.machine.retested(state.machine, clock, x, values)
        if machine is state.machine:
            return state
        return self._reset(replace(state, machine=machine), clock)

    def _blank(self, count: int, like: Vector) -> Archive:
        """An empty archive of so many places."""
        return Archive.empty(count, like, self.machine.schedule.domain.counts.rows)

    def _reset(self, state: BufferState, clock: Clock) -> BufferState:
        """The buffer emptied, with the first offer of the phase that has just started."""

        def offer(stage: Stage, state: BufferState) -> BufferState:
            if stage == Stage.POPULATION:
                return self._offer_population(state, clock)
            if self.machine.phase(stage).needs_own_points:
                return self._offer_query(stage, 0, state, clock)
            return state

        x = state.machine.schedule.handover.x
        empty = replace(
            state,
            rows=self._blank(len(state.needed), x),
            others=0 * state.others,
            leader=self._blank(1, x),
            extent=None if state.extent is None else xp.zeros_like(x),
        )
        return self.machine.in_phase(state.machine, offer, varying_like(empty, state))

    # Phases that need their own points.

    def _offer_query(
        self, stage: Stage, index: int, state: BufferState, clock: Clock
    ) -> BufferState:
        """The buffer with the points of the phase's query number `index` on offer."""
        query, own = self.machine.phase(stage).queries[index], state.machine.of(stage)
        capacity, zero = len(state.needed), 0 * state.query
        points = query.draw(own, clock, xp.arange(query.size, zero)).points
        points = xp.where(xp.isfinite(points), points, state.rows.points[:1])
        places = np.arange(capacity)
        rows = np.minimum(places, query.size - 1)
        needed = query.needs(own)[rows] & (places == rows)[:, None]
        return replace(
            state,
            query=zero + index,
            since=zero + clock.step,
            rows=replace(self._blank(capacity, points[0]), points=points[rows]),
            needed=needed,
            missing=needed,
            others=zero,
            extent=xp.maximum(state.extent, xp.ptp(points)),
        )

    def _ask_query(self, state: BufferState, clock: Clock, rows: Indices) -> Points:
        """Those rows of an ask from the query on offer.

        Where the query has no point left, a row is a spare one, at random near by; or NaN if
        the caller skips those.
        """
        wanted, places, points = state.missing, rows[:, None], state.rows.points
        if self.context.runs_ahead:
            wanted = state.needed
            places = places + (clock.step - state.since) * self.size
        wanted = wanted[: self._longest_query]
        chosen = wanted[None] & (xp.cumsum(wanted, axis=0)[None] == places[:, None] + 1)
        own, has_own = lanes.pick(points, chosen.argmax(axis=1)), chosen.any(axis=1)

        def with_spares(own: Points) -> Points:
            spare: Any = np.nan
            if not self.context.skips_nan:
                normals = sampling.normal(
                    clock.stream, clock.step, rows, points.shape[1]
                )
                spare = points[:1] + xp.ptp(points) * normals / 2
                spare = self.machine.schedule.domain.nearest(spare)
            return xp.where(has_own[:, None], own, spare)

        return lanes.where_due(~has_own.all(axis=0), with_spares, own)

    def _tell_query(
        self, stage: Stage, state: BufferState, clock: Clock, told: _Told
    ) -> BufferState:
        """Stores the values, and lets the phase learn if that completes its query."""
        state = self._store_values(state, told)
        queries = self.machine.phase(stage).queries
        is_complete, now = ~state.missing.any(axis=0), state.query
        for index, query in enumerate(queries):

            def learn(
                state: BufferState, index: int = index, query: Query = query
            ) -> BufferState:
                rows = state.rows.rows(slice(query.size))
                cloud = Stored(
                    Draws(rows.points), rows.outcome.where(state.needed[: query.size])
                )
                own = query.learn(state.machine.of(stage), clock, cloud)
                state = replace(
                    state, machine=self.machine.update_phase(stage, state.machine, own)
                )
                return self._offer_query(
                    stage, (index + 1) % len(queries), state, clock
                )

            state = lanes.if_any(is_complete & (now == index), learn, state)
        return (
            self._adopt_leader(stage, state) if self.context.tells_any_points else state
        )

    def _store_values(self, state: BufferState, told: _Told) -> BufferState:
        """Stores each value in the row of its point. Any other point may become the leader."""
        points, resolution = state.rows.points, self.machine.schedule.domain.resolution
        most = self._longest_query  # The other rows are there for a large population.
        own = matching.rows_among(
            told.points, points[:most], resolution, state.missing[:most]
        )
        pairs = own[:, None] == np.arange(len(points))[:, None]
        is_back, is_other, sources = pairs.any(axis=0), own < 0, pairs.argmax(axis=0)

        def store(new: Array, old: Array) -> Array:
            return lanes.where_rows(is_back, lanes.pick(new, sources), old)

        outcome = jax.tree.map(store, told.archive.outcome, state.rows.outcome)
        state = replace(
            state,
            rows=Archive(points, outcome.values, outcome.constraints),
            missing=state.missing & ~is_back,
            others=state.others + xp.count(is_other),
        )
        if not self.context.tells_any_points:
            return state
        others = Archive.of(told.points, told.archive.outcome.where(is_other))
        return replace(state, leader=state.leader.best_with(others))

    def _adopt_leader(self, stage: Stage, state: BufferState) -> BufferState:
        """Lets a better point from elsewhere stand in for the phase's own.

        One from near by takes over once the phase ends, since spare points are often a little
        better. One from far away ends the phase at once. So does the loss of its own points.
        """
        own = state.machine.of(stage)
        end, here, nu = self.machine.phase(stage).finding(own)
        there = here.at_point(state.leader)
        leads = is_better(there, here, MARGIN * here.rounding_error) & (
            stage != Stage.PAIRS
        )
        leads = leads & (there.value < state.machine.schedule.goal.value)
        reach = _FAR * cast(Array, state.extent)
        is_far = (xp.abs(there.x - state.rows.points[0]) > reach).any(axis=0)
        starts_afresh = is_far & (here.value < np.inf) | (end == End.CONVERGED.value)
        end = xp.where(
            state.others > matching.PATIENCE * self.size, End.ROUGH.value, end
        )
        end = xp.where(leads & starts_afresh, End.STUCK.value, end)
        finding = Finding(end, lanes.select(leads, there, here), nu)
        return replace(state, machine=state.machine.with_phase(stage, own, finding))

    # The population.

    def _draw_normals(self, machine: MachineState, clock: Clock) -> Points:
        """The standard normal draws of a whole population."""
        rows = xp.arange(self.machine.size, machine.schedule.end)
        return self.machine.generations.normals(machine.population, clock, rows)

    def _normals(self, state: BufferState, clock: Clock) -> Points:
        """The draws of the population that is on offer."""
        if state.normals is not None:
            return state.normals
        return self._draw_normals(state.machine, replace(clock, step=state.since))

    def _offer_population(self, state: BufferState, clock: Clock) -> BufferState:
        """The buffer with the draws of a new population on offer."""
        normals = (
            None if state.normals is None else self._draw_normals(state.machine, clock)
        )
        return replace(state, since=0 * state.since + clock.step, normals=normals)

    def _ask_population(
        self, state: BufferState, clock: Clock, rows: Indices
    ) -> Points:
        """Those rows of an ask, from the population. Asks that run ahead get further draws."""
        generations, own = self.machine.generations, state.machine.population
        places = (clock.step - state.since) * self.size + rows[:, None]
        size = generations.size
        normals = lanes.pick(self._normals(state, clock), xp.minimum(places, size - 1))

        def with_further(normals: Points) -> Points:
            further = generations.further_normals(own, clock, rows)
            return xp.where((places < size)[:, None], normals, further)

        normals = lanes.where_due((places >= size).any(axis=0), with_further, normals)
        points = generations.place(own, normals).points
        # A driver skips NaN at no cost, so a run that had overflowed would never end.
        return xp.where(xp.isnan(points), own.handover.x, points)

    def _tell_population(
        self, state: BufferState, clock: Clock, told: Archive
    ) -> BufferState:
        """Collects points for the population, which learns whenever it has enough."""
        size = self.machine.size
        if len(told.values) >= size:
            return self._learn_population(state, clock, told)

        def complete(state: BufferState) -> BufferState:
            latest = state.rows.rows(slice(size - 1, None, -1))
            blank = self._blank(1, state.leader.points[0])
            state = replace(state, others=0 * state.others, leader=blank)
            return self._learn_population(state, clock, latest)

        def take(index: Any, state: BufferState) -> BufferState:
            one = jax.tree.map(lambda x: xp.of(index).asarray(x)[index][None], told)
            state = replace(
                state,
                rows=state.rows.push(one),
                others=state.others + 1,
                leader=state.leader.best_with(one),
            )
            # A caller's failure must not move the estimate, so it cannot end a population,
            # unless the only value would be lost. That one is the estimate already.
            usable = state.rows.outcome.is_informative()[:size]
            may_end = (
                usable[0]
                | ~usable[:-1].any(axis=0)
                | (not self.context.tells_any_points)
            )
            is_due = (state.others >= size) & may_end
            return lanes.if_any(is_due, complete, state)

        state = xp.fori_loop(len(told.values), take, varying_like(state, state, told))
        return self._with_population(state, state.machine.population)

    def _learn_population(
        self, state: BufferState, clock: Clock, told: Archive
    ) -> BufferState:
        """Lets the population learn from those points, and offers its next draws."""
        generations, own = self.machine.generations, state.machine.population
        offered = generations.place(own, self._normals(state, clock))
        own = generations.absorb(own, clock, told.cloud, offered)
        return self._offer_population(self._with_population(state, own), clock)

    def _with_population(self, state: BufferState, own: PopulationState) -> BufferState:
        """The buffer with the population's state `own`.

        A waiting point that beats all before it stands in as the estimate until its
        population ends.
        """
        found = self.machine.generations.finding(own)
        there = found.handover.at_point(state.leader)
        leads = (there.violation == 0) & (there.value < own.run.stagnation.best)
        leads = (
            leads & is_better(there, found.handover) & (found.end == End.NOT_YET.value)
        )
        found = found._replace(handover=lanes.select(leads, there, found.handover))
        return replace(
            state, machine=state.machine.with_phase(Stage.POPULATION, own, found)
        )
