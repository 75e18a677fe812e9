"""Test points that give the whole curvature in a frame, and what their values say.

Along each row a they are x +- a, 2a and 3a, which tell a parabola from a kink or a bend of
higher order. Each two rows add x +- (a + b). Nine points on a short line show the noise.
"""

import functools
from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.types import (
    Array,
    Flag,
    Frame,
    Indices,
    Mask,
    Points,
    Scalar,
    Values,
    Vector,
)

REACH = 3  # rows, from the centre, as the differences in `Derivatives` need
_LINE = np.arange(-4, 5)
_FOURTH = np.array([1, -4, 6, -4, 1]) / 70**0.5  # It takes unit noise to unit noise.
_SHORT = 8  # So much shorter than a row, the line's steps bend f too little to matter.
# Far out, a loss with kinks is more like a cone than a bowl, and on a cone two equal rows would
# pass for conjugate. So a wide pass shortens a + b to the length of a row.
_WIDE_PAIR = 0.5**0.5


def size(dimension: int) -> int:
    """The number of test points in one pass."""
    return dimension * (dimension + 2 * REACH - 1) + len(_LINE)


def on_grid(numbers: Array, grid: Vector) -> Array:
    """Rounds to multiples of the grid's step, which add up without further rounding."""
    return xp.where(grid > 0, xp.round(numbers / grid) * grid, numbers)


@functools.lru_cache(maxsize=1)
def _terms(dimension: int) -> tuple[np.ndarray, ...]:
    """For each test point: its row, its second row, and its multiple of their sum.

    After the frame's own rows come the line's step, and then 0.
    """
    own, (first, second) = np.arange(dimension), np.triu_indices(dimension, 1)
    first = np.r_[np.tile(own, REACH), first]
    second = np.r_[np.full(REACH * dimension, dimension + 1), second]
    multiples = np.ones(len(first))
    multiples[: REACH * dimension] = np.arange(1, REACH + 1).repeat(dimension)
    line = np.full(len(_LINE), dimension)
    return (
        np.r_[line, first, first].astype(np.int32),
        np.r_[line + 1, second, second].astype(np.int32),
        np.r_[_LINE, multiples, -multiples].astype(np.int8),
    )


def line_step(frame: Frame, grid: Vector) -> Vector:
    return on_grid(frame.sum(axis=0) / (_SHORT * len(frame) ** 0.5), grid)


def moves(frame: Frame, step: Vector, is_wide: Flag, rows: Indices) -> Points:
    """The moves from the centre to those test points: the line, then each half of the rest."""
    d = len(frame)
    first, second, multiples = (xp.of(rows).asarray(x)[rows] for x in _terms(d))
    one, other = (x[:, None, None] for x in (first, second))
    sums = xp.where(one < d, frame[xp.minimum(first, d - 1)], step)
    sums = sums + (other < d) * frame[xp.minimum(second, d - 1)]
    multiples = multiples.astype(frame.dtype)[:, None, None]
    return sums * xp.where(is_wide & (other < d), multiples * _WIDE_PAIR, multiples)


def uses(has_row: Mask, is_wide: Flag) -> Values:
    """Which of `moves` are worth an evaluation, given which rows are not 0."""
    first, second = np.triu_indices(len(has_row), 1)
    half = [has_row, has_row, has_row & ~is_wide, has_row[first] & has_row[second]]
    line = has_row.any(axis=0) & ((_LINE == 0)[:, None] | ~is_wide)
    return xp.concatenate([line, *half, *half])


class Derivatives(NamedTuple):
    """The derivatives of f along the rows. Those of a row that met a failed value are 0."""

    value: Scalar
    noise: Scalar  # a standard deviation, or NaN
    slopes: Vector
    curvature: Frame
    excess: Vector  # of each row's second difference over its curvature
    sixth: Vector  # the part of that which is of sixth order, and bounds the rest
    growth: Vector  # of each second difference, when the row is doubled
    failed: Mask

    @property
    def bends(self) -> Vector:
        """Each row's second difference."""
        return self.curvature.diagonal().T + self.excess

    @classmethod
    def of(cls, values: Values, has_row: Mask, is_wide: Flag) -> Self:
        """The derivatives, from the values at `moves`. A wide pass does not extrapolate."""
        d, value = len(has_row), values[len(_LINE) // 2]
        line, rest = values[: len(_LINE)] - value, values[len(_LINE) :] - value
        fourth = xp.stack(
            [float(w) * line[k : k + 5] for k, w in enumerate(_FOURTH)]
        ).sum(axis=0)
        largest = xp.abs(fourth).max(axis=0) + np.finfo(value.dtype).tiny
        noise = largest * xp.sqrt(xp.mean((fourth / largest) ** 2, axis=0))

        forth, back = xp.split(rest, 2)
        even, odd = forth + back, (forth - back) / 2
        once, twice, thrice = xp.split(even[: REACH * d], REACH)
        # Richardson's extrapolation takes out the terms of third to sixth order.
        slopes = (45 * odd[:d] - 9 * odd[d : 2 * d] + odd[2 * d : 3 * d]) / 30
        sixth = xp.where(is_wide, 0 * once, (thrice - 6 * twice + 15 * once) / 90)
        excess = xp.where(is_wide, 0, (twice - 4 * once) / 12 - sixth)
        places = np.zeros((d, d), int)
        places[np.triu_indices(d, 1)] = np.arange(REACH * d, len(even))
        pairs = xp.where(is_wide, even / _WIDE_PAIR**2, even)[places + places.T]
        mixed = (pairs - once[:, None] - once[None]) / 2
        curvature = xp.where(np.eye(d, dtype=bool)[..., None], once - excess, mixed)

        # Kinks sharpen a loss near its own minimum, and terms of higher order do so far from
        # it. So of a wide row's two lengths, the one with less curvature is nearer the truth.
        shares = xp.where(is_wide, xp.sqrt(xp.fmin(xp.abs(twice / once) / 4, 1)), 1)
        curvature = shares[:, None] * curvature * shares[None]

        failed = has_row & ~xp.isfinite(sixth)
        sound = has_row & ~failed
        pair_failed = sound[:, None] & sound[None] & ~xp.isfinite(curvature)
        failed = failed | pair_failed.any(axis=0)
        sound = has_row & ~failed
        excess, sixth = (xp.where(sound, x, 0) for x in (excess, sixth))
        slopes = xp.where(sound & ~is_wide, slopes, 0)
        curvature = xp.where(sound[:, None] & sound[None], curvature, 0)
        return cls(value, noise, slopes, curvature, excess, sixth, twice / once, failed)
