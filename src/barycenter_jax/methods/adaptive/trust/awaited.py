"""Keeping a trust region from proposing a point that is still being evaluated."""

from typing import Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.methods.adaptive.archive import Archive

_APART = 0.4  # radii
_PATIENCE = 64  # points told, after which a proposal counts as lost


@pytree
class Awaited:
    """The last proposal that was asked for."""

    point: jax.Array = saved("awaited")
    patience: jax.Array = saved("patience")  # 0 once it has returned

    @classmethod
    def none(cls, x: jax.Array) -> Self:
        return cls(x, jnp.zeros_like(x[0], jnp.int32))

    def after(self, asked: jax.Array, proposal: jax.Array, told: Archive) -> Self:
        point = jnp.where(asked, proposal, self.point)
        # It may have been rounded on its way.
        gaps = jnp.abs(told.points - point[None])
        back = (gaps <= 1e-7 * jnp.abs(point)[None]).all(axis=1).any(axis=0)
        patience = jnp.where(asked, _PATIENCE, self.patience) - len(told.values)
        return type(self)(point, jnp.where(back, 0, jnp.maximum(patience, 0)))

    def covers(
        self, proposal: jax.Array, frame: jax.Array, units: jax.Array
    ) -> jax.Array:
        """Whether it will say what a new proposal would."""
        step = lanes.each(
            jnp.linalg.solve, frame.swapaxes(0, 1), (proposal - self.point) / units
        )
        return (self.patience > 0) & (jnp.linalg.norm(step, axis=0) < _APART)
