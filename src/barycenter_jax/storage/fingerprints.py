"""Telling whether two runs were given the same things, without storing those things."""

import functools
import hashlib
import inspect
import numbers
import os
import re
import sys
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import labels
from barycenter_jax.problem.space import Space
from barycenter_jax.storage.names import as_array

_DEEPEST = 60  # well within the recursion limit
# The kind of a container or an object, and what is in it.
_Parts = tuple[str, list[Any]]


class _Unreadable(str):
    """Words for an object of which nothing says whether another run's is the same."""


def digest(tree: Any) -> str:
    """A fingerprint of the numbers in a tree, whatever their types."""
    summary = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        summary.update(np.ascontiguousarray(as_array(leaf), complex).tobytes() + b"|")
    return summary.hexdigest()


def fingerprint(
    value: Any, unreadable: list[str] | None = None, by_name: bool = False
) -> str:
    """A digest of the contents, the same in every process. `unreadable` gets what it skips.

    `by_name` gives that of format 2, which knew anything that has a name by that alone.
    """
    summary = hashlib.sha256()
    for piece in _pieces(value, (), _named if by_name else _object):
        if isinstance(piece, _Unreadable) and unreadable is not None:
            unreadable.append(piece)
        piece = (
            piece if isinstance(piece, bytes) else str(piece).encode(errors="replace")
        )
        summary.update(b"%d:" % len(piece) + piece)
    return summary.hexdigest()


def _pieces(
    value: Any, parents: tuple[int, ...], otherwise: Any = None
) -> Iterator[Any]:
    """The parts of a value that are hashed. `otherwise` takes apart what is no container."""
    if id(value) in parents:
        yield from ("cycle", parents.index(id(value)))
    elif len(parents) > _DEEPEST:
        yield _Unreadable("deeply nested objects")
    elif value is None or isinstance(value, str | bytes | os.PathLike):
        yield repr(os.fspath(value) if isinstance(value, os.PathLike) else value)
    elif isinstance(value, numbers.Number) and not isinstance(value, np.generic):
        whole = isinstance(value, float) and value.is_integer()
        yield int(value) if whole else value  # type: ignore[call-overload]
    elif _is_plain_array(value):
        yield from _numbers(as_array(value))
    else:
        kind, parts = _container(value) or otherwise(value)
        yield from (kind, len(parts))
        for part in parts:
            yield from _pieces(part, (*parents, id(value)), otherwise)


def _is_plain_array(value: Any) -> bool:
    """Whether it is an array with no objects, no named fields and no mask."""
    if not isinstance(value, np.ndarray | np.generic):
        return isinstance(value, jax.Array)
    return not (
        value.dtype.hasobject or value.dtype.names or np.ma.isMaskedArray(value)
    )


def _numbers(array: np.ndarray) -> Iterator[Any]:
    if array.dtype.kind in "biuf" and not array.ndim:
        yield from _pieces(array.item(), ())
        return
    if array.dtype.kind in "biuf" and np.all(np.abs(array.astype(float)) < 2**53):
        array = array.astype(float)  # Equal numbers are the same in any type.
    yield from (array.shape, array.dtype.str, array.tobytes())


def _container(value: Any) -> _Parts | None:
    """The kind and the items of a container, or None for anything else."""
    if isinstance(value, np.ndarray | np.generic):
        fields: Any = value.dtype.names
        if fields:
            return "array", [fields, *(np.asarray(value)[f] for f in fields)]
        return "array", [value.tolist()]
    if labels.is_pandas(value):
        columns = (
            [value] if value.ndim == 1 else [column for _, column in value.items()]
        )
        return "table", [x.to_numpy() for x in (*value.axes, *columns)]
    if isinstance(value, list | tuple):
        return "sequence", list(value)
    if isinstance(value, Mapping):
        return "mapping", sorted(value.items(), key=lambda item: fingerprint(item[0]))
    if isinstance(value, Set):
        return "set", sorted(map(fingerprint, value))
    if inspect.ismethod(value):
        return "method", [value.__self__, value.__name__]
    if inspect.ismodule(value):
        return "module", [value.__name__]
    return None


def _named(value: Any) -> _Parts:
    """The parts of an object as format 2 knew it: by its name, if it has one."""
    if name := getattr(value, "__qualname__", None):
        if "<" in name and not isinstance(value, type):
            return _Unreadable(f"the function {name}"), []
        return "name", [name]
    return _recipe(value)


def _object(value: Any) -> _Parts:
    """The parts of a function, a method, a class or any other object."""
    if value is np.random.random.__self__:  # type: ignore[attr-defined]
        return "NumPy's own generator", []  # SciPy's distributions all refer to it.
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    name, owner = getattr(value, "__qualname__", None), getattr(value, "__self__", None)
    if name and owner is not None and not inspect.ismodule(owner):
        return "method", [owner, name]
    if isinstance(value, type):
        return "name", [name]
    if callable(inner := getattr(value, "__wrapped__", None)):
        # What a decorator adds is known only where it stands in a module's source.
        is_plain = _is_importable(value) or not inspect.isfunction(value)
        return "wrapper" if is_plain else _Unreadable(f"a wrapper of {name}"), [inner]
    if name and "<" not in name and inspect.isroutine(value):
        module = (getattr(value, "__module__", None) or "").split("._")[0]
        return "function", [module, name, getattr(value, "__defaults__", None)]
    kind, parts = _named(value)
    return kind, [_without_caches(type(value), part) for part in parts]


def _is_importable(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", ""))
    return getattr(module, getattr(value, "__qualname__", ""), None) is value


def _without_caches(kind: type, state: Any) -> Any:
    """An object's state without its caches, which depend on how it was used."""

    def is_cache(name: Any) -> bool:
        is_lazy = isinstance(getattr(kind, str(name), None), functools.cached_property)
        return is_lazy or re.fullmatch(r"_.*cache", str(name)) is not None

    if type(state) is not dict:
        return state
    return {name: value for name, value in state.items() if not is_cache(name)}


def _recipe(value: Any) -> _Parts:
    """What pickle would build the object from. Its own bytes depend on object identities."""
    kind = type(value).__qualname__
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        return _Unreadable(f"a {kind}"), []
    if isinstance(recipe, str):
        return kind, [recipe]
    return kind, [
        list(part) if isinstance(part, Iterator) else part for part in recipe[1:]
    ]


def describe(space: Space) -> list[Any]:
    """The path, the shape and any labels of each searched leaf."""
    skeleton = space.structure.unflatten(range(len(space.slots)))
    paths = [
        jax.tree_util.keystr(path, simple=True, separator=".")
        for path, _ in jax.tree.leaves_with_path(skeleton)
    ]
    return [
        [path, list(slot.shape), *(list(map(str, axis.labels)) for axis in slot.axes)]
        for path, slot in zip(space.searched(paths), space.free, strict=True)
    ]
