"""Traced functions as pytrees."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from barycenter_jax.base.constants import Constant
from barycenter_jax.base.pytrees import PyTree, pytree, static


@pytree
class Closure:
    """A traced function whose captured arrays are leaves, so `vmap` can see them."""

    captured: tuple[jax.Array | np.ndarray, ...]
    program: Constant = static()
    outputs: Any = static()

    @classmethod
    def of(cls, function: Callable, *examples: PyTree) -> Self:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        # Compilation caches keep the program, so it must not hold the arrays. Nor may we
        # hold JAX's own copy of a NumPy array: while that lives, JAX reads no change to it.
        jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
        captured = (
            x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts
        )
        program = Constant(jaxpr, key=id(jaxpr))
        return cls(tuple(captured), program, jax.tree.structure(shapes))

    def by_content(self) -> Self:
        """The same closure, equal to any other that prints the same program."""
        jaxpr = self.program.value
        if jaxpr.effects or _hides_data(jaxpr):
            return self
        return dataclasses.replace(self, program=Constant(jaxpr, key=str(jaxpr)))

    @property
    def calls_out(self) -> bool:
        """Whether it has effects, or calls back into Python."""
        jaxpr = self.program.value
        return bool(jaxpr.effects) or any(
            "callback" in e.primitive.name for e in _equations(jaxpr)
        )

    def __call__(self, *arguments: PyTree) -> PyTree:
        inputs = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(self.program.value, self.captured, *inputs)
        return self.outputs.unflatten(results)


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Its own, and those of the programs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for value in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
                yield from _equations(inner)


def _hides_data(jaxpr: Any) -> bool:
    """Whether the program holds arrays or Python callbacks that its text leaves out."""
    for equation in jaxpr.eqns:
        literals = [x.val for x in equation.invars if hasattr(x, "val")]
        if "callback" in equation.primitive.name or any(map(np.ndim, literals)):
            return True
        for value in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(value, "jaxpr", value)
            if hasattr(inner, "eqns") and (
                len(getattr(value, "consts", ())) or _hides_data(inner)
            ):
                return True
    return False
