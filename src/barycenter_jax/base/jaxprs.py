"""Reading a traced program: what it calls, what it costs, and whether two are equal."""

import functools
import hashlib
import math
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr

from barycenter_jax.base.pytrees import Constant

# Parameters that `content` ignores: they are new objects in every trace, and are never used.
_DERIVATIVES = {
    "jvp_jaxpr_fun",
    "jvp_jaxpr_thunk",
    "fwd_jaxpr_thunk",
    "bwd",
    "out_trees",
}
# Operations whose operands must have the very types that they were traced with.
_KEEPS_TYPES = re.compile(
    "convert|call|jit|scan|while|cond|remat|checkpoint|custom|map"
)


def operations(program: Any) -> Iterator[Any]:
    """A jaxpr's equations, and those of the jaxprs inside it."""
    for equation in getattr(program, "jaxpr", program).eqns:
        yield equation
        for value in jax.tree.leaves(list(equation.params.values())):
            if hasattr(getattr(value, "jaxpr", value), "eqns"):
                yield from operations(value)


def callbacks(program: Any) -> set[str | None]:
    """The `vmap_method` of each call back into Python, and None for any effect."""
    calls = (e for e in operations(program) if "callback" in e.primitive.name)
    return {e.params.get("vmap_method") for e in calls} | {
        None for _ in program.effects
    }


def inlined(program: Any) -> Callable[..., Any]:
    """The program as a function that makes no call of `jit` with arrays captured inside.

    Traced again, it captures those arrays itself, where they can be seen and let go of.
    """

    def run(*inputs: Any) -> list[Any]:
        jaxpr = program.jaxpr
        known = dict(zip(jaxpr.constvars, program.consts, strict=True))
        known |= zip(
            jaxpr.invars[len(jaxpr.invars) - len(inputs) :], inputs, strict=True
        )

        def read(variables: Any) -> list[Any]:
            return [v.val if hasattr(v, "val") else known[v] for v in variables]

        for step in jaxpr.eqns:
            if step.primitive.name == "jit" and needs_inlining(step):
                results = inlined(step.params["jaxpr"])(*read(step.invars))
            else:
                free = list(
                    dict.fromkeys(v for v in step.invars if not hasattr(v, "val"))
                )
                values = (
                    map(_in_float64, read(free)) if _is_in_float64(step) else read(free)
                )
                alone = Jaxpr(
                    (),
                    free,
                    step.outvars,
                    [step],
                    step.effects,
                    jaxpr.debug_info.with_unknown_names(),
                )
                results = jax.core.eval_jaxpr(alone, (), *values)
            known |= zip(step.outvars, results, strict=True)
        return read(jaxpr.outvars)

    return run


def needs_inlining(step: Any) -> bool:
    """Whether an operation hides captured arrays in a `jit`, or has one of a wrong type.

    While any trace holds JAX's float32 copy of a NumPy array, a trace in float64 gets that
    copy too, and takes it for float64.
    """
    if step.primitive.name != "jit":
        return _is_in_float64(step) and np.float32 in _dtypes(step.invars)
    inner = step.params["jaxpr"]
    given = inner.jaxpr.invars[len(inner.jaxpr.invars) - len(step.invars) :]
    is_amiss = bool(inner.consts) or _dtypes(step.invars) != _dtypes(given)
    return is_amiss or any(map(needs_inlining, inner.jaxpr.eqns))


def _dtypes(variables: Any) -> list[Any]:
    return [getattr(getattr(v.aval, "dtype", None), "type", None) for v in variables]


def _is_in_float64(step: Any) -> bool:
    """Whether it is plain arithmetic in float64, to which an operand may be promoted."""
    is_plain = not _KEEPS_TYPES.search(step.primitive.name)
    return is_plain and np.float64 in _dtypes([*step.invars, *step.outvars])


def _in_float64(value: Any) -> Any:
    is_narrow = isinstance(value, np.ndarray) and value.dtype == np.float32
    # The barrier keeps it as it was captured, so that its lost digits can be warned of.
    return jax.lax.optimization_barrier(value).astype(float) if is_narrow else value


