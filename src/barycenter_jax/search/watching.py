"""What every driver offers for a long search: a callback, a time limit, and its best point."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.problem.returns import check_callable
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status

_SECONDS = checks.Range("a positive number of seconds", lambda x: x > 0)


class Watch(NamedTuple):
    """The checked `callback` and `time_limit`."""

    callback: Callable[..., Any] | None
    deadline: float  # on the clock of `time.monotonic`

    @classmethod
    def of(cls, callback: Any, time_limit: Any) -> Self:
        """Checks the user's options, and starts the clock."""
        if callback is not None:
            check_callable("callback", callback)
            # It runs under the user's own settings, not under the search's.
            x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
            callback = np.errstate(**np.geterr())(jax.enable_x64(x64)(callback))
        if time_limit is None:
            return cls(callback, np.inf)
        is_span = hasattr(time_limit, "total_seconds")
        seconds = time_limit.total_seconds() if is_span else time_limit
        checks.check_number("time_limit", seconds, _SECONDS)
        return cls(callback, time.monotonic() + float(seconds))

    @property
    def is_set(self) -> bool:
        return self.callback is not None or self.deadline < np.inf

    @property
    def seconds_left(self) -> float:
        """The seconds until the deadline; inf without one."""
        return max(self.deadline - time.monotonic(), 0)

    def stops(self, so_far: Callable[[], Result]) -> bool:
        """Whether the callback asks to stop, once it has seen the result so far."""
        try:
            return self.callback is not None and bool(self.callback(so_far()))
        except StopIteration:
            return True


def running(x: Any, estimate: Any, **numbers: Any) -> Result:
    """The result of searches that go on, from `fun`, `fun_std`, `nfev` and `violation`."""
    no = np.zeros(np.shape(numbers["nfev"]), bool)[()]
    code = no + np.int32(Status.RUNNING)
    return Result(
        x=x, estimate=estimate, code=code, success=no, converged=no, **numbers
    )


def in_full(x: Any) -> str:
    """A point as text, with all of its digits."""
    with np.printoptions(floatmode="unique", threshold=10_000):
        return repr(x)


def note_best(error: BaseException, so_far: Result) -> None:
    """Adds the best point to an error that ends a search, so that it is not lost."""
    if (best := so_far.best()).fun < np.inf:
        error.add_note(
            f"The best point so far has fun = {best.fun}: x = {in_full(best.x)}"
        )
