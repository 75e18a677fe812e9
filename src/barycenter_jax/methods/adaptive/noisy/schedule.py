"""The schedule of a search whose values are noisy, or may turn out to be.

Once noise is known, one phase has all that is left of the budget.
"""

from typing import cast

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, static
from barycenter_jax.base.types import Flag, Scalar, Values, Vector
from barycenter_jax.methods.phase import End, Goal
from barycenter_jax.methods.protocol import Clock, Noise, Report
from barycenter_jax.status import Status

from ..origin import guess, guess_for_weights
from ..schedule import Schedule, ScheduleState
from ..stages import Stage

_NARROWER = 0.75  # The first widths are this share of an exact search's guess.
_ALIKE = 10  # No scale phase corrects that guess, so only coordinates this alike share a unit.
_MASS = 4  # A population then acts like one that is so many times as large.


def _is_noisy(state: ScheduleState) -> Flag:
    return cast(Flag, state.is_noisy)


@pytree
class NoisySchedule(Schedule):
    """It follows `Schedule` until noise has shown."""

    is_known: bool = static(default=False)  # whether it has from the start

    @property
    def first(self) -> Stage:
        is_first = self.is_known and Stage.RESIDUALS not in self.stages
        return self.noisy_stage if is_first else super().first

    def begin(self, x0: Vector) -> tuple[ScheduleState, Flag]:
        state, is_valid = super().begin(x0)
        state = replace(state, is_noisy=state.is_sure)
        if not self.is_known:
            return state, is_valid
        return replace(self.with_noise(state, x0), stage=state.stage), is_valid

    def with_noise(self, state: ScheduleState, x: Vector) -> ScheduleState:
        """The state at the start of the search under noise, which opens wide at x."""
        widths = self._first_widths(state.origin.x0)
        handover, yes = self._handover(x, widths), xp.ones_like(state.is_sure)
        zero = xp.zeros_like(state.stage)
        return replace(
            state,
            stage=zero + self.noisy_stage.value,
            handover=replace(handover, noisy=yes, mass=_MASS * handover.mass),
            goal=Goal.leading(x),
            end=zero,
            spent=zero,
            phases=state.phases + 1,
            status=zero,
            is_sure=~yes,
            is_noisy=yes,
        )

    def _first_widths(self, x0: Vector) -> Vector:
        if self.sigma is not None:
            return self.sigma
        if self.noisy_stage == Stage.PAIRS:
            return guess_for_weights(x0, self.domain, _ALIKE)
        return _NARROWER * guess(x0, self.domain, _ALIKE)

    def retested(
        self, state: ScheduleState, x: Vector, values: Values
    ) -> ScheduleState:
        """The state under noise, if those values at x have just shown it."""
        if self.is_known:
            return state
        low, high = (
            xp.where(xp.isfinite(values), s * values, np.inf).min(axis=0)
            for s in (1, -1)
        )
        has_shown = state.handover.is_noise(-high - low, low) & ~_is_noisy(state)
        return lanes.select(has_shown, self.with_noise(state, x), state)

    def next(self, state: ScheduleState, clock: Clock) -> ScheduleState:
        found, end = state.handover, state.end
        has_ended = end != End.NOT_YET.value
        is_noisy = _is_noisy(state)
        is_last = state.is_at(self.noisy_stage) | state.is_at(self.open_stage)
        # Pairs that never come back leave the search to a phase that takes any points.
        is_lost = state.is_at(Stage.PAIRS) & (end == End.ROUGH.value)
        is_over = has_ended & found.noisy & is_noisy & is_last & ~is_lost
        cases = [
            (~is_over, Status.RUNNING),
            (end == End.DIVERGED.value, Status.DIVERGED),
            (found.value == np.inf, Status.NO_FINITE_VALUE),
            (~found.varied, Status.FLAT),
        ]
        later = replace(
            state, status=xp.first_match(cases, 0 * end + Status.CONVERGED.value)
        )
        if len(self.stages) == 1 and self.is_known:
            return later
        if not self.is_known or Stage.SCALE in self.stages:
            later = lanes.select(is_noisy, later, super().next(state, clock))
        has_shown = (end == End.NOISY.value) | has_ended & is_noisy
        noisy = self.with_noise(state, found.x)
        if Stage.PAIRS in self.stages:
            stage = xp.where(is_lost, self.open_stage.value, noisy.stage)
            noisy = replace(noisy, stage=stage)
        if found.bars is not None:  # Its rows are to raise f by a few times its noise.
            bars = replace(
                found.bars,
                rows=found.bars.rows * xp.sqrt(found.rounding_error / len(found.x)),
            )
            noisy = replace(noisy, handover=replace(noisy.handover, bars=bars))
        return lanes.select(has_shown & ~is_over, noisy, later)

    def noise(self, state: ScheduleState) -> Noise:
        found = state.handover
        return Noise(_is_noisy(state), found.value, found.rounding_error, found.mass)

    def report(self, state: ScheduleState, nu: Scalar | int) -> Report:
        exact, found = super().report(state, nu), state.handover
        is_flat = ~found.varied & (found.mass > 2 * _MASS)
        noisy = exact._replace(
            estimate=self.domain.nearest(found.x),
            minimum=exact.minimum and exact.minimum._replace(holds=is_flat & False),
            status_if_spent=xp.where(
                is_flat, Status.FLAT.value, Status.MAX_EVALS.value
            ),
        )
        chosen = (
            noisy if self.is_known else lanes.select(_is_noisy(state), noisy, exact)
        )
        return chosen._replace(noise=self.noise(state))
