"""Opening a search from points that were evaluated before it began, on NumPy."""

import jax
import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.phase import Handover
from barycenter_jax.problem.domain import Domain

# The first steps reach about as far as the nearest known points, so many for each dimension.
_NEIGHBOURS = 2


def _median(x: Array, axis: int) -> Array:
    """The median of the numbers that are not NaN; inf if there are none."""
    return np.nanmedian(np.where(np.isnan(x).all(axis), np.inf, x), axis)


def opening(
    known: Archive, start: Handover, domain: Domain, keeps_scales: bool
) -> tuple[Handover, Archive, Array]:
    """Where to start, given the `known` points.

    It returns the handover at the best of them, the points in order with the nearest last,
    and whether they span the space. Their scatter gives the coordinates' relative scales,
    unless it `keeps_scales`. `start` gives the overall scale.
    """
    best, guess, d = known.best(), start.widths, len(start.x)
    usable = known.outcome.is_informative()
    offsets = known.points - best.points
    scatter = _median(
        xp.where(usable[:, None] & (offsets != 0), xp.abs(offsets), np.nan), axis=0
    )
    free = guess > 0 if domain.box is None else domain.box.lower < domain.box.upper
    spans = (usable.sum(axis=0) > d) & ((scatter < np.inf) | ~free).all(axis=0)
    scatter = xp.where(spans & free, scatter, guess)
    widening = xp.maximum(xp.exp(xp.log(guess / scatter).mean(axis=0)), 1)
    units = guess if keeps_scales else scatter * widening

    distances = xp.norm(offsets / units[None], axis=1)
    distances = xp.where(usable, distances, np.inf)
    order = distances.argsort(axis=0, kind="stable")
    nearby = xp.take_along_axis(distances, order, axis=0)[: _NEIGHBOURS * d + 1]
    radius = _median(xp.where((nearby > 0) & (nearby < np.inf), nearby, np.nan), axis=0)
    radius = xp.where(spans & (radius < np.inf), radius, 1)

    there = replace(start, x=best.points[0], widths=radius * units)
    return (
        select(usable.any(axis=0), there, start),
        jax.tree.map(lambda x: lanes.pick(x, order[::-1]), known),
        spans,
    )
