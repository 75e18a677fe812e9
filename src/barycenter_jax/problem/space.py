"""The layout of x: from the user's pytree to a flat vector and back."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, labels, pieces, precision, xp
from barycenter_jax.base.leaves import (
    broadcast_prefix,
    completed,
    has_dtype,
    holds_model,
    is_array,
    is_number,
    is_number_list,
)
from barycenter_jax.base.pytrees import Constant, PyTree, pytree, replace, saved, static
from barycenter_jax.problem.containers import hides_floats, normalize, restore


class Free(NamedTuple):
    """A leaf that is searched."""

    shape: tuple[int, ...]
    dtype: Any
    axes: tuple[labels.Axis, ...] = ()


def are_searched(leaves: list[Any], is_model: bool) -> list[bool]:
    """Which leaves are searched.

    Float arrays are. Outside models, so are Python numbers, and integer arrays if there are no
    float ones.
    """
    floats = [has_dtype(leaf, jnp.floating) for leaf in leaves]
    if is_model:
        return floats
    pairs = list(zip(floats, leaves, strict=True))
    integers_too = not any(is_float and not is_number(x) for is_float, x in pairs)
    return [
        is_float or is_number(leaf) or (integers_too and has_dtype(leaf, jnp.integer))
        for is_float, leaf in pairs
    ]


@pytree
class Space:
    """The shape of x0: which leaves are searched, and the others' values."""

    fixed: tuple[jax.Array, ...] = saved("fixed")
    slots: tuple[Free | Constant | None, ...] = static()  # None: the next of `fixed`
    structure: Any = static()

    @classmethod
    def of(
        cls,
        x0: PyTree,
        *,
        name: str = "x0",
        batched: bool = False,
        model: bool = False,
        dtype: Any = None,
    ) -> tuple[Self, list[Any]]:
        """The space and the searched leaves of `x0`, or of a stack if `batched`.

        With `model`, only float arrays are searched. `dtype` overrides their own.
        """
        given, structure = jax.tree.flatten(
            x0 if model else normalize(x0), is_leaf=labels.is_labelled
        )
        parts = list(map(labels.split, given))
        leaves = [leaf for leaf, _ in parts]
        if any(has_dtype(x, jnp.complexfloating) or type(x) is complex for x in leaves):
            raise TypeError(f"{name} must be real, got a complex leaf.")
        slots: list[Free | Constant | None] = []
        free: list[Any] = []
        fixed: list[Any] = []
        model = model or holds_model(x0)
        for (leaf, axes), searched in zip(
            parts, are_searched(leaves, model), strict=True
        ):
            if searched or axes:
                own = leaf.dtype if has_dtype(leaf, jnp.floating) else float
                kind = jax.dtypes.canonicalize_dtype(dtype or own)
                precision.check_narrowing(name, leaf, kind)
                free.append(leaf.astype(kind) if is_array(leaf) else kind.type(leaf))
                shape = np.shape(leaf)[batched:]
                slots.append(Free(shape, kind, axes[max(len(axes) - len(shape), 0) :]))
            elif is_array(leaf):
                precision.check_narrowing(name, leaf)
                fixed.append(leaf.copy() if isinstance(leaf, np.ndarray) else leaf)
                slots.append(None)
            else:
                if not model and hides_floats(leaf):
                    raise TypeError(
                        f"{name} has floats inside a {type(leaf).__name__}. To search them, "
                        "put them in a dict or a dataclass. To hold them, pass it in args."
                    )
                slots.append(Constant(leaf))
        space = cls(tuple(fixed), tuple(slots), structure)
        if not space.dimension and not model:
            raise ValueError(f"{name} must hold at least one number, got {x0!r}.")
        return space, free

    @property
    def free(self) -> list[Free]:
        """The slots of the searched leaves."""
        return [slot for slot in self.slots if isinstance(slot, Free)]

    @property
    def dimension(self) -> int:
        return sum(math.prod(slot.shape) for slot in self.free)

    @property
    def dtype(self) -> Any:
        """The flat vector's type: that of the widest leaf, and float32 at least."""
        wide = any(slot.dtype == np.float64 for slot in self.free)
        return np.dtype(np.float64 if wide else np.float32)

    def check_unsearched(self, name: str, x0: PyTree, integers: PyTree) -> None:
        """Raises for an integer array beside floats, which may be a guess or a setting."""
        has_integers = any(has_dtype(leaf, jnp.integer) for leaf in self.fixed)
        if has_integers and integers is not False and not holds_model(x0):
            raise TypeError(
                f"{name} has an integer array beside float arrays. To search it, give it as "
                ".astype(float), with integers=... if it must stay whole. To hold it fixed, "
                "pass integers=False, or move it to args."
            )

    def of_errors(self) -> Self:
        """The space of errors, where a leaf that is held fixed has 0."""
        zeros = (
            xp.zeros_like(x) if has_dtype(x, jnp.number) else x for x in self.fixed
        )
        return replace(self, fixed=tuple(zeros))

    def ravel(
        self, free: list[Any], lead: tuple[int, ...] = (), dtype: Any = None
    ) -> Any:
        """The searched leaves as one vector after the `lead` axes; in NumPy if all are."""
        dtype, library = dtype or self.dtype, xp.of(free)
        flat = [
            library.asarray(leaf, dtype).reshape(*lead, math.prod(slot.shape))
            for leaf, slot in zip(free, self.free, strict=True)
        ]
        return pieces.concatenate(flat or [np.zeros((*lead, 0), dtype)])

    def split(self, vector: Any) -> list[Any]:
        """The searched leaves of a NumPy or JAX vector, keeping its leading axes."""
        parts = pieces.split(vector, [math.prod(slot.shape) for slot in self.free])
        return [
            part.reshape(vector.shape[:-1] + slot.shape).astype(slot.dtype)
            for part, slot in zip(parts, self.free, strict=True)
        ]

    def rounded(self, vector: Any) -> Any:
        """The vector, rounded as the leaves' own dtypes would round it."""
        if all(slot.dtype == self.dtype for slot in self.free):
            return vector
        return self.ravel(self.split(vector))

    def assemble(self, free: list[Any]) -> PyTree:
        """x as the user holds it, from its searched leaves."""
        searched, fixed = iter(free), iter(self.fixed)

        def fill(slot: Free | Constant | None) -> Any:
            if isinstance(slot, Free):
                return labels.join(next(searched), slot.axes)
            return next(fixed) if slot is None else slot.value

        return restore(self.structure.unflatten(map(fill, self.slots)))

    def unravel(self, vector: Any) -> PyTree:
        """x as the user holds it, from a flat vector."""
        return self.assemble(self.split(vector))

    def searched(self, leaves: list[Any]) -> list[Any]:
        """From a list with an item for each leaf of x0, the items of the searched leaves."""
        pairs = zip(leaves, self.slots, strict=True)
        return [leaf for leaf, slot in pairs if isinstance(slot, Free)]

    def entries(self, name: str, tree: PyTree, missing: float = np.nan) -> list[Any]:
        """The entry of `tree`, a number or a pytree like x0, for each searched leaf."""
        skeleton = self.structure.unflatten(range(len(self.slots)))
        tree = tree if is_number_list(tree) else normalize(tree)
        tree = tree if np.isnan(missing) else completed(tree, skeleton)
        entries = self.searched(broadcast_prefix(name, tree, skeleton))
        return [
            missing if entry is None else labels.matched(name, entry, slot.axes)
            for entry, slot in zip(entries, self.free, strict=True)
        ]

    def spread(
        self,
        name: str,
        tree: PyTree,
        missing: float = np.nan,
        *,
        batch: tuple[int, ...] = (),
        exact: bool = False,
    ) -> Any:
        """A number or a pytree like x0 as a flat vector; in NumPy if it is concrete.

        Given a `batch`, it may lead with that shape, and then gives a vector for each search.
        With `exact`, concrete numbers stay in float64.
        """
        library: Any = jnp if checks.is_traced(tree) else np
        dtype = np.dtype(float) if exact and library is np else self.dtype
        pairs = list(zip(self.entries(name, tree, missing), self.free, strict=True))
        lead = batch if any(np.ndim(e) > len(slot.shape) for e, slot in pairs) else ()
        parts = []
        for entry, slot in pairs:
            try:
                parts.append(
                    library.broadcast_to(
                        library.asarray(entry, dtype), lead + slot.shape
                    )
                )
            except (ValueError, TypeError):
                each = f", or {(*batch, *slot.shape)} for one in each search"
                raise ValueError(
                    f"{name} must be a number or match x0's shape {slot.shape}"
                    f"{each if batch else ''}, got {np.shape(entry) or entry!r}."
                ) from None
        return self.ravel(parts, (math.prod(lead),) if lead else (), dtype)

    def stack(self, name: str, points: PyTree, count: int) -> list[Any]:
        """The searched leaves of `count` points like x0, given on a leading axis."""
        lone_array = self.structure.num_nodes == 1
        if lone_array and type(points) in (list, tuple) and not is_number_list(points):
            rows = [labels.matched(name, row, self.free[0].axes) for row in points]
            points = xp.on_host_unless_traced(rows)
        try:
            leaves = self.structure.flatten_up_to(normalize(points))
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} must have x0's structure {self.structure}, got "
                f"{jax.tree.structure(points)}."
            ) from None
        free = []
        for leaf, slot in zip(self.searched(leaves), self.free, strict=True):
            free.append(labels.matched(name, leaf, slot.axes))
            if np.shape(free[-1]) != (count, *slot.shape):
                raise ValueError(
                    f"{name} must have shape {(count, *slot.shape)}, one row for each of "
                    f"the values, got {np.shape(free[-1])}."
                )
        return free
