"""The kinds of restart, whose turn it is, and where each one starts."""

import enum
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved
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


def guess(x0: jax.Array, domain: Domain) -> jax.Array:
    """Widths for when f has said nothing: a quarter of close bounds, or else from x0."""
    size = jnp.abs(x0)
    common = jnp.sqrt(jnp.mean((size / size.max(axis=0)) ** 2, axis=0)) * size.max(
        axis=0
    )
    size = jnp.where(_ALIKE * size > common, jnp.maximum(size, common), size)
    widths = jnp.where(
        size > jnp.finfo(x0.dtype).tiny ** 0.5, _SHARE_OF_START * size, 1
    )
    if domain.kinds is not None:
        widths = jnp.where(
            domain.kinds.is_whole[:, None], jnp.maximum(widths, 1), widths
        )
    return _within(widths, x0, domain)[0]


def _within(
    widths: jax.Array, x0: jax.Array, domain: Domain
) -> tuple[jax.Array, jax.Array]:
    """The widths, with a quarter of the bounds where those are close; and where that is."""
    if domain.box is None:
        return widths, widths < 0
    quarter = domain.box.upper / 4 - domain.box.lower / 4
    close = (quarter > 0) & (quarter < _ROOMY * jnp.maximum(widths, jnp.abs(x0)))
    return jnp.where(close, quarter, widths), close


@pytree
class Turns:
    """Each kind's evaluations and credit, on a leading axis."""

    spent: jax.Array = saved("turns/spent")
    credit: jax.Array = saved("turns/credit")
    kind: jax.Array = saved("turns/kind")  # of the present run
    has_gained: jax.Array = saved("turns/gained")  # whether that has found better
    # for each kind, whether it has had its turn at the present best point
    has_tried: jax.Array = saved("turns/tried")
    wides: jax.Array = saved("turns/wide runs")
    runs: jax.Array = saved("past/runs")
    fruitless: jax.Array = saved("past/fruitless")  # in a row, with nothing better

    @classmethod
    def begin(cls, x0: jax.Array, cheap_first: bool, wides: int) -> Self:
        """With `cheap_first`, populations begin in debt: they gain credit only if they beat
        the best of several descents, and not just by drawing a luckier basin than one did.
        """
        zero = jnp.zeros_like(x0[0])
        debts = [
            _MEMORY * len(x0) * (cheap_first and kind == Kind.WIDE) for kind in Kind
        ]
        count, spent = (
            zero.astype(jnp.int32),
            jnp.array(debts, zero.dtype)[:, None] + zero,
        )
        return cls(
            spent,
            jnp.ones_like(spent),
            count,
            count > 0,
            spent < 0,
            zero + wides,
            count,
            count,
        )

    def charged(self, evaluations: jax.Array, gains: jax.Array, dimension: int) -> Self:
        """After one phase of the present run."""
        own = jnp.arange(len(Kind))[:, None] == self.kind
        cost = jnp.where(own, evaluations.astype(self.spent.dtype), 0)
        credit = self.credit * jnp.exp(-jnp.minimum(cost / (_MEMORY * dimension), 1))
        return replace(
            self,
            spent=self.spent + cost,
            credit=jnp.where(
                own & gains & (self.runs > 0), _REWARD, jnp.maximum(credit, 1 / _REWARD)
            ),
            has_gained=self.has_gained | gains,
            has_tried=own | self.has_tried & ~gains,
        )

    @property
    def fruitless_after(self) -> jax.Array:
        """That count, if the present run ends now."""
        return jnp.where(self.has_gained, 0, self.fruitless + ~self.is_from_best)

    @property
    def is_from_best(self) -> jax.Array:
        """Such a run only varies the best point, so it is no fresh try."""
        return (self.kind == Kind.SWEEP.value) | (self.kind == Kind.SWAPS.value)

    def passed_on(self, shares: jax.Array) -> Self:
        """Ends the run. The next is of the kind that is furthest behind its share."""
        owed = jnp.where(shares > 0, self.spent / (shares * self.credit), jnp.inf)
        kind = jnp.argmin(owed, axis=0).astype(jnp.int32)
        return replace(
            self,
            kind=kind,
            has_gained=jnp.zeros_like(self.has_gained),
            wides=self.wides + (kind == Kind.WIDE.value),
            runs=self.runs + 1,
            fruitless=self.fruitless_after,
        )


