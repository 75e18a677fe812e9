"""Standard constrained designs and test problems, beside SciPy's SLSQP with restarts.

python -m benchmarks.designs [--starts N]
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import barycenter_jax as bj
from benchmarks import common
from benchmarks.trials import Finished

EVALUATIONS_PER_DIMENSION, CLOSE, TOLERANCE = 500, 1e-3, 1e-4


class Design(NamedTuple):
    model: Callable[..., tuple[float, list[float], list[float]]]  # f, g <= 0 and h = 0
    lower: list[float]
    upper: list[float]
    least: float


def spring(d, coil, turns):
    shear = (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4))
    limits = [
        1 - coil**3 * turns / (71785 * d**4),
        shear + 1 / (5108 * d**2) - 1,
        1 - 140.45 * d / (coil**2 * turns),
        (d + coil) / 1.5 - 1,
    ]
    return (turns + 2) * coil * d**2, limits, []


def welded_beam(h, seam, t, b):
    direct, radius = 6000 / (2**0.5 * h * seam), np.hypot(seam, h + t) / 2
    inertia = 2 * 2**0.5 * h * seam * (seam**2 / 12 + (h + t) ** 2 / 4)
    twist = 6000 * (14 + seam / 2) * radius / inertia
    limits = [
        np.sqrt(direct**2 + direct * twist * seam / radius + twist**2) - 13600,
        504000 / (b * t**2) - 30000,
        h - b,
        2.1952 / (t**3 * b) - 0.25,
        6000 - 102372.449 * (1 - 0.0282346 * t) * t * b**3,
    ]
    return 1.10471 * h**2 * seam + 0.04811 * t * b * (14 + seam), limits, []


def vessel(shell, head, r, length):
    cost = 0.6224 * shell * r * length + 1.7781 * head * r**2
    cost += shell**2 * (3.1661 * length + 19.84 * r)
    volume = np.pi * r**2 * (length + 4 / 3 * r)
    return cost, [0.0193 * r - shell, 0.00954 * r - head, 1296000 - volume], []


def speed_reducer(b, m, z, l1, l2, d1, d2):
    weight = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
    weight += 7.4777 * (d1**3 + d2**3) - 1.508 * b * (d1**2 + d2**2)
    ratios = [
        27 / (b * m**2 * z),
        397.5 / (b * m**2 * z**2),
        1.93 * l1**3 / (m * z * d1**4),
        1.93 * l2**3 / (m * z * d2**4),
        np.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
        np.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
        m * z / 40,
        5 * m / b,
        b / (12 * m),
        (1.5 * d1 + 1.9) / l1,
        (1.1 * d2 + 1.9) / l2,
    ]
    return weight + 0.7854 * (l1 * d1**2 + l2 * d2**2), np.subtract(ratios, 1), []


def truss(a, b):
    area = 2**0.5 * a**2 + 2 * a * b
    stresses = [(2**0.5 * a + b) / area, b / area, 1 / (a + 2**0.5 * b)]
    return 100 * (2 * 2**0.5 * a + b), np.subtract(stresses, 1), []


def cantilever(*x):
    return 0.0624 * sum(x), [np.sum([61, 37, 19, 7, 1] / np.power(x, 3)) - 1], []


def heat_exchanger(a, b, c, d, e, f, g, h):
    limits = [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * (e - d) + b * (d - g),
        1250000 + c * (e - h) - 2500 * e,
    ]
    return a + b + c, limits, []


def dispatch(a, b, c, d):
    balances = [
        1000 * (np.sin(-c - 0.25) + np.sin(-d - 0.25)) + 894.8 - a,
        1000 * (np.sin(c - 0.25) + np.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (np.sin(d - 0.25) + np.sin(d - c - 0.25)) + 1294.8,
    ]
    cost = 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3
    return cost, [c - d - 0.55, d - c - 0.55], balances


def equilibrium(*x):
    energies = [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662]
    atoms = [
        [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
        [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
    ]
    energy = np.dot(x, np.log(np.divide(x, sum(x))) - [*energies, 22.179])
    return energy, [], np.dot(atoms, x) - [2, 1, 1]


def reactors(a, b, c, d, first, second):
    balances = [
        a - 1 + 0.09755988 * a * first,
        b - a + 0.99 * 0.09755988 * b * second,
        c + a - 1 + 0.0391908 * c * first,
        d - c + b - a + 0.9 * 0.0391908 * d * second,
    ]
    return -d, [first**0.5 + second**0.5 - 4], balances


def crescent(a, b):
    limits = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return (a - 10) ** 3 + (b - 20) ** 3, limits, []


def polynomial(a, b, c, d, e, f, g):
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    limits = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return cost + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, limits, []


DESIGNS = [
    Design(spring, [0.05, 0.25, 2], [2, 1.3, 15], 0.0126652),
    Design(welded_beam, [0.125, 0.1, 0.1, 0.1], [2, 10, 10, 2], 1.724852),
    Design(vessel, [0, 0, 10, 10], [99, 99, 200, 200], 5885.333),
    Design(
        speed_reducer,
        [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
        [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        2994.471,
    ),
    Design(truss, [1e-3] * 2, [1] * 2, 263.8958),
    Design(cantilever, [0.01] * 5, [100] * 5, 1.339956),
    Design(heat_exchanger, [100, 1e3, 1e3, *[10] * 5], [1e4] * 3 + [1e3] * 5, 7049.248),
    Design(dispatch, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.497),
    Design(equilibrium, [1e-6] * 10, [10] * 10, -47.7611),
    Design(reactors, [0] * 4 + [1e-5] * 2, [1] * 4 + [16] * 2, -0.388811),
    Design(crescent, [13, 0], [100, 100], -6961.814),
    Design(polynomial, [-10] * 7, [10] * 7, 680.63),
]


class Run:
    """Counts the points, and ends the run at one that is feasible and close to the least."""

    def __init__(self, design: Design, seed: int) -> None:
        self.design, self.random = design, np.random.default_rng(seed)
        self.budget = EVALUATIONS_PER_DIMENSION * len(design.lower)
        self.seen: dict[bytes, Any] = {}
        self.calls, self.is_solved = 0, False

    def start(self) -> np.ndarray:
        return self.random.uniform(self.design.lower, self.design.upper)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if self.is_solved or self.calls >= self.budget:
            raise Finished
        self.calls += 1
        f, g, h = map(np.asarray, self.design.model(*x))
        is_close = f <= self.design.least + CLOSE * abs(self.design.least)
        self.is_solved = is_close and np.append(g, abs(h)).max() <= TOLERANCE
        return float(f), g, h

    def part(self, index: int) -> Callable[[np.ndarray], Any]:
        """SciPy asks for f and the constraints apart, which is one evaluation."""

        def part(x: np.ndarray) -> Any:
            if x.tobytes() not in self.seen:
                self.seen[x.tobytes()] = self(x)
            return self.seen[x.tobytes()][index]

        return part


def ours(run: Run, **options: Any) -> None:
    bj.minimize_blackbox(
        run,
        run.start(),
        bounds=(run.design.lower, run.design.upper),
        constraints=True,
        equalities=True,
        max_evals=run.budget,
        **options,
    )


def slsqp(run: Run) -> None:
    while True:
        _, g, h = run.design.model(*(x0 := run.start()))
        limits = [
            {"type": "ineq", "fun": lambda x: -run.part(1)(x)},
            {"type": "eq", "fun": run.part(2)},
        ]
        optimize.minimize(
            run.part(0),
            x0,
            method="SLSQP",
            bounds=optimize.Bounds(run.design.lower, run.design.upper),
            constraints=[
                c for c, rows in zip(limits, (g, h), strict=True) if len(rows)
            ],
        )


SOLVERS = {
    "minimize_blackbox": ours,
    "with adaptive()": lambda run: ours(run, method=bj.adaptive()),
    "SLSQP": slsqp,
}


def evaluations(solver: Callable[[Run], None], design: Design, seed: int) -> float:
    run = Run(design, seed)
    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver(run)
    return run.calls if run.is_solved else np.inf


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=8)
    seeds = range(parser.parse_args().starts)
    costs = np.array(
        [
            [
                [evaluations(solver, design, k) for k in seeds]
                for solver in SOLVERS.values()
            ]
            for design in DESIGNS
        ]
    )
    rows = [
        [
            d.model.__name__,
            *(f"{np.mean(c < np.inf):.2f} ({np.median(c):.0f})" for c in row),
        ]
        for d, row in zip(DESIGNS, costs, strict=True)
    ]
    total = ["all", *np.mean(costs < np.inf, axis=(0, 2))]
    common.table(["solved (median evaluations)", *SOLVERS], [*rows, total])
