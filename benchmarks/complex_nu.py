"""When an imaginary part of nu helps an estimate or a search, and when it hurts.

python -m benchmarks.complex_nu
"""

import jax
import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from barycenter_jax.problems import EXPERIMENTS
from benchmarks import common

RUNS = 4000
RATIOS = 0, 0.25, 0.5, 1, 2, 4  # Im(nu) / Re(nu)


@jax.jit(static_argnums=2)
def estimate_errors(nu: jax.Array, noise: jax.Array, count: int) -> jax.Array:
    """Distances to the minimizer of |x|^2, from points in a square that is off centre."""

    def one(key: jax.Array) -> jax.Array:
        place, shake = jax.random.split(key)
        points = jax.random.uniform(place, (count, 2), minval=-0.5, maxval=2)
        values = jnp.sum(points**2, axis=1) + noise * jax.random.normal(shake, (count,))
        return jnp.linalg.norm(bj.barycenter(points, values, nu, origin=-jnp.inf))

    return jax.vmap(one)(jax.random.split(jax.random.key(0), RUNS))


def search_values(name: str, ratio: float) -> jax.Array:
    experiment = EXPERIMENTS[name]
    method = experiment._replace(nu=experiment.nu * (1 + ratio * 1j)).method
    starts = np.tile(np.float32(experiment.x0), (RUNS, 1))
    result = bj.minimize_many(
        experiment.fun, starts, method=method, max_evals=experiment.max_evals
    )
    return jax.vmap(experiment.fun)(result.estimate)


def main() -> None:
    clouds = {
        "1000 points": (0.0, 1000),
        "20 points": (0.0, 20),
        "1000 points, noise 1": (1.0, 1000),
    }
    errors = [
        [estimate_errors(1 + r * 1j, *cloud) for cloud in clouds.values()]
        for r in RATIOS
    ]
    real = [estimate_errors(4 + 0j, *cloud) for cloud in clouds.values()]
    labels = [*(f"1 + {r}i" for r in RATIOS), "4"]
    rows = zip(labels, [*errors, real], strict=True)
    common.table(
        ["nu", *clouds], ([n, *map(common.median_and_interval, row)] for n, row in rows)
    )
    common.table(
        ["Im / Re", *EXPERIMENTS],
        (
            [r, *(common.median_and_interval(search_values(n, r)) for n in EXPERIMENTS)]
            for r in RATIOS
        ),
    )


if __name__ == "__main__":
    main()
