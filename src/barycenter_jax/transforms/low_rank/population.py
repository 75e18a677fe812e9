"""A mirrored population of low-rank test points: its losses, and its weighted mean."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import meshes, sizes
from barycenter_jax.methods.cloud import Split
from barycenter_jax.transforms.step import Step

from .plan import Plan

# A chunk holds at most so many test points, and numbers in its draws and largest array.
_CHUNK_POINTS, _CHUNK_NUMBERS = 256, 2**25
_FEWEST_SUMMED = 2**22  # numbers drawn at once for the mean, unless the model has more


class Population(NamedTuple):
    """The test points of one step, which are drawn again whenever they are needed."""

    plan: Plan
    sigmas: list[Any]
    stream: jax.Array
    steps: jax.Array
    size: int

    def normals(self, pairs: jax.Array) -> jax.Array:
        return sampling.normal(self.stream, self.steps, pairs, self.plan.draws)[..., 0]

    def losses(self, step: Step) -> jax.Array:
        """The loss at each test point. Devices send each other nothing but these."""
        numbers = self.plan.draws + self.plan.notes.largest
        # Each chunk reads the whole model, so a larger one is worth larger chunks.
        room = min(
            max(step.space.dimension, sizes.of(step.mesh).activations), _CHUNK_NUMBERS
        )
        most = step.chunk_size or min(room // numbers, _CHUNK_POINTS)
        axes, shard = step.population_axes, meshes.sharder(step.mesh, step.free)
        devices = math.prod(step.mesh.shape[axis] for axis in axes) if step.mesh else 1
        split = Split.of(self.size, most, devices)

        def loss(normals: jax.Array, sign: jax.Array) -> jax.Array:
            signed = [sign.reshape(()) * sigma for sigma in self.sigmas]
            return self.plan.value(step.loss, step.free, signed, normals)

        def chunk(rows: Any) -> jax.Array:
            pairs, signs = sampling.mirror(rows)
            return shard(
                jax.vmap(loss)(shard(self.normals(pairs), *axes), shard(signs, *axes))
            )

        return split._replace(chunk=split.chunk * devices, devices=1).gather(chunk)

    def mean(self, step: Step, weights: jax.Array) -> list[jax.Array]:
        """The weighted sum of the curiosity. For a matrix it is one product, of full rank."""
        weights = jnp.pad(weights, (0, self.size % 2))
        weights = weights[::2] - weights[1::2]
        numbers = max(step.space.dimension // 2, _FEWEST_SUMMED)
        chunks = Split.of(len(weights), numbers // self.plan.draws).rows()

        def part(pairs: Any) -> list[jax.Array]:
            own = jnp.take(weights, pairs, fill_value=0)
            dealt: Any = zip(
                step.free, self.plan.dealt(self.normals(pairs)), strict=True
            )
            return [leaf.total(x, normals, own) for x, (leaf, normals) in dealt]

        def add(sums: list[jax.Array], pairs: Any) -> tuple[list[jax.Array], None]:
            return jax.tree.map(jnp.add, sums, part(pairs)), None

        sums = part(chunks[0])
        if len(chunks) > 1:
            sums, _ = jax.lax.scan(add, sums, chunks[1:])
        # The choice that is never made tells the compiler to shard each sum as its leaf.
        return [
            jnp.where(self.steps < 0, x, (sigma * total).astype(x.dtype))
            for x, sigma, total in zip(step.free, self.sigmas, sums, strict=True)
        ]
