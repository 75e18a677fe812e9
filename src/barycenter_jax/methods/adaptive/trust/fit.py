"""Quadratic models of f and the constraints, from as few as d + 1 points.

Like Powell's NEWUOA, a fit changes the last Hessian as little as the points allow. But it
does not interpolate a chosen set: it is the posterior mean of a Taylor series whose higher
terms are unknown, so a point counts for less the further it lies from the centre. Any
points will do, and the posterior says in which direction the gradient is least sure.

Arrays are those of one search. Lengths are in the trust region's frame, with radius 1.
"""

import math
from typing import NamedTuple

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.types import Array
from barycenter_jax.base.xp import dot

# The deviations of the cubic and the quartic terms, where the Hessian's change has 1.
_CUBIC, _QUARTIC = 0.1, 0.005
_VAGUE = 1e-4  # the precision of a gradient that no point speaks of
_JITTER = 100  # roundings, added to the kernel's diagonal
# A point beyond this distance is left out if it misses by so many times the usual.
_FAR, _OUTLIER = 3.0, 1e4


class Quadratics(NamedTuple):
    """The changes of several functions from the centre: f first, then the constraints."""

    gradients: Array  # (functions, d)
    hessians: Array  # (functions, d, d)

    def quadratic_terms(self, steps: Array) -> Array:
        """The quadratic terms alone, (points, functions), for steps of shape (points, d)."""
        return xp.sum(dot(steps[None], self.hessians) * steps[None], axis=2).T / 2

    def __call__(self, steps: Array) -> Array:
        return dot(steps, self.gradients.T) + self.quadratic_terms(steps)

    def stretched(self, matrix: Array) -> "Quadratics":
        """The same functions of u, where the step was u times that symmetric matrix."""
        hessians = dot(dot(matrix[None], self.hessians), matrix[None])
        return Quadratics(dot(self.gradients, matrix), hessians)


def fit(
    last: Quadratics, steps: Array, changes: Array, fixed: Array
) -> tuple[Quadratics, Array]:
    """The new models, and the precision matrix of their gradients, (d, d).

    `steps`, (points, d), lead from the centre to the points. `changes`, (points, functions),
    are the values there less those at the centre, and not finite where a point failed or is
    missing. Along `fixed` coordinates there is nothing to find out.
    """
    eps, d = np.finfo(steps.dtype).eps, steps.shape[1]
    misses = changes - last.quadratic_terms(steps)
    length = xp.norm(steps, axis=1)
    usable = (
        xp.isfinite(misses).all(axis=1) & (length > eps**0.5) & (length < eps**-0.5)
    )
    usable = usable & ((length < _FAR) | ~_is_outlier(changes, length, usable))
    steps, length = xp.where(usable[:, None], steps, 0), xp.where(usable, length, 1)

    # Each point's equation is divided by its own deviation, so none overflows.
    deviation = xp.sqrt(0.5 + (_CUBIC * length) ** 2 + (_QUARTIC * length**2) ** 2)
    directions = steps / length[:, None]
    cosines = dot(directions, directions.T)
    even, odd = 0.5**0.5 / deviation, _CUBIC * length / deviation
    kernel = cosines**2 * (even[:, None] * even + odd[:, None] * odd * cosines)
    kernel = xp.where(xp.eye(len(steps), usable), 1 + max(_JITTER * eps, 1e-10), kernel)
    design = directions / (deviation * length)[:, None]
    misses = xp.where(usable[:, None], misses, 0) / (deviation * length**2)[:, None]

    solved = xp.solve_positive(kernel, xp.concatenate([design, misses], axis=1))
    precision = dot(design.T, solved[:, :d])
    floor = _VAGUE + _JITTER * eps * xp.diag(precision)
    precision = precision + xp.diag(xp.where(fixed, 1 / _VAGUE, floor))
    gradients = xp.solve_positive(precision, dot(design.T, solved[:, d:]))
    pulls = (solved[:, d:] - dot(solved[:, :d], gradients)) / deviation[:, None]
    change = dot(directions.T[None] * pulls.T[:, None], directions[None])
    return Quadratics(gradients.T, last.hessians + change), precision


def _is_outlier(changes: Array, length: Array, usable: Array) -> Array:
    """Which points lie where f grows faster than any low power, as an exponential does."""
    steepness = xp.abs(changes[:, 0]) / (length + length**2)
    logs = xp.where(usable & (steepness > 0), xp.log(steepness), np.nan)
    is_near = (length < _FAR) & ~xp.isnan(logs)
    usual = xp.where(is_near, logs, 0).sum() / is_near.sum(dtype=logs.dtype)
    return logs > math.log(_OUTLIER) + usual
