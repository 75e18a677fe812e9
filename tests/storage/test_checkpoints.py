import dataclasses
import functools
import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
import zipfile
from pathlib import Path
from unittest import mock

import chex
import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_array_equal
from scipy.optimize import rosen

import barycenter_jax as bj
from barycenter_jax.storage.fingerprints import fingerprint
from barycenter_jax.storage.journal import Journal
from tests.helpers import Counted, Interrupted

X0, CLASSIC = [-1.2, 1], bj.classic(nu=2, sigma=0.3, momentum=0.5, population=4)
FIXTURE = Path(__file__).parents[1] / "data/format-1/checkpoint-1.npz"


def run(path, fun=None, **options):
    options = {"method": CLASSIC, "max_evals": 10, "history": True} | options
    return bj.minimize_blackbox(fun or Counted(), X0, checkpoint=path, **options)


@pytest.mark.parametrize("method", [None, CLASSIC])
def test_an_interrupted_run_repeats_nothing_and_ends_the_same(method, tmp_path):
    options, whole = {"method": method, "max_evals": 31, "history": True}, Counted()
    expected = bj.minimize_blackbox(whole, X0, **options)
    options["checkpoint"] = tmp_path / "run"
    fun = Interrupted(0, 3, 4, 12, 29, 30)
    while fun.stops:
        with pytest.raises(KeyboardInterrupt):
            bj.minimize_blackbox(fun, X0, **options)
    for _ in range(2):
        chex.assert_trees_all_equal(bj.minimize_blackbox(fun, X0, **options), expected)
    assert_array_equal(fun.seen, whole.seen)
    assert bj.minimize_blackbox(fun, X0, **options | {"max_evals": 40}).nfev == 40
    assert len(fun.seen) == 40 and [p.name for p in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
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
        ({"keep": -1}, "truncated"),
    ],
)
def test_a_bad_checkpoint_is_named_and_left_alone(change, words, tmp_path):
    options = {
        "x0": X0,
        "method": CLASSIC,
        "max_evals": 6,
        "history": True,
        "checkpoint": tmp_path / "run",
    }
    bj.minimize_blackbox(rosen, **options)
    options |= change
    contents = options["checkpoint"].read_bytes()[: options.pop("keep", None)]
    options["checkpoint"].write_bytes(contents)
    with pytest.raises(ValueError, match=words):
        bj.minimize_blackbox(rosen, **options)
    assert options["checkpoint"].read_bytes() == contents


@pytest.mark.slow
def test_ctrl_c_at_any_line_neither_loses_nor_repeats_an_evaluation(tmp_path):
    """Lines of the drivers and the storage are interrupted one after another."""
    expected, lines = run(None, whole := Counted(), max_evals=6), []

    def interrupted(path, fun, stop):
        def trace(frame, event, _):
            if not any(f"_jax/{part}" in frame.f_code.co_filename for part in watched):
                return None
            if event == "line" and fun.seen:
                lines.append(frame.f_lineno)
                if len(lines) == stop:
                    raise KeyboardInterrupt
            return trace

        watched = "drivers", "storage/journal", "search/record"
        lines.clear()
        sys.settrace(trace)
        try:
            run(path, fun, max_evals=6)
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(None)

    interrupted(tmp_path / "whole", Counted(), None)
    for stop in range(1, len(lines), 11):
        interrupted(tmp_path / str(stop), fun := Counted(), stop)
        chex.assert_trees_all_equal(
            run(tmp_path / str(stop), fun, max_evals=6), expected
        )
        assert_array_equal(fun.seen, whole.seen)


