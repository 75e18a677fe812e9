"""Trains a Flax NNX network on its accuracy, which has no useful gradient.

The data is scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak).
"""

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import barycenter_jax as bj

_pixels, _labels = load_digits(return_X_y=True)
IMAGES, TEST_IMAGES, LABELS, TEST_LABELS = map(
    jnp.asarray, train_test_split(_pixels / 8 - 0.6, _labels, random_state=0)
)


def network(key: jax.Array) -> nnx.Module:
    rngs = nnx.Rngs(key)
    return nnx.Sequential(
        nnx.Linear(64, 16, rngs=rngs), nnx.tanh, nnx.Linear(16, 10, rngs=rngs)
    )


GRAPH = nnx.graphdef(network(jax.random.key(0)))


def init(key: jax.Array) -> nnx.State:
    return nnx.state(network(key))


def accuracy(params: nnx.State, images: jax.Array, labels: jax.Array) -> jax.Array:
    return jnp.mean(nnx.merge(GRAPH, params)(images).argmax(axis=1) == labels)


def batch_error(params: nnx.State, key: jax.Array) -> jax.Array:
    rows = jax.random.randint(key, (256,), 0, len(LABELS))
    return 1 - accuracy(params, IMAGES[rows], LABELS[rows])


def held_out_accuracy(params: nnx.State) -> jax.Array:
    return accuracy(params, TEST_IMAGES, TEST_LABELS)


def main() -> None:
    model = network(jax.random.key(0))
    opt = optax.chain(bj.pseudo_gradient(sigma=0.3, population=64), optax.adam(0.03))
    optimizer = nnx.Optimizer(model, opt, wrt=nnx.Param)

    @nnx.jit
    def step(model: nnx.Module, optimizer: nnx.Optimizer) -> None:
        # batch_error takes a key, so each step gives it a new one.
        optimizer.update(model, None, value_fn=batch_error)

    for _ in range(800):
        step(model, optimizer)
    score = held_out_accuracy(nnx.state(model))
    print(f"held-out accuracy: {score:.1%}")
    if score < 0.9:
        raise SystemExit("That is under 90%.")


if __name__ == "__main__":
    main()
