"""The self-tuning search."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.methods.adaptive.local import Local
from barycenter_jax.methods.adaptive.machine import Machine
from barycenter_jax.methods.adaptive.phase import LARGEST_FRAME, Phase
from barycenter_jax.methods.adaptive.population.generations import Generations
from barycenter_jax.methods.adaptive.population.pool import Pool
from barycenter_jax.methods.adaptive.queue import Queue
from barycenter_jax.methods.adaptive.scale import Scale
from barycenter_jax.methods.adaptive.schedule import Schedule, Stage
from barycenter_jax.methods.adaptive.swaps import Swaps
from barycenter_jax.methods.adaptive.sweep import Sweep
from barycenter_jax.methods.adaptive.trust.phase import Trust
from barycenter_jax.methods.method import Method
from barycenter_jax.methods.protocol import Caller, Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.scales import as_scales, scales
from barycenter_jax.problem.space import Space

_ANYONE = Caller()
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
    # as a step in another's loop: populations alone
    steps: bool = static(default=False)
    caller: Caller = static(default=_ANYONE)
    # left out, to measure what they earn
    without: tuple[Stage, ...] = static(default=())

    def _rule(self, space: Space, domain: Domain, foreign: bool) -> Rule:
        d = space.dimension
        is_small = d <= LARGEST_FRAME
        size, asked = self._sizes(d, domain, self.surrogate and is_small)
        generations = Generations(domain, d, size, not self.steps)
        has_frames = is_small and not self.steps
        has_reals = has_frames and not domain.is_discrete
        is_dear = self.surrogate and has_frames and domain.kinds is None

        def queued(phase: Phase) -> Phase:
            return Queue(phase, domain, asked, self.caller) if foreign else phase

        offers = {
            Stage.SCALE: has_reals and queued(Scale(domain, d)),
            Stage.TRUST: is_dear and Trust(domain, asked),
            Stage.LOCAL: has_reals and queued(Local(domain, d)),
            # Constraints tie the coordinates together, so one alone can seldom move.
            Stage.SWEEP: has_reals
            and not domain.counts.rows
            and queued(Sweep(domain, d)),
            Stage.SWAPS: domain.kinds and Swaps(domain, asked),
            Stage.POPULATION: Pool(generations, asked)
            if foreign or asked < size
            else generations,
        }
        phases: Any = {s: p for s, p in offers.items() if p and s not in self.without}
        schedule = Schedule(
            domain,
            None
            if self.sigma is None and not self.steps
            else scales(space, self.sigma, None),
            None if self.restarts is None else jnp.asarray(self.restarts, jnp.int32),
            tuple(phases),
        )
        family = "surrogate" if is_dear else "adaptive"
        return Machine(schedule, tuple(phases.values()), asked, family)

    def _sizes(self, d: int, domain: Domain, is_dear: bool) -> tuple[int, int]:
        """The points in one generation, and in one ask."""
        size = asked = self.population or (1 if is_dear else default_population(d))
        if asked < _FEWEST_TO_SELECT:  # Several asks make one generation.
            size *= math.ceil(default_population(d) / asked)
        if domain.counts.rows and size == asked and self.population is None:
            size = asked = size + 1  # One more row holds the constraints' proposal.
        elif domain.counts.rows and asked == 1:
            size += 1
        return size, 1 if self.caller.singly else asked

    def _for(self, caller: Caller) -> Method:
        """A population that was given is the size of every ask."""
        skips_nan = caller.skips_nan and self.population is None
        return dataclasses.replace(self, caller=caller._replace(skips_nan=skips_nan))

    def _as_step(self, restarts: bool) -> Method:
        limit = self.restarts if restarts else None
        return dataclasses.replace(self, restarts=limit, steps=True)


def adaptive(
    *,
    sigma: PyTree = None,
    population: int | None = None,
    surrogate: bool = False,
    restarts: int = 20,
) -> Method:
    """The search that tunes itself, in any units.

    It finds a step for each axis, descends along a frame that learns the curvature, and hands
    over to a population where f has kinks, steps or noise. Then restarts of several kinds take
    turns. Its estimate is that of the best run.

    >>> import barycenter_jax as bj
    >>> method = adaptive(restarts=0)
    >>> found = bj.minimize(bj.problems.rosenbrock, [-1.2, 1], method=method)
    >>> [round(x, 2) for x in found.x.tolist()], bool(found.converged)
    ([1.0, 1.0], True)

    Args:
      sigma: The first standard deviation: a number or a pytree like x0. With it, the search
        opens with a population, or a trust region, that wide. By default f gives the scales.
      population: The number of points in a population, and that one ask returns. The default
        is about 4 + 4 ln d, or asks of 1 with the surrogate.
      surrogate: Spend arithmetic on a trust region, to spare evaluations. It is not used
        above 100 dimensions, nor with integers or categories.
      restarts: Stop after this many restarts in a row that found nothing better. 0 stops at
        the first minimum.

    Returns:
      A `Method`, for a driver, for `as_optax`, or to ask and tell.
    """
    if population is not None:
        population = checks.check_size("population", population)
    if not checks.is_traced(restarts):
        restarts = checks.check_size("restarts", restarts, least=0)
    return Adaptive(as_scales(sigma), restarts, population, bool(surrogate))
