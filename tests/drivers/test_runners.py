"""The host runner beside the traced one, and the choice between them."""

import gc
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax.base import jaxprs
from barycenter_jax.drivers.compiled import engines
from barycenter_jax.problems import rosenbrock

ONCE = bj.adaptive(restarts=0)
STARTS = np.random.default_rng(0).uniform(-1, 1, (150, 3))


def bumpy(x):
    return jnp.sum((x - 0.3) ** 2 + 0.2 * jnp.cos(5 * x)) + x[0] * x[1] / 2


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(
            {"method": bj.classic(nu=3, population=4), "target": 0.0}, id="classic"
        ),
        pytest.param(
            {"method": bj.adaptive(sigma=0.5)}, id="population", marks=pytest.mark.slow
        ),
        pytest.param(
            {"integers": [True, False, False], "bounds": (-3, 3)},
            id="integers",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.long
def test_both_runners_try_the_same_points(options):
    """More searches than a tile holds, which end at different times."""
    options = {"max_evals": np.arange(150) + 20, "history": True} | options
    with jax.enable_x64():
        host, traced = (
            jax.device_get(bj.minimize_many(bumpy, STARTS, jit=jit, **options))
            for jit in (False, True)
        )
    assert_array_equal(host.nfev, traced.nfev)
    assert_array_equal(host.status, traced.status)
    gaps = [
        np.nanmax(abs(a - b), axis=(1, 2))
        for a, b in [
            (host.history.points, traced.history.points),
            (host.history.estimates, traced.history.estimates),
        ]
    ]
    assert np.max(gaps) < 1e-4


@pytest.mark.slow
def test_under_constraints_both_runners_start_alike_and_end_at_the_closed_form():
    """In between they may part, since steps follow the rounding, which is not the same."""
    options = {"bounds": (-1, 1 + 0 * STARTS), "method": ONCE, "history": True}
    options |= {"constraints": lambda x: x[0] - x[2] + 0.4}
    with jax.enable_x64():
        host, traced = (
            bj.minimize_many(
                lambda x: jnp.sum(jnp.cosh(x - 0.3)), STARTS, jit=jit, **options
            )
            for jit in (False, True)
        )
        assert_allclose(
            host.history.points[:, :10], traced.history.points[:, :10], 1e-12
        )
        for found in host, traced:
            assert found.converged.all()
            assert_allclose(found.x, [0.1, 0.3, 0.5] + 0 * STARTS, atol=1e-5)


@pytest.mark.slow
def test_a_search_in_a_batch_is_the_search_alone():
    keys, options = (
        jax.random.split(jax.random.key(1), 40),
        {"method": bj.adaptive(restarts=2)},
    )
    with jax.enable_x64():
        many = bj.minimize_many(bumpy, STARTS[:40], key=keys, **options)
        for k in 0, 17, 39:
            alone = bj.minimize(bumpy, STARTS[k], key=keys[k], **options)
            assert_allclose(alone.x, many.x[k], atol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.long
def test_the_slowest_searches_do_not_make_the_others_run_on(jit):
    calls = []

    def counted(x):
        calls.append(x.size // 2)
        return np.sum(x * x, axis=-1)

    def fun(x):
        kind = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(counted, kind, x, vmap_method="expand_dims")

    budgets = np.where(np.arange(1024) % 100 == 0, 400, 8)
    options = {"method": bj.classic(population=8), "max_evals": budgets, "jit": jit}
    found = bj.minimize_many(fun, np.ones((1024, 2)), **options)
    assert_array_equal(found.nfev, budgets)
    # Were each tile to wait for its slowest, it would be over 20 times.
    assert budgets.sum() <= sum(calls) <= (6 if jit else 1) * budgets.sum()
    assert len(calls) < budgets.sum() / 20


def test_a_light_call_compiles_fun_alone_and_gives_the_same_bits_again(compiled):
    def search():
        return bj.minimize(
            lambda x: rosenbrock(x) + 0.125, np.float32([0] * 3), max_evals=900
        )

    first = search()
    assert len(compiled) == 1
    chex.assert_trees_all_equal(search(), first)
    assert len(compiled) == 1
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first))


def test_a_black_box_and_ask_and_tell_compile_nothing(compiled):
    options = {"bounds": (-2, 2), "max_evals": 500, "errors": "chi2"}
    assert bj.minimize_blackbox(lambda x: x @ x + 1, [1, 1], **options).converged
    for method in bj.adaptive(), bj.classic(nu=1 + 1j):
        state = method.init(0, np.ones(3))
        for _ in range(30):
            points, state = method.ask(state)
            state = method.tell(state, points, np.sum(np.asarray(points) ** 2, axis=1))
        assert isinstance(points, jax.Array) and method.status(state).shape == ()
    assert not compiled


def test_jit_false_is_refused_where_the_search_must_be_compiled():
    mesh = jax.sharding.Mesh(jax.devices()[:1], "devices")
    with pytest.raises(ValueError, match=r"jit=False.*under jit"):
        jax.vmap(lambda x: bj.minimize(bumpy, x, jit=False))(STARTS)
    with pytest.raises(ValueError, match=r"jit=False.*mesh"):
        bj.minimize_many(bumpy, STARTS, mesh=mesh, jit=False)
    with pytest.raises(TypeError, match="jit must be"):
        bj.minimize(bumpy, STARTS[0], jit="no")


@pytest.mark.slow
def test_repeated_calls_get_one_warning_unless_the_choice_was_made():
    def warned(**options):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            for key in range(36):
                bj.minimize(
                    lambda x: bumpy(x) + 0.375,
                    np.zeros(5),
                    key=key,
                    max_evals=5000,
                    **options,
                )
        return [str(warning.message) for warning in said]

    assert not warned(jit=False)
    (message,) = warned()
    assert "jit=True" in message and "minimize_many" in message


@pytest.mark.slow
def test_new_closures_over_new_data_leave_nothing_behind(compiled):
    def search(value):
        data = jnp.asarray(np.full(4321, value, "float32"))
        found = bj.minimize(
            lambda x: jnp.mean((x - data) ** 2), 0.0, max_evals=70, jit=False
        )
        assert found.x == pytest.approx(value, 1e-2)

    search(1.0)
    before = len(compiled)
    for value in range(2, 102):
        search(value)
    gc.collect()
    assert len(compiled) == before
    assert sum(array.size == 4321 for array in jax.live_arrays()) <= 1


@pytest.mark.slow
def test_a_search_that_outlasts_its_trial_on_numpy_starts_again_compiled(monkeypatch):
    def search(fun, jit=None):
        once = bj.adaptive(restarts=0)
        return bj.minimize(
            fun, np.zeros(101), method=once, max_evals=10**6, jit=jit, target=50
        )

    monkeypatch.setattr(engines, "_PATIENCE", 0.02)
    chex.assert_trees_all_equal(search(rosenbrock), search(rosenbrock, jit=True))
    chex.assert_trees_all_equal(search(jnp.sum), search(jnp.sum, jit=False))


def test_a_jitted_function_with_effects_is_compiled_once(compiled):
    seen = []

    @jax.jit
    def fun(x):
        jax.debug.callback(seen.append, x)
        return x @ x

    for _ in range(2):
        compiled.clear()
        bj.minimize(fun, [1.0, 2.0], max_evals=20)
    assert not compiled and len(seen) == 40


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "options", "most"),
    [
        (valley, {}, 880),
        (jnp.sinh, {"residuals": True, "method": bj.adaptive(restarts=0)}, 350),
    ],
)
def test_the_kernels_of_a_compiled_batch_do_not_grow_in_number(fun, options, most):
    """The time to compile follows their count, which unlike a time is exact."""
    if jax.__version_info__ < (0, 12) or jax.default_backend() != "cpu":
        pytest.skip("Other compilers fuse otherwise.")
    search = jax.jit(jax.vmap(lambda x0: bj.minimize(fun, x0, **options).x))
    program = search.lower(np.ones((512, 4), "float32")).compile().as_text()
    assert most / 4 < program.count(" fusion(") < most


