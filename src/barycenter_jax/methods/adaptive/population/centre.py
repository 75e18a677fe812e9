"""Where a run stands: its barycenter, with its mass."""

import math
from typing import Self

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Mask, Scalar, Vector
from barycenter_jax.problem.bounds import Box, clip

LARGEST_MASS = 2.0**14  # A step of 1 / mass is then near the rounding of float32 sums.


@pytree
class Centre:
    """The estimate and its mass."""

    estimate: Vector = saved("centre/estimate")
    # How far the curiosity's mean lies from it, beyond a bound.
    offset: Vector | None = saved("centre/overhang")
    # The mass of the estimate once a population, which has mass 1, is merged into it.
    mass: Scalar = saved("centre/mass")

    @classmethod
    def at(cls, x: Vector, mass: Scalar, has_offset: bool) -> Self:
        return cls(x, xp.zeros_like(x) if has_offset else None, mass)

    @property
    def mean(self) -> Vector:
        """The mean of the test points, before they are clipped or rounded."""
        return self.estimate if self.offset is None else self.estimate + self.offset

    def merge(self, move: Vector, cut: Vector | None, box: Box | None) -> Self:
        """The centre after a population's barycenter, `move` away, is merged in.

        `cut` is the weighted mean of what the bounds took off its points.
        """
        offset = self.offset
        if offset is not None and cut is not None:
            offset = offset + (cut - offset) / self.mass
        estimate = clip(self.estimate + move / self.mass, box)
        return replace(self, estimate=estimate, offset=offset)

    def within_reach(self, deviations: Vector, whole: Mask | None) -> Self:
        """The centre with its mean near enough to the box that some draws fall inside.

        Those show whether the optimum is on a face.
        """
        if self.offset is None:
            return self
        limit = math.sqrt(2 * math.log(len(deviations) + 4)) * deviations
        if whole is not None:  # Half a unit inside still rounds to the face.
            limit = xp.where(whole, xp.maximum(limit - 0.5, 0), limit)
        return replace(self, offset=xp.clip(self.offset, -limit, limit))

    def scale_mass(self, factor: Scalar) -> Self:
        """The centre with its mass multiplied by `factor`."""
        mass = xp.clip(self.mass * factor, 1, LARGEST_MASS)
        return replace(self, mass=mass)
