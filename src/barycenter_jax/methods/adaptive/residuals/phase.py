"""The least-squares phase: it moves to the barycenter of linear residuals.

For a Gaussian curiosity, that is the step of Levenberg and Marquardt, and nu is one over their
damping. A round tests a centre, a step along each row of a frame, and a point very near. Once
the residuals promise no gain, further rounds test that claim with long steps.

Noise counts as rounding. The descent goes on until that hides its gain, and leaves its frame to
the phase for noise.
"""

from typing import cast

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Flag, Indices, Integer, Scalar, Values, Vector
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.errors.bars import Bars
from barycenter_jax.methods.phase import (
    COARSEST,
    End,
    Finding,
    Goal,
    Handover,
    PhaseWithEnd,
    first_end,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.methods.stencil import SIGNIFICANT
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.residuals import Gram

from ..claim import MARGIN
from ..convergence import MEMORY
from .centre import TESTS, Centre
from .linear import diagonal_of
from .steps import Steps

_FIRST_DAMPING = 0.2  # A move by the size of x then costs this share of f.
_LEAST_CHANGE = 0.1  # the factor on the damping after a move that keeps its promise
# A move that ends higher may only have left the floor of a bent valley. So up to so many more
# moves go on from there, each damped so many times more, before the search turns back.
_DETOURS, _CAUTION = 3, 5
# It then takes this share of the move, and divides the damping by as much.
_RETREAT = 0.25
# So many rounds in a row without a fall are a stall, or a kink.
_STALLED, _PATIENCE = 2, 10
# A run that has taken so many rounds ends, unless as many more would take off this share of f,
# at the pace of the last few.
_LONG, _WORTHWHILE = 60, 1e-3
# A gain of this share of f, or of its fall, moves x by under a thousandth of an error for every
# hundred residuals. SciPy's `least_squares` stops there too.
_USEFUL = 1e-8
# A move that ends within so many vicinities of the best point would reach it.
_AIMED = 3
_CUSP = 0.3  # the share of the expected change below which a step shows a cusp
# Residuals that are off a line by this share over one error may be rough. They are, if two far
# longer steps differ by under so many times as much, where a bend would make it 48.
_BENT, _ROUGH = 0.01, 12
_NEARLY = 1e-4  # Once a move promises only this share of f, the rounding matters again.


@pytree
class LeastSquaresState:
    """The best centre, and the next round."""

    handover: Handover = saved("start")
    goal: Goal = saved("start")
    best: Centre = saved("best")
    lowest: Archive = saved(
        "lowest"
    )  # of all test points, less the best centre's constant
    left: Scalar = saved("left")  # the gain of the round that found it
    first: Scalar = saved("first")  # the value at the start
    trial: Vector = saved("trial")  # the next centre
    steps: Steps = saved("steps")
    damping: Scalar = saved("damping")
    detours: Integer = saved("detours")  # moves in a row from centres above the best
    idle: Integer = saved("idle")  # rounds in a row in which f did not fall
    pace: Scalar = saved("pace")  # a fading mean of the falls, each as a share of f
    rounds: Integer = saved("rounds")
    tests: Integer = saved("tests")  # that a claim has passed; -1 until there is one
    secants: Vector = saved("secants")  # of its last test
    noise: Scalar = saved("noise")  # the length of that in the residuals
    bend: Scalar = saved(
        "bend"
    )  # how far those of the first were from 1, if that is suspect
    end: Integer = saved("end")


@pytree
class LeastSquares(PhaseWithEnd[LeastSquaresState]):
    """The phase. It must be told a whole round at once, with its `Gram`."""

    domain: Domain
    dimension: int = static()
    spares_digits: bool = static()  # whether no target or budget asks for the last ones
    may_be_noisy: bool = static(default=False)

    needs_own_points = False
    reads_residuals = True

    @property
    def size(self) -> int:
        return self.dimension + 2

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> LeastSquaresState:
        best = Centre.untested(handover.x, self.domain.counts.rows)
        count = xp.zeros_like(best.value, np.int32)
        return LeastSquaresState(
            handover=handover,
            goal=goal,
            best=best,
            lowest=Archive.empty(1, best.x, self.domain.counts.rows),
            left=best.value,
            first=best.value,
            trial=best.x,
            steps=best.steps,
            damping=xp.full_like(best.value, _FIRST_DAMPING),
            detours=count,
            idle=count,
            pace=xp.ones_like(best.value),
            rounds=count,
            tests=count - 1,
            secants=0 * best.x,
            noise=0 * best.gain,
            bend=0 * best.gain,
            end=count,
        )

    def draw(self, state: LeastSquaresState, clock: Clock, rows: Indices) -> Draws:
        """The centre and its steps. One that a bound would cut short is turned round."""
        x, box = state.trial, self.domain.box
        frame, near = state.steps.rows, state.steps.near
        if self.may_be_noisy:  # The first round tests its centre twice.
            near = near * (state.rounds > 0)
        if box is not None:
            own = xp.stack([diagonal_of(frame), near])
            ahead, behind = (xp.abs(clip(x + sign * own, box) - x) for sign in (1, -1))
            signs = xp.where(ahead < behind / 2, -1, xp.ones_like(own))
            frame, near = signs[0][:, None] * frame, signs[1] * near
        moves = xp.concatenate([xp.zeros_like(x)[None], frame, near[None]])
        points, most = x + xp.finite_or_zero(moves), np.finfo(x.dtype).max
        return Draws(clip(xp.clip(points, -most, most), box)[rows])

    def needs(self, state: LeastSquaresState) -> Values:
        """The centre, the steps that can teach anything, and the near point when it matters."""
        best = state.best
        is_due = (state.tests < 1) | (state.bend > 0) | (best.lengths == 0)
        rows = self.domain.is_real(best.x) & is_due
        near = (
            (best.promise < _NEARLY * best.value)
            | (state.idle > 0)
            | (state.tests >= 0)
        )
        return xp.concatenate([xp.ones_like(near)[None], rows, near[None]])

    def learn(
        self, state: LeastSquaresState, clock: Clock, cloud: Cloud
    ) -> LeastSquaresState:
        is_claimed, old = state.tests >= 0, state
        # The last test for roughness is read as a round too, for the frame that it may give.
        is_read = ~is_claimed | (state.bend > 0)
        state, here = lanes.where_any(
            is_read, lambda: self._descend(old, cloud), (old, old.best)
        )
        state = lanes.where_any(
            is_claimed, lambda: self._judge(old, here, clock, cloud), state
        )
        if self.may_be_noisy:
            state = lanes.where_any(
                old.rounds == 0, lambda: self._with_noise(state, cloud), state
            )
            state = replace(
                state, end=xp.where(_is_drowned(state), End.NOISY.value, state.end)
            )
        best, tests = state.best, state.tests
        trial, steps = lanes.where_any(
            tests >= 0,
            lambda: (best.x, best.long_steps(tests, state.bend > 0)),
            (state.trial, state.steps),
        )
        return replace(state, trial=trial, steps=steps, rounds=state.rounds + 1)

    def finding(self, state: LeastSquaresState) -> Finding:
        """The lowest point. f would double over its widths, and rise as it fell over steps."""
        best, start = state.best, state.handover
        held, sizes = self.domain.touches(best.x), best.steps.sizes
        widest = xp.where((sizes > 0) & (best.value < np.inf), sizes / 2, start.widths)
        widths = (
            xp.safe_norm(best.unit_rows(held))
            * xp.sqrt(xp.stack([best.value, state.first]))[:, None]
        )
        widths, steps = xp.where(widths > 0, xp.minimum(widths, widest), widest)
        has_bars = (state.end == End.CONVERGED.value) | start.noisy
        found = start.after_value(state.first + best.constant).at_point(state.lowest)
        handover = replace(
            found,
            value=found.value + best.constant,
            rounding_error=xp.where(
                state.end == End.UNRESOLVED.value,
                xp.minimum(best.tolerance, COARSEST / MARGIN * best.value),
                best.tolerance,
            ),
            widths=widths,
            steps=steps,
            bars=select(has_bars, best.bars(self.domain), Bars.unknown(best.x)),
        )
        return Finding(state.end, handover, 1 / (state.damping * best.value))

    def _descend(
        self, state: LeastSquaresState, cloud: Cloud
    ) -> tuple[LeastSquaresState, Centre]:
        """Takes the round's centre as the best, goes on from it all the same, or turns back."""
        old, values = state.best, cloud.outcome.values
        value, fall = cast(Gram, cloud.outcome.gram).value, old.fall_to(cloud.outcome)
        is_better = (values[0] < np.inf) & (
            fall >= -xp.minimum(old.tolerance, old.value)
        )
        idle = xp.where(fall > old.tolerance, 0, state.idle + 1)
        damping = _next_damping(state, fall, is_better)
        useful = (
            self.spares_digits
            * _USEFUL
            * xp.minimum(value, xp.abs(xp.finite_or_zero(state.first - value)))
        )
        here = old.after(
            cloud,
            state.steps,
            damping,
            state.rounds,
            idle >= _STALLED,
            useful,
            state.noise,
            self.domain,
        )
        is_detour = (state.detours < _DETOURS) & (fall + here.promise > 0) & ~is_better
        best = select(is_better, here, select(is_detour, old, old.shortened(_RETREAT)))
        source = select(is_detour, here, best)
        trial, steps = source.arrival(self.domain.box), source.steps
        if self.domain.box is not None:
            steps = steps.pinned(self.domain.touches(trial))
        rises = cast(Gram, cloud.outcome.gram).rises
        differs = (
            (values != best.value + best.constant) & (values < np.inf)
            | (rises > 0) & (best.constant > 0)
        ).any(axis=0)
        share = xp.clip(xp.fmin(fall / old.value, 1), 0, 1)
        is_stale = best.constant != old.constant
        lowest = select(
            is_stale, Archive.empty(1, best.x, self.domain.counts.rows), state.lowest
        )
        tested = _less_constant(
            cloud, here.value + (here.constant - best.constant), best
        )
        state = replace(
            _with_lowest(replace(state, lowest=lowest), tested, best.gain),
            handover=replace(state.handover, varied=state.handover.varied | differs),
            best=best,
            first=xp.where(old.value < np.inf, state.first, best.value),
            trial=trial,
            steps=steps,
            damping=xp.where(is_better | is_detour, damping, state.damping / _RETREAT),
            detours=xp.where(is_detour, state.detours + 1, 0),
            idle=idle,
            pace=state.pace + (share - state.pace) / MEMORY,
            tests=xp.where(best.is_minimum, 0, -1),
        )
        return replace(state, end=_end(state)), here

    def _with_noise(self, state: LeastSquaresState, cloud: Cloud) -> LeastSquaresState:
        """The state after the first round, with long steps if that has shown noise."""
        start, values, gram = (
            state.handover,
            cloud.outcome.values,
            cast(Gram, cloud.outcome.gram),
        )
        noisy = start.noisy | _is_noise(
            start, xp.abs(values[-1] - values[0]), state.best
        )
        noise = xp.finite_or_zero(xp.sqrt(gram.products[-1, -1] / 2) * gram.unit)
        best = Centre.untested(start.x, self.domain.counts.rows)
        best = replace(best, steps=Steps.longest(start.x))
        again = replace(
            state,
            best=best,
            trial=best.x,
            steps=best.steps,
            noise=noise,
            end=0 * state.end,
        )
        state = select(noisy & (noise > 0), again, state)
        return replace(state, handover=replace(start, noisy=noisy))

    def _judge(
        self, state: LeastSquaresState, here: Centre, clock: Clock, cloud: Cloud
    ) -> LeastSquaresState:
        """Starts afresh from a point that refutes the claim, or counts a test passed."""
        best, start, tests = state.best, state.handover, state.tests + 1
        state = _with_lowest(state, _less_constant(cloud, best.value, best), best.gain)
        has_unseen = ((best.lengths == 0) & self.domain.is_real(best.x)).any(axis=0)
        secants, is_first = best.secants(cloud), (tests == 1) & ~best.is_exact
        bend = xp.abs(secants - 1).max(axis=0)
        is_suspect = is_first & (bend > _BENT) & ~has_unseen & best.has_room
        bend = xp.where(is_suspect, bend, xp.where(tests == 2, state.bend, 0))
        apart = xp.abs(secants / state.secants - 1).max(axis=0)
        is_rough = (tests == 3) & (apart < xp.minimum(_ROUGH * state.bend, _CUSP))
        longer = replace(best, steps=here.steps, lengths=here.lengths)

        value, total = cloud.outcome.values[0], best.value + best.constant
        has_passed = (~has_unseen | (tests == TESTS)) & (bend == 0)
        is_resolved = best.is_exact | (state.left <= COARSEST / 2 * best.value)
        # One residual's rounding can hide that the others are far from 0.
        is_remote = cast(Gram, cloud.outcome.gram).remoteness >= SIGNIFICANT
        is_hidden = (tests == 1) & best.is_exact & is_remote
        ends = {
            End.NOISY: _is_noise(start, xp.abs(value - total), best),
            # At a cusp the residuals are steep only just here, as the root of |x| is at 0.
            End.ROUGH: is_first & (secants < _CUSP).any(axis=0),
            End.DONE: best.has_faded & (tests == TESTS),
            End.CONVERGED: has_passed & is_resolved & ~is_hidden,
            End.UNRESOLVED: has_passed | is_hidden,
        }
        start = replace(
            start, varied=start.varied | (cloud.outcome.values > total).any(axis=0)
        )
        afresh = self.start(replace(start, x=state.lowest.points[0]), state.goal, clock)
        # Where rounding is coarse, a fall that a claim may not hide can be less than clear.
        most = xp.where(best.is_exact, np.inf, COARSEST * best.value)
        is_refuted = state.lowest.values[0] < best.value - xp.minimum(
            MARGIN * best.tolerance, most
        )
        passed = replace(
            state,
            best=select(is_rough, longer, best),
            tests=tests,
            secants=secants,
            bend=bend,
            end=first_end(ends),
        )
        return replace(select(is_refuted, afresh, passed), handover=start)


def _is_drowned(state: LeastSquaresState) -> Flag:
    """Whether there is noise, and the descent has done what it can in spite of that."""
    best, is_stalled = state.best, state.idle > _STALLED
    is_down = (state.rounds > 0) & (best.gain <= best.tolerance) & (state.idle > 0)
    return state.handover.noisy & (
        is_down | is_stalled | (state.tests >= 0) | (state.end != End.NOT_YET.value)
    )


def _is_noise(start: Handover, difference: Scalar, centre: Centre) -> Flag:
    """Whether two values at that centre differ by more than rounding explains."""
    return start.is_noise(
        difference - MARGIN * centre.rounding**2, centre.value + centre.constant
    )


def _less_constant(cloud: Cloud, first: Scalar, best: Centre) -> Archive:
    """The round's points, with their values less the best's constant. `first` is the first."""
    outcome = cloud.outcome
    values = xp.where(
        best.constant > 0, first + cast(Gram, outcome.gram).rises, outcome.values
    )
    return Archive.of(cloud.points(), replace(outcome, values=values))


def _with_lowest(
    state: LeastSquaresState, tested: Archive, gain: Scalar
) -> LeastSquaresState:
    """The state with the lowest point so far, and the `gain` of its round if it is new."""
    lowest = state.lowest.best_with(tested)
    is_new = lowest.values[0] != state.lowest.values[0]
    return replace(state, lowest=lowest, left=xp.where(is_new, gain, state.left))


def _next_damping(state: LeastSquaresState, fall: Scalar, is_better: Flag) -> Scalar:
    """The damping, by how well the last move kept its promise (Nielsen, 1999)."""
    old = state.best
    ratio = xp.where(old.promise > old.tolerance, xp.clip(fall / old.promise, 0, 1), 1)
    change = xp.maximum(1 - (2 * ratio - 1) ** 3, _LEAST_CHANGE)
    change = xp.where(state.detours > 0, change / _CAUTION, change)
    change = xp.where(old.promise > 0, xp.where(is_better, change, _CAUTION), 1)
    return xp.maximum(change * state.damping, float(np.finfo(fall.dtype).eps) ** 2)


def _end(state: LeastSquaresState) -> Integer:
    """How the descent has ended with this round, if it has."""
    best, goal = state.best, state.goal
    value = best.value + best.constant
    is_feasible = best.limits is None or best.limits.are_met
    is_stuck = (state.idle >= _PATIENCE) & ~best.is_minimum
    # Its move may end at the best point, and promise hardly any lower.
    wider = replace(goal, vicinity=_AIMED * goal.vicinity)
    is_heading = wider.has_returned(state.trial, value - (1 - 1 / MARGIN) * best.gain)
    reach = MARGIN * (best.gain + best.tolerance)
    ends = {
        End.UNRESOLVED: is_stuck & (best.tolerance > MARGIN * COARSEST * best.value),
        End.ROUGH: (best.value == np.inf) | is_stuck,
        End.RETURNED: (goal.has_returned(best.x, value) | is_heading) & is_feasible,
        End.OUTDONE: best.is_sound & (value - reach > goal.value) & is_feasible,
        End.DONE: (state.rounds > _LONG) & (_LONG * state.pace < _WORTHWHILE),
    }
    return first_end(ends)
