"""A part of the demo: a batch of noisy searches, whose true mean is known."""

import time

import jax
import numpy as np

from barycenter_jax.base.types import Array
from barycenter_jax.drivers.compiled import minimize_many

_BUDGET = 300
_START, _BEST = np.array([40.0, 0.5, 900.0]), np.array([65.0, 0.3, 600.0])


def _mean(x: Array) -> Array:
    """The mean cost, which is 1 at its least."""
    return 1 + 5 * (((x - _BEST) / _START) ** 2).sum(axis=-1)


def _simulated(x: jax.Array, key: jax.Array) -> Array:
    return _mean(x) + 0.5 * jax.random.normal(key)


def run(count: int, seed: int) -> None:
    print(
        f"\n{count} searches of a simulator with noise of 0.5, in {_BUDGET} evaluations each."
    )
    start, starts = time.perf_counter(), np.tile(_START, (count, 1))
    found = minimize_many(
        _simulated, starts, key=seed, stochastic=True, max_evals=_BUDGET
    )
    truth = _mean(np.asarray(found.x))
    covered = np.mean(np.abs(found.fun - truth) < found.fun_std)
    print(
        f"The true mean falls from {_mean(_START):.2f} to a median of {np.median(truth):.3f}, "
        f"where 1 is the least.\nOne fun_std covers it in {covered:.0%} of them. "
        f"That took {time.perf_counter() - start:.1f} s, with compiling."
    )
