"""Low-rank curiosity against the formed matrices, and against a smoothed gradient."""

import re

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax import lax
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import barycenter_jax as bj
from barycenter_jax.base.closures import Closure
from barycenter_jax.transforms.low_rank.plan import Plan

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)


def normal(*shape):
    return jnp.asarray(RANDOM.normal(size=shape) / 2, "float32")


X, IMAGES, IDS = normal(5, 12), normal(2, 6, 6, 12), jnp.array([[3, 0], [11, 3]])
MATRIX, STACK, KERNEL = (12, 12), (3, 12, 12), (3, 3, 12, 12)


@jax.custom_vjp
def reverse_rule(x, w):
    return x @ w


reverse_rule.defvjp(lambda x, w: (x @ w, None), lambda _, g: (g, g))
forward_rule = jax.custom_jvp(lambda x, w: x @ w)
forward_rule.defjvps(lambda t, *_: t, None)


def convolve(w, layout="HWIO", strides=(1, 1), **options):
    numbers = "NHWC", layout, "NHWC"
    return lax.conv_general_dilated(
        IMAGES, w, strides, [(1, 1), (2, 0)], dimension_numbers=numbers, **options
    )


def layer(x, w):
    return jnp.tanh(x @ w)


LAZY = {
    "right": (MATRIX, lambda w: X @ w),
    "left": (MATRIX, lambda w: w @ X.T),
    "vector": (MATRIX, lambda w: jax.vmap(lambda x: w @ x)(X)),
    "einsum": ((12, 3, 4), lambda w: jnp.einsum("nd,dhk->hnk", X, w)),
    "batched": (STACK, lambda w: jnp.einsum("lnd,lde->nle", jnp.stack([X, -X, X]), w)),
    "transpose": ((8, 12), lambda w: X @ w.T),
    "cast": (MATRIX, lambda w: X @ w.astype(jnp.float16).astype(jnp.float32)),
    "scaled": (MATRIX, lambda w: X @ (-w * 3 / jnp.arange(1.0, 13, dtype="float32"))),
    "heads": (MATRIX, lambda w: jnp.einsum("nd,dhk->nhk", X, w.reshape(12, 3, 4))),
    "merged heads": ((2, 6, 3), lambda w: X @ w.reshape(12, 3)),
    "split": (MATRIX, lambda w: X @ jnp.split(w, 3, axis=1)[1]),
    "slices": (STACK, lambda w: X @ w[1] + X @ w[IDS[0, 1], :, ::-1]),
    "embedding": (MATRIX, lambda w: w[IDS]),
    "fill": (MATRIX, lambda w: jnp.take(w, IDS + 2, axis=1, fill_value=7)),
    "tied": (MATRIX, lambda w: jnp.tanh(w[IDS]) @ w.T),
    "experts": (STACK, lambda w: jnp.einsum("nd,nde->ne", X, w[jnp.arange(5) % 3])),
    "convolution": (KERNEL, lambda w: convolve(w, strides=(2, 1), rhs_dilation=(1, 2))),
    "few channels": ((3, 3, 12, 2), convolve),
    "channels first": ((8, 12, 3, 3), lambda w: convolve(w, "OIHW")),
    "grouped": ((3, 3, 4, 6), lambda w: convolve(w, feature_group_count=3)),
    "depthwise": ((3, 3, 1, 12), lambda w: convolve(w, feature_group_count=12)),
    "transposed": (
        KERNEL,
        lambda w: lax.conv_transpose(IMAGES, w, (2, 2), "SAME", transpose_kernel=True),
    ),
    "jit and remat": (MATRIX, lambda w: jax.jit(jax.checkpoint(layer))(X, w)),
    "custom rules": (MATRIX, lambda w: reverse_rule(forward_rule(X, w), w)),
    "scan": (
        STACK,
        lambda w: lax.scan(lambda x, w: (layer(x, w), x), X, w, reverse=True)[1],
    ),
    "recurrent": (
        MATRIX,
        lambda w: lax.scan(
            lambda c, x: ((layer(c[0] + x, c[1]), c[1]), None), (X[0], w), X
        )[0][0],
    ),
    "while": (
        MATRIX,
        lambda w: lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, layer(c[1], w)), (0, X)
        )[1],
    ),
    "cond": (MATRIX, lambda w: lax.cond((X @ w).sum() > 0, layer, jnp.matmul, X, w)),
}
FORMED = {
    "sign": (MATRIX, lambda w: X @ jnp.sign(w)),
    "reshape": (MATRIX, lambda w: X.ravel()[:9] @ w.reshape(9, 16)),
    "dot_general with another parameter": (MATRIX, lambda w: w @ w),
    "convert_element_type": (MATRIX, lambda w: X @ (4 * w).astype(int)),
    "scan's carry": (
        MATRIX,
        lambda w: lax.scan(lambda w, _: (w.T / 2, X @ w), w, length=2)[1],
    ),
}


