"""A traced function as a pytree, so that new data in its closure compile nothing."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import jaxprs, lanes, mapping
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
        return cls.of_trace(traced, jax.tree.structure(shapes))

    @classmethod
    def of_trace(cls, traced: Any, outputs: Any) -> Self:
        """From a closed jaxpr, and the structure of what it returns."""
        if any(map(jaxprs.hides_arrays, traced.jaxpr.eqns)):
            inlined = functools.partial(jaxprs.evaluate, traced, jaxprs.inline)
            traced = jax.make_jaxpr(inlined)(traced.in_avals)
        # Compilation caches keep the program, so it must not hold the arrays. Nor may we
        # hold JAX's own copy of a NumPy array: while that lives, JAX reads no change to it.
        for literal in jaxprs.literals(traced):
            if isinstance(literal.val, np.ndarray):
                literal.val = literal.val.copy()
        jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
        refs = [
            Constant(x, id(x)) if isinstance(x, jax.Ref) else None
            for x in traced.consts
        ]
        arrays = (x for x in traced.consts if not isinstance(x, jax.Ref))
        captured = tuple(x if isinstance(x, jax.Array) else np.array(x) for x in arrays)
        program = Constant(jaxpr, key=id(jaxpr))
        return cls(captured, program, outputs, tuple(refs))

    @property
    def jaxpr(self) -> Any:
        return self.program.value

    def by_content(self) -> Self:
        """The same closure, but equal to any other whose program computes the same."""
        try:
            program = Constant(self.jaxpr, jaxprs.content(self.jaxpr))
        except TypeError:
            return self
        # Its derivative may differ from that of an equal one.
        is_own = jaxprs.has_custom_derivatives(self.jaxpr)
        return replace(self, program=program if is_own else _first_equal(program))

    @property
    def constants(self) -> list[Any]:
        """All that it captures, in the order of its jaxpr."""
        arrays = iter(self.captured)
        return [next(arrays) if ref is None else ref.value for ref in self.refs]

    def __call__(self, *arguments: PyTree) -> PyTree:
        inputs = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(self.jaxpr, self.constants, *inputs)
        return self.outputs.unflatten(results)

    def in_lanes(self, *arguments: PyTree) -> PyTree:
        """The results in lanes, where the leaves here and in the arguments end in lanes."""
        leaves = jax.tree.leaves((self, arguments))
        count = max(x.shape[-1] for x in leaves)
        if count == 1 or self.jaxpr.effects or any(self.refs):
            return lanes.each(Closure.__call__, self, *arguments)
        inputs = [x[..., 0] if x.shape[-1] == 1 else x for x in leaves]
        results = mapping.evaluate(self.jaxpr, inputs)
        shapes = (variable.aval.shape for variable in self.jaxpr.outvars)
        return self.outputs.unflatten(
            jax.lax.broadcast_in_dim(x, (*shape, count), range(jnp.ndim(x)))
            for x, shape in zip(results, shapes, strict=True)
        )
