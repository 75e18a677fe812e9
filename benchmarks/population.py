"""What a population costs in evaluations and gains in steps, for the published rule.

python -m benchmarks.population
"""

import jax
import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from barycenter_jax.problems import rosenbrock
from benchmarks import common

RUNS, BUDGET, POPULATIONS = 2000, 20_000, (1, 4, 16, 64)
# The function, start, nu, sigma and target.
CASES = {
    "banana": (rosenbrock, [-1.2, 1], 4.0, 0.4, 0.1),
    "10-D sphere": (lambda x: jnp.sum(x**2), [2.0] * 10, 4.0, 0.2, 0.5),
}


def main() -> None:
    for name, (fun, x0, nu, sigma, target) in CASES.items():
        rows = []
        for population in POPULATIONS:
            method = bj.classic(nu=nu, sigma=sigma, momentum=0.6, population=population)
            result = bj.minimize_many(
                fun,
                np.tile(np.float32(x0), (RUNS, 1)),
                method=method,
                target=target,
                max_evals=BUDGET,
            )
            spent = np.where(jax.device_get(result.success), result.nfev, np.inf)
            medians = (common.median_and_interval(spent / n) for n in (1, population))
            rows.append([population, *medians, f"{np.mean(result.success):.1%}"])
        common.table(
            [f"{name} to {target}: population", "evaluations", "steps", "solved"], rows
        )


if __name__ == "__main__":
    main()