def scalar(function):
    return lambda params: jnp.sum(jnp.sin(function(params) + 0.3))


def check_against_formed(loss, params, rank=1, sigma=0.2, tolerance=2e-4):
    """The lazy loss must be that of matrices which are formed here, in NumPy."""
    free, structure = jax.tree.flatten(params)
    closure = Closure.of(lambda free: loss(structure.unflatten(free)), free)
    sigmas = [jnp.asarray(sigma)] * len(free)
    plan = Plan.of(closure, free, sigmas, rank)
    draws = normal(plan.draws) * 2
    formed = []
    for x, (leaf, own) in zip(free, plan.dealt(np.asarray(draws)), strict=True):
        if leaf.cut:
            terms, rows = own.reshape(rank, -1), np.prod(x.shape[: leaf.cut])
            own = terms[:, :rows].T @ terms[:, rows:] / rank**0.5
        formed.append(x + (sigma * own.reshape(x.shape)).astype(x.dtype))
    lazy = jax.jit(plan.value)(closure, free, sigmas, draws)
    expected, still = (jax.jit(closure)(x) for x in (formed, free))
    assert (
        abs(lazy - expected) < tolerance * (10 + abs(expected)) < abs(still - expected)
    )


@pytest.mark.parametrize("name", LAZY)
def test_an_operation_stays_lazy_and_right(name):
    shape, function = LAZY[name]
    assert bj.formed_leaves(scalar(function), normal(*shape)) == {}
    tolerance = 1e-3 if name == "cast" else 1e-4
    check_against_formed(
        scalar(function), normal(*shape), 1 + len(name) % 2, 0.2, tolerance
    )


@pytest.mark.parametrize("cause", FORMED)
def test_any_other_use_is_formed_named_and_right(cause):
    shape, function = FORMED[cause]
    (reason,) = bj.formed_leaves(scalar(function), normal(*shape)).values()
    assert reason.startswith(f"{cause} needs")
    check_against_formed(scalar(function), normal(*shape), rank=2)


@pytest.mark.parametrize("shape", [(12,), (12, 1), MATRIX])
def test_a_sigma_for_each_entry(shape):
    sigma = 0.1 + np.abs(normal(*shape))
    check_against_formed(scalar(LAZY["tied"][1]), normal(*MATRIX), sigma=sigma)


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x += nn.MultiHeadDotProductAttention(3)(nn.LayerNorm()(x))
        return x + nn.Dense(12)(nn.gelu(nn.Conv(16, (3,))(x))), None


class Linen(nn.Module):
    @nn.compact
    def __call__(self, ids):
        embed = nn.Embed(20, 12)
        stack = nn.scan(
            nn.remat(Block), {"params": 0}, split_rngs={"params": True}, length=2
        )
        return embed.attend(stack()(embed(ids), None)[0])


def linen():
    return jax.jit(Linen().init)(jax.random.key(0), IDS), lambda p: Linen().apply(
        p, IDS
    )


def flax_nnx():
    rngs = nnx.Rngs(0)
    graph, params = nnx.split(
        nnx.Sequential(
            nnx.Embed(20, 12, rngs=rngs),
            nnx.MultiHeadAttention(3, 12, decode=False, rngs=rngs),
            nnx.Conv(12, 8, (2,), rngs=rngs),
            nnx.Linear(8, 8, rngs=rngs),
        )
    )
    return params, lambda p: nnx.merge(graph, p)(IDS)


