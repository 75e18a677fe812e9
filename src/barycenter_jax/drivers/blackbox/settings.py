"""The options that `minimize_blackbox` alone has, checked."""

import os
from pathlib import Path
from typing import Any, NamedTuple, Self

from barycenter_jax.base import checks
from barycenter_jax.search.watching import Watch


class Settings(NamedTuple):
    """The checked options. `minimize_blackbox` describes each."""

    watch: Watch
    executor: Any
    catch: tuple[type[Exception], ...]
    checkpoint: Path | None
    workers: int | None
    vectorized: bool

    @classmethod
    def of(
        cls,
        *,
        callback: Any,
        executor: Any,
        catch: Any,
        checkpoint: Any,
        workers: Any,
        time_limit: Any,
        vectorized: bool,
    ) -> Self:
        """Checks the user's options, and starts the clock of `time_limit`."""
        if vectorized and (workers or executor):
            raise ValueError(
                "vectorized makes one call for a whole population, so it takes neither "
                "workers nor an executor. Spread the work inside fun, or drop vectorized."
            )
        return cls(
            watch=Watch.of(callback, time_limit),
            executor=_executor(executor),
            catch=_catch(catch),
            checkpoint=_path(checkpoint),
            workers=None if workers is None else checks.check_size("workers", workers),
            vectorized=bool(vectorized),
        )


def _executor(executor: Any) -> Any:
    """The user's executor, as one with `submit`."""
    # A Dask client's own futures are not Python's.
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}."
        )
    return executor


def _catch(catch: Any) -> tuple[type[Exception], ...]:
    """The user's `catch`, as a tuple of exception classes."""
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(k, type) and issubclass(k, Exception) for k in kinds):
        raise TypeError(
            f"catch must be an exception class or a tuple of them, got {catch!r}."
        )
    return kinds


def _path(checkpoint: Any) -> Path | None:
    """The checkpoint's real path: `fun` may change the directory, and a link must stay one."""
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | bytes | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {checkpoint!r}.")
    return Path(os.path.realpath(os.fsdecode(checkpoint)))
