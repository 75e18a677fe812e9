"""The further arguments of the user's function: shared, or one for each search."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from barycenter_jax.base import labels, xp
from barycenter_jax.base.leaves import (
    STACKING,
    Partitioned,
    check_unlisted,
    holds_model,
    is_array,
    is_number_list,
)
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.problem import batches


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


@pytree
class Arguments:
    """The user's `args`, cut into the pieces that `in_axes` names.

    Each piece is in one of two lists, `shared` or `own`, and is None in the other.
    """

    shared: Partitioned
    own: Partitioned  # whose numbers lead with an axis of searches
    structure: Any = static()

    @classmethod
    def of(
        cls,
        args: Any,
        in_axes: Any = None,
        batch: tuple[int, ...] = (),
        rows: labels.Axis | None = None,
    ) -> Self:
        """Checks and converts `args`. `rows` are the searches' labels, if they have any."""
        pieces, structure = _pieces(args, in_axes)
        _check_dimensions(pieces, len(batch))
        shared, own = [], []
        for name, piece, axis in pieces:
            piece = jax.tree.map(functools.partial(_unmasked, name), piece)
            if axis is not None:
                check_unlisted(name, piece, math.prod(batch))
                piece = _leading(name, piece, axis, batch, rows)
            shared.append(piece if axis is None else None)
            own.append(None if axis is None else piece)
        return cls(Partitioned.of(shared), Partitioned.of(own), structure)

    def unpack(self) -> tuple[Any, ...]:
        """The arguments, as `fun` takes them."""
        pairs = zip(self.shared.unpack(), self.own.unpack(), strict=True)
        return self.structure.unflatten(b if a is None else a for a, b in pairs)


def _pieces(args: Any, in_axes: Any) -> tuple[list[tuple[str, Any, int | None]], Any]:
    """The name, the value and the axis of each piece that `in_axes` names; and their tree."""
    args = as_args(args)
    if not isinstance(in_axes, tuple | list):
        in_axes = (in_axes,) * len(args)
    if len(in_axes) != len(args):
        raise ValueError(
            f"in_axes must have one entry for each of the {len(args)} args, got "
            f"{len(in_axes)}. It has none for x0s."
        )
    structure: Any
    axes, structure = jax.tree.flatten_with_path(
        tuple(in_axes), is_leaf=lambda axis: axis is None
    )
    try:
        pieces = structure.flatten_up_to(args)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"in_axes must hold None, an axis, or a tree of them like its argument, "
            f"got {in_axes!r}: {error}"
        ) from None
    return [
        (
            f"args{jax.tree_util.keystr(path)}",
            piece,
            None if axis is None else batches.as_axis("in_axes", axis),
        )
        for (path, axis), piece in zip(axes, pieces, strict=True)
    ], structure


def batch_shapes(args: Any, in_axes: Any, dims: int) -> Iterator[tuple[int, ...]]:
    """The shape of the batch that each array implies, of those that `in_axes` maps."""
    for _, piece, axis in _pieces(args, in_axes)[0]:
        for leaf in jax.tree.leaves(piece, is_leaf=_is_one_array):
            if axis is not None and (shape := np.shape(labels.unlabelled(leaf))):
                yield batches.shape_at(shape, axis, dims)


def mapped_rows(args: Any, in_axes: Any) -> labels.Axis | None:
    """The labels along the mapped axis of the first pandas object that has one."""
    for _, piece, axis in _pieces(args, in_axes)[0]:
        for leaf in filter(labels.is_pandas, jax.tree.leaves(piece)):
            if axis is not None:
                return labels.Axis(leaf.axes[axis % leaf.ndim], is_binding=False)
    return None


def _check_dimensions(pieces: list[tuple[str, Any, int | None]], dims: int) -> None:
    """Raises if two xarray arrays, which JAX matches by position, are in different orders."""
    arrays = []
    for name, piece, axis in pieces:
        for leaf in jax.tree.leaves(piece):
            if hasattr(leaf, "coords") and isinstance(getattr(leaf, "dims", 0), tuple):
                mapped = () if axis is None else leaf.dims[axis:][:dims]
                arrays.append((name, leaf, list(dict.fromkeys(mapped + leaf.dims))))
    for (one, a, order), (other, b, others) in itertools.combinations(arrays, 2):
        for first, second in itertools.combinations(
            (n for n in order if n in others), 2
        ):
            if (
                others.index(first) > others.index(second)
                and a.sizes[first] == a.sizes[second]
            ):
                raise ValueError(
                    f"{one} has the dimensions {a.dims}, and {other} has {b.dims}. Give them "
                    "one order with .transpose(), or pass .values to match by position."
                )
        for dim in a.indexes.keys() & b.indexes.keys():
            own, theirs = list(a.indexes[dim]), list(b.indexes[dim])
            if own != theirs and set(own) == set(theirs):
                raise ValueError(
                    f"{one} and {other} have the labels of {dim!r} in different orders. Use "
                    ".reindex_like(), or pass .values to match by position."
                )


def check_numeric(name: str, tree: PyTree) -> None:
    """Raises for an array of dates or of text."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_column = (
            hasattr(leaf, "__array__")
            and hasattr(leaf, "dtype")
            and not isinstance(leaf, type)
        )
        if is_column and not is_array(labels.unlabelled(leaf)):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} has the dtype {leaf.dtype}, and JAX takes "
                "numbers alone. Convert dates with (t - t[0]) / np.timedelta64(1, 's'), text "
                "with .astype(float), and names with np.unique(names, return_inverse=True)."
            )


def _is_one_array(node: Any) -> bool:
    return is_number_list(node) or labels.is_labelled(node)


def _unmasked(name: str, leaf: Any) -> Any:
    """The leaf as a plain array. It raises for a mask that hides anything."""
    leaf = labels.as_numbers(leaf) if is_array(leaf) else leaf
    if not isinstance(leaf, np.ma.MaskedArray):
        return leaf
    if leaf.mask.any():
        raise TypeError(
            f"{name} is a masked array, and JAX has none. Pass data.filled(0) and "
            "~data.mask as two arguments, and use jnp.sum(terms, where=present) in fun."
        )
    return leaf.data


def _leading(
    name: str,
    piece: PyTree,
    axis: int,
    batch: tuple[int, ...],
    rows: labels.Axis | None,
) -> PyTree:
    """The piece with one axis of searches first in each of its arrays."""
    check_numeric(name, piece)
    is_model = holds_model(piece)

    def move(leaf: Any) -> Any:
        numbers, axes = labels.split(labels.stand_in(leaf))
        if is_number_list(numbers):
            numbers = xp.on_host_unless_traced(numbers)
        if not is_array(numbers) and (is_model or isinstance(numbers, str)):
            return numbers
        shape = numbers.shape if is_array(numbers) else ()
        if batches.shape_at(shape, axis, len(batch)) != batch:
            got = f"shape {shape}" if is_array(numbers) else f"a {type(leaf).__name__}"
            length = " x ".join(map(str, batch))
            raise ValueError(
                f"{name} must be an array with length {length} along axis {axis}, one "
                f"for each search, as in_axes says; got {got}. {STACKING}"
            )
        place = axis % len(shape)
        if len(batch) > 1:
            axes = ()
        elif len(axes) == len(shape):
            order = [rows if k == place else None for k in range(len(shape))]
            numbers = labels.matched(name, labels.Labelled(numbers, axes), tuple(order))
            axes = axes[:place] + axes[place + 1 :]
        numbers = batches.leading(numbers, place, batch)
        return labels.Labelled(numbers, axes) if axes else numbers

    return jax.tree.map(move, piece, is_leaf=_is_one_array)
