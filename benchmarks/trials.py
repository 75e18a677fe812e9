"""Runs on problems with constraints, integers or categories, scored by targets reached."""

import argparse
import contextlib
import json
import os
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import common

BUDGETS = 100, 1000  # times the dimension


class Task(NamedTuple):
    name: str
    fun: Callable[[np.ndarray], float]
    least: float
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constraints: Callable[[np.ndarray], np.ndarray] | None = None
    integers: Any = False
    categories: Any = 0


class Finished(Exception):
    """The budget is spent or the last target is reached."""


def coco(suite: str, function: int, dimension: int, instance: int) -> Task:
    import cocoex

    options = f"dimensions: {dimension} function_indices: {function}"
    whole = cocoex.Suite(suite, f"instances: {instance}", options)
    problem = whole.get_problem(0)
    # COCO tells its optimum only through a file.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        best = np.loadtxt(os.listdir()[0])
    return Task(
        problem.id,
        lambda x, _keep_alive=whole: float(problem(x)),
        float(problem(best)),
        problem.initial_solution,
        problem.lower_bounds,
        problem.upper_bounds,
        problem.constraint if problem.number_of_constraints else None,
        np.arange(dimension) < problem.number_of_integer_variables,
    )


class Trial:
    """One evaluation is f and all constraints at one point, however a solver asks for them.

    As in COCO, a point's distance from the optimum is its excess in f plus its violations.
    """

    def __init__(self, task: Task, targets: np.ndarray) -> None:
        self.task, self.targets, self.d = task, targets, len(task.x0)
        self.random = np.random.default_rng(zlib.crc32(task.name.encode()))
        self.budget, self.evaluations, self.starts = BUDGETS[-1] * self.d, 0, 0
        self.hits: list[int] = []
        self.latest: dict[bytes, tuple[float, np.ndarray]] = {}

    def start(self) -> np.ndarray:
        """The task's own start first, and then uniform ones."""
        self.starts += 1
        task = self.task
        return (
            task.x0 if self.starts == 1 else self.random.uniform(task.lower, task.upper)
        )

    def seed(self) -> int:
        return int(self.random.integers(1, 2**31 - 1000))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x, task = np.array(x, float), self.task
        if task.constraints and x.tobytes() in self.latest:
            return self.latest[x.tobytes()]
        if self.evaluations >= self.budget or len(self.hits) == len(self.targets):
            raise Finished
        self.evaluations += 1
        found = task.fun(x), np.array(task.constraints(x) if task.constraints else [])
        self.latest[x.tobytes()] = found
        distance = max(found[0] - task.least, 0) + np.maximum(found[1], 0).sum()
        reached = np.sum(distance <= self.targets)
        self.hits += [self.evaluations] * (reached - len(self.hits))
        return found

    def fun(self, x: np.ndarray) -> float:
        return self.both(x)[0]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.both(x)[1]

    def run(self, solver: Callable[["Trial"], Any]) -> list[int]:
        """Restarts the solver until the trial is finished, or it tries nothing new."""
        with contextlib.suppress(Finished), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while self.starts < self.budget:
                solver(self)
        return self.hits


def parser(description: str | None, solvers: Iterable[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--instances", type=int, nargs="+", default=list(range(6, 11)))
    parser.add_argument("--dimensions", type=int, nargs="+", default=[5, 10])
    parser.add_argument("--again", nargs="*", default=[], choices=list(solvers))
    parser.add_argument(
        "--only", nargs="*", choices=list(solvers), help="run no others"
    )
    return parser


def compare(
    title: str,
    tasks: dict[int, list[Task]],
    solvers: dict[str, Callable[[Trial], Any]],
    targets: np.ndarray,
    options: argparse.Namespace,
) -> None:
    """Runs what is not on disk, or is wanted `again`, and prints the shares of targets."""
    rows = []
    for name, solver in solvers.items():
        stem = "".join(c if c.isalnum() else "-" for c in f"{title} {name}".lower())
        path = Path(__file__).parent / "runs" / f"{stem}.json"
        known = json.loads(path.read_text()) if path.exists() else {}
        for task in (task for group in tasks.values() for task in group):
            wanted = task.name not in known or name in options.again
            if wanted and (options.only is None or name in options.only):
                known[task.name] = Trial(task, targets).run(solver)
                path.parent.mkdir(exist_ok=True)
                path.write_text(json.dumps(known, separators=(",", ":")))
        rows.append([name])
        for d, group in tasks.items():
            runs = [np.array(known[task.name]) for task in group if task.name in known]
            for budget in BUDGETS:
                shares = [np.sum(hits <= budget * d) / len(targets) for hits in runs]
                if len(runs) < len(group):
                    rows[-1].append("")
                else:  # Each function's instances follow one another.
                    by_function = np.reshape(shares, (-1, len(options.instances)))
                    rows[-1].append(common.score(by_function))
    cells = (f"{d}-D, {budget} d" for d in tasks for budget in BUDGETS)
    common.table([title, *cells], rows)
