"""Searches of noisy functions, whose means are known in closed form."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax.formula.sample import Sample

NOISY = bj.adaptive(noisy=True)
X0, BEST = np.array([300.0, 0.02, 1.0]), np.array([420.0, 0.013, 1.5])


def bowl(x):
    """It is 0 at `BEST`, and about 6 at `X0`."""
    u = (x - BEST) / X0
    return 10 * ((u**2).sum(-1) + (u[..., 0] + u[..., 1]) ** 2)


def shaky(x, key):
    return bowl(x) + 0.5 * jax.random.normal(key)


def simulator(seed, mean=bowl, deviation=0.5):
    random = np.random.default_rng(seed)
    return lambda x: random.normal(mean(x), deviation)


def many(fun, x0, searches=16, **options):
    starts = np.tile(x0, (searches, 1))
    return bj.minimize_many(fun, starts, stochastic=True, **options)


def test_a_sample_in_parts_has_the_mean_and_error_of_the_whole():
    values = np.random.default_rng(0).normal(1e20, 3e19, 30).astype(np.float32)
    sample = Sample.empty(values[0])
    for part in np.split(np.append(values, np.float32("nan")), [1, 12]):
        sample = sample.added(part)
    assert_allclose(sample.mean, np.float64(values).mean(), 1e-6)
    assert_allclose(sample.error, np.float64(values).std(ddof=1) / 30**0.5, 1e-5)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.long
def test_fun_is_the_mean_at_x_and_its_error_covers_that(jit):
    count = 600
    found = many(shaky, X0, count, max_evals=400, history=True, jit=jit)
    truth = bowl(np.asarray(found.x))
    assert np.median(truth) < 0.05 and truth.max() < 1
    assert_array_equal(found.x, found.estimate)
    assert_array_equal(found.nfev, 400)
    assert not found.converged.any()
    # Student's t with 19 degrees of freedom lies within 1 with a chance of 0.670.
    covered = np.mean(np.abs(found.fun - truth) < found.fun_std)
    assert abs(covered - 0.67) < 3 * np.sqrt(0.67 * 0.33 / count)
    assert_allclose(found.fun, found.history.values[:, -20:].mean(axis=1), atol=1e-5)
    luckiest = found.history.values.min(axis=1)
    assert np.mean(np.abs(luckiest - truth) < found.fun_std) < 0.01


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap():
    def search(key):
        return bj.minimize(shaky, X0, key=key, stochastic=True, max_evals=300)

    found = jax.jit(jax.vmap(search))(jax.random.split(jax.random.key(0), 8))
    assert bowl(found.x).max() < 0.5 and (found.fun_std > 0).all()


def test_a_target_must_be_met_by_two_standard_errors():
    below = many(shaky, X0, max_evals=600, target=-0.3)
    above = many(shaky, X0, max_evals=600, target=1.0)
    assert not below.converged.any()
    assert above.converged.all() and np.median(above.nfev) < 300
    assert (above.fun + 2 * above.fun_std <= 1).all() and bowl(above.x).max() < 1


def test_a_black_box_does_not_take_a_lucky_value_for_its_target():
    for seed in range(3):
        lucky = bj.minimize_blackbox(simulator(seed), X0, max_evals=200, target=-0.3)
        fair = bj.minimize_blackbox(simulator(seed), X0, max_evals=400, target=1.0)
        assert not lucky.converged and lucky.nfev == 200
        assert fair.converged and fair.nfev < 400 and bowl(fair.x) < 1


@pytest.mark.slow
def test_a_rare_large_cost_counts_in_full():
    def cost(
        x, key
    ):  # Its mean, (x - 3)^2 + 3 x, is least at 1.5, and its median at 3.
        return (x[0] - 3) ** 2 + 100 * jax.random.bernoulli(key, 0.03 * x[0])

    found = many(cost, [1.0], 32, bounds=(0, 6), max_evals=4000)
    assert abs(np.median(found.x) - 1.5) < 0.3


@pytest.mark.parametrize("method", [None, bj.adaptive()], ids=["surrogate", "plain"])
def test_noise_is_noticed_that_shows_only_far_from_the_start(method):
    random = np.random.default_rng(0)

    def fun(x):
        return bowl(x) + (bowl(x) < 2) * random.normal(0, 0.3)

    found = bj.minimize_blackbox(fun, X0, method=method, max_evals=400)
    assert found.fun_std > 0 and not found.converged and bowl(found.x) < 0.2


@pytest.mark.slow
def test_a_coin_that_nobody_called_noisy_is_noticed():
    def chance(x):
        return 0.1 + 0.8 * np.exp(-np.sum((x - [0.7, 0.2]) ** 2) / 0.2)

    for seed in range(3):
        toss = np.random.default_rng(seed).random
        found = bj.minimize_blackbox(
            lambda x, toss=toss: toss() > chance(x),
            [0.4, 0.5],
            bounds=(0, 1),
            max_evals=1000,
        )
        assert not found.converged and chance(found.x) > 0.8


def test_an_exact_function_pays_few_evaluations_for_the_doubt():
    found = bj.minimize_blackbox(lambda x: bowl(x) + 1, X0, max_evals=500, history=True)
    assert found.converged and found.fun_std == 0
    descent = found.history.points[: np.argmax(found.history.values < 1 + 1e-8)]
    assert len(descent) - len(np.unique(descent, axis=0)) <= 4


def test_classic_does_not_measure_its_value():
    found = bj.minimize(shaky, X0, method=bj.classic(), stochastic=True, max_evals=20)
    assert np.isnan(found.fun_std)


def test_bounds_and_failures_are_respected():
    def fun(x, key):
        fails = jax.random.bernoulli(jax.random.fold_in(key, 1), 0.2) | (x[2] > 1.8)
        return jnp.where(fails, jnp.nan, shaky(x, key))

    lower, upper = [0, 0, 0], [380, 1, 9]
    found = many(fun, X0, bounds=(lower, upper), max_evals=600, history=True)
    assert (found.history.points >= 0).all() and found.history.points.max() <= 380
    assert np.median(found.x[:, 0]) > 370 and bowl(found.x).max() < 1


@pytest.mark.slow
def test_a_noisy_constraint_is_met_on_average():
    def limit(x, key):
        return x.sum() - 1 + 0.02 * jax.random.normal(jax.random.fold_in(key, 1))

    def fun(x, key):
        return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)

    found = many(fun, [0.1, 0.1, 0.1], constraints=limit, max_evals=2000)
    truth = np.sum((found.x - 1) ** 2, axis=1)
    assert np.median(truth) < 4 / 3 + 0.15 and found.x.sum(axis=1).max() < 1.02
    assert (np.abs(found.fun - truth) < 4 * found.fun_std).all()
    assert found.success.mean() > 0.8 and not found.converged.any()


@pytest.mark.parametrize(
    "kind", [{"integers": [1, 0]}, {"categories": [6, 0]}], ids=str
)
def test_whole_variables(kind):
    def fun(x, key):
        return jnp.abs(x[0] - 4) + (x[1] - 2) ** 2 + 0.3 * jax.random.normal(key)

    kind = {k: np.array(v, bool if k == "integers" else int) for k, v in kind.items()}
    found = many(fun, [1.0, 1.0], max_evals=800, **kind)
    assert np.mean(found.x[:, 0] == 4) > 0.9
    assert np.median(np.abs(found.x[:, 1] - 2)) < 0.2 and (found.fun_std > 0).all()


@pytest.mark.slow
def test_a_population_does_the_search_in_many_dimensions():
    def fun(x, key):
        return jnp.sum((x - 2) ** 2) + jax.random.normal(key)

    found = many(fun, np.ones(102), 1, max_evals=10_000)
    truth = np.sum((found.x - 2) ** 2, axis=1)
    assert truth.max() < 10 and (np.abs(found.fun - truth) < 4 * found.fun_std).all()


def test_the_rippled_bowl_ends_no_higher_than_with_the_papers_settings():
    paper = bj.problems.EXPERIMENTS["perturbed quadratic"]

    def median(method):
        starts, budget = np.tile(paper.x0, (200, 1)), paper.max_evals
        found = bj.minimize_many(paper.fun, starts, method=method, max_evals=budget)
        return np.median(jax.vmap(paper.fun)(found.estimate))

    assert median(NOISY) <= median(paper.method)


def test_ask_and_tell_learns_from_points_that_come_from_elsewhere():
    random = np.random.default_rng(0)
    state = NOISY.init(0, X0)
    for _ in range(10):
        others = X0 * random.uniform(0.5, 1.7, (20, 3))
        state = NOISY.tell(state, others, random.normal(bowl(others), 0.5))
    assert bowl(NOISY.estimate(state)) < 0.3


def test_workers():
    with ThreadPoolExecutor(4) as pool:
        found = bj.minimize_blackbox(
            simulator(0), X0, max_evals=400, workers=4, executor=pool
        )
    assert found.nfev == 400 and found.fun_std > 0 and bowl(found.x) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("stop", [30, 115])
def test_a_checkpoint_goes_on_as_the_unbroken_search(stop, tmp_path):
    calls = []

    def fun(x, key):
        calls.append(x)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return simulator(jax.random.key_data(key).tolist())(x)

    options = {"stochastic": True, "max_evals": 120}
    with pytest.raises(KeyboardInterrupt):
        bj.minimize_blackbox(fun, X0, checkpoint=tmp_path / "run", **options)
    found = bj.minimize_blackbox(fun, X0, checkpoint=tmp_path / "run", **options)
    again = bj.minimize_blackbox(fun, X0, checkpoint=tmp_path / "run", **options)
    assert len(calls) == 121
    whole = bj.minimize_blackbox(fun, X0, **options)
    for result in found, again:
        assert_array_equal(result.x, whole.x)
        assert (result.fun, result.fun_std) == (whole.fun, whole.fun_std)


def test_scipy_reports_the_mean():
    optimize = pytest.importorskip("scipy.optimize")
    from barycenter_jax.integrations.scipy import barycenter_method

    found = optimize.minimize(
        simulator(0), X0, method=barycenter_method, options={"maxfev": 400}
    )
    assert not found.success and "noisy" in found.message and bowl(found.x) < 0.3
    assert abs(found.fun - bowl(found.x)) < 4 * found.fun_std


def test_optuna_has_an_estimate():
    optuna = pytest.importorskip("optuna")
    from barycenter_jax.integrations.optuna import BarycenterSampler

    fun, sampler = simulator(0), BarycenterSampler(seed=0, noisy=True)
    study = optuna.create_study(sampler=sampler)
    assert sampler.estimate(study) == {}

    def objective(trial):
        pairs = zip("abc", X0, strict=True)
        return fun(np.array([trial.suggest_float(n, 0, 3 * x) for n, x in pairs]))

    study.optimize(objective, n_trials=250)
    assert bowl(np.array(list(sampler.estimate(study).values()))) < 0.2
