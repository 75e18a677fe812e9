"""Tunes one penalty for 200 curve fits with optax, by the gradient of their validation loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import barycenter_jax as bj

HOURS, TYPICAL = np.linspace(0.5, 8, 12, dtype=np.float32), np.float32([1.5, -1, 0.5])
SCATTER, NOISE = 0.2, 0.3  # of the patients' parameters, and of a measurement


def concentration(p: jax.Array) -> jax.Array:
    dose, clearing, absorbing = jnp.exp(p)
    return dose * (jnp.exp(-clearing * HOURS) - jnp.exp(-absorbing * HOURS))


def residuals(p: jax.Array, measured: jax.Array, penalty: jax.Array) -> jax.Array:
    return jnp.append(concentration(p) - measured, penalty**0.5 * (p - TYPICAL))


def validation_loss(log_penalty: jax.Array, days: jax.Array) -> jax.Array:
    """Fits each patient's first day, and predicts the second."""
    fits = bj.minimize_many(
        residuals,
        TYPICAL,
        x0_axes=None,
        args=(days[0], jnp.exp(log_penalty)),
        in_axes=(0, None),
        residuals=True,
        method=bj.adaptive(restarts=0),
    )
    return jnp.mean((jax.vmap(concentration)(fits.x) - days[1]) ** 2)


def main() -> None:
    rng = np.random.default_rng(0)
    truths = jax.vmap(concentration)(rng.normal(TYPICAL, SCATTER, (200, 3)))
    days = jnp.asarray(rng.normal(truths, NOISE, (2, *truths.shape)))

    opt, log_penalty = optax.adam(0.3, b1=0.5), jnp.log(50.0)
    state, evaluate = opt.init(log_penalty), jax.value_and_grad(validation_loss)
    for step in range(25):
        loss, slope = evaluate(log_penalty, days)
        if step % 6 == 0:
            print(f"penalty {jnp.exp(log_penalty):5.2f}: validation loss {loss:.5f}")
        update, state = opt.update(slope, state)
        log_penalty = log_penalty + update
    best = (NOISE / SCATTER) ** 2
    print(f"Bayes's rule gives a penalty of {best:.2f}.")
    if not abs(log_penalty - np.log(best)) < 0.7:
        raise SystemExit("The penalty has not been found.")


if __name__ == "__main__":
    main()
