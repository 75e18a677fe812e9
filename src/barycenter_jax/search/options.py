"""The options of all drivers, checked in one place."""

import os
import time
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import checks, labels, meshes
from barycenter_jax.base import progress as bars
from barycenter_jax.base.leaves import is_number_list
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.methods.method import Method, check_method
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.returns import check_callable
from barycenter_jax.problem.space import Space

MOST_EVALS = 2**31 - 2**24  # An int32 count leaves room for one more population.
_EVALS_PER_DIMENSION, _FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT = 1000, 2000, 100_000
_BUDGET = checks.Range(
    f"a whole number from 1 to {MOST_EVALS}",
    lambda x: (x >= 1) & (x <= MOST_EVALS) & (x == np.floor(x)),
)
_SECONDS = checks.Range("a positive number of seconds", lambda x: x > 0)


@pytree
class Options:
    """In a batch, the starts lead with an axis of searches, and so may any other array."""

    space: Space
    starts: list[Any]  # the searched leaves
    domain: Domain
    method: Method
    words: Any  # of the key
    budget: Any
    target: Any  # No target is -inf, the one value that always stops a search.
    equality_tol: Any
    ticket: Any  # of the progress bar
    searches: int | None = static()  # None for one search
    stochastic: bool = static()
    history: int = static()  # its length, or 0
    mesh: Mesh | None = static()
    # Those of `minimize_blackbox` alone.
    callback: Callable[..., Any] | None = static()
    executor: Any = static()
    catch: tuple[type[Exception], ...] = static()
    checkpoint: str | None = static()
    workers: int | None = static()
    deadline: float | None = static()  # on the clock of `time.monotonic`
    vectorized: bool = static()

    @classmethod
    def of(cls, given: dict[str, Any], default: Method, dtype: Any = None) -> Self:
        """From a driver's arguments by name. `dtype` overrides that of x0."""
        name = "x0s" if "x0s" in given else "x0"
        rows = labels.first_rows(given.get("x0s"))
        given = {
            key: value
            if key in ("fun", "args", "known")
            else _aligned(key, value, rows)
            for key, value in given.items()
        }
        space, starts = Space.of(
            given[name], name=name, batched="x0s" in given, dtype=dtype
        )
        searches = _searches(starts) if "x0s" in given else None
        kinds = given["integers"], given["categories"]
        budget = _budget(given["max_evals"], space.dimension, searches)
        checks.check_number("equality_tol", given["equality_tol"], checks.POSITIVE)
        return cls(
            space=space,
            starts=starts,
            domain=Domain.of(name, space, starts, given["bounds"], *kinds, searches),
            method=default
            if given["method"] is None
            else check_method(given["method"]),
            words=_words(given["key"], searches),
            budget=budget,
            target=_target(given["target"], searches),
            equality_tol=checks.as_float(given["equality_tol"]),
            ticket=bars.new_ticket() if given["progress"] else None,
            searches=searches,
            stochastic=bool(given["stochastic"]),
            history=_history(budget) if given["history"] else 0,
            mesh=meshes.check_mesh(given.get("mesh")),
            callback=_optional(check_callable, "callback", given.get("callback")),
            executor=_executor(given.get("executor")),
            catch=_catch(given.get("catch", ())),
            checkpoint=_path(given.get("checkpoint")),
            workers=_optional(checks.check_size, "workers", given.get("workers")),
            deadline=_deadline(given.get("time_limit")),
            vectorized=_vectorized(given),
        )

    def check_memory(self, population: int) -> None:
        """Refuses a history, or a population of that size, that cannot fit."""
        d, dtype = self.space.dimension, self.space.dtype
        check_history(self.history * (self.searches or 1), d, dtype)
        checks.check_fits(
            "One population", population * d * dtype.itemsize, "Lower population."
        )


