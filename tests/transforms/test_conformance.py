"""Both transforms against optax and its neighbours."""

import subprocess
import sys

import chex
import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj

PARAMS = {"a": jnp.zeros(2, "float32"), "b": jnp.zeros((), "float32")}
ZEROS = optax.tree.zeros_like(PARAMS)


def loss(params, centre=1.0):
    return sum(jnp.sum(jnp.abs(x - centre)) for x in jax.tree.leaves(params))


def whole(**options):
    return bj.as_optax(
        bj.classic(nu=20.0, sigma=0.2, population=16, forgetting=0.5), **options
    )


def chained(**options):
    return optax.chain(
        bj.pseudo_gradient(sigma=0.2, population=16, **options), optax.sgd(1.0)
    )


def low_rank(**options):
    return chained(rank=1, **options)


each_transform = pytest.mark.parametrize("make", [whole, chained, low_rank])


def train(opt, params=PARAMS, state=None, steps=40, incoming=None, **extra):
    def step(carry, _):
        updates, state = opt.update(incoming, carry[1], carry[0], **extra)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(
        step, (params, opt.init(params) if state is None else state), length=steps
    )[0]


@each_transform
@pytest.mark.long
def test_type_extra_arguments_and_diagnostics(make):
    opt = make()
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    params, state = train(
        opt, value_fn=loss, centre=-1.0, value=0.0, grad=ZEROS, other="x"
    )
    assert loss(params, -1.0) < 0.4
    assert 0.1 < optax.tree.get(state, "loss") < 1.5 and optax.tree.get(state, "nu") > 0
    assert 1 <= optax.tree.get(state, "effective_size") <= 16
    assert (
        optax.tree.get(state, "value") is None and optax.tree.get(state, "grad") is None
    )
    mapped = optax.tree_map_params(opt, lambda x: x + 1, state)
    chex.assert_trees_all_equal(mapped, state)


@each_transform
def test_missing_arguments_show_the_call(make):
    opt = make()
    for arguments in {"params": PARAMS}, {"value_fn": loss}:
        with pytest.raises(
            ValueError, match=r"opt.update\(None, opt_state, params, value_fn="
        ):
            opt.update(None, opt.init(PARAMS), **arguments)


@each_transform
@pytest.mark.long
def test_eager_steps_follow_moved_params_and_ignore_failures(make, no_compiles):
    opt, centre = make(), [jnp.float32(1)]

    def step(state, params):
        return opt.update(
            ZEROS, state, params=params, value_fn=lambda p: loss(p, centre[0])
        )

    _, state = step(opt.init(PARAMS), PARAMS)
    far, centre[0] = jax.tree.map(lambda x: x + 50, PARAMS), jnp.float32(52)
    with no_compiles():
        updates, _ = step(state, far)
    assert all(abs(x).max() < 1 for x in updates.values())
    centre[0] = jnp.float32(np.nan)
    updates, state = step(state, far)
    chex.assert_trees_all_equal(updates, ZEROS)
    assert np.isnan(optax.tree.get(state, "loss"))


WRAPPERS = {
    "apply_if_finite": lambda opt: optax.apply_if_finite(opt, 2),
    "MultiSteps": lambda opt: optax.MultiSteps(opt, 2).gradient_transformation(),
    "flatten": optax.flatten,
    "clip and decay": lambda opt: optax.chain(
        opt, optax.clip(0.1), optax.add_decayed_weights(-1e-3)
    ),
}


@each_transform
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.long
def test_wrappers(make, wrapper):
    params, _ = train(WRAPPERS[wrapper](make(value_fn=loss)), incoming=ZEROS, steps=80)
    assert loss(params) < 0.5


@each_transform
@pytest.mark.long
def test_lookahead(make):
    opt = optax.lookahead(make(value_fn=loss), 2, 0.5, reset_state=False)
    params, _ = train(
        opt, optax.LookaheadParams.init_synced(PARAMS), incoming=ZEROS, steps=80
    )
    assert loss(params.slow) < 0.5


