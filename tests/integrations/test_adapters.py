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
from barycenter_jax.integrations.optuna_search import TrialReader
from barycenter_jax.integrations.scipy import barycenter_method

pytestmark = pytest.mark.slow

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
    rough, fine = (
        optimize.minimize(
            lambda x: np.sum((x - 2) ** 4), [0, 0], method=barycenter_method, tol=tol
        )
        for tol in (1e-2, 1e-12)
    )
    assert rough.nfev < fine.nfev and fine.fun < rough.fun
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


@pytest.mark.parametrize(
    "constraints",
    [
        [
            {"type": "eq", "fun": lambda x, c: x[0] - c, "args": (1,)},
            {"type": "ineq", "fun": lambda x: -x[1]},
        ],
        optimize.LinearConstraint(np.eye(2), [1, -np.inf], [1, 0]),
        optimize.NonlinearConstraint(lambda x: x**3 + x, [2, -np.inf], [2, 0]),
    ],
)
def test_scipy_constraints(constraints):
    result = solve(constraints=constraints, tol=1e-9)
    assert result.success and result.maxcv <= 1e-6
    assert_allclose(result.x, [1, 0], atol=1e-4)


def test_scipy_reports_what_cannot_be_met():
    result = solve(
        constraints=optimize.LinearConstraint([[1, 0], [1, 0]], [10, 0], [10, 20]),
        tol=1e-6,
    )
    assert not result.success and result.maxcv == pytest.approx(1, abs=1e-3)


def test_scipy_integrality():
    result = solve([(0, 1.5), (0, 1.5)], options={"integrality": [1, 0], "maxfev": 200})
    assert_allclose(result.x, [1, 1.5])


def reusing(x, out=np.zeros(1)):  # noqa: B008
    out[0], x[:] = optimize.rosen(x), np.nan
    return out


