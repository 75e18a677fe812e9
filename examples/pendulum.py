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
    opt = optax.chain(bj.pseudo_gradient(sigma=0.3, population=64), optax.adam(0.1))

    @jax.jit
    def step(params: Any, state: optax.OptState) -> tuple:
        updates, state = opt.update(None, state, params, value_fn=cost)
        return eqx.apply_updates(params, updates), state

    def trained(params: Any) -> Any:
        state = opt.init(params)
        for _ in range(300):
            params, state = step(params, state)
        return params

    # Some runs settle on a poor policy, so keep the best of several, judged on fresh episodes.
    starts = [init(jax.random.key(seed)) for seed in range(6)]
    best = min(map(trained, starts), key=lambda p: cost(p, jax.random.key(1), 32))
    before, after = held_out_reward(starts[0]), held_out_reward(best)
    print(f"reward per step: {before:.2f} before, {after:.2f} after")
    if after < -2:
        raise SystemExit("The pendulum does not stay up.")


if __name__ == "__main__":
    main()
