"""What kind of loss f is, which says how far it rises at one standard error."""

from typing import Any, Literal

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.base.types import Array

Kind = Literal["squares", "chi2", "nll"]
KINDS: tuple[Kind, ...] = "squares", "chi2", "nll"


@pytree
class Loss:
    observations: Any  # None unless the kind is "squares"
    kind: Kind = static()

    @property
    def fixed_rise(self) -> float:
        """The rise, if it does not depend on the minimum; or else 0."""
        return {"chi2": 1.0, "nll": 0.5}.get(self.kind, 0.0)

    def rise(self, value: Array, parameters: Any) -> Array:
        """At a minimum of that value. It is NaN where no scatter is left to measure."""
        if self.fixed_rise:
            return xp.full_like(value, self.fixed_rise)
        freedom = (self.observations - parameters).astype(value.dtype)
        return xp.where((freedom > 0) & (value >= 0), value / freedom, np.nan)
