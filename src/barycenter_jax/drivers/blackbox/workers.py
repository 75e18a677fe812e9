"""Worker processes that take closures, are replaced if they die, and end with their parent."""

import multiprocessing
import os
import re
from collections.abc import Callable
from concurrent import futures
from typing import Any

import cloudpickle
import jax

from barycenter_jax.base import precision

from . import remote

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
# JAX's settings that can change what a function returns, or whether it raises.
_JAX_SETTINGS = re.compile(
    "jax_(enable_x64|default_matmul_precision|numpy_.*_promotion|debug_(nans|infs)"
    "|disable_jit|platforms|.*(random|prng|threefry|gumbel).*)"
)

cloudpickle.register_pickle_by_value(remote)


@precision.full_products()
def _environment() -> dict[str, str]:
    """The variables that give a worker this process's JAX settings."""
    # Otherwise each worker that starts JAX would reserve three quarters of a GPU.
    return {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")} | {
        name.upper(): str(getattr(value, "value", value))
        for name, value in jax.config.values.items()
        if value is not None and _JAX_SETTINGS.fullmatch(name)
    }


class Workers(futures.Executor):
    """An executor with one pool for each worker, so that a crash costs only its own point."""

    def __init__(self, count: int) -> None:
        self.environment = _environment()
        self.lifeline = multiprocessing.Pipe(duplex=False)
        self.pools = [self._started() for _ in range(count)]
        self.tasks: list[futures.Future | None] = [None] * count

    def _started(self) -> Any:
        """A pool of one process, which has begun to start."""
        import loky

        pool = loky.ProcessPoolExecutor(
            1,
            initializer=remote.end_with_parent,
            initargs=self.lifeline[:1],
            env=self.environment,
        )
        pool.submit(int)  # All start up side by side.
        return pool

    def submit(self, task: Callable, /, *args: Any, **keywords: Any) -> futures.Future:
        """Gives the task to an idle worker. There must be one."""
        idle = next(
            k for k, last in enumerate(self.tasks) if last is None or last.done()
        )
        args = remote.guarded, cloudpickle.dumps, task, *args
        try:
            future = self.pools[idle].submit(*args, **keywords)
        except futures.BrokenExecutor:
            self.pools[idle].shutdown(kill_workers=True)
            self.pools[idle] = self._started()
            future = self.pools[idle].submit(*args, **keywords)
        self.tasks[idle] = future
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self.pools:
            pool.shutdown(kill_workers=True)
        for end in self.lifeline:
            end.close()


def has_died(error: BaseException) -> bool:
    """Whether a worker's process ended, as opposed to its task not arriving."""
    return type(error).__name__ == "TerminatedWorkerError"
