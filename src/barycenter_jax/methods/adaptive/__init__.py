"""`adaptive`, the self-tuning search: its options. `needs.py` picks its phases.

A search is a sequence of phases (`../phase.py`), in the order that `schedule.py` decides.
`../scale.py` finds a step for each axis. `local.py`, `limited_memory.py` and `trust/` descend
where f is smooth, `cuts.py` at its kinks, `residuals/` where it is a sum of known squares,
`noisy/` where it is noisy, and `population/` anywhere. `claim.py` says when they have shown a
minimum, and `poll.py` tests that. `scout.py`, `sweep.py` and `swaps.py` look further.
`machine.py` and `buffer.py` join them for ask and tell.

Outside `trust/region.py`, every array here ends in an axis of searches, called lanes.
`base/types.py` names their shapes: a `Vector` is (d, lanes), and a `Scalar` (lanes,).
"""

import functools
import math
from typing import Any

import numpy as np

from barycenter_jax.base import checks, xp
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.base.types import Array
from barycenter_jax.methods.method import Method
from barycenter_jax.methods.phase import FEW_DIMENSIONS, LARGEST_FRAME
from barycenter_jax.methods.protocol import Context, Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.scales import as_scales, scales
from barycenter_jax.problem.space import Space

from .buffer import Buffer
from .machine import Machine
from .needs import Needs
from .noisy.schedule import NoisySchedule
from .schedule import Schedule
from .stages import Stage

_RESTARTS = 20  # By default, a search ends after so many fruitless restarts in a row.
_FEWEST_TO_SELECT = 4  # Two mirrored pairs are the least that say where to go.


def default_population(dimension: int) -> int:
    """About 4 + 4 ln d. CMA-ES has 4 + 3 ln d, but mirrored pairs try fewer directions."""
    return 4 + 2 * round(2 * math.log(dimension))


@pytree
class Adaptive(Method):
    """The checked options of `adaptive`."""

    sigma: PyTree  # like x0, or one number, or None
    restarts: int | Array
    runs_once: bool = static()  # whether restarts is known to be 0
    population: int | None = static()
    surrogate: bool = static()
    has_own_limit: bool = static()  # whether the user gave `restarts`
    noisy: bool | None = static(default=None)
    # Phases that are left out, for the ablation benchmark.
    without: tuple[Stage, ...] = static(default=())

    def _rule(self, space: Space, domain: Domain, context: Context) -> Rule:
        """The phases that suit this problem, joined by their schedule.

        A step in another's loop runs populations alone. Asks and tells take a buffer.
        """
        d, noisy = (
            space.dimension,
            context.is_noisy if self.noisy is None else self.noisy,
        )
        size, asked = self._sizes(d, domain, context)
        # A state that is stepped from outside has the same parts for any `restarts`.
        runs_once = self.runs_once and not (context.asks_and_tells or context.is_step)
        needs = Needs(d, domain, context, size, asked, noisy is not False)
        phases = needs.descents(self.surrogate) | needs.restarts(runs_once)
        phases |= needs.under_noise(self.population) | needs.populations()
        is_known = self.noisy or (noisy and not context.asks_and_tells)
        kept = needs.kept(phases, runs_once, bool(is_known))
        phases = {s: p for s, p in kept.items() if s not in self.without}
        has_sigma = self.sigma is not None or context.is_step
        kind: Any = functools.partial(NoisySchedule, is_known=bool(noisy))
        schedule = (Schedule if noisy is False else kind)(
            domain,
            scales(space, self.sigma, None) if has_sigma else None,
            xp.asarray(self.restarts, np.int32) if context.may_restart else None,
            tuple(phases),
            context.is_nonnegative,
            context.is_open_ended and not self.has_own_limit,
            runs_once,
            context.is_open_ended,
            d > LARGEST_FRAME if context.is_hurried is None else context.is_hurried,
        )
        family = "surrogate" if needs.has_trust(self.surrogate) else "adaptive"
        machine = Machine(schedule, tuple(phases.values()), family)
        if context.asks_and_tells or (context.is_step and asked < size):
            # If `population` was given, every ask has that size.
            skips_nan = context.skips_nan and self.population is None
            return Buffer(machine, asked, context._replace(skips_nan=skips_nan))
        return machine

    def _sizes(self, d: int, domain: Domain, context: Context) -> tuple[int, int]:
        """The points in one generation, and in one ask."""
        if context.has_residuals and context.asks_and_tells:
            fewest = _FEWEST_TO_SELECT + bool(domain.counts.rows)
            return max(self.population or 0, d + 2, fewest), d + 2
        is_expensive = self.surrogate and d <= FEW_DIMENSIONS
        size = asked = self.population or (1 if is_expensive else default_population(d))
        if asked < _FEWEST_TO_SELECT:  # Several asks make one generation.
            size = size * math.ceil(default_population(d) / asked)
        if domain.counts.rows and size == asked and self.population is None:
            size = asked = size + 1  # One more row holds the constraints' proposal.
        elif domain.counts.rows and asked == 1:
            size = size + 1
        return size, 1 if context.singly else asked


def adaptive(
    *,
    sigma: PyTree = None,
    population: int | None = None,
    surrogate: bool = False,
    restarts: int | None = None,
    noisy: bool | None = None,
) -> Method:
    """The search that tunes itself, in any units.

    It descends where f is smooth, hands over to a population where it is not, and restarts.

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
        the first minimum. The default is 20, but a driver that has neither `max_evals` nor a
        `target` stops sooner if the restarts keep returning to one minimum.
      noisy: True says that values are noisy or rough. The search then looks for the least
        mean, and does not restart. False says that they are exact. None is True with
        `stochastic`, and else found out on the way.

    Returns:
      A `Method`, for a driver, for `as_optax`, or to ask and tell.
    """
    if noisy is not None and not isinstance(noisy, bool | np.bool_):
        raise TypeError(f"noisy must be None, True or False, got {noisy!r}.")
    if population is not None:
        population = checks.check_size("population", population)
    runs_once, has_own_limit = False, restarts is not None
    restarts = _RESTARTS if restarts is None else restarts
    if not checks.is_traced(restarts):
        restarts = checks.check_size("restarts", restarts, least=0)
        runs_once = restarts == 0
    return Adaptive(
        as_scales(sigma),
        restarts,
        runs_once,
        population,
        bool(surrogate),
        has_own_limit,
        None if noisy is None else bool(noisy),
    )
