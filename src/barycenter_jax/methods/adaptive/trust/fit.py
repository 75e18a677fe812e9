"""Quadratic models of f and the constraints, from as few as d + 1 points.

Like Powell's NEWUOA, a fit changes the last Hessian as little as the points allow. But it
does not interpolate a chosen set: it is the posterior mean of a Taylor series whose higher
terms are unknown, so a point counts for less the further it lies from the centre. Any
points will do, and the posterior says in which direction the gradient is least sure.

Arrays are those of one search. Lengths are in the trust region's frame, with radius 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.methods.adaptive.programs import dot

# The deviations of the cubic and the quartic terms, where the Hessian's change has 1.
_CUBIC, _QUARTIC = 0.1, 0.005
_VAGUE = 1e-4  # the precision of a gradient that no point speaks of
_JITTER = 100  # roundings, added to the kernel's diagonal
# A point beyond this distance is left out if it misses by so many times the usual.
_FAR, _OUTLIER = 3.0, 1e4


class Quadratics(NamedTuple):
    """The changes of several functions from the centre: f first, then the constraints."""

    gradients: jax.Array  # (functions, d)
    hessians: jax.Array  # (functions, d, d)

    def bends(self, steps: jax.Array) -> jax.Array:
        """(points, functions), for steps of shape (points, d)."""
        return jnp.sum(dot(steps[None], self.hessians) * steps[None], axis=2).T / 2

    def __call__(self, steps: jax.Array) -> jax.Array:
        return dot(steps, self.gradients.T) + self.bends(steps)

    def stretched(self, matrix: jax.Array) -> "Quadratics":
        """The same functions of u, where the step was u times that symmetric matrix."""
        hessians = dot(dot(matrix[None], self.hessians), matrix[None])
        return Quadratics(dot(self.gradients, matrix), hessians)


def fit(
    last: Quadratics, steps: jax.Array, changes: jax.Array, fixed: jax.Array
) -> tuple[Quadratics, jax.Array]:
    """The new models, and the precision matrix of their gradients.

    `changes` is (points, functions), and not finite where a point failed or is missing.
    Along `fixed` coordinates there is nothing to find out.
    """
    eps, d = jnp.finfo(steps.dtype).eps, steps.shape[1]
    misses = changes - last.bends(steps)
    length = jnp.linalg.norm(steps, axis=1)
    usable = (
        jnp.isfinite(misses).all(axis=1) & (length > eps**0.5) & (length < eps**-0.5)
    )
    usable &= (length < _FAR) | ~_is_outlier(changes, length, usable)
    steps, length = jnp.where(usable[:, None], steps, 0), jnp.where(usable, length, 1)

    # Each point's equation is divided by its own deviation, so none overflows.
    deviation = jnp.sqrt(0.5 + (_CUBIC * length) ** 2 + (_QUARTIC * length**2) ** 2)
    directions = steps / length[:, None]
    cosines = dot(directions, directions.T)
    even, odd = 0.5**0.5 / deviation, _CUBIC * length / deviation
    kernel = cosines**2 * (jnp.outer(even, even) + jnp.outer(odd, odd) * cosines)
    kernel = jnp.where(
        jnp.eye(len(steps), dtype=bool), 1 + max(_JITTER * eps, 1e-10), kernel
    )
    design = directions / (deviation * length)[:, None]
    misses = jnp.where(usable[:, None], misses, 0) / (deviation * length**2)[:, None]

    factor = jax.scipy.linalg.cho_factor(kernel, lower=True)
    solved = jax.scipy.linalg.cho_solve(
        factor, jnp.concatenate([design, misses], axis=1)
    )
    precision = dot(design.T, solved[:, :d])
    floor = _VAGUE + _JITTER * eps * jnp.diag(precision)
    precision += jnp.diag(jnp.where(fixed, 1 / _VAGUE, floor))
    gradients = jax.scipy.linalg.solve(
        precision, dot(design.T, solved[:, d:]), assume_a="pos"
    )
    pulls = (solved[:, d:] - dot(solved[:, :d], gradients)) / deviation[:, None]
    change = dot(directions.T[None] * pulls.T[:, None], directions[None])
    return Quadratics(gradients.T, last.hessians + change), precision


def _is_outlier(changes: jax.Array, length: jax.Array, usable: jax.Array) -> jax.Array:
    """Where f explodes faster than any low power, as an exponential does."""
    steepness = jnp.abs(changes[:, 0]) / (length + length**2)
    logs = jnp.where(usable & (steepness > 0), jnp.log(steepness), jnp.nan)
    near = jnp.where(length < _FAR, logs, jnp.nan)
    return logs > jnp.log(_OUTLIER) + jnp.nanmean(near)
