"""All that depends on the platform. These are sizes only, so results do not.

A CPU runs one operation after another at little cost, and wants its numbers in cache. An
accelerator pays for each kernel that it launches and for each time that it waits for the
host to decide a loop or a branch, and wants as many numbers at once as will fit.
"""

from typing import NamedTuple

import jax
from jax.sharding import Mesh


class Sizes(NamedTuple):
    tile_numbers: int  # in the populations of one tile
    fewest_lanes: int
    most_lanes: int
    tile_bytes: int  # that the objective may take for one tile
    # Generations between two checks for the end. A search that has ended is evaluated on
    # to the next check, uncounted. Their draws are made at once, so many at most.
    block: int
    numbers_ahead: int
    unroll: int  # generations of one point in a turn of the block's loop
    inner_unroll: int  # turns of the short loops inside a generation
    activations: (
        int  # numbers in one layer's, for a chunk of a small model's test points
    )
    chunk_numbers: int  # in one chunk of a theorem check
    most_samples: int  # in such a chunk
    counted_samples: (
        int  # between two checks for the end; 0 for a check after each chunk
    )


# Larger operations make XLA split each over a CPU's threads, which costs more than it gains.
CPU = Sizes(800, 32, 256, 2**26, 1, 0, 1, 1, 2**19, 2**11, 2**9, 0)
ACCELERATOR = Sizes(
    2**25, 1, 2**30, 2**31, 32, 2**26, 8, 64, 2**25, 2**22, 2**19, 2**22
)


def is_cpu(mesh: Mesh | None = None) -> bool:
    if mesh is not None:
        return mesh.devices.flat[0].platform == "cpu"
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def of(mesh: Mesh | None = None) -> Sizes:
    return CPU if is_cpu(mesh) else ACCELERATOR
