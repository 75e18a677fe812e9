"""The contenders, as a state, a step, and the way from the state to the parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from evosax.algorithms import Open_ES

import barycenter_jax as bj


class Task(NamedTuple):
    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, jax.Array], jax.Array]  # of parameters and the step's key
    score: Callable[[Any], jax.Array]  # held out; higher is better
    steps: int
    population: int = 64


def with_adam(direction: Callable, state: Any, params: Any, rate: Any) -> tuple:
    adam = optax.adam(rate)

    def step(carry: tuple, key: jax.Array) -> tuple:
        params, state, moments = carry
        gradient, state = direction(params, state, key)
        updates, moments = adam.update(gradient, moments)
        return optax.apply_updates(params, updates), state, moments

    return (params, state, adam.init(params)), step, lambda carry: carry[0]


def barycenter(
    task: Task,
    params: Any,
    sigma: Any,
    rate: Any,
    key: jax.Array,
    rank: int | None = None,
) -> tuple:
    opt = bj.pseudo_gradient(
        sigma=sigma, population=task.population, key=key, rank=rank
    )

    def direction(params: Any, state: Any, key: jax.Array) -> tuple:
        return opt.update(None, state, params, value_fn=lambda p: task.loss(p, key))

    return with_adam(direction, opt.init(params), params, rate)


def perturbed(task: Task, params: Any, sigma: Any, rate: Any, _: jax.Array) -> tuple:
    def direction(params: Any, state: None, key: jax.Array) -> tuple:
        # Its baseline takes the last evaluation.
        smoothed = optax.perturbations.make_perturbed_fun(
            lambda p: task.loss(p, key),
            task.population - 1,
            sigma,
            optax.perturbations.Normal(),
        )
        return jax.grad(smoothed, 1)(jax.random.fold_in(key, 1), params), state

    return with_adam(direction, None, params, rate)


def open_es(task: Task, params: Any, sigma: Any, rate: Any, key: jax.Array) -> tuple:
    strategy = Open_ES(
        task.population,
        params,
        optimizer=optax.adam(rate),
        std_schedule=lambda _: sigma,
    )
    settings = strategy.default_params

    def step(state: Any, key: jax.Array) -> Any:
        points, state = strategy.ask(jax.random.fold_in(key, 1), state, settings)
        values = jax.vmap(task.loss, (0, None))(points, key)
        return strategy.tell(key, points, values, state, settings)[0]

    return strategy.init(key, params, settings), step, strategy.get_mean


METHODS = {
    "rank 1": functools.partial(barycenter, rank=1),
    "full rank": barycenter,
    "make_perturbed_fun": perturbed,
    "Open_ES": open_es,
}
