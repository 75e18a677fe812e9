"""Policies trained with no settings, beside evosax with twice the episodes.

./run --no-group newest-jax --group gymnax python -m benchmarks.policies [TASK ...]

Sep_CMA_ES and PGPE have their default settings. With its own, Open_ES learns nothing, so it has
those that suit `pseudo_gradient` on the pendulum. The last two tasks were held out.
"""

import functools
import sys
from collections.abc import Iterator

import jax
import numpy as np
import optax
from evosax.algorithms import PGPE, Open_ES, Sep_CMA_ES

import barycenter_jax as bj
from benchmarks import common
from examples.policy import POPULATION, Task, with_evosax

SEEDS = range(5)
TASKS = {  # with our episodes
    "acrobot": (Task("Acrobot-v1", (10,), 200), 8000),
    "pendulum": (Task("Pendulum-v1", (28, 28), 200), 16_000),
    "reacher": (Task("Reacher-misc", (96, 96), 100), 8000),
    "swimmer": (Task("Swimmer-misc", (24, 24), 200), 8000),
    "invaders": (Task("SpaceInvaders-MinAtar", (16,), 100), 8000),
}
PEERS = {
    "Sep_CMA_ES": Sep_CMA_ES,
    "PGPE": PGPE,
    "Open_ES": functools.partial(
        Open_ES, optimizer=optax.adam(0.1), std_schedule=lambda _: 0.3
    ),
}


def rows(name: str) -> Iterator[list[object]]:
    task, episodes = TASKS[name]
    title = f"{name}, {sum(x.size for x in jax.tree.leaves(task.start(0)))} weights"

    def row(solver: str, count: int, returns: list) -> list[object]:
        each = ", ".join(f"{x:.4g}" for x in np.sort(returns))
        return [title, solver, count, f"{np.median(returns):.4g}", each]

    options = {"stochastic": True, "max_evals": episodes, "jit": False}
    found = (bj.minimize(task.cost, task.start(s), key=s, **options).x for s in SEEDS)
    yield row("minimize", episodes, list(map(jax.jit(task.mean_return), found)))
    for solver, make in PEERS.items():
        strategy = make(POPULATION, task.start(0))

        def last(seed: int, strategy: object = strategy) -> jax.Array:
            weights = with_evosax(task, strategy, seed, 2 * episodes)
            return task.mean_return(jax.tree.map(lambda x: x[-1], weights))

        yield row(solver, 2 * episodes, list(map(jax.jit(last), SEEDS)))


if __name__ == "__main__":
    common.announce()
    header = ["task", "solver", "episodes", "median return", "each seed"]
    common.table(header, (row for name in sys.argv[1:] or TASKS for row in rows(name)))
