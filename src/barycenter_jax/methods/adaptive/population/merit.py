"""Constraints without a penalty to tune: the barycenter weighs an augmented Lagrangian.

Each population improves linear models of f and the constraints in the whitened draws.
A small quadratic program on them gives the multipliers, and a test point that should be
feasible. Each constraint is measured against its own slope, so its units do not matter.
"""

import math
from typing import Annotated, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import (
    Array,
    Flag,
    PerConstraint,
    PerFunction,
    Points,
    Scalar,
    Table,
    Values,
    Vector,
)
from barycenter_jax.methods import quadratic
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.problem.constraints import Outcome, within_bands

# The Lagrangian's curvature is taken to be its scatter over a draw's length, but at least
# this share of f's own slope over it.
_LEAST_CURVATURE = 0.1
# The penalty's stiffness over that curvature. A jump to another integer or category is not
# made good by small steps, so there it must be stiffer.
STIFFNESS, DISCRETE_STIFFNESS = 3.0, 20.0
_STRONGEST_PULL = 1e3  # the most that a constraint may pull, over f's pull
_MARGIN = 0.2  # The program keeps so many sigmas inside each constraint.
_BEYOND = 10  # A run that is so many sigmas outside a constraint has not reached it.


@pytree
class Merit:
    """Linear models in the draws. Row 0 is that of f, and the others are the constraints'."""

    slopes: Annotated[Array, "functions d lanes"] = saved("merit/slopes")
    levels: PerConstraint = saved("merit/levels")  # of the constraints, at the centre
    multipliers: PerConstraint = saved("merit/multipliers")
    curvature: Scalar = saved("merit/curvature")
    pull: Scalar = saved("merit/pull")  # how much f changes over a sigma
    proposal: Vector = saved("merit/proposal")  # the draw that the program proposes

    @classmethod
    def begin(cls, like: Vector, constraints: int) -> Self:
        slopes = np.zeros((constraints + 1, 1, 1), like.dtype) * like[None]
        rows, one = slopes[1:, 0], xp.ones_like(like[0])
        return cls(slopes, rows, rows, one, one, xp.zeros_like(like))

    @property
    def steepness(self) -> PerConstraint:
        """The length of each constraint's gradient."""
        return _length(self.slopes[1:])

    @property
    def is_out_of_reach(self) -> Flag:
        """Whether the centre is too far outside a constraint for any draw to be feasible."""
        return (self.levels > _BEYOND * self.steepness).any(axis=0)

    def values(self, outcome: Outcome, stiffness: Array | float) -> Values:
        """The augmented Lagrangian. A failed f counts as the worst one.

        It is f + sum((max(0, l + m g)^2 - l^2) / 2m), for constraints g, multipliers l and
        stiffness m.
        """
        values, steepness = outcome.values, self.steepness
        assert outcome.constraints is not None
        worst = xp.where(values < np.inf, values, -np.inf).max(axis=0)
        values = xp.where(values < np.inf, values, xp.where(worst > -np.inf, worst, 0))
        # In sigmas from the boundary, so that nothing depends on a constraint's size.
        pulls, stiffness = self.multipliers * steepness, stiffness * self.curvature
        # One that has shown no slope, as if only integers mattered to it, is a wall.
        sizes = xp.where(
            xp.isfinite(outcome.constraints), xp.abs(outcome.constraints), 0
        )
        steepness = xp.maximum(steepness, np.finfo(sizes.dtype).eps * sizes.max(axis=0))
        distances = xp.where(steepness > 0, outcome.constraints / steepness, 0)
        distances = xp.maximum(distances, -pulls / stiffness)
        merit = values + xp.sum(distances * (pulls + stiffness / 2 * distances), axis=1)
        return xp.where(outcome.is_informative(), merit, np.nan)

    def fit(self, cloud: Cloud, jumped: Array) -> Self:
        """Corrects the models along each draw, but for the last, which was the proposal.

        Points that `jumped` to another integer or category lie on other surfaces.
        """
        table = cloud.outcome.table
        count, d = len(table), len(self.proposal)
        drawn = (np.arange(count) < count - 1)[:, None] & ~jumped
        usable = xp.isfinite(table) & drawn[:, None]
        means = _mean(table, usable)
        changes = xp.where(usable, table - means[None], 0)

        def correct(draws: Draws, per_row: tuple[Table, Table]) -> Points:
            normals, (changes, usable) = draws.notes.normals, per_row
            predicted = lanes.matmul(normals, self.slopes.swapaxes(0, 1))
            misses = usable * (changes - predicted)
            squares = xp.maximum(xp.sum(normals**2, axis=1, keepdims=True), 1e-3)
            return lanes.matmul(misses.swapaxes(0, 1), normals / squares)

        # Mirrored draws say the same twice, and more than d directions overlap.
        share = min(1 / 2, d / (count - 1))
        per_row = changes, usable.astype(table.dtype)
        slopes = self.slopes + share * cloud.fold(correct, per_row, 0)
        slopes = xp.where(xp.isfinite(_length(slopes))[:, None], slopes, 0)

        lagrangian = changes[:, 0] + xp.sum(changes[:, 1:] * self.multipliers, axis=1)
        pull = xp.maximum(_length(slopes[:1])[0], _scatter(changes[:, 0]))
        pull = xp.where((pull > 0) & (pull < np.inf), pull, self.pull)
        scatter = xp.clip(
            _scatter(lagrangian), _LEAST_CURVATURE * pull, _STRONGEST_PULL * pull
        )
        curvature = xp.where(xp.isnan(scatter), pull, scatter) / math.sqrt(d)
        return replace(
            self,
            slopes=slopes,
            levels=xp.where(usable[:, 1:].any(axis=0), means[1:], self.levels),
            curvature=curvature,
            pull=pull,
        )

    def plan(
        self,
        move: Vector,
        growth: Scalar,
        longest: float,
        equalities: int,
        is_noisy: Flag,
    ) -> Self:
        """The models once the centre has made a whitened `move`, and sigma has grown.

        It also solves the quadratic program for the multipliers and the next proposal.
        """
        levels = self.levels + xp.sum(self.slopes[1:] * move[None], axis=1)
        slopes, curvature = growth * self.slopes, growth * self.curvature
        steepness = _length(slopes[1:])
        margins = within_bands(_MARGIN * steepness, levels, equalities)
        acts = steepness > 0
        normals = xp.where(acts[:, None], slopes[1:] / steepness[:, None], 0)
        gaps = xp.where(acts, (levels + margins) / steepness, -1)
        strongest = _STRONGEST_PULL * growth * self.pull / curvature
        limits = quadratic.Inequalities(gaps, normals)
        step, duals = quadratic.project(-slopes[0] / curvature, limits)
        duals = xp.minimum(duals, strongest)
        # Under noise the estimate is the answer, so the proposal only makes that feasible.
        step = lanes.if_any(
            is_noisy, lambda s: quadratic.project(0 * s, limits)[0], step
        )
        step = step * xp.minimum(1, longest / _length(step[None])[0])
        return replace(
            self,
            slopes=slopes,
            levels=levels,
            multipliers=xp.where(acts & (duals > 0), duals * curvature / steepness, 0),
            curvature=curvature,
            proposal=xp.where(xp.isfinite(step), step, 0),
        )


def _length(rows: Array) -> Array:
    return xp.safe_norm(rows, axis=1)


def _scatter(changes: Values) -> Scalar:
    """The root mean square of the changes."""
    return _length(changes[None])[0] / math.sqrt(len(changes))


def _mean(table: Table, usable: Table) -> PerFunction:
    """The mean over the rows that are usable."""
    count = xp.maximum(usable.sum(axis=0, dtype=table.dtype), 1)
    return xp.where(usable, table, 0).sum(axis=0) / count
