"""Choosing a call's precision, once and before anything is rounded.

`jax.enable_x64` holds for one thread. It is safe in a direct call alone, since a
transformation lowers its program after the scope has closed.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import cores, jaxprs, labels, meshes, sizes, widening
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.leaves import has_dtype, is_array, is_number
from barycenter_jax.base.precision import is_blurred, is_extreme, may_be_blurred
from barycenter_jax.base.pytrees import PyTree, replace
from barycenter_jax.problem.arguments import Arguments
from barycenter_jax.problem.containers import normalize
from barycenter_jax.problem.objective import Functions, TracedObjective, trace
from barycenter_jax.search.options import Given, Options

_HAVE_FLOAT64 = "cpu", "gpu", "cuda", "rocm"


def choose(
    functions: Functions, given: Given, arguments: Arguments, x0: PyTree
) -> tuple[Options, TracedObjective, bool]:
    """The checked options, the traced functions, and whether results are NumPy's float64.

    `x0` is the start as the user gave it.
    """
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return *_traced(functions, Options.of(given, functions), arguments), False
    data = arguments.shared.numbers + arguments.own.numbers
    in_float64 = functools.partial(widening.trace, data=data, is_noisy=given.stochastic)

    def widened(options: Options | None = None) -> tuple[Options, TracedObjective]:
        with jax.enable_x64():
            options = options or Options.of(given, functions, np.float64)
            options, views = jax.tree.map(_view, (options, arguments))
            return _traced(functions, options, views, in_float64)

    platform = sizes.platform(meshes.check_mesh(given.mesh))
    may_widen = platform in _HAVE_FLOAT64 and cores.is_direct((given, data))
    if is_wide := may_widen and (_is_wide(x0) or any(map(_needs_float64, data))):
        with contextlib.suppress(widening.CallsBack):
            return *widened(), True

    for path, leaf in jax.tree.leaves_with_path(arguments.unpack()):
        _refuse_blurred(f"args{jax.tree_util.keystr(path)} holds", leaf)
    options, objective = _traced(functions, Options.of(given, functions), arguments)
    captured: Any = ()
    with contextlib.suppress(widening.CallsBack):
        # What fun captures has been rounded by now. Only a trace in float64 has it whole.
        if any(may_be_blurred(x) or is_extreme(x) for x in objective.program.captured):
            captured = widened(options)[1].program.captured
        if may_widen and (options.has_survey or any(map(_needs_float64, captured))):
            return *widened(), True
    for leaf in captured:
        _refuse_blurred("fun captures", leaf)
    return options, objective, is_wide


def as_numpy(tree: PyTree) -> PyTree:
    """The tree with NumPy's arrays and scalars, whose floats are float64."""

    def convert(leaf: Any) -> Any:
        return np.array(leaf, float if has_dtype(leaf, jnp.floating) else None)[()]

    return jax.tree.map(convert, tree)


def _is_wide(x0: PyTree) -> bool:
    """Whether the start holds NumPy's float64, or else nothing that has fewer bits."""
    leaves = jax.tree.leaves(normalize(x0), is_leaf=labels.is_labelled)
    dtypes = {
        x.dtype for x in map(labels.unlabelled, leaves) if has_dtype(x, jnp.number)
    }
    return np.dtype(float) in dtypes or all(dtype.itemsize == 8 for dtype in dtypes)


def _needs_float64(leaf: Any) -> bool:
    is_lost = is_extreme(leaf) and leaf.dtype == np.float64 and leaf.any()
    return is_lost or is_blurred(leaf)


def _refuse_blurred(source: str, leaf: Any) -> None:
    if (is_array(leaf) or is_number(leaf)) and is_blurred(leaf):
        raise ValueError(
            f"{source} numbers from {np.nanmin(leaf)} to {np.nanmax(leaf)}, which 32 bits "
            "would blur, and there is no float64 under a transformation, with a callback or "
            "on some devices. Subtract their offset or change their units, or call "
            "jax.config.update('jax_enable_x64', True) first."
        )


def _view(leaf: Any) -> Any:
    """JAX may hold a float32 copy of a NumPy array, but has none of a new view of it."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def _traced(
    functions: Functions,
    options: Options,
    arguments: Arguments,
    tracer: Callable[..., Closure] = Closure.of,
) -> tuple[Options, TracedObjective]:
    """The options with what the trace shows of the functions; and that trace."""
    settings = options.stochastic, options.equality_tol, options.searches
    with meshes.outside_mesh(options.mesh):
        objective = trace(functions, options.space, arguments, *settings, tracer)
    context = options.context._replace(
        is_smooth=jaxprs.is_smooth(objective.program.jaxpr)
    )
    if not (options.stochastic or objective.has_side_effects):  # It cannot vary.
        context = context._replace(is_noisy=False)
    domain = options.domain.constrained(objective.counts)
    options = replace(options, domain=domain, context=context)
    return options.observing(objective.residuals), objective
