"""Cumulative step-size adaptation (Hansen and Ostermeier, 2001).

If selection is blind, the barycenter's whitened steps add up like a random walk. A
longer path asks for a larger step, and a shorter one for a smaller step.
"""

import math

import jax
import jax.numpy as jnp


def standardized(
    step: jax.Array, total: jax.Array, size: jax.Array, count: int, mass: jax.Array
) -> jax.Array:
    """The weighted mean of `count` draws, scaled to unit variance under blind selection.

    `total` is their plain sum. Mirrored draws cancel in it, and so partly in a blind
    step. At mass 1 that is left to shrink sigma, which speeds convergence. As the mass
    grows, the scale tends to the unbiased one: that over all ways to deal the weights.
    """
    drift = jnp.minimum(jnp.mean((total / count) ** 2, axis=0), 1)
    uneven = jnp.maximum(1 / size - 1 / count, 0) * count / (count - 1)
    unbiased = drift + uneven * (1 - drift)
    return step * jax.lax.rsqrt(unbiased + (1 / size - unbiased) / mass)


def extend(path: jax.Array, step: jax.Array, rate: jax.Array) -> jax.Array:
    """A fading sum of steps that keeps unit variance."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * step


def adapt(
    path: jax.Array, step: jax.Array, size: jax.Array, mass: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The longer path, and the factor on sigma. `mass` populations count as one."""
    d, pooled = len(path), size * mass
    rate = (pooled + 2) / (d + pooled + 5)
    damping = 1 + rate + 2 * jnp.maximum(jnp.sqrt((pooled - 1) / (d + 1)) - 1, 0)
    path = extend(path, step, rate / mass)
    blind_length = math.sqrt(2) * math.exp(
        math.lgamma((d + 1) / 2) - math.lgamma(d / 2)
    )
    excess = jnp.sqrt(jnp.sum(path**2, axis=0)) / blind_length - 1
    return path, jnp.exp(jnp.minimum(rate / (damping * mass) * excess, 1))
