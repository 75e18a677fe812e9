"""The one compiled loop: it runs a tile of searches, in lanes, to their ends."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import lanes, meshes, progress
from barycenter_jax.base.pytrees import Closure, pytree, static, varying_like
from barycenter_jax.drivers.record import Record, conclude
from barycenter_jax.drivers.result import History, Result
from barycenter_jax.formula.summary import failures_last
from barycenter_jax.methods import cloud as clouds
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.objective import over_rows
from barycenter_jax.space import Box
from barycenter_jax.status import Status


class Plan(NamedTuple):
    """The options that decide what is compiled."""

    history: int  # its length, or 0
    population_mesh: Mesh | None = None
    searches: int = 1  # how many lanes report to the progress bar


@pytree
class Problem:
    """Everything about a search, on flat vectors."""

    rule: Rule
    objective: Closure  # of (x, fixed leaves, key words)
    x0: jax.Array
    fixed: tuple[jax.Array, ...]
    box: Box | None
    words: jax.Array
    budget: jax.Array
    target: jax.Array
    ticket: jax.Array | None
    plan: Plan = static()


class _Carry(NamedTuple):
    step: jax.Array
    state: Any
    record: Record
    history: History | None
    ticks: jax.Array


class _Loop:
    """The parts of the loop, for one problem in lanes."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rule = problem, problem.rule
        self.lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(problem))
        self.x0, words = (
            jnp.broadcast_to(x, (len(x), self.lanes))
            for x in (problem.x0, problem.words)
        )
        self.stream = sampling.stream(words)
        self.objective_stream = sampling.stream(words, sampling.OBJECTIVE)
        mesh = problem.plan.population_mesh
        self.split = clouds.Split.of(
            self.rule.size, self.rule.size, meshes.size(mesh), meshes.axes(mesh)
        )
        inside = jnp.isfinite(self.x0)
        if problem.box is not None:
            inside &= problem.box.holds(self.x0)
        self.valid = inside.all(axis=0) & self.rule.is_valid() & (problem.budget >= 1)
        # One comparison then tells whether a search is on: an invalid one never is.
        self.stop_at = jnp.where(self.valid, problem.target, jnp.inf)

    def evaluate(self, points: jax.Array, indices: jax.Array) -> jax.Array:
        """The values of (rows, d, lanes), which are the evaluations `indices`."""

        def one(x: jax.Array, index: jax.Array) -> jax.Array:
            words = sampling.fresh_key(self.objective_stream, index)
            call: Callable = Closure.__call__
            return lanes.each(
                call, self.problem.objective, x, self.problem.fixed, words
            )

        return over_rows(one, points, indices)

    def first(self) -> _Carry:
        dtype = jax.eval_shape(self.evaluate, self.x0[None], jnp.zeros(1, int)).dtype
        nfev = jnp.zeros(self.lanes, jnp.int32)
        record = Record(self.x0, jnp.full(self.lanes, jnp.inf, dtype), nfev)
        history = None
        if length := self.problem.plan.history:
            # A whole population is written at once, so the last may overhang.
            length += self.rule.size
            points = jnp.full((length, *self.x0.shape), jnp.nan, self.x0.dtype)
            history = History(
                jnp.full((length, self.lanes), jnp.nan, dtype), points, points
            )
        state = self.rule.begin(self.stream, self.x0)
        carry = _Carry(jnp.int32(0), state, record, history, jnp.int32(0))
        return varying_like(carry, self.problem)

    def room(self, carry: _Carry) -> jax.Array:
        """The evaluations left, but for the one kept for the estimate."""
        return self.problem.budget - 1 - carry.step * self.rule.size

    def active(self, carry: _Carry) -> jax.Array:
        running = self.rule.status(carry.state) == Status.RUNNING.value
        return (carry.record.value > self.stop_at) & running & (self.room(carry) > 0)

    def population(self, carry: _Carry) -> clouds.Stored | clouds.Streamed:
        """Draws and evaluates the next population, or as much as the budget allows."""
        done, room = carry.step * self.rule.size, self.room(carry).max()

        def whole(points: jax.Array, rows: jax.Array) -> jax.Array:
            return self.evaluate(points, done + rows)

        def part(points: jax.Array, rows: jax.Array) -> jax.Array:
            def one(row: jax.Array, values: jax.Array) -> jax.Array:
                return values.at[row].set(whole(points[row][None], rows[row][None])[0])

            values = jnp.tile(carry.record.value * jnp.nan, (len(rows), 1))
            return jax.lax.fori_loop(0, jnp.sum(rows < room), one, values)

        def either(points: jax.Array, rows: jax.Array) -> jax.Array:
            return jax.lax.cond(room >= self.rule.size, whole, part, points, rows)

        return clouds.evaluate(
            lambda rows: self.rule.draw(carry.state, rows),
            whole if self.rule.size == 1 else either,
            self.split,
        )

    def step(self, carry: _Carry) -> _Carry:
        size, active, room = self.rule.size, self.active(carry), self.room(carry)
        cloud = self.population(carry)
        counted = active[None]
        if size > 1:
            counted &= jnp.arange(size)[:, None] < room[None]
        values = jnp.where(counted, cloud.values, jnp.nan)

        told = values.astype(self.x0.dtype)
        if size > 1 and not self.rule.learns_from_part:
            told = jnp.where((room >= size)[None], told, jnp.nan)
        state = self.rule.learn(
            self.rule.advance(carry.state), cloud._replace(values=told)
        )

        count = counted.sum(axis=0, dtype=jnp.int32)
        record = carry.record.updated(*_best(cloud, values), count)
        history = carry.history
        if history is not None:
            points = jnp.where(counted[:, None], cloud.points(), jnp.nan)
            estimates = jnp.where(
                counted[:, None], self.rule.estimate(state)[None], jnp.nan
            )
            history = jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(
                    old, new, carry.step * size, axis=0
                ),
                history,
                History(values, points, estimates),
            )
        share = (carry.step + 1) * size / self.problem.budget.max()
        ticks = self.report(carry.ticks, jnp.minimum(share, 0.99) * progress.TICKS)
        return _Carry(carry.step + 1, state, record, history, ticks)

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
        record, history = carry.record, carry.history
        estimate = jnp.where(self.valid, self.rule.estimate(carry.state), self.x0)
        estimate = lanes.materialize(estimate)
        due = record.value > self.stop_at
        value = jax.lax.cond(
            due.any(),
            lambda: self.evaluate(estimate[None], record.nfev[None])[0],
            lambda: record.value,
        )
        value = jnp.where(due, value, jnp.nan)
        if history is not None:
            length = self.problem.plan.history
            last = due & (jnp.arange(length)[:, None] == record.nfev[None])
            history = History(
                jnp.where(last, value[None], history.values[:length]),
                *(
                    jnp.where(last[:, None], estimate[None], x[:length])
                    for x in history[1:]
                ),
            )
        record = record.updated(estimate, value, due.astype(jnp.int32))
        ending = jnp.where(
            self.valid, self.rule.status(carry.state), Status.INVALID_INPUT.value
        )
        code, success = conclude(record.value, self.problem.target, ending)
        self.report(carry.ticks, progress.TICKS)
        return Result(
            record.x, record.value, estimate, record.nfev, code, success, history
        )


def _best(cloud: clouds.Cloud, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The population's best point, bit for bit, and its value."""
    if len(values) == 1:
        return cloud.points()[0], values[0]
    values = failures_last(values)
    least, rows = values.min(axis=0), jnp.arange(len(values))[:, None]
    first = (
        rows == jnp.where(values == least[None], rows, len(values)).min(axis=0)[None]
    )

    def pick(draws: clouds.Draws, chosen: jax.Array) -> jax.Array:
        return jnp.where(chosen[:, None], draws.points, 0).sum(axis=0)

    return cloud.fold(pick, first, False), least


@lanes.broadcasting()
def run(problem: Problem) -> Result:
    """Runs a problem whose leaves all end in a lane axis. So do the result's."""

    def on_device(problem: Problem) -> Result:
        loop = _Loop(problem)
        carry = jax.lax.while_loop(
            lambda c: loop.active(c).any(), loop.step, loop.first()
        )
        return loop.finish(carry)

    mesh = problem.plan.population_mesh
    if mesh is not None:
        plan = problem.plan._replace(searches=problem.plan.searches * mesh.size)
        problem = dataclasses.replace(problem, plan=plan)
    return meshes.on_each_device(on_device, mesh, problem)
