"""Where a run stands: its barycenter, with its mass."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.problem.bounds import Box, clip

LARGEST_MASS = 2.0**14  # A step of 1 / mass is then near the rounding of float32 sums.


@pytree
class Centre:
    estimate: jax.Array = saved("centre/estimate")
    # How far the curiosity's mean lies from it, beyond a bound.
    overhang: jax.Array | None = saved("centre/overhang")
    # That of the estimate once a population, of mass 1, is merged into it.
    mass: jax.Array = saved("centre/mass")

    @classmethod
    def at(cls, x: jax.Array, mass: jax.Array, overhangs: bool) -> Self:
        return cls(x, jnp.zeros_like(x) if overhangs else None, mass)

    @property
    def mean(self) -> jax.Array:
        """The mean of the test points, before they are clipped or rounded."""
        return self.estimate if self.overhang is None else self.estimate + self.overhang

    def merged(self, move: jax.Array, cut: jax.Array | None, box: Box | None) -> Self:
        """Merges in a barycenter that is `move` away, whose points lost `cut` in the mean."""
        overhang = self.overhang
        if overhang is not None and cut is not None:
            overhang += (cut - overhang) / self.mass
        estimate = clip(self.estimate + move / self.mass, box)
        return dataclasses.replace(self, estimate=estimate, overhang=overhang)

    def within_reach(self, deviations: jax.Array, whole: jax.Array | None) -> Self:
        """Some draws must still fall inside the box, to show if the optimum is on a face."""
        if self.overhang is None:
            return self
        limit = math.sqrt(2 * math.log(len(deviations) + 4)) * deviations
        if whole is not None:  # Half a unit inside still rounds to the face.
            limit = jnp.where(whole, jnp.maximum(limit - 0.5, 0), limit)
        return dataclasses.replace(
            self, overhang=jnp.clip(self.overhang, -limit, limit)
        )

    def weighted(self, factor: jax.Array) -> Self:
        mass = jnp.clip(self.mass * factor, 1, LARGEST_MASS)
        return dataclasses.replace(self, mass=mass)
