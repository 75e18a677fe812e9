"""Using every CPU core. XLA runs a loop over small tiles on one, so each gets a call."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, meshes
from barycenter_jax.base.pytrees import Constant, PyTree

_FEWEST_PER_CORE = 64


def _available() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_available(), thread_name_prefix="barycenter")


@functools.lru_cache(maxsize=32)
def _compile(traced: Constant) -> Any:
    return traced.value.lower().compile()


@jax.jit(static_argnums=1)
def _join(shares: list[PyTree], count: int) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *shares)


def in_shares(solve: Any, request: PyTree, count: int) -> PyTree:
    """Runs the jitted `solve(request, index, shares, None)` over `count` searches."""
    shares = min(_available(), count // _FEWEST_PER_CORE)
    if (
        shares < 2
        or not meshes.is_cpu(None)
        or checks.is_traced(jax.lax.iota(np.int32, 1))
    ):
        return solve(request, 0, 1, None)
    traced, leaves = solve.trace(request, 0, shares, None), jax.tree.leaves(request)
    # Under vmap, fun may capture tracers, which become constants or further inputs.
    captured = len(traced.jaxpr.in_avals) > len(leaves) + 1
    if captured or checks.is_traced((leaves, traced.jaxpr.consts)):
        return solve(request, 0, 1, None)

    # JAX's settings belong to a thread, so compile here and only run over there.
    settings: Any = jax.config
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
    return _join([run(0), *others], count)
