"""Integers and categories in a population.

Test points are rounded, and the barycenter is that of the rounded points. Each integer has a
curiosity of its own that never shrinks, as in CMA-ES with margin (Hamano et al., 2022). It
changes a fixed share of the test points, however many integers there are.

A category has probabilities, which move to the barycenter of one-hot points. That is CatCMA's
update (Hamano et al., 2024), with a margin so that no choice dies out.
"""

import dataclasses
import functools
import math
from statistics import NormalDist
from typing import Annotated, Any, Self

import jax
import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array, Mask, Scalar, Values, Vector
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.kinds import Kinds

# The share of a settled run's test points that change. More would drown the real variables.
CHANGED_SHARE = 0.2
SWALLOWED = 0.02  # a deviation that rounding to whole numbers leaves nothing of


def _chance_of_change(discrete: int) -> float:
    """The chance that one of so many variables changes, so that any does in its share."""
    return 1 - (1 - CHANGED_SHARE) ** (1 / discrete)


def least_deviation(discrete: int) -> float:
    """The deviation that changes one of so many settled variables in its share of points."""
    return 0.5 / NormalDist().inv_cdf(1 - _chance_of_change(discrete) / 2)


def missing_deviations(deviations: Vector, whole: Mask, discrete: int) -> Vector:
    """What each integer's deviation lacks of the least; 0 for the other coordinates."""
    return xp.where(whole, xp.maximum(least_deviation(discrete) - deviations, 0), 0)


def typical_quantile(domain: Domain) -> float:
    """The quantile of a population's values that its changed points do not reach."""
    return 0.5 if domain.kinds is None else 0.5 - CHANGED_SHARE


# The start is this much likelier than the others, to be the first estimate.
_TILT = 0.01
# A population's share in the probabilities is this over the root of their number. Faster
# rates fix categories by chance.
_RATE, _FASTEST = 1.2, 0.5


Choices = Annotated[Array, "*points categories lanes"]  # one for each category
Chances = Annotated[Array, "categories choices lanes"]  # one for each choice


@pytree
class Categories:
    """The probability of each choice of each category."""

    chances: Chances = saved("categories/chances")
    counts: tuple[int, ...] = static()

    @classmethod
    def around(
        cls, choices: Choices, counts: tuple[int, ...], allowed: Chances
    ) -> Self:
        """Nearly even probabilities over what is `allowed`, which favour the `choices`."""
        weights = allowed * (1 + _TILT * _one_hot(choices, max(counts)))
        return cls(weights / weights.sum(axis=1, keepdims=True), counts)

    @property
    def likeliest(self) -> Choices:
        """The most probable choice of each category."""
        return self.chances.argmax(axis=1).astype(self.chances.dtype)

    @property
    def are_settled(self) -> Choices:
        """For each category, whether one choice has nearly all that the margin allows."""
        return (
            self.chances.max(axis=1) > 1 - 2 * CHANGED_SHARE / len(self.counts) ** 0.5
        )

    def pick(self, normals: Choices) -> Choices:
        """A choice for each standard normal. A draw of exactly 0 is the centre."""
        shares = xp.ndtr(normals)[:, :, None]
        below = xp.cumsum(self.chances, axis=1) - self.chances
        passed = (below[None] <= shares) & (self.chances > 0)[None]
        values = np.arange(self.chances.shape[1], dtype=normals.dtype)[:, None]
        chosen = xp.where(passed, values, 0).max(axis=2)
        return xp.where(normals == 0, self.likeliest[None], chosen)

    def barycenter(self, weights: Values, choices: Choices) -> Chances:
        """The weighted mean of the one-hot `choices`, shaped like the probabilities."""
        one_hot = _one_hot(choices, self.chances.shape[1])
        return xp.sum(weights[:, None, None] * one_hot, axis=0)

    def merge(self, barycenter: Chances, mass: Scalar, discrete: int) -> Self:
        """The probabilities, moved towards that barycenter."""
        rate = min(_RATE / math.sqrt(sum(self.counts)), _FASTEST) / mass
        allowed = self.chances > 0
        others = xp.maximum(allowed.sum(axis=1, keepdims=True, dtype=rate.dtype) - 1, 1)
        margin = _chance_of_change(discrete) / others
        chances = self.chances + rate * (barycenter - self.chances)
        chances = xp.where(allowed, xp.maximum(chances, margin), 0)
        return type(self)(chances / chances.sum(axis=1, keepdims=True), self.counts)


def _one_hot(choices: Choices, most: int) -> Array:
    values = np.arange(most, dtype=choices.dtype)[:, None]
    return (xp.round(choices)[..., None, :] == values).astype(choices.dtype)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Splits x into the numbers, which a Gaussian moves, and the categories.

    Its methods take arrays that end in (d, lanes).
    """

    whole_domain: Domain

    @functools.cached_property
    def _categories(self) -> np.ndarray:
        kinds = self.whole_domain.kinds
        return np.flatnonzero(kinds.is_category) if kinds else np.zeros(0, int)

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        """The indices of the numbers. If there are none, 0 stands in, so that none is empty."""
        assert self.whole_domain.kinds is not None
        numbers = np.flatnonzero(~self.whole_domain.kinds.is_category)
        return numbers if len(numbers) else np.zeros(1, int)

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of choices of each category."""
        kinds = self.whole_domain.kinds
        return tuple(filter(None, kinds.categories)) if kinds else ()

    @property
    def discrete(self) -> int:
        """The number of integers and categories."""
        return sum(self.whole_domain.kinds.whole) if self.whole_domain.kinds else 0

    @property
    def domain(self) -> Domain:
        """The domain of the numbers alone."""
        domain = self.whole_domain
        if not self.counts or domain.kinds is None:
            return domain
        whole = tuple(domain.kinds.is_whole[self._numbers].tolist())
        return replace(
            jax.tree.map(self.numbers, domain), kinds=Kinds(whole, (0,) * len(whole))
        )

    def count(self, dimension: int) -> int:
        """How many of so many coordinates are numbers."""
        return len(self._numbers) if self.counts else dimension

    def numbers(self, x: Array) -> Array:
        """The coordinates of x that are no categories."""
        return x[..., self._numbers, :] if self.counts else x

    def choices(self, x: Array) -> Choices:
        """The coordinates of x that are categories."""
        return x[..., self._categories, :]

    def allowed(self) -> Chances:
        """Which categories the bounds leave."""
        box: Any = self.whole_domain.box
        values = np.arange(max(self.counts), dtype=box.lower.dtype)[:, None]
        lower, upper = (self.choices(side)[:, None] for side in (box.lower, box.upper))
        return (lower <= values) & (values <= upper)

    def joined(self, numbers: Array, choices: Choices) -> Array:
        """x again, from its numbers and its choices."""
        places = np.append(self._numbers, self._categories)
        if len(self._categories) == places.max() + 1:  # Drop the stand-in.
            return choices
        return xp.concatenate([numbers, choices], axis=-2)[..., np.argsort(places), :]
