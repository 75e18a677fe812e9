"""The scale phase: for each axis, the shortest step that stands clear of rounding and noise.

A long step can leave the data or saturate, and what it learns there is false. A short one
needs no such care. x itself is tested twice, which shows any noise.
"""

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Flag,
    Indices,
    Integer,
    Mask,
    PerFunction,
    Scalar,
    Table,
    Values,
    Vector,
)
from barycenter_jax.methods import stencil
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    FEW_DIMENSIONS,
    End,
    Finding,
    Goal,
    Handover,
    PhaseWithEnd,
    first_end,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.methods.stencil import AxisStencil
from barycenter_jax.problem.domain import Domain

_ROUNDS = 10  # After so many, every axis keeps the step that it has.
_LEAP = 1e3  # the most by which a round changes a step
_CLOSE_ENOUGH = 6.0  # Within this factor, a parabola is trusted to say the rest.
_CLEAR_OF_NOISE = 1.5  # Noise bends a short step too; one sample proves little.
_FURTHEST = 1e6  # An axis with no effect at so many times |x|, or 1, is given up.
_UNSEEN = 4  # A step that changes f by fewer roundings has had no effect.
_WAY = 0.3  # The first width is this share of the Newton step.
_COUNT_BITS = 20  # Few counts have more.
_FLOAT32_PRECISION = float(np.finfo(np.float32).eps)


@pytree
class ScaleState:
    """A bracket around the right step of each axis."""

    handover: Handover = saved("run")
    goal: Goal = saved("run")
    steps: Vector = saved("steps")
    too_short: Vector = saved("too short")
    too_long: Vector = saved("too long")
    enclosing: Vector = saved("enclosing")  # a step at which f rose both ways, or 0
    sides: Vector = saved("sides")  # 1 or -1 where f fails on the other one
    due: Mask = saved("due")  # the axes that are still in doubt
    slopes: Vector = saved("slopes")  # of f, over a step
    gradients: Table | None  # of f and the constraints, if a survey is to need them
    close: Table = saved("close")  # the changes from x to the close pair
    centre: Archive = saved("centre")
    is_stale: Flag = saved("stale")  # whether those two must be tested again
    rounds: Integer = saved("rounds")
    end: Integer = saved("end")


