"""Scores for equal evaluations. All feed Adam, and get sigma and the learning rate from one
grid, tuned on seeds that are not reported."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import common
from benchmarks.training.methods import METHODS, Task
from examples import digits

POINTS = 10


class Tuning(NamedTuple):
    """Runs vary as much as good settings differ, so the best three get more seeds."""

    sigmas: tuple[float, ...] = 0.03, 0.1, 0.3, 1.0
    rates: tuple[float, ...] = 0.03, 0.1, 0.3
    heat: range = range(100, 102)
    final: range = range(102, 108)
    seeds: range = range(12)

    def best(self, task: Task, method: Callable) -> tuple[float, float]:
        def shortfall(seeds: range, setting: tuple[float, float]) -> float:
            return -np.mean([curve(task, method, *setting, s)[-1] for s in seeds])

        grid = itertools.product(self.sigmas, self.rates)
        finalists = sorted(grid, key=functools.partial(shortfall, self.heat))[:3]
        return (
            min(finalists, key=functools.partial(shortfall, self.final))
            if self.final
            else finalists[0]
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def curve(
    task: Task, method: Callable, sigma: float, rate: float, seed: int
) -> jax.Array:
    first, own, steps = jax.random.split(jax.random.key(seed), 3)
    state, step, params_of = method(task, task.init(first), sigma, rate, own)

    def stretch(state: Any, keys: jax.Array) -> tuple:
        state, _ = jax.lax.scan(lambda s, k: (step(s, k), None), state, keys)
        return state, task.score(params_of(state))

    return jax.lax.scan(
        stretch, state, jax.random.split(steps, (POINTS, task.steps // POINTS))
    )[1]


def compare(
    name: str, task: Task, tuning: Tuning, labels: Any = METHODS
) -> dict[str, tuple]:
    """Prints a table. It gives each method's mean curve, seconds of a run and settings."""
    chosen = {label: tuning.best(task, METHODS[label]) for label in labels}
    runs = [
        [
            common.timed(functools.partial(curve, task, METHODS[m], *chosen[m], seed))
            for m in labels
        ]
        for seed in tuning.seeds
    ]
    rows, found = [], {}
    for label, own in zip(labels, zip(*runs, strict=True), strict=True):
        seconds, curves = map(np.array, zip(*own, strict=True))
        cost = 1e6 * np.median(seconds) / (task.steps * task.population)
        rows.append([label, *chosen[label], common.mean_and_error(curves[:, -1]), cost])
        found[label] = curves.mean(axis=0), np.median(seconds), chosen[label]
    common.table([name, "sigma", "rate", "final", "µs per evaluation"], rows)
    return found


def small_digits() -> None:
    task = Task(digits.init, digits.batch_error, digits.held_out_accuracy, 400)
    # A run that never learns one digit loses a tenth, so this takes more seeds.
    tuning = Tuning(final=range(102, 114), seeds=range(20))
    sigma, rate = compare("digits, held-out accuracy", task, tuning)["full rank"][2]
    same = Tuning((sigma,), (rate,), range(1), range(0), tuning.seeds)
    compare("with full rank's settings", task, same, ["rank 1"])


def cart_pole() -> None:
    from examples import cartpole as game

    compare(
        "cart-pole, steps upright",
        Task(game.init, game.cost, game.held_out_reward, 20),
        Tuning(),
    )


def pendulum() -> None:
    from examples import pendulum as game

    compare(
        "pendulum, reward per step",
        Task(game.init, game.cost, game.held_out_reward, 100),
        Tuning(),
    )


def wide() -> None:
    """A network of 120,000 parameters, on its cross-entropy over 16 digits at a time."""
    sizes = 64, 512, 160, 10

    def init(key: jax.Array) -> list:
        keys = jax.random.split(key, 3)
        return [
            (jax.random.normal(k, (a, b)) / a**0.5, jnp.zeros(b))
            for k, (a, b) in zip(keys, itertools.pairwise(sizes), strict=True)
        ]

    def logits(params: list, x: jax.Array) -> jax.Array:
        for weights, biases in params[:-1]:
            x = jax.nn.relu(x @ weights + biases)
        return x @ params[-1][0] + params[-1][1]

    def loss(params: list, key: jax.Array) -> jax.Array:
        rows = jax.random.randint(key, (16,), 0, len(digits.LABELS))
        logs = jax.nn.log_softmax(logits(params, digits.IMAGES[rows]))
        return -logs[jnp.arange(16), digits.LABELS[rows]].mean()

    def accuracy(params: list) -> jax.Array:
        return jnp.mean(
            logits(params, digits.TEST_IMAGES).argmax(axis=1) == digits.TEST_LABELS
        )

    tuning = Tuning((0.003, 0.03), (0.003, 0.01), range(100, 101), range(0), range(3))
    labels = "rank 1", "full rank", "Open_ES"
    found = compare(
        "wide network, held-out accuracy",
        Task(init, loss, accuracy, 300),
        tuning,
        labels,
    )
    goal, peer_seconds = found["Open_ES"][0][-1], found["Open_ES"][1]
    # Rank 1 may go on for longer, and its time to the peer's final accuracy counts.
    longer = Task(init, loss, accuracy, 600)
    scores, seconds, _ = compare("for twice the steps", longer, tuning, labels[:1])[
        "rank 1"
    ]
    if (scores >= goal).any():
        seconds *= (np.argmax(scores >= goal) + 1) / POINTS
        print(
            f"\nTo {goal:.3f}: {seconds:.2f} s at rank 1, {peer_seconds:.1f} s for Open_ES."
        )
    else:
        print(f"\nRank 1 does not reach {goal:.3f}.")
