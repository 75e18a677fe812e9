"""Converting pandas, xarray and other holders of numbers to arrays, and back.

The labels of a pandas object are kept, so that arguments are matched by label and results get
them again. pandas is never imported unless the user has.
"""

import operator
import sys
from collections.abc import Callable, Iterator
from decimal import Decimal
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, precision
from barycenter_jax.base.pytrees import PyTree, pytree, static


class Axis:
    """A pandas index that compares by its labels, as a static value must."""

    def __init__(self, index: Any, is_binding: bool = True) -> None:
        """Other labels than these are an error if it `is_binding`, and else go by position."""
        self.index, self.labels, self.is_binding = index, tuple(index), is_binding

    def __hash__(self) -> int:
        return hash(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Axis) and self.labels == other.labels


def _operator(function: Callable, reflected: bool = False) -> Callable:
    """An operator of `Labelled`, which first matches the other operand by label."""

    def apply(self: "Labelled", other: Any) -> "Labelled":
        pair = self.values, matched("the other operand", other, self.axes)
        return Labelled(function(*pair[:: -1 if reflected else 1]), self.axes)

    return apply


@pytree
class Labelled:
    """Stands in for a Series or a DataFrame, which cannot hold traced numbers.

    It takes `[label]`, `.label`, arithmetic and the functions of `jax.numpy`. The labels
    are those of the last axes. `.values` is the plain array, with all other methods.
    """

    values: Any
    axes: tuple[Axis, ...] = static()

    __array_priority__ = 1000
    __pandas_priority__ = 10_000

    def __getitem__(self, label: Any) -> Any:
        index = self.axes[-1].index
        if isinstance(label, list):
            places = np.array([index.get_loc(each) for each in label])
            return Labelled(
                self.values[..., places], (*self.axes[:-1], Axis(index[places]))
            )
        part = self.values[..., index.get_loc(label)]
        return Labelled(part, self.axes[:-1]) if self.axes[:-1] else part

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("values", "axes"):
            raise AttributeError(name)
        is_label = name in self.axes[-1].labels
        return self[name] if is_label else getattr(self.values, name)

    @property
    def iloc(self) -> Any:
        return self.values

    @property
    def index(self) -> Any:
        return self.axes[0].index

    def to_numpy(self) -> Any:
        return self.values

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def __neg__(self) -> "Labelled":
        return Labelled(-self.values, self.axes)

    def __abs__(self) -> "Labelled":
        return Labelled(abs(self.values), self.axes)

    def __matmul__(self, other: Any) -> Any:
        return self.values @ matched("the other operand", other, self.axes[-1:])

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self.values


for _name in "add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge":
    setattr(Labelled, f"__{_name}__", _operator(getattr(operator, _name)))
    setattr(Labelled, f"__r{_name}__", _operator(getattr(operator, _name), True))


