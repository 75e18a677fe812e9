"""Opening a search from points that were evaluated before it began."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import select
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.phase import Handover
from barycenter_jax.problem.domain import Domain

# for each dimension: the points that the first steps reach about as far as
_NEIGHBOURS = 2


def opening(
    known: Archive, start: Handover, domain: Domain, keeps_scales: bool
) -> tuple[Handover, Archive, jax.Array]:
    """The start, the points with the nearest last, and whether they span the space.

    Their scatter gives the coordinates' relative scales, and those of `start` the overall one.
    """
    best, guess, d = known.least(), start.widths, len(start.x)
    usable = known.outcome.is_informative()
    offsets = known.points - best.points
    scatter = jnp.nanmedian(
        jnp.where(usable[:, None] & (offsets != 0), jnp.abs(offsets), jnp.nan), axis=0
    )
    free = guess > 0 if domain.box is None else domain.box.lower < domain.box.upper
    spans = (usable.sum(axis=0) > d) & ((scatter > 0) | ~free).all(axis=0)
    scatter = jnp.where(spans & free, scatter, guess)
    widening = jnp.maximum(jnp.exp(jnp.log(guess / scatter).mean(axis=0)), 1)
    units = guess if keeps_scales else scatter * widening

    distances = jnp.linalg.norm(offsets / units[None], axis=1)
    distances = jnp.where(usable, distances, jnp.inf)
    order = jnp.argsort(distances, axis=0)
    nearby = jnp.take_along_axis(distances, order, axis=0)[: _NEIGHBOURS * d + 1]
    radius = jnp.nanmedian(
        jnp.where((nearby > 0) & (nearby < jnp.inf), nearby, jnp.nan), axis=0
    )
    radius = jnp.where(spans & (radius > 0), radius, 1)

    def nearest_last(x: jax.Array) -> jax.Array:
        return jnp.take_along_axis(
            x, jnp.expand_dims(order[::-1], range(1, x.ndim - 1)), 0
        )

    there = replace(start, x=best.points[0], widths=radius * units)
    return (
        select(usable.any(axis=0), there, start),
        jax.tree.map(nearest_last, known),
        spans,
    )
