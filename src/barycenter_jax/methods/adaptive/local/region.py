"""One search's trust region: it judges what was told, refits, and proposes the next point.

The region is an ellipsoid that slowly takes the shape of the Hessian, so that it grows
long and thin along a valley. With constraints this is sequential quadratic programming,
and progress is judged by f plus each violation at a price above its multiplier.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.local import steps
from barycenter_jax.methods.adaptive.local.fit import Quadratics, dot, fit
from barycenter_jax.methods.adaptive.watch import resolution
from barycenter_jax.problem.bounds import Box, clip

# A step is good, or poor, by its gain as a share of the model's.
_GOOD, _POOR = 0.7, 0.1
# The next radius over a good step's length; the least after any gain; and after a poor step.
_GROWTH, _EASING, _RETREAT = 1.6, 0.7, 0.3
_SURE = 1.0  # the gradient's precision at which a poor step is blamed on the radius
# The frame takes this power of the Hessian at a step, with its eigenvalues kept within a
# factor of their mean. Faster shaping would follow the model's errors.
_SHAPING, _LOPSIDED = 0.25, 3.0
_SLOPE_SHARE = 0.01  # Curvature below this share of the slope does not shape the frame.
_CALM = 1e-9  # relative changes of f, or of x, below which a run has settled
_ROUGH, _REPRIEVE = (
    0.01,
    3.0,
)  # the retreat at which to give up, and a good step's credit
_MARGIN = 0.1  # the most that a step keeps away from a constraint, over its length


def table(archive: Archive) -> jax.Array:
    """(points, functions): f, and then the constraints."""
    values = archive.values[:, None]
    if archive.constraints is None:
        return values
    return jnp.concatenate([values, archive.constraints], axis=1)


class Ground(NamedTuple):
    """What stays the same through a run."""

    units: jax.Array
    box: Box | None
    record: jax.Array  # the value at which the best earlier run ended
    equalities: int


@pytree
class Region:
    centre: Archive = saved("local/centre")
    frame: jax.Array = saved("local/frame")  # A step u is a move of (u frame) units.
    gradients: jax.Array = saved("local/gradients")
    hessians: jax.Array = saved("local/hessians")
    multipliers: jax.Array = saved("local/multipliers")
    prices: jax.Array = saved("local/prices")
    errors: jax.Array = saved("local/errors")  # of the constraints' models, per length
    proposal: jax.Array = saved("local/proposal")
    gain: jax.Array = saved("local/gain")  # that the model expects of its best step
    sure: jax.Array = saved("local/sure")  # of the gradient, when that step was planned
    doubts: jax.Array = saved("local/doubts")  # points since a poor step, counting it
    retreat: jax.Array = saved("local/retreat")
    calm_at: jax.Array = saved("local/calm at", level=True)  # inf until it has settled
    over: jax.Array = saved("local/over")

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
            calm_at=zero + jnp.inf,
            over=zero > 0,
        )

    @property
    def models(self) -> Quadratics:
        return Quadratics(self.gradients, self.hessians)

    @property
    def is_settled(self) -> jax.Array:
        return self.calm_at < jnp.inf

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
        models, precision = fit(
            self.models.stretched(factor * identity),
            steps_to(archive.points, region.centre) / factor,
            table(archive) - table(region.centre),
            fixed,
        )
        region = replace(
            region, frame=factor * self.frame, errors=factor * region.errors
        )
        region = region._planned(models, precision, fixed, ground)
        broken = ~jnp.isfinite(region.proposal.sum() + region.hessians.sum())
        return select(broken, replace(self, centre=region.centre, over=broken), region)

    def _judged(self, told: Archive, moves: jax.Array) -> tuple[Self, jax.Array]:
        """Moves to any better point, and gives the factor on the radius.

        The trial is the point of which the model expected most, if that was about as much
        as of its own best step. Other points only inform the model.
        """
        here = table(self.centre)
        predicted = here + self.models(moves)
        hoped, gained = (
            self.merit(here) - self.merit(x) for x in (predicted, table(told))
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
        blamed = (poor & self.sure) | failed | (self.doubts > 2 * len(self.frame) + 2)
        factor = jnp.where(is_trial & ~poor, jnp.where(good, _GROWTH, 1) * length, 1)
        factor = jnp.clip(factor, _EASING, _GROWTH)
        factor = jnp.where(
            blamed, jnp.clip(_EASING * length, _RETREAT, _EASING), factor
        )
        retreat = self.retreat * jnp.where(
            blamed, factor, jnp.where(good, _REPRIEVE, 1)
        )

        errors = jnp.abs(table(told) - predicted)[row, 1:] / length
        best = jnp.argmax(gained)
        better = jax.tree.map(lambda x: x[best][None], told)
        region = replace(
            self,
            centre=select(gained[best] > 0, better, self.centre),
            errors=jnp.where(is_trial & jnp.isfinite(errors), errors, self.errors),
            doubts=jnp.where(
                poor | blamed, 1, jnp.where(is_trial, 0, self.doubts + exploring)
            ),
            retreat=jnp.minimum(retreat, 1),
        )
        return region, factor

    def _planned(
        self, models: Quadratics, precision: jax.Array, fixed: jax.Array, ground: Ground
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
        region, step = region._solved(curvatures, axes, ground)
        here = table(region.centre)
        gain = (region.merit(here) - region.merit(here + models(step[None])))[0]

        telling = directions[:, 0] * jnp.where(
            dot(models.gradients[0], directions[:, 0]) > 0, -1, 1
        )
        x = self.centre.points[0]
        move, aside = (dot(u, region.frame) * ground.units for u in (step, telling))
        proposal = jnp.where(
            exploring, inside(x, aside, ground.box), clip(x + move, ground.box)
        )
        region = replace(region, proposal=proposal, gain=gain)
        bounded = (jnp.linalg.norm(step) < 1 / 2) | (
            gain < _SLOPE_SHARE * curvatures.max()
        )
        return region._reviewed(move, sure & bounded, ground)

    def _solved(
        self, curvatures: jax.Array, axes: jax.Array, ground: Ground
    ) -> tuple[Self, jax.Array]:
        """The model's best step, with the multipliers and the prices that go with it."""
        slopes, count = dot(self.gradients[0], axes), len(self.prices)
        if ground.box is None and not count:
            return self, dot(axes, steps.in_ball(slopes, curvatures))
        x, values = self.centre.points[0], table(self.centre)[0, 1:]
        normals = self.gradients[1:]
        steepness = jnp.linalg.norm(normals, axis=1)
        faces = _faces(x, self.frame * ground.units[None], ground.box)

        def solve(
            _: int, last: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            """The last step shows how the constraints bend, and how far to keep from them."""
            step = last[0]
            margins = jnp.minimum(self.errors, _MARGIN * steepness) * jnp.linalg.norm(
                step
            )
            margins = _within_bands(
                margins + self._rounding(ground), values, ground.equalities
            )
            expected = values + self.models.bends(step[None])[0, 1:] + margins
            limits = steps.Limits(expected, normals, jnp.full_like(values, steps.SOFT))
            limits = jax.tree.map(lambda *parts: jnp.concatenate(parts), limits, faces)
            step, multipliers = steps.within(
                slopes, curvatures, limits._replace(normals=dot(limits.normals, axes))
            )
            return dot(axes, step), multipliers[:count]

        step, multipliers = jax.lax.fori_loop(
            0, 2 if count else 1, solve, (0 * slopes, 0 * values)
        )
        # Powell's rule: prices rise at once and fall slowly.
        prices = jnp.maximum(2 * multipliers, multipliers + self.prices / 2)
        # A step that cannot meet the constraints says nothing of their multipliers.
        missed = values + self.models(step[None])[0, 1:] > _MARGIN * steepness
        multipliers = jnp.where(missed.any(), 0, multipliers)
        return replace(self, multipliers=multipliers, prices=prices), step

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
        """Says whether the run has settled, and whether it is over.

        It is `bounded` if the model, not the radius, is what keeps the step short.
        """
        x, here = self.centre.points[0], table(self.centre)[0]
        eps, value, feasible = jnp.finfo(x.dtype).eps, here[0], (here[1:] <= 0).all()
        size = jnp.abs(x) + _SLOPE_SHARE * ground.units
        stride = jnp.max(jnp.abs(move) / size)
        radius = jnp.max(jnp.linalg.norm(self.frame, axis=0) * ground.units / size)
        calm = max(_CALM, 10 * float(eps))
        is_calm = (
            bounded
            & feasible
            & ((self.gain <= calm * jnp.abs(value)) | (stride <= calm))
        )
        still_calm = value >= self.calm_at - 1 / calm**0.5 * calm * jnp.abs(value)
        calm_at = jnp.where(
            is_calm, value, jnp.where(still_calm, self.calm_at, jnp.inf)
        )

        exact = is_calm & ((self.gain <= resolution(value)) | (stride <= 10 * eps))
        outdone = (
            bounded & feasible & (self.gain < _SLOPE_SHARE**2 * (value - ground.record))
        )
        lost = (radius <= 10 * eps) | (jnp.abs(self.frame).max() > eps**-0.75)
        over = exact | outdone | lost | (self.retreat < _ROUGH) | ~jnp.isfinite(value)
        return replace(self, calm_at=calm_at, over=over)


def inside(x: jax.Array, move: jax.Array, box: Box | None) -> jax.Array:
    """x + move, but the other way in each coordinate where a bound cuts most of it off."""
    forth, back = clip(x + move, box), clip(x - move / 2, box)
    return jnp.where(jnp.abs(forth - x) < jnp.abs(back - x), back, forth)


def _stretch(curvatures: jax.Array, gradient: jax.Array) -> jax.Array:
    """Factors on the Hessian's axes that make it rounder, and keep the volume."""
    sizes = jnp.abs(curvatures) + _SLOPE_SHARE * jnp.linalg.norm(gradient)
    logs = jnp.log(sizes + 1e-8 * sizes.max() + jnp.finfo(sizes.dtype).tiny)
    logs = jnp.clip(logs - logs.mean(), -jnp.log(_LOPSIDED), jnp.log(_LOPSIDED))
    return jnp.exp(-_SHAPING / 2 * (logs - logs.mean()))


def _faces(x: jax.Array, frame: jax.Array, box: Box | None) -> steps.Limits:
    """The bounds as limits on a step."""
    if box is None:
        return steps.Limits(x[:0], frame[:0], x[:0])
    normals = jnp.where((box.lower < box.upper)[:, None], frame.T, 0)
    values = jnp.concatenate([box.lower - x, x - box.upper])
    prices = jnp.full_like(values, steps.HARD)
    return steps.Limits(values, jnp.concatenate([-normals, normals]), prices)


def _within_bands(margins: jax.Array, values: jax.Array, equalities: int) -> jax.Array:
    """The two sides of an equality, which come last, must leave room between them."""
    if not equalities:
        return margins
    room = -values[-2 * equalities :].reshape(2, -1).sum(axis=0) / 4
    return margins.at[-2 * equalities :].min(jnp.tile(room, 2))