def content(program: Any) -> Hashable:
    """A key that is equal only for jaxprs that compute the same.

    It raises TypeError if the jaxpr holds tracers. Its text would not do as a key, since that
    shows an exported or foreign function by name alone.
    """
    jaxpr = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def bound(variables: Any) -> Hashable:
        numbers.update({v: len(numbers) + k for k, v in enumerate(variables)})
        return tuple(v.aval for v in variables)

    def read(variables: Any) -> Hashable:
        return tuple(
            (v.aval, _numbers(v.val)) if hasattr(v, "val") else numbers[v]
            for v in variables
        )

    parts = [bound(jaxpr.constvars), bound(jaxpr.invars)]
    for step in jaxpr.eqns:
        options = (n for n in sorted(step.params) if n not in _DERIVATIVES)
        parts += [
            step.primitive,
            read(step.invars),
            bound(step.outvars),
            repr(step.ctx),
        ]
        parts += [(name, _option(step.params[name])) for name in options]
    return *parts, read(jaxpr.outvars), *map(_numbers, getattr(program, "consts", ()))


def _numbers(value: Any) -> Hashable:
    """A key for the values of an array."""
    array = np.asarray(value)
    data = array.tobytes()
    return (
        array.shape,
        array.dtype,
        hashlib.sha256(data).digest() if array.ndim else data,
    )


def _option(value: Any) -> Hashable:
    """A key for one parameter of an operation."""
    if hasattr(getattr(value, "jaxpr", value), "eqns"):
        return content(value)
    if isinstance(value, tuple | list):
        return type(value), *map(_option, value)
    if isinstance(value, float | np.ndarray | np.generic):
        return _numbers(value)
    return Constant(value)


_WHILE_TURNS = 100  # a guess at a loop whose length is not known


class Cost(NamedTuple):
    """What one run of a program takes."""

    bytes: int  # of the largest arrays that an operation reads and writes together
    work: float  # numbers read and written in all
    is_known: bool  # False if a loop has no known length, so that `work` is a guess


def _bytes(variable: Any) -> int:
    """The size of a jaxpr's variable. A key or a token counts as 8 bytes."""
    itemsize = getattr(getattr(variable.aval, "dtype", 0), "itemsize", 8)
    return math.prod(getattr(variable.aval, "shape", ())) * itemsize


@functools.lru_cache(maxsize=64)
def cost(jaxpr: Any, varying: tuple[bool, ...]) -> Cost:
    """The cost of what depends on the `varying` inputs, which `vmap` would multiply."""
    # Captured arrays come first.
    inputs = jaxpr.invars[len(jaxpr.invars) - len(varying) :]
    depends = {v for v, mark in zip(inputs, varying, strict=True) if mark}
    largest, work, is_known = 0, 0.0, True
    for equation in jaxpr.eqns:
        marks = [not hasattr(v, "val") and v in depends for v in equation.invars]
        if not any(marks):
            continue
        depends.update(equation.outvars)
        own = [v for v, mark in zip(equation.invars, marks, strict=True) if mark]
        largest = max(largest, sum(map(_bytes, [*own, *equation.outvars])))
        numbers = sum(map(_bytes, [*equation.invars, *equation.outvars])) / 4
        work += (
            numbers**1.5 / 8
            if equation.primitive.name == "dot_general" and len(own) > 1
            else numbers
        )
        is_known &= "cond_jaxpr" not in equation.params
        turns = equation.params.get(
            "length", _WHILE_TURNS if "cond_jaxpr" in equation.params else 1
        )
        for value in jax.tree.leaves(list(equation.params.values())):
            inner: Any = getattr(value, "jaxpr", value)
            if hasattr(inner, "eqns"):
                is_call = len(inner.invars) == len(marks) and turns == 1
                part = cost(
                    inner, tuple(marks) if is_call else (True,) * len(inner.invars)
                )
                largest, work = max(largest, part.bytes), work + turns * part.work
                is_known &= part.is_known
    return Cost(largest, work, is_known)
