"""Measuring noise by evaluating the centre twice, and keeping the step above it.

Once values stall, two points of every fourth population are the centre itself. Equal values
end the test. Otherwise the number of points ranked between the two shows how far noise drowns
the curiosity, as in UH-CMA-ES (Hansen et al., 2009).
"""

from typing import NamedTuple

from barycenter_jax.base import xp
from barycenter_jax.base.types import Flag, Indices, Points, Scalar, Values
from barycenter_jax.formula.sample import Sample

_PERIOD = 4  # The two points then cost about a twentieth of the evaluations.
_GAIN = 2.0  # Ranks a whole population apart lift sigma by e^2, at a mass of 1.
_MEMORY = 3  # The scatter is that of so many populations, times the mass.
# Nu times the scatter, at which weights vary about as much as they usually do.
_STEEPNESS = 1.5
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

    @property
    def apart(self) -> Scalar:
        """The difference of the two points' ranks, or NaN if there were not two."""
        difference = xp.sqrt(xp.maximum(2 * self.squares - self.ranks**2, 0))
        return xp.where(self.number == 2, difference, float("nan"))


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
    apart = reevaluations.apart
    between = xp.where(tests_noise, xp.fmax(apart - 1, 0), 0)
    return tests_noise & (apart != 0), xp.exp(_GAIN * between / (count * mass))


def steady_weights(
    values: Values, scatter: Scalar, mass: Scalar
) -> tuple[Values, Scalar]:
    """Weights that lower the mean of f, and the running `scatter` that they are scaled by.

    A nu that is solved for in each population makes all count alike, and so finds a median.
    These are exp(-nu f) to first order, at a nu that changes slowly, so that a rare large cost
    counts in full.
    """
    sample = Sample.empty(scatter).added(values)
    own = sample.spread * xp.rsqrt(xp.maximum(sample.count, 1))
    share = xp.where(scatter > 0, 1 / (_MEMORY * mass), 1)
    scatter = xp.hypot(xp.sqrt(1 - share) * scatter, xp.sqrt(share) * own)
    weights = 1 - _STEEPNESS * xp.where(
        scatter > 0, (values - sample.mean) / scatter, 0
    )
    return xp.where(xp.isfinite(values), weights / sample.count, 0), scatter
