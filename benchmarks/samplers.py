"""The Optuna sampler beside Optuna's own, at equal trials.

python -m benchmarks.samplers
"""

from collections.abc import Callable

import cocoex
import numpy as np
import optuna
from scipy.stats import rankdata
from sklearn.datasets import load_diabetes

from barycenter_jax.integrations.optuna import BarycenterSampler
from benchmarks import common

TRIALS, SEEDS = 100, range(10)
SAMPLERS = {
    "barycenter": BarycenterSampler,
    "random": optuna.samplers.RandomSampler,
    "TPE": optuna.samplers.TPESampler,
    "CMA-ES": optuna.samplers.CmaEsSampler,
}
BBOB = {
    "attractive sector": 6,
    "Rosenbrock": 8,
    "ellipsoid": 10,
    "Rastrigin": 15,
    "Gallagher": 21,
}
Objective = Callable[[optuna.Trial], float]


def bbob(function: int, seed: int) -> Objective:
    problem = cocoex.BareProblem("bbob", function, 5, 6 + seed)

    def objective(trial: optuna.Trial) -> float:
        x = np.array([trial.suggest_float(f"x{k}", -5, 5) for k in range(5)])
        return problem(x) - problem.best_value()

    return objective


def kernel_ridge() -> Objective:
    """Validation error on the diabetes data, with log, linear and integer parameters."""
    features, targets = load_diabetes(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(targets))
    features = features[order] / features.std(axis=0)
    targets = (targets[order] - targets.mean()) / targets.std()

    def objective(trial: optuna.Trial) -> float:
        x = features[:, : trial.suggest_int("features", 1, 10)]
        linear = x @ x[:120].T
        distance = np.sum(x**2, 1)[:, None] + np.sum(x[:120] ** 2, 1) - 2 * linear
        distance = np.abs(distance) ** trial.suggest_float("power", 0.3, 1)
        kernel = np.exp(-trial.suggest_float("gamma", 1e-4, 10, log=True) * distance)
        kernel += trial.suggest_float("linear", 1e-5, 10, log=True) * linear
        ridge = trial.suggest_float("ridge", 1e-4, 100, log=True) * np.eye(120)
        fitted = kernel[120:] @ np.linalg.solve(kernel[:120] + ridge, targets[:120])
        return np.mean((fitted - targets[120:]) ** 2)

    return objective


def best(objective: Objective, sampler: optuna.samplers.BaseSampler) -> float:
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, TRIALS)
    return study.best_value


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    tasks = {name: [bbob(f, seed) for seed in SEEDS] for name, f in BBOB.items()}
    tasks["kernel ridge"] = [kernel_ridge()] * len(SEEDS)
    found = np.array(
        [
            [
                [best(f, make(seed=seed)) for make in SAMPLERS.values()]
                for seed, f in enumerate(task)
            ]
            for task in tasks.values()
        ]
    )
    medians = np.median(found, axis=1)
    rows = [
        [name, *(f"{m:.4g}" for m in row)]
        for name, row in zip(tasks, medians, strict=True)
    ]
    ranks = rankdata(found, axis=2).reshape(-1, len(SAMPLERS))
    rows.append(["mean rank", *(common.mean_and_error(r, 2) for r in ranks.T)])
    common.table([f"median best of {TRIALS} trials", *SAMPLERS], rows)


if __name__ == "__main__":
    main()
