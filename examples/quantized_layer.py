"""Adam trains most of a network, and the barycenter a layer that it cannot reach.

The first layer outputs signs, so its gradient is 0. The classes lie in the quadrants
of two hidden directions, which that layer has to find.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import barycenter_jax as bj

KEYS = jax.random.split(jax.random.key(0), 5)
INPUTS = jax.random.normal(KEYS[0], (3000, 8))
LABELS = (INPUTS @ jax.random.normal(KEYS[1], (8, 2)) > 0) @ jnp.array([1, 2])
TRAIN, TEST = (INPUTS[:1000], LABELS[:1000]), (INPUTS[1000:], LABELS[1000:])


def logits(params: dict, inputs: jax.Array) -> jax.Array:
    bits = jnp.sign(inputs @ params["quantizer"])
    return jnp.tanh(bits @ params["hidden"]) @ params["head"]


def loss(params: dict, batch: tuple) -> jax.Array:
    inputs, labels = batch
    return optax.softmax_cross_entropy_with_integer_labels(
        logits(params, inputs), labels
    ).mean()


def loss_of_part(part: dict, whole: dict, batch: tuple) -> jax.Array:
    """optax.partition leaves holes in what it hands over. Fill them from the whole."""

    def fill(original: jax.Array, leaf: Any) -> jax.Array:
        return original if isinstance(leaf, optax.MaskedNode) else leaf

    return loss(jax.tree.map(fill, whole, part), batch)


def held_out_accuracy(opt: Any) -> jax.Array:
    shapes = {"quantizer": (8, 4), "hidden": (4, 16), "head": (16, 4)}
    pairs = zip(shapes.items(), KEYS[2:], strict=True)
    params = {name: 0.3 * jax.random.normal(key, shape) for (name, shape), key in pairs}

    def step(carry: tuple, _: None) -> tuple:
        params, state = carry
        gradient = jax.grad(loss)(params, TRAIN)
        updates, state = opt.update(gradient, state, params, whole=params, batch=TRAIN)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, opt.init(params)), length=200)
    return jnp.mean(logits(params, TEST[0]).argmax(axis=1) == TEST[1])


def main() -> None:
    adam = optax.with_extra_args_support(optax.adam(0.02))
    free = optax.chain(bj.pseudo_gradient(population=32, value_fn=loss_of_part), adam)
    labels = {"quantizer": "free", "hidden": "adam", "head": "adam"}
    alone = held_out_accuracy(adam)
    mixed = held_out_accuracy(optax.partition({"free": free, "adam": adam}, labels))
    print(f"held-out accuracy: {alone:.1%} with Adam alone, {mixed:.1%} with both")
    if mixed < 0.9:
        raise SystemExit("The quantized layer did not learn.")


if __name__ == "__main__":
    main()
