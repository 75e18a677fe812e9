"""Dealing a batch of searches to tiles and devices."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import lanes, meshes, sizes
from barycenter_jax.base.interrupts import Alarm
from barycenter_jax.base.sizes import Sizes
from barycenter_jax.drivers.compiled import loop
from barycenter_jax.drivers.compiled.loop import Problem
from barycenter_jax.search.options import check_history
from barycenter_jax.search.result import Result

_VECTOR = 16  # Lanes come in multiples of the widest vector unit.
_ALONE = 2**14  # numbers in a population that fills a CPU's vector units by itself
_METHOD_WORK = 200  # that a method does for each number of a population, about


def _width(count: int, problem: Problem, size: Sizes) -> int:
    """Lanes in a tile, for `count` searches."""
    rows = problem.rule.size
    numbers = rows * problem.x0.shape[-1]
    # A generation has several times the operations of a single step to pay for.
    fewest = size.fewest_lanes if rows > 1 else size.fewest_lanes // 2
    cached = 2 ** (size.tile_numbers // numbers).bit_length() // 2  # a power of 2, or 0
    widest = min(max(cached, fewest if numbers <= _ALONE else 1), size.most_lanes)
    widest = max(
        min(widest, size.tile_bytes // max(rows * problem.objective.cost.bytes, 1)), 1
    )
    even = math.ceil(count / math.ceil(count / widest))
    return min(widest, count, math.ceil(even / _VECTOR) * _VECTOR)


def _planned(problem: Problem, width: int, size: Sizes) -> Problem:
    """With as long a block as the draws made ahead allow."""
    numbers = width * problem.rule.size * problem.x0.shape[-1]
    block = min(size.block, max(size.numbers_ahead // numbers, 2))
    unroll = (
        min(size.unroll, block)
        if problem.rule.size == 1 and problem.rule.learns_from_part
        else 1
    )
    return replace(problem, plan=problem.plan._replace(block=block, unroll=unroll))


class Part(NamedTuple):
    """The searches from `first` on, `size` of them, in a batch of `total`."""

    first: Any
    size: int
    total: int
    parts: int = 1  # how many such share one progress bar
    splits_key: bool = False  # whether each search takes its own key from a shared one
    job: Any = None  # the number under which it can be called off


def run_batch(
    problem: Problem, stacked: Any, part: Part, mesh: Mesh | None = None
) -> Result:
    """Runs a part of a batch. `stacked` marks the leaves that lead with a search axis."""
    devices = meshes.size(mesh)
    share = math.ceil(part.size / devices)
    width = _width(share, problem, sizes.of(mesh))
    problem = _planned(problem, width, sizes.of(mesh))
    tiles = math.ceil(share / width)
    marks = jax.tree.leaves(stacked)
    plan = problem.plan._replace(searches=part.parts * devices * tiles * width)

    def on_device(problem: Problem, first: jax.Array) -> Result:
        structure: Any
        leaves, structure = jax.tree.flatten(problem)
        if mesh is not None:
            first += jax.lax.axis_index(meshes.axes(mesh)) * tiles * width

        def run_tile(
            alarm: Alarm | None, tile: jax.Array
        ) -> tuple[Alarm | None, Result]:
            # Lanes past the end repeat the last search.
            searches = jnp.minimum(
                first + tile * width + jnp.arange(width), part.total - 1
            )
            in_lanes = structure.unflatten(
                jnp.moveaxis(x[searches], 0, -1) if mark else lanes.add_lane(x)
                for x, mark in zip(leaves, marks, strict=True)
            )
            if part.splits_key:
                in_lanes = replace(
                    in_lanes, words=sampling.split(problem.words, searches).T
                )
            result, alarm = loop.run(in_lanes, alarm)
            return alarm, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

        work = problem.objective.cost.work + _METHOD_WORK * problem.x0.shape[-1]
        work *= width * problem.rule.size
        alarm = None if part.job is None else Alarm.of(part.job, work)
        _, results = jax.lax.scan(run_tile, alarm, jnp.arange(tiles))
        results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)
        if mesh is not None:
            results = jax.lax.all_gather(results, meshes.axes(mesh), tiled=True)
        return jax.tree.map(lambda x: x[: part.size], results)

    return meshes.on_each_device(
        on_device, mesh, replace(problem, plan=plan), jnp.asarray(part.first)
    )


@jax.custom_batching.custom_vmap
def run_one(problem: Problem) -> Result:
    """Runs one search. Under `vmap` it becomes `run_batch`, in the tuned layout."""
    problem = _planned(problem, 1, sizes.of(problem.plan.population_mesh))
    return lanes.drop_lane(loop.run(lanes.add_lane(problem))[0])


@run_one.def_vmap
def _run_stacked(count: int, stacked: Any, problem: Problem) -> tuple[Result, Any]:
    check_history(problem.plan.history * count, problem.x0.shape[-1], problem.x0.dtype)
    result = run_batch(problem, stacked, Part(0, count, count))
    return result, jax.tree.map(lambda _: True, result)
