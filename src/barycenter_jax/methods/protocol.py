"""The two faces of a method: `Method` for users, and its `Rule` for loops."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import PyTree, is_number_list, pytree, varying_like
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.space import Box, Space, check_start, make_box, normalize
from barycenter_jax.status import Status

WIDENING = 1.3


def widened(reach: jax.Array) -> jax.Array:
    """The next factor on sigma while nothing finite is found. It sweeps again and again."""
    return jnp.where(reach > 1e6, 2, reach * WIDENING)


class Rule(abc.ABC):
    """A method on flat vectors, with searches in lanes (see `base.lanes`).

    Learning from failed values alone never moves the estimate. Loops rely on that to
    hold a finished search still while its neighbours go on.
    """

    # Whether the few rows that end a budget are worth learning from.
    learns_from_part: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of points that one ask returns."""

    @abc.abstractmethod
    def is_valid(self) -> jax.Array:
        """Whether the numbers, which may have been traced, are in their ranges."""

    @abc.abstractmethod
    def begin(self, stream: jax.Array, x0: jax.Array) -> Any:
        """The first state."""

    @abc.abstractmethod
    def draw(self, state: Any, rows: jax.Array) -> Draws:
        """Some rows of the next population; the same ones until `advance`."""

    def advance(self, state: Any) -> Any:
        """Notes that the population was asked for."""
        return state._replace(step=state.step + 1)

    def reseeded(self, state: Any, stream: jax.Array) -> Any:
        return state._replace(stream=stream)

    @abc.abstractmethod
    def learn(self, state: Any, cloud: Cloud) -> Any:
        """Takes in the population that was drawn last."""

    @abc.abstractmethod
    def absorb(self, state: Any, points: jax.Array, values: jax.Array) -> Any:
        """Takes in any points."""

    @abc.abstractmethod
    def estimate(self, state: Any) -> jax.Array:
        """The barycenter."""

    @abc.abstractmethod
    def moved_to(self, state: Any, x: jax.Array) -> Any:
        """The state with its estimate at `x`."""

    @abc.abstractmethod
    def temperature(self, state: Any) -> jax.Array:
        """The nu of the last weights."""

    def status(self, state: Any) -> jax.Array:
        return jnp.asarray([Status.RUNNING], jnp.int32)


@pytree
class State:
    """One search between `ask` and `tell`. Its fields are private."""

    space: Space
    box: Box | None
    core: Any


class Method(abc.ABC):
    """A search that you drive: `init`, then `ask` and `tell` in turn.

    Methods and their states are pytrees, and every call is a pure function.
    """

    @abc.abstractmethod
    def _rule(self, space: Space, box: Box | None, foreign: bool) -> Rule:
        """The rule of one search, without lanes. `foreign`: it must `absorb` too."""

    def _without_restarts(self) -> "Method":
        return self

    def init(self, key: Any, x0: PyTree, bounds: Any = None) -> State:
        """Starts a search at `x0`, within `bounds=(lower, upper)` if given."""
        space, free = Space.of(x0)
        box = make_box(space, bounds)
        check_start("x0", space, free, box)
        return _begin(self, space, box, sampling.single_key_data(key), free)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """Test points like x0, stacked on a leading axis, and the next state."""
        free, state = _ask(self, state)
        return state.space.assemble(free), state

    def tell(
        self, state: State, points: PyTree, values: ArrayLike | Sequence[float]
    ) -> State:
        """Learns from any number of evaluated points, from any source, in any order."""
        values = jnp.asarray(values)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise ValueError(f"values must have shape (n,), got {values.shape}.")
        if jnp.iscomplexobj(values):
            raise TypeError(f"values must be real, got {values.dtype}.")
        free = _told_leaves(state.space, points, len(values))
        return _tell(self, state, free, values) if len(values) else state

    def estimate(self, state: State) -> PyTree:
        """The current barycenter, shaped like x0."""
        return state.space.assemble(_estimate(self, state))

    def status(self, state: State) -> jax.Array:
        """`Status.RUNNING`, or the reason why going on is of no use."""
        return _status(self, state)


def check_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must come from classic(...) or adaptive(...), got {method!r}."
        )
    return method


def make_rule(method: Method, space: Space, box: Box | None, *, foreign: bool) -> Rule:
    """The rule of one search, in one lane."""
    return lanes.add_lane(method._rule(space, box, foreign))


def _told_leaves(space: Space, points: PyTree, count: int) -> list[Any]:
    lone_array = space.structure.num_nodes == 1
    if lone_array and type(points) in (list, tuple) and not is_number_list(points):
        points = jnp.asarray(points)
    try:
        leaves = space.structure.flatten_up_to(normalize(points))
    except (ValueError, TypeError):
        raise ValueError(
            f"points must have x0's structure {space.structure}, got "
            f"{jax.tree.structure(points)}."
        ) from None
    free = space.searched(leaves)
    for leaf, slot in zip(free, space.free, strict=True):
        if jnp.shape(leaf) != (count, *slot.shape):
            raise ValueError(
                f"points must have shape {(count, *slot.shape)}, one row for each of "
                f"the values, got {jnp.shape(leaf)}."
            )
    return free


def _rule_of(method: Method, state: State) -> Rule:
    return make_rule(method, state.space, state.box, foreign=True)


@jax.jit
@lanes.broadcasting()
def _begin(
    method: Method, space: Space, box: Box | None, words: jax.Array, free: list[Any]
) -> State:
    rule = make_rule(method, space, box, foreign=True)
    stream, x0 = lanes.add_lane((sampling.stream(words), space.ravel(free)))
    state = State(space, box, rule.begin(stream, x0))
    return varying_like(state, state, method)


@jax.jit
@lanes.broadcasting()
def _ask(method: Method, state: State) -> tuple[list[jax.Array], State]:
    rule = _rule_of(method, state)
    points = rule.draw(state.core, jnp.arange(rule.size)).points
    state = dataclasses.replace(state, core=rule.advance(state.core))
    return state.space.split(lanes.drop_lane(points)), state


@jax.jit
@lanes.broadcasting()
def _tell(method: Method, state: State, free: list[Any], values: jax.Array) -> State:
    points = state.space.ravel(free, values.shape)
    # A point that is not finite would poison the mean, whatever its value.
    values = jnp.where(jnp.isfinite(points).all(axis=1), values, jnp.nan)
    told = lanes.add_lane((points, values.astype(points.dtype)))
    core = _rule_of(method, state).absorb(state.core, *told)
    return dataclasses.replace(state, core=core)


@jax.jit
@lanes.broadcasting()
def _estimate(method: Method, state: State) -> list[jax.Array]:
    return state.space.split(
        lanes.drop_lane(_rule_of(method, state).estimate(state.core))
    )


@jax.jit
@lanes.broadcasting()
def _status(method: Method, state: State) -> jax.Array:
    rule = _rule_of(method, state)
    box = state.box
    valid = rule.is_valid() & jnp.isfinite(rule.estimate(state.core)).all()
    valid &= True if box is None else jnp.all(box.lower <= box.upper)
    return jnp.where(valid, rule.status(state.core), Status.INVALID_INPUT.value)[0]
