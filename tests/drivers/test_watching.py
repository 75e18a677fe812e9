"""A callback, a time limit, and an interrupt, in `minimize` and `minimize_many`."""

import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import barycenter_jax as bj

# `classic` compiles soonest.
ENGINES = pytest.mark.parametrize(
    "engine",
    [
        {"jit": False, "method": bj.adaptive(restarts=10**6)},
        {"jit": True, "method": bj.classic(population=4)},
        pytest.param(
            {"jit": True, "method": bj.adaptive(restarts=10**6)}, marks=pytest.mark.slow
        ),
    ],
    ids=["host", "compiled classic", "compiled adaptive"],
)
START = {"x": np.full(4, 3.0)}


def ripples(p):
    return jnp.sum(p["x"] ** 2 - jnp.cos(9 * p["x"]))


@ENGINES
@pytest.mark.long
def test_a_callback_sees_the_best_so_far_and_changes_nothing(engine):
    seen, options = [], engine | {"max_evals": 500, "history": True}
    found = bj.minimize(ripples, START, callback=seen.append, time_limit=999, **options)
    chex.assert_trees_all_equal(found, bj.minimize(ripples, START, **options))
    assert len(seen) > 3
    for each in seen:
        assert each.status == bj.Status.RUNNING and each.x["x"].dtype == np.float64
        assert each.fun == found.history.values[: each.nfev].min()


@ENGINES
def test_a_callback_may_use_jax_and_stops_the_search_where_it_is(engine):
    seen, narrow = [], jnp.ones(1).dtype

    def callback(so_far):
        seen.append(so_far)
        assert jnp.ones(1).dtype == narrow
        return jax.jit(ripples)(so_far.x) < np.inf and so_far.nfev > 100

    options = engine | {"max_evals": 500, "history": True, "callback": callback}
    found = bj.minimize(ripples, START, **options)
    assert found.status == bj.Status.STOPPED and found.success
    assert (found.fun, found.nfev) == (seen[-1].fun, seen[-1].nfev)


@ENGINES
@pytest.mark.parametrize("kind", [KeyboardInterrupt, KeyError])
def test_an_error_comes_through_with_the_best_point(engine, kind):
    seen = []

    def callback(so_far):
        seen.append(so_far)
        raise kind

    options = engine | {"max_evals": 500, "history": True, "callback": callback}
    with pytest.raises(kind) as caught:
        bj.minimize(ripples, START, **options)
    assert str(seen[0].fun) in caught.value.__notes__[0]


@ENGINES
@pytest.mark.long
def test_a_time_limit_ends_a_batch(engine):
    starts = {"x": np.full((2, 2500, 4), 3.0)}
    options = engine | {"max_evals": 10**9, "batch_dims": 2}
    bj.minimize_many(ripples, starts, time_limit=1e-3, **options)
    before = time.monotonic()
    found = bj.minimize_many(ripples, starts, time_limit=1, **options)
    assert time.monotonic() - before < 60  # Its budget would take days.
    assert (found.status == bj.Status.TIME_LIMIT).all() and found.fun.shape == (2, 2500)
    assert found.nfev.any() and (found.success == (found.fun < np.inf)).all()


def test_a_batch_shows_every_search_and_errors_are_not_measured_once_it_stops():
    def callback(so_far):
        assert so_far.x["x"].shape == (3, 4)
        return (so_far.nfev > 20).all()

    starts = {"x": np.ones((3, 4))}
    found = bj.minimize_many(ripples, starts, callback=callback, errors="chi2")
    assert (found.status == bj.Status.STOPPED).all() and found.nfev.max() < 60
    assert np.isnan(found.std["x"]).all()


def test_a_noisy_search_that_is_stopped_reports_no_lucky_value():
    def noisy(x, key):
        return x @ x + jax.random.normal(key)

    options = {"stochastic": True, "history": True, "callback": lambda r: r.nfev > 600}
    found = bj.minimize(noisy, np.ones(2), **options)
    assert found.status == bj.Status.STOPPED and np.isnan(found.fun_std)
    assert np.nanmin(found.history.values) < -2 and abs(found.fun) < 1
    assert (found.x == found.estimate).all()


@pytest.mark.parametrize("x0", [jnp.ones(2), jnp.ones((8, 2))], ids=["one", "batch"])
@pytest.mark.long
def test_all_devices_of_a_mesh_stop(cpus, x0):
    driver = bj.minimize if x0.ndim == 1 else bj.minimize_many
    options = {"method": bj.classic(population=8), "mesh": Mesh(cpus[:4], "all")}
    found = driver(jnp.linalg.norm, x0, max_evals=10**9, callback=bool, **options)
    assert np.all(found.status == bj.Status.STOPPED)


def test_what_cannot_be_watched_is_refused():
    with pytest.raises(ValueError, match="direct call"):
        jax.jit(lambda x: bj.minimize(jnp.abs, x, time_limit=1).x)(1.0)
    with pytest.raises(TypeError, match="callback"):
        bj.minimize(jnp.abs, 1.0, progress=print)
    with pytest.raises(ValueError, match="time_limit"):
        bj.minimize(jnp.abs, 1.0, time_limit=0)


@pytest.mark.parametrize("driver", [bj.minimize, bj.minimize_blackbox])
def test_the_bar_shows_the_best_value(driver, capfd):
    driver(lambda x: 7 + x @ x, np.ones(2), progress=True)
    assert "best 7" in capfd.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
def test_a_black_box_that_raises_says_where_and_keeps_its_best_point(kind):
    seen = []

    def fun(x):
        if len(seen) == 20:
            seen.append((np.inf, x[0]))
            raise kind
        seen.append((np.cosh(x - 1).sum(), x[0]))
        return seen[-1][0]

    with pytest.raises(kind) as caught:
        bj.minimize_blackbox(fun, np.zeros(3))
    notes = " ".join(caught.value.__notes__)
    assert str(min(seen)[0]) in notes
    is_explained = f"catch={kind.__name__}" in notes and str(seen[-1][1]) in notes
    assert is_explained == (kind is ZeroDivisionError)


@pytest.mark.slow
def test_a_solver_that_gives_up_says_how_to_go_on():
    import diffrax

    def fun(x):
        term, steps = diffrax.ODETerm(lambda t, y, _: -y), 0.1 / (1 + x**2)
        end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, steps, 1.0, max_steps=25)
        return end.ys[0] + (x - 3) ** 2

    with pytest.raises(Exception, match="maximum number") as caught:
        bj.minimize(fun, 0.5)
    notes = " ".join(caught.value.__notes__)
    assert "throw=False" in notes and "best point" in notes
