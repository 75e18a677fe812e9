"""An array plus a perturbation that is held as factors."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, replace, static

Operand = tuple[jax.Array, Sequence[int]]  # an array, and a label for each of its axes
RANK = 0  # the label of the factors' first axis


def contract(
    operands: Sequence[Operand], labels: Sequence[int], precision: Any
) -> jax.Array:
    """An `einsum` in which axes of length 1 broadcast, and stay 1 if no operand has more."""
    arguments: list[Any] = []
    for array, own in operands:
        long = [label for label, n in zip(own, array.shape, strict=True) if n != 1]
        arguments += [jnp.squeeze(array), long]
    present = {label for own in arguments[1::2] for label in own}
    result = jnp.einsum(
        *arguments, [label for label in labels if label in present], precision=precision
    )
    absent = [axis for axis, label in enumerate(labels) if label not in present]
    return jnp.expand_dims(result, absent)


@pytree
class Factored:
    """base + the sum over axis 0 of the product of the factors.

    After that axis a factor is shaped like `base`, with 1 where it does not vary.
    """

    base: jax.Array
    factors: tuple[jax.Array, ...]
    leaf: int = static()  # the number of the parameter that it came from

    @property
    def is_compact(self) -> bool:
        """Whether forming it would take more numbers than its drawn factors do."""
        return all(math.prod(f.shape[1:]) < self.base.size for f in self.factors[:2])

    def labelled(self, labels: Sequence[int]) -> list[Operand]:
        return [(factor, [RANK, *labels]) for factor in self.factors]

    def mapped(self, base: jax.Array, change: Callable[[jax.Array], jax.Array]) -> Self:
        """With a new base, and that change to each term of each factor."""
        return replace(
            self, base=base, factors=tuple(map(jax.vmap(change), self.factors))
        )

    def formed(self) -> jax.Array:
        """The plain array, with its perturbation multiplied out."""
        labels = range(1, self.base.ndim + 1)
        return added(
            self.base,
            lambda this: contract(this.labelled(labels), labels, "highest"),
            self,
        )


def base_of(x: Any) -> jax.Array:
    return x.base if isinstance(x, Factored) else x


def added(
    plain: jax.Array, correction: Callable[..., jax.Array], *inputs: Any
) -> jax.Array:
    """plain + correction(*inputs), in the type of `plain` and on its devices."""

    def total(plain: jax.Array, *inputs: Any) -> jax.Array:
        return (plain + correction(*inputs)).astype(plain.dtype)

    return placed_like(plain, total)(plain, *inputs)


def placed_like(
    model: jax.Array, function: Callable[..., jax.Array]
) -> Callable[..., Any]:
    """Where types say how arrays are sharded, gives the result the sharding of `model`."""
    sharding = jax.typeof(model).sharding
    if not sharding.mesh.explicit_axes:
        return function
    axes = sharding.mesh.explicit_axes
    return functools.partial(
        jax.sharding.auto_axes(function, axes=axes), out_sharding=sharding
    )
