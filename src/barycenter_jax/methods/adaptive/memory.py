"""What limited-memory BFGS remembers of the curvature, and the units in which it does so."""

from typing import Annotated, Any, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array, Integer, Mask, Scalar, Vector

# The memory has up to so many pairs, and fewer if they would have over so many numbers.
_FEWEST_PAIRS, _MOST_PAIRS, _NUMBERS = 10, 128, 2**18
# If this share of the axes' lengths is within the first factor of the usual one, those within
# the second share a unit. Such differences say more of the start than of the minimum.
_MOST, _ALIKE, _NEAR = 0.8, 4, 30


@pytree
class Memory:
    """An inverse Hessian: a diagonal, and the latest moves with their changes of the slopes."""

    diagonal: Vector = saved("diagonal")
    moves: Annotated[Array, "pairs d lanes"] = saved("moves")  # newest first
    changes: Annotated[Array, "pairs d lanes"] = saved("changes")
    count: Integer = saved("count")
    # The least curvature along any move, over that of the diagonal.
    weakest: Scalar = saved("weakest")

    @classmethod
    def empty(cls, x: Vector) -> Self:
        pairs = min(max(_NUMBERS // len(x), _FEWEST_PAIRS), _MOST_PAIRS)
        none, one = xp.broadcast_to(0 * x, (pairs, *x.shape)), xp.ones_like(x)
        return cls(one, none, none, xp.zeros_like(x[0], np.int32), one[0])

    def with_pair(self, move: Vector, change: Vector) -> Self:
        """The memory with one more pair. The diagonal learns as in Gilbert and Lemaréchal."""
        size = xp.sqrt(xp.sum(move * change, axis=0))
        move, change = move / size, change / size
        curvatures = xp.sum(self.diagonal * change**2, axis=0) / self.diagonal
        along = xp.sum(curvatures * move**2, axis=0)
        kept = xp.maximum(1 - curvatures * move**2 / along, np.finfo(size.dtype).eps)
        diagonal = 1 / (kept * curvatures + change**2)
        return type(self)(
            diagonal / xp.sum(diagonal * change**2, axis=0),
            xp.concatenate([move[None], self.moves[:-1]]),
            xp.concatenate([change[None], self.changes[:-1]]),
            xp.minimum(self.count + 1, len(self.moves)),
            xp.minimum(self.weakest, 1 / along),
        )

    def near(self, measured: Vector) -> Self:
        """The memory with its diagonal near a multiple of the `measured` one."""
        ratios = self.diagonal / measured
        usual = _median(ratios)
        ratios = xp.clip(ratios, usual / _ALIKE**2, usual * _ALIKE**2)
        return replace(self, diagonal=ratios * measured)

    def times(self, slopes: Vector, is_free: Mask) -> Vector:
        """Its product with the slopes, among the free coordinates: the two-loop recursion."""
        moves, changes = self.moves * is_free, self.changes * is_free
        bends, index = xp.sum(moves * changes, axis=1), xp.arange(len(moves), slopes)
        weights = xp.where((bends > 0) & (index[:, None] < self.count), 1 / bends, 0)

        def back(carry: Any) -> Any:
            k, vector, shares = carry
            share = weights[k] * xp.sum(moves[k] * vector, axis=0)
            shares = xp.where(index[:, None] == k, share, shares)
            return k + 1, vector - share * changes[k], shares

        def forth(carry: Any) -> Any:
            k, vector = carry[0] - 1, carry[1]
            share = weights[k] * xp.sum(changes[k] * vector, axis=0)
            return k, vector + (shares[k] - share) * moves[k]

        count = self.count.max()
        first = 0 * count, slopes * is_free, 0 * weights
        _, vector, shares = xp.while_loop(lambda c: c[0] < count, back, first)
        last = count, self.diagonal * vector
        return xp.while_loop(lambda c: c[0] > 0, forth, last)[1]


def _median(sizes: Vector) -> Scalar:
    """That of the positive ones."""
    ordered = xp.sort(xp.where(sizes > 0, sizes, np.inf), axis=0)
    return lanes.pick(ordered, xp.count(sizes > 0) // 2)


def units_of(lengths: Vector) -> Vector:
    """The lengths, but one for all that are alike, if most are."""
    usual, count = _median(lengths), xp.count(lengths > 0).astype(lengths.dtype)
    factors = xp.maximum(lengths / usual, usual / lengths)
    are_most = xp.count(factors < _ALIKE) >= _MOST * count
    return xp.where(are_most & (factors < _NEAR), usual, lengths)
