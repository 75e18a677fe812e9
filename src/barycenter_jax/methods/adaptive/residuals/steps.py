"""How long the steps of the differences should be: clear of rounding, and no longer."""

from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Flag, Frame, Integer, Mask, Scalar, Vector
from barycenter_jax.methods.phase import diagonal
from barycenter_jax.methods.stencil import FADING
from barycenter_jax.problem.bounds import Box

from .linear import Conjugate, Linear, diagonal_of

SEEN = 5  # A change of fewer roundings is none.
# A step changes the residuals by their rounding, times the number of roundings in their terms
# to this power. That is less than the usual half, since a weak row is long.
_CLEARANCE, _FEWEST_ROUNDINGS = 0.36, 500
_SLACK = 30  # A step is usable if it is within this factor of that.
_LIKE = 0.5  # A change is as it was meant if it is off by less than this share.
# The first steps are eps to this power, times x or this size.
_FIRST, _AT_ZERO = 0.6, 0.01
_LONGEST = 0.1  # A step moves no coordinate by more than this share of its size,
_OPENING = 5  # unless it has shown no effect, in so many first rounds.
_WIDEST = 1e9  # Even then it is at most so many times that size, or 1.
# A step that changes the residuals by over this share of their length may have left their
# linear range, as one does for a date or a frequency.
_LINEAR = 0.03
# The rounding is at least these shares of what that of x does, in all terms and in the least.
_OF_ALL, _OF_LEAST = 1 / 60, 1 / 3
# A coordinate is faint if its longest step changes the residuals by under the first share of
# their length. It may be tiny by accident, which a step that makes the second can show.
_FAINT, _PLAIN = 3e-7, 1e-5
_RETRY = -1 / 3  # the factor on a step whose evaluation has failed


@pytree
class Steps:
    """The offsets of a round's test points from its centre."""

    rows: Frame = saved("rows")
    near: Vector = saved("near")  # so short that its change shows the rounding
    # Of the coordinates, at their greatest; 0 if not known.
    sizes: Vector = saved("sizes")

    @classmethod
    def first(cls, x: Vector) -> Self:
        limits = np.finfo(x.dtype)
        sizes = xp.where(xp.abs(x) > limits.tiny**0.5, xp.abs(x), 0)
        axes = float(limits.eps) ** _FIRST * xp.where(sizes > 0, sizes, _AT_ZERO)
        return cls(diagonal(axes), axes / _SLACK, sizes)

    @classmethod
    def longest(cls, x: Vector) -> Self:
        """The first steps under noise."""
        sizes = cls.first(x).sizes
        axes = _LONGEST * xp.where(sizes > 0, sizes, 1)
        return cls(diagonal(axes), axes / _SLACK, sizes)

    def pinned(self, held: Mask) -> Self:
        """The steps in which each `held` coordinate moves alone, and in no other row."""
        rows = xp.where(
            held[:, None] | held, diagonal(diagonal_of(self.rows)), self.rows
        )
        return type(self)(rows, self.near, self.sizes)


