"""The kinds of restart, whose turn it is, and when more of them are not worth their cost."""

import enum
from typing import Annotated, Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array, Flag, Integer, Scalar, Vector

PerKind = Annotated[Array, "kinds lanes"]


class Restart(enum.IntEnum):
    """The kinds of run. Files keep these numbers. The first run counts as a scout."""

    SCOUT = 0  # a descent from the best of some random points
    WIDE = 1  # an ever heavier population, for a trend under many minima
    SWEEP = 2
    SWAPS = 3
    POLISH = 4  # a whole descent from the best point, if the last one was cut short


# The shares of the evaluations, while no kind has found anything better.
SHARES = {
    Restart.SCOUT: 1,
    Restart.WIDE: 1,
    Restart.SWEEP: 0.5,
    Restart.SWAPS: 1,
    Restart.POLISH: 0.5,
}
# The evaluations for each dimension that a costly kind is charged at first, so that the cheap
# kinds go before it.
_HANDICAPS = {Restart.POLISH: 20, Restart.WIDE: 60}
_REWARD = 4.0  # a kind's credit after a gain, where all begin with 1
_MEMORY = 300  # Credit falls by a factor e in so many evaluations for each dimension.
# The chance of a lower minimum at which a search may end by itself.
_ACCEPTED_CHANCE = 0.01
_ENOUGH_RETURNS = 7  # So many make the chance less than that, whatever the descents.


def chance_of_lower_minimum(descents: Integer, returns: Integer) -> Scalar:
    """A bound on the chance that there is a minimum below the best (Snyman and Fatti, 1987).

    Of n `descents` from random points, r `returns` have reached the best. If no basin is larger
    than the lowest one, the bound is (n + 1)! (2n - r)! / ((2n + 1)! (n - r)!).
    """
    k = np.arange(_ENOUGH_RETURNS + 1, dtype=np.int32)[:, None]
    factors = (descents + 1 - k) / xp.maximum(2 * descents + 1 - k, 1)
    return xp.where(k <= returns, factors, 1).prod(axis=0)


@pytree
class RunHistory:
    """What each kind of run has cost and found so far."""

    spent: PerKind = saved("turns/spent")  # evaluations
    credit: PerKind = saved("turns/credit")  # a factor on the kind's share
    counts: PerKind = saved("turns/counts")  # runs, with the present one
    kind: Integer = saved("turns/kind")  # of the present run
    has_gained: Flag = saved("turns/gained")  # whether that has found a better point
    ended: Integer = saved("past/runs")  # all runs before the present one
    fruitless: Integer = saved("past/fruitless")  # fresh runs in a row with no gain
    returns: Integer = saved("turns/returns")  # scouts that ended at the best point

    @classmethod
    def begin(cls, x0: Vector, cheap_first: bool, opens_wide: bool) -> Self:
        """The account during the first run. If `cheap_first`, costly kinds start in debt."""
        zero = xp.zeros_like(x0[0], np.int32)
        handicaps = [
            _HANDICAPS.get(kind, 0) * len(x0) * cheap_first for kind in Restart
        ]
        counts = [
            kind == Restart.SCOUT or (kind == Restart.WIDE and opens_wide)
            for kind in Restart
        ]
        spent = (np.array(handicaps, np.int32)[:, None] + zero).astype(x0.dtype)
        return cls(
            spent=spent,
            credit=xp.ones_like(spent),
            counts=np.array(counts, np.int32)[:, None] + zero,
            kind=zero,
            has_gained=zero > 0,
            ended=zero,
            fruitless=zero,
            returns=zero,
        )

    def is_of(self, kind: Restart) -> Flag:
        return self.kind == kind.value

    @property
    def is_fresh(self) -> Flag:
        """Whether the present run is a new try, and does more than vary the best point."""
        return self.is_of(Restart.SCOUT) | self.is_of(Restart.WIDE)

    @property
    def have_all_returned(self) -> Flag:
        """Whether every scout has ended at the best point."""
        return self.returns >= self.counts[Restart.SCOUT]

    @property
    def is_sure(self) -> Flag:
        """Whether the best minimum is likely enough to be the lowest."""
        return (
            chance_of_lower_minimum(self.counts[Restart.SCOUT], self.returns)
            < _ACCEPTED_CHANCE
        )

    def after_phase(self, evaluations: Integer, gains: Flag, dimension: int) -> Self:
        """The account after a phase of so many evaluations, which `gains` or not."""
        own = np.arange(len(Restart))[:, None] == self.kind
        cost = xp.where(own, evaluations.astype(self.spent.dtype), 0)
        credit = self.credit * xp.exp(-xp.minimum(cost / (_MEMORY * dimension), 1))
        credit = xp.where(
            own & gains & (self.ended > 0), _REWARD, xp.maximum(credit, 1 / _REWARD)
        )
        return replace(
            self,
            spent=self.spent + cost,
            credit=credit,
            has_gained=self.has_gained | gains,
        )

    def after_run(self, is_at_best: Flag) -> Self:
        """The account once the present run has ended, at the best point or not."""
        is_new_minimum = self.has_gained & ~self.is_of(Restart.POLISH)
        returns = xp.where(is_new_minimum, 0, self.returns)
        return replace(
            self,
            fruitless=xp.where(self.has_gained, 0, self.fruitless + self.is_fresh),
            returns=returns + (is_at_best & self.is_of(Restart.SCOUT)),
        )

    def next_run(self, weights: dict[Restart, Array]) -> Self:
        """Opens a run of the kind that is furthest behind its share times its weight."""

        def used(k: Restart) -> Scalar:
            share = SHARES[k] * self.credit[k] * weights[k]
            return xp.where(share > 0, self.spent[k] / share, np.inf)

        kind = xp.stack([used(k) for k in Restart]).argmin(axis=0).astype(np.int32)
        return replace(
            self,
            counts=self.counts + (np.arange(len(Restart))[:, None] == kind),
            kind=kind,
            has_gained=xp.zeros_like(self.has_gained),
            ended=self.ended + 1,
        )
