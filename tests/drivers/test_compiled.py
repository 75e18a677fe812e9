import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax import Status

METHOD = bj.classic(nu=10.0, sigma=0.3, momentum=0.5)
STARTS = np.random.default_rng(0).uniform(-1, 1, (301, 3)).astype("float32")
X0 = STARTS[0]


def bowl(x, centre=2.0):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.slow
def test_many_vmap_and_one_run_the_same_searches():
    keys = jax.random.split(jax.random.key(4), len(STARTS))
    options = {"method": METHOD, "max_evals": 20}
    many = bj.minimize_many(bowl, STARTS, key=4, **options)
    mapped = jax.jit(jax.vmap(lambda x, k: bj.minimize(bowl, x, key=k, **options)))(
        STARTS, keys
    )
    assert_allclose(many.estimate, mapped.estimate, atol=1e-3)
    assert_array_equal(many.x, bj.minimize_many(bowl, STARTS, key=keys, **options).x)
    assert_allclose(
        bj.minimize(bowl, STARTS[-1], key=keys[-1], **options).x, many.x[-1], atol=1e-3
    )
    assert_allclose(many.fun, np.sum((many.x - 2) ** 2, axis=1), 1e-6)
    assert many.best().fun == many.fun.min() and many.best().x.shape == (3,)
    assert "301 MAX_EVALS" in repr(many) and "budget" in repr(many.best())


def test_a_sweep_may_trace_any_number_and_one_failure_stays_alone():
    def search(nu, sigma, centre, upper, max_evals):
        method = bj.classic(nu=nu, sigma=optax.constant_schedule(sigma), forgetting=0.9)
        options = {"method": method, "bounds": (-5, upper), "max_evals": max_evals}
        return bj.minimize(lambda x: bowl(x, centre), X0, **options)

    good = [10, 0.2, 2, 5, 400]
    changes = [(0, 10), (0, -1), (1, 0), (3, -4), (4, 0), (2, np.nan), (2, -2), (4, 7)]
    grid = np.float32([[*good[:i], value, *good[i + 1 :]] for i, value in changes])
    result = jax.jit(jax.vmap(search))(*grid.T)
    expected = [
        Status.MAX_EVALS,
        *[Status.INVALID_INPUT] * 4,
        Status.NO_FINITE_VALUE,
        Status.MAX_EVALS,
        Status.MAX_EVALS,
    ]
    assert result.status.tolist() == expected
    assert result.nfev.tolist() == [400, 0, 0, 0, 0, 400, 400, 7]
    assert result.success.tolist() == [s == Status.MAX_EVALS for s in expected]
    assert_array_equal(result.x[1:6], [X0] * 5)
    assert_allclose(result.estimate[::6], [[2] * 3, [-2] * 3], atol=0.15)


@pytest.mark.slow
def test_a_batch_may_be_mapped_over_what_fun_captures():
    def best(centre):
        return (
            bj.minimize_many(lambda x: bowl(x, centre), STARTS, method=METHOD).best().x
        )

    assert_allclose(jax.vmap(best)(jnp.arange(2.0)), [[0] * 3, [1] * 3], atol=0.05)


@pytest.mark.long
def test_other_numbers_compile_nothing(no_compiles):
    def run(driver, x0, n):
        method = bj.classic(nu=n, sigma=n / 9, forgetting=1 / n)
        return driver(
            bowl,
            x0 * n,
            method=method,
            key=n,
            args=(n / 2,),
            max_evals=9 * n,
            target=-n,
        )

    run(bj.minimize, X0, 1), run(bj.minimize_many, STARTS, 1)
    with no_compiles():
        one, many = run(bj.minimize, X0, 2), run(bj.minimize_many, STARTS, 3)
    assert (one.nfev, many.nfev[0]) == (18, 27)