class Resolution(NamedTuple):
    """What rounding lets one round see, in the units of its `Linear`."""

    rounding: Scalar  # the length of the residuals' rounding errors
    clearance: Scalar  # the multiple of that by which a step should change them
    grain: Scalar  # the change that the rounding of x makes
    sizes: Vector
    aims: Vector  # the change of the residuals that each step should make
    limits: Vector  # on each coordinate's steps
    is_long: Mask  # whose step is beyond their size. It is kept out of the other rows.
    # Whether a step was not linear, so that the round must be made again.
    is_too_long: Flag

    @classmethod
    def of(
        cls,
        found: Linear,
        x: Vector,
        last: Vector,
        sizes: Vector,
        earlier: Scalar,
        rounds: Integer,
        box: Box | None,
    ) -> Self:
        """From that round at x, and the `last` centre, `sizes` and `earlier` rounding."""
        eps, norm = float(np.finfo(x.dtype).eps), found.norm
        each = found.axes * (xp.abs(x) + eps * sizes)
        terms = xp.norm(each)
        least = xp.where(each > 0, each, each.max(axis=0)).min(axis=0)
        least = eps * (norm / 2 + xp.maximum(_OF_ALL * terms, _OF_LEAST * least))

        def clearance_of(rounding: Scalar) -> Scalar:
            return (
                xp.clip((terms + norm) / rounding, _FEWEST_ROUNDINGS, 1 / eps)
                ** _CLEARANCE
            )

        earlier = xp.fmax(earlier, least)
        largest = xp.sqrt(diagonal_of(found.gram).max(axis=0))
        most = xp.maximum(_LINEAR * norm, SEEN * clearance_of(earlier) * earlier)
        is_too_long = (largest > most) & (rounds <= _OPENING)
        measured = xp.maximum(xp.maximum(found.rounding, FADING * earlier), least)
        is_measured = (found.rounding > 0) & (found.rounding < largest) & ~is_too_long
        rounding = xp.where(is_measured, measured, earlier)
        clearance = clearance_of(rounding)

        # A coordinate at 0 has the size at which it would make up for all of the residuals. A
        # tiny one gets a larger size only once a step has had just the effect that was meant.
        own, aim = xp.abs(diagonal_of(found.rows)), clearance * rounding
        change, plain = found.axes * own, xp.maximum(aim, _PLAIN * norm)
        is_seen = change > SEEN * rounding
        # That may be chance if x has leapt since the step was chosen, as an amplitude does.
        has_leapt = (xp.abs(x - last) > xp.abs(last)).any(axis=0)
        is_linear = (xp.abs(change / plain - 1) < _LIKE) & ~has_leapt
        wanted = (
            xp.where(sizes > 0, _SLACK * plain * is_linear, norm * is_seen) / found.axes
        )
        # One that has shrunk by far keeps no size at which it would outweigh all terms.
        sizes = xp.fmin(sizes, (terms + norm) / found.axes)
        sizes = xp.maximum(xp.fmax(wanted, sizes), xp.abs(x))
        sizes = xp.where((sizes == 0) & (rounds >= _OPENING), 1, sizes)
        # In the first round, another coordinate's 0 may be what hides one.
        is_long = own > 2 * _LONGEST * sizes
        is_faint = ~is_seen | (found.axes * _LONGEST * sizes < _FAINT * norm)
        is_lost = (is_faint & (rounds > 0) | is_long) & (rounds < _OPENING)
        limits = xp.where(is_lost, _WIDEST * xp.maximum(sizes, 1), _LONGEST * sizes)
        limits = limits if box is None else xp.minimum(limits, box.quarter)
        aims = xp.where(is_lost, plain, aim)
        return cls(
            rounding, clearance, eps * terms, sizes, aims, limits, is_long, is_too_long
        )

    @property
    def aim(self) -> Scalar:
        """By how much a usual step should change the residuals."""
        return self.clearance * self.rounding

    def floors(self, found: Linear) -> Vector:
        """For each row, the least square of a change that can be told from rounding.

        What is taken off a large change, to make it conjugate, brings its own rounding along.
        """
        return SEEN**2 * (
            self.rounding**2 + diagonal_of(found.gram) / self.clearance**2
        )

    def next_steps(
        self, found: Linear, rows: Conjugate, x: Vector, old: Steps
    ) -> tuple[Steps, Vector, Mask]:
        """The conjugate `rows` as steps; the factors that make them so; and which were usable.

        One that changes nothing is usable if it is as long as it may be.
        """
        eps, own = float(np.finfo(x.dtype).eps), xp.abs(diagonal_of(found.rows))
        changes = xp.sqrt(xp.maximum(rows.squares, rows.floors / SEEN**2))
        changes = xp.where(diagonal_of(found.gram) > 0, changes, changes / _SLACK)
        most = longest(rows.rows, self.limits)
        plain = xp.maximum(self.aim, _PLAIN * found.norm)
        aims = xp.where(rows.is_clear, self.aims, plain)
        factors = xp.fmin(xp.maximum(aims / changes, ~rows.is_clear), most)
        factors = xp.where(own > 0, xp.maximum(factors, 2 * eps * xp.abs(x) / own), 1)
        again = xp.where(found.has_failed, _RETRY, xp.ones_like(own)) * diagonal_of(
            old.rows
        )
        new = xp.where(
            (own > 0)[:, None], factors[:, None] * rows.rows, diagonal(again)
        )
        near = xp.fmin(
            SEEN * self.rounding / found.axes, xp.abs(diagonal_of(new)) / _SLACK
        )
        is_usable = xp.where(
            rows.is_clear,
            (factors < _SLACK) & (factors > 1 / _SLACK),
            (most < 2) & (rows.floors < (plain / SEEN) ** 2),
        )
        steps = Steps(new, near, self.sizes)
        return steps.pinned(self.is_long), factors, is_usable


def longest(rows: Frame, limits: Vector) -> Vector:
    """The greatest multiple of each row that moves no coordinate beyond its limit."""
    return 1 / xp.where(rows != 0, xp.abs(rows) / limits, 0).max(axis=1)
