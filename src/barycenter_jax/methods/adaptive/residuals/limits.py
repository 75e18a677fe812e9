"""The constraints of a least-squares descent, made linear at its centre."""

from typing import Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Flag, Frame, PerConstraint, Scalar, Vector
from barycenter_jax.methods import quadratic
from barycenter_jax.methods.phase import USEFUL_PRECISION, diagonal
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
    # What they add to the Hessian of f, for a pull of 1. Gauss and Newton's model lacks it.
    curvature: Frame = saved("curvature")

    @classmethod
    def untested(cls, x: Vector, rows: int) -> Self:
        normals = xp.broadcast_to(0 * x, (rows, *x.shape))
        zero = normals[:, 0]
        return cls(zero, normals, zero, zero, zero, 0 * x[:, None] * x)

    def at(
        self,
        x: Vector,
        levels: PerConstraint,
        normals: Normals,
        useful: Scalar,
        equalities: int,
    ) -> Self:
        """The limits at another centre, with margins that cost no `useful` part of f."""
        terms = xp.abs(levels) + xp.sum(xp.abs(normals * x), axis=1)
        margins = xp.fmin(useful / (2 * self.multipliers), USEFUL_PRECISION * terms)
        margins = xp.maximum(margins, SIGNIFICANT * np.finfo(x.dtype).eps * terms)
        margins = within_bands(xp.finite_or_zero(margins), levels, equalities)
        return replace(self, levels=levels, normals=normals, margins=margins)

    def after_move(self, move: Vector, old: Self, sizes: Vector, noise: Scalar) -> Self:
        """With the curvature updated by BFGS, if the pull should change by over that share."""
        change = (self.pull - old.pull) / old.strength(sizes)
        bend = xp.sum(move * change, axis=0)
        first = xp.finite_or_zero(
            xp.sum((change * sizes) ** 2, axis=0) / bend / sizes**2
        )
        new = xp.where(
            old.curvature.any(axis=(0, 1)), old.curvature, diagonal(first * (bend > 0))
        )
        known = lanes.weighted_sum(move, new)
        new = new - xp.finite_or_zero(
            known[:, None] * (known / xp.sum(move * known, axis=0))
        )
        new = new + xp.where(bend > 0, change[:, None] * (change / bend), 0)
        is_seen = (
            xp.norm(
                (xp.abs(change) + xp.abs(lanes.weighted_sum(move, old.curvature)))
                * sizes
            )
            > noise
        )
        return replace(
            self, curvature=xp.where(is_seen & xp.isfinite(bend), new, old.curvature)
        )

    def gram(self, rows: Frame, sizes: Vector, is_active: PerConstraint) -> Frame:
        """The inner products of the active constraints' relative changes along those rows."""
        normals = self.normals / xp.safe_norm(self.normals * sizes, axis=1)[:, None]
        changes = lanes.matmul(
            xp.finite_or_zero(normals) * is_active[:, None], rows.swapaxes(0, 1)
        )
        return lanes.matmul(changes.swapaxes(0, 1), changes)

    def strength(self, sizes: Vector) -> Scalar:
        return xp.safe_norm(self.pull * sizes)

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
