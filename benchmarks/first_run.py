"""Seconds for the first call in a new process, which are mostly spent compiling.

python -m benchmarks.first_run [OTHER_CHECKOUT]
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import common

CALLS = {
    "minimize": "bj.minimize(rosenbrock, x0)",
    "minimize with classic": "bj.minimize(rosenbrock, x0, method=bj.classic())",
    "minimize with sigma": "bj.minimize(rosenbrock, x0, method=bj.adaptive(sigma=1.0))",
    "1000 black-box evaluations": "bj.minimize_blackbox(rosen, x0, max_evals=1000)",
    "500 leaves, pseudo_gradient": "opt.update(None, opt.init(leaves), leaves, value_fn=total)",
}
SCRIPT = """
import time, jax, numpy as np, barycenter_jax as bj
from barycenter_jax.problems import rosenbrock
from scipy.optimize import rosen
x0, leaves = np.zeros(5, "float32"), [np.ones((4, 4), "float32")] * 500
opt = bj.pseudo_gradient()
total = lambda leaves: sum((leaf**2).sum() for leaf in leaves)
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""


def seconds(call: str, checkout: Path) -> float:
    settings = os.environ | {
        "PYTHONPATH": str(checkout / "src"),
        "JAX_ENABLE_COMPILATION_CACHE": "0",
    }
    return float(
        subprocess.check_output(
            [sys.executable, "-c", SCRIPT.format(call)], env=settings
        )
    )


if __name__ == "__main__":
    common.announce()
    checkouts = [Path(__file__).parents[1], *map(Path, sys.argv[1:])]
    common.table(
        ["median of 3", "this checkout", *sys.argv[1:]],
        (
            [
                name,
                *np.median(
                    [[seconds(call, c) for c in checkouts] for _ in range(3)], axis=0
                ),
            ]
            for name, call in CALLS.items()
        ),
    )
