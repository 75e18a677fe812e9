"""What a driver must know of error bars: the loss, their cost, and when they are due."""

from typing import Any, Literal

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, static
from barycenter_jax.base.types import Flag, Scalar, Vector
from barycenter_jax.methods.scale import Scale
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

from . import pattern
from .bars import Bars, Errors, Reason

LossKind = Literal["squares", "chi2", "nll"]
KINDS: tuple[LossKind, ...] = "squares", "chi2", "nll"


_SCALE_ROUNDS = 4  # that most answers need, with evaluations to spare for the checks
_ANSWERS = Status.TARGET_REACHED, Status.MAX_EVALS, Status.CONVERGED, Status.FLAT


@pytree
class Loss:
    """The kind of loss that f is, which says how far it rises at one standard error."""

    observations: Any  # None unless the kind is "squares"
    kind: LossKind = static()

    @property
    def fixed_rise(self) -> float:
        """The rise of f at one error, or 0 if that depends on the least value."""
        return {"chi2": 1.0, "nll": 0.5}.get(self.kind, 0.0)

    def rise(self, value: Scalar, parameters: Any) -> Scalar:
        """The rise of f at one error from a minimum of that `value`; NaN without scatter."""
        if self.fixed_rise:
            return xp.full_like(value, self.fixed_rise)
        freedom = (self.observations - parameters).astype(value.dtype)
        return xp.where((freedom > 0) & (value >= 0), value / freedom, np.nan)

    def errors(
        self, bars: Bars, x: Vector, value: Scalar, converged: Flag, box: Box | None
    ) -> Errors:
        """The errors at x, from a descent's `bars` for a rise of 1."""
        rise = self.rise(value, xp.count(bars.rows.any(axis=1)))
        bars = replace(bars, rows=xp.sqrt(rise) * bars.rows)
        failures = [
            (~converged | ~bars.exist, Reason.NO_MINIMUM),
            (~(rise > 0), Reason.NO_SCATTER),
            (~bars.hold_at(x), Reason.NO_MINIMUM),
        ]
        reason = xp.first_match(failures, Reason.NONE.value)
        marks = xp.where(reason == Reason.NONE.value, bars.marks, np.nan)
        return replace(bars, marks=marks).errors(box, reason)


def survey_cost(dimension: int, passes: int) -> int:
    """The evaluations that so many passes take, with the scale phase before them."""
    scale = _SCALE_ROUNDS * Scale(Domain(), dimension).size
    return scale + passes * pattern.size(dimension)


def are_due(code: Any, domain: Domain) -> Any:
    """Whether a search with that status is worth a survey."""
    has_answer = sum(code == status.value for status in _ANSWERS) > 0
    return has_answer & (not domain.is_discrete)
