"""Residuals as a linear function of x, known by the inner products of their differences.

A frame here is lower triangular: row k moves coordinate k, and those before it. Its rows are
kept conjugate, so that float32 can carry the inner products of correlated parameters.
"""

from typing import Annotated, Any, NamedTuple, Self

import jax
import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import Array, Frame, Mask, Scalar, Vector
from barycenter_jax.methods.cloud import Cloud
from barycenter_jax.methods.quadratic import JITTER, Normals

# A matrix with more rows is halved, so that most of the work goes to matrix products.
_BLOCK = 48


def diagonal_of(frame: Annotated[Array, "n n lanes"]) -> Annotated[Array, "n lanes"]:
    if not xp.is_jax(frame):
        return frame.diagonal().T
    return xp.sum(xp.where(np.eye(len(frame), dtype=bool)[..., None], frame, 0), axis=1)


class Linear(NamedTuple):
    """What one round has measured. Residuals are in multiples of `unit`."""

    rows: Frame  # the steps as they were rounded and clipped; 0 where they failed
    gram: Frame  # the inner products of the changes that they made
    slopes: Vector  # those of the changes with the residuals
    axes: Vector  # for each coordinate, the length of the Jacobian's column
    # The length of the residuals' rounding errors; 0 if it was not seen.
    rounding: Scalar
    has_failed: Mask
    norm: Scalar  # the length of the residuals at the centre
    unit: Scalar
    residuals: int  # their number
    normals: Normals | None  # the gradients of the constraints

    @classmethod
    def of(cls, cloud: Cloud) -> Self:
        """From the centre, a point for each row, and a last one that is very near."""
        points = cloud.points()
        reduced = cloud.outcome.gram
        assert reduced is not None
        offsets = points[1:] - points[0]
        gram = reduced.products
        has_failed = ~xp.isfinite(diagonal_of(gram)[1:])
        gram = lanes.materialize(xp.finite_or_zero(gram))
        inner, inverse = gram[1:-1, 1:-1], _inverse(offsets[:-1])
        # What the rows do not explain of the last point's change is rounding.
        shares = lanes.weighted_sum(offsets[-1], inverse)
        rest = gram[-1, 1:-1] - lanes.weighted_sum(shares, inner)
        error = gram[-1, -1] - xp.sum(shares * (gram[-1, 1:-1] + rest), axis=0)
        if reduced.count > 2 * len(inner):
            # Rounding is in all residuals. What lies along the rows is more likely a cusp.
            squares = diagonal_of(inner)
            error = error - xp.sum(
                xp.where(squares > 0, rest * (rest / squares), 0), axis=0
            )
        normals = cloud.outcome.constraints
        if normals is not None:
            changes = xp.finite_or_zero(normals[1:-1] - normals[0])
            normals = lanes.matmul(inverse, changes).swapaxes(0, 1)
        largest = xp.abs(inverse).max(axis=1) + np.finfo(inner.dtype).tiny
        inverse = inverse / largest[:, None]
        squares = lanes.total(lanes.matmul(inverse, inner) * inverse, axis=1)
        return cls(
            xp.where(has_failed[:-1, None], 0, offsets[:-1]),
            inner,
            gram[0, 1:-1],
            largest * xp.sqrt(xp.maximum(squares, 0)),
            xp.where(has_failed.any(axis=0), 0, xp.sqrt(xp.maximum(error, 0) / 2)),
            has_failed[:-1],
            xp.sqrt(reduced.value) / reduced.unit,
            reduced.unit,
            reduced.count,
            normals,
        )


def _inverse(frame: Frame) -> Frame:
    """The inverse of a lower triangular frame. A coordinate without a step gets zeros."""
    if len(frame) > _BLOCK:
        half = len(frame) // 2
        first, last = _inverse(frame[:half, :half]), _inverse(frame[half:, half:])
        corner = -lanes.matmul(last, lanes.matmul(frame[half:, :half], first))
        rows = [first, xp.zeros_like(corner.swapaxes(0, 1))], [corner, last]
        return xp.concatenate([xp.concatenate(row, axis=1) for row in rows])
    index, own = xp.arange(len(frame), frame)[:, None], diagonal_of(frame)
    scales = xp.where(own != 0, 1 / own, 0)
    below = xp.where(index[:, None] > index, scales[:, None] * frame, 0)

    def substitute(k: Array, inverse: Frame) -> Frame:
        return inverse - below[:, k, None] * inverse[k]

    first = xp.eye(len(frame), frame)[..., None] * scales
    return lanes.short_loop(len(frame) - 1, substitute, first)


