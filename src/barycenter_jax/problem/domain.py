"""Where x may go: all that a method is told of the problem, beside the layout."""

import math
from typing import Annotated, Any, Self

from barycenter_jax.base import checks, xp
from barycenter_jax.base.pytrees import PyTree, pytree, replace, static
from barycenter_jax.base.types import Array, Flag, Mask, Vector
from barycenter_jax.problem import bounds as boxes
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.constraints import Counts
from barycenter_jax.problem.kinds import Kinds, check_whole_start, make_kinds, whole_box
from barycenter_jax.problem.space import Space


@pytree
class Domain:
    """The bounds, the kinds of variable and the number of constraints."""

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
        batch: tuple[int, ...] = (),
    ) -> Self:
        """Checks the options, and the start or starts `free` against them."""
        box = boxes.make_box(space, bounds, batch)
        kinds = make_kinds(space, integers, categories)
        whole = whole_box(space, box, kinds)
        boxes.check_start(name, space, free, box)
        if kinds is not None and not checks.is_traced(free):
            x = space.ravel(xp.to_numpy(free), (math.prod(batch),) if batch else ())
            check_whole_start(name, space, x, kinds)
        return cls(whole, kinds, resolution=boxes.resolution(space))

    def constrained(self, counts: Counts) -> Self:
        """The domain with so many constraints."""
        return replace(self, counts=counts)

    def admits(self, x0: Vector) -> Flag:
        """Whether a search may start at x0, in lanes."""
        inside = xp.isfinite(x0)
        if self.box is not None:
            near = self.box.holds(x0, self.resolution)
            if self.kinds is not None:  # Their bounds were rounded by up to 1.
                close = xp.abs(x0 - boxes.clip(x0, self.box)) < 1
                near = near | self.kinds.is_whole[:, None] & close
            inside = inside & (near & (self.box.lower <= self.box.upper))
        return inside.all(axis=0)

    @property
    def is_discrete(self) -> bool:
        """Whether every coordinate is an integer or a category."""
        return self.kinds is not None and all(self.kinds.whole)

    def is_real(self, x: Vector) -> Mask:
        """Which coordinates of (d, lanes) can take a step as short as one likes."""
        real = xp.ones_like(x, bool)
        if self.kinds is not None:
            real = real & ~self.kinds.is_whole[:, None]
        return real if self.box is None else real & (self.box.lower < self.box.upper)

    def touches(self, x: Vector) -> Mask:
        """Which coordinates lie on a bound."""
        if self.box is None:
            return xp.zeros_like(x, bool)
        return (x <= self.box.lower) | (x >= self.box.upper)

    def nearest(self, x: Annotated[Array, "*n d lanes"]) -> Array:
        """The allowed points that are nearest to x."""
        if self.kinds is not None:
            x = xp.where(self.kinds.is_whole[:, None], xp.round(x), x)
        return boxes.clip(x, self.box)
