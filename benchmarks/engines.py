"""What `jit=None` costs beside the better engine, in new processes with compiling included.

python -m benchmarks.engines [--first N] [--last N]
"""

import argparse
import subprocess
from typing import NamedTuple

import numpy as np

from benchmarks import common

SETUP = """
import jax, jax.numpy as jnp, numpy as np, barycenter_jax as bj
valley = bj.problems.rosenbrock
bowl = lambda x: 1 + jnp.sum((x - 1) ** 2)
kinks = lambda x: 1 + jnp.abs(x - jnp.roll(x, 1) / 2 - 1).max()
ripples = lambda x: jnp.sum(x * x + 10 - 10 * jnp.cos(2 * jnp.pi * x))
def fit(size):
    t = np.linspace(0, 1, size, dtype="float32")
    return lambda x: jnp.mean((jnp.tanh(jnp.polyval(x, t)) - np.sin(3 * t)) ** 2)
def python(how):
    call = lambda x: np.float32(1 + ((np.asarray(x) - 1) ** 4).sum(-1))
    kind = jax.ShapeDtypeStruct((), "float32")
    return lambda x: jax.pure_callback(call, kind, x, vmap_method=how)
starts = lambda *shape: np.random.default_rng(0).uniform(-2, 2, shape)
"""
PATIENCE = 150  # seconds, after which an engine is taken to be the worse one


class Case(NamedTuple):
    fun: str
    dimension: int
    searches: int
    max_evals: int | None = None
    restarts: int | None = None

    def seconds(self, jit: bool | None) -> float:
        driver, shape = "minimize_many", f"{self.searches}, {self.dimension}"
        if self.searches == 1:
            driver, shape = "minimize", f"{self.dimension}"
        call = (
            f"bj.{driver}({self.fun}, starts({shape}), max_evals={self.max_evals}, "
            f"method=bj.adaptive(restarts={self.restarts}), jit={jit})"
        )
        try:
            return common.first_call(
                f"{SETUP}import signal; signal.alarm({PATIENCE})", call
            )[0]
        except subprocess.CalledProcessError as error:
            if error.returncode > 0:
                raise
            return np.inf


CASES = [
    Case("valley", 2, 1),
    Case("valley", 10, 1, 20_000),
    Case("valley", 10, 1, 1_000_000, 0),
    Case("valley", 5, 1, 300_000),
    Case("ripples", 10, 1, 400_000),
    Case("valley", 60, 1),
    Case("kinks", 30, 1, 500_000, 0),
    Case("valley", 120, 1, 300_000, 0),
    Case("bowl", 120, 1, 300_000, 0),
    Case("bowl", 300, 1, 10_000),
    Case("valley", 300, 1),
    Case("bowl", 3000, 1, 20_000),
    Case("valley", 4, 100),
    Case("valley", 4, 3000),
    Case("valley", 4, 30_000, None, 0),
    Case("bowl", 2, 100_000, None, 0),
    Case("bowl", 3, 20_000),
    Case("ripples", 5, 2000, 5000),
    Case("ripples", 5, 10_000),
    Case("kinks", 8, 3000, None, 0),
    Case("valley", 20, 300, 20_000),
    Case("valley", 40, 100, None, 0),
    Case("bowl", 200, 32, 2000),
    Case("valley", 150, 16, 50_000, 0),
    Case("fit(200)", 4, 2000, None, 0),
    Case("fit(20_000)", 4, 1, 5000),
    Case("fit(20_000)", 4, 50),
    Case("fit(2000)", 6, 500, 3000),
    Case("python('sequential')", 3, 1, 2000),
    Case("python('sequential')", 3, 30, 1000),
    Case("python('expand_dims')", 3, 100, 300),
    Case("python('expand_dims')", 6, 2000, 3000),
]


def row(case: Case) -> list[object]:
    chosen, numpy, compiled = map(case.seconds, (None, False, True))
    return [*case, chosen, numpy, compiled, chosen / min(numpy, compiled)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int)
    parser.add_argument("--last", type=int)
    options = parser.parse_args()
    common.announce()
    common.table(
        [*Case._fields, "jit=None", "False", "True", "over the better"],
        map(row, CASES[options.first : options.last]),
    )
