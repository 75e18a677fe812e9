"""The tuned layout: searches side by side on the last axis of every array.

A vector is (d, lanes), a number is (lanes,), and anything shared by all searches
has one lane, so ordinary broadcasting does the batching and every loop runs along
contiguous memory. A single search is the case of one lane.

All of this runs on NumPy too, where the hints to XLA do nothing and a branch is an `if`.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import sizes, xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.types import Array, Flag, Points, Values, Vector

T = TypeVar("T")

# Longer sums are left to the library's own matrix kernels.
_LONGEST_UNROLLED = 24
# Longer rows are summed several times faster by those kernels too.
_LONGEST_FUSED = 200
# A loop adds so many terms in each turn, and at most so many in all, as its rounding grows.
_TERMS_A_TURN, _LONGEST_LOOP = 4, 1024


def add_lane(tree: T) -> T:
    """The tree of one search, with a last axis of length 1 on each leaf."""
    return jax.tree.map(lambda x: xp.asarray(x)[..., None], tree)


def drop_lane(tree: T) -> T:
    """The reverse of `add_lane`."""
    return jax.tree.map(lambda x: x[..., 0], tree)


def each(function: Callable[..., T], *arguments: Any) -> T:
    """`vmap` over the lanes, for a function of one search. On NumPy it is a Python loop."""
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    count = max(x.shape[-1] for x in leaves)

    def in_lane(lane: int) -> T:
        return function(
            *structure.unflatten(x[..., lane % x.shape[-1]] for x in leaves)
        )

    if count == 1:
        return add_lane(in_lane(0))
    if not xp.is_jax(*leaves):
        return jax.tree.map(lambda *x: np.stack(x, -1), *map(in_lane, range(count)))
    axes = jax.tree.map(lambda x: None if x.shape[-1] == 1 else -1, arguments)
    inputs = jax.tree.map(lambda x: x[..., 0] if x.shape[-1] == 1 else x, arguments)
    return jax.vmap(function, in_axes=axes, out_axes=-1)(*inputs)


def stacked(function: Callable[[Array], T], matrices: Array) -> T:
    """Applies a function that takes a stack of matrices, such as `inv`, to each lane's."""
    found = function(matrices.transpose(2, 0, 1))
    return jax.tree.map(lambda x: x.transpose(*range(1, x.ndim), 0), found)


def inverse_of_positive(matrix: Array) -> Array:
    """The inverse of each lane's positive definite matrix. LAPACK takes lanes one by one."""
    if not xp.is_jax(matrix) or len(matrix) > 2 * _LONGEST_UNROLLED:
        return stacked(xp.inv, matrix)

    def sweep(k: Array, matrix: Array) -> Array:
        """Gauss-Jordan elimination in place, in the form that keeps the symmetry."""
        is_own = (jnp.arange(len(matrix)) == k)[:, None]
        row, pivot = jnp.where(is_own, -1, matrix[k]), matrix[k, k]
        rest = jnp.where(is_own[:, None] | is_own, 0, matrix)
        return rest - materialize(row)[:, None] * (row / pivot)

    return -short_loop(len(matrix), sweep, matrix)


def select(condition: Array, yes: T, no: T) -> T:
    """The leaves of one tree where the condition holds, and of the other elsewhere."""
    if not xp.is_jax(condition) and np.count_nonzero(condition) in (0, condition.size):
        return yes if condition.item(0) else no
    return jax.tree.map(
        lambda a, b: a if a is b else xp.where(condition, a, b), yes, no
    )


def where_rows(flags: Values, yes: Array, no: Any) -> Array:
    """`where` with a flag for each test point, on `Values` or on `Points`."""
    return xp.where(flags if yes.ndim == flags.ndim else flags[:, None], yes, no)


