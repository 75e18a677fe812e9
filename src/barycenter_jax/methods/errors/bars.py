"""From a finished survey to the standard errors and the covariance."""

from typing import Any

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.phase import End
from barycenter_jax.methods.adaptive.programs import length
from barycenter_jax.methods.adaptive.scale import Scale
from barycenter_jax.methods.errors import pattern
from barycenter_jax.methods.errors.survey import PASSES, Survey, SurveyState
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

_SCALE_ROUNDS = 4  # that most answers need
# An open row that moves a parameter by more than this share of what the known rows do
# leaves it open too. Below that, the row is only not quite conjugate.
_INVOLVED = 0.5
_EXACT = 20  # times its noise: a sum of squares that is all rounding
_ANSWERS = Status.TARGET_REACHED, Status.MAX_EVALS, Status.CONVERGED, Status.FLAT


def cost(dimension: int, passes: int = PASSES) -> int:
    """The evaluations that so many passes take, with the scale phase before them."""
    scale = _SCALE_ROUNDS * Scale(Domain(), dimension).size
    return scale + passes * pattern.size(dimension)


def are_due(code: Any, domain: Domain) -> Any:
    """Whether a search with that status is worth a survey. An equality is always active."""
    has_answer = sum(code == status.value for status in _ANSWERS) > 0
    return has_answer & (not domain.counts.equalities) & (not domain.is_discrete)


def of(survey: Survey, state: SurveyState) -> tuple[Array, Array]:
    """The errors, (d, lanes), and the covariance, 2 rise H^-1, (d, d, lanes)."""
    rise = survey.loss.rise(state.start.value, xp.count(state.is_known))
    known, unknown = (
        xp.where(which[:, None], state.rows, 0)
        for which in (state.is_known, ~state.is_known)
    )
    is_open = xp.abs(unknown).max(axis=0) >= _INVOLVED * length(known, axis=0)
    rows = xp.sqrt(2 * rise) * known

    std = xp.where(is_open | (state.start.steps == 0), np.inf, length(rows, axis=0))
    is_sound = (state.end == End.DONE.value) & xp.isfinite(rise)
    if (
        survey.loss.kind == "squares"
    ):  # Data that many curves match exactly say nothing.
        is_exact = state.start.value <= _EXACT * state.noise
        is_sound = is_sound & ((rise > 0) & ~(is_exact & (std == np.inf).any(axis=0)))
    std = xp.where(state.held | ~is_sound, np.nan, std)
    box = survey.domain.box
    is_fixed = xp.zeros_like(state.held) | (box is not None and box.lower == box.upper)
    std = xp.where(is_fixed, 0, std)

    covariance = lanes.matmul(rows.swapaxes(0, 1), rows)
    has_bar = xp.isfinite(std)
    covariance = xp.where(has_bar[:, None] & has_bar[None], covariance, np.nan)
    covariance = xp.where(is_fixed[:, None] | is_fixed[None], 0, covariance)
    return std, xp.where(np.eye(len(std), dtype=bool)[..., None], std**2, covariance)
