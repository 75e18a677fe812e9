"""The mean and the scatter of repeated evaluations, in constant size."""

from typing import Self

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Array


@pytree
class Sample:
    """The finite values so far. No square is stored, since it might overflow."""

    count: Array = saved("count")
    mean: Array = saved("mean", level=True)
    spread: Array = saved("spread")  # the root of the squared deviations' sum

    @classmethod
    def empty(cls, like: Array) -> Self:
        return cls(*[xp.zeros_like(like)] * 3)

    @property
    def error(self) -> Array:
        """The mean's standard error. It is NaN for fewer than two values."""
        return self.spread / xp.sqrt(self.count * (self.count - 1))

    def added(self, values: Array) -> Self:
        """The sample with the finite ones of the values on axis 0 (Chan et al., 1979)."""
        is_finite = xp.isfinite(values)
        count = xp.sum(is_finite, axis=0, dtype=self.count.dtype)
        # Equal values must have exactly their own mean, and no spread.
        least = xp.where(
            count > 0, xp.where(is_finite, values, float("inf")).min(axis=0), 0
        )
        rises = xp.where(is_finite, values - least, 0)
        rise = xp.sum(rises, axis=0) / xp.maximum(count, 1)
        spread = xp.safe_norm(xp.where(is_finite, rises - rise, 0))
        share = count / xp.maximum(self.count + count, 1)
        shift = least - self.mean + rise
        between = xp.where(count > 0, shift * xp.sqrt(self.count * share), 0)
        return type(self)(
            self.count + count,
            xp.where(self.count > 0, self.mean + share * shift, least + rise),
            xp.hypot(xp.hypot(self.spread, spread), between),
        )
