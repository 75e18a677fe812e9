"""Black-box fits from residuals, beside DFO-LS and SciPy's least_squares; and NIST's.

python -m benchmarks.fits.residuals
"""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

import barycenter_jax as bj
from benchmarks import common
from benchmarks.fits import nist, problems
from benchmarks.fits.problems import Problem

BUDGETS = 5, 10, 25  # times d + 1


class Spent(Exception):
    """The budget is spent, or the problem solved."""


def dfols(fun: Callable, x0: np.ndarray) -> None:
    from dfols import solve

    np.random.seed(0)
    solve(fun, x0, do_logging=False)


SOLVERS = {
    "minimize_blackbox": lambda fun, x0: bj.minimize_blackbox(fun, x0, residuals=True),
    "DFO-LS": dfols,
    "SciPy least_squares": lambda fun, x0: least_squares(fun, x0, x_scale="jac"),
}


def cost(solver: Callable, problem: Problem) -> float:
    """The evaluations to a solution, over d + 1; inf if the largest budget was not enough."""
    solved, size = [], len(problem.x0) + 1

    def fun(x: np.ndarray) -> np.ndarray:
        solved.append(problem.is_solved(problem(x)))
        if solved[-1] or len(solved) >= BUDGETS[-1] * size:
            raise Spent
        return problem.residuals(x)

    with contextlib.suppress(Spent, np.linalg.LinAlgError):
        solver(fun, problem.x0)
    return len(solved) / size if solved[-1] else np.inf


def counts(solver: Callable, found: list[Problem]) -> str:
    costs = np.array([cost(solver, problem) for problem in found])
    return " / ".join(str(np.sum(costs <= budget)) for budget in BUDGETS)


def certified(problem: Problem, driver: Callable) -> list[float]:
    """Whether it is solved to six digits, has the errors to 2%, and is claimed though not."""
    fit = driver(problem.residuals, problem.x0, residuals=True, errors="squares")
    # Lanczos1's least value is all rounding. Terms of a sum may come in any order.
    is_solved = fit.fun <= problem.least * (1 + 1e-6) + 1e-20
    ratios = np.sort(fit.std) / np.sort(nist.CERTIFIED[problem.name]["std"])
    return [is_solved, np.abs(ratios - 1).max() < 0.02, fit.converged and not is_solved]


def main() -> None:
    random, given = np.random.default_rng(0), problems.more_wild()
    sets = {
        "Moré and Wild": given,
        "in other units": [problem.in_other_units(random) for problem in given],
        "curves": problems.curves(),
    }
    common.table(
        [
            "solved in 5 / 10 / 25 (d + 1)",
            *(f"{n} ({len(s)})" for n, s in sets.items()),
        ],
        ([n, *(counts(f, s) for s in sets.values())] for n, f in SOLVERS.items()),
    )
    runs = nist.problems()
    common.table(
        [
            f"NIST's {len(runs)} runs",
            "solved",
            "with their errors",
            "unsolved, converged",
        ],
        (
            [driver.__name__, *np.sum([certified(run, driver) for run in runs], axis=0)]
            for driver in (bj.minimize, bj.minimize_blackbox)
        ),
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
