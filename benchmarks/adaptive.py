"""`adaptive` beside CMA-ES: time to solve many Rosenbrocks, and the paper's functions.

We and evosax have float32, and pycma float64, which is all that it has.

python -m benchmarks.adaptive
"""

from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES

import barycenter_jax as bj
from barycenter_jax.problems import EXPERIMENTS, rosenbrock
from benchmarks import common

SEARCHES, DIMENSION, TARGET, BUDGET = 1024, 10, 1e-4, 10_000
PYCMA_SEARCHES = 12  # A loop takes time in proportion, so a sample is scaled up.


def evosax_race(starts: jax.Array) -> Any:
    """It has no restarts, so it may stop at 85% solved and need not wait for the stuck."""
    strategy = CMA_ES(10, jnp.zeros(DIMENSION))
    params = strategy.default_params

    def step(key: jax.Array, state: Any) -> Any:
        key = jax.random.fold_in(key, state.generation_counter)
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(rosenbrock)(points), state, params)[
            0
        ]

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


def time_to_target() -> None:
    starts = jax.random.uniform(
        jax.random.key(1), (SEARCHES, DIMENSION), minval=-2, maxval=2
    )
    evosax = jax.jit(evosax_race)
    timings = common.race(
        {
            "adaptive": lambda: (
                bj.minimize_many(
                    rosenbrock, starts, target=TARGET, max_evals=BUDGET, jit=True
                ).fun
            ),
            "evosax CMA_ES": lambda: evosax(starts),
        },
        repeats=3,
    )
    found = {name: (t.median, t.compile, t.result) for name, t in timings.items()}
    seconds, values = common.timed(
        lambda: pycma_race(np.asarray(starts[:PYCMA_SEARCHES], float))
    )
    found["pycma in a loop"] = seconds * SEARCHES / PYCMA_SEARCHES, 0, values
    common.table(
        [f"{SEARCHES} searches", "seconds", "over ours", "solved", "compile s"],
        (
            [n, f"{s:.2f}", s / found["adaptive"][0], f"{np.mean(f <= TARGET):.1%}", c]
            for n, (s, c, f) in found.items()
        ),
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