def equinox():
    key = jax.random.key(0)
    model = (
        eqx.nn.Embedding(20, 12, key=key),
        eqx.nn.MultiheadAttention(3, 12, key=key),
        eqx.nn.Conv1d(12, 8, 2, key=key),
        eqx.nn.MLP(8, 8, 8, 1, key=key),
    )
    params, rest = eqx.partition(model, eqx.is_array)

    def apply(params):
        embed, attend, convolve, mlp = eqx.combine(params, rest)
        x = jax.vmap(embed)(IDS.ravel())
        return jax.vmap(mlp)(convolve(attend(x, x, x).T).T)

    return params, apply


@pytest.mark.parametrize("library", [linen, flax_nnx, equinox])
def test_models_need_no_change(library):
    params, apply = library()
    assert all("bias" in path for path in bj.formed_leaves(scalar(apply), params))
    check_against_formed(scalar(apply), params)


@pytest.mark.parametrize(("rank", "chunk_size"), [(1, None), (2, 100)])
def test_the_mean_direction_is_the_smoothed_gradient(rank, chunk_size):
    """Smoothing leaves a quadratic's gradient as it is."""
    target, sigma, nu, repeats = normal(5, 6), 0.01, 0.5, 100
    params = {"w": normal(12, 6), "b": normal(6)}

    def loss(p):
        return jnp.sum((X @ p["w"] + p["b"] - target) ** 2) / 2

    def direction(key):
        opt = bj.pseudo_gradient(
            sigma=sigma,
            nu=nu,
            population=501,
            rank=rank,
            key=key,
            chunk_size=chunk_size,
        )
        return opt.update(None, opt.init(params), params, value_fn=loss)[0]

    found = jax.vmap(direction)(jax.random.split(jax.random.key(0), repeats))
    for name, gradient in jax.grad(loss)(params).items():
        error = found[name].std(axis=0) / repeats**0.5
        miss = (found[name].mean(axis=0) - nu * sigma**2 * gradient) / error
        wrong = (found[name].mean(axis=0) - 2**0.5 * nu * sigma**2 * gradient) / error
        assert abs(miss).max() < 4 < 8 < abs(wrong).max()


def two_layers(params, explicit=False):
    whole = {"out_sharding": jax.P()} if explicit else {}
    rows = params["table"].at[IDS.ravel()].get(**whole)
    hidden = jnp.tanh(rows @ params["first"] + params["bias"])
    return jnp.mean((jnp.dot(hidden, params["second"], **whole) - 1) ** 2)


LAYERS = {
    "table": normal(32, 64),
    "first": normal(64, 128) / 8,
    "bias": normal(128),
    "second": normal(128, 48) / 8,
}
SPECS = {
    "table": jax.P("model"),
    "first": jax.P(None, "model"),
    "bias": jax.P("model"),
    "second": jax.P("model"),
}


def collectives(opt, params, loss):
    """The update, and the shapes of what its devices gather."""
    step = jax.jit(lambda state, p: opt.update(None, state, p, value_fn=loss)[0])
    state = opt.init(params)
    text = step.lower(state, params).compile().as_text()
    kinds = "all-gather|all-reduce|all-to-all|collective-permute"
    return step(state, params), re.findall(rf"= (.*?) ({kinds})\(", text)


def test_a_split_population_exchanges_only_losses(cpus):
    mesh = jax.make_mesh((8,), ("population",), (AxisType.Auto,), devices=cpus)
    found, sent = collectives(bj.pseudo_gradient(rank=1, mesh=mesh), LAYERS, two_layers)
    expected, _ = collectives(bj.pseudo_gradient(rank=1), LAYERS, two_layers)
    assert sent == [("f32[64]{0}", "all-gather")]
    chex.assert_trees_all_close(found, expected, rtol=1e-7, atol=1e-5)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("split", [False, True])
def test_sharded_parameters_are_never_gathered(kind, split, cpus):
    mesh = jax.make_mesh((2, 4), ("population", "model"), (kind, kind), devices=cpus)
    params = {
        k: jax.device_put(x, NamedSharding(mesh, SPECS[k])) for k, x in LAYERS.items()
    }
    expected, _ = collectives(
        bj.pseudo_gradient(rank=1, population=10), LAYERS, two_layers
    )
    with jax.set_mesh(mesh):
        opt = bj.pseudo_gradient(rank=1, population=10, mesh=mesh if split else None)
        found, sent = collectives(
            opt, params, lambda p: two_layers(p, kind == AxisType.Explicit)
        )
    for name, x in params.items():
        assert found[name].sharding.is_equivalent_to(x.sharding, x.ndim)
        assert_allclose(found[name], expected[name], atol=1e-5)
        shape = ",".join(map(str, x.shape))
        assert not any(f"[{shape}]" in moved for moved, _ in sent)


