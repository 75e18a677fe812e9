"""Trains a policy to swing up gymnax's pendulum, with no settings, beside evosax."""

import itertools
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import Sep_CMA_ES
from matplotlib.figure import Figure

import barycenter_jax as bj

POPULATION = 64  # evosax's


class Task(NamedTuple):
    """An environment, and the network that is to act in it."""

    environment: str
    hidden: tuple[int, ...]
    steps: int  # in an episode

    def start(self, seed: Any) -> list[tuple[jax.Array, jax.Array]]:
        """Weights as flax draws them, and biases of 0."""
        environment, settings = gymnax.make(self.environment)
        inputs = environment.reset(jax.random.key(0), settings)[0].size
        sizes = inputs, *self.hidden, environment.num_actions
        keys = jax.random.split(jax.random.key(seed), len(sizes) - 1)
        draw = jax.nn.initializers.lecun_normal()
        return [
            (draw(key, shape), jnp.zeros(shape[1]))
            for key, shape in zip(keys, itertools.pairwise(sizes), strict=True)
        ]

    def cost(self, layers: Any, key: jax.Array) -> jax.Array:
        """Minus the episode's return."""
        environment, settings = gymnax.make(self.environment)
        actions = environment.action_space(settings)

        def act(signal: jax.Array) -> jax.Array:
            for weights, biases in layers[:-1]:
                signal = jnp.tanh(signal @ weights + biases)
            signal = signal @ layers[-1][0] + layers[-1][1]
            if hasattr(actions, "n"):
                return signal.argmax()
            return actions.high * jnp.tanh(signal)

        def step(carry: tuple, key: jax.Array) -> tuple:
            seen, state, is_on = carry
            seen, state, reward, is_done, *_ = environment.step_env(
                key, state, act(seen.ravel()), settings
            )
            return (seen, state, is_on & ~is_done), is_on * reward

        first, keys = jax.random.split(key)
        start = *environment.reset(first, settings), jnp.array(True)
        return -jax.lax.scan(step, start, jax.random.split(keys, self.steps))[1].sum()

    def mean_return(self, layers: Any) -> jax.Array:
        """Over episodes that no search has seen."""
        keys = jax.random.split(jax.random.key(987), 256)
        return -jax.vmap(self.cost, (None, 0))(layers, keys).mean()


def with_evosax(task: Task, strategy: Any, seed: int, episodes: int) -> jax.Array:
    """The weights after each generation, whose episodes share one key."""
    settings = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple:
        ask, episode = jax.random.split(key)
        points, state = strategy.ask(ask, state, settings)
        costs = jax.vmap(task.cost, (0, None))(points, episode)
        state = strategy.tell(ask, points, costs, state, settings)[0]
        return state, strategy.get_mean(state)

    key = jax.random.key(seed)
    first = strategy.init(key, task.start(seed), settings)
    keys = jax.random.split(key, episodes // POPULATION)
    return jax.lax.scan(generation, first, keys)[1]


def main() -> None:
    task, episodes = Task("Pendulum-v1", (20,), 200), 16_000
    counts = np.arange(POPULATION, 0.95 * episodes, 8 * POPULATION, dtype=int)
    peer = Sep_CMA_ES(POPULATION, task.start(0))
    train = jax.jit(lambda seed: with_evosax(task, peer, seed, episodes))

    @jax.jit
    def curve(weights: Any, rows: np.ndarray) -> jax.Array:
        return jax.vmap(task.mean_return)(jax.tree.map(lambda x: x[rows], weights))

    seeds = np.arange(9)
    found = bj.minimize_many(
        task.cost,
        jax.vmap(task.start)(seeds),
        stochastic=True,
        max_evals=episodes,
        history=True,
    )
    print("Returns:", -found.fun.round(), "±", found.fun_std.round())
    ours = jax.vmap(curve, (0, None))(found.history.estimates, counts)
    theirs = [curve(train(seed), counts // POPULATION - 1) for seed in seeds]

    canvas = Figure(figsize=(6, 3.4), layout="constrained")
    axes = canvas.add_subplot(xlabel="episodes", ylabel="mean return")
    for name, curves, color in ("minimize", ours, "C0"), ("Sep_CMA_ES", theirs, "C1"):
        axes.plot(counts, np.transpose(curves), color, alpha=0.25, linewidth=1)
        axes.plot(counts, np.median(curves, 0), color, label=f"{name}, median of nine")
    canvas.legend(loc="outside upper center", ncols=2, frameon=False)
    canvas.savefig("policy.png", dpi=90)
    print("Saved policy.png")
    if np.sum(found.fun < 300) < 5:
        raise SystemExit("The pendulum does not stay up.")


if __name__ == "__main__":
    main()
