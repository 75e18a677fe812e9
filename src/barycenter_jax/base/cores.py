"""Using every CPU core. XLA runs a loop over small tiles on one, so each gets a call."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import checks, sizes
from barycenter_jax.base.constants import Constant
from barycenter_jax.base.pytrees import PyTree

_CALLS = 8  # that may run at once, from other threads or from inside an objective


def _available() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_CALLS * _available(), thread_name_prefix="barycenter")


@functools.lru_cache(maxsize=32)
def _compile(traced: Constant) -> Any:
    return traced.value.lower().compile()


def is_direct(inputs: PyTree) -> bool:
    """Whether a call on these inputs runs at once: under no transformation, with jit on."""
    settings: Any = jax.config
    is_staged = checks.is_traced((inputs, jax.lax.iota(np.int32, 1)))
    return not is_staged and not settings.jax_disable_jit


def on_each(solve: Any, request: PyTree, most: int) -> list[PyTree]:
    """The jitted `solve(request, index, shares)` for each of up to `most` shares.

    There is one share on an accelerator, and where the call is not direct.
    """
    if not is_direct(request):
        return [solve(request, 0, 1)]
    shares = max(min(_available(), most), 1) if sizes.is_cpu() else 1
    traced, leaves = solve.trace(request, 0, shares), jax.tree.leaves(request)
    # Under vmap, fun may capture tracers, which become constants or further inputs.
    if len(traced.jaxpr.in_avals) > len(leaves) + 1 or checks.is_traced(
        traced.jaxpr.consts
    ):
        return [solve(request, 0, 1)]

    # JAX's settings belong to a thread, so compile here and only run over there. This
    # thread then just waits, where Ctrl-C can reach it.
    settings: Any = jax.config
    places = (
        settings.jax_default_device,
        *(getattr(x, "sharding", None) for x in leaves),
    )
    compiled = _compile(Constant(traced, key=(traced.jaxpr, places)))
    x64 = settings.jax_enable_x64

    def run(index: int) -> PyTree:
        with jax.enable_x64(x64), jax.debug_nans(False):
            return jax.block_until_ready(compiled(request, index))

    return list(_pool().map(run, range(shares)))
