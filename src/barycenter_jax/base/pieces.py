"""Splitting a vector into hundreds of leaves and joining them, with little to compile."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import lanes, sizes, xp


def split(vector: Any, lengths: list[int]) -> list[Any]:
    """Consecutive pieces of those lengths, from the last axis of a NumPy or JAX array."""
    if isinstance(vector, jax.core.Tracer) and len(lengths) > sizes.of().fixed_slices:
        return _split_at_run_time(vector, lengths)
    edges = itertools.accumulate(lengths, initial=0)
    return [vector[..., start:end] for start, end in itertools.pairwise(edges)]


def concatenate(pieces: list[Any]) -> Any:
    """The reverse of `split`. XLA takes far longer over one long list than over its parts."""
    while xp.is_jax(*pieces) and len(pieces) > (most := sizes.of().fixed_slices):
        parts = (pieces[n : n + most] for n in range(0, len(pieces), most))
        pieces = jax.lax.optimization_barrier(
            [jax.lax.concatenate(part, part[0].ndim - 1) for part in parts]
        )
    return xp.concatenate(pieces, axis=-1)


def _split_at_run_time(vector: Any, lengths: list[int]) -> list[jax.Array]:
    """`split` with offsets that XLA cannot see, so that equal pieces share one kernel."""
    one = jax.lax.optimization_barrier(jnp.int32(1))
    vector, start, pieces = lanes.materialize(vector), one - 1, []
    for length in lengths:
        pieces.append(
            jax.lax.dynamic_slice_in_dim(
                vector, start, length, vector.ndim - 1, allow_negative_indices=False
            )
        )
        # A division is neither folded nor fused.
        start = jax.lax.div(jax.lax.add(start, np.int32(length)), one)
    return pieces
