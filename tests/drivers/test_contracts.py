"""What JAX and Python lead a user to expect of a call, on both runners."""

import gc
import subprocess
import sys
import time
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from numpy.testing import assert_allclose

import barycenter_jax as bj

HOST = {"method": bj.adaptive(restarts=0), "max_evals": 120}
TRACED = {"method": bj.classic(nu=5, sigma=0.5), "max_evals": 300}
each_runner = pytest.mark.parametrize("options", [HOST, TRACED], ids=["host", "traced"])
READINGS = np.linspace(0, 2, 16, dtype="float32")


def spread(x, readings):
    return jnp.mean((x - readings) ** 2)


def mesh_of(*numbers):
    return Mesh(np.array(jax.devices("cpu"))[list(numbers)], "devices")


@pytest.mark.slow
@each_runner
def test_data_may_be_sharded_or_on_another_device(options, cpus):
    sharded = jax.device_put(
        READINGS, NamedSharding(mesh_of(1, 2, 3, 4), jax.P("devices"))
    )
    assert_allclose(
        bj.minimize(spread, 0.0, args=(sharded,), **options).x, 1, atol=0.05
    )
    elsewhere = jax.device_put(READINGS, device := jax.devices("cpu")[3])
    x0 = np.float32(0)
    assert bj.minimize(spread, x0, args=(elsewhere,), **options).x.devices() == {device}
    assert not bj.minimize(spread, x0, args=(READINGS,), **options).x.committed


@each_runner
def test_data_from_numpy_and_from_jax_share_a_program(options, compiled):
    readings = jax.device_put(READINGS)
    bj.minimize(spread, 0.0, args=(READINGS,), **options)
    compiled.clear()
    bj.minimize(spread, 0.0, args=(readings,), **options)
    assert not compiled


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.set_mesh(mesh_of(0, 1)),
        lambda: jax.set_mesh(mesh_of(4, 5)),
        jax.disable_jit,
    ],
    ids=["one mesh", "another", "no jit"],
)
@pytest.mark.long
def test_a_call_works_in_jaxs_contexts(setting, tmp_path, cpus):
    with setting():
        found = bj.minimize(spread, 0.0, args=(READINGS,), **HOST)
        boxed = bj.minimize_blackbox(
            np.square, 1.0, checkpoint=tmp_path / "run", max_evals=20
        )
    assert_allclose([found.x, boxed.x], [1, 0], atol=1e-3)


@each_runner
@pytest.mark.long
def test_fun_follows_a_change_of_the_random_settings(options):
    def fun(x):
        return (x - jax.random.uniform(jax.random.key(7), (3,), "float32")[2]) ** 2

    for is_partitionable in True, False:
        with jax.threefry_partitionable(is_partitionable):
            found = bj.minimize(fun, 0.0, **options)
            assert_allclose(found.fun, fun(found.x), atol=1e-7)


def test_workers_follow_the_random_settings():
    def fun(x):
        return float(jax.random.uniform(jax.random.key(7), (3,), "float32")[2])

    with jax.threefry_partitionable(False):
        assert bj.minimize_blackbox(fun, 0.0, workers=1, max_evals=1).fun == fun(0)


@each_runner
@pytest.mark.long
def test_a_jitted_function_is_seen_through(options):
    """Its data are checked for 32 bits, and freed with it."""
    stamps, data = 3e9 + 7 * np.arange(30.0), jnp.ones(3)

    def drift(rate, data=data):
        elapsed = jax.jit(lambda: jnp.asarray(stamps) - 3e9)()
        return jnp.sum((rate * elapsed - 7 * np.arange(30.0)) ** 2) + data.sum()

    fun, reference = jax.jit(drift), weakref.ref(data)
    if not jax.config.jax_enable_x64:
        with pytest.raises(ValueError, match="Pass them in args"):
            bj.minimize(fun, 0.5, **options)
    del fun, drift, data
    gc.collect()
    assert reference() is None


@each_runner
def test_nan_in_data_that_fun_masks_is_no_fault_under_debug_nans(options):
    rows = jnp.array([[2.0, np.nan], [1.0, 3.0]])

    def fun(x, row):
        return jnp.sum((x - jnp.nan_to_num(row)) ** 2, where=row == row)

    with jax.debug_nans(True):
        found = bj.minimize_many(fun, np.ones(2), args=(rows,), in_axes=0, **options)
    assert_allclose(found.x, 2, atol=0.05)


@each_runner
def test_fun_reads_a_ref_as_it_stands_at_each_call(options):
    centre = jax.new_ref(jnp.zeros((), "float32"))

    def fun(x):
        return (x - centre[...]) ** 2

    for value in np.float32([1, -1]):
        centre[...] = value
        assert_allclose(bj.minimize(fun, 0.0, **options).x, value, atol=0.05)


