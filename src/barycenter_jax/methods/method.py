"""A method as users hold it: settings, with `init`, `ask` and `tell`."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, labels, lanes, precision, xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import (
    PyTree,
    pytree,
    replace,
    saved,
    shift_levels,
    static,
)
from barycenter_jax.base.types import Array, Bounds, Key
from barycenter_jax.methods.protocol import ASK_AND_TELL, Clock, Context, Rule
from barycenter_jax.methods.stepper import Stepper
from barycenter_jax.problem import constraints as limits
from barycenter_jax.problem.constraints import EQUALITY_TOL, Counts, Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.scales import check_addable
from barycenter_jax.problem.space import Space
from barycenter_jax.status import Status


@pytree
class State:
    """One search between `ask` and `tell`, as `Method` shows. A pytree with private fields."""

    space: Space
    domain: Domain
    clock: Clock
    core: Any
    valid: Array = saved("settings valid")
    tolerance: Array = saved("equality tolerance")
    # Its sum is taken off every value that is told.
    offset: Array = saved("offset")
    family: str = static()


class Method(abc.ABC):
    """A search that you drive: `init`, then `ask` and `tell` in turn.

    Methods and their states are pytrees, and every call is a pure function. Under `jit` or
    `vmap` it is traced. Elsewhere it runs on NumPy, and compiles nothing.

    >>> import barycenter_jax as bj
    >>> method = bj.classic(nu=20, sigma=0.3, population=16)
    >>> state = method.init(0, [0.0])
    >>> for _ in range(20):
    ...     points, state = method.ask(state)
    ...     state = method.tell(state, points, (points[:, 0] - 1) ** 2)
    >>> round(float(method.estimate(state)[0]), 1), int(method.status(state))
    (1.0, 0)
    """

    sigma: PyTree

    @abc.abstractmethod
    def _rule(self, space: Space, domain: Domain, context: Context) -> Rule:
        """The rule of one search, without lanes."""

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
        """Starts a search at `x0`. Other options are those of `minimize`.

        Args:
          key: An int or a JAX key.
          x0: The start.
          constraints: How many numbers `tell` will get as constraints, for every point.
          equalities: Likewise.

        Returns:
          The first `State`.
        """
        space, free = Space.of(x0)
        space.check_unsearched("x0", x0, integers)
        check_addable(space, free, self.sigma)
        counts = Counts(
            checks.check_size("constraints", constraints, least=0),
            checks.check_size("equalities", equalities, least=0),
        )
        checks.check_number("equality_tol", equality_tol, checks.POSITIVE)
        domain = Domain.of("x0", space, free, bounds, integers, categories)
        key_data = sampling.single_key_data(key)
        domain = domain.constrained(counts)
        return _begin(self, space, domain, key_data, free, equality_tol)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """The next points to test. Asks may run ahead of tells.

        Returns:
          The points, like x0 but stacked on a leading axis, and the next state.
        """
        free, state = _ask(self, state)
        return Space.assemble(*_as_jax((state.space, free))), state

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
        return Space.assemble(*_as_jax((state.space, _estimate(self, state))))

    def status(self, state: State) -> jax.Array:
        """Returns `Status.RUNNING`, or the reason why going on is of no use."""
        return _as_jax(_status(self, state))


def check_method(method: Any) -> Method:
    """Returns the user's `method`, or raises if it is none."""
    if not isinstance(method, Method):
        raise TypeError(
            f"method must come from classic(...) or adaptive(...), got {method!r}."
        )
    return method


def make_rule(method: Method, space: Space, domain: Domain, context: Context) -> Rule:
    """The rule of one search, in one lane."""
    return lanes.add_lane(method._rule(space, domain, context))


def _told_values(values: Any, dtype: Any) -> tuple[Any, Any]:
    """The values of a tell, (n,), less their least if `dtype` is too narrow; and that least."""
    values, least = labels.unlabelled(values), None
    if dtype != np.float64:
        values, least = precision.subtract_least(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu":
        values = xp.on_host_unless_traced(values)
    values = precision.saturated(values, dtype)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"values must have shape (n,), got {values.shape}.")
    if np.iscomplexobj(values):
        raise TypeError(f"values must be real, got {values.dtype}.")
    return values, None if least is None else precision.as_terms(least, dtype)


