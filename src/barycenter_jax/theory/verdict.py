"""From two sides of a theorem and their sampling error to a verdict."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.checks import is_traced
from barycenter_jax.base.pytrees import PyTree, pytree

LEVEL = 0.001  # the most that a true statement is rejected
TOLERANCE = 0.05
# With fewer samples that carry weight, a standard error cannot be trusted.
_LEAST_SUPPORT = 500


class Verdict(enum.IntEnum):
    """A check's outcome. Under `jit` and `vmap` it is an array of these integers."""

    AGREES = 0
    DISAGREES = 1
    TOO_FEW_SAMPLES = 2
    NOT_FINITE = 3
    NOT_DIFFERENTIABLE = 4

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
}


@pytree
class Check:
    """The outcome of a check.

    Attributes:
      measured: What the library's own search step or formula gave.
      predicted: What the theorem says.
      standard_error: That of `measured - predicted`, entry by entry.
      relative_error: |measured - predicted| / |measured|, in the Frobenius norm.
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


def judge(
    measured: PyTree,
    predicted: PyTree,
    standard_error: PyTree,
    *,
    exact: Any,
    support: jax.Array,
    smooth: Any = True,
) -> Check:
    """Compares two sides, with a Bonferroni interval around each entry.

    An exact statement disagrees if any interval misses 0, and an approximate one if its
    relative error is surely above the tolerance. Either agrees only if that error is
    surely below it. `support` is the effective number of samples.
    """
    sides = [jax.tree.leaves(side) for side in (measured, predicted, standard_error)]
    entries = sum(leaf.size for leaf in sides[0])
    sigmas = -jax.scipy.special.ndtri(LEVEL / 2 / entries)

    def bounds(ours: jax.Array, theirs: jax.Array, error: jax.Array) -> jax.Array:
        size = jnp.maximum(jnp.linalg.norm(ours.ravel()), jnp.finfo(ours.dtype).tiny)
        rounding = 30 * jnp.finfo(jnp.float32).eps * size  # the draws are float32
        apart, reach = jnp.abs(ours - theirs), sigmas * error + rounding
        ends = jnp.maximum(apart - reach, 0), apart, apart + reach, reach
        return jnp.stack([jnp.linalg.norm(end.ravel()) / size for end in ends])

    parts = jnp.stack([bounds(*part) for part in zip(*sides, strict=True)])
    least, relative, most, margin = parts.max(axis=0)
    finite = jnp.stack([jnp.isfinite(leaf).all() for side in sides for leaf in side]).all()
    code = jnp.select(
        [
            ~finite,
            jnp.logical_not(smooth),
            ~(support >= _LEAST_SUPPORT),
            least > jnp.where(exact, 0, TOLERANCE),
            most < TOLERANCE,
        ],
        [
            Verdict.NOT_FINITE.value,
            Verdict.NOT_DIFFERENTIABLE.value,
            Verdict.TOO_FEW_SAMPLES.value,
            Verdict.DISAGREES.value,
            Verdict.AGREES.value,
        ],
        Verdict.TOO_FEW_SAMPLES.value,
    )
    return Check(measured, predicted, standard_error, relative, margin, code.astype(jnp.int32))


def support(count: jax.Array, mean: jax.Array, variance: jax.Array) -> jax.Array:
    """The effective sample size of positive weights with that mean and variance."""
    return count / (1 + variance / mean**2)
