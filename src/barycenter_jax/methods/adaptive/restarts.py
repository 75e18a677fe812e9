"""The kinds of restart, whose turn it is, and where each one starts."""

import enum
from typing import Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive import stencil
from barycenter_jax.methods.adaptive.past import Past
from barycenter_jax.methods.adaptive.phase import Handover
from barycenter_jax.problem.domain import Domain


class Kind(enum.IntEnum):
    NEAR = 0  # a descent from near x0, which mends a wrong basin most cheaply
    WIDE = 1  # an ever heavier population, for a trend under many minima
    ANYWHERE = 2  # one from anywhere in the box, for basins that follow no trend
    SWEEP = 3
    SWAPS = 4
    ONWARD = 5  # a descent from the best point, if the last one was cut short


# The shares of the evaluations, while no kind has found anything better.
SHARES = {
    Kind.NEAR: 2,
    Kind.ANYWHERE: 2,
    Kind.SWEEP: 0.5,
    Kind.SWAPS: 2,
    Kind.ONWARD: 1,
    Kind.WIDE: 5,
}
_REWARD = 4.0  # a kind's credit after a gain, where all begin with 1
_MEMORY = 300  # fruitless evaluations for each dimension, in which credit falls by e
_SHARE_OF_START = 0.5  # People's guesses are often off by this much.
_ROOMY = 100  # Bounds wider than so many times x0 do not say where to look.
_ALIKE = 1e3  # Coordinates within this factor of the largest share its unit.
_SCATTER = 0.7  # of the logarithm of a near restart's distance
_FIRST_MASS = 1.5  # of a wide run. It doubles with each.
_HEAVIEST = 14  # doublings; a step of 1 / mass is then near float32's rounding


def guess(x0: Array, domain: Domain) -> Array:
    """Widths for when f has said nothing: a quarter of close bounds, or else from x0."""
    size = xp.abs(x0)
    common = xp.sqrt(xp.mean((size / size.max(axis=0)) ** 2, axis=0)) * size.max(axis=0)
    size = xp.where(_ALIKE * size > common, xp.maximum(size, common), size)
    widths = xp.where(size > np.finfo(x0.dtype).tiny ** 0.5, _SHARE_OF_START * size, 1)
    if domain.kinds is not None:
        widths = xp.where(domain.kinds.is_whole[:, None], xp.maximum(widths, 1), widths)
    return _within(widths, x0, domain)[0]


def _within(widths: Array, x0: Array, domain: Domain) -> tuple[Array, Array]:
    """The widths, with a quarter of the bounds where those are close; and where that is."""
    if domain.box is None:
        return widths, widths < 0
    quarter = domain.box.upper / 4 - domain.box.lower / 4
    close = (quarter > 0) & (quarter < _ROOMY * xp.maximum(widths, xp.abs(x0)))
    return xp.where(close, quarter, widths), close


@pytree
class Turns:
    """Each kind's evaluations and credit, on a leading axis."""

    spent: Array = saved("turns/spent")
    credit: Array = saved("turns/credit")
    kind: Array = saved("turns/kind")  # of the present run
    has_gained: Array = saved("turns/gained")  # whether that has found better
    # for each kind, whether it has had its turn at the present best point
    has_tried: Array = saved("turns/tried")
    wides: Array = saved("turns/wide runs")
    runs: Array = saved("past/runs")
    fruitless: Array = saved("past/fruitless")  # in a row, with nothing better

    @classmethod
    def begin(cls, x0: Array, cheap_first: bool, wides: int) -> Self:
        """With `cheap_first`, populations begin in debt: they gain credit only if they beat
        the best of several descents, and not just by drawing a luckier basin than one did.
        """
        zero = xp.zeros_like(x0[0])
        debts = [
            _MEMORY * len(x0) * (cheap_first and kind == Kind.WIDE) for kind in Kind
        ]
        count, spent = (
            zero.astype(np.int32),
            np.array(debts, zero.dtype)[:, None] + zero,
        )
        return cls(
            spent,
            xp.ones_like(spent),
            count,
            count > 0,
            spent < 0,
            zero + wides,
            count,
            count,
        )

    def charged(self, evaluations: Array, gains: Array, dimension: int) -> Self:
        """After one phase of the present run."""
        own = np.arange(len(Kind))[:, None] == self.kind
        cost = xp.where(own, evaluations.astype(self.spent.dtype), 0)
        credit = self.credit * xp.exp(-xp.minimum(cost / (_MEMORY * dimension), 1))
        return replace(
            self,
            spent=self.spent + cost,
            credit=xp.where(
                own & gains & (self.runs > 0), _REWARD, xp.maximum(credit, 1 / _REWARD)
            ),
            has_gained=self.has_gained | gains,
            has_tried=own | self.has_tried & ~gains,
        )

    @property
    def fruitless_after(self) -> Array:
        """That count, if the present run ends now."""
        return xp.where(self.has_gained, 0, self.fruitless + ~self.is_from_best)

    @property
    def is_from_best(self) -> Array:
        """Such a run only varies the best point, so it is no fresh try."""
        return (self.kind == Kind.SWEEP.value) | (self.kind == Kind.SWAPS.value)

    def passed_on(self, shares: Array) -> Self:
        """Ends the run. The next is of the kind that is furthest behind its share."""
        owed = xp.where(shares > 0, self.spent / (shares * self.credit), np.inf)
        kind = owed.argmin(axis=0).astype(np.int32)
        return replace(
            self,
            kind=kind,
            has_gained=xp.zeros_like(self.has_gained),
            wides=self.wides + (kind == Kind.WIDE.value),
            runs=self.runs + 1,
            fruitless=self.fruitless_after,
        )


