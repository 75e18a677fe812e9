"""The curiosity's shape: a factor F of its covariance, so that a step is z F.

F is updated by multiplication, as in MA-ES (Beyer and Sendhoff, 2017): no
eigendecomposition is needed, and float32 holds the square of the condition number that a
covariance would. Each update keeps the mean variance at 1, and hands back the scale that
it took out.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Array, Frame, Points, Scalar, Values, Vector
from barycenter_jax.methods.phase import diagonal

from .curiosity import orthogonalize
from .step_size import extend

LARGEST_FULL = 200  # Beyond it, d^2 numbers take longer to learn than a budget lasts.
_GAIN = 2.8  # on the learning rates. CMA-ES has 2, but evenly spread draws bear more.
# The variances get this share of a diagonal shape's rate. More would disturb the correlations.
_DIAGONAL_SHARE = 0.35
_HEAVIEST_PENALTY = 2  # the most weight of the worst points, where the best have 1
_RANK = 4  # the number of axes in a low-rank shape
# Its path fades so many times faster, and turns the axes at this share of the usual rate.
_PATH_HASTE, _RANK_ONE_SHARE = 3, 0.3
_LONGEST_AXIS = 1e6  # float32 would round the other directions away


class Rates(NamedTuple):
    """Learning rates for one population."""

    path: Scalar
    rank_one: Scalar
    rank_mu: Scalar
    diagonal: Scalar  # a further rate on the whitened variances, as there are only d
    penalty: Scalar  # the worst points' total weight, where the best have 1


def _rates(d: int, freedom: tuple[float, float], size: Scalar, mass: Scalar) -> Rates:
    """CMA-ES's defaults, where `mass` populations of that effective size count as one.

    `freedom` is about how many numbers the rank-one and rank-mu updates must learn.
    """
    pooled = size * mass
    path = (4 + pooled / d) / (d + 4 + 2 * pooled / d)
    evidence = pooled + 1 / pooled - 1.75
    rank_one = _GAIN / (freedom[0] + pooled)
    rank_mu = xp.minimum(_GAIN * evidence / (freedom[1] + pooled), 1 - rank_one)
    separable = xp.minimum(2 * evidence / (3 * (d + 2) + pooled), 1)
    variances = _DIAGONAL_SHARE * xp.maximum(separable - rank_mu, 0)
    penalty = xp.minimum(1 + rank_one / rank_mu, _HEAVIEST_PENALTY)
    return Rates(
        path / mass, rank_one / mass, rank_mu / mass, variances / mass, penalty
    )


class Moments(NamedTuple):
    """Sums over a population, with weights c that favour some draws and oppose others."""

    squares: Vector  # sum c z^2
    # sum c z' (z F); of a low-rank shape, sum c (z u') z for each axis u
    products: Points


def _growth(change: Array) -> Array:
    """The factor on a deviation whose variance changes by that share, within reason."""
    return xp.exp(xp.clip(change, -1, 1) / 2)


@pytree
class Full:
    """A full factor, for up to `LARGEST_FULL` dimensions."""

    factor: Frame = saved("shape/factor")
    path: Vector = saved("shape/path")

    def color(self, normals: Points) -> Points:
        """The steps of standard normal draws."""
        return lanes.matmul(normals, self.factor)

    def whiten(self, steps: Points) -> Points:
        """The draws that give these steps."""
        return lanes.matmul(steps, lanes.each(xp.inv, self.factor))

    def deviations(self) -> Vector:
        """Each coordinate's standard deviation."""
        return xp.sqrt(lanes.total(self.factor**2))

    def rates(self, size: Scalar, mass: Scalar) -> Rates:
        """The learning rates, for weights of that effective size in a run of that mass."""
        d = len(self.path)
        rate = _rates(d, ((d + 1.3) ** 2, (d + 2) ** 2), size, mass)
        # A penalized direction must shrink, not vanish.
        return rate._replace(penalty=xp.minimum(rate.penalty, 1.5 / (d * rate.rank_mu)))

    def moments(self, normals: Points, steps: Points, weights: Values) -> Moments:
        """The sums that `adapt` needs, from the weighted draws and their steps."""
        weighted = weights[:, None] * normals
        products = lanes.matmul(weighted.swapaxes(0, 1), steps)
        return Moments(lanes.total(weighted * normals), products)

    def adapt(self, step: Vector, sums: Moments, rate: Rates) -> tuple[Self, Scalar]:
        """The shape after one population, and the scale that was taken out of it.

        F <- (I + (rank-one + rank-mu terms) / 2) F. `step` is the standardized mean draw.
        """
        path = extend(self.path, step, rate.path)
        level = xp.mean(sums.squares, axis=0)
        keep = _growth(rate.diagonal * (sums.squares - level))
        keep = keep - (rate.rank_one + rate.rank_mu * level) / 2
        along = (rate.rank_one / 2 * path)[:, None] * self.color(path[None])
        factor = lanes.materialize(keep)[:, None] * self.factor + along
        factor = lanes.materialize(
            factor + (rate.rank_mu / 2)[None, None] * sums.products
        )
        scale = xp.sqrt(lanes.total(lanes.total(factor**2)) / len(factor))
        return type(self)(factor / scale, path), scale