@pytest.mark.parametrize("max_evals", [1, 3, 11, 14])
@pytest.mark.long
def test_history_and_count_match_the_calls_made(max_evals, calls):
    seen, fun = calls
    seen.clear()
    method = bj.classic(population=5)
    result = bj.minimize(
        fun, X0, method=method, max_evals=max_evals, stochastic=True, history=True
    )
    jax.effects_barrier()
    points, keys = map(np.array, zip(*seen, strict=True))
    assert_array_equal(result.history.points, points)
    assert result.nfev == len(seen) == max_evals == len(np.unique(keys, axis=0))
    assert_array_equal(points[-1], result.estimate)
    assert_array_equal(points[np.sum((points - 2) ** 2, axis=1).argmin()], result.x)


@pytest.fixture(scope="module")
def calls():
    seen = []

    def fun(x, key):
        jax.debug.callback(lambda *call: seen.append(call), x, jax.random.key_data(key))
        return bowl(x)

    return seen, fun


@pytest.mark.slow
def test_targets_stop_each_search_on_its_own_clock(capfd):
    method = bj.classic(nu=10.0, sigma=0.3, momentum=0.5, population=4)
    options = {
        "method": method,
        "target": 0.05,
        "max_evals": 78,
        "history": True,
        "progress": True,
    }
    result = bj.minimize_many(bowl, STARTS, **options)
    values, points, estimates, _ = map(np.asarray, vars(result.history).values())
    assert 0 < result.success.mean() < 1
    assert_array_equal(result.success, result.fun <= 0.05)
    assert_array_equal(result.status == Status.TARGET_REACHED, result.success)
    assert_array_equal(np.isfinite(values).sum(axis=1), result.nfev)
    assert_array_equal(np.nanmin(values, axis=1), result.fun)
    assert_allclose(values, np.sum((points - 2) ** 2, axis=2), 1e-5)
    assert_array_equal(estimates[np.arange(301), result.nfev - 1], result.estimate)
    assert capfd.readouterr().err.count("\n") == 1


def test_minus_infinity_stops_the_search():
    result = bj.minimize(lambda x: jnp.where(x > 1, -jnp.inf, -x), 0, method=METHOD)
    assert (result.status, result.fun, result.success) == (
        Status.MINUS_INFINITY,
        -np.inf,
        False,
    )
    assert result.x > 1 and result.nfev < 100 and "-inf" in result.status.message


def test_bounds_hold_in_a_thousand_dimensions_and_corners_are_reached():
    lower, upper = np.zeros(1000), np.append([1, 1], np.zeros(998))
    result = bj.minimize(
        bowl, lower, method=METHOD, bounds=(lower, upper), max_evals=99, history=True
    )
    assert np.all((lower <= result.history.points) & (result.history.points <= upper))
    assert_array_equal(result.x, upper)


@pytest.mark.long
def test_a_model_keeps_its_structure_and_dtypes():
    model = eqx.nn.MLP(1, 1, 2, 1, dtype=jnp.bfloat16, key=jax.random.key(0))

    def loss(model, target):
        return (model(jnp.ones(1, jnp.bfloat16)) - target) ** 2

    result = bj.minimize(loss, model, method=METHOD, args=(3,), max_evals=200)
    assert result.x.activation is model.activation
    assert result.estimate.layers[0].weight.dtype == jnp.bfloat16
    assert result.fun < 0.01 and result.fun.dtype == np.float32


@pytest.mark.parametrize("fun", [lambda x: x[0] < 1, lambda x: jnp.int32(x[0] < 1)])
def test_fun_may_return_a_bool_or_an_integer(fun):
    assert bj.minimize(fun, [0.9], method=METHOD, target=0).x[0] >= 1


