"""A traced function as a pytree, so that new data in its closure compile nothing."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from barycenter_jax.base import jaxprs
from barycenter_jax.base.pytrees import Constant, PyTree, pytree, replace, static


@functools.lru_cache(maxsize=64)
def _first_equal(program: Constant) -> Constant:
    """One object for equal programs, which `jit` then compares by identity at each call."""
    return program


@pytree
class Closure:
    """A traced function whose captured arrays are leaves, so `vmap` can see them."""

    captured: tuple[jax.Array | np.ndarray, ...]
    program: Constant = static()
    outputs: Any = static()
    # For each thing that it captures, None for an array, or else the `Ref`, which is no leaf.
    refs: tuple[Constant | None, ...] = static()

    @classmethod
    def of(cls, function: Callable, *examples: PyTree) -> Self:
        """Traces `function` on arguments like the `examples`."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        if any(map(jaxprs.needs_inlining, traced.jaxpr.eqns)):
            traced = jax.make_jaxpr(jaxprs.inlined(traced))(*jax.tree.leaves(examples))
        # Compilation caches keep the program, so it must not hold the arrays. Nor may we
        # hold JAX's own copy of a NumPy array: while that lives, JAX reads no change to it.
        jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
        refs = [
            Constant(x, id(x)) if isinstance(x, jax.Ref) else None
            for x in traced.consts
        ]
        arrays = (x for x in traced.consts if not isinstance(x, jax.Ref))
        captured = tuple(x if isinstance(x, jax.Array) else np.array(x) for x in arrays)
        program = Constant(jaxpr, key=id(jaxpr))
        return cls(captured, program, jax.tree.structure(shapes), tuple(refs))

    @property
    def jaxpr(self) -> Any:
        return self.program.value

    def by_content(self) -> Self:
        """The same closure, but equal to any other whose program computes the same."""
        try:
            program = Constant(self.jaxpr, jaxprs.content(self.jaxpr))
        except TypeError:
            return self
        return replace(self, program=_first_equal(program))

    def __call__(self, *arguments: PyTree) -> PyTree:
        arrays, inputs = iter(self.captured), jax.tree.leaves(arguments)
        captured = [next(arrays) if ref is None else ref.value for ref in self.refs]
        results = jax.core.eval_jaxpr(self.jaxpr, captured, *inputs)
        return self.outputs.unflatten(results)