@pytree
class Origin:
    """x0, and what the first scale phase found there."""

    x0: jax.Array = saved("past/start")
    value: jax.Array = saved("origin/value", level=True)
    lengths: jax.Array = saved("origin/lengths")  # of unit curvature; 0 if not known
    widths: jax.Array = saved("origin/widths")

    @classmethod
    def of(cls, found: Handover) -> Self:
        aim = stencil.clearance(found.grain, found.noisy) * found.blur
        lengths = jnp.where(found.steps > 0, found.steps * jax.lax.rsqrt(aim), 0)
        return cls(found.x, found.value, lengths, found.widths)

    def ranges(
        self, past: Past, domain: Domain
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Widths for a near restart and for a wide one, and which axes have close bounds.

        Near is where f would rise by as much as it has fallen, but within the size of x0.
        """
        fall = jnp.maximum(self.value - past.value, jnp.abs(past.value))
        natural, size = (
            self.lengths * jnp.sqrt(fall),
            _SHARE_OF_START * jnp.abs(self.x0),
        )
        known = (natural > 0) & (natural < jnp.inf)
        most = jnp.where(
            _ALIKE * size > natural, jnp.maximum(size, self.widths), jnp.inf
        )
        near = jnp.where(known, jnp.minimum(natural, most), self.widths)
        # Many minima bend f more than their trend does, so a wide run trusts x0 instead.
        # Only an axis that is far narrower than the others keeps its own length.
        wide = guess(self.x0, Domain())
        own = near / jnp.minimum((near / wide).max(axis=0), 1)
        wide = jnp.where(_ALIKE * own > wide, jnp.maximum(near, wide), own)
        boxed, close = _within(wide, self.x0, domain)
        return jnp.minimum(near, boxed), boxed, close

    def start(
        self,
        turns: Turns,
        past: Past,
        normals: jax.Array,
        domain: Domain,
        sigma: jax.Array | None,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The next run's point, widths and mass, from d + 1 standard normal draws."""
        near, wide, close = self.ranges(past, domain)
        if sigma is not None:
            near = wide = sigma
        x = self.x0 + near * jnp.exp(_SCATTER * normals[0]) * normals[1:]
        is_near, is_anywhere = (
            turns.kind == k.value for k in (Kind.NEAR, Kind.ANYWHERE)
        )
        if domain.box is not None:
            share = jax.scipy.special.ndtr(normals[1:])
            anywhere = (1 - share) * domain.box.lower + share * domain.box.upper
            x = jnp.where(is_anywhere & close, anywhere, x)
        is_light = is_near | is_anywhere
        x = domain.nearest(jnp.where(is_light | past.ran_away, x, past.estimate))
        # In very few dimensions, more runs do more than heavier ones. So they do with
        # discrete variables, where a run soon commits to its choices.
        first = min(len(x) / 3, _FIRST_MASS) if domain.kinds is None else 1 / 4
        mass = jnp.maximum(first * 2 ** jnp.minimum(turns.wides - 1, _HEAVIEST - 1), 1)
        # A light run is meant to stay in the basin where it starts.
        widths = jnp.where(is_light, jnp.where(is_near, near, wide) / 2, wide)
        # The best point is seldom central, and a bound cuts off what goes beyond it.
        halved = close & (turns.kind == Kind.WIDE.value) & (sigma is None)
        widths = jnp.where(halved, widths / 2, widths)
        return x, widths, jnp.where(is_light, 1, mass)