class Conjugate(NamedTuple):
    """Rows whose changes of the residuals are orthogonal, as Cholesky's method makes them."""

    rows: Frame  # not rescaled, so each keeps the step of its own coordinate
    squares: Vector  # of those changes
    slopes: Vector
    floors: Vector  # A square below its floor could not be measured.

    @classmethod
    def of(
        cls, found: Linear, prior: Frame, held: Mask, floors: Vector
    ) -> tuple[Self, Self]:
        """The rows for a curiosity whose precision is `prior`; and those without it.

        The latter leave out the coordinates that are `held`, and squares under their `floors`.
        """
        d, count = found.slopes.shape
        least = JITTER * np.finfo(floors.dtype).eps * diagonal_of(found.gram)
        damped = found.gram + prior + xp.eye(d, prior)[..., None] * least
        floors = xp.maximum(least, floors)
        cases = [(damped, least / 2, xp.zeros_like(held)), (found.gram, floors, held)]

        def solve(gram: Frame, floors: Vector, held: Mask, copies: int = 1) -> Any:
            rest = xp.concatenate([found.rows, found.slopes[:, None]], axis=1)
            table = xp.concatenate([gram, xp.tile(rest, copies)], axis=1)
            table = _eliminated(table, 0, xp.where(held, np.inf, floors), held)
            return cls(table[:, d:-1], diagonal_of(table[:, :d]), table[:, -1], floors)

        if d > _BLOCK:
            return solve(*cases[0]), solve(*cases[1])
        # Few rows take longer to compile than to run, so both stand side by side in lanes.
        gram, floors, held = (xp.concatenate(x, -1) for x in zip(*cases, strict=True))
        both = solve(gram, floors, held, 2)
        return (
            jax.tree.map(lambda x: x[..., :count], both),
            jax.tree.map(lambda x: x[..., count:], both),
        )

    @property
    def is_clear(self) -> Mask:
        return self.squares > self.floors

    @property
    def lengths(self) -> Vector:
        """The multiple of each row that changes the residuals by 1; 0 if it is not clear."""
        return xp.where(self.is_clear, xp.rsqrt(self.squares), 0)


def _eliminated(table: Array, first: int, limits: Vector, held: Mask) -> Array:
    """Those rows of a symmetric matrix, from number `first` on, after Gauss's elimination.

    A row whose pivot is over its limit is taken out of later ones, and out of `held` ones.
    """
    own, half = slice(first, first + len(table)), len(table) // 2
    if len(table) <= _BLOCK:
        index, limits = xp.arange(len(table), limits)[:, None], limits[own]

        def eliminate(k: Array, table: Array) -> Array:
            row, entries = table[k], table[k, own]
            is_due = (entries[k] > limits[k]) & ((index > k) | held[own])
            factors = xp.where(is_due, entries / entries[k], 0)
            return table - lanes.materialize_on_cpu(factors)[:, None] * row

        return lanes.short_loop(len(table), eliminate, table)

    def factors(done: Array, pivots: slice, others: slice) -> Array:
        squares = diagonal_of(done[:, pivots])
        ratios = done[:, others].swapaxes(0, 1) / squares
        return xp.where(squares > limits[pivots], ratios, 0)

    upper, lower = slice(first, first + half), slice(first + half, own.stop)
    top = _eliminated(table[:half], first, limits, held)
    bottom = table[half:] - lanes.matmul(factors(top, upper, lower), top)
    bottom = _eliminated(bottom, first + half, limits, held)

    def without_bottom(top: Array) -> Array:
        due = xp.where(held[upper, None], factors(bottom, lower, upper), 0)
        return top - lanes.matmul(due, bottom)

    top = lanes.if_any(held[upper].any(axis=0), without_bottom, top)
    return xp.concatenate([top, bottom])
