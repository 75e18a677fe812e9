"""Array functions that run on JAX if an argument is a JAX array, and else on NumPy.

Methods are written against this module and `lanes`, so one source serves both engines.
Such code must keep to two rules that JAX alone would not need:

- No augmented assignment, such as `x += y`. NumPy would change the caller's array.
- No arithmetic between a float array and an integer array. NumPy would give float64.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.checks import is_traced
from barycenter_jax.base.types import Array

T = TypeVar("T")
Function = Callable[..., Any]
_SERIAL = 2**18  # OpenBLAS shares out a product with more multiplications than this.
_PARALLEL = 2**23  # Only so many repay the waking of its threads.


class _JaxTypes(dict[type, bool]):
    """Whether each type is an array of JAX's. This is five times quicker than `isinstance`."""

    def __missing__(self, kind: type) -> bool:
        self[kind] = issubclass(kind, jax.Array | jax.core.Tracer)
        return self[kind]


_IS_JAX = _JaxTypes()


def is_jax(*values: Any) -> bool:
    """Whether any of the values is a JAX array, traced or not."""
    for value in values:  # noqa: SIM110 (a generator takes twice as long)
        if _IS_JAX[type(value)]:
            return True
    return False


def holds_jax(tree: Any) -> bool:
    """Whether any leaf of the tree is a JAX array."""
    return is_jax(*jax.tree.leaves(tree))


def of(*trees: Any) -> Any:
    """`jax.numpy` or `numpy`, for a function that is not listed here."""
    return jnp if holds_jax(trees) else np


def on_host_unless_traced(numbers: Any, dtype: Any = None) -> Array:
    """The user's numbers as an array: NumPy's, so that they can be checked, unless traced."""
    return (jnp if is_traced(numbers) else np).asarray(numbers, dtype)


