"""Using every CPU core: XLA runs a loop on one, so each gets a call of its own."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from barycenter_jax.base import checks, sizes, xp
from barycenter_jax.base.pytrees import Constant, PyTree

T = TypeVar("T")


def _in_a_thread(task: Callable[[], T]) -> Future[T]:
    """Starts the task in a new thread. A pool would refuse once the main thread has ended."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future


@functools.cache
def _untransformed() -> Any:
    """JAX's trace state under no transformation, as a new thread has it."""
    return _in_a_thread(get_opaque_trace_state).result()


def is_direct(inputs: PyTree) -> bool:
    """Whether a call on these inputs runs at once, under no transformation."""
    return get_opaque_trace_state() == _untransformed() and not checks.is_traced(inputs)


def shares(most: int) -> int:
    """How many threads to use for a call that could keep up to `most` of them busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    available = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(min(available, most), 1) if sizes.is_cpu() else 1


@functools.lru_cache(maxsize=16)
def _compiled(traced: Constant, options: tuple[tuple[str, Any], ...]) -> Any:
    """The executable of a traced call. It is cached, since a new handle is slow to call."""
    return traced.value.lower().compile(dict(options) or None)


def on_each(solve: Any, request: PyTree, shares: int, **options: Any) -> list[PyTree]:
    """Calls the jitted `solve(request, index, shares)` in a thread for each share.

    It returns their results, or a single one where threads cannot be used. The calling thread
    only waits, so Ctrl-C can reach it. `options` go to the XLA compiler.
    """
    settings: Any = jax.config
    if settings.jax_disable_jit:
        return [solve(request, 0, 1)]
    traced = solve.trace(request, 0, shares)
    # Under vmap, a schedule may capture tracers, which become constants or further inputs.
    inputs = len(jax.tree.leaves(request)) + 1
    if len(traced.jaxpr.in_avals) > inputs or checks.is_traced(traced.jaxpr.consts):
        return [solve(request, 0, 1)]

    # JAX's settings belong to a thread, so compile here and only run over there.
    places = (getattr(x, "sharding", None) for x in jax.tree.leaves(request))
    key = traced.jaxpr, settings.jax_default_device, *places
    compiled = _compiled(Constant(traced, key), tuple(options.items()))
    x64 = settings.jax_enable_x64

    def run(index: int) -> PyTree:
        with jax.enable_x64(x64), xp.lenient():
            return jax.block_until_ready(compiled(request, index))

    running = [_in_a_thread(functools.partial(run, index)) for index in range(shares)]
    return [future.result() for future in running]
