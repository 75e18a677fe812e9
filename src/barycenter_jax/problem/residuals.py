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


@pytree
class Gram:
    """The inner products of a first point's residuals, and of the others' changes from them.

    A residual that no point has changed, and that outweighs those that they have, is left out.
    It would hide the fall of the others, as a dead pixel does.
    """

    products: Annotated[Array, "n n lanes"]  # over the square of `unit`
    unit: Scalar  # which keeps them in range
    value: Scalar  # the first point's sum of squares, without those residuals
    constant: Scalar  # and theirs
    # The greatest ratio of a residual to its own greatest change, if it has changed.
    remoteness: Scalar
    count: int = static()  # of the residuals at one point

    @classmethod
    def of(cls, residuals: Annotated[Array, "n count lanes"], values: Values) -> Self:
        first, changes = residuals[0], residuals[1:] - residuals[0]
        reach, squares = lanes.greatest(xp.abs(changes)), first**2
        moving = xp.sum(xp.where(reach == 0, 0, squares), axis=0)
        is_fixed = (reach == 0) & (squares > moving) & (reach > 0).any(axis=0)
        # If most are so, x is on a plateau, and they are what it has yet to fit.
        is_fixed = is_fixed & (2 * xp.count(is_fixed) <= len(first))
        first = xp.where(is_fixed, 0, first)
        constant = xp.sum(xp.where(is_fixed, squares, 0), axis=0)
        value = xp.where(constant > 0, xp.sum(first**2, axis=0), values[0])
        greatest = xp.where(constant > 0, values - values[0] + value, values)
        greatest = xp.where(greatest < np.inf, greatest, 0).max(axis=0)
        unit = xp.sqrt(xp.maximum(greatest, np.finfo(values.dtype).tiny))
        rows = xp.concatenate([first[None], changes])
        del changes  # Each of these is as large as the Jacobian.
        rows = rows / unit
        products = lanes.gram(rows)
        ratios = xp.where(reach > 0, xp.abs(first) / reach, 0)
        return cls(products, unit, value, constant, ratios.max(axis=0), len(first))

    @property
    def rises(self) -> Values:
        """How far f is above the first point's, with no loss of digits to the constant."""
        is_own = np.eye(len(self.products), dtype=bool)[..., None]
        squares = xp.sum(xp.where(is_own, self.products, 0), axis=1)
        rises = (2 * self.products[0] + squares) * self.unit**2
        return xp.where(is_own[0], 0, rises)
