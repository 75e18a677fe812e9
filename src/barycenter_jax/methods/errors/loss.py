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

    def rise(self, value: Array, parameters: Array) -> Array:
        """At a minimum of that value. It is NaN where no scatter is left to measure."""
        if self.kind != "squares":
            return xp.full_like(value, 1 if self.kind == "chi2" else 0.5)
        freedom = (self.observations - parameters).astype(value.dtype)
        return xp.where((freedom > 0) & (value >= 0), value / freedom, np.nan)
