"""Operations that move, pick or scale entries, and so act on each factor alone.

A rule gets the result for the base, the operation's inputs and its parameters. It returns
None if the perturbation cannot stay factored.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from barycenter_jax.base.pytrees import replace

from .factored import Factored

Shape = Sequence[int]
# A cast to fewer is a quantizer, which the perturbation must go through.
_FEWEST_BITS = 16


def _same(plain: jax.Array, x: Factored, **_: Any) -> Factored:
    return replace(x, base=plain)


def _reshard(plain: jax.Array, x: Factored, **_: Any) -> Factored:
    """The factors stay whole on each device, but the mesh in their types must follow."""
    whole = jax.typeof(plain).sharding.update(spec=jax.P())
    return x.mapped(plain, lambda f: jax.sharding.reshard(f, whole))


def _cast(plain: jax.Array, x: Factored, **_: Any) -> Factored | None:
    is_float = jnp.issubdtype(plain.dtype, jnp.floating)
    return (
        _same(plain, x)
        if is_float and jnp.finfo(plain.dtype).bits >= _FEWEST_BITS
        else None
    )


def _scaled(plain: jax.Array, x: Factored, by: Any) -> Factored:
    """`by` joins a factor that it does not enlarge, or else becomes one."""
    by = jnp.asarray(by, x.factors[0].dtype)
    by = by.reshape((1,) * (plain.ndim + 1 - by.ndim) + by.shape)
    factors = list(x.factors)
    for index, factor in enumerate(factors):
        if jnp.broadcast_shapes(factor.shape, by.shape) == factor.shape:
            factors[index] = factor * by
            break
    else:
        factors.append(by)
    return Factored(plain, tuple(factors), x.leaf)


def scaled(x: Factored, by: Any) -> Factored:
    """With its perturbation times `by`."""
    return _scaled(x.base, x, by)


def _is_plain_scale(plain: jax.Array, x: Any, by: Any) -> bool:
    is_one = isinstance(x, Factored) and not isinstance(by, Factored)
    return is_one and x.base.ndim == plain.ndim and jnp.size(by) < plain.size


def _mul(plain: jax.Array, a: Any, b: Any, **_: Any) -> Factored | None:
    x, by = (a, b) if isinstance(a, Factored) else (b, a)
    return _scaled(plain, x, by) if _is_plain_scale(plain, x, by) else None


def _div(plain: jax.Array, x: Any, by: Any, **_: Any) -> Factored | None:
    return (
        _scaled(plain, x, 1 / jnp.asarray(by))
        if _is_plain_scale(plain, x, by)
        else None
    )


def _transpose(plain: jax.Array, x: Factored, permutation: Shape) -> Factored:
    return x.mapped(plain, lambda f: lax.transpose(f, permutation))


def _rev(plain: jax.Array, x: Factored, dimensions: Shape) -> Factored:
    return x.mapped(plain, lambda f: lax.rev(f, dimensions))


def _squeeze(plain: jax.Array, x: Factored, dimensions: Shape) -> Factored:
    return x.mapped(plain, lambda f: lax.squeeze(f, dimensions))


def _broadcast(
    plain: jax.Array, x: Factored, broadcast_dimensions: Shape, **_: Any
) -> Factored | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    new = [axis for axis in range(plain.ndim) if axis not in broadcast_dimensions]
    return x.mapped(plain, lambda f: jnp.expand_dims(f, new))


def _groups(old: Shape, new: Shape) -> Iterator[tuple[slice, slice]]:
    """The runs of axes that a reshape turns into one another."""

    def ends(shape: Shape) -> dict[int, int]:
        return {math.prod(shape[:end]): end for end in range(1, len(shape) + 1)}

    before, after = ends(old), ends(new)
    shared = [(0, 0), *((before[n], after[n]) for n in before if n in after)]
    for (a, b), (c, d) in itertools.pairwise(shared):
        yield slice(a, c), slice(b, d)


def _reshape(
    plain: jax.Array, x: Factored, dimensions: Any, **_: Any
) -> Factored | None:
    if dimensions is not None or not plain.ndim:
        return None

    def reshaped(factor: jax.Array) -> jax.Array:
        old, new = list(factor.shape), [1] * plain.ndim
        for before, after in _groups(x.base.shape, plain.shape):
            if math.prod(factor.shape[before]) > 1:
                old[before], new[after] = x.base.shape[before], plain.shape[after]
        return jnp.broadcast_to(factor, old).reshape(new)

    result = x.mapped(plain, reshaped)
    return result if result.is_compact else None


def _slice(
    plain: jax.Array,
    x: Factored,
    start_indices: Shape,
    limit_indices: Shape,
    strides: Any,
) -> Factored:
    cuts = list(map(slice, start_indices, limit_indices, strides or [1] * plain.ndim))

    def sliced(factor: jax.Array) -> jax.Array:
        pairs = zip(cuts, factor.shape, strict=True)
        return factor[tuple(cut if n > 1 else slice(None) for cut, n in pairs)]

    return x.mapped(plain, sliced)


def _dynamic_slice(plain: jax.Array, x: Factored, *starts: Any, **_: Any) -> Factored:
    def sliced(factor: jax.Array) -> jax.Array:
        sizes = list(map(min, factor.shape, plain.shape))
        return lax.dynamic_slice(factor, starts, sizes, allow_negative_indices=False)

    return x.mapped(plain, sliced)


def _split(
    parts: list[jax.Array], x: Factored, sizes: Shape, axis: int
) -> list[Factored]:
    def part(plain: jax.Array, end: int) -> Factored:
        cut = (slice(None),) * axis + (slice(end - plain.shape[axis], end),)
        return x.mapped(plain, lambda f: f[cut] if f.shape[axis] > 1 else f)

    return list(map(part, parts, itertools.accumulate(map(int, sizes))))


def _unstack(parts: list[jax.Array], x: Factored, axis: int) -> list[Factored]:
    def part(index: int, plain: jax.Array) -> Factored:
        return x.mapped(
            plain,
            lambda f: lax.index_in_dim(f, index % f.shape[axis], axis, keepdims=False),
        )

    return list(itertools.starmap(part, enumerate(parts)))


def _gather(
    plain: jax.Array,
    x: Factored,
    indices: jax.Array,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: Any,
    **_: Any,
) -> Factored | jax.Array | None:
    numbers, shape = dimension_numbers, x.base.shape
    indexed = numbers.start_index_map
    if any(all(f.shape[1 + a] < shape[a] for f in x.factors) for a in indexed):
        return None  # No factor would notice an index that is out of range.

    def gathered(factor: jax.Array) -> jax.Array:
        lengths = enumerate(factor.shape)
        full = [
            shape[a] if a in numbers.operand_batching_dims else n for a, n in lengths
        ]
        varies = [factor.shape[axis] == shape[axis] for axis in indexed]
        own = jnp.where(jnp.array(varies, bool), indices, 0)
        if not any(varies) and not numbers.operand_batching_dims:
            own = jnp.zeros((1,) * (indices.ndim - 1) + (len(indexed),), indices.dtype)
        sizes = list(map(min, full, slice_sizes))
        factor = jnp.broadcast_to(factor, full)
        return lax.gather(factor, own, numbers, sizes, mode=mode, fill_value=0)

    if jax.typeof(indices).sharding.mesh.explicit_axes:
        indices = jax.sharding.reshard(
            indices, jax.typeof(indices).sharding.update(spec=jax.P())
        )
    result = x.mapped(plain, gathered)
    # Rows of an embedding are activations from here on.
    return result if sum(size > 1 for size in slice_sizes) > 1 else result.formed()


_PASSING = ("copy", "name", "pvary", "sharding_constraint", "stop_gradient")
RULES: dict[str, Callable[..., Any]] = dict.fromkeys(_PASSING, _same) | {
    "broadcast_in_dim": _broadcast,
    "convert_element_type": _cast,
    "div": _div,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "mul": _mul,
    "neg": lambda plain, x: _scaled(plain, x, -1),
    "reshape": _reshape,
    "reshard": _reshard,
    "rev": _rev,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "unstack": _unstack,
}
