"""The local run in many dimensions: limited-memory BFGS (Nocedal, 1980), with no frame.

A round takes differences along the axes, and then searches a line. The differences are forward
while those are good enough, so that a round costs about d evaluations, and its memory is linear
in d. Axes alone cannot tell a minimum from a saddle. So before its claim, a run is shaken in
every coordinate, and must come down to the same value again.
"""

from collections.abc import Sequence

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Array,
    Flag,
    Indices,
    Integer,
    Mask,
    Scalar,
    Table,
    Values,
    Vector,
)
from barycenter_jax.methods import stencil
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    COARSEST,
    End,
    Finding,
    Goal,
    Handover,
    PhaseWithEnd,
    first_end,
    has_diverged,
)
from barycenter_jax.methods.protocol import Clock, Query
from barycenter_jax.methods.stencil import FADING, SIGNIFICANT, AxisStencil
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain

from .claim import MARGIN, ROUNDED, negligible
from .convergence import FEWEST_STATIONARY, NEARLY_ONE, Convergence
from .memory import Memory, units_of
from .origin import guess

# The line search tries these multiples of the planned move, and interpolates between them.
_LENGTHS = np.array(
    [0, 1e-4, 1e-3, 0.01, 0.06, 0.25, 0.6, 1, 1.6, 3, 8, 30], np.float32
)
_WHOLE = _LENGTHS.tolist().index(1)
# Slopes are in doubt if f falls by under this share of what they promise over the best length,
# or over this one if that is shorter.
_HONEST, _SHORT = 0.25, 0.01


@pytree
class LimitedMemoryState:
    """The centre, and what is known of f there. Slopes and moves are in `units`."""

    handover: Handover = saved("start")
    goal: Goal = saved("start")
    best: Archive = saved("best")
    x: Vector = saved("point")
    value: Scalar = saved("value", level=True)
    rounding_error: Scalar = saved("blur")
    units: Vector = saved("units")
    # For each axis, that over which f has unit curvature, as it was last measured.
    lengths: Vector = saved("lengths")
    memory: Memory = saved("memory")
    slopes: Vector = saved("slopes")
    taken: Vector = saved("taken")  # the last move, or 0 if it teaches nothing
    move: Vector = saved("move")  # the next
    gain: Scalar = saved("gain")  # the fall that it should bring
    is_central: Flag = saved("central")  # whether this round's differences are
    has_unit_curvature: Flag = saved("in tune")  # over all `lengths`, in this round
    shaken: Scalar = saved(
        "shaken", level=True
    )  # the value at which it last was, or inf
    convergence: Convergence = saved("progress")
    end: Integer = saved("end")

    @property
    def least_fall(self) -> Scalar:
        """That which matters beside the first value, for each coordinate."""
        first = xp.clip(self.handover.value, 0, 1) * (self.value >= 0)
        return negligible(first) / len(self.x)

    @property
    def tolerance(self) -> Scalar:
        """The least fall that counts."""
        return xp.maximum(SIGNIFICANT * self.rounding_error, self.least_fall)

    @property
    def measured(self) -> Vector:
        """The diagonal of the inverse Hessian, if the axes were conjugate."""
        return xp.where(self.lengths > 0, (self.lengths / self.units) ** 2, 1)

    @property
    def spacing(self) -> Scalar:
        """The differences' steps, in `lengths`. Central ones double in turn, to show a kink."""
        doubling = (1 + self.convergence.rounds % 2).astype(self.x.dtype)
        central = self.handover.clearance * doubling**2
        bend = xp.where(self.is_central, central, 2 * SIGNIFICANT)
        return xp.sqrt(bend * self.rounding_error)