def test_inject_hyperparams():
    inject = optax.inject_hyperparams(bj.pseudo_gradient, static_args=("population",))
    opt = optax.chain(
        inject(sigma=optax.linear_schedule(0.5, 0.01, 40), population=16),
        optax.sgd(1.0),
    )
    assert loss(train(opt, value_fn=loss)[0]) < 0.1
    with pytest.raises(TypeError, match="static_args"):
        train(
            optax.inject_hyperparams(bj.pseudo_gradient)(population=16), value_fn=loss
        )


@each_transform
@pytest.mark.long
def test_the_partition_recipe(make):
    opt = optax.partition(
        {"adam": optax.adam(0.1), "free": make()}, {"a": "free", "b": "adam"}
    )

    def value_fn(part, params):
        return loss(
            jax.tree.map(
                lambda w, p: w if isinstance(p, optax.MaskedNode) else p, params, part
            )
        )

    def step(carry, _):
        params, state = carry
        bound = lambda part: value_fn(part, params)  # noqa: E731
        updates, state = opt.update(
            jax.grad(loss)(params), state, params, value_fn=bound
        )
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (PARAMS, opt.init(PARAMS)), length=60)
    assert loss(params) < 0.4


@each_transform
@pytest.mark.long
def test_flax_train_state_and_serialization(make):
    state = TrainState.create(apply_fn=None, params=PARAMS, tx=make(value_fn=loss))
    start, step = state, jax.jit(lambda s: s.apply_gradients(grads=ZEROS))
    for _ in range(40):
        state = flax.serialization.from_bytes(
            start, flax.serialization.to_bytes(step(state))
        )
    assert loss(state.params) < 0.4


@pytest.mark.slow
@each_transform
def test_nnx_and_equinox(make):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, make(), wrt=nnx.Param)
    step = nnx.jit(
        lambda model, optimizer: optimizer.update(model, None, value_fn=loss)
    )
    for _ in range(40):
        step(model, optimizer)
    assert loss(nnx.state(model)) < 0.3
    params = eqx.filter(eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), eqx.is_array)
    assert loss(train(make(), params, value_fn=loss)[0]) < 0.3


@each_transform
@pytest.mark.long
def test_mixed_dtypes_under_vmap(make):
    params = {
        "a": jnp.zeros(2, jnp.bfloat16),
        "b": jnp.zeros(2, "float32"),
        "n": jnp.int32(1),
    }
    centres = jnp.array([-1, 1], "float32")
    found, _ = jax.vmap(lambda c: train(make(), params, value_fn=loss, centre=c))(
        centres
    )
    chex.assert_trees_all_equal_dtypes(found, params)
    assert_allclose(found["a"].astype("float32"), [[-1, -1], [1, 1]], atol=0.3)
    assert_array_equal(found["n"], [1, 1])


def test_all_test_points_of_a_step_share_a_key_that_changes():
    opt = bj.pseudo_gradient(value_fn=lambda params, key: jax.random.normal(key))
    updates, first = opt.update(None, opt.init(PARAMS), PARAMS)
    chex.assert_trees_all_equal(updates, ZEROS)
    assert opt.update(None, first, PARAMS)[1].loss != first.loss


@pytest.mark.long
def test_the_pseudo_gradient_has_theorem_1s_mean_and_no_units():
    slope, sigma, count = np.float32([3, -4]), 0.1, 20_000

    def direction(scale, nu=None):
        opt, params = (
            bj.pseudo_gradient(sigma=sigma, population=count, nu=nu),
            np.zeros(2, "float32"),
        )
        return opt.update(
            None, opt.init(params), params, value_fn=lambda p: scale * slope @ p
        )[0]

    # Tilting a Gaussian by exp(-nu g'x) moves its mean by -nu sigma^2 g.
    assert_allclose(direction(1, nu=1.0), sigma**2 * slope, atol=4 * sigma / count**0.5)
    assert_allclose(direction(1e-12), direction(1e12), 1e-2)


@pytest.mark.slow
def test_adaptive_never_restarts_away():
    opt = bj.as_optax(bj.adaptive(), value_fn=loss)
    params, state = train(opt, steps=600)
    assert loss(params) < 1e-5 and optax.tree.get(state, "loss") < 1e-3


