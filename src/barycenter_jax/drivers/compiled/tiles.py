"""Dealing a batch of searches to tiles."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import lanes, sizes
from barycenter_jax.base.interrupts import Alarm
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.base.sizes import Sizes
from barycenter_jax.drivers.compiled.loop import Problem
from barycenter_jax.methods.protocol import Beat
from barycenter_jax.problem.objective import Objective

# What is done with one tile: from its problem and its state in lanes, to a tree in lanes.
Task = Callable[[Problem, Any, Alarm | None], tuple[Any, Alarm | None]]

_VECTOR = 16  # Lanes come in multiples of the widest vector unit.
_ALONE = 2**14  # numbers in a population that fills a CPU's vector units by itself
_METHOD_WORK = 200  # that a method does for each number of a population, about


@pytree
class Share:
    """The searches of a batch from `first` on, `size` of them, that one core or device runs."""

    problem: Problem
    first: Any
    job: Any  # the number under which it can be called off, or None
    # which of the problem's leaves lead with searches
    marks: tuple[bool, ...] = static()
    size: int = static()
    total: int = static()
    # whether each search takes its own key from a shared one
    splits_key: bool = static()
    sizes: Sizes = static()

    @classmethod
    def of(cls, problem: Problem, stacked: Any, count: int, splits_key: bool) -> Self:
        """A whole batch. `stacked` marks the leaves that lead with a search axis."""
        problem = replace(problem, plan=problem.plan._replace(searches=count))
        marks, platform = (
            jax.tree.leaves(stacked),
            sizes.of(problem.plan.population_mesh),
        )
        return cls(problem, 0, None, tuple(marks), count, count, splits_key, platform)

    def part(self, index: Any, parts: int) -> Self:
        """One of so many equal parts. The last may repeat the final search."""
        size = math.ceil(self.size / parts)
        return replace(self, first=self.first + index * size, size=size)

    def width(self, rows: int) -> int:
        """Lanes in a tile, where each evaluates so many points at once."""
        size, numbers = self.sizes, rows * self.problem.x0.shape[-1]
        # A generation has several times the operations of a single step to pay for.
        fewest = size.fewest_lanes if rows > 1 else size.fewest_lanes // 2
        # a power of 2, or 0
        cached = 2 ** (size.tile_numbers // numbers).bit_length() // 2
        widest = min(max(cached, fewest if numbers <= _ALONE else 1), size.most_lanes)
        fitting = size.tile_bytes // max(rows * self.problem.objective.cost.bytes, 1)
        widest = max(min(widest, fitting), 1)
        even = math.ceil(self.size / math.ceil(self.size / widest))
        return min(widest, self.size, math.ceil(even / _VECTOR) * _VECTOR)

    def planned(self, beats: Sequence[Beat]) -> tuple[Self, int, Alarm | None]:
        """For rounds of those beats: with as long a block as may be, the width, the alarm."""
        problem, size, rows = self.problem, self.sizes, max(beat.size for beat in beats)
        width, d = self.width(rows), problem.x0.shape[-1]
        block = min(size.block, max(size.numbers_ahead // (width * rows * d), 2))
        # A phase that cannot be held still at no cost lasts only a few rounds.
        block = block if beats[0].ignores_failures else min(block, size.short_block)
        unroll = (
            min(size.unroll, block) if rows == 1 and beats[0].learns_from_part else 1
        )
        problem = replace(
            problem, plan=problem.plan._replace(block=block, unroll=unroll)
        )
        work = width * rows * work_of_a_point(problem.objective, d)
        alarm = None if self.job is None else Alarm.of(self.job, work)
        return replace(self, problem=problem), width, alarm

    def tile(self, places: jax.Array) -> Problem:
        """The problem of the searches at those places of the share, in lanes."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.problem)
        is_real = (places < self.size) & (self.first + places < self.total)
        searches = jnp.minimum(self.first + places, self.total - 1)
        problem = structure.unflatten(
            to_lanes(x[searches]) if mark else lanes.add_lane(x)
            for x, mark in zip(leaves, self.marks, strict=True)
        )
        if self.splits_key:
            problem = replace(
                problem, words=sampling.split(self.problem.words, searches).T
            )
        if problem.ticket is not None:
            problem = replace(problem, ticket=jnp.where(is_real, problem.ticket, -1))
        # Searches that share everything still take a lane each.
        return replace(
            problem, x0=jnp.broadcast_to(problem.x0, (len(problem.x0), len(places)))
        )

    def map(
        self, task: Task, width: int, state: Any = None, alarm: Alarm | None = None
    ) -> Any:
        """`task` on every tile. The state and the result lead with searches."""

        def run(alarm: Alarm | None, tile: Any) -> tuple[Alarm | None, Any]:
            places = tile * width + jnp.arange(width)
            own = state if width == self.size else _taken(state, places)
            result, alarm = task(self.tile(places), to_lanes(own), alarm)
            return alarm, from_lanes(result, width)

        if width == self.size:
            return run(alarm, 0)[1]
        results = jax.lax.scan(run, alarm, jnp.arange(math.ceil(self.size / width)))[1]
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.size], results)

    def update(
        self,
        task: Task,
        width: int,
        state: Any,
        due: jax.Array,
        alarm: Alarm | None = None,
    ) -> Any:
        """`task` on tiles that are filled with the searches that are due, and on no others.

        It is given the state and which of its lanes are due, and must keep the others.
        """
        if width == self.size:
            return self.map(task, width, (state, due), alarm)
        tiles = math.ceil(self.size / width)
        # A sort is one kernel, where `nonzero` is a dozen.
        order = jnp.where(due, jnp.arange(self.size, dtype=jnp.int32), self.size)
        order = jnp.sort(
            jnp.pad(order, (0, -self.size % width), constant_values=self.size)
        )

        def run(
            tile: jax.Array, carry: tuple[Any, Alarm | None]
        ) -> tuple[Any, Alarm | None]:
            (state, alarm), places = carry, order.reshape(tiles, width)[tile]
            own = to_lanes(_taken(state, places)), places < self.size
            new, alarm = task(self.tile(places), own, alarm)
            return jax.tree.map(
                lambda old, new, same: (
                    old if same else old.at[places].set(new, mode="drop")
                ),
                state,
                from_lanes(new, width),
                jax.tree.map(operator.is_, new, own[0]),
            ), alarm

        return jax.lax.fori_loop(
            0, (due.sum() + width - 1) // width, run, (state, alarm)
        )[0]


def work_of_a_point(objective: Objective, dimension: int) -> float:
    return objective.cost.work + _METHOD_WORK * dimension


def to_lanes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def from_lanes(tree: Any, width: int) -> Any:
    return jax.tree.map(
        lambda x: jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], width)), -1, 0), tree
    )


def _taken(state: Any, places: jax.Array) -> Any:
    return jax.tree.map(lambda x: jnp.take(x, places, axis=0, mode="clip"), state)
