"""The host runner: the searches' own arithmetic runs on NumPy, and only `fun` is compiled."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import sizes
from barycenter_jax.drivers.compiled import errors, phases
from barycenter_jax.drivers.compiled.tile import (
    Problem,
    Task,
    Tile,
    from_lanes,
    to_lanes,
)
from barycenter_jax.methods.protocol import Query
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.objective import Objective
from barycenter_jax.search.result import Result

_MOST_SEARCHES = 4096  # whose states are held at once
_TILE_NUMBERS = 2**18  # in a tile's test points. Larger arrays leave the cache.
_LEAVES = 0.5  # With so few still running, a tile is worth gathering anew.
_CALL_NUMBERS = 2**16  # in the points that one call of the compiled objective takes
_POINTS_PER_SEARCH = 64  # more than a search asks for at once, as a rule
# The compiled objective maps over so many points at once, if that is no more work than this.
_WIDEST_CHUNK, _CHUNK_WORK = 64, 1e5


def run(problem: Problem, stacked: Problem) -> Result:
    """The result in NumPy, leading with searches. `stacked` marks the leaves that do so."""
    count, parts = problem.layout.searches, []
    key_data = problem.key_data.reshape(-1, problem.key_data.shape[-1]).T
    if problem.layout.splits_key:
        key_data = sampling.split(problem.key_data, np.arange(count))
    key_data = np.broadcast_to(key_data, (len(key_data), count))
    evaluator = _Evaluator(problem, stacked.objective, key_data)
    for searches in np.array_split(np.arange(count), -(-count // _MOST_SEARCHES)):
        stream = sampling.stream(key_data[:, searches])
        runner = HostRunner(problem, stacked, searches, stream, evaluator)
        parts.append(errors.added(runner, phases.run(runner)))
    return jax.tree.map(lambda *part: np.concatenate(part), *parts)


class _Evaluator:
    """The objective as one compiled program, for any number of points of any searches."""

    def __init__(
        self, problem: Problem, stacked: Objective, key_data: np.ndarray
    ) -> None:
        objective, d = problem.objective, problem.x0.shape[-1]
        fitting = min(
            _CHUNK_WORK / max(objective.cost.work, 1),
            sizes.CPU.tile_bytes / max(objective.cost.bytes, 1),
        )
        # A chunk is padded, and a call that can be seen would count.
        chunk = 1 if objective.is_watched else int(np.clip(fitting, 1, _WIDEST_CHUNK))
        most = min(_CALL_NUMBERS // d, problem.layout.searches * _POINTS_PER_SEARCH)
        self.chunk = min(2 ** int(np.log2(chunk)), max(most // 4, 1))
        self.capacity = max(most // self.chunk, 1) * self.chunk
        self.marks = tuple(jax.tree.leaves(stacked))
        streams = (
            sampling.stream(key_data, sampling.OBJECTIVE)
            if objective.is_stochastic
            else None
        )
        self.inputs = jax.tree.map(_on_device, (objective, streams))

    def __call__(
        self, points: np.ndarray, searches: np.ndarray, numbers: np.ndarray
    ) -> np.ndarray:
        """(functions, n), at (d, n) points that are those evaluations of those searches."""
        tables = []
        for start in range(0, len(searches), self.capacity):
            part = slice(start, start + self.capacity)
            count = len(searches[part])
            padded = np.zeros((len(points), self.capacity), points.dtype)
            indices = np.zeros((3, self.capacity), np.int32)
            padded[:, :count], indices[2, 0] = points[:, part], count
            indices[0, :count], indices[1, :count] = searches[part], numbers[part]
            tables.append(
                (
                    _outcomes(self.marks, self.chunk, *self.inputs, padded, indices),
                    count,
                )
            )
        return np.concatenate([np.asarray(t)[:, :count] for t, count in tables], axis=1)


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


@functools.partial(jax.jit, static_argnums=(0, 1))
def _outcomes(
    marks: tuple[bool, ...],
    chunk: int,
    objective: Objective,
    streams: jax.Array | None,
    points: jax.Array,
    indices: jax.Array,
) -> jax.Array:
    """`indices` has each point's search, its number there, and then the count of points."""
    leaves, structure = jax.tree.flatten(objective)

    def one(x: jax.Array, search: jax.Array, number: jax.Array) -> jax.Array:
        own = (
            leaf[search] if mark else leaf
            for leaf, mark in zip(leaves, marks, strict=True)
        )
        key_data = (
            None if streams is None else sampling.fresh_key(streams[:, search], number)
        )
        return jnp.hstack(jax.tree.leaves(structure.unflatten(own)(x, key_data)))

    def evaluate(index: jax.Array, table: jax.Array) -> jax.Array:
        x, (searches, numbers, _) = (
            jax.lax.dynamic_slice_in_dim(a, index * chunk, chunk, axis=1)
            for a in (points, indices)
        )
        if chunk == 1:
            found = one(x[:, 0], searches[0], numbers[0])[:, None]
        else:
            found = jax.vmap(one, (1, 0, 0), 1)(x, searches, numbers)
        return jax.lax.dynamic_update_slice_in_dim(table, found, index * chunk, axis=1)

    table = jnp.zeros((1 + objective.counts.rows, points.shape[1]), objective.dtype)
    return jax.lax.fori_loop(0, -(-indices[2, 0] // chunk), evaluate, table)


class _HostTile(Tile):
    def __init__(self, runner: "HostRunner", places: np.ndarray) -> None:
        self.evaluator, self.searches = runner.evaluator, runner.searches[places]
        super().__init__(runner.in_lanes(self.searches), runner.stream[:, places])

    def evaluate(self, points: Any, first: Any, room: Any) -> Outcome:
        """The points that do not count are not evaluated."""
        count, d = points.shape[:2]
        counted = np.flatnonzero(np.arange(count)[:, None] < room)
        table = np.full(
            (1 + self.problem.objective.counts.rows, count * self.lanes),
            np.nan,
            self.problem.objective.dtype,
        )
        if len(counted):
            rows, lanes = np.divmod(counted, self.lanes)
            flat = points.swapaxes(0, 1).reshape(d, -1)
            chosen = slice(None) if len(counted) == flat.shape[1] else counted
            table[:, chosen] = self.evaluator(
                flat[:, chosen], self.searches[lanes], first[lanes] + rows
            )
        table = table.reshape(-1, count, self.lanes)
        return Outcome(table[0], table[1:].swapaxes(0, 1) if len(table) > 1 else None)


@dataclasses.dataclass(frozen=True)
class HostRunner:
    """A `Runner` whose tiles hold the searches that are due, and no others."""

    problem: Problem
    stacked: Problem  # for each leaf, whether it leads with searches
    searches: np.ndarray  # the numbers of those that it runs
    stream: np.ndarray  # (2, searches)
    evaluator: _Evaluator

    def with_problem(self, problem: Problem) -> "HostRunner":
        return replace(self, problem=problem)

    def in_lanes(self, searches: np.ndarray) -> Problem:
        """The problem of those searches. The objective's data stay with the evaluator."""

        def take(leaf: Any, is_stacked: bool) -> np.ndarray:
            return _taken(leaf, searches) if is_stacked else np.asarray(leaf)[..., None]

        trees = (replace(p, objective=None) for p in (self.problem, self.stacked))  # type: ignore[arg-type]
        return replace(jax.tree.map(take, *trees), objective=self.problem.objective)

    def leaves(self, queries: Sequence[Query]) -> float:
        return _LEAVES if len(self.searches) > 1 else 0

    def map(self, task: Task, queries: Sequence[Query], state: Any = None) -> Any:
        tiles = self._tiles(np.arange(len(self.searches)), queries)
        parts = [self._run(task, state, places) for places in tiles]
        return jax.tree.map(lambda *part: np.concatenate(part), *parts)

    def update(self, task: Task, queries: Sequence[Query], state: Any, due: Any) -> Any:
        for places in self._tiles(np.flatnonzero(due), queries):
            new = self._run(task, state, places)
            for old, rows in zip(*map(jax.tree.leaves, (state, new)), strict=True):
                old[places] = rows
        return state

    def _tiles(self, places: np.ndarray, queries: Sequence[Query]) -> list[np.ndarray]:
        rows = max((query.size for query in queries), default=1)
        width = max(_TILE_NUMBERS // (rows * self.problem.x0.shape[-1]), 1)
        count = -(-len(places) // width)
        return np.array_split(places, count) if count > 1 else [places] * count

    def _run(self, task: Task, state: Any, places: np.ndarray) -> Any:
        own = jax.tree.map(lambda x: _taken(x, places), state)
        return from_lanes(task(_HostTile(self, places), own), len(places))


def _taken(leaf: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Those rows, in lanes."""
    return np.ascontiguousarray(to_lanes(leaf[places]))
