"""The user's functions and their arguments, traced into one program on a flat vector."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import jaxprs, labels, lanes, precision
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.leaves import is_array
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import pytree, replace, static
from barycenter_jax.problem import constraints, residuals, returns
from barycenter_jax.problem.arguments import Arguments, check_numeric
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.problem.space import Space

_RESIDUALS_HINT = " If those are the residuals of a fit, pass residuals=True."


class Functions(NamedTuple):
    """The user's functions. The last two may be None, or True if `fun` returns their values."""

    fun: Callable[..., Any]
    constraints: Any = None
    equalities: Any = None

    @classmethod
    def of(cls, fun: Any, *others: Any) -> Self:
        """Checks `fun`, `constraints` and `equalities`."""
        returns.check_callable("fun", fun)
        for name, other in zip(cls._fields[1:], others, strict=True):
            if not (other is None or isinstance(other, bool) or callable(other)):
                raise TypeError(
                    f"{name} must be one function, or True if fun returns them too; got "
                    f"{other!r}. The function may return many numbers."
                )
        return cls(fun, *(None if other is False else other for other in others))

    def call(self, invoke: Callable[[str, Callable], Any]) -> tuple[Any, Any, Any]:
        """The value, constraints and equalities, from `invoke(name, function)`."""
        found = {"fun": invoke("fun", self.fun)}
        others = dict(zip(self._fields[1:], self[1:], strict=True))
        joint = ["fun", *(name for name, other in others.items() if other is True)]
        if len(joint) > 1:
            parts = found["fun"]
            if not isinstance(parts, tuple | list) or len(parts) != len(joint):
                raise TypeError(
                    f"fun must return (value, {', '.join(joint[1:])}), since "
                    f"{joint[1]}=True; got {parts!r}."
                )
            found = dict(zip(joint, parts, strict=True))
        found |= {n: invoke(n, other) for n, other in others.items() if callable(other)}
        return found["fun"], found.get("constraints"), found.get("equalities")

    def read(self, returned: Any, xp: Any) -> tuple[Any, Any]:
        """The value that `fun` has returned, and its residuals or None."""
        return returns.as_value("fun", returned, xp, _RESIDUALS_HINT), None

    def flat(self, parts: tuple[Any, ...], lead: tuple[int, ...], xp: Any) -> list[Any]:
        """The constraints and the equalities of `call`, each flat or None."""
        return [
            None if given is None else constraints.flatten(name, part, lead, xp)
            for name, given, part in zip(
                self._fields[1:], self[1:], parts[1:], strict=True
            )
        ]


class ResidualFunctions(Functions):
    """The same, where `fun` returns residuals, and the value is their sum of squares."""

    def read(self, returned: Any, xp: Any) -> tuple[Any, Any]:
        flat = residuals.flatten(returned, xp)
        return xp.sum(flat * flat), flat


def functions_of(
    fun: Any, constraints: Any, equalities: Any, residuals: Any
) -> Functions:
    """Checks the drivers' arguments of those names."""
    if not isinstance(residuals, bool | np.bool_):
        raise TypeError(
            f"residuals must be True if fun returns them, got {residuals!r}."
        )
    return (ResidualFunctions if residuals else Functions).of(
        fun, constraints, equalities
    )


