"""Integers on COCO bbob-mixint, and categories, beside pycma, cmaes and Optuna.

python -m benchmarks.discrete [--again SOLVER ...]
"""

import functools
import itertools

import numpy as np

import barycenter_jax as bj
from benchmarks import trials
from benchmarks.trials import Task, Trial

TARGETS = 10.0 ** np.linspace(2, -8, 51)
CATEGORIES = 5
TPE_BUDGET = 100  # times d. A trial's cost grows with their number, to hours at 1000 d.


def ours(trial: Trial, surrogate: bool) -> None:
    task = trial.task
    bj.minimize_blackbox(
        trial.fun,
        trial.start(),
        method=bj.adaptive(surrogate=surrogate),
        key=trial.seed(),
        bounds=(task.lower, task.upper),
        integers=task.integers,
        categories=task.categories,
        max_evals=trial.budget,
    )


def population(trial: Trial) -> int:
    """The default, doubled at each restart."""
    return (4 + int(3 * np.log(trial.d))) << min(trial.starts - 1, 6)


def pycma(trial: Trial) -> None:
    import cma

    task = trial.task
    options = {
        "seed": trial.seed(),
        "verbose": -9,
        "bounds": [list(task.lower), list(task.upper)],
        "integer_variables": list(np.flatnonzero(task.integers)),
        "CMA_stds": (task.upper - task.lower) / 4,
    }

    def fun(x: np.ndarray) -> float:
        return trial.fun(np.where(task.integers, np.round(x), x))

    cma.fmin2(fun, trial.start, 1, options, restarts=9)


def until_flat(solver, evaluate) -> None:
    """cmaes's loop. Margins keep its own stopping rules from firing, so values decide."""
    bests = []
    while len(bests) < 30 or np.ptp(bests[-30:]) > 1e-11:
        told = [evaluate(solver.ask()) for _ in range(solver.population_size)]
        bests.append(min(value for _, value in told))
        solver.tell(told)
        if getattr(solver, "should_stop", bool)():
            return


def cma_with_margin(trial: Trial) -> None:
    from cmaes import CMAwM

    task, x0 = trial.task, trial.start()
    solver = CMAwM(
        np.array(x0),
        1.0,
        np.column_stack([task.lower, task.upper]),
        task.integers.astype(float),
        seed=trial.seed(),
        population_size=population(trial),
        cov=np.diag(((task.upper - task.lower) / 4) ** 2),
    )
    until_flat(solver, lambda asked: (asked[1], trial.fun(asked[0])))


def cat_cma_with_margin(trial: Trial) -> None:
    """Tasks have their reals first, then their integers, then their categories."""
    from cmaes import CatCMAwM

    task, x0 = trial.task, trial.start()
    numeric, ends = task.categories == 0, np.column_stack([task.lower, task.upper])
    solver = CatCMAwM(
        x_space=ends[numeric & ~task.integers],
        z_space=[np.arange(a, b + 1) for a, b in ends[task.integers]] or None,
        c_space=task.categories[~numeric],
        population_size=population(trial),
        mean=x0[numeric],
        seed=trial.seed(),
    )

    def evaluate(asked):
        parts = asked.x, [] if asked.z is None else asked.z, asked.c.argmax(axis=1)
        return asked, trial.fun(np.concatenate(parts))

    until_flat(solver, evaluate)


def tpe(trial: Trial) -> None:
    import optuna

    def suggest(asked: optuna.Trial, k: int) -> float:
        task = trial.task
        if task.categories[k]:
            return asked.suggest_categorical(str(k), range(task.categories[k]))
        if task.integers[k]:
            return asked.suggest_int(str(k), int(task.lower[k]), int(task.upper[k]))
        return asked.suggest_float(str(k), task.lower[k], task.upper[k])

    optuna.logging.disable_default_handler()
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=trial.seed()))
    for _ in range(TPE_BUDGET * trial.d):
        asked = study.ask()
        study.tell(
            asked, trial.fun(np.array([suggest(asked, k) for k in range(trial.d)]))
        )
    raise trials.Finished


def with_categories(shape: str, coupling: str, d: int, instance: int) -> Task:
    """Two fifths of the variables are categories, and one fifth integers.

    A wrong category costs 1, or a random amount; or it also moves the others' optimum.
    """
    random = np.random.default_rng([d, instance, len(shape), len(coupling)])
    count, numbers = 2 * d // 5, d - 2 * d // 5
    integers = (np.arange(d) >= numbers - d // 5) & (np.arange(d) < numbers)
    best = random.uniform(-2, 2, numbers)
    best = np.where(integers[:numbers], np.round(best), best)
    rows, right = np.arange(count), random.integers(CATEGORIES, size=count)
    costs = np.ones((count, CATEGORIES))
    costs *= 1 if coupling == "none" else 10 ** random.uniform(-1, 1, costs.shape)
    shifts = random.normal(
        0, 0.5 * (coupling == "shifting"), (count, CATEGORIES, numbers)
    )
    costs[rows, right], shifts[rows, right] = 0, 0
    turn = np.linalg.qr(random.normal(size=(numbers, numbers)))[0]
    bowls = {
        "sphere": lambda z: z @ z,
        "ellipsoid": lambda z: np.logspace(0, 3, numbers) @ (turn @ z) ** 2,
        "Rosenbrock": lambda z: (
            np.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2) + z @ z
        ),
    }

    def fun(x: np.ndarray) -> float:
        chosen = rows, x[numbers:].astype(int)
        return (
            bowls[shape](x[:numbers] - best - shifts[chosen].sum(axis=0))
            + costs[chosen].sum()
        )

    categories = np.where(np.arange(d) >= numbers, CATEGORIES, 0)
    lower, upper = (
        np.where(categories, 0.0, -5),
        np.where(categories, CATEGORIES - 1.0, 5),
    )
    name = f"{shape} {coupling} {d} {instance}"
    x0 = np.round(random.uniform(lower, upper) * 0.8)
    return Task(name, fun, 0, x0, lower, upper, None, integers, categories)


OURS = {
    "adaptive": functools.partial(ours, surrogate=False),
    "surrogate": functools.partial(ours, surrogate=True),
}
FOR_INTEGERS = OURS | {"pycma": pycma, "CMAwM": cma_with_margin}
FOR_CATEGORIES = OURS | {"CatCMAwM": cat_cma_with_margin, "TPE": tpe}


def main() -> None:
    options = trials.parser(__doc__, FOR_INTEGERS | FOR_CATEGORIES).parse_args()
    cases = list(itertools.product(range(1, 25), options.instances))
    tasks = {
        d: [trials.coco("bbob-mixint", f, d, i) for f, i in cases]
        for d in options.dimensions
    }
    trials.compare("bbob-mixint", tasks, FOR_INTEGERS, TARGETS, options)
    shapes, couplings = (
        ("sphere", "ellipsoid", "Rosenbrock"),
        ("none", "graded", "shifting"),
    )
    kinds = list(itertools.product(shapes, couplings, options.instances))
    tasks = {
        d: [with_categories(s, c, d, i) for s, c, i in kinds]
        for d in options.dimensions
    }
    trials.compare("categories", tasks, FOR_CATEGORIES, TARGETS, options)


if __name__ == "__main__":
    main()
