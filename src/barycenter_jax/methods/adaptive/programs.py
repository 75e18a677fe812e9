"""The two small convex programs that steps are planned with. Arrays are those of one search."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.base.meshes import varying_like
from barycenter_jax.problem.bounds import Box

_ROUNDINGS = 8  # by which a limit may be missed, and a normal depend on others
_TURNS_PER_LIMIT = 3  # Rounding can make an active set cycle.
_LEAST_SHIFT, _MOST_SHIFT = 1e-12, 10.0  # of the slope's length
_HALVINGS = 10  # They find the shift to 3%.
_RESTORING = 0.8  # the share of the radius that may go to meeting the limits

dot = functools.partial(jnp.matmul, precision="highest")


class Limits(NamedTuple):
    """levels + normals u <= 0, for a step u."""

    levels: jax.Array
    normals: jax.Array

    def boxed(self, x: jax.Array, frame: jax.Array, box: Box | None) -> "Limits":
        """With the lower and then the upper bounds on x + u frame."""
        if box is None:
            return self
        normals = jnp.where((box.lower < box.upper)[:, None], frame.T, 0)
        return Limits(
            jnp.concatenate([self.levels, box.lower - x, x - box.upper]),
            jnp.concatenate([self.normals, -normals, normals]),
        )


class _ActiveSet(NamedTuple):
    step: jax.Array
    pushes: jax.Array
    duals: jax.Array  # the dual basis of the active normals, and 0 for the others
    closed: jax.Array  # the limits that are active, or were given up
    row: jax.Array  # the limit that is being brought in, or -1 at the end
    turns: jax.Array


def length(rows: jax.Array, axis: int = -1) -> jax.Array:
    """The Euclidean norm, with no overflow in the squares."""
    largest = jnp.abs(rows).max(axis=axis, keepdims=True)
    shares = rows / jnp.where(largest > 0, largest, 1)
    return largest.squeeze(axis) * jnp.sqrt(jnp.sum(shares**2, axis=axis))


def project(wanted: jax.Array, limits: Limits) -> tuple[jax.Array, jax.Array]:
    """The step nearest to `wanted` within the limits, and their multipliers.

    This is Goldfarb and Idnani's dual method (1983): it brings in the limit that is missed
    most, and lets go of any that stop pushing. One that conflicts with others is given up.
    """
    if not len(limits.levels):
        return wanted, limits.levels
    slack = _ROUNDINGS * jnp.finfo(wanted.dtype).eps
    sizes = length(limits.normals)
    acts = (sizes > 0) & jnp.isfinite(sizes + limits.levels)
    normals = jnp.where(acts[:, None], limits.normals / sizes[:, None], 0)
    levels = jnp.where(acts, limits.levels / sizes, -1)
    index = jnp.arange(len(levels))

    def most_missed(step: jax.Array, closed: jax.Array) -> jax.Array:
        misses = levels + dot(normals, step) - slack * jnp.abs(step).max()
        misses = jnp.where(closed, 0, misses)
        return jnp.where(misses.max() > 0, jnp.argmax(misses), -1)

    def turn(now: _ActiveSet) -> _ActiveSet:
        # Split its normal into the active ones and a rest. Twice, for rounding.
        own, rest, shares = index == now.row, normals[now.row], 0 * levels
        for _ in range(2):
            more = dot(now.duals, rest)
            rest, shares = rest - dot(more, normals), shares + more
        square, miss = (
            dot(rest, rest),
            levels[now.row] + dot(normals[now.row], now.step),
        )
        to_meet = jnp.where(square > (_ROUNDINGS * slack) ** 2, miss / square, jnp.inf)
        to_drop = jnp.where(shares > slack, now.pushes / shares, jnp.inf)
        push = jnp.minimum(to_meet, to_drop.min())
        hopeless, meets = push == jnp.inf, to_meet <= to_drop.min()
        push = jnp.where(hopeless, 0, push)

        # Either change of the active set is one of rank one in the dual basis.
        leaving = jnp.argmin(to_drop)
        dropped, gone = (index == leaving) & ~meets, now.duals[leaving]
        left = jnp.where(
            meets, (shares - own) / square, dot(now.duals, gone) / dot(gone, gone)
        )
        duals = now.duals - jnp.outer(left, jnp.where(meets, rest, gone))
        step, closed = now.step - push * rest, (now.closed | own & meets) & ~dropped
        return _ActiveSet(
            step,
            jnp.where(dropped, 0, jnp.maximum(now.pushes + push * (own - shares), 0)),
            jnp.where(hopeless, now.duals, jnp.where(dropped[:, None], 0, duals)),
            closed,
            jnp.where(meets, most_missed(step, closed), now.row),
            now.turns + 1,
        )

    first = _ActiveSet(
        wanted, 0 * levels, 0 * normals, ~acts, most_missed(wanted, ~acts), jnp.int32(0)
    )
    last = jax.lax.while_loop(
        lambda now: (now.row >= 0) & (now.turns < _TURNS_PER_LIMIT * len(levels)),
        turn,
        varying_like(first, first),
    )
    step = last.step - dot(levels + dot(normals, last.step), last.duals)
    return step, jnp.where(acts, last.pushes / sizes, 0)


def in_ball(
    slopes: jax.Array, curvatures: jax.Array, limits: Limits
) -> tuple[jax.Array, jax.Array]:
    """Minimizes slopes'u + sum(curvatures u^2) / 2 for |u| <= 1 within the limits.

    The ball's multiplier is a shift of the curvatures, which is found by bisection. Limits
    that cannot be met inside the ball are met in part. It gives their multipliers too.
    """
    # One that lies beyond the ball cannot bind, but could seem to bar the way to the others.
    is_near = limits.levels > -length(limits.normals)
    limits = limits._replace(levels=jnp.where(is_near, limits.levels, -jnp.inf))
    needed = length(project(0 * slopes, limits)[0])
    share = jnp.minimum(_RESTORING / needed, 1)
    levels = jnp.where(limits.levels > 0, share * limits.levels, limits.levels)
    curvatures -= jnp.minimum(curvatures.min(), 0)
    size = length(slopes) + curvatures.max() + jnp.finfo(slopes.dtype).tiny ** 0.5

    def halve(turn: jax.Array, carry: Any) -> Any:
        # The last turn takes the least shift that is known to be enough.
        low, high, _ = carry
        middle = jnp.where(turn < _HALVINGS, (low + high) / 2, high)
        root = jax.lax.rsqrt(curvatures + size * jnp.exp(middle))
        step, pushes = project(
            -slopes * root, Limits(levels, limits.normals * root[None])
        )
        inside = length(step * root) <= 1
        bracket = jnp.where(inside, low, middle), jnp.where(inside, middle, high)
        return *bracket, (step * root, pushes)

    ends = (jnp.log(jnp.asarray(x, size.dtype)) for x in (_LEAST_SHIFT, _MOST_SHIFT))
    first = varying_like((*ends, (slopes, levels)), size, levels)
    step, pushes = jax.lax.fori_loop(0, _HALVINGS + 1, halve, first)[2]
    step /= jnp.maximum(length(step), 1)
    return jnp.where(jnp.isfinite(step), step, 0), pushes
