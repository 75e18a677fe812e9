"""A search of several phases as a few small programs, each on the searches that need it.

Between two phases a search is only its course and its books. So the searches that wait for
one phase are gathered into full tiles, and those that have ended cost nothing.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from barycenter_jax.base import meshes
from barycenter_jax.base.bundles import Bundle
from barycenter_jax.base.interrupts import Alarm
from barycenter_jax.base.pytrees import select
from barycenter_jax.drivers.compiled.loop import Books, Leg, Loop, Problem
from barycenter_jax.drivers.compiled.tiles import Share
from barycenter_jax.methods.adaptive.machine import Machine
from barycenter_jax.methods.adaptive.phase import End
from barycenter_jax.methods.adaptive.schedule import Course, Stage
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status

_NONE = -1  # in place of the stage of a search that has ended


class _Between(NamedTuple):
    """A search between two phases."""

    course: Course
    books: Books
    end: jax.Array  # of a phase that the schedule has not yet heard of
    spent: jax.Array  # that phase's evaluations


class Searches(NamedTuple):
    """Every leaf leads with searches, or inside a tile ends in lanes."""

    waits_for: jax.Array  # a stage
    bundle: Bundle  # of a `_Between`


def _machine(problem: Problem) -> Machine:
    return cast(Machine, problem.rule)


def of(share: Share) -> tuple[Stage, ...]:
    return *_machine(share.problem).schedule.stages, Stage.RESTART


def _stage_or_none(loop: Loop, course: Course, books: Books) -> jax.Array:
    is_on = loop.room(books, course.status == Status.RUNNING.value) > 0
    return jnp.where(is_on, course.stage, _NONE)


def begin(share: Share) -> Searches:
    def task(problem: Problem, *_: Any) -> tuple[Searches, None]:
        loop, machine = Loop(problem), _machine(problem)
        course, is_valid = machine.schedule.begin(loop.x0)
        books, zero = loop.books(is_valid), jnp.zeros_like(course.stage)
        bundle = Bundle.of(_Between(course, books, zero, zero), loop.lanes)
        return Searches(_stage_or_none(loop, course, books), bundle), None

    return share.map(task, share.size)


def advance(stage: Stage, share: Share, searches: Searches) -> Searches:
    """Runs the phase of that stage to its end, for the searches that wait for it."""

    def task(problem: Problem, tile: Any, alarm: Alarm | None) -> tuple[Searches, Any]:
        ((waits_for, bundle), due), machine = tile, _machine(problem)
        old = bundle.opened()
        loop, phase, course = Loop(problem), machine.phase(stage), old.course
        clock = loop.clock.branched(course.phases)

        def estimate(state: Any) -> jax.Array:
            now = replace(course, handover=phase.finding(state).handover)
            return machine.schedule.report(now, 1).estimate

        first = phase.start(course.handover, clock)
        state, books, alarm = loop.run(
            Leg(phase, clock, estimate, due), first, old.books, alarm
        )
        end, handover, _ = phase.finding(state)
        new = _Between(
            replace(course, handover=select(due, handover, course.handover)),
            books,
            jnp.where(due, end, old.end),
            books.record.nfev - old.books.record.nfev,
        )
        return Searches(
            jnp.where(due, _NONE, waits_for), bundle.changed(old, new)
        ), alarm

    if stage == Stage.RESTART:
        return _restart(share, searches)
    share, width, alarm = share.planned(_machine(share.problem).phase(stage).beats)
    return share.update(task, width, searches, searches.waits_for == stage.value, alarm)


def _restart(share: Share, searches: Searches) -> Searches:
    def task(problem: Problem, tile: Searches, _: Any) -> tuple[Searches, None]:
        old, due = tile.bundle.opened(), tile.waits_for == Stage.RESTART.value
        course = _machine(problem).schedule.restarted(old.course, Loop(problem).clock)
        new = old._replace(course=select(due, course, old.course))
        waits_for = jnp.where(due, course.stage, tile.waits_for)
        return Searches(waits_for, tile.bundle.changed(old, new)), None

    return share.map(task, share.size, searches)


def plan(share: Share, searches: Searches) -> Searches:
    """Asks the schedule, for the searches whose phase has ended."""

    def task(problem: Problem, tile: Searches, _: Any) -> tuple[Searches, None]:
        old = tile.bundle.opened()
        due = old.end != End.NOT_YET.value
        course = _machine(problem).schedule.after(old.course, old.end, old.spent)
        new = old._replace(course=select(due, course, old.course), end=0 * old.end)
        stage = _stage_or_none(Loop(problem), course, old.books)
        waits_for = jnp.where(due, stage, tile.waits_for)
        return Searches(waits_for, tile.bundle.changed(old, new)), None

    return share.map(task, share.size, searches)


def following(share: Share, searches: Searches, last: Any) -> jax.Array:
    """The index of the first stage after the `last` that a search waits for, or -1."""
    numbers = jnp.array([stage.value for stage in of(share)], jnp.int32)
    count = len(numbers)
    delays = (jnp.arange(count, dtype=jnp.int32) - last - 1) % count
    delay = jnp.where(searches.waits_for[:, None] == numbers, delays, count).min()
    return jnp.where(delay < count, (last + 1 + delay) % count, _NONE)


def finish(share: Share, searches: Searches) -> Result:
    def task(problem: Problem, tile: Searches, _: Any) -> tuple[Result, None]:
        last = tile.bundle.opened()
        report = _machine(problem).schedule.report(last.course, 1)
        return Loop(problem).finish(report, last.books), None

    # One tile takes the compiler least time.
    fits = share.size * share.problem.objective.cost.bytes <= share.sizes.tile_bytes
    return share.map(task, share.size if fits else share.width(1), searches)


def run(share: Share) -> Result:
    """All of them as one program."""
    phases = [functools.partial(advance, stage, share) for stage in of(share)]

    def turn(carry: tuple[Searches, jax.Array]) -> tuple[Searches, jax.Array]:
        searches = plan(share, jax.lax.switch(carry[1], phases, carry[0]))
        return searches, following(share, searches, carry[1])

    searches = begin(share)
    first = meshes.varying_like(
        (searches, following(share, searches, -1)), share.problem
    )
    return finish(share, jax.lax.while_loop(lambda c: c[1] != _NONE, turn, first)[0])
