"""Compiled batches whose last searches must restart, beside another checkout.

python -m benchmarks.tail OTHER_CHECKOUT
"""

import argparse
import functools
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import common

# Both have a second minimum, which catches a part of the first descents.
VALLEYS = {
    "Rosenbrock, 8-D": "bj.problems.rosenbrock, 8",
    "a cubic valley, 6-D": (
        "lambda x: (30 * (x[1:] - x[:-1] ** 3 + x[:-1] - 1) ** 2 + (1 - x[:-1]) ** 2).sum(), 6"
    ),
}
# Each line that it reads makes it solve the batch once more.
SERVER = """
import sys, numpy as np, barycenter_jax as bj
fun, d = {valley}
starts = np.random.default_rng(0).uniform(-2, 2, ({searches}, d)).astype("float32")
for _ in sys.stdin:
    found = bj.minimize_many(fun, starts, target=1e-4, max_evals=10_000, jit=True)
    print(np.mean(found.success), flush=True)
"""


def serve(checkout: Path, script: str) -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(checkout / "src")},
        text=True,
    )


def solve(server: subprocess.Popen) -> float:
    print(file=server.stdin, flush=True)
    return float(server.stdout.readline())


def row(other: Path, name: str, searches: int) -> list[object]:
    script = SERVER.format(valley=VALLEYS[name], searches=searches)
    with serve(common.ROOT, script) as ours, serve(other, script) as theirs:
        calls = {s: functools.partial(solve, s) for s in (ours, theirs)}
        own, its = common.race(calls, 15).values()
    solved = f"{own.result:.1%} / {its.result:.1%}"
    first = f"{own.first:.0f} / {its.first:.0f}"
    return [name, searches, own.median, its.median / own.median, solved, first]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout to compare with")
    other = parser.parse_args().other
    common.announce()
    common.table(
        [
            "valley",
            "searches",
            "seconds",
            "the other over ours",
            "solved",
            "first call",
        ],
        (row(other, name, searches) for name in VALLEYS for searches in (512, 4096)),
    )
