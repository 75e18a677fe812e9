"""Letting Ctrl-C stop a compiled loop, which asks the host a few times a second at most."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import sizes

T = TypeVar("T")

_WORK_BETWEEN = 2e9  # numbers read and written: some tenths of a second on a core
_numbers = itertools.count()
_called_off: set[int] = set()


@contextlib.contextmanager
def job(work: float) -> Iterator[np.int32 | None]:
    """A number for the loops of one call. They stop if the call ends in an exception.

    A call with so little work that nobody would interrupt it gets None. So does one that
    cannot ask the host, since JAX's callbacks need the CPU as a device.
    """
    number = next(_numbers)
    try:
        yield np.int32(number) if work > _WORK_BETWEEN and sizes.host() else None
    except BaseException:
        _called_off.add(number)
        raise


def is_called_off(job: Any) -> bool:
    return job is not None and int(job) in _called_off


class Alarm(NamedTuple):
    job: Any
    interval: Any  # turns between two questions
    left: Any  # until the next; negative once the job is called off

    @classmethod
    def of(cls, job: Any, work_in_a_turn: float) -> Self:
        interval = jnp.int32(min(max(_WORK_BETWEEN / work_in_a_turn, 1), 2**30))
        return cls(job, interval, interval)


def _answer(job: Any, interval: Any, _: Any) -> Any:
    return np.int32(-1 if is_called_off(job) else interval)


def while_loop(
    goes_on: Callable[[T], jax.Array],
    turn: Callable[[T], T],
    state: T,
    alarm: Alarm | None,
) -> tuple[T, Alarm | None]:
    """`lax.while_loop` that ends early if the alarm's job is called off."""
    if alarm is None:
        return jax.lax.while_loop(goes_on, turn, state), None

    def has_turns(carry: tuple[T, jax.Array, Any]) -> jax.Array:
        return goes_on(carry[0]) & (carry[1] > 0)

    def stretch(carry: tuple[T, jax.Array, Any]) -> tuple[T, jax.Array, Any]:
        state, left, _ = jax.lax.while_loop(
            has_turns, lambda c: (turn(c[0]), c[1] - 1, None), carry
        )
        kind = jax.ShapeDtypeStruct((), np.int32)

        def ask(left: jax.Array) -> jax.Array:
            return jax.pure_callback(_answer, kind, alarm.job, alarm.interval, left)

        return state, jax.lax.cond(left == 0, ask, lambda left: left, left), None

    state, left, _ = jax.lax.while_loop(has_turns, stretch, (state, alarm.left, None))
    return state, alarm._replace(left=left)
