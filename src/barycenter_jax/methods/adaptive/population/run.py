"""One run of populations: its parts, where they put test points, and how they learn."""

import math
from typing import NamedTuple, Self, cast

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import (
    Array,
    Flag,
    Integer,
    Mask,
    Points,
    Scalar,
    Values,
    Vector,
)
from barycenter_jax.formula.summary import weighted_sum
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    DIVERGENCE,
    End,
    Goal,
    Handover,
    first_end,
)
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain

from . import discrete, noise, shape, step_size
from .centre import Centre
from .discrete import Categories, Chances, Coordinates
from .merit import DISCRETE_STIFFNESS, STIFFNESS, Merit
from .selection import Selection, weigh_population
from .stagnation import Diagnosis, Pace, Stagnation
from .step_size import WIDEST_UNGUIDED, StepSize

# A run whose median is within this share of a value need not resolve more.
_SAME = 1e-6
_FIRST_RESOLUTION = 300  # A run starts at least so many roundings of x wide.
# Factors on sigma for a population on a plateau, and for a window that stalled.
_PLATEAU_WIDENING, _STALL_WIDENING = 1.4, 1.5


def longest(dimension: int) -> float:
    """A length that few standard normal vectors exceed."""
    return math.sqrt(dimension) + 2


class Metric(NamedTuple):
    """What a run is measured in. `units` and `domain` leave out the categories."""

    units: Vector  # each coordinate's deviation at a sigma of 1, before the shape
    domain: Domain
    coordinates: Coordinates

    @classmethod
    def of(cls, units: Vector, domain: Domain) -> Self:
        coordinates = Coordinates(domain)
        return cls(coordinates.numbers(units), coordinates.domain, coordinates)

    @property
    def whole(self) -> Mask | None:
        """Which coordinates are integers, (d, 1), or None if none is."""
        kinds = self.domain.kinds
        return kinds.is_whole[:, None] if kinds and any(kinds.whole) else None

    def finest(self, x: Vector, deviations: Vector) -> Scalar:
        """The sigma below which rounding swallows the step in every coordinate."""
        eps = np.finfo(x.dtype).eps
        spacing = eps * xp.abs(x)
        if self.whole is not None:
            spacing = xp.where(self.whole, discrete.SWALLOWED, spacing)
        return xp.maximum((spacing / deviations).min(axis=0), eps**2)


class DrawParts(NamedTuple):
    """How each test point was drawn."""

    normals: Points  # z
    steps: Points  # z F
    cut: Points | None  # what the bounds took off


class Sums(NamedTuple):
    """All that the parts need of a population's points, which may be on many devices."""

    move: Vector  # from the estimate to the population's barycenter
    cut: Vector | None  # the weighted mean of what the bounds took off
    normal: Vector  # the weighted mean of the draws
    plain: Vector  # their plain sum
    moments: shape.Moments
    reevaluations: noise.Reevaluations
    choices: Chances | None  # the barycenter of the one-hot categories