@pytree
class LimitedMemory(PhaseWithEnd[LimitedMemoryState]):
    """The phase, to be run in `Blocks`. It is also its first query, for the differences."""

    domain: Domain
    dimension: int = static()

    @property
    def size(self) -> int:
        return 1 + stencil.size(self.dimension)

    @property
    def queries(self) -> Sequence[Query]:
        return self, _LineSearch(self.domain)

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> LimitedMemoryState:
        x, zero = handover.x, 0 * handover.rounding_error
        return LimitedMemoryState(
            handover=handover,
            goal=goal,
            best=Archive(x[None], handover.value[None], None),
            x=x,
            value=handover.value,
            rounding_error=handover.rounding_error,
            units=units_of(handover.lengths),
            lengths=handover.lengths,
            memory=Memory.empty(x),
            slopes=0 * x,
            taken=0 * x,
            move=0 * x,
            gain=zero,
            is_central=zero > 0,
            has_unit_curvature=zero > 0,
            shaken=zero + np.inf,
            convergence=Convergence.begin(zero),
            end=zero.astype(np.int32),
        )

    def draw(self, state: LimitedMemoryState, clock: Clock, rows: Indices) -> Draws:
        """x, and then a stencil along the axes."""
        precision = state.handover.precision
        return Draws(self._stencil(state).rows(rows - 1, precision, self.domain))

    def needs(self, state: LimitedMemoryState) -> Values:
        axes = state.lengths > 0
        always = xp.ones_like(axes[:1])
        return xp.concatenate([always, axes, axes & state.is_central, always, always])

    def learn(
        self, state: LimitedMemoryState, clock: Clock, cloud: Cloud
    ) -> LimitedMemoryState:
        """Takes the slopes from the values, updates the memory, and plans a move."""
        tested, here = self._stencil(state), cloud.outcome.table[0]
        changes = cloud.outcome.table[1:] - here
        slopes, bends = tested.differences(changes)
        slopes = xp.where(xp.isfinite(bends), slopes, tested.one_sided(changes))
        error = stencil.rounding_error(here, changes, state.handover.useful_precision)
        # Where f is 0 nothing is rounded, but no step can be finer than x is.
        grains = state.handover.precision * (xp.abs(state.x) + state.handover.widths)
        finest = xp.finite_or_zero(grains / state.lengths).max(axis=0) ** 2
        error = xp.maximum(error[0], finest)
        later = replace(
            self._with_lengths(state, tested, slopes, bends),
            best=state.best.best_with(Archive.of_table(state.x[None], here[None])),
            value=here[0],
            rounding_error=xp.fmax(error, FADING * state.rounding_error),
            slopes=xp.finite_or_zero(slopes[:, 0] * (state.units / tested.steps)),
        )
        change, taken = later.slopes - state.slopes, state.taken
        noise = later.tolerance * xp.norm(
            xp.finite_or_zero(taken * state.units / tested.steps)
        )
        memory = lanes.if_any(
            xp.sum(taken * change, axis=0) > noise,
            lambda memory: memory.with_pair(taken, change),
            state.memory,
        )
        memory = select(state.is_central, memory.near(later.measured), memory)
        is_free = (state.lengths > 0) & ~self._is_blocked(state.x, later.slopes)
        move = -memory.times(later.slopes, is_free)
        gain = -xp.sum(move * later.slopes, axis=0) / 2
        return replace(later, memory=memory, move=move, gain=gain)

    def finding(self, state: LimitedMemoryState) -> Finding:
        """The best point. A kink spoils all lengths, so its widths follow from x0."""
        start = state.handover
        found = start.at_point(state.best)
        found = replace(found, rounding_error=state.tolerance / SIGNIFICANT)
        left = xp.abs(found.value / start.value)
        left = xp.sqrt(xp.maximum(xp.fmin(left, 1), start.precision))
        widths = left * xp.minimum(start.widths, guess(state.goal.x0, self.domain))
        steps = xp.sqrt(found.bend) * state.lengths
        return Finding(state.end, replace(found, steps=steps, widths=widths))

    def _stencil(self, state: LimitedMemoryState) -> AxisStencil:
        """The test points of this round. Their steps are whole multiples of x's spacing."""
        x, precision = state.x, state.handover.precision
        least = SIGNIFICANT * xp.maximum(precision, self.domain.resolution) * xp.abs(x)
        steps = xp.maximum(state.spacing * state.lengths, least * (state.lengths > 0))
        steps = lanes.materialize(x + steps) - x
        return AxisStencil.of(x, steps, xp.zeros_like(x), self.domain.box)

    def _with_lengths(
        self,
        state: LimitedMemoryState,
        tested: AxisStencil,
        slopes: Table,
        bends: Table,
    ) -> LimitedMemoryState:
        """The state with the curvatures that central differences have measured."""
        curvatures = bends[:, 0] * (state.lengths / tested.steps) ** 2
        errors, clearance = state.rounding_error[None], state.handover.clearance
        factors = stencil.stretch(xp.abs(curvatures), slopes, errors, clearance)
        factors = xp.where(xp.isfinite(curvatures), factors, 0)
        factors = xp.where(state.is_central, xp.clip(factors, 1 / MARGIN, MARGIN), 1)
        is_unit = (curvatures > NEARLY_ONE**-2) & (curvatures < NEARLY_ONE**2)
        is_held = (state.lengths == 0) | self.domain.touches(state.x)
        return replace(
            state,
            lengths=factors * state.lengths,
            has_unit_curvature=state.is_central & (is_unit | is_held).all(axis=0),
        )

    def _is_blocked(self, x: Vector, slopes: Vector) -> Mask:
        """Which coordinates are on a bound beyond which f falls."""
        if (box := self.domain.box) is None:
            return xp.zeros_like(x, bool)
        return xp.where(slopes > 0, x <= box.lower, x >= box.upper)


