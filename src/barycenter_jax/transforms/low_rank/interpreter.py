"""Running a traced loss on factored arrays, and forming them only where it must."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from barycenter_jax.base import jaxprs
from barycenter_jax.base.pytrees import replace

from . import moves, products
from .factored import Factored, base_of

_RULES = moves.RULES | products.RULES


def _is_factored(x: Any) -> bool:
    return isinstance(x, Factored)


@dataclasses.dataclass
class Interpreter:
    """Runs a jaxpr on factored arrays, and notes which of them it has to form."""

    # For each leaf that had to be formed, the operation that needed it, and on what shape.
    formed: dict[int, tuple[str, tuple[int, ...]]] = dataclasses.field(
        default_factory=dict
    )
    largest: int = 0  # numbers in any one array that differs between test points

    def run(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        """The program's results. `inputs` begin with the captured arrays that it lacks."""
        return jaxprs.evaluate(program, self._apply, inputs)

    def form(self, x: Any, cause: str) -> Any:
        """The plain array of x, which the operation `cause` needs."""
        if not isinstance(x, Factored):
            return x
        if x.is_compact:
            self.formed.setdefault(x.leaf, (cause, x.base.shape))
        self.largest = max(self.largest, x.base.size)
        return x.formed()

    def _apply(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        """The result of one operation: by its rule, or else on formed arrays."""
        name, parameters = equation.primitive.name, equation.params
        if not any(map(_is_factored, inputs)):
            return jaxprs.bind(equation, inputs)
        if body := jaxprs.wrapped(equation):
            return self.run(body, inputs)
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, inputs)
        if name in products.RULES:
            self.largest = max(self.largest, math.prod(equation.outvars[0].aval.shape))  # type: ignore[attr-defined]
            if all(map(_is_factored, inputs)):
                smaller = int(inputs[1].base.size < inputs[0].base.size)
                inputs[smaller] = self.form(
                    inputs[smaller], f"{name} with another parameter"
                )
        if name in _RULES:
            plain = jaxprs.bind(equation, list(map(base_of, inputs)))
            if (result := _RULES[name](plain, *inputs, **parameters)) is not None:
                return result
        return jaxprs.bind(equation, [self.form(x, name) for x in inputs])

    def _whole(self, program: Any, inputs: Sequence[Any], cause: str) -> list[Any]:
        return [self.form(x, cause) for x in self.run(program, inputs)]

    def _carried(
        self, body: Any, first: int, start: list[Any], cause: str
    ) -> tuple[
        list[Any], Callable[[list[Any]], list[Any]], Callable[[list[Any]], list[Any]]
    ]:
        """A loop's carry without the factored arrays that it hands on unchanged.

        With it come the way to put those back, and the way from the body's results to it.
        """
        jaxpr = getattr(body, "jaxpr", body)
        stays = [
            _is_factored(x) and jaxpr.outvars[k] is jaxpr.invars[first + k]
            for k, x in enumerate(start)
        ]

        def whole(carry: list[Any]) -> list[Any]:
            return [start[k] if stays[k] else x for k, x in enumerate(carry)]

        def moving(results: list[Any]) -> list[Any]:
            return [
                None if stays[k] else self.form(x, cause) for k, x in enumerate(results)
            ]

        return moving(start), whole, moving

    def _scan(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        jaxpr = getattr(body, "jaxpr", body)

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(
                a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True)
            )

        carries = unstacked(equation.outvars, jaxpr.outvars)
        last = unstacked(equation.invars, jaxpr.invars)
        first = last - carries
        start, whole, moving = self._carried(
            body, first, inputs[first:last], "scan's carry"
        )

        def stacked(x: Any) -> Any:
            """With the layers on the first axis of the factors too."""
            if not _is_factored(x):
                return x
            factors = (jnp.moveaxis(f, 1, 0) for f in x.factors)
            layers = tuple(jnp.broadcast_to(f, (length, *f.shape[1:])) for f in factors)
            return replace(x, factors=layers)

        def turn(carry: list[Any], layer: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(body, [*inputs[:first], *whole(carry), *layer])
            outputs = [self.form(x, "scan's output") for x in results[carries:]]
            return moving(results[:carries]), outputs

        options = {
            name: equation.params[name] for name in ("length", "reverse", "unroll")
        }
        carry, outputs = lax.scan(
            turn, start, list(map(stacked, inputs[last:])), **options
        )
        return [*whole(carry), *outputs]

    def _while(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        tested, first = equation.params["cond_nconsts"], equation.params["body_nconsts"]
        for_test, for_body = inputs[:tested], inputs[tested : tested + first]
        start, whole, moving = self._carried(
            body, first, inputs[tested + first :], "while's carry"
        )
        return whole(
            lax.while_loop(
                lambda carry: self._whole(test, [*for_test, *whole(carry)], "while")[0],
                lambda carry: moving(self.run(body, [*for_body, *whole(carry)])),
                start,
            )
        )

    def _cond(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        """Runs every branch, if that cannot be seen: under `vmap`, `cond` copies matrices."""
        (index, *operands), programs = inputs, equation.params["branches"]
        branches = [
            functools.partial(self._whole, p, operands, "cond") for p in programs
        ]
        names = {e.primitive.name for p in programs for e in jaxprs.operations(p)}
        refs = [x for x in operands if isinstance(x, jax.Ref)]
        if any(map(_is_seen, names)) or (equation.effects and not refs):
            return lax.switch(index, branches)

        def undone_unless_taken(number: int) -> list[Any]:
            before, results = [ref[...] for ref in refs], branches[number]()
            for ref, old in zip(refs, before, strict=True):
                ref[...] = jnp.where(index == number, ref[...], old)
            return results

        results = map(undone_unless_taken, range(len(branches)))
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _is_seen(primitive: str) -> bool:
    """Whether running it in vain could show: it calls out, or may never end."""
    return primitive in ("while", "debug_print") or "callback" in primitive
