"""Classical problems with many minima: the share solved, beside SciPy's `dual_annealing`.

python -m benchmarks.many_minima [--starts N] [--seed N]
"""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import dual_annealing

import barycenter_jax as bj
from benchmarks import common
from benchmarks.many_minima.problems import DEVELOPED, PROBLEMS, Problem

BUDGETS = 100, 1000  # for each dimension
TOLERANCE = 1e-4  # relative, or absolute for a least value under 1


class Finished(Exception):
    """The problem is solved, or the budget is spent."""


def ours(fun: Callable, x0: np.ndarray, box: Any, seed: int, **options: Any) -> None:
    options = {"max_evals": max(BUDGETS) * len(x0)} | options
    bj.minimize_blackbox(fun, x0, bounds=box, key=seed, **options)


def annealing(fun: Callable, x0: np.ndarray, box: Any, seed: int) -> None:
    dual_annealing(fun, np.transpose(box), maxiter=10**6, x0=x0, rng=seed)


SOLVERS = {
    "minimize_blackbox": ours,
    "with no max_evals": functools.partial(ours, max_evals=None),
    "with adaptive()": functools.partial(ours, method=bj.adaptive()),
    "dual_annealing": annealing,
}


def cost(solver: Callable, problem: Problem, seed: int) -> float:
    """The evaluations for each dimension that solve it from a random start, or inf."""
    x0, values = np.random.default_rng(seed).uniform(problem.lower, problem.upper), []
    target = problem.least + TOLERANCE * max(abs(problem.least), 1)

    def watched(x: np.ndarray) -> float:
        values.append(float(problem.fun(np.asarray(x))))
        if values[-1] <= target or len(values) == max(BUDGETS) * len(x0):
            raise Finished
        return values[-1]

    with contextlib.suppress(Finished):
        solver(watched, x0, (problem.lower, problem.upper), seed)
    return len(values) / len(x0) if values[-1] <= target else np.inf


def costs(
    solver: Callable, problems: list[Problem], starts: int, seed: int = 0
) -> np.ndarray:
    """(problems, starts). No two runs share a start."""
    seeds = np.random.default_rng(seed).integers(2**30, size=(len(problems), starts))
    pairs = zip(problems, seeds.tolist(), strict=True)
    return np.array([[cost(solver, p, s) for s in own] for p, own in pairs])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    sets = {"developed on": np.s_[:DEVELOPED], "held out": np.s_[DEVELOPED:]}

    def row(name: str) -> list[str]:
        found = costs(SOLVERS[name], PROBLEMS, options.starts, options.seed)
        return [
            name,
            *(common.score(found[s] <= b) for s in sets.values() for b in BUDGETS),
        ]

    columns = (
        f"{len(PROBLEMS[s])} {n}, {b} d" for n, s in sets.items() for b in BUDGETS
    )
    common.table(["solved", *columns], map(row, SOLVERS))
