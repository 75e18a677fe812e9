"""The curiosity's shape: a factor F of its covariance, so that a step is z F.

F is (d, d, lanes) or, in many dimensions, its diagonal (d, lanes). It is updated by
multiplication, as in MA-ES (Beyer and Sendhoff, 2017): no eigendecomposition is
needed, and float32 holds the square of the condition number that a covariance would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes

LARGEST_FULL = 200
_GAIN = 2.8  # CMA-ES has 2; evenly spread draws bear more
_DIAGONAL_SHARE = 0.35


def is_full(factor: jax.Array) -> bool:
    return factor.ndim == 3


def identity(like: jax.Array) -> jax.Array:
    """The round shape for vectors like (d, lanes)."""
    d = len(like)
    if d > LARGEST_FULL:
        return jnp.ones_like(like)
    return jnp.eye(d, dtype=like.dtype)[..., None] * jnp.ones_like(like)[None]


def color(factor: jax.Array, normals: jax.Array) -> jax.Array:
    return lanes.matmul(normals, factor) if is_full(factor) else normals * factor[None]


def inverse(factor: jax.Array) -> jax.Array:
    """The factor that turns steps back into their draws."""
    return lanes.each(jnp.linalg.inv, factor) if is_full(factor) else 1 / factor


def variances(factor: jax.Array) -> jax.Array:
    return jnp.sum(factor**2, axis=0) if is_full(factor) else factor**2


class Rates(NamedTuple):
    """Learning rates for one population, after CMA-ES's defaults."""

    path: jax.Array
    rank_one: jax.Array
    rank_mu: jax.Array
    diagonal: jax.Array  # a further rate on the whitened variances, as there are only d
    penalty: jax.Array  # the worst points' total weight, where the best have 1


def rates(factor: jax.Array, size: jax.Array, mass: jax.Array) -> Rates:
    """`mass` populations of that effective size count as one large population."""
    d, pooled = len(factor), size * mass
    path = (4 + pooled / d) / (d + 4 + 2 * pooled / d)
    freedom = (d + 2) ** 2 if is_full(factor) else 3 * (d + 2)
    evidence = pooled + 1 / pooled - 1.75
    rank_one = _GAIN / (((d + 1.3) ** 2 if is_full(factor) else freedom) + pooled)
    rank_mu = jnp.minimum(_GAIN * evidence / (freedom + pooled), 1 - rank_one)
    separable = jnp.minimum(2 * evidence / (3 * (d + 2) + pooled), 1)
    diagonal = _DIAGONAL_SHARE * jnp.maximum(separable - rank_mu, 0)
    penalty = jnp.minimum(1 + rank_one / rank_mu, 2)
    if is_full(factor):  # A penalized direction must shrink, not vanish.
        penalty = jnp.minimum(penalty, 1.5 * mass / (d * rank_mu))
    return Rates(path / mass, rank_one / mass, rank_mu / mass, diagonal / mass, penalty)


class Moments(NamedTuple):
    """Sums over a population, with weights c that favour some draws and oppose others."""

    squares: jax.Array  # sum c z^2
    products: jax.Array | None  # sum c z' (z F)


def moments(
    factor: jax.Array, normals: jax.Array, steps: jax.Array, weights: jax.Array
) -> Moments:
    weighted = weights[:, None] * normals
    products = lanes.matmul(weighted.swapaxes(0, 1), steps) if is_full(factor) else None
    return Moments(jnp.sum(weighted * normals, axis=0), products)


def adapt(
    factor: jax.Array, path: jax.Array, sums: Moments, rate: Rates
) -> tuple[jax.Array, jax.Array]:
    """F <- (I + (rank-one + rank-mu terms) / 2) F, split into a shape and its scale."""
    level = jnp.mean(sums.squares, axis=0)
    uneven = sums.squares - level
    if sums.products is None:
        change = rate.rank_one * (path**2 - 1) + rate.rank_mu * uneven
        factor = factor * jnp.exp(jnp.clip(change, -1, 1) / 2)
    else:
        keep = jnp.exp(jnp.clip(rate.diagonal * uneven, -1, 1) / 2)
        keep -= (rate.rank_one + rate.rank_mu * level) / 2
        along = (rate.rank_one / 2 * path)[:, None] * color(factor, path[None])
        factor = lanes.materialize(keep)[:, None] * factor + along
        factor = lanes.materialize(
            factor + (rate.rank_mu / 2)[None, None] * sums.products
        )
    return normalized(factor)


def normalized(factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor with mean variance 1, and the scale that was taken out."""
    scale = jnp.sqrt(jnp.mean(variances(factor), axis=0))
    return factor / scale, scale
