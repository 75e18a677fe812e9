"""A method as users hold it: settings, with `init`, `ask` and `tell`."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, labels, lanes, precision
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import PyTree, pytree, saved, shift_levels, static
from barycenter_jax.base.types import Bounds, Key
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.protocol import Caller, Clock, Rule
from barycenter_jax.problem import constraints as limits
from barycenter_jax.problem.constraints import EQUALITY_TOL, Counts, Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.space import Space
from barycenter_jax.status import Status


@pytree
class State:
    """One search between `ask` and `tell`, as `Method` shows. A pytree with private fields."""

    space: Space
    domain: Domain
    clock: Clock
    core: Any
    valid: jax.Array = saved("settings valid")
    tolerance: jax.Array = saved("equality tolerance")
    # Its sum is taken off every value that is told.
    offset: jax.Array = saved("offset")
    family: str = static()


class Method(abc.ABC):
    """A search that you drive: `init`, then `ask` and `tell` in turn.

    Methods and their states are pytrees, and every call is a pure function.

    >>> import barycenter_jax as bj
    >>> method = bj.classic(nu=20, sigma=0.3, population=16)
    >>> state = method.init(0, [0.0])
    >>> for _ in range(20):
    ...     points, state = method.ask(state)
    ...     state = method.tell(state, points, (points[:, 0] - 1) ** 2)
    >>> round(float(method.estimate(state)[0]), 1), int(method.status(state))
    (1.0, 0)
    """

    @abc.abstractmethod
    def _rule(self, space: Space, domain: Domain, foreign: bool) -> Rule:
        """The rule of one search, without lanes. `foreign`: any points may be told."""

    def _as_step(self, restarts: bool) -> "Method":
        """The method for a caller that moves the estimate itself, as optax does."""
        return self

    def _for(self, caller: Caller) -> "Method":
        """The method for a driver that says how it asks and tells."""
        return self

    def init(
        self,
        key: Key,
        x0: PyTree,
        bounds: Bounds = None,
        *,
        constraints: int = 0,
        equalities: int = 0,
        equality_tol: ArrayLike = EQUALITY_TOL,
        integers: PyTree = None,
        categories: PyTree = None,
    ) -> State:
        """Starts a search at `x0`. The options that are not named here are those of `minimize`.

        Args:
          key: An int or a JAX key.
          x0: The start.
          constraints: How many numbers `tell` will get as constraints, for every point.
          equalities: Likewise.

        Returns:
          The first `State`.
        """
        space, free = Space.of(x0)
        counts = Counts(
            checks.check_size("constraints", constraints, least=0),
            checks.check_size("equalities", equalities, least=0),
        )
        checks.check_number("equality_tol", equality_tol, checks.POSITIVE)
        domain = Domain.of("x0", space, free, bounds, integers, categories)
        words = sampling.single_key_data(key)
        return _begin(
            self, space, domain.constrained(counts), words, free, equality_tol
        )

    def ask(self, state: State) -> tuple[PyTree, State]:
        """The next points to test. Asks may run ahead of tells.

        Returns:
          The points, like x0 but stacked on a leading axis, and the next state.
        """
        free, state = _ask(self, state)
        return state.space.assemble(free), state

    def tell(
        self,
        state: State,
        points: PyTree,
        values: ArrayLike | Sequence[float],
        *,
        constraints: PyTree = None,
        equalities: PyTree = None,
    ) -> State:
        """Learns from any number of evaluated points, from any source, in any order.

        Args:
          state: The latest one.
          points: Like x0, stacked on a leading axis.
          values: One for each point. NaN is a failed evaluation.
          constraints: A row for each point, if `init` counted any.
          equalities: Likewise.

        Returns:
          The next state.
        """
        told = {"points": points, "values": values}
        told |= {"constraints": constraints, "equalities": equalities}
        rows = labels.first_rows(points)
        points, values, *given = (labels.by_rows(n, x, rows) for n, x in told.items())
        values, least = _told_values(values, state.space.dtype)
        free = state.space.stack("points", points, len(values))
        flat = _told_constraints(state.domain.counts, given, len(values))
        return _tell(self, state, free, values, least, flat) if len(values) else state

    def estimate(self, state: State) -> PyTree:
        """Returns the estimate of the minimizer, shaped like x0."""
        return state.space.assemble(_estimate(self, state))

    def status(self, state: State) -> jax.Array:
        """Returns `Status.RUNNING`, or the reason why going on is of no use."""
        return _status(self, state)


def check_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must come from classic(...) or adaptive(...), got {method!r}."
        )
    return method


def make_rule(method: Method, space: Space, domain: Domain, *, foreign: bool) -> Rule:
    """The rule of one search, in one lane."""
    return lanes.add_lane(method._rule(space, domain, foreign))


def _told_values(values: Any, dtype: Any) -> tuple[Any, Any]:
    """The values, and the terms of what was taken off so that `dtype` can hold them."""
    values, least = labels.split(values)[0], None
    if dtype != np.float64:
        values, least = precision.least_apart(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu":
        values = jnp.asarray(values)
    values = precision.saturated(values, dtype)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"values must have shape (n,), got {values.shape}.")
    if jnp.iscomplexobj(values):
        raise TypeError(f"values must be real, got {values.dtype}.")
    return values, None if least is None else precision.as_terms(least, dtype)


def _told_constraints(counts: Counts, given: list[Any], points: int) -> list[Any]:
    flat: list[Any] = []
    for name, count, part in zip(
        ("constraints", "equalities"), counts, given, strict=True
    ):
        flat.append(None if part is None else limits.flatten(name, part, (points,)))
        got = 0 if part is None else flat[-1].shape[1]
        if got != count:
            raise ValueError(
                f"{name} must have {count} numbers for each point, as init was told by "
                f"{name}={count}; got {got}."
            )
    return flat


def _rule_of(method: Method, state: State) -> Rule:
    return make_rule(method, state.space, state.domain, foreign=True)


@jax.jit
@lanes.broadcasting()
def _begin(
    method: Method,
    space: Space,
    domain: Domain,
    words: jax.Array,
    free: list[Any],
    tolerance: Any,
) -> State:
    rule = make_rule(method, space, domain, foreign=True)
    in_lane, words, x0 = lanes.add_lane((domain, words, space.ravel(free)))
    clock = Clock.of(words)
    core, valid = rule.begin(clock, in_lane.nearest(x0))
    state = State(
        space,
        domain,
        clock,
        core,
        valid & in_lane.admits(x0),
        jnp.asarray(tolerance, space.dtype),
        jnp.full(precision.TERMS, jnp.inf, space.dtype),
        rule.family,
    )
    return varying_like(state, state, method)


@jax.jit
@lanes.broadcasting()
def _ask(method: Method, state: State) -> tuple[list[jax.Array], State]:
    rule = _rule_of(method, state)
    points = rule.draw(state.core, state.clock, jnp.arange(rule.size)).points
    state = dataclasses.replace(state, clock=state.clock.advanced())
    return state.space.split(lanes.drop_lane(points)), state


@jax.jit
@lanes.broadcasting()
def _tell(
    method: Method,
    state: State,
    free: list[Any],
    values: jax.Array,
    least: jax.Array | None,
    flat: list[Any],
) -> State:
    points = state.space.ravel(free, values.shape)
    state, values = _relative(state, values.astype(points.dtype), least)
    outcome = Outcome(values, limits.as_rows(*flat, state.tolerance))  # type: ignore[call-arg]
    # A point that is not finite would poison the mean, whatever its value.
    outcome = outcome.where(jnp.isfinite(points).all(axis=1)).astype(points.dtype)
    cloud = lanes.add_lane(Stored(Draws(points), outcome))
    core = _rule_of(method, state).learn(state.core, state.clock, cloud)
    return dataclasses.replace(state, core=core)


def _relative(
    state: State, values: jax.Array, least: jax.Array | None
) -> tuple[State, jax.Array]:
    """Measures values from the least wide one so far, where narrow floats are finest."""
    is_unset = state.offset[0] == jnp.inf
    offset = jnp.where(is_unset, 0, state.offset)
    if least is None:
        return state, values - offset[0] - offset[1]
    rise = sum(least - offset)
    is_new_low = is_unset | (rise < 0)
    state = dataclasses.replace(
        state,
        core=shift_levels(state.core, jnp.where(is_new_low, -rise, 0)),
        offset=jnp.where(is_new_low, least, offset),
    )
    return state, values + jnp.where(is_new_low, 0, rise)


@jax.jit
@lanes.broadcasting()
def _estimate(method: Method, state: State) -> list[jax.Array]:
    estimate = _rule_of(method, state).report(state.core).estimate
    return state.space.split(lanes.drop_lane(estimate))


@jax.jit
@lanes.broadcasting()
def _status(method: Method, state: State) -> jax.Array:
    status = _rule_of(method, state).report(state.core).status
    return jnp.where(state.valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)[
        0
    ]
