"""One search's trust region: it judges what was told, refits, and proposes the next point.

The region is an ellipsoid that slowly takes the shape of the Hessian, so that it grows
long and thin along a valley. With constraints this is sequential quadratic programming,
and progress is judged by f plus each violation at a price above its multiplier.
"""

import math
from typing import Any, Self

import jax
import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array, Vector
from barycenter_jax.base.xp import dot
from barycenter_jax.methods import quadratic
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.phase import End, diagonal, first_end
from barycenter_jax.methods.quadratic import Inequalities
from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.constraints import within_bands

from .fit import Quadratics, fit

# A step is good, or poor, by its gain as a share of the model's.
_GOOD, _POOR = 0.7, 0.1
# The next radius over a good step's length; the least after any gain; and after a poor step.
_GROWTH, _EASING, _RETREAT = 1.6, 0.75, 0.45
_SURE = 0.7  # the gradient's precision at which a poor step is blamed on the radius
# The frame takes this power of the Hessian at a step, with its eigenvalues kept within a
# factor of their mean. Faster shaping would follow the model's errors.
_SHAPING, _LOPSIDED = 0.25, 3.0
_SLOPE_SHARE = 0.01  # Curvature below this share of the slope does not shape the frame.
_NEGLIGIBLE = 1e-12  # relative changes of f, or of x, below which a run is at rest
# A run gives up once poor steps have shrunk it so far. A good step earns a factor back.
_ROUGH, _REPRIEVE = 0.002, 3.0
_PATIENCE = 5  # After so many geometry points for each dimension, more will not help.
_GEOMETRY_STEP = 0.8  # Those lie so many radii from the centre.
_BLOCKED = 0.3  # A side is blocked if it has less than this share of the other's room.
_OUTDONE = 1e-3  # A run gives up if it can gain only this share of the way to the best.
_MARGIN = 0.1  # A step keeps at most this share of its length away from a constraint.
_MOST_FITTED = 512  # A fit costs the cube of its points, so it takes only the latest.


@pytree
class RunSettings:
    """What stays the same through one run of the trust region."""

    units: Array
    box: Box | None
    best_value: Array  # the value at which the best earlier run ended
    precision: Array
    equalities: int = static()


