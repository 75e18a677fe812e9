"""Using every CPU core. XLA runs a loop over small tiles on one, so each gets a call."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from barycenter_jax.base import checks, lanes, sizes
from barycenter_jax.base.constants import Constant
from barycenter_jax.base.pytrees import PyTree

T = TypeVar("T")

UNOPTIMIZED = {"xla_backend_optimization_level": 0}
_CALLS = 8  # that may run at once, from other threads or from inside an objective


def _available() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _pool(name: str, threads: int) -> ThreadPoolExecutor:
    """Each kind of task has its own, so that none waits for one that is queued behind it."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"barycenter-{name}")


@functools.cache
def _untransformed() -> Any:
    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(get_opaque_trace_state).result()


@functools.lru_cache(maxsize=16)
def _compile(traced: Constant, many_kernels: bool) -> Any:
    # XLA may join a loop's kernels into one, at a cost that grows with their number squared.
    apart = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    return traced.value.lower().compile(apart if many_kernels else None)


def least_effort() -> dict[str, Any] | None:
    """The compiler's options for a program that would never repay optimizing."""
    return UNOPTIMIZED if sizes.is_cpu() else None


def is_direct(inputs: PyTree) -> bool:
    """Whether a call on these inputs runs at once: under no transformation, with jit on."""
    settings: Any = jax.config
    is_staged = get_opaque_trace_state() != _untransformed() or checks.is_traced(inputs)
    return not is_staged and not settings.jax_disable_jit


def shares(most: int) -> int:
    """Into how many shares to cut a call that could use up to `most`."""
    return max(min(_available(), most), 1) if sizes.is_cpu() else 1


def _here(task: Callable[..., T], *arguments: Any) -> Callable[[], T]:
    """The task for another thread, with those of this one's settings that our code reads."""
    settings: Any = jax.config
    x64, device = settings.jax_enable_x64, settings.jax_default_device

    def run() -> T:
        with jax.enable_x64(x64), jax.default_device(device), lanes.broadcasting():
            return task(*arguments)

    return run


def submit(task: Callable[..., T], *arguments: Any) -> Future[T]:
    return _pool("run", _CALLS * _available()).submit(_here(task, *arguments))


def compile_soon(program: Any, inputs: Any, options: Any) -> Future:
    """Compiles a jitted program in the background.

    Python traces one thread at a time, so programs take turns at it. The compiler can then
    start on the first while the next is traced.
    """
    lowered = _pool("lower", 1).submit(_here(program.lower, *inputs))
    return _pool("compile", _CALLS).submit(
        _here(lambda: lowered.result().compile(options))
    )


def places(inputs: PyTree) -> tuple[Any, ...]:
    """What decides where a program on these inputs runs."""
    settings: Any = jax.config
    held = (getattr(x, "sharding", None) for x in jax.tree.leaves(inputs))
    return settings.jax_default_device, *held


def on_each(
    solve: Any, request: PyTree, shares: int, *, many_kernels: bool = False
) -> list[PyTree]:
    """The jitted `solve(request, index, shares)` for each share, or for a single one."""
    traced = solve.trace(request, 0, shares)
    # Under vmap, a schedule may capture tracers, which become constants or further inputs.
    inputs = len(jax.tree.leaves(request)) + 1
    if len(traced.jaxpr.in_avals) > inputs or checks.is_traced(traced.jaxpr.consts):
        return [solve(request, 0, 1)]

    # JAX's settings belong to a thread, so compile here and only run over there. This
    # thread then just waits, where Ctrl-C can reach it.
    compiled = _compile(
        Constant(traced, key=(traced.jaxpr, places(request))), many_kernels
    )
    running = [
        submit(lambda index: jax.block_until_ready(compiled(request, index)), index)
        for index in range(shares)
    ]
    return [future.result() for future in running]
