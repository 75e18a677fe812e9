"""What a derivative, a callback and a time limit cost, and the derivative beside optimistix's.

python -m benchmarks.composing [--float32]
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import barycenter_jax as bj
from benchmarks import common
from examples import ridge_penalty as ridge


def derivatives(dtype: Any) -> None:
    rng, start = np.random.default_rng(1), ridge.TYPICAL.astype(dtype)
    truths = jax.vmap(ridge.concentration)(rng.normal(start, 0.2, (1000, 3)))
    days = jnp.asarray(rng.normal(truths, ridge.NOISE, (2, *truths.shape)), dtype)

    def ours(penalty: Any) -> jax.Array:
        options = {"x0_axes": None, "in_axes": (0, None), "residuals": True}
        options |= {"method": bj.adaptive(restarts=0), "args": (days[0], penalty)}
        return bj.minimize_many(ridge.residuals, start, **options).x

    def peer(penalty: Any) -> jax.Array:
        def fit(day: jax.Array) -> jax.Array:
            tolerance = float(np.finfo(dtype).eps) ** 0.75
            return optimistix.least_squares(
                lambda p, penalty: ridge.residuals(p, day, penalty),
                optimistix.LevenbergMarquardt(tolerance, tolerance),
                start,
                penalty,
                throw=False,
            ).value

        return jax.vmap(fit)(days[0])

    def loss(penalty: Any) -> jax.Array:
        return jnp.mean((jax.vmap(ridge.concentration)(ours(penalty)) - days[1]) ** 2)

    penalty = dtype(2)
    programs = {"fits": loss, "gradient": jax.grad(loss)}
    calls = {n: functools.partial(jax.jit(f), penalty) for n, f in programs.items()}
    alone, both = common.race(calls, 9).values()
    own, other = (jax.jit(jax.jacfwd(f))(penalty) for f in (ours, peer))
    apart = np.abs(own - other).max(axis=1) / np.abs(other).max(axis=1)
    common.table(
        ["1000 fits, ms", "gradient over fits", "off optimistix: median", "most"],
        [
            [
                1e3 * alone.median,
                both.median / alone.median,
                np.median(apart),
                apart.max(),
            ]
        ],
    )


def watching(dtype: Any) -> None:
    def row(searches: int, budget: int) -> list[object]:
        search = functools.partial(
            bj.minimize_many,
            lambda x: jnp.sum(x**2 - jnp.cos(9 * x)),
            np.full((searches, 8), 3, dtype),
            method=bj.adaptive(restarts=10**6),
            max_evals=budget,
            jit=True,
        )
        calls = {
            "plain": search,
            "callback": lambda: search(callback=lambda so_far: so_far.fun.min() < -9),
            "limit": lambda: search(time_limit=1000),
        }
        plain, *others = (t.median for t in common.race(calls, 5).values())
        late = common.timed(lambda: search(time_limit=1, max_evals=10**9))[0] - 1
        return [searches, plain, *np.divide(others, plain), late]

    header = ["searches", "seconds", "with a callback", "with a limit", "seconds late"]
    common.table(header, [row(1, 2 * 10**6), row(1000, 5000)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_precision(parser)
    precision = parser.parse_args().dtype
    jax.config.update("jax_enable_x64", precision is np.float64)
    common.announce()
    derivatives(precision)
    watching(precision)
