"""The order in which a batch of searches goes through its phases, for both runners.

Each search waits for a phase, or for the schedule. Those that wait for the same phase are
gathered into tiles. A tile does not wait for its slowest searches: they keep their state, and
join another tile. So the time of a batch follows the evaluations that count.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from barycenter_jax.base import kernels, lanes, meshes, sizes, xp
from barycenter_jax.base.bundles import Bundle
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Flag, Integer
from barycenter_jax.methods.adaptive.machine import Machine
from barycenter_jax.methods.adaptive.noisy.schedule import NoisySchedule
from barycenter_jax.methods.adaptive.schedule import ScheduleState
from barycenter_jax.methods.adaptive.stages import Stage
from barycenter_jax.methods.phase import End, Handover
from barycenter_jax.methods.protocol import Report
from barycenter_jax.methods.repeats import Repeats, RepeatsState
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status

from . import errors
from .tile import Part, Runner, Running, Tally, Tile

# What a search may wait for, beside a stage.
_SCHEDULE, _NOTHING, _MEASUREMENT = -1, -2, -3
_REPEATS = Repeats(8)


class _Search(NamedTuple):
    """All of a search but the state of its phase."""

    schedule: ScheduleState
    tally: Tally
    step: Integer  # the step of its phase's clock


class Searches(NamedTuple):
    """The state of a batch. Every leaf leads with searches, or inside a tile ends in lanes."""

    waits_for: Integer  # a stage, `_SCHEDULE` or `_NOTHING`
    search: Bundle  # a `_Search`
    # For each stage, the state of its phase, or None where tiles run it to its end.
    phases: dict[Stage, Bundle | None]


def run(runner: Runner) -> Result:
    """Runs every search from its start to its end, and measures its errors."""
    if not isinstance(runner.problem.rule, Machine):
        return errors.measure(runner, _run_rule(runner), None)
    if runner.problem.layout.is_outline:
        return finish(runner, begin(runner))
    stages = runner.problem.rule.schedule.stages
    tasks = {s.value: functools.partial(advance, runner, s) for s in stages}
    if isinstance(runner.problem.rule.schedule, NoisySchedule):
        tasks[_MEASUREMENT] = functools.partial(measure, runner)

    def turn(searches: Searches) -> Searches:
        """Runs the earliest phase that has a crowd waiting, or else the earliest of all.

        Short phases come first, so that the long populations run in full tiles.
        """
        queues = xp.count(searches.waits_for[:, None] == np.array(list(tasks)))
        urgency = xp.minimum(queues, 1) + (queues >= sizes.of().crowd)
        return plan(runner, xp.switch(urgency.argmax(), list(tasks.values()), searches))

    first = meshes.varying_like(begin(runner), runner.problem)
    return finish(
        runner, xp.while_loop(lambda s: (s.waits_for != _NOTHING).any(), turn, first)
    )


def _machine(holder: Tile | Runner) -> Machine:
    return cast(Machine, holder.problem.rule)


def _may_pause(holder: Tile | Runner, stage: Stage) -> bool:
    """Whether the stage's phase may stop for a measurement, and go on later."""
    schedule = _machine(holder).schedule
    is_noisy = isinstance(schedule, NoisySchedule) and stage == schedule.noisy_stage
    return is_noisy and holder.problem.layout.end_apart


def _is_left_running(runner: Runner, stage: Stage) -> bool:
    """Whether a tile may end before the stage's phase has, so that its state must be kept."""
    machine = _machine(runner)
    end_apart = len(machine.phases) > 1 or stage == Stage.RESIDUALS
    end_apart = end_apart or runner.problem.layout.end_apart
    share_left = end_apart and runner.share_left(machine.phase(stage).queries)
    return bool(share_left) or _may_pause(runner, stage)


def _next_stage(tile: Tile, search: _Search) -> Integer:
    """The stage that each search waits for, unless it has paused or ended."""
    schedule, record = _machine(tile).schedule, search.tally.record
    is_running = schedule.status(search.schedule) == Status.RUNNING.value
    if record.doubt is not None:
        noise = schedule.noise(search.schedule)
        is_running = is_running & ~record.is_promising(noise, tile.problem.target)
    return xp.where(
        tile.evals_left(search.tally, is_running) > 0,
        search.schedule.stage,
        _NOTHING if record.doubt is None else _MEASUREMENT,
    )


