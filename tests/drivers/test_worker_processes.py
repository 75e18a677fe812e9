"""The processes that `workers` starts: what crosses back from them, and how they end."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import jax
import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

import barycenter_jax as bj

CLASSIC = bj.classic(sigma=0.5)


def search(fun, **options):
    options = {"method": CLASSIC, "workers": 2, "max_evals": 12} | options
    return bj.minimize_blackbox(fun, [0.0], history=True, **options)


def test_any_exception_crosses_back():
    class Diverged(ArithmeticError):
        def __init__(self, step, residual):
            super().__init__(f"step {step}")
            self.residual, self.solver = residual, threading.Lock()

    def fun(x):
        raise Diverged(3, 1e9)

    with pytest.raises(Diverged, match="step 3") as caught:
        search(fun)
    assert caught.value.residual == 1e9


@pytest.mark.slow
def test_it_does_so_from_a_pool_of_the_standard_library(tmp_path, monkeypatch):
    (tmp_path / "solver.py").write_text(
        "class Diverged(Exception):\n"
        "    def __init__(self, step, residual): super().__init__(step + residual)\n"
        "def fun(x): raise Diverged(1, 2)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import solver

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert search(solver.fun, executor=pool, catch=solver.Diverged).nfev == 12


@pytest.mark.long
def test_a_point_that_kills_its_worker_is_shown_and_can_be_made_a_failure(tmp_path):
    def fun(x):
        return os._exit(9) if x[0] > 0.2 else x[0] ** 2

    with pytest.raises(BrokenExecutor, match=r"x = array\(\[.*catch="):
        search(fun, checkpoint=tmp_path / "run", max_evals=99)
    found = search(fun, checkpoint=tmp_path / "run", catch=BrokenExecutor, max_evals=20)
    values, points = found.history.values, found.history.points[:, 0]
    assert found.nfev == 20 and np.isnan(values).any()
    assert_array_equal(np.isnan(values), points > 0.2)


@pytest.mark.slow
def test_they_get_the_settings_that_change_values():
    def draw(x):
        import jax

        return float(jax.random.uniform(jax.random.key(0)))

    with jax.default_prng_impl("rbg"), jax.enable_x64():
        assert search(draw, workers=1, max_evals=1).fun == draw(0)


SCRIPT = """
import os, sys, time, barycenter_jax as bj
from concurrent.futures import BrokenExecutor
folder = sys.argv[1]
def note(name, *numbers):
    with open(f"{folder}/{name}", "a") as file:
        file.write(" ".join(map(repr, numbers)) + "\\n")
def fun(x):
    note("begun", float(x[0]), os.getpid())
    time.sleep(0.03)
    return float(x[0] - 1) ** 2
bj.minimize_blackbox(
    fun, [0.0], method=bj.classic(sigma=0.5), workers=2, max_evals=10**4, history=True,
    catch=BrokenExecutor, checkpoint=f"{folder}/run",
    callback=lambda so_far: note("recorded", int(so_far.nfev)),
)
"""


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing_repeat_nothing_and_leave_nobody(tmp_path):
    random, before, best = np.random.default_rng(0), np.zeros((0, 2)), np.inf

    def lines(name):
        path = tmp_path / name
        return (
            [s.split() for s in path.read_text().splitlines()] if path.exists() else []
        )

    for _ in range(6):
        earlier, told = len(lines("begun")), len(lines("recorded"))
        with subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path]) as run:
            while len(lines("recorded")) == told and run.poll() is None:
                time.sleep(0.02)
            time.sleep(random.uniform(0, 0.2))
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(lines("begun")[-1][1]), 9)
            time.sleep(random.uniform(0.1, 0.8))
            children = psutil.Process(run.pid).children(recursive=True)
            run.kill()
        left = psutil.wait_procs(children, timeout=3)[1]
        assert all(child.status() == psutil.STATUS_ZOMBIE for child in left)

        path = tmp_path / "run"
        found = search(
            lambda x: (x[0] - 1) ** 2, checkpoint=path, catch=(), max_evals=1
        )
        history = np.c_[found.history.values, found.history.points][: found.nfev]
        assert found.nfev >= int(lines("recorded")[-1][0])
        assert_array_equal(history[: len(before)], before)
        # Two functions take turns with the file, so each is tested at its best point.
        again = {float(x) for x, _ in lines("begun")[earlier:]} & set(before[:, 1])
        assert again <= set(before[before[:, 0] == best, 1])
        assert len(set(history[:, 1])) == found.nfev
        assert found.fun == np.nanmin(history[:, 0])
        before, best = history, found.fun
    assert np.isnan(before[:, 0]).any()
