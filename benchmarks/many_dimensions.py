"""Hundreds and thousands of parameters, beside SciPy with finite differences, and pycma.

python -m benchmarks.many_dimensions [smooth fit errors steps cigar memory]

All is in float64. Each time is the first call in a new process, so it includes compiling.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import barycenter_jax as bj
from benchmarks import common
from examples import shared_lifetimes

SHARE = 1e-6  # of the start's excess, that may be left
MOST = 500  # evaluations for each dimension
SETUP = """import jax; jax.config.update('jax_enable_x64', True)
from benchmarks.many_dimensions import *
"""
MANY = """
bj.minimize(lambda x: x @ x, np.ones({}, "float32"), max_evals=5000).fun.block_until_ready()
"""


def problems(d: int) -> dict[str, tuple[Callable, np.ndarray]]:
    """Functions with their starts. The last three had no part in the design."""
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, d)
    matrix = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 10, d)[:, None]
    rows = rng.normal(size=(3 * d, d))
    labels = np.sign(rows @ rng.normal(size=d) + 5 * rng.normal(size=3 * d))
    counts = rng.poisson(np.exp(rows @ rng.normal(size=d) / d**0.5))
    signal, units = np.sin(20 * grid) + 0.3 * rng.normal(size=d), 1e3 ** (2 * grid - 1)

    def quadratic(x: Any) -> Any:
        return jnp.sum((matrix @ (x - 2)) ** 2)

    def logistic(w: Any) -> Any:
        return jnp.logaddexp(0, -labels * (rows @ w)).mean() + 0.005 * w @ w

    def denoising(x: Any) -> Any:
        return jnp.sum((x - signal) ** 2) + jnp.sqrt(jnp.diff(x) ** 2 + 0.01).sum()

    def valleys(x: Any) -> Any:
        return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    def poisson(w: Any) -> Any:
        return jnp.sum(jnp.exp(rows @ w) - counts * (rows @ w)) + w @ w

    def broyden(x: Any) -> Any:
        padded = jnp.pad(x, 1)
        return jnp.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)

    def powell(x: Any) -> Any:
        a, b, c, e = x.reshape(-1, 4).T
        squares = (a + 10 * b) ** 2 + 5 * (c - e) ** 2
        return jnp.sum(squares + (b - 2 * c) ** 4 + 10 * (a - e) ** 4)

    return {
        "a rotated quadratic": (quadratic, np.ones(d)),
        "in mixed units": (lambda x: quadratic(x / units), units),
        "a logistic regression": (logistic, np.zeros(d)),
        "denoising": (denoising, signal),
        "separate valleys": (valleys, rng.uniform(-2, 2, d)),
        "a Poisson regression": (poisson, np.zeros(d)),
        "Broyden's tridiagonal": (broyden, -np.ones(d)),
        "Powell's singular": (powell, rng.normal(size=d)),
    }


def goal_of(name: str, d: int) -> float:
    """The target, from the least value that true gradients find."""
    fun, x0 = problems(d)["a rotated quadratic" if "units" in name else name]
    options = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 1e-9}}
    least = optimize.minimize(jax.jit(jax.value_and_grad(fun)), x0, **options).fun
    return float(least + SHARE * (fun(x0) - least))


def ours(fun: Callable, x0: np.ndarray, goal: float) -> float:
    found = bj.minimize(fun, x0, target=goal, max_evals=MOST * len(x0))
    return float(found.nfev) if found.success else np.inf


def l_bfgs_b(fun: Callable, x0: np.ndarray, goal: float) -> float:
    """Its evaluations until one meets the goal. No tolerance ends it sooner."""
    values, compiled = [], jax.jit(fun)

    def counted(x: np.ndarray) -> float:
        values.append(float(compiled(x)))
        if values[-1] <= goal:
            raise TimeoutError
        return values[-1]

    options = {"ftol": 0, "gtol": 0, "maxfun": MOST * len(x0)}
    try:
        optimize.minimize(counted, x0, method="L-BFGS-B", options=options)
    except TimeoutError:
        return len(values)
    return np.inf


def smooth() -> None:
    def row(name: str, d: int) -> list[object]:
        fun, x0 = problems(d)[name]
        goal = goal_of(name, d)
        if d < 1000:
            own, peer = ((np.nan, solve(fun, x0, goal)) for solve in (ours, l_bfgs_b))
        else:
            setup = f"{SETUP}problem = *problems({d})[{name!r}], {goal}"
            own, peer = (
                common.first_call(setup, f"{solve}(*problem)", report="found")
                for solve in ("ours", "l_bfgs_b")
            )
        return [name, d, own[1] / d, peer[1] / d, own[0], peer[0] / own[0]]

    header = ["", "d", "our evaluations / d", "L-BFGS-B's", "our seconds", "our gain"]
    common.table(header, (row(name, d) for d in (200, 1000) for name in problems(4)))


def least_squares(data: np.ndarray, guess: Any) -> float:
    """SciPy's fit, with its errors from the Jacobian. It returns chi-squared."""
    x0, unravel = jax.flatten_util.ravel_pytree(guess)
    fun = jax.jit(lambda x: shared_lifetimes.residuals(unravel(x), data).ravel())
    found = optimize.least_squares(lambda x: np.asarray(fun(x)), x0)
    np.linalg.inv(found.jac.T @ found.jac)
    return 2 * found.cost


