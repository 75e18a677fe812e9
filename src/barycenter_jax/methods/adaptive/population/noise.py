"""Measuring noise by evaluating the centre twice, and keeping the step above it.

Once values stall, two points of every fourth population are the centre itself. Equal values
end the test. Otherwise the number of points ranked between the two shows how far noise drowns
the curiosity, as in UH-CMA-ES (Hansen et al., 2009).
"""

from typing import NamedTuple

from barycenter_jax.base import xp
from barycenter_jax.base.types import Flag, Indices, Points, Scalar, Values

_PERIOD = 4  # The two points then cost about a twentieth of the evaluations.
_GAIN = 2.0  # Ranks a whole population apart lift sigma by e^2, at a mass of 1.
_AT_CENTRE = 1e-10  # the squared length of a draw that is 0 but for rounding


def with_reevaluations(
    normals: Points, rows: Indices, tests_noise: Flag, clock: Scalar
) -> Points:
    """The draws, with the first two at 0 if a reevaluation is due."""
    due = tests_noise & (clock % _PERIOD == 0)
    return xp.where((rows < 2)[:, None, None] & due[None, None], 0, normals)


class Reevaluations(NamedTuple):
    """Sums over the points at the centre, in whatever order they were told."""

    number: Scalar
    ranks: Scalar
    squares: Scalar


def find_reevaluations(squared_lengths: Values, ranks: Values) -> Reevaluations:
    """The sums, from the draws' squared lengths and ranks. A failed point has rank 0."""
    ranks = xp.where(squared_lengths < _AT_CENTRE, ranks, 0)
    return Reevaluations(
        xp.sign(ranks).sum(axis=0), ranks.sum(axis=0), (ranks**2).sum(axis=0)
    )


def respond(
    reevaluations: Reevaluations, tests_noise: Flag, count: int, mass: Scalar
) -> tuple[Flag, Scalar]:
    """Whether to go on testing for noise, and a factor of at least 1 on sigma."""
    found = tests_noise & (reevaluations.number == 2)
    apart = xp.sqrt(xp.maximum(2 * reevaluations.squares - reevaluations.ranks**2, 0))
    between = xp.where(found, xp.maximum(apart - 1, 0), 0)
    is_exact = found & (apart == 0)
    return tests_noise & ~is_exact, xp.exp(_GAIN * between / (count * mass))
