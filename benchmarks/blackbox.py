"""The black-box driver: its own cost beside pycma's and COBYQA's, and what workers gain.

python -m benchmarks.blackbox
"""

import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cma
import numpy as np
from scipy.optimize import minimize

import barycenter_jax as bj
from benchmarks import common

EVALUATIONS = 1000
BOX = 0.3, 4  # The least value lies on its faces.


def rugged(x: np.ndarray) -> float:
    """Nearly free, and hard enough that every solver spends its whole budget."""
    return float(x @ x + 3 * np.sum(np.sin(5 * x) ** 2))


def ours(fun: Callable, x0: np.ndarray, surrogate: bool, box: Any) -> None:
    method = bj.adaptive(surrogate=surrogate)
    bj.minimize_blackbox(fun, x0, method=method, bounds=box, max_evals=EVALUATIONS)


def peer(fun: Callable, x0: np.ndarray, surrogate: bool, box: Any) -> None:
    """SciPy's COBYQA beside the trust region, and else pycma. Both restart."""
    if not surrogate:
        options = {
            "maxfevals": EVALUATIONS,
            "verbose": -9,
            "seed": 1,
            "bounds": box or [None, None],
        }
        cma.fmin2(fun, x0, 1.0, options, restarts=9)
    starts = itertools.chain(
        [x0], np.random.default_rng(0).uniform(*BOX, (EVALUATIONS, len(x0)))
    )
    while surrogate and (left := EVALUATIONS - fun.calls) > 0:
        bounds = box and [box] * len(x0)
        minimize(
            fun, next(starts), method="COBYQA", bounds=bounds, options={"maxfev": left}
        )


def evaluations(solver: Callable, d: int, surrogate: bool, box: Any) -> int:
    def fun(x: np.ndarray) -> float:
        fun.calls += 1
        return rugged(x)

    fun.calls = 0
    solver(fun, np.full(d, 3.0), surrogate, box)
    return fun.calls


def overhead() -> None:
    """Each run is the first of a new process."""

    def row(d: int, surrogate: bool, box: Any) -> list[object]:
        def cost(solver: str) -> float:
            call = f"evaluations({solver}, {d}, {surrogate}, {box})"
            seconds, count = common.first_call(
                "from benchmarks.blackbox import *\nimport jax", call, report="found"
            )
            return 1e6 * seconds / count

        costs = np.median([[cost("ours"), cost("peer")] for _ in range(3)], axis=0)
        name = "the default, COBYQA" if surrogate else "adaptive(), pycma"
        return [
            f"{d}-D{' in a box' * bool(box)}: {name}",
            *map(round, costs),
            costs[0] / costs[1],
        ]

    cases = (
        (d, surrogate, box)
        for surrogate in (False, True)
        for d, box in ((2, None), (5, None), (5, BOX), (10, None))
    )
    common.table(
        ["µs per evaluation", "ours", "the peer", "ratio"],
        itertools.starmap(row, cases),
    )


def workers() -> None:
    def sleepy(x: np.ndarray) -> float:
        time.sleep(0.03)
        return rugged(x)

    def run(count: int) -> bj.Result:
        with ThreadPoolExecutor(count) as pool:
            method = bj.adaptive(population=8)
            return bj.minimize_blackbox(
                sleepy, np.ones(5), method=method, max_evals=161, executor=pool
            )

    eight, one = common.race({"8": lambda: run(8), "1": lambda: run(1)}, 1).values()
    same = np.array_equal(one.result.x, eight.result.x)
    print(
        f"\n8 workers are {one.median / eight.median:.1f}x sooner than 1. Same result: {same}"
    )


if __name__ == "__main__":
    common.announce()
    overhead()
    workers()
