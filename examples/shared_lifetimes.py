"""A global fit: 200 decay curves share two lifetimes, and each has two heights of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj

NANOSECONDS, NOISE = np.linspace(0, 10, 60), 0.02
LIFETIMES = np.array([0.7, 4.0])


def residuals(p: dict[str, Any], data: np.ndarray) -> jax.Array:
    decays = jnp.exp(-NANOSECONDS / p["lifetimes"][:, None])
    return (p["heights"] @ decays - data) / NOISE


def measure(curves: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Simulated curves, and a rough guess."""
    rng = np.random.default_rng(0)
    clean = rng.uniform(1, 5, (curves, 2)) @ np.exp(-NANOSECONDS / LIFETIMES[:, None])
    guess = {"heights": np.full((curves, 2), 2.0), "lifetimes": np.array([1.0, 3.0])}
    return rng.normal(clean, NOISE), guess


def fit(data: np.ndarray, guess: dict[str, np.ndarray]) -> bj.Result:
    once = bj.adaptive(restarts=0)
    return bj.minimize(
        residuals, guess, args=(data,), residuals=True, errors="chi2", method=once
    )


def main() -> None:
    data, guess = measure(200)
    together = fit(data, guess)
    alone = fit(data[:1], guess | {"heights": guess["heights"][:1]})
    for name, found in ("one curve", alone), ("200 curves", together):
        pairs = zip(found.x["lifetimes"], found.std["lifetimes"], strict=True)
        lifetimes = " and ".join(f"{x:.4f} ± {std:.4f}" for x, std in pairs)
        print(f"{name}: {lifetimes} ns, in {found.nfev} evaluations")
    misses = np.abs(together.x["lifetimes"] - LIFETIMES) / together.std["lifetimes"]
    if not (together.converged and misses.max() < 4):
        raise SystemExit("The fit has missed the true lifetimes.")


if __name__ == "__main__":
    main()
