"""A rotated cigar in 512 dimensions beside pycma's VkD-CMA, and the cost of many more.

python -m benchmarks.many_dimensions
"""

import functools

import cma
import jax
import numpy as np
from cma import restricted_gaussian_sampler

import barycenter_jax as bj
from benchmarks import common

D, TARGET, BUDGET, SEEDS = 512, 1e-8, 2 * 10**6, range(3)
MANY = """
bj.minimize(lambda x: x @ x, np.ones({}, "float32"), max_evals=5000).fun.block_until_ready()
"""


def cigar(x, axis):
    """A million times more curved across the axis than along it."""
    along = x @ axis
    across = x - along * axis
    return along**2 + 1e6 * (across @ across)


def problem(seed: int) -> tuple[np.ndarray, np.ndarray]:
    axis, x0 = np.random.default_rng(seed).normal(size=(2, D))
    return 3 + 2 * x0, axis / np.linalg.norm(axis)


def ours(seed: int) -> float:
    (x0, axis), method = problem(seed), bj.adaptive(sigma=2.0)
    result = bj.minimize(
        cigar,
        x0,
        args=(axis,),
        jit=True,
        method=method,
        key=seed,
        target=TARGET,
        max_evals=BUDGET,
    )
    return float(result.nfev) if result.success else np.inf


def vkd_cma(seed: int) -> float:
    options = {"seed": seed + 1, "ftarget": TARGET, "maxfevals": BUDGET, "verbose": -9}
    options = restricted_gaussian_sampler.GaussVkDSampler.extend_cma_options(options)
    x0, axis = problem(seed)
    search = cma.CMAEvolutionStrategy(x0, 2.0, options)
    result = search.optimize(functools.partial(cigar, axis=axis)).result
    return result.evaluations if result.fbest <= TARGET else np.inf


def main() -> None:
    common.announce()
    rows = []
    with jax.enable_x64():
        ours(len(SEEDS))  # compiles
        for solver in ours, vkd_cma:
            runs = [common.timed(functools.partial(solver, seed)) for seed in SEEDS]
            seconds, evaluations = np.median(runs, axis=0)
            rows.append([solver.__name__, f"{evaluations:.0f}", seconds])
    common.table(["medians", "evaluations", "seconds"], rows)
    common.table(
        ["dimensions, 5000 evaluations", "peak MiB", "seconds, in a new process"],
        ([d, *common.peak_memory(MANY.format(d))] for d in (10**3, 10**4, 10**5)),
    )


if __name__ == "__main__":
    main()
