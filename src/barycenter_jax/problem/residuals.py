"""Residuals: reading what `fun` returns, and reducing them to their inner products."""

from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import labels, lanes, precision, xp
from barycenter_jax.base.leaves import is_number_list
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.base.types import Array, Scalar, Values


def flatten(returned: PyTree, library: Any = jnp) -> Array:
    """An array or a pytree of residuals as one real vector. A complex one counts as two."""
    parts = []
    for leaf in jax.tree.leaves(returned, is_leaf=is_number_list):
        try:
            part = library.asarray(precision.as_reals(labels.unlabelled(leaf))).ravel()
            jnp.promote_types(part.dtype, jnp.float32)
        except (TypeError, ValueError):
            raise TypeError(f"fun must return residuals, got {leaf!r}.") from None
        for real in (part.real, part.imag) if library.iscomplexobj(part) else (part,):
            wide = library is np or real.dtype == np.float64
            parts.append(real.astype(float if wide else np.float32))
    if not sum(map(len, parts)):
        raise TypeError(f"fun must return at least one residual, got {returned!r}.")
    return library.concatenate(parts)


def unit(values: Values) -> Scalar:
    """A unit for residuals with those sums of squares, to keep their products in range."""
    greatest = xp.where(values < np.inf, values, 0).max(axis=0)
    return xp.sqrt(xp.maximum(greatest, np.finfo(values.dtype).tiny))


@pytree
class Gram:
    """The inner products of a first point's residuals, and of the others' changes from them."""

    products: Annotated[Array, "n n lanes"]  # over the square of `unit`
    count: int = static()  # of the residuals at one point

    @classmethod
    def of(cls, residuals: Annotated[Array, "n count lanes"], values: Values) -> Self:
        is_change = (xp.arange(len(values), values) > 0)[:, None, None]
        rows = (residuals - xp.where(is_change, residuals[0], 0)) / unit(values)
        products = lanes.stacked(lambda a: xp.dot(a, a.swapaxes(1, 2)), rows)
        return cls(products, residuals.shape[1])
