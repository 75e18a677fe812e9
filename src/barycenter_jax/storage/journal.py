"""A checkpoint file: two slots for the state, and then rows that are only ever added.

A write adds the new rows, and puts the state into the older slot, with the length and
checksum of all rows. So it costs the same at every evaluation, and wherever it is cut
short the other slot is whole.
"""

import os
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from barycenter_jax.storage.documents import damaged, replace_file

MAGIC = b"barycenter-jax checkpoint\n"
_CAPACITY = struct.Struct("<Q")  # of each slot
_CHECKSUM = struct.Struct("<I")  # of the rest of a slot
# The number of the write, the state's length, the rows' length, and their checksum.
_SLOT = struct.Struct("<QQQI")
_START = len(MAGIC) + _CAPACITY.size
_SPARE = 256  # bytes by which a state may grow, as when a count gains a digit


class _Mark(NamedTuple):
    """How far the file has been written. It changes in one assignment."""

    capacity: int = 0
    writes: int = 0
    length: int = 0
    checksum: int = 0


def _slot(mark: _Mark, state: bytes) -> bytes:
    body = _SLOT.pack(mark.writes, len(state), mark.length, mark.checksum) + state
    return _CHECKSUM.pack(zlib.crc32(body)) + body


class Journal:
    """A checkpoint file, and how far this process has read or written it."""

    def __init__(self, path: Path) -> None:
        self.path, self.mark = path, _Mark()

    def read(self, data: bytes) -> tuple[bytes, bytes]:
        """The last state and the rows, from the contents of the file."""
        if len(data) < _START:
            raise damaged(self.path)
        (capacity,) = _CAPACITY.unpack_from(data, len(MAGIC))
        first_row = _START + 2 * capacity
        if len(data) < first_row or capacity < _CHECKSUM.size + _SLOT.size:
            raise damaged(self.path)
        whole = []
        for start in _START, _START + capacity:
            body = data[start + _CHECKSUM.size : start + capacity]
            writes, size, length, checksum = _SLOT.unpack_from(body)
            body = body[: _SLOT.size + size]
            if (zlib.crc32(body),) == _CHECKSUM.unpack_from(data, start):
                whole.append(
                    (_Mark(capacity, writes, length, checksum), body[_SLOT.size :])
                )
        if not whole:
            raise damaged(self.path)
        mark, state = max(whole)
        rows = data[first_row : first_row + mark.length]
        if (len(rows), zlib.crc32(rows)) != (mark.length, mark.checksum):
            raise damaged(self.path)
        self.mark = mark
        return state, rows

    def fits(self, state: bytes) -> bool:
        """Whether a slot can hold the state."""
        return _CHECKSUM.size + _SLOT.size + len(state) <= self.mark.capacity

    def rewrite(self, state: bytes, rows: bytes) -> None:
        """Replaces the whole file, with slots that fit the state."""
        capacity = _CHECKSUM.size + _SLOT.size + len(state) + _SPARE
        capacity = max(
            capacity, 2 * self.mark.capacity
        )  # A growing state seldom comes here.
        mark, self.mark = _Mark(capacity, 0, len(rows), zlib.crc32(rows)), _Mark()
        slot = _slot(mark, state).ljust(capacity, b"\0")
        replace_file(self.path, MAGIC + _CAPACITY.pack(capacity) + 2 * slot + rows)
        self.mark = mark

    def append(self, state: bytes, rows: bytes) -> None:
        """Writes the state, and adds the `rows` that follow the first `mark.length` bytes."""
        capacity, writes, length, checksum = self.mark
        mark = _Mark(
            capacity, writes + 1, length + len(rows), zlib.crc32(rows, checksum)
        )
        parts = {
            _START + 2 * capacity + length: rows,
            _START + mark.writes % 2 * capacity: _slot(mark, state),
        }
        with open(self.path, "r+b") as file:
            for place, data in parts.items():
                if data:  # The rows must be on disk before a slot speaks of them.
                    file.seek(place)
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
        self.mark = mark
