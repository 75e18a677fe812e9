"""The same searches and samples on meshes of one device and of all.

JAX_NUM_CPU_DEVICES=2 python -m benchmarks.devices
"""

import functools

import jax
import jax.numpy as jnp

import barycenter_jax as bj
from barycenter_jax.problems import rosenbrock
from barycenter_jax.theory import cases
from benchmarks import common

SEARCHES, EVALUATIONS, SAMPLES = 16_384, 300, 20_000_000


def main() -> None:
    common.announce()
    method, starts = (
        bj.classic(nu=4.0, sigma=0.1, momentum=0.6),
        jnp.zeros((SEARCHES, 10)),
    )
    search = functools.partial(
        bj.minimize_many, rosenbrock, starts, method=method, max_evals=EVALUATIONS
    )
    check = functools.partial(cases.CHECKS["1 descent, quadratic"], samples=SAMPLES)
    counts = sorted({1, jax.device_count()})
    meshes = {str(n): jax.sharding.Mesh(jax.devices()[:n], "devices") for n in counts}
    rows = []
    for name, job, work in [
        ("10-D searches, M evals/s", search, SEARCHES * EVALUATIONS),
        ("theorem 1, M samples/s", check, SAMPLES),
    ]:
        timings = common.race(
            {n: functools.partial(job, mesh=m) for n, m in meshes.items()}, 5
        )
        rows.append([name, *(work / t.median / 1e6 for t in timings.values())])
    common.table(["devices", *meshes], rows)


if __name__ == "__main__":
    main()
