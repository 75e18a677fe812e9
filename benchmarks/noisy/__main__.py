"""Noisy simulators: the true regret of the point that each solver returns.

python -m benchmarks.noisy [--run SOLVER ...] [--seeds N]

Without --run, it reports the stored runs.
"""

import argparse
import functools
import json
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import barycenter_jax as bj
from benchmarks import common

from . import seen, unseen
from .peers import PEERS
from .problem import Problem, scores

SETS = {"seen": seen.PROBLEMS, "unseen": unseen.PROBLEMS}
BUDGETS = 50, 300  # evaluations for each dimension


def ours(
    fun: Callable, problem: Problem, budget: int, seed: int, **options: Any
) -> Any:
    bounds = tuple(problem.limits) if problem.is_bounded else None
    return bj.minimize_blackbox(
        fun, problem.x0, bounds=bounds, max_evals=budget, key=seed, **options
    )


SOLVERS = {
    "minimize_blackbox": ours,
    "with noisy=True": functools.partial(ours, method=bj.adaptive(noisy=True)),
} | PEERS


def trial(solver: str, problem: Problem, budget: int, seed: int) -> list[float]:
    """The regret; and for us, by how many of its errors `fun` misses the truth."""
    fun = functools.partial(problem.sample, random=np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        found = SOLVERS[solver](fun, problem, budget * len(problem.x0), seed)
        if solver in PEERS:
            return [problem.regret(found)]
        miss = np.abs(found.fun - problem.mean(found.x)) / found.fun_std
    return [problem.regret(found.x), float(np.nan_to_num(miss, nan=1e9, posinf=1e9))]


def path(solver: str) -> Any:
    name = re.sub(r"\W+", "-", solver).lower()
    return common.ROOT / "benchmarks" / "runs" / f"noisy-{name}.json"


def run(solver: str, seeds: int) -> None:
    stored: dict[str, Any] = {}
    for budget in BUDGETS:
        for name, problem in (seen.PROBLEMS | unseen.PROBLEMS).items():
            runs = [trial(solver, problem, budget, seed) for seed in range(seeds)]
            stored[f"{name}, {budget}"] = [[float(f"{x:.4g}") for x in r] for r in runs]
            path(solver).write_text(json.dumps(stored))


def row(solver: str) -> list[Any]:
    stored = json.loads(path(solver).read_text())
    parts = [
        np.array([stored[f"{name}, {budget}"] for name in problems])
        for problems in SETS.values()
        for budget in BUDGETS
    ]
    every = np.concatenate(parts)
    covered = "" if solver in PEERS else f"{np.mean(every[..., 1] <= 1):.0%}"
    found = (common.score(scores(part[..., 0])) for part in parts)
    return [solver, *found, f"{np.mean(every[..., 0] > 1):.1%}", covered]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", nargs="+", default=[], choices=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    for solver in options.run:
        run(solver, options.seeds)
    if not options.run:
        columns = (f"{name}, {budget} d" for name in SETS for budget in BUDGETS)
        header = ["score (runs)", *columns, "worse than x0", "within fun_std"]
        common.table(header, map(row, SOLVERS))
