"""The time of noisy searches, beside another checkout.

python -m benchmarks.noisy.speed OTHER_CHECKOUT
"""

import argparse
import functools
import subprocess
from pathlib import Path

from benchmarks import common
from benchmarks.tail import serve

BUDGETS = 100, 150, 200, 300, 450, 700, 1000, 1500, 2200, 3300, 5000
# For each budget that it reads, it runs once, and prints the median regret.
SERVER = """
import sys, jax, numpy as np, barycenter_jax as bj
mean = lambda x: (np.geomspace(1, 10, x.shape[-1]) * (x - 1) ** 2).sum(-1)
starts, random = np.random.default_rng(0).uniform(-2, 2, {shape}), np.random.default_rng(1)
for budget in map(int, sys.stdin):
    print(np.median(mean(np.asarray({call}.estimate))), flush=True)
"""
BATCH = (
    "bj.minimize_many(lambda x, key: mean(x) + jax.random.normal(key), np.float32(starts), "
    "stochastic=True, max_evals=budget, jit=True)"
)
BLACK_BOX = (
    "bj.minimize_blackbox(lambda x: random.normal(mean(x)), starts, max_evals=budget)"
)


def regret(server: subprocess.Popen, budget: int) -> float:
    print(budget, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def race(ours: tuple, theirs: tuple) -> list[common.Timing]:
    calls = {pair: functools.partial(regret, *pair) for pair in (ours, theirs)}
    return list(common.race(calls, 3).values())


def batches(other: Path) -> None:
    script, rows = SERVER.format(shape=(1024, 5), call=BATCH), []
    with serve(common.ROOT, script) as ours, serve(other, script) as theirs:
        own, its = race((ours, 1), (theirs, 1))
        print(f"Compiling takes {own.first:.1f} s, and the other's {its.first:.1f} s.")
        for budget in 300, 1000, 5000:
            goal = regret(theirs, budget)
            needed = next((n for n in BUDGETS if regret(ours, n) <= goal), budget)
            own, its = race((ours, needed), (theirs, budget))
            rows.append([budget, goal, needed, own.median, its.median / own.median])
    header = (
        "its budget",
        "its regret",
        "our budget for that",
        "seconds",
        "it over ours",
    )
    common.table(list(header), rows)


def black_box(other: Path, dimension: int) -> list[object]:
    script = SERVER.format(shape=dimension, call=BLACK_BOX)
    with serve(common.ROOT, script) as ours, serve(other, script) as theirs:
        own, its = race((ours, 1000), (theirs, 1000))
    return [dimension, 1e3 * own.median, its.median / own.median]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout to compare with")
    other = parser.parse_args().other
    common.announce()
    batches(other)
    header = ["black box, d", "µs for each evaluation", "it over ours"]
    common.table(header, (black_box(other, d) for d in (2, 5, 10, 20)))