@pytree
class Origin:
    """x0, and what the first scale phase found there."""

    x0: Array = saved("past/start")
    value: Array = saved("origin/value", level=True)
    lengths: Array = saved("origin/lengths")  # of unit curvature; 0 if not known
    widths: Array = saved("origin/widths")

    @classmethod
    def of(cls, found: Handover) -> Self:
        aim = stencil.clearance(found.precision, found.noisy) * found.rounding_error
        lengths = xp.where(found.steps > 0, found.steps * xp.rsqrt(aim), 0)
        return cls(found.x, found.value, lengths, found.widths)

    def ranges(self, past: Past, domain: Domain) -> tuple[Array, Array, Array]:
        """Widths for a near restart and for a wide one, and which axes have close bounds.

        Near is where f would rise by as much as it has fallen, but within the size of x0.
        """
        fall = xp.maximum(self.value - past.value, xp.abs(past.value))
        natural, size = (
            self.lengths * xp.sqrt(fall),
            _SHARE_OF_START * xp.abs(self.x0),
        )
        known = (natural > 0) & (natural < np.inf)
        most = xp.where(_ALIKE * size > natural, xp.maximum(size, self.widths), np.inf)
        near = xp.where(known, xp.minimum(natural, most), self.widths)
        # Many minima bend f more than their trend does, so a wide run trusts x0 instead.
        # Only an axis that is far narrower than the others keeps its own length.
        wide = guess(self.x0, Domain())
        own = near / xp.minimum((near / wide).max(axis=0), 1)
        wide = xp.where(_ALIKE * own > wide, xp.maximum(near, wide), own)
        boxed, close = _within(wide, self.x0, domain)
        return xp.minimum(near, boxed), boxed, close

    def start(
        self,
        turns: Turns,
        past: Past,
        normals: Array,
        domain: Domain,
        sigma: Array | None,
    ) -> tuple[Array, Array, Array]:
        """The next run's point, widths and mass, from d + 1 standard normal draws."""
        near, wide, close = self.ranges(past, domain)
        if sigma is not None:
            near = wide = sigma
        x = self.x0 + near * xp.exp(_SCATTER * normals[0]) * normals[1:]
        is_near, is_anywhere = (
            turns.kind == k.value for k in (Kind.NEAR, Kind.ANYWHERE)
        )
        if domain.box is not None:
            share = xp.ndtr(normals[1:])
            anywhere = (1 - share) * domain.box.lower + share * domain.box.upper
            x = xp.where(is_anywhere & close, anywhere, x)
        is_light = is_near | is_anywhere
        x = domain.nearest(xp.where(is_light | past.ran_away, x, past.estimate))
        # In very few dimensions, more runs do more than heavier ones. So they do with
        # discrete variables, where a run soon commits to its choices.
        first = min(len(x) / 3, _FIRST_MASS) if domain.kinds is None else 1 / 4
        mass = xp.maximum(first * 2 ** xp.minimum(turns.wides - 1, _HEAVIEST - 1), 1)
        # A light run is meant to stay in the basin where it starts.
        widths = xp.where(is_light, xp.where(is_near, near, wide) / 2, wide)
        # The best point is seldom central, and a bound cuts off what goes beyond it.
        halved = close & (turns.kind == Kind.WIDE.value) & (sigma is None)
        widths = xp.where(halved, widths / 2, widths)
        return x, widths, xp.where(is_light, 1, mass)
