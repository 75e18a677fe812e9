"""One descent: its parts, where they put test points, and how they learn from them."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.formula.summary import weighted_sum
from barycenter_jax.methods.adaptive import integers, noise, shape, step_size
from barycenter_jax.methods.adaptive.categories import Categories
from barycenter_jax.methods.adaptive.centre import Centre
from barycenter_jax.methods.adaptive.coordinates import Coordinates
from barycenter_jax.methods.adaptive.merit import DISCRETE_STIFFNESS, STIFFNESS, Merit
from barycenter_jax.methods.adaptive.restarts import Ending, Start
from barycenter_jax.methods.adaptive.selection import Selection
from barycenter_jax.methods.adaptive.step_size import WIDEST_UNGUIDED, StepSize
from barycenter_jax.methods.adaptive.watch import Findings, Watch
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain

_FIRST_RESOLUTION = 300  # A run starts at least so many roundings of x wide.
# Factors on sigma for a population on a plateau, and for a window that stalled.
_PLATEAU_WIDENING, _STALL_WIDENING = 1.4, 1.5


def longest(dimension: int) -> float:
    """A whitened length that few draws exceed."""
    return math.sqrt(dimension) + 2


class Frame(NamedTuple):
    """What a run is measured in. `units` and `domain` leave out the categories."""

    units: jax.Array  # each coordinate's deviation at a sigma of 1, before the shape
    domain: Domain
    coordinates: Coordinates

    @classmethod
    def of(cls, units: jax.Array, domain: Domain) -> Self:
        coordinates = Coordinates(domain)
        return cls(coordinates.numbers(units), coordinates.domain, coordinates)

    @property
    def whole(self) -> jax.Array | None:
        kinds = self.domain.kinds
        return (
            jnp.asarray(kinds.is_whole)[:, None] if kinds and any(kinds.whole) else None
        )

    def finest(self, x: jax.Array, deviations: jax.Array) -> jax.Array:
        """The sigma below which rounding swallows the step in every coordinate."""
        eps = jnp.finfo(x.dtype).eps
        spacing = eps * jnp.abs(x)
        spacing = (
            spacing if self.whole is None else integers.spacing(spacing, self.whole)
        )
        return jnp.maximum((spacing / deviations).min(axis=0), eps**2)


class Notes(NamedTuple):
    normals: jax.Array  # z
    steps: jax.Array  # z F
    cut: jax.Array | None  # what the bounds took off


class Sums(NamedTuple):
    """All that the parts need of a population's points, which may be on many devices."""

    move: jax.Array
    cut: jax.Array | None
    normal: jax.Array
    plain: jax.Array
    moments: shape.Moments
    twins: noise.Twins
    choices: jax.Array | None


