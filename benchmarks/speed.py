"""Evaluations per second of `classic` beside plain JAX, evosax and a C loop.

python -m benchmarks.speed
"""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms

import barycenter_jax as bj
from barycenter_jax.problems import rosenbrock
from benchmarks import common

SEARCHES, EVALUATIONS = 4096, 300
NU, SIGMA, MOMENTUM = 4.0, 0.1, 0.6
METHOD = bj.classic(nu=NU, sigma=SIGMA, momentum=MOMENTUM)
POPULATION = 10  # evosax's


def ours(key: jax.Array, x0: jax.Array) -> bj.Result:
    return bj.minimize(rosenbrock, x0, method=METHOD, key=key, max_evals=EVALUATIONS)


def ours_many(starts: jax.Array, evaluations: int = EVALUATIONS) -> bj.Result:
    return bj.minimize_many(rosenbrock, starts, method=METHOD, max_evals=evaluations)


def plain(key: jax.Array, x0: jax.Array, fun: Callable = rosenbrock) -> jax.Array:
    """The same search as anyone would first write it."""

    def step(carry: tuple, _: None) -> tuple:
        key, estimate, move, least, mass = carry
        key, draw = jax.random.split(key)
        x = estimate + MOMENTUM * move + SIGMA * jax.random.normal(draw, x0.shape)
        value = fun(x)
        lower = jnp.minimum(least, value)
        weight = jnp.exp(-NU * (value - lower))
        mass = mass * jnp.exp(-NU * (least - lower)) + weight
        move = weight / mass * (x - estimate)
        return (key, estimate + move, move, lower, mass), None

    start = key, x0, jnp.zeros_like(x0), jnp.inf, 0.0
    return jax.lax.scan(step, start, length=EVALUATIONS)[0][3]


def evosax_search(
    name: str, dimension: int, fun: Callable = rosenbrock
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    options = (
        {"std_schedule": optax.constant_schedule(SIGMA)}
        if name == "HillClimbing"
        else {}
    )
    strategy = getattr(algorithms, name)(POPULATION, jnp.zeros(dimension), **options)
    params = strategy.default_params
    params = params if options else params.replace(std_init=SIGMA)

    def step(state: Any, key: jax.Array) -> tuple:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(fun)(points), state, params)[0], None

    def search(key: jax.Array, x0: jax.Array) -> jax.Array:
        keys = jax.random.split(key, EVALUATIONS // POPULATION)
        return jax.lax.scan(step, strategy.init(key, x0, params), keys)[0].best_fitness

    return search


def c_loop(starts: jax.Array) -> Callable[[], np.ndarray]:
    flags = (
        "-O3 -march=native -fno-math-errno -ffp-contract=fast -fopenmp -shared -fPIC"
    )
    if "avx512f" in Path("/proc/cpuinfo").read_text():
        flags += " -mprefer-vector-width=512"
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("limit.c"), f"{folder}/limit.so"
        size = f"-DDIMENSION={starts.shape[1]}"
        subprocess.run(["gcc", *flags.split(), size, source, "-o", built], check=True)
        library = ctypes.CDLL(built)
    lanes = np.ascontiguousarray(starts.T, np.float32)
    best, values = np.empty_like(lanes), np.empty_like(lanes[0])

    def run() -> np.ndarray:
        numbers = map(ctypes.c_float, (NU, SIGMA, MOMENTUM))
        library.search(
            len(values), EVALUATIONS, *numbers, lanes.ctypes, best.ctypes, values.ctypes
        )
        return values

    return run


def compare(
    dimension: int, searches: int, peers: list[str], repeats: int
) -> dict[str, float]:
    starts = jax.random.uniform(jax.random.key(0), (searches, dimension), minval=-1)
    keys = jax.random.split(jax.random.key(1), searches)
    singles = {"jit(vmap(minimize))": ours, "plain JAX": plain}
    singles |= {f"evosax {name}": evosax_search(name, dimension) for name in peers}
    calls = {"minimize_many": functools.partial(ours_many, starts)}
    calls |= {
        n: functools.partial(jax.jit(jax.vmap(f)), keys, starts)
        for n, f in singles.items()
    }
    if searches > 1 and shutil.which("gcc") and Path("/proc/cpuinfo").exists():
        calls["C loop"] = c_loop(starts)
    timings = common.race(calls, repeats)
    if dimension <= 10 and searches > 1:  # It is here for its compile time.
        cma = jax.jit(jax.vmap(evosax_search("CMA_ES", dimension)))
        timings |= common.race({"evosax CMA_ES": lambda: cma(keys, starts)}, 1)

    rates = {
        name: searches * EVALUATIONS / t.median / 1e6 for name, t in timings.items()
    }
    common.table(
        [
            f"{searches} in {dimension}-D",
            "M evals/s",
            "spread",
            "ours / this",
            "compile s",
            "median best f",
        ],
        (
            [
                name,
                rates[name],
                t.spread,
                rates["minimize_many"] / rates[name],
                t.compile,
                np.median(getattr(t.result, "fun", t.result)),
            ]
            for name, t in timings.items()
        ),
    )
    return rates


def scaling() -> None:
    sizes = [(4096, 300), (40_960, 300), (4096, 3000)]
    calls = {
        f"{searches} searches of {evaluations}": functools.partial(
            ours_many, jnp.zeros((searches, 2)), evaluations
        )
        for searches, evaluations in sizes
    }
    common.table(
        ["2-D", "ms"], ([n, 1e3 * t.median] for n, t in common.race(calls, 7).items())
    )
    code = (
        "bj.minimize_many(bj.problems.rosenbrock, np.zeros((10**6, 2), 'f'), "
        "method=bj.classic(), max_evals={}).fun.block_until_ready()"
    )
    rows = ([n, f"{common.peak_memory(code.format(n))[0]:.0f}"] for n in (30, 300))
    common.table(["evaluations in each of a million searches", "peak MiB"], rows)


def main() -> None:
    common.announce()
    fast = ["HillClimbing", "SimpleES"]
    compare(2, 1, fast[:1], 50)  # first, so that no one pays for JAX's own start below
    rates = {d: compare(d, SEARCHES, fast, 9) for d in (2, 10)}
    rates[100] = compare(100, SEARCHES // 4, fast[:1], 3)
    scaling()
    canvas, axes = common.figure(3)
    for ax, (dimension, found) in zip(axes, rates.items(), strict=True):
        names = sorted(found, key=found.get)
        colours = ["C0" if "minimize" in name else "0.6" for name in names]
        ax.bar_label(
            ax.barh(names, [found[n] for n in names], color=colours), fmt="%.3g"
        )
        ax.set(
            title=f"{dimension}-D", xlabel="million evaluations per second", xmargin=0.2
        )
    common.save(canvas, "speed.png")


if __name__ == "__main__":
    main()
