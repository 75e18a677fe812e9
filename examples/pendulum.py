"""Trains an Equinox policy to swing up gymnax's pendulum."""

from typing import Any

import equinox as eqx
import gymnax
import jax
import optax

import barycenter_jax as bj

ENVIRONMENT, SETTINGS = gymnax.make("Pendulum-v1")


def network(key: jax.Array) -> eqx.nn.MLP:
    return eqx.nn.MLP(3, 1, width_size=16, depth=1, activation=jax.nn.tanh, key=key)


STRUCTURE = eqx.filter(network(jax.random.key(0)), eqx.is_array, inverse=True)


def init(key: jax.Array) -> Any:
    return eqx.filter(network(key), eqx.is_array)


def cost(params: Any, key: jax.Array, episodes: int = 4) -> jax.Array:
    """Minus the mean reward per step."""
    policy = eqx.combine(params, STRUCTURE)

    def episode(key: jax.Array) -> jax.Array:
        def step(carry: tuple, _: None) -> tuple:
            seen, state = carry
            seen, state, reward, *_ = ENVIRONMENT.step_env(
                key, state, 2 * policy(seen), SETTINGS
            )
            return (seen, state), reward

        return jax.lax.scan(step, ENVIRONMENT.reset(key, SETTINGS), length=200)[1]

    return -jax.vmap(episode)(jax.random.split(key, episodes)).mean()


def held_out_reward(params: Any) -> jax.Array:
    return -cost(params, jax.random.key(12345), episodes=128)


def main() -> None:
    params = init(jax.random.key(0))
    opt = optax.chain(bj.pseudo_gradient(sigma=0.3, population=64), optax.adam(0.1))
    state, before = opt.init(params), held_out_reward(params)

    @jax.jit
    def step(params: Any, state: optax.OptState) -> tuple:
        updates, state = opt.update(None, state, params, value_fn=cost)
        return eqx.apply_updates(params, updates), state

    for _ in range(300):
        params, state = step(params, state)
    after = held_out_reward(params)
    print(f"reward per step: {before:.2f} before, {after:.2f} after")
    if after < -2:
        raise SystemExit("The pendulum does not stay up.")


if __name__ == "__main__":
    main()
