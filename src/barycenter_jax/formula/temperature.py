"""Choosing nu from the effective sample size of the weights that it gives."""

import math
from typing import Any

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.types import Array
from barycenter_jax.formula.summary import failures_last, gap


def effective_size(weights: Array) -> Array:
    """(sum w)^2 / sum w^2 along axis 0, and 0 without any weight."""
    squares = xp.sum(weights * weights, axis=0)
    return xp.sum(weights, axis=0) ** 2 / xp.where(squares > 0, squares, 1)


def solve_nu(values: Array, size: Any, halvings: int = 14) -> Array:
    """Bisects log nu until the weights along axis 0 have that effective size.

    The bracket runs from weights that are all alike to weight on the least value
    alone, so it scales with the values and no outlier can push the answer out of it.
    """
    values = failures_last(xp.stop_gradient(values))
    distance = gap(values, values.min(axis=0))
    apart = (distance > 0) & (distance < np.inf)
    widest = xp.where(apart, distance, 0).max(axis=0)
    closest = xp.where(apart, distance, np.inf).min(axis=0)
    limit = -math.log(np.finfo(values.dtype).tiny) - 1
    low = xp.clip(math.log(1e-3) - xp.log(widest), -limit, limit)
    high = xp.clip(math.log(30.0) - xp.log(closest), -limit, limit)

    closeness = -distance

    def halve(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        middle, reach = bracket
        weights = xp.exp(xp.exp(middle) * closeness)
        too_even = xp.sum(weights, axis=0) ** 2 > size * xp.sum(weights**2, axis=0)
        return middle + xp.where(too_even, reach, -reach), reach / 2

    start = varying_like(((low + high) / 2, (high - low) / 4), size)
    log_nu, _ = lanes.short_loop(halvings, halve, start)
    return xp.where(widest > 0, xp.exp(log_nu), 1)
