"""Dealing a batch of searches to tiles and devices."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import lanes, meshes
from barycenter_jax.drivers.compiled import loop
from barycenter_jax.drivers.compiled.loop import Problem
from barycenter_jax.search.options import check_history
from barycenter_jax.search.result import Result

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


class Part(NamedTuple):
    """The searches from `first` on, `size` of them, in a batch of `count`."""

    first: Any
    size: int
    count: int
    parts: int = 1  # how many such share one progress bar
    splits_key: bool = False  # whether each search takes its own key from a shared one


def run_batch(
    problem: Problem, stacked: Any, part: Part, mesh: Mesh | None = None
) -> Result:
    """Runs a part of a batch. `stacked` marks the leaves that lead with a search axis."""
    devices = meshes.size(mesh)
    share = math.ceil(part.size / devices)
    width = tile_width(share, problem.rule.size * problem.x0.shape[-1], mesh)
    tiles = math.ceil(share / width)
    marks = jax.tree.leaves(stacked)
    plan = problem.plan._replace(searches=part.parts * devices * tiles * width)

    def on_device(problem: Problem, first: jax.Array) -> Result:
        leaves, structure = jax.tree.flatten(problem)
        if mesh is not None:
            first += jax.lax.axis_index(meshes.axes(mesh)) * tiles * width

        def run_tile(tile: jax.Array) -> Result:
            # Lanes past the end repeat the last search.
            searches = jnp.minimum(
                first + tile * width + jnp.arange(width), part.count - 1
            )
            in_lanes = structure.unflatten(
                jnp.moveaxis(x[searches], 0, -1) if mark else lanes.add_lane(x)
                for x, mark in zip(leaves, marks, strict=True)
            )
            if part.splits_key:
                in_lanes = replace(
                    in_lanes, words=sampling.split(problem.words, searches).T
                )
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), loop.run(in_lanes))

        results = jax.lax.map(run_tile, jnp.arange(tiles))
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
    return lanes.drop_lane(loop.run(lanes.add_lane(problem)))


@run_one.def_vmap
def _run_stacked(count: int, stacked: Any, problem: Problem) -> tuple[Result, Any]:
    check_history(problem.plan.history * count, problem.x0.shape[-1], problem.x0.dtype)
    result = run_batch(problem, stacked, Part(0, count, count))
    return result, jax.tree.map(lambda _: True, result)