@pytree
class LowRank:
    """F = (I + sum (length - 1) u'u) D, for a diagonal D and a few orthonormal axes u.

    The axes follow the covariance update by Oja's rule, so they find its longest ones, as
    VkD-CMA (Akimoto and Hansen, 2016) does with a decomposition.
    """

    diagonal: Vector = saved("shape/diagonal")
    axes: Annotated[Array, "rank d lanes"] = saved("shape/axes")
    lengths: Annotated[Array, "rank lanes"] = saved("shape/lengths")
    path: Vector = saved("shape/path")

    def along(self, x: Points) -> Annotated[Array, "n rank lanes"]:
        """The components of each row of x along the axes."""
        return lanes.matmul(x, self.axes.swapaxes(0, 1))

    def stretched(self, x: Points, lengths: Array) -> Points:
        """The rows of x stretched by those lengths along the axes."""
        return x + lanes.matmul(self.along(x) * (lengths - 1)[None], self.axes)

    def color(self, normals: Points) -> Points:
        return self.stretched(normals, self.lengths) * self.diagonal[None]

    def whiten(self, steps: Points) -> Points:
        return self.stretched(steps / self.diagonal[None], 1 / self.lengths)

    def deviations(self) -> Vector:
        excess = xp.sum((self.lengths**2 - 1)[:, None] * self.axes**2, axis=0)
        return self.diagonal * xp.sqrt(1 + excess)

    def rates(self, size: Scalar, mass: Scalar) -> Rates:
        d = len(self.path)
        rate = _rates(d, (3 * (d + 2),) * 2, size, mass)
        return rate._replace(path=xp.minimum(_PATH_HASTE * rate.path, 1))

    def moments(self, normals: Points, steps: Points, weights: Values) -> Moments:
        weighted = (weights[:, None] * self.along(normals)).swapaxes(0, 1)
        squares = lanes.weighted_sum(weights, normals**2)
        return Moments(squares, lanes.matmul(weighted, normals))

    def adapt(self, step: Vector, sums: Moments, rate: Rates) -> tuple[Self, Scalar]:
        """The shape after one population, and the scale that was taken out of it."""
        path = extend(self.path, step, rate.path)
        level = xp.mean(sums.squares, axis=0)
        change = rate.rank_one * (path**2 - 1) + rate.rank_mu * (sums.squares - level)
        growth = _growth(change)

        # What the update would do to each axis, split into a stretch and a turn.
        pulls = (
            _RANK_ONE_SHARE
            * rate.rank_one
            * (self.along(path[None])[0][:, None] * path[None] - self.axes)
        )
        pulls = pulls + rate.rank_mu * (sums.products - level * self.axes)
        own = xp.sum(pulls * self.axes, axis=1)
        turns = self.stretched(pulls - own[:, None] * self.axes, self.lengths)
        # A new diagonal must not turn the axes: a long one would leave its valley.
        long = (self.lengths[:, None] * self.axes + turns) / growth[None]
        axes = orthogonalize(long[None])[0]
        axes = axes / xp.norm(axes, axis=1)[:, None]
        lengths = (
            self.lengths * _growth(own) * xp.norm(self.axes / growth[None], axis=1)
        )
        lengths = xp.clip(lengths, 1, _LONGEST_AXIS)
        shape = type(self)(self.diagonal * growth, axes, lengths, path)
        # The axes change fast, so the path must keep its meaning as a move in x.
        path = shape.whiten(self.color(path[None]))[0]
        scale = xp.sqrt(xp.mean(shape.deviations() ** 2, axis=0))
        return type(self)(shape.diagonal / scale, axes, lengths, path), scale


Shape = Full | LowRank


def round_like(x: Vector) -> Shape:
    """The shape of a ball, for points like x."""
    if len(x) > LARGEST_FULL:
        # Any orthonormal axes will do, since they have no length yet.
        waves = (
            np.outer(np.arange(1, _RANK + 1), np.arange(len(x)) + 0.5) * np.pi / len(x)
        )
        axes = np.asarray(np.cos(waves) * (2 / len(x)) ** 0.5, x.dtype)[..., None]
        one = xp.ones_like(x)
        return LowRank(one, axes * one[None], one[:_RANK], xp.zeros_like(x))
    return Full(diagonal(xp.ones_like(x)), xp.zeros_like(x))
