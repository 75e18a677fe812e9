"""Where and how widely to search: what x0, the bounds and the first values of f suggest."""

from typing import Annotated, NamedTuple, Self

import jax
import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array, Flag, Integer, Mask, Points, Scalar, Vector
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.phase import Goal, Handover
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.domain import Domain

_SHARE_OF_START = 0.5  # People's guesses are often off by this much.
_BOLD = 1.8  # A network needs curiosity of so many times its first weights to learn a skill.
_ROOMY = 100  # Bounds wider than so many times x0 do not say where to look.
_ALIKE = 1e3  # Coordinates within this factor of the largest share its unit.
# The first steps reach about as far as the nearest known points, so many for each dimension.
_NEIGHBOURS = 2
_SCATTER = 0.7  # the deviation of the logarithm of a random point's distance from x0
# A population that is to confirm a point starts at least this share of a basin's width away.
_ASIDE = 0.2
SAME_PLACE = 0.03  # Points within this share of the widths are at one minimum.


def guess(x0: Vector, domain: Domain, alike: float = _ALIKE) -> Vector:
    """Widths before f is known: a quarter of close bounds, or else from x0."""
    size = xp.abs(x0)
    common = xp.sqrt(xp.mean((size / size.max(axis=0)) ** 2, axis=0)) * size.max(axis=0)
    size = xp.where(alike * size > common, xp.maximum(size, common), size)
    widths = xp.where(size > np.finfo(x0.dtype).tiny ** 0.5, _SHARE_OF_START * size, 1)
    if domain.kinds is not None:
        widths = xp.where(domain.kinds.is_whole[:, None], xp.maximum(widths, 1), widths)
    return _within(widths, x0, domain)[0]


def guess_for_weights(x0: Vector, domain: Domain, alike: float) -> Vector:
    """Wide ones, as a network needs. Its weights are drawn, so their sizes are no units."""
    size = xp.safe_norm(x0) / len(x0) ** 0.5
    signs = xp.sign(x0)
    is_drawn = 2 * xp.abs(signs.sum(axis=0)) < xp.abs(signs).sum(axis=0)
    is_drawn = is_drawn & (xp.sort(xp.abs(x0), axis=0)[len(x0) // 2] * _ROOMY > size)
    own = guess(x0, Domain(), alike) / _SHARE_OF_START
    own = xp.where(x0 == 0, _SHARE_OF_START, own)
    widths = _BOLD * xp.where(is_drawn, size, own)
    return xp.minimum(widths, _within(widths, x0, domain)[0])


def at_least_guess(found: Handover, box: Box) -> Vector:
    """The handover's widths, raised to those that x suggests, within a quarter of the box."""
    return xp.minimum(xp.maximum(found.widths, guess(found.x, Domain())), box.quarter)


def scattered(
    centre: Vector,
    widths: Vector,
    normals: Annotated[Array, "n d+1 lanes"],
    domain: Domain,
) -> Points:
    """Random points, from standard normal draws.

    Along an axis whose width is a quarter of its bounds, they are uniform within those. Along
    any other they lie around the centre.
    """
    points = centre + widths * xp.exp(_SCATTER * normals[:, :1]) * normals[:, 1:]
    if (box := domain.box) is not None:
        shares = xp.ndtr(normals[:, 1:])
        uniform = (1 - shares) * box.lower + shares * box.upper
        points = xp.where(widths >= box.quarter, uniform, points)
    return domain.nearest(points)


def aside(
    polled: Handover, goal: Goal, basin: Vector, turn: Integer, domain: Domain
) -> tuple[Handover, Goal]:
    """The start of a population that is to confirm the point. Each `turn` has another."""
    x, widths, is_real = polled.x, polled.widths, domain.is_real(polled.x)
    widths = xp.where(is_real, xp.maximum(_ASIDE * basin, widths), widths)
    goal = replace(Goal.leading(x), x0=goal.x0)
    value = goal.value if domain.kinds else polled.value
    goal = replace(goal, value=value, vicinity=SAME_PLACE * widths)
    angles = np.arange(1, len(x) + 1, dtype=x.dtype)[:, None] * turn.astype(x.dtype)
    move = xp.where(is_real, xp.of(angles).cos(angles) * widths, 0)
    start = Handover.at(domain.nearest(x + move), widths, polled.frame is not None)
    return replace(polled.restarted(start), bars=polled.bars), goal


def _within(widths: Vector, x0: Vector, domain: Domain) -> tuple[Vector, Mask]:
    """The widths, with a quarter of the bounds where those are close; and which are close."""
    if domain.box is None:
        return widths, widths < 0
    quarter = domain.box.quarter
    is_close = quarter < _ROOMY * xp.maximum(widths, xp.abs(x0))
    return xp.where(is_close & (quarter > 0), quarter, widths), is_close


class Ranges(NamedTuple):
    """How far to look along each axis."""

    near: Vector  # about the width of a basin
    wide: Vector  # about that of the region that is worth searching
    is_close: Mask  # whether the bounds are close enough to mark that region


@pytree
class Origin:
    """x0, and what the first scale phase found there."""

    x0: Vector = saved("past/start")
    value: Scalar = saved("origin/value", level=True)
    lengths: Vector = saved("origin/lengths")  # of unit curvature; 0 if not known
    widths: Vector = saved("origin/widths")

    @classmethod
    def of(cls, found: Handover) -> Self:
        """The origin, from the handover at x0."""
        return cls(found.x, found.value, found.lengths, found.widths)

    def after_descent(self, found: Handover) -> Self:
        """The origin where no scale phase has run, but a least-squares descent."""
        return replace(self, value=found.value, widths=found.steps)

    def distance(self, x: Vector) -> Scalar:
        """The distance of x from x0, in the units that x0 suggests."""
        return xp.safe_norm((x - self.x0) / guess(self.x0, Domain()))

    def ranges(self, least: Scalar, domain: Domain) -> Ranges:
        """The ranges, once f has fallen to `least`.

        The near one is where f would rise by as much as it has fallen, but within the size of
        x0.
        """
        fall = xp.maximum(self.value - least, xp.abs(least))
        natural, size = self.lengths * xp.sqrt(fall), _SHARE_OF_START * xp.abs(self.x0)
        known = (natural > 0) & (natural < np.inf)
        most = xp.where(_ALIKE * size > natural, xp.maximum(size, self.widths), np.inf)
        near = xp.where(known, xp.minimum(natural, most), self.widths)
        # Many minima bend f more than their trend does, so the wide range trusts x0 instead.
        # Only an axis that is far narrower than the others keeps its own length.
        wide = guess(self.x0, Domain())
        own = near / xp.minimum((near / wide).max(axis=0), 1)
        wide = xp.where(_ALIKE * own > wide, xp.maximum(near, wide), own)
        wide, is_close = _within(wide, self.x0, domain)
        return Ranges(xp.minimum(near, wide), wide, is_close)


def _median(x: Array, axis: int) -> Array:
    """The median of the numbers that are not NaN; inf if there are none."""
    return np.nanmedian(np.where(np.isnan(x).all(axis), np.inf, x), axis)


def from_known_points(
    known: Archive, start: Handover, domain: Domain, keeps_scales: bool
) -> tuple[Handover, Archive, Flag]:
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
        lanes.select(usable.any(axis=0), there, start),
        jax.tree.map(lambda x: lanes.pick(x, order[::-1]), known),
        spans,
    )
