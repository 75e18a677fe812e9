"""Least squares with no settings, beside BOBYQA, Nelder-Mead and pycma.

python -m benchmarks.fits [--ours] [--seed N]
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from benchmarks import common
from benchmarks.fits import problems
from benchmarks.fits.problems import Problem

BUDGETS = 25, 100  # times d + 1


class Spent(Exception):
    """The budget is spent, or the problem solved."""


def ours(fun: Callable, x0: np.ndarray, seed: int, **options: object) -> None:
    bj.minimize_blackbox(fun, x0, key=seed, **options)


def bobyqa(fun: Callable, x0: np.ndarray, seed: int) -> None:
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA, len(x0))
    solver.set_min_objective(lambda x, _: fun(x))
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(x0)


def nelder_mead(fun: Callable, x0: np.ndarray, seed: int) -> None:
    """Its default tolerances are absolute, and would stop it early in other units."""
    from scipy.optimize import minimize

    minimize(fun, x0, method="Nelder-Mead", options={"xatol": 0, "fatol": 0})


def pycma(fun: Callable, x0: np.ndarray, seed: int) -> None:
    """It has no default sigma, so it gets a fifth of |x0|, or 1 at zero."""
    import cma

    steps = np.where(x0 == 0, 1, 0.2 * np.abs(x0))
    options = {
        "CMA_stds": steps,
        "seed": seed + 1,
        "verbose": -9,
        "tolfun": 0,
        "tolx": 0,
    }
    cma.fmin2(fun, x0, 1, options | {"tolfunhist": 0}, restarts=9)


OURS = {
    "minimize_blackbox": ours,
    "with adaptive()": functools.partial(ours, method=bj.adaptive()),
}
PEERS = {"NLopt BOBYQA": bobyqa, "SciPy Nelder-Mead": nelder_mead, "pycma": pycma}


def cost(solver: Callable, problem: Problem, seed: int) -> float:
    """The evaluations to a solution, over d + 1; inf if the larger budget was not enough."""
    values: list[float] = []
    size, solved = len(problem.x0) + 1, False
    start = problem(problem.x0)
    goal = problem.least + 1e-5 * (start - problem.least)

    def fun(x: np.ndarray) -> float:
        nonlocal solved
        values.append(problem(x))
        solved = values[-1] <= goal
        if solved or len(values) >= BUDGETS[-1] * size:
            raise Spent
        return values[-1]

    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver(fun, problem.x0, seed)
    return len(values) / size if solved else np.inf


def evaluations(sets: dict[str, list[Problem]], solvers: dict, seed: int) -> None:
    def counts(solver: Callable, found: list[Problem]) -> str:
        costs = np.array([cost(solver, problem, seed) for problem in found])
        return " / ".join(str(np.sum(costs <= budget)) for budget in BUDGETS)

    common.table(
        ["solved in 25 / 100 (d + 1)", *(f"{n} ({len(s)})" for n, s in sets.items())],
        ([n, *(counts(f, s) for s in sets.values())] for n, f in solvers.items()),
    )


def compiled(problem: Problem, seed: int) -> bj.Result:
    def fun(p: jnp.ndarray) -> jnp.ndarray:
        return jnp.sum(problem.residuals(p, xp=jnp) ** 2)

    return bj.minimize(fun, np.float32(problem.x0), key=seed)


def blackbox(problem: Problem, seed: int) -> bj.Result:
    return bj.minimize_blackbox(problem, problem.x0, key=seed)


def honesty(found: list[Problem], driver: Callable, seed: int) -> list[object]:
    """How `converged` compares with the truth, at the default budget."""
    rows = []
    for problem in found:
        result = driver(problem, seed)
        x = np.asarray(result.x, float)
        value = problem(x)
        # Where the least value is 0, the last digits of a fall are no gain.
        gain = value - problem.polished(x) - 1e-15 * problem(problem.x0)
        rows.append(
            [problem.is_solved(value), bool(result.converged), gain > 1e-3 * value]
        )
    solved, converged, improvable = np.array(rows).T
    return [
        len(found),
        solved.sum(),
        f"{np.mean(converged[solved]):.0%}",
        f"{np.sum(converged & improvable)} of {converged.sum()}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    random, given = np.random.default_rng(options.seed), problems.more_wild()
    sets = {
        "Moré and Wild": given,
        "in other units": [problem.in_other_units(random) for problem in given],
        "curves": problems.curves(),
    }
    evaluations(sets, OURS if options.ours else OURS | PEERS, options.seed)
    runs = [
        (f"minimize_blackbox, {name}", found, blackbox) for name, found in sets.items()
    ]
    runs.append(("minimize in float32, curves", sets["curves"], compiled))
    common.table(
        [
            "default budget",
            "runs",
            "solved",
            "of those, converged",
            "converged but improvable",
        ],
        ([name, *honesty(found, driver, options.seed)] for name, found, driver in runs),
    )


if __name__ == "__main__":
    main()
