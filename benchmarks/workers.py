"""Time to a target with 8 workers whose evaluations vary tenfold, and with known points.

The race runs on a simulated clock, on which only evaluations take time. The share of time
that workers are busy is measured on the real one.

python -m benchmarks.workers
"""

import contextlib
import heapq
import itertools
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import cma
import nevergrad as ng
import numpy as np
from scipy.optimize import rosen
from scipy.stats import special_ortho_group

import barycenter_jax as bj
from benchmarks import common

WORKERS, D, TARGET, BUDGET, SEEDS, KNOWN = 8, 10, 1e-6, 8000, range(5), 50
_TURN = special_ortho_group.rvs(D, random_state=0)
PROBLEMS: dict[
    str, Callable[[np.ndarray], float]
] = {  # Each is least, and 0, at x = 1.
    "Rosenbrock": rosen,
    "rotated ellipsoid": lambda x: np.sum(
        (np.logspace(0, 2, D) * (_TURN @ (x - 1))) ** 2
    ),
    "log-cosh": lambda x: np.sum(
        np.logaddexp(z := 3 * _TURN @ (x - 1), -z) - np.log(2)
    ),
    "cone": lambda x: np.linalg.norm(np.logspace(0, 1, D) * (_TURN @ (x - 1))),
}


def start(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(-2, 2, D)


class Simulation:
    """An executor in which an evaluation takes 1 to 10 units of simulated time."""

    def __init__(self, workers: int, seed: int) -> None:
        self.workers, self.random = workers, np.random.default_rng(seed)
        self.now, self.reached, self.count = 0.0, np.inf, itertools.count()
        self.jobs: list[tuple[float, int, Future, float]] = []

    def submit(self, fun: Callable, x: np.ndarray) -> Future:
        future: Future = Future()
        end = self.now + 10 ** self.random.uniform()
        heapq.heappush(self.jobs, (end, next(self.count), future, float(fun(x))))
        if len(self.jobs) == self.workers:
            self.advance()
        return future

    def advance(self) -> None:
        self.now, _, future, value = heapq.heappop(self.jobs)
        self.reached = min(self.reached, self.now if value <= TARGET else np.inf)
        future.set_result(value)


class _OverError(Exception):
    pass


def ours(fun: Callable, seed: int, clock: Simulation, **options: Any) -> None:
    def callback(result: bj.Result) -> None:
        if result.fun <= TARGET or result.nfev >= BUDGET:
            while clock.jobs:  # The search waits for what is still running.
                clock.advance()
            raise _OverError

    with contextlib.suppress(_OverError):
        bj.minimize_blackbox(
            fun,
            start(seed),
            key=seed,
            workers=clock.workers,
            executor=clock,
            max_evals=2 * BUDGET,
            callback=callback,
            **options,
        )


def pycma(fun: Callable, seed: int, clock: Simulation) -> None:
    """A population of two points for each worker, each given to the first that is free."""
    spent, restarts = 0, itertools.count()
    while clock.reached == np.inf and spent < BUDGET:
        size = WORKERS * 2 ** (1 + next(restarts))
        search = cma.CMAEvolutionStrategy(
            start(seed), 1, {"seed": seed + size, "popsize": size, "verbose": -9}
        )
        while not search.stop() and clock.reached == np.inf and spent < BUDGET:
            points = search.ask()
            futures = [clock.submit(fun, x) for x in points]
            while clock.jobs:
                clock.advance()
            search.tell(points, [future.result() for future in futures])
            spent += size


def nevergrad(fun: Callable, seed: int, clock: Simulation) -> None:
    space = ng.p.Array(init=start(seed))
    space.random_state.seed(seed)
    search, running = ng.optimizers.NGOpt(space, BUDGET, WORKERS), {}
    while clock.reached == np.inf and search.num_ask < BUDGET:
        candidate = search.ask()
        running[clock.submit(fun, candidate.value)] = candidate
        for future in [future for future in running if future.done()]:
            search.tell(running.pop(future), future.result())


def time_to_target(solver: Callable, workers: int, fun: Callable) -> float:
    clocks = [Simulation(workers, seed) for seed in SEEDS]
    for seed, clock in zip(SEEDS, clocks, strict=True):
        solver(fun, seed, clock)
    return float(np.median([clock.reached for clock in clocks]))


def busy_share() -> float:
    """From the first evaluation's start to the last one's end, with 0.1 to 1 s for each."""
    spans, random, lock = [], np.random.default_rng(0), threading.Lock()

    def slow(x: np.ndarray) -> float:
        with lock:
            seconds, began = 10 ** random.uniform(-1, 0), time.perf_counter()
        time.sleep(seconds)
        spans.append((began, time.perf_counter()))
        return rosen(x)

    with ThreadPoolExecutor(WORKERS) as pool:
        bj.minimize_blackbox(
            slow, start(0), workers=WORKERS, executor=pool, max_evals=500
        )
    return np.diff(spans).sum() / (WORKERS * np.ptp(spans))


def evaluations(fun: Callable, scatter: float | None) -> float:
    """From a cold start, or with points known around a place that is `scatter` off."""
    counts = []
    for seed in SEEDS:
        known = None
        if scatter is not None:
            offsets = scatter * np.random.default_rng(seed).normal(size=(KNOWN + 1, D))
            points = 1 + offsets[0] + offsets[1:]
            known = points, [fun(x) for x in points]
        result = bj.minimize_blackbox(
            fun, start(seed), key=seed, target=TARGET, known=known, max_evals=BUDGET
        )
        counts.append(result.nfev if result.success else np.inf)
    return float(np.median(counts))


def main() -> None:
    common.announce()
    warnings.simplefilter("ignore")
    rows = []
    for name, fun in PROBLEMS.items():
        alone = time_to_target(ours, 1, fun)
        times = [time_to_target(s, WORKERS, fun) for s in (ours, pycma, nevergrad)]
        rows.append(
            [name, f"{alone:.0f}", *(f"{t:.0f}" for t in times), alone / times[0]]
        )
    common.table(
        [
            "median time",
            "ours, 1 worker",
            "ours, 8",
            "pycma, 8",
            "nevergrad, 8",
            "speed-up",
        ],
        rows,
    )
    print(f"\nWorkers were busy {busy_share():.1%} of the time.")
    common.table(
        ["median evaluations", "cold", f"{KNOWN} known, 0.1 off", "0.01 off"],
        (
            [name, *(f"{evaluations(fun, s):.0f}" for s in (None, 0.1, 0.01))]
            for name, fun in PROBLEMS.items()
        ),
    )


if __name__ == "__main__":
    main()
