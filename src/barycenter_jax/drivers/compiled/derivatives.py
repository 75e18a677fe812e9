"""The derivative of a result, by the implicit function theorem: one rule around any search.

It sees the answer alone, and checks for itself that this is a smooth minimum. If not, the
derivative is NaN. Nothing here runs unless the result is differentiated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from barycenter_jax.base import checks, jaxprs, precision, xp
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Array
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.search.options import Options
from barycenter_jax.search.result import Result

from .stationary import Data, Minimum

Changes = dict[
    int, Array
]  # the tangents of the data's leaves, by number, but for zeros


def with_derivatives(
    result: Result, options: Options, objective: TracedObjective
) -> Result:
    """The same result, which now moves with the objective's data and with the bounds."""
    count, space = options.searches, options.space
    box, kinds = options.domain.box, options.domain.kinds
    marks = objective.batched(count), jax.tree.map(lambda side: side.ndim > 1, box)
    axes = tuple(0 if mark else None for mark in jax.tree.leaves(marks))
    is_whole = kinds.is_whole if kinds else np.zeros(space.dimension, bool)
    is_noisy = (
        options.stochastic and getattr(options.method, "noisy", None) is not False
    )

    @jax.custom_jvp
    def attached(result: Result, starts: list, data: Data) -> Result:
        return result

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    @xp.lenient()
    @precision.full_products()
    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        # The result comes through this rule again, so that higher derivatives are right too.
        result, (_, starts, data) = attached(*primals), primals
        leaves = enumerate(jax.tree.leaves(tangents[2]))
        changes = {k: t for k, t in leaves if not isinstance(t, SymbolicZero)}
        x, x0 = (space.ravel(p, (count,) if count else ()) for p in (result.x, starts))
        advice = "Use jax.lax.stop_gradient on the data."
        checks.check_fits(
            "The Hessians", x.size * space.dimension * x.dtype.itemsize, advice
        )
        is_exact = ~(result.fun_std > 0) & (not is_noisy)
        # `jit` would take two programs for one if only their own rules differ.
        is_own = jaxprs.has_custom_derivatives(objective.program.jaxpr)
        move, rise, unknown = (_of_all if is_own else _compiled)(
            axes, x, x0, is_whole, is_exact, data, changes
        )
        return result, _tangent(
            result, jax.jvp(space.split, (x,), (move,))[1], rise, unknown
        )

    return attached(result, jax.lax.stop_gradient(options.starts), Data(objective, box))


def _of_all(
    axes: tuple[int | None, ...],
    x: Array,
    x0: Array,
    is_whole: Array,
    is_exact: Array,
    data: Data,
    changes: Changes,
) -> tuple[Array, Array, Array]:
    """The tangents of x, of f, and of what has no derivative. `axes` are the data's."""
    leaves, structure = jax.tree.flatten(data)

    def of_one(
        x: Array, x0: Array, is_exact: Array, leaves: list, changes: Changes
    ) -> Any:
        def data_with(changed: Changes) -> Data:
            return jax.tree.unflatten(
                structure, (dict(enumerate(leaves)) | changed).values()
            )

        minimum = Minimum.near(data_with({}), x, x0, is_whole)
        _, (held, rise, slopes, levels) = jax.jvp(
            lambda changed: minimum.conditions(data_with(changed)),
            ({k: leaves[k] for k in changes},),
            (changes,),
        )
        total = sum(
            (part.sum().astype(x.dtype) for part in changes.values()),
            jnp.zeros((), x.dtype),
        )
        doubt = _nan_unless(minimum.holds & is_exact, total)
        move = held + minimum.newton.step(slopes, levels)
        return move + doubt, rise + doubt, _nan_unless(np.False_, total)

    each = jax.vmap(of_one, (0, 0, 0, list(axes), {k: axes[k] for k in changes}))
    return (each if x.ndim > 1 else of_one)(x, x0, is_exact, leaves, changes)


_compiled = jax.jit(_of_all, static_argnums=0)


def _nan_unless(holds: Any, change: Array) -> Array:
    """0 where the theorem holds, and else NaN, as a linear function of the data's `change`.

    A search that a loss does not use must not spoil its gradient, so the transpose keeps zeros.
    """
    return jax.lax.custom_linear_solve(
        lambda x: x,
        change,
        lambda _, x: jnp.where(holds, jnp.zeros_like(x), np.nan),
        lambda _, x: jnp.where(holds | (x == 0), jnp.zeros_like(x), np.nan),
    )


def _tangent(result: Result, moves: list, rise: Array, unknown: Array) -> Result:
    """The result's tangent, in which errors and histories are `unknown`."""

    def zero(leaf: Array) -> SymbolicZero:
        return SymbolicZero(jax.typeof(leaf).to_tangent_aval())

    def undefined(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return zero(leaf)
        own = unknown.reshape(unknown.shape + (1,) * (leaf.ndim - unknown.ndim))
        return jnp.broadcast_to(own, leaf.shape).astype(leaf.dtype)

    others = {name: getattr(result, name) for name in ("std", "covariance", "history")}
    return replace(
        jax.tree.map(zero, result),
        x=moves,
        estimate=moves,
        fun=rise.astype(result.fun.dtype),
        **jax.tree.map(undefined, others),
    )