def fit() -> None:
    """Medians of three runs, taken in turns."""

    def row(curves: int) -> list[object]:
        setup = f"{SETUP}data, guess = shared_lifetimes.measure({curves})"
        calls = "shared_lifetimes.fit(data, guess).fun", "least_squares(data, guess)"
        runs = [common.first_call(setup, c, report="found") for c in calls * 3]
        own, peer = (np.median(runs[k::2], axis=0) for k in (0, 1))
        return [2 * curves + 2, own[0], peer[0], peer[0] / own[0], own[1] - peer[1]]

    header = ["parameters", "our seconds", "least_squares", "our gain", "chi2 less its"]
    common.table(header, map(row, (50, 200, 500)))


def errors() -> None:
    """Errors from a scalar: a smoothed Poisson rate for each bin, beside the exact Hessian."""

    def row(d: int) -> list[object]:
        counts = np.random.default_rng(0).poisson(
            50 + 30 * np.sin(np.linspace(0, 9, d))
        )

        def nll(u: Any) -> Any:
            return jnp.sum(jnp.exp(u) - counts * u) + 20 * jnp.sum(jnp.diff(u) ** 2)

        seconds, found = common.timed(
            lambda: bj.minimize(nll, np.ones(d), errors="nll")
        )
        bends = 40 * np.diff(np.eye(d), axis=0).T @ np.diff(np.eye(d), axis=0)
        truth = np.sqrt(np.diag(np.linalg.inv(np.diag(np.exp(found.x)) + bends)))
        return [d, seconds, int(found.nfev), np.abs(found.std / truth - 1).max()]

    common.table(["d", "seconds", "evaluations", "worst miss"], map(row, (300, 2000)))


def steps() -> None:
    """The cost of one more dimension: for each up to 110, and where the search changes."""

    def evaluations(d: int) -> float:
        fun, x0 = problems(d)["a rotated quadratic"]
        return ours(fun, x0, SHARE * float(fun(x0)))

    costs = {d: evaluations(d) for d in (*range(2, 111), 200, 201, 2500, 2501)}
    ratios = {d: costs[d] / costs[d - 1] for d in costs if d - 1 in costs}
    worst = sorted(ratios, key=ratios.__getitem__)[-5:]
    rows = ([d, costs[d], ratios[d]] for d in sorted({*worst, 100, 101, 201, 2501}))
    common.table(["d", "evaluations", "over those in d - 1"], rows)


def cigar() -> None:
    """A million times more curved across one axis than along it, in 512-D."""
    import cma
    from cma.restricted_gaussian_sampler import GaussVkDSampler

    def fun(x: Any, axis: np.ndarray) -> Any:
        across = x - (x @ axis) * axis
        return (x @ axis) ** 2 + 1e6 * (across @ across)

    def population(x0: np.ndarray, axis: np.ndarray) -> float:
        options = {"method": bj.adaptive(sigma=2.0), "max_evals": 2 * 10**6}
        found = bj.minimize(fun, x0, args=(axis,), target=1e-8, **options)
        return float(found.nfev) if found.success else np.inf

    def vkd_cma(x0: np.ndarray, axis: np.ndarray) -> float:
        options = {"seed": 1, "ftarget": 1e-8, "maxfevals": 2 * 10**6, "verbose": -9}
        search = cma.CMAEvolutionStrategy(
            x0, 2.0, GaussVkDSampler.extend_cma_options(options)
        )
        found = search.optimize(functools.partial(fun, axis=axis)).result
        return found.evaluations if found.fbest <= 1e-8 else np.inf

    def row(solve: Callable) -> list[object]:
        runs = []
        for axis, x0 in np.random.default_rng(0).normal(size=(3, 2, 512)):
            problem = 3 + 2 * x0, axis / np.linalg.norm(axis)
            runs.append(common.timed(functools.partial(solve, *problem)))
        return [solve.__name__, *np.median(runs, axis=0)]

    common.table(["medians", "seconds", "evaluations"], map(row, (population, vkd_cma)))


def memory() -> None:
    common.table(
        ["dimensions, 5000 evaluations", "peak MiB", "seconds"],
        ([d, *common.peak_memory(MANY.format(d))] for d in (10**3, 10**4, 10**5)),
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (smooth, fit, errors, steps, cigar, memory)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    jax.config.update("jax_enable_x64", True)
    common.announce()
    for name in parser.parse_args().parts or parts:
        parts[name]()
