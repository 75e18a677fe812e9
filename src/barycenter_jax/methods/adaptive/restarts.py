"""What is remembered from run to run, and where and how wide the next run starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.methods.adaptive.watch import Watch
from barycenter_jax.space import Box

LARGEST_MASS = 2.0**14


class Past(NamedTuple):
    """The finished runs."""

    x0: jax.Array
    estimate: jax.Array  # of the best one
    value: jax.Array  # where that one ended
    runs: jax.Array
    fruitless: jax.Array  # how many in a row found nothing better
    varied: jax.Array  # whether two finite values ever differed


def begin(x0: jax.Array) -> Past:
    zero = jnp.zeros_like(x0[0], jnp.int32)
    return Past(x0, x0, jnp.full_like(x0[0], jnp.inf), zero, zero, zero > 0)


def best_estimate(past: Past, estimate: jax.Array, watch: Watch) -> jax.Array:
    return jnp.where(
        (watch.least < past.value) | (past.runs == 0), estimate, past.estimate
    )


def close(past: Past, estimate: jax.Array, watch: Watch) -> Past:
    """Adds a finished run."""
    margin = 10 * (watch.spread + jnp.finfo(estimate.dtype).eps * jnp.abs(watch.least))
    return past._replace(
        estimate=best_estimate(past, estimate, watch),
        value=jnp.minimum(past.value, watch.least),
        runs=past.runs + 1,
        fruitless=jnp.where(watch.least < past.value - margin, 0, past.fruitless + 1),
    )


def next_start(
    past: Past, normals: jax.Array, scale: jax.Array, box: Box | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next run's start, sigma (in units of `scale`) and mass.

    Two kinds take turns, as in BIPOP-CMA-ES (Hansen, 2009). A heavy run averages ever
    more points around the best estimate, which finds a trend under local minima. Then
    two light ones start afresh at random places, which finds basins that follow no trend.
    """
    heavy = past.runs % 3 == 1
    turn = ((past.runs + 2) // 3).astype(scale.dtype)
    # In very few dimensions, more runs do more than heavier ones.
    heavy_mass = jnp.clip(min(len(scale) / 3, 2) * 2**turn, 1, LARGEST_MASS)
    mass = jnp.where(heavy, heavy_mass, 1)
    elsewhere = past.x0 + scale * normals
    if box is not None:
        share = jax.scipy.special.ndtr(normals)
        inside = (1 - share) * box.lower + share * box.upper
        elsewhere = jnp.clip(jnp.where(jnp.isfinite(inside), inside, elsewhere), *box)
    start = jnp.where(heavy, past.estimate, elsewhere)
    return start, jnp.where(heavy, 1, 0.5).astype(scale.dtype), mass
