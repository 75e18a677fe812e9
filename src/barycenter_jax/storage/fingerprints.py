"""Telling whether two runs were given the same things, without storing those things."""

import hashlib
import inspect
import numbers
import os
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import labels
from barycenter_jax.problem.space import Space
from barycenter_jax.storage.names import as_array

_DEEPEST = 60  # well within the recursion limit


class _Doubt(str):
    """Words for an object of which nothing says whether another run's is the same."""


def digest(tree: Any) -> str:
    """A fingerprint of the numbers in a tree, whatever their types."""
    summary = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        summary.update(np.ascontiguousarray(as_array(leaf), complex).tobytes() + b"|")
    return summary.hexdigest()


def fingerprint(value: Any, doubts: list[str] | None = None) -> str:
    """A digest of the contents, the same in every process. `doubts` gets what it skips."""
    summary = hashlib.sha256()
    for piece in _pieces(value, ()):
        if isinstance(piece, _Doubt) and doubts is not None:
            doubts.append(piece)
        piece = (
            piece if isinstance(piece, bytes) else str(piece).encode(errors="replace")
        )
        summary.update(b"%d:" % len(piece) + piece)
    return summary.hexdigest()


def _pieces(value: Any, parents: tuple[int, ...]) -> Iterator[Any]:
    if id(value) in parents:
        yield from ("cycle", parents.index(id(value)))
    elif len(parents) > _DEEPEST:
        yield _Doubt("deeply nested objects")
    elif value is None or isinstance(value, str | bytes | os.PathLike):
        yield repr(os.fspath(value) if isinstance(value, os.PathLike) else value)
    elif isinstance(value, numbers.Number) and not isinstance(value, np.generic):
        whole = isinstance(value, float) and value.is_integer()
        yield int(value) if whole else value  # type: ignore[call-overload]
    elif isinstance(value, np.ndarray | np.generic | jax.Array) and not _is_nested(
        value
    ):
        yield from _numbers(as_array(value))
    else:
        kind, parts = _parts(value)
        yield from (kind, len(parts))
        for part in parts:
            yield from _pieces(part, (*parents, id(value)))


def _is_nested(array: Any) -> bool:
    is_plain = isinstance(array, jax.Array) or not (
        array.dtype.hasobject or array.dtype.names
    )
    return not is_plain or np.ma.isMaskedArray(array)


def _numbers(array: np.ndarray) -> Iterator[Any]:
    if array.dtype.kind in "biuf" and not array.ndim:
        yield from _pieces(array.item(), ())
        return
    if array.dtype.kind in "biuf" and np.all(np.abs(array.astype(float)) < 2**53):
        array = array.astype(float)  # Equal numbers are the same in any type.
    yield from (array.shape, array.dtype.str, array.tobytes())


def _parts(value: Any) -> tuple[str, list[Any]]:
    """The kind of a container or an object, and what is in it."""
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
    if name := getattr(value, "__qualname__", None):
        if "<" in name and not isinstance(value, type):
            return _Doubt(f"the function {name}"), []
        return "name", [name]
    return _recipe(value)


def _recipe(value: Any) -> tuple[str, list[Any]]:
    """What pickle would build the object from. Its own bytes depend on object identities."""
    kind = type(value).__qualname__
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        return _Doubt(f"a {kind}"), []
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