@pytree
class _LineSearch(Query[LimitedMemoryState]):
    """The second query, which tries the planned move at many lengths."""

    domain: Domain

    @property
    def size(self) -> int:
        return len(_LENGTHS) - 1

    def draw(self, state: LimitedMemoryState, clock: Clock, rows: Indices) -> Draws:
        return Draws(
            self._along(state, xp.of(rows).asarray(_LENGTHS)[rows + 1][:, None])
        )

    def learn(
        self, state: LimitedMemoryState, clock: Clock, cloud: Cloud
    ) -> LimitedMemoryState:
        """Moves to the lowest point of the line, and decides whether the run is over."""
        values = xp.concatenate([state.value[None], cloud.outcome.values])
        values = xp.where(xp.isnan(values), np.inf, values)
        lowest, tolerance = values.min(axis=0), state.tolerance
        tested, length = _vertex(values)
        there = Archive(self._along(state, tested)[None], lowest[None], None)
        best, fall = state.best.best_with(there), xp.fmax(state.value - lowest, 0)
        # A move that ends where f fails has not shown its promise to be false.
        is_cut = (values[_WHOLE] == np.inf) & (tested > 0)
        share = xp.where(is_cut, tested, 1)
        # A sum may round away the fall in each of its terms.
        gain = xp.where(state.gain < len(state.x) * state.rounding_error, 0, state.gain)
        convergence = state.convergence.after(
            lowest, fall, gain, share, tolerance, state.has_unit_curvature
        )
        has_fallen = (fall > tolerance) & (lowest < np.inf)
        promise = state.gain * xp.clip(tested, _SHORT * share, 1)
        is_poor = (promise > tolerance) & ~(fall > _HONEST * promise)
        x = self._along(state, xp.where(has_fallen, length, tested))
        x = xp.where(state.value < np.inf, x, best.points[0])
        later = replace(state, best=best, value=lowest, convergence=convergence)
        later = _moved(later, x, xp.where(has_fallen, length, 1), has_fallen, is_poor)
        is_down = convergence.stationary >= FEWEST_STATIONARY - 1
        is_back = lowest > state.shaken - len(x) * MARGIN * tolerance
        later = select(is_down & ~is_back, self._shaken(later, clock), later)
        return replace(later, end=self._end(later, is_down & is_back))

    def _shaken(self, state: LimitedMemoryState, clock: Clock) -> LimitedMemoryState:
        """The state with each free coordinate moved at random, so that f rises plainly."""
        normals = sampling.normal(clock.stream, clock.step, np.arange(1), len(state.x))
        reach = xp.sqrt(ROUNDED * state.tolerance) * state.lengths
        moves = xp.where(self.domain.touches(state.x), 0, reach * normals[0])
        return replace(
            state,
            x=clip(state.x + moves, self.domain.box),
            taken=0 * state.taken,
            shaken=state.value,
            convergence=replace(state.convergence, stationary=0 * state.end),
        )

    def _end(self, state: LimitedMemoryState, is_settled: Flag) -> Integer:
        """How the run has ended with this round, if it has."""
        start, convergence, goal = state.handover, state.convergence, state.goal
        x, value = state.best.points[0], state.best.values[0]
        tolerance = state.tolerance
        # An axis that had no effect at the start may have one by now.
        is_blind = (self.domain.is_real(x) & (start.steps == 0)).any(axis=0)
        has_fallen = value < start.value - len(x) * MARGIN * tolerance
        # Rounding hides the more of a valley's fall, the narrower that is.
        hidden = xp.maximum(tolerance, state.gain) / state.memory.weakest
        is_zero = xp.abs(value) < len(x) * ROUNDED * hidden
        is_zero = is_zero & (hidden < start.precision * xp.abs(start.value))
        is_zero = is_zero | (value == 0)
        is_resolved = (hidden < COARSEST / MARGIN * xp.abs(value)) | is_zero
        # An exact fit, or a high power, dies away to 0 without ever settling.
        has_vanished = (value >= 0) & (value < len(x) * ROUNDED * state.least_fall)
        has_vanished = has_vanished & has_fallen & (convergence.unimproved > 0)
        is_rough = convergence.is_rough(len(x), state.gain)
        is_cut = convergence.is_nearly_down(state.gain, value, start, goal)
        behind = value - goal.value + tolerance
        ends = {
            End.DIVERGED: has_diverged(x, start),
            End.RETURNED: goal.has_returned(x, value),
            End.OUTDONE: convergence.falls_short(state.gain, behind, goal),
            End.STUCK: is_blind & has_fallen & (convergence.stationary > 0),
            End.CONVERGED: has_vanished
            | is_settled & is_resolved & (start.useful_precision == start.precision),
            End.DONE: is_settled & is_resolved,
            End.ROUGH: is_settled | is_rough | ~xp.isfinite(state.gain),
            End.SLOW: convergence.is_long(len(x), xp.zeros_like(is_cut))
            | goal.is_coarse & is_cut,
        }
        return first_end(ends)

    def _along(self, state: LimitedMemoryState, lengths: Array) -> Array:
        """The points at those multiples of the move."""
        move = xp.finite_or_zero(state.move * state.units)
        return clip(state.x + lengths * move, self.domain.box)