@pytree
class TracedObjective:
    """The traced functions, with their data. In a batch, some leaves lead with searches."""

    program: Closure
    fixed: tuple[jax.Array, ...]  # the leaves of x that are not searched
    shared: tuple[Any, ...]
    own: tuple[Any, ...]
    tolerance: Any
    counts: Counts = static()
    residuals: int = static()  # their number, or 0
    is_stochastic: bool = static()
    dtype: Any = static()  # of its outcomes

    def __call__(
        self,
        x: jax.Array,
        key_data: Any = None,
        number: Any = 0,
        with_residuals: bool = False,
    ) -> Outcome:
        """The outcome at x, as that evaluation of the search with that key."""
        key: Any = np.zeros(2, np.uint32)
        if self.is_stochastic:
            key = sampling.evaluation_key(key_data, number)
        value, flat, g, h = self.program(x, key, self.fixed, self.shared, self.own)
        rows = constraints.as_rows(g, h, self.tolerance)
        return Outcome(value, rows, flat if with_residuals else None)

    def in_lanes(
        self, x: jax.Array, key_data: Any, number: Any, with_residuals: bool
    ) -> Outcome:
        """The same, where all arrays here and in the call end in lanes."""
        key: Any = np.zeros((2, 1), np.uint32)
        if self.is_stochastic:
            key = lanes.each(sampling.evaluation_key, key_data, number)
        data = self.fixed, self.shared, self.own
        value, flat, g, h = self.program.in_lanes(x, key, *data)
        rows = lanes.each(constraints.as_rows, g, h, self.tolerance)
        return Outcome(value, rows, flat if with_residuals else None)

    @property
    def has_side_effects(self) -> bool:
        """Whether an evaluation can be seen from outside, even if its value is dropped."""
        return bool(jaxprs.callbacks(self.program.jaxpr))

    @property
    def calls_back_in_batches(self) -> bool:
        """Whether it has callbacks, and all of them take many points at once."""
        methods = jaxprs.callbacks(self.program.jaxpr)
        return bool(methods) and not methods & {
            None,
            "sequential",
            "sequential_unrolled",
        }

    @property
    def cost(self) -> jaxprs.Cost:
        """The cost of one evaluation, less the work that all evaluations share."""
        varying = (
            True,
            True,
            *[False] * (len(self.fixed) + len(self.shared)),
            *[True] * len(self.own),
        )
        return jaxprs.cost(self.program.jaxpr, varying)

    def batched(self, searches: int | None) -> Self:
        """A tree like this one, which says of each leaf whether it leads with searches."""
        return replace(
            jax.tree.map(lambda _: False, self),
            fixed=tuple(leaf.shape[:1] == (searches,) for leaf in self.fixed),
            own=(True,) * len(self.own),
        )


def trace(
    functions: Functions,
    space: Space,
    arguments: Arguments,
    stochastic: bool,
    tolerance: Any,
    searches: int | None = None,
    tracer: Callable[..., Closure] = Closure.of,
) -> TracedObjective:
    """Traces the functions for one search, at every call, since what they read may change."""

    def example(leaf: Any, batched: bool = False) -> Any:
        kind = jax.typeof(leaf)
        shape = kind.shape[batched:]
        return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)

    leaves = space.fixed, arguments.shared.numbers, arguments.own.numbers
    examples = (
        jax.ShapeDtypeStruct((space.dimension,), space.dtype),
        jax.ShapeDtypeStruct((2,), np.uint32),
        tuple(example(x, x.shape[:1] == (searches,)) for x in leaves[0]),
        tuple(map(example, leaves[1])),
        tuple(example(x, True) for x in leaves[2]),
    )
    program, counts = _trace(functions, space, arguments, stochastic, examples, tracer)
    dtype = jnp.result_type(*(x.aval.dtype for x in program.jaxpr.outvars))
    return TracedObjective(program, *leaves, tolerance, *counts, stochastic, dtype)


def _has_stand_in(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not is_array(leaf)


def _trace(
    functions: Functions,
    space: Space,
    arguments: Arguments,
    stochastic: bool,
    examples: tuple[Any, ...],
    tracer: Callable[..., Closure],
) -> tuple[Closure, tuple[Counts, int]]:
    """The program of one evaluation, and the numbers of its constraints and residuals."""
    counts = []

    @precision.full_products()
    def program(x: jax.Array, key_data: jax.Array, fixed: Any, *numbers: Any) -> Any:
        point = replace(space, fixed=fixed).unravel(x)
        args = jax.tree.unflatten(
            jax.tree.structure(arguments), jax.tree.leaves(numbers)
        ).unpack()
        point, args = labels.aligned((point, args))
        keywords = {"key": sampling.typed_key(key_data)} if stochastic else {}

        def invoke(name: str, function: Callable) -> Any:
            try:
                return returns.call(name, function, point, *args, **keywords)
            except (TypeError, ValueError):
                if not any(map(_has_stand_in, jax.tree.leaves(args))):
                    raise
            # pandas and xarray do no arithmetic with tracers, but their stand-ins do.
            try:
                inputs = labels.aligned((point, *labels.stand_in(args)))
                return returns.call(name, function, *inputs, **keywords)
            except (TypeError, ValueError):
                check_numeric("args", args)
                raise

        parts = functions.call(invoke)
        flat = functions.flat(parts, (), jnp)
        value, misses = functions.read(parts[0], jnp)
        counts.append((constraints.count(*flat), 0 if misses is None else len(misses)))
        return value, misses, *flat

    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under shard_map, inputs must vary over the devices as all that fun reads does.
        examples = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), examples)
        examples = varying_like(examples, space, arguments)
        examples = varying_like(examples, Closure.of(program, *examples))
    closure = tracer(lambda *inputs: program(*inputs), *examples)
    return closure.by_content(), counts[0]
