"""What one round shows of its centre: the move from there, and whether it may be a minimum."""

from typing import Self, cast

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Flag, Frame, Integer, Mask, Scalar, Vector
from barycenter_jax.methods import quadratic
from barycenter_jax.methods.cloud import Cloud
from barycenter_jax.methods.errors.bars import Bars
from barycenter_jax.methods.phase import diagonal
from barycenter_jax.methods.quadratic import Normals
from barycenter_jax.methods.stencil import SIGNIFICANT
from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.residuals import Gram

from .limits import Limits
from .linear import Conjugate, Linear, diagonal_of
from .steps import SEEN, Resolution, Steps, longest

# A coordinate's curiosity is its size, unless it changes the residuals by so many times their
# length sooner. Marquardt's scaling alone would let a parameter with little effect run away.
_MARQUARDT = 100
# Where f has stopped falling, a gain is let go that is under these shares of f and of the
# residuals' variance.
_OF_VALUE, _OF_VARIANCE = 3e-4, 0.1
# Curvature can pass for rounding. So a claim needs a tolerance under this share of f, or
# residuals no longer than so many times what the rounding of x does to them.
_MOST_TOLERANCE, _MOST_GRAINS = 0.01, 1000
_CLEAR_RISE = 30  # The test of a claim raises f by so many tolerances at least,
_FURTHEST = 0.5  # but moves no coordinate by more than this share of its size.
# A step that changed nothing is tested at these multiples, and then so that its coordinate
# shrinks by these factors: a plateau often ends near 0.
_MULTIPLES = np.array([-5, 5, np.inf, 0, 0, 0], np.float32)
_SHRINKING = np.array([1, 1, 1, 1e-2, 1e-4, 1e-6], np.float32)
# One that did is tested so many errors out. A solver's steps make ripples of several errors.
_ERRORS = np.array([-1, 16, -32, -1, -1, -1], np.float32)
# A row is only nearly conjugate, so this share of its largest part, in errors, may be stray.
_LEAKED = 1e-4
_FAR = 100  # The multiple inf stands for this one, or for a move of 1 if that is more.
TESTS = len(_MULTIPLES)


