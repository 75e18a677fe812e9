"""Test points on both sides of x along each row of a frame, and what their values say.

One more pair lies only a few roundings from x. What it changes is the blur, against which
every other change is measured, so nothing here depends on the units of x or f.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.domain import Domain

_JITTER = 2  # roundings of x
# Noise is far coarser than rounding, so longer steps would mislead.
_NOISY_CLEARANCE = 30.0
_STRAIGHT = 3  # times the clearance squared: about 1% of the size of f in float32


def clearance(grain: jax.Array, noisy: jax.Array) -> jax.Array:
    """The blurs by which a step should bend f.

    At grain^(-1/3), a central difference errs as much by truncation as by rounding.
    """
    return jnp.where(noisy, _NOISY_CLEARANCE, grain ** (-1 / 3))


def size(dimension: int) -> int:
    return 2 * dimension + 2


def room(x: jax.Array, steps: jax.Array, box: Box) -> jax.Array:
    """How many times each row of `steps` can be added to x within the box."""
    ahead = jnp.where(steps > 0, box.upper - x, box.lower - x)
    return jnp.where(steps != 0, ahead / steps, jnp.inf).min(axis=1)


class Stencil(NamedTuple):
    x: jax.Array
    steps: jax.Array  # (rows, d, lanes)
    sides: jax.Array  # 0 for a step each way; 1 or -1 for one and two steps that way
    shares: jax.Array  # of each step, that the bounds leave

    @classmethod
    def of(
        cls, x: jax.Array, steps: jax.Array, sides: jax.Array, box: Box | None
    ) -> Self:
        """A row that a bound blocks is tested on its other side alone."""
        if box is None:
            return cls(x, steps, sides, jnp.ones_like(sides))
        forth, back = room(x, steps, box), room(x, -steps, box)
        both, one = jnp.minimum(forth, back), jnp.maximum(forth, back) / 2
        blocked = both < jnp.minimum(one, 1)
        sides = jnp.where(blocked, jnp.where(forth > back, 1, -1), sides)
        return cls(x, steps, sides, jnp.minimum(jnp.maximum(both, one), 1))

    def points(self, grain: jax.Array, domain: Domain) -> jax.Array:
        """The first point of each row, then the second of each, then the close pair."""
        x, sides, box = self.x, self.sides, domain.box
        signs = np.where(np.arange(len(x)) % 3 == 1, -_JITTER, _JITTER)[:, None]
        jitter = signs * jnp.maximum(grain, domain.resolution) * jnp.abs(x)
        fits = self.steps.any(axis=0)
        if box is not None:
            fits &= jnp.minimum(box.upper - x, x - box.lower) > jnp.abs(jitter)
        jitter = jnp.where(fits, jitter, 0).astype(x.dtype)[None]
        first, second = (
            (jnp.where(sides == 0, mirrored, aside * sides) * self.shares)[:, None]
            for mirrored, aside in ((1, 1), (-1, 2))
        )
        moves = [first * self.steps, second * self.steps, jitter, -jitter]
        return clip(x[None] + jnp.concatenate(moves), box)

    def differences(self, changes: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each function's first and second difference over each whole step.

        `changes` is (points, functions, lanes), from the values at x.
        """
        d = len(self.x)
        first, second = changes[:d], changes[d : 2 * d]
        sides, shares = self.sides[:, None], self.shares[:, None]
        slopes = jnp.where(sides == 0, first - second, sides * (4 * first - second)) / 2
        bends = jnp.where(sides == 0, first + second, second - 2 * first)
        return slopes / shares, bends / shares**2


def blur(here: jax.Array, changes: jax.Array, grain: jax.Array) -> jax.Array:
    """For each function, what rounding does to it at x: in x, in its terms, or in itself."""
    up, down = jnp.where(jnp.isfinite(changes[-2:]), changes[-2:], 0)
    # A point is rounded by about a quarter of the spacing of numbers, not by all of it.
    seen = jnp.maximum(jnp.abs(up + down), jnp.abs(up - down) / (8 * _JITTER))
    # Where a function is 0, the least change gives its size.
    least = jnp.where(jnp.abs(changes) > 0, jnp.abs(changes), jnp.inf).min(axis=0)
    size = jnp.maximum(jnp.abs(here), jnp.where(least < jnp.inf, least, 0))
    return jnp.maximum(seen, grain * size) + jnp.finfo(here.dtype).tiny


def stretch(
    bent: jax.Array, slopes: jax.Array, blurs: jax.Array, clear: jax.Array
) -> jax.Array:
    """The factor on each step that would bring `bent`, its bend over the aim, to 1.

    Where nothing bends, a step stops growing once it has changed some function plainly.
    """
    plain = (_STRAIGHT * clear**2 * blurs[None] / jnp.abs(slopes)).min(axis=1)
    return jnp.minimum(jax.lax.rsqrt(bent), jnp.maximum(plain, 1))
