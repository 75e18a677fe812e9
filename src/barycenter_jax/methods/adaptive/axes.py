"""The directions in which the probe leaves x0: coordinates, or in many dimensions groups."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, static

# Beyond so many coordinates, two tries of each would be a large share of a budget, so those
# of like size are moved together.
_MOST_SINGLE, _GROUPS = 100, 16


@pytree
class Axes:
    members: jax.Array | None  # each coordinate's group; None if it is its own
    count: int = static()

    @classmethod
    def of(cls, sizes: jax.Array) -> Self:
        d = len(sizes)
        if d <= _MOST_SINGLE:
            return cls(None, d)
        ranks = jnp.argsort(jnp.argsort(sizes, axis=0), axis=0)
        return cls((ranks // -(-d // _GROUPS)).astype(jnp.int32), _GROUPS)

    def spread(self, per_axis: jax.Array) -> jax.Array:
        """From (..., axes, lanes) to (..., d, lanes)."""
        if self.members is None:
            return per_axis
        members = jnp.expand_dims(self.members, range(per_axis.ndim - 2))
        return jnp.take_along_axis(per_axis, members, axis=-2)

    def total(self, per_coordinate: jax.Array) -> jax.Array:
        """The sums over each axis's members, from (..., d, lanes) to (..., axes, lanes)."""
        if self.members is None:
            return per_coordinate
        add = functools.partial(jax.ops.segment_sum, num_segments=self.count)
        sums = lanes.each(add, jnp.moveaxis(per_coordinate, -2, 0), self.members)
        return jnp.moveaxis(sums, 0, -2)

    def mean(self, per_coordinate: jax.Array) -> jax.Array:
        sizes = self.total(jnp.ones_like(per_coordinate))
        return self.total(per_coordinate) / jnp.maximum(sizes, 1)

    def direction(self, like: jax.Array) -> jax.Array:
        """Each coordinate's share of its axis, which has length 1 and no pattern of signs."""
        if self.members is None:
            return jnp.ones_like(like)
        signs = np.random.default_rng(0).choice([-1, 1], (len(like), 1))
        return jnp.asarray(signs * (_GROUPS / len(like)) ** 0.5, like.dtype)
