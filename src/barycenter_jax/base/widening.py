"""Tracing a function in float64, though it may have been written for JAX's 32 bits.

While any trace holds a captured NumPy array, JAX keeps one typed copy of it and gives that to
every other trace. So the function is first traced in 32 bits: the user's own jitted functions
then keep the copies that their later calls need.
"""

import contextlib
import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from barycenter_jax.base import jaxprs, precision
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.precision import NARROWER

_WIDER = {narrow: wide for wide, narrow in NARROWER.items()}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "le_to", "lt_to"}
# These read the bits, or run code that was built for the types that they were traced with.
_RIGID = {"bitcast_convert_type", "ffi_call", "call_exported", "linear_solve"}
_RIGID |= {"pure_callback", "io_callback", "lu_pivots_to_permutation"}


class CallsBack(Exception):
    """The function passes floats to Python, in threads of XLA's that have only 32 bits."""


def trace(function: Callable, *examples: Any, data: Any, is_noisy: bool) -> Closure:
    """`Closure.of` in float64, which must be enabled. It may raise `CallsBack`.

    `data` are the arrays that it will be given. If it `is_noisy`, any draws are as good.
    """
    narrow, held = _in_32_bits(function, examples)
    if narrow is None:
        return Closure.of(function, *examples)
    steps = list(jaxprs.operations(narrow.jaxpr))
    calls_back = _calls_back(steps)
    # A key gives other numbers in float64, and so another function.
    is_random = any(step.primitive.name == "random_bits" for step in steps)
    wide = None
    if not calls_back and (not is_random or (is_noisy and _is_spoilt(narrow, data))):
        with contextlib.suppress(Exception):  # A loop's carry may insist on float32.
            wide = jax.make_jaxpr(lambda *inputs: function(*inputs))(*examples)
    if (
        _is_spoilt(narrow, data)
        if wide is None
        else any(map(precision.may_be_blurred, held))
    ):
        raise ValueError(
            "fun captures numbers that float32 blurs, such as clock times, and JAX has rounded "
            "them: a jitted function holds them, or fun cannot be traced in float64. Pass "
            "them in args, or call jax.config.update('jax_enable_x64', True) first."
        )
    if calls_back:
        raise CallsBack
    program = wide or core.ClosedJaxpr(narrow.jaxpr, narrow.constants)
    if wide is None or held or any(map(_narrows, jaxprs.operations(wide))):
        program = _in_64_bits(program, jax.tree.leaves(examples))
    return Closure.of_trace(program, narrow.outputs)


def _in_32_bits(function: Callable, examples: Any) -> tuple[Closure | None, list[Any]]:
    """JAX's usual trace, if there is one; and its copies of arrays that others hold too."""
    try:
        with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
            program, shapes = jax.make_jaxpr(
                lambda *x: function(*x), return_shape=True
            )(*jax.tree.map(functools.partial(_example, NARROWER), examples))
            copies = list(map(weakref.ref, jaxprs.host_constants(program)))
            closure = Closure.of_trace(program, jax.tree.structure(shapes))
    except Exception:  # If the cause is not the 32 bits, the next trace raises it.
        return None, []
    del program
    return closure, [x for copy in copies if (x := copy()) is not None]


def _is_spoilt(narrow: Closure, data: Any) -> bool:
    """Whether rounding may have spoilt a captured array, or an offset for blurred data."""
    ranges = ((x.min(), x.max()) for x in data if precision.is_blurred(x))
    return any(map(precision.may_be_blurred, narrow.captured)) or any(
        precision.is_blurred(np.array([low, high, literal.val]))
        for low, high in ranges
        for literal in jaxprs.literals(narrow.jaxpr)
    )


def _calls_back(steps: list[Any]) -> bool:
    """Whether it sends floats to Python for an answer, other than to raise as Equinox does."""
    calls = [s for s in steps if "callback" in s.primitive.name and s.outvars]
    answers = {id(v) for call in calls for v in call.outvars}
    sent = (v for call in calls for v in call.invars if id(v) not in answers)
    return any(v.aval.dtype == np.float32 for v in sent)


def _narrows(step: Any) -> bool:
    """Whether it rounds float64 to float32, which would make a staircase of the function."""
    is_cast = step.params.get("new_dtype") == np.float32
    return is_cast and step.invars[0].aval.dtype == np.float64


def _example(table: dict[Any, Any], x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        x.shape, table.get(x.dtype, x.dtype), weak_type=x.weak_type
    )


def _widened(x: Any) -> Any:
    wider = _WIDER.get(jax.typeof(x).dtype)
    return x if wider is None else jax.lax.convert_element_type(x, wider)


def _in_64_bits(program: Any, examples: list[Any]) -> Any:
    """The program traced again, so that nothing that has met a 64-bit number is rounded."""
    run = functools.partial(jaxprs.evaluate, program, _apply)
    return jax.make_jaxpr(lambda *inputs: list(map(_widened, run(inputs))))(*examples)


def _apply(step: Any, inputs: list[Any]) -> Any:
    """One operation, in 64 bits if an input has them or if it is a loop or a branch."""
    name, dtypes = step.primitive.name, {jax.typeof(x).dtype for x in inputs}
    if body := jaxprs.wrapped(step):
        return jaxprs.evaluate(body, _apply, inputs)
    if name in _RIGID:
        inputs = [
            jnp.astype(x, v.aval.dtype)
            for x, v in zip(inputs, step.invars, strict=True)
        ]
    elif name in _COMPARISONS and np.dtype(np.float32) in dtypes:
        # Widened, float32's 0.1 would be above float64's.
        inputs = [jnp.astype(x, np.float32) for x in inputs]
    elif dtypes & NARROWER.keys() or any(core.jaxprs_in_params(step.params)):
        inputs = list(map(_widened, inputs))
        if name == "cond":  # The index of a branch must have 32 bits.
            inputs[0] = jnp.astype(inputs[0], np.int32)
        step = step.replace(params={n: _parameter(p) for n, p in step.params.items()})
    return jaxprs.bind(step, inputs)


def _parameter(value: Any) -> Any:
    """A parameter of an operation, with 64 bits in its types and its inner programs."""
    if hasattr(jaxpr := getattr(value, "jaxpr", value), "eqns"):
        inputs = getattr(value, "in_avals", None) or [v.aval for v in jaxpr.invars]
        wide = _in_64_bits(value, [_example(_WIDER, x) for x in inputs])
        return wide if hasattr(value, "consts") else wide.jaxpr
    if isinstance(value, tuple) and any(hasattr(part, "jaxpr") for part in value):
        return getattr(value, "_make", tuple)(map(_parameter, value))
    return _WIDER.get(value, value) if isinstance(value, np.dtype) else value
