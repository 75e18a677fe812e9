"""Constraints without a penalty to tune: the barycenter weighs an augmented Lagrangian.

Each population improves linear models of f and the constraints in the whitened draws.
A small quadratic program on them gives the multipliers, and a test point that should be
feasible. Each constraint is measured against its own slope, so its units do not matter.
"""

import math
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.methods.adaptive import programs
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.problem.constraints import Outcome, within_bands

# The Lagrangian's curvature is taken to be its scatter over a draw's length, but at least
# this share of f's own slope over it.
_LEAST_CURVATURE = 0.1
# The penalty's stiffness over that curvature. A jump to another integer or category is not
# made good by small steps, so there it must be stiffer.
STIFFNESS, DISCRETE_STIFFNESS = 3.0, 20.0
_DEAREST = 1e3  # the most that a constraint may pull, over f's pull
_MARGIN = 0.2  # sigmas by which the program keeps inside each constraint
_BEYOND = 10  # sigmas outside a constraint at which a run has not reached it


@pytree
class Merit:
    """Row 0 of the models is f, and the others are the constraints."""

    slopes: jax.Array = saved("merit/slopes")  # (functions, d, lanes)
    levels: jax.Array = saved("merit/levels")  # of the constraints, at the centre
    multipliers: jax.Array = saved("merit/multipliers")
    curvature: jax.Array = saved("merit/curvature")
    pull: jax.Array = saved("merit/pull")  # how much f changes over a sigma
    proposal: jax.Array = saved("merit/proposal")  # a draw

    @classmethod
    def begin(cls, like: jax.Array, constraints: int) -> Self:
        slopes = jnp.zeros((constraints + 1, 1, 1), like.dtype) * like[None]
        rows, one = slopes[1:, 0], jnp.ones_like(like[0])
        return cls(slopes, rows, rows, one, one, jnp.zeros_like(like))

    @property
    def steepness(self) -> jax.Array:
        return _length(self.slopes[1:])

    @property
    def is_out_of_reach(self) -> jax.Array:
        return (self.levels > _BEYOND * self.steepness).any(axis=0)

    def values(self, outcome: Outcome, stiffness: Any) -> jax.Array:
        """f + sum((max(0, l + m g)^2 - l^2) / 2m). A failed f counts as the worst one."""
        values, steepness = outcome.values, self.steepness
        assert outcome.constraints is not None
        worst = jnp.where(values < jnp.inf, values, -jnp.inf).max(axis=0)
        values = jnp.where(
            values < jnp.inf, values, jnp.where(worst > -jnp.inf, worst, 0)
        )
        # In sigmas from the boundary, so that nothing depends on a constraint's size.
        pulls, stiffness = self.multipliers * steepness, stiffness * self.curvature
        # One that has shown no slope, as if only integers mattered to it, is a wall.
        sizes = jnp.where(
            jnp.isfinite(outcome.constraints), jnp.abs(outcome.constraints), 0
        )
        steepness = jnp.maximum(
            steepness, jnp.finfo(sizes.dtype).eps * sizes.max(axis=0)
        )
        distances = jnp.where(steepness > 0, outcome.constraints / steepness, 0)
        distances = jnp.maximum(distances, -pulls / stiffness)
        merit = values + jnp.sum(
            distances * (pulls + stiffness / 2 * distances), axis=1
        )
        return jnp.where(outcome.is_informative(), merit, jnp.nan)

    def fitted(self, cloud: Cloud, jumped: jax.Array) -> Self:
        """Corrects the models along each draw, but for the last, which was the proposal.

        Points that `jumped` to another integer or category lie on other surfaces.
        """
        values, constraints = cloud.outcome
        table = jnp.concatenate([values[:, None], constraints], axis=1)
        count, d = len(table), len(self.proposal)
        drawn = (jnp.arange(count) < count - 1)[:, None] & ~jumped
        usable = jnp.isfinite(table) & drawn[:, None]
        means = _mean(table, usable)
        changes = jnp.where(usable, table - means[None], 0)

        def correct(draws: Draws, per_row: tuple[jax.Array, jax.Array]) -> jax.Array:
            normals, (changes, usable) = draws.notes.normals, per_row
            misses = usable * (
                changes - lanes.matmul(normals, self.slopes.swapaxes(0, 1))
            )
            duals = normals / jnp.maximum(
                jnp.sum(normals**2, axis=1, keepdims=True), 1e-3
            )
            return lanes.matmul(misses.swapaxes(0, 1), duals)

        # Mirrored draws say the same twice, and more than d directions overlap.
        share = min(1 / 2, d / (count - 1))
        per_row = changes, usable.astype(table.dtype)
        slopes = self.slopes + share * cloud.fold(correct, per_row, 0)
        slopes = jnp.where(jnp.isfinite(_length(slopes))[:, None], slopes, 0)

        lagrangian = changes[:, 0] + jnp.sum(
            changes[:, 1:] * self.multipliers[None], axis=1
        )
        pull = jnp.maximum(_length(slopes[:1])[0], _scatter(changes[:, 0]))
        pull = jnp.where((pull > 0) & (pull < jnp.inf), pull, self.pull)
        scatter = jnp.clip(
            _scatter(lagrangian), _LEAST_CURVATURE * pull, _DEAREST * pull
        )
        curvature = jnp.where(jnp.isnan(scatter), pull, scatter) / math.sqrt(d)
        return replace(
            self,
            slopes=slopes,
            levels=jnp.where(usable[:, 1:].any(axis=0), means[1:], self.levels),
            curvature=curvature,
            pull=pull,
        )

    def planned(
        self, move: jax.Array, growth: jax.Array, longest: float, equalities: int
    ) -> Self:
        """Once the centre has made a whitened `move`, and sigma has grown by a factor."""
        levels = self.levels + jnp.sum(self.slopes[1:] * move[None], axis=1)
        slopes, curvature = growth * self.slopes, growth * self.curvature
        steepness = _length(slopes[1:])
        margins = within_bands(_MARGIN * steepness, levels, equalities)
        acts = steepness > 0
        normals = jnp.where(acts[:, None], slopes[1:] / steepness[:, None], 0)
        gaps = jnp.where(acts, (levels + margins) / steepness, -1)
        dearest = _DEAREST * growth * self.pull / curvature
        limits = programs.Limits(gaps, normals)
        step, pushes = lanes.each(programs.project, -slopes[0] / curvature, limits)
        pushes = jnp.minimum(pushes, dearest)
        step *= jnp.minimum(1, longest / _length(step[None])[0])
        return replace(
            self,
            slopes=slopes,
            levels=levels,
            multipliers=jnp.where(
                acts & (pushes > 0), pushes * curvature / steepness, 0
            ),
            curvature=curvature,
            proposal=jnp.where(jnp.isfinite(step), step, 0),
        )


def _length(rows: jax.Array) -> jax.Array:
    return programs.length(rows, axis=1)


def _scatter(changes: jax.Array) -> jax.Array:
    return _length(changes[None])[0] / math.sqrt(len(changes))


def _mean(table: jax.Array, usable: jax.Array) -> jax.Array:
    count = jnp.maximum(usable.sum(axis=0, dtype=table.dtype), 1)
    return jnp.where(usable, table, 0).sum(axis=0) / count