def test_a_callback_that_cannot_be_mapped_works_on_the_host_and_is_explained_elsewhere():
    def fun(x):
        return jax.pure_callback(
            lambda x: (x - 2) ** 2, jax.ShapeDtypeStruct((), x.dtype), x
        )

    assert_allclose(bj.minimize(fun, 0.0, **HOST).x, 2, atol=1e-3)
    with pytest.raises(NotImplementedError, match="minimize_blackbox"):
        bj.minimize(fun, 0.0, method=bj.classic(population=4))


def test_numpys_warnings_are_silenced_for_the_search_and_not_for_fun():
    with np.errstate(all="raise"):
        assert bj.minimize(spread, 0.0, args=(READINGS,), errors="chi2").converged
        assert bj.minimize_blackbox(
            lambda x: 1 + x**2, 1.0, errors="chi2", max_evals=400
        ).converged
        with pytest.raises(FloatingPointError):
            bj.minimize_blackbox(lambda x: 1 / x, 0.0)


def test_a_time_limit_may_be_longer_than_a_lock_can_wait():
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "workers": 2, "time_limit": 1e12, "max_evals": 6}
        assert (
            bj.minimize_blackbox(lambda x: time.sleep(0.01) or x, 0.0, **options).nfev
            == 6
        )


def printed_by(script):
    command = [
        sys.executable,
        "-c",
        "import jax, numpy as np, barycenter_jax as bj\n" + script,
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=100).stdout


@pytest.mark.slow
def test_a_thread_may_search_after_the_main_one_has_ended():
    script = """
import threading
def search():
    threading.main_thread().join()
    print(bj.minimize_many(abs, np.ones(300), method=bj.classic(), max_evals=4).nfev.sum())
    print(bj.minimize(abs, 1.0, max_evals=4).nfev)
    print(bj.minimize_blackbox(abs, 1.0, max_evals=4).nfev)
threading.Thread(target=search).start()
"""
    assert printed_by(script).split() == ["1200", "4", "4"]


@pytest.mark.slow
def test_ctrl_c_ends_a_process_whose_function_loops_for_a_traced_time():
    script = """
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
slow = lambda x, turns: jax.lax.fori_loop(0, turns, lambda _, y: jax.numpy.cos(y), x)
for turns in 1, 10**6:
    try:
        bj.minimize(slow, 1.0, args=(turns,), method=bj.classic(), max_evals=10**5)
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    except KeyboardInterrupt:
        print("stopped")
"""
    assert printed_by(script) == "stopped\n"  # To its end it would take many minutes.


@pytest.mark.slow
def test_large_shared_data_are_not_copied():
    script = """
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) >> 10
data = jax.numpy.ones(2**27).block_until_ready()
before = peak()
bj.minimize_many(lambda x, d: (x - d[5]) ** 2, np.zeros(3), args=(data,), max_evals=30)
print(peak() - before)
"""
    assert int(printed_by(script)) < 400  # MiB, where the data have 512


def test_fun_is_read_again_wherever_it_keeps_a_setting():
    class Base:
        centre = 1.0

    class Model(Base):
        pass

    package = types.ModuleType("package")
    package.inner = types.ModuleType("inner")
    package.inner.shift = 0.0

    def fun(x):
        return (x - Model.centre - package.inner.shift - getattr(fun, "more", 0)) ** 2

    answers = [bj.minimize(fun, 0.0, **HOST).x]
    for holder, name in (Base, "centre"), (package.inner, "shift"), (fun, "more"):
        setattr(holder, name, 2.0)
        answers.append(bj.minimize(fun, 0.0, **HOST).x)
    assert_allclose(answers, [1, 2, 4, 6], atol=1e-2)


def test_a_state_keeps_its_own_fixed_leaves_and_hands_out_jax_arrays():
    mask, method = np.array([True, False]), bj.adaptive()
    state = method.init(0, {"w": np.zeros(2), "mask": mask})
    mask[:] = False
    for x in method.estimate(state), method.ask(state)[0]:
        assert isinstance(x["mask"], jax.Array) and x["mask"].tolist() == [True, False]


def test_numpy_set_to_raise_holds_for_the_users_functions_alone():
    def tiny(x):
        assert np.geterr()["under"] == "raise"
        return 1e-305 * float(x[0] - 1) ** 2

    with np.errstate(all="raise"):
        found = bj.minimize_blackbox(
            tiny,
            [0.0],
            max_evals=200,
            errors="nll",
            history=True,
            callback=lambda _: tiny([1]),
        )
        assert found.nfev > 20 and "fun" in repr(found)
        assert bj.minimize(lambda x: 1e-30 * (x - 1) ** 2, 1e-30, **HOST).nfev > 20
