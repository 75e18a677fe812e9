"""Dealing a batch of searches to tiles and devices."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from barycenter_jax.base import lanes, meshes
from barycenter_jax.drivers import loop
from barycenter_jax.drivers.loop import Problem
from barycenter_jax.drivers.record import check_memory
from barycenter_jax.drivers.result import Result

# Numbers in one population of a whole tile. A CPU wants its tile in cache, and an
# accelerator wants as much at once as will fit. Larger CPU tiles also make XLA split
# single operations over threads, which costs more than it gains.
_CPU_TILE, _ACCELERATOR_TILE = 800, 2**25
_VECTOR = 16


def tile_width(count: int, numbers: int, mesh: Mesh | None) -> int:
    """Lanes per tile, for `count` searches whose populations hold `numbers` each."""
    if not meshes.is_cpu(mesh):
        widest = max(_ACCELERATOR_TILE // numbers, 1)
    elif numbers > 2**14:
        widest = 1
    else:
        widest = min(max(_CPU_TILE // numbers // _VECTOR, 2) * _VECTOR, 256)
    even = math.ceil(count / math.ceil(count / widest))
    return min(widest, count, math.ceil(even / _VECTOR) * _VECTOR)


def _check_memory(problem: Problem, count: int) -> None:
    share = problem.rule.size // meshes.size(problem.plan.population_mesh)
    check_memory(
        problem.plan.history * count, share, problem.x0.shape[-1], problem.x0.dtype
    )


def run_batch(
    problem: Problem, stacked: Any, count: int, mesh: Mesh | None = None, calls: int = 1
) -> Result:
    """Runs `count` searches. `stacked` marks the leaves that lead with a search axis.

    `calls` is the number of such batches that share one progress bar.
    """
    _check_memory(problem, count * calls)
    devices = meshes.size(mesh)
    share = math.ceil(count / devices)
    width = tile_width(share, problem.rule.size * problem.x0.shape[-1], mesh)
    tiles = math.ceil(share / width)
    marks = jax.tree.leaves(stacked)
    plan = problem.plan._replace(searches=calls * devices * tiles * width)

    def on_device(problem: Problem) -> Result:
        leaves, structure = jax.tree.flatten(problem)
        first = jax.lax.axis_index(meshes.axes(mesh)) * tiles if mesh else 0

        def run_tile(tile: jax.Array) -> Result:
            # Lanes past the end repeat the last search.
            searches = jnp.minimum(
                (first + tile) * width + jnp.arange(width), count - 1
            )
            in_lanes = [
                jnp.moveaxis(x[searches], 0, -1) if mark else lanes.add_lane(x)
                for x, mark in zip(leaves, marks, strict=True)
            ]
            result = loop.run(jax.tree.unflatten(structure, in_lanes))
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

        results = jax.lax.map(run_tile, jnp.arange(tiles))
        results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)
        if mesh is not None:
            results = jax.lax.all_gather(results, meshes.axes(mesh), tiled=True)
        return jax.tree.map(lambda x: x[:count], results)

    return meshes.on_each_device(
        on_device, mesh, dataclasses.replace(problem, plan=plan)
    )


@jax.custom_batching.custom_vmap
def run_one(problem: Problem) -> Result:
    """Runs one search. Under `vmap` it becomes `run_batch`, in the tuned layout."""
    _check_memory(problem, 1)
    return lanes.drop_lane(loop.run(lanes.add_lane(problem)))


@run_one.def_vmap
def _run_stacked(count: int, stacked: Any, problem: Problem) -> tuple[Result, Any]:
    result = run_batch(problem, stacked, count)
    return result, jax.tree.map(lambda _: True, result)
