"""Workers, time limits, known points and vectorized functions."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from datetime import timedelta

import chex
import distributed
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen

import barycenter_jax as bj
from barycenter_jax import Status
from barycenter_jax.methods.protocol import ASK_AND_TELL
from tests.helpers import Counted

X0, CLASSIC = [-1.2, 1], bj.classic(nu=2, sigma=0.3, momentum=0.5, population=4)

EXACT = bj.adaptive(noisy=False)


class Uneven:
    """Rosenbrock's function, which takes its time and notes who else was running."""

    def __init__(self, fails_at=None):
        self.points, self.running, self.most, self.fails_at = [], 0, 0, fails_at
        self.lock = threading.Lock()

    def __call__(self, x):
        with self.lock:
            self.points.append(x)
            number, self.running = len(self.points), self.running + 1
            self.most = max(self.most, self.running)
        time.sleep(0.002 * (1 + 7 * number % 10))
        with self.lock:
            self.running -= 1
        if number == self.fails_at:
            raise ZeroDivisionError
        return rosen(x)


def search(fun, workers=4, **options):
    with ThreadPoolExecutor(8) as pool:
        return bj.minimize_blackbox(fun, X0, workers=workers, executor=pool, **options)


@pytest.mark.parametrize("method", [None, bj.adaptive(), EXACT, CLASSIC])
@pytest.mark.long
def test_workers_stay_busy_with_distinct_points_and_keep_to_the_budget(method):
    fun = Uneven()
    result = search(fun, method=method, max_evals=150, history=True)
    assert fun.most == 4 and result.nfev == len(fun.points) == 150
    assert_array_equal(
        np.sort(result.history.values), np.sort(rosen(np.transpose(fun.points)))
    )
    assert result.fun == rosen(result.x) < 4
    # x0 is tested twice, for noise, and the next phase begins there. Unless it is said to be
    # exact, the best point is tested again after 12, 24 and 48 evaluations.
    most = 3 if method in (EXACT, CLASSIC) else 5
    assert 60 - len(np.unique(fun.points[:60], axis=0)) <= most


def test_a_slow_evaluation_holds_up_no_other():
    others, done = Counted(), threading.Event()

    def fun(x):
        if len(others.seen) >= 20 and not done.is_set() and not hasattr(fun, "slow"):
            fun.slow = True
            assert done.wait(60)
        return others(x)

    result = search(
        fun, target=1e-8, callback=lambda r: done.set() if r.fun < 1e-8 else None
    )
    assert result.success and fun.slow


@pytest.mark.slow
def test_an_error_keeps_all_that_returned_and_other_workers_go_on(tmp_path):
    fun, options = Uneven(fails_at=5), {"checkpoint": tmp_path / "run", "max_evals": 60}
    with pytest.raises(ZeroDivisionError):
        search(fun, **options)
    search(fun, workers=2, **options | {"max_evals": 30})
    result = bj.minimize_blackbox(fun, X0, **options)
    # One failed. And a lock cannot be compared, so each resumption tests the best point.
    assert result.nfev == 60 == len(fun.points) - 1 - 2
    # It was tried again.
    assert np.sum(np.all(fun.points == fun.points[4], axis=1)) == 2


def test_workers_with_constraints_and_catch():
    def fun(x):
        if x[1] > 1.1:
            raise ArithmeticError
        return x.sum(), [x @ x - 2, x[0] - 5]

    result = search(fun, constraints=True, catch=ArithmeticError, target=-1.999)
    assert result.success and result.violation == 0


def test_workers_use_up_a_discrete_space_without_a_repeat():
    fun = Uneven()
    result = search(fun, integers=True, bounds=(-2, 2))
    assert result.status == Status.CONVERGED and result.x.tolist() == [1, 1]
    assert result.nfev == len(fun.points) == len(np.unique(fun.points, axis=0)) <= 25


