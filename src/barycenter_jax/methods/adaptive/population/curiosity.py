"""Standard normal draws that cover directions evenly: mirrored and orthogonal.

Each draw alone is still exactly N(0, I) (Wang, Emmerich and Bäck, 2014).
"""

from typing import Annotated

from barycenter_jax import sampling
from barycenter_jax.base import xp
from barycenter_jax.base.lanes import short_loop, total
from barycenter_jax.base.types import Array, Indices, Points, Stream

_LARGEST_BLOCK = 16  # Gram-Schmidt costs its square, and more gains little.
_FURTHER_ROWS = 2**30  # No population has rows from this one on.


def orthogonalize(blocks: Annotated[Array, "blocks vectors d lanes"]) -> Array:
    """Makes the vectors of each block orthogonal by Gram-Schmidt, and keeps their lengths."""
    index = xp.arange(blocks.shape[1], blocks)[None, :, None, None]

    def squared(x: Array) -> Array:
        return total(x * x, axis=2)[:, :, None] + 1e-30

    def project_out(k: Array, vectors: Array) -> Array:
        pivot = vectors[:, k, None]
        overlap = total(vectors * pivot, axis=2)[:, :, None] / squared(pivot)
        return vectors - xp.where(index > k, overlap, 0) * pivot

    vectors = short_loop(blocks.shape[1] - 1, project_out, blocks)
    return vectors * xp.sqrt(squared(blocks) / squared(vectors))


def normals(
    stream: Stream,
    step: Array,
    rows: Indices,
    size: int,
    dimension: int,
    orthogonal: bool,
) -> Points:
    """Those rows of a population of `size`. Row 2k + 1 mirrors row 2k."""
    pairs, signs = sampling.mirror(rows)
    if not orthogonal:
        return signs * sampling.normal(stream, step, pairs, dimension)
    distinct = (size + 1) // 2
    block = min(distinct, dimension, _LARGEST_BLOCK)
    count = -(-distinct // block)
    draws = sampling.normal(stream, step, xp.arange(count * block, stream), dimension)
    draws = orthogonalize(draws.reshape(count, block, dimension, -1))
    return signs * draws.reshape(count * block, dimension, -1)[pairs]


def further(stream: Stream, step: Array, rows: Indices, dimension: int) -> Points:
    """Mirrored draws that are independent of every population's."""
    pairs, signs = sampling.mirror(rows)
    return signs * sampling.normal(stream, step, _FURTHER_ROWS + pairs, dimension)
