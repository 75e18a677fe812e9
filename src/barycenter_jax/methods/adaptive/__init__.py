"""The self-tuning search."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.methods.adaptive import model
from barycenter_jax.methods.adaptive.pool import Pool
from barycenter_jax.methods.adaptive.surrogate import Surrogate
from barycenter_jax.methods.adaptive.rule import AdaptiveRule
from barycenter_jax.methods.adaptive.tune import T
from barycenter_jax.methods.protocol import Method, Rule
from barycenter_jax.space import Box, Space, as_scales, scales

_FEWEST_TO_SELECT = 4


def default_population(dimension: int) -> int:
    """CMA-ES's 4 + 3 ln d, made even for the mirrored pairs."""
    if not T['mirror']: return 4 + int(3 * math.log(dimension))
    return 2 * ((4 + int(3 * math.log(dimension))) // 2) + T['pop']


@pytree
class Adaptive(Method):
    sigma: Any
    restarts: Any
    population: int | None = static()
    surrogate: bool = static()

    def _rule(self, space: Space, box: Box | None, foreign: bool) -> Rule:
        d = space.dimension
        modelled = self.surrogate and d <= model.LARGEST_DIAGONAL
        asked = self.population or (1 if modelled else default_population(d))
        size = asked
        if modelled or asked < _FEWEST_TO_SELECT:
            # Several asks make up one population.
            size *= max(math.ceil(default_population(d) / asked), 2)
        restarts = None if self.restarts is None else jnp.asarray(self.restarts, jnp.int32)
        rule = AdaptiveRule(scales(space, self.sigma, box), box, restarts, size)
        if modelled:
            return Surrogate(rule, asked)
        return Pool(rule, asked) if foreign or asked < size else rule

    def _without_restarts(self) -> Method:
        return dataclasses.replace(self, restarts=None)


def adaptive(*, sigma=None, population=None, surrogate=False, restarts=20) -> Method:
    return Adaptive(as_scales(sigma), restarts, population, bool(surrogate))
