"""The self-tuning search."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.methods.adaptive import model
from barycenter_jax.methods.adaptive.coordinates import Coordinates
from barycenter_jax.methods.adaptive.generations import Generations
from barycenter_jax.methods.adaptive.guided import Guided
from barycenter_jax.methods.adaptive.opened import Opened
from barycenter_jax.methods.adaptive.pool import Pool
from barycenter_jax.methods.adaptive.probed import Probed
from barycenter_jax.methods.adaptive.surrogate import Surrogate
from barycenter_jax.methods.method import Method
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.scales import as_scales, scales
from barycenter_jax.problem.space import Space

_FEWEST_TO_SELECT = 4  # Two mirrored pairs are the least that say where to go.


def default_population(dimension: int) -> int:
    """More than CMA-ES's 4 + 3 ln d, since mirrored pairs try half as many directions."""
    return 4 + 2 * round(2 * math.log(dimension))


@pytree
class Adaptive(Method):
    sigma: Any
    restarts: Any
    population: int | None = static()
    surrogate: bool = static()
    opens: bool = static(default=True)  # with x0 itself and, without sigma, the probe
    singly: bool = static(default=False)  # asks for one point at a time

    def _rule(self, space: Space, domain: Domain, foreign: bool) -> Rule:
        d = space.dimension
        modelled = self.surrogate and d <= model.LARGEST_DIAGONAL
        size = asked = self.population or (1 if modelled else default_population(d))
        if modelled or asked < _FEWEST_TO_SELECT:  # Several asks make one population.
            size *= max(math.ceil(default_population(d) / asked), 2)
        if domain.counts.rows and size == asked and self.population is None:
            size = asked = size + 1  # One more row holds the constraints' proposal.
        elif domain.counts.rows and asked == 1:
            size += 1
        asked = 1 if self.singly else asked
        restarts = (
            None if self.restarts is None else jnp.asarray(self.restarts, jnp.int32)
        )
        probes = self.opens and self.sigma is None
        scale = scales(space, self.sigma, None)

        generations = Generations(
            scale, domain, restarts, size, self.opens and not probes
        )
        rule: Opened = generations
        if modelled or foreign or asked < size:
            # The quadratic that ranks populations knows neither constraints nor categories.
            ranks = not domain.counts.rows and not Coordinates(domain).counts
            rule = pool = (Surrogate if modelled and ranks else Pool)(
                generations, asked
            )
            if modelled and self.opens and domain.kinds is None:
                rule = Guided(pool)
        return Probed(rule, domain) if probes else rule

    def _for_workers(self) -> Method:
        return dataclasses.replace(self, singly=True)

    def _as_step(self, restarts: bool) -> Method:
        limit = self.restarts if restarts else None
        return dataclasses.replace(self, restarts=limit, opens=False)


def adaptive(
    *,
    sigma: PyTree = None,
    population: int | None = None,
    surrogate: bool = False,
    restarts: int = 20,
) -> Method:
    """The barycenter search that finds nu, its step size and its shape by itself.

    The estimate moves to each population's barycenter, and the same weights tune the
    curiosity as in CMA-ES. It averages more points under noise, and restarts when it
    has converged; the estimate is then that of the best run.

    Args:
      sigma: The first standard deviation: a number or a pytree like x0. By default the
        search finds each coordinate's scale from x0, the bounds and f itself.
      population: The number of points that one ask returns. The default is about
        4 + 4 ln d, or 1 with the surrogate.
      surrogate: Spend arithmetic on quadratic models and a trust region, to spare
        evaluations. They are not used above 100 dimensions.
      restarts: Stop after this many restarts in a row that found nothing better.
    """
    if population is not None:
        population = checks.check_size("population", population)
    if not checks.is_traced(restarts):
        restarts = checks.check_size("restarts", restarts, least=0)
    return Adaptive(as_scales(sigma), restarts, population, bool(surrogate))
