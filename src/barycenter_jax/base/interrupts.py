"""Letting Ctrl-C stop a compiled loop, which asks the host now and then."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import sizes

# The numbers read and written between two questions: some tenths of a second on a core.
WORK_BETWEEN = 2e9
_numbers = itertools.count()
_cancelled: set[int] = set()


@contextlib.contextmanager
def job(work: float) -> Iterator[np.int32 | None]:
    """Gives a call a job number, which is cancelled if the call ends in an exception.

    A call with so little `work` that nobody would interrupt it gets None. So does one that
    cannot ask the host, since JAX's callbacks need the CPU as a device.
    """
    number = next(_numbers)
    try:
        yield np.int32(number) if work > WORK_BETWEEN and sizes.host() else None
    except BaseException:
        _cancelled.add(number)
        raise


def _answer(job: Any, _: Any) -> np.bool_:
    return np.bool_(int(job) in _cancelled)


def is_cancelled(job: jax.Array, is_due: Any, when: Any) -> jax.Array:
    """Inside a compiled loop: whether Ctrl-C has cancelled the job.

    The host is asked only if `is_due` holds. `when` is any array that differs from one
    question to the next, so that XLA cannot reuse an answer.
    """

    def ask() -> jax.Array:
        return jax.pure_callback(_answer, jax.ShapeDtypeStruct((), bool), job, when)

    return jax.lax.cond(is_due, ask, lambda: False)
