"""Products with a factored array: the plain product, plus a small correction."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .factored import Factored, added, base_of, contract


def _labels(
    ndims: tuple[int, int], numbers: Any
) -> tuple[list[int], list[int], list[int]]:
    """A `dot_general` as an `einsum`: the labels of its left, its right and its result."""
    (left_summed, right_summed), (left_batch, right_batch) = numbers
    left = list(range(1, 1 + ndims[0]))
    right = list(range(1 + ndims[0], 1 + sum(ndims)))
    for a, b in zip(
        (*left_summed, *left_batch), (*right_summed, *right_batch), strict=True
    ):
        right[b] = left[a]
    free = [label for label in left + right if (label in left) != (label in right)]
    return left, right, [left[axis] for axis in left_batch] + free


def _dot(
    plain: jax.Array, a: Any, b: Any, dimension_numbers: Any, precision: Any, **_: Any
) -> jax.Array:
    """Just one side is factored."""
    left, right, result = _labels((base_of(a).ndim, base_of(b).ndim), dimension_numbers)
    x, outer, w, inner = a, left, b, right
    if isinstance(a, Factored):
        x, outer, w, inner = b, right, a, left

    def correction(x: jax.Array, w: Factored) -> jax.Array:
        return contract([(x, outer), *w.labelled(inner)], result, precision)

    return added(plain, correction, x, w)


def _parted(kernel: Factored, axis: int) -> tuple[jax.Array, jax.Array] | None:
    """The perturbation as gains, (rank, channels), times filters that are 1 on that axis."""
    gains = [f for f in kernel.factors if f.shape[1 + axis] > 1]
    if any(math.prod(gain.shape[1:]) > gain.shape[1 + axis] for gain in gains):
        return None
    rank, shape = len(kernel.factors[0]), list(kernel.base.shape)
    ones = jnp.ones((rank, shape[axis]), kernel.factors[0].dtype)
    shape[axis] = 1
    filters = math.prod(f for f in kernel.factors if f.shape[1 + axis] == 1)
    gain = math.prod((f.reshape(len(f), -1) for f in gains), start=ones)
    return gain, jnp.broadcast_to(filters, (rank, *shape))


def _convolution(
    plain: jax.Array,
    x: Any,
    kernel: Any,
    dimension_numbers: lax.ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    **parameters: Any,
) -> jax.Array | None:
    """The correction goes through `rank` channels, before its filters or after them."""
    if isinstance(x, Factored) or batch_group_count > 1:
        return None
    (_, source, *_), (outputs, inputs, *_), (_, result, *_) = dimension_numbers
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation", "precision"
    geometry, groups = {name: parameters[name] for name in names}, feature_group_count
    einsum = functools.partial(jnp.einsum, precision=parameters["precision"])

    def convolved(x: jax.Array, filters: jax.Array, axis: int) -> jax.Array:
        return lax.conv_general_dilated(
            x.astype(filters.dtype),
            jnp.concatenate(list(filters) * groups, axis),
            dimension_numbers=dimension_numbers,
            feature_group_count=groups,
            **geometry,
        )

    def filters_first(x: jax.Array, gain: jax.Array, filters: jax.Array) -> jax.Array:
        thin = jnp.moveaxis(convolved(x, filters, outputs), result, -1)
        places, rank = thin.shape[:-1], len(gain)
        thin, gain = thin.reshape(*places, groups, rank), gain.reshape(rank, groups, -1)
        wide = einsum("...gr,rgc->...gc", thin, gain).reshape(*places, -1)
        return jnp.moveaxis(wide, -1, result)

    def gains_first(x: jax.Array, gain: jax.Array, filters: jax.Array) -> jax.Array:
        thin = jnp.moveaxis(
            einsum("...c,rc->...r", jnp.moveaxis(x, source, -1), gain), -1, source
        )
        return convolved(thin, filters, inputs)

    if parts := _parted(kernel, outputs):
        return added(plain, filters_first, x, *parts)
    if groups == 1 and (parts := _parted(kernel, inputs)):
        return added(plain, gains_first, x, *parts)
    return None


RULES: dict[str, Callable[..., Any]] = {
    "conv_general_dilated": _convolution,
    "dot_general": _dot,
}
