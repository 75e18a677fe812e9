"""Telling a population's progress from convergence, from stagnation and from noise.

Every test compares values with their own spread or resolution, so none depends on the units
of f.
"""

from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Flag, Scalar
from barycenter_jax.methods.phase import Goal, Handover
from barycenter_jax.problem.domain import Domain

from ..claim import ROUNDED
from .selection import Selection

_FADING = 0.3  # the last population's share in the spread
_FINEST_VALUES = 1e-13  # A float64 objective seldom has a finer relative precision.
_STALL = 0.1  # A window has made progress if values fell by this share of their spread.
# Within this factor of the resolution of x, scatter is taken for rounding.
_ROUNDED_STEPS = 1000
# A run has closed in on such a feature once sigma is below this share of its widest.
_ON_A_PLATEAU, _ON_A_BASIN, _ON_A_DIP, _ON_A_POINT = 0.5, 0.3, 0.1, 0.01
_FAR_BEHIND = 300  # A run that is so many spreads above the best value is far behind.
# A window is 10 + 30 d / n populations, as in CMA-ES's test for stagnation.
_WINDOW, _WINDOW_PER_DIMENSION = 10, 30


class Diagnosis(NamedTuple):
    """What the values say of a run. Each is a flag for each lane."""

    converged: Flag  # nothing more can be resolved here
    outdone: Flag  # the run is settling above an earlier one
    stalled: Flag  # values still differ, but no longer fall: noise, or ruggedness
    is_fast: Flag  # values fall faster than noise could explain
    is_noisy: Flag | bool = False  # noise has changed the order of the values
    returned: Flag | bool = False  # it has closed in on the point that it is to confirm


class Pace(NamedTuple):
    """How fast a run can be expected to go."""

    dimension: int
    window: Scalar  # the number of populations to judge progress by
    precision: Scalar  # the share of f to resolve
    noisy: Flag | bool = False  # whether two tests of one point may differ
    has_discrete: bool = False
    # Without real variables, equal values come long before all neighbours are tried.
    is_discrete: bool = False

    @classmethod
    def of(
        cls,
        start: Handover,
        goal: Goal,
        count: int,
        mass: Scalar,
        noisy: Flag,
        domain: Domain,
    ) -> Self:
        """The pace of a run of that mass, with `count` points in a population."""
        dimension = len(start.x)
        window = (_WINDOW + _WINDOW_PER_DIMENSION * dimension / count) * mass
        whole = domain.kinds.whole if domain.kinds else (False,)
        precision = xp.where(
            goal.is_confirming, start.precision, start.useful_precision
        )
        return cls(dimension, window, precision, noisy, any(whole), all(whole))


def resolution(value: Scalar, precision: Scalar) -> Scalar:
    """The least difference from `value` that means anything."""
    share = xp.maximum(2 * precision, _FINEST_VALUES)
    return share * xp.abs(value) + np.finfo(value.dtype).tiny


@pytree
class Stagnation:
    """Running statistics of a run's values."""

    least: Scalar = saved("watch/least", level=True)  # of the last population
    best: Scalar = saved("watch/best", level=True)  # of the run
    spread: Scalar = saved("watch/spread")  # a fading mean of median - least
    widest: Scalar = saved("watch/widest")  # the run's largest sigma
    filled: Scalar = saved("watch/filled")  # populations in the present window
    level: Scalar = saved("watch/level", level=True)  # their mean median
    level_before: Scalar = saved("watch/level before", level=True)

    @classmethod
    def begin(cls, sigma: Scalar) -> Self:
        zero = xp.zeros_like(sigma)
        none = zero + np.inf
        return cls(none, none, zero, sigma, zero, zero, none)

    def overshoots(self, selected: Selection, sigma: Scalar) -> Flag:
        """Whether a wide population saw only the plateau around a known dip.

        That tells as little as failures do.
        """
        return (
            selected.flat
            & (selected.least > self.best)
            & (sigma > _ON_A_DIP * self.widest)
        )

    def sees_change(self, selected: Selection) -> Flag:
        """Whether the population has two values that differ, or differs from the last."""
        changed = (self.least < np.inf) & (selected.least != self.least)
        return changed | (selected.median > selected.least)

    def observe(
        self,
        selected: Selection,
        sigma: Scalar,
        finest: Scalar,
        best_value: Scalar,
        pace: Pace,
    ) -> tuple[Self, Diagnosis]:
        """Takes in one population with a finite value.

        `finest` is the sigma that rounding of x would swallow, and `best_value` the value
        where the best earlier run ended.
        """

        width, filled = selected.median - selected.least, self.filled + 1
        faded = self.spread + _FADING * (width - self.spread)
        level = self.level + (selected.median - self.level) / filled
        now = replace(
            self,
            least=selected.least,
            best=xp.minimum(self.best, selected.least),
            spread=xp.where(self.least < np.inf, faded, width),
            widest=xp.maximum(self.widest, sigma),
            level=xp.where(filled > 1, level, selected.median),
        )
        # A full window is compared with the one before it.
        is_full, drop = filled >= pace.window, self.level_before - now.level
        stalled = is_full & (drop <= _STALL * now.spread)
        is_fast = is_full & (drop > now.spread) & (drop < np.inf)
        converged = now._has_converged(selected.flat, stalled, sigma, finest, pace)
        outdone = now._is_outdone(best_value, is_full, sigma, pace)
        before = xp.where(
            is_full, xp.where(stalled, np.inf, now.level), self.level_before
        )
        now = replace(now, filled=xp.where(is_full, 0, filled), level_before=before)
        return now, Diagnosis(converged, outdone, stalled & ~converged, is_fast)

    def _has_converged(
        self, flat: Flag, stalled: Flag, sigma: Scalar, finest: Scalar, pace: Pace
    ) -> Flag:
        """Whether rounding, of f or of x, leaves nothing more to resolve."""
        error = resolution(self.least, pace.precision)
        is_point = sigma < _ON_A_POINT * self.widest
        # Equal values mean a plateau to cross, unless the run has closed in on them.
        is_on_plateau = flat & (sigma < _ON_A_PLATEAU * self.widest)
        is_unresolved = (self.spread <= error) & is_point | is_on_plateau
        # Rounding errors look like noise, but averaging them leads nowhere.
        x_is_rounded = xp.where(pace.noisy, False, sigma < _ROUNDED_STEPS * finest)
        is_rounding = (self.spread <= ROUNDED * error) | x_is_rounded & is_point
        converged = is_unresolved | (sigma < finest) | (stalled & is_rounding)
        return xp.where(pace.is_discrete, stalled, converged)

    def _is_outdone(
        self, best_value: Scalar, is_full: Flag, sigma: Scalar, pace: Pace
    ) -> Flag:
        """Whether the run is closing in on a minimum that will not reach `best_value`."""
        behind, is_closing = self.best - best_value, sigma < _ON_A_BASIN * self.widest
        if pace.is_discrete:
            is_closing = is_full
        elif pace.has_discrete:  # A settled integer leaves sigma free to drift.
            is_closing = is_closing | (behind > _FAR_BEHIND * self.spread)
        # On a bowl, the fall that is still to come is a smaller multiple of the spread.
        return is_closing & (behind > 0.5 * pace.dimension**1.5 * self.spread)
