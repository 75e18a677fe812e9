"""What a traced program takes, roughly, from the sizes of its arrays."""

import functools
import math
from typing import Any, NamedTuple

import jax

_WHILE_TURNS = 100  # a guess at a loop whose length is not known


class Cost(NamedTuple):
    bytes: int  # of the largest arrays that an operation reads and writes together
    work: float  # numbers read and written in all
    is_known: (
        bool  # False if it has a loop of unknown length, for which `work` is a guess
    )


def _bytes(variable: Any) -> int:
    kind = variable.aval
    return math.prod(getattr(kind, "shape", ())) * getattr(
        getattr(kind, "dtype", 0), "itemsize", 8
    )


@functools.lru_cache(maxsize=64)
def of(jaxpr: Any, varying: tuple[bool, ...]) -> Cost:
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
                cost = of(
                    inner, tuple(marks) if is_call else (True,) * len(inner.invars)
                )
                largest, work = max(largest, cost.bytes), work + turns * cost.work
                is_known &= cost.is_known
    return Cost(largest, work, is_known)
