"""The Monte Carlo engine: means and variances of any statistics, in constant memory.

Samples are drawn a chunk at a time, one in each lane. Each lane sums a short block of
chunks, about a pilot mean, and blocks are merged with compensated sums, so float32
stays accurate over billions of samples. Sample n is the same for any chunk, cores or mesh.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import checks, cores, meshes, progress_bars, sizes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.formula.summary import Rounding, Summary, merge_across, merge_pair

# Of (stream, step): a pytree of statistics, each with one sample in each lane.
Sampler = Callable[[jax.Array, jax.Array], PyTree]

_BLOCK, _MOST_COUNTED = 128, 2**16  # chunks
_NARROWEST = 32
_MOST_CORES = 64


@pytree
class Sampling:
    """How much to sample, from which key and where."""

    stream: jax.Array
    chunks: Any  # whole ones
    remainder: Any
    bar_id: Any
    mesh: Mesh | None = static()
    lanes: int = static()
    counted: int = static()  # chunks in a loop of fixed length, or 0

    @classmethod
    def of(
        cls, key: Any, samples: Any, numbers: int, progress: bool, mesh: Any
    ) -> "Sampling":
        """`numbers` is about how many one sample takes, which sets the chunk's width."""
        if isinstance(samples, float) and samples.is_integer():
            samples = int(samples)
        samples = checks.check_size("samples", samples, least=2)
        size = sizes.of(meshes.check_mesh(mesh))
        width = 2 ** int(math.log2(max(size.chunk_numbers / numbers, _NARROWEST)))
        width = min(width, size.most_samples)
        if samples // width >= 2**31 - 2**20:
            raise ValueError(f"samples must be under {width * 2**30}, got {samples}.")
        bar_id = progress_bars.new_id() if progress else None
        stream = _stream(sampling.single_key_data(key))
        chunks, remainder = map(np.int32, divmod(samples, width))
        return cls(
            stream,
            chunks,
            remainder,
            bar_id,
            mesh,
            width,
            min(size.counted_samples // width, _MOST_COUNTED),
        )

    def clock(self, chunk: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each lane's stream and step, which together spell the number of its sample."""
        chunk, bits = chunk.astype(jnp.uint32), self.lanes.bit_length() - 1
        low = (chunk << bits) + jnp.arange(self.lanes, dtype=jnp.uint32)
        stream = self.stream.at[0].add(chunk >> (32 - bits))
        return jnp.broadcast_to(stream[:, None], (2, self.lanes)), low


_stream = jax.jit(sampling.stream)


class Moments(NamedTuple):
    """The mean and the variance of each statistic, over so many samples."""

    mean: PyTree
    variance: PyTree
    samples: jax.Array

    def standard_error(self) -> PyTree:
        return jax.tree.map(lambda v: (v / (self.samples - 1)) ** 0.5, self.variance)


class Estimator(Protocol):
    """A pytree that says what to sample, and what to make of the moments."""

    def sampler(self) -> Sampler: ...

    def conclude(self, found: Moments) -> Any: ...


def measure(estimator: Estimator, run: Sampling) -> Any:
    """The conclusion from the mean and the variance of each statistic."""
    most = _MOST_CORES if run.mesh is None else 1
    request = estimator, run
    if not cores.is_direct(request):
        return _conclude(estimator, [_sample(request, 0, 1)])
    return _conclude(estimator, cores.on_each(_sample, request, cores.shares(most)))


@jax.jit(static_argnums=2)
@xp.lenient()
def _sample(
    request: tuple[Estimator, Sampling], index: Any, shares: int
) -> tuple[PyTree, Summary]:
    """Runs share `index` of the samples, on each device if there is a mesh."""
    estimator, run = request
    sampler, mesh = jax.jit(estimator.sampler()), run.mesh
    if mesh is None:
        return _share(sampler, run, index, shares)

    def on_device(run: Sampling) -> tuple[PyTree, Summary]:
        axes = meshes.axes(mesh)
        centre, total = _share(sampler, run, jax.lax.axis_index(axes), mesh.size)
        return centre, merge_across(total, axes)

    return meshes.on_each_device(on_device, mesh, run)


@jax.jit
@xp.lenient()
def _conclude(estimator: Estimator, shares: list[tuple[PyTree, Summary]]) -> Any:
    """Merges the shares, and hands their moments to the estimator."""
    centres, totals = zip(*shares, strict=True)
    total = functools.reduce(merge_pair, totals)
    flat, unravel = ravel_pytree(centres[0])
    offset, square = jnp.split(total.mean, 2)
    variance = jnp.maximum(square - offset**2, 0)
    found = Moments(unravel(flat + offset), unravel(variance), total.mass)
    return estimator.conclude(found)


def _share(
    sampler: Sampler, run: Sampling, index: Any, shares: int
) -> tuple[PyTree, Summary]:
    """The pilot mean, and one share's samples as a summary whose mass is their count."""
    steps = run.chunks + (run.remainder > 0)
    length = run.counted or _BLOCK
    turns = (steps + length * shares - 1) // (length * shares)
    shapes = jax.eval_shape(sampler, *run.clock(steps))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    dtype = jax.tree.leaves(zeros)[0].dtype

    def sums_of(
        first: jax.Array, last: jax.Array, centre: PyTree
    ) -> tuple[PyTree, PyTree]:
        def add_chunk(step: jax.Array, sums: Any) -> Any:
            counted = (step < run.chunks) | (jnp.arange(run.lanes) < run.remainder)
            counted &= step < last
            offsets = jax.tree.map(
                lambda x, c: jnp.where(counted, x - c[..., None], 0),
                sampler(*run.clock(step)),
                centre,
            )
            return jax.tree.map(
                jnp.add, sums, (offsets, jax.tree.map(jnp.square, offsets))
            )

        if run.counted:
            sums = jax.lax.fori_loop(
                0, length, lambda k, s: add_chunk(first + k, s), (zeros, zeros)
            )
        else:
            sums = jax.lax.fori_loop(first, last, add_chunk, (zeros, zeros))
        return jax.tree.map(lambda x: x.sum(axis=-1), sums)

    def as_summary(sums: PyTree, count: jax.Array) -> Summary:
        mean, zero = ravel_pytree(sums)[0] / jnp.maximum(count, 1), jnp.zeros((), dtype)
        rounding = Rounding(zero, jnp.zeros_like(mean))
        return Summary(zero + 1, zero, zero, count, mean, rounding=rounding)

    def add_block(
        turn: jax.Array, carry: tuple[PyTree, Summary]
    ) -> tuple[PyTree, Summary]:
        # Turn -1 is the pilot, which is in the loop so that the sampler compiles once.
        (centre, total), is_pilot = carry, turn < 0
        first = jnp.where(is_pilot, -1, (turn * shares + index) * length)
        last = jnp.clip(steps, first, jnp.where(is_pilot, 0, first + length))
        sums = sums_of(first, last, centre)
        short = jnp.where(
            (last > first) & (last > run.chunks), run.lanes - run.remainder, 0
        )
        block = as_summary(sums, ((last - first) * run.lanes - short).astype(dtype))
        if run.bar_id is not None:
            done = (
                jnp.maximum(jnp.stack([turn, turn + 1]), 0)
                / turns
                * progress_bars.TICKS
            )
            progress_bars.report(
                run.bar_id, jnp.diff(done.astype(jnp.int32))[0], total=shares
            )
        pilot = jax.tree.map(lambda x: x / run.lanes, sums[0])
        return select(is_pilot, (pilot, total), (centre, merge_pair(total, block)))

    centre = jax.tree.map(lambda x: x[..., 0], zeros)
    nothing = as_summary((centre, centre), jnp.zeros((), dtype))
    return jax.lax.fori_loop(jnp.int32(-1), turns, add_block, (centre, nothing))