def check_history(rows: int, dimension: int, dtype: Any) -> None:
    checks.check_fits(
        "The history",
        rows * (2 * dimension + 1) * dtype.itemsize,
        "Pass history=False, or lower max_evals or the number of searches.",
    )


def _aligned(name: str, value: PyTree, rows: labels.Axis | None) -> PyTree:
    """Puts what is labelled by search in the order of the searches."""
    if rows is None or name not in ("x0s", "bounds", "max_evals", "target", "key"):
        return value

    def align(leaf: Any) -> Any:
        by_search = labels.is_pandas(leaf) and (
            name != "bounds" or leaf.ndim == 2 or set(leaf.index) == set(rows.labels)
        )
        return labels.by_rows(name, leaf, rows) if by_search else leaf

    return jax.tree.map(align, value)


def _searches(starts: list[Any]) -> int:
    counts = {np.shape(leaf)[:1] for leaf in starts}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "x0s must have one leading axis of searches, got shapes "
            f"{[np.shape(leaf) for leaf in starts]}."
        )
    return len(starts[0])


def _words(key: Any, searches: int | None) -> Any:
    if searches is None:
        return sampling.single_key_data(key)
    words = sampling.key_data(labels.split(key)[0])
    if words.shape[:-1] not in ((), (searches,)):
        raise ValueError(
            f"key must be one key or {searches}, one for each search, got shape "
            f"{words.shape[:-1]}."
        )
    return words


def _numbers(
    name: str, value: Any, expected: checks.Range, searches: int | None
) -> Any:
    """One number or, in a batch, perhaps one for each search."""
    value = labels.split(value)[0]
    if is_number_list(value):
        value = (jnp if checks.is_traced(value) else np).asarray(value)
    if searches is None or not getattr(value, "ndim", 0):
        checks.check_number(name, value, expected)
    elif value.shape != (searches,):
        raise ValueError(
            f"{name} must be one number or {searches}, one for each search, got shape "
            f"{value.shape}."
        )
    checks.check_values(name, value, expected)
    return value


def _budget(max_evals: Any, dimension: int, searches: int | None) -> Any:
    if max_evals is None:
        wanted = _EVALS_PER_DIMENSION * dimension
        return np.int32(min(max(wanted, _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT))
    budget = _numbers("max_evals", max_evals, _BUDGET, searches)
    return (jnp if checks.is_traced(budget) else np).asarray(budget).astype(np.int32)


def _target(target: Any, searches: int | None) -> Any:
    if target is None:
        return -np.inf
    return checks.as_float(_numbers("target", target, checks.NOT_NAN, searches))


def _history(budget: Any) -> int:
    return checks.check_size("With history, max_evals", budget.max())


def _optional(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    if value is not None:
        check(name, value)
    return value


def _executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        # a Dask client, whose own futures are not Python's
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}."
        )
    return executor


def _deadline(time_limit: Any) -> float | None:
    if time_limit is None:
        return None
    seconds = (
        time_limit.total_seconds()
        if hasattr(time_limit, "total_seconds")
        else time_limit
    )
    checks.check_number("time_limit", seconds, _SECONDS)
    return None if seconds == np.inf else time.monotonic() + float(seconds)


def _vectorized(given: dict[str, Any]) -> bool:
    vectorized = bool(given.get("vectorized"))
    if vectorized and (given["workers"] or given["executor"]):
        raise ValueError(
            "vectorized makes one call for a whole population, so it takes neither "
            "workers nor an executor. Spread the work inside fun, or drop vectorized."
        )
    return vectorized


def _catch(catch: Any) -> tuple[type[Exception], ...]:
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(
        isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds
    ):
        raise TypeError(
            f"catch must be an exception class or a tuple of them, got {catch!r}."
        )
    return kinds


def _path(checkpoint: Any) -> str | None:
    """Resolved at once: `fun` may change the directory, and a link must stay a link."""
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | bytes | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {checkpoint!r}.")
    return os.path.realpath(os.fsdecode(checkpoint))
