"""What loops need of a method: a few members, on flat vectors with searches in lanes."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import (
    Flag,
    Indices,
    Integer,
    Points,
    Scalar,
    Stream,
    Values,
    Vector,
)
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.errors.bars import Bars
from barycenter_jax.status import Status

# The state of a phase or a method: a pytree whose leaves end in lanes.
StateT = TypeVar("StateT")


@pytree
class Clock:
    """The random stream and the number of asks, which together decide every draw."""

    stream: Stream = saved("clock/stream")
    step: Any = saved("clock/asks")  # one number, or one for each lane
    presampled: Points | None = None  # what `Query.presample` gave for this step

    @classmethod
    def of(cls, key_data: Stream) -> Self:
        """The clock before the first ask, from key data of shape (2, lanes)."""
        return cls(sampling.stream(key_data), np.int32(0))

    def branch(self, number: Integer) -> Self:
        """A clock at 0 whose draws are independent of this one's, and of other numbers'."""
        return type(self)(sampling.branch(self.stream, number), np.int32(0))

    def advance(self, asks: Any = 1) -> Self:
        """The clock after so many more asks."""
        return replace(self, step=self.step + asks, presampled=None)


class Context(NamedTuple):
    """What a driver tells a method of its problem and of itself. The default says nothing."""

    is_nonnegative: bool = False  # f never is below 0
    has_residuals: bool = False  # A descent may read them, and gives the error bars.
    is_noisy: bool | None = None  # None if that is not known
    is_smooth: bool = False  # f is known to have no kinks
    is_open_ended: bool = False  # The user set neither a budget nor a target.
    is_hurried: bool | None = (
        None  # The budget has no room for a descent; None if unknown.
    )
    is_step: bool = False  # The caller moves the estimate itself, as optax does.
    may_restart: bool = True
    asks_and_tells: bool = False  # It does so as it pleases, and the rest says how.
    tells_any_points: bool = False  # may tell its own points, and drop some of ours
    runs_ahead: bool = False  # may ask again before it has told
    skips_nan: bool = False  # does not evaluate a row that is NaN
    singly: bool = False  # wants one point at a time


ASK_AND_TELL = Context(asks_and_tells=True, tells_any_points=True, runs_ahead=True)


class Minimum(NamedTuple):
    """The values that tie with the best run's, and whether a claim `holds` for them."""

    holds: Flag
    low: Scalar
    high: Scalar
    vicinity: Vector  # A point that is so near to the estimate is at the same place.


class Noise(NamedTuple):
    """What a search that may meet noise knows of it."""

    is_present: Flag
    level: Scalar  # the mean of the latest values at the estimate
    deviation: Scalar  # of one value
    mass: Scalar  # the number of values in that mean


class Report(NamedTuple):
    """What a state says of its search."""

    estimate: Vector  # the barycenter
    nu: Scalar  # the nu of the last weights
    status: Any = Status.RUNNING.value
    minimum: Minimum | None = None
    status_if_spent: Any = Status.MAX_EVALS.value  # the status if the budget ends now
    noise: Noise | None = None  # None if the method takes the values as they are
    bars: Bars | None = None  # at a rise of 1, if a descent gives them


class Query(abc.ABC, Generic[StateT]):
    """One kind of ask, and what is learned from its values."""

    # Whether the few rows that end a budget are worth learning from.
    learns_from_part: ClassVar[bool] = False
    # Whether failed values alone leave the estimate still. If so, a loop needs nothing else
    # to hold a finished search while its neighbours go on.
    ignores_failures: ClassVar[bool] = False
    reads_residuals: ClassVar[bool] = False  # whether its outcomes must have a `gram`
    reads_points: ClassVar[bool] = True  # If not, they need never all be in memory.

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of points that one ask returns."""

    @abc.abstractmethod
    def draw(self, state: StateT, clock: Clock, rows: Indices) -> Draws:
        """Some rows of the population that this clock asks for."""

    @abc.abstractmethod
    def learn(self, state: StateT, clock: Clock, cloud: Cloud) -> StateT:
        """Takes in evaluated points. The clock has advanced past their ask."""

    def needs(self, state: StateT) -> Values:
        """Which of the rows are worth an expensive evaluation."""
        return np.ones((self.size, 1), bool)

    def length(self, state: StateT) -> Integer | int:
        """How many of the first rows count. The others only fill the ask."""
        return self.size

    def key_rows(self, rows: Indices) -> Indices:
        """For each of those rows, the one whose key a random `fun` gets there."""
        return rows

    def presample(self, clock: Clock) -> Points | None:
        """The part of a whole population's draw that depends on the clock alone."""
        return None


class Rule(Query[StateT]):
    """Where to test next, from the start of a search to its end."""

    ignores_failures = True
    # A name that files keep. A state goes on under any rule of its family.
    family: ClassVar[str] = "adaptive"

    @property
    def queries(self) -> Sequence[Query[StateT]]:
        return (self,)

    @abc.abstractmethod
    def begin(self, clock: Clock, x0: Vector) -> tuple[StateT, Flag]:
        """The first state, and whether the settings, which may be traced, are valid."""

    @abc.abstractmethod
    def report(self, state: StateT) -> Report:
        """The estimate, and how the search stands."""

    @abc.abstractmethod
    def moved_to(self, state: StateT, x: Vector) -> StateT:
        """The state with its estimate at `x`."""

    def shared_keys(self, state: StateT, clock: Clock, rows: Indices) -> Indices:
        """On NumPy, for each row of the next asks, how many points back its key is from."""
        return 0 * rows

    def asks_ready(self, state: StateT) -> int:
        """On NumPy, how many asks in a row need none of each other's values."""
        return 1

    def warm_start(self, state: StateT, clock: Clock, cloud: Cloud) -> StateT:
        """Takes in points that were evaluated before the first ask."""
        return self.learn(state, clock, cloud)

    def retested(
        self, state: StateT, clock: Clock, x: Vector, values: Values
    ) -> StateT:
        """Takes in several values at one point, the best so far, which may show noise."""
        return state

    def is_running(self, state: StateT) -> Flag:
        return self.report(state).status == Status.RUNNING.value
