"""Where a fitted quadratic puts its barycenter, and how wide the next curiosity should be.

If f is a quadratic with gradient g and Hessian H, the barycenter of a curiosity N(0, I) lies at
-(H + I / nu)^-1 g. So nu sets the length of the step, between the gradient's and Newton's.
"""

from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import Frame, Scalar, Vector
from barycenter_jax.methods import quadratic
from barycenter_jax.problem.bounds import Box

from .regression import Fit

_CAUTION = 0.7  # Each curvature is taken to be so many of its errors larger.
_REACH = 1.5  # The longest step is so many deviations, times the fourth root of d.
_DOUBT = 0.3  # Slopes whose squares are this share of their variances halve that.
# A step goes at most this share of the way to a bound, where a cost may soar.
_WAY = 0.45
_NEWTON_STEPS = 4  # for the nu at which the step is as long as it may be
# The curiosity grows until the misfit is a share of the noise, or of the step's fall;
_MISFIT_TO_NOISE, _MISFIT_TO_FALL = 0.8, 0.3
# or until it raises f by a multiple of those.
_RISE_TO_NOISE, _RISE_TO_FALL = 4.5, 10
# It grows in any case while it changes f by less than so many times the noise.
_VISIBLE = 2
# The powers of those ratios that one step makes good. The misfit's measure is rough.
_MISFIT_PACE, _RISE_PACE, _SHAPING = 0.15, 0.25, 0.125
GROWTH, _SHRINKING, _MOST_SHAPING = 1.4, 0.75, 2


class Step(NamedTuple):
    """The move to the model's barycenter. Vectors but for `move` are along the model's axes."""

    axes: Frame  # the Hessian's eigenvectors, as rows
    curvatures: Vector  # raised by their doubt
    convex: Frame  # the Hessian, without negative curvatures
    slopes: Vector
    move: Vector  # in the frame
    fall: Scalar  # that can be trusted
    nu: Scalar

    @classmethod
    def of(cls, found: Fit, centre: Vector, frame: Frame, box: Box | None) -> Self:
        """The step from the centre. The model's values must be of the order of 1."""
        d = len(centre)
        sizes, columns = lanes.stacked(xp.eigh, found.model.curvature)
        axes, sizes = columns.swapaxes(0, 1), xp.maximum(sizes, 0)
        curvatures = sizes + _CAUTION * found.curvature_error
        slopes = lanes.weighted_sum(found.model.slopes, columns)
        square = xp.sum(slopes**2, axis=0)
        trust = square / (square + _DOUBT * d * found.slope_error**2)
        damping = _damping(slopes, curvatures, _REACH * d**0.25 * trust)
        lengths = xp.rsqrt(curvatures + damping)
        step = -slopes * lengths
        if box is not None:
            near = Box(_WAY * (box.lower - centre), _WAY * (box.upper - centre))
            rows = lanes.matmul(lengths[:, None] * axes, frame)
            step = quadratic.project_into(step, 0 * centre, rows, near)
        step = lanes.materialize(lengths * step)
        fall = -xp.sum(step * (slopes + curvatures * step / 2), axis=0)
        return cls(
            axes,
            curvatures,
            lanes.matmul(columns * sizes, axes),
            slopes,
            lanes.weighted_sum(step, axes),
            trust * xp.maximum(fall, 0),
            1 / damping,
        )

    @property
    def rise(self) -> Scalar:
        """By how much the curiosity raises f."""
        return xp.sum(self.curvatures, axis=0) / 2

    def sees_nothing(self, noise: Scalar) -> Scalar:
        return self.rise + xp.norm(self.slopes) < _VISIBLE * noise

    def size(self, misfit: Scalar, noise: Scalar, faded: Scalar) -> Scalar:
        """The factor on the curiosity's size. The noise counts as `faded` for the rise."""
        by_misfit = (_MISFIT_TO_NOISE * noise + _MISFIT_TO_FALL * self.fall) / misfit
        by_rise = (_RISE_TO_NOISE * faded + _RISE_TO_FALL * self.fall) / self.rise
        size = xp.minimum(by_misfit**_MISFIT_PACE, by_rise**_RISE_PACE)
        return xp.clip(size, _SHRINKING, GROWTH)

    def is_at_limit(self, size: Scalar) -> Scalar:
        """1 or -1 where that factor is as large or as small as one step allows, and else 0."""
        return xp.where(size <= _SHRINKING, -1, (size >= GROWTH).astype(size.dtype))

    def shape(self) -> Frame:
        """The change of the frame that makes the curvatures more alike."""
        logs = xp.log(self.curvatures)
        factors = xp.exp(_SHAPING * (xp.mean(logs) - logs))
        factors = xp.clip(factors, 1 / _MOST_SHAPING, _MOST_SHAPING)
        return lanes.matmul(self.axes.swapaxes(0, 1) * factors, self.axes)


def _damping(slopes: Vector, curvatures: Vector, reach: Scalar) -> Scalar:
    """The least 1 / nu that keeps the step within reach (Moré and Sorensen, 1983)."""

    def improve(_: int, damping: Scalar) -> Scalar:
        squares = (slopes / (curvatures + damping)) ** 2
        square, slope = (
            xp.sum(x, axis=0) for x in (squares, squares / (curvatures + damping))
        )
        change = (xp.sqrt(square) / reach - 1) * square / slope
        return xp.fmin(xp.fmax(damping + change, 0), np.finfo(reach.dtype).max ** 0.5)

    return lanes.short_loop(_NEWTON_STEPS, improve, 0 * reach)
