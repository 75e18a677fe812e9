"""Keeping a trust region from proposing a point that is still being evaluated."""

from typing import Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive import matching
from barycenter_jax.methods.adaptive.archive import Archive

_APART = 0.4  # radii
_PATIENCE = 64  # points told, after which a proposal counts as lost


@pytree
class Awaited:
    """The last proposal that was asked for."""

    point: Array = saved("awaited")
    patience: Array = saved("patience")  # 0 once it has returned

    @classmethod
    def none(cls, x: Array) -> Self:
        return cls(x, xp.zeros_like(x[0], np.int32))

    def after(self, asked: Array, proposal: Array, evaluated: Archive) -> Self:
        point = xp.where(asked, proposal, self.point)
        back = matching.pairs(evaluated.points, point[None], 0).any(axis=(0, 1))
        patience = xp.where(asked, _PATIENCE, self.patience) - len(evaluated.values)
        return type(self)(point, xp.where(back, 0, xp.maximum(patience, 0)))

    def covers(self, proposal: Array, frame: Array, units: Array) -> Array:
        """Whether it will say what a new proposal would."""

        def is_near(_: Array) -> Array:
            move = (proposal - self.point) / units
            return xp.norm(lanes.each(xp.solve, frame.swapaxes(0, 1), move)) < _APART

        return lanes.if_any(self.patience > 0, is_near, self.patience < 0)
