"""The tuned layout: searches side by side on the last axis of every array.

A vector is (d, lanes), a number is (lanes,), and anything shared by all searches
has one lane, so ordinary broadcasting does the batching and every loop runs along
contiguous memory. A single search is the case of one lane.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from barycenter_jax.base import sizes
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import select

T = TypeVar("T")

# Longer sums are left to the compiler's own matrix kernels.
_LONGEST_UNROLLED = 24
# Longer rows are summed several times faster by those kernels too.
_LONGEST_FUSED = 200


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """Lanes rely on NumPy's promotion rules, which a user may have made errors.

    They also use NaN and inf for what is missing, which JAX's debugging takes for faults.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def add_lane(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.asarray(x)[..., None], tree)


def drop_lane(tree: T) -> T:
    return jax.tree.map(lambda x: x[..., 0], tree)


def each(function: Callable[..., T], *arguments: Any) -> T:
    """Applies a function of one search to every lane."""
    axes = jax.tree.map(lambda x: None if x.shape[-1] == 1 else -1, arguments)
    inputs = jax.tree.map(lambda x: x[..., 0] if x.shape[-1] == 1 else x, arguments)
    if not jax.tree.leaves(axes):
        return add_lane(function(*inputs))
    return jax.vmap(function, in_axes=axes, out_axes=-1)(*inputs)


def materialize(x: jax.Array) -> jax.Array:
    """Returns `x`, computed once and stored.

    XLA repeats cheap arithmetic inside every operation that reads its result, which
    here would repeat the sampler and the objective many times a step. It does not
    repeat a division. (`lax.optimization_barrier` does not stop this in jax 0.10.)
    """
    return x / jnp.where(x == x, jnp.ones_like(x), 2)


def stored(tree: T) -> T:
    """`materialize` for a tree of floats, flags and small counts."""

    def one(x: jax.Array) -> jax.Array:
        is_float = jnp.issubdtype(x.dtype, jnp.floating)
        return materialize(x if is_float else x.astype(jnp.float32)).astype(x.dtype)

    return jax.tree.map(one, tree)


def shared(tree: T) -> T:
    """`stored` for what many kernels read, where that costs less than one more kernel."""
    return stored(tree) if sizes.is_cpu() else tree


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """The product of (i, k, lanes) and (k, j, lanes), in full precision."""
    inner, lanes = b.shape[0], max(a.shape[-1], b.shape[-1])
    if lanes == 1 or inner > _LONGEST_UNROLLED:
        return each(functools.partial(jnp.matmul, precision="highest"), a, b)
    a, b = materialize(a), materialize(b)
    terms = (a[:, k, None] * b[k] for k in range(inner))
    return materialize(functools.reduce(operator.add, terms))


def small_product(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix @ vector` for one search, in a form that fuses once `each` maps it."""
    if len(vector) > _LONGEST_UNROLLED:
        return jnp.matmul(matrix, vector, precision="highest")
    return functools.reduce(operator.add, map(operator.mul, matrix.T, vector))


def total(x: jax.Array, axis: int = 0) -> jax.Array:
    """A sum of floats. On a CPU, XLA's own must have all of its terms stored first."""
    if x.shape[-1] < sizes.of().lanes_to_unroll or x.shape[axis] > _LONGEST_UNROLLED:
        return jnp.sum(x, axis)
    return materialize(functools.reduce(jax.lax.add, jnp.unstack(x, axis=axis)))


def weighted(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """The sum of (n, d, lanes) rows by (n, lanes) weights."""
    if rows.shape[-1] == 1 and rows.shape[1] > _LONGEST_FUSED:
        return matmul(weights[None], rows)[0]
    return total(weights[:, None] * rows)


def if_any(due: jax.Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` in the lanes that are due. It is skipped if none is."""

    def changed(state: T) -> T:
        return change(state) if due.size == 1 else select(due, change(state), state)

    return jax.lax.cond(
        due.any(), changed, lambda same: same, varying_like(state, state, due)
    )


def rarely(due: jax.Array, change: Callable[[T], T], state: T) -> T:
    """As `if_any` for a small change, which costs an accelerator less than a branch does."""
    return (
        if_any(due, change, state)
        if sizes.of().block == 1
        else select(due, change(state), state)
    )


def short_loop(turns: int, turn: Callable[[Any, T], T], state: T) -> T:
    """A counted loop of small operations, which an accelerator takes as one kernel."""
    return jax.lax.fori_loop(
        0, turns, turn, state, unroll=min(sizes.of().inner_unroll, max(turns, 1))
    )
