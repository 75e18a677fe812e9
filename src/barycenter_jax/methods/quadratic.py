"""The two small quadratic programs that steps are planned with: a projection, and a ball."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.types import Array, Frame, Indices, Vector
from barycenter_jax.problem.bounds import Box

_ROUNDINGS = 8  # A limit that is missed by so many roundings counts as met.
JITTER = 30  # Elimination leaves so many roundings of a matrix's diagonal.
_TURNS_PER_LIMIT = 3  # Rounding can make an active set cycle.
_LEAST_SHIFT, _MOST_SHIFT = 1e-12, 10.0  # the range of shifts, over the slope's length
_PASSES, _SHIFTS = 3, 10  # So many passes over so many shifts find the right one to 3%.
_PRICE = 1.5  # The penalty on a violation is so many times its multiplier.
_RESTORING = 0.8  # the share of the radius that may go to meeting the limits


PerLimit = Annotated[Array, "limits lanes"]
Normals = Annotated[Array, "limits d lanes"]


class Inequalities(NamedTuple):
    """Linear constraints on a step u: levels + normals u <= 0."""

    levels: PerLimit
    normals: Normals

    def boxed(self, x: Vector, frame: Frame, box: Box | None) -> "Inequalities":
        """These limits, and then the lower and the upper bounds on the point x + u frame."""
        if box is None:
            return self
        normals = xp.where((box.lower < box.upper)[:, None], frame.swapaxes(0, 1), 0)
        return Inequalities(
            xp.concatenate([self.levels, box.lower - x, x - box.upper]),
            xp.concatenate([self.normals, -normals, normals]),
        )


class _ActiveSet(NamedTuple):
    """The state of the dual method."""

    step: Vector
    multipliers: PerLimit
    duals: Normals  # the dual basis of the active normals, and 0 for the others
    closed: PerLimit  # the limits that are active, or were given up
    row: Indices  # the limit that is being brought in, or -1 at the end


def _times(matrix: Normals, vector: Vector) -> PerLimit:
    """The product of each row of the matrix with the vector."""
    return lanes.weighted_sum(vector, matrix.swapaxes(0, 1))


def project(wanted: Vector, limits: Inequalities) -> tuple[Vector, PerLimit]:
    """The step nearest to `wanted` within the limits; and their multipliers."""
    if not len(limits.levels):
        return wanted, limits.levels + wanted[:0].sum(axis=0)
    misses = limits.levels + _times(limits.normals, wanted)
    free = wanted, xp.zeros_like(misses)
    return lanes.where_due((misses > 0).any(axis=0), _dual_method, free, limits)


def project_into(wanted: Vector, x: Vector, frame: Frame, box: Box) -> Vector:
    """The step nearest to `wanted` for which x + step frame lies in the box."""
    return project(wanted, Inequalities(x[:0], frame[:0]).boxed(x, frame, box))[0]


def next_prices(prices: PerLimit, multipliers: PerLimit) -> PerLimit:
    """The penalties on violations, by Powell's rule: they rise at once and fall slowly."""
    return xp.maximum(_PRICE * multipliers, (multipliers + prices) / 2)


def tangent(frame: Frame, normals: Normals) -> Frame:
    """The frame within the plane of each of those normals, each of which takes one row away.

    Reflections do that, so rows that were conjugate and of one length stay so.
    """
    index = xp.arange(len(frame), frame)[:, None]
    sizes = xp.safe_norm(lanes.matmul(normals, frame.swapaxes(0, 1)), axis=1)
    least = float(np.finfo(frame.dtype).eps) ** (1 / 3) * sizes  # of one that is new

    def reflect(k: Any, frame: Frame) -> Frame:
        slopes = _times(frame, normals[k])
        size, own = xp.safe_norm(slopes), index == xp.abs(slopes).argmax(axis=0)
        mirror = slopes / size + own * xp.sign(slopes)
        mirror = mirror / xp.sqrt(xp.sum(mirror**2, axis=0) / 2)
        new = frame - mirror[:, None] * lanes.weighted_sum(mirror, frame)
        return xp.where(size > least[k], xp.where(own[:, None], 0, new), frame)

    return xp.fori_loop(len(normals), reflect, varying_like(frame, frame, normals))


def landed(move: Vector, multipliers: PerLimit, x: Vector, box: Box) -> Vector:
    """The move, which now ends exactly on each bound that has one of those `multipliers`."""
    low, high = xp.split(multipliers > 0, 2)
    return xp.where(low | high, xp.where(low, box.lower, box.upper) - x, move)


