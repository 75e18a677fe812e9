"""Mapping a traced program over lanes, which stay on the last axis throughout.

`vmap` moves its axis to the front wherever a number meets an array. A model's residuals would
then be transposed on their way out, and XLA does not vectorize a kernel that transposes.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base import jaxprs
from barycenter_jax.base.types import Array

_ELEMENTWISE_NAMES = """
    add sub mul div rem neg abs sign max min clamp select_n convert_element_type is_finite
    pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic erf erfc lgamma
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh floor ceil round
    eq ne lt le gt ge and or not xor real imag conj complex
"""
_ELEMENTWISE = frozenset(_ELEMENTWISE_NAMES.split())


def evaluate(program: Any, inputs: Sequence[Any]) -> list[Array]:
    """Runs a program without effects. An input or a result may have one more axis, of lanes."""
    return jaxprs.evaluate(program, _in_lanes, inputs)


def _in_lanes(step: Any, inputs: Sequence[Any]) -> Any:
    """The result of one operation, in lanes if any of its inputs is."""
    has_lanes = [
        jnp.ndim(x) > v.aval.ndim for x, v in zip(inputs, step.invars, strict=True)
    ]
    if not any(has_lanes):
        return jaxprs.bind(step, inputs)
    if (inner := jaxprs.wrapped(step)) is not None:
        return evaluate(inner, inputs)
    name, count = step.primitive.name, inputs[has_lanes.index(True)].shape[-1]

    def spread(x: Array, is_in_lanes: bool, shape: tuple[int, ...]) -> Array:
        axes = (*range(jnp.ndim(x) - is_in_lanes), *[len(shape)] * is_in_lanes)
        return jax.lax.broadcast_in_dim(x, (*shape, count), axes)

    if name in _ELEMENTWISE:
        shapes = [step.outvars[0].aval.shape] * len(inputs)
        return jaxprs.bind(step, list(map(spread, inputs, has_lanes, shapes)))
    if name == "concatenate":
        shapes = [v.aval.shape for v in step.invars]
        return jaxprs.bind(step, list(map(spread, inputs, has_lanes, shapes)))
    if name == "reshape" and step.params["dimensions"] is None:
        return inputs[0].reshape(*step.outvars[0].aval.shape, count)
    axes = [-1 if mark else None for mark in has_lanes]
    return jax.vmap(lambda x: jaxprs.bind(step, x), (axes,), -1)(list(inputs))