@pytree
class Scale(PhaseWithEnd[ScaleState]):
    """The phase. It ends `DONE` with steps, or `ROUGH` if f is noisy or shows none."""

    domain: Domain
    dimension: int = static()
    # The size of the values that matter, where f(x) may be far smaller, or even 0.
    least_value: float = static(default=0.0)
    ends_at_noise: bool = static(default=False)  # whether another phase then takes over

    # Whether a step that leaves one side level must grow, to see if f ever rises there.
    needs_both_sides: bool = static(default=False)

    is_short = True

    @property
    def size(self) -> int:
        return 2 + stencil.size(self.dimension)

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> ScaleState:
        x, zero = handover.x, xp.zeros_like(handover.x)
        due = self.domain.is_real(x)
        first = self._shortest(handover.precision) * xp.where(x == 0, 1, xp.abs(x))
        first = xp.maximum(first, np.finfo(x.dtype).tiny ** 0.75)
        count = xp.zeros_like(x[0], np.int32)
        handover = replace(handover, steps=zero, rounding_error=zero[0])
        steps = xp.where(due, first, 0)
        centre = Archive.empty(1, x, self.domain.counts.rows)
        is_kept = self.needs_both_sides and self.domain.counts.rows
        return ScaleState(
            handover=handover,
            goal=goal,
            steps=steps,
            too_short=zero,
            too_long=zero + np.inf,
            enclosing=zero,
            sides=zero,
            due=due,
            slopes=zero,
            gradients=zero[:, None] * xp.zeros_like(centre.outcome.table)
            if is_kept
            else None,
            close=xp.concatenate([centre.outcome.table] * 2),
            centre=centre,
            is_stale=count == 0,
            rounds=count,
            end=count,
        )

    def draw(self, state: ScaleState, clock: Clock, rows: Indices) -> Draws:
        """x twice, and then a stencil along the axes."""
        rows, precision = rows.reshape(len(rows), -1), state.handover.precision
        return Draws(self._stencil(state).rows(rows - 2, precision, self.domain))

    def needs(self, state: ScaleState) -> Values:
        again = state.is_stale[None]
        close = again & state.handover.x.any(axis=0)  # 0 has no rounding.
        return xp.concatenate([again, again, state.due, state.due, close, close])

    def learn(self, state: ScaleState, clock: Clock, cloud: Cloud) -> ScaleState:
        """Judges each step by its second difference, and keeps it or tries another."""
        values, tested = _with_earlier_values(state, cloud), self._stencil(state)
        here, changes = values[0], values[2:] - values[0]
        slopes, bends = tested.differences(changes)
        if (gradients := state.gradients) is not None:
            new = xp.finite_or_zero(slopes / state.steps[:, None])
            state = replace(
                state, gradients=xp.where(state.due[:, None], new, gradients)
            )
        handover = _with_terms(state, bends[:, 0])
        handover, errors = _measure_noise(handover, values, self.least_value)
        factor, unseen = _step_factors(handover, here, slopes, bends, errors)

        least_rise = xp.minimum(*xp.split(changes[:-2, 0], 2))
        if self.needs_both_sides:
            least = xp.minimum(*xp.split(changes[:-2], 2))
            is_level = (xp.abs(least) <= _UNSEEN * errors).all(axis=1)
            unseen = unseen | is_level & (factor < 1) & (state.too_short > 0)
            factor = xp.where(unseen, xp.maximum(factor, _LEAP), factor)
            # Until f has risen on both sides, no step has been too long.
            is_open = unseen & (state.enclosing == 0) & (state.sides == 0)
            state = replace(state, too_long=xp.where(is_open, np.inf, state.too_long))

        # A step that met a failure is shortened, or tried on its other side alone.
        fails = ~xp.isfinite(changes[:-2]).all(axis=1).reshape(2, *factor.shape)
        turns = (fails[0] != fails[1]) & (tested.sides == 0)
        factor = xp.where(fails.any(axis=0) | xp.isnan(factor), 0, factor)
        factor = lanes.materialize(factor)
        later = self._next_steps(state, xp.where(turns, 1, factor), unseen, handover)

        # An axis is done once its step is about right, or can be no better.
        most = self._trusted(handover)
        is_right = _is_right(factor, most, handover, state.rounds)
        ratio = later.steps / state.steps
        is_cornered = (ratio > 1 / _CLEAR_OF_NOISE) & (ratio < _CLEAR_OF_NOISE) & ~turns
        due = state.due & ~is_right & ~is_cornered & (state.rounds + 1 < _ROUNDS)
        due = lanes.materialize(due)
        is_found, is_usable = state.due & ~due & ~unseen, xp.isfinite(here).all(axis=0)

        factor = xp.clip(factor, 1 / _CLOSE_ENOUGH, most)
        steps = xp.where(is_found, factor * state.steps, handover.steps)
        slopes = factor * slopes[:, 0] / xp.sqrt(handover.clearance * errors[0])
        rises = (least_rise > _UNSEEN * errors[0]) & (tested.sides == 0)
        is_over = ~due.any(axis=0) | ~is_usable
        is_smooth = is_usable & steps.any(axis=0) & ~handover.noisy
        # A jump at x may be a count or a coin, whose first two tests were equal by chance.
        is_coarse = errors[0] > xp.sqrt(handover.precision) * xp.abs(here[0])
        jumps = is_coarse | (due & (ratio < 2 / _LEAP)).any(axis=0)
        ends = {
            End.NOISY: handover.noisy & self.ends_at_noise,
            End.DONE: is_over & is_smooth,
            End.ROUGH: is_over,
        }
        is_stale = handover.noisy | (handover.precision != state.handover.precision)
        return replace(
            later,
            handover=replace(handover, steps=xp.where(is_usable, steps, 0)),
            enclosing=xp.where(state.due & rises, state.steps, state.enclosing),
            sides=xp.where(
                turns, xp.where(fails[0], -1, xp.ones_like(steps)), state.sides
            ),
            due=due,
            slopes=xp.where(is_found & is_right, slopes, state.slopes),
            close=changes[-2:],
            centre=Archive.of_table(handover.x[None], here[None]),
            is_stale=is_stale | jumps & self.ends_at_noise,
            rounds=state.rounds + 1,
            end=first_end(ends),
        )

    def finding(self, state: ScaleState) -> Finding:
        """The steps; and where an axis has a slope, a width that follows from it."""
        handover = state.handover
        way = _WAY * xp.sqrt(xp.mean(state.slopes**2, axis=0) / handover.bend)
        widths = handover.steps * xp.fmax(way, 1)
        measured = (state.slopes != 0) & (widths > 0) & (widths < np.inf)
        if self.domain.counts.rows:
            # Constraints decide how far to go, so close bounds say more than f does.
            measured = measured & ~state.goal.is_coarse
        widths = xp.where(measured, widths, handover.widths)
        return Finding(state.end, replace(handover, widths=widths))

    def _shortest(self, precision: Scalar) -> Scalar:
        """The first step, for an x of 1."""
        return xp.maximum(precision, self.domain.resolution) ** (1 / 3)

    def _stencil(self, state: ScaleState) -> AxisStencil:
        x, box = state.handover.x, self.domain.box
        return AxisStencil.of(x, state.steps, state.sides, box)

    def _trusted(self, handover: Handover) -> Scalar | float:
        """The greatest factor on a step that is taken on trust.

        In many dimensions a round is dear, so any bend that is clear of rounding will do.
        """
        if self.dimension <= FEW_DIMENSIONS:
            return _CLOSE_ENOUGH
        return xp.maximum(xp.sqrt(handover.clearance) / _CLOSE_ENOUGH, _CLOSE_ENOUGH)

    def _next_steps(
        self, state: ScaleState, factor: Vector, unseen: Mask, handover: Handover
    ) -> ScaleState:
        """The next steps: by that factor, or by bisection if it would leave the bracket."""
        x, steps, box = xp.abs(handover.x), state.steps, self.domain.box
        # What was judged at another precision no longer holds.
        same = handover.precision == state.handover.precision
        short = xp.where((factor > 1) & same, steps, state.too_short)
        long = xp.where((factor < 1) & same, steps, state.too_long)
        wanted = steps * xp.clip(factor, 1 / _LEAP, _LEAP)
        # x may be tiny by accident, and then says no more than 0 does.
        hunt = xp.where(state.rounds > 0, self._shortest(handover.precision), 0)
        hunt = xp.maximum(_LEAP * steps, hunt)
        wanted = xp.where(
            unseen, xp.minimum(hunt, _FURTHEST * xp.maximum(x, 1)), wanted
        )
        inside = (wanted > short) & (wanted < long) | (long == np.inf) | (short == 0)
        wanted = xp.where(inside, wanted, xp.sqrt(short) * xp.sqrt(long))
        precision = xp.maximum(handover.precision, self.domain.resolution)
        wanted = xp.maximum(wanted, _UNSEEN * precision * x)
        if box is not None:
            wanted = xp.minimum(wanted, box.quarter)
        steps = xp.where(state.due, wanted, steps)
        return replace(state, steps=steps, too_short=short, too_long=long)