@pytree
class Region:
    """The best point, an ellipsoid around it, and quadratic models within that.

    Its methods see one search, without lanes. Points and steps are then (d,), or (n, d).
    """

    centre: Archive = saved("centre")
    frame: Array = saved("frame")  # A step u is a move of (u frame) units.
    gradients: Array = saved("gradients")  # (functions, d)
    hessians: Array = saved("hessians")  # (functions, d, d)
    multipliers: Array = saved("multipliers")  # (constraints,), like the next two
    prices: Array = saved("prices")
    errors: Array = saved("errors")  # of the constraints' models, per length
    proposal: Array = saved("proposal")
    gain: Array = saved("gain")  # the fall that the model expects of its best step
    sure: Array = saved("sure")  # whether the gradient was well known for that step
    since_poor_step: Array = saved("doubts")  # points since a poor step, counting it
    retreat: Array = saved("retreat")  # the factor by which poor steps have shrunk it
    end: Array = saved("end")

    @classmethod
    def at(cls, x: Vector, constraints: int) -> Self:
        """Regions of radius 1 around x, in lanes."""
        d, zero = len(x), xp.zeros_like(x[0])

        def zeros(*shape: int) -> Array:
            return xp.broadcast_to(zero, (*shape, len(zero)))

        return cls(
            centre=Archive.empty(1, x, constraints),
            frame=diagonal(xp.ones_like(x)),
            gradients=zeros(constraints + 1, d),
            hessians=zeros(constraints + 1, d, d),
            multipliers=zeros(constraints),
            prices=zeros(constraints),
            errors=zeros(constraints),
            proposal=x,
            gain=zero + np.inf,
            sure=zero > 0,
            since_poor_step=zero,
            retreat=zero + 1,
            end=zero.astype(np.int32),
        )

    @property
    def models(self) -> Quadratics:
        return Quadratics(self.gradients, self.hessians)

    def merit(self, values: Array) -> Array:
        """f plus each violation at its price, for (points, functions); inf where one failed."""
        merit = values[:, 0] + dot(xp.maximum(values[:, 1:], 0), self.prices)
        return xp.where(xp.isnan(merit) | (values == np.inf).any(axis=1), np.inf, merit)

    def advance(
        self, evaluated: Archive, archive: Archive, settings: RunSettings
    ) -> Self:
        """The region after new points: judged, refitted, and with its next proposal.

        `archive` has the latest points, the `evaluated` ones among them.
        """
        inverse = xp.inv(self.frame)

        def steps_to(points: Array, centre: Archive) -> Array:
            return dot((points - centre.points) / settings.units[None], inverse)

        region, factor = self._judge_step(
            evaluated, steps_to(evaluated.points, self.centre)
        )
        box, identity = settings.box, xp.eye(len(inverse), inverse)
        fixed = settings.units < 0 if box is None else box.lower == box.upper
        archive = archive.rows(slice(_MOST_FITTED))
        tested = steps_to(archive.points, region.centre) / factor
        changes = archive.outcome.table - region.centre.outcome.table
        models, precision = fit(
            self.models.stretched(factor * identity), tested, changes, fixed
        )
        tested = xp.where(xp.isfinite(changes[:, :1]), tested, 0)
        region = replace(
            region, frame=factor * self.frame, errors=factor * region.errors
        )
        region = region._propose(models, precision, tested, fixed, settings)
        broken = ~xp.isfinite(region.proposal.sum() + region.hessians.sum())
        return select(
            broken,
            replace(self, centre=region.centre, end=first_end({End.ROUGH: broken})),
            region,
        )

    def _judge_step(self, evaluated: Archive, moves: Array) -> tuple[Self, Array]:
        """Moves to any better point, and gives the factor on the radius.

        The trial is the point of which the model expected most, if that was about as much
        as of its own best step. Other points only inform the model.
        """
        here, values = self.centre.outcome.table, evaluated.outcome.table
        predicted = here + self.models(moves)
        hoped, gained = (self.merit(here) - self.merit(x) for x in (predicted, values))
        row, best = hoped.argmax(), gained.argmax()
        length, exploring = xp.norm(moves[row]), (self.since_poor_step > 0) & ~self.sure
        is_promising = hoped[row] >= self.gain - xp.abs(self.gain) / 2
        is_trial = ~exploring & (self.gain < np.inf) & is_promising
        ratio = xp.where(hoped[row] > 0, gained[row] / hoped[row], -1)
        good, poor = is_trial & (ratio > _GOOD), is_trial & ~(ratio > _POOR)

        # The radius shrinks only if better knowledge of the gradient would not help.
        is_hopeless = self.since_poor_step > _PATIENCE * (len(self.frame) + 2)
        shrinks = poor & self.sure | (gained == -np.inf).all() | is_hopeless
        factor = xp.where(is_trial & ~poor, xp.where(good, _GROWTH * length, length), 1)
        factor = xp.clip(factor, _EASING, _GROWTH)
        factor = xp.where(shrinks, xp.clip(_EASING * length, _RETREAT, _EASING), factor)
        retreat = xp.where(good, _REPRIEVE * self.retreat, self.retreat)

        errors = xp.abs(values - predicted)[row, 1:] / length
        better = jax.tree.map(lambda x: x[best][None], evaluated)
        since = xp.where(is_trial, 0, self.since_poor_step + exploring)
        region = replace(
            self,
            centre=select(gained[best] > 0, better, self.centre),
            errors=xp.where(is_trial & xp.isfinite(errors), errors, self.errors),
            since_poor_step=xp.where(poor | shrinks, 1, since),
            retreat=xp.minimum(xp.where(shrinks, factor * self.retreat, retreat), 1),
        )
        return region, factor

    def _propose(
        self,
        models: Quadratics,
        precision: Array,
        tested: Array,
        fixed: Array,
        settings: RunSettings,
    ) -> Self:
        """Shapes the frame, and proposes the model's best step.

        If the gradient is in doubt after a poor step, it proposes a geometry step, which
        improves the model.
        """
        weights = xp.concatenate([np.ones(1, precision.dtype), self.multipliers])
        hessian = xp.sum(weights[:, None, None] * models.hessians, axis=0)
        usual = xp.mean(xp.abs(xp.diag(hessian)))  # Fixed axes must not shape it.
        hessian = hessian + xp.diag(xp.where(fixed, usual, 0))
        curvatures, axes = xp.eigh(hessian)
        sureness, directions = xp.eigh(precision)
        sure = sureness[0] >= _SURE
        exploring = (self.since_poor_step > 0) & ~sure

        stretch = xp.where(exploring, 1, _stretch(curvatures, models.gradients[0]))
        shaping = dot(axes * stretch[None], axes.T)
        models, curvatures = models.stretched(shaping), curvatures * stretch**2
        region = replace(
            self,
            frame=dot(shaping, self.frame),
            gradients=models.gradients,
            hessians=models.hessians,
            sure=sure,
        )

        def best() -> tuple[Self, Array]:
            step, multipliers = region._best_step(curvatures, axes, settings)
            return region._with_prices(step, multipliers), step

        def geometry() -> tuple[Self, Array]:
            step = _emptier_side(directions[:, 0], tested)
            return region, region._within_bounds(step, settings)

        region, step = xp.cond(exploring, geometry, best)
        move = dot(step, region.frame) * settings.units
        region = replace(
            region, proposal=clip(self.centre.points[0] + move, settings.box)
        )
        short = xp.norm(step) < 1 / 2
        bounded = short | (region.gain < _SLOPE_SHARE * curvatures.max())
        return region._check_end(move, sure & bounded, settings)

    def _best_step(
        self, curvatures: Array, axes: Array, settings: RunSettings
    ) -> tuple[Array, Array]:
        """The model's best step within bounds and constraints, and their multipliers.

        Constraints take two programs. The first shows how they bend, and how far to keep
        from them.
        """
        values, normals = self.centre.outcome.table[0, 1:], self.gradients[1:]

        def solve(expected: Array) -> tuple[Array, Array]:
            limits = self._limits(expected, normals, settings)
            limits = limits._replace(
                normals=dot(limits.normals[..., 0], axes)[..., None]
            )
            step, multipliers = quadratic.in_ball(
                dot(self.gradients[0], axes), curvatures, limits
            )
            return dot(axes, step), multipliers[: len(values)]

        if not len(values):
            return solve(values)
        margin = xp.minimum(self.errors, _MARGIN * xp.norm(normals, axis=1))
        rounding = self._rounding(settings)

        def refine(_: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
            margins = margin * xp.norm(last[0]) + rounding
            margins = within_bands(margins, values, settings.equalities)
            return solve(
                values + self.models.quadratic_terms(last[0][None])[0, 1:] + margins
            )

        return xp.fori_loop(2, refine, (0 * self.gradients[0], 0 * self.multipliers))

    def _within_bounds(self, geometry: Array, settings: RunSettings) -> Array:
        """What the bounds allow of a geometry step, or of its opposite if they block it."""
        if settings.box is None:
            return geometry
        limits = self._limits(geometry[:0], self.frame[:0], settings)
        back, forth = quadratic.project(xp.stack([-geometry, geometry]).T, limits)[0].T
        ahead, behind = (xp.abs(dot(step, geometry)) for step in (forth, back))
        return xp.where(ahead < _BLOCKED * behind, back, forth)

    def _limits(
        self, levels: Array, normals: Array, settings: RunSettings
    ) -> Inequalities:
        """Those constraints and the bounds, on a step in the frame, in one lane."""
        x, frame = self.centre.points[0], self.frame * settings.units[None]
        limits = Inequalities(levels[..., None], normals[..., None])
        return limits.boxed(
            x[..., None], frame[..., None], lanes.add_lane(settings.box)
        )

    def _with_prices(self, step: Array, multipliers: Array) -> Self:
        """The region with the prices and the predicted gain that go with the best step."""
        here = self.centre.outcome.table
        steepness = xp.norm(self.gradients[1:], axis=1)
        there = here + self.models(step[None])
        # A step that cannot meet the constraints says nothing of their multipliers.
        missed = (there[0, 1:] > _MARGIN * steepness).any()
        region = replace(
            self,
            multipliers=xp.where(missed, 0, multipliers),
            # Powell's rule: prices rise at once and fall slowly.
            prices=xp.maximum(2 * multipliers, multipliers + self.prices / 2),
        )
        gain = (region.merit(here) - region.merit(there))[0]
        return replace(region, gain=xp.where(xp.isnan(gain), np.inf, gain))

    def _rounding(self, settings: RunSettings) -> Array:
        """About how much rounding x changes each constraint."""
        x = self.centre.points[0]
        normals = xp.solve(self.frame, self.gradients[1:].T)
        return (
            4 * np.finfo(x.dtype).eps * dot(xp.abs(x) / settings.units, xp.abs(normals))
        )

    def _check_end(self, move: Array, bounded: Array, settings: RunSettings) -> Self:
        """Says whether the run is over. A wide model can seem at rest by its own errors.

        It is `bounded` if the model, not the radius, is what keeps the step short.
        """
        x, here = self.centre.points[0], self.centre.outcome.table[0]
        eps, value, feasible = settings.precision, here[0], (here[1:] <= 0).all()
        size = xp.abs(x) + _SLOPE_SHARE * settings.units
        radii = xp.norm(self.frame, axis=0) * settings.units / size
        negligible, gain = xp.maximum(_NEGLIGIBLE, 10 * eps), xp.abs(self.gain)
        is_still = (xp.abs(move) <= negligible * size).all()
        is_at_rest = is_still | (gain <= negligible * xp.abs(value))
        lost = (radii.max() <= 10 * eps) | (xp.abs(self.frame).max() > eps**-0.75)
        ends = {
            End.DONE: bounded & feasible & is_at_rest | lost,
            End.OUTDONE: bounded & (gain < _OUTDONE * (value - settings.best_value)),
            End.ROUGH: (self.retreat < _ROUGH) | ~xp.isfinite(value),
        }
        return replace(self, end=first_end(ends))


def inside(x: Array, move: Array, box: Box | None) -> Array:
    """x + move, but the other way in each coordinate where a bound cuts most of it off."""
    forth, back = clip(x + move, box), clip(x - move / 2, box)
    return xp.where(xp.abs(forth - x) < xp.abs(back - x), back, forth)


def _emptier_side(direction: Array, tested: Array) -> Array:
    """A step along a line, away from the near points: two sides tell slope from bend."""
    nearness = 1 / (1 + (xp.sum(tested**2, axis=1) / 2) ** 3)
    crowding = xp.nansum(nearness * dot(tested, direction) ** 3)
    return _GEOMETRY_STEP * xp.where(crowding > 0, -direction, direction)


def _stretch(curvatures: Array, gradient: Array) -> Array:
    """Factors on the Hessian's axes that make it rounder, and keep the volume."""
    sizes = xp.abs(curvatures) + _SLOPE_SHARE * xp.norm(gradient)
    logs = xp.log(sizes + 1e-8 * sizes.max() + np.finfo(sizes.dtype).tiny)
    logs = xp.clip(logs - xp.mean(logs), -math.log(_LOPSIDED), math.log(_LOPSIDED))
    return xp.exp(-_SHAPING / 2 * (logs - xp.mean(logs)))
