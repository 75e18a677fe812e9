"""The phase for noise in many dimensions: the paper's randomized search, with momentum.

A generation's mirrored pairs get one key, so their luck cancels. The centre moves to their
barycenter, by one over its mass, and the estimate is the mean of the latest centres. nu starts
large, so that the few points which have found a new skill lead. It falls as the search settles,
since only even weights find the least mean.

Two more lines are tested, since one pair along a line says as much of it as hundreds at random.
One follows the momentum, and the other the way from the start. While f falls along them the
mass shrinks, and once it rises the mass grows, and the centre goes some way back.
"""

from typing import Annotated, Self

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array, Indices, Integer, Scalar, Values, Vector
from barycenter_jax.formula import steps
from barycenter_jax.formula.sample import Sample
from barycenter_jax.methods import failures
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    End,
    Finding,
    Goal,
    Handover,
    PhaseWithEnd,
    first_end,
    has_diverged,
    is_swallowed,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain

# A generation has so many tests of the estimate, and a pair on each line, before the others.
_TESTS = 2
_PLANNED = _TESTS + 2 * 2
# The other pairs come in groups that share a key. A large population has several groups.
_USUAL_PAIRS, _FEWEST_PAIRS = 13, 3
# At a mass of 1, a step moves each coordinate by about this share of its deviation.
_RATE, _MOMENTUM = 0.33, 1 / 3
# The deviations shrink by only this power of the mass, as in Kiefer and Wolfowitz's method.
_NARROWING = 0.25
_AGEING = 1 / 1000  # the mass that each generation adds, so that noise averages out
# nu times the values' scatter, at first. It falls by this power of the mass times the age,
# which is counted in so many generations.
_FIRST_STEEPNESS, _FLATTENING, _YOUTH = 2.5, 0.75, 100
# A line's slope is its mean over so many generations, less what chance may explain of it.
_MEMORY, _CHANCE = 6, 0.18
# The gain of each slope on the logarithm of the mass, and that of both below a mass of 1.
_GAINS, _JOINT_GAIN = np.array([[0.07], [0.05]], np.float32), 0.22
# One pair's scatter is often small by chance, so a usual one is stale only at this factor.
_STALE = 3000
_RETURN = 0.1  # The centre moves by up to this share of the second line's curiosity.
_AVERAGED = 0.1  # the share of all generations that the estimate is the mean of
_TOO_WIDE = 16  # the factor on the mass if most points fail
_LEVEL_MASS = 60  # The value at the estimate is the mean of up to so many tests.

Groups = Annotated[Array, "n groups lanes"]


@pytree
class PairsState:
    """The centre, its mass and its momentum, which is in units of the widths."""

    # At the last estimate that did not fail, with the mean of the latest tests and its mass.
    # The rounding error is their deviation.
    handover: Handover = saved("run")
    start: Vector = saved("start")
    centre: Vector = saved("centre")
    estimate: Vector = saved("estimate")
    momentum: Vector = saved("momentum")
    mass: Scalar = saved("mass")
    slopes: Values = saved("slopes")  # along both lines, over their usual sizes
    nus: Values = saved("nus")  # the usual ones: of both lines, and of the other pairs
    reach: Scalar = saved(
        "reach"
    )  # a factor on the widths, until a pair's values differ
    count: Integer = saved("count")  # generations since they first did
    end: Integer = saved("end")

    @property
    def deviations(self) -> Vector:
        mass = xp.minimum(self.mass, self.mass**_NARROWING)
        return self.handover.widths * (self.reach / mass)

    @property
    def steepness(self) -> Scalar:
        age = 1 + self.count.astype(self.mass.dtype) / _YOUTH
        return _FIRST_STEEPNESS * (xp.maximum(self.mass, 1) * age) ** -_FLATTENING

    @property
    def lines(self) -> Vector:
        """The curiosity along both lines, (2, d, lanes), no longer than a usual draw."""
        way = (self.centre - self.start) / self.deviations
        lines = xp.stack([self.momentum, way])
        sizes = xp.sqrt(xp.mean(lines**2, axis=1))
        most = xp.stack([sizes[0], xp.maximum(sizes[1], 2)])
        return xp.finite_or_zero(lines / most[:, None])


