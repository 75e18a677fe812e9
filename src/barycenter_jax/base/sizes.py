"""The sizes of tiles and chunks for each platform. No result depends on them.

A CPU runs one operation after another at little cost, and wants its numbers in cache. An
accelerator pays for each kernel that it launches and for each time that it waits for the host
to decide a loop or a branch, and wants as many numbers at once as will fit.
"""

from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh


class Sizes(NamedTuple):
    """The limits on tiles, blocks and chunks that suit one kind of device."""

    most_searches: int  # the searches whose states are held at once
    most_numbers: int  # the numbers in one of the matrices of all those states
    tile_numbers: int  # the numbers in the test points of one tile
    chunk_of_points: int  # and in those of one chunk, where a query has too many
    tile_work: float  # the objective's work, over a tile, that fills the vector units
    fewest_lanes: int
    most_lanes: int
    # For a small batch. LLVM vectorizes the widths between this and the fewest badly.
    narrow_lanes: int
    share_left: float  # With this share still running, a tile is worth gathering anew.
    crowd: int  # So many searches that wait for a phase need not let earlier ones go first.
    tile_bytes: int  # the memory that the objective may take for one tile
    row_bytes: int  # If one row of points takes so much, rows are evaluated one by one.
    # The generations between two checks for the end. A search that has ended is evaluated,
    # uncounted, until the next check.
    block: int
    short_block: int  # the same, for the rounds of a short phase
    numbers_ahead: int  # the most random numbers that are drawn at once for a block
    unroll: int  # the generations of one point in each turn of a block's loop
    inner_unroll: int  # the same, for the short loops inside a generation
    lanes_to_unroll: int  # From so many lanes on, a short sum is written out.
    lanes_to_loop: int  # From so many on, a long one is a loop.
    activations: int  # the numbers in one layer of a small model, for a chunk of points
    chunk_numbers: int  # the numbers in one chunk of a theorem check
    most_samples: int  # the samples in such a chunk
    counted_samples: int  # the samples between two checks for its end; 0 for each chunk
    fixed_slices: int  # the most leaves whose places in x are compiled in


# Larger operations make XLA split each over a CPU's threads, which costs more than it gains.
CPU = Sizes(
    most_searches=2**12,
    most_numbers=2**25,
    tile_numbers=2**10,
    chunk_of_points=2**17,
    tile_work=5e4,
    fewest_lanes=64,
    most_lanes=256,
    narrow_lanes=8,
    share_left=0.75,
    crowd=32,
    tile_bytes=2**26,
    row_bytes=2**14,
    block=1,
    short_block=1,
    numbers_ahead=0,
    unroll=1,
    inner_unroll=1,
    lanes_to_unroll=8,
    lanes_to_loop=16,
    activations=2**19,
    chunk_numbers=2**11,
    most_samples=2**9,
    counted_samples=0,
    fixed_slices=24,
)
ACCELERATOR = Sizes(
    most_searches=2**30,
    most_numbers=2**28,
    tile_numbers=2**25,
    chunk_of_points=2**25,
    tile_work=2.0**80,
    fewest_lanes=2,
    most_lanes=2**30,
    narrow_lanes=2**30,
    share_left=0.5,
    crowd=2**30,
    tile_bytes=2**31,
    row_bytes=2**62,
    block=32,
    short_block=4,
    numbers_ahead=2**26,
    unroll=8,
    inner_unroll=64,
    lanes_to_unroll=2**30,
    lanes_to_loop=2**31,
    activations=2**25,
    chunk_numbers=2**22,
    most_samples=2**19,
    counted_samples=2**22,
    fixed_slices=2**30,
)


def power_of_2(most: float) -> int:
    """The largest power of 2 that is no more than `most`, or 0."""
    return 2 ** int(most).bit_length() // 2


def platform(mesh: Mesh | None = None) -> str:
    """The kind of the mesh's devices, or else of the default device."""
    if mesh is not None:
        return mesh.devices.flat[0].platform
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device)


def is_cpu(mesh: Mesh | None = None) -> bool:
    return platform(mesh) == "cpu"


def host() -> Any:
    """The CPU as a device, or None if `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def of(mesh: Mesh | None = None) -> Sizes:
    """The sizes for the mesh, or else for the default device."""
    return CPU if is_cpu(mesh) else ACCELERATOR
