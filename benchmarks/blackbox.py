"""The black-box driver: its own cost beside pycma's, and what workers gain.

python -m benchmarks.blackbox
"""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import cma
import numpy as np

import barycenter_jax as bj
from benchmarks import common

EVALUATIONS = 600


def rugged(x: np.ndarray) -> float:
    """Nearly free, and hard enough that every solver spends its whole budget."""
    return float(x @ x + 3 * np.sum(np.sin(5 * x) ** 2))


def ours(surrogate: bool, x0: np.ndarray) -> int:
    method = bj.adaptive(surrogate=surrogate)
    return int(
        bj.minimize_blackbox(rugged, x0, method=method, max_evals=EVALUATIONS).nfev
    )


def pycma(surrogate: bool, x0: np.ndarray) -> int:
    calls = []
    (cma.fmin_lq_surr2 if surrogate else cma.fmin2)(
        lambda x: calls.append(x) or rugged(x),
        x0,
        1.0,
        {"maxfevals": EVALUATIONS, "verbose": -9, "seed": 1},
        restarts=9,
    )
    return len(calls)


def overhead() -> None:
    rows = []
    for d in 2, 10:
        for surrogate in False, True:
            calls = {
                f.__name__: functools.partial(f, surrogate, np.full(d, 3.0))
                for f in (ours, pycma)
            }
            timings = common.race(calls, 3)
            costs = [1e6 * t.median / t.result for t in timings.values()]
            name = "surrogate, lq-CMA-ES" if surrogate else "adaptive, CMA-ES"
            rows.append(
                [
                    f"{d}-D {name}",
                    *map(round, costs),
                    costs[0] / costs[1],
                    timings["ours"].compile,
                ]
            )
    common.table(["µs per evaluation", "ours", "pycma", "ratio", "our compile s"], rows)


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
