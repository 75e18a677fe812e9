"""From two sides of a theorem and their sampling error to a verdict."""

import enum
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.checks import is_traced
from barycenter_jax.base.pytrees import PyTree, pytree

LEVEL = 0.001  # the most that a true statement is rejected
TOLERANCE = 0.05
# With fewer samples that carry weight, a standard error cannot be trusted.
_LEAST_SUPPORT = 500
_SAFETY = 1e3  # Samples may be this far from their mean.


class Verdict(enum.IntEnum):
    """A check's outcome. Under `jit` and `vmap` it is an array of these integers."""

    AGREES = 0
    DISAGREES = 1
    TOO_FEW_SAMPLES = 2
    NOT_FINITE = 3
    NOT_DIFFERENTIABLE = 4
    LOW_PRECISION = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Verdict.AGREES: "agrees",
    Verdict.DISAGREES: "disagrees",
    Verdict.TOO_FEW_SAMPLES: "too few samples to tell",
    Verdict.NOT_FINITE: (
        "no verdict: the function, a derivative or a weight is NaN or infinite at some "
        "samples. Narrow the curiosity, or move it to where the function is defined"
    ),
    Verdict.NOT_DIFFERENTIABLE: (
        "no verdict: the function is not differentiable as often as the theorem needs. "
        "It, or its gradient, has jumps that autodiff does not see"
    ),
    Verdict.LOW_PRECISION: (
        "no verdict: the precision is too low, as rounding, underflow or overflow could "
        "explain the difference. Turn on jax_enable_x64, take any large constant off the "
        "function, or bring x, sigma, the noise and nu f nearer to 1"
    ),
}


@pytree
class Check:
    """The outcome of a check.

    Attributes:
      measured: What the library's own search step or formula gave.
      predicted: What the theorem says.
      standard_error: That of `measured - predicted`, entry by entry.
      relative_error: `|measured - predicted| / |measured|`, in the Frobenius norm.
      margin: How far `relative_error` may be off, at the level of 0.1%.
      code: `verdict` as an integer array.
    """

    measured: PyTree
    predicted: PyTree
    standard_error: PyTree
    relative_error: jax.Array
    margin: jax.Array
    code: jax.Array

    @property
    def verdict(self) -> Any:
        """A `Verdict`; for a grid or under `jit`, an array to compare with its members."""
        if is_traced(self.code) or np.ndim(self.code):
            return self.code
        return Verdict(int(self.code))

    @property
    def message(self) -> Any:
        """The verdict in words; for a grid, an array of them."""
        return np.array([v.message for v in Verdict], object)[np.asarray(self.code)]


class Sides(NamedTuple):
    """What a theorem's module measures."""

    measured: PyTree
    predicted: PyTree
    standard_error: PyTree
    support: jax.Array  # the effective number of samples


def judge(found: Sides, *, exact: Any, rounding: Any, smooth: Any = True) -> Check:
    """Compares two sides, with a Bonferroni interval around each entry.

    An exact statement disagrees if any interval misses 0, and an approximate one if its
    relative error is surely above the tolerance. Either agrees only if that error is
    surely below it. `rounding` is the relative error that the precision could explain.
    """
    # Outside transformations NumPy does these few sums, which spares a compilation.
    xp: Any = jnp if is_traced((found, exact, rounding, smooth)) else np
    sides = [
        [xp.ravel(xp.asarray(x)) for x in jax.tree.leaves(side)] for side in found[:3]
    ]
    sigmas = -NormalDist().inv_cdf(LEVEL / 2 / sum(map(len, sides[0])))

    def bounds(ours: Any, theirs: Any, error: Any) -> Any:
        size = xp.maximum(xp.linalg.norm(ours), np.finfo(ours.dtype).tiny)
        draws = 30 * np.finfo(np.float32).eps * size  # They are float32.
        apart, reach = abs(ours - theirs), sigmas * error + draws
        ends = xp.maximum(apart - reach, 0), apart, apart + reach, reach
        return xp.linalg.norm(xp.stack(ends) / size, axis=1)

    with np.errstate(all="ignore"):
        parts = xp.stack([bounds(*part) for part in zip(*sides, strict=True)])
    least, relative, most, margin = parts.max(axis=0)
    # Standard errors come from squares, which leave the range of floats first.
    kind = np.finfo(sides[0][0].dtype)
    sizes = xp.stack([abs(side).max() for side in sides[0]])
    extreme = (sizes < _SAFETY * kind.tiny**0.5) | (sizes > kind.max**0.5 / _SAFETY)
    disagrees = least > xp.where(exact, 0, TOLERANCE)
    explained = extreme.any() | (relative < xp.where(exact, 0, TOLERANCE) + rounding)
    findings = {
        Verdict.NOT_FINITE: ~xp.isfinite(xp.concatenate(jax.tree.leaves(sides))).all(),
        Verdict.NOT_DIFFERENTIABLE: xp.logical_not(smooth),
        Verdict.TOO_FEW_SAMPLES: ~(xp.asarray(found.support) >= _LEAST_SUPPORT),
        Verdict.LOW_PRECISION: disagrees & explained,
        Verdict.DISAGREES: disagrees,
        Verdict.AGREES: most < TOLERANCE,
    }
    codes = [np.int32(verdict) for verdict in findings]
    code = xp.select(list(findings.values()), codes, np.int32(Verdict.TOO_FEW_SAMPLES))
    code = xp.where(xp.asarray(rounding) >= 1, np.int32(Verdict.LOW_PRECISION), code)
    return Check(*found[:3], *map(jnp.asarray, (relative, margin, code)))


def centred(
    square: jax.Array, square_error: jax.Array, mean: jax.Array, mean_error: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A covariance from two moments, and a bound on its standard error."""
    shift = jnp.outer(jnp.abs(mean), mean_error)
    return square - jnp.outer(mean, mean), square_error + shift + shift.T


def support(count: jax.Array, mean: jax.Array, variance: jax.Array) -> jax.Array:
    """The effective sample size of positive weights with that mean and variance."""
    return count / (1 + variance / mean**2)
