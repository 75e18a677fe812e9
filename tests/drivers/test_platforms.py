"""The compiled loops under an accelerator's sizes, JAX's strict modes, and Ctrl-C."""

import gc
import signal
import subprocess
import sys
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax import theory
from barycenter_jax.base import cores, pieces, sizes
from barycenter_jax.problems import rosenbrock

STARTS = np.random.default_rng(0).uniform(-1, 1, (40, 3)).astype("float32")
CLASSIC = bj.classic(nu=4, sigma=0.2, momentum=0.5)


def on_both(call, monkeypatch):
    """Its result with a CPU's sizes, and with an accelerator's."""
    usual = call()
    monkeypatch.setattr(
        sizes,
        "CPU",
        sizes.ACCELERATOR._replace(counted_samples=2**14, most_samples=2**11),
    )
    jax.clear_caches()
    try:
        return usual, call()
    finally:
        jax.clear_caches()


@pytest.mark.parametrize(
    "method", [CLASSIC, bj.adaptive()], ids=["classic", "adaptive"]
)
@pytest.mark.slow
def test_results_and_counts_do_not_depend_on_the_platforms_sizes(method, monkeypatch):
    options = {"target": 1.5, "max_evals": np.arange(40, 120, 2), "history": True}
    usual, other = on_both(
        lambda: bj.minimize_many(rosenbrock, STARTS, method=method, **options),
        monkeypatch,
    )
    assert 0 < usual.success.sum() < len(STARTS)
    assert_array_equal(usual.nfev, other.nfev)
    assert_array_equal(usual.status, other.status)
    assert_allclose(usual.history.points, other.history.points, atol=0.02)


@pytest.mark.slow
def test_a_theorem_check_does_not_depend_on_them(monkeypatch):
    usual, other = on_both(
        lambda: theory.check_descent(rosenbrock, [0.9, 0.8], sigma=0.1, samples=50_001),
        monkeypatch,
    )
    assert_allclose(
        usual.measured, other.measured, atol=1e-3 * usual.standard_error.min()
    )


def test_tiles_allow_for_the_objectives_own_memory():
    def search(starts, t):
        def fun(p, t):
            return jnp.std(jnp.cumsum(jnp.sin(p[0] * t)) - p[1] * t)

        return bj.minimize_many(
            fun, starts, args=(t,), method=bj.classic(population=8)
        ).fun

    shapes = (jax.ShapeDtypeStruct(s, "float32") for s in ((256, 2), (10**6,)))
    memory = jax.jit(search).lower(*shapes).compile().memory_analysis()
    # All at once would take 8 GiB for each array.
    assert memory.temp_size_in_bytes < 2**28