@pytree
class Centre:
    """A point at which the residuals have been made linear."""

    x: Vector = saved("point")
    value: Scalar = saved("value")  # without the constant
    constant: Scalar = saved("constant")  # the part of f that x does not change
    limits: Limits | None = saved("limits")
    steps: Steps = saved("steps")  # conjugate
    # The multiple of each that changes the residuals by 1; 0 if it changes nothing.
    lengths: Vector = saved("lengths")
    rounding: Scalar = saved("rounding")  # the length of the residuals' rounding errors
    variance: Scalar = saved("variance")  # of one residual
    tolerance: Scalar = saved("tolerance")  # the least change of f that means anything
    gain: Scalar = saved("gain")  # the fall that Gauss and Newton's whole step promises
    is_sound: Flag = saved("sound")  # whether the steps were good enough to trust that
    is_minimum: Flag = saved("minimum")  # whether that leaves nothing to gain
    is_exact: Flag = saved("exact")  # whether the residuals are only rounding
    # Whether a row that once changed the residuals no longer does, as when x has run away.
    has_faded: Flag = saved("faded")
    rank: Integer = saved("rank")  # the most rows that have clearly done so
    move: Vector = saved("move")  # to the barycenter
    promise: Scalar = saved("promise")  # the fall that the move should bring

    @classmethod
    def untested(cls, x: Vector, constraints: int) -> Self:
        zero = xp.zeros_like(x[0])
        no, steps = zero > 0, Steps.first(x)
        return cls(
            x=x,
            value=zero + np.inf,
            constant=zero,
            limits=Limits.untested(x, constraints) if constraints else None,
            steps=steps,
            lengths=0 * x,
            rounding=zero,
            variance=zero,
            tolerance=zero,
            gain=zero,
            is_sound=no,
            is_minimum=no,
            is_exact=no,
            has_faded=no,
            rank=zero.astype(np.int32),
            move=0 * x,
            promise=zero,
        )

    def after(
        self,
        cloud: Cloud,
        steps: Steps,
        damping: Scalar,
        rounds: Integer,
        is_stalled: Flag,
        useful: Scalar,
        noise: Scalar,
        domain: Domain,
    ) -> Self:
        """The centre of a round that has taken those `steps`, where this is the best so far.

        A gain below `useful` is left, though rounding would let it be found.
        """
        gram, found = cast(Gram, cloud.outcome.gram), Linear.of(cloud)
        x, value, limits = cloud.points()[0], gram.value, self.limits
        unit, norm, held = found.unit, found.norm, domain.touches(x)
        earlier = xp.fmin(xp.sqrt(value / self.value), 1) * self.rounding / unit
        seen = Resolution.of(
            found,
            x,
            self.x,
            self.steps.sizes,
            xp.fmax(earlier, noise / unit),
            rounds,
            domain.box,
        )

        lowest = xp.sqrt(xp.minimum(value, self.value)) / unit
        weights = xp.where(seen.sizes > 0, lowest / seen.sizes, 0)
        weights = xp.sqrt(damping) * xp.maximum(weights, found.axes / _MARQUARDT)
        white = found.rows * weights
        prior = lanes.matmul(white, white.swapaxes(0, 1))
        if (old := self.limits) is not None:
            levels, normals = cloud.outcome.constraints[0], cast(Normals, found.normals)
            limits = old.at(x, levels, normals, useful, domain.counts.equalities)
            limits = limits.after_move(
                x - self.x, old, seen.sizes, SEEN / seen.clearance
            )
            bent = lanes.matmul(found.rows, limits.curvature * old.strength(seen.sizes))
            prior = prior + lanes.matmul(
                bent / (2 * unit**2), found.rows.swapaxes(0, 1)
            )
            # They count as faint residuals, so that a row which only they pin down is clear.
            is_active = domain.counts.active(old.multipliers)
            weight = norm**2 + seen.rounding**2 / np.finfo(x.dtype).eps
            found = found._replace(
                gram=found.gram
                + weight * limits.gram(found.rows, seen.sizes, is_active)
            )
        damped, whole = Conjugate.of(
            found, prior, held | seen.is_long, seen.floors(found)
        )
        damped = damped._replace(slopes=xp.where(whole.is_clear, damped.slopes, 0))
        move, promise, limits = _to_barycenter(
            x, damped, weights, domain.box, limits, unit
        )
        move, promise = (xp.where(seen.is_too_long, 0, a) for a in (move, promise))
        steps, factors, is_usable = seen.next_steps(found, whole, x, steps)

        gain, rounding = _gain(whole, held, limits, unit), seen.rounding
        error = rounding * (norm * found.residuals**-0.5 + rounding)
        tolerance = (norm / seen.clearance) ** 2 + SIGNIFICANT * error
        if limits is not None:
            tolerance = (
                tolerance
                + xp.sum(limits.multipliers * limits.margins, axis=0) / unit**2
            )
        small = min(_OF_VALUE, _OF_VARIANCE / found.residuals) * norm**2
        is_lost = gain <= xp.maximum(tolerance, useful / unit**2)
        is_small = gain <= small
        is_down = xp.where(is_stalled, is_lost | is_small, is_lost & is_small)
        is_exact = norm <= 2 * (
            xp.minimum(rounding, _MOST_GRAINS * seen.grain) + seen.grain
        )
        is_coarse = tolerance >= _MOST_TOLERANCE * norm**2
        is_down = is_down & ~is_coarse | is_exact
        is_down = is_down if limits is None else is_down & limits.are_met
        rank = xp.maximum(
            self.rank, xp.count(whole.is_clear & (whole.squares > (seen.aim / 3) ** 2))
        )
        # An amplitude on its bound of 0 hides the parameters of its term, and rightly.
        has_faded = (xp.count(whole.is_clear) < rank) & ~is_exact & ~held.any(axis=0)
        # A row has not been seen to change nothing, if much could hide under its floor.
        is_usable = is_usable & (
            whole.is_clear | (whole.floors < _MOST_TOLERANCE * norm**2) | is_exact
        )
        is_sound = (
            (is_usable | ~domain.is_real(x)).all(axis=0)
            & ~seen.is_too_long
            & ~seen.is_long.any(axis=0)
        )
        left = xp.where(is_down, gain + seen.aim * xp.sqrt(gain) / 2, 0)
        return type(self)(
            x=x,
            value=value,
            constant=gram.constant,
            limits=limits,
            steps=steps,
            lengths=whole.lengths / (factors * unit),
            rounding=rounding * unit,
            variance=value / found.residuals,
            tolerance=(tolerance + left) * unit**2,
            gain=gain * unit**2,
            is_sound=is_sound,
            is_minimum=is_sound & is_down,
            is_exact=is_exact & is_coarse,
            has_faded=has_faded,
            rank=rank,
            move=move,
            promise=promise * unit**2,
        )

    def fall_to(self, outcome: Outcome) -> Scalar:
        """How far f, with the price of any violation, falls to the first of those points."""
        gram = cast(Gram, outcome.gram)
        fall = (self.value - gram.value) + (self.constant - gram.constant)
        if (limits := self.limits) is None:
            return fall
        return (
            fall
            + limits.penalty(limits.levels)
            - limits.penalty(outcome.constraints[0])
        )

    def shortened(self, share: float) -> Self:
        """The same centre, with that share of its move."""
        promise = share * (2 - share) * self.promise
        return replace(self, move=share * self.move, promise=promise)

    def arrival(self, box: Box | None) -> Vector:
        """Where the move ends."""
        x = self.x + self.move
        # The sum may round past a bound.
        for face in (box.lower, box.upper) if box else ():
            x = xp.where(self.move == face - self.x, face, x)
        return clip(x, box)

    def long_steps(self, test: Integer, is_suspect: Flag) -> Steps:
        """The steps of that test of a claim. The first goes one error back along each row.

        If that made the residuals suspect of being rough, the next two go much further.
        """
        rows, sizes = self.steps.rows, self.steps.sizes
        test = xp.clip(test, 0, TESTS - 1)
        multiple, shrinking, errors = (
            xp.of(test).asarray(x)[test] for x in (_MULTIPLES, _SHRINKING, _ERRORS)
        )
        rise = xp.maximum(self.variance, _CLEAR_RISE * self.tolerance)
        known = xp.minimum(
            self.lengths * xp.sqrt(rise), longest(rows, _FURTHEST * sizes)
        )
        known = known * xp.where(is_suspect, errors, -1)
        own = diagonal_of(rows)
        multiple = xp.minimum(multiple, xp.maximum(_FAR, 1 / xp.abs(own)))
        unseen = multiple + (shrinking - 1) * self.x / own
        rows = xp.where(self.lengths > 0, known, unseen)[:, None] * rows
        # Two rows may lower f only together, and with either sign, as a product of zeros does.
        is_turned = xp.arange(len(rows), rows)[:, None] * test % 2 > 0
        signs = xp.where(is_turned, -1, xp.ones_like(sizes)) * ~is_suspect
        rows = xp.finite_or_zero(rows)
        near = lanes.weighted_sum(signs, rows)
        # An exact fit is tested residual by residual, against what rounding x does to each.
        is_exact = self.is_exact & (test == 0)
        grains = xp.minimum(sizes, xp.maximum(xp.abs(self.x), 1))
        grains = _MOST_GRAINS * np.finfo(rows.dtype).eps * grains
        return Steps(
            xp.where(is_exact, diagonal(grains), rows), near * ~is_exact, sizes
        )

    @property
    def has_room(self) -> Flag:
        """Whether the tests for roughness would move no coordinate by much of its size."""
        most = longest(self.steps.rows, self.steps.sizes / _CLEAR_RISE * 6)
        return (self.lengths * xp.sqrt(self.variance) * -_ERRORS[2] < most).all(axis=0)

    def secants(self, cloud: Cloud) -> Vector:
        """The change of the residuals by each long step, over what it should be; or 1."""
        points, gram = cloud.points(), cast(Gram, cloud.outcome.gram)
        multiples = diagonal_of(points[1:-1] - points[0]) / diagonal_of(self.steps.rows)
        expected = xp.abs(multiples) / self.lengths / gram.unit
        seen = xp.sqrt(diagonal_of(gram.products)[1:-1])
        return xp.where((self.lengths > 0) & (expected > 0), seen / expected, 1)

    def unit_rows(self, held: Mask) -> Frame:
        """The rows along which f rises by 1, without those that are `held` or show nothing."""
        return xp.where(held, 0, self.lengths)[:, None] * self.steps.rows

    def bars(self, domain: Domain) -> Bars:
        """The errors for a rise of 1. A row that changes nothing leaves open what it moves."""
        held = domain.touches(self.x)
        known, is_unseen = self.unit_rows(held), (self.lengths == 0) & ~held
        unseen = xp.abs(xp.where(is_unseen[:, None], self.steps.rows, 0))
        errors = xp.safe_norm(known)
        most = xp.finite_or_zero(unseen / errors).max(axis=1)[:, None]
        least = xp.maximum(2 * SEEN * self.rounding, _LEAKED * most)
        if (limits := self.limits) is not None:
            is_active = domain.counts.active(limits.multipliers)[:, None]
            known = quadratic.tangent(known, xp.where(is_active, limits.normals, 0))
        return Bars.of(self.x, known, (unseen > least * errors).any(axis=0), held)


