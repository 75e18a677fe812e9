import multiprocessing
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import chex
import jax
import numpy as np
import pytest
from distributed import Client
from scipy.optimize import rosen

import barycenter_jax as bj
from barycenter_jax.drivers.blackbox.calls import Call
from tests.helpers import Counted

X0, CLASSIC = [-1.2, 1], bj.classic(nu=2, sigma=0.3, momentum=0.5, population=4)


def test_it_works_in_float64_and_leaves_the_setting_alone():
    setting = jax.config.jax_enable_x64

    def fun(x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        assert jax.config.jax_enable_x64 == setting
        value = rosen(x)
        x[:] = np.nan
        return value

    result = bj.minimize_blackbox(fun, np.float32(X0), target=1e-20)
    assert result.success and result.fun == rosen(result.x) and result.nfev < 400
    assert jax.config.jax_enable_x64 == setting


@pytest.mark.parametrize("method", [CLASSIC, bj.classic(nu=2 + 1j, population=4)])
@pytest.mark.long
def test_it_runs_the_search_that_minimize_runs(method):
    def fun(p, key):
        return (p["a"] - 1) ** 2 + jax.random.uniform(key, dtype="float32")

    options = {
        "method": method,
        "key": 3,
        "max_evals": 23,
        "bounds": (-1, 2),
        "stochastic": True,
        "history": True,
    }
    ours, compiled = (
        run(fun, {"a": 0.0}, **options) for run in (bj.minimize_blackbox, bj.minimize)
    )
    chex.assert_trees_all_close(ours, compiled, rtol=1e-7, atol=1e-4)


def dask_executor():
    return Client(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        dashboard_address=None,
        host="127.0.0.1",
        protocol="tcp://",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        ThreadPoolExecutor,
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        dask_executor,
    ],
    ids=["threads", "processes", "dask"],
)
def test_executors_change_nothing(make):
    options = {"method": CLASSIC, "max_evals": 30, "history": True}
    with make() as pool:
        executor = pool.get_executor() if isinstance(pool, Client) else pool
        parallel = bj.minimize_blackbox(rosen, X0, executor=executor, **options)
    chex.assert_trees_all_equal(parallel, bj.minimize_blackbox(rosen, X0, **options))


def test_a_population_is_evaluated_at_once():
    barrier = threading.Barrier(4, timeout=20)
    with ThreadPoolExecutor(4) as pool:
        options = {
            "method": CLASSIC,
            "executor": pool,
            "callback": lambda so_far: so_far.nfev == 8,
        }
        result = bj.minimize_blackbox(lambda x: barrier.wait(), X0, **options)
        assert (result.status, result.nfev) == (bj.Status.STOPPED, 8)
        with pytest.warns(UserWarning, match="Pass workers="):
            bj.minimize_blackbox(rosen, X0, executor=pool, max_evals=1)


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(1)])
def test_exceptions_pass_unchanged_unless_caught(executor):
    error, options = (
        ZeroDivisionError("mine"),
        {"method": CLASSIC, "max_evals": 20, "executor": executor},
    )
    with pytest.raises(ZeroDivisionError) as caught:
        bj.minimize_blackbox(Counted(5, error), X0, catch=KeyError, **options)
    assert caught.value is error
    result = bj.minimize_blackbox(
        Counted(5, error), X0, catch=ArithmeticError, history=True, **options
    )
    assert result.nfev == 20 and np.isnan(result.history.values).sum() == 15


def test_a_vectorized_search_ends_by_itself_as_a_serial_one_does():
    found = bj.minimize_blackbox(
        lambda x: np.cosh(x - 2).sum(axis=-1), np.zeros(4), vectorized=True
    )
    assert found.status == bj.Status.CONVERGED and found.nfev < 2500


@pytest.mark.parametrize("budget", [41, 77, 150])
def test_only_two_different_points_in_a_row_share_a_key(budget):
    keys, points = [], []

    def fun(x, key):
        keys.append(jax.random.key_data(key).tobytes())
        points.append(x.tobytes())
        return np.sum(x**2)

    bj.minimize_blackbox(
        fun, np.ones(2), method=bj.adaptive(), stochastic=True, max_evals=budget
    )
    shared = [k for k in range(1, len(keys)) if keys[k] == keys[k - 1]]
    assert len(set(keys)) + len(shared) == len(keys) > 20 and len(shared) > 5
    assert all(points[k] != points[k - 1] and k - 1 not in shared for k in shared)


@pytest.mark.parametrize(
    "method, options",
    [
        (bj.classic, {"vectorized": True}),
        (bj.adaptive, {"vectorized": True, "bounds": (-99, 99)}),
        (bj.adaptive, {"integers": True, "bounds": (-99, 99), "time_limit": 1e4}),
    ],
)
@pytest.mark.long
def test_a_generation_takes_work_and_memory_in_proportion(method, options):
    """Comparisons of calls stand for the work, which must not be timed here."""

    def peak(size):
        tracemalloc.start()
        with mock.patch.object(
            Call, "__eq__", lambda *_: pytest.fail("a list was searched")
        ):
            bj.minimize_blackbox(
                lambda x: np.sum(x**2, axis=-1),
                np.full(4, 9.0),
                method=method(population=size, sigma=30),
                max_evals=2 * size + 1,
                **options,
            )
        return (tracemalloc.get_traced_memory()[1], tracemalloc.stop())[0]

    assert peak(1600) < 6 * peak(400)
