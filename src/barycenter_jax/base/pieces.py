"""Cutting a vector into many pieces without compiling a kernel for each."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base import sizes


def cut(vector: Any, lengths: list[int]) -> list[Any]:
    """Consecutive pieces of the last axis of a NumPy or JAX array."""
    if isinstance(vector, jax.core.Tracer) and len(lengths) > sizes.of().fixed_slices:
        return _cut_at_run_time(vector, lengths)
    edges = itertools.accumulate(lengths, initial=0)
    return [vector[..., start:end] for start, end in itertools.pairwise(edges)]


def _cut_at_run_time(vector: Any, lengths: list[int]) -> list[jax.Array]:
    """XLA compiles equal kernels once, and they are equal if it cannot see their offsets."""
    one = jax.lax.optimization_barrier(jnp.int32(1))
    start, pieces = one - 1, []
    for length in lengths:
        pieces.append(
            jax.lax.dynamic_slice_in_dim(
                vector, start, length, vector.ndim - 1, allow_negative_indices=False
            )
        )
        # A division is neither folded nor fused.
        start = jax.lax.div(start + length, one)
    return pieces