@pytest.mark.parametrize(
    "fun, options",
    [
        (lambda x: 1e-12 * optimize.rosen(x), {}),
        (reusing, {"options": {"seed": None, "maxfev": np.inf}}),
        (
            lambda x: np.nan if x[1] < -0.2 else optimize.rosen(x),
            {"options": {"rng": np.random.default_rng(0)}},
        ),
        (
            optimize.rosen,
            {"bounds": zip([0, None], [2, 2], strict=True), "options": {"xatol": 1e-6}},
        ),
    ],
)
def test_scipy_succeeds_only_at_the_minimum(fun, options):
    result = optimize.minimize(
        fun, [-1.2, 1], method=barycenter_method, tol=1e-8, **options
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_scipy_basinhopping_may_start_outside_the_bounds():
    local = {"method": barycenter_method, "bounds": [(0.9, 2)] * 2, "tol": 1e-8}
    result = optimize.basinhopping(
        optimize.rosen, [2, 2], 3, stepsize=3, minimizer_kwargs=local, rng=0
    )
    assert result.minimization_failures == 0 and result.fun < 1e-10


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


@pytest.mark.parametrize("sign, at_once", [(1, 1), (-1, 3)])
def test_optuna_finds_mixed_parameters(sign, at_once):
    direction = "minimize" if sign > 0 else "maximize"
    study = optuna.create_study(sampler=BarycenterSampler(seed=0), direction=direction)
    running = []
    for _ in range(150):
        trial = study.ask()
        try:
            running.append((trial, sign * objective(trial)))
        except optuna.TrialPruned:
            study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        except ArithmeticError:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        if len(running) == at_once:
            study.tell(*running.pop(0))
    assert abs(study.best_value) < 0.02 and study.best_params["count"] == 12
    assert {t.params["unused"] for t in study.trials} == {"a", "b"}


def test_optunas_threads_each_get_points_of_their_own():
    study = optuna.create_study(sampler=BarycenterSampler(seed=0))
    study.optimize(objective, 40, n_jobs=3, catch=ArithmeticError)
    assert sum(t.value is not None for t in study.trials) == 33  # 4 are pruned, 3 fail.
    assert len({tuple(t.params.values()) for t in study.trials}) > 35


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


def test_evosax_names_a_mean_of_another_size():
    strategy = Barycenter(population_size=8, solution=np.zeros(2))
    with pytest.raises(ValueError, match="solution"):
        strategy.init(jax.random.key(0), np.zeros(3), strategy.default_params)


@pytest.mark.parametrize("by_function", [False, True])
def test_optuna_honours_constraints_and_searches_categories(by_function):
    def objective(trial):
        x, kind = (
            trial.suggest_float("x", -5, 5),
            trial.suggest_categorical("kind", list("abcd")),
        )
        if not by_function:
            trial.set_constraint("floor", 1 - x)
        return x**2 + (kind != "c")

    function = (lambda trial: [1 - trial.params["x"]]) if by_function else None
    study = optuna.create_study(
        sampler=BarycenterSampler(seed=0, constraints_func=function)
    )
    study.optimize(objective, 150)
    assert 1 <= study.best_value < 1.02
    assert np.mean([t.params["kind"] == "c" for t in study.trials[-60:]]) > 0.5


def test_optuna_keeps_searching_when_a_range_changes():
    study = optuna.create_study(sampler=BarycenterSampler(seed=0))
    for low, best in (-5, 1), (2, 6):
        study.optimize(lambda t: (t.suggest_float("x", low, low + 9) - best) ** 2, 15)  # noqa: B023
    assert min(t.value for t in study.trials[15:]) < 1e-12


def test_optuna_does_not_read_old_trials_again_under_hyperband(monkeypatch):
    pruner, reads = optuna.pruners.HyperbandPruner(1, 9), []
    study = optuna.create_study(sampler=BarycenterSampler(seed=0), pruner=pruner)
    take = TrialReader._take
    monkeypatch.setattr(
        TrialReader, "_take", lambda *a: reads.append(a[1].number) or take(*a)
    )

    def objective(trial):
        trial.report(value := trial.suggest_float("x", -5, 4) ** 2, 1)
        if trial.should_prune():
            raise optuna.TrialPruned
        return value

    study.optimize(objective, 60)
    # One reader finds the space, and the other searches it.
    assert sorted(reads) == sorted(2 * list(range(59)))
    assert study.best_value < 1e-2


@pytest.mark.parametrize(
    "options, kind, words",
    [
        (
            {
                "constraints": optimize.LinearConstraint(
                    [1, 1], ub=1, keep_feasible=True
                )
            },
            optimize.OptimizeWarning,
            "keep_feasible",
        ),
        ({"jac": lambda x, centre: x}, RuntimeWarning, "does not use gradient"),
        ({"bounds": [(1, 9)] * 2}, optimize.OptimizeWarning, "Initial guess"),
    ],
)
def test_scipy_warns_of_what_it_cannot_honour(options, kind, words):
    with pytest.warns(kind, match=words):
        solve(options={"maxfev": 1}, **options)


def test_optuna_searches_the_rest_when_some_parameters_are_fixed_or_enqueued():
    sampler = optuna.samplers.PartialFixedSampler({"a": 0.0}, BarycenterSampler(seed=0))
    study = optuna.create_study(sampler=sampler)
    for _ in range(4):
        study.optimize(
            lambda t: sum((t.suggest_float(n, -3, 3) - 1) ** 2 for n in "abc"), 7
        )
        study.enqueue_trial({"b": -2.0})
    assert study.best_params == pytest.approx({"a": 0, "b": 1, "c": 1}, abs=0.01)


@pytest.mark.parametrize("step", [1, 2])
def test_optuna_searches_an_integer_too_wide_to_count_in_floats(step):
    def objective(trial):
        return abs(trial.suggest_int("n", -(2**61), 2**61 + 2, step=step) / 2**60 - 1)

    study = optuna.create_study(sampler=BarycenterSampler(seed=0))
    study.optimize(objective, n_trials=25)
    assert study.best_value < 0.01 and (study.best_params["n"] + 2**61) % step == 0
