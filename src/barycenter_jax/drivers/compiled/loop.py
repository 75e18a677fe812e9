"""The one compiled loop: it runs a tile of searches, in lanes, to the end of a phase."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import interrupts, lanes, meshes, progress, sizes
from barycenter_jax.base.interrupts import Alarm
from barycenter_jax.base.pytrees import pytree, select, static
from barycenter_jax.methods import cloud as clouds
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.protocol import Beat, Clock, Report, Rule
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.objective import Objective
from barycenter_jax.problem.returns import over_rows
from barycenter_jax.search.record import Batch, Record
from barycenter_jax.search.result import Result, Rows
from barycenter_jax.status import Status


class Plan(NamedTuple):
    """The options that decide what is compiled."""

    history: int  # its length, or 0
    population_mesh: Mesh | None = None
    searches: int = 1  # how many report to the progress bar
    block: int = 1  # generations between two checks for the end
    unroll: int = 1


@pytree
class Problem:
    """Everything about a search, on flat vectors."""

    rule: Rule
    objective: Objective
    domain: Domain
    x0: jax.Array
    words: jax.Array
    budget: jax.Array  # of the search
    max_evals: jax.Array  # of the search and its error bars
    target: jax.Array
    loss: Loss | None  # if there are to be error bars
    ticket: jax.Array | None  # of the progress bar; negative in a lane that only pads
    plan: Plan = static()


class Books(NamedTuple):
    """What a search has paid for."""

    record: Record
    history: Rows | None
    is_valid: jax.Array
    ticks: jax.Array  # that the progress bar has been given


class _Carry(NamedTuple):
    step: jax.Array
    state: Any
    books: Books


class Leg(NamedTuple):
    """A phase, or a whole rule, as the loop runs it."""

    part: Any  # it has `beats` and `is_running`
    clock: Clock
    estimate: Callable[[Any], jax.Array]  # that of the search, from the part's state
    due: Any = True  # the lanes that it is for


class Loop:
    """The parts of the loop, for one problem in lanes."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(problem))
        self.given, words = (
            jnp.broadcast_to(x, (len(x), self.lanes))
            for x in (problem.x0, problem.words)
        )
        self.clock, self.x0 = Clock.of(words), problem.domain.nearest(self.given)
        self.objective_stream = sampling.stream(words, sampling.OBJECTIVE)

    def evaluate(self, points: jax.Array, indices: jax.Array) -> Outcome:
        """The outcome at (rows, d, lanes), which are the evaluations `indices`."""

        def one(x: jax.Array, index: jax.Array) -> Outcome:
            words = sampling.fresh_key(self.objective_stream, index)
            return lanes.each(Objective.__call__, self.problem.objective, x, words)

        if len(points) > 1 and self._is_wide:
            outcome = jax.lax.map(lambda row: one(*row), (points, indices))
        else:
            outcome = over_rows(one, points, indices)
        return outcome.astype(jnp.result_type(*jax.tree.leaves(outcome)))

    @property
    def _is_wide(self) -> bool:
        """Whether one point in each lane is work enough. More would leave a CPU's cache."""
        size = sizes.of(self.problem.plan.population_mesh)
        row = self.lanes * self.problem.objective.cost.bytes
        return self.lanes >= size.fewest_lanes // 4 and row >= size.row_bytes

    def unknown(self, rows: int) -> Outcome:
        """The outcome of so many points that were not evaluated."""
        objective = self.problem.objective
        shapes = (rows, self.lanes), (rows, objective.counts.rows, self.lanes)
        values, constraints = (jnp.full(s, jnp.nan, objective.dtype) for s in shapes)
        blank = Outcome(values, constraints if objective.counts.rows else None)
        return meshes.varying_like(blank, self.problem)

    def books(self, is_valid: jax.Array) -> Books:
        """Empty ones. `is_valid` speaks of the method's settings."""
        problem, history = self.problem, None
        is_valid &= problem.domain.admits(self.given) & (problem.budget >= 1)
        constrained = bool(problem.objective.counts.rows)
        x0 = jnp.where(is_valid, self.x0, self.given)
        record = Record.begin(x0, problem.objective.dtype, constrained)
        if length := problem.plan.history:
            values = self.unknown(length).values
            points = jnp.full((length, *x0.shape), jnp.nan, x0.dtype)
            history = Rows(values, points, points, values if constrained else None)
        return meshes.varying_like(
            Books(record, history, is_valid, record.nfev), problem
        )

    def wants_more(self, books: Books) -> jax.Array:
        return books.is_valid & (books.record.score() > self.problem.target)

    def room(self, books: Books, is_running: jax.Array) -> jax.Array:
        """For each search, how many more test points count. It is 0 once it has ended."""
        room = books.record.room(self.problem.budget)
        return jnp.where(is_running & self.wants_more(books), room, 0)

    def run(
        self, leg: Leg, state: Any, books: Books, alarm: Alarm | None
    ) -> tuple[Any, Books, Alarm | None]:
        """Until the part has ended, or the search has, in every lane that is due."""

        def goes_on(carry: _Carry) -> jax.Array:
            return (
                self.room(carry.books, leg.due & leg.part.is_running(carry.state)) > 0
            ).any()

        (_, state, books), alarm = interrupts.while_loop(
            goes_on, lambda c: self._turn(leg, c), self._first(state, books), alarm
        )
        return state, _with_history_moved(books, 0, -1), alarm

    def once(self, leg: Leg, state: Any, books: Books) -> tuple[Any, Books]:
        """One round."""
        carry = self._first(state, books)
        for beat in leg.part.beats:
            carry = self._beat(leg, beat, carry, None)
        return carry.state, _with_history_moved(carry.books, 0, -1)

    def _first(self, state: Any, books: Books) -> _Carry:
        first = _Carry(jnp.int32(0), state, _with_history_moved(books, -1, 0))
        return meshes.varying_like(first, self.problem)

    def finish(self, report: Report, books: Books) -> Result:
        """Spends the last evaluation on the estimate, and gives the verdict."""
        record, due = books.record, self.wants_more(books)
        estimate = lanes.materialize(
            jnp.where(books.is_valid, report.estimate, self.given)
        )

        def evaluated(_: Any) -> Outcome:
            return self.evaluate(estimate[None], record.nfev[None])

        is_watched = self.problem.objective.is_watched
        outcome = (
            lanes.if_any(due, evaluated, self.unknown(1))
            if is_watched
            else evaluated(0)
        )
        batch, history = Batch(outcome, due[None], lambda _: estimate), None
        if books.history is not None:
            last = due & (
                jnp.arange(self.problem.plan.history)[:, None] == record.nfev[None]
            )
            history = jax.tree.map(
                lambda old, new: jnp.where(
                    last if old.ndim == 2 else last[:, None], new, old
                ),
                books.history,
                batch.rows(estimate[None], estimate),
            ).as_history()
        status = jnp.where(books.is_valid, report.status, Status.INVALID_INPUT.value)
        self._ticked(books, 1.0)
        report = report._replace(estimate=estimate, status=status)
        return record.booked(batch).result(report, self.problem.target, history)

    def _turn(self, leg: Leg, carry: _Carry) -> _Carry:
        """All that lies between two checks for the end: a block of rounds."""
        plan, beats, ahead = self.problem.plan, leg.part.beats, None

        def one_round(carry: _Carry, ahead: Any) -> tuple[_Carry, None]:
            for beat in beats:
                carry = self._beat(leg, beat, carry, ahead)
            return carry, None

        if plan.block == 1:
            carry = one_round(carry, None)[0]
        else:
            if plan.population_mesh is None:  # Their draws are made at once.
                steps = carry.step + jnp.arange(plan.block, dtype=carry.step.dtype)
                ahead = jax.vmap(
                    lambda step: beats[0].foresee(leg.clock.advanced(step))
                )(steps)
            carry = jax.lax.scan(
                one_round, carry, ahead, plan.block, unroll=plan.unroll
            )[0]
        share = jnp.minimum(carry.books.record.nfev / self.problem.budget, 0.99)
        return carry._replace(books=self._ticked(carry.books, share))

    def _beat(self, leg: Leg, beat: Beat, carry: _Carry, ahead: Any) -> _Carry:
        step, old, books = carry
        room = self.room(books, leg.due & leg.part.is_running(old))
        clock = replace(leg.clock, step=step, ahead=ahead)
        cloud = self._population(beat, old, clock, books.record.nfev, room.max())
        rows = jnp.arange(beat.size)[:, None]
        batch = Batch(cloud.outcome, rows < room[None], lambda row: _point(cloud, row))

        is_whole = lanes.shared(room >= beat.size)[None]
        told = batch.counted if beat.learns_from_part else is_whole
        outcome = cloud.outcome.where(told) if beat.ignores_failures else cloud.outcome
        state = beat.learn(
            old, clock.advanced(), cloud._replace(outcome=outcome.astype(self.x0.dtype))
        )
        state = state if beat.ignores_failures else select(told[0], state, old)

        history = books.history
        if history is not None:
            places = jnp.where(
                batch.counted, books.record.nfev + rows, self.problem.plan.history
            )
            index = jnp.arange(self.lanes)[:, None], places.T
            history = jax.tree.map(
                lambda old, new: old.at[index].set(
                    jnp.moveaxis(new, -1, 0), mode="drop"
                ),
                history,
                batch.rows(cloud.points(), leg.estimate(state)),
            )
        books = books._replace(record=books.record.booked(batch), history=history)
        return _Carry(step + 1, state, books)

    def _population(
        self, beat: Beat, state: Any, clock: Clock, done: jax.Array, room: jax.Array
    ) -> clouds.Stored | clouds.Streamed:
        """Draws and evaluates a beat's points. If calls can be seen, only as many as count."""

        def whole(points: jax.Array, rows: jax.Array) -> Outcome:
            return self.evaluate(points, done + rows[:, None])

        def part(points: jax.Array, rows: jax.Array) -> Outcome:
            def one(row: jax.Array, outcome: Outcome) -> Outcome:
                new = whole(points[row][None], rows[row][None])
                return jax.tree.map(
                    lambda all_, x: all_.at[row].set(x[0]), outcome, new
                )

            return jax.lax.fori_loop(
                0, jnp.sum(rows < room), one, self.unknown(len(rows))
            )

        def either(points: jax.Array, rows: jax.Array) -> Outcome:
            return jax.lax.cond(room >= beat.size, whole, part, points, rows)

        plan, mesh = self.problem.plan, self.problem.plan.population_mesh
        is_exact = (
            self.problem.objective.is_watched and beat.size > 1 and plan.block == 1
        )
        return clouds.evaluate(
            lambda rows: beat.draw(state, clock, rows),
            either if is_exact else whole,
            clouds.Split.of(beat.size, beat.size, meshes.size(mesh), meshes.axes(mesh)),
        )

    def _ticked(self, books: Books, share: Any) -> Books:
        """Moves the progress bar on to that share of each search."""
        ticket, plan = self.problem.ticket, self.problem.plan
        if ticket is None:
            return books
        now = jnp.where(ticket < 0, 0, share * progress.TICKS).astype(jnp.int32)
        now = jnp.maximum(now, books.ticks)
        total = plan.searches * meshes.size(plan.population_mesh)
        progress.report(ticket.max(), jnp.sum(now - books.ticks), weight=1, total=total)
        return books._replace(ticks=now)


def _with_history_moved(books: Books, source: int, to: int) -> Books:
    """A row is written at each search's own count, which is quick if searches lead."""
    history = jax.tree.map(lambda x: jnp.moveaxis(x, source, to), books.history)
    return books._replace(history=history)


def _point(cloud: clouds.Cloud, row: jax.Array) -> jax.Array:
    """Each lane's point in that row, bit for bit, on whichever device it is."""
    count = len(cloud.outcome.values)
    if count == 1:
        return cloud.points()[0]

    def pick(draws: clouds.Draws, chosen: jax.Array) -> jax.Array:
        return lanes.total(jnp.where(chosen[:, None], draws.points, 0))

    return cloud.fold(pick, jnp.arange(count)[:, None] == row[None], False)


def run_whole(problem: Problem, alarm: Alarm | None) -> tuple[Result, Alarm | None]:
    """Runs a rule from its start to its end. Every leaf ends in a lane axis."""
    loop, rule = Loop(problem), problem.rule
    state, is_valid = rule.begin(loop.clock, loop.x0)
    leg = Leg(rule, loop.clock, lambda state: rule.report(state).estimate)
    state, books, alarm = loop.run(leg, state, loop.books(is_valid), alarm)
    return loop.finish(rule.report(state), books), alarm
