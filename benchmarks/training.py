"""`pseudo_gradient` beside optax's `make_perturbed_fun` and evosax's Open_ES.

All three feed Adam, spend equal evaluations, and get sigma and the learning rate from
one grid, tuned on seeds that are not reported. It needs the gymnax group.

python -m benchmarks.training
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from evosax.algorithms import Open_ES

import barycenter_jax as bj
from benchmarks import common
from examples import cartpole, digits

POPULATION, POINTS = 64, 10
GRID = list(itertools.product((0.03, 0.1, 0.3, 1.0), (0.03, 0.1, 0.3)))  # sigma, rate
# Runs vary as much as good settings differ, so the best three get many more seeds.
HEAT_SEEDS, FINAL_SEEDS, SEEDS = range(100, 102), range(102, 114), range(20)
MILLION = """
opt, params = {}, np.ones(10**6, "float32")
step = jax.jit(lambda s, p: opt.update(None, s, p, value_fn=lambda p: abs(p).sum()))
jax.block_until_ready(step(opt.init(params), params))
"""


class Task(NamedTuple):
    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, jax.Array], jax.Array]  # of parameters and the step's key
    score: Callable[[Any], jax.Array]  # held out; higher is better
    steps: int


def with_adam(direction: Callable, state: Any, params: Any, rate: Any) -> tuple:
    adam = optax.adam(rate)

    def step(carry: tuple, key: jax.Array) -> tuple:
        params, state, moments = carry
        gradient, state = direction(params, state, key)
        updates, moments = adam.update(gradient, moments)
        return optax.apply_updates(params, updates), state, moments

    return (params, state, adam.init(params)), step, lambda carry: carry[0]


def barycenter(task: Task, params: Any, sigma: Any, rate: Any, key: jax.Array) -> tuple:
    opt = bj.pseudo_gradient(sigma=sigma, population=POPULATION, key=key)

    def direction(params: Any, state: Any, key: jax.Array) -> tuple:
        return opt.update(None, state, params, value_fn=lambda p: task.loss(p, key))

    return with_adam(direction, opt.init(params), params, rate)


def perturbed(task: Task, params: Any, sigma: Any, rate: Any, _: jax.Array) -> tuple:
    def direction(params: Any, state: None, key: jax.Array) -> tuple:
        smoothed = optax.perturbations.make_perturbed_fun(
            lambda p: task.loss(p, key),
            POPULATION - 1,
            sigma,
            optax.perturbations.Normal(),
        )  # Its baseline takes the last evaluation.
        return jax.grad(smoothed, 1)(jax.random.fold_in(key, 1), params), state

    return with_adam(direction, None, params, rate)


def open_es(task: Task, params: Any, sigma: Any, rate: Any, key: jax.Array) -> tuple:
    strategy = Open_ES(
        POPULATION, params, optimizer=optax.adam(rate), std_schedule=lambda _: sigma
    )
    settings = strategy.default_params

    def step(state: Any, key: jax.Array) -> Any:
        points, state = strategy.ask(jax.random.fold_in(key, 1), state, settings)
        values = jax.vmap(task.loss, (0, None))(points, key)
        return strategy.tell(key, points, values, state, settings)[0]

    return strategy.init(key, params, settings), step, strategy.get_mean


METHODS = {
    "pseudo_gradient": barycenter,
    "make_perturbed_fun": perturbed,
    "Open_ES": open_es,
}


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


def compare(name: str, task: Task, ax: Any) -> None:
    def tuned(method: Callable) -> tuple[float, float]:
        def shortfall(seeds: range, setting: tuple[float, float]) -> float:
            return -np.mean([curve(task, method, *setting, s)[-1] for s in seeds])

        finalists = sorted(GRID, key=functools.partial(shortfall, HEAT_SEEDS))[:3]
        return min(finalists, key=functools.partial(shortfall, FINAL_SEEDS))

    chosen = {label: tuned(method) for label, method in METHODS.items()}
    runs = [
        [
            common.timed(functools.partial(curve, task, METHODS[m], *chosen[m], seed))
            for m in METHODS
        ]
        for seed in SEEDS
    ]
    rows, evaluations = [], task.steps * POPULATION
    for label, own in zip(METHODS, zip(*runs, strict=True), strict=True):
        seconds, curves = map(np.array, zip(*own, strict=True))
        cost = 1e6 * np.median(seconds) / evaluations
        rows.append([label, *chosen[label], common.mean_and_error(curves[:, -1]), cost])
        x, mean = np.arange(1, POINTS + 1) * evaluations / POINTS, curves.mean(axis=0)
        error = curves.std(axis=0, ddof=1) / np.sqrt(len(curves))
        ax.plot(x, mean, label=label)
        ax.fill_between(x, mean - error, mean + error, alpha=0.2)
    ax.set(xlabel="evaluations", ylabel=name)
    common.table([name, "sigma", "rate", "final", "µs per evaluation"], rows)


def main() -> None:
    common.announce()
    tasks = {
        "digits, held-out accuracy": Task(
            digits.init, digits.batch_error, digits.held_out_accuracy, 400
        ),
        "cart-pole, steps upright": Task(
            cartpole.init, cartpole.cost, cartpole.held_out_reward, 20
        ),
    }
    canvas, axes = common.figure(len(tasks))
    for (name, task), ax in zip(tasks.items(), axes, strict=True):
        compare(name, task, ax)
    axes[0].legend()
    common.save(canvas, "training.png")
    makers = (
        "bj.pseudo_gradient(population={})",
        "bj.as_optax(bj.adaptive(population={}))",
    )
    common.table(
        ["peak MiB, a million parameters", "population 32", "1024"],
        (
            [
                m.format("n"),
                *(
                    round(common.peak_memory(MILLION.format(m.format(n)))[0])
                    for n in (32, 1024)
                ),
            ]
            for m in makers
        ),
    )


if __name__ == "__main__":
    main()
