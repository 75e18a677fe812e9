"""An evosax algorithm."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import lanes
from barycenter_jax.base.extras import needs_extra
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.protocol import Rule, make_rule
from barycenter_jax.space import Space

with needs_extra("evosax"):
    from evosax.algorithms.distribution_based import base
    from evosax.core.fitness_shaping import identity_fitness_shaping_fn
    from flax import struct

__all__ = ["Barycenter"]


@struct.dataclass
class State(base.State):
    search: Any


@struct.dataclass
class Params(base.Params):
    std_init: float


class Barycenter(base.DistributionBasedAlgorithm):
    """`adaptive` in evosax's own loop. Like evosax's algorithms, it does not restart.

    Its one parameter is `std_init`, the starting sigma.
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
        return make_rule(method._without_restarts(), self._space, None, foreign=True)

    def _stream(self, key: jax.Array) -> jax.Array:
        return lanes.add_lane(sampling.stream(sampling.single_key_data(key)))

    def _init(self, key: jax.Array, params: Params) -> State:
        origin = jnp.zeros(self.num_dims, self._space.dtype)
        return State(  # type: ignore[call-arg]
            mean=origin,
            search=self._rule(params).begin(self._stream(key), lanes.add_lane(origin)),
            best_solution=origin + jnp.nan,
            best_fitness=jnp.inf,
            generation_counter=0,
        )

    def _ask(
        self, key: jax.Array, state: Any, params: Params
    ) -> tuple[jax.Array, State]:
        rule = self._rule(params)
        # evosax's init, and its users, set the mean from outside.
        search = rule.moved_to(state.search, lanes.add_lane(state.mean))
        search = rule.reseeded(search, self._stream(key))
        points = rule.draw(search, jnp.arange(rule.size)).points
        return lanes.drop_lane(points), state.replace(search=rule.advance(search))

    def _tell(
        self,
        key: jax.Array,
        population: jax.Array,
        fitness: jax.Array,
        state: Any,
        params: Params,
    ) -> State:
        rule, dtype = self._rule(params), self._space.dtype
        told = lanes.add_lane((population.astype(dtype), fitness.astype(dtype)))
        search = rule.absorb(
            rule.moved_to(state.search, lanes.add_lane(state.mean)), *told
        )
        mean = lanes.drop_lane(rule.estimate(search)).astype(state.mean.dtype)
        return state.replace(mean=mean, search=search)
