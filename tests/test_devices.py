"""Meshes, collectives, and lowering for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import barycenter_jax as bj
from barycenter_jax.problems import rosenbrock

pytestmark = pytest.mark.skipif(jax.device_count() < 8, reason="needs eight devices")

STARTS = np.random.default_rng(0).uniform(-1, 1, (21, 7)).astype("float32")
COLLECTIVE = r"= (\S+|\(.*?\)) (?:all-[a-z-]+|collective-[a-z-]+|reduce-scatter)\("


def mesh_of(*shape):
    return jax.make_mesh(
        shape, ("a", "b")[: len(shape)], devices=jax.devices()[: np.prod(shape)]
    )


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def compiled_on(mesh, run, *arguments):
    program = jax.jit(lambda *a: run(*a, mesh=mesh)).lower(*arguments).compile()
    return program(*arguments), program.as_text()


def test_searches_split_evenly_or_not_and_exchange_nothing_in_their_loop():
    def run(x, mesh):
        return bj.minimize_many(bowl, x, method=bj.classic(), max_evals=30, mesh=mesh)

    expected = run(STARTS, None)
    for mesh in mesh_of(1), mesh_of(2):
        assert_allclose(run(STARTS, mesh).estimate, expected.estimate, atol=1e-4)
    result, text = compiled_on(mesh_of(2, 4), run, STARTS)
    assert_allclose(result.estimate, expected.estimate, atol=1e-4)
    loops, entry = text.split("\nENTRY")
    assert re.search(COLLECTIVE, entry) and not re.search(COLLECTIVE, loops)


@pytest.mark.parametrize(
    "method", [bj.classic(population=90), bj.adaptive(sigma=1.0, population=90)]
)
@pytest.mark.slow
def test_a_split_population_exchanges_only_values_and_summaries(method):
    def run(x, mesh):
        return bj.minimize(bowl, x, method=method, max_evals=400, mesh=mesh)

    result, text = compiled_on(mesh_of(8), run, STARTS[0])
    expected = run(STARTS[0], None)
    assert_allclose(
        [result.x, result.estimate], [expected.x, expected.estimate], atol=1e-3
    )
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(COLLECTIVE, text)))
    sizes = {int(np.prod([int(n) for n in shape.split(",")])) for shape in shapes}
    assert 96 in sizes and sizes <= {1, 7, 49, *range(8, 97, 8)}  # a value for each row


def test_an_optax_step_splits_its_population():
    def step(params, mesh):
        opt = bj.pseudo_gradient(population=30, value_fn=bowl, chunk_size=2, mesh=mesh)
        return opt.update(None, opt.init(params), params)[0]

    assert_allclose(step(STARTS[0], mesh_of(8)), step(STARTS[0], None), atol=1e-6)


def test_a_theorem_check_splits_its_samples():
    one, eight = (
        bj.theory.check_descent(bowl, [0, 0], samples=300_001, mesh=mesh)
        for mesh in (None, mesh_of(8))
    )
    assert_allclose(
        [eight.measured, eight.standard_error], [one.measured, one.standard_error], 1e-4
    )


def test_the_merge_in_a_users_shard_map():
    points, values = STARTS[:16], np.arange(16, dtype="float32")

    def share(points, values):
        return bj.merge_across(bj.summarize(points, values, 0.5), "a").estimate

    mesh = jax.sharding.Mesh(jax.devices()[:8], "a")
    merged = jax.shard_map(share, mesh=mesh, in_specs=P("a"), out_specs=P())
    assert_allclose(
        jax.jit(merged)(points, values),
        np.average(points, 0, np.exp(-values / 2)),
        1e-5,
    )


@pytest.mark.parametrize(
    "method", [bj.classic(population=3), bj.adaptive(), bj.adaptive(surrogate=True)]
)
@pytest.mark.slow
def test_searches_are_well_typed_in_a_users_shard_map(method):
    def share(centre):
        def step(state, _):
            points, state = method.ask(state)
            return method.tell(state, points, points.sum(axis=1)), None

        state, _ = jax.lax.scan(step, method.init(0, centre[0]), length=2)
        result = bj.minimize(
            lambda x: bowl(x - centre), np.zeros(7, "float32"), method=method
        )
        return jnp.stack([result.x, method.estimate(state)])

    mesh = jax.sharding.Mesh(jax.devices()[:8], "a")
    mapped = jax.shard_map(share, mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    assert jax.eval_shape(mapped, STARTS[:8]).shape == (16, 7)


def optax_step(opt):
    return lambda x: opt.update(None, opt.init(x[0]), x[0], value_fn=rosenbrock)


HOT_PATHS = {
    "formula": lambda x: bj.barycenter(x, x[:, 0], 1 + 1j),
    "classic": lambda x: bj.minimize_many(
        rosenbrock, x, method=bj.classic(covariance=np.eye(7))
    ),
    "adaptive": lambda x: bj.minimize(rosenbrock, x[0], bounds=(-2, 2)),
    "surrogate": lambda x: bj.minimize_many(
        rosenbrock, x, method=bj.adaptive(surrogate=True)
    ),
    "as_optax": optax_step(bj.as_optax(bj.adaptive())),
    "pseudo_gradient": optax_step(optax.chain(bj.pseudo_gradient(), optax.adam(1))),
    "descent": lambda x: bj.theory.check_descent(rosenbrock, x[0]),
    "variance": lambda x: bj.theory.check_variance(rosenbrock, x[0]),
    "interference": lambda x: bj.theory.check_interference(rosenbrock, x[0], nu=1 + 1j),
    "noise": lambda x: bj.theory.check_noise(x, x[:, 0], noise=0.1),
}


@pytest.mark.parametrize("name", HOT_PATHS)
@pytest.mark.slow
def test_hot_paths_lower_for_accelerators(name):
    with jax.enable_x64(False):
        path = jax.jit(lambda x: jax.tree.leaves(HOT_PATHS[name](x)))
        text = jax.export.export(path, platforms=["cuda", "tpu"])(STARTS).mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", text) and not re.search(
        r"[<x]f64>", text
    )
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) == sum("HIGHEST" in line for line in products)
