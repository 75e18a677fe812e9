"""sigma, from the user's form to one number for each coordinate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, labels, xp
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.leaves import has_dtype, holds_model, is_array, is_number
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.base.types import Array
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.containers import normalize
from barycenter_jax.problem.space import Space

_STANDS_FOR_NONE = 1e18  # People write 1e19 and more for a side that is open.


def scales(space: Space, sigma: PyTree, box: Box | None) -> Array:
    """sigma for each coordinate: by default a quarter of its range, or else 1."""
    if sigma is not None:
        return space.spread("sigma", sigma)
    if box is None:
        return np.ones(space.dimension, space.dtype)
    quarter = box.quarter
    return xp.where((quarter > 0) & (quarter < _STANDS_FOR_NONE), quarter, 1)


def leaf_scales(space: Space, sigma: PyTree) -> list[jax.Array]:
    """sigma for each searched leaf, no larger than it was given."""
    # Only for its check of the shapes.
    jax.eval_shape(lambda: space.spread("sigma", jax.tree.map(jnp.asarray, sigma)))
    return [jnp.asarray(entry, space.dtype) for entry in space.entries("sigma", sigma)]


def as_scales(sigma: PyTree) -> PyTree:
    """Checks the user's sigma, and gives it the form that `scales` takes."""
    sigma = labels.stand_in(normalize(sigma))
    numeric = jax.tree.map(lambda x: x if is_array(x) or is_number(x) else None, sigma)
    if sigma is not None and not jax.tree.leaves(numeric):
        raise TypeError(f"sigma must be a number or a pytree like x0, got {sigma!r}.")
    if holds_model(sigma):
        numeric = jax.tree.map(
            lambda x: x if has_dtype(x, jnp.floating) else None, sigma
        )
    checks.check_values("sigma", numeric, checks.POSITIVE)
    return jax.tree.map(lambda x: checks.as_float(x) if is_number(x) else x, numeric)


def check_addable(space: Space, free: list[Any], sigma: PyTree) -> None:
    """Warns if most numbers of a concrete 16-bit leaf would round a step of sigma away."""
    is_narrow = any(slot.dtype.itemsize < 4 for slot in space.free)
    if sigma is None or not is_narrow or checks.is_traced((free, sigma)):
        return
    with jax.ensure_compile_time_eval():
        sigma = sigma(np.int32(0)) if isinstance(sigma, Closure) else sigma
        for leaf, step in zip(free, leaf_scales(space, sigma), strict=True):
            if (
                leaf.dtype.itemsize < 4
                and (leaf + step.astype(leaf.dtype) == leaf).mean() > 0.5
            ):
                checks.warn(
                    f"sigma={step.min():.2g} is too small to add to most numbers of a "
                    f"{leaf.dtype} array of shape {leaf.shape}, so they will hardly move. "
                    "Raise sigma, or keep the parameters in float32 and cast them in the loss."
                )
                return