def to_numpy(tree: T) -> T:
    """The tree with NumPy arrays in place of JAX's. Random keys have no such form, and stay."""

    def convert(leaf: Any) -> Any:
        is_plain = is_jax(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
        return np.asarray(leaf) if is_plain else leaf

    return jax.tree.map(convert, tree)


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """A context that turns off JAX's and NumPy's strict checks, for our own arithmetic.

    That relies on NumPy's promotion rules, which a user may have made errors in JAX. It also
    uses NaN and inf for what is missing, which both libraries can take for faults.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
    ):
        yield


def either(on_numpy: Function, on_jax: Function) -> Function:
    """A function that calls `on_jax` if a positional argument is JAX's, or else `on_numpy`."""

    def function(*arguments: Any, **options: Any) -> Any:
        for argument in arguments:
            if _IS_JAX[type(argument)]:
                return on_jax(*arguments, **options)
        return on_numpy(*arguments, **options)

    return function


def _unary(name: str) -> Function:
    """The function of that name and of one argument, on either engine."""
    on_numpy, on_jax = getattr(np, name), getattr(jnp, name)
    return lambda x: on_jax(x) if _IS_JAX[type(x)] else on_numpy(x)


def _shared(name: str) -> Function:
    """The function of that name, on either engine."""
    return either(getattr(np, name), getattr(jnp, name))


abs, sign, sqrt, exp, log = map(_unary, ("abs", "sign", "sqrt", "exp", "log"))
round, ceil, spacing = map(_unary, ("rint", "ceil", "spacing"))
isfinite, isinf, isnan = map(_unary, ("isfinite", "isinf", "isnan"))
maximum, minimum, fmax, fmin = map(_shared, ("maximum", "minimum", "fmax", "fmin"))
sort, cumsum, searchsorted = map(_shared, ("sort", "cumsum", "searchsorted"))
broadcast_to, moveaxis, tile = map(_shared, ("broadcast_to", "moveaxis", "tile"))
copysign, hypot, diag, nansum = map(_shared, ("copysign", "hypot", "diag", "nansum"))
take_along_axis = either(
    np.take_along_axis, functools.partial(jnp.take_along_axis, mode="clip")
)
asarray, expand_dims = map(_shared, ("asarray", "expand_dims"))


def _matmul_on_numpy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`matmul`. One of middling size is cut into blocks that BLAS keeps on one thread."""
    work = math.prod(a.shape[-2:]) * b.shape[-1]
    if a.ndim < 2 or b.ndim < 2 or not _SERIAL < work < _PARALLEL:
        return np.matmul(a, b)
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    parts = min(-(-work // _SERIAL), max(rows, inner, columns))
    if columns >= max(rows, inner):
        return np.concatenate([a @ x for x in np.array_split(b, parts, -1)], -1)
    if rows >= inner:
        return np.concatenate([x @ b for x in np.array_split(a, parts, -2)], -2)
    pairs = zip(np.array_split(a, parts, -1), np.array_split(b, parts, -2), strict=True)
    return np.add.reduce([x @ y for x, y in pairs])


# NumPy's own forms of these spend microseconds in Python.
sum = either(np.add.reduce, jnp.sum)
clip = either(lambda x, low, high: np.minimum(np.maximum(x, low), high), jnp.clip)
zeros_like = either(
    lambda x, dtype=None: np.zeros(x.shape, dtype or x.dtype), jnp.zeros_like
)
rsqrt = either(lambda x: 1 / np.sqrt(x), jax.lax.rsqrt)
dot = either(_matmul_on_numpy, functools.partial(jnp.matmul, precision="highest"))
stop_gradient = either(lambda x: x, jax.lax.stop_gradient)
bitcast = either(lambda x, dtype: x.view(dtype), jax.lax.bitcast_convert_type)


def where(condition: Any, yes: Any, no: Any) -> Any:
    """`where`. Between two Python integers it gives int32, as JAX does in 32 bits."""
    if _IS_JAX[type(condition)] or _IS_JAX[type(yes)] or _IS_JAX[type(no)]:
        return jnp.where(condition, yes, no)
    if type(yes) is int and type(no) is int:
        yes = np.int32(yes)
    return np.where(condition, yes, no)


def first_match(cases: Iterable[tuple[Any, int]], default: Any) -> Array:
    """For each lane, the number of the first (flag, number) pair whose flag holds, as int32."""
    for holds, number in reversed(list(cases)):
        default = where(holds, int(number), default)
    return default.astype(np.int32)


def finite_or_zero(x: Array) -> Array:
    return where(isfinite(x), x, 0)


def ones_like(x: Array, dtype: Any = None) -> Array:
    return full_like(x, 1, dtype)


def full_like(x: Array, value: Any, dtype: Any = None) -> Array:
    if is_jax(x):
        return jnp.full_like(x, value, dtype)
    filled = np.empty(x.shape, dtype or x.dtype)
    filled.fill(value)
    return filled


def arange(count: int, like: Any) -> Array:
    """int32 numbers on the engine of `like`. JAX computes them, and stores no constant."""
    return (jnp if is_jax(like) else np).arange(count, dtype=np.int32)


def eye(size: int, like: Array) -> Array:
    return (jnp if is_jax(like) else np).eye(size, dtype=like.dtype)


def concatenate(parts: Sequence[Any], axis: int = 0) -> Array:
    return (jnp if is_jax(*parts) else np).concatenate(parts, axis)


def stack(parts: Sequence[Any]) -> Array:
    return jnp.stack(parts) if is_jax(*parts) else np.array(parts)


def split(x: Array, parts: int) -> list[Array]:
    """Equal parts of the first axis."""
    size = len(x) // parts
    return [x[k * size : (k + 1) * size] for k in range(parts)]


def mean(x: Array, axis: int = 0) -> Array:
    return sum(x, axis=axis) / x.shape[axis]


def ptp(x: Array) -> Array:
    """The range along the first axis."""
    return x.max(axis=0) - x.min(axis=0)


def norm(x: Array, axis: int = 0) -> Array:
    return sqrt(sum(x * x, axis=axis))


def safe_norm(x: Array, axis: int = 0) -> Array:
    """The Euclidean norm, with no overflow in the squares."""
    largest = abs(x).max(axis=axis, keepdims=True)
    return largest.squeeze(axis) * norm(x / where(largest > 0, largest, 1), axis)


def count(flags: Array, axis: int = 0) -> Array:
    """The number of true flags along the axis, as int32."""
    return sum(flags, axis=axis, dtype=np.int32)


def _erfc_on_numpy(x: np.ndarray) -> np.ndarray:
    """erfc from the standard library: importing SciPy takes longer than most searches."""
    return np.asarray(np.frompyfunc(math.erfc, 1, 1)(x), x.dtype)


def ndtr(x: Array) -> Array:
    """The standard normal distribution function."""
    return either(_erfc_on_numpy, jax.lax.erfc)(-x * 0.5**0.5) / 2


def _or_nan(function: Function, failed: Function) -> Function:
    """Makes a NumPy decomposition give NaN where it fails, as JAX's does."""

    def tolerant(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except np.linalg.LinAlgError:
            return failed(np.nan * arguments[-1])

    return tolerant


inv = either(_or_nan(np.linalg.inv, np.asarray), jnp.linalg.inv)
cholesky = either(_or_nan(np.linalg.cholesky, np.asarray), jnp.linalg.cholesky)
eigh = either(_or_nan(np.linalg.eigh, lambda nan: (nan[0], nan)), jnp.linalg.eigh)
solve = either(_or_nan(np.linalg.solve, np.asarray), jnp.linalg.solve)
solve_positive = either(
    _or_nan(np.linalg.solve, np.asarray),
    lambda matrix, right: jax.scipy.linalg.solve(matrix, right, assume_a="pos"),
)


def put(x: Array, index: Any, values: Any) -> Array:
    """`x` with those rows set, where a row past the end is dropped. NumPy changes x itself."""
    if is_jax(x):
        return jnp.asarray(x).at[index].set(values, mode="drop")
    is_inside = index < len(x)
    x[index[is_inside]] = values[is_inside]
    return x


def cond(flag: Any, yes: Callable[..., T], no: Callable[..., T], *operands: Any) -> T:
    """`lax.cond`, or on NumPy an `if`."""
    if is_jax(flag):
        return jax.lax.cond(flag, yes, no, *operands)
    return yes(*operands) if flag else no(*operands)


def switch(index: Any, branches: Sequence[Callable[[T], T]], state: T) -> T:
    """`lax.switch`, or on NumPy a call of that branch."""
    return (
        jax.lax.switch(index, branches, state)
        if is_jax(index)
        else branches[index](state)
    )


def while_loop(goes_on: Callable[[T], Any], turn: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, or Python's loop as long as the condition is not JAX's."""
    while not is_jax(flag := goes_on(state)):
        if not flag:
            return state
        state = turn(state)
    return jax.lax.while_loop(goes_on, turn, state)


def fori_loop(turns: int, turn: Callable[[Any, Any], Any], state: T) -> T:
    """`lax.fori_loop` from 0, or on NumPy a `for`."""
    if holds_jax(state):
        return jax.lax.fori_loop(0, turns, turn, state)
    for index in range(turns):
        state = turn(index, state)
    return state