def _with_earlier_values(state: ScaleState, cloud: Cloud) -> Table:
    """This round's values. Those at x and at the close pair are the old ones, unless stale."""
    values, here = cloud.outcome.table, state.centre.outcome.table
    earlier = xp.concatenate([here, here, values[2:-2], here + state.close])
    return xp.where(state.is_stale, values, earlier)


def _is_right(
    factor: Vector, most: Scalar | float, handover: Handover, rounds: Integer
) -> Mask:
    """Which steps need so small a factor that they can stay. Under noise, no first step can."""
    is_clear = (factor < _CLEAR_OF_NOISE) & (rounds > 0)
    is_long_enough = xp.where(handover.noisy, is_clear, factor < most)
    return is_long_enough & (factor > 1 / _CLOSE_ENOUGH)


def _step_factors(
    handover: Handover,
    here: PerFunction,
    slopes: Table,
    bends: Table,
    rounding_errors: PerFunction,
) -> tuple[Vector, Mask]:
    """The factor that each step needs, and whether it had no effect.

    The function that bends most decides.
    """
    clear = handover.clearance
    bent = (xp.abs(bends) / (clear * rounding_errors)).max(axis=1)
    rounding = xp.where(
        handover.noisy, rounding_errors, handover.precision * xp.abs(here)
    )
    unseen = (xp.abs(slopes) + xp.abs(bends) <= _UNSEEN * rounding).all(axis=1)
    factors = stencil.stretch(bent, slopes, rounding_errors, clear)
    return factors, lanes.materialize(unseen)


def _with_terms(state: ScaleState, bends: Vector) -> Handover:
    """The handover with the root of x'Hx, from the first steps. Later ones may follow noise."""
    handover = state.handover
    squares = xp.abs(bends) * (handover.x / state.steps) ** 2
    terms = xp.sqrt(xp.where(xp.isfinite(squares), squares, 0).sum(axis=0))
    return replace(handover, terms=xp.where(state.rounds == 0, terms, handover.terms))


def _measure_noise(
    handover: Handover, values: Table, least_value: float
) -> tuple[Handover, PerFunction]:
    """The handover with the value, precision and noise at x; and the rounding errors.

    `values` are in the order of `Scale.draw`.
    """
    here, own, precision = values[0], values[:, 0], handover.precision
    varied = (xp.isfinite(own - own[0]) & (own != own[0])).any(axis=0)
    if own.dtype == np.float64:  # It may have been computed in float32.
        narrow = (own.astype(np.float32) == own) | xp.isnan(own)
        # A count, or a share of 1024 shots, fits float32 too, but leaves its last bits at 0.
        fills = (xp.of(own).frexp(own)[0] * 2**_COUNT_BITS % 1 > 0).any(axis=0)
        precision = xp.where(
            varied & fills & narrow.all(axis=0), _FLOAT32_PRECISION, precision
        )
    apart = xp.abs(values[1] - here)
    apart = xp.where(xp.isfinite(apart), apart, 0)
    handover = replace(handover, precision=precision)
    noisy = handover.noisy | handover.is_noise(apart[0], here[0])

    handover = handover.at_point(Archive.of_table(handover.x[None], values[:1]))
    handover = handover.after_value(here[0])
    errors = stencil.rounding_error(here, values - here, handover.useful_precision)
    errors = xp.maximum(errors, apart)
    error = errors[0] + precision * least_value if least_value else errors[0]
    # Noise may be small by chance, so its largest sample counts.
    error = xp.maximum(error, xp.where(noisy, handover.rounding_error, 0))
    errors = lanes.materialize(xp.concatenate([error[None], errors[1:]]))
    handover = replace(
        handover,
        rounding_error=xp.where(xp.isfinite(errors[0]), errors[0], 0),
        noisy=noisy,
        varied=handover.varied | varied,
    )
    return handover, errors
