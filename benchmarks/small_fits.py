"""Compiled fits of small models, each second, beside lumafit, which has float64 alone.

./run --with lumafit python -m benchmarks.small_fits
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import lumafit
import numba
import numpy as np

import barycenter_jax as bj
from benchmarks import common

FITS, NOISE, TIMES = 20_000, 0.02, np.linspace(0, 4, 32)


def models(exp: Callable) -> dict[str, tuple[Callable, list[float]]]:
    """Each model with that `exp`, and its guess."""
    return {
        "a decay": (lambda p, t: p[0] * exp(-p[1] * t) + p[2], [2, 1, 0.5]),
        "a peak": (
            lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
            [2, 2, 0.7, 0.5],
        ),
    }


def row(name: str) -> list[object]:
    (model, guess), (traced, _) = models(np.exp)[name], models(jnp.exp)[name]
    rng, compiled = np.random.default_rng(0), numba.njit(model)
    truths = guess * rng.uniform(0.8, 1.2, (FITS, len(guess)))
    data = model(truths.T[..., None], TIMES) + rng.normal(0, NOISE, (FITS, len(TIMES)))

    def ours(dtype: Any) -> Callable:
        times, starts = TIMES.astype(dtype), np.tile(np.array(guess, dtype), (FITS, 1))
        options = {"args": (data.astype(dtype),), "in_axes": 0, "residuals": True}
        options |= {"method": bj.adaptive(restarts=0), "jit": True}
        return lambda: (
            bj.minimize_many(lambda p, y: traced(p, times) - y, starts, **options).x
        )

    def peer() -> np.ndarray:
        return lumafit.levenberg_marquardt_pixelwise(
            compiled, np.float64(guess), data[:, None], args_for_each_pixel=(TIMES,)
        )[0][:, 0]

    calls = {"float32": ours(np.float32), "float64": ours(np.float64), "peer": peer}
    timings = common.race(calls, 5).values()
    losses = [
        np.sum((model(np.float64(t.result).T[..., None], TIMES) - data) ** 2, axis=1)
        for t in timings
    ]
    fitted = np.mean(losses <= 1.001 * np.fmin.reduce(losses), axis=1)
    return [name] + [
        f"{FITS / t.median:,.0f}; {share:.1%}; {t.compile:.1f} s"
        for t, share in zip(timings, fitted, strict=True)
    ]


if __name__ == "__main__":
    common.announce()
    header = ["fits a second; fitted; compiling", "float32", "float64", "lumafit"]
    common.table(header, map(row, models(np.exp)))