def _told_constraints(counts: Counts, given: list[Any], points: int) -> list[Any]:
    """The constraints and the equalities of a tell, each (points, count) or None."""
    flat: list[Any] = []
    library = jnp if checks.is_traced(given) else np
    for name, count, part in zip(
        ("constraints", "equalities"), counts, given, strict=True
    ):
        flat.append(
            None if part is None else limits.flatten(name, part, (points,), library)
        )
        got = 0 if part is None else flat[-1].shape[1]
        if got != count:
            raise ValueError(
                f"{name} must have {count} numbers for each point, as init was told by "
                f"{name}={count}; got {got}."
            )
    return flat


def _on_either_engine(function: Callable) -> Callable:
    """Makes a function run on JAX if an argument is traced, and else on NumPy."""
    function = xp.lenient()(function)
    traced = jax.jit(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if not xp.holds_jax(arguments):
            return function(*arguments)
        if checks.is_traced(arguments):
            return traced(*arguments)
        return function(*xp.to_numpy(arguments))

    return run


def _as_jax(tree: PyTree) -> PyTree:
    return tree if checks.is_traced(tree) else jax.device_put(tree)


def _stepper(method: Method, state: State) -> Stepper:
    rule = make_rule(method, state.space, state.domain, ASK_AND_TELL)
    return Stepper(rule, state.clock, state.core)


@_on_either_engine
def _begin(
    method: Method,
    space: Space,
    domain: Domain,
    key_data: Array,
    free: list[Any],
    tolerance: Any,
) -> State:
    rule = make_rule(method, space, domain, ASK_AND_TELL)
    in_lane, x0 = lanes.add_lane((domain, space.ravel(free)))
    search, is_valid = Stepper.begin(rule, key_data, in_lane.nearest(x0)[:, 0])
    state = State(
        space,
        domain,
        search.clock,
        search.state,
        is_valid & in_lane.admits(x0),
        xp.asarray(tolerance, space.dtype),
        np.full(precision.TERMS, np.inf, space.dtype),
        rule.family,
    )
    return varying_like(state, state, method)


@_on_either_engine
def _ask(method: Method, state: State) -> tuple[list[Array], State]:
    points, search = _stepper(method, state).ask()
    return state.space.split(points), replace(state, clock=search.clock)


@_on_either_engine
def _tell(
    method: Method,
    state: State,
    free: list[Any],
    values: Array,
    least: Array | None,
    flat: list[Any],
) -> State:
    points = state.space.ravel(free, values.shape)
    state, values = _relative(state, values.astype(points.dtype), least)
    outcome = Outcome(values, limits.as_rows(flat[0], flat[1], state.tolerance))
    # A point that is not finite would poison the mean, whatever its value.
    outcome = outcome.where(xp.isfinite(points).all(axis=1)).astype(points.dtype)
    search = _stepper(method, state).tell(points, outcome)
    return replace(state, core=search.state)


def _relative(state: State, values: Array, least: Array | None) -> tuple[State, Array]:
    """The values less the state's offset, which follows the least 64-bit value so far.

    float32 is finest near 0, so it then tells the best values apart.
    """
    is_unset = state.offset[0] == np.inf
    offset = xp.where(is_unset, 0, state.offset)
    if least is None:
        return state, values - offset[0] - offset[1]
    rise = sum(least - offset)
    is_new_low = is_unset | (rise < 0)
    state = replace(
        state,
        core=shift_levels(state.core, xp.where(is_new_low, -rise, 0)),
        offset=xp.where(is_new_low, least, offset),
    )
    return state, values + xp.where(is_new_low, 0, rise)


@_on_either_engine
def _estimate(method: Method, state: State) -> list[Array]:
    return state.space.split(_stepper(method, state).report().estimate)


@_on_either_engine
def _status(method: Method, state: State) -> Array:
    status = _stepper(method, state).report().status
    return xp.where(state.valid[0], status, Status.INVALID_INPUT.value).astype(np.int32)
