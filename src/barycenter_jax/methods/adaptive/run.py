"""One descent: its parts, where they put test points, and how they learn from them."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.formula.summary import weighted_sum
from barycenter_jax.methods.adaptive import noise, shape, step_size
from barycenter_jax.methods.adaptive.centre import Centre
from barycenter_jax.methods.adaptive.restarts import Start
from barycenter_jax.methods.adaptive.selection import Selection
from barycenter_jax.methods.adaptive.step_size import WIDEST_UNGUIDED, StepSize
from barycenter_jax.methods.adaptive.watch import Findings, Watch
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.domain import Domain

_FIRST_RESOLUTION = 300  # A run starts at least so many roundings of x wide.
# Factors on sigma for a population on a plateau, and for a window that stalled.
_PLATEAU_WIDENING, _STALL_WIDENING = 1.4, 1.5


def longest(dimension: int) -> float:
    """A whitened length that few draws exceed."""
    return math.sqrt(dimension) + 2


class Notes(NamedTuple):
    normals: jax.Array  # z
    steps: jax.Array  # z F
    cut: jax.Array | None  # what clipping and rounding took off


class Sums(NamedTuple):
    """All that the parts need of a population's points, which may be on many devices."""

    move: jax.Array
    cut: jax.Array | None
    normal: jax.Array
    plain: jax.Array
    moments: shape.Moments
    twins: noise.Twins


@pytree
class Run:
    """Test points are centre.mean + sigma * scale * (z F), for standard normal z."""

    centre: Centre
    step: StepSize
    shape: shape.Shape
    watch: Watch
    probing: jax.Array = saved("noise/probing")

    @classmethod
    def begin(cls, start: Start, scale: jax.Array, domain: Domain) -> Self:
        x, sigma, mass = start
        sigma = jnp.maximum(sigma, _FIRST_RESOLUTION * step_size.finest(x, scale))
        return cls(
            Centre.at(x, mass, domain.box is not None),
            StepSize(sigma, jnp.zeros_like(x)),
            shape.round_like(x),
            Watch.begin(sigma),
            mass < 0,
        )

    def place(self, normals: jax.Array, scale: jax.Array, domain: Domain) -> Draws:
        """The test points of standard normal draws."""
        steps = self.shape.color(normals)
        free = self.centre.mean[None] + (self.step.sigma * scale)[None] * steps
        points = domain.nearest(free)
        cut = None if self.centre.overhang is None else free - points
        return Draws(lanes.materialize(points), Notes(normals, steps, cut))

    def sums(self, seen: Selection, cloud: Cloud) -> Sums:
        penalty = self.shape.rates(seen.size, self.centre.mass).penalty

        def digest(draws: Draws, per_row: tuple[jax.Array, ...]) -> Sums:
            weights, penalties, ranks = per_row
            normals, steps, cut = draws.notes
            # Penalties act on directions alone, or long bad steps would count most.
            lengths = jnp.maximum(jnp.sum(normals**2, axis=1), 1e-12)
            signed = weights - penalty[None] * penalties * normals.shape[1] / lengths
            return Sums(
                weighted_sum(weights, draws.points - self.centre.estimate[None]),
                None if cut is None else weighted_sum(weights, cut),
                jnp.sum(weights[:, None] * normals, axis=0),
                jnp.sum(jnp.sign(ranks)[:, None] * normals, axis=0),
                self.shape.moments(normals, steps, lanes.materialize(signed)),
                noise.find_twins(lengths, ranks),
            )

        return cloud.fold(digest, (seen.weights, seen.penalties, seen.ranks), 0)

    def descended(self, seen: Selection, sums: Sums, box: Box | None) -> Self:
        """Moves to the barycenter, and lets its weights tune the step and the shape."""
        count, mass = len(seen.weights), self.centre.mass
        centre = self.centre.merged(sums.move, sums.cut, box)

        move = step_size.standardized(sums.normal, sums.plain, seen.size, count, mass)
        move = lanes.materialize(move)
        step = self.step.adapted(move, seen.size, mass)

        move = jnp.where(step.is_steady, move, 0)
        form, size = self.shape.adapted(
            move, sums.moments, self.shape.rates(seen.size, mass)
        )

        probing, lift = noise.respond(sums.twins, self.probing, count, mass)
        sigma = (
            step.sigma * size * jnp.where(self.step.sigma < WIDEST_UNGUIDED, lift, 1)
        )
        # Equal values say nothing of the step or the shape.
        sigma, form = select(seen.flat, (self.step.sigma, self.shape), (sigma, form))
        return replace(
            self,
            centre=centre,
            step=step.with_sigma(sigma),
            shape=form,
            probing=probing,
        )

    def responding(self, seen: Selection, found: Findings) -> Self:
        """Widens on a plateau. Under noise, widens and averages twice as many points."""
        widening = jnp.where(found.stalled, _STALL_WIDENING, 1)
        widening *= jnp.where(seen.flat, _PLATEAU_WIDENING, 1)
        sigma = self.step.sigma
        return replace(
            self,
            centre=self.centre.weighted(
                jnp.where(found.stalled, 2, jnp.where(found.brisk, 0.5, 1))
            ),
            step=self.step.with_sigma(
                jnp.where(sigma < WIDEST_UNGUIDED, sigma * widening, sigma)
            ),
            probing=self.probing | found.stalled,
        )

    def confined(
        self, finest: jax.Array, deviations: jax.Array, box: Box | None
    ) -> Self:
        """Keeps sigma representable, and the curiosity within reach of the box."""
        widest = jnp.maximum(step_size.widest(box, deviations), finest)
        sigma = jnp.clip(self.step.sigma, finest / 2, widest)
        centre = self.centre.within_reach(sigma * deviations)
        return replace(self, centre=centre, step=self.step.with_sigma(sigma))
