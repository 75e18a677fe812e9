"""The further arguments of the user's function: shared, or one for each search."""

import functools
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, labels, precision
from barycenter_jax.base.constants import Packed
from barycenter_jax.base.leaves import (
    STACKING,
    check_unlisted,
    holds_model,
    is_array,
    is_number_list,
)
from barycenter_jax.base.pytrees import PyTree, pytree, static


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


@pytree
class Arguments:
    """`args` in the pieces that `in_axes` names. Each is in one list, and None in the other."""

    shared: Packed
    own: Packed  # whose numbers lead with an axis of searches
    structure: Any = static()

    @classmethod
    def of(
        cls,
        args: Any,
        in_axes: Any = None,
        searches: int | None = None,
        rows: labels.Axis | None = None,
    ) -> Self:
        """`rows` are the searches' labels, if they have any."""
        args = as_args(args)
        if not isinstance(in_axes, tuple | list):
            in_axes = (in_axes,) * len(args)
        if len(in_axes) != len(args):
            raise ValueError(
                f"in_axes must have one entry for each of the {len(args)} args, got "
                f"{len(in_axes)}. It has none for x0s."
            )
        axes, structure = jax.tree.flatten_with_path(
            tuple(in_axes), is_leaf=lambda axis: axis is None
        )
        try:
            pieces = structure.flatten_up_to(args)  # type: ignore[attr-defined]
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"in_axes must hold None, an axis, or a tree of them like its argument, "
                f"got {in_axes!r}: {error}"
            ) from None
        shared, own = [], []
        for (path, axis), piece in zip(axes, pieces, strict=True):
            name = f"args{jax.tree_util.keystr(path)}"
            piece = jax.tree.map(functools.partial(_unmasked, name), piece)
            if axis is not None:
                check_unlisted(name, piece, searches)
                piece = _leading(name, piece, axis, searches, rows)
            for leaf in Packed.of(piece).numbers:
                precision.check_narrowing(name, leaf)
            shared.append(piece if axis is None else None)
            own.append(None if axis is None else piece)
        return cls(Packed.of(shared), Packed.of(own), structure)

    def unpack(self) -> tuple[Any, ...]:
        pairs = zip(self.shared.unpack(), self.own.unpack(), strict=True)
        return self.structure.unflatten(b if a is None else a for a, b in pairs)


def _unmasked(name: str, leaf: Any) -> Any:
    if not isinstance(leaf, np.ma.MaskedArray):
        return leaf
    if leaf.mask.any():
        raise TypeError(
            f"{name} is a masked array, and JAX has none. Pass data.filled(0) and "
            "~data.mask as two arguments, and use jnp.sum(terms, where=present) in fun."
        )
    return leaf.data


def _leading(
    name: str, piece: PyTree, axis: Any, searches: int | None, rows: labels.Axis | None
) -> PyTree:
    """The piece with the axis of searches first in each of its arrays."""
    try:
        axis = operator.index(axis)
    except TypeError:
        raise TypeError(f"in_axes must hold None or integers, got {axis!r}.") from None
    is_model = holds_model(piece)

    def move(leaf: Any) -> Any:
        numbers, axes = labels.split(labels.stand_in(leaf))
        if is_number_list(numbers):
            numbers = (jnp if checks.is_traced(numbers) else np).asarray(numbers)
        if not is_array(numbers) and (is_model or isinstance(numbers, str)):
            return numbers
        shape = numbers.shape if is_array(numbers) else ()
        if not -len(shape) <= axis < len(shape) or shape[axis] != searches:
            got = f"shape {shape}" if is_array(numbers) else f"a {type(leaf).__name__}"
            raise ValueError(
                f"{name} must be an array with length {searches} along axis {axis}, one "
                f"for each search, as in_axes says; got {got}. {STACKING}"
            )
        place = axis % len(shape)
        if len(axes) == len(shape):
            order = [rows if k == place else None for k in range(len(shape))]
            numbers = labels.matched(name, labels.Labelled(numbers, axes), tuple(order))
            axes = axes[:place] + axes[place + 1 :]
        if place:
            xp = jnp if isinstance(numbers, jax.Array) else np
            numbers = xp.moveaxis(numbers, place, 0)
        return labels.Labelled(numbers, axes) if axes else numbers

    return jax.tree.map(
        move,
        piece,
        is_leaf=lambda node: is_number_list(node) or labels.is_labelled(node),
    )
