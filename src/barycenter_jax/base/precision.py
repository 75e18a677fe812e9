"""Losing no digits that matter: in matrix products, and on the way to JAX's 32 bits."""

import contextlib
import decimal
import fractions
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks

# Three float32 terms hold 72 bits, more than a float64 or an int64 has.
TERMS = 3
_LARGEST = sys.float_info.max


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """A context in which matrix products keep all digits, unless the user has set a precision.

    By default a GPU rounds their float32 inputs to 10 bits, which makes a staircase of f.
    """
    settings: Any = jax.config
    with jax.default_matmul_precision(
        settings.jax_default_matmul_precision or "highest"
    ):
        yield


def check_narrowing(name: str, leaf: Any, dtype: Any = None) -> None:
    """Raises if host numbers would wrap, overflow or all vanish in JAX's type for them."""
    if isinstance(leaf, jax.Array) or not np.size(leaf):
        return
    numbers = np.asarray(leaf)
    narrow = np.dtype(dtype or jax.dtypes.canonicalize_dtype(numbers.dtype))
    if narrow == numbers.dtype or numbers.dtype.kind not in "iuf":
        return
    with np.errstate(all="ignore"):
        cast = numbers.astype(narrow)
    if narrow.kind in "iu":
        lost = cast != numbers
    else:
        lost = np.isinf(cast) & np.isfinite(numbers)
        if not (np.abs(cast) >= jnp.finfo(narrow).tiny).any():
            lost |= np.abs(numbers) > 0
    if lost.any():
        raise ValueError(
            f"{name} holds {numbers[lost].flat[0]}, which {narrow} cannot. Change its "
            "units, turn on jax_enable_x64, or use minimize_blackbox."
        )


def as_reals(values: Any) -> Any:
    """Python's exact numbers as floats, where one that is too large stays finite."""
    if isinstance(values, int | decimal.Decimal | fractions.Fraction):
        is_huge = values == values and _LARGEST < abs(values) < np.inf  # type: ignore[operator]
        return (_LARGEST if values > 0 else -_LARGEST) if is_huge else float(values)
    if isinstance(values, np.ndarray) and values.dtype == object:
        return np.array(list(map(as_reals, values.flat)), float).reshape(values.shape)
    return values


def subtract_least(values: Any) -> tuple[Any, Any]:
    """Subtracts the least finite value from 64-bit NumPy values, and returns both.

    float32 then keeps their differences. Other values are returned as they are, with None.
    """
    if isinstance(values, jax.Array) or checks.is_traced(values):
        return values, None
    values = as_reals(np.asarray(values))
    wide = values.dtype.kind in "iu" or values.dtype == np.float64
    if not wide or not np.isfinite(values).any():
        return values, None
    least = values[np.isfinite(values)].min()
    if values.dtype.kind in "iu":  # An unsigned difference is exact even if it wraps.
        return (values.astype(np.uint64) - least.astype(np.uint64)).astype(float), least
    with np.errstate(over="ignore"):
        return values - least, least


def as_terms(number: Any, dtype: Any) -> np.ndarray:
    """`TERMS` numbers of `dtype`, largest first, whose sum is the 64-bit `number`."""
    largest = float(np.finfo(dtype).max)
    rest, terms = min(max(np.asarray(number).item(), -largest), largest), []
    for _ in range(TERMS):
        terms.append(float(np.array(float(rest), dtype)))
        rest -= type(rest)(terms[-1])
    return np.array(terms, dtype)


def saturated(values: Any, dtype: Any) -> Any:
    """NumPy values cast to `dtype`, where a finite one that is too large stays finite."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return values
    largest = np.finfo(dtype).max
    kept = np.where(np.isfinite(values), np.clip(values, -largest, largest), values)
    return kept.astype(dtype)
