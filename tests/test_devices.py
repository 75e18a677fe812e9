"""Meshes and collectives."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import barycenter_jax as bj

pytestmark = pytest.mark.usefixtures("cpus")

STARTS = np.random.default_rng(0).uniform(-1, 1, (21, 7)).astype("float32")
COLLECTIVE = r"= (\S+|\(.*?\)) (?:all-[a-z-]+|collective-[a-z-]+|reduce-scatter)\("


def mesh_of(*shape):
    return jax.make_mesh(
        shape, ("a", "b")[: len(shape)], devices=jax.devices("cpu")[: np.prod(shape)]
    )


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def compiled_on(mesh, run, *arguments):
    program = jax.jit(lambda *a: run(*a, mesh=mesh)).lower(*arguments).compile()
    return program(*arguments), program.as_text()


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_optax_step_splits_its_population():
    def step(params, mesh):
        opt = bj.pseudo_gradient(population=30, value_fn=bowl, chunk_size=2, mesh=mesh)
        return opt.update(None, opt.init(params), params)[0]

    assert_allclose(step(STARTS[0], mesh_of(8)), step(STARTS[0], None), atol=1e-6)


@pytest.mark.slow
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

    mesh = jax.sharding.Mesh(jax.devices("cpu")[:8], "a")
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

    mesh = jax.sharding.Mesh(jax.devices("cpu")[:8], "a")
    mapped = jax.shard_map(share, mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    assert jax.eval_shape(mapped, STARTS[:8]).shape == (16, 7)
