"""Variables with no order: probabilities that move by the barycenter of one-hot points.

That is CatCMA's update (Hamano et al., 2024), with a margin so that none dies out.
"""

import math
from typing import Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, saved, static
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.population.integers import CHANGED_SHARE

# The start is this much likelier than the others, to be the first estimate.
_TILT = 0.01
# A population's share in the probabilities is this over the root of their number. Faster
# rates fix categories by chance.
_RATE, _FASTEST = 1.2, 0.5


@pytree
class Categories:
    # (variables, most categories, lanes)
    chances: Array = saved("categories/chances")
    counts: tuple[int, ...] = static()

    @classmethod
    def around(cls, choices: Array, counts: tuple[int, ...], allowed: Array) -> Self:
        weights = allowed * (1 + _TILT * _one_hot(choices, max(counts)))
        return cls(weights / weights.sum(axis=1, keepdims=True), counts)

    @property
    def likeliest(self) -> Array:
        return self.chances.argmax(axis=1).astype(self.chances.dtype)

    @property
    def are_settled(self) -> Array:
        return (
            self.chances.max(axis=1) > 1 - 2 * CHANGED_SHARE / len(self.counts) ** 0.5
        )

    def pick(self, normals: Array) -> Array:
        """A choice for each standard normal. A draw of exactly 0 is the centre."""
        shares = xp.ndtr(normals)[:, :, None]
        below = xp.cumsum(self.chances, axis=1) - self.chances
        passed = (below[None] <= shares) & (self.chances > 0)[None]
        values = np.arange(self.chances.shape[1], dtype=normals.dtype)[:, None]
        chosen = xp.where(passed, values, 0).max(axis=2)
        return xp.where(normals == 0, self.likeliest[None], chosen)

    def barycenter(self, weights: Array, choices: Array) -> Array:
        one_hot = _one_hot(choices, self.chances.shape[1])
        return xp.sum(weights[:, None, None] * one_hot, axis=0)

    def merged(self, barycenter: Array, mass: Array, discrete: int) -> Self:
        rate = min(_RATE / math.sqrt(sum(self.counts)), _FASTEST) / mass
        allowed = self.chances > 0
        others = xp.maximum(allowed.sum(axis=1, keepdims=True) - 1, 1).astype(
            rate.dtype
        )
        margin = (1 - (1 - CHANGED_SHARE) ** (1 / discrete)) / others
        chances = self.chances + rate * (barycenter - self.chances)
        chances = xp.where(allowed, xp.maximum(chances, margin), 0)
        return type(self)(chances / chances.sum(axis=1, keepdims=True), self.counts)


def _one_hot(choices: Array, most: int) -> Array:
    values = np.arange(most, dtype=choices.dtype)[:, None]
    return (xp.round(choices)[..., None, :] == values).astype(choices.dtype)
