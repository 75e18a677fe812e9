"""Reading a traced program: what it calls, what it costs, and whether two are equal."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from barycenter_jax.base.pytrees import Constant

# Parameters that `content` ignores: they are new objects in every trace. No search uses them.
_DERIVATIVES = {
    "jvp_jaxpr_fun",
    "jvp_jaxpr_thunk",
    "fwd_jaxpr_thunk",
    "bwd",
    "out_trees",
}
_WRAPPERS = "jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"
# Operations that move numbers, or that have every derivative wherever they are finite.
_SMOOTH = """
    add sub mul div neg integer_pow square exp exp2 expm1 log log1p logistic sin cos tan sinh
    cosh tanh atan erf erfc lgamma reduce_sum reduce_prod cumsum dot_general scan iota
    broadcast_in_dim concatenate stack unstack split slice squeeze reshape transpose rev pad
    convert_element_type
"""


def operations(program: Any) -> Iterator[Any]:
    """A jaxpr's equations, and those of the jaxprs inside it."""
    for equation in getattr(program, "jaxpr", program).eqns:
        yield equation
        for value in jax.tree.leaves(list(equation.params.values())):
            if hasattr(getattr(value, "jaxpr", value), "eqns"):
                yield from operations(value)


def is_smooth(program: Any) -> bool:
    """Whether a program surely has no kink, as one with abs, max, a root or a branch may."""
    names = {step.primitive.name for step in operations(program)}
    return names <= {*_SMOOTH.split(), *_WRAPPERS}


def has_custom_derivatives(program: Any) -> bool:
    """Whether a program has rules for derivatives, which `content` cannot compare."""
    return any(_DERIVATIVES & step.params.keys() for step in operations(program))


def callbacks(program: Any) -> set[str | None]:
    """The `vmap_method` of each call back into Python, and None for any effect."""
    calls = (e for e in operations(program) if "callback" in e.primitive.name)
    return {e.params.get("vmap_method") for e in calls} | {
        None for _ in program.effects
    }


def literals(program: Any) -> Iterator[Any]:
    """The operands that are single numbers, written into the program."""
    return (v for step in operations(program) for v in step.invars if hasattr(v, "val"))


def host_constants(program: Any) -> list[np.ndarray]:
    """The NumPy arrays that a program has captured, at any depth."""
    parts = program, *(step.params.get("jaxpr") for step in operations(program))
    arrays = [x for part in parts for x in getattr(part, "consts", ())]
    arrays += [literal.val for literal in literals(program)]
    return [x for x in arrays if isinstance(x, np.ndarray)]


def evaluate(program: Any, rule: Callable, inputs: Sequence[Any]) -> list[Any]:
    """Runs a program, with `rule(operation, inputs)` in place of each operation.

    `inputs` begin with the captured arrays that the program lacks.
    """
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True)
    )

    def read(variables: Any) -> list[Any]:
        return [v.val if hasattr(v, "val") else known[v] for v in variables]

    for step in jaxpr.eqns:
        with step.ctx.manager:
            results = rule(step, read(step.invars))
        results = results if step.primitive.multiple_results else [results]
        known |= zip(step.outvars, results, strict=True)
    return read(jaxpr.outvars)


def bind(step: Any, inputs: Sequence[Any]) -> Any:
    """The result of one operation, or a list of them if it may have several."""
    return step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))


def wrapped(step: Any) -> Any:
    """The program that an operation only wraps, or None. No custom derivative is needed."""
    is_wrapper = step.primitive.name in _WRAPPERS
    return step.params.get("jaxpr") or step.params["call_jaxpr"] if is_wrapper else None


def inline(step: Any, inputs: Sequence[Any]) -> Any:
    """A rule that opens each `jit` that hides arrays, so they can be seen and let go of."""
    return (
        evaluate(wrapped(step), inline, inputs)
        if hides_arrays(step)
        else bind(step, inputs)
    )


def hides_arrays(step: Any) -> bool:
    """Whether an operation is a call of `jit` that has captured arrays, at any depth."""
    inner = step.params["jaxpr"] if step.primitive.name == "jit" else None
    return bool(inner and (inner.consts or any(map(hides_arrays, inner.jaxpr.eqns))))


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