@pytree
class Pairs(PhaseWithEnd[PairsState]):
    """The phase. Each of its rounds is one generation."""

    domain: Domain
    groups: int = static()
    pairs: int = static()  # in each

    @classmethod
    def of(cls, domain: Domain, population: int | None) -> Self:
        """The phase whose generations have about that many points."""
        pairs = _USUAL_PAIRS if population is None else (population - _PLANNED + 1) // 2
        groups = max(round(pairs / _USUAL_PAIRS), 1)
        return cls(domain, groups, max(pairs // groups, _FEWEST_PAIRS))

    @property
    def size(self) -> int:
        return _PLANNED + 2 * self.pairs * self.groups

    def key_rows(self, rows: Indices) -> Indices:
        firsts = rows - (rows - _PLANNED) % (2 * self.pairs)
        return xp.where(rows < _PLANNED, sampling.paired(rows, _TESTS), firsts)

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> PairsState:
        x, zero, widths = handover.x, xp.zeros_like(handover.value), handover.widths
        if handover.bars is not None:  # A descent has measured the curvature.
            measured = xp.safe_norm(handover.bars.rows)
            widths = xp.where(measured > 0, xp.minimum(measured, widths), widths)
        return PairsState(
            handover=replace(handover, widths=widths, mass=zero),
            start=x,
            centre=x,
            estimate=x,
            momentum=0 * x,
            mass=zero + 1,
            slopes=xp.stack([zero] * 2),
            nus=xp.stack([zero + steps.UNKNOWN_NU] * 3),
            reach=zero + 1,
            count=zero.astype(np.int32),
            end=zero.astype(np.int32),
        )

    def draw(self, state: PairsState, clock: Clock, rows: Indices) -> Draws:
        pairs, signs = sampling.mirror(rows)
        normals = sampling.normal(clock.stream, clock.step, pairs, len(state.centre))
        line = xp.clip((rows - _TESTS) // 2, 0, 1)
        normals = xp.where((rows < _PLANNED)[:, None, None], state.lines[line], normals)
        points = state.centre + signs * normals * state.deviations
        points = xp.where((rows < _TESTS)[:, None, None], state.estimate, points)
        return Draws(clip(points, self.domain.box))

    def learn(self, state: PairsState, clock: Clock, cloud: Cloud) -> PairsState:
        values = cloud.outcome.values
        # The momentum's line does not decide where the search settles, so it may forget soon.
        counts = xp.stack([xp.minimum(state.count, 2 * _MEMORY), state.count])
        on_lines = _side_by_side(values[_TESTS:_PLANNED], 2)
        excess, nus = steps.steady_excess(on_lines, state.nus[:2], counts, _STALE)
        rises = (excess[1] - excess[0]) / steps.STEEPNESS

        at_random = values[_PLANNED:]
        halves = _less_luck(at_random)
        length, _, nu = steps.steady_length(halves, state.nus[2], state.count)
        grouped, sizes = (_side_by_side(x, self.groups) for x in (at_random, halves))
        pulls = _pulls(grouped, sizes, state.steepness)
        pulls = pulls.swapaxes(0, 1).reshape(at_random.shape)

        def digest(draws: Draws, weights: Values) -> Vector:
            return lanes.weighted_sum(weights, draws.points - state.centre)

        weights = xp.concatenate([xp.zeros_like(values[:_PLANNED]), length * pulls])
        later = self._stepped(
            state, cloud.fold(digest, weights, 0) / state.deviations, rises
        )

        is_failing = 2 * xp.count(at_random < np.inf) < len(at_random)
        has_found = (state.handover.value < np.inf) | (values < np.inf).any(axis=0)
        is_blind = (state.count == 0) & (pulls == 0).all(axis=0)
        # Until a pair's values differ there is no direction, and other widths are tried.
        reach = failures.next_reach(state.reach, has_found & is_failing)
        later = replace(
            later,
            mass=xp.where(is_failing, _TOO_WIDE * state.mass, later.mass),
            nus=xp.concatenate([nus, nu[None]]),
        )
        later = lanes.select(is_blind, replace(state, reach=reach), later)
        handover = _tested(state, values[:_TESTS])
        later = replace(later, handover=replace(handover, varied=later.count > 0))
        return replace(later, end=self._end(later))

    def finding(self, state: PairsState) -> Finding:
        return Finding(state.end, state.handover, state.nus[-1])

    def _stepped(self, state: PairsState, move: Vector, rises: Values) -> PairsState:
        """The state after a generation's `move`, whose entries are about 1."""
        window = xp.maximum(_AVERAGED * state.count.astype(rises.dtype), 1)
        memories = xp.stack([0 * window + _MEMORY, xp.maximum(window, _MEMORY)])
        slopes = state.slopes + (rises - state.slopes) / memories
        chance = _CHANCE * xp.rsqrt(xp.maximum(state.mass, 1) * memories / _MEMORY)
        sure = slopes - xp.clip(slopes, -chance, chance)
        # Larger weights only seem to help a policy, since they drown its curiosity. So that
        # grows beyond its first size only while f falls along both lines.
        both = xp.minimum(sure.max(axis=0), 0) * _JOINT_GAIN
        least = xp.minimum(state.mass, 1) * xp.exp(both)
        mass = xp.maximum(state.mass * xp.exp(xp.sum(_GAINS * sure, axis=0)), least)
        mass = mass + _AGEING * xp.minimum(mass, 1)

        momentum = _MOMENTUM * state.momentum + (1 - _MOMENTUM) * xp.finite_or_zero(
            move
        )
        step = _RATE * state.reach / mass * state.handover.widths * momentum
        back = _RETURN * sure[1] * state.deviations * state.lines[1]
        centre = clip(state.centre + step - back, self.domain.box)
        return replace(
            state,
            centre=centre,
            estimate=state.estimate + (centre - state.estimate) / window,
            momentum=momentum,
            mass=mass,
            slopes=slopes,
            count=state.count + 1,
        )

    def _end(self, state: PairsState) -> Integer:
        """How the phase has ended, if it has."""
        handover, eps = state.handover, self.domain.resolution
        is_fine = is_swallowed(state.deviations, state.centre, handover.widths, eps)
        ends = {
            End.DIVERGED: has_diverged(state.centre, replace(handover, x=state.start)),
            End.DONE: handover.varied & is_fine.all(axis=0),
            End.OUTDONE: (handover.value == np.inf) & failures.ends_sweep(state.reach),
        }
        return first_end(ends)


def _side_by_side(values: Values, groups: int) -> Groups:
    return values.reshape(groups, -1, values.shape[-1]).swapaxes(0, 1)


def _pulls(values: Groups, halves: Groups, steepness: Scalar) -> Groups:
    """The barycenter's weights, less those of their mirror images, for a move of size 1.

    A group counts by the size of its `halves`, so that a rare costly key counts in full.
    """
    weights = steps.excess(values, steps.suited_nu(values, steepness)[0])
    pairs = weights.reshape(-1, 2, *weights.shape[1:])
    pulls = (pairs - pairs[:, ::-1]).reshape(weights.shape)
    sizes = xp.safe_norm(xp.finite_or_zero(halves))
    shares = xp.where(sizes.any(axis=0), sizes, 1)
    shares = shares / xp.safe_norm(shares)
    return xp.finite_or_zero(shares * pulls / (2**0.5 * xp.safe_norm(pulls)))


def _less_luck(values: Values) -> Values:
    """The values less the mean of their pairs. One whose partner has failed is 0."""
    pairs = values.reshape(-1, 2, values.shape[-1])
    halves = xp.finite_or_zero(pairs - pairs[:, ::-1]) / 2
    return xp.where(pairs < np.inf, halves, np.inf).reshape(values.shape)


def _tested(state: PairsState, values: Values) -> Handover:
    """The handover at the estimate, which has had those values, unless they have failed."""
    old = state.handover
    count = xp.minimum(old.mass, _LEVEL_MASS)
    spread = old.rounding_error * xp.sqrt(xp.maximum(count - 1, 0))
    tests = Sample(count, xp.finite_or_zero(old.value), spread).added(values)
    new = replace(
        old,
        x=state.estimate,
        value=tests.mean,
        violation=0 * tests.mean,
        rounding_error=tests.spread * xp.rsqrt(xp.maximum(tests.count - 1, 1)),
        mass=tests.count,
    )
    return lanes.select(tests.count > count, new, old)
