"""Trains an Equinox policy to balance gymnax's cart-pole. Its actions are discrete."""

from typing import Any

import equinox as eqx
import gymnax
import jax
import jax.numpy as jnp
import optax

import barycenter_jax as bj

ENVIRONMENT, SETTINGS = gymnax.make("CartPole-v1")


def network(key: jax.Array) -> eqx.nn.MLP:
    return eqx.nn.MLP(4, 2, width_size=16, depth=1, activation=jax.nn.tanh, key=key)


STRUCTURE = eqx.filter(network(jax.random.key(0)), eqx.is_array, inverse=True)


def init(key: jax.Array) -> Any:
    return eqx.filter(network(key), eqx.is_array)


def cost(params: Any, key: jax.Array, episodes: int = 2) -> jax.Array:
    """Minus the mean number of steps before the pole falls, of at most 500."""
    policy = eqx.combine(params, STRUCTURE)

    def episode(key: jax.Array) -> jax.Array:
        def step(carry: tuple, _: None) -> tuple:
            seen, state, upright = carry
            action = policy(seen).argmax()
            seen, state, _, done, *_ = ENVIRONMENT.step_env(
                key, state, action, SETTINGS
            )
            return (seen, state, upright & ~done), upright

        start = *ENVIRONMENT.reset(key, SETTINGS), jnp.array(True)
        return jax.lax.scan(step, start, length=500)[1].sum()

    return -jax.vmap(episode)(jax.random.split(key, episodes)).mean()


def held_out_reward(params: Any) -> jax.Array:
    return -cost(params, jax.random.key(12345), episodes=32)


def main() -> None:
    params = init(jax.random.key(0))
    opt = optax.chain(bj.pseudo_gradient(sigma=0.1, population=64), optax.adam(0.03))
    state, before = opt.init(params), held_out_reward(params)

    @jax.jit
    def step(params: Any, state: optax.OptState) -> tuple:
        updates, state = opt.update(None, state, params, value_fn=cost)
        return eqx.apply_updates(params, updates), state

    for _ in range(60):
        params, state = step(params, state)
    after = held_out_reward(params)
    print(f"steps upright: {before:.0f} before, {after:.0f} after")
    if after < 475:
        raise SystemExit("The pole does not stay up.")


if __name__ == "__main__":
    main()
