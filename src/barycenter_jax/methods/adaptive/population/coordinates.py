"""The coordinates that a Gaussian moves, apart from those that are categories."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.types import Array
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.kinds import Kinds


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Its methods take arrays that end in (d, lanes)."""

    whole_domain: Domain

    @functools.cached_property
    def _categories(self) -> np.ndarray:
        kinds = self.whole_domain.kinds
        return np.flatnonzero(kinds.is_category) if kinds else np.zeros(0, int)

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        """If all are categories, the first stands in, so that no array is empty."""
        assert self.whole_domain.kinds is not None
        numbers = np.flatnonzero(~self.whole_domain.kinds.is_category)
        return numbers if len(numbers) else np.zeros(1, int)

    @property
    def counts(self) -> tuple[int, ...]:
        kinds = self.whole_domain.kinds
        return tuple(filter(None, kinds.categories)) if kinds else ()

    @property
    def discrete(self) -> int:
        """The number of integers and categories."""
        return sum(self.whole_domain.kinds.whole) if self.whole_domain.kinds else 0

    @property
    def domain(self) -> Domain:
        """That of the numbers."""
        domain = self.whole_domain
        if not self.counts or domain.kinds is None:
            return domain
        whole = tuple(domain.kinds.is_whole[self._numbers].tolist())
        return dataclasses.replace(
            jax.tree.map(self.numbers, domain), kinds=Kinds(whole, (0,) * len(whole))
        )

    def count(self, dimension: int) -> int:
        """How many of so many coordinates are numbers."""
        return len(self._numbers) if self.counts else dimension

    def numbers(self, x: Array) -> Array:
        return x[..., self._numbers, :] if self.counts else x

    def choices(self, x: Array) -> Array:
        return x[..., self._categories, :]

    def allowed(self) -> Array:
        """Which categories the bounds leave, (variables, most categories, lanes)."""
        box: Any = self.whole_domain.box
        values = np.arange(max(self.counts), dtype=box.lower.dtype)[:, None]
        lower, upper = (self.choices(side)[:, None] for side in (box.lower, box.upper))
        return (lower <= values) & (values <= upper)

    def joined(self, numbers: Array, choices: Array) -> Array:
        places = np.append(self._numbers, self._categories)
        if len(self._categories) == places.max() + 1:  # Drop the stand-in.
            return choices
        return xp.concatenate([numbers, choices], axis=-2)[..., np.argsort(places), :]