@pytest.mark.long
def test_starts_on_an_explicit_mesh():
    mesh = jax.make_mesh((jax.device_count(),), ("searches",), (AxisType.Explicit,))
    expected = bj.minimize_many(rosenbrock, STARTS, method=CLASSIC, max_evals=20)
    with jax.set_mesh(mesh):
        starts = jax.device_put(STARTS, NamedSharding(mesh, jax.P("searches")))
        found = bj.minimize_many(rosenbrock, starts, method=CLASSIC, max_evals=20)
    assert_allclose(found.x, expected.x, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_a_mesh_may_be_both_set_and_given(kind):
    def results(mesh):
        opt = bj.pseudo_gradient(mesh=mesh, value_fn=lambda w: (STARTS @ w).sum())
        options = {"method": CLASSIC, "max_evals": 20, "mesh": mesh}
        return (
            opt.update(None, opt.init(STARTS[0]), STARTS[0])[0],
            bj.minimize_many(rosenbrock, STARTS, **options).x,
        )

    mesh = jax.make_mesh((jax.device_count(),), ("devices",), (kind,))
    with jax.set_mesh(mesh):
        found = results(mesh)
    for own, expected in zip(found, results(None), strict=True):
        assert_allclose(own, expected, atol=1e-3)


@pytest.mark.long
def test_debug_nans_does_not_blame_the_search():
    opt = bj.pseudo_gradient(rank=1, value_fn=lambda w: (STARTS @ w).sum())
    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        assert bj.minimize(
            rosenbrock, STARTS[0], method=CLASSIC, history=True, target=3.0
        ).success
        weights = jnp.ones((3, 9), "float32")
        assert opt.update(None, opt.init(weights), weights)[0].any()


@pytest.mark.slow
def test_a_dropped_objective_is_freed_with_its_data():
    data = jnp.ones(3)

    def fun(x, data=data):
        return jnp.sum((x - data) ** 2)

    references = weakref.ref(fun), weakref.ref(data)
    bj.minimize_many(fun, STARTS, method=CLASSIC, max_evals=9).fun.block_until_ready()
    del fun, data
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "minimize_many(np.sum, np.zeros((512, 2)), method=bj.classic()",
        "minimize_many(np.sum, np.zeros((8, 2)), method=bj.classic(), mesh=mesh",
        "minimize(noise, np.zeros(2), stochastic=True, method=bj.adaptive(sigma=1.0)",
    ],
    ids=["batch", "mesh", "phases"],
)
def test_ctrl_c_stops_a_long_call(call):
    script = f"""
import signal, jax, numpy as np, barycenter_jax as bj
mesh = jax.sharding.Mesh(jax.devices()[:2], "devices")
noise = lambda x, key: x @ x + jax.random.normal(key)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
for budget in 2, 10**9:
    print(flush=True)
    bj.{call}, max_evals=budget)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        run.stdout.readline(), run.stdout.readline()
        time.sleep(4)
        run.send_signal(signal.SIGINT)
        try:
            # It would take hours.
            assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            run.kill()


def test_many_leaves_are_cut_rightly_by_kernels_that_are_all_alike():
    def cut(vector):
        return pieces.split(vector, [2, 3] * 30)

    vectors = np.arange(300.0, dtype="float32").reshape(2, 150)
    compiled = jax.jit(jax.vmap(cut)).lower(vectors).compile()
    expected = np.split(vectors, np.cumsum([2, 3] * 30)[:-1], axis=1)
    for found, piece in zip(compiled(vectors), expected, strict=True):
        np.testing.assert_array_equal(found, piece)
    assert " slice(" not in compiled.as_text()  # Each would have an offset of its own.


def test_many_leaves_are_joined_in_their_order():
    parts = [np.full((2, 1 + n % 3), n, "float32") for n in range(600)]
    joined = jax.jit(lambda parts: pieces.concatenate(parts))(parts)
    assert_array_equal(joined, np.concatenate(parts, axis=1))


@pytest.mark.slow
def test_a_model_of_many_leaves_is_searched_as_its_numbers_in_one_array_are():
    def search(fun, x0):
        return bj.minimize(fun, x0, method=CLASSIC, max_evals=20)

    leaves = [np.full(2, n / 30, "float32") for n in range(30)]
    many = search(lambda x: rosenbrock(jnp.concatenate(x)), leaves)
    one = search(rosenbrock, np.concatenate(leaves))
    assert_allclose(np.concatenate(many.x), one.x, atol=1e-5)


def test_only_a_call_under_no_transformation_is_direct():
    found = []

    def note(x):
        found.append(cores.is_direct(()))
        return x

    for call in note, jax.jit(note), jax.vmap(note), jax.jacfwd(note):
        call(np.ones(1))
    assert found == [True, False, False, False]


def test_without_the_cpu_as_a_device_a_call_works_or_says_what_to_set(monkeypatch):
    def missing(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", missing)
    options = {"method": bj.classic(), "target": -1.0, "max_evals": 10**9}
    assert bj.minimize_blackbox(np.sum, [0.0], **options).success
    assert bj.minimize(jnp.sum, [0.0], **options).success
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        bj.minimize(jnp.sum, [0.0], progress=True, **options)
