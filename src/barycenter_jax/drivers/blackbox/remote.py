"""What runs in a worker process. It needs only the standard library, so they start quickly."""

import contextlib
import ctypes
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

_PR_SET_PDEATHSIG = 1


def end_with_parent(lifeline: Any) -> None:
    """Makes this process end with its parent.

    `lifeline` is the reading end of a pipe that only the parent can write to.
    """

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    # This works even while `fun` holds the interpreter's lock.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def guarded(dumps: Callable, task: Callable, /, *args: Any, **keywords: Any) -> Any:
    """Calls the task, and makes any exception one that `dumps` can send to the parent."""

    def survives(value: Any, same: Callable[[Any], Any] = type) -> bool:
        try:
            return same(pickle.loads(dumps(value))) == same(value)
        except Exception:
            return False

    def kept(value: Any) -> Any:
        return value if survives(value) else repr(value)

    try:
        return task(*args, **keywords)
    except BaseException as error:
        if survives(error, lambda each: (type(each), str(each))):
            raise
        kind = next(filter(survives, type(error).__mro__))
        state = {name: kept(value) for name, value in vars(error).items()}
        raise _InTransit(kind, tuple(map(kept, error.args)), state) from error


class _InTransit(Exception):
    """An exception that is unpickled as the one that it stands for."""

    def __reduce__(self) -> Any:
        return _rebuilt, self.args


def _rebuilt(kind: Any, args: tuple[Any, ...], state: dict[str, Any]) -> BaseException:
    """An exception made without its `__init__`, which may take other arguments."""
    native = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error = native.__new__(kind, *args)
    error.args = args
    vars(error).update(state)
    return error