@pytest.mark.slow
def test_its_own_pool_takes_a_closure_and_a_dead_one_is_an_error(tmp_path):
    parent, options = os.getpid(), {"workers": 2, "checkpoint": tmp_path / "run"}
    first = bj.minimize_blackbox(
        lambda x: x @ x + (os.getpid() == parent), X0, max_evals=9, **options
    )
    assert first.fun == first.x @ first.x
    with pytest.raises(BrokenExecutor):
        bj.minimize_blackbox(lambda x: os._exit(1), X0, catch=Exception, **options)
    assert bj.minimize_blackbox(lambda x: x @ x, X0, max_evals=9, **options).nfev == 9
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_ctrl_c_leaves_no_worker_behind():
    script = """
import os, signal, time, barycenter_jax as bj
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
hang = lambda x: (os.write(1, b"%d\\n" % os.getpid()), time.sleep(99))
bj.minimize_blackbox(hang, [0.0], workers=2)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        workers = [psutil.Process(int(run.stdout.readline())) for _ in range(2)]
        run.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in run.communicate(timeout=20)[1]
    assert not psutil.wait_procs(workers, timeout=5)[1]


@pytest.mark.slow
def test_a_dask_cluster_outlives_a_killed_worker_and_one_that_always_dies_is_an_error(
    tmp_path,
):
    options = {
        "workers": 2,
        "catch": Exception,
        "checkpoint": tmp_path / "run",
        "history": True,
    }
    with distributed.Client(
        n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
    ) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill(result):
            if result.nfev == 10:
                os.kill(victim, signal.SIGKILL)

        result = bj.minimize_blackbox(
            rosen, X0, executor=client, callback=kill, max_evals=40, **options
        )
        assert result.nfev == 40 and np.isfinite(result.history.values).all()
        with pytest.raises(distributed.KilledWorker):
            bj.minimize_blackbox(lambda x: os._exit(1), X0, executor=client, **options)
        client.wait_for_workers(2)
    result = bj.minimize_blackbox(rosen, X0, max_evals=50, **options)
    assert np.isfinite(result.history.values).all()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2])
def test_a_time_limit_has_its_own_status_and_the_search_can_go_on(workers, tmp_path):
    fun, options = Uneven(), {"method": CLASSIC, "checkpoint": tmp_path / "run"}
    run = (
        search
        if workers
        else lambda fun, **options: bj.minimize_blackbox(fun, X0, **options)
    )
    assert (
        run(fun, max_evals=8, time_limit=timedelta(hours=1), **options).status
        == Status.MAX_EVALS
    )
    began, result = (
        time.monotonic(),
        run(fun, max_evals=10**6, time_limit=1.5, **options),
    )
    assert (
        result.status == Status.TIME_LIMIT and result.success and not result.converged
    )
    assert 8 < result.nfev < 2000 and time.monotonic() - began >= 1.5
    assert run(fun, max_evals=int(result.nfev) + 9, **options).nfev == result.nfev + 9


@pytest.mark.slow
def test_a_time_limit_does_not_wait_for_a_worker_that_hangs():
    result = bj.minimize_blackbox(
        lambda x: time.sleep(999), X0, method=CLASSIC, workers=1, time_limit=2
    )
    assert (result.status, result.nfev, result.success) == (Status.TIME_LIMIT, 0, False)


NEARBY = 1 + 0.05 * np.random.default_rng(0).normal(size=(50, 2))


@pytest.mark.parametrize("method", [None, bj.adaptive()])
def test_known_points_are_free_and_spare_evaluations(method):
    values = np.where(np.arange(50) % 9, rosen(NEARBY.T), np.nan)
    fun, options = Counted(), {"method": method, "target": 1e-6, "history": True}
    warm = bj.minimize_blackbox(fun, X0, known=(NEARBY, values), **options)
    assert (
        warm.success
        and warm.nfev
        == len(fun.seen)
        < 0.6 * bj.minimize_blackbox(rosen, X0, **options).nfev
    )
    assert_array_equal(warm.history.points[0], X0)


def test_the_best_known_point_counts_if_the_search_could_return_it():
    known = [[1, 1], [0.5, 0.25], [np.nan, 0], [0, 0]], [0, 0.25, -9, None]
    result = bj.minimize_blackbox(
        rosen, X0, method=CLASSIC, bounds=(-2, [0.9, 2]), known=known, target=0.3
    )
    assert (result.nfev, result.fun, result.x.tolist()) == (0, 0.25, [0.5, 0.25])


@pytest.mark.slow
def test_poor_known_points_do_not_hold_the_search():
    for points in 30 + NEARBY, 30 + NEARBY[:1], np.ones((9, 2)) * 5:
        known = points, rosen(points.T)
        assert bj.minimize_blackbox(rosen, X0, known=known, target=1e-8).success


def test_known_constraints():
    points = NEARBY - 2
    known = points, points.sum(axis=1), np.sum(points**2, axis=1) - 2
    result = bj.minimize_blackbox(
        np.sum,
        X0,
        method=CLASSIC,
        constraints=lambda x: x @ x - 2,
        known=known,
        max_evals=1,
    )
    assert result.fun == known[1][known[2] <= 0].min()


@pytest.mark.parametrize("method", [None, EXACT, CLASSIC])
def test_a_vectorized_function_gets_whole_populations(method):
    sizes = []

    def fun(x):
        sizes.append(len(x))
        return rosen(x.T), [x[:, 0] - 0.5]

    result = bj.minimize_blackbox(
        fun, X0, method=method, constraints=True, vectorized=True, max_evals=400
    )
    assert sum(sizes) == result.nfev
    # Tests of the best point for noise come singly, after 12, 24, ... 384 evaluations.
    assert sizes[:-2].count(1) <= (6 if method is None else 0)
    if method is not CLASSIC:
        assert_allclose(result.x, [0.5, 0.25], atol=1e-3)
    else:
        single = bj.minimize_blackbox(
            lambda x: (rosen(x), x[0] - 0.5),
            X0,
            method=method,
            constraints=True,
            max_evals=400,
        )
        chex.assert_trees_all_equal(result, single)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"workers": 0}, "workers must be at least 1"),
        ({"time_limit": -1}, "time_limit must be a positive"),
        ({"known": ([[0, 0]], [1, 2])}, r"known points must have shape \(2, 2\)"),
        ({"known": ([[0, 0]], [1]), "constraints": sum}, "points, values, constraints"),
        ({"vectorized": True, "workers": 2}, "neither workers"),
        ({"vectorized": True, "catch": Exception}, "leading axis of 4"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bj.minimize_blackbox(np.sum, X0, method=CLASSIC, **options)


@pytest.mark.slow
def test_a_model_that_hears_only_of_late_points_does_not_run_away(monkeypatch):
    method, queue = bj.adaptive(sigma=1.0, surrogate=True), []
    step = ASK_AND_TELL._replace(is_step=True, may_restart=False)
    monkeypatch.setattr("barycenter_jax.methods.method.ASK_AND_TELL", step)
    state = method.init(0, np.full(6, 2, "float32"))
    for _ in range(900):
        while len(queue) < 8:
            points, state = method.ask(state)
            queue.append(np.asarray(points))
        points = queue.pop(0)
        state = method.tell(
            state, points, np.linalg.norm(points * np.logspace(0, 1, 6), axis=1)
        )
    assert np.abs(method.estimate(state)).max() < 0.05
