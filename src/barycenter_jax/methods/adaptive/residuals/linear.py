"""Residuals as a linear function of x, known by the inner products of their differences.

A frame here is lower triangular: row k moves coordinate k, and those before it. Its rows are
kept conjugate, so that float32 can carry the inner products of correlated parameters.
"""

from typing import Annotated, NamedTuple, Self

import jax
import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import Array, Frame, Mask, Scalar, Vector
from barycenter_jax.methods.cloud import Cloud
from barycenter_jax.methods.quadratic import JITTER, Normals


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
        Both are found in one loop, side by side in lanes.
        """
        d, count = found.slopes.shape
        least = JITTER * np.finfo(floors.dtype).eps * diagonal_of(found.gram)
        damped = found.gram + prior + xp.eye(d, prior)[..., None] * least
        tables = [
            xp.concatenate([gram, found.rows, found.slopes[:, None]], axis=1)
            for gram in (damped, found.gram)
        ]
        floors = xp.concatenate([least / 2, xp.maximum(least, floors)], axis=-1)
        held = xp.concatenate([xp.zeros_like(held), held], axis=-1)
        limits, index = xp.where(held, np.inf, floors), xp.arange(d, floors)[:, None]

        def eliminate(k: Array, table: Array) -> Array:
            row = table[k]
            is_due = (row[k] > limits[k]) & ((index > k) | held)
            factors = lanes.materialize_on_cpu(xp.where(is_due, row[:d] / row[k], 0))
            return table - factors[:, None] * row

        table = lanes.short_loop(d, eliminate, xp.concatenate(tables, axis=-1))
        both = cls(table[:, d:-1], diagonal_of(table[:, :d]), table[:, -1], floors)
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
