"""The shape of a batch, and its starts with one leading axis of searches."""

import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import labels, xp
from barycenter_jax.base.leaves import (
    broadcast_prefix,
    check_unlisted,
    has_dtype,
    holds_model,
    is_array,
)
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.problem.containers import normalize
from barycenter_jax.problem.space import are_searched

Shape = tuple[int, ...]


def as_axis(name: str, axis: Any) -> int:
    """An entry of the option `name` as an integer, or a TypeError."""
    try:
        return operator.index(axis)
    except TypeError:
        raise TypeError(f"{name} must hold None or integers, got {axis!r}.") from None


def shape_at(shape: Shape, axis: int, dims: int) -> Shape:
    """The lengths of `dims` axes from `axis` on, or of fewer if there are not so many."""
    return shape[axis % len(shape) :][:dims] if -len(shape) <= axis < len(shape) else ()


def leading(numbers: Any, axis: int, batch: Shape) -> Any:
    """The array with the batch's axes, which begin at `axis`, merged into its first axis."""
    axis %= numbers.ndim
    shape = *numbers.shape[:axis], math.prod(batch), *numbers.shape[axis + len(batch) :]
    numbers = numbers if len(batch) == 1 else numbers.reshape(shape)
    return xp.moveaxis(numbers, axis, 0) if axis else numbers


def starts(
    x0s: PyTree, x0_axes: Any, dims: Any, others: Iterator[Shape]
) -> tuple[PyTree, Shape]:
    """The starts, with a leading axis on every array, and the shape of the batch.

    Args:
      x0s: As the user gave them, and likewise `x0_axes` and `dims`.
      others: What other arguments say of the shape, in case all searches share their start.
    """
    given, tree = x0s, normalize(x0s)
    leaves, structure = jax.tree.flatten(tree, is_leaf=labels.is_labelled)
    axes = broadcast_prefix(
        "x0_axes", x0_axes, jax.tree.unflatten(structure, range(len(leaves)))
    )
    axes = [None if axis is None else as_axis("x0_axes", axis) for axis in axes]
    numbers = [labels.unlabelled(leaf) for leaf in leaves]
    searched = are_searched(numbers, holds_model(tree))
    own = [
        (np.shape(x), axis)
        for x, axis, is_searched in zip(numbers, axes, searched, strict=True)
        if is_searched and axis is not None
    ]
    shapes = {shape_at(*pair, dims) for pair in own} or set(itertools.islice(others, 1))
    if not shapes:
        raise ValueError(
            "Nothing says how many searches to run. Give an axis in x0_axes or in_axes, or a "
            "key for each search."
        )
    batch = shapes.pop()
    if shapes or len(batch) != dims or 0 in batch:
        what = "one leading axis" if dims == 1 else f"the same {dims} leading axes"
        got = [shape for shape, _ in own] or batch
        raise ValueError(
            f"x0s must have {what} of searches, got shapes {got}. "
            "For a start that all searches share, pass x0_axes=None."
        )
    if x0_axes == 0 and dims == 1:
        check_unlisted("x0s", given, batch[0])
        return given, batch

    def stacked(leaf: Any, axis: int | None, is_searched: bool) -> Any:
        x, names = labels.split(leaf)
        if not is_searched and not is_array(x):
            return leaf
        if is_searched and not has_dtype(x, np.floating):
            x = xp.asarray(x, float)
        if axis is None:
            x = xp.broadcast_to(xp.asarray(x), (math.prod(batch), *np.shape(x)))
            return labels.Labelled(x, names) if names else x
        if names and dims == 1:
            return leaf.T if axis % x.ndim else leaf
        return leading(x, axis, batch) if shape_at(x.shape, axis, dims) == batch else x

    return jax.tree.unflatten(structure, map(stacked, leaves, axes, searched)), batch


def of_keys(key: Any) -> Iterator[Shape]:
    """The shape of the batch that `key` implies, if it is an array of keys."""
    if shape := sampling.key_data(labels.unlabelled(key)).shape[:-1]:
        yield shape


def looks_like_an_image(x0s: PyTree, args: Any) -> bool:
    """Whether any array has axes to spare, beside that of the searches and one more."""
    return any(
        len(getattr(leaf, "shape", ())) > 2 for leaf in jax.tree.leaves((x0s, args))
    )