def pick(rows: Array, index: Array) -> Array:
    """Each lane's own row of `rows`, (n, ..., lanes).

    `index` is (lanes,) for one row each, or (k, lanes) for k of them.
    """
    if index.shape[-1] == 1 and not xp.is_jax(rows, index):
        return rows[index[..., 0]]
    if rows.shape[-1] == index.shape[-1] and not xp.is_jax(rows, index):
        found = rows[index, ..., np.arange(index.shape[-1])]
        return np.ascontiguousarray(xp.moveaxis(found, index.ndim - 1, -1))
    between = (1,) * (rows.ndim - 2)
    found = xp.take_along_axis(rows, index.reshape(-1, *between, index.shape[-1]), 0)
    return found[0] if index.ndim == 1 else found


def materialize(tree: T) -> T:
    """Returns the arrays of a tree, each computed once and stored.

    XLA repeats cheap arithmetic inside every operation that reads its result, which
    here would repeat the sampler and the objective many times a step. It does not
    repeat a division. (`lax.optimization_barrier` does not stop this in jax 0.10.)
    Signed integers must be small enough for float32.
    """

    def divided_by_one(x: Array) -> Array:
        if not xp.is_jax(x):
            return x
        if x.dtype == np.uint32:
            return jax.lax.div(x, jax.lax.optimization_barrier(jnp.ones_like(x)))
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return divided_by_one(x.astype(jnp.float32)).astype(x.dtype)
        return x / jnp.where(x == x, jnp.ones_like(x), 2)

    if type(tree) is np.ndarray or not xp.holds_jax(tree):
        return tree
    return jax.tree.map(divided_by_one, tree)


def materialize_on_cpu(tree: T) -> T:
    """`materialize`, but not on an accelerator, where it would cost one more kernel."""
    return materialize(tree) if xp.holds_jax(tree) and sizes.is_cpu() else tree


def matmul(a: Array, b: Array) -> Array:
    """The product of (i, k, lanes) and (k, j, lanes), in full precision."""
    inner, lanes = b.shape[0], max(a.shape[-1], b.shape[-1])
    if lanes == 1:
        return xp.dot(a[..., 0], b[..., 0])[..., None]
    if not xp.is_jax(a, b):
        if inner <= _LONGEST_UNROLLED:
            return np.einsum("ikl,kjl->ijl", a, b)
        stacks = (np.ascontiguousarray(x.transpose(2, 0, 1)) for x in (a, b))
        return np.ascontiguousarray(xp.dot(*stacks).transpose(1, 2, 0))
    if inner > _LONGEST_UNROLLED:
        return each(xp.dot, a, b)
    a, b = materialize(a), materialize(b)
    terms = (a[:, k, None] * b[k] for k in range(inner))
    return materialize(functools.reduce(operator.add, terms))


