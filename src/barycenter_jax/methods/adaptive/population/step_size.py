"""Cumulative step-size adaptation (Hansen and Ostermeier, 2001).

If selection is blind, the barycenter's whitened steps add up like a random walk. A
longer path asks for a larger step, and a shorter one for a smaller step.
"""

import math
from typing import Self

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Flag, Scalar, Vector
from barycenter_jax.methods.phase import DIVERGENCE
from barycenter_jax.problem.bounds import Box

WIDEST_UNGUIDED = 1e4  # how far a plateau or noise, which show no way, may widen sigma
# In hundreds of dimensions, the default rate lags behind a shape that learns in d steps.
_BRISK_RATE, _BRISK_DAMPING = 3, 0.5


def standardized(
    step: Vector, total: Vector, size: Scalar, count: int, mass: Scalar
) -> Vector:
    """The weighted mean of `count` draws, scaled to unit variance under blind selection.

    `total` is their plain sum. Mirrored draws cancel in it, and so partly in a blind
    step. At mass 1 that is left to shrink sigma, which speeds convergence. As the mass
    grows, the scale tends to the unbiased one: that over all ways to deal the weights.
    """
    drift = xp.minimum(lanes.total((total / count) ** 2) / len(total), 1)
    uneven = xp.maximum(1 / size - 1 / count, 0) * count / (count - 1)
    unbiased = drift + uneven * (1 - drift)
    return step * xp.rsqrt(unbiased + (1 / size - unbiased) / mass)


def extend(path: Vector, step: Vector, rate: Scalar) -> Vector:
    """A fading sum of steps that keeps unit variance."""
    return (1 - rate) * path + xp.sqrt(rate * (2 - rate)) * step


@pytree
class StepSize:
    """sigma, and the path of the recent steps."""

    sigma: Scalar = saved("step/sigma")
    path: Vector = saved("step/path")

    def adapt(
        self, step: Vector, size: Scalar, mass: Scalar, brisk: bool = False
    ) -> Self:
        """The step size after one standardized step.

        `size` is the weights' effective size, and `mass` such populations count as one.
        """
        # The rate and the damping are CMA-ES's defaults.
        d, pooled = len(step), size * mass
        rate = (pooled + 2) / (d + pooled + 5)
        damping = 1 + rate + 2 * xp.maximum(xp.sqrt((pooled - 1) / (d + 1)) - 1, 0)
        if brisk:
            rate, damping = xp.minimum(_BRISK_RATE * rate, 1), _BRISK_DAMPING * damping
        path = extend(self.path, step, rate / mass)
        excess = xp.sqrt(xp.sum(path**2, axis=0)) / _blind_length(d) - 1
        growth = xp.exp(xp.minimum(rate / (damping * mass) * excess, 1))
        return replace(self, sigma=self.sigma * growth, path=path)

    @property
    def is_steady(self) -> Flag:
        """Whether sigma is about right. Before that, a long path says nothing of the shape."""
        return xp.mean(self.path**2, axis=0) < 2 + 4 / (len(self.path) + 1)

    def with_sigma(self, sigma: Scalar) -> Self:
        return replace(self, sigma=sigma)


def _blind_length(d: int) -> float:
    """The mean length of a standard normal vector."""
    return math.sqrt(2) * math.exp(math.lgamma((d + 1) / 2) - math.lgamma(d / 2))


def widest(box: Box | None, deviations: Vector) -> Scalar | float:
    """The sigma at which every coordinate's deviation spans its bounds."""
    if box is None:
        return DIVERGENCE
    return xp.minimum(((box.upper - box.lower) / deviations).max(axis=0), DIVERGENCE)
