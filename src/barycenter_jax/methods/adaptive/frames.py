"""Changes to a frame that make its rows conjugate and of unit curvature.

A frame is a factor F of the inverse Hessian, H^-1 = F'F. Its rows are
directions in x, with their lengths.
"""

from typing import Annotated

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.types import Array, Frame, Integer, Mask, Scalar, Vector


def bfgs_update(step: Vector, change: Vector, noise: Scalar) -> Vector:
    """The BFGS update in product form (Brodlie, Gourlay and Greenstadt, 1973).

    A `step` in the frame has changed the slopes by `change`, give or take `noise`. The new
    frame is the old one plus the outer product of the result and the step in x.
    """
    square, bend = xp.sum(step**2, axis=0), xp.sum(step * change, axis=0)
    pull = step * xp.rsqrt(square) * xp.rsqrt(bend) - change / bend
    return xp.where(bend > noise * xp.sqrt(square), pull, 0)


def rotate_pairs(
    rows: Annotated[Array, "d columns lanes"], turn: Integer, held: Mask
) -> Array:
    """Replaces pairs of rows by their sum and difference, but for those that are `held`.

    Any two pair up once in d values of `turn`. If two directions have one curvature, their
    sum and difference are conjugate. So rotating and rescaling in turn is Jacobi's eigenvalue
    method, on second differences alone.
    """

    def mixed(
        rows: Annotated[Array, "d columns lanes"], turn: Integer, held: Mask
    ) -> Array:
        index = xp.arange(len(rows), rows)[:, None]
        partner = (turn - index) % len(rows)
        paired = (partner != index) & ~held & ~lanes.pick(held, partner)
        signs = xp.where(index < partner, 1, -1).astype(rows.dtype)[:, None]
        sums = (lanes.pick(rows, partner) + signs * rows) * 0.5**0.5
        return xp.where(paired[:, None], sums, rows)

    return lanes.where_due(~held.all(axis=0), mixed, rows, turn, held)


def pin_to_axes(frame: Frame, held: Mask, due: Mask) -> Frame:
    """Gives each coordinate that is `due` an axis as its row, and takes it out of the others.

    A reflection does that without changing what the other rows know. `held` marks the
    coordinates that have such a row already.
    """
    index = xp.arange(len(frame), frame)[:, None]

    def pin(axis: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (frame, held, due), own = carry, index == axis
        column = xp.where(held, 0, frame[:, axis])
        size = xp.norm(column)
        mirror = column / size + own * xp.where(
            column[axis] < 0, -1, xp.ones_like(size)
        )
        mirror = mirror / xp.sqrt(xp.sum(mirror**2, axis=0) / 2)
        new = frame - mirror[:, None] * lanes.weighted_sum(mirror, frame)[None]
        new = xp.where(own[:, None] | own[None], (own[:, None] & own[None]) * size, new)
        acts = due[axis] & (size > 0)
        return xp.where(acts, new, frame), held | own & acts, due

    def pin_all(frame: Frame, held: Mask, due: Mask) -> Frame:
        return xp.fori_loop(len(frame), pin, (frame, held, due))[0]

    is_due = due.any(axis=0)
    return lanes.if_any(
        is_due, lambda frame: lanes.where_due(is_due, pin_all, frame, held, due), frame
    )
