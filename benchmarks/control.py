"""Predictive control: `choose_nu` with one setting, beside a sweep of fixed temperatures.

python -m benchmarks.control [--seeds N]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import common
from examples.predictive_control import TASKS, Task, chosen_nu, episode

FIXED = 10.0 ** np.arange(
    -1, 3.1, 0.5
)  # for the cost as it is; other units only shift it
UNITS = 1e-3, 1.0, 1e3


def column(task: Task, seeds: int) -> list[str]:
    @jax.jit
    def cost(seed: int, unit: float, fixed: float) -> jax.Array:
        def nu_of(costs: jax.Array) -> jax.Array:
            return jnp.where(fixed > 0, fixed, chosen_nu(costs))

        return episode(task, jax.random.key(seed), unit, nu_of)[1]

    settings = [(1.0, float(nu)) for nu in FIXED] + [(unit, 0.0) for unit in UNITS]
    costs = np.array(
        [[cost(seed, *pair) for seed in range(seeds)] for pair in settings]
    )
    means, seconds = costs.mean(axis=1), common.timed(lambda: cost(0, 1.0, 0.0))[0]
    return [
        *map(common.mean_and_error, costs),
        f"{means[len(FIXED) :].max() / means[: len(FIXED)].min():.2f}",
        f"{task.steps / seconds:.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=36)
    seeds = parser.parse_args().seeds
    common.announce()
    names = [
        *(f"nu = {nu:.3g}" for nu in FIXED),
        *(f"`choose_nu`, cost times {unit:g}" for unit in UNITS),
        "The worst of those three, over the best fixed nu",
        "Control steps a second",
    ]
    columns = (column(task, seeds) for task in TASKS.values())
    common.table(["Mean cost", *TASKS], zip(names, *columns, strict=True))
