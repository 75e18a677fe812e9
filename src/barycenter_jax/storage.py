"""Saved searches: named arrays and a JSON header in one atomically written npz file."""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.methods.protocol import State
from barycenter_jax.space import Space

FORMAT = 1
_PRODUCT = "barycenter-jax"


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )


def named(tree: PyTree) -> dict[str, np.ndarray]:
    """The leaves by their paths. These names are part of the file format."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(
            jax.random.key_data(leaf) if _is_key(leaf) else leaf
        )
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def describe(space: Space) -> list[Any]:
    """The path and shape of each searched leaf."""
    paths = list(named(space.structure.unflatten(range(len(space.slots)))))
    pairs = zip(space.searched(paths), space.free, strict=True)
    return [[path, list(slot.shape)] for path, slot in pairs]


def write(path: Any, kind: str, problem: dict[str, Any], tree: PyTree) -> None:
    """Replaces the file in one step, so that a kill leaves the old one or the new one."""
    path = Path(path)
    header = {"product": _PRODUCT, "format": FORMAT, "kind": kind, "problem": problem}
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header)), **named(tree)}
    handle, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(handle, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def read(path: Any, kind: str, problem: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of a file that was written for this problem. It is never changed."""
    with open(path, "rb") as file:
        magic = file.read(2)
        file.seek(0)
        if not b"PK".startswith(magic):
            raise ValueError(f"{path} is not a saved search of {_PRODUCT}.")
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is truncated or damaged. Restore it from a copy, or move it "
                "away to start again."
            ) from error
    try:
        header = json.loads(str(arrays.pop("header")))
        ours = header["product"] == _PRODUCT
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not a saved search of {_PRODUCT}.")
    if header["format"] != FORMAT:
        raise ValueError(
            f"{path} has format version {header['format']}, and this release reads "
            f"version {FORMAT}. Upgrade {_PRODUCT}."
        )
    if header["kind"] != kind:
        raise ValueError(f"{path} was written by {header['kind']}, not by {kind}.")
    for name, expected in problem.items():
        if header["problem"].get(name) != expected:
            raise _foreign(path, f"its {name} differs")
    return arrays


def _foreign(path: Any, cause: str) -> ValueError:
    return ValueError(
        f"{path} is from another problem: {cause}. Use the arguments that it was "
        "written with, or another path."
    )


def restore(path: Any, arrays: dict[str, np.ndarray], like: PyTree) -> PyTree:
    """The arrays in the tree of `like`, whose names, shapes and types they must have."""
    expected = named(like)
    if expected.keys() != arrays.keys():
        raise _foreign(path, "its method or its use of bounds differs")
    leaves, structure = jax.tree.flatten(like)
    restored = []
    for (name, model), leaf in zip(expected.items(), leaves, strict=True):
        array: Any = arrays[name]
        if (array.shape, array.dtype) != (model.shape, model.dtype):
            raise _foreign(
                path,
                f"{name} is {array.dtype}{list(array.shape)} there and "
                f"{model.dtype}{list(model.shape)} here",
            )
        if _is_key(leaf):
            array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
        restored.append(array)
    return jax.tree.unflatten(structure, restored)


def _problem_of(name: str, state: State) -> dict[str, Any]:
    if not isinstance(state, State):
        raise TypeError(
            f"{name} must come from a method's init, ask or tell, got {state!r}."
        )
    return {"shape of x0": describe(state.space)}


def save(path: str | os.PathLike, state: State) -> None:
    """Writes an ask/tell state to `path`, atomically and without pickle."""
    write(path, "save", _problem_of("state", state), state)


def load(path: str | os.PathLike, like: State) -> State:
    """Reads what `save` wrote.

    `like` gives the structure, which the file does not hold: pass `method.init(...)`
    with the same method, and an x0 and bounds of the same form.
    """
    arrays = read(path, "save", _problem_of("like", like))
    return jax.tree.map(jnp.asarray, restore(path, arrays, like))