def is_pandas(node: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(node, pandas.Series | pandas.DataFrame)


def is_labelled(node: Any) -> bool:
    """Whether the node is a pandas object, or a `Labelled` that stands for one."""
    return isinstance(node, Labelled) or is_pandas(node)


def as_numbers(leaf: Any) -> Any:
    """Any holder of numbers as an array that JAX takes. Anything else stays as it is."""
    is_ready = isinstance(leaf, jax.Array | np.generic | type)
    if is_ready or not hasattr(leaf, "__array__"):
        return leaf
    numbers = np.asanyarray(leaf)
    are_real = (isinstance(x, Real | Decimal) for x in numbers.flat)
    if numbers.dtype == object and all(are_real):
        numbers = precision.as_reals(np.array(numbers.tolist()))
    if numbers.dtype.kind not in "biufc":
        return leaf
    return numbers.astype(numbers.dtype.newbyteorder("="), copy=False)


def split(leaf: Any) -> tuple[Any, tuple[Axis, ...]]:
    """The numbers of a leaf, and its labels. What pandas or NumPy calls missing becomes NaN.

    A table that holds other things than numbers stays as it is.
    """
    leaf = leaf if is_labelled(leaf) else as_numbers(leaf)
    if isinstance(leaf, np.ma.MaskedArray):
        filled = (
            np.where(leaf.mask, np.nan, leaf.data) if leaf.mask.any() else leaf.data
        )
        return filled, ()
    if isinstance(leaf, Labelled):
        return leaf.values, leaf.axes
    if not is_pandas(leaf):
        return leaf, ()
    numbers = leaf.to_numpy()
    if numbers.dtype == object:  # mixed or nullable columns
        try:
            numbers = np.array(np.where(leaf.isna(), np.nan, numbers).tolist())
        except ValueError:
            return leaf, ()
    if numbers.dtype.kind not in "biuf":
        return leaf, ()
    return as_numbers(numbers), tuple(map(Axis, leaf.axes))


def unlabelled(leaf: Any) -> Any:
    """The numbers of a leaf, as `split` gives them."""
    return split(leaf)[0]


def join(numbers: Any, axes: tuple[Axis, ...]) -> Any:
    """The numbers with labels on their last axes: in pandas, where it can hold them."""
    if not axes:
        return numbers
    if checks.is_traced(numbers) or numbers.ndim > 2:
        return Labelled(numbers, axes)
    pandas, indices = sys.modules["pandas"], [None, *(axis.index for axis in axes)]
    kind = pandas.Series if numbers.ndim == 1 else pandas.DataFrame
    return kind(np.array(numbers), *indices[-numbers.ndim :])


def stand_in(tree: PyTree) -> PyTree:
    """The tree with a `Labelled` for each pandas object, and arrays for other holders.

    Columns of text are dropped.
    """

    def convert(leaf: Any) -> Any:
        if is_pandas(leaf) and leaf.ndim == 2 and not split(leaf)[1]:
            leaf = leaf.select_dtypes(["number", "bool"])
        numbers, axes = split(leaf)
        return Labelled(numbers, axes) if axes else numbers

    return jax.tree.map(convert, tree)


def to_pandas(tree: PyTree) -> PyTree:
    """The tree with a pandas object for each `Labelled` that one can hold."""

    def convert(leaf: Any) -> Any:
        return join(*split(leaf)) if isinstance(leaf, Labelled) else leaf

    return jax.tree.map(convert, tree, is_leaf=is_labelled)


def matched(name: str, leaf: Any, axes: tuple[Axis | None, ...]) -> Any:
    """The numbers of a leaf, put in the order of the last `axes` if it has labels too."""
    numbers, own = split(leaf)
    pairs = zip(own[::-1], axes[::-1], strict=False)
    for back, (have, want) in enumerate(pairs, start=1):
        if want is None or have == want:
            continue
        differs = set(have.labels) != set(want.labels)
        if differs and not want.is_binding:
            continue
        if differs or not have.index.is_unique:
            raise ValueError(
                f"{name} must have the labels {list(want.labels[:10])}, got "
                f"{list(have.labels[:10])}. To match by position, pass .to_numpy()."
            )
        numbers = numbers.take(have.index.get_indexer(want.index), axis=-back)
    return numbers


def aligned(tree: PyTree) -> PyTree:
    """The tree in which each `Labelled` has its labels in the order in which they first came.

    The functions of `jax.numpy` drop labels, so what follows them goes by position.
    """
    first: dict[frozenset[Any], Axis] = {}

    def align(leaf: Any) -> Any:
        if not isinstance(leaf, Labelled):
            return leaf
        axes = tuple(first.setdefault(frozenset(a.labels), a) for a in leaf.axes)
        return Labelled(matched("args", leaf, axes), axes)

    labelled = [x for x in jax.tree.leaves(tree, is_leaf=is_labelled) if is_labelled(x)]
    return jax.tree.map(align, tree, is_leaf=is_labelled) if labelled[1:] else tree


def first_rows(tree: PyTree) -> Axis | None:
    """The row labels of the first pandas object in a tree."""
    tables = filter(is_pandas, jax.tree.leaves(tree))
    return next((Axis(table.index) for table in tables), None)


def by_rows(name: str, tree: PyTree, rows: Axis | None) -> PyTree:
    """The tree with the rows of its pandas objects in the order of the labels `rows`."""

    def convert(leaf: Any) -> Any:
        if not is_pandas(leaf) or rows is None or len(leaf) != len(rows.labels):
            return leaf
        places = Labelled(np.arange(len(leaf)), (Axis(leaf.index),))
        return leaf.iloc[matched(name, places, (rows,))]

    return jax.tree.map(convert, tree)


def with_rows(tree: PyTree, rows: Axis | None) -> PyTree:
    """The tree with these row labels on its pandas objects."""
    if rows is None:
        return tree
    return jax.tree.map(lambda x: x.set_axis(rows.index) if is_pandas(x) else x, tree)
