"""Designs a pressure vessel for each of a thousand load cases, in one call.

A cylinder with two half-sphere heads must hold a volume at a pressure, at the least cost.
Its radius and length are real, its two plates come in whole millimetres, and its steel is
one of four grades. The stresses are those of the thin-wall formulas; the prices are made up.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj

GRADES = ["stainless", "mild", "quenched", "boiler"]
STRENGTH = jnp.array([140e6, 110e6, 260e6, 160e6])  # the allowed stress, Pa
PRICE = jnp.array([31e3, 7e3, 15e3, 9.5e3])  # of a cubic metre
WELDING = jnp.array([60.0, 25.0, 110.0, 40.0])  # of a metre of seam
CASES = 1000

START = {"radius": 1.0, "length": 3.0, "shell": 20.0, "head": 20.0, "grade": 0.0}
LOWER = {"radius": 0.2, "length": 0.5, "shell": 4, "head": 4, "grade": 0}
UPPER = {"radius": 2.0, "length": 8.0, "shell": 80, "head": 80, "grade": 3}


def cost(x, pressure, volume):
    r, length, grade = x["radius"], x["length"], x["grade"].astype(int)
    # A head is pressed into shape, which makes its steel twice as dear.
    steel = 2 * np.pi * r * (length * x["shell"] + 4 * r * x["head"]) / 1000
    return PRICE[grade] * steel + WELDING[grade] * (length + 4 * np.pi * r)


def limits(x, pressure, volume):
    """Each is met where it is at most 0. They are in pascals and cubic metres."""
    r, strength = x["radius"], STRENGTH[x["grade"].astype(int)]
    return {
        "shell": pressure * r / (x["shell"] / 1000) - strength,
        "head": pressure * r / (2 * x["head"] / 1000) - strength,
        "volume": volume - np.pi * r**2 * (x["length"] + 4 / 3 * r),
    }


@jax.jit
def by_enumeration(pressure, volume):
    """The least cost over all grades and 4000 radii, each with its thinnest plates."""
    r, grade = jnp.linspace(0.2, 2, 4000)[:, None], jnp.arange(4)[None]
    needed = 1000 * pressure * r / STRENGTH[grade]
    x = {
        "radius": r,
        "length": jnp.maximum(volume / (np.pi * r**2) - 4 / 3 * r, 0.5),
        "shell": jnp.maximum(jnp.ceil(needed), 4),
        "head": jnp.maximum(jnp.ceil(needed / 2), 4),
        "grade": grade,
    }
    allowed = (x["length"] <= 8) & (x["shell"] <= 80)
    return jnp.where(allowed, cost(x, pressure, volume), jnp.inf).min()


def main():
    random = np.random.default_rng(0)
    loads = 10 ** random.uniform(5.5, 7, CASES), random.uniform(2, 30, CASES)
    designs = bj.minimize_many(
        cost,
        {name: np.full(CASES, value) for name, value in START.items()},
        args=loads,
        in_axes=(0, 0),
        bounds=(LOWER, UPPER),
        constraints=limits,
        integers={name: name in ("shell", "head") for name in START},
        categories={name: len(GRADES) * (name == "grade") for name in START},
    )
    print(designs)
    excess = np.asarray(designs.fun / jax.vmap(by_enumeration)(*loads) - 1)
    print(f"{np.mean(designs.violation == 0):.1%} are feasible.", end=" ")
    print(f"{np.mean(excess < 0.02):.1%} cost within 2% of the best by enumeration.")
    chosen = np.bincount(np.asarray(designs.x["grade"], int), minlength=len(GRADES))
    print("Grades chosen:", dict(zip(GRADES, chosen.tolist(), strict=True)))
    print(
        f"The median excess is {np.median(excess):.2%}, and the worst {excess.max():.1%}."
    )
    return 0 if np.all(designs.violation == 0) and np.mean(excess < 0.02) > 0.8 else 1


if __name__ == "__main__":
    sys.exit(main())
