"""Using every CPU core. XLA runs a loop over small tiles on one, so each gets a call."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import checks, meshes
from barycenter_jax.base.constants import Constant
from barycenter_jax.base.pytrees import PyTree


def _available() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_available(), thread_name_prefix="barycenter")


@functools.lru_cache(maxsize=32)
def _compile(traced: Constant) -> Any:
    return traced.value.lower().compile()


def on_each(solve: Any, request: PyTree, most: int) -> list[PyTree]:
    """The jitted `solve(request, index, shares)` for each of up to `most` shares.

    There is one share on an accelerator, under a JAX transformation, and with jit off.
    """
    settings: Any = jax.config
    shares = 1 if settings.jax_disable_jit else min(_available(), most)
    is_staged = checks.is_traced(jax.lax.iota(np.int32, 1))
    if shares < 2 or is_staged or not meshes.is_cpu(None):
        return [solve(request, 0, 1)]
    traced, leaves = solve.trace(request, 0, shares), jax.tree.leaves(request)
    # Under vmap, fun may capture tracers, which become constants or further inputs.
    captured = len(traced.jaxpr.in_avals) > len(leaves) + 1
    if captured or checks.is_traced((leaves, traced.jaxpr.consts)):
        return [solve(request, 0, 1)]

    # JAX's settings belong to a thread, so compile here and only run over there.
    places = (
        settings.jax_default_device,
        *(getattr(x, "sharding", None) for x in leaves),
    )
    compiled = _compile(Constant(traced, key=(traced.jaxpr, places)))
    x64 = settings.jax_enable_x64

    def run(index: int) -> PyTree:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(request, index))

    others = _pool().map(run, range(1, shares))
    return [run(0), *others]
