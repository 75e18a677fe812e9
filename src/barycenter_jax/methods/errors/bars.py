"""From a finished survey to the standard errors and the covariance; and what they cost."""

from typing import Any

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.phase import End
from barycenter_jax.methods.adaptive.scale import Scale
from barycenter_jax.methods.errors import pattern
from barycenter_jax.methods.errors.survey import SurveyState
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

_SCALE_ROUNDS = 4  # that most answers need, with evaluations to spare for the checks
# An open row that moves a parameter by more than this share of what the known rows do, at
# the lengths of a pass, leaves it open too. Below that, the row is only not quite conjugate.
_INVOLVED = 0.5
_ANSWERS = Status.TARGET_REACHED, Status.MAX_EVALS, Status.CONVERGED, Status.FLAT


def cost(dimension: int, passes: int) -> int:
    """The evaluations that so many passes take, with the scale phase before them."""
    scale = _SCALE_ROUNDS * Scale(Domain(), dimension).size
    return scale + passes * pattern.size(dimension)


def are_due(code: Any, domain: Domain) -> Any:
    """Whether a search with that status is worth a survey. An equality is always active."""
    has_answer = sum(code == status.value for status in _ANSWERS) > 0
    return has_answer & (not domain.counts.equalities) & (not domain.is_discrete)


def of(state: SurveyState, domain: Domain) -> tuple[Array, Array]:
    """The errors, (d, lanes), and the covariance, 2 rise H^-1, (d, d, lanes)."""
    rows = xp.where(state.is_known[:, None], state.rows, 0)
    known, open_ = (
        xp.where(x[:, None], state.frame, 0) for x in (state.is_known, state.is_open)
    )
    is_open = xp.abs(open_).max(axis=0) >= _INVOLVED * xp.safe_norm(known)
    std = xp.where(is_open, np.inf, xp.safe_norm(rows))
    std = xp.where(state.held | (state.end != End.DONE.value), np.nan, std)
    box = domain.box
    is_fixed = xp.zeros_like(state.held) | (box is not None and box.lower == box.upper)
    std = xp.where(is_fixed, 0, std)

    covariance = lanes.matmul(rows.swapaxes(0, 1), rows)
    has_bar = xp.isfinite(std)
    covariance = xp.where(has_bar[:, None] & has_bar[None], covariance, np.nan)
    covariance = xp.where(is_fixed[:, None] | is_fixed[None], 0, covariance)
    return std, xp.where(np.eye(len(std), dtype=bool)[..., None], std**2, covariance)