def begin(runner: Runner) -> Searches:
    """The searches before their first evaluation."""

    def task(tile: Tile, _: None) -> Searches:
        machine, problem = _machine(tile), tile.problem
        schedule, is_valid = machine.schedule.begin(problem.domain.nearest(problem.x0))
        search = _at_start(
            tile, schedule, tile.tally(is_valid, machine.schedule.noise(schedule))
        )

        def blank(stage: Stage) -> Bundle | None:
            phase = machine.phase(stage)
            if phase.is_short or not _is_left_running(runner, stage):
                return None
            state = machine.start(stage, schedule, tile.clock)
            return jax.tree.map(xp.zeros_like, Bundle.of(state, tile.lanes))

        phases = {stage: blank(stage) for stage in machine.schedule.stages}
        return Searches(
            _next_stage(tile, search), Bundle.of(search, tile.lanes), phases
        )

    return runner.map(task, ())


def advance(runner: Runner, stage: Stage, searches: Searches) -> Searches:
    """Runs the phase of that stage, for the searches that wait for it."""
    queries = _machine(runner).phase(stage).queries

    def task(tile: Tile, old: tuple[Integer, Bundle, Bundle | None]) -> Any:
        search, packed, machine = old[1].unpack(), old[2], _machine(tile)
        phase, clock = machine.phase(stage), tile.clock.branch(search.schedule.phases)

        def report(state: Any) -> Report:
            now = search.schedule.with_finding(phase.finding(state))
            return machine.schedule.report(now, 1)

        part = Part(
            phase,
            clock,
            lambda state: report(state).estimate,
            lambda state: report(state).noise,
            _may_pause(tile, stage),
        )

        now = Running(
            machine.start(stage, search.schedule, clock), clock.step, search.tally
        )
        if packed is not None:
            state = lanes.select(search.step == 0, now.state, packed.unpack())
            now = Running(state, search.step, search.tally)
        share_left = 0 if packed is None else runner.share_left(queries)
        now = tile.run(part, kernels.fused(now), share_left)

        spent = now.tally.record.nfev - search.tally.record.nfev
        schedule = search.schedule.with_finding(phase.finding(now.state), spent)
        schedule = kernels.fused(schedule, (search, now))
        search = _Search(schedule, now.tally, now.step + 0 * spent)
        waits_for = xp.where(
            schedule.end == End.NOT_YET.value, _next_stage(tile, search), _SCHEDULE
        )
        return (
            waits_for,
            Bundle.of(search, tile.lanes),
            packed and Bundle.of(now.state, tile.lanes),
        )

    old = searches.waits_for, searches.search, searches.phases[stage]
    waits_for, search, state = runner.update(task, queries, old, old[0] == stage.value)
    return Searches(waits_for, search, searches.phases | {stage: state})


def plan(runner: Runner, searches: Searches) -> Searches:
    """Asks the schedule, for the searches whose phase has ended."""

    def task(tile: Tile, old: tuple[Integer, Bundle]) -> tuple[Integer, Bundle]:
        search = old[1].unpack()
        ended = replace(search.schedule, end=xp.where(tile.due, search.schedule.end, 0))
        schedule = _machine(tile).schedule.next(ended, tile.clock)
        search = _at_start(tile, kernels.fused(schedule, search), search.tally)
        return _next_stage(tile, search), Bundle.of(search, tile.lanes)

    due = searches.waits_for == _SCHEDULE
    waits_for, search = runner.update(task, (), searches[:2], due)
    return Searches(waits_for, search, searches.phases)


def _at_start(tile: Tile, schedule: ScheduleState, tally: Tally) -> _Search:
    """A search whose next phase has yet to start."""
    record = tally.record.under(_machine(tile).schedule.noise(schedule))
    return _Search(schedule, tally._replace(record=record), xp.zeros_like(record.nfev))