@pytest.mark.slow
def test_a_killed_run_resumes_and_its_lock_dies_with_it(tmp_path):
    script = """
import os, signal, sys, time, barycenter_jax as bj
from scipy.optimize import rosen
def fun(x, calls=[]):
    calls.append(x)
    if len(calls) == 11:
        if os.fork() == 0:  # a worker that outlives the run
            time.sleep(5)
            os._exit(0)
        os.kill(os.getpid(), signal.SIGKILL)
    return rosen(x)
method = bj.classic(nu=2, sigma=0.3, momentum=0.5, population=4)
bj.minimize_blackbox(fun, [-1.2, 1], method=method, history=True, checkpoint=sys.argv[1])
"""
    killed = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script, tmp_path / "run"]
    )
    assert killed.returncode == -signal.SIGKILL
    resumed = run(tmp_path / "run", part := Counted(), max_evals=30)
    assert len(part.seen) == 20 + 1  # The new function is tested at the best point.
    chex.assert_trees_all_equal(resumed, run(None, max_evals=30))


def test_a_write_that_is_cut_short_at_any_byte_leaves_the_one_before(tmp_path):
    journal = Journal(path := tmp_path / "run")
    journal.rewrite(b"first", b"a")
    journal.append(b"second", b"bb")
    before = path.read_bytes()
    journal.append(b"third", b"ccc")
    after = path.read_bytes()
    found = {
        Journal(path).read(after[:cut] + before[cut:] + after[max(cut, len(before)) :])
        for cut in range(len(after) + 1)
    }
    assert found == {(b"second", b"abb"), (b"third", b"abbccc")}
    with pytest.raises(ValueError, match="damaged"):
        Journal(path).read(after[:-1] + b"x")


def test_a_live_file_is_refused_to_a_second_run(tmp_path):
    def second(_):
        with pytest.raises(RuntimeError, match="in use"):
            run(tmp_path / "link")
        return True

    (tmp_path / "link").symlink_to(tmp_path / "run")
    assert run(tmp_path / "run", callback=second).status == bj.Status.STOPPED
    assert run(tmp_path / "link").nfev == 10 and (tmp_path / "link").is_symlink()


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="counts bytes on Linux")
def test_late_evaluations_write_no_more_than_early_ones(tmp_path):
    written = []

    def count(_):
        written.append(int(Path("/proc/thread-self/io").read_text().split()[3]))

    run(tmp_path / "run", max_evals=400, callback=count)
    assert np.diff(written)[-20:].max() < 1.1 * np.diff(written)[:20].min()


def test_the_path_holds_when_fun_changes_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (elsewhere := tmp_path / "case").mkdir()
    run("run", lambda x: os.chdir(elsewhere) or rosen(x))
    assert not list(elsewhere.iterdir()) and run(tmp_path / "run", rosen).nfev == 10


@dataclasses.dataclass
class Settings:
    centre: object


