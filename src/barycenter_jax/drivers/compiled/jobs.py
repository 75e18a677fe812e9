"""A direct call as the host sees it while it runs: its best points, and whether it must stop.

Tiles report now and then, from compiled code through a callback of JAX's. That is how the
user's callback, a time limit and Ctrl-C reach a search, on both engines.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from barycenter_jax.base.types import Array
from barycenter_jax.search import watching
from barycenter_jax.search.result import Result
from barycenter_jax.search.watching import Watch
from barycenter_jax.status import Status

# The numbers read and written between two reports: some tenths of a second on a core.
WORK_BETWEEN = 2e9
_GROWTH = (
    1.02  # A batch's callback waits until its evaluations have grown by this factor.
)

_numbers = itertools.count()
_jobs: dict[int, "Job"] = {}


class News(NamedTuple):
    """What a tile reports of its searches, in lanes, under the names of a `Result`."""

    x: Array
    estimate: Array
    fun: Array
    fun_std: Array
    violation: Array
    nfev: Array


class Job:
    """The latest news of each search. `shape` makes a result on flat vectors the user's."""

    def __init__(
        self, watch: Watch, x0: np.ndarray, shape: Callable[[Result], Result]
    ) -> None:
        """`x0` is (searches, d)."""
        self.watch, self.shape, self.number = watch, shape, np.int32(next(_numbers))
        none, count = np.full_like(x0[:, 0], np.inf), np.zeros(len(x0), np.int32)
        blank = x0, x0, none, np.nan * none, np.zeros_like(none), count
        self.news = News(*map(np.array, blank))
        self.status, self.lock = Status.RUNNING, threading.Lock()
        self.shown = 0  # the evaluations that the callback has seen
        self.error: BaseException | None = None  # that the callback has raised

    def so_far(self) -> Result:
        return self.shape(
            watching.running(**jax.tree.map(np.copy, self.news)._asdict())
        )

    def keep(self, searches: np.ndarray, news: News) -> None:
        """Takes in the news of those searches, unless it is stale."""
        is_new = news.nfev > self.news.nfev[searches]
        for kept, part in zip(self.news, news, strict=True):
            kept[searches[is_new]] = part.T[is_new]

    def hear(self, searches: np.ndarray | None = None, news: Any = None) -> np.int32:
        """Keeps any news, shows it to the callback, and gives the status to end with, or 0."""
        with self.lock:
            if searches is not None:
                self.keep(searches, news)
            if self.status == Status.RUNNING and self._is_stopped():
                self.status = Status.STOPPED
            elif self.status == Status.RUNNING and not self.watch.seconds_left:
                self.status = Status.TIME_LIMIT
            return np.int32(self.status)

    def _is_stopped(self) -> bool:
        if self.watch.callback is None:
            return False
        nfev, is_batch = self.news.nfev.sum(dtype=np.int64), len(self.news.nfev) > 1
        if nfev <= self.shown * (_GROWTH if is_batch else 1):
            return False
        self.shown = int(nfev)
        try:
            return self.watch.stops(self.so_far)
        except BaseException as error:  # JAX would wrap it in one of its own.
            self.error = error
            return True


@contextlib.contextmanager
def running(job: Job) -> Iterator[None]:
    """The call's context. An error that ends it stops its loops, and notes the best point."""
    _jobs[int(job.number)] = job
    try:
        yield
        if job.error is not None:
            raise job.error
    except BaseException as error:
        watching.note_best(error, job.so_far())
        raise
    finally:
        del _jobs[int(job.number)]


def ask(number: Array, when: Any, *report: Any) -> Array:
    """`Job.hear`, from compiled code.

    `when` is any array that differs from one question to the next, so that XLA cannot reuse an
    answer.
    """
    leaves, structure = jax.tree.flatten(report)
    dtypes = [leaf.dtype for leaf in leaves]

    def answer(number: Any, _: Any, *words: Any) -> np.int32:
        if (job := _jobs.get(int(number))) is None:
            return np.int32(Status.STOPPED)
        arrays = map(np.ndarray.view, map(np.ascontiguousarray, words), dtypes)
        return job.hear(*jax.tree.unflatten(structure, arrays))

    # They travel as bits, since JAX's thread for callbacks would round float64.
    words = (leaf.view(np.uint32) for leaf in leaves)
    status = jax.ShapeDtypeStruct((), np.int32)
    return jax.pure_callback(answer, status, number, when, *words)
