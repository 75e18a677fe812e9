"""COCO bbob-constrained, beside pycma and SciPy; and many constrained searches at once.

python -m benchmarks.constrained [--all] [--again SOLVER ...] [--batch]
"""

import functools

import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from benchmarks import common, trials
from benchmarks.trials import Trial

TARGETS = 10.0 ** np.linspace(2, -6, 41)
SEARCHES, PYCMA_SEARCHES, BATCH_BUDGET, BATCH_TARGET = 1024, 12, 5000, 1e-4


def ours(trial: Trial, surrogate: bool) -> None:
    bj.minimize_blackbox(
        trial.both,
        trial.start(),
        method=bj.adaptive(surrogate=surrogate),
        key=trial.seed(),
        bounds=(trial.task.lower, trial.task.upper),
        constraints=True,
        max_evals=trial.budget,
    )


def pycma(trial: Trial) -> None:
    """Its augmented Lagrangian, with twice the population at each restart."""
    import cma

    x0, task = trial.start(), trial.task
    size = (4 + int(3 * np.log(trial.d))) << min(trial.starts - 1, 5)
    options = {"seed": trial.seed(), "verbose": -9, "popsize": size}
    options["bounds"] = [list(task.lower), list(task.upper)]
    cma.fmin_con2(
        trial.fun,
        x0,
        2,
        trial.constraints,
        options=options,
        kwargs_confit={"logging": 0},
    )


def scipy(trial: Trial, method: str, options: dict) -> None:
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    minimize(
        trial.fun,
        trial.start(),
        method=method,
        bounds=Bounds(trial.task.lower, trial.task.upper),
        constraints=NonlinearConstraint(trial.constraints, -np.inf, 0),
        options=options,
    )


SOLVERS = {
    "adaptive": functools.partial(ours, surrogate=False),
    "surrogate": functools.partial(ours, surrogate=True),
    "pycma": pycma,
    # Their default tolerances would stop them short of the last targets.
    "SLSQP": functools.partial(
        scipy, method="SLSQP", options={"ftol": 1e-10, "maxiter": 300}
    ),
    "COBYQA": functools.partial(
        scipy, method="COBYQA", options={"final_tr_radius": 1e-9}
    ),
}


def bowl(x, xp=jnp):
    return xp.sum(xp.arange(1, 6) * (x - 2) ** 2)


def limits(x, xp=jnp):
    """A ball and a plane, both active at the optimum."""
    return xp.stack([xp.sum(x**2) - 4, x[0] + x[4] - 1])


def batch() -> None:
    import cma
    from scipy.optimize import NonlinearConstraint, minimize

    fun, constraints = (functools.partial(f, xp=np) for f in (bowl, limits))
    exact = NonlinearConstraint(constraints, -np.inf, 0)
    goal = minimize(fun, np.zeros(5), constraints=exact, tol=1e-12).fun * (
        1 + BATCH_TARGET
    )
    starts = np.random.default_rng(0).uniform(-3, 3, (SEARCHES, 5))
    options = {"constraints": limits, "target": goal, "max_evals": BATCH_BUDGET}
    ours = common.race(
        {"": lambda: bj.minimize_many(bowl, starts, jit=True, **options).success}, 3
    )[""]

    def solves(x0: np.ndarray, seed: int) -> bool:
        def watched(x: np.ndarray) -> float:
            if fun(x) <= goal and constraints(x).max() <= 0:
                raise trials.Finished
            return fun(x)

        settings = {"seed": seed, "verbose": -9, "maxfevals": BATCH_BUDGET}
        try:
            cma.fmin_con2(
                watched,
                x0,
                1,
                constraints,
                options=settings,
                kwargs_confit={"logging": 0},
            )
        except trials.Finished:
            return True
        return False

    sample = starts[:PYCMA_SEARCHES]
    seconds, solved = common.timed(
        lambda: [solves(x, n + 1) for n, x in enumerate(sample)]
    )
    seconds *= SEARCHES / PYCMA_SEARCHES
    common.table(
        [f"{SEARCHES} searches in 5-D", "seconds", "over ours", "solved"],
        [
            ["adaptive()", ours.median, "", f"{np.mean(ours.result):.1%}"],
            [
                "pycma in a loop",
                seconds,
                seconds / ours.median,
                f"{np.mean(solved):.1%}",
            ],
        ],
    )


def main() -> None:
    parser = trials.parser(__doc__, SOLVERS)
    parser.add_argument(
        "--all", action="store_true", help="all 54 functions, not a third"
    )
    parser.add_argument(
        "--batch", action="store_true", help="time many searches instead"
    )
    options = parser.parse_args()
    if options.batch:
        return batch()
    # Nine objectives have six numbers of constraints each. A third takes two of each
    # objective, and each number three times.
    functions = [n + 1 for n in range(54) if options.all or n % 3 == n // 6 % 3]
    tasks = {
        d: [
            trials.coco("bbob-constrained", f, d, i)
            for f in functions
            for i in options.instances
        ]
        for d in options.dimensions
    }
    trials.compare("bbob-constrained", tasks, SOLVERS, TARGETS, options)


if __name__ == "__main__":
    main()
