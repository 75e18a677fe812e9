"""What one population's values say: the barycenter's weights, and the worst points."""

from typing import NamedTuple

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import Array, Flag, Scalar, Values
from barycenter_jax.formula.summary import failures_last, weigh
from barycenter_jax.formula.temperature import effective_size, solve_nu

# The effective size of n weights is share * n + extra, about that of CMA-ES's weights.
_EFFECTIVE_SHARE, _EFFECTIVE_EXTRA = 0.28, 0.7
_MOST_COMPARED = 64  # Up to this many values, comparing all pairs beats a sort.


class Selection(NamedTuple):
    """The weights of one population, and statistics of its values."""

    nu: Scalar
    weights: Values  # exp(-nu f), summing to 1, or all 0 if every value failed
    size: Scalar  # their effective sample size
    penalties: Values  # on the worse half, summing to 1, or all 0 if all are alike
    ranks: Values  # from 1, shared by ties, and 0 for a failed value
    least: Scalar
    median: Scalar  # of the values that did not fail
    flat: Flag  # those values are all equal


def ranks(values: Values) -> tuple[Values, Values]:
    """For each value on axis 0, how many are below it, and how many are not above."""
    if len(values) <= _MOST_COMPARED:
        others, own = values[:, None], values[None]
        below, not_above = (
            x.astype(values.dtype) for x in (others < own, others <= own)
        )
        return lanes.total(below), lanes.total(not_above)

    def by_sorting(column: Array) -> tuple[Array, ...]:
        ordered = xp.sort(column)
        counts = (xp.searchsorted(ordered, column, side) for side in ("left", "right"))
        return tuple(count.astype(column.dtype) for count in counts)

    return lanes.each(by_sorting, values)  # type: ignore[return-value]


def _normalized(weights: Values) -> Values:
    total = weights.sum(axis=0)
    return weights / xp.where(total > 0, total, 1)


def weigh_population(values: Values, middle: float = 0.5) -> Selection:
    """Weighs the values so that about a third of the points count.

    `middle` is the share of the values that lie below the one taken for their median.
    """
    values, count = failures_last(values), len(values)
    usable = values < np.inf
    usable_count = usable.sum(axis=0, dtype=values.dtype)
    # Where most points fail, the few that are left must still be told apart.
    usual = _EFFECTIVE_SHARE * count + _EFFECTIVE_EXTRA
    wanted = xp.minimum(usual, 1 + 0.75 * (usable_count - 1))
    # Points that tie for the worst value, as on a plateau, should not dilute the rest.
    worst = xp.where(usable, values, -np.inf).max(axis=0)
    better = xp.sum(values < worst, axis=0, dtype=values.dtype)
    nu = solve_nu(values, xp.minimum(wanted, better + 0.05))
    weighing = weigh(values, nu)
    weights = _normalized(weighing.moduli)

    # Ranks, not values: one huge outlier must not hide the other bad points.
    below, not_above = ranks(values)
    rank = (below + 1 + not_above) / 2
    penalties = _normalized(xp.maximum(xp.log(rank / ((count + 1) / 2)) - 1e-6, 0))
    is_low = usable & (below <= middle * usable_count)
    median = xp.where(is_low, values, -np.inf).max(axis=0)
    flat = (better == 0) & (usable_count > 1)
    size = xp.maximum(effective_size(weights), 1)
    rank = xp.where(usable, rank, 0)
    return Selection(nu, weights, size, penalties, rank, weighing.least, median, flat)
