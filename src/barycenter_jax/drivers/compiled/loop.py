"""The one compiled loop: it runs a tile of searches, in lanes, to their ends."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import interrupts, lanes, meshes, progress
from barycenter_jax.base.interrupts import Alarm
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.methods import cloud as clouds
from barycenter_jax.methods.protocol import Clock, Rule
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
    searches: int = 1  # how many lanes report to the progress bar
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
    budget: jax.Array
    target: jax.Array
    ticket: jax.Array | None
    plan: Plan = static()


class _Carry(NamedTuple):
    step: jax.Array
    state: Any
    record: Record
    history: Rows | None
    ticks: jax.Array


class _Loop:
    """The parts of the loop, for one problem in lanes."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rule = problem, problem.rule
        self.lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(problem))
        given, words = (
            jnp.broadcast_to(x, (len(x), self.lanes))
            for x in (problem.x0, problem.words)
        )
        self.clock = Clock.of(words)
        self.objective_stream = sampling.stream(words, sampling.OBJECTIVE)
        mesh = problem.plan.population_mesh
        self.split = clouds.Split.of(
            self.rule.size, self.rule.size, meshes.size(mesh), meshes.axes(mesh)
        )
        x0 = problem.domain.nearest(given)
        self.state, valid = self.rule.begin(self.clock, x0)
        self.valid = valid & problem.domain.admits(given) & (problem.budget >= 1)
        self.x0 = jnp.where(self.valid, x0, given)
        # One comparison then tells whether a search is on: an invalid one never is.
        self.stop_at = jnp.where(self.valid, problem.target, jnp.inf)
        self.layout = jax.eval_shape(self.evaluate, x0[None], jnp.zeros(1, int))

    def evaluate(self, points: jax.Array, indices: jax.Array) -> Outcome:
        """The outcome at (rows, d, lanes), which are the evaluations `indices`."""

        def one(x: jax.Array, index: jax.Array) -> Outcome:
            words = sampling.fresh_key(self.objective_stream, index)
            return lanes.each(Objective.__call__, self.problem.objective, x, words)

        outcome = over_rows(one, points, indices)
        return outcome.astype(jnp.result_type(*jax.tree.leaves(outcome)))

    def unknown(self, rows: int) -> Outcome:
        """The outcome of so many points that were not evaluated."""
        blank = jax.tree.map(
            lambda x: jnp.full((rows, *x.shape[1:]), jnp.nan, x.dtype), self.layout
        )
        return meshes.varying_like(blank, self.problem)

    def first(self) -> _Carry:
        constrained = self.layout.constraints is not None
        record = Record.begin(self.x0, self.layout.values.dtype, constrained)
        history = None
        if length := self.problem.plan.history:
            # A whole block is written, so the last may overhang.
            values = self.unknown(
                length + self.rule.size * self.problem.plan.block
            ).values
            points = jnp.full((len(values), *self.x0.shape), jnp.nan, self.x0.dtype)
            history = Rows(values, points, points, values if constrained else None)
        carry = _Carry(jnp.int32(0), self.state, record, history, jnp.int32(0))
        return meshes.varying_like(carry, self.problem)

    def room(self, carry: _Carry) -> jax.Array:
        """For each search, how many more test points count. It is 0 once it has ended."""
        record, status = carry.record, self.rule.report(carry.state).status
        is_on = record.wants_more(self.stop_at, status)
        return jnp.where(is_on, record.room(self.problem.budget), 0)

    def population(
        self, rule: Rule, carry: _Carry, room: jax.Array, ahead: Any
    ) -> clouds.Stored | clouds.Streamed:
        """Draws and evaluates the next population, or as much as there is `room` for."""
        done, clock = (
            carry.step * rule.size,
            replace(self.clock, step=carry.step, ahead=ahead),
        )

        def whole(points: jax.Array, rows: jax.Array) -> Outcome:
            return self.evaluate(points, done + rows)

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
            return jax.lax.cond(room >= self.rule.size, whole, part, points, rows)

        return clouds.evaluate(
            lambda rows: rule.draw(carry.state, clock, rows),
            whole if rule.size == 1 or self.problem.plan.block > 1 else either,
            self.split,
        )

    def generation(self, rule: Rule, carry: _Carry, ahead: Any = None) -> _Carry:
        size, room = self.rule.size, self.room(carry)
        cloud = self.population(rule, carry, room.max(), ahead)
        counted = jnp.arange(size)[:, None] < room[None]
        batch = Batch(cloud.outcome, counted, lambda row: _point(cloud, row))

        told = counted if self.rule.learns_from_part else (room >= size)[None]
        cloud = cloud._replace(outcome=cloud.outcome.where(told).astype(self.x0.dtype))
        state = rule.learn(carry.state, self.clock.advanced(carry.step + 1), cloud)

        history = carry.history
        if history is not None:
            history = jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(
                    old, new, carry.step * size, axis=0
                ),
                history,
                batch.rows(cloud.points(), self.rule.report(state).estimate),
            )
        return _Carry(
            carry.step + 1, state, carry.record.booked(batch), history, carry.ticks
        )

    def block(self, rule: Rule, carry: _Carry) -> _Carry:
        """A counted loop of generations, with their draws made ahead."""
        plan, ahead = self.problem.plan, None
        if plan.population_mesh is None:
            steps = carry.step + jnp.arange(plan.block, dtype=carry.step.dtype)
            ahead = jax.vmap(lambda step: rule.foresee(self.clock.advanced(step)))(
                steps
            )

        def one(carry: _Carry, ahead: Any) -> tuple[_Carry, None]:
            return self.generation(rule, carry, ahead), None

        return jax.lax.scan(one, carry, ahead, plan.block, unroll=plan.unroll)[0]

    def turn(self, carry: _Carry) -> _Carry:
        """All that lies between two checks for the end."""
        if self.problem.plan.block == 1:
            carry = self.generation(self.rule, carry)
        elif shortcut := self.rule.shortcut(carry.state):
            short, whole = (
                functools.partial(self.block, r) for r in (shortcut[1], self.rule)
            )
            carry = jax.lax.cond(shortcut[0], short, whole, carry)
        else:
            carry = self.block(self.rule, carry)
        share = carry.step * self.rule.size / self.problem.budget.max()
        return carry._replace(
            ticks=self.report(carry.ticks, jnp.minimum(share, 0.99) * progress.TICKS)
        )

    def report(self, before: jax.Array, now: Any) -> jax.Array:
        if self.problem.ticket is None:
            return before
        now = jnp.asarray(now).astype(jnp.int32)
        total = self.problem.plan.searches
        progress.report(
            self.problem.ticket[0], now - before, weight=self.lanes, total=total
        )
        return now

    def finish(self, carry: _Carry) -> Result:
        """Spends the last evaluation on the estimate, and gives the verdict."""
        record, report = carry.record, self.rule.report(carry.state)
        estimate = lanes.materialize(jnp.where(self.valid, report.estimate, self.x0))
        due = record.score() > self.stop_at
        outcome = lanes.if_any(
            due,
            lambda _: self.evaluate(estimate[None], record.nfev[None]),
            self.unknown(1),
        )
        batch, history = Batch(outcome, due[None], lambda _: estimate), None
        if carry.history is not None:
            length = self.problem.plan.history
            last = due & (jnp.arange(length)[:, None] == record.nfev[None])
            history = jax.tree.map(
                lambda old, new: jnp.where(
                    last if old.ndim == 2 else last[:, None], new, old[:length]
                ),
                carry.history,
                batch.rows(estimate[None], estimate),
            ).as_history()
        status = jnp.where(self.valid, report.status, Status.INVALID_INPUT.value)
        self.report(carry.ticks, progress.TICKS)
        report = report._replace(estimate=estimate, status=status)
        return record.booked(batch).result(report, self.problem.target, history)


def _point(cloud: clouds.Cloud, row: jax.Array) -> jax.Array:
    """Each lane's point in that row, bit for bit, on whichever device it is."""
    count = len(cloud.outcome.values)
    if count == 1:
        return cloud.points()[0]

    def pick(draws: clouds.Draws, chosen: jax.Array) -> jax.Array:
        return jnp.where(chosen[:, None], draws.points, 0).sum(axis=0)

    return cloud.fold(pick, jnp.arange(count)[:, None] == row[None], False)


@lanes.broadcasting()
def run(problem: Problem, alarm: Alarm | None = None) -> tuple[Result, Alarm | None]:
    """Runs a problem whose leaves all end in a lane axis. So do the result's."""

    def on_device(problem: Problem) -> tuple[Result, Alarm | None]:
        loop = _Loop(problem)
        carry, later = interrupts.while_loop(
            lambda carry: (loop.room(carry) > 0).any(), loop.turn, loop.first(), alarm
        )
        return loop.finish(carry), later

    mesh = problem.plan.population_mesh
    if mesh is not None:
        plan = problem.plan._replace(searches=problem.plan.searches * mesh.size)
        problem = replace(problem, plan=plan)
    return meshes.on_each_device(on_device, mesh, problem)
