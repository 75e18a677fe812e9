"""The Monte Carlo engine: means and variances of any statistics, in constant memory.

Samples are drawn a chunk at a time, one in each lane. Each lane sums a short block of
chunks, about a pilot mean, and blocks are merged with compensated sums, so float32
stays accurate over billions of samples. Sample n is the same on any mesh.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import checks, meshes
from barycenter_jax.base import progress as bars
from barycenter_jax.base.pytrees import PyTree, pytree, static, varying_like
from barycenter_jax.formula.summary import Rounding, Summary, merge_across, merge_pair

# Of (stream, step): a pytree of statistics, each with one sample in each lane.
Sampler = Callable[[jax.Array, jax.Array], PyTree]

_BLOCK = 128
_PILOT_STEP = np.uint32(2**32 - 1)


@pytree
class Run:
    """How much to sample, from which key and where."""

    words: Any
    chunks: Any  # whole ones
    remainder: Any
    ticket: Any
    lanes: int = static()
    mesh: Mesh | None = static()

    @classmethod
    def of(cls, key: Any, samples: Any, numbers: int, progress: bool, mesh: Any) -> "Run":
        """`numbers` is about how many one sample takes, which sets the chunk's width."""
        if isinstance(samples, float) and samples.is_integer():
            samples = int(samples)
        samples = checks.check_size("samples", samples, least=2)
        room = 2**11 if meshes.is_cpu(meshes.check_mesh(mesh)) else 2**22
        lanes = min(max(2 ** int(math.log2(room / numbers)), 16), room // 2)
        if samples // lanes >= 2**31 - 2**20:
            raise ValueError(f"samples must be under {lanes * 2**30}, got {samples}.")
        ticket = bars.new_ticket() if progress else None
        words = sampling.single_key_data(key)
        return cls(words, *map(np.int32, divmod(samples, lanes)), ticket, lanes, mesh)

    def stream(self) -> jax.Array:
        return sampling.stream(sampling.split(self.words, jnp.arange(self.lanes)).T)


class Moments(NamedTuple):
    mean: PyTree
    variance: PyTree
    count: jax.Array

    def standard_error(self) -> PyTree:
        return jax.tree.map(lambda v: jnp.sqrt(v / (self.count - 1)), self.variance)


def pilot(sampler: Sampler, run: Run) -> PyTree:
    """Rough means, from one chunk that is not among the samples. They keep one lane."""
    chunk = sampler(run.stream(), jnp.asarray(_PILOT_STEP))
    return jax.tree.map(lambda x: x.mean(axis=-1, keepdims=True), chunk)


def moments(sampler: Sampler, run: Run) -> Moments:
    """The mean and the variance of each statistic."""
    centre = pilot(sampler, run)

    def on_device(run: Run, centre: PyTree) -> Summary:
        total = _share(sampler, run, centre)
        return total if run.mesh is None else merge_across(total, meshes.axes(run.mesh))

    total = meshes.on_each_device(on_device, run.mesh, run, centre)
    offsets, squares = total.mean
    return Moments(
        jax.tree.map(lambda c, o: c[..., 0] + o, centre, offsets),
        jax.tree.map(lambda s, o: jnp.maximum(s - o * o, 0), squares, offsets),
        total.mass,
    )


def _share(sampler: Sampler, run: Run, centre: PyTree) -> Summary:
    """This device's blocks, as a summary whose mass is their count of samples."""
    stream, devices = run.stream(), meshes.size(run.mesh)
    device = jax.lax.axis_index(meshes.axes(run.mesh)) if run.mesh else 0
    steps = run.chunks + (run.remainder > 0)
    turns = (steps + _BLOCK * devices - 1) // (_BLOCK * devices)
    dtype = jax.tree.leaves(centre)[0].dtype
    zeros = jax.tree.map(lambda c: jnp.zeros((*c.shape[:-1], run.lanes), c.dtype), centre)

    def add_chunk(step: jax.Array, sums: Any) -> Any:
        counted = (step < run.chunks) | (jnp.arange(run.lanes) < run.remainder)
        offsets = jax.tree.map(
            lambda x, c: jnp.where(counted, x - c, 0), sampler(stream, step), centre
        )
        squares = jax.tree.map(jnp.square, offsets)
        return jax.tree.map(jnp.add, sums, (offsets, squares, counted.astype(dtype)))

    def as_summary(sums: Any) -> Summary:
        *totals, count = jax.tree.map(lambda x: x.sum(axis=-1), sums)
        mean = jax.tree.map(lambda x: x / jnp.maximum(count, 1), tuple(totals))
        zero = jnp.zeros_like(count)
        rounding = Rounding(zero, jax.tree.map(jnp.zeros_like, mean))
        return Summary(zero + 1, zero, zero, count, mean, rounding=rounding)

    nothing = varying_like((zeros, zeros, jnp.zeros(run.lanes, dtype)), centre)

    def add_block(turn: jax.Array, total: Summary) -> Summary:
        first = (turn * devices + device) * _BLOCK
        sums = jax.lax.fori_loop(first, jnp.minimum(first + _BLOCK, steps), add_chunk, nothing)
        if run.ticket is not None:
            done = (jnp.stack([turn, turn + 1]) / turns * bars.TICKS).astype(jnp.int32)
            bars.report(run.ticket, done[1] - done[0], weight=1, total=devices)
        return merge_pair(total, as_summary(sums))

    total = jax.lax.fori_loop(jnp.int32(0), turns, add_block, as_summary(nothing))
    return dataclasses.replace(total, rounding=None)