@pytree
class Run:
    """The parts of a run. Its test points are centre.mean + sigma * units * (z F).

    Here z is a standard normal draw, and F is the shape's factor.
    """

    centre: Centre
    step: StepSize
    shape: shape.Shape
    categories: Categories | None
    merit: Merit | None
    stagnation: Stagnation
    tests_noise: Flag = saved("noise/probing")
    scatter: Scalar | None = saved("noise/scatter", default=None)  # None if f is exact

    @classmethod
    def begin(cls, start: Handover, metric: Metric) -> Self:
        """A run at the handover's point, with its frame as the first shape if it has one."""
        coordinates, domain = metric.coordinates, metric.domain
        x, mass = coordinates.numbers(start.x), start.mass
        rounding = Metric(metric.units, Domain(), coordinates).finest(x, metric.units)
        sigma = xp.maximum(1, _FIRST_RESOLUTION * rounding)
        categories = None
        if coordinates.counts:
            choices = coordinates.choices(start.x)
            categories = Categories.around(
                choices, coordinates.counts, coordinates.allowed()
            )
        has_offset = domain.box is not None or domain.kinds is not None
        form = (
            shape.round_like(x)
            if start.frame is None
            else shape.Full(start.frame, 0 * x)
        )
        return cls(
            centre=Centre.at(x, mass, has_offset),
            step=StepSize(sigma, xp.zeros_like(x)),
            shape=form,
            categories=categories,
            merit=Merit.begin(x, domain.counts.rows) if domain.counts.rows else None,
            stagnation=Stagnation.begin(sigma),
            tests_noise=start.noisy,
        )

    def estimate(self, metric: Metric) -> Vector:
        """The barycenter, with the likeliest choice of each category."""
        if self.categories is None:
            return self.centre.estimate
        return metric.coordinates.joined(
            self.centre.estimate, self.categories.likeliest
        )

    def values(self, outcome: Outcome, metric: Metric) -> Values:
        """The values that the weights follow: f, or with constraints the merit."""
        if self.merit is None:
            return outcome.values
        is_discrete = metric.coordinates.discrete
        return self.merit.values(
            outcome, DISCRETE_STIFFNESS if is_discrete else STIFFNESS
        )

    def integer_curiosity(self, metric: Metric) -> Vector:
        """The deviation that is added to each integer's."""
        assert metric.whole is not None
        deviations = self.step.sigma * metric.units * self.shape.deviations()
        return discrete.missing_deviations(
            deviations, metric.whole, metric.coordinates.discrete
        )

    def place(self, draws: Points, metric: Metric) -> Draws:
        """The test points of standard normal draws: those for numbers, then for categories."""
        draws, d = lanes.materialize_on_cpu(draws), len(metric.units)
        normals, others = draws[:, :d], draws[:, d:]
        steps = self.shape.color(normals)
        free = self.centre.mean[None] + (self.step.sigma * metric.units)[None] * steps
        cut = (
            None if self.centre.offset is None else free - clip(free, metric.domain.box)
        )
        if metric.whole is not None:
            free = free + self.integer_curiosity(metric)[None] * normals
        points = metric.domain.nearest(free)
        if self.categories is not None:
            points = metric.coordinates.joined(points, self.categories.pick(others))
        return Draws(lanes.materialize(points), DrawParts(normals, steps, cut))

    def learn(
        self, cloud: Cloud, metric: Metric, start: Handover, goal: Goal
    ) -> tuple[Self, Selection, Diagnosis]:
        """The run after one generation, with what that generation's values said."""
        domain = metric.coordinates.whole_domain

        # Weigh the points, move to their barycenter, and learn the step and the shape.
        run = self.fit_constraints(cloud, metric)
        values = run.values(cloud.outcome, metric)
        selected = weigh_population(values, discrete.typical_quantile(domain))
        if run.scatter is not None:
            steady, scatter = noise.steady_weights(values, run.scatter, run.centre.mass)
            selected = selected._replace(
                weights=select(start.noisy, steady, selected.weights)
            )
            run = replace(run, scatter=scatter)
        sums = run.sums(selected, cloud, metric)
        run = run.move_centre(sums, metric).adapt(selected, sums)

        # Look for stagnation, and widen the run on a plateau or under noise.
        deviations = metric.units * run.shape.deviations()
        finest = metric.finest(run.centre.estimate, deviations)
        pace = Pace.of(
            start, goal, len(values), run.centre.mass, run.tests_noise, domain
        )
        best_value, returned = goal.value, xp.zeros_like(selected.flat)
        if domain.kinds is None:
            # A run that is to confirm a point is behind it all the way.
            best_value = xp.where(goal.is_confirming, np.inf, best_value)
            nearer = replace(goal, vicinity=goal.vicinity - run.step.sigma * deviations)
            returned = nearer.has_returned(run.centre.estimate, selected.least)
            returned = returned & (
                selected.median - goal.value < _SAME * xp.abs(goal.value)
            )
        stagnation, diagnosis = run.stagnation.observe(
            selected, run.step.sigma, finest, best_value, pace
        )
        run = replace(run, stagnation=stagnation).widen(
            selected, diagnosis, start.noisy
        )
        run = run.confine(finest, deviations, metric)
        diagnosis = diagnosis._replace(
            is_noisy=sums.reevaluations.apart > 1, returned=returned
        )
        return (
            run.plan_constraints(sums, self, metric, start.noisy),
            selected,
            diagnosis,
        )

    def fit_constraints(self, cloud: Cloud, metric: Metric) -> Self:
        """Fits the constraints' models to the points that kept to the settled choices."""
        if self.merit is None:
            return self
        coordinates, jumped = metric.coordinates, np.zeros((), bool)
        if metric.whole is not None:
            nearest = xp.round(self.centre.estimate)
            moved = coordinates.numbers(cloud.points()) != nearest
            jumped = jumped | (moved & (self.integer_curiosity(metric) > 0)).any(axis=1)
        if self.categories is not None:
            moved = coordinates.choices(cloud.points()) != self.categories.likeliest
            jumped = jumped | (moved & self.categories.are_settled).any(axis=1)
        return replace(self, merit=self.merit.fit(cloud, jumped))

    def sums(self, selected: Selection, cloud: Cloud, metric: Metric) -> Sums:
        """The weighted sums over the population, in one pass over its points."""
        penalty = self.shape.rates(selected.size, self.centre.mass).penalty
        coordinates, categories = metric.coordinates, self.categories

        def digest(draws: Draws, per_row: tuple[Array, ...]) -> Sums:
            weights, penalties, ranks = per_row
            normals, steps, cut = draws.notes
            # Penalties act on directions alone, or long bad steps would count most.
            lengths = xp.maximum(lanes.total(normals**2, axis=1), 1e-12)
            signed = weights - penalty[None] * penalties * normals.shape[1] / lengths
            offsets = coordinates.numbers(draws.points) - self.centre.estimate[None]
            offsets = xp.where(weights[:, None] == 0, 0, offsets)
            choices = None
            if categories is not None:
                choices = categories.barycenter(
                    weights, coordinates.choices(draws.points)
                )
            return Sums(
                move=lanes.weighted_sum(weights, offsets),
                cut=None if cut is None else weighted_sum(weights, cut),
                normal=lanes.weighted_sum(weights, normals),
                plain=lanes.weighted_sum(xp.sign(ranks), normals),
                moments=self.shape.moments(normals, steps, lanes.materialize(signed)),
                reevaluations=noise.find_reevaluations(lengths, ranks),
                choices=choices,
            )

        return cloud.fold(
            digest, (selected.weights, selected.penalties, selected.ranks), 0
        )

    def move_centre(self, sums: Sums, metric: Metric) -> Self:
        """The run with the population's barycenter merged into its estimate."""
        categories, mass = self.categories, self.centre.mass
        if categories is not None and sums.choices is not None:
            categories = categories.merge(
                sums.choices, mass, metric.coordinates.discrete
            )
        centre = self.centre.merge(sums.move, sums.cut, metric.domain.box)
        return replace(self, centre=centre, categories=categories)

    def adapt(self, selected: Selection, sums: Sums) -> Self:
        """The run with its step size and shape adapted to the weighted draws."""
        count, mass = len(selected.weights), self.centre.mass
        move = step_size.standardized(
            sums.normal, sums.plain, selected.size, count, mass
        )
        move = lanes.materialize(move)
        step = self.step.adapt(
            move, selected.size, mass, isinstance(self.shape, shape.LowRank)
        )

        move = xp.where(step.is_steady, move, 0)
        form, size = self.shape.adapt(
            move, sums.moments, self.shape.rates(selected.size, mass)
        )

        tests_noise, lift = noise.respond(
            sums.reevaluations, self.tests_noise, count, mass
        )
        sigma = step.sigma * size * xp.where(self.step.sigma < WIDEST_UNGUIDED, lift, 1)
        # Equal values say nothing of the step or the shape.
        sigma, form = select(
            selected.flat, (self.step.sigma, self.shape), (sigma, form)
        )
        return replace(
            self, step=step.with_sigma(sigma), shape=form, tests_noise=tests_noise
        )

    def widen(self, selected: Selection, diagnosis: Diagnosis, is_noisy: Flag) -> Self:
        """The run widened on a plateau, and twice as heavy if it has stalled."""
        sigma, one = self.step.sigma, xp.ones_like(self.step.sigma)
        widening = xp.where(diagnosis.stalled & ~is_noisy, _STALL_WIDENING, one)
        widening = widening * xp.where(selected.flat, _PLATEAU_WIDENING, one)
        sigma = xp.where(sigma < WIDEST_UNGUIDED, sigma * widening, sigma)
        factor = xp.where(diagnosis.stalled, 2, xp.where(diagnosis.is_fast, 0.5, one))
        return replace(
            self,
            centre=self.centre.scale_mass(factor),
            step=self.step.with_sigma(sigma),
            tests_noise=self.tests_noise | diagnosis.stalled | is_noisy,
        )

    def confine(self, finest: Scalar, deviations: Vector, metric: Metric) -> Self:
        """Keeps sigma representable, and the curiosity within reach of the box."""
        widest = xp.maximum(step_size.widest(metric.domain.box, deviations), finest)
        sigma = xp.clip(self.step.sigma, finest / 2, widest)
        centre = self.centre.within_reach(sigma * deviations, metric.whole)
        return replace(self, centre=centre, step=self.step.with_sigma(sigma))

    def plan_constraints(
        self, sums: Sums, before: Self, metric: Metric, is_noisy: Flag
    ) -> Self:
        """The run with the constraints' models moved to where it now stands."""
        if self.merit is None:
            return self
        move = sums.normal / before.centre.mass
        growth = self.step.sigma / before.step.sigma
        limits = longest(len(move)), metric.domain.counts.equalities, is_noisy
        return replace(self, merit=self.merit.plan(move, growth, *limits))

    def report(
        self, selected: Selection, diagnosis: Diagnosis, metric: Metric
    ) -> tuple[Scalar, Scalar, Integer]:
        """The value and the violation at which the run stands, and its `End`."""
        value, sigma = selected.least, self.step.sigma
        violation = xp.zeros_like(value)
        if self.merit is not None:
            violation = xp.where(
                self.merit.is_out_of_reach, self.merit.levels.max(axis=0), 0
            )
            if metric.coordinates.discrete:
                # A run can hover for ever between a feasible choice and an infeasible one.
                diagnosis = diagnosis._replace(
                    outdone=diagnosis.outdone | diagnosis.stalled
                )
                violation = xp.where(diagnosis.converged, violation, np.inf)
        ends = {
            End.DIVERGED: sigma >= DIVERGENCE,
            End.RETURNED: cast(Flag, diagnosis.returned),
            End.CONVERGED: diagnosis.converged,
            End.OUTDONE: diagnosis.outdone | selected.flat & (sigma >= WIDEST_UNGUIDED),
        }
        return value, violation, first_end(ends)