def _gain(whole: Conjugate, held: Mask, limits: Limits | None, unit: Scalar) -> Scalar:
    """The fall that Gauss and Newton's step promises. With constraints, the dual bounds it."""
    slopes, slack = whole.slopes, 0 * unit
    if limits is not None:
        slopes = slopes + xp.sum(whole.rows * (limits.pull / unit / unit), axis=1) / 2
        slack = limits.slack / unit**2
    # A step from a bound goes inward, so its coordinate gains only if f falls along it.
    gains = xp.where(held & (slopes > 0), 0, (whole.lengths * slopes) ** 2)
    return xp.sum(gains, axis=0) + slack


def _to_barycenter(
    x: Vector,
    damped: Conjugate,
    weights: Vector,
    box: Box | None,
    limits: Limits | None,
    unit: Scalar,
) -> tuple[Vector, Scalar, Limits | None]:
    """The damped move within the limits, the fall that it promises, and their multipliers."""
    frame, rows = damped.lengths[:, None] * damped.rows, 0
    step = wanted = -damped.lengths * damped.slopes
    walls = quadratic.Inequalities(x[:0], frame[:0])
    if limits is not None:
        normals, rows = (
            lanes.matmul(limits.normals, frame.swapaxes(0, 1)),
            len(limits.levels),
        )
        walls = quadratic.Inequalities(limits.levels + limits.margins, normals)
    if box is not None or rows:
        step, multipliers = quadratic.project(wanted, walls.boxed(x, frame, box))
    move = lanes.weighted_sum(step, frame)
    if box is not None:
        move = quadratic.landed(move, multipliers[rows:], x, box)
    promise = xp.sum(step * (2 * wanted - step) + (weights * move) ** 2, axis=0)
    if limits is not None:
        limits = limits.pushing(2 * unit**2 * multipliers[:rows])
        promise = promise + limits.penalty(limits.levels) / unit**2
    return xp.finite_or_zero(move), promise, limits