def _dual_method(
    free: tuple[Vector, PerLimit], limits: Inequalities
) -> tuple[Vector, PerLimit]:
    """Goldfarb and Idnani's (1983) dual method, from the step and multipliers without limits.

    It brings in the limit that is missed most, and lets go of any that stop pushing. One that
    conflicts with others is given up.
    """
    wanted, no_multipliers = free
    slack = _ROUNDINGS * np.finfo(wanted.dtype).eps
    sizes = xp.safe_norm(limits.normals, axis=1)
    acts = (sizes > 0) & xp.isfinite(sizes + limits.levels + no_multipliers)
    normals = xp.where(acts[:, None], limits.normals / sizes[:, None], 0)
    levels = xp.where(acts, limits.levels / sizes, -1)
    index = xp.arange(len(levels), levels)[:, None]

    def most_missed(step: Vector, closed: PerLimit) -> Indices:
        misses = levels + _times(normals, step) - slack * xp.abs(step).max(axis=0)
        misses = xp.where(closed, 0, misses)
        return xp.where(misses.max(axis=0) > 0, misses.argmax(axis=0), -1)

    def turn(now: _ActiveSet) -> _ActiveSet:
        own = (index == now.row).astype(levels.dtype)
        normal = lanes.weighted_sum(own, normals)
        miss = xp.sum(own * levels, axis=0) + xp.sum(normal * now.step, axis=0)
        # Split its normal into the active ones and a rest. Twice, for rounding.
        rest, shares = normal, no_multipliers
        for _ in range(2):
            more = _times(now.duals, rest)
            rest, shares = rest - lanes.weighted_sum(more, normals), shares + more
        square = xp.sum(rest * rest, axis=0)
        to_meet = xp.where(square > (_ROUNDINGS * slack) ** 2, miss / square, np.inf)
        to_drop = xp.where(shares > slack, now.multipliers / shares, np.inf)
        push = xp.minimum(to_meet, to_drop.min(axis=0))
        hopeless, meets = push == np.inf, to_meet <= to_drop.min(axis=0)
        push = xp.where(hopeless, 0, push)

        # Either change of the active set is one of rank one in the dual basis.
        dropped = (index == to_drop.argmin(axis=0)) & ~meets
        gone = lanes.weighted_sum(dropped.astype(levels.dtype), now.duals)
        overlaps = _times(now.duals, gone) / xp.sum(gone * gone, axis=0)
        left = xp.where(meets, (shares - own) / square, overlaps)
        duals = now.duals - left[:, None] * xp.where(meets, rest, gone)
        step = now.step - push * rest
        closed = (now.closed | (own > 0) & meets) & ~dropped
        multipliers = xp.maximum(now.multipliers + push * (own - shares), 0)
        return _ActiveSet(
            step,
            xp.where(dropped, 0, multipliers),
            xp.where(hopeless, now.duals, xp.where(dropped[:, None], 0, duals)),
            closed,
            xp.where(meets & (now.row >= 0), most_missed(step, closed), now.row),
        )

    def goes_on(carry: tuple[_ActiveSet, int]) -> Any:
        return (carry[0].row >= 0).any() & (carry[1] < _TURNS_PER_LIMIT * len(levels))

    first = _ActiveSet(
        wanted, no_multipliers, 0 * normals, ~acts, most_missed(wanted, ~acts)
    )
    # A lane that has ended brings in a normal of 0, which changes nothing.
    last, _ = xp.while_loop(
        goes_on, lambda c: (turn(c[0]), c[1] + 1), (varying_like(first, first), 0)
    )
    # One more correction takes out the rounding that the turns have gathered.
    misses = levels + _times(normals, last.step)
    step = last.step - lanes.weighted_sum(misses, last.duals)
    return step, xp.where(acts, last.multipliers / sizes, 0)


def in_ball(
    slopes: Array, curvatures: Array, limits: Inequalities
) -> tuple[Array, Array]:
    """Minimizes slopes'u + sum(curvatures u^2) / 2 for |u| <= 1 within the limits.

    The ball's multiplier is a shift of the curvatures. Each pass tries several shifts side
    by side, in lanes, and narrows the range. Limits that cannot be met inside the ball are
    met in part.

    Args:
      slopes: (d,), of one search.
      curvatures: (d,).
      limits: In one lane.

    Returns:
      The step, (d,), and the limits' multipliers.
    """
    slopes, curvatures = slopes[:, None], curvatures[:, None]
    if len(limits.levels):
        # One beyond the ball cannot bind, but could seem to bar the way to the others.
        is_near = limits.levels > -xp.safe_norm(limits.normals, axis=1)
        limits = limits._replace(levels=xp.where(is_near, limits.levels, -np.inf))
        share = xp.minimum(_RESTORING / xp.norm(project(0 * slopes, limits)[0]), 1)
        levels = xp.where(limits.levels > 0, share * limits.levels, limits.levels)
        limits = limits._replace(levels=levels)
    curvatures = curvatures - xp.minimum(curvatures.min(), 0)
    size = xp.safe_norm(slopes) + curvatures.max() + np.finfo(slopes.dtype).tiny ** 0.5
    shares = np.arange(1, _SHIFTS + 1, dtype=slopes.dtype) / _SHIFTS

    def narrow(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, width = carry[:2]
        root = xp.rsqrt(curvatures + size * xp.exp(low + shares * width))
        scaled = limits._replace(normals=limits.normals * root)
        steps, multipliers = project(-slopes * root, scaled)
        steps = steps * root
        # The last shift is known to be enough.
        least = ((xp.norm(steps) <= 1) | (shares == 1)).argmax()
        width = width / _SHIFTS
        low = low + least.astype(width.dtype) * width
        return low, width, steps[:, least], multipliers[:, least]

    zero = xp.zeros_like(size)
    low = zero + math.log(_LEAST_SHIFT)
    width = zero + math.log(_MOST_SHIFT / _LEAST_SHIFT)
    first = varying_like((low, width, slopes[:, 0], limits.levels[:, 0]), size, limits)
    step, multipliers = xp.fori_loop(_PASSES, narrow, first)[2:]
    step = step / xp.maximum(xp.norm(step), 1)
    return xp.where(xp.isfinite(step), step, 0), multipliers
