import multiprocessing
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen

import barycenter_jax as bj

X0, CLASSIC = [-1.2, 1], bj.classic(nu=2, sigma=0.3, momentum=0.5, population=4)
FIXTURE = Path(__file__).parents[1] / "data/format-1" / "checkpoint-1.npz"


class Counted:
    def __init__(self, fail_at=None, error=None):
        self.seen, self.fail_at, self.error = [], fail_at, error or KeyboardInterrupt()

    def __call__(self, x):
        if len(self.seen) == self.fail_at:
            raise self.error
        self.seen.append(x.copy())
        return rosen(x)


def assert_same(a, b):
    jax.tree.map(assert_array_equal, a, b)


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
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-4), ours, compiled)


def dask_executor():
    return Client(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        dashboard_address=None,
        host="127.0.0.1",
        protocol="tcp://",
    )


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
    assert_same(parallel, bj.minimize_blackbox(rosen, X0, **options))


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
        with pytest.warns(UserWarning, match="population"):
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


@pytest.mark.parametrize("method", [None, CLASSIC])
def test_an_interrupted_run_repeats_nothing_and_ends_the_same(method, tmp_path):
    options, whole = {"method": method, "max_evals": 31, "history": True}, Counted()
    expected, seen = bj.minimize_blackbox(whole, X0, **options), []
    options["checkpoint"] = tmp_path / "run"
    for fail_at in 0, 3, 1, 8, 17, 1:
        with pytest.raises(KeyboardInterrupt):
            bj.minimize_blackbox(part := Counted(fail_at), X0, **options)
        seen += part.seen
    for _ in range(2):
        assert_same(bj.minimize_blackbox(part := Counted(), X0, **options), expected)
        seen += part.seen
    assert_array_equal(seen, whole.seen)
    longer = bj.minimize_blackbox(part := Counted(), X0, **options | {"max_evals": 40})
    assert longer.nfev == 40
    assert len(part.seen) == 9 and [p.name for p in tmp_path.iterdir()] == ["run"]


def test_a_run_killed_while_it_writes_resumes(tmp_path):
    script = """
import os, signal, sys, barycenter_jax as bj
from scipy.optimize import rosen
def sync(handle, writes=[]):
    writes.append(handle)
    if len(writes) == 12:
        os.ftruncate(handle, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = sync
method = bj.classic(nu=2, sigma=0.3, momentum=0.5, population=4)
bj.minimize_blackbox(rosen, [-1.2, 1], method=method, max_evals=30, checkpoint=sys.argv[1])
"""
    assert (
        subprocess.run([sys.executable, "-c", script, tmp_path / "run"]).returncode
        == -signal.SIGKILL
    )
    options = {"method": CLASSIC, "max_evals": 30}
    resumed = bj.minimize_blackbox(
        part := Counted(), X0, checkpoint=tmp_path / "run", **options
    )
    assert len(part.seen) == 20
    assert_same(resumed, bj.minimize_blackbox(rosen, X0, **options))


def test_format_1_still_opens(tmp_path):
    """The file holds 40 evaluations of `minimize_blackbox(rosen, X0, history=True)`."""
    path = shutil.copy(FIXTURE, tmp_path)
    result = bj.minimize_blackbox(
        part := Counted(), X0, history=True, target=1e-12, checkpoint=path
    )
    assert result.success and result.nfev == 40 + len(part.seen)
    assert_array_equal(result.history.values[:39], np.load(FIXTURE)["history"][:39, 0])


@pytest.mark.parametrize(
    "change, words",
    [
        ({"x0": [0, 0]}, "x0 differs"),
        ({"x0": [0, 0, 0]}, "shape of x0"),
        ({"key": 1}, "key"),
        ({"args": (2,)}, "args"),
        ({"bounds": (-5, 5)}, "bounds"),
        ({"method": bj.classic(nu=3, population=4)}, "method"),
        ({"keep": 0}, "truncated"),
        ({"keep": 2000}, "truncated"),
    ],
)
def test_a_bad_checkpoint_is_named_and_left_alone(change, words, tmp_path):
    options = {
        "x0": X0,
        "method": CLASSIC,
        "max_evals": 6,
        "checkpoint": tmp_path / "run",
    }
    bj.minimize_blackbox(rosen, **options)
    options |= change
    contents = options["checkpoint"].read_bytes()[: options.pop("keep", None)]
    options["checkpoint"].write_bytes(contents)
    with pytest.raises(ValueError, match=words):
        bj.minimize_blackbox(rosen, **options)
    assert options["checkpoint"].read_bytes() == contents