KINDS_OF_ARGUMENT = [
    Settings,
    lambda n: f"season {n}",
    lambda n: Path(str(n)),
    lambda n: {"a", n},
    lambda n: {n: 0, "f": np.sin},
    lambda n: 2**62 + n,
    lambda n: np.array([2**62 + n]),
    lambda n: np.zeros((n, 2 // n)),
    lambda n: np.array([(n, "x")], [("t", float), ("name", "U4")]),
    lambda n: np.array([n], "datetime64[s]"),
    lambda n: pd.Series([1.0], [n]),
    lambda n: pd.DataFrame({"name": [str(n)], "y": [0.5]}),
    lambda n: np.random.default_rng(n),
    lambda n: [np.sin, np.cos, rosen][n],
    lambda n: Settings([Settings(n)]),
    lambda n: (n * np.eye(2)).dot,
    lambda n: functools.update_wrapper(functools.partial(rosen, n), rosen),
    lambda n: jax.jit(functools.partial(np.add, n)),
    lambda n: jax.tree_util.Partial(rosen, n),
    lambda n: [None, np.linalg.norm, scipy.linalg.norm][n],
    lambda n: scipy.stats.norm(n),
]


@pytest.mark.parametrize("make", KINDS_OF_ARGUMENT)
def test_arguments_of_any_type_are_told_apart(make):
    doubts = []
    assert fingerprint(make(1), doubts) == fingerprint(make(1)) != fingerprint(make(2))
    assert not doubts


def test_what_only_use_has_changed_is_still_the_same():
    first = fingerprint(models := (scipy.stats.norm(1, 2), scipy.stats.Normal(mu=1)))
    models[0].rvs(), models[1].mean(), models[1].support()
    assert fingerprint(models) == first


def test_a_schedule_is_known_by_its_values(tmp_path):
    def with_sigma(last):
        method = bj.classic(sigma=optax.linear_schedule(1.0, last, 500))
        return run(tmp_path / "run", method=method)

    chex.assert_trees_all_equal(with_sigma(0.1), with_sigma(0.1))
    with pytest.raises(ValueError, match="method's schedule"):
        with_sigma(0.2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_what_has_no_fingerprint_is_told_apart_by_one_evaluation(tmp_path):
    def search(centre, calls, number=1):
        def fun(x, model, _):
            calls.append(x)
            return rosen(model(x))

        args = lambda x: x - centre, [threading.Lock(), number]
        return run(tmp_path / "run", fun, args=args)

    first, contents = search(0, []), (tmp_path / "run").read_bytes()
    chex.assert_trees_all_equal(search(0, calls := []), first)
    assert_array_equal(calls, [first.x])
    with pytest.raises(ValueError, match="another function"):
        search(0.5, [])
    with pytest.raises(ValueError, match="args differs"):
        search(0, [], number=2)
    assert (tmp_path / "run").read_bytes() == contents


@pytest.mark.parametrize("method", [None, CLASSIC])
@pytest.mark.long
def test_under_noise_the_change_must_stand_clear_of_the_scatter(method, tmp_path):
    def search(level, budget):
        random = np.random.default_rng(budget)

        def fun(x, _):
            return level + x @ x + 0.1 * random.normal()

        return run(
            tmp_path / "run",
            fun,
            args=(threading.Lock(),),
            method=method,
            max_evals=budget,
        )

    search(0, 60)
    assert search(0, 80).nfev == 80
    with pytest.raises(ValueError, match="another function"):
        search(5, 90)


SHIFT = 1


def shifted(x):
    return rosen(x - SHIFT)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: [lambda x: rosen(x), lambda x: rosen(x) + 1][n - 1],
        lambda n: lambda x: rosen(x - n),
        lambda n: lambda x, shift=n: rosen(x - shift),
        lambda n: functools.partial(lambda shift, x: rosen(x - shift), n),
        lambda n: scipy.stats.multivariate_normal([n, 0]).logpdf,
        lambda n: jax.jit(lambda x: (x - n) @ x),
        lambda n: globals().update(SHIFT=n) or (lambda x: shifted(x)),
    ],
)
def test_a_changed_fun_is_refused_however_often_it_is_tried(make, tmp_path):
    first, contents = run(tmp_path / "run", make(1)), (tmp_path / "run").read_bytes()
    for _ in range(2):
        with pytest.raises(ValueError, match="another function"):
            run(tmp_path / "run", make(2))
    assert (tmp_path / "run").read_bytes() == contents
    chex.assert_trees_all_equal(run(tmp_path / "run", make(1)), first)


def test_a_fun_that_was_edited_to_no_effect_costs_one_evaluation(tmp_path):
    run(tmp_path / "run", rosen)
    assert run(tmp_path / "run", part := Counted()).nfev == 10 and len(part.seen) == 1
    assert run(tmp_path / "run", part := Counted()).nfev == 10 and not part.seen


@pytest.mark.slow
def test_a_state_that_grows_is_seldom_written_anew(tmp_path):
    with mock.patch.object(os, "replace", wraps=os.replace) as rewrite:
        bj.minimize_blackbox(
            lambda x: np.cosh(x).sum(),
            np.ones(5),
            method=bj.adaptive(restarts=0),
            errors="nll",
            checkpoint=tmp_path / "c",
        )
    assert 1 <= rewrite.call_count <= 4


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_inside_the_archive_stays_an_interrupt(tmp_path):
    state = bj.classic().init(0, [1.0])
    interrupt = mock.patch.object(
        zipfile._ZipWriteFile, "close", side_effect=KeyboardInterrupt
    )
    with interrupt, pytest.raises(KeyboardInterrupt):
        bj.save(tmp_path / "s", state)
    gc.collect()
