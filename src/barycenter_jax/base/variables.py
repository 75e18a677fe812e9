"""The variables that a function reads from outside, to tell when it must be traced again."""

import contextlib
import enum
import inspect
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_PLAIN = (
    str
    | bytes
    | int
    | float
    | complex
    | enum.Enum
    | type
    | np.dtype
    | np.generic
    | range
    | None
)
_LIBRARIES = "jax", "numpy"  # whose variables no user rebinds


def read_by(*functions: Any) -> list[Any]:
    """The values of the functions' globals, cells and defaults, followed through functions."""
    found, waiting, seen = [], list(functions), set()
    while waiting:
        function = waiting.pop()
        if (
            inspect.isfunction(function)
            and function not in seen
            and not _is_library(function.__module__)
        ):
            seen.add(function)
            values = list(_values(function))
            found += values
            waiting += values
    return found


def is_frozen(value: Any) -> bool:
    """Whether a value cannot be changed in place. A function cannot, as under `jit`."""
    if isinstance(value, _PLAIN | jax.Array | types.FunctionType | types.ModuleType):
        return True
    if inspect.isbuiltin(value):
        return inspect.ismodule(value.__self__)
    is_jitted = callable(value) and _is_library(type(value).__module__)
    return is_jitted and jax.tree_util.all_leaves([value])


def _is_library(module: str | None) -> bool:
    """Whether the module is JAX's or NumPy's."""
    return (module or "").partition(".")[0].removesuffix("lib") in _LIBRARIES


def _values(function: types.FunctionType) -> Iterator[Any]:
    """What one function can read: globals, cells, defaults, and attributes of modules."""
    names = list(_names(function.__code__))
    values = [
        function.__globals__[name] for name in names if name in function.__globals__
    ]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is not yet set.
            values.append(cell.cell_contents)
    yield from values
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for value in (v for v in values if isinstance(v, types.ModuleType | type)):
        if not _is_library(getattr(value, "__module__", value.__name__)):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: types.CodeType) -> Iterator[str]:
    """The names that the code uses, with those of the functions inside it."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
