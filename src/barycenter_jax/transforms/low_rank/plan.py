"""Which draws make which leaf's curiosity, and how weighted draws sum to a step."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import pieces, xp
from barycenter_jax.base.closures import Closure

from . import moves
from .factored import Factored, added, placed_like
from .interpreter import Interpreter


class Leaf(NamedTuple):
    """A parameter as a matrix: the axes before `cut` are its rows, and the rest columns."""

    shape: tuple[int, ...]
    cut: int  # 0: every entry has a draw of its own
    rank: int

    @classmethod
    def choices(cls, shape: tuple[int, ...], rank: int) -> list[Self]:
        """The cuts that spare draws, the thriftiest first; or else none."""
        cuts = (cls(shape, cut, rank) for cut in range(1, len(shape)))
        sparing = [leaf for leaf in cuts if leaf.draws < math.prod(shape)]
        return sorted(sparing, key=lambda leaf: leaf.draws) or [cls(shape, 0, rank)]

    @property
    def sides(self) -> tuple[int, int]:
        return math.prod(self.shape[: self.cut]), math.prod(self.shape[self.cut :])

    @property
    def draws(self) -> int:
        return self.rank * sum(self.sides) if self.cut else math.prod(self.shape)

    def factors(self, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(..., rank, rows) and (..., rank, columns), whose product has variance 1."""
        terms = normals.reshape(*normals.shape[:-1], self.rank, -1)
        left, right = jnp.split(terms, [self.sides[0]], axis=-1)
        return left * self.rank**-0.5, right

    def perturbed(
        self, number: int, x: jax.Array, normals: jax.Array, sigma: jax.Array
    ) -> Factored | jax.Array:
        """The parameter at one test point."""
        if not self.cut:
            return added(x, jnp.multiply, sigma, normals.reshape(self.shape))
        (left, right), ones = self.factors(normals), (1,) * len(self.shape)
        factors = (
            left.reshape(self.rank, *self.shape[: self.cut], *ones[self.cut :]),
            right.reshape(self.rank, *ones[: self.cut], *self.shape[self.cut :]),
        )
        return moves.scaled(Factored(x, factors, number), sigma)

    def total(self, x: jax.Array, normals: jax.Array, weights: jax.Array) -> jax.Array:
        """The weighted sum of (pairs, draws) at a sigma of 1, sharded as `x` is."""

        def total(normals: jax.Array, weights: jax.Array) -> jax.Array:
            if not self.cut:
                return xp.dot(weights, normals).reshape(self.shape)
            left, right = self.factors(normals)
            left = weights[:, None, None] * left
            product = jnp.einsum("pri,prj->ij", left, right, precision="highest")
            return product.reshape(self.shape)

        return placed_like(x, total)(normals, weights)


class Plan(NamedTuple):
    """How each parameter is perturbed."""

    leaves: list[Leaf]
    notes: Interpreter  # from a dry run

    @classmethod
    def of(cls, loss: Closure, free: list[Any], sigmas: list[Any], rank: int) -> Self:
        """A leaf of many axes gets the first cut at which the loss need not form it."""
        choices = [Leaf.choices(x.shape, rank) for x in free]
        # One that no cut serves comes back to its first.
        queues = [[*own, own[0]] if len(own) > 1 else own for own in choices]
        while True:
            plan = cls([queue[0] for queue in queues], Interpreter())
            normals = jax.ShapeDtypeStruct((plan.draws,), jnp.float32)
            jax.eval_shape(plan.value, loss, free, sigmas, normals)
            open_ = [queues[k] for k in plan.notes.formed if len(queues[k]) > 1]
            if not open_:
                return plan
            for queue in open_:
                del queue[0]

    @property
    def draws(self) -> int:
        return sum(leaf.draws for leaf in self.leaves)

    def dealt(self, normals: jax.Array) -> Iterator[tuple[Leaf, jax.Array]]:
        """Each leaf with its own part of the draws."""
        parts = pieces.split(normals, [leaf.draws for leaf in self.leaves])
        return zip(self.leaves, parts, strict=True)

    def value(
        self, loss: Closure, free: list[Any], sigmas: list[Any], normals: jax.Array
    ) -> jax.Array:
        """The loss at one test point. Negative sigmas give its mirror image."""
        point = [
            leaf.perturbed(k, free[k], own, sigmas[k])
            for k, (leaf, own) in enumerate(self.dealt(normals))
        ]
        (value,) = self.notes.run(loss.jaxpr, [*loss.captured, *point])
        return self.notes.form(value, "the result")