def small_product(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` for one search, in a form that fuses once `each` maps it."""
    if len(vector) > _LONGEST_UNROLLED:
        return xp.dot(matrix, vector)
    return functools.reduce(operator.add, map(operator.mul, matrix.T, vector))


def total(x: Array, axis: int = 0) -> Array:
    """`sum` for floats, written so that XLA on a CPU need not store the terms first."""
    if not xp.is_jax(x):
        return np.add.reduce(x, axis)
    if x.shape[-1] < sizes.of().lanes_to_unroll or x.shape[axis] > _LONGEST_UNROLLED:
        return jnp.sum(x, axis)
    return materialize(functools.reduce(jax.lax.add, jnp.unstack(x, axis=axis)))


def greatest(x: Array) -> Array:
    """`max` along the first axis. XLA's own kernel is slow on a short one."""
    if not xp.is_jax(x) or len(x) > _LONGEST_UNROLLED:
        return x.max(axis=0)
    return materialize(functools.reduce(jax.lax.max, jnp.unstack(x)))


def sum_of_squares(rows: Array) -> Array:
    """That of each of some rows, (n, length, lanes)."""
    if _suits_a_loop(rows):
        return _summed_in_a_loop(lambda x: x * x, rows)
    return xp.sum(rows * rows, axis=1)


def gram(rows: Array) -> Array:
    """The inner products, (n, n, lanes), of some rows, (n, length, lanes)."""
    if len(rows) <= _LONGEST_UNROLLED and _suits_a_loop(rows):
        return _summed_in_a_loop(lambda x: x[:, None] * x[None], rows)
    return stacked(lambda a: xp.dot(a, a.swapaxes(1, 2)), rows)


def _summed_in_a_loop(term: Callable[[Array], Array], rows: Array) -> Array:
    """The sum of `term(column)` over the columns of those rows."""
    rows = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % _TERMS_A_TURN), (0, 0)))

    def turn(k: Array, so_far: Array) -> Array:
        columns = jax.lax.dynamic_slice_in_dim(
            rows, k * _TERMS_A_TURN, _TERMS_A_TURN, 1, allow_negative_indices=False
        )
        terms = (term(columns[:, j]) for j in range(_TERMS_A_TURN))
        return functools.reduce(operator.add, terms, so_far)

    zeros = jnp.zeros_like(term(rows[:, 0]))
    return jax.lax.fori_loop(0, rows.shape[1] // _TERMS_A_TURN, turn, zeros)


def _suits_a_loop(terms: Array) -> bool:
    """Whether a loop of vector additions beats XLA's kernels, which take lanes one by one."""
    length, lanes = terms.shape[-2:]
    is_short = xp.is_jax(terms) and length <= _LONGEST_LOOP
    return is_short and lanes >= sizes.of().lanes_to_loop


def weighted_sum(weights: Values, rows: Points) -> Vector:
    """The sum of the rows, each times its weight."""
    if rows.shape[-1] == 1 and rows.shape[1] > _LONGEST_FUSED:
        return matmul(weights[None], rows)[0]
    if not xp.is_jax(weights, rows):
        return np.einsum("nl,ndl->dl", weights, rows)
    return total(weights[:, None] * rows)


def if_any(due: Flag, change: Callable[[T], T], state: T) -> T:
    """`change(state)` in the lanes that are due. It is skipped if none is."""

    def changed(state: T) -> T:
        return change(state) if due.size == 1 else select(due, change(state), state)

    if not xp.is_jax(due):
        return changed(state) if np.count_nonzero(due) else state
    state = varying_like(state, state, due)
    return jax.lax.cond(
        due.any(), lambda old: varying_like(changed(old), old), lambda same: same, state
    )


def where_any(due: Flag, new: Callable[[], T], old: T) -> T:
    """`new()` in the lanes that are due. Only NumPy skips it if none is."""
    return select(due, new(), old) if xp.is_jax(due) or due.any() else old


def choose(index: Array, options: Sequence[Callable[[], T]]) -> T:
    """In each lane, the option at its `index`. Only NumPy skips those that no lane wants."""
    if not xp.is_jax(index) and (index == index[0]).all():
        return options[int(index[0])]()
    found = options[0]()
    for number, option in enumerate(options[1:], 1):
        found = where_any(index == number, option, found)
    return found


def where_due(due: Flag, change: Callable[..., T], state: T, *others: Any) -> T:
    """`change(state, *others)`, which must do nothing in the lanes that are not due.

    Compiled code runs it without a branch. NumPy gives it the lanes that are due alone.
    """
    if xp.is_jax(due) or (count := np.count_nonzero(due)) == due.size:
        return change(state, *others)
    if not count:
        return state

    def taken(x: np.ndarray) -> np.ndarray:
        return x if x.shape[-1] == 1 else x.compress(due, axis=-1)

    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(old, (*old.shape[:-1], len(due))).copy()
        whole[..., due] = new
        return whole

    return jax.tree.map(merged, state, change(*jax.tree.map(taken, (state, *others))))


def short_loop(turns: int, turn: Callable[[Any, T], T], state: T) -> T:
    """A counted loop of small operations, which an accelerator takes as one kernel."""
    if not xp.holds_jax(state):
        return xp.fori_loop(turns, turn, state)
    return jax.lax.fori_loop(
        0, turns, turn, state, unroll=min(sizes.of().inner_unroll, max(turns, 1))
    )
