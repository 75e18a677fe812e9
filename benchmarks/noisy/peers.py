"""The peers, each set up for noise as its manual says. All are told the problem's region."""

import contextlib
import logging
from collections.abc import Callable

import numpy as np

from .problem import Problem


def _in_unit_cube(solve: Callable) -> Callable:
    """Their manuals ask for scaled variables, and most of them for finite values."""

    def scaled(fun: Callable, problem: Problem, budget: int, seed: int) -> np.ndarray:
        low, high = problem.limits

        def finite(u: np.ndarray) -> float:
            values = (fun(low + np.ravel(u) * (high - low)) for _ in range(5))
            return next((value for value in values if np.isfinite(value)), 1e30)

        np.random.seed(seed)
        u0 = (problem.x0 - low) / (high - low)
        return low + solve(finite, u0, problem.is_bounded, budget, seed) * (high - low)

    return scaled


def _pycma(factor: int) -> Callable:
    def solve(fun, u0, is_bounded, budget, seed):
        import cma

        size = factor * (4 + int(3 * np.log(len(u0))))
        options = {"seed": seed + 1, "verbose": -9, "popsize": size}
        bounds = {"bounds": [0, 1]} if is_bounded else {}
        strategy = cma.CMAEvolutionStrategy(u0, 0.2, options | bounds)
        for _ in range(budget // size):
            points = strategy.ask()
            strategy.tell(points, list(map(fun, points)))
        return strategy.result.xfavorite

    return solve


def _pybads(fun, u0, is_bounded, budget, seed):
    from pybads import BADS

    logging.disable(logging.WARNING)
    one, far = np.ones_like(u0), 0 if is_bounded else np.inf
    inset = 0.01 * is_bounded
    bounds = 0 * one - far, one + far, inset * one, (1 - inset) * one
    options = {
        "uncertainty_handling": True,
        "max_fun_evals": budget,
        "display": "off",
        "random_seed": seed,
    }
    return np.ravel(BADS(fun, u0, *bounds, options=options).optimize()["x"])


def _pybobyqa(fun, u0, is_bounded, budget, seed):
    import pybobyqa

    bounds = (0 * u0, 0 * u0 + 1) if is_bounded else None
    options = {"maxfun": budget, "objfun_has_noise": True, "do_logging": False}
    return pybobyqa.solve(fun, u0, bounds=bounds, rhobeg=0.1, **options).x


def _spsa(fun, u0, is_bounded, budget, seed, trials=5):
    """With Spall's advice: the first steps, by a few trial gradients, are a twentieth long."""
    from noisyopt import minimizeSPSA

    c, steps = 0.1, budget // 2 - trials - 1
    inside = (lambda u: u.clip(0, 1)) if is_bounded else (lambda u: u)
    signs = np.random.choice([-c, c], (trials, len(u0)))
    slope = np.mean(
        [abs(fun(inside(u0 + s)) - fun(inside(u0 - s))) / (2 * c) for s in signs]
    )
    a = 0.05 * (0.01 * steps + 1) ** 0.602 / (slope or 1)
    bounds = [[0, 1]] * len(u0) if is_bounded else None
    with contextlib.suppress(OverflowError):
        return minimizeSPSA(
            fun, u0, bounds=bounds, niter=steps, paired=False, a=a, c=c
        ).x
    return u0


PEERS = {
    "pycma": _in_unit_cube(_pycma(1)),
    "pycma, 4 times the population": _in_unit_cube(_pycma(4)),
    "PyBADS": _in_unit_cube(_pybads),
    "Py-BOBYQA": _in_unit_cube(_pybobyqa),
    "SPSA": _in_unit_cube(_spsa),
}
