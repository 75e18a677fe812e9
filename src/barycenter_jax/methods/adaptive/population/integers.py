"""Keeping integers alive when the step has shrunk far below 1.

Test points are rounded, and the barycenter is that of the rounded points. Each integer
also has a curiosity of its own that never shrinks, as in CMA-ES with margin (Hamano et al.,
2022), and which changes a fixed share of the test points however many integers there are.
"""

from statistics import NormalDist

from barycenter_jax.base import xp
from barycenter_jax.base.types import Array
from barycenter_jax.problem.domain import Domain

# of a settled run's test points; more would drown the real variables
CHANGED_SHARE = 0.2
_SWALLOWED = 0.02  # a deviation that rounding to whole numbers leaves nothing of


def least_deviation(discrete: int) -> float:
    """That at which one of so many settled variables changes in its share of the points."""
    chance = 1 - (1 - CHANGED_SHARE) ** (1 / discrete)
    return 0.5 / NormalDist().inv_cdf(1 - chance / 2)


def extra(deviations: Array, whole: Array, discrete: int) -> Array:
    """What each coordinate's deviation lacks."""
    return xp.where(whole, xp.maximum(least_deviation(discrete) - deviations, 0), 0)


def spacing(rounding: Array, whole: Array) -> Array:
    return xp.where(whole, _SWALLOWED, rounding)


def middle(domain: Domain) -> float:
    """Where to read a population's typical value, so that changed points do not set it."""
    return 0.5 if domain.kinds is None else 0.5 - CHANGED_SHARE
