"""What both transforms share: optax's calling convention around one compiled step."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import checks, meshes, xp
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.leaves import is_array
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.base.types import Array
from barycenter_jax.formula.summary import weigh
from barycenter_jax.formula.temperature import effective_size
from barycenter_jax.methods import cloud as clouds
from barycenter_jax.problem import constraints
from barycenter_jax.problem.returns import call_traced, check_callable, over_rows
from barycenter_jax.problem.space import Space

# A chunk holds at most this many numbers and test points, which bounds the memory.
_CHUNK_NUMBERS, _CHUNK_POINTS = 2**21, 256

_USAGE = "opt.update(None, opt_state, params, value_fn=loss, batch=batch)"


class BarycenterState(NamedTuple):
    """The state of `as_optax` and `pseudo_gradient`: plain arrays, for any checkpointer.

    Attributes:
      loss: The mean of the last step's finite losses; NaN if there was none, and inf
        before the first step.
      nu: The nu of its weights.
      effective_size: Their effective sample size.
      steps: The number of updates so far.
      words: Raw key data.
      search: The method's own state.
    """

    loss: jax.Array
    nu: jax.Array
    effective_size: jax.Array
    steps: jax.Array
    words: jax.Array
    search: tuple[Array, ...]


@pytree
class Step:
    """One update's parameters and loss."""

    space: Space
    free: list[Array]
    loss: Closure
    chunk_size: int | None = static()
    mesh: Mesh | None = static()
    population_axes: tuple[str, ...] = static()  # those of the mesh that shard no leaf

    @property
    def x(self) -> Array:
        """The parameters as a flat vector, in one lane."""
        return self.space.ravel(self.free)[:, None]

    def evaluate(
        self, draw: Callable[[Array], clouds.Draws], size: int
    ) -> clouds.Stored | clouds.Streamed:
        most = min(_CHUNK_NUMBERS // self.space.dimension, _CHUNK_POINTS)
        devices = meshes.size(self.mesh), meshes.axes(self.mesh)
        split = clouds.Split.of(size, self.chunk_size or most, *devices)

        def losses(points: Array, rows: Array) -> constraints.Outcome:
            values = over_rows(self.loss, self.space.split(points[..., 0]))
            return constraints.Outcome(values.astype(self.space.dtype)[:, None])

        return clouds.evaluate(draw, losses, split)


class Update(NamedTuple):
    """What a transform's step gives. Its values and nu are in one lane."""

    updates: Array | list[jax.Array]  # a flat vector, or the searched leaves
    values: Array
    nu: Array
    search: tuple[Array, ...]


Advance = Callable[[Any, Step, BarycenterState], Update]


@dataclasses.dataclass(frozen=True)
class OnEachDevice:
    """A step on the flat vector, which runs on every device of its mesh."""

    advance: Advance

    def __call__(self, settings: Any, step: Step, state: BarycenterState) -> Update:
        return meshes.on_each_device(self.advance, step.mesh, settings, step, state)


def transformation(
    settings: Any,
    begin: Callable[[Any, Space, Array, list[Any]], tuple[Any, tuple[Array, ...]]],
    advance: Advance,
    value_fn: Callable[..., Any] | None,
    key: Any,
    chunk_size: int | None,
    mesh: Mesh | None,
) -> optax.GradientTransformationExtraArgs:
    """Wraps `begin(settings, space, key_data, leaves) -> (nu, search)` and `advance`."""
    bound_value_fn, key_data = value_fn, sampling.single_key_data(key)
    if chunk_size is not None:
        chunk_size = checks.check_size("chunk_size", chunk_size)
    meshes.check_mesh(mesh)
    # Under jit an array may not show its sharding, so `init` takes note of it.
    taken: set[str] = set()

    def init(params: optax.Params) -> BarycenterState:
        return first_state(params, jax.config.jax_debug_infs)  # type: ignore[attr-defined]

    @xp.lenient()
    def first_state(params: optax.Params, is_debugging: bool) -> BarycenterState:
        space, free = Space.of(params, name="params", model=True)
        if not space.dimension:  # optax's placeholder, or a mask that leaves us nothing
            space, free = Space.of(jnp.zeros(1))
        taken.update(meshes.axes_in_use(free))
        nu, search = begin(settings, space, jnp.asarray(key_data), free)
        # Never NaN, and not inf where JAX's debugging would blame it.
        most = jnp.finfo(space.dtype).max if is_debugging else jnp.inf
        unknown = jnp.full((), most, space.dtype)
        state = BarycenterState(
            unknown,
            nu,
            jnp.zeros_like(unknown),
            jnp.int32(0),
            jnp.asarray(key_data),
            search,
        )
        # Leaves must not share a buffer, or the state could not be donated.
        return varying_like(jax.tree.map(jnp.copy, state), free)

    def update(
        updates: Any,
        state: BarycenterState,
        params: optax.Params | None = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, BarycenterState]:
        value_fn = bound_value_fn if value_fn is None else value_fn
        if params is None:
            raise ValueError(f"params is missing. Call {_USAGE}.")
        if value_fn is None:
            raise ValueError(
                f"value_fn is missing. Call {_USAGE}, or pass value_fn=loss when you "
                "build the optimizer."
            )
        space, free = Space.of(params, name="params", model=True)
        moves = free
        if space.dimension:
            with meshes.outside_mesh(
                mesh if isinstance(advance, OnEachDevice) else None
            ):
                loss = trace(value_fn, extra_args, space, free, state)
            used = taken | meshes.axes_in_use(free)
            axes = tuple(axis for axis in meshes.axes(mesh) if axis not in used)
            step = Step(space, free, loss, chunk_size, mesh, axes)
            moves, state = _advance(advance, settings, step, state)
        return _like_params(space, moves, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def trace(
    value_fn: Callable[..., Any],
    extra_args: dict[str, Any],
    space: Space,
    free: list[Any],
    state: BarycenterState,
) -> Closure:
    """Traces the loss anew at each call, since what it captures may have changed."""
    check_callable("value_fn", value_fn)
    named = dict(list(inspect.signature(value_fn).parameters.items())[1:])
    takes_all = any(p.kind is p.VAR_KEYWORD for p in named.values())
    accepted = {
        name: value
        for name, value in extra_args.items()
        if name in named or (takes_all and name not in ("value", "grad"))
    }
    if (
        "key" in named
        and "key" not in accepted
        and named["key"].default is inspect.Parameter.empty
    ):
        key_data = sampling.evaluation_key(jnp.asarray(state.words), state.steps)
        accepted["key"] = sampling.typed_key(key_data)

    def loss(free: list[Array]) -> Array:
        return call_traced("value_fn", value_fn, space.assemble(free), **accepted)

    closure = Closure.of(loss, varying_like(free, free, state))
    return closure if checks.is_traced(free) else closure.by_content()


@jax.jit(static_argnums=0)
@xp.lenient()
def _advance(
    advance: Advance, settings: Any, step: Step, state: BarycenterState
) -> tuple[list[Array], BarycenterState]:
    """Runs the transform's step. Returns its finite moves, and the next state."""
    updates, values, nu, search = advance(settings, step, state)
    finite, usable = jnp.isfinite(values), (values < jnp.inf).any()

    def safe(move: Array) -> Array:
        return jnp.where(usable & jnp.isfinite(move), move, 0)

    if isinstance(updates, list):
        moves = list(map(safe, updates))
    else:  # Once will do for all leaves but narrow ones, which may overflow.
        parts = step.space.split(safe(updates))
        moves = [x if x.dtype == updates.dtype else safe(x) for x in parts]
    return moves, BarycenterState(
        jnp.mean(values, where=finite),
        nu[0],
        effective_size(weigh(values, nu).moduli)[0],
        optax.safe_increment(state.steps),
        state.words,
        search,
    )


def _like_params(
    space: Space, moves: list[Array], params: optax.Params
) -> optax.Updates:
    """The moves in the tree of `params`, with no move for leaves that are not searched."""

    def still(leaf: Any) -> Any:
        addable = is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
        return jnp.zeros_like(leaf) if addable else None

    leaves = jax.tree.leaves(params)
    moved = dict(zip(space.searched(list(range(len(leaves)))), moves, strict=True))
    return space.structure.unflatten(
        moved[index] if index in moved else still(leaf)
        for index, leaf in enumerate(leaves)
    )
