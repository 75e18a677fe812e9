"""An evosax algorithm."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes
from barycenter_jax.base.checks import needs_extra
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.method import make_rule
from barycenter_jax.methods.protocol import Clock, Context, Rule
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.space import Space

with needs_extra("evosax"):
    from evosax.algorithms.distribution_based import base
    from evosax.core.fitness_shaping import identity_fitness_shaping_fn
    from flax import struct

__all__ = ["Barycenter"]


@struct.dataclass
class State(base.State):
    search: Any
    asks: Any


@struct.dataclass
class Params(base.Params):
    std_init: float


class Barycenter(base.DistributionBasedAlgorithm):
    """`adaptive` in evosax's own loop. Like evosax's algorithms, it does not restart.

    Its one parameter is `std_init`, the starting sigma.

    >>> strategy, key = Barycenter(population_size=8, solution=jnp.zeros(2)), jax.random.key(0)
    >>> state = strategy.init(key, jnp.zeros(2), strategy.default_params)
    >>> strategy.ask(key, state, strategy.default_params)[0].shape
    (8, 2)
    """

    def __init__(
        self,
        population_size: int,
        solution: Any,
        *,
        fitness_shaping_fn: Callable = identity_fitness_shaping_fn,
        metrics_fn: Callable = base.metrics_fn,
    ) -> None:
        super().__init__(population_size, solution, fitness_shaping_fn, metrics_fn)
        self._space, _ = Space.of(self.solution_flat)

    @property
    def _default_params(self) -> Params:
        return Params(std_init=1.0)  # type: ignore[call-arg]

    def _rule(self, params: Params) -> Rule:
        method = adaptive(sigma=params.std_init, population=self.population_size)
        context = Context(is_noisy=False, is_step=True, may_restart=False)
        return make_rule(method, self._space, Domain(), context)

    def _clock(self, key: Array, asks: Any) -> Clock:
        return Clock.of(lanes.add_lane(sampling.single_key_data(key))).advance(asks)

    def init(self, key: Array, mean: Any, params: Params) -> State:
        size = sum(map(np.size, jax.tree.leaves(mean)))
        if size != self.num_dims:
            raise ValueError(
                f"mean must be like the solution that the strategy was built with, which "
                f"has {self.num_dims} numbers; got {size}."
            )
        return super().init(key, mean, params)

    def _init(self, key: Array, params: Params) -> State:
        origin = jnp.zeros(self.num_dims, self._space.dtype)
        search, _ = self._rule(params).begin(
            self._clock(key, 0), lanes.add_lane(origin)
        )
        return State(  # type: ignore[call-arg]
            mean=origin,
            search=search,
            asks=jnp.int32(0),
            best_solution=origin + jnp.nan,
            best_fitness=jnp.inf,
            generation_counter=0,
        )

    def _ask(self, key: Array, state: Any, params: Params) -> tuple[Array, State]:
        rule = self._rule(params)
        # evosax's init, and its users, set the mean from outside.
        search = rule.moved_to(state.search, lanes.add_lane(state.mean))
        draws = rule.draw(search, self._clock(key, state.asks), jnp.arange(rule.size))
        state = state.replace(search=search, asks=state.asks + 1)
        return lanes.drop_lane(draws.points), state

    def _tell(
        self, key: Array, population: Array, fitness: Array, state: Any, params: Params
    ) -> State:
        rule, dtype = self._rule(params), self._space.dtype
        told = Stored(Draws(population.astype(dtype)), Outcome(fitness.astype(dtype)))
        search = rule.moved_to(state.search, lanes.add_lane(state.mean))
        search = rule.learn(search, self._clock(key, state.asks), lanes.add_lane(told))
        mean = lanes.drop_lane(rule.report(search).estimate).astype(state.mean.dtype)
        return state.replace(mean=mean, search=search)
