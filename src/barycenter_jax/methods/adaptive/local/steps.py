"""The step that a convex model favours within the unit ball, for one search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.methods.adaptive.local.fit import dot

_SHIFTS, _SHIFT_RATIO = 82, 0.8  # They span the eight decades that matter.
_ITERATIONS = 30
_CENTRING, _TO_BOUNDARY = 0.15, 0.99  # the usual settings of an interior-point method
# The price of missing a normalized constraint, and a bound or the ball, which are harder.
SOFT, HARD = 1e4, 1e7
_OUT_OF_REACH = 3.0  # A constraint this many radii away acts as any further one does.


def in_ball(slopes: jax.Array, curvatures: jax.Array) -> jax.Array:
    """Minimizes slopes'u + sum(curvatures u^2) / 2 for |u| <= 1."""
    ratios = _SHIFT_RATIO ** jnp.arange(_SHIFTS - 1, -1, -1, dtype=slopes.dtype)
    shifts = jnp.linalg.norm(slopes) * ratios.at[0].set(1e-12) - jnp.minimum(
        curvatures.min(), 0
    )
    steps = -slopes[None] / (curvatures[None] + shifts[:, None])
    lengths = jnp.linalg.norm(steps, axis=1)
    last_outside = jnp.maximum(jnp.sum(~(lengths <= 1)) - 1, 0)
    step = steps[last_outside] / jnp.maximum(lengths[last_outside], 1)
    return jnp.where(jnp.isfinite(step), step, 0)


class Limits(NamedTuple):
    """values + normals u <= 0, where missing one costs its price for each unit of length."""

    values: jax.Array
    normals: jax.Array
    prices: jax.Array


def within(
    slopes: jax.Array, curvatures: jax.Array, limits: Limits
) -> tuple[jax.Array, jax.Array]:
    """The same with limits, and their multipliers, by a primal-dual interior-point method.

    Limits may be missed at their price, so there is a step even where they conflict.
    """
    kind = jnp.finfo(slopes.dtype)
    curvatures -= jnp.minimum(curvatures.min(), 0)
    size = jnp.maximum(jnp.abs(slopes).max() + curvatures.max(), kind.tiny)
    slopes, curvatures = slopes / size, curvatures / size
    lengths = jnp.linalg.norm(limits.normals, axis=1)
    acts = (lengths > 0) & jnp.isfinite(lengths + limits.values)
    lengths = jnp.where(acts, lengths, 1)
    normals = jnp.where(acts[:, None], limits.normals / lengths[:, None], 0)
    values = jnp.clip(
        jnp.where(acts, limits.values / lengths, -1), -_OUT_OF_REACH, _OUT_OF_REACH
    )
    prices = jnp.append(limits.prices, HARD).astype(slopes.dtype)

    def improve(_: int, point: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # Multipliers pair with slacks, and what is left of the prices with misses.
        u, multipliers, rest, slacks, misses = point
        rows = jnp.concatenate([normals, u[None]])
        levels = jnp.append(values + dot(normals, u), (dot(u, u) - 1) / 2)
        gap = jnp.mean(multipliers * slacks + rest * misses) / 2
        aim = jnp.maximum(_CENTRING * gap, kind.eps)
        give = slacks / multipliers + misses / rest
        error = levels + aim / multipliers - aim / rest
        diagonal = curvatures + multipliers[-1]
        matrix = jnp.diag(diagonal) + dot(rows.T / give[None], rows)
        matrix += jnp.diag(10 * kind.eps * jnp.diag(matrix))
        force = slopes + curvatures * u + dot(multipliers + error / give, rows)
        du = -jax.scipy.linalg.solve(matrix, force, assume_a="pos")
        dual = (error + dot(rows, du)) / give
        moves = (
            dual,
            -dual,
            (aim - slacks * (multipliers + dual)) / multipliers,
            (aim - misses * (rest - dual)) / rest,
        )
        shrinking = jnp.max(-jnp.stack(moves) / jnp.stack(point[1:]))
        share = 1 / jnp.maximum(shrinking / _TO_BOUNDARY, 1)
        moved = (x + share * dx for x, dx in zip(point, (du, *moves), strict=True))
        return tuple(
            jnp.where(jnp.isfinite(shrinking), new, old)
            for new, old in zip(moved, point, strict=True)
        )

    one = jnp.append(values, 0) * 0 + 1 + 0 * slopes.sum()
    start = 0 * slopes + 0 * one[0], one, prices - one, one, one / prices
    u, multipliers, *_ = jax.lax.fori_loop(0, _ITERATIONS, improve, start)
    return u / jnp.maximum(jnp.linalg.norm(u), 1), jnp.where(
        acts, multipliers[:-1], 0
    ) * size / lengths
