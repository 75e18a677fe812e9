"""The user's function around a point: its derivatives, and whether to trust them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base.leaves import Partitioned
from barycenter_jax.base.precision import full_products
from barycenter_jax.base.pytrees import pytree
from barycenter_jax.base.types import Array
from barycenter_jax.problem.returns import call_traced
from barycenter_jax.problem.space import Space

_HALVINGS = 16


@pytree
class LocalFunction:
    """A function as seen from the estimate `x`: its argument is the curiosity z."""

    packed: Partitioned
    space: Space
    x: Array

    @full_products()
    def value(self, z: Array) -> Array:
        point = self.space.unravel(self.x + z)
        return call_traced("fun", self.packed.unpack(), point).astype(z.dtype)

    @full_products()
    def gradient(self, z: Array) -> Array:
        try:
            return jax.grad(self.value)(z)
        except (ValueError, TypeError, NotImplementedError) as error:
            self.value(z)  # An error of the function's own keeps its message.
            raise TypeError(
                f"fun is not differentiable by JAX, and this check needs it to be: {error}"
            ) from error

    @jax.jit(static_argnums=2)
    @full_products()
    def is_smooth(self, probes: Array, order: int) -> Array:
        """Looks between pairs of probes for jumps in f and, for order 2, in its slope."""
        starts, ends = jnp.split(probes, 2)

        def curves(t: Array, start: Array, direction: Array) -> Array:
            """The value at t[0] and, for order 2, the slope at t[1]."""
            value = self.value(start + t[0] * direction)
            if order == 1:
                return value[None]
            slope = jnp.sum(self.gradient(start + t[1] * direction) * direction)
            return jnp.stack([value, slope])

        def hunt(start: Array, end: Array) -> tuple[Array, Array]:
            zero = jnp.zeros(order, start.dtype)
            return _largest_jump(lambda t: curves(t, start, end - start), zero)

        jumps, heights = jax.vmap(hunt)(starts, ends)
        eps = jnp.finfo(probes.dtype).eps
        # Rounding makes small jumps too, in the argument and in the result.
        coarse = eps * jnp.max(jnp.abs(self.x) / probes.std(axis=0))
        allowed = (2e-3 + 100 * coarse) * heights.std(axis=0)
        return ~jnp.any(
            jumps.max(axis=0) > allowed + 100 * eps * jnp.abs(heights).max(axis=0)
        )


def _largest_jump(curve: Callable, zero: Array) -> tuple[Array, Array]:
    """Closes in on the place in [0, 1] where the derivative explains the least.

    Returns what is left unexplained, which vanishes if the curve is continuous, and the
    curve's height there.
    """

    def at(t: Array) -> Any:
        return jax.jvp(curve, (t,), (jnp.ones_like(t),))

    def halve(_: int, carry: Any) -> Any:
        low, width, _, _ = carry
        marks = jnp.arange(3, dtype=low.dtype)[:, None] / 2
        heights, slopes = jax.vmap(at)(low[None] + width[None] * marks)
        missed = jnp.abs(
            jnp.diff(heights, axis=0) - width[None] / 4 * (slopes[1:] + slopes[:-1])
        )
        low += jnp.where(missed[1] > missed[0], width / 2, 0)
        return low, width / 2, missed.max(axis=0), heights[0]

    return jax.lax.fori_loop(0, _HALVINGS, halve, (zero, zero + 1, zero, zero))[2:]