def measure(runner: Runner, searches: Searches) -> Searches:
    """Evaluates the answers afresh. A search goes on if they show noise or miss a target."""

    def task(tile: Tile, old: tuple[Integer, Bundle]) -> tuple[Integer, Bundle]:
        search, problem = old[1].unpack(), tile.problem
        schedule = cast(NoisySchedule, _machine(tile).schedule)
        before = search.tally.record
        estimate = schedule.report(search.schedule, 1).estimate
        x, count = before.owed(estimate, problem.budget, problem.target)
        first = RepeatsState.of(x, count, problem.objective.counts.rows)
        part: Part = Part(_REPEATS, tile.clock, lambda _: estimate, searches=False)
        found, _, tally = tile.run(part, Running(first, tile.clock.step, search.tally))

        earlier = xp.where((x == before.x).all(axis=0), before.value, np.nan)
        later = schedule.retested(
            search.schedule, x, found.extremes(earlier.astype(x.dtype))
        )
        has_shown = later.is_noisy & ~search.schedule.is_noisy
        search = lanes.select(
            has_shown, _at_start(tile, later, tally), search._replace(tally=tally)
        )
        record = search.tally.record.measured(x, found.sample, schedule.noise(later))
        is_open = (found.sample.count[0] > 0) & (record.score() > problem.target)
        outcome = xp.where(is_open, found.sample.mean, np.nan)
        record = record.preferring(schedule.report(later, 1), outcome)
        search = search._replace(tally=tally._replace(record=record))
        stage = _next_stage(tile, search)
        stage = xp.where((stage == _MEASUREMENT) & ~has_shown, _NOTHING, stage)
        return stage, Bundle.of(search, tile.lanes)

    due = searches.waits_for == _MEASUREMENT
    waits_for, search = runner.update(task, (_REPEATS,), searches[:2], due)
    return Searches(waits_for, search, searches.phases)


def finish(runner: Runner, searches: Searches) -> Result:
    """The results, with their errors, once every search has ended."""

    def task(tile: Tile, bundle: Bundle) -> tuple[Result, Handover]:
        search = bundle.unpack()
        report = _machine(tile).schedule.report(search.schedule, 1)
        return tile.finish(report, search.tally), search.schedule.handover

    return errors.measure(runner, *runner.map(task, (), searches.search))


def _run_rule(runner: Runner) -> Result:
    """Runs every search of a method that has no phases, such as `classic`."""
    queries = runner.problem.rule.queries
    share_left = runner.share_left(queries) if runner.problem.layout.end_apart else 0

    def part_of(tile: Tile) -> Part:
        rule = tile.problem.rule
        return Part(rule, tile.clock, lambda state: rule.report(state).estimate)

    def first_state(tile: Tile) -> Running:
        rule, x0 = tile.problem.rule, tile.problem.domain.nearest(tile.problem.x0)
        state, is_valid = rule.begin(tile.clock, x0)
        return Running(state, tile.clock.step, tile.tally(is_valid))

    def result_of(tile: Tile, now: Running) -> Result:
        return tile.finish(tile.problem.rule.report(now.state), now.tally)

    if not share_left:
        return runner.map(
            lambda t, _: result_of(t, t.run(part_of(t), first_state(t))), queries
        )

    def packed(tile: Tile, now: Running) -> tuple[Flag, Bundle]:
        now = now._replace(step=now.step + 0 * now.tally.ticks)
        return tile.is_active(part_of(tile), now), Bundle.of(now, tile.lanes)

    def resume(tile: Tile, old: tuple[Flag, Bundle]) -> tuple[Flag, Bundle]:
        return packed(tile, tile.run(part_of(tile), old[1].unpack(), share_left))

    last = xp.while_loop(
        lambda old: old[0].any(),
        lambda old: runner.update(resume, queries, old, old[0]),
        meshes.varying_like(
            runner.map(lambda t, _: packed(t, first_state(t)), ()), runner.problem
        ),
    )
    return runner.map(lambda tile, now: result_of(tile, now.unpack()), (), last[1])
