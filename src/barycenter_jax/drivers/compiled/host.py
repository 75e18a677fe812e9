"""The host runner: the searches' own arithmetic runs on NumPy, and only `fun` is compiled."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, sizes
from barycenter_jax.base.pytrees import PyTree, replace
from barycenter_jax.base.types import Integer, Stream
from barycenter_jax.methods.protocol import Clock, Query
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.search.result import Result

from . import phases
from .engines import Meter
from .jobs import Job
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

_SHARE_LEFT = 0.5  # With this share still running, a tile is worth gathering anew.
_TILE_NUMBERS = 2**18  # The test points of a larger tile would leave the cache.
# The most random numbers that are drawn at once, and the most rounds that they are for.
_AHEAD_NUMBERS, _MOST_AHEAD = 2**14, 32
_CALL_NUMBERS = 2**15  # the most numbers in the points of one call of the objective
_CALL_BYTES = 2**20  # and the most bytes in their residuals, unless one point has more
_POINTS_PER_SEARCH = 64  # more than a search asks for at once, as a rule
# The compiled objective maps over so many points at once, if their arrays fit in so many bytes.
# Its work does not matter: a long simulation takes little longer for several points than one.
_WIDEST_CHUNK, _CHUNK_BYTES = 128, 2**19
# But a loop of unknown length, as in an adaptive solver, runs until its slowest point is done.
_WIDEST_WITH_LOOPS = 4


def run(problem: Problem, batched: Problem, meter: Meter, job: Job) -> Result:
    """Runs the searches, and returns a result of NumPy arrays that lead with searches.

    `batched` is a tree like `problem`, which says of each leaf whether it leads with
    searches. The `meter` counts the queries, and may end the run.
    """
    count = problem.layout.searches
    parts: list[Result] = []
    key_data = problem.key_data.reshape(-1, problem.key_data.shape[-1]).T
    if problem.layout.splits_key:
        key_data = sampling.split(problem.key_data, np.arange(count))
    key_data = np.broadcast_to(key_data, (len(key_data), count))
    evaluator = _CompiledObjective(problem, batched.objective, key_data)
    for searches in np.array_split(
        np.arange(count), -(-count // problem.searches_at_once(sizes.CPU))
    ):
        stream = sampling.stream(key_data[:, searches])
        own = replace(problem, stop=job.hear() if parts else problem.stop)
        runner = HostRunner(own, batched, searches, stream, evaluator, meter, job)
        parts.append(phases.run(runner))
        meter.limit = np.inf  # The first part stands for the others.
    return jax.tree.map(lambda *part: np.concatenate(part), *parts)


class _CompiledObjective:
    """The objective as one compiled program, for any number of points of any searches."""

    def __init__(
        self, problem: Problem, batched: TracedObjective, key_data: np.ndarray
    ) -> None:
        objective, d = problem.objective, problem.x0.shape[-1]
        most = min(_CALL_NUMBERS // d, problem.layout.searches * _POINTS_PER_SEARCH)
        phases = getattr(problem.rule, "phases", ())
        rows = max(phase.size for phase in phases or [problem.rule])
        most = max(most, min(2 * rows, _TILE_NUMBERS // d))
        self.residuals = objective.residuals * any(p.reads_residuals for p in phases)
        most = min(
            most, _CALL_BYTES // max(self.residuals * objective.dtype.itemsize, 1)
        )
        # Each chunk reads all shared data, so where those are large it should be too.
        data = jax.tree.leaves((objective.program, objective.shared))
        room = max(_CHUNK_BYTES, sum(getattr(x, "nbytes", 0) for x in data))
        widest: float = min(
            room / max(objective.cost.bytes, 1), _WIDEST_CHUNK, most / 4
        )
        if not objective.cost.is_known:
            widest = min(widest, _WIDEST_WITH_LOOPS)
        # Chunks are padded, which a callback would see. So its chunks have widths that fit.
        self.is_unpadded = objective.calls_back_in_batches
        if (
            self.is_unpadded or not sizes.is_cpu()
        ):  # An accelerator would wait after each chunk.
            widest = most
        if objective.has_side_effects and not self.is_unpadded:
            widest = 1
        widest = min(widest, sizes.of().tile_bytes / max(objective.cost.bytes, 1))
        self.chunk = sizes.power_of_2(max(widest, 1))
        self.capacity = max(most // self.chunk, 1) * self.chunk
        self.in_batched = tuple(jax.tree.leaves(batched))
        self.inputs = jax.tree.map(_on_device, (objective, key_data))
        self.points = np.zeros((d, self.capacity), problem.x0.dtype)
        self.indices = np.zeros((2, self.capacity), np.int32)

    def __call__(self, points: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """f and the constraints, (functions, n), at points of shape (d, n).

        `indices`, (2, n), has the search of each point, and its number within that search.
        """
        return np.concatenate(
            [table for table, _ in self._calls(points, indices)], axis=1
        )

    def reduced(self, points: np.ndarray, indices: np.ndarray, rows: int) -> Outcome:
        """The same in lanes of so many `rows` each, with their residuals' inner products."""
        width, parts = max(self.capacity // rows, 1) * rows, []
        for start in range(0, points.shape[1], width):
            calls = self._calls(
                *(x[:, start : start + width] for x in (points, indices))
            )
            tables, misses = zip(*calls, strict=True)
            table = np.concatenate(tables, axis=1)
            outcome = Outcome.of_table(
                table.reshape(len(table), -1, rows).transpose(2, 0, 1)
            )
            residuals = np.concatenate(misses) if misses[1:] else misses[0]
            del misses  # They are as large as the Jacobian.
            residuals = to_lanes(residuals.reshape(-1, rows, self.residuals))
            parts.append(replace(outcome, residuals=residuals).reduced())
        return jax.tree.map(lambda *part: np.concatenate(part, axis=-1), *parts)

    def _calls(
        self, points: np.ndarray, indices: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """For each call that the points take, its table and its residuals, (n, count)."""
        start = 0
        while (count := min(points.shape[1] - start, self.capacity)) > 0:
            chunk = self.chunk
            if self.is_unpadded:
                chunk = count = min(chunk, sizes.power_of_2(count))
            part, start = np.s_[:, start : start + count], start + count
            self.points[:, :count] = points[part]
            self.indices[:, :count] = indices[part]
            # The last chunk is filled with a point that the search did ask for.
            padding = np.s_[:, count : count + chunk - 1]
            self.points[padding] = points[:, -1:]
            self.indices[padding] = indices[:, -1:]
            chunks = np.int32(-(-count // chunk))
            table, residuals = _outcomes(
                self.in_batched,
                chunk,
                self.residuals,
                *self.inputs,
                self.points,
                self.indices,
                chunks,
            )
            residuals = np.asarray(residuals)[:count] if self.residuals else None
            yield np.asarray(table)[:, :count], residuals


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _outcomes(
    in_batched: tuple[bool, ...],
    chunk: int,
    residuals: int,
    objective: TracedObjective,
    key_data: jax.Array,
    points: jax.Array,
    indices: jax.Array,
    chunks: jax.Array,
) -> tuple[jax.Array, jax.Array | None]:
    """Evaluates the first `chunks` chunks of the points.

    It returns a table, (functions, capacity), and any `residuals`, (capacity, residuals).
    `in_batched` says which leaves of the objective lead with searches. This is written in plain
    `lax`, which is traced soonest.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(objective)
    row = functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def one(x: jax.Array, search: jax.Array, number: jax.Array) -> Any:
        pairs = zip(leaves, in_batched, strict=True)
        own = structure.unflatten(
            row(leaf, search) if mark else leaf for leaf, mark in pairs
        )
        outcome = own(x, row(key_data, search, 1), number, bool(residuals))
        outcome = outcome.astype(objective.dtype)
        value, constraints = outcome.values, outcome.constraints
        column = value[None] if constraints is None else jnp.append(value, constraints)
        return column, outcome.residuals

    def evaluate(index: jax.Array, old: Any) -> Any:
        start = index * chunk
        x, (searches, numbers) = (
            jax.lax.dynamic_slice_in_dim(
                a, start, chunk, 1, allow_negative_indices=False
            )
            for a in (points, indices)
        )
        if chunk == 1:
            column, misses = one(x[:, 0], searches[0], numbers[0])
            found: Any = column[:, None], misses[None] if residuals else None
        else:
            found = jax.vmap(one, (1, 0, 0), (1, 0))(x, searches, numbers)
        put = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False
        )
        table = put(old[0], found[0], start, 1)
        return table, put(old[1], found[1], start, 0) if residuals else None

    capacity, dtype = points.shape[1], objective.dtype
    table = jnp.zeros((1 + objective.counts.rows, capacity), dtype)
    first = table, jnp.zeros((capacity, residuals), dtype) if residuals else None
    return jax.lax.fori_loop(np.int32(0), chunks, evaluate, first)


class _HostTile(Tile):
    """A tile on NumPy, which sends its points to the compiled objective."""

    def __init__(self, runner: "HostRunner", places: np.ndarray) -> None:
        self.runner, self.searches = runner, runner.searches[places]
        super().__init__(runner.in_lanes(self.searches), runner.stream[:, places])
        self.presampled: list[Any] = []

    def turn(self, part: Part, now: Running) -> Running:
        """Runs one round. Drawing takes many NumPy calls, so it is done for several at once."""
        self.presampled = self.presampled or self._presample(part, now)
        return self.round(part, now, self.presampled.pop(0))

    def loop(
        self, part: Part, is_busy: Callable, turn: Callable, now: Running
    ) -> Running:
        job = self.runner.job
        try:
            while is_busy(now):
                now = turn(now)
                if job.watch.callback is not None:
                    now = self.stopped(
                        now, job.hear(self.searches, self.news(part, now))
                    )
                elif not job.watch.seconds_left:
                    now = self.stopped(now, job.hear())
        finally:
            job.keep(self.searches, self.news(part, now))
        return now

    def _presample(self, part: Part, now: Running) -> list[Any]:
        """The random draws of each of the next rounds, or None for each if there are none."""
        query = part.rule.queries[0]
        fitting = _AHEAD_NUMBERS // (query.size * self.problem.x0.size)
        rounds = min(max(fitting, 1), _MOST_AHEAD)
        steps = now.step + np.arange(rounds, dtype=np.int32)[:, None]
        steps = np.broadcast_to(steps, (rounds, self.lanes)).ravel()
        draws = query.presample(Clock(np.tile(part.clock.stream, rounds), steps))
        if draws is None:
            return [None] * _MOST_AHEAD
        return np.split(draws, rounds, axis=-1)

    def evaluate(self, points: Any, numbers: Numbers, evals_left: Integer) -> Outcome:
        """The outcomes, with NaN for the points that do not count, which are not evaluated."""
        (count, d, _), objective = points.shape, self.problem.objective
        rows = np.arange(count, dtype=np.int32)[:, None]
        counted, evaluator = (rows < evals_left).ravel(), self.runner.evaluator
        self.runner.meter.add(count, self.lanes)
        flat = points.swapaxes(0, 1).reshape(d, -1)
        indices = np.empty((2, count, self.lanes), np.int32)
        indices[0], indices[1] = self.searches, numbers(rows[:, 0])
        indices = indices.reshape(2, -1)
        if counted.all():
            table = evaluator(flat, indices)
        else:
            table = np.full(
                (1 + objective.counts.rows, len(counted)), np.nan, objective.dtype
            )
            if counted.any():
                table[:, counted] = evaluator(
                    *(x.compress(counted, 1) for x in (flat, indices))
                )
        return Outcome.of_table(table.reshape(-1, count, self.lanes).swapaxes(0, 1))

    def evaluate_residuals(
        self, points: Any, numbers: Numbers, evals_left: Integer
    ) -> Outcome:
        (count, d, _), is_whole = points.shape, evals_left >= len(points)
        if not is_whole.any():  # The end of a budget counts, but teaches nothing.
            outcome = self.evaluate(points, numbers, evals_left)
            blank = outcome.values[:, None].repeat(self.problem.objective.residuals, 1)
            return replace(outcome, residuals=blank).reduced()
        self.runner.meter.add(count, self.lanes)
        flat = points.compress(is_whole, 2).transpose(1, 2, 0).reshape(d, -1)
        own = numbers(np.arange(count, dtype=np.int32))[:, is_whole].T.ravel()
        indices = np.stack([self.searches[is_whole].repeat(count), own])
        found = self.runner.evaluator.reduced(flat, indices, count)
        if is_whole.all():
            return found
        found = jax.tree.map(lambda x: x[..., is_whole.cumsum() - 1], found)
        rest = self.evaluate(points, numbers, evals_left * ~is_whole)
        return lanes.select(is_whole, found, replace(rest, gram=found.gram))


@dataclasses.dataclass(frozen=True)
class HostRunner:
    """A `Runner` whose tiles hold the searches that are due, and no others."""

    problem: Problem
    batched: Problem  # for each leaf, whether it leads with searches
    searches: np.ndarray  # the indices of the searches that it runs
    stream: Stream  # (2, searches)
    evaluator: _CompiledObjective
    meter: Meter
    job: Job

    def with_problem(self, problem: Problem) -> "HostRunner":
        self.meter.limit = np.inf  # The search is over, and not worth starting again.
        return replace(self, problem=problem)

    def in_lanes(self, searches: np.ndarray) -> Problem:
        """The problem of those searches. The objective's data stay with the evaluator."""

        def take(leaf: Any, is_stacked: bool) -> np.ndarray:
            return _take(leaf, searches) if is_stacked else np.asarray(leaf)[..., None]

        trees = (replace(p, objective=None) for p in (self.problem, self.batched))  # type: ignore[arg-type]
        return replace(jax.tree.map(take, *trees), objective=self.problem.objective)

    def share_left(self, queries: Sequence[Query]) -> float:
        return _SHARE_LEFT if len(self.searches) > 1 else 0

    def map(
        self, task: TileFunction, queries: Sequence[Query], state: PyTree = None
    ) -> PyTree:
        tiles = self._tiles(np.arange(len(self.searches)), queries)
        parts = [self._run(task, state, places) for places in tiles]
        return jax.tree.map(lambda *part: np.concatenate(part), *parts)

    def update(
        self, task: TileFunction, queries: Sequence[Query], state: PyTree, due: Any
    ) -> PyTree:
        for places in self._tiles(np.flatnonzero(due), queries):
            new = self._run(task, state, places)
            for old, rows in zip(*map(jax.tree.leaves, (state, new)), strict=True):
                old[places] = rows
        return state

    def _tiles(self, places: np.ndarray, queries: Sequence[Query]) -> list[np.ndarray]:
        """Those places, cut into tiles whose test points fit the cache."""
        rows = max((query.size for query in queries), default=1)
        # A round of residuals makes many frames, so its limit counts bytes.
        x0 = self.problem.x0
        weight = x0.itemsize if any(query.reads_residuals for query in queries) else 1
        width = max(_TILE_NUMBERS // (rows * x0.shape[-1] * weight), 1)
        count = -(-len(places) // width)
        return np.array_split(places, count) if count > 1 else [places] * count

    def _run(self, task: TileFunction, state: PyTree, places: np.ndarray) -> PyTree:
        """Runs the task on one tile, made of the searches at those places."""
        own = jax.tree.map(lambda x: _take(x, places), state)
        return from_lanes(task(_HostTile(self, places), own), len(places))


def _take(leaf: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Those rows of a leaf that leads with searches, moved into lanes."""
    return np.ascontiguousarray(to_lanes(leaf[places]))