@pytest.mark.parametrize(
    "make",
    [
        lambda n: bj.pseudo_gradient(population=n),
        lambda n: bj.pseudo_gradient(population=n, rank=1, chunk_size=4),
        lambda n: bj.as_optax(bj.adaptive(population=n)),
    ],
    ids=["pseudo_gradient", "low rank", "as_optax"],
)
@pytest.mark.slow
def test_memory_does_not_grow_with_the_population(make):
    def needed(population):
        opt, params = make(population), jax.ShapeDtypeStruct((10**6,), "float32")
        step = jax.jit(
            lambda state, params: opt.update(None, state, params, value_fn=loss)
        )
        return (
            step.lower(jax.eval_shape(opt.init, params), params)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert needed(1024) < 1.5 * needed(32)


@pytest.mark.slow
def test_orbax_restores_bit_for_bit_in_a_new_process(tmp_path):
    script = """
import sys, orbax.checkpoint as ocp
from tests.transforms.test_conformance import PARAMS, loss, train, whole
opt = whole(value_fn=loss)
with ocp.StandardCheckpointer() as store:
    params, state = store.restore(sys.argv[1] + "/half", (PARAMS, opt.init(PARAMS)))
    store.save(sys.argv[1] + "/end", train(opt, params, state, steps=20))
"""
    opt = whole(value_fn=loss)
    half = train(opt, steps=20)
    with ocp.StandardCheckpointer() as store:
        store.save(tmp_path / "half", half)
        store.wait_until_finished()
        subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
        chex.assert_trees_all_equal(
            store.restore(tmp_path / "end", half),
            train(opt, steps=40),
        )


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.long
def test_wrappers_on_a_matrix_of_low_rank_curiosity(wrapper):
    def error(params):
        return jnp.abs(jnp.ones((1, 4), "float32") @ params.reshape(4, 4) - 2).sum()

    opt, start = (
        WRAPPERS[wrapper](low_rank(value_fn=error)),
        jnp.zeros((4, 4), "float32"),
    )
    assert error(train(opt, start, incoming=start, steps=80)[0]) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [bj.pseudo_gradient, lambda: bj.as_optax(bj.adaptive())]
)
def test_they_run_under_both_of_jaxs_debugging_flags(make):
    def step(params):
        state = (opt := make()).init(params)
        return opt.update(None, state, params, value_fn=jnp.sum)

    expected = step(jnp.zeros(3))[0]
    with jax.debug_nans(True), jax.debug_infs(True):
        for call in step, jax.jit(step):
            np.testing.assert_allclose(call(jnp.zeros(3))[0], expected, 1e-4)


def test_a_move_that_a_narrow_leaf_cannot_hold_is_not_made():
    params = [jnp.zeros(1, "float16"), jnp.zeros(1)]
    opt = bj.pseudo_gradient(sigma=1e9, value_fn=lambda p: jnp.sign(p[1]).sum())
    narrow, wide = opt.update(None, opt.init(params), params)[0]
    assert narrow == 0 and 1e5 < abs(wide) < np.inf


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.long
def test_the_pseudo_gradient_descends_the_mean_loss(rank):
    """Each step sees one of the data, whose mean is 2 and whose median is 0."""

    def squares(w, key):
        return jnp.mean((w - 10 * jax.random.bernoulli(key, 0.2)) ** 2)

    step = bj.pseudo_gradient(sigma=0.3, population=16, rank=rank, value_fn=squares)
    opt = optax.chain(step, optax.adam(optax.linear_schedule(0.03, 0, 6000)))
    assert abs(train(opt, jnp.zeros((6, 6)), steps=6000)[0].mean() - 2) < 0.3


@pytest.mark.parametrize("factor", [1e12, 1e-12])
@pytest.mark.long
def test_one_extreme_loss_does_not_stall_the_pseudo_gradient(factor):
    opt = bj.pseudo_gradient(value_fn=lambda w, scale: scale * w.sum(), population=64)
    update, w = jax.jit(opt.update), jnp.zeros(3)
    state, lengths = opt.init(w), []
    for scale in np.where(np.isin(np.arange(120), [0, 70]), factor, 1):
        direction, state = update(None, state, w, scale=scale)
        lengths.append(float(direction.sum()))
    steady = opt.update(None, opt.init(w), w, scale=1.0)[0].sum()
    assert 0.5 < np.median(lengths[90:]) / steady < 2
