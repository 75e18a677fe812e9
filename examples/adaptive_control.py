"""Direct adaptive control of an unstable, noisy plant that is never reset.

Each interval applies one set of feedback gains and measures its cost. The plant changes
half-way, and the controller is not told. 1000 runs go side by side under `vmap`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_discrete_are

import barycenter_jax as bj

RUNS, INTERVALS, STEPS = 1000, 300, 100
# x' = A x + B u + noise, with u = -gains . x and a cost of |x|^2 + u^2 for each step.
PLANTS = np.array(
    [
        [[1.1, 0.5, 0.0], [0.0, 0.7, 0.5], [0.0, 0.0, 0.5]],
        [[1.05, 0.5, 0.0], [0.0, 0.3, 0.5], [0.0, 0.0, 0.2]],
    ]
)
B = np.array([0.0, 0.0, 1.0])
SAFE_GAINS = np.array([0.22, 0.27, 0.1])  # They stabilise both plants, at a price.
LIMIT = 25.0  # Past this |x|, the safe gains take over and the trial counts as failed.

NU, SIGMA, FORGETTING = 4.0, 0.22, 0.9
METHOD = bj.classic(nu=NU, sigma=SIGMA, forgetting=FORGETTING)


class Interval(NamedTuple):
    x: jax.Array
    cost: jax.Array
    tripped: jax.Array
    peak: jax.Array
    data: jax.Array  # sums of products of (x, u, x'), for identification


def operate(
    plant: jax.Array, gains: jax.Array, x: jax.Array, key: jax.Array
) -> Interval:
    def step(now: Interval, noise: jax.Array) -> tuple[Interval, None]:
        size = jnp.sum(now.x**2)
        tripped = now.tripped | (size > LIMIT**2)
        u = -jnp.sum(jnp.where(tripped, SAFE_GAINS, gains) * now.x)
        x = plant @ now.x + B * u + noise
        row = jnp.hstack([now.x, u, x])
        cost, data = (
            now.cost + (size + u**2) / STEPS,
            now.data + jnp.outer(row[:4], row),
        )
        return Interval(x, cost, tripped, jnp.maximum(now.peak, size**0.5), data), None

    start = Interval(x, 0.0, False, 0.0, jnp.zeros((4, 7)))
    return jax.lax.scan(step, start, jax.random.normal(key, (STEPS, 3)))[0]


def design(data: jax.Array) -> jax.Array:
    """The optimal gains for the least-squares model, by iterating Riccati's equation."""
    model = jnp.linalg.solve(data[:, :4] + 1e-3 * jnp.eye(4), data[:, 4:]).T
    a, b = model[:, :3], model[:, 3]

    def improve(value: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        gains = b @ value @ a / (1 + b @ value @ b)
        return jnp.eye(3) + a.T @ value @ (a - jnp.outer(b, gains)), gains

    return jax.lax.scan(improve, jnp.eye(3), length=20)[1][-1]


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0))
def run(variant: str, key: jax.Array) -> tuple[jax.Array, ...]:
    """The estimate, the cost paid and the largest state in each interval."""
    # Random search keeps only its best gains, whose record ages as fast as our mass does.
    keep_best = bj.classic(nu=20 * NU, sigma=SIGMA, forgetting=FORGETTING**20)
    method = keep_best if variant == "random search" else METHOD

    def interval(carry: tuple, n: jax.Array) -> tuple[tuple, Any]:
        state, x, data = carry
        gains, state = method.ask(state)
        gains = jnp.where(n == 0, SAFE_GAINS, gains)  # so that the search has a footing
        if variant == "combined":  # Every fifth trial goes to the model's gains.
            gains = jax.lax.cond(n % 5 == 4, lambda: design(data)[None], lambda: gains)
        plant = jnp.asarray(PLANTS)[2 * n // INTERVALS]
        seen = operate(plant, gains[0], x, jax.random.fold_in(key, n))
        value = jnp.where(seen.tripped, jnp.nan, jnp.log(seen.cost))
        state = method.tell(state, gains, value[None])
        record = method.estimate(state), seen.cost, seen.peak
        return (state, seen.x, 0.9 * data + seen.data), record

    start = method.init(key, SAFE_GAINS), jnp.zeros(3), jnp.zeros((4, 7))
    return jax.lax.scan(interval, start, jnp.arange(INTERVALS))[1]


def true_cost(plant: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The steady cost per step of fixed gains, by doubling the Lyapunov series."""
    loop = plant - B[:, None] * gains[..., None, :]
    value = np.eye(3) + gains[..., :, None] * gains[..., None, :]
    with np.errstate(all="ignore"):
        for _ in range(12):
            value, loop = value + loop.mT @ value @ loop, loop @ loop
    return np.nan_to_num(np.trace(value, axis1=-2, axis2=-1), nan=np.inf, posinf=np.inf)


def main() -> None:
    optima = [np.trace(solve_discrete_are(a, B[:, None], np.eye(3), 1)) for a in PLANTS]
    start = [
        true_cost(a, SAFE_GAINS) / best for a, best in zip(PLANTS, optima, strict=True)
    ]
    print(
        "Costs over the Riccati optimum. The safe gains: {:.2f}, then {:.2f}.".format(
            *start
        )
    )
    phase = 2 * np.arange(INTERVALS) // INTERVALS
    optimum, shown = np.take(optima, phase), np.arange(4, INTERVALS, 5)
    _, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for variant in "direct", "combined", "random search":
        gains, paid, peak = map(
            np.asarray, run(variant, jax.random.split(jax.random.key(0), RUNS))
        )
        excess = (
            true_cost(PLANTS[phase[shown]], gains[:, shown].astype(float))
            / optimum[shown]
        )
        curve = np.median(excess, axis=0)
        before, after = curve[len(shown) // 2 - 1], curve[-1]
        diverged = np.sum(~(peak.max(axis=1) < 10 * LIMIT))
        print(
            f"{variant:<14} final gains {before:.3f} before the change and {after:.3f} after; "
            f"paid {np.mean(paid / optimum):.3f}; largest state {peak.max():.0f}; "
            f"{diverged} diverged"
        )
        ax.plot(shown + 1, curve, label=variant)
        if variant != "random search" and (max(before, after) > 1.1 or diverged):
            raise SystemExit("The controller missed its goal.")
    ax.axvline(INTERVALS / 2, color="0.6", linestyle=":", label="the plant changes")
    ax.set(xlabel="interval", ylabel="median cost of the estimate / optimum")
    ax.legend()
    plt.savefig("adaptive-control.png", dpi=90)


if __name__ == "__main__":
    main()
