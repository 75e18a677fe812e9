import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optuna
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from barycenter_jax.integrations.evosax import Barycenter
from barycenter_jax.integrations.optuna import BarycenterSampler
from barycenter_jax.integrations.scipy import barycenter_method

optuna.logging.set_verbosity(optuna.logging.ERROR)


def solve(bounds=((-9, 9), (-9, 9)), **options):
    def bowl(x, centre):
        return np.sum((x - centre) ** 4 + (x - centre) ** 2)

    return optimize.minimize(
        bowl, [0, 0], (2.0,), barycenter_method, bounds=bounds, **options
    )


@pytest.mark.parametrize(
    "bounds", [[(None, 1), (-3, None)], optimize.Bounds([-np.inf, -3], [1, np.inf])]
)
def test_scipy_takes_both_forms_of_bounds(bounds):
    result = solve(bounds, tol=1e-10)
    assert result.success and result.status == 0
    assert_allclose(result.x, [1, 2], atol=1e-4)


def test_scipy_tol_and_maxfev():
    assert solve(tol=1e-2).nfev < solve(tol=1e-12).nfev < 1000
    result = solve(options={"maxfev": 9})
    assert (result.nfev, result.success) == (9, False) and "budget" in result.message


def test_scipy_callbacks():
    seen = []

    def modern(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    assert (
        solve(callback=lambda xk: seen.append(xk), options={"maxfev": 9}).nit
        == len(seen)
        == 8
    )
    stopped = solve(callback=modern)
    assert stopped.fun < 1 and not stopped.success and "callback" in stopped.message


def test_scipy_constraints_are_refused():
    with pytest.raises(ValueError, match="constraints"):
        solve(constraints={"type": "eq", "fun": np.sum})


def objective(trial):
    x = trial.suggest_float("x", -5, 5)
    rate = trial.suggest_float("rate", 1e-6, 1, log=True)
    count = trial.suggest_int("count", 0, 40, step=2)
    trial.suggest_categorical("unused", ["a", "b"])
    if trial.number % 11 == 5:
        raise optuna.TrialPruned
    if trial.number % 13 == 6:
        raise ArithmeticError
    return (x - 1) ** 2 + (np.log10(rate) + 4) ** 2 + (count - 12) ** 2 / 20


@pytest.mark.parametrize("sign, n_jobs", [(1, 1), (-1, 3)])
def test_optuna_finds_mixed_parameters(sign, n_jobs):
    direction = "minimize" if sign > 0 else "maximize"
    study = optuna.create_study(sampler=BarycenterSampler(seed=0), direction=direction)
    study.optimize(
        lambda t: sign * objective(t), 150, n_jobs=n_jobs, catch=ArithmeticError
    )
    assert abs(study.best_value) < 0.02 and study.best_params["count"] == 12
    assert {t.params["unused"] for t in study.trials} == {"a", "b"}


def test_optuna_resumes_from_sqlite_as_if_unbroken(tmp_path):
    def run(name, trials, sampler):
        study = optuna.create_study(
            storage=f"sqlite:///{tmp_path}/db",
            study_name=name,
            sampler=sampler,
            load_if_exists=True,
        )
        study.optimize(objective, trials, catch=ArithmeticError)
        return [t.params["x"] for t in study.trials]

    run("broken", 12, sampler := BarycenterSampler(seed=1))
    assert run("broken", 8, pickle.loads(pickle.dumps(sampler))) == run(
        "whole", 20, BarycenterSampler(seed=1)
    )


def test_evosax_runs_it_in_its_own_loop():
    start = {"w": jnp.full(3, 50.0)}
    strategy = Barycenter(population_size=8, solution=start)
    params = strategy.default_params.replace(std_init=0.5)

    def step(state, key):
        population, state = strategy.ask(key, state, params)
        fitness = jnp.sum((population["w"] - 52) ** 2, axis=1)
        state, metrics = strategy.tell(key, population, fitness, state, params)
        return state, metrics["best_fitness"]

    state = strategy.init(jax.random.key(0), start, params)
    state, best = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 60))
    assert 3 < best[0] < 12 and best[-1] < 1e-6
    assert_allclose(strategy.get_mean(state)["w"], 52, atol=1e-3)
