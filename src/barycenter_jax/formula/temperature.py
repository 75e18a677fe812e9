"""Choosing nu from the effective sample size of the weights that it gives."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.formula.summary import failures_last, gap


def effective_size(weights: jax.Array) -> jax.Array:
    """(sum w)^2 / sum w^2 along axis 0, and 0 without any weight."""
    squares = jnp.sum(weights * weights, axis=0)
    return jnp.sum(weights, axis=0) ** 2 / jnp.where(squares > 0, squares, 1)


def solve_nu(values: jax.Array, size: Any, halvings: int = 14) -> jax.Array:
    """Bisects log nu until the weights along axis 0 have that effective size.

    The bracket runs from weights that are all alike to weight on the least value
    alone, so it scales with the values and no outlier can push the answer out of it.
    """
    values = failures_last(jax.lax.stop_gradient(values))
    distance = gap(values, values.min(axis=0))
    apart = (distance > 0) & (distance < jnp.inf)
    widest = jnp.where(apart, distance, 0).max(axis=0)
    closest = jnp.where(apart, distance, jnp.inf).min(axis=0)
    limit = -math.log(jnp.finfo(values.dtype).tiny) - 1
    low = jnp.clip(math.log(1e-3) - jnp.log(widest), -limit, limit)
    high = jnp.clip(math.log(30.0) - jnp.log(closest), -limit, limit)

    def halve(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        middle, reach = bracket
        too_even = effective_size(jnp.exp(-jnp.exp(middle) * distance)) > size
        return middle + jnp.where(too_even, reach, -reach), reach / 2

    start = varying_like(((low + high) / 2, (high - low) / 4), size)
    log_nu, _ = lanes.short_loop(halvings, halve, start)
    return jnp.where(widest > 0, jnp.exp(log_nu), 1)
