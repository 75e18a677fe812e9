"""The reach: a factor on sigma that looks for finite values while all of them fail."""

import jax
import jax.numpy as jnp

_GROWTH = 1.3  # slow enough that no shell around the estimate is skipped
_FURTHEST, _AGAIN = 1e6, 2  # A sweep that found nothing by then starts again, near by.
_NEAREST, _HASTE = 1e-12, 3
_WIDEST_SWING = 1e3


def widened(reach: jax.Array) -> jax.Array:
    """The next reach while nothing finite has been found."""
    return jnp.where(reach > _FURTHEST, _AGAIN, reach * _GROWTH)


def _swung(reach: jax.Array) -> jax.Array:
    """Narrower and wider in turn: the estimate may lie in a thin region, or in a hole."""
    turned = jnp.where(reach < 1, 1 / reach, 1 / (_GROWTH * reach))
    return jnp.where(reach > _WIDEST_SWING, 1, turned)


def _swept(reach: jax.Array) -> jax.Array:
    """As `widened`, but the next sweep comes up from far below, in case x is tiny."""
    faster = jnp.where(reach < 1, _HASTE, _GROWTH)
    return jnp.where(reach > _FURTHEST, _NEAREST, reach * faster)


def ends_sweep(reach: jax.Array) -> jax.Array:
    """Whether every width has been tried, if this one finds nothing either."""
    return (reach < 1) & (_swept(reach) >= 1)


def sought(reach: jax.Array, has_found: jax.Array) -> jax.Array:
    """The next reach after a population failed, by whether anything was ever finite."""
    return jnp.where(has_found, _swung(reach), _swept(reach))
