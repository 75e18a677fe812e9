"""The constraints of a least-squares descent, made linear at its centre."""

from typing import Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Flag, PerConstraint, Scalar, Vector
from barycenter_jax.methods import quadratic
from barycenter_jax.methods.quadratic import Normals
from barycenter_jax.methods.stencil import SIGNIFICANT
from barycenter_jax.problem.constraints import within_bands


@pytree
class Limits:
    """A row for each constraint. Multipliers and prices are in the units of f."""

    levels: PerConstraint = saved("levels")
    normals: Normals = saved("normals")
    margins: PerConstraint = saved(
        "margins"
    )  # by which x keeps inside, against rounding
    multipliers: PerConstraint = saved("multipliers")
    prices: PerConstraint = saved("prices")

    @classmethod
    def untested(cls, x: Vector, rows: int) -> Self:
        normals = xp.broadcast_to(0 * x, (rows, *x.shape))
        zero = normals[:, 0]
        return cls(zero, normals, zero, zero, zero)

    def at(
        self, x: Vector, levels: PerConstraint, normals: Normals, equalities: int
    ) -> Self:
        """The limits at another centre, with the prices so far."""
        terms = xp.abs(levels) + xp.sum(xp.abs(normals * x), axis=1)
        margins = xp.finite_or_zero(SIGNIFICANT * np.finfo(x.dtype).eps * terms)
        margins = within_bands(margins, levels, equalities)
        return replace(self, levels=levels, normals=normals, margins=margins)

    def pushing(self, multipliers: PerConstraint) -> Self:
        prices = quadratic.next_prices(self.prices, multipliers)
        return replace(self, multipliers=multipliers, prices=prices)

    def penalty(self, levels: PerConstraint) -> Scalar:
        """The price of missing the constraints by those levels; NaN if one has failed."""
        return xp.sum(self.prices * xp.maximum(levels + self.margins, 0), axis=0)

    @property
    def are_met(self) -> Flag:
        return (self.levels <= 0).all(axis=0)

    @property
    def pull(self) -> Vector:
        """What they add to the gradient of f, to make that of the Lagrangian."""
        return xp.sum(self.multipliers[:, None] * self.normals, axis=0)

    @property
    def slack(self) -> Scalar:
        """The change of f on the way to the constraints that push."""
        gaps = xp.abs(self.levels + self.margins)
        return xp.where(self.multipliers > 0, self.multipliers * gaps, 0).sum(axis=0)