@pytest.mark.parametrize(
    ("fun", "is_smooth"),
    [
        (valley, True),
        (lambda x: jnp.cos(x) @ x, True),
        (jnp.linalg.norm, False),
        (jax.jit(lambda x: jnp.abs(x).sum()), False),
        (lambda x: jax.nn.relu(x).sum(), False),
        (lambda x: jnp.sum((x > 0) * x), False),
        (lambda x: jax.lax.scan(lambda a, b: (jnp.fmax(a, b), 0), 0.0, x)[0], False),
    ],
)
def test_a_function_that_may_have_a_kink_is_not_taken_for_smooth(fun, is_smooth):
    assert jaxprs.is_smooth(jax.make_jaxpr(fun)(jnp.ones(3))) == is_smooth


@pytest.mark.parametrize("shape", [(2,), (3, 2)])
@pytest.mark.long
def test_repeated_calls_are_advised_to_batch_only_if_they_do_not(shape, monkeypatch):
    monkeypatch.setattr(engines, "_QUERY", 0.1)
    driver = bj.minimize_many if shape[1:] else bj.minimize
    with pytest.warns(UserWarning, match="Pass jit=True") as caught:
        for _ in range(100):
            driver(lambda x: valley(x) + len(shape), np.zeros(shape), max_evals=30)
    assert len(caught) == 1
    assert ("minimize_many" in str(caught[0].message)) == (driver is bj.minimize)
