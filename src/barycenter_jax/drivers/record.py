"""The bookkeeping that all drivers share: budget, best point, and final status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.status import Status

_MOST_EVALS = 2**31 - 2**24


def budget(max_evals: Any, dimension: int) -> Any:
    """Checks `max_evals`. The default is 1000 for each dimension, from 2000 to 100,000."""
    if max_evals is None:
        return np.int32(min(max(1000 * dimension, 2000), 100_000))
    checks.check_number("max_evals", max_evals, checks.AT_LEAST_ONE)
    if checks.is_traced(max_evals):
        return max_evals.astype(jnp.int32)
    if max_evals > _MOST_EVALS or max_evals != int(max_evals):
        raise ValueError(
            f"max_evals must be a whole number up to {_MOST_EVALS}, got {max_evals}."
        )
    return np.int32(max_evals)


def goal(target: Any) -> Any:
    """Checks `target`. No target is -inf, the one value that always stops a search."""
    if target is None:
        return -np.inf
    checks.check_number("target", target, checks.NOT_NAN)
    return checks.as_float(target)


def check_memory(history: int, population: int, dimension: int, dtype: Any) -> None:
    """Refuses so many rows of history, or a population, that cannot fit."""
    checks.check_fits(
        "The history",
        history * (2 * dimension + 1) * dtype.itemsize,
        "Pass history=False, or lower max_evals or the number of searches.",
    )
    checks.check_fits(
        "One population", population * dimension * dtype.itemsize, "Lower population."
    )


class Record(NamedTuple):
    """The best evaluation so far, and their count."""

    x: jax.Array
    value: jax.Array
    nfev: jax.Array

    def updated(self, x: jax.Array, value: jax.Array, count: jax.Array) -> "Record":
        better = value < self.value
        return Record(
            jnp.where(better, x, self.x),
            jnp.where(better, value, self.value),
            self.nfev + count,
        )


def conclude(value: Any, target: Any, ending: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Status and success, from the best value and the method's or caller's reason."""
    code = xp.where(ending == Status.RUNNING.value, Status.MAX_EVALS.value, ending)
    code = xp.where(value == np.inf, Status.NO_FINITE_VALUE.value, code)
    code = xp.where(value <= target, Status.TARGET_REACHED.value, code)
    code = xp.where(value == -np.inf, Status.MINUS_INFINITY.value, code)
    code = xp.where(ending == Status.INVALID_INPUT.value, ending, code)
    untroubled = (code < Status.DIVERGED.value) & (target == -np.inf)
    return code.astype(np.int32), (code == Status.TARGET_REACHED.value) | untroubled