@pytest.mark.parametrize(
    "fun, x0, options, error, words",
    [
        (bowl, [0, 3], {"bounds": (0, 1)}, ValueError, "x0 must lie within"),
        (bowl, [0, 0], {"bounds": (1, 0)}, ValueError, "lower <= upper"),
        (bowl, [0, 0], {"bounds": ([0, 0, 0], 1)}, ValueError, "bounds"),
        (bowl, [0, np.nan], {}, ValueError, "x0"),
        (bowl, [], {}, ValueError, "x0"),
        (bowl, 1j, {}, TypeError, "x0"),
        (bowl, 0, {"max_evals": 0}, ValueError, "max_evals"),
        (bowl, 0, {"target": np.nan}, ValueError, "target"),
        (bowl, 0, {"method": "classic"}, TypeError, "method"),
        (bowl, 0, {"key": np.arange(3)}, ValueError, "key"),
        (bowl, [0, 0], {"method": bj.classic(sigma=[1, 2, 3])}, ValueError, "sigma"),
        (
            bowl,
            np.zeros(1000),
            {"history": True, "max_evals": 10**8},
            ValueError,
            "history",
        ),
        (
            bowl,
            np.zeros(10**5),
            {"method": bj.classic(population=10**6)},
            ValueError,
            "population",
        ),
        (None, 0, {}, TypeError, "fun"),
        (lambda x: x, [0, 0], {}, ValueError, r"fun must return one number.*\(2,\)"),
        (lambda x: x * 1j, 0, {}, TypeError, "fun must return a real"),
        (lambda x: None, 0, {}, TypeError, "fun must return"),
        (lambda x: 1 if x > 0 else 0, 0, {}, TypeError, "minimize_blackbox"),
        (lambda x: np.linalg.norm(x), [0, 0], {}, TypeError, "minimize_blackbox"),
        (
            lambda x: np.zeros(2).__setitem__(0, x),
            0,
            {},
            TypeError,
            "minimize_blackbox",
        ),
    ],
)
def test_bad_arguments_are_named(fun, x0, options, error, words):
    with pytest.raises(error, match=words):
        bj.minimize(fun, x0, **options)


def test_bad_batches_are_named():
    with pytest.raises(ValueError, match="x0s"):
        bj.minimize_many(bowl, {"a": np.zeros(3), "b": np.zeros(4)})
    with pytest.raises(ValueError, match="key"):
        bj.minimize_many(bowl, STARTS, key=np.arange(5))


def test_memory_does_not_grow_with_the_budget_and_is_small_for_a_million_searches():
    def run(starts, max_evals):
        return bj.minimize_many(bowl, starts, method=METHOD, max_evals=max_evals)

    # The budget is traced, so no buffer can depend on it.
    lowered = jax.jit(run).lower(jax.ShapeDtypeStruct((10**6, 2), np.float32), 300)
    memory = lowered.compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 100 * 2**20


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", [lambda f: f(STARTS), lambda f: jax.eval_shape(f, STARTS)]
)
def test_a_user_may_have_strict_promotion_on(run):
    """The search relaxes it for its own arithmetic, but `fun` is still held to it."""

    def search(fun):
        return lambda x: bj.minimize_many(
            fun, x, bounds=(-3, 3), history=True, max_evals=50
        )

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert run(search(bowl)).x.dtype == np.float32
        with pytest.raises(ValueError, match="promotion"):
            run(search(lambda x: jnp.sum(x * jnp.arange(len(x)))))


@pytest.mark.slow
def test_a_batch_runs_with_jit_off():
    def run():
        starts, method = np.ones((200, 2)), bj.classic()
        return bj.minimize_many(jnp.linalg.norm, starts, method=method, max_evals=2).x

    with jax.disable_jit():
        stepped = run()
    assert_allclose(stepped, run(), atol=1e-5)


@pytest.mark.parametrize("name", ["x0", "target", "sigma"])
def test_no_gradient_reaches_the_settings_of_a_search(name):
    def least(a):
        given = dict.fromkeys(["x0", "target", "sigma"], 1.0) | {name: a}
        method = bj.classic(sigma=given.pop("sigma"))
        return bj.minimize(lambda x: x**2 + 1, method=method, max_evals=20, **given).fun

    value, slope = jax.value_and_grad(least)(1.0)
    assert slope == 0 and 1 <= value < 1.1
