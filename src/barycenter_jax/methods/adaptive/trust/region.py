"""One search's trust region: it judges what was told, refits, and proposes the next point.

The region is an ellipsoid that slowly takes the shape of the Hessian, so that it grows
long and thin along a valley. With constraints this is sequential quadratic programming,
and progress is judged by f plus each violation at a price above its multiplier.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.methods.adaptive import programs
from barycenter_jax.methods.adaptive.archive import Archive, table
from barycenter_jax.methods.adaptive.phase import End, first_end
from barycenter_jax.methods.adaptive.programs import Limits, dot
from barycenter_jax.methods.adaptive.trust.fit import Quadratics, fit
from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.constraints import within_bands

# A step is good, or poor, by its gain as a share of the model's.
_GOOD, _POOR = 0.7, 0.1
# The next radius over a good step's length; the least after any gain; and after a poor step.
_GROWTH, _EASING, _RETREAT = 1.6, 0.75, 0.45
_SURE = 0.7  # the gradient's precision at which a poor step is blamed on the radius
# The frame takes this power of the Hessian at a step, with its eigenvalues kept within a
# factor of their mean. Faster shaping would follow the model's errors.
_SHAPING, _LOPSIDED = 0.25, 3.0
_SLOPE_SHARE = 0.01  # Curvature below this share of the slope does not shape the frame.
_CALM = 1e-12  # relative changes of f, or of x, below which a run is at rest
# A run gives up once poor steps have shrunk it so far. A good step earns a factor back.
_ROUGH, _REPRIEVE = 0.002, 3.0
_PATIENCE = 5  # telling points for each dimension, after which none will make it sure
_TELLING = 0.8  # their distance
_BLOCKED = 0.3  # the share of the other side's reach under which a bound blocks a side
_OUTDONE = 1e-3  # the gain left, over the way to the record, at which a run is given up
_MARGIN = 0.1  # the most that a step keeps away from a constraint, over its length


class Ground(NamedTuple):
    """What stays the same through a run."""

    units: jax.Array
    box: Box | None
    record: jax.Array  # the value at which the best earlier run ended
    grain: jax.Array
    equalities: int


@pytree
class Region:
    centre: Archive = saved("centre")
    frame: jax.Array = saved("frame")  # A step u is a move of (u frame) units.
    gradients: jax.Array = saved("gradients")
    hessians: jax.Array = saved("hessians")
    multipliers: jax.Array = saved("multipliers")
    prices: jax.Array = saved("prices")
    errors: jax.Array = saved("errors")  # of the constraints' models, per length
    proposal: jax.Array = saved("proposal")
    gain: jax.Array = saved("gain")  # that the model expects of its best step
    sure: jax.Array = saved("sure")  # of the gradient, when that step was planned
    doubts: jax.Array = saved("doubts")  # points since a poor step, counting it
    retreat: jax.Array = saved("retreat")
    end: jax.Array = saved("end")

    @classmethod
    def at(cls, x: jax.Array, radius: jax.Array, constraints: int) -> Self:
        d, zero = len(x), 0 * radius
        rows = zero + jnp.zeros(constraints, x.dtype)
        centre = jax.tree.map(
            lambda a: a[..., 0], Archive.empty(1, x[:, None], constraints)
        )
        return cls(
            centre=centre,
            frame=radius * jnp.eye(d, dtype=x.dtype),
            gradients=zero + jnp.zeros((constraints + 1, d), x.dtype),
            hessians=zero + jnp.zeros((constraints + 1, d, d), x.dtype),
            multipliers=rows,
            prices=rows,
            errors=rows,
            proposal=x,
            gain=zero + jnp.inf,
            sure=zero > 0,
            doubts=zero,
            retreat=zero + 1,
            end=zero.astype(jnp.int32),
        )

    @property
    def models(self) -> Quadratics:
        return Quadratics(self.gradients, self.hessians)

    def merit(self, values: jax.Array) -> jax.Array:
        """Of (points, functions); inf where one of them failed."""
        merit = values[:, 0] + dot(jnp.maximum(values[:, 1:], 0), self.prices)
        return jnp.where(
            jnp.isnan(merit) | (values == jnp.inf).any(axis=1), jnp.inf, merit
        )

    def advanced(self, told: Archive, archive: Archive, ground: Ground) -> Self:
        """`archive` has the `told` points in it."""
        inverse = jnp.linalg.inv(self.frame)

        def steps_to(points: jax.Array, centre: Archive) -> jax.Array:
            return dot((points - centre.points) / ground.units[None], inverse)

        region, factor = self._judged(told, steps_to(told.points, self.centre))
        box, identity = ground.box, jnp.eye(len(inverse), dtype=inverse.dtype)
        fixed = ground.units < 0 if box is None else box.lower == box.upper
        tested = steps_to(archive.points, region.centre) / factor
        changes = table(archive.outcome) - table(region.centre.outcome)
        models, precision = fit(
            self.models.stretched(factor * identity), tested, changes, fixed
        )
        tested = jnp.where(jnp.isfinite(changes[:, :1]), tested, 0)
        region = replace(
            region, frame=factor * self.frame, errors=factor * region.errors
        )
        region = region._planned(models, precision, tested, fixed, ground)
        broken = ~jnp.isfinite(region.proposal.sum() + region.hessians.sum())
        return select(
            broken,
            replace(self, centre=region.centre, end=first_end({End.ROUGH: broken})),
            region,
        )

    def _judged(self, told: Archive, moves: jax.Array) -> tuple[Self, jax.Array]:
        """Moves to any better point, and gives the factor on the radius.

        The trial is the point of which the model expected most, if that was about as much
        as of its own best step. Other points only inform the model.
        """
        here = table(self.centre.outcome)
        predicted = here + self.models(moves)
        hoped, gained = (
            self.merit(here) - self.merit(x) for x in (predicted, table(told.outcome))
        )
        row = jnp.argmax(hoped)
        length, exploring = jnp.linalg.norm(moves[row]), (self.doubts > 0) & ~self.sure
        is_trial = (
            ~exploring
            & (self.gain < jnp.inf)
            & (hoped[row] >= self.gain - jnp.abs(self.gain) / 2)
        )
        ratio = jnp.where(hoped[row] > 0, gained[row] / hoped[row], -1)
        good, poor = is_trial & (ratio > _GOOD), is_trial & ~(ratio > _POOR)

        failed = (gained == -jnp.inf).all()
        blamed = (
            (poor & self.sure)
            | failed
            | (self.doubts > _PATIENCE * (len(self.frame) + 2))
        )
        factor = jnp.where(is_trial & ~poor, jnp.where(good, _GROWTH, 1) * length, 1)
        factor = jnp.clip(factor, _EASING, _GROWTH)
        factor = jnp.where(
            blamed, jnp.clip(_EASING * length, _RETREAT, _EASING), factor
        )
        retreat = self.retreat * jnp.where(
            blamed, factor, jnp.where(good, _REPRIEVE, 1)
        )

        errors = jnp.abs(table(told.outcome) - predicted)[row, 1:] / length
        best = jnp.argmax(gained)
        better = jax.tree.map(lambda x: x[best][None], told)
        region = replace(
            self,
            centre=select(gained[best] > 0, better, self.centre),
            errors=jnp.where(is_trial & jnp.isfinite(errors), errors, self.errors),
            doubts=jnp.where(
                poor | blamed,
                1,
                jnp.where(is_trial, 0, self.doubts + exploring),
            ),
            retreat=jnp.minimum(retreat, 1),
        )
        return region, factor

    def _planned(
        self,
        models: Quadratics,
        precision: jax.Array,
        tested: jax.Array,
        fixed: jax.Array,
        ground: Ground,
    ) -> Self:
        """Shapes the frame, and proposes the best step or, if in doubt, a telling one."""
        weights = jnp.append(1, self.multipliers).astype(precision.dtype)
        hessian = jnp.sum(weights[:, None, None] * models.hessians, axis=0)
        hessian += jnp.diag(jnp.where(fixed, jnp.abs(jnp.diag(hessian)).mean(), 0))
        curvatures, axes = jnp.linalg.eigh(hessian)
        sureness, directions = jnp.linalg.eigh(precision)
        sure = sureness[0] >= _SURE
        exploring = (self.doubts > 0) & ~sure

        stretch = jnp.where(exploring, 1, _stretch(curvatures, models.gradients[0]))
        shaping = dot(axes * stretch[None], axes.T)
        models, curvatures = models.stretched(shaping), curvatures * stretch**2
        region = replace(
            self,
            frame=dot(shaping, self.frame),
            gradients=models.gradients,
            hessians=models.hessians,
            sure=sure,
        )
        telling = _emptier_side(directions[:, 0], tested)
        step, multipliers = region._limited(
            curvatures, axes, telling, exploring, ground
        )
        region = select(exploring, region, region._expecting(step, multipliers))

        move = dot(step, region.frame) * ground.units
        region = replace(
            region, proposal=clip(self.centre.points[0] + move, ground.box)
        )
        short = jnp.linalg.norm(step) < 1 / 2
        bounded = short | (region.gain < _SLOPE_SHARE * curvatures.max())
        return region._reviewed(move, sure & bounded, ground)

    def _limited(
        self,
        curvatures: jax.Array,
        axes: jax.Array,
        telling: jax.Array,
        exploring: jax.Array,
        ground: Ground,
    ) -> tuple[jax.Array, jax.Array]:
        """The step within bounds and constraints, and the constraints' multipliers.

        It takes two programs. For a best step, the first shows how the constraints bend and
        how far to keep from them. For a telling one, they try the two sides.
        """
        values, normals = table(self.centre.outcome)[0, 1:], self.gradients[1:]
        x, frame = self.centre.points[0], self.frame * ground.units[None]
        margin = jnp.minimum(self.errors, _MARGIN * jnp.linalg.norm(normals, axis=1))
        rounding = self._rounding(ground)

        def solve(last: jax.Array, side: jax.Array) -> tuple[jax.Array, Any]:
            margins = margin * jnp.linalg.norm(last) + rounding
            margins = within_bands(margins, values, ground.equalities)
            expected = values + self.models.bends(last[None])[0, 1:] + margins
            expected = jnp.where(exploring, -jnp.inf, expected)
            limits = Limits(expected, normals).boxed(x, frame, ground.box)
            step, multipliers = programs.in_ball(
                dot(jnp.where(exploring, -side * telling, self.gradients[0]), axes),
                jnp.where(exploring, 1, curvatures),
                limits._replace(normals=dot(limits.normals, axes)),
            )
            return dot(axes, step), (dot(axes, step), multipliers[: len(values)])

        sides = jnp.array([-1, 1], telling.dtype)
        if ground.box is None and not len(values):  # Then one is enough.
            step, multipliers = solve(telling, sides[1])[1]
            return jnp.where(exploring, telling, step), multipliers
        _, (found, multipliers) = jax.lax.scan(solve, 0 * self.gradients[0], sides)
        reached = jnp.abs(dot(found, telling))
        blocked = exploring & (reached[1] < _BLOCKED * reached[0])
        return jnp.where(blocked, found[0], found[1]), multipliers[1]

    def _expecting(self, step: jax.Array, multipliers: jax.Array) -> Self:
        """With the prices and the gain that go with the best step."""
        here, steepness = (
            table(self.centre.outcome),
            jnp.linalg.norm(self.gradients[1:], axis=1),
        )
        there = here + self.models(step[None])
        # A step that cannot meet the constraints says nothing of their multipliers.
        missed = (there[0, 1:] > _MARGIN * steepness).any()
        region = replace(
            self,
            multipliers=jnp.where(missed, 0, multipliers),
            # Powell's rule: prices rise at once and fall slowly.
            prices=jnp.maximum(2 * multipliers, multipliers + self.prices / 2),
        )
        gain = (region.merit(here) - region.merit(there))[0]
        return replace(region, gain=jnp.where(jnp.isnan(gain), jnp.inf, gain))

    def _rounding(self, ground: Ground) -> jax.Array:
        """About how much rounding x changes each constraint."""
        x = self.centre.points[0]
        normals = jnp.linalg.solve(self.frame, self.gradients[1:].T)
        return (
            4
            * jnp.finfo(x.dtype).eps
            * dot(jnp.abs(x) / ground.units, jnp.abs(normals))
        )

    def _reviewed(self, move: jax.Array, bounded: jax.Array, ground: Ground) -> Self:
        """Says whether the run is over. A wide model can seem at rest by its own errors.

        It is `bounded` if the model, not the radius, is what keeps the step short.
        """
        x, here = self.centre.points[0], table(self.centre.outcome)[0]
        eps, value, feasible = ground.grain, here[0], (here[1:] <= 0).all()
        size = jnp.abs(x) + _SLOPE_SHARE * ground.units
        radii = jnp.linalg.norm(self.frame, axis=0) * ground.units / size
        calm, gain = jnp.maximum(_CALM, 10 * eps), jnp.abs(self.gain)
        is_calm = (gain <= calm * jnp.abs(value)) | (jnp.abs(move) <= calm * size).all()
        lost = (radii.max() <= 10 * eps) | (jnp.abs(self.frame).max() > eps**-0.75)
        ends = {
            End.DONE: bounded & feasible & is_calm | lost,
            End.OUTDONE: bounded & (gain < _OUTDONE * (value - ground.record)),
            End.ROUGH: (self.retreat < _ROUGH) | ~jnp.isfinite(value),
        }
        return replace(self, end=first_end(ends))


def inside(x: jax.Array, move: jax.Array, box: Box | None) -> jax.Array:
    """x + move, but the other way in each coordinate where a bound cuts most of it off."""
    forth, back = clip(x + move, box), clip(x - move / 2, box)
    return jnp.where(jnp.abs(forth - x) < jnp.abs(back - x), back, forth)


def _emptier_side(direction: jax.Array, tested: jax.Array) -> jax.Array:
    """A step along a line, away from the near points: two sides tell slope from bend."""
    nearness = 1 / (1 + (jnp.sum(tested**2, axis=1) / 2) ** 3)
    crowding = jnp.nansum(nearness * dot(tested, direction) ** 3)
    return jnp.where(crowding > 0, -_TELLING, _TELLING) * direction


def _stretch(curvatures: jax.Array, gradient: jax.Array) -> jax.Array:
    """Factors on the Hessian's axes that make it rounder, and keep the volume."""
    sizes = jnp.abs(curvatures) + _SLOPE_SHARE * jnp.linalg.norm(gradient)
    logs = jnp.log(sizes + 1e-8 * sizes.max() + jnp.finfo(sizes.dtype).tiny)
    logs = jnp.clip(logs - logs.mean(), -jnp.log(_LOPSIDED), jnp.log(_LOPSIDED))
    return jnp.exp(-_SHAPING / 2 * (logs - logs.mean()))
