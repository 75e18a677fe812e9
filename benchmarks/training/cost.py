"""The time of one step beside plain inference on as many rows, and its memory."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks import common
from benchmarks.training.methods import METHODS, Task
from examples.language_model import gpt2

POPULATION, ROWS = 256, 16
LARGE = """
params = [jax.numpy.full((4200, 4200), 1e-4) for _ in range(3)]
loss = lambda p: (jax.numpy.tanh(np.ones((16, 4200), "float32") @ p[0]) @ p[1] @ p[2]).sum()
opt = bj.pseudo_gradient(rank=1, population=256)
step = jax.jit(lambda s, p: opt.update(None, s, p, value_fn=loss))
jax.block_until_ready(step(opt.init(params), params))
"""


def network(key: jax.Array) -> tuple[Any, Callable, jax.Array]:
    shapes = itertools.pairwise((256, 512, 512, 512, 10))
    params = [
        (jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b)) for a, b in shapes
    ]

    def loss(params: list, x: jax.Array) -> jax.Array:
        for weights, biases in params:
            x = jax.nn.relu(x) @ weights + biases
        return -jax.nn.log_softmax(x)[:, 0].mean()

    return params, loss, jax.random.normal(key, (POPULATION, ROWS, 256))


def transformer(key: jax.Array) -> tuple[Any, Callable, jax.Array]:
    """Two layers of width 128, on rows of 8 tokens."""
    config = gpt2.Config(n_layer=2, n_head=4)

    def loss(params: gpt2.Params, tokens: jax.Array) -> jax.Array:
        logits = gpt2.logits(params, gpt2.states(params, config, tokens[:, :-1])[0])
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, tokens[:, 1:]
        ).mean()

    tokens = jax.random.randint(key, (POPULATION, ROWS, 9), 0, 512)
    return gpt2.random(key, config, width=128, words=512, length=8), loss, tokens


def race(model: Callable) -> None:
    key = jax.random.key(0)
    params, loss, batches = model(key)

    def inference(params: Any, batches: jax.Array, at_once: int) -> jax.Array:
        batches = batches.reshape(POPULATION // at_once, -1, *batches.shape[2:])
        return jax.lax.map(functools.partial(loss, params), batches)

    calls = {
        f"inference, {n * ROWS} rows at a time": functools.partial(
            jax.jit(inference, static_argnums=2), params, batches, n
        )
        for n in (POPULATION, 32, 8)
    }
    task = Task(
        None,
        lambda p, key: loss(p, batches[jax.random.randint(key, (), 0, 2)]),
        None,
        1,
        POPULATION,
    )
    for name in "rank 1", "full rank", "Open_ES":
        state, step, _ = METHODS[name](task, params, 0.01, 1e-3, key)
        calls[name] = functools.partial(jax.jit(step), state, key)
    timings = common.race(calls, 5)
    fastest = min(t.median for name, t in timings.items() if "inference" in name)
    common.table(
        [
            f"{model.__name__} of {optax.tree.size(params):,}",
            "ms",
            "over the fastest inference",
            "compile s",
        ],
        (
            [name, 1e3 * t.median, t.median / fastest, t.compile]
            for name, t in timings.items()
        ),
    )


def main() -> None:
    race(network)
    race(transformer)
    peak, idle = (common.peak_memory(code)[0] for code in (LARGE, "jax.numpy.ones(1)"))
    size = 3 * 4200**2 * 4 / 2**20
    print(
        f"\n{size:.0f} MiB of parameters: a step peaks at {peak:.0f}, idle JAX at {idle:.0f}."
    )