def test_it_trains_in_bfloat16():
    params = jax.tree.map(lambda x: x.astype(jnp.bfloat16), LAYERS)
    opt = optax.chain(bj.pseudo_gradient(rank=1, sigma=0.03), optax.sgd(2.0))

    def step(carry, _):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=two_layers)
        return (optax.apply_updates(carry[0], updates), state), None

    (trained, _), _ = lax.scan(step, (params, opt.init(params)), length=60)
    assert two_layers(trained) < two_layers(params) / 3


def test_memory_stays_near_that_of_the_parameters():
    params = [jax.ShapeDtypeStruct((4096, 4096), "float32")] * 3
    opt = bj.pseudo_gradient(rank=1, population=256, chunk_size=16)

    def loss(params):
        return jnp.sum(
            jnp.tanh(jnp.ones((16, 4096), "float32") @ params[0])
            @ params[1]
            @ params[2]
        )

    step = jax.jit(lambda state, p: opt.update(None, state, p, value_fn=loss))
    memory = (
        step.lower(jax.eval_shape(opt.init, params), params).compile().memory_analysis()
    )
    assert memory.temp_size_in_bytes < 1.5 * memory.argument_size_in_bytes


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("chunk_size", [None, 1, 5])
def test_an_update_outside_jit_compiles_once(rank, chunk_size, no_compiles):
    opt = bj.pseudo_gradient(rank=rank, population=16, chunk_size=chunk_size)

    def loss(params, batch):
        return jax.nn.relu(
            lax.scan(lambda x, w: (layer(x, w), None), batch, params)[0]
        ).sum()

    params, other = normal(*STACK), 2 * X
    _, state = opt.update(None, opt.init(params), params, value_fn=loss, batch=X)
    with no_compiles():
        opt.update(None, state, params, value_fn=loss, batch=other)


@pytest.mark.parametrize("rank", [0, 1.5])
def test_a_bad_rank_is_named(rank):
    with pytest.raises((TypeError, ValueError), match="rank must be"):
        bj.pseudo_gradient(rank=rank)


def test_a_branch_that_is_not_taken_has_no_effect():
    calls = []

    def loss(w):
        lax.cond(
            IDS.sum() < 0,
            lambda: jax.debug.callback(calls.append, (X @ w).sum()),
            lambda: None,
        )
        return (X @ w).sum()

    opt, w = bj.pseudo_gradient(value_fn=loss, rank=1, population=2), normal(*MATRIX)
    jax.block_until_ready(opt.update(None, opt.init(w), w))
    jax.effects_barrier()
    assert not calls


def test_only_the_branch_that_is_taken_changes_a_reference():
    def loss(w):
        total = jax.new_ref(jnp.zeros((), "float32"))

        def add(factor):
            total[...] += factor * (X @ w).sum()

        lax.cond(IDS.sum() < 0, lambda: add(-5), lambda: add(1))
        return total[...]

    def direction(fun):
        opt, w = bj.pseudo_gradient(value_fn=fun, rank=1), jnp.zeros(MATRIX, "float32")
        return opt.update(None, opt.init(w), w)[0]

    assert_allclose(direction(loss), direction(lambda w: (X @ w).sum()), atol=1e-5)


def test_layers_stay_lazy_through_a_python_loop_at_the_precision_asked_for():
    def loss(stack):
        x = X
        for layer in stack:
            x = jnp.matmul(x, layer, precision="highest")
        return x.sum()

    stack = normal(*STACK)
    assert not bj.formed_leaves(loss, stack)
    closure = Closure.of(lambda free: loss(*free), [stack])
    plan = Plan.of(closure, [stack], [1.0], 1)
    normals = normal(plan.draws)
    text = str(jax.make_jaxpr(plan.value)(closure, [stack], [1.0], normals))
    assert text.count("dot_general") == text.count("precision=(Precision.HIGHEST") > 3
    formed = plan.leaves[0].perturbed(0, stack, normals, 1.0).formed()
    assert_allclose(plan.value(closure, [stack], [1.0], normals), loss(formed), 1e-3)
