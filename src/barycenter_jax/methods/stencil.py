"""Finite differences: test points on both sides of x along each row of a frame.

The first difference over a step is called its slope, and the second its bend. One more pair
of points lies only a few roundings from x. It shows the rounding error, against which every
other change is measured, so nothing here depends on the units of x or f.
"""

from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import (
    Array,
    Flag,
    Mask,
    PerFunction,
    Points,
    Scalar,
    Table,
    Values,
    Vector,
)
from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.domain import Domain

SIGNIFICANT = 4  # A change counts, and a limit is cleared, by so many rounding errors.
FADING = 0.5  # A sample of the rounding may be small by chance, so old ones fade.
_JITTER = 2  # The close pair lies so many roundings from x.
# Noise is far coarser than rounding, so longer steps would mislead.
_NOISY_CLEARANCE = 30.0
# A change is plain at so many times the clearance squared: about 1% of f in float32.
_STRAIGHT = 3


def clearance(precision: Scalar, noisy: Flag) -> Scalar:
    """The rounding errors by which a step should bend f.

    At precision^(-1/3), a central difference errs as much by truncation as by rounding.
    """
    return xp.where(noisy, _NOISY_CLEARANCE, precision ** (-1 / 3))


def size(dimension: int) -> int:
    """The number of points: two for each row, and the close pair."""
    return 2 * dimension + 2


class Stencil(NamedTuple):
    """Two test points along each row of `steps`, placed so as to stay within the bounds."""

    x: Vector
    steps: Array  # a `Frame`
    sides: Vector  # 0 for a step each way; 1 or -1 for one and two steps that way
    shares: Vector  # of each step, that the bounds leave

    @classmethod
    def of(cls, x: Vector, steps: Array, sides: Vector, box: Box | None) -> Self:
        """The stencil at x. A row that a bound blocks is tested on its other side alone."""
        if box is None:
            return cls(x, steps, sides, xp.ones_like(sides))
        forth, back = cls.room(x, steps, box), cls.room(x, -steps, box)
        both, one = xp.minimum(forth, back), xp.maximum(forth, back) / 2
        blocked = both < xp.minimum(one, 1)
        sides = xp.where(
            blocked, xp.where(forth > back, xp.ones_like(sides), -1), sides
        )
        return cls(x, steps, sides, xp.minimum(xp.maximum(both, one), 1))

    @staticmethod
    def room(x: Vector, steps: Points, box: Box) -> Values:
        """How many times each row of `steps` can be added to x within the box."""
        return AxisStencil.room(x, steps, box).min(axis=1)

    @property
    def multiples(self) -> tuple[Vector, Vector]:
        """Of each step, for its first point and for its second."""
        first, second = (
            xp.where(self.sides == 0, mirrored, aside * self.sides) * self.shares
            for mirrored, aside in ((1, 1), (-1, 2))
        )
        return first, second

    def jitter(self, moves: Mask, precision: Scalar, domain: Domain) -> Vector:
        """The offset of the close pair, in the coordinates that `moves` marks."""
        x, box = self.x, domain.box
        signs = xp.where(np.arange(len(x)) % 3 == 1, -_JITTER, _JITTER)[:, None]
        spacing = xp.maximum(precision, domain.resolution)
        jitter = signs.astype(x.dtype) * spacing * xp.abs(x)
        if box is not None:
            moves = moves & (xp.minimum(box.upper - x, x - box.lower) > xp.abs(jitter))
        return xp.where(moves, jitter, 0)

    def points(self, precision: Scalar, domain: Domain) -> Points:
        """The test points: each row's first, then each row's second, then the close pair."""
        jitter = self.jitter(self.steps.any(axis=0), precision, domain)[None]
        moves = [multiple[:, None] * self.steps for multiple in self.multiples]
        return clip(
            self.x[None] + xp.concatenate([*moves, jitter, -jitter]), domain.box
        )

    def differences(self, changes: Table) -> tuple[Table, Table]:
        """The slopes and the bends over each whole step.

        `changes` are the values at `points`, less those at x.
        """
        d = len(self.x)
        first, second = changes[:d], changes[d : 2 * d]
        sides, shares = self.sides[:, None], self.shares[:, None]
        slopes = xp.where(sides == 0, first - second, sides * (4 * first - second)) / 2
        bends = xp.where(sides == 0, first + second, second - 2 * first)
        return slopes / shares, bends / shares**2

    def completed(self, changes: Table, bends: Vector) -> Table:
        """The changes from those at each row's first point, if f alone has those bends."""
        first = changes[: len(self.x)]
        is_f = np.arange(first.shape[1])[:, None] == 0
        second = xp.where(self.sides[:, None] == 0, -first, 2 * first)
        second = second + is_f * (bends * self.shares**2)[:, None]
        return xp.concatenate([first, second, xp.zeros_like(changes[-2:])])

    def one_sided(self, changes: Table) -> Table:
        """The first differences from whichever point of each row has a value, or 0."""
        first, second = xp.split(changes[:-2], 2)
        sides = self.sides[:, None]
        slopes = xp.where(xp.isfinite(first), first, -second)
        slopes = xp.where(sides == 0, slopes, sides * first)
        return xp.finite_or_zero(slopes / self.shares[:, None])


