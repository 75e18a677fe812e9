"""The traced runner: a whole batch of searches as one JAX program, on tiles of fixed width."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import kernels, lanes, meshes, sizes
from barycenter_jax.base.pytrees import PyTree, pytree, replace, static
from barycenter_jax.base.sizes import Sizes
from barycenter_jax.base.types import Array, Indices, Integer, Points, Values
from barycenter_jax.methods import cloud as clouds
from barycenter_jax.methods.adaptive.machine import Machine
from barycenter_jax.methods.protocol import Query
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.problem.returns import over_rows
from barycenter_jax.search.result import Result

from . import jobs, phases
from .tile import (
    Numbers,
    Part,
    Problem,
    Running,
    Tile,
    TileFunction,
    from_lanes,
    to_lanes,
)

_FEWEST_TILES = 16  # A batch that fills fewer wide tiles is small.
_VECTOR = 16  # Lanes come in multiples of the widest vector unit.
_ALONE = 2**14  # A population of so many numbers fills a CPU's vector units by itself.
# A round of residuals has so many times the operations to pay for, by a wider tile.
_RESIDUAL_ROUND = 4
# A watched search of unknown cost reports 2 to this power times, while its evaluations double.
_FINER = 5
# Each tile of a batch reports apart, so it waits for so many evaluations for each tile.
_BATCH_GAP = 256
_METHOD_WORK = 200  # about the work that a method does for each number in a population


def work_of_a_point(objective: TracedObjective, dimension: int) -> float:
    """The cost of one test point, in the units of `Cost.work`."""
    return objective.cost.work + _METHOD_WORK * dimension


@pytree
class TracedRunner:
    """A `Runner` for the searches of a batch from `first` on, `size` of them."""

    problem: Problem
    first: Any
    job: Any  # the number of its `jobs.Job`, or None
    # For each of the problem's leaves, whether it leads with searches.
    in_batched: tuple[bool, ...] = static()
    size: int = static()
    sizes: Sizes = static()

    @classmethod
    def of(cls, problem: Problem, batched: Problem, job: Any) -> Self:
        """A whole batch. `batched` marks the leaves that lead with searches."""
        in_batched, layout = tuple(jax.tree.leaves(batched)), problem.layout
        limits = sizes.of(layout.population_mesh)
        return cls(problem, 0, job, in_batched, layout.searches, limits)

    def part(self, index: Any, parts: int) -> Self:
        """One of so many equal parts. The last may repeat the final search."""
        size = math.ceil(self.size / parts)
        return replace(self, first=self.first + index * size, size=size)

    def run(self) -> Result:
        """The results of its searches, run a part at a time so that few states are held."""
        parts = math.ceil(self.size / self.problem.searches_at_once(self.sizes))

        def run(index: Any) -> Result:
            runner = self.part(index, parts)
            if self.job is not None and parts > 1:
                stop = jnp.where(index > 0, jobs.ask(self.job, index), 0)
                runner = runner.with_problem(replace(self.problem, stop=stop))
            return phases.run(runner)

        if parts == 1:
            return run(0)
        return self._join(jax.lax.map(run, jnp.arange(parts)))

    def with_problem(self, problem: Problem) -> Self:
        return replace(self, problem=problem)

    def share_left(self, queries: Sequence[Query]) -> float:
        return self.sizes.share_left if self._width(queries) < self.size else 0

    def map(
        self, task: TileFunction, queries: Sequence[Query], state: PyTree = None
    ) -> PyTree:
        # Without queries, one tile takes the compiler least time.
        width = self._width(queries) if queries else self._evenly(self._most_lanes(1))

        def run(tile: Any) -> Any:
            places = tile * width + jnp.arange(width)
            own = state if width == self.size else _take(state, places)
            return from_lanes(task(self._tile(places), to_lanes(own)), width)

        if width == self.size:
            return run(0)
        return self._join(jax.lax.map(run, jnp.arange(math.ceil(self.size / width))))

    def update(
        self, task: TileFunction, queries: Sequence[Query], state: PyTree, due: Array
    ) -> PyTree:
        width = self._width(queries)
        if width == self.size:
            old = to_lanes(state)
            new = task(self._tile(jnp.arange(width), due), old)
            return from_lanes(lanes.select(due, new, old), width)
        # A sort is one kernel, where `nonzero` is a dozen.
        order = jnp.where(due, jnp.arange(self.size, dtype=jnp.int32), self.size)
        order = jnp.pad(order, (0, -self.size % width), constant_values=self.size)
        order = jnp.sort(order).reshape(-1, width)

        def run(tile: jax.Array, state: PyTree) -> Any:
            places = order[tile]
            new = task(
                self._tile(places, places < self.size), to_lanes(_take(state, places))
            )
            return jax.tree.map(
                lambda old, new: old.at[places].set(new, mode="drop"),
                state,
                from_lanes(new, width),
            )

        return jax.lax.fori_loop(0, (due.sum() + width - 1) // width, run, state)

    def _width(self, queries: Sequence[Query]) -> int:
        """The number of lanes in a tile that makes those queries."""
        size, rows = self.sizes, max((query.size for query in queries), default=1)
        numbers = rows * self.problem.x0.shape[-1]
        # A generation has several times the operations of a single step to pay for.
        is_step = rows == 1 and bool(queries)
        fewest = size.fewest_lanes // 2 if is_step else size.fewest_lanes
        wanted = max(
            sizes.power_of_2(size.tile_numbers / numbers) if queries else 0,
            fewest if numbers <= _ALONE else 1,
        )
        # The last searches of a batch pay for a whole tile, so heavy work narrows it.
        heavy = sizes.power_of_2(
            size.tile_work / (1 + self.problem.objective.cost.work)
        )
        heavy *= _RESIDUAL_ROUND if any(q.reads_residuals for q in queries) else 1
        width = min(wanted, max(heavy, fewest if is_step else _VECTOR), size.most_lanes)
        # In a small batch few searches restart at a time, and wide tiles would be mostly empty.
        is_light = heavy >= fewest and numbers <= size.tile_numbers
        is_small = self.size < _FEWEST_TILES * fewest
        has_phases = len(getattr(self.problem.rule, "phases", ())) > 1
        if is_light and is_small and has_phases and not is_step:
            width = min(width, size.narrow_lanes)
        return self._evenly(min(width, self._most_lanes(rows)))

    def _most_lanes(self, rows: int) -> int:
        """The lanes for which the objective's arrays fit in memory, with so many rows."""
        return self.sizes.tile_bytes // max(rows * self.problem.objective.cost.bytes, 1)

    def _evenly(self, widest: int) -> int:
        """The least width that takes no more tiles than that one."""
        widest = max(widest, 1)
        even = math.ceil(self.size / math.ceil(self.size / widest))
        return min(widest, self.size, math.ceil(even / _VECTOR) * _VECTOR)

    def _tile(self, places: jax.Array, due: Any = True) -> Tile:
        """The tile of the searches at those places."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.problem)
        total = self.problem.layout.searches
        is_real = (places < self.size) & (self.first + places < total)
        searches = jnp.minimum(self.first + places, total - 1)
        problem = structure.unflatten(
            to_lanes(x[searches]) if mark else jnp.asarray(x)[..., None]
            for x, mark in zip(leaves, self.in_batched, strict=True)
        )
        if problem.layout.splits_key:
            problem = replace(
                problem, key_data=sampling.split(self.problem.key_data, searches)
            )
        if problem.bar_id is not None:
            problem = replace(problem, bar_id=jnp.where(is_real, problem.bar_id, -1))
        # Searches that share everything still take a lane each.
        x0, key_data = (
            jnp.broadcast_to(x, (len(x), len(places)))
            for x in (problem.x0, problem.key_data)
        )
        return _TracedTile(
            self, replace(problem, x0=x0, key_data=key_data), due, searches
        )

    def _join(self, parts: PyTree) -> PyTree:
        """Merges the two leading axes, of parts and their searches, and drops the padding."""
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.size], parts)


def _take(state: PyTree, places: jax.Array) -> PyTree:
    """The state of the searches at those places."""
    return jax.tree.map(lambda x: jnp.take(x, places, axis=0, mode="clip"), state)


class _TracedTile(Tile):
    """A tile inside the traced program, which calls the objective under `vmap`."""

    def __init__(
        self, runner: TracedRunner, problem: Problem, due: Array, searches: Array
    ) -> None:
        super().__init__(problem, sampling.stream(problem.key_data), due)
        self.runner, self.sizes, self.searches = runner, runner.sizes, searches

    def evaluate(
        self, points: Points, numbers: Numbers, evals_left: Integer
    ) -> Outcome:
        return self._evaluate_counted(
            points, jnp.arange(len(points)), numbers, evals_left.max()
        )

    def evaluate_residuals(
        self, points: Points, numbers: Numbers, evals_left: Integer
    ) -> Outcome:
        def evaluate(rows: Indices) -> Outcome:
            own = points if len(rows) == len(points) and mesh is None else points[rows]
            return self._evaluate_counted(own, rows, numbers, evals_left.max(), True)

        mesh, size = self.problem.layout.population_mesh, len(points)
        split = clouds.Split.of(size, size, meshes.size(mesh), meshes.axes(mesh))
        found = split.gather(evaluate)
        # The program's own sum of squares would take the lanes one by one.
        values = lanes.sum_of_squares(found.residuals)
        return replace(found, values=values).reduced()

    def population(
        self, draw: Callable, size: int, numbers: Numbers, evals_left: Integer
    ) -> clouds.Stored | clouds.Streamed:
        mesh = self.problem.layout.population_mesh
        return clouds.evaluate(
            draw,
            lambda points, rows: self._evaluate_counted(
                points, rows, numbers, evals_left.max()
            ),
            clouds.Split.of(size, size, meshes.size(mesh), meshes.axes(mesh)),
        )

    def query(
        self, part: Part, query: Query, now: Running, presampled: PyTree
    ) -> Running:
        """A phase's many small leaves share kernels. `classic` is faster without that."""
        later = super().query(part, query, now, presampled)
        has_phases = isinstance(self.problem.rule, Machine)
        return kernels.fused(later, now) if has_phases else later

    def turn(self, part: Part, now: Running) -> Running:
        """Runs one round; or on an accelerator several, whose draws are made at once."""
        size, query = self.sizes, part.rule.queries[0]
        numbers = max(q.size for q in part.rule.queries) * self.problem.x0.size
        block = min(size.block, max(size.numbers_ahead // numbers, 2))
        # A phase that cannot be held still at no cost lasts only a few rounds.
        block = block if query.ignores_failures else min(block, size.short_block)
        if block == 1:
            return self.round(part, now)
        presampled, is_single = None, query.size == 1 and query.learns_from_part
        if self.problem.layout.population_mesh is None:
            clock = replace(part.clock, step=now.step)
            presample = jax.vmap(lambda step: query.presample(clock.advance(step)))
            presampled = presample(jnp.arange(block, dtype=jnp.int32))

        def one_round(now: Running, presampled: PyTree) -> tuple[Running, None]:
            return self.round(part, now, presampled), None

        unroll = min(size.unroll, block) if is_single else 1
        return jax.lax.scan(one_round, now, presampled, block, unroll=unroll)[0]

    def loop(
        self, part: Part, is_busy: Callable, turn: Callable, now: Running
    ) -> Running:
        """The report stands in an outer loop, since it would slow each inner turn."""
        job, problem = self.runner.job, self.problem
        if self.lanes >= _VECTOR and part.rule.queries[0].reads_residuals:
            is_busy = kernels.kept_apart(is_busy)
        if job is None:
            return jax.lax.while_loop(is_busy, turn, now)

        def report(now: Running) -> Running:
            stop = jobs.ask(job, now.step, self.searches, self.news(part, now))
            if (mesh := problem.layout.population_mesh) is not None:
                stop = jax.lax.pmax(stop, meshes.axes(mesh))  # All devices must agree.
            return meshes.varying_like(self.stopped(now, stop), now)

        def stretch(now: Running) -> Running:
            due = self._next_report(now.tally.record.nfev)

            def is_due(now: Running) -> Any:
                return (now.tally.record.nfev >= due).any()

            now = jax.lax.while_loop(lambda now: is_busy(now) & ~is_due(now), turn, now)
            stop = jax.lax.cond(
                is_due(now), lambda: report(now).tally.stop, lambda: now.tally.stop
            )
            return now._replace(tally=now.tally._replace(stop=stop))

        return jax.lax.while_loop(is_busy, stretch, now)

    def _next_report(self, nfev: Integer) -> Integer:
        """The count at which each search is next due to report. No clock decides that."""
        objective, is_watched = self.problem.objective, self.problem.layout.is_watched
        work = self.runner.size * work_of_a_point(objective, len(self.problem.x0))
        gaps: Any = int(min(max(jobs.WORK_BETWEEN / work, 1), 2**23))
        # Where the cost is not known, or someone is watching, early gaps are short.
        if is_watched or not objective.cost.is_known:
            finer = _FINER if is_watched and not objective.cost.is_known else 0
            tiles = self.runner.size // self.lanes
            least = 1 if finer or self.runner.size == 1 else _BATCH_GAP * tiles
            power = jnp.maximum(31 - finer - jax.lax.clz(nfev), 0)
            gaps = jnp.minimum(jnp.maximum(1 << power, least), gaps)
        return (nfev // gaps + 1) * gaps

    def _evaluate_counted(
        self,
        points: Points,
        rows: Indices,
        numbers: Numbers,
        evals_left: Array,
        with_residuals: bool = False,
    ) -> Outcome:
        """The outcomes at the points, which are those `rows` of a population.

        If `fun` has side effects, rows from `evals_left` on count in no lane, and are
        skipped.
        """

        def whole(points: Points, rows: Indices) -> Outcome:
            return self._outcomes(points, numbers(rows), with_residuals)

        def part(points: jax.Array, rows: jax.Array) -> Outcome:
            def one(row: jax.Array, outcome: Outcome) -> Outcome:
                new = whole(points[row][None], rows[row][None])
                return jax.tree.map(
                    lambda all_, x: all_.at[row].set(x[0]), outcome, new
                )

            blank = self.unknown(len(rows))
            if with_residuals:
                count = self.problem.objective.residuals
                blank = replace(blank, residuals=blank.values[:, None].repeat(count, 1))
            return jax.lax.fori_loop(0, jnp.sum(rows < evals_left), one, blank)

        if not self.problem.objective.has_side_effects:
            return whole(points, rows)
        return jax.lax.cond(evals_left > rows.max(), whole, part, points, rows)

    def _outcomes(
        self, points: Points, numbers: Values, with_residuals: bool
    ) -> Outcome:
        """The outcomes at the points. `numbers` give a random `fun` its keys."""
        objective, key_data = self.problem.objective, self.problem.key_data

        def one(x: jax.Array, number: jax.Array) -> Outcome:
            return objective.in_lanes(x, key_data, number, with_residuals)

        # Where one point in each lane is work enough, more would leave a CPU's cache.
        is_wide = self.lanes * objective.cost.bytes >= self.sizes.row_bytes
        # But XLA does not vectorize a kernel that writes residuals into a row.
        if len(points) > 1 and is_wide and self.lanes >= _VECTOR and not with_residuals:
            outcome = jax.lax.map(lambda row: one(*row), (points, numbers))
        else:
            outcome = over_rows(one, points, numbers)
        return outcome.astype(objective.dtype)
