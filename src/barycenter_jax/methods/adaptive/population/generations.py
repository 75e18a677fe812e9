"""The population phase: the paper's search, with a curiosity that is tuned as in CMA-ES.

Each generation draws Gaussian test points, weighs them by exp(-nu f), and merges their
barycenter into the estimate. `Run.learn` shows one from top to bottom.
"""

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Flag, Indices, Integer, Points, Scalar, Vector
from barycenter_jax.methods import failures
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.phase import (
    End,
    Finding,
    Goal,
    Handover,
    PhaseWithEnd,
    first_end,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.domain import Domain

from . import curiosity, injection, noise, shape, stagnation
from .discrete import Coordinates
from .run import Metric, Run
from .selection import Selection

_CHOICE_ROWS = 2**29  # rows of draws that no population has
_NEAR = 0.1  # A draw with this share of the usual squared length is near the centre.


@pytree
class PopulationState:
    """A run of populations, with the handover that it started from."""

    # It stays as it came, but for what `learn` has found.
    handover: Handover = saved("population")
    goal: Goal = saved("population")
    run: Run
    reach: Scalar = saved("reach")  # a factor on sigma while all values fail
    nu: Scalar = saved("nu")
    is_fresh: Flag = saved("population/fresh")  # whether nothing has been told yet
    end: Integer = saved("population/end")


@pytree
class Generations(PhaseWithEnd[PopulationState]):
    """The phase. Each of its rounds is one generation, of `population` points."""

    domain: Domain
    dimension: int = static()
    population: int = static()
    tests_start: bool = static()  # whether the first point is the start itself
    may_be_noisy: bool = static(default=False)

    ignores_failures = True
    needs_own_points = False

    @property
    def size(self) -> int:
        return self.population

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> PopulationState:
        one = xp.ones_like(handover.mass)
        run = Run.begin(handover, Metric.of(handover.widths, self.domain))
        if self.may_be_noisy:  # A run that leads begins with a test for noise.
            tests = handover.noisy | (goal.value == np.inf)
            run = replace(run, scatter=0 * one, tests_noise=tests)
        return PopulationState(
            handover, goal, run, one, one, one > 0, xp.zeros_like(one, np.int32)
        )

    def draw(self, state: PopulationState, clock: Clock, rows: Indices) -> Draws:
        return self.place(state, self.normals(state, clock, rows))

    def learn(
        self, state: PopulationState, clock: Clock, cloud: Cloud
    ) -> PopulationState:
        """Runs one generation, unless all of its values have failed."""
        if isinstance(cloud, Stored) and cloud.draws.notes is None:
            return self.absorb(state, clock, cloud)
        metric, old = self.metric(state, with_reach=False), state.run
        drawn = replace(old, step=old.step.with_sigma(old.step.sigma * state.reach))
        run, selected, diagnosis = drawn.learn(
            cloud, metric, state.handover, state.goal
        )

        # A population that says nothing leaves the run alone, and changes the reach.
        overshoots = old.stagnation.overshoots(selected, old.step.sigma)
        informative = (selected.least < np.inf) & ~overshoots
        usable = informative & (selected.least > -np.inf)
        running = state.end == End.NOT_YET.value
        value, violation, end = run.report(selected, diagnosis, metric)
        handover = replace(
            state.handover.after_value(selected.median),
            value=value,
            violation=violation,
            varied=state.handover.varied | old.stagnation.sees_change(selected),
        )
        # Where it ends on a plateau, the spread of earlier values is no rounding.
        spread = xp.where(selected.flat & diagnosis.converged, 0, run.stagnation.spread)
        run = replace(run, stagnation=replace(run.stagnation, spread=spread))
        if self.may_be_noisy:
            end = xp.where(diagnosis.is_noisy & ~handover.noisy, End.NOISY.value, end)
            handover = select(
                handover.noisy,
                self._under_noise(state, handover, cloud, selected),
                handover,
            )
        has_found = old.stagnation.best < np.inf
        gives_up = ~has_found & failures.ends_sweep(state.reach)
        end = xp.where(usable, end, first_end({End.OUTDONE: gives_up}))
        return replace(
            state,
            handover=select(usable, handover, state.handover),
            run=select(informative, run, old),
            reach=xp.where(usable, 1, failures.next_reach(state.reach, has_found)),
            nu=xp.where(usable, selected.nu, state.nu),
            is_fresh=xp.zeros_like(running),
            end=xp.where(running, end, state.end),
        )

    def finding(self, state: PopulationState) -> Finding:
        """The estimate, with the spread of the last values as its rounding error."""
        run, value = state.run, state.handover.value
        rounding_error = run.stagnation.spread + stagnation.resolution(
            value, state.handover.precision
        )

        handover = replace(
            state.handover,
            x=self.domain.nearest(run.estimate(self.metric(state))),
            steps=xp.zeros_like(state.handover.steps),
            rounding_error=xp.where(rounding_error < np.inf, rounding_error, 0),
            mass=xp.ones_like(rounding_error),
        )
        if self.may_be_noisy and self.domain.counts.rows:
            is_held = handover.noisy & (handover.violation == 0)
            handover = replace(
                handover, x=xp.where(is_held, state.handover.x, handover.x)
            )
        start, goal = state.handover, state.goal
        # A run that has come back has settled where the first did. One that was to come back
        # has used all digits, since only they can show a valley's floor to be level.
        is_back = state.end == End.RETURNED.value
        there = replace(
            start,
            x=goal.x,
            value=goal.value,
            violation=0 * start.mass,
            steps=handover.steps,
        )
        if start.is_rough is not None:
            handover = replace(handover, is_rough=start.is_rough & ~goal.is_confirming)
        end = xp.where(is_back, End.CONVERGED.value, state.end)
        return Finding(end, select(is_back, there, handover), state.nu)

    def _under_noise(
        self, state: PopulationState, found: Handover, cloud: Cloud, selected: Selection
    ) -> Handover:
        """The handover with a typical value, and the latest feasible point near the centre."""
        found = replace(found, value=selected.median)
        if (violations := cloud.outcome.violations()) is None:
            return found
        old, metric = state.handover, self.metric(state)
        draws = injection.recall(state.run, metric, cloud.points()).normals
        distances = xp.where(violations == 0, xp.mean(draws**2, axis=1), np.inf)
        is_near = distances.min(axis=0) < xp.where(old.violation == 0, _NEAR, np.inf)
        x = lanes.pick(cloud.points(), distances.argmin(axis=0))
        return replace(
            found,
            x=xp.where(is_near, x, old.x),
            violation=xp.where(is_near, 0, old.violation),
        )

    def shifted(self, state: PopulationState, shift: Vector) -> PopulationState:
        """The state with its estimate moved by `shift`."""
        centre = replace(state.run.centre, estimate=state.run.centre.estimate + shift)
        return replace(state, run=replace(state.run, centre=centre))

    def presample(self, clock: Clock) -> Points:
        return self._gaussians(clock, xp.arange(self.size, clock.stream))

    def _gaussians(self, clock: Clock, rows: Indices) -> Points:
        """The mirrored standard normal draws of those rows, for the numbers in x."""
        d = Coordinates(self.domain).count(self.dimension)
        orthogonal = d <= shape.LARGEST_FULL
        return curiosity.normals(
            clock.stream, clock.step, rows, self.size, d, orthogonal
        )

    def normals(self, state: PopulationState, clock: Clock, rows: Indices) -> Points:
        """The standard normal draws of those rows, with any that are set on purpose."""
        run = state.run
        z = clock.presampled
        z = (self._gaussians(clock, rows) if z is None else z).astype(state.reach.dtype)
        if run.merit is not None:
            is_last, proposal = rows == self.size - 1, run.merit.proposal
            z = xp.where(is_last[:, None, None] & proposal.any(axis=0), proposal, z)
        z = self._with_choices(state, clock, rows, z)
        if self.tests_start:
            z = xp.where((rows == 0)[:, None, None] & state.is_fresh, 0, z)
        return noise.with_reevaluations(z, rows, run.tests_noise, run.stagnation.filled)

    def further_normals(
        self, state: PopulationState, clock: Clock, rows: Indices
    ) -> Points:
        """Draws that are independent of every population's."""
        estimate = state.run.centre.estimate
        z = curiosity.further(clock.stream, clock.step, rows, len(estimate))
        return self._with_choices(state, clock, rows, z.astype(estimate.dtype))

    def _with_choices(
        self, state: PopulationState, clock: Clock, rows: Indices, z: Points
    ) -> Points:
        """`z` with a draw for each category, unmirrored so as to give them no order."""
        if state.run.categories is None:
            return z
        count = len(state.run.categories.counts)
        others = sampling.normal(clock.stream, clock.step, _CHOICE_ROWS + rows, count)
        return xp.concatenate([z, others.astype(z.dtype)], axis=1)

    def metric(self, state: PopulationState, with_reach: bool = True) -> Metric:
        """The units of the draws. They include the widening after failures if `with_reach`."""
        units = state.handover.widths
        return Metric.of(state.reach * units if with_reach else units, self.domain)

    def place(self, state: PopulationState, normals: Points) -> Draws:
        """The test points of those draws."""
        return state.run.place(normals, self.metric(state))

    def absorb(
        self,
        state: PopulationState,
        clock: Clock,
        cloud: Stored,
        offered: Draws | None = None,
    ) -> PopulationState:
        """Learns from any points. For those among `offered`, their draws are known."""
        run, cloud, kept = injection.adopt(
            state.run, self.metric(state), cloud, offered
        )
        learned = self.learn(replace(state, run=run), clock, cloud)
        return replace(learned, reach=xp.where(kept, learned.reach, state.reach))