class AxisStencil(Stencil):
    """A stencil along the axes, whose `steps` are a vector."""

    @staticmethod
    def room(x: Vector, steps: Array, box: Box) -> Array:
        ahead = xp.where(steps > 0, box.upper - x, box.lower - x)
        return xp.where(steps != 0, ahead / steps, np.inf)

    def rows(self, rows: Array, precision: Scalar, domain: Domain) -> Points:
        """Those of its test points, for `rows` of shape (n, lanes). A negative row is x."""
        x, d = self.x, len(self.x)
        jitter = self.jitter(self.steps != 0, precision, domain)
        tried = clip(x + xp.stack(self.multiples) * self.steps, domain.box)
        tried = lanes.pick(tried.reshape(2 * d, -1), xp.clip(rows, 0, 2 * d - 1))
        bases = xp.stack([x + 0 * jitter, x + jitter, x - jitter])
        bases = lanes.pick(bases, xp.maximum(rows - (2 * d - 1), 0))
        axes = xp.where((rows >= 0) & (rows < 2 * d), rows % d, -1)
        is_own = axes[:, None] == xp.arange(d, x)[:, None]
        return xp.where(is_own, tried[:, None], bases)


def rounding_error(here: PerFunction, changes: Table, precision: Scalar) -> PerFunction:
    """Each function's rounding error at x.

    It may come from x, from the function's terms or from its value. `here` has the values at
    x, and `changes` those at the stencil's points less `here`.
    """
    up, down = xp.where(xp.isfinite(changes[-2:]), changes[-2:], 0)
    # A point is rounded by about a quarter of the spacing of numbers, not by all of it.
    seen = xp.maximum(xp.abs(up + down), xp.abs(up - down) / (8 * _JITTER))
    # Where a function is 0, the least change gives its size.
    least = xp.where(xp.abs(changes) > 0, xp.abs(changes), np.inf).min(axis=0)
    size = xp.maximum(xp.abs(here), xp.where(least < np.inf, least, 0))
    seen = xp.maximum(seen, quantum(changes))
    return xp.maximum(seen, precision * size) + np.finfo(here.dtype).tiny


def quantum(changes: Table) -> PerFunction:
    """The power of 2 that divides all of a function's changes, if rounding explains it; or 0.

    Where terms cancel, as in 1 - cos(x), a small value keeps the spacing of the large ones.
    """
    sizes = xp.abs(changes)
    bits = sizes.view(f"i{sizes.dtype.itemsize}")
    last_bits = sizes - (bits & (bits - 1)).view(sizes.dtype)
    least = xp.where(last_bits > 0, last_bits, np.inf).min(axis=0)
    return xp.where(least < float(np.finfo(least.dtype).eps) ** (2 / 3), least, 0)


def stretch(
    bent: Vector, slopes: Table, rounding_errors: PerFunction, clear: Scalar
) -> Vector:
    """The factor on each step that would give its second difference the aim.

    `bent` is that difference over the aim. Where nothing bends, a step stops growing once it
    has changed some function plainly.
    """
    plain = (_STRAIGHT * clear**2 * rounding_errors[None] / xp.abs(slopes)).min(axis=1)
    return xp.minimum(xp.rsqrt(bent), xp.maximum(plain, 1))
