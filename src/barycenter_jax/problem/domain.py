"""Where x may go: all that a method is told of the problem, beside the layout."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.problem import bounds as boxes
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.constraints import Counts
from barycenter_jax.problem.kinds import Kinds, check_whole_start, make_kinds, whole_box
from barycenter_jax.problem.space import Space


@pytree
class Domain:
    box: Box | None = None
    kinds: Kinds | None = static(default=None)
    counts: Counts = static(default=Counts())
    resolution: float = static(default=0.0)  # by which a start may miss the box

    @classmethod
    def of(
        cls,
        name: str,
        space: Space,
        free: list[Any],
        bounds: Any = None,
        integers: PyTree = None,
        categories: PyTree = None,
        searches: int | None = None,
    ) -> Self:
        """Checks the options, and the start or starts `free` against them."""
        box = boxes.make_box(space, bounds, searches)
        kinds = make_kinds(space, integers, categories)
        whole = whole_box(space, box, kinds)
        boxes.check_start(name, space, free, box)
        if kinds is not None and not checks.is_traced(free):
            x = space.ravel(free, (searches,) if searches else (), np)
            check_whole_start(name, space, x, kinds)
        return cls(whole, kinds, resolution=boxes.resolution(space))

    def constrained(self, counts: Counts) -> Self:
        return dataclasses.replace(self, counts=counts)

    def admits(self, x0: jax.Array) -> jax.Array:
        """Whether a search may start at x0, in lanes."""
        inside = jnp.isfinite(x0)
        if self.box is not None:
            near = self.box.holds(x0, self.resolution)
            if self.kinds is not None:  # Their bounds were rounded by up to 1.
                close = jnp.abs(x0 - boxes.clip(x0, self.box)) < 1
                near |= self.kinds.is_whole[:, None] & close
            inside &= near & (self.box.lower <= self.box.upper)
        return inside.all(axis=0)

    @property
    def is_discrete(self) -> bool:
        """Whether every coordinate is an integer or a category."""
        return self.kinds is not None and all(self.kinds.whole)

    def is_real(self, x: jax.Array) -> jax.Array:
        """Which coordinates of (d, lanes) can take a step as short as one likes."""
        real = jnp.ones_like(x, bool)
        if self.kinds is not None:
            real &= ~self.kinds.is_whole[:, None]
        return real if self.box is None else real & (self.box.lower < self.box.upper)

    def touches(self, x: jax.Array) -> jax.Array:
        """Which coordinates lie on a bound."""
        if self.box is None:
            return jnp.zeros_like(x, bool)
        return (x <= self.box.lower) | (x >= self.box.upper)

    def nearest(self, x: jax.Array) -> jax.Array:
        """The allowed points nearest to (..., d, lanes)."""
        if self.kinds is not None:
            x = jnp.where(self.kinds.is_whole[:, None], jnp.round(x), x)
        return boxes.clip(x, self.box)
