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
NARROWER = {np.dtype(a): np.dtype(b) for a, b in ("df", "DF", ("int64", "int32"))}
# Rounding may move data by this share of their range, if that is less than their mean gap.
# Few measurements are so precise that it would show beside their noise.
_BLUR = 1e-4
_SERIES = 8  # Along a shorter axis, numbers may be close by chance.
# Numbers within this share of each other differ by float64's own rounding.
_EQUAL = 1e-13
_CLOCK_TICK = 0.02  # Equal numbers that are coarser than this may be clock times.
# Squares of differences of such numbers are at the end of float32's range.
_EXTREME = 1e16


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


def _lost(numbers: np.ndarray, narrow: Any) -> np.ndarray:
    """Those of the numbers that would wrap, overflow or all vanish in the `narrow` type."""
    if narrow == numbers.dtype or numbers.dtype.kind not in "iuf":
        return np.zeros(0)
    with np.errstate(all="ignore"):
        cast = numbers.astype(narrow)
    if cast.dtype.kind in "iu":
        return numbers[cast != numbers]
    has_vanished = not (np.abs(cast) >= jnp.finfo(narrow).tiny).any()
    return numbers[
        (np.isinf(cast) | has_vanished) & np.isfinite(numbers) & (numbers != 0)
    ]


def check_narrowing(name: str, leaf: Any, dtype: Any = None) -> None:
    """Raises if host numbers would wrap, overflow or all vanish in JAX's type for them."""
    if isinstance(leaf, jax.Array):
        return
    narrow = dtype or jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype)
    if len(lost := _lost(np.asarray(leaf), narrow)):
        raise ValueError(
            f"{name} holds {lost[0]}, which {narrow} cannot. Change its units, turn on "
            "jax_enable_x64, or use minimize_blackbox."
        )


@np.errstate(all="ignore")
def is_blurred(leaf: Any) -> bool:
    """Whether 32 bits would lose 64-bit numbers, or move them far beside their own spread."""
    if (
        isinstance(leaf, jax.Array)
        or (numbers := np.asarray(leaf)).dtype not in NARROWER
    ):
        return False
    if len(_lost(numbers, NARROWER[numbers.dtype])):
        return True
    return numbers.dtype.kind != "c" and any(
        (np.fmax.reduce(abs(series - series.astype("f")), axis=1) > most).any()
        for series, most in _crowded(numbers)
    )


@np.errstate(all="ignore")
def may_be_blurred(leaf: Any) -> bool:
    """Whether JAX's float32 copy of a NumPy array looks like that of blurred numbers."""
    if not isinstance(leaf, np.ndarray) or leaf.dtype != np.float32 or not leaf.size:
        return False
    is_large = abs(np.spacing(first := leaf.flat[0])) > _CLOCK_TICK
    return bool(is_large and (leaf == first).all()) or any(_crowded(leaf))


def _crowded(numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Series that float32 may blur, such as a table's columns, and how far each may move."""
    for axis, length in enumerate(numbers.shape if numbers.size else ()):
        if length >= min(max(numbers.shape), _SERIES):
            low, high = (
                f.reduce(numbers, axis).astype(float) for f in (np.fmin, np.fmax)
            )
            size, most = np.fmax(-low, high), (high - low) * min(_BLUR, 1 / length)
            is_due = (high - low > _EQUAL * size) & (
                np.spacing(size.astype("f")) > 2 * most
            )
            if is_due.any():
                yield np.moveaxis(numbers, axis, -1)[is_due], most[is_due]


def is_extreme(leaf: Any) -> bool:
    """Whether the squares of a NumPy array would overflow float32, or all be 0 in it."""
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind != "f" or leaf.size < 2:
        return False
    largest = np.abs(leaf).max(where=np.isfinite(leaf), initial=0)
    return not 1 / _EXTREME < float(largest) < _EXTREME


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
