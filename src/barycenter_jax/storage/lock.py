"""A lock that the operating system drops when its holder dies, however it dies."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_held: set[int] = set()

if sys.platform == "win32":
    import msvcrt

    def _lock(handle: int) -> None:
        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(handle: int) -> None:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _drop_inherited() -> None:
        """A forked worker that outlives a killed run must not keep its lock alive."""
        while _held:
            os.close(_held.pop())

    os.register_at_fork(after_in_child=_drop_inherited)


def _acquire(path: Path, marker: Path) -> int:
    """Opens and locks the `marker` file of `path`, and returns its handle."""
    while True:
        handle = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(handle)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return handle  # This file system has no locks.
            os.close(handle)
            raise RuntimeError(
                f"{path} is in use by another run. Wait for it to end, or give this run "
                "another checkpoint."
            ) from None
        # The last holder may have removed the marker since it was opened.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(handle), marker.stat()):
                return handle
        os.close(handle)


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Refuses at once if another run, in any process, is inside for the same path."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")
    marker = path.with_name(f".{path.name}.lock")
    _held.add(handle := _acquire(path, marker))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        _held.discard(handle)
        os.close(handle)
