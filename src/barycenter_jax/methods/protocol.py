"""What loops need of a method: a few members, on flat vectors with searches in lanes."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.status import Status


@pytree
class Clock:
    """All that draws depend on, beside the state."""

    stream: jax.Array = saved("clock/stream")
    step: jax.Array = saved("clock/asks")
    ahead: jax.Array | None = None  # what `Beat.foresee` gave for this step

    @classmethod
    def of(cls, words: jax.Array) -> Self:
        """From key words of shape (2, lanes)."""
        return cls(sampling.stream(words), jnp.int32(0))

    def branched(self, number: jax.Array) -> Self:
        """A clock at 0 whose draws are independent of this one's, and of other numbers'."""
        return type(self)(sampling.branch(self.stream, number), jnp.int32(0))

    def advanced(self, asks: Any = 1) -> Self:
        return dataclasses.replace(self, step=self.step + asks, ahead=None)


class Caller(NamedTuple):
    """What a rule may expect of whoever evaluates its points. The default is ask and tell."""

    is_anyone: bool = True  # who may tell other points, or never tell some
    runs_ahead: bool = True  # may ask again before it has told
    skips_nan: bool = False  # does not evaluate a row that is NaN
    singly: bool = False  # wants one point at a time


class Settled(NamedTuple):
    """The values between which a run came to rest. A best value among them has converged."""

    low: jax.Array
    high: jax.Array


class Report(NamedTuple):
    """What a state says of its search."""

    estimate: jax.Array  # the barycenter
    nu: jax.Array  # that of the last weights
    status: Any = Status.RUNNING.value
    settled: Settled | None = None
    at_rest: Any = Status.MAX_EVALS.value  # the status if the budget ends now


class Beat(abc.ABC):
    """One kind of ask, and what is learned from its values."""

    # Whether the few rows that end a budget are worth learning from.
    learns_from_part: ClassVar[bool] = False
    # Whether failed values alone leave the estimate still. If so, a loop needs nothing else
    # to hold a finished search while its neighbours go on.
    ignores_failures: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of points that one ask returns."""

    @abc.abstractmethod
    def draw(self, state: Any, clock: Clock, rows: jax.Array) -> Draws:
        """Some rows of the population that this clock asks for."""

    @abc.abstractmethod
    def learn(self, state: Any, clock: Clock, cloud: Cloud) -> Any:
        """Takes in evaluated points. The clock has advanced past their ask."""

    def needs(self, state: Any) -> jax.Array:
        """Which of the rows are worth a dear evaluation, (size, lanes)."""
        return jnp.ones((self.size, 1), bool)

    def foresee(self, clock: Clock) -> jax.Array | None:
        """The part of a whole population's draw that depends on the clock alone."""
        return None


class Rule(Beat):
    """Where to test next, from the start of a search to its end."""

    ignores_failures = True
    # A name that files keep. A state goes on under any rule of its family.
    family: ClassVar[str] = "adaptive"

    @property
    def beats(self) -> Sequence[Beat]:
        return (self,)

    @property
    def begins_at_x0(self) -> bool:
        """Whether the first test point is sure to be x0."""
        return False

    @abc.abstractmethod
    def begin(self, clock: Clock, x0: jax.Array) -> tuple[Any, jax.Array]:
        """The first state, and whether the settings, which may be traced, are valid."""

    @abc.abstractmethod
    def report(self, state: Any) -> Report:
        """The estimate, and how the search stands."""

    @abc.abstractmethod
    def moved_to(self, state: Any, x: jax.Array) -> Any:
        """The state with its estimate at `x`."""

    def informed(self, state: Any, clock: Clock, cloud: Cloud) -> Any:
        """Takes in points that were evaluated before the first ask."""
        return self.learn(state, clock, cloud)

    def is_running(self, state: Any) -> jax.Array:
        return self.report(state).status == Status.RUNNING.value
