"""`adaptive` beside CMA-ES: time to solve many valleys and bowls, and the paper's functions.

We and evosax have float32, and pycma float64, which is all that it has.

python -m benchmarks.adaptive
"""

import functools
from collections.abc import Callable
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES

import barycenter_jax as bj
from barycenter_jax.problems import EXPERIMENTS, rosenbrock
from benchmarks import common
from benchmarks.interfaces.cases import creases, trough

SEARCHES, TARGET, BUDGET = 512, 1e-4, 10_000
PYCMA_SEARCHES = 12  # A loop takes time in proportion, so a sample is scaled up.
PROBLEMS = {
    "Rosenbrock, 10-D": (rosenbrock, 10),
    "a trough, 6-D": (trough, 6),
    "a quartic bowl, 4-D": (lambda x: jnp.sum(jnp.cumsum(x - 1) ** 4), 4),
    "creases, 5-D": (creases, 5),
}


def evosax_race(fun: Callable, starts: jax.Array) -> Any:
    """It has no restarts, so it may stop at 85% solved and need not wait for the stuck."""
    strategy = CMA_ES(10, starts[0])
    params = strategy.default_params

    def step(key: jax.Array, state: Any) -> Any:
        key = jax.random.fold_in(key, state.generation_counter)
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(fun)(points), state, params)[0]

    def unfinished(states: Any) -> jax.Array:
        solved = jnp.mean(states.best_fitness <= TARGET)
        return (solved < 0.85) & (states.generation_counter[0] < BUDGET // 10)

    keys = jax.random.split(jax.random.key(0), len(starts))
    states = jax.vmap(strategy.init, (0, 0, None))(keys, starts, params)
    return jax.lax.while_loop(
        unfinished, lambda s: jax.vmap(step)(keys, s), states
    ).best_fitness


def pycma_race(starts: np.ndarray) -> np.ndarray:
    def rosen(x: np.ndarray) -> float:
        """In bare NumPy, so that pycma is not charged for JAX's or SciPy's overhead."""
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    options = {"ftarget": TARGET, "maxfevals": BUDGET, "verbose": -9}
    runs = (
        cma.fmin2(rosen, x, 1.0, options | {"seed": n + 1})
        for n, x in enumerate(starts)
    )
    return np.array([strategy.best.f for _, strategy in runs])


def row(name: str) -> list[object]:
    fun, d = PROBLEMS[name]
    starts = jax.random.uniform(jax.random.key(1), (SEARCHES, d), minval=-2, maxval=2)
    search = functools.partial(bj.minimize_many, fun, target=TARGET, max_evals=BUDGET)
    direct = common.timed(lambda: search(starts))[0]
    programs = jax.jit(lambda x: search(x).fun), jax.jit(lambda x: evosax_race(fun, x))
    calls = {str(k): functools.partial(f, starts) for k, f in enumerate(programs)}
    ours, peer = common.race(calls, repeats=3).values()
    gains = peer.median / ours.median, peer.first / ours.first, peer.first / direct
    solved = (f"{np.mean(t.result <= TARGET):.0%}" for t in (ours, peer))
    return [name, ours.median, *gains, *solved]


def time_to_target() -> None:
    header = [f"{SEARCHES} searches", "ours, compiled", "gain on evosax"]
    header += ["with compiling", "called directly", "we solve", "it solves"]
    common.table(header, map(row, PROBLEMS))
    starts = np.random.default_rng(1).uniform(-2, 2, (PYCMA_SEARCHES, 10))
    seconds, values = common.timed(lambda: pycma_race(starts))
    print(
        f"\nA loop over pycma takes {seconds * SEARCHES / PYCMA_SEARCHES:.0f} s on "
        f"Rosenbrock, and solves {np.mean(values <= TARGET):.0%}."
    )


def no_settings() -> None:
    rows = []
    for name in "banana", "canoe":
        starts = np.tile(np.float32(EXPERIMENTS[name].x0), (4096, 1))
        result = bj.minimize_many(EXPERIMENTS[name].fun, starts, max_evals=1000)
        rows.append([name, f"{np.mean(result.fun < 1e-6):.2%}"])
    common.table(["4096 searches of 1000", "under 1e-6"], rows)


if __name__ == "__main__":
    common.announce()
    time_to_target()
    no_settings()