def _moved(
    state: LimitedMemoryState,
    x: Vector,
    length: Scalar,
    has_fallen: Flag,
    is_poor: Flag,
) -> LimitedMemoryState:
    """The state at x, that `length` along the line, with its next kind of differences."""
    # Forward differences are off by about a rounding error in each coordinate.
    is_fine = state.gain < MARGIN * len(x) * state.tolerance
    is_central = is_poor | is_fine | ~has_fallen | (state.convergence.misses > 1)
    # If even central slopes have misled, the memory starts again from the axes' curvatures.
    is_lost = is_poor & state.is_central
    memory = replace(
        state.memory,
        diagonal=xp.where(is_lost, state.measured, length * state.memory.diagonal),
        count=xp.where(is_lost, 0, state.memory.count),
    )
    taken = xp.finite_or_zero((x - state.x) / state.units)
    taken = xp.where(is_central & ~state.is_central, 0, taken)
    return replace(state, x=x, memory=memory, taken=taken, is_central=is_central)


def _vertex(values: Values) -> tuple[Scalar, Scalar]:
    """The length of the least value; and that of the parabola through it and its neighbours."""
    row, lengths = values.argmin(axis=0), xp.of(values).asarray(_LENGTHS, values.dtype)
    rows = xp.clip(row, 1, len(values) - 2) + np.arange(-1, 2)[:, None]
    (a, b, c), (fa, fb, fc) = lengths[rows], lanes.pick(values, rows)
    before, after = (fb - fa) / (b - a), (fc - fb) / (c - b)
    vertex = (a + b + (c - a) * before / (before - after)) / 2
    is_inside = (row == rows[1]) & (vertex > a) & (vertex < c) & (fa + fc < np.inf)
    return lengths[row], xp.where(is_inside, vertex, lengths[row])