@pytree
class Run:
    """Test points are centre.mean + sigma * units * (z F), for standard normal z."""

    centre: Centre
    step: StepSize
    shape: shape.Shape
    categories: Categories | None
    merit: Merit | None
    watch: Watch
    probing: jax.Array = saved("noise/probing")

    @classmethod
    def begin(cls, start: Start, frame: Frame) -> Self:
        coordinates, domain = frame.coordinates, frame.domain
        x, sigma, mass = coordinates.numbers(start.x), start.sigma, start.mass
        rounding = Frame(frame.units, Domain(), coordinates).finest(x, frame.units)
        sigma = jnp.maximum(sigma, _FIRST_RESOLUTION * rounding)
        categories = None
        if coordinates.counts:
            choices = coordinates.choices(start.x)
            categories = Categories.around(
                choices, coordinates.counts, coordinates.allowed()
            )
        return cls(
            Centre.at(
                x, mass, overhangs=domain.box is not None or domain.kinds is not None
            ),
            StepSize(sigma, jnp.zeros_like(x)),
            shape.round_like(x),
            categories,
            Merit.begin(x, domain.counts.rows) if domain.counts.rows else None,
            Watch.begin(sigma),
            mass < 0,
        )

    def estimate(self, frame: Frame) -> jax.Array:
        if self.categories is None:
            return self.centre.estimate
        return frame.coordinates.joined(self.centre.estimate, self.categories.likeliest)

    def values(self, outcome: Outcome, frame: Frame) -> jax.Array:
        """What the barycenter weighs."""
        if self.merit is None:
            return outcome.values
        is_discrete = frame.coordinates.discrete
        return self.merit.values(
            outcome, DISCRETE_STIFFNESS if is_discrete else STIFFNESS
        )

    def integer_curiosity(self, frame: Frame) -> jax.Array:
        deviations = self.step.sigma * frame.units * self.shape.deviations()
        return integers.extra(deviations, frame.whole, frame.coordinates.discrete)  # type: ignore[arg-type]

    def place(self, draws: jax.Array, frame: Frame) -> Draws:
        """The test points of standard normal draws: those for numbers, then for categories."""
        normals, others = jnp.split(draws, [len(frame.units)], axis=1)
        steps = self.shape.color(normals)
        free = self.centre.mean[None] + (self.step.sigma * frame.units)[None] * steps
        cut = (
            None
            if self.centre.overhang is None
            else free - clip(free, frame.domain.box)
        )
        if frame.whole is not None:
            free += self.integer_curiosity(frame)[None] * normals
        points = frame.domain.nearest(free)
        if self.categories is not None:
            points = frame.coordinates.joined(points, self.categories.pick(others))
        return Draws(lanes.materialize(points), Notes(normals, steps, cut))

    def modelling(self, cloud: Cloud, frame: Frame) -> Self:
        """Fits the constraints' models to the points that kept to the settled choices."""
        if self.merit is None:
            return self
        coordinates, jumped = frame.coordinates, jnp.asarray(False)
        if frame.whole is not None:
            moved = coordinates.numbers(cloud.points()) != jnp.round(
                self.centre.estimate
            )
            jumped |= (moved & (self.integer_curiosity(frame) > 0)).any(axis=1)
        if self.categories is not None:
            moved = coordinates.choices(cloud.points()) != self.categories.likeliest
            jumped |= (moved & self.categories.are_settled).any(axis=1)
        return replace(self, merit=self.merit.fitted(cloud, jumped))

    def sums(self, seen: Selection, cloud: Cloud, frame: Frame) -> Sums:
        penalty = self.shape.rates(seen.size, self.centre.mass).penalty
        coordinates, categories = frame.coordinates, self.categories

        def digest(draws: Draws, per_row: tuple[jax.Array, ...]) -> Sums:
            weights, penalties, ranks = per_row
            normals, steps, cut = draws.notes
            # Penalties act on directions alone, or long bad steps would count most.
            lengths = jnp.maximum(jnp.sum(normals**2, axis=1), 1e-12)
            signed = weights - penalty[None] * penalties * normals.shape[1] / lengths
            offsets = coordinates.numbers(draws.points) - self.centre.estimate[None]
            return Sums(
                lanes.weighted(weights, jnp.where(weights[:, None] == 0, 0, offsets)),
                None if cut is None else weighted_sum(weights, cut),
                lanes.weighted(weights, normals),
                lanes.weighted(jnp.sign(ranks), normals),
                self.shape.moments(normals, steps, lanes.materialize(signed)),
                noise.find_twins(lengths, ranks),
                None
                if categories is None
                else categories.barycenter(weights, coordinates.choices(draws.points)),
            )

        return cloud.fold(digest, (seen.weights, seen.penalties, seen.ranks), 0)

    def moved(self, sums: Sums, frame: Frame) -> Self:
        """Merges the population's barycenter into the estimate."""
        categories, mass = self.categories, self.centre.mass
        if categories is not None and sums.choices is not None:
            categories = categories.merged(
                sums.choices, mass, frame.coordinates.discrete
            )
        centre = self.centre.merged(sums.move, sums.cut, frame.domain.box)
        return replace(self, centre=centre, categories=categories)

    def tuned(self, seen: Selection, sums: Sums) -> Self:
        """Lets the barycenter's weights tune the step and the shape."""
        count, mass = len(seen.weights), self.centre.mass
        move = step_size.standardized(sums.normal, sums.plain, seen.size, count, mass)
        move = lanes.materialize(move)
        step = self.step.adapted(
            move, seen.size, mass, isinstance(self.shape, shape.LowRank)
        )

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
        return replace(self, step=step.with_sigma(sigma), shape=form, probing=probing)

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

    def confined(self, finest: jax.Array, deviations: jax.Array, frame: Frame) -> Self:
        """Keeps sigma representable, and the curiosity within reach of the box."""
        widest = jnp.maximum(step_size.widest(frame.domain.box, deviations), finest)
        sigma = jnp.clip(self.step.sigma, finest / 2, widest)
        centre = self.centre.within_reach(sigma * deviations, frame.whole)
        return replace(self, centre=centre, step=self.step.with_sigma(sigma))

    def planning(self, sums: Sums, before: Self, frame: Frame) -> Self:
        """Brings the constraints' models to where the run now stands."""
        if self.merit is None:
            return self
        move, growth = (
            sums.normal / before.centre.mass,
            self.step.sigma / before.step.sigma,
        )
        limits = longest(len(move)), frame.domain.counts.equalities
        return replace(self, merit=self.merit.planned(move, growth, *limits))

    def ending(
        self, seen: Selection, found: Findings, frame: Frame
    ) -> tuple[Ending, jax.Array]:
        """How the run would end now, and whether it should."""
        value, sigma = seen.least, self.step.sigma
        if self.merit is not None:
            value = jnp.where(self.merit.is_out_of_reach, jnp.inf, value)
            if frame.coordinates.discrete:
                # A run can hover for ever between a feasible choice and an infeasible one.
                found = found._replace(outdone=found.outdone | found.stalled)
                value = jnp.where(found.converged, value, jnp.inf)
        adrift, ran_away = (
            seen.flat & (sigma >= WIDEST_UNGUIDED),
            sigma >= step_size.DIVERGED,
        )
        ending = Ending(
            self.estimate(frame), value, self.watch.spread, found.converged, ran_away
        )
        return ending, found.converged | found.outdone | adrift | ran_away
