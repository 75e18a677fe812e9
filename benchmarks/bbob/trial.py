"""One run on one COCO bbob problem: its start, its budget and its record."""

from typing import NamedTuple

import cocoex
import numpy as np

FUNCTIONS = range(1, 25)
TARGETS = 10.0 ** np.linspace(2, -8, 51)
EVALUATIONS_PER_DIMENSION = 1000
SIGMA = 2.0
BOX = -5.0, 5.0


class Case(NamedTuple):
    function: int
    dimension: int
    instance: int


class Finished(Exception):
    """The budget is spent or the last target is reached."""


class Trial:
    """A bbob problem that notes the evaluation at which each target falls."""

    def __init__(self, case: Case) -> None:
        self.problem = cocoex.BareProblem("bbob", *case)
        self.optimum = self.problem.best_value()
        self.dimension = case.dimension
        self.budget = EVALUATIONS_PER_DIMENSION * case.dimension
        self.random = np.random.default_rng(case)
        self.x0 = self.random.uniform(-4, 4, case.dimension)
        self.seed = int(self.random.integers(1, 2**31 - 1000))
        self.starts = 0
        self.evaluations = 0
        self.reached = 0
        self.hits = np.zeros(len(TARGETS), np.int32)  # 0: never reached

    @property
    def finished(self) -> bool:
        return self.evaluations >= self.budget or self.reached == len(TARGETS)

    def start(self) -> np.ndarray:
        """The shared start first, then a fresh uniform one for each restart."""
        self.starts += 1
        if self.starts == 1:
            return self.x0
        return self.random.uniform(-4, 4, self.dimension)

    def __call__(self, x: np.ndarray) -> float:
        if self.finished:
            raise Finished
        value = float(self.problem(np.asarray(x, np.float64)))
        self.evaluations += 1
        gap = value - self.optimum
        while self.reached < len(TARGETS) and gap <= TARGETS[self.reached]:
            self.hits[self.reached] = self.evaluations
            self.reached += 1
        return value
